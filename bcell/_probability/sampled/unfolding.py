"""A map of all space onto a box, under which a truncated law has exponential tails.

Importance sampling needs an integrand that is smooth, near the origin and about 1 wide, wherever
the box lies and however heavy the law's tails are. The coordinates z_k are mapped in turn, each
given those before it. Let `start` be the point of its interval nearest to its conditional centre,
and `unit` the distance over which the conditional density falls by a factor e there. Then

    z = start + unit sinh(s),

which turns a polynomial tail into an exponential one. With a and b the values of s at the lower
and upper limit, which may be infinite, the free coordinate x gives

    s = log(exp(x) + exp(a)) - log(1 + exp(x - b)),
    ds/dx = (1 - exp(a - b)) expit(x - a) expit(b - x).

So s follows x between the limits, and approaches each of them exponentially. The Jacobian matrix
of the whole map is triangular, and its determinant is the product of ``unit cosh(s) ds/dx``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._spherical import Spherical

#: Coordinates are cut off here, so that they can be squared.
LARGEST_COORDINATE = 1e130
#: Below this value of y, ``log(1 + exp(y))`` is ``exp(y)`` to rounding.
_EXPONENTIAL = -30


class Unfolded(NamedTuple):
    """n points of a box in m dimensions."""

    z: Array  #: (n, m), cut off at `LARGEST_COORDINATE`
    log_jacobian: Array  #: (n,), the log determinant of dz/dx
    #: (n, m), the log distance from the limit, for coordinates that have just one, and otherwise 0.
    #: It is accurate where z has rounded to the limit or has been cut off.
    log_gaps: Array


def unfold(law: Spherical, corr: Array, low: Array, high: Array, q: float, x: Array) -> Unfolded:
    """Map the points `x`, (n, m), into the box between the limits `low` and `high`, (m,).

    The coordinates have the spherical `law`, given the correlations `corr`, (m, m). Any further
    coordinates of the law are fixed at a point of squared length `q`.
    """
    cholesky = np.linalg.cholesky(corr)
    z = np.zeros(x.shape)
    # The solution of ``z = cholesky @ whitened``, which is 0 in the coordinates still to come.
    whitened = np.zeros(x.shape)
    log_gaps = np.zeros(x.shape)
    log_jacobian = np.zeros(len(x))
    for k, x_k in enumerate(x.T):
        centre = whitened @ cholesky[k]
        spread = cholesky[k, k]
        squared_length = q + np.einsum("ij,ij->i", whitened, whitened)
        start = np.clip(centre, low[k], high[k])
        unit = spread * law.local_scale(squared_length, (start - centre) / spread)

        a = np.arcsinh((low[k] - start) / unit)
        b = np.arcsinh((high[k] - start) / unit)
        s = np.logaddexp(x_k, a) - np.logaddexp(0, x_k - b)
        least = max(low[k], -LARGEST_COORDINATE)
        most = min(high[k], LARGEST_COORDINATE)
        with np.errstate(over="ignore"):
            z[:, k] = np.clip(start + unit * np.sinh(s), least, most)
        whitened[:, k] = (z[:, k] - centre) / spread
        log_jacobian += np.log(unit * -np.expm1(a - b)) + _log_cosh(s)
        log_jacobian += special.log_expit(x_k - a) + special.log_expit(b - x_k)

        if np.isfinite(low[k]) and not np.isfinite(high[k]):
            log_gaps[:, k] = _log_gap(x_k, a, unit)
        elif np.isfinite(high[k]) and not np.isfinite(low[k]):
            # An upper limit is the mirror image of a lower one.
            log_gaps[:, k] = _log_gap(-x_k, -b, unit)
    return Unfolded(z, log_jacobian, log_gaps)


def _log_gap(x: Array, a: Array, unit: Array) -> Array:
    """Return the log distance of z from its lower limit, where there is no upper one.

    Then ``s = a + d`` with ``d = log(1 + exp(x - a))``, and the distance is

        unit (sinh(a + d) - sinh(a)) = unit cosh(a + d / 2) exp(d / 2) (1 - exp(-d)).
    """
    # Where d would underflow it is computed at the cut-off, and the rest is added to the log.
    d = np.logaddexp(0, np.maximum(x - a, _EXPONENTIAL))
    below_cut_off = np.minimum(x - a - _EXPONENTIAL, 0)
    log_twice_sinh = below_cut_off + 0.5 * d + np.log(-np.expm1(-d))
    return np.asarray(log_twice_sinh + (np.log(unit) + _log_cosh(a + 0.5 * d)))


def _log_cosh(x: Array) -> Array:
    return np.asarray(np.logaddexp(x, -x) - math.log(2))
