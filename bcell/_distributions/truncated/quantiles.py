"""Marginal quantiles of truncated elliptical laws, by Newton's method on the log odds.

A level a is passed as its log odds ``log(a / (1 - a))``, which keep their digits in both tails.
Quantiles are values of the batch's t: ``log(y / nu)`` for a Box-Cox law, and otherwise the variable
itself. Z is its standardised form, and a wall is a finite limit of Z.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.margin_table import margin_table
from bcell._distributions.truncated.margins import log_odds
from bcell._typing import Array
from bcell._util.interpolation import interpolated
from bcell._util.roots import invert_log_odds, slope_from_density
from bcell.families._spherical import Spherical

_Function = Callable[[Array], Array]

#: Once the log odds are this near, one more of Newton's steps leaves an error near 1e-12 in them.
_TOLERANCE = 1e-6
#: The t of a Box-Cox law is a log, so this share of it is a fair step however far out it is.
_RELATIVE_STRIDE = 0.5


def quantile(batch: TruncatedLaws, k: int, odds: Array) -> Array:
    """Return the quantiles of coordinate k at (n,) log odds.

    Infinite odds give the ends of the support, and NaN gives NaN.

    One law with many walls has a table of what the other coordinates' walls add to the log odds.
    That is taken off, and the quantile is found as if only coordinate k had a wall. Where the table
    gives NaN, or there is none, the whole law is solved.
    """
    first, last = batch.support([k])
    t = np.where(odds < 0, first[..., 0], last[..., 0])
    t[np.isnan(odds)] = np.nan
    rows = np.flatnonzero(np.isfinite(odds))

    table = margin_table(batch, k) if len(rows) else None
    if table is not None:
        lone_odds = odds[rows] - table.shift_at_true_odds(odds[rows])
        t[rows] = quantile(batch.only([k]), 0, lone_odds)
        rows = rows[np.isnan(t[rows])]
    if not len(rows):
        return t

    reduced, (k,) = batch.take(rows).without_free([k])
    if len(batch) == 1 and batch.lmbda is not None:
        t[rows] = _interpolated_in_odds(reduced, k, odds[rows])
    else:
        t[rows] = _solve(reduced, k, odds[rows])
    return t


def quantiles_by_row(batch: TruncatedLaws, keep: Sequence[int], odds: Array) -> Array:
    """Return the quantiles of the coordinates `keep` at (n, keep, m) log odds, in that shape."""
    n, _, m = odds.shape
    repeated = batch.normalized().take(np.repeat(np.arange(n), m))
    by_coordinate = [
        quantile(repeated, k, odds[:, column].ravel()).reshape(n, m)
        for column, k in enumerate(keep)
    ]
    return np.stack(by_coordinate, axis=1)


def quantiles(batch: TruncatedLaws, keep: Sequence[int], odds: Array) -> Array:
    """Return each row's quantiles, (n, keep, m), at (m,) log odds that all share."""
    shape = (len(batch), len(keep), len(odds))
    return quantiles_by_row(batch, keep, np.broadcast_to(odds, shape))


def _interpolated_in_odds(batch: TruncatedLaws, k: int, odds: Array) -> Array:
    """Return the quantiles of one Box-Cox law, solving for only a few if there are many."""
    # The interpolation's error is absolute, so it is taken in units of a small spread.
    unit = min(float(batch.scale[0, k] * batch.law.typical_radius), 1)

    def in_units(points: Array) -> Array:
        return _solve(batch, k, points[:, 0])[:, None] / unit

    return unit * interpolated(in_units, odds[:, None])[:, 0]


