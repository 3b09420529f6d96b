"""Incomplete gamma functions in logs, where SciPy's underflow or lose their accuracy."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from bcell._typing import Array

LAGUERRE: tuple[Array, Array] = special.roots_laguerre(24)


def _away(a: float, x: Array, side: int) -> Array:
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


def _series(a: float, x: Array) -> Array:
    """Sum ``x**n / ((a + 1) ... (a + n))``, in terms of ``x / (a + 1)`` to stay in range."""
    y = x / (a + 1)
    top, terms = float(y.max(initial=0)), [1.0]
    while terms[-1] * top ** (len(terms) - 1) > 2e-17:
        terms.append(terms[-1] * (a + 1) / (a + len(terms)))
    total = np.full(x.shape, terms.pop())
    for term in reversed(terms):
        total *= y
        total += term
    return total


def _log_factorial_over_power(a: float) -> float:
    """Return ``log(Gamma(a + 1) / a**a)``."""
    if a < 30:
        return math.log(math.gamma(a + 1) / a**a)
    s = 1 / (a * a)
    stirling = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / a
    return 0.5 * math.log(2 * math.pi * a) - a + stirling


def log_laplace(a: float, x: Array) -> Array:
    """Return the log of ``J(a, x) = a * integral of s**(a - 1) exp(-x s) over (0, 1)``."""
    x = np.asarray(x, dtype=float)
    near = x < 3 + 0.3 * a
    out, rest = np.empty(x.shape), ~near
    small = x[near]
    out[near] = np.log(_series(a, small)) - small
    if a > 50:
        below = rest & (x < a - 4 * math.sqrt(a))
        out[below] = np.log(a * _away(a, x[below], -1)) - x[below]
        rest &= ~below
    large = x[rest]
    with np.errstate(over="ignore"):
        power = a * np.log(large / a)
    out[rest] = np.log(special.gammainc(a, large)) + _log_factorial_over_power(a) - power
    return out
