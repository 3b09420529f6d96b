"""Spherical laws found by quadrature: from a generator, or as parts of another law.

As in `log_generator`, x is the log radius, ``l(x) = log g(exp(2 x))``, and the height in p
dimensions is ``l(x) + p x``. Let M(a, b) be the integral of ``exp(height)`` from a to b, and S the
area of the unit sphere. Then the normalising constant and the log odds of ``log R <= x`` are

    c = 1 / (S M(-inf, inf)),    L(x) = log M(-inf, x) - log M(x, inf).

L is tabulated, and gives both tails of the radius with their relative accuracy.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.piecewise import ChebyshevTable
from bcell.families._numeric.log_generator import REACH, TINY, LogGenerator
from bcell.families._numeric.quantiles import Inverted
from bcell.families._spherical import Spherical, Tail, log_sphere

#: Up to this many probabilities of a margin cost less to integrate than its tables to build.
_FEW = 200
#: The log of every float lies within this.
_LARGEST_X = 800
#: The relative rounding error of a log constant, and of a log density.
_CONSTANT_ROUNDING = 1e-15
_DENSITY_ROUNDING = 4e-16
#: A conditional law is refused if its log generator has a larger absolute error.
_LARGEST_NOISE = 1e-7
#: Until l has moved from its value at the centre by this share, rounding hides its slope.
_VISIBLE_CHANGE = 1e-6
#: The step in x of the search for that point.
_CENTRE_STEP = 0.25
#: A power of the radius that is measured this near to a whole number is taken to be that number.
_NEARLY_WHOLE = 0.02


def _log(r: Array) -> Array:
    """Return the log, without a warning at 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(r))


