"""Log probabilities of boxes, with relative accuracy however small they are.

The normaliser is tried first. Where its absolute error would show, the most confined
coordinate is integrated out in logs, which leaves boxes of one dimension less. Above three
dimensions that is done only once, and a box that is still too small is sampled.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bcell._probability.box.bivariate import log_rectangle
from bcell._probability.box.conditional_law import Held
from bcell._probability.correlation import block, groups, split, times
from bcell._probability.orthant.by_row import orthants
from bcell._probability.orthant.dispatch import is_exact
from bcell._probability.row_laws import alike, pick, varies
from bcell._probability.sampled.remote_box import log_remote_box
from bcell._typing import Array
from bcell._util.quadrature import FAR, log_difference, outwards
from bcell.families._spherical import Spherical

#: The least probability in three dimensions or more for which the normaliser is relied on.
_LEAST = 1e-6
#: Below this log density, rounding hides the shape of a numerical conditional law.
_REMOTE = 1e6


def log_box(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    """Return ``log P(low < Z < high)`` for each row of limits.

    If `law` has more dimensions than the limits, its other coordinates are held at a point
    of squared length `q`, and the result is their log density plus the log conditional
    probability. Otherwise `q` must be 0. The law and the correlations may differ by row.
    """
    out = np.full(len(low), -np.inf)
    rows = np.flatnonzero((low < high).all(axis=1))
    held = law.dim - low.shape[1]
    for bounded, own in groups((low[rows] > -FAR) | (high[rows] < FAR)):
        own, kept = rows[own], np.flatnonzero(bounded)
        if len(kept):
            part, at = law.take(own).marginal(held + len(kept)), np.ix_(own, kept)
            out[own] = _bounded(part, block(pick(corr, own), kept), low[at], high[at], q[own])
        else:
            out[own] = law.take(own).marginal(held).log_density(q[own]) if held else 0
    return out


def log_slice(
    law: Spherical, corr: Array, low: Array, high: Array, q: Array, given: Sequence[int], z: Array
) -> Array:
    """Return the log density of the `given` coordinates at `z`, with the others in the box."""
    parts = split(corr, given)
    first, last = parts.limits(low, z), parts.limits(high, z)
    return log_box(law, parts.corr, first, last, q + parts.length(z)) + parts.log_jacobian


def _take(
    rows: Array, law: Spherical, corr: Array, low: Array, high: Array, q: Array
) -> tuple[Spherical, Array, Array, Array, Array]:
    return law.take(rows), pick(corr, rows), low[rows], high[rows], q[rows]


def _bounded(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    """Take the thinnest sides by the midpoint rule, before any shift can round their width."""
    out = np.empty(len(low))
    for thin, own in groups(_thin(law, corr, low, high, q)):
        if not thin.any():
            out[own] = _wide(*_take(own, law, corr, low, high, q))
            continue
        first, last, given = low[own][:, thin], high[own][:, thin], np.flatnonzero(thin).tolist()
        out[own] = log_slice(*_take(own, law, corr, low, high, q), given, 0.5 * (first + last))
        out[own] += np.log(last - first).sum(axis=1)
    return out


def _thin(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    """Tell across which sides the density is linear to about 1e-11."""
    if not np.isfinite(width := high - low).any():
        return np.zeros(low.shape, dtype=bool)
    start, precision = np.clip(np.clip(0, low, high), -1e100, 1e100), np.linalg.inv(corr)
    pull = times(start, precision)
    length = (q + np.abs(pull * start).sum(axis=1))[:, None]
    unit = law.local_scale(length, np.zeros(1))
    with np.errstate(over="ignore"):
        thin = width * (np.abs(pull) / unit + np.sqrt(precision.diagonal(0, -2, -1))) < 1e-5 * unit
    # A generator can have a cusp at the centre, which only a wide side smooths.
    return np.asarray(thin & (~thin.all(axis=1)[:, None] | (width < 1e-5 * np.sqrt(length))))


def _without_far_sides(
    law: Spherical, corr: Array, low: Array, high: Array, q: Array
) -> tuple[Array, Array]:
    """Open the sides that cut off next to nothing, and tell where that leaves the result as is."""
    line = law.marginal(law.dim - low.shape[1] + 1)
    ends = np.hstack([-low, high])
    beyond = np.full(ends.shape, np.inf)
    rows, at = np.nonzero((ends > 0) & (ends < FAR))
    first = ends[rows, at, None]
    beyond[rows, at] = log_box(line, np.ones((1, 1)), first, np.full(first.shape, np.inf), q[rows])
    far = beyond < line.log_density(q + 1)[:, None] - 80
    out, rows = np.full(len(low), -np.inf), np.flatnonzero(far.any(axis=1))
    first, last = np.hsplit(np.where(far, np.inf, ends)[rows], 2)
    out[rows] = log_box(law, corr, -first, last, q[rows])
    return out, far.any(axis=1) & (out >= np.where(far, beyond, -np.inf).max(axis=1) + 30)


def _wide(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    m = low.shape[1]
    out, done = np.full(len(low), -np.inf), np.zeros(len(low), dtype=bool)
    if law.dim == 1:
        out, done = _interval(law, low[:, 0], high[:, 0])
    elif law.dim == m:
        out, done = _by_orthants(law, corr, low, high)
    elif m > 2 and not varies(law, corr):
        out, done = _given_orthants(law, corr, low, high, q)
    if m == 2 and not done.all():
        left = ~done
        rho = pick(corr, left)[..., 0, 1]
        out[left], done[left] = log_rectangle(law.take(left), rho, low[left], high[left], q[left])
    if m > 1 and varies(law, corr):
        # The few boxes that are left need rules that take one law at a time.
        left = np.flatnonzero(~done)
        for part, matrix, own in alike(law.take(left), pick(corr, left)):
            out[left[own]] = _wide(*_take(left[own], part, matrix, low, high, q))
        return out
    if m > 2 and not done.all():
        left = ~done
        out[left], done[left] = _without_far_sides(*_take(left, law, corr, low, high, q))
    if not done.all() and is_exact(m - 1, "auto"):
        left = ~done
        out[left], done[left] = _by_slices(*_take(left, law, corr, low, high, q))
    for i in np.flatnonzero(~done):
        out[i] = log_remote_box(law, corr, low[i], high[i], q[i])
    return out


def _interval(law: Spherical, low: Array, high: Array) -> tuple[Array, Array]:
    near, far = np.maximum(low, -high), np.maximum(high, -low)
    inner, outer = (law.radial_logsf(np.abs(end)) - math.log(2) for end in (near, far))
    around = log_difference(np.zeros(len(low)), np.logaddexp(inner, outer))
    out = np.where(near < 0, around, log_difference(inner, outer))
    return out, out >= inner - 7


def _by_orthants(law: Spherical, corr: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Add and subtract the orthants at the corners, and tell where that is accurate."""
    m = low.shape[1]
    # Each interval is turned to the lower side, where the terms are smallest.
    flip = high > -low
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    value, error = np.zeros(len(low)), np.zeros(len(low))
    for key, own in groups(np.hstack([flip, low > -FAR])):
        sign = np.where(key[:m], -1.0, 1.0)
        corners = np.array(list(itertools.product(*([0, 1] if two else [0] for two in key[m:]))))
        if len(corners) > 16 and not is_exact(m, "auto"):
            continue
        limits = np.where(corners[:, None], low[own], high[own]).reshape(-1, m)
        rows = np.tile(own, len(corners))
        terms, errors = orthants(limits, pick(corr, rows) * np.outer(sign, sign), law.take(rows))
        value[own] = (-1.0) ** corners.sum(axis=1) @ terms.reshape(len(corners), -1)
        error[own] = errors * math.sqrt(len(corners))
    least = np.maximum(1e-4 if m == 2 else _LEAST, 1000 * error)
    return np.log(np.clip(value, 1e-300, 1)), value > least


