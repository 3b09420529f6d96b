"""The slash generator: the law of a normal vector over ``t = U**(1 / q)``, with U uniform."""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._mixing.atoms import discretise, short_rule
from bcell.families._numeric.laws import ConditionalLaw
from bcell.families._numeric.quantiles import Inverted
from bcell.families._special.incomplete_gamma import log_gamma_sf, log_laplace
from bcell.families._spherical import POWER_RADIUS, Mixing, Spherical, Tail
from bcell.families.base import Family, Shape
from bcell.families.normal import NormalLaw, normal_sf

_legendre = cache(special.roots_sh_legendre)
_laguerre = cache(special.roots_laguerre)
#: Beyond this q the law is the normal one to rounding.
_NORMAL = 1e18


def _log_constant(dim: int, q: Any) -> Any:
    return -0.5 * dim * math.log(2 * math.pi) - np.log1p(dim / q)


def _slopes(dim: int, u: Any, q: Any) -> tuple[Array, Array, Array]:
    # J(a) = exp(-x) + x J(a + 1) / (a + 1) adds positive terms, so it is stable downwards.
    a, x = (dim + q) / 2, 0.5 * u
    top = log_laplace(a + 2, x)
    # Past the mode of s**a exp(-x s) by this much, exp(-x) is nothing beside J.
    share = (x <= 2 * a + 800) * np.exp(np.minimum(-x - top, 0))
    upper = share + x / (a + 2)
    lower = share / upper + x / (a + 1)
    first = (-0.5 * a / (a + 1)) / lower
    second = (0.25 * a / (a + 2)) / upper / lower - first * first
    return _log_constant(dim, q) + top + np.log(upper) + np.log(lower), first, second


def _log_excess(dim: int, r: Any, q: Any) -> tuple[Any, Any]:
    """Return ``r**2 / 2``, and the log of what the slash adds to the normal's tail."""
    capped, a = np.minimum(r, POWER_RADIUS), (dim + q) / 2
    x = 0.5 * capped * capped
    with np.errstate(divide="ignore"):
        power = dim * np.log(capped / math.sqrt(2)) - q * np.log(np.maximum(r / POWER_RADIUS, 1))
    return x, power + log_laplace(a, x) - (math.lgamma(dim / 2) + np.log(a))


def _radial_sf(dim: int, r: Any, q: Any) -> Any:
    return np.minimum(normal_sf(dim, r) + np.exp(_log_excess(dim, r, q)[1]), 1)


