"""Log probabilities of boxes, with relative accuracy however small they are.

The normaliser is tried first. Where its absolute error would show, the most confined
coordinate is integrated out in logs, which leaves boxes of one dimension less.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bcell._typing import Array
from bcell.distributions.geometry import groups, local_scale, marginal, split
from bcell.distributions.plane import log_rectangle
from bcell.distributions.quadrature import FAR, log_difference, outwards
from bcell.families.spherical import Spherical
from bcell.normalizer import orthant


def log_box(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    """Return ``log P(low < Z < high)`` for each row of limits.

    If `law` has more dimensions than the limits, its other coordinates are held at a point
    of squared length `q`, and the result is their log density plus the log conditional
    probability. Otherwise `q` must be 0.
    """
    out = np.full(len(low), -np.inf)
    rows = np.flatnonzero((low < high).all(axis=1))
    held = law.dim - len(corr)
    for bounded, own in groups((low[rows] > -FAR) | (high[rows] < FAR)):
        own, kept = rows[own], np.flatnonzero(bounded)
        if len(kept):
            part, at = marginal(law, held + len(kept)), np.ix_(own, kept)
            out[own] = _bounded(part, corr[np.ix_(kept, kept)], low[at], high[at], q[own])
        else:
            out[own] = marginal(law, held).log_density(q[own]) if held else 0
    return out


def log_slice(
    law: Spherical, corr: Array, low: Array, high: Array, q: Array, given: Sequence[int], z: Array
) -> Array:
    """Return the log density of the `given` coordinates at `z`, with the others in the box."""
    parts = split(corr, given)
    centre = z @ parts.slope
    limits = ((limit[:, parts.rest] - centre) / parts.spread for limit in (low, high))
    return log_box(law, parts.corr, *limits, q + parts.length(z)) + parts.log_jacobian


def _bounded(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    m = len(corr)
    out, done = np.full(len(low), -np.inf), np.zeros(len(low), dtype=bool)
    if law.dim == 1:
        out, done = _interval(law, low[:, 0], high[:, 0])
    elif law.dim == m:
        out, done = _by_orthants(law, corr, low, high)
    elif m > 2:
        for (length,), own in groups(q[:, None]):
            part = law.conditional(m, float(length))
            out[own], done[own] = _by_orthants(part, corr, low[own], high[own])
        out += marginal(law, law.dim - m).log_density(q)
    if m == 2 and not done.all():
        left = ~done
        out[left], done[left] = log_rectangle(law, corr[0, 1], low[left], high[left], q[left])
    if not done.all():
        out[~done] = _by_slices(law, corr, low[~done], high[~done], q[~done])
    return out


def _interval(law: Spherical, low: Array, high: Array) -> tuple[Array, Array]:
    near, far = np.maximum(low, -high), np.maximum(high, -low)
    inner, outer = (law.radial_logsf(np.abs(end)) - math.log(2) for end in (near, far))
    around = log_difference(np.zeros(len(low)), np.logaddexp(inner, outer))
    out = np.where(near < 0, around, log_difference(inner, outer))
    return out, out >= inner - 7


def _by_orthants(law: Spherical, corr: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Add and subtract the orthants at the corners, and tell where that is accurate."""
    m = len(corr)
    # Each interval is turned to the lower side, where the terms are smallest.
    flip = high > -low
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    value, error = np.zeros(len(low)), np.zeros(len(low))
    for key, own in groups(np.hstack([flip, low > -FAR])):
        sign = np.where(key[:m], -1.0, 1.0)
        corners = np.array(list(itertools.product(*([0, 1] if two else [0] for two in key[m:]))))
        limits = np.where(corners[:, None], low[own], high[own]).reshape(-1, m)
        result = orthant(limits, corr * np.outer(sign, sign), [law])
        value[own] = (-1.0) ** corners.sum(axis=1) @ result.value[0].reshape(len(corners), -1)
        error[own] = result.error * math.sqrt(len(corners))
    least = np.maximum(1e-4 if m == 2 else 1e-6, np.minimum(100 * error, 1e-3))
    return np.log(np.clip(value, 1e-300, 1)), value > least


def _by_slices(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    start = np.clip(0, low, high)
    scale = local_scale(law, q[:, None], start)
    with np.errstate(over="ignore"):
        size = law.log_density(q[:, None] + start * start) + np.log(np.minimum(high - low, scale))
    out = np.empty(len(low))
    for (k,), own in groups(size.argmin(axis=1)[:, None]):

        def density(rows: Array, z: Array, k: int = k, own: Array = own) -> Array:
            rows = own[rows]
            if len(corr) == 1:
                return law.log_density(q[rows] + z * z)
            return log_slice(law, corr, low[rows], high[rows], q[rows], [k], z[:, None])

        with np.errstate(over="ignore"):
            out[own] = outwards(density, low[own, k], high[own, k], start[own, k], scale[own, k])
    return out
