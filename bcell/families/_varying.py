"""Spherical laws whose shapes vary: because they are estimated, or from row to row.

A family's own laws have fixed shapes. The laws here remember their family, and so can be moved to
other shapes and differentiated in them. They hold no closed forms. `SharedShapesLaw` asks the
family's law for everything. `ShapesByRowLaw` asks it for what it can give for an array of shapes
(see `Family.build_law`), and finds the rest by the quadrature of `_numeric.by_row`.

A shape has a *natural value*, such as the t's df, and a *working coordinate* in which it is
estimated, such as 1 / df. A family is *consistent* if the margins of its laws are its own laws in
fewer dimensions. R is a law's radius, and u its square.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.quadrature import FAR
from bcell._util.roots import invert_log_odds, slope_from_density
from bcell.families._differences import nearby_shapes, stencil
from bcell.families._numeric.by_row import (
    LEAST_SQUARE,
    log_marginal_density,
    log_radial_cdf,
    log_radial_sf,
)
from bcell.families._spherical import (
    LARGEST_SQUARE,
    POWER_RADIUS,
    SMALL_SF,
    LogDensity,
    Mixing,
    Nearby,
    Spherical,
    Tail,
    along_rows,
    log_sphere,
)
from bcell.families.base import Family
from bcell.families.student import StudentT

#: Below this, a radius's CDF is integrated, since one less the other tail would lose digits.
_SMALL_CDF = 1e-3
#: The median of a chi-squared variable is about this far below its mean.
_MEDIAN_SHORTFALL = 0.6
#: One more of Newton's steps leaves only rounding, once the log odds are this near for their size.
_TOLERANCE = 1e-7


def law_at(family: Family, dim: int, working: Array) -> Spherical:
    """Return a family's law in `dim` dimensions, at given values of its estimated shapes.

    `working` has their working coordinates, as (estimated shapes, rows), with one column if all
    rows share them. The law's derivatives are in those coordinates.
    """
    if not len(working):
        return family.law(dim)
    values = family.values_at(working)
    if working.shape[1] == 1:
        return SharedShapesLaw(family, dim, dim, values, working)
    return ShapesByRowLaw(family, dim, dim, values, working)


def law_by_row(family: Family, dim: int, shapes: Array) -> Spherical:
    """Return a family's law with the natural values `shapes`, (rows, shapes), for all its shapes.

    The law's derivatives are in the working coordinates of them all.
    """
    all_estimated = family.with_values([None] * len(family.shapes))
    return ShapesByRowLaw(all_estimated, dim, dim, list(shapes.T))


class FamilyLaw(Spherical):
    """The first `dim` coordinates of a family's law in `whole_dim` dimensions.

    `values` has the natural value of each of the family's shapes, as a float or as an array over
    the rows. `working` has the working coordinates of the estimated ones, if they are at hand.
    """

    def __init__(
        self,
        family: Family,
        dim: int,
        whole_dim: int,
        values: list[Any],
        working: Array | None = None,
    ) -> None:
        self.family = family
        self.dim = dim
        self.consistent = family.consistent
        self._whole_dim = whole_dim
        self._values = values
        self._working = working

    @abstractmethod
    def _closed_forms(self, ndim: int) -> Spherical:
        """Return the family's own law, for arguments that have `ndim` axes."""

    # Estimated shapes.

    @property
    def working(self) -> Array:
        if self._working is None:
            family = self.family
            coordinates = []
            for shape, fixed, value in zip(family.shapes, family.values, self._values, strict=True):
                if fixed is None:
                    coordinates.append(shape.working(value))
            self._working = np.array(coordinates)
        return self._working

    def at(self, working: Array) -> Spherical:
        return law_at(self.family, self._whole_dim, working).marginal(self.dim)

    def nearby(self, order: int) -> Nearby:
        values, weights = nearby_shapes(self.family, self.working, order)
        return Nearby(ShapesByRowLaw(self.family, self.dim, self._whole_dim, values), weights)

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array] | None:
        return self._closed_forms(np.ndim(u)).shape_slopes(u)

    def derivatives(self, u: Array, order: int) -> LogDensity:
        value, in_u, in_uu = self.slopes(u)
        if order == 0:
            return LogDensity(value, in_u, in_uu)
        exact = self.shape_slopes(u)
        if exact is None:
            return LogDensity(value, in_u, in_uu, self._shape_differences(u, value, in_u))
        in_s, in_ss, in_su = exact
        return LogDensity(value, in_u, in_uu, (in_s[None], in_ss[None, None], in_su[None]))

    def _shape_differences(self, u: Array, value: Array, in_u: Array) -> tuple[Array, Array, Array]:
        """Return `LogDensity.in_shapes` by finite differences of `value` and `in_u`."""
        steps, first, second = stencil(self.family, self.working)
        value_changes = np.empty((len(steps), *value.shape))
        slope_changes = np.empty((len(steps), *value.shape))
        for i, step in enumerate(steps):
            moved_value, moved_in_u, _ = self.at(self.working + step).slopes(u)
            value_changes[i] = moved_value - value
            slope_changes[i] = moved_in_u - in_u
        return first @ value_changes, second @ value_changes, first @ slope_changes

    # Margins.

    def marginal(self, dim: int) -> Spherical:
        # Any tables belong to the family's own laws, so these margins are not worth keeping.
        return self if dim == self.dim else self._marginal(dim)

    def _marginal(self, dim: int) -> Spherical:
        # A consistent family's margin is its own law in fewer dimensions.
        whole_dim = dim if self.consistent else self._whole_dim
        return type(self)(self.family, dim, whole_dim, self._values, self._working)

    @property
    def whole(self) -> Spherical:
        return self.marginal(self._whole_dim)

    # Guides for quadrature.

    @property
    def student_df(self) -> Any:  # type: ignore[override]
        # Another family may be normal at these shapes, but does not move as the t family does.
        return self._values[0] if isinstance(self.family, StudentT) else None

    @property
    def typical_radius(self) -> Any:
        """A guess that costs no inversion: the normal's median radius, on the family's scale."""
        log_scale = self.family.log_scale(self._whole_dim, *self._values)
        return np.exp(log_scale) * math.sqrt(self.dim - _MEDIAN_SHORTFALL)

    def mixing(self) -> Mixing | None:
        return self._closed_forms(0).mixing() if self.consistent else None

    def knots(self) -> Array | None:
        return self._closed_forms(0).knots() if self.dim == self._whole_dim else None


