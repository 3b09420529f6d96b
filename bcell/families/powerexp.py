"""The power exponential generator, ``exp(-u**beta / 2)``."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._numeric.laws import ConditionalLaw, MarginalLaw
from bcell.families._numeric.log_generator import Profile
from bcell.families._special.incomplete_gamma import log_gamma_sf
from bcell.families._spherical import Spherical, Tail, log_sphere
from bcell.families.base import Family, Shape

# Below this, a gamma CDF is a pure power. Its argument underflows long before its value does.
_SMALL = 1e-17
#: The largest mean log radius at which the square of the largest likely radius is a float.
_WIDEST = 150
#: From this beta on, no dimension makes the law that wide.
_SAFE_BETA = 0.1
#: Values of the gamma variable between which twelve nodes integrate the generator. The last two
#: grow with the gamma law's shape, so that the last holds all its mass.
_LEVELS = np.append(np.exp([-34.0, -24, -16, -10, -6, -3, -1]), [1.5, 4, 9, 20, 42])
_GROWTH = np.append(np.zeros(10), [1.0, 3.0])


def _core(dim: int, beta: Any) -> Any:
    """Return the log of ``P(R <= r) / r**dim`` near 0."""
    shape = dim / (2 * beta)
    log_gamma = special.gammaln if isinstance(shape, np.ndarray) else math.lgamma
    return -shape * math.log(2) - log_gamma(shape + 1)


def _log_constant(dim: int, beta: Any) -> Any:
    return _core(dim, beta) + (math.log(dim) - log_sphere(dim))


def _slopes(dim: int, u: Any, beta: Any) -> tuple[Array, Array, Array]:
    with np.errstate(over="ignore"):
        lower = -0.5 * np.power(u, beta - 1)
        first = beta * lower
        return _log_constant(dim, beta) + lower * u, first, (beta - 1) * first / u


def _gamma(dim: int, r: Any, beta: Any) -> tuple[Array, Array]:
    """Return the gamma variable, and the CDF's value if that is small."""
    with np.errstate(over="ignore", divide="ignore"):
        log_cdf = np.minimum(_core(dim, beta) + dim * np.log(r), -1e-300)
        return 0.5 * np.power(r, 2 * beta), np.exp(log_cdf)


def _radial_sf(dim: int, r: Any, beta: Any) -> Array:
    x, cdf = _gamma(dim, r, beta)
    return np.where(x < _SMALL, 1 - cdf, special.gammaincc(dim / (2 * beta), x))