class SlashLaw(Inverted):
    """The standard slash law, whose generator is ``J((dim + q) / 2, u / 2)``."""

    consistent = True

    def __init__(self, dim: int, q: Any) -> None:
        self.dim = dim
        self.q = q

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(index=self.q)

    def log_density(self, u: Array) -> Array:
        generator = log_laplace((self.dim + self.q) / 2, 0.5 * u)
        return np.asarray(_log_constant(self.dim, self.q) + generator)

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return _slopes(self.dim, u, self.q)

    def radial_cdf(self, r: Array) -> Array:
        x, excess = _log_excess(self.dim, r, self.q)
        return np.asarray(np.maximum(special.gammainc(self.dim / 2, x) - np.exp(excess), 0))

    def radial_sf(self, r: Array) -> Array:
        sf: Array = _radial_sf(self.dim, r, self.q)
        return sf

    def radial_logsf(self, r: Array) -> Array:
        (x, excess), cdf = _log_excess(self.dim, r, self.q), self.radial_cdf(r)
        with np.errstate(divide="ignore", invalid="ignore"):
            far = np.logaddexp(log_gamma_sf(self.dim / 2, x), excess)
            return np.where(cdf < 0.5, np.log1p(-cdf), np.where(r == np.inf, -np.inf, far))

    def _log_odds(self, x: Array) -> Array:
        # Near 0 the CDF is a pure power, and the square of the radius would underflow.
        floor = -40 / min(self.dim, 2)
        r = np.exp(np.maximum(x, floor))
        return np.asarray(
            np.log(self.radial_cdf(r) / self.radial_sf(r)) + self.dim * np.minimum(x - floor, 0)
        )

    def _marginal(self, dim: int) -> Spherical:
        return SlashLaw(dim, self.q)

    def conditional(self, dim: int, q: float) -> Spherical:
        power = self.q + self.dim - dim
        return _TiltedSlash(SlashLaw(dim, power), q) if q else SlashLaw(dim, power)

    def mixing(self) -> Mixing | None:
        if isinstance(self.q, np.ndarray):
            return None
        # y = -log t is exponential. The integrands are analytic in a strip about its axis, so
        # a panel needs nodes in proportion to the digits that its share of the mass calls for.
        q = self.q
        if q >= 10:
            y, weights = _laguerre(8 if q > 300 else 16 if q > 30 else 32)
            keep = weights > 1e-16
            return Mixing(np.exp(-y[keep] / q), weights[keep] / weights[keep].sum())
        width, end = min(2.0, 8 / q), min(32 / q, 350)
        starts = np.arange(0, end, width)
        rules = [_legendre(2 + int((32 - q * y) * (0.2 + 0.26 * width))) for y in starts]
        y = np.concatenate([at + width * rule[0] for at, rule in zip(starts, rules, strict=True)])
        weights = q * width * np.concatenate([rule[1] for rule in rules]) * np.exp(-q * y)
        weights[-1] += math.exp(-q * (starts[-1] + width))
        return Mixing(np.exp(-y), weights / weights.sum())

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((size, self.dim))
        stretch = np.exp(np.minimum(rng.standard_exponential(size) / self.q, 700))
        return np.asarray(normal * stretch[:, None])


class _TiltedSlash(ConditionalLaw):
    """A conditional law: t has density ``t**(power - 1) exp(-q t**2 / 2)`` on (0, 1)."""

    def __init__(self, law: SlashLaw, q: float) -> None:
        super().__init__(law, law.dim, q)
        self._power = law.q

    def _marginal(self, dim: int) -> Spherical:
        return _TiltedSlash(SlashLaw(dim, self._power), self._q)

    def conditional(self, dim: int, q: float) -> Spherical:
        return SlashLaw(self.dim, self._power).conditional(dim, self._q + q)

    @cached_property
    def _rule(self) -> Mixing:
        power, q = self._power, self._q
        mode = min(0.5 * math.log(power / q), 0.0)

        def log_density(y: Array) -> Array:
            return np.asarray(power * y - 0.5 * min(power, q) * np.expm1(2 * y))

        low, high = -40 / power - math.sqrt(40 / power), min(-mode, 4.0)
        edges = np.linspace(low, high, 2 + int(high - low))
        y, log_weights, _ = discretise(log_density, edges)
        return short_rule(mode + y, log_weights)

    def mixing(self) -> Mixing:
        return self._rule


class Slash(Family):
    """The slash family: a normal vector divided by ``U**(1 / q)``, with ``U`` uniform.

    Its generator is the integral of ``t**(p + q - 1) exp(-u t**2 / 2)`` over ``0 < t < 1``.

    Parameters
    ----------
    q : float, optional
        The tail index, any positive number; infinity gives the normal family.
        None estimates it, between 0.2 and infinity.

    Examples
    --------
    >>> from bcell.families import Slash
    >>> Slash(2).q
    2.0
    """

    name = "slash"
    abbreviation = "S"
    consistent = True
    shapes = (Shape("q", "reciprocal", (0.2, math.inf), (5.0, 1.5, 0.6), normal_at=math.inf),)

    def __init__(self, q: float | None = None) -> None:
        super().__init__(q)

    @property
    def q(self) -> float | None:
        """The tail index, or None if it is to be estimated."""
        return self.values[0]

    def build_law(self, dim: int, *values: Any) -> Spherical:
        (q,) = values
        if isinstance(q, np.ndarray):
            return SlashLaw(dim, np.minimum(q, _NORMAL))
        return NormalLaw(dim) if q > _NORMAL else SlashLaw(dim, q)