def _solve(batch: TruncatedLaws, k: int, odds: Array) -> Array:
    """Return the quantiles at finite log odds, each by an iteration of its own.

    With F and f for the marginal distribution function and density of t, Newton's method solves
    ``log(F / (1 - F)) = odds``. The left side has the slope ``f / (F (1 - F))``.
    """
    batch = batch.normalized()

    def odds_and_slope(rows: Array, t: Array) -> tuple[Array, Array]:
        unsolved = batch.take(rows)
        value = log_odds(unsolved, t, k)
        with np.errstate(all="ignore"):
            return value, slope_from_density(value, log_density(unsolved, t[:, None], [k]))

    start, stride = _start_and_stride(batch, k, odds)
    first, last = batch.support([k])
    bracket = (first[..., 0], last[..., 0])
    relative = 0.0 if batch.lmbda is None else _RELATIVE_STRIDE
    roots = invert_log_odds(odds_and_slope, odds, start, bracket, _TOLERANCE, stride, relative)
    if not roots.converged.all():
        level = special.expit(odds[~roots.converged][0])
        raise ValueError(
            f"The quantile at probability {level:.6g} could not be found to full "
            f"accuracy, because it lies too far in the tail. Ask for a less extreme level."
        )
    return roots.x


def _start_and_stride(batch: TruncatedLaws, k: int, odds: Array) -> tuple[Array, Array]:
    """Return a first guess at each quantile, and the length of a fair first step, both in t."""
    all_low, all_high, q = batch.walls_and_q(len(odds))
    low = all_low[:, k]
    high = all_high[:, k]
    # The density of Z_k alone is highest at the mode, and falls off over about this width.
    mode = np.clip(0, low, high)
    width = np.minimum(batch.law.local_scale(q, mode), high - low)

    z = _quantiles_without_other_walls(batch, low, high, q, odds)
    # Far in a tail, rounding may leave that guess outside the interval.
    inward = np.where(mode == high, -width, width)
    z = np.where((z > low) & (z < high), z, mode + 0.5 * inward)
    start = batch.unstandardize(z[:, None], [k])[:, 0]

    stride = width * batch.scale[:, k]
    if batch.lmbda is not None and batch.lmbda[..., k].all():
        # Over this step in t, the distance from the wall changes by a factor e.
        stride = np.minimum(stride, 1 / np.abs(batch.lmbda[..., k]))
    return start, stride


def _quantiles_without_other_walls(
    batch: TruncatedLaws, low: Array, high: Array, q: Array, odds: Array
) -> Array:
    """Return the quantiles of a coordinate of Z that is truncated only to ``low < Z < high``.

    With G for its untruncated distribution function, the quantile z at the level a solves

        G(z) = (1 - a) G(low) + a G(high),

    and likewise for 1 - G. The smaller of the two is inverted. Where G is costly, or is conditional
    on values of the squared Mahalanobis length `q`, a normal law of about the right scale takes its
    place. All arrays are (n,).
    """
    # A margin that takes quadrature for each row would cost more than the steps that it saves.
    is_costly = batch.law.varies and batch.law.marginal(1).whole.dim > 1
    cdf: _Function
    ppf: _Function
    if batch.n_given or is_costly:
        cdf = special.ndtr
        ppf = special.ndtri
        unit = batch.law.local_scale(q, np.zeros(1))
    else:
        line = batch.law.marginal(1)
        cdf = line.cdf
        ppf = partial(_lower_quantiles, line)
        unit = np.ones(1)

    level = special.expit(odds)
    complement = special.expit(-odds)
    with np.errstate(over="ignore"):
        below_low, above_low = _both_tails(cdf, low / unit)
        below_high, above_high = _both_tails(cdf, high / unit)
        below = complement * below_low + level * below_high
        above = complement * above_low + level * above_high
        return np.asarray(np.where(below < above, unit, -unit) * ppf(np.minimum(below, above)))


def _both_tails(cdf: _Function, z: Array) -> tuple[Array, Array]:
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

    def arcsinh_of_quantile(points: Array) -> Array:
        law = line.at(points.T[1:])
        return np.arcsinh(law.ppf(special.expit(points[:, 0])))[:, None]

    odds = special.logit(np.maximum(levels, np.finfo(float).tiny))
    points = np.column_stack([odds, line.working.T])  # (n, 1 + shapes)
    return np.asarray(np.sinh(interpolated(arcsinh_of_quantile, points)[:, 0]))
