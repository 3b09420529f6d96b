"""Coordinates in which a Box-Cox law is nearly a product of laws with exponential tails."""

from __future__ import annotations

import math

import numpy as np

from bcell._typing import Array
from bcell.distributions.batch import POWER, Batch
from bcell.distributions.geometry import local_scale


def _log_cosh(x: Array) -> Array:
    return np.asarray(np.logaddexp(x, -x) - math.log(2))


def unfold(batch: Batch, x: Array) -> tuple[Array, Array]:
    """Map points of all space to ``t`` for a batch of one row, and return the log Jacobian too.

    Each coordinate in turn is placed at ``start + unit * sinh(s)``, about its bulk given those
    before it. ``s`` follows `x` far from the wall, and approaches the wall exponentially.
    """
    assert batch.lmbda is not None
    root, (low, high) = np.linalg.cholesky(batch.corr), batch.walls
    t, white, log_slope = np.empty(x.shape), np.zeros(x.shape), np.zeros(len(x))
    for k, power in enumerate(batch.lmbda):
        centre, spread, scale = white @ root[k], root[k, k], batch.scale[0, k]
        start = np.clip(centre, low[0, k], high[0, k])
        q = np.einsum("ij,ij->i", white, white)
        unit = spread * local_scale(batch.law, q, (start - centre) / spread)
        sign, wall = (-1, high[0, k]) if power < 0 else (1, low[0, k])
        edge = -np.arcsinh(np.abs(start - wall) / unit)
        s = np.logaddexp(edge, x[:, k])
        with np.errstate(over="ignore"):
            z = np.clip(start + sign * unit * np.sinh(s), -POWER, POWER)
        t[:, k] = batch.point(z[:, None], [k])[:, 0]
        if np.isfinite(wall):
            # The distance from the wall, in logs, is exact where z has rounded or overflowed.
            gap = np.logaddexp(0, np.maximum(x[:, k] - edge, -30))
            log_gap = np.minimum(x[:, k] - edge + 30, 0) + 0.5 * gap + np.log(-np.expm1(-gap))
            base = np.log(abs(power) * scale * unit) + _log_cosh(edge + 0.5 * gap) + log_gap
            t[:, k] = np.where(np.abs(base) > 0.5, base / power, t[:, k])
        log_slope += np.log(scale * unit) + _log_cosh(s) + x[:, k] - s - power * t[:, k]
        white[:, k] = (z - centre) / spread
    return t, log_slope