class SharedShapesLaw(FamilyLaw):
    """A law whose estimated shapes are the same in every row."""

    #: Built when first needed. This runs at each evaluation, so `cached_property` is too slow.
    _fixed: Spherical | None = None

    def _closed_forms(self, ndim: int = 0) -> Spherical:
        if self._fixed is None:
            self._fixed = self.family.build_law(self._whole_dim, *self._values).marginal(self.dim)
        return self._fixed

    def each_row(self) -> list[Spherical]:
        return [self._closed_forms()]

    def row(self, i: int) -> Spherical:
        return self._closed_forms()

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return self._closed_forms().tail

    def log_density(self, u: Array) -> Array:
        return self._closed_forms().log_density(u)

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return self._closed_forms().slopes(u)

    def radial_cdf(self, r: Array) -> Array:
        return self._closed_forms().radial_cdf(r)

    def radial_sf(self, r: Array) -> Array:
        return self._closed_forms().radial_sf(r)

    def radial_logsf(self, r: Array) -> Array:
        return self._closed_forms().radial_logsf(r)

    def radial_ppf(self, probability: Array) -> Array:
        return self._closed_forms().radial_ppf(probability)

    def radial_isf(self, probability: Array) -> Array:
        return self._closed_forms().radial_isf(probability)

    def conditional(self, dim: int, q: float) -> Spherical:
        return self._closed_forms().conditional(dim, q)


