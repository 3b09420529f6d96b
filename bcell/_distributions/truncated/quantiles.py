"""Marginal quantiles, by a bracketed Newton iteration on the log odds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from bcell._distributions.truncated.laws import Batch
from bcell._typing import Array
from bcell._util.interpolation import interpolated
from bcell._util.roots import invert_log_odds, slope_from_density
from bcell.families._spherical import Spherical


def quantile(batch: Batch, k: int, odds: Array) -> Array:
    """Return the values of coordinate `k` at which ``log(cdf / sf)`` is `odds`."""
    first, last = (end[..., 0] for end in batch.support([k]))
    out = np.where(np.isnan(odds), np.nan, np.where(odds < 0, first, last))
    rows = np.flatnonzero(np.isfinite(odds))
    if len(rows) and (table := batch.table(k)):
        out[rows] = quantile(batch.only([k]), 0, odds[rows] - table.by_whole(odds[rows]))
        rows = rows[np.isnan(out[rows])]
    if not len(rows):
        return out
    part, (k,) = batch.take(rows).without_free([k])
    if len(batch) == 1 and batch.lmbda is not None:
        # The interpolation's error is absolute, so it is taken in units of a small spread.
        unit = min(float(part.scale[0, k] * part.law.typical_radius), 1)
        scaled = interpolated(lambda x: _solve(part, k, x[:, 0])[:, None] / unit, odds[rows, None])
        out[rows] = unit * scaled[:, 0]
    else:
        out[rows] = _solve(part, k, odds[rows])
    return out


def at_odds(batch: Batch, keep: Sequence[int], odds: Array) -> Array:
    """Return the `quantile` of these coordinates at (points, keep, m) log odds."""
    batch.log_mass  # noqa: B018 - computed once here, and handed on by `take`
    count, _, m = odds.shape
    wide = batch.take(np.repeat(np.arange(count), m))
    columns = [quantile(wide, k, odds[:, j].ravel()).reshape(count, m) for j, k in enumerate(keep)]
    return np.stack(columns, axis=1)


def quantiles(batch: Batch, keep: Sequence[int], odds: Array) -> Array:
    """Return `at_odds` for each row of the batch, at the same odds."""
    return at_odds(batch, keep, np.broadcast_to(odds, (len(batch), len(keep), len(odds))))


def _both_tails(cdf: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    """Return a symmetric law's probabilities below and above `z`, from the smaller of them."""
    smaller = cdf(-np.abs(z))
    return np.where(z < 0, smaller, 1 - smaller), np.where(z > 0, smaller, 1 - smaller)


def _lower_quantiles(line: Spherical, levels: Array) -> Array:
    """Return the quantiles of a law on the line, at levels of at most a half.

    Where each row has its own shape, each quantile takes an iteration. But it is a smooth function
    of the level's log odds and the shape, so for many rows it is interpolated in those.
    """
    if not line.varies:
        return line.ppf(levels)

    def exact(points: Array) -> Array:
        return np.arcsinh(line.at(points.T[1:]).ppf(special.expit(points[:, 0])))[:, None]

    odds = special.logit(np.maximum(levels, np.finfo(float).tiny))
    points = np.column_stack([odds, line.working.T])
    return np.asarray(np.sinh(interpolated(exact, points)[:, 0]))


def _start(batch: Batch, k: int, odds: Array) -> tuple[Array, Array]:
    """Return the quantiles if the other walls are ignored, and a fair first step."""
    low, high, q = batch.limits(len(odds))
    low, high = low[:, k], high[:, k]
    nearest = np.clip(0, low, high)
    width = np.minimum(batch.law.local_scale(q, nearest), high - low)
    # A margin that takes quadrature for each row would cost more than the steps that it saves.
    costly = batch.law.varies and batch.law.marginal(1).whole.dim > 1
    if batch.law.dim == batch.p and not costly:
        line = batch.law.marginal(1)
        cdf, ppf, unit = line.cdf, partial(_lower_quantiles, line), np.ones(1)
    else:
        cdf, ppf, unit = special.ndtr, special.ndtri, batch.law.local_scale(q, np.zeros(1))
    share, rest = special.expit(odds), special.expit(-odds)
    with np.errstate(over="ignore"):
        below_low, above_low = _both_tails(cdf, low / unit)
        below_high, above_high = _both_tails(cdf, high / unit)
        below = rest * below_low + share * below_high
        above = rest * above_low + share * above_high
        z = np.where(below < above, unit, -unit) * ppf(np.minimum(below, above))
    inward = np.where(nearest == high, -width, width)
    z = np.where((z > low) & (z < high), z, nearest + 0.5 * inward)
    t = batch.point(z[:, None], [k])[:, 0]
    step = width * batch.scale[:, k]
    if batch.lmbda is not None and batch.lmbda[..., k].all():
        step = np.minimum(step, 1 / np.abs(batch.lmbda[..., k]))
    return t, step


def _solve(batch: Batch, k: int, odds: Array) -> Array:
    batch.log_mass  # noqa: B018 - computed once here, and handed on by `take`

    def log_odds(rows: Array, t: Array) -> tuple[Array, Array]:
        unsolved = batch.take(rows)
        value = unsolved.log_odds(t, k)
        with np.errstate(all="ignore"):
            return value, slope_from_density(value, unsolved.log_density(t[:, None], [k]))

    start, stride = _start(batch, k, odds)
    low, high = batch.support([k])
    relative_stride = 0.0 if batch.lmbda is None else 0.5
    roots = invert_log_odds(
        log_odds, odds, start, (low[..., 0], high[..., 0]), 1e-6, stride, relative_stride
    )
    if not roots.converged.all():
        level = special.expit(odds[~roots.converged][0])
        raise ValueError(
            f"The quantile at probability {level:.6g} could not be found to full "
            f"accuracy, because it lies too far in the tail. Ask for a less extreme level."
        )
    return roots.x
