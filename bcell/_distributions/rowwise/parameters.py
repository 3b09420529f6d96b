"""The parameters of many rows' laws, and the batches in which those laws are computed.

Each of n rows has p positive responses Y with

    boxcox(Y / nu, lambda) = centre + scale * Z,

where Z has the family's spherical law with a correlation matrix, and is truncated so that the right
side stays in the range of the transformation. That range ends at the *wall* -1 / lambda, which lies
below for a positive lambda, above for a negative one, and is absent for 0. The paper's form has the
centre 0 and nu = mu. Here the centre may even lie on the wall, where mu is 0 or infinite.

Nu is a scale parameter of Y. So a batch, which is a `TruncatedLaws`, knows nothing of it and works
with the *log ratios*

    t = log(y / nu).

The rows of one batch may differ in everything but the sides on which they have walls.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bcell._distributions.rowwise import shared_work
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._probability.row_laws import varies
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.progress import working
from bcell.families._spherical import Spherical
from bcell.families._varying import law_by_row
from bcell.families.base import Family

_Rows = TypeVar("_Rows", bound="RowParameters")

#: A shape beyond this is the normal limit of a family, whose tails are no longer polynomial.
_NORMAL_LIMIT = 1e18
#: A centre this near its wall, as a share of the wall's distance from 0, is on it but for rounding.
_ON_WALL = 2e-14


@dataclass(frozen=True, eq=False)
class RowParameters:
    """The parameters of n rows' laws. One that all rows share is held once."""

    log_nu: Array  #: (n, p)
    lmbda: Array  #: (p,) or (n, p)
    centre: Array  #: (p,)
    scale: Array  #: (1, p) or (n, p)
    corr: Array  #: (p, p) or (n, p, p)
    family: Family
    shapes: Array | None = None  #: (n, shapes), natural values in place of the family's own

    def __len__(self) -> int:
        return len(self.log_nu)

    @property
    def p(self) -> int:
        """The number of responses."""
        return len(self.centre)

    @property
    def responses(self) -> list[int]:
        """The positions of all responses."""
        return list(range(self.p))

    def take(self: _Rows, rows: Array | slice) -> _Rows:
        """Return the laws of these rows."""
        return replace(
            self,
            log_nu=self.log_nu[rows],
            lmbda=self.lmbda[rows] if self.lmbda.ndim > 1 else self.lmbda,
            scale=self.scale[rows] if len(self.scale) != 1 else self.scale,
            corr=self.corr[rows] if self.corr.ndim > 2 else self.corr,
            shapes=None if self.shapes is None else self.shapes[rows],
        )

    @property
    def zero_odds(self) -> Array:
        """The log odds that each response is 0, (n, p). Here none can be."""
        return np.full(self.log_nu.shape, -np.inf)

    @property
    def log_mu(self) -> Array:
        """The log of the paper's mu = nu (1 + lambda centre)**(1 / lambda), (n, p).

        It is infinite where the centre lies on the wall. Where lambda is 0 a fit's centre is 0 too,
        and mu is nu.
        """
        product = self.lmbda * self.centre
        on_wall = product < _ON_WALL - 1
        with np.errstate(divide="ignore"):
            log_base = np.log1p(np.where(on_wall, -1, product))
        shift = np.divide(log_base, self.lmbda, out=np.zeros(log_base.shape), where=self.lmbda != 0)
        return np.asarray(self.log_nu + shift)

    @property
    def shape_values(self) -> Array:
        """The natural values of the family's shapes, (1, shapes) or (n, shapes)."""
        if self.shapes is None:
            return np.array([self.family.values], dtype=float)
        return self.shapes

    @property
    def spherical(self) -> Spherical:
        """The family's spherical law in p dimensions, with any shapes by row."""
        if self.shapes is None:
            return self.family.law(self.p)
        return law_by_row(self.family, self.p, self.shapes)

    def family_of_row(self, i: int) -> Family:
        """Return the family with one row's shapes."""
        if self.shapes is None:
            return self.family
        return self.family.with_values(self.shapes[i].tolist())

    @property
    def varies(self) -> bool:
        """Whether lambda, the correlations or the shapes are given by row."""
        return bool(self._given_by_row())

    def _given_by_row(self) -> list[Array]:
        """Return lambda, the correlations and the shapes as (n, any) tables, if given by row."""
        tables = []
        if self.lmbda.ndim > 1:
            tables.append(self.lmbda)
        if self.corr.ndim > 2:
            tables.append(self.corr.reshape(len(self), self.p**2))
        if self.shapes is not None:
            tables.append(self.shapes)
        return tables

    def log_ratios(self, y: Array, responses: Sequence[int]) -> Array:
        """Return t = log(y / nu) for some columns of (n, p) values, and -inf where y <= 0."""
        with np.errstate(divide="ignore"):
            log_y = np.log(np.maximum(y[:, responses], 0))
        return np.asarray(log_y - self.log_nu[:, responses])

    def batch(self) -> TruncatedLaws:
        """Return the laws as one batch. The rows must be among those that `map` puts together.

        A parameter that turns out to be the same in all rows is passed once, which lets the batch
        share its work.
        """
        lmbda = _once_if_constant(self.lmbda, 1)
        corr = _once_if_constant(self.corr, 2)
        spherical = self.spherical if self._shapes_differ() else self.family_of_row(0).law(self.p)
        scale = np.atleast_2d(_once_if_constant(self.scale, 1))
        if lmbda.ndim > 1 or varies(spherical, corr):
            # The length of a batch is that of its scale.
            scale = np.broadcast_to(scale, self.log_nu.shape)
        return TruncatedLaws.boxcox(spherical, corr, self.centre, scale, lmbda)

    def _shapes_differ(self) -> bool:
        """Tell whether the rows differ in their shapes, if those are capped at `_NORMAL_LIMIT`."""
        if self.shapes is None:
            return False
        capped = np.minimum(self.shapes, _NORMAL_LIMIT)
        return not (capped == capped[0]).all()

    def _rows_of_batches(self) -> Sequence[Array | slice]:
        """Return the positions of the rows of each batch.

        If the rows have few distinct parameters, each set of equal ones makes a batch, in which
        they share the work. Otherwise the batches are as few as will hold the rows.
        """
        by_row = self._given_by_row()
        if not by_row:
            return [slice(None)] if len(self) else []
        crowds = shared_work.crowds(np.hstack(by_row))
        if crowds:
            return crowds

        # The rows of a batch must agree in these keys.
        keys = [np.broadcast_to(np.sign(self.lmbda), self.log_nu.shape)]
        if self.shapes is not None:
            if self.p > 2 and not self.family.consistent:
                # Margins with no closed form are needed so often in three dimensions or more that
                # each shape repays its own tables.
                keys.append(self.shapes)
            else:
                keys.append(self.shapes > _NORMAL_LIMIT)
        return [rows for _, rows in groups(np.hstack(keys))]

    def map(self, function: Callable[..., Array], shape: tuple[int, ...], *data: Array) -> Array:
        """Return ``function(batch, *data)`` for all rows, batch by batch, as (n, *shape).

        Each array of `data` has n rows, of which the function gets those of its batch.
        """
        results = np.empty((len(self), *shape))
        with working("integrals"):
            for rows in self._rows_of_batches():
                batch = self.take(rows).batch()
                results[rows] = function(batch, *(array[rows] for array in data))
        return results

    def map_where(
        self, usable: ArrayLike, function: Callable[..., Array], defaults: Array, *data: Array
    ) -> Array:
        """Return `map` in the rows of the mask `usable`. The rest keep their `defaults`.

        The results are written into `defaults`.
        """
        rows = slice(None) if np.all(usable) else np.flatnonzero(usable)
        usable_data = [array[rows] for array in data]
        defaults[rows] = self.take(rows).map(function, defaults.shape[1:], *usable_data)
        return defaults

    def map_distinct(
        self, function: Callable[[TruncatedLaws], Array], shape: tuple[int, ...]
    ) -> Array:
        """Return `map` of a smooth function of the law of t, computed once for each distinct law.

        Where many laws differ only in their scales, the function is interpolated in those.
        """
        distinct = np.arange(min(len(self), 1))
        inverse = np.zeros(len(self), dtype=int)
        if self.varies or len(self.scale) > 1:
            scale = np.broadcast_to(self.scale, self.log_nu.shape)
            keys = np.hstack([scale, *self._given_by_row()])
            if (keys != keys[:1]).any():
                _, distinct, inverse = np.unique(
                    keys, axis=0, return_index=True, return_inverse=True
                )
        interpolating = partial(shared_work.interpolated_in_scale, function, shape)
        return self.take(distinct).map(interpolating, shape)[inverse.ravel()]


def _once_if_constant(parameter: Array, ndim: int) -> Array:
    """Return a parameter of `ndim` dimensions without its axis of rows, if all rows agree."""
    if parameter.ndim > ndim and (parameter == parameter[0]).all():
        return np.asarray(parameter[0])
    return parameter