class ShapesByRowLaw(FamilyLaw):
    """A law with shapes of its own in each row. Either all tails are polynomial or none is."""

    varies = True

    def _closed_forms(self, ndim: int) -> Spherical:
        """Return the family's law at the arrays of shapes. It is the whole law, not a margin."""
        values = [along_rows(value, ndim) for value in self._values]
        return self.family.build_law(self._whole_dim, *values)

    # Rows.

    @property
    def row_axes(self) -> tuple[int, ...]:
        return np.broadcast(*self._values).shape

    @property
    def shapes_by_row(self) -> Array:
        return np.column_stack(np.broadcast_arrays(*self._values))

    def take(self, rows: Any) -> ShapesByRowLaw:
        values = [value[rows] if isinstance(value, np.ndarray) else value for value in self._values]
        working = None if self._working is None else self._working[:, rows]
        return ShapesByRowLaw(self.family, self.dim, self._whole_dim, values, working)

    def _at_entries(self, mask: Array) -> ShapesByRowLaw:
        """Return a law with a row for each entry that a mask picks from an argument."""
        values = []
        for value in self._values:
            by_entry = np.broadcast_to(along_rows(value, mask.ndim), mask.shape)
            values.append(by_entry[mask])
        return ShapesByRowLaw(self.family, self.dim, self._whole_dim, values)

    def row(self, i: int) -> Spherical:
        values = [float(value[i]) if np.ndim(value) else value for value in self._values]
        return self.family.with_values(values).law(self._whole_dim).marginal(self.dim)

    def each_row(self) -> list[Spherical]:
        arrays = self._values if len(self._values) == 1 else np.broadcast_arrays(*self._values)
        by_shape = [array.ravel().tolist() for array in arrays]
        return [
            self.family.build_law(self._whole_dim, *values).marginal(self.dim)
            for values in zip(*by_shape, strict=True)
        ]

    def conditional(self, dim: int, q: float) -> Spherical:
        raise NotImplementedError("Take one row first.")

    def scaled_conditional(self, dim: int, q: Array) -> None:
        return None

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return a draw for each of the `size` rows."""
        draws = np.empty((size, self.dim))
        for _, rows in groups(self.shapes_by_row):
            draws[rows] = self.row(rows[0]).sample(len(rows), rng)
        return draws

    # The density.

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        if self.dim < self._whole_dim:
            raise NotImplementedError("Take one row first, or the whole law.")
        with np.errstate(over="ignore"):
            return self._closed_forms(u.ndim).slopes(u)

    def log_density(self, u: Array) -> Array:
        clipped = np.clip(u, LEAST_SQUARE, LARGEST_SQUARE)
        if self.dim == self._whole_dim:
            return np.where(u == np.inf, -np.inf, self.slopes(clipped)[0])
        log_density = np.full(u.shape, -np.inf)
        finite = u < np.inf
        whole = self._at_entries(finite).whole
        log_density[finite] = log_marginal_density(whole, self.dim, clipped[finite])
        return log_density

    # The radius.

    @cached_property
    def tail(self) -> Tail:  # type: ignore[override]
        """The first row's tail, which is of the same kind as all. With no rows any will do."""
        if self.row_axes[0] == 0:
            return Tail()
        return self.whole.row(0).tail

    @property
    def tail_index(self) -> Array | float:
        if self.tail.index == math.inf:
            return math.inf
        # Far out g(u) is proportional to u ** (-(index + dim) / 2).
        u = np.full(self.row_axes, POWER_RADIUS)
        _, in_u, _ = self.whole.slopes(u)
        return np.asarray(-2 * u * in_u - self._whole_dim)

    def radial_sf(self, r: Array) -> Array:
        """Return the closed form for the whole law, and a quadrature for a margin."""
        if self.dim < self._whole_dim:
            return np.exp(self.radial_logsf(r))
        if r.max(initial=0) <= FAR:
            return self._closed_forms(r.ndim).radial_sf(r)
        # Every open side of a box is an infinite radius, and is not worth a special function.
        values = [along_rows(value, r.ndim) for value in self._values]
        r = np.broadcast_arrays(r, *values)[0]
        sf = np.zeros(r.shape)
        finite = r != np.inf
        law = self._at_entries(finite)._closed_forms(1)
        sf[finite] = law.radial_sf(np.minimum(r[finite], FAR))
        return sf

    def radial_logsf(self, r: Array) -> Array:
        """Return the log of the closed form, or integrate where that underflows or is lacking."""
        if self.dim == self._whole_dim:
            with np.errstate(divide="ignore"):
                log_sf = np.log(self.radial_sf(r))
        else:
            log_sf = np.full(r.shape, -np.inf)
        by_quadrature = (log_sf < math.log(SMALL_SF)) & (r < FAR)
        if by_quadrature.any():
            whole = self._at_entries(by_quadrature).whole
            log_sf[by_quadrature] = log_radial_sf(whole, self.dim, r[by_quadrature])
        return np.asarray(log_sf)

    def _log_cdf_and_sf(self, r: Array) -> tuple[Array, Array]:
        """Return both log tails of the radius. One is computed, and the other is its complement."""
        log_sf = self.radial_logsf(r)
        with np.errstate(divide="ignore"):
            log_cdf = np.log(-np.expm1(log_sf))
        is_small = (log_sf > -_SMALL_CDF) & (r > 0)
        if is_small.any():
            whole = self._at_entries(is_small).whole
            log_cdf[is_small] = log_radial_cdf(whole, self.dim, r[is_small])
            log_sf[is_small] = np.log1p(-np.exp(log_cdf[is_small]))
        return log_cdf, log_sf

    def radial_cdf(self, r: Array) -> Array:
        log_cdf, _ = self._log_cdf_and_sf(r)
        return np.asarray(np.exp(log_cdf))

    def _log_odds_and_slope(self, x: Array) -> tuple[Array, Array]:
        """Return the log odds of ``log R <= x``, and their derivative in x."""
        log_cdf, log_sf = self._log_cdf_and_sf(np.exp(x))
        log_odds = log_cdf - log_sf
        with np.errstate(all="ignore"):
            log_density_of_x = self.log_density(np.exp(2 * x)) + self.dim * x + log_sphere(self.dim)
        return log_odds, slope_from_density(log_odds, log_density_of_x)

    def log_radius(self, log_odds: Array) -> Array:
        """Return the log radii with these log odds, by Newton's method.

        It starts from the typical radius. Below that the CDF is taken to be a power of the radius,
        and above it the log odds to grow with the squared radius, as the normal's do.
        """
        finite = np.isfinite(log_odds)
        law = self._at_entries(finite)
        target = log_odds[finite]
        reach = math.log(FAR)
        start = np.log(law.typical_radius) + np.minimum(target, 0) / self.dim
        start = np.maximum(start + 0.5 * np.log1p(np.maximum(target, 0)), -reach)

        def evaluate(rows: Array, x: Array) -> tuple[Array, Array]:
            return law.take(rows)._log_odds_and_slope(x)

        tolerance = _TOLERANCE * (1 + np.abs(target))
        log_radii = log_odds.astype(float)  # infinite log odds are their own answers
        log_radii[finite] = invert_log_odds(evaluate, target, start, (-reach, reach), tolerance).x
        return log_radii

    def radial_ppf(self, probability: Array) -> Array:
        return np.asarray(np.exp(self.log_radius(special.logit(probability))))

    def radial_isf(self, probability: Array) -> Array:
        return np.asarray(np.exp(self.log_radius(-special.logit(probability))))