class PowerExponentialLaw(Spherical):
    """The standard power exponential law. ``R**(2 beta) / 2`` is gamma."""

    def __init__(self, dim: int, beta: Any) -> None:
        self.dim = dim
        self.beta = beta

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(power=2 * self.beta, rate=0.5)

    @property
    def _shape(self) -> Any:
        """The shape of the gamma variable."""
        return self.dim / (2 * self.beta)

    @cached_property
    def _profile(self) -> Profile:
        return Profile(self._log_g, self.dim)

    def _log_g(self, x: Array) -> Array:
        return np.asarray(-0.5 * np.exp(2 * self.beta * x))

    def log_density(self, u: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(_log_constant(self.dim, self.beta) - 0.5 * np.power(u, self.beta))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return _slopes(self.dim, u, self.beta)

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the log density's derivatives in log beta, in it twice, and in it and `u`."""
        shape = self._shape
        slope = shape * (math.log(2) + special.psi(shape + 1))
        bend = slope + shape * shape * special.zeta(2, shape + 1)
        exponent = self.beta * np.log(u)
        with np.errstate(over="ignore"):
            half = -0.5 * np.exp(exponent)
            rise = half * (1 + exponent)
            return slope + half * exponent, rise * exponent - bend, rise * self.beta / u

    def knots(self) -> Array:
        """Return the radii at fixed values of the gamma variable."""
        _check_spread(self.dim, float(np.min(self.beta)))
        power = 0.5 / np.asarray(self.beta)[..., None]
        return np.asarray((2 * (_LEVELS + _GROWTH * self.dim * power)) ** power)

    def radial_cdf(self, r: Array) -> Array:
        x, cdf = _gamma(self.dim, r, self.beta)
        return np.where(x < _SMALL, cdf, special.gammainc(self._shape, x))

    def radial_sf(self, r: Array) -> Array:
        return _radial_sf(self.dim, r, self.beta)

    def radial_logsf(self, r: Array) -> Array:
        x, cdf = _gamma(self.dim, r, self.beta)
        with np.errstate(divide="ignore"):
            return np.where(x < _SMALL, np.log1p(-cdf), log_gamma_sf(self._shape, x))

    def _radius(self, x: Array, cdf: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            near = np.exp((np.log(cdf) - _core(self.dim, self.beta)) / self.dim)
            return np.asarray(np.where(x < _SMALL, near, np.power(2 * x, 0.5 / self.beta)))

    def radial_ppf(self, q: Array) -> Array:
        return self._radius(special.gammaincinv(self._shape, q), q)

    def radial_isf(self, q: Array) -> Array:
        return self._radius(special.gammainccinv(self._shape, q), 1 - q)

    def _marginal(self, dim: int) -> Spherical:
        if self.beta == 1:
            return _cached_law(dim, 1.0)
        return MarginalLaw(self, self._profile, dim)

    def conditional(self, dim: int, q: float) -> Spherical:
        if q == 0 or self.beta == 1:
            return _cached_law(dim, self.beta)
        return ConditionalLaw(self, dim, q)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        # Gamma(a) is Gamma(a + 1) times a power of a uniform, which cannot underflow here.
        normal = rng.standard_normal((size, self.dim))
        radius = (2 * rng.standard_gamma(self._shape + 1, size)) ** (0.5 / self.beta)
        radius *= rng.random(size) ** (1 / self.dim)
        return np.asarray(normal * (radius / np.linalg.norm(normal, axis=1))[:, None])


_cached_law = lru_cache(maxsize=64)(PowerExponentialLaw)


def _mean_log_radius(dim: int, beta: Any) -> Any:
    return (math.log(2) + special.psi(dim / (2 * beta))) / (2 * beta)


def _check_spread(dim: int, beta: float) -> None:
    if beta < _SAFE_BETA and _mean_log_radius(dim, beta) > _WIDEST:
        raise ValueError(
            f"'beta' is {beta:g}, so small that the law's spread overflows a float. "
            f"Use a larger value; 0.1 already gives very heavy tails."
        )


class PowerExponential(Family):
    """The power exponential family, with generator ``exp(-u**beta / 2)``.

    Parameters
    ----------
    beta : float, optional
        1 gives the normal family, smaller values heavier tails and larger values lighter
        ones. None estimates it, between 0.1 and 100.

    Notes
    -----
    The margins of a power exponential law are not power exponential, so `beta` does not
    mean the same for different numbers of responses.

    Examples
    --------
    >>> from bcell.families import PowerExponential
    >>> PowerExponential(0.5)
    PowerExponential(beta=0.5)
    """

    name = "powerexp"
    abbreviation = "PE"
    shapes = (Shape("beta", "log", (0.1, 100.0), (0.8, 0.45, 2.5, 30.0), normal_at=1.0),)

    def __init__(self, beta: float | None = None) -> None:
        super().__init__(beta)

    @property
    def beta(self) -> float | None:
        """The power, or None if it is to be estimated."""
        return self.values[0]

    def build_law(self, dim: int, *values: Any) -> Spherical:
        (beta,) = values
        if isinstance(beta, np.ndarray):
            return PowerExponentialLaw(dim, beta)
        _check_spread(dim, beta)
        return _cached_law(dim, beta)

    def log_scale(self, dim: int, *values: Any) -> Any:
        """Return the log of the radius's geometric mean, relative to that of the normal."""
        return _mean_log_radius(dim, values[0]) - _mean_log_radius(dim, 1.0)
