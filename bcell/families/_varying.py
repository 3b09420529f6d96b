"""Spherical laws whose shapes vary: because they are estimated, or from row to row.

A family's own laws have fixed shapes. The laws here remember their family, and so can be moved to
other shapes and differentiated in them. They hold no closed forms. `SharedShapesLaw` asks the
family's law for everything. `ShapesByRowLaw` asks it for what it can give for an array of shapes
(see `Family.build_law`), and finds the rest by quadrature over the generator.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.quadrature import FAR, outwards
from bcell._util.roots import invert_log_odds, slope_from_density
from bcell.families._differences import nearby_shapes, stencil
from bcell.families._spherical import (
    LARGEST_SQUARE,
    POWER_RADIUS,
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
#: Below this, a tail probability is about to underflow.
_SMALL_SF = 1e-250
#: Squared radii are kept above this, where a generator and its slopes are floats.
_LEAST_SQUARE = 1e-300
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
    kind = SharedShapesLaw if working.shape[1] == 1 else ShapesByRowLaw
    return kind(family, dim, dim, family.values_at(working), working)


def law_by_row(family: Family, dim: int, shapes: Array) -> Spherical:
    """Return a family's law with the natural values `shapes`, (rows, shapes), for all its shapes.

    The law's derivatives are in the working coordinates of them all.
    """
    free = family.with_values([None] * len(family.shapes))
    return ShapesByRowLaw(free, dim, dim, list(shapes.T))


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

    @property
    def working(self) -> Array:
        if self._working is None:
            triples = zip(self.family.shapes, self.family.values, self._values, strict=True)
            self._working = np.array(
                [shape.working(value) for shape, fixed, value in triples if fixed is None]
            )
        return self._working

    def at(self, working: Array) -> Spherical:
        return law_at(self.family, self._whole_dim, working).marginal(self.dim)

    def nearby(self, order: int) -> Nearby:
        values, weights = nearby_shapes(self.family, self.working, order)
        return Nearby(ShapesByRowLaw(self.family, self.dim, self._whole_dim, values), weights)

    def derivatives(self, u: Array, order: int) -> LogDensity:
        value, in_u, in_uu = self.slopes(u)
        if not order:
            return LogDensity(value, in_u, in_uu)
        exact = self.shape_slopes(u)
        if exact is not None:
            in_s, in_ss, in_su = exact
            return LogDensity(value, in_u, in_uu, (in_s[None], in_ss[None, None], in_su[None]))
        steps, first, second = stencil(self.family, self.working)
        moved = [self.at(self.working + step).slopes(u) for step in steps]
        value_changes = np.array([slopes[0] - value for slopes in moved])
        slope_changes = np.array([slopes[1] - in_u for slopes in moved])
        in_shapes = first @ value_changes, second @ value_changes, first @ slope_changes
        return LogDensity(value, in_u, in_uu, in_shapes)

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array] | None:
        return self._closed_forms(np.ndim(u)).shape_slopes(u)

    def marginal(self, dim: int) -> Spherical:
        # Any tables belong to the family's own laws, so these margins are not worth keeping.
        return self if dim == self.dim else self._marginal(dim)

    def _marginal(self, dim: int) -> Spherical:
        whole_dim = dim if self.consistent else self._whole_dim
        return type(self)(self.family, dim, whole_dim, self._values, self._working)

    @property
    def whole(self) -> Spherical:
        return self.marginal(self._whole_dim)

    @property
    def student_df(self) -> Any:  # type: ignore[override]
        # Another family may be normal at these shapes, but does not move as the t family does.
        return self._values[0] if isinstance(self.family, StudentT) else None

    @property
    def typical_radius(self) -> Any:
        """A guess at the median radius, which costs no inversion."""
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

    def radial_ppf(self, q: Array) -> Array:
        return self._closed_forms().radial_ppf(q)

    def radial_isf(self, q: Array) -> Array:
        return self._closed_forms().radial_isf(q)

    def conditional(self, dim: int, q: float) -> Spherical:
        return self._closed_forms().conditional(dim, q)


class ShapesByRowLaw(FamilyLaw):
    """A law with shapes of its own in each row. Either all tails are polynomial or none is."""

    varies = True

    def _closed_forms(self, ndim: int) -> Spherical:
        values = [along_rows(value, ndim) for value in self._values]
        return self.family.build_law(self._whole_dim, *values)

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

    def _among(self, chosen: Array) -> ShapesByRowLaw:
        """Return a row for each entry that a mask picks from an argument."""
        values = [
            np.broadcast_to(along_rows(value, chosen.ndim), chosen.shape)[chosen]
            for value in self._values
        ]
        return ShapesByRowLaw(self.family, self.dim, self._whole_dim, values)

    def row(self, i: int) -> Spherical:
        values = [float(value[i]) if np.ndim(value) else value for value in self._values]
        return self.family.with_values(values).law(self._whole_dim).marginal(self.dim)

    def each_row(self) -> list[Spherical]:
        values = self._values if len(self._values) == 1 else np.broadcast_arrays(*self._values)
        points = zip(*[value.ravel().tolist() for value in values], strict=True)
        return [
            self.family.build_law(self._whole_dim, *point).marginal(self.dim) for point in points
        ]

    @cached_property
    def tail(self) -> Tail:  # type: ignore[override]
        """The first row's tail, which is of the same kind as the others. Any serves no rows."""
        return self.whole.row(0).tail if self.row_axes[0] else Tail()

    @property
    def tail_index(self) -> Array | float:
        if self.tail.index == math.inf:
            return math.inf
        # Far out g(u) is proportional to u ** (-(index + dim) / 2).
        u = np.full(self.row_axes, POWER_RADIUS)
        return np.asarray(-2 * u * self.whole.slopes(u)[1] - self._whole_dim)

    def conditional(self, dim: int, q: float) -> Spherical:
        raise NotImplementedError("Take one row first.")

    def scaled_conditional(self, dim: int, q: Array) -> None:
        return None

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        if self.dim < self._whole_dim:
            raise NotImplementedError("Take one row first, or the whole law.")
        with np.errstate(over="ignore"):
            return self._closed_forms(u.ndim).slopes(u)

    def _outside(self, u: Array, weight: Callable[[Array, Array], Array]) -> Array:
        """Return the log integral over ``s > 0`` of the whole density at ``u + s**2``.

        `weight` gives the log of another factor, from `u` and ``s``.
        """
        whole = self.whole
        zero = np.zeros(len(u))

        def integrand(rows: Array, s: Array) -> Array:
            return np.asarray(whole.take(rows).log_density(u[rows] + s * s) + weight(u[rows], s))

        with np.errstate(divide="ignore"):
            return outwards(integrand, zero, zero + np.inf, zero, whole.local_scale(u, zero))

    def _log_chance(self, r: Array, upper: bool) -> Array:
        """Return the log chance that the whole radius exceeds `r`, and ours does too or not."""
        kept = self.dim / 2
        dropped = (self._whole_dim - self.dim) / 2

        def weight(u: Array, s: Array) -> Array:
            square = u + s * s
            if not dropped:
                share = np.ones(1)
            elif upper:
                share = special.betainc(dropped, kept, s * s / square)
            else:
                share = special.betainc(kept, dropped, u / square)
            return np.asarray(np.log(s * share) + (self._whole_dim / 2 - 1) * np.log(square))

        u = np.maximum(r * r, _LEAST_SQUARE)
        return self._outside(u, weight) + log_sphere(self._whole_dim)

    def log_density(self, u: Array) -> Array:
        inside = np.clip(u, _LEAST_SQUARE, LARGEST_SQUARE)
        dropped = self._whole_dim - self.dim
        if not dropped:
            return np.where(u == np.inf, -np.inf, self.slopes(inside)[0])
        logs = np.full(u.shape, -np.inf)
        finite = u < np.inf
        logs[finite] = self._among(finite)._outside(
            inside[finite], lambda _, s: special.xlogy(dropped - 1, s)
        )
        return np.asarray(logs + log_sphere(dropped))

    def radial_sf(self, r: Array) -> Array:
        if self.dim < self._whole_dim:
            return np.exp(self.radial_logsf(r))
        if r.max(initial=0) <= FAR:
            return self._closed_forms(r.ndim).radial_sf(r)
        # Every open side of a box is an infinite radius, and is not worth a special function.
        r = np.broadcast_arrays(r, *[along_rows(value, r.ndim) for value in self._values])[0]
        sf = np.zeros(r.shape)
        finite = r != np.inf
        sf[finite] = self._among(finite)._closed_forms(1).radial_sf(np.minimum(r[finite], FAR))
        return sf

    def radial_logsf(self, r: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.log(self.radial_sf(r) if self.dim == self._whole_dim else np.zeros(r.shape))
        far = (logs < math.log(_SMALL_SF)) & (r < FAR)
        if far.any():
            logs[far] = np.minimum(self._among(far)._log_chance(r[far], upper=True), 0)
        return np.asarray(logs)

    def _log_small_cdf(self, r: Array) -> Array:
        whole = self.whole
        zero = np.zeros(len(r))

        def density(rows: Array, x: Array) -> Array:
            logs = whole.take(rows).log_density(x * x)
            return np.asarray(logs + special.xlogy(self._whole_dim - 1, x))

        whole_inside = outwards(density, zero, r, zero, r) + log_sphere(self._whole_dim)
        if self.dim == self._whole_dim:
            return whole_inside
        return np.asarray(np.logaddexp(whole_inside, self._log_chance(r, upper=False)))

    def _log_tails(self, r: Array) -> tuple[Array, Array]:
        """Return the log CDF and log survival function of the radius."""
        above = self.radial_logsf(r)
        with np.errstate(divide="ignore"):
            below = np.log(-np.expm1(above))
        near = (above > -_SMALL_CDF) & (r > 0)
        if near.any():
            below[near] = self._among(near)._log_small_cdf(r[near])
            above[near] = np.log1p(-np.exp(below[near]))
        return below, above

    def radial_cdf(self, r: Array) -> Array:
        return np.asarray(np.exp(self._log_tails(r)[0]))

    def _log_odds_and_slope(self, x: Array) -> tuple[Array, Array]:
        """Return the log odds of ``log R <= x``, and their derivative in x."""
        log_cdf, log_sf = self._log_tails(np.exp(x))
        log_odds = log_cdf - log_sf
        with np.errstate(all="ignore"):
            log_density = self.log_density(np.exp(2 * x)) + self.dim * x + log_sphere(self.dim)
        return log_odds, slope_from_density(log_odds, log_density)

    def log_radius(self, odds: Array) -> Array:
        """Return the log radii with these log odds, by Newton's method."""
        finite = np.isfinite(odds)
        law = self._among(finite)
        target = odds[finite]
        reach = math.log(FAR)
        # Near the centre the CDF is a power of the radius.
        start = np.log(law.typical_radius) + np.minimum(target, 0) / self.dim
        start = np.maximum(start + 0.5 * np.log1p(np.maximum(target, 0)), -reach)

        def log_odds(rows: Array, x: Array) -> tuple[Array, Array]:
            return law.take(rows)._log_odds_and_slope(x)

        tolerance = _TOLERANCE * (1 + np.abs(target))
        log_radii = odds.astype(float)
        log_radii[finite] = invert_log_odds(log_odds, target, start, (-reach, reach), tolerance).x
        return log_radii

    def radial_ppf(self, q: Array) -> Array:
        return np.asarray(np.exp(self.log_radius(special.logit(q))))

    def radial_isf(self, q: Array) -> Array:
        return np.asarray(np.exp(self.log_radius(-special.logit(q))))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return a draw for each of the `size` rows."""
        draws = np.empty((size, self.dim))
        for _, rows in groups(self.shapes_by_row):
            draws[rows] = self.row(rows[0]).sample(len(rows), rng)
        return draws
