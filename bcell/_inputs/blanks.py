"""Doubt blanks that stand for non-detects, which would be dropped where they should be censored.

A blank beside a limit may also be a sample that was lost. It is doubted only if the table shows
that the cases beyond the limit have gone missing.
"""

from collections.abc import Iterator

import numpy as np

from bcell._bounds import Bounds
from bcell._inputs.censoring import LIMIT_KEYWORDS, Reported
from bcell._inputs.messages import plural
from bcell._typing import Array

#: Values run up to a limit if it is no farther off than this many of them extend. Where they were
#: cut off at the limit, that fails about once in 2**10 tables.
_NEAREST = 10
#: Limits by row are examined one by one if there are no more than this, as for batches or methods.
_MOST_BATCHES = 20
#: Rounding ties some values with the limit. More than this many times the ties of its neighbours
#: are non-detects for which the limit was filled in.
_MOST_TIES = 2
_NEIGHBOURS = 3
#: Neighbours with no more cases each than this are a thin tail, which may well end at the limit.
_FEWEST_TIES = 2


def doubts_of_blanks(reported: Reported) -> Iterator[str]:
    """Yield a message for each response whose cases beyond a limit seem to have been left blank."""
    for (keyword, k), blank_limits in reported.beside_blanks.items():
        cells = reported.cells.get(k) or Bounds.of(reported.table.values[:, k])
        limits = reported.limits[keyword, k].values
        below = keyword == LIMIT_KEYWORDS[0]
        doubted = _blanks_beyond_limits(cells, limits, blank_limits, below)
        if not len(doubted):
            continue
        title = reported.table.title(k)
        side = "below" if below else "above"
        yield (
            f"{title} is blank in {plural(len(doubted), 'row')} with a limit in {keyword}, and "
            f"the other rows suggest that those cases lie {side} it. A blank counts as missing and "
            f"is not censored, which would bias every estimate. Put the limit in those cells with "
            f"column.fillna(limit). If they were never measured, give them a limit of NaN."
        )


def _blanks_beyond_limits(cells: Bounds, limits: Array, blank_limits: Array, below: bool) -> Array:
    """Return the limits of those blanks that probably lie beyond them.

    `cells` and `limits` are for the fitted rows, and `blank_limits` for the rows with a blank.
    """
    has_limit = (limits > 0) & ~cells.missing
    is_number = cells.lower == cells.upper
    within = cells.lower > limits if below else cells.lower < limits
    # Some laboratories state a limit only in the rows in which it was passed.
    if not (has_limit & is_number & within).any():
        return blank_limits
    if len(np.unique(limits[has_limit])) > _MOST_BATCHES:
        if _is_cut_off(cells.take(has_limit), limits[has_limit], below):
            return blank_limits
        return np.empty(0)
    doubted = []
    for limit in np.unique(blank_limits):
        rows = has_limit & (limits == limit)
        if _is_cut_off(cells.take(rows), limits[rows], below):
            doubted.append(limit)
    return blank_limits[np.isin(blank_limits, doubted)]


def _is_cut_off(cells: Bounds, limits: Array, below: bool) -> bool:
    """Return whether values run up to their limits, and yet none lies beyond."""
    open_ended = cells.lower == 0 if below else cells.upper == np.inf
    if open_ended.any() or len(limits) < _NEAREST:
        return False
    with np.errstate(invalid="ignore"):
        log_ratios = np.log(cells.values / limits)
    # The distance of each value from its limit is positive on the side that is seen.
    distances, ties = np.unique(log_ratios if below else -log_ratios, return_counts=True)
    if distances[0] < 0:
        return False
    if distances[0] == 0:
        # A value at the limit is censored there, but it may be a mere tie with it.
        neighbours = ties[1 : 1 + _NEIGHBOURS]
        usual_ties = neighbours.sum() / _NEIGHBOURS
        return bool(usual_ties > _FEWEST_TIES and ties[0] <= _MOST_TIES * usual_ties)
    return bool(2 * distances[0] <= distances[:_NEAREST][-1])
