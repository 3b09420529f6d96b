"""The spherical law: the one interface through which every integral sees a density generator.

A spherical vector Z in p dimensions has the density ``f(u) = c g(u)`` at ``u = |Z|**2``, for a
generator g and a constant c. It is a uniform direction times an independent radius ``R = |Z|``
(Fang, Kotz and Ng 1990). With S for the area of the unit sphere:

- R has the density ``S r**(p - 1) f(r**2)``, and ``x = log R`` has ``S exp(p x) f(exp(2 x))``.
- A margin is spherical, and its density at u is the integral of ``f(u + |s|**2)`` over the
  coordinates s that are dropped.
- Given some coordinates with squared length q, the others are spherical with the generator
  ``g(q + u)``.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.roots import Secant, invert_log_odds
from bcell.families._special.incomplete_gamma import LAGUERRE_NODES, LAGUERRE_WEIGHTS

#: Beyond this radius a polynomial tail is a pure power, and soon its square overflows.
POWER_RADIUS = 1e100
#: Squared radii are kept below this, where a generator and its slopes are floats.
LARGEST_SQUARE = 1e300
#: Below this, a tail probability is about to underflow.
SMALL_SF = 1e-250
#: The log of the least node of a mixing rule, whose square is still a float.
LEAST_LOG_NODE = -350
#: A step of a smaller share of the radius would be lost in rounding.
_LEAST_STEP = 1e-15
#: Up to these log odds a tail probability is a float with all its digits.
_LARGEST_ODDS = 690
#: The square of a radius with this log is no float.
_LARGEST_LOG_RADIUS = 355.0
#: One more secant step leaves only rounding, once the log odds are within this share of their aim.
_TOLERANCE = 1e-12
#: A polynomial tail's median is about ``2**(1 / index)`` times the radius at which the tail begins.
#: The radius that holds this share for each unit of a small index is about ``exp(5)`` times that.
_SHARE_INSIDE_BY_INDEX = 5

#: The working coordinates of a law with no estimated shapes, and the weights of its `Nearby`.
_NO_SHAPES = np.empty((0, 1))
_UNIT_WEIGHT = np.ones((1, 1))


def along_rows(values: Any, ndim: int) -> Any:
    """Return a number, or values by row, arranged to broadcast against `ndim` axes, rows first."""
    if isinstance(values, np.ndarray) and values.ndim < ndim:
        return values.reshape(values.shape + (1,) * (ndim - values.ndim))
    return values


def log_sphere(dim: int) -> float:
    """Return the log of the unit sphere's area, ``S = 2 pi**(dim / 2) / Gamma(dim / 2)``."""
    return math.log(2) + 0.5 * dim * math.log(math.pi) - math.lgamma(0.5 * dim)


class Mixing(NamedTuple):
    """A quadrature rule for t in a scale mixture ``Z = N / t``, with N standard normal.

    ``weights @ F(nodes)`` is ``E[F(t)]`` to about 1e-13 for functions F made of normal
    probabilities and densities at ``t * h``, whatever h is.
    """

    nodes: Array
    weights: Array


class Tail(NamedTuple):
    """How the radius decays, which decides the moments that exist.

    ``P(R > r)`` falls like ``r**-index`` if `index` is finite, and otherwise like
    ``exp(-rate * r**power)``.
    """

    index: float = math.inf  # type: ignore[assignment]  # hides tuple.index
    power: float = 0.0
    rate: float = 0.0


class LogDensity(NamedTuple):
    """``log(c g(u))`` at n values of u, with derivatives in u and in the k estimated shapes."""

    value: Array  #: (n,)
    in_u: Array  #: (n,)
    in_uu: Array  #: (n,)
    #: With s for the working coordinates: the derivatives in s, (k, n); in s twice, (k, k, n);
    #: and in s and u, (k, n). None if no shape is estimated, or at order 0.
    in_shapes: tuple[Array, Array, Array] | None = None


