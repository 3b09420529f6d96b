"""The normalising constant of the t law, as a smooth function of ``tau = 1 / df`` down to 0.

In p dimensions, and with ``a = df / 2``, the constant is

    c = (2 pi)**(-p / 2) Gamma(a + p / 2) / (Gamma(a) a**(p / 2)).

A difference of log gamma functions cancels at large df. So the recurrence
``Gamma(a + 1) = a Gamma(a)`` takes out the whole steps of p / 2, and leaves half a step if p is
odd:

    log c = -(p / 2) log(2 pi) + sum of log(1 + j tau) + (h(tau) if p is odd),
    h(tau) = log(Gamma(a + 1/2) / (Gamma(a) sqrt(a))).

The sum is over ``j = p - 2, p - 4, ...`` while j is positive. For small tau, h has the asymptotic
series

    h(tau) = -tau / 4 + tau**3 / 24 - tau**5 / 20 + 17 tau**7 / 112 - ....

Every tau here is a float or an array.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

#: The coefficients of ``h / tau``, ``h'`` and ``h'' / tau``, as power series in ``tau**2``.
_HALF_STEP = (-1 / 4, 1 / 24, -1 / 20, 17 / 112, -31 / 36, 691 / 88)
_HALF_STEP_FIRST = tuple((2 * j + 1) * c for j, c in enumerate(_HALF_STEP))
_HALF_STEP_SECOND = tuple(2 * j * c for j, c in enumerate(_HALF_STEP_FIRST))[1:]
#: Below this tau those series are exact to rounding, while differences of gamma functions cancel.
_SERIES_TAU = 0.03
_LOG_2PI = math.log(2 * math.pi)


def power_series(x: Any, coefficients: tuple[float, ...]) -> Any:
    """Sum ``coefficients[j] x**j`` by Horner's rule, without the overhead of `polyval`."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    return total + coefficients[0]


def _half_step(tau: Any) -> Any:
    """Return h(tau), by its series below `_SERIES_TAU` and by its definition from there on."""
    if not isinstance(tau, np.ndarray):
        if tau < _SERIES_TAU:
            return tau * power_series(tau * tau, _HALF_STEP)
        return math.lgamma(0.5 / tau + 0.5) - math.lgamma(0.5 / tau) + 0.5 * math.log(2 * tau)
    h = tau * power_series(tau * tau, _HALF_STEP)
    is_heavy = tau >= _SERIES_TAU
    a = 0.5 / tau[is_heavy]
    h[is_heavy] = np.log(special.gamma(a + 0.5) * special.rgamma(a) / np.sqrt(a))
    return h


def _half_step_slopes_by_series(tau: Any) -> tuple[Any, Any]:
    """Return h' and h'', for tau up to `_SERIES_TAU`."""
    square = tau * tau
    first = power_series(square, _HALF_STEP_FIRST)
    second = tau * power_series(square, _HALF_STEP_SECOND)
    return first, second


def _half_step_slopes(tau: Any) -> tuple[Any, Any]:
    """Return h' and h'', for any tau.

    The gamma function's recurrence adds an even number m to df, enough for the series to hold:

        h(tau) = h(tau / (1 + m tau)) + log(1 + m tau) / 2
                 + sum over 0 < j < m of (-1)**j log(1 + j tau).

    This is differentiated term by term. For arrays it costs a fraction of the polygamma functions.
    """
    largest = float(tau.max(initial=0)) if isinstance(tau, np.ndarray) else tau
    if largest < _SERIES_TAU:
        return _half_step_slopes_by_series(tau)
    m = 2 * math.ceil(0.5 / _SERIES_TAU - 0.5 / largest)

    # The first two terms. The argument of h has the derivatives shrink**2 and -2 m shrink**3.
    shrink = 1 / (1 + m * tau)
    first, second = _half_step_slopes_by_series(tau * shrink)
    second = (second * shrink - 2 * m * first) * shrink**3 - 0.5 * (m * shrink) ** 2
    first = (first * shrink + 0.5 * m) * shrink

    # The sum. log(1 + j tau) has the derivatives slope and -slope**2.
    df = 1 / tau
    for j in range(1, m):
        slope = df / (df / j + 1)
        if j % 2 == 1:
            first = first - slope
            second = second + slope * slope
        else:
            first = first + slope
            second = second - slope * slope
    return first, second


def _whole_steps(dim: int) -> range:
    """Return the values of j in the sum for log c, in increasing order."""
    return range(2 - dim % 2, dim - 1, 2)


def log_constant(dim: int, tau: Any) -> Any:
    """Return log c."""
    log_c = -0.5 * dim * _LOG_2PI
    for j in _whole_steps(dim):
        log_c = log_c + np.log1p(j * tau)
    if dim % 2 == 1:
        log_c = log_c + _half_step(tau)
    return log_c


def log_constant_slopes(dim: int, tau: Any) -> tuple[Any, Any]:
    """Return the first two derivatives of log c in tau."""
    first = second = 0.0
    if dim % 2 == 1:
        first, second = _half_step_slopes(tau)
    for j in _whole_steps(dim):
        slope = j / (1 + j * tau)
        first = first + slope
        second = second - slope * slope
    return first, second