class NumericLaw(Inverted):
    """The law with a given log generator. Its tables are built when first needed."""

    def __init__(self, generator: LogGenerator, tail: Tail) -> None:
        self.generator = generator
        self.dim = generator.dim
        self.tail = tail

    # The density.

    @cached_property
    def _log_masses(self) -> tuple[Array, Array]:
        """``log M(-inf, e)`` and ``log M(e, inf)`` at each edge e of the mesh.

        Beyond the mesh the height is taken as straight, so the mass is ``exp(height) / |slope|``.
        """
        edges, log_g = self.generator.mesh
        heights = log_g + self.dim * edges
        intervals = self.generator.log_mass_between(edges[:-1], edges[1:], np.diff(heights))
        beyond = heights - np.log(np.abs(np.gradient(heights, edges)) + TINY)
        below = np.logaddexp.accumulate(np.append(beyond[0], intervals))
        above_reversed = np.logaddexp.accumulate(np.append(beyond[-1], intervals[::-1]))
        return below, above_reversed[::-1]

    @cached_property
    def log_constant(self) -> float:
        """The log of c, the factor that makes the generator a density."""
        below, above = self._log_masses
        return -float(np.logaddexp(below[-1], above[-1])) - log_sphere(self.dim)

    def log_density(self, u: Array) -> Array:
        return np.asarray(self.generator(0.5 * _log(u)) + self.log_constant)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """The x below which rounding hides the slope of l, and the power ``l'' / l'`` there."""
        table = self.generator.table
        x = np.arange(-REACH, table.edges[-1], _CENTRE_STEP)
        log_g = table(x)
        has_moved = np.abs(log_g - log_g[0]) > _VISIBLE_CHANGE * (1 + abs(log_g[0]))
        start = x[np.argmax(has_moved)]
        power = float(table(start, 2) / table(start, 1))
        if abs(power - round(power)) < _NEARLY_WHOLE:
            power = round(power)
        return float(start), power

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the log density and its slopes, ``l' / (2 u)`` and ``(l'' - 2 l') / (4 u**2)``.

        The derivatives of l in x are those of its table. Near the centre and past the table's end,
        l is taken as a constant plus a multiple of a power of the radius. From the nearest usable
        point x_0, that gives ``l'(x) = l'(x_0) exp(power (x - x_0))`` and ``l'' = power l'``.
        """
        table = self.generator.table
        start, power_at_centre = self._centre
        x = 0.5 * _log(u)
        x_0 = np.clip(x, start, table.edges[-1])
        first = table(x_0, 1)
        second = table(x_0, 2)
        with np.errstate(all="ignore"):
            power = np.where(x < start, power_at_centre, self.tail.power)
            growth_over_u = np.exp(power * (x - x_0) - 2 * x)
            curvature = np.where(x == x_0, second - 2 * first, (power - 2) * first)
            in_u = 0.5 * first * growth_over_u
            in_uu = 0.25 * curvature * growth_over_u / u
            return self.log_density(u), in_u, in_uu

    # The radius.

    def _log_odds_by_quadrature(self, x: Array) -> Array:
        """Return L(x), from the masses at the edges and the two parts of the interval about x."""
        generator = self.generator
        edges, log_g = generator.mesh
        below, above = self._log_masses
        heights = log_g + self.dim * edges
        height = generator.height(x)
        i = np.searchsorted(edges[1:-1], x)
        x = np.clip(x, edges[0], edges[-1])
        left_part = generator.log_mass_between(edges[i], x, height - heights[i])
        right_part = generator.log_mass_between(x, edges[i + 1], heights[i + 1] - height)
        log_below = np.logaddexp(below[i], left_part)
        log_above = np.logaddexp(above[i + 1], right_part)
        return np.asarray(log_below - log_above)

    @cached_property
    def _odds_table(self) -> ChebyshevTable:
        """The table of L(x), on the edges of the generator's own table."""
        noise = self.generator.noise + _CONSTANT_ROUNDING * abs(self.log_constant)
        return ChebyshevTable(self._log_odds_by_quadrature, self.generator.table.edges, noise)

    def _height_change(self, x: Array, edge: Array) -> Array:
        """Return the height at each x, less that at the `edge` of the table."""
        clipped = np.clip(x, -_LARGEST_X, _LARGEST_X)
        return np.asarray(self.generator.height(clipped) - self.generator.height(edge))

    def _log_odds(self, x: Array) -> Array:
        """Return L(x). Outside its table, each tail is proportional to the density of x."""
        table = self._odds_table
        log_odds = table(x)
        is_below = x < table.edges[0]
        if is_below.any():
            log_odds[is_below] += self._height_change(x[is_below], table.edges[:1])
        is_above = x > table.edges[-1]
        if is_above.any():
            log_odds[is_above] -= self._height_change(x[is_above], table.edges[-1:])
        return np.where(np.isinf(x), x, log_odds)

    def radial_cdf(self, r: Array) -> Array:
        return np.asarray(special.expit(self._log_odds(_log(r))))

    def radial_sf(self, r: Array) -> Array:
        return np.asarray(special.expit(-self._log_odds(_log(r))))

    def radial_logsf(self, r: Array) -> Array:
        return np.asarray(special.log_expit(-self._log_odds(_log(r))))

    # Margins and conditional laws.

    def _marginal(self, dim: int) -> Spherical:
        return MarginalLaw(self, self.generator, dim)

    def conditional(self, dim: int, q: float) -> Spherical:
        if dim == self.dim and q == 0:
            return self
        return ConditionalLaw(self, dim, q)