def _given_orthants(
    law: Spherical, corr: Array, low: Array, high: Array, q: Array
) -> tuple[Array, Array]:
    """Return `_by_orthants` of the conditional laws, plus the log density of what is held."""
    m = low.shape[1]
    height = law.marginal(law.dim - m).log_density(q)
    if (scaled := law.scaled_conditional(m, q)) is not None:
        part, unit = scaled[0], scaled[1][:, None]
        out, done = _by_orthants(part, corr, low / unit, high / unit)
        return out + height, done
    out, done = np.full(len(q), -np.inf), height == -np.inf
    near = np.flatnonzero(height > -_REMOTE)
    for (length,), own in groups(q[near, None]):
        own = near[own]
        part = Held(law, m, float(length), float(height[own[0]]))
        out[own], done[own] = _by_orthants(part, corr, low[own], high[own])
    return out + height, done


def _by_slices(
    law: Spherical, corr: Array, low: Array, high: Array, q: Array
) -> tuple[Array, Array]:
    """Integrate over the most confined coordinate, and tell where that is accurate."""
    m, start = low.shape[1], np.clip(0, low, high)
    line = law.marginal(law.dim - m + 1)
    scale = law.local_scale(q[:, None], start)
    with np.errstate(over="ignore"):
        size = line.log_density(q[:, None] + start * start) + np.log(np.minimum(high - low, scale))
    out, done = np.empty(len(low)), np.ones(len(low), dtype=bool)
    for (k,), own in groups(size.argmin(axis=1)[:, None]):

        def density(rows: Array, z: Array, k: int = k, own: Array = own) -> Array:
            rows = own[rows]
            if m == 1:
                return law.take(rows).log_density(q[rows] + z * z)
            if m <= 3:
                return log_slice(law, corr, low[rows], high[rows], q[rows], [k], z[:, None])
            # Orthants are costly, so none is spent where the density alone is negligible.
            logs = line.log_density(q[rows] + z * z)
            reach = np.log(np.abs(z - start[rows, k]) + scale[rows, k])
            at = np.flatnonzero(logs + reach > size[rows, k] - 32)
            parts, rows, z = split(corr, [k]), rows[at], z[at, None]
            first, last = parts.limits(low[rows], z), parts.limits(high[rows], z)
            logs[at] = _given_orthants(law, parts.corr, first, last, q[rows] + z[:, 0] ** 2)[0]
            return logs

        ends = low[own, k], high[own, k], start[own, k], scale[own, k]
        with np.errstate(over="ignore"):
            if m <= 3:
                out[own] = outwards(density, *ends)
            else:
                out[own] = outwards(density, *ends, 1e-7, size[own, k] + math.log(0.01 * _LEAST))
                done[own] = out[own] > size[own, k] + math.log(_LEAST)
    return out, done
