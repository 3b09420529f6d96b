"""Coordinates in which a truncated law is nearly a product of laws with exponential tails."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._spherical import Spherical


class Unfolded(NamedTuple):
    """Points of a box."""

    z: Array  #: clipped where it is too large to be squared
    log_slope: Array  #: the log Jacobian of the map to `z`
    log_gaps: Array  #: the log distances from the wall of coordinates that have only one


def _log_cosh(x: Array) -> Array:
    return np.asarray(np.logaddexp(x, -x) - math.log(2))


def unfold(law: Spherical, corr: Array, low: Array, high: Array, q: float, x: Array) -> Unfolded:
    """Map points of all space onto a box.

    Each coordinate in turn is placed at ``start + unit * sinh(s)``, about its bulk given those
    before it. ``s`` follows `x` between the walls, and approaches each wall exponentially.
    """
    root, log_slope = np.linalg.cholesky(corr), np.zeros(len(x))
    z, white, log_gaps = np.zeros((3, *x.shape))
    for k, own in enumerate(x.T):
        centre, spread = white @ root[k], root[k, k]
        start, length = np.clip(centre, low[k], high[k]), q + np.einsum("ij,ij->i", white, white)
        unit = spread * law.local_scale(length, (start - centre) / spread)
        first, last = np.arcsinh((low[k] - start) / unit), np.arcsinh((high[k] - start) / unit)
        s = np.logaddexp(own, first) - np.logaddexp(0, own - last)
        with np.errstate(over="ignore"):
            z[:, k] = np.clip(start + unit * np.sinh(s), max(low[k], -1e130), min(high[k], 1e130))
        log_slope += np.log(unit * -np.expm1(first - last)) + _log_cosh(s)
        log_slope += special.log_expit(own - first) + special.log_expit(last - own)
        white[:, k] = (z[:, k] - centre) / spread
        if np.isfinite(low[k]) != np.isfinite(high[k]):
            edge, own = (first, own) if np.isfinite(low[k]) else (-last, -own)
            gap = np.logaddexp(0, np.maximum(own - edge, -30))
            log_gaps[:, k] = np.minimum(own - edge + 30, 0) + 0.5 * gap + np.log(-np.expm1(-gap))
            log_gaps[:, k] += np.log(unit) + _log_cosh(edge + 0.5 * gap)
    return Unfolded(z, log_slope, log_gaps)
