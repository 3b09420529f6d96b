"""The spherical law: the one interface through which every integral sees a density generator."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.roots import Secant, invert_log_odds
from bcell.families._special.incomplete_gamma import LAGUERRE

#: Beyond this radius a polynomial tail is a pure power, and soon its square overflows.
POWER_RADIUS = 1e100
#: Squared radii are kept below this, where a generator and its slopes are floats.
LARGEST_SQUARE = 1e300
#: A step of a smaller share of the radius would be lost in rounding.
_LEAST_STEP = 1e-15
#: Up to these log odds a tail probability is a float with all its digits.
_LARGEST_ODDS = 690
#: The square of a radius with this log is no float.
_LARGEST_LOG_RADIUS = 355.0
#: One more secant step leaves only rounding, once the log odds are within this share of their aim.
_TOLERANCE = 1e-12

_NO_SHAPES = np.empty((0, 1))
_ITSELF = np.ones((1, 1))


def along_rows(values: Any, ndim: int) -> Any:
    """Return a number, or values by row, arranged to broadcast against `ndim` axes, rows first."""
    if isinstance(values, np.ndarray) and values.ndim < ndim:
        return values.reshape(values.shape + (1,) * (ndim - values.ndim))
    return values


def log_sphere(dim: int) -> float:
    """Return the log of the area of the unit sphere in `dim` dimensions."""
    return math.log(2) + 0.5 * dim * math.log(math.pi) - math.lgamma(0.5 * dim)


class Mixing(NamedTuple):
    """A rule for the mixing law of ``Z = N / t``, with ``N`` standard normal.

    ``weights @ f(nodes)`` is ``E[f(t)]`` to about 1e-13 for functions made of normal
    probabilities and densities at ``t * h``, whatever ``h`` is.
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
    """A law at L sets of nearby shapes, for finite differences. The first set is its own."""

    #: Its rows have two axes, (L, rows or 1). If no shape is estimated, it is the law itself.
    law: Spherical
    #: (D, L). From a function's L values it gives the first of them, then the derivatives in the
    #: working coordinates, then their flattened Hessian, as far as the order asked for.
    weights: Array


