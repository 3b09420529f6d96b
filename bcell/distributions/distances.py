"""The law of the Mahalanobis distance when a rectangle about the centre truncates it."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.distributions.batch import Batch
from bcell.distributions.geometry import groups
from bcell.distributions.interpolation import interpolated
from bcell.distributions.plane import sides
from bcell.distributions.quadrature import log_difference
from bcell.families.spherical import Spherical

# With more distinct scales than this, rays are fewer and the radial law comes from a table.
_FEW_SCALES = 20
_FEWER_PAIRS = 4096


def distance_log_odds(batch: Batch, r: Array) -> Array:
    """Return ``log(P(R <= r) / P(R > r))`` for finite ``r > 0``; at most one wall a coordinate."""
    law, walled = batch.law, np.flatnonzero(np.isfinite(batch.lower) | np.isfinite(batch.upper))
    with np.errstate(divide="ignore"):
        log_cdf, log_sf = np.log(law.radial_cdf(r)), law.radial_logsf(r)
    if not len(walled):
        return np.asarray(log_cdf - log_sf)
    sign = np.where(np.isfinite(batch.upper), 1.0, -1.0)[walled]
    corr = batch.corr[np.ix_(walled, walled)] * np.outer(sign, sign)
    h = np.maximum(np.minimum(-batch.walls[0], batch.walls[1])[:, walled], 0)
    if batch.p == 1:
        # Half of the rays meet the wall, and the others never do.
        wall = np.minimum(r, h[:, 0])
        with np.errstate(divide="ignore"):
            below = np.logaddexp(log_cdf, np.log(law.radial_cdf(wall)))
        between = log_difference(log_sf, law.radial_logsf(np.maximum(r, h[:, 0])))
        return np.asarray(below - np.logaddexp(log_sf, between))
    if batch.p == 2:
        limits = np.hstack([h, np.full((len(h), 2 - len(walled)), np.inf)])
        if len(batch) > 1:
            return _in_plane(law, corr[0, -1] if len(walled) == 2 else 0, limits, r)

        def odds(x: Array) -> Array:
            rho = corr[0, -1] if len(walled) == 2 else 0
            return _in_plane(law, rho, np.repeat(limits, len(x), 0), np.exp(x[:, 0]))[:, None]

        return interpolated(odds, np.log(r)[:, None])[:, 0]
    out, heights = np.empty(len(r)), _directions(batch.p, len(walled)) @ np.linalg.cholesky(corr).T
    if len(np.unique(h, axis=0)) > _FEW_SCALES:
        half = len(heights) // 2
        fewer = np.vstack([heights[:_FEWER_PAIRS], heights[half : half + _FEWER_PAIRS]])
        return _row_by_row(law, fewer, h, r, log_cdf, log_sf)
    for limit, own in groups(np.broadcast_to(h, (len(r), len(walled)))):
        out[own] = _by_directions(law, heights, limit, r[own], log_cdf[own], log_sf[own])
    return out


def _in_plane(law: Spherical, rho: float, h: Array, r: Array) -> Array:
    """Split each wall where the circle crosses it, and integrate along both parts."""
    count, walls = len(r), sides(rho, np.full(h.shape, -np.inf), h)
    crossing = np.arccosh(np.maximum(np.minimum(r, 1e150)[walls.row] / walls.height, 1))
    crossing = np.clip(crossing, walls.start, walls.end)
    inner, outer = walls._replace(end=crossing), walls._replace(start=crossing)
    clear = 1 - np.bincount(walls.row, inner.shares(), count)
    log_sf = law.radial_logsf(r)
    # A piece that starts far enough beyond the circle takes nothing from the tail.
    idle = law.radial_logsf(walls.height * np.cosh(crossing)) < log_sf[walls.row] - 36
    outer = outer._replace(end=np.where(idle, crossing, walls.end))
    with np.errstate(divide="ignore"):
        stopped = np.exp(inner.integrals(lambda _, radius: np.log(law.radial_cdf(radius))))
        lost = np.exp(
            outer.integrals(lambda _, radius: law.radial_logsf(radius))
            - np.maximum(log_sf, -1e308)[walls.row]
        )
        below = law.radial_cdf(r) * clear + np.bincount(walls.row, stopped, count)
        above = np.maximum(clear - np.bincount(walls.row, lost, count), 1e-16)
        return np.asarray(np.log(below) - np.log(above) - log_sf)


@lru_cache(maxsize=4)
def _directions(dim: int, count: int) -> Array:
    """Return the first `count` coordinates of fixed, evenly spread unit vectors."""
    from scipy.stats import qmc

    normal = special.ndtri(qmc.Sobol(dim, seed=0).random_base2(15) + 2.0**-31)
    unit = normal[:, :count] / np.linalg.norm(normal, axis=1)[:, None]
    return np.vstack([unit, -unit])


def _by_directions(
    law: Spherical, heights: Array, h: Array, r: Array, log_cdf: Array, log_sf: Array
) -> Array:
    """Average over rays, each of which keeps the radial law up to the wall that it meets."""
    reach = 1 / np.maximum((heights / np.maximum(h, 1e-100)).max(axis=1), 1e-300)
    reach = np.sort(reach)
    beyond = law.radial_logsf(reach)
    stopped = np.append(0, np.cumsum(-np.expm1(beyond)))
    lost = np.append(np.logaddexp.accumulate(beyond[::-1])[::-1], -math.inf)
    at = np.searchsorted(reach, r)
    clear = np.maximum(len(reach) - at, 0.5)
    with np.errstate(divide="ignore"):
        below = np.log(np.exp(log_cdf) * clear + stopped[at])
    return np.asarray(below - log_difference(log_sf + np.log(clear), lost[at]))


def _row_by_row(
    law: Spherical, heights: Array, h: Array, r: Array, log_cdf: Array, log_sf: Array
) -> Array:
    """`_by_directions` for rows with walls of their own, to about 1e-4."""
    first, step, count = math.log(max(h.min(), 1e-8)), 0.003, 12000
    table = np.maximum(law.radial_logsf(np.exp(first + step * np.arange(count))), -1e300)
    # Rays that go further than the table are taken to lose nothing.
    table, slope = np.append(table, -1e300), np.append(np.diff(table), [0, 0])
    heights, out = np.ascontiguousarray(heights.T), np.empty(len(r))
    for i, limit in enumerate(np.maximum(h, 1e-100)):
        near = (heights / limit[:, None]).max(axis=0)
        near = near[near > 0]
        place = np.clip((-np.log(near) - first) / step, 0, count)
        at = place.astype(np.intp)
        beyond, inside = table[at] + (place - at) * slope[at], near * r[i] > 1
        clear = max(heights.shape[1] - np.count_nonzero(inside), 0.5)
        below = math.exp(log_cdf[i]) * clear - np.expm1(beyond[inside]).sum()
        above = clear - np.exp(np.minimum(beyond[~inside] - max(log_sf[i], -1e299), 0)).sum()
        out[i] = math.log(max(below, 1e-320)) - math.log(max(above, 1e-16)) - log_sf[i]
    return out
