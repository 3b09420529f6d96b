"""Incomplete gamma functions in logs, where SciPy's underflow or lose their accuracy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array

LAGUERRE: tuple[Array, Array] = special.roots_laguerre(24)
#: Up to this many values, SciPy's function costs less than the NumPy calls of our own series.
_FEW = 200
#: From here on, four terms of Stirling's series are exact.
_STIRLING = 30
#: Above this shape, the gamma CDF well below its mode loses its accuracy and then underflows.
_UNDERFLOWS = 50


def _away(a: Any, x: Array, side: int) -> Array:
    """Return an incomplete gamma integral over ``x**a exp(-x)``, for x far from a.

    `side` is 1 for the upper integral and -1 for the lower.
    """
    gap = side * (x - a)
    y = side * LAGUERRE[0] / gap[:, None]
    return np.asarray(np.exp(-x[:, None] * (np.expm1(y) - y)) @ LAGUERRE[1] / gap)


def log_gamma_sf(a: float, x: Array) -> Array:
    """Return ``log(gammaincc(a, x))``."""
    x = np.asarray(x, dtype=float)
    sf = special.gammaincc(a, x)
    with np.errstate(divide="ignore"):
        out = np.where(sf > 0.5, np.log1p(-special.gammainc(a, x)), np.log(sf))
    far = (sf < 1e-280) & (x < np.inf)
    out[far] = a * np.log(x[far]) - x[far] - math.lgamma(a) + np.log(_away(a, x[far], 1))
    return np.asarray(out)


def _series(a: Any, x: Any) -> Any:
    """Sum ``x**n / ((a + 1) ... (a + n))``, in terms of ``x / (a + 1)`` to stay in range."""
    if not isinstance(x, np.ndarray) or x.size <= _FEW:
        return special.hyp1f1(1.0, a + 1, x)
    if isinstance(a, np.ndarray):
        term, total, n = np.ones(x.shape), np.ones(x.shape), 0
        while term.max() > 2e-17:
            n += 1
            term *= x / (a + n)
            total += term
        return total
    y = x / (a + 1)
    top, terms = float(y.max(initial=0)), [1.0]
    while terms[-1] * top ** (len(terms) - 1) > 2e-17:
        terms.append(terms[-1] * (a + 1) / (a + len(terms)))
    total = np.full(x.shape, terms.pop())
    for coefficient in reversed(terms):
        total *= y
        total += coefficient
    return total


def _log_factorial_over_power(a: Any) -> Any:
    """Return ``log(Gamma(a + 1) / a**a)``."""
    many = isinstance(a, np.ndarray)
    if not many and a < _STIRLING:
        return math.log(math.gamma(a + 1) / a**a)
    s = 1 / (a * a)
    stirling = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / a
    out = 0.5 * np.log(2 * math.pi * a) - a + stirling
    if many:
        small = a[a < _STIRLING]
        out[a < _STIRLING] = np.log(special.gamma(small + 1) / small**small)
    return out


def _from_gamma_cdf(a: Any, x: Any) -> Any:
    with np.errstate(over="ignore"):
        power = a * np.log(x / a)
    return np.log(special.gammainc(a, x)) + _log_factorial_over_power(a) - power


def _among(a: Any, cases: Array) -> Any:
    return a[cases] if isinstance(a, np.ndarray) else a


def log_laplace(a: Any, x: Any) -> Any:
    """Return the log of ``J(a, x) = a * integral of s**(a - 1) exp(-x s) over (0, 1)``."""
    near = x < 3 + 0.3 * a
    if isinstance(a, np.ndarray):
        a, x = np.broadcast_arrays(a, x)
    elif isinstance(x, float) and (near or a <= _UNDERFLOWS):
        return math.log(_series(a, x)) - x if near else _from_gamma_cdf(a, x)
    x, near = np.asarray(x, dtype=float), np.asarray(near)
    out, rest = np.empty(x.shape), ~near
    small = x[near]
    out[near] = np.log(_series(_among(a, near), small)) - small
    if np.any(a > _UNDERFLOWS):
        below = rest & (a > _UNDERFLOWS) & (x < a - 4 * np.sqrt(a))
        own = _among(a, below)
        out[below] = np.log(own * _away(own, x[below], -1)) - x[below]
        rest &= ~below
    out[rest] = _from_gamma_cdf(_among(a, rest), x[rest])
    return out