class MarginalLaw(NumericLaw):
    """The law of `dim` = d coordinates of `parent`, without its other m.

    The margin's generator at u is the integral of ``s**(m - 1) g(u + s**2)`` over s > 0. In terms
    of the parent's log radius y and its log generator l, that is

        integral over y > x of exp(l(y) + m y) (1 - exp(-2 (y - x)))**(m / 2 - 1) dy.

    The margin's radius is the parent's times ``sqrt(B)``, where B is an independent beta variable
    with shapes d / 2 and m / 2.
    """

    def __init__(self, parent: Spherical, parent_generator: LogGenerator, dim: int) -> None:
        self._parent = parent
        self._parent_generator = parent_generator
        self._n_dropped = parent.dim - dim
        generator = LogGenerator(self._log_g, dim, parent_generator.reach, parent_generator.noise)
        super().__init__(generator, parent.tail)

    def _density_kernel(self, distance: Array) -> Array:
        """Return ``(1 - exp(-2 (y - x)))**(m / 2 - 1)``, given the `distance` y - x."""
        return np.asarray((-np.expm1(-2 * distance)) ** (self._n_dropped / 2 - 1))

    def _log_g_by_quadrature(self, x: Array) -> Array:
        return self._parent_generator.log_integral_above(x, self._n_dropped, self._density_kernel)

    @cached_property
    def _log_g_table(self) -> ChebyshevTable:
        edges = self._parent_generator.table.edges
        return ChebyshevTable(self._log_g_by_quadrature, edges, self._parent_generator.noise)

    def _log_g(self, x: Array) -> Array:
        """Return the margin's log generator. Past its table, it falls as the parent's does."""
        log_g = self._log_g_table(x)
        end = self._log_g_table.edges[-1:]
        is_beyond = x > end[0]
        if is_beyond.any():
            log_g[is_beyond] += self._parent_generator(x[is_beyond]) - self._parent_generator(end)
        return log_g

    def _sf_kernel(self, distance: Array) -> Array:
        """Return ``P(sqrt(B) > exp(-distance))``."""
        complement = -np.expm1(-2 * distance)
        half_d = self.dim / 2
        half_m = self._n_dropped / 2
        if self.dim == 2:
            return np.asarray(complement**half_m)
        # Each form is exact where its argument is small.
        near = complement < 0.5
        sf = np.empty(complement.shape)
        sf[near] = special.betainc(half_m, half_d, complement[near])
        sf[~near] = 1 - special.betainc(half_d, half_m, np.exp(-2 * distance[~near]))
        return sf

    @cached_property
    def _log_parent_factor(self) -> float:
        """The log of ``S c``, which turns the parent's ``exp(height)`` into the density of y."""
        y = np.array([self._parent_generator.mode])
        log_constant = self._parent.log_density(np.exp(2 * y)) - self._parent_generator(y)
        return float(log_constant[0]) + log_sphere(self._parent.dim)

    def radial_sf(self, r: Array) -> Array:
        """Return ``P(R > r)``, without the tables for a few radii of a light tail.

        It is then the integral over y > x of the density of y times ``P(sqrt(B) > exp(x - y))``.
        """
        x = _log(r)
        if not 0 < x.size <= _FEW or self.tail.index < math.inf:
            return super().radial_sf(r)
        generator = self._parent_generator
        clipped = np.nan_to_num(np.clip(x.ravel(), -REACH, generator.outline[-1]))
        log_integrals = generator.log_integral_above(clipped, generator.dim, self._sf_kernel)
        sf = np.minimum(np.exp(log_integrals.reshape(x.shape) + self._log_parent_factor), 1)
        sf = np.where(np.isnan(x), np.nan, sf)
        return np.where(x == -np.inf, 1.0, sf)

    def _marginal(self, dim: int) -> Spherical:
        return self._parent.marginal(dim)


class ConditionalLaw(NumericLaw):
    """The law of `dim` coordinates of `parent` when the other m have squared length `q`.

    Its generator at u is the parent's density at ``q + u``. So the index of a polynomial tail grows
    by m.
    """

    def __init__(self, parent: Spherical, dim: int, q: float) -> None:
        self._parent = parent
        self._q = q
        # The rounding of the log density itself, and that which the sum q + u passes on to it.
        with np.errstate(all="ignore"):
            log_density, in_u, _ = parent.slopes(np.array([1.0 if q == 0 else q]))
            noise = float(_DENSITY_ROUNDING * (np.abs(log_density[0]) + q * np.abs(in_u[0])))
        if not noise < _LARGEST_NOISE:
            raise ValueError(
                f"The values conditioned on lie too far in the tail "
                f"(log density {log_density[0]:.3g}) "
                f"for their conditional law to be computed. Condition on less extreme values."
            )
        tail = parent.tail._replace(index=parent.tail.index + parent.dim - dim)
        super().__init__(LogGenerator(self._log_g, dim, noise=noise), tail)

    def _log_g(self, x: Array) -> Array:
        return self._parent.log_density(self._q + np.exp(2 * x))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        log_density, in_u, in_uu = self._parent.slopes(self._q + u)
        return log_density + self.log_constant, in_u, in_uu

    def conditional(self, dim: int, q: float) -> Spherical:
        return self._parent.conditional(dim, self._q + q)
