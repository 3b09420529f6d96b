"""The distribution function F of one coordinate of truncated elliptical laws.

It is computed as the log odds ``log(F / (1 - F))``, from which both tails follow with all their
digits. Points are (n,) values of t in coordinate k. For a Box-Cox law t is ``log(y / nu)``, and
otherwise it is the variable itself. A wall is a finite limit at which a coordinate is truncated.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._distributions.truncated.joint import log_tail
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.margin_table import margin_table
from bcell._typing import Array
from bcell._util.interpolation import interpolated

#: If a tail has a larger log than this, one less it would lose digits, so the other is integrated.
_LARGEST_LOG_TAIL = -0.05


def log_tails(batch: TruncatedLaws, t: Array, k: int) -> tuple[Array, Array]:
    """Return ``log F`` and ``log(1 - F)`` at any values, in the support or not. NaN gives NaN."""
    odds = _log_odds_anywhere(batch, t, k)
    return special.log_expit(odds), special.log_expit(-odds)


def _log_odds_anywhere(batch: TruncatedLaws, t: Array, k: int) -> Array:
    """Return the log odds by the cheapest route: a table, interpolation, or an integral each.

    A law with many walls has a table of what the other coordinates' walls add to the log odds. The
    table gives NaN in the far tails, and those points take the other routes.
    """
    first, last = batch.support([k])
    odds = np.where(t <= first[..., 0], -np.inf, np.inf)
    odds[np.isnan(t)] = np.nan
    rows = np.flatnonzero((t > first[..., 0]) & (t < last[..., 0]))

    table = margin_table(batch, k) if len(rows) else None
    if table is not None:
        lone_odds = log_odds(batch.only([k]), t[rows], 0)
        odds[rows] = lone_odds + table.shift_at_lone_odds(lone_odds)
        rows = rows[np.isnan(odds[rows])]
        if not len(rows):
            return odds

    def at_column(points: Array) -> Array:
        return log_odds(batch, points[:, 0], k)[:, None]

    if len(batch) == 1 and batch.law.dim > 1:
        odds[rows] = interpolated(at_column, t[rows, None])[:, 0]
    else:
        odds[rows] = log_odds(batch.take(rows), t[rows], k)
    return odds


def log_odds(batch: TruncatedLaws, t: Array, k: int) -> Array:
    """Return the log odds at points of the support, by integrating a tail that is not near 1."""
    batch = batch.normalized()
    # The tail that leads away from the centre is the smaller, unless the walls have moved the mass.
    is_upper = batch.standardize(t[:, None], [k])[:, 0] > 0
    logs = log_tail(batch, t, k, is_upper)
    too_large = np.flatnonzero(logs > _LARGEST_LOG_TAIL)
    if len(too_large):
        is_upper[too_large] = ~is_upper[too_large]
        logs[too_large] = log_tail(batch.take(too_large), t[too_large], k, is_upper[too_large])
    with np.errstate(divide="ignore"):
        odds_of_tail = logs - np.log1p(-np.exp(logs))
    return np.where(is_upper, -odds_of_tail, odds_of_tail)
