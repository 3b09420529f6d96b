"""The standard spherical law that a family has at one shape and one dimension."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families._gamma import LAGUERRE

#: Beyond this radius a polynomial tail is a pure power, and soon its square overflows.
POWER_RADIUS = 1e100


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


class Spherical(ABC):
    """The law of ``Z`` with density ``c g(|Z|**2)`` in `dim` dimensions.

    Methods take and return float arrays of any shape, accept 0 and infinity, and keep
    their relative accuracy in the tails. ``R`` is the radius ``|Z|``.
    """

    dim: int
    tail: Tail
    #: The degrees of freedom of a standard t law, infinite for the normal: those SciPy has.
    student_df: float | None = None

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
    def marginal(self, dim: int) -> Spherical:
        """Return the law of the first `dim` coordinates."""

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

    def mixing(self) -> Mixing | None:
        """Return the mixing rule of a scale mixture of normals, or None for other laws."""
        return None

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array] | None:
        """Differentiate `log_density` in the working coordinate ``s`` of a single shape.

        Returns the ``s``, ``ss`` and ``su`` derivatives, or None to have them differenced.
        """
        return None

    def cdf(self, z: Array) -> Array:
        """Return ``P(Z_1 <= z)``."""
        line = self if self.dim == 1 else self.marginal(1)
        beyond = 0.5 * line.radial_sf(np.abs(z))
        return np.where(z < 0, beyond, 1 - beyond)

    def ppf(self, q: Array) -> Array:
        """Invert `cdf`."""
        line = self if self.dim == 1 else self.marginal(1)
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

    def marginal(self, dim: int) -> Spherical:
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
