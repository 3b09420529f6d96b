"""The power exponential generator, ``g(u) = exp(-u**beta / 2)``.

In p dimensions, let ``k = p / (2 beta)``.

- The radius R makes ``G = R**(2 beta) / 2`` a gamma variable with shape k. Where G is small,
  ``P(R <= r) = b r**p`` with ``b = 2**-k / Gamma(k + 1)``.
- The constant is b over the volume of the unit ball: ``c = b p / S``, for a sphere of area S.
- The margins and the conditional laws leave the family, and are found by quadrature. The
  exceptions are beta = 1, which is the normal, and the law given coordinates that are all 0.

The shape is estimated as log beta.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._numeric.laws import ConditionalLaw, MarginalLaw
from bcell.families._numeric.log_generator import LogGenerator
from bcell.families._special.incomplete_gamma import log_gamma_sf
from bcell.families._spherical import Spherical, Tail, log_sphere
from bcell.families.base import Family, Shape

#: Below this G, the CDF is ``b r**p`` to rounding. G underflows long before the CDF does.
_SMALL_GAMMA = 1e-17
#: The log of ``b r**p`` is cut to this, so that it is a probability where it is not used, too.
_LARGEST_LOG_CDF = -1e-300
#: The largest mean log radius at which the square of the largest likely radius is a float.
_WIDEST = 150
#: From this beta on, no dimension makes the law that wide.
_SAFE_BETA = 0.1
#: Twelve nodes integrate the generator between the values ``_KNOT_LEVELS + k _KNOT_GROWTH`` of G.
#: The last two grow with k, so that the last holds all the mass.
_KNOT_LEVELS = np.append(np.exp([-34.0, -24, -16, -10, -6, -3, -1]), [1.5, 4, 9, 20, 42])
_KNOT_GROWTH = np.append(np.zeros(10), [1.0, 3.0])


class PowerExponentialLaw(Spherical):
    """The standard power exponential law, at one beta or an array of them."""

    def __init__(self, dim: int, beta: Any) -> None:
        self.dim = dim
        self.beta = beta

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(power=2 * self.beta, rate=0.5)

    def _gamma_shape(self) -> Any:
        """Return k."""
        return self.dim / (2 * self.beta)

    def _log_cdf_factor(self) -> Any:
        """Return log b."""
        k = self._gamma_shape()
        log_gamma = special.gammaln if isinstance(k, np.ndarray) else math.lgamma
        return -k * math.log(2) - log_gamma(k + 1)

    # The density.

    def _log_constant(self) -> Any:
        return self._log_cdf_factor() + (math.log(self.dim) - log_sphere(self.dim))

    def log_density(self, u: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self._log_constant() - 0.5 * np.power(u, self.beta))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        with np.errstate(over="ignore"):
            log_g_over_u = -0.5 * np.power(u, self.beta - 1)
            log_density = self._log_constant() + log_g_over_u * u
            in_u = self.beta * log_g_over_u
            in_uu = (self.beta - 1) * in_u / u
        return log_density, in_u, in_uu

    def shape_slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the log density's derivatives in ``s = log beta``, in s twice, and in s and u.

        Let a prime be a derivative in s. Since ``k' = -k``, the constant has

            (log c)' = k (log 2 + digamma(k + 1)),    (log c)'' = -(log c)' - k**2 trigamma(k + 1).

        With ``e = beta log u``, which is its own derivative, ``log g = -exp(e) / 2`` has

            (log g)' = e log g,    whose derivative in e is (1 + e) log g.
        """
        k = self._gamma_shape()
        constant_first = k * (math.log(2) + special.psi(k + 1))
        trigamma = special.zeta(2, k + 1)
        minus_constant_second = constant_first + k * k * trigamma
        e = self.beta * np.log(u)
        with np.errstate(over="ignore"):
            log_g = -0.5 * np.exp(e)
            in_s_e = log_g * (1 + e)
            in_s = constant_first + log_g * e
            in_ss = in_s_e * e - minus_constant_second
            in_su = in_s_e * self.beta / u
        return in_s, in_ss, in_su

    def knots(self) -> Array:
        """Return the radii ``(2 G)**(1 / (2 beta))`` at fixed values of G."""
        _check_spread(self.dim, float(np.min(self.beta)))
        power = 0.5 / np.asarray(self.beta)[..., None]
        gamma = _KNOT_LEVELS + _KNOT_GROWTH * self.dim * power
        return np.asarray((2 * gamma) ** power)

    # The radius.

    def _gamma_and_small_cdf(self, r: Any) -> tuple[Array, Array]:
        """Return G at the radius `r`, and ``b r**p``, which is the CDF where G is small."""
        with np.errstate(over="ignore", divide="ignore"):
            log_cdf = np.minimum(self._log_cdf_factor() + self.dim * np.log(r), _LARGEST_LOG_CDF)
            return 0.5 * np.power(r, 2 * self.beta), np.exp(log_cdf)

    def radial_cdf(self, r: Array) -> Array:
        gamma, small_cdf = self._gamma_and_small_cdf(r)
        cdf = special.gammainc(self._gamma_shape(), gamma)
        return np.where(gamma < _SMALL_GAMMA, small_cdf, cdf)

    def radial_sf(self, r: Array) -> Array:
        gamma, small_cdf = self._gamma_and_small_cdf(r)
        sf = special.gammaincc(self._gamma_shape(), gamma)
        return np.where(gamma < _SMALL_GAMMA, 1 - small_cdf, sf)

    def radial_logsf(self, r: Array) -> Array:
        gamma, small_cdf = self._gamma_and_small_cdf(r)
        with np.errstate(divide="ignore"):
            log_sf = log_gamma_sf(self._gamma_shape(), gamma)
            return np.where(gamma < _SMALL_GAMMA, np.log1p(-small_cdf), log_sf)

    def _radius(self, gamma: Array, cdf: Array) -> Array:
        """Return the radius at which G is `gamma`, or where G is small, the CDF is `cdf`."""
        with np.errstate(over="ignore", divide="ignore"):
            from_cdf = np.exp((np.log(cdf) - self._log_cdf_factor()) / self.dim)
            from_gamma = np.power(2 * gamma, 0.5 / self.beta)
        return np.asarray(np.where(gamma < _SMALL_GAMMA, from_cdf, from_gamma))

    def radial_ppf(self, probability: Array) -> Array:
        return self._radius(special.gammaincinv(self._gamma_shape(), probability), probability)

    def radial_isf(self, probability: Array) -> Array:
        return self._radius(special.gammainccinv(self._gamma_shape(), probability), 1 - probability)

    # Margins, conditional laws and draws.

    def _log_g_at_log_radius(self, x: Array) -> Array:
        return np.asarray(-0.5 * np.exp(2 * self.beta * x))

    @cached_property
    def _generator(self) -> LogGenerator:
        """The generator with its mesh, which all the margins share."""
        return LogGenerator(self._log_g_at_log_radius, self.dim)

    def _marginal(self, dim: int) -> Spherical:
        if self.beta == 1:
            return _cached_law(dim, 1.0)
        return MarginalLaw(self, self._generator, dim)

    def conditional(self, dim: int, q: float) -> Spherical:
        if q == 0 or self.beta == 1:
            return _cached_law(dim, self.beta)
        return ConditionalLaw(self, dim, q)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return uniform directions times radii.

        G is a gamma variable of shape k + 1 times ``U**(1 / k)``, for a uniform U. That factor
        could underflow, but in the radius it becomes ``U**(1 / p)``, which cannot.
        """
        normal = rng.standard_normal((size, self.dim))
        radius = (2 * rng.standard_gamma(self._gamma_shape() + 1, size)) ** (0.5 / self.beta)
        radius *= rng.random(size) ** (1 / self.dim)
        stretch = radius / np.linalg.norm(normal, axis=1)
        return np.asarray(normal * stretch[:, None])


#: Recent laws are kept, with the tables of their margins.
_cached_law = lru_cache(maxsize=64)(PowerExponentialLaw)


def _mean_log_radius(dim: int, beta: Any) -> Any:
    """Return ``E log R = (log 2 + digamma(k)) / (2 beta)``."""
    return (math.log(2) + special.psi(dim / (2 * beta))) / (2 * beta)


def _check_spread(dim: int, beta: float) -> None:
    """Refuse a beta at which the squares of likely radii overflow."""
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
    shapes = (
        Shape("beta", "log", limits=(0.1, 100.0), starts=(0.8, 0.45, 2.5, 30.0), normal_at=1.0),
    )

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
        (beta,) = values
        return _mean_log_radius(dim, beta) - _mean_log_radius(dim, 1.0)