class Spherical(ABC):
    """The law of ``Z`` with density ``c g(|Z|**2)`` in `dim` dimensions.

    Methods take and return float arrays of any shape, accept 0 and infinity, and keep
    their relative accuracy in the tails. ``R`` is the radius ``|Z|``.

    The shapes of the generator g may differ by row, and rows then run along the first axis of
    every argument. Some of the shapes may be estimated, and the law then has derivatives in their
    working coordinates. The defaults here are for fixed shapes that all rows share.
    """

    dim: int
    tail: Tail
    #: The degrees of freedom of a standard t law, infinite for the normal: those SciPy has.
    student_df: float | None = None
    #: Whether this is a scale mixture of normals whose margins cost no more than it does.
    consistent = False
    #: Whether the shapes differ by row.
    varies = False

    @abstractmethod
    def log_density(self, u: Array) -> Array:
        """Return ``log(c g(u))``."""

    @abstractmethod
    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return ``log(c g(u))`` and its first two derivatives, for finite ``u > 0``."""

    @abstractmethod
    def radial_cdf(self, r: Array) -> Array:
        """Return ``P(R <= r)``."""

    @abstractmethod
    def radial_sf(self, r: Array) -> Array:
        """Return ``P(R > r)``."""

    @abstractmethod
    def radial_ppf(self, q: Array) -> Array:
        """Invert `radial_cdf`."""

    @abstractmethod
    def radial_isf(self, q: Array) -> Array:
        """Invert `radial_sf`."""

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
        """The law whose closed forms this one must integrate as a margin, or else itself."""
        return self

    @abstractmethod
    def conditional(self, dim: int, q: float) -> Spherical:
        """Return the law of `dim` coordinates when the others have squared length `q`."""

    def scaled_conditional(self, dim: int, q: Array) -> tuple[Spherical, Array] | None:
        """Return one law and a scale for each `q`, if the conditional laws differ only so."""
        if self.student_df is None:
            return None
        if self.student_df == math.inf:
            return self.marginal(dim), np.ones(len(q))
        # A t law given a squared length equal to the number of coordinates held is standard.
        return self.conditional(dim, self.dim - dim), np.sqrt(
            (self.student_df + q) / (self.student_df + self.dim - dim)
        )

    def radial_logsf(self, r: Array) -> Array:
        """Return ``log P(R > r)``, also where `radial_sf` underflows."""
        r = np.asarray(r, dtype=float)
        capped = np.minimum(r, POWER_RADIUS) if self.tail.index < math.inf else r
        sf = self.radial_sf(capped)
        with np.errstate(all="ignore"):
            out = np.where(sf > 0.5, np.log1p(-self.radial_cdf(capped)), np.log(sf))
            far = (sf < 1e-250) & (capped * capped < np.inf)
            # So far out, the density of log R is nearly exponential.
            u = capped[far] ** 2
            value, first, _ = self.slopes(u)
            rate = -(self.dim + 2 * u * first)
            y = LAGUERRE[0] / rate[:, None]
            bend = self.log_density(u[:, None] * np.exp(2 * y)) - value[:, None] + self.dim * y
            ratio = np.exp(np.clip(bend + LAGUERRE[0], -1, 1)) @ LAGUERRE[1] / rate
            out[far] = log_sphere(self.dim) + value + 0.5 * self.dim * np.log(u) + np.log(ratio)
            return np.where(r > capped, out - self.tail.index * np.log(r / capped), out)

    def log_radius(self, odds: Array) -> Array:
        """Return the log radii at which ``log(P(R <= r) / P(R > r))`` is `odds`, (n,)."""
        tail = special.expit(-np.minimum(np.abs(odds), _LARGEST_ODDS))
        upper = odds > 0
        radius = np.empty(len(odds))
        radius[upper] = self.radial_isf(tail[upper])
        radius[~upper] = self.radial_ppf(tail[~upper])
        with np.errstate(divide="ignore"):
            logs = np.log(radius)
        far = np.flatnonzero((odds > _LARGEST_ODDS) & (logs < _LARGEST_LOG_RADIUS))
        if far.size:
            logs[far] = self._far_log_radius(odds[far], logs[far])
        return logs

    def _far_log_radius(self, odds: Array, low: Array) -> Array:
        """Solve for log odds above `_LARGEST_ODDS`, which are those of the log radii `low`."""

        def log_odds(x: Array) -> Array:
            # The CDF is 1 here, to rounding.
            return -self.radial_logsf(np.exp(x))

        secant = Secant(log_odds, low, np.full(len(low), _LARGEST_ODDS, dtype=float))
        middle = 0.5 * (low + _LARGEST_LOG_RADIUS)
        bracket = (low, _LARGEST_LOG_RADIUS)
        return invert_log_odds(secant, odds, middle, bracket, _TOLERANCE * odds).x

    @property
    def tail_index(self) -> Array | float:
        """The power with which each row's tail falls, infinite if it falls faster."""
        return self.tail.index

    @cached_property
    def _median_radius(self) -> Array:
        return np.asarray(self.radial_isf(np.array([0.5]))[0])

    @property
    def typical_radius(self) -> Any:
        """The median radius or a guess at it: one number, or one for each row."""
        return self._median_radius

    def local_scale(self, q: Array, z: Array) -> Array:
        """Return about how far beyond `z` the generator at ``q + z**2`` falls by a factor e.

        With ``rate = 2 |g'(u) / g(u)|``, a step d lowers log g by about
        ``rate (|z| d + d**2 / 2)``. The scale is no larger than the radius itself.
        """
        with np.errstate(all="ignore"):
            u = q + z * z
            u = np.clip(u, along_rows(self.typical_radius, np.ndim(u)) ** 2, LARGEST_SQUARE)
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
        return Nearby(self, _ITSELF)

    def derivatives(self, u: Array, order: int) -> LogDensity:
        """Return `slopes` at `u`, (n,), and from order 1 the derivatives in the shapes too."""
        return LogDensity(*self.slopes(u))

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array] | None:
        """Differentiate `log_density` in the working coordinate ``s`` of a single shape.

        Returns the ``s``, ``ss`` and ``su`` derivatives, or None to have them differenced.
        """
        return None

    def cdf(self, z: Array) -> Array:
        """Return ``P(Z_1 <= z)``."""
        line = self.marginal(1)
        beyond = 0.5 * line.radial_sf(np.abs(z))
        return np.where(z < 0, beyond, 1 - beyond)

    def ppf(self, q: Array) -> Array:
        """Invert `cdf`."""
        line = self.marginal(1)
        radius = line.radial_isf(2 * np.minimum(q, 1 - q))
        return np.where(q < 0.5, -radius, radius)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return `size` independent draws, one a row."""
        normal = rng.standard_normal((size, self.dim))
        radius = self.radial_isf(1 - rng.random(size))
        return np.asarray(normal * (radius / np.linalg.norm(normal, axis=1))[:, None])


class Scaled(Spherical):
    """The law of ``scale * Z``."""

    def __init__(self, law: Spherical, scale: float) -> None:
        self.law, self.scale, self.dim = law, scale, law.dim
        self.tail = law.tail._replace(rate=_scaled_rate(law.tail, scale))

    def log_density(self, u: Array) -> Array:
        return self.law.log_density(u / self.scale**2) - self.dim * math.log(self.scale)

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        shrink = self.scale**-2
        value, first, second = self.law.slopes(u * shrink)
        return value - self.dim * math.log(self.scale), first * shrink, second * shrink * shrink

    def radial_cdf(self, r: Array) -> Array:
        return self.law.radial_cdf(r / self.scale)

    def radial_sf(self, r: Array) -> Array:
        return self.law.radial_sf(r / self.scale)

    def radial_logsf(self, r: Array) -> Array:
        return self.law.radial_logsf(r / self.scale)

    def radial_ppf(self, q: Array) -> Array:
        return self.scale * self.law.radial_ppf(q)

    def radial_isf(self, q: Array) -> Array:
        return self.scale * self.law.radial_isf(q)

    def _marginal(self, dim: int) -> Spherical:
        return Scaled(self.law.marginal(dim), self.scale)

    def conditional(self, dim: int, q: float) -> Spherical:
        return Scaled(self.law.conditional(dim, q / self.scale**2), self.scale)

    def mixing(self) -> Mixing | None:
        rule = self.law.mixing()
        return None if rule is None else Mixing(rule.nodes / self.scale, rule.weights)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.scale * self.law.sample(size, rng)


def _scaled_rate(tail: Tail, scale: float) -> float:
    with np.errstate(over="ignore"):
        return float(tail.rate * np.float64(scale) ** -tail.power)