class Nearby(NamedTuple):
    """A law at L sets of nearby shapes, for finite differences. The first set is the law's own."""

    #: Its rows have two axes, (L, rows or 1). If no shape is estimated, it is the law itself.
    law: Spherical
    #: (D, L). From a function's L values it gives the first of them, then the derivatives in the
    #: working coordinates, then their flattened Hessian, as far as the order asked for.
    weights: Array


class Spherical(ABC):
    """The law of Z with density ``c g(|Z|**2)`` in `dim` dimensions.

    Methods take and return float arrays of any shape, accept 0 and infinity, and keep their
    relative accuracy in the tails.

    The shapes of the generator g may differ by row, and rows then run along the first axis of
    every argument. Some of the shapes may be estimated, and the law then has derivatives in their
    *working coordinates*, the scales on which they are estimated, such as 1 / df. The defaults here
    are for fixed shapes that all rows share; `_varying` has the other cases.
    """

    dim: int
    tail: Tail
    #: The degrees of freedom of a standard t law, infinite for the normal, and None for any other
    #: law. Those two are the laws that SciPy has.
    student_df: float | None = None
    #: Whether this is a scale mixture of normals whose margins cost no more than it does.
    consistent = False
    #: Whether the shapes differ by row.
    varies = False

    # The density.

    @abstractmethod
    def log_density(self, u: Array) -> Array:
        """Return ``log(c g(u))``."""

    @abstractmethod
    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return ``log(c g(u))`` and its first two derivatives, for finite ``u > 0``."""

    # The radius.

    @abstractmethod
    def radial_cdf(self, r: Array) -> Array:
        """Return ``P(R <= r)``."""

    @abstractmethod
    def radial_sf(self, r: Array) -> Array:
        """Return ``P(R > r)``."""

    @abstractmethod
    def radial_ppf(self, probability: Array) -> Array:
        """Invert `radial_cdf`."""

    @abstractmethod
    def radial_isf(self, probability: Array) -> Array:
        """Invert `radial_sf`."""

    def radial_logsf(self, r: Array) -> Array:
        """Return ``log P(R > r)``, also where `radial_sf` rounds to 1 or underflows.

        Beyond `POWER_RADIUS`, a polynomial tail is continued as ``r**-index``.
        """
        r = np.asarray(r, dtype=float)
        capped = np.minimum(r, POWER_RADIUS) if self.tail.index < math.inf else r
        sf = self.radial_sf(capped)
        with np.errstate(all="ignore"):
            log_sf = np.where(sf > 0.5, np.log1p(-self.radial_cdf(capped)), np.log(sf))
            is_far = (sf < SMALL_SF) & (capped * capped < np.inf)
            log_sf[is_far] = self._far_log_sf(capped[is_far] ** 2)
            return np.where(r > capped, log_sf - self.tail.index * np.log(r / capped), log_sf)

    def _far_log_sf(self, u: Array) -> Array:
        """Return ``log P(R**2 > u)`` far in the tail, for (n,) values of u.

        Let y be the distance of log R beyond ``log(u) / 2``. Then the probability is

            S u**(p / 2) f(u) * integral over y > 0 of exp(d(y)) dy,
            d(y) = log f(u exp(2 y)) - log f(u) + p y.

        So far out, d is nearly ``-rate y``, with ``rate = -(p + 2 u f'(u) / f(u))``. The integral
        is taken by Laguerre's rule in ``v = rate y``, with ``d + v`` kept between -1 and 1.
        """
        log_density, in_u, _ = self.slopes(u)
        rate = -(self.dim + 2 * u * in_u)
        y = LAGUERRE_NODES / rate[:, None]  # (n, nodes)
        d = self.log_density(u[:, None] * np.exp(2 * y)) - log_density[:, None] + self.dim * y
        integral = np.exp(np.clip(d + LAGUERRE_NODES, -1, 1)) @ LAGUERRE_WEIGHTS / rate
        log_height = log_sphere(self.dim) + log_density + 0.5 * self.dim * np.log(u)
        return np.asarray(log_height + np.log(integral))

    def log_radius(self, log_odds: Array) -> Array:
        """Return the log radii at which ``log(P(R <= r) / P(R > r))`` is `log_odds`, (n,)."""
        smaller_tail = special.expit(-np.minimum(np.abs(log_odds), _LARGEST_ODDS))
        is_upper = log_odds > 0
        radii = np.empty(len(log_odds))
        radii[is_upper] = self.radial_isf(smaller_tail[is_upper])
        radii[~is_upper] = self.radial_ppf(smaller_tail[~is_upper])
        with np.errstate(divide="ignore"):
            log_radii = np.log(radii)
        far = np.flatnonzero((log_odds > _LARGEST_ODDS) & (log_radii < _LARGEST_LOG_RADIUS))
        if far.size:
            log_radii[far] = self._far_log_radius(log_odds[far], log_radii[far])
        return log_radii

    def _far_log_radius(self, target: Array, low: Array) -> Array:
        """Return the log radii whose log odds are `target`, (n,), which exceed `_LARGEST_ODDS`.

        `low` has the log radii at `_LARGEST_ODDS` itself, which bound them from below.
        """

        def log_odds(x: Array) -> Array:
            # The CDF is 1 here, to rounding.
            return -self.radial_logsf(np.exp(x))

        secant = Secant(log_odds, low, np.full(len(low), _LARGEST_ODDS, dtype=float))
        middle = 0.5 * (low + _LARGEST_LOG_RADIUS)
        bracket = (low, _LARGEST_LOG_RADIUS)
        return invert_log_odds(secant, target, middle, bracket, _TOLERANCE * target).x

    @property
    def tail_index(self) -> Array | float:
        """The power with which each row's tail falls, infinite if it falls faster."""
        return self.tail.index

    # One coordinate, and draws.

    def cdf(self, z: Array) -> Array:
        """Return ``P(Z_1 <= z)``. By symmetry, each tail of Z_1 has half the tail of its radius."""
        smaller_tail = 0.5 * self.marginal(1).radial_sf(np.abs(z))
        return np.where(z < 0, smaller_tail, 1 - smaller_tail)

    def ppf(self, probability: Array) -> Array:
        """Invert `cdf`."""
        smaller_tail = np.minimum(probability, 1 - probability)
        radius = self.marginal(1).radial_isf(2 * smaller_tail)
        return np.where(probability < 0.5, -radius, radius)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return (size, dim) independent draws: uniform directions times radii by inversion."""
        normal = rng.standard_normal((size, self.dim))
        radius = self.radial_isf(1 - rng.random(size))
        stretch = radius / np.linalg.norm(normal, axis=1)
        return np.asarray(normal * stretch[:, None])

    # Margins and conditional laws.

    @abstractmethod
    def _marginal(self, dim: int) -> Spherical:
        """Build the law of the first `dim` coordinates, which are not all."""

    @cached_property
    def _margins(self) -> dict[int, Spherical]:
        return {}

    def marginal(self, dim: int) -> Spherical:
        """Return the law of the first `dim` coordinates. It is kept, with any tables it builds."""
        if dim == self.dim:
            return self
        if dim not in self._margins:
            self._margins[dim] = self._marginal(dim)
        return self._margins[dim]

    @property
    def whole(self) -> Spherical:
        """The law of which this is a margin, if only that has closed forms. Otherwise itself."""
        return self

    @abstractmethod
    def conditional(self, dim: int, q: float) -> Spherical:
        """Return the law of `dim` coordinates when the others have squared length `q`."""

    def scaled_conditional(self, dim: int, q: Array) -> tuple[Spherical, Array] | None:
        """Return one law and a scale for each `q`, if the conditional laws differ only in scale.

        They do so for the normal and the t. Given m coordinates, the t's scale is
        ``sqrt((df + q) / (df + m))``, which is 1 at q = m.
        """
        df = self.student_df
        if df is None:
            return None
        if df == math.inf:
            return self.marginal(dim), np.ones(len(q))
        standard = self.conditional(dim, self.dim - dim)
        return standard, np.sqrt((df + q) / (df + self.dim - dim))

    # Guides for quadrature.

    @cached_property
    def _central_quantile(self) -> Array:
        inside = min(0.5, _SHARE_INSIDE_BY_INDEX * self.tail.index)
        return np.asarray(self.radial_isf(np.array([1 - inside]))[0])

    @property
    def typical_radius(self) -> Any:
        """The median radius or a guess at it: one number, or one for each row.

        For a tail index below 0.1 it is a lower quantile, since the median is far out in the tail.
        """
        return self._central_quantile

    def local_scale(self, q: Array, z: Array) -> Array:
        """Return about how far beyond `z` the generator at ``u = q + z**2`` falls by a factor e.

        With ``rate = 2 |g'(u) / g(u)|``, a step d lowers log g by about
        ``rate (|z| d + d**2 / 2)``, which is near 1 at ``d = 1 / (rate |z| + sqrt(rate))``. The
        rate is taken no nearer the centre than the typical radius, and the scale is no larger than
        the radius at which it is taken.
        """
        with np.errstate(all="ignore"):
            u = q + z * z
            typical_u = along_rows(self.typical_radius, np.ndim(u)) ** 2
            u = np.clip(u, typical_u, LARGEST_SQUARE)
            rate = 2 * np.abs(self.whole.slopes(u)[1])
            scale = np.fmin(1 / (rate * np.abs(z) + np.sqrt(rate)), np.sqrt(u))
        return np.asarray(np.maximum(scale, _LEAST_STEP * np.sqrt(u)))

    def mixing(self) -> Mixing | None:
        """Return the mixing rule of a scale mixture of normals, or None for other laws.

        Shapes by row give a rule for each row, with the nodes along a new last axis, but only
        for a mixture of a fixed number of normal laws.
        """
        return None

    def knots(self) -> Array | None:
        """Return radii between which the generator is smooth, along a last axis after any rows.

        The last of them holds all the mass. None, unless the law has them in closed form and
        needs them, as a scale mixture of normals does not.
        """
        return None

    # Shapes by row.

    @property
    def row_axes(self) -> tuple[int, ...]:
        """The lengths of the axes along which the shapes differ: (rows,), or () if shared."""
        return ()

    @property
    def shapes_by_row(self) -> Array:
        """The natural values that tell the rows' laws apart, (rows, shapes), or (1, 0)."""
        return _NO_SHAPES.T

    def take(self, rows: Any) -> Spherical:
        """Return the law of some rows, given a NumPy index into `row_axes` that leaves an axis."""
        return self

    def row(self, i: int) -> Spherical:
        """Return the law of one row, with its shapes fixed."""
        return self

    def each_row(self) -> list[Spherical]:
        """Return the law of each row with its shapes fixed, or the one law that all share."""
        return [self]

    # Estimated shapes.

    @property
    def working(self) -> Array:
        """The working coordinates of the estimated shapes, (shapes, rows or 1)."""
        return _NO_SHAPES

    def at(self, working: Array) -> Spherical:
        """Return this law at other `working` coordinates."""
        return self

    def nearby(self, order: int) -> Nearby:
        """Return the laws and weights that give derivatives in the shapes, up to `order`."""
        return Nearby(self, _UNIT_WEIGHT)

    def derivatives(self, u: Array, order: int) -> LogDensity:
        """Return `slopes` at `u`, (n,), and from order 1 the derivatives in the shapes too."""
        return LogDensity(*self.slopes(u))

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array] | None:
        """Differentiate `log_density` in the working coordinate s of a single shape.

        Return the derivatives in s, in s twice, and in s and u; or None to have `derivatives` take
        finite differences.
        """
        return None
