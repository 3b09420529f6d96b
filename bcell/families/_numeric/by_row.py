"""Margins and radial tails by adaptive quadrature, where each row has a law of its own.

Tables would not repay their cost for one row, so these integrate the density itself. Throughout,
`whole` is a law in p dimensions with n rows and the density f(u). The margin keeps `dim` = d of its
coordinates, and drops the other m = p - d, which may be none. S_k is the area of the unit sphere
in k dimensions. Every other argument and every result is (n,).

If the whole radius is rho, the margin's is ``R = rho sqrt(B)``, where B is an independent beta
variable with shapes d / 2 and m / 2.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.quadrature import outwards
from bcell.families._spherical import Spherical, log_sphere

#: Squared radii are kept above this, where a generator and its slopes are floats.
LEAST_SQUARE = 1e-300


def _log_integral_outside(
    whole: Spherical, u: Array, log_weight: Callable[[Array, Array], Array]
) -> Array:
    """Return the log of the integral of ``f(u + s**2) exp(log_weight(u, s))`` over s > 0."""
    zero = np.zeros(len(u))

    def log_integrand(rows: Array, s: Array) -> Array:
        log_density = whole.take(rows).log_density(u[rows] + s * s)
        return np.asarray(log_density + log_weight(u[rows], s))

    with np.errstate(divide="ignore"):
        return outwards(log_integrand, zero, zero + np.inf, zero, whole.local_scale(u, zero))


def log_marginal_density(whole: Spherical, dim: int, u: Array) -> Array:
    """Return the log of ``S_m`` times the integral of ``s**(m - 1) f(u + s**2)``, for m > 0."""
    m = whole.dim - dim

    def log_weight(_: Array, s: Array) -> Array:
        return np.asarray(special.xlogy(m - 1, s))

    return _log_integral_outside(whole, u, log_weight) + log_sphere(m)


def _log_probability_outside(whole: Spherical, dim: int, r: Array, upper: bool) -> Array:
    """Return ``log P(rho > r, R > r)`` if `upper`, or else ``log P(rho > r, R <= r)``.

    With ``rho**2 = r**2 + s**2``, the probability is

        S_p * integral over s > 0 of s rho**(p - 2) f(rho**2) P(event | rho) ds,

    where R is at most r if ``B <= r**2 / rho**2``, and exceeds it if ``1 - B < s**2 / rho**2``.
    The lower event needs m > 0.
    """
    m = whole.dim - dim

    def log_weight(u: Array, s: Array) -> Array:
        rho_squared = u + s * s
        if m == 0:
            given_rho = np.ones(1)
        elif upper:
            given_rho = special.betainc(m / 2, dim / 2, s * s / rho_squared)
        else:
            given_rho = special.betainc(dim / 2, m / 2, u / rho_squared)
        return np.asarray(np.log(s * given_rho) + (whole.dim / 2 - 1) * np.log(rho_squared))

    r_squared = np.maximum(r * r, LEAST_SQUARE)
    return _log_integral_outside(whole, r_squared, log_weight) + log_sphere(whole.dim)


def log_radial_sf(whole: Spherical, dim: int, r: Array) -> Array:
    """Return ``log P(R > r)``. R is at most rho, so rho exceeds r as well."""
    return np.minimum(_log_probability_outside(whole, dim, r, upper=True), 0)


def log_radial_cdf(whole: Spherical, dim: int, r: Array) -> Array:
    """Return the log of ``P(R <= r) = P(rho <= r) + P(rho > r, R <= r)``, where that is small."""
    zero = np.zeros(len(r))

    def log_integrand(rows: Array, rho: Array) -> Array:
        log_density = whole.take(rows).log_density(rho * rho)
        return np.asarray(log_density + special.xlogy(whole.dim - 1, rho))

    log_whole_cdf = outwards(log_integrand, zero, r, zero, r) + log_sphere(whole.dim)
    if dim == whole.dim:
        return log_whole_cdf
    log_outside = _log_probability_outside(whole, dim, r, upper=False)
    return np.asarray(np.logaddexp(log_whole_cdf, log_outside))
