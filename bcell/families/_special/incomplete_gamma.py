"""Incomplete gamma functions in logs, where SciPy's underflow or lose their accuracy.

P(a, x) and Q(a, x) are the CDF and the survival function of the gamma law with shape a, which are
SciPy's ``gammainc`` and ``gammaincc``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array

#: The Gauss-Laguerre rule, for the integral of ``exp(-v) f(v)`` over ``v > 0`` with f nearly flat.
LAGUERRE_NODES, LAGUERRE_WEIGHTS = special.roots_laguerre(24)

#: Below this, Q is about to underflow.
_SMALL_SF = 1e-280
#: Up to this many values, SciPy's function costs less than the NumPy calls of our own series.
_FEW = 200
#: A smaller term is lost in the rounding of a sum that is at least 1.
_NEGLIGIBLE_TERM = 2e-17
#: From this shape on, four terms of Stirling's series are exact to rounding.
_STIRLING_SHAPE = 30
#: Above this shape, P loses its accuracy well below the mode, and then underflows.
_LARGE_SHAPE = 50
#: "Well below" is by this many standard deviations.
_WELL_BELOW = 4


def _far_tail_ratio(a: Any, x: Array, side: int) -> Array:
    """Return an integral of ``t**(a - 1) exp(-t)``, divided by ``x**a exp(-x)``, for x far from a.

    If `side` is 1, x must exceed a, and the integral runs from x to infinity. If it is -1, x must
    be below a, and the integral runs from 0 to x. With ``t = x exp(y)`` and
    ``y = side v / |x - a|``, the ratio is

        1 / |x - a| * integral over v > 0 of exp(-v) exp(-x (exp(y) - 1 - y)) dv.

    The last factor is nearly flat when ``(x - a)**2`` is large beside x, as Laguerre's rule needs.
    `x` is (n,), and `a` is (n,) or a number.
    """
    gap = side * (x - a)
    y = side * LAGUERRE_NODES / gap[:, None]  # (n, nodes)
    flat_factor = np.exp(-x[:, None] * (np.expm1(y) - y))
    return np.asarray(flat_factor @ LAGUERRE_WEIGHTS / gap)


def log_gamma_sf(a: float, x: Array) -> Array:
    """Return ``log Q(a, x)``, also where Q rounds to 1 or underflows."""
    x = np.asarray(x, dtype=float)
    sf = special.gammaincc(a, x)
    with np.errstate(divide="ignore"):
        log_sf = np.where(sf > 0.5, np.log1p(-special.gammainc(a, x)), np.log(sf))
    is_far = (sf < _SMALL_SF) & (x < np.inf)
    far_x = x[is_far]
    log_ratio = np.log(_far_tail_ratio(a, far_x, 1))
    log_sf[is_far] = a * np.log(far_x) - far_x - math.lgamma(a) + log_ratio
    return np.asarray(log_sf)


def _kummer(a: Any, x: Any) -> Any:
    """Return Kummer's ``M(1, a + 1, x)``, the sum over n >= 0 of ``x**n / ((a+1) ... (a+n))``.

    It is for ``0 <= x < 3 + 0.3 a``, where the terms soon fall.
    """
    if not isinstance(x, np.ndarray) or x.size <= _FEW:
        return special.hyp1f1(1.0, a + 1, x)
    if isinstance(a, np.ndarray):
        return _kummer_term_by_term(a, x)
    return _kummer_by_horner(a, x)


def _kummer_term_by_term(a: Array, x: Array) -> Array:
    """Sum the series of `_kummer` where each x has an a of its own."""
    term = np.ones(x.shape)
    total = np.ones(x.shape)
    n = 0
    while term.max() > _NEGLIGIBLE_TERM:
        n += 1
        term *= x / (a + n)
        total += term
    return total


def _kummer_by_horner(a: float, x: Array) -> Array:
    """Sum the series of `_kummer` for a shared a, as a polynomial in ``y = x / (a + 1)``.

    Its coefficients, ``(a + 1)**n / ((a + 1) ... (a + n))``, stay in range however large a is.

    x must lie in ``0 <= x < 3 + 0.3 a``, so that y is below 3. For much larger x, the powers of y
    overflow before the terms become negligible.
    """
    y = x / (a + 1)
    largest_y = float(y.max(initial=0))
    coefficients = [1.0]
    degree = 0
    while coefficients[-1] * largest_y**degree > _NEGLIGIBLE_TERM:
        degree += 1
        coefficients.append(coefficients[-1] * (a + 1) / (a + degree))
    total = np.full(x.shape, coefficients.pop())
    for coefficient in reversed(coefficients):
        total *= y
        total += coefficient
    return total


def _log_factorial_over_power(a: Any) -> Any:
    """Return ``log(Gamma(a + 1) / a**a)``, for a number or an array.

    From `_STIRLING_SHAPE` on it is Stirling's series,

        log(2 pi a) / 2 - a + 1 / (12 a) - 1 / (360 a**3) + 1 / (1260 a**5) - 1 / (1680 a**7).
    """
    is_array = isinstance(a, np.ndarray)
    if not is_array and a < _STIRLING_SHAPE:
        return math.log(math.gamma(a + 1) / a**a)
    inverse_square = 1 / (a * a)
    higher_terms = 1 / 360 - inverse_square * (1 / 1260 - inverse_square / 1680)
    correction = (1 / 12 - inverse_square * higher_terms) / a
    log_ratio = 0.5 * np.log(2 * math.pi * a) - a + correction
    if is_array:
        is_small = a < _STIRLING_SHAPE
        small_a = a[is_small]
        log_ratio[is_small] = np.log(special.gamma(small_a + 1) / small_a**small_a)
    return log_ratio


def _log_laplace_from_cdf(a: Any, x: Any) -> Any:
    """Return the log of ``J(a, x) = P(a, x) (Gamma(a + 1) / a**a) (x / a)**-a``."""
    with np.errstate(over="ignore"):
        log_power = a * np.log(x / a)
    return np.log(special.gammainc(a, x)) + _log_factorial_over_power(a) - log_power


def _select(a: Any, mask: Array) -> Any:
    """Return the entries of an array that a mask picks, or a shared number as it is."""
    return a[mask] if isinstance(a, np.ndarray) else a


def log_laplace_of_beta(a: Any, x: Any) -> Any:
    """Return the log of the Laplace transform of the beta law with shapes a and 1,

        J(a, x) = a * integral over 0 < s < 1 of s**(a - 1) exp(-x s) ds,    x >= 0.

    The arguments are floats, or arrays that broadcast. There are three forms of J:

    - ``exp(-x) M(1, a + 1, x)``, by Kummer's series, for ``x < 3 + 0.3 a``;
    - ``a exp(-x)`` times the lower `_far_tail_ratio`, for larger x if ``a > 50`` and
      ``x < a - 4 sqrt(a)``;
    - ``Gamma(a + 1) P(a, x) / x**a`` everywhere else.
    """
    by_series = x < 3 + 0.3 * a
    if isinstance(a, np.ndarray):
        a, x = np.broadcast_arrays(a, x)
    elif isinstance(x, float):
        # One number is spared the masks, where it can be.
        if by_series:
            return math.log(_kummer(a, x)) - x
        if a <= _LARGE_SHAPE:
            return _log_laplace_from_cdf(a, x)
    x = np.asarray(x, dtype=float)
    by_series = np.asarray(by_series)
    log_laplace = np.empty(x.shape)

    small_x = x[by_series]
    log_laplace[by_series] = np.log(_kummer(_select(a, by_series), small_x)) - small_x

    by_cdf = ~by_series
    if np.any(a > _LARGE_SHAPE):
        by_laguerre = by_cdf & (a > _LARGE_SHAPE) & (x < a - _WELL_BELOW * np.sqrt(a))
        large_a = _select(a, by_laguerre)
        ratio = _far_tail_ratio(large_a, x[by_laguerre], -1)
        log_laplace[by_laguerre] = np.log(large_a * ratio) - x[by_laguerre]
        by_cdf &= ~by_laguerre

    log_laplace[by_cdf] = _log_laplace_from_cdf(_select(a, by_cdf), x[by_cdf])
    return log_laplace
