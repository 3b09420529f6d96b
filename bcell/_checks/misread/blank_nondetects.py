"""Doubt blanks that stand for non-detects, which would be dropped where they should be censored.

A blank beside a limit may also be a sample that was lost. It is doubted only if the table shows
that the cases beyond the limit have gone missing.
"""

from collections.abc import Iterator

import numpy as np

from bcell._data.incomplete.censoring import Reported
from bcell._data.incomplete.limits import BELOW
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import plural

#: The tail is carried on from at least this many cases and distinct values next to the limit, but
#: from no more than this share of the cases.
_NEAREST_CASES = 30
_NEAREST_VALUES = 5
_LARGEST_SHARE = 1 / 3
#: With fewer cases than this there is no tail to carry on.
_FEWEST_CASES = 10
#: The tail must account for this share of the blanks, or of as many as a flat density would.
_ENOUGH = 0.25
#: Rounding ties a few values with the limit, and they are censored there. The tail may well end in
#: them, unless it has this share of the cases beyond that a flat density would have.
_NEARLY_FLAT = 0.7
#: A nearest value with this many times the cases of the next ones, and this many more, is a heap:
#: the limit, or a fraction of it, has been filled in for the non-detects.
_HEAP = 2
#: Limits by row are examined one by one if there are no more than this, as for batches or methods.
_MOST_BATCHES = 20


def doubts_of_blanks(reported: Reported) -> Iterator[str]:
    """Yield a message for each response whose cases beyond a limit seem to have been left blank."""
    for (keyword, k), blank_limits in reported.beside_blanks.items():
        cells = reported.cells.get(k) or Bounds.of(reported.table.values[:, k])
        limits = reported.limits[keyword, k].values
        below = keyword == BELOW
        doubted = _blanks_beyond_limits(cells, limits, blank_limits, below)
        if not len(doubted):
            continue
        title = reported.table.title(k)
        side = "below" if below else "above"
        yield (
            f"{title} is blank in {plural(len(doubted), 'row')} with a limit in {keyword}, and "
            f"the other rows suggest that those cases lie {side} it. A blank counts as missing and "
            f"is not censored, which would bias every estimate. Put the limit in those cells with "
            f"column.fillna(limit). If they were never measured, drop those rows first, or give "
            f"them a limit of NaN."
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
        if _is_cut_off(cells.take(has_limit), limits[has_limit], len(blank_limits), below):
            return blank_limits
        return np.empty(0)
    doubted = []
    for limit in np.unique(blank_limits):
        rows = has_limit & (limits == limit)
        n_blanks = int(np.count_nonzero(blank_limits == limit))
        if _is_cut_off(cells.take(rows), limits[rows], n_blanks, below):
            doubted.append(limit)
    return blank_limits[np.isin(blank_limits, doubted)]


def _is_cut_off(cells: Bounds, limits: Array, n_blanks: int, below: bool) -> bool:
    """Return whether the values' tail should go on beyond their limits, and yet does not.

    Let d be the distance of a logarithm from its limit's. If r cases lie nearer than D, by theta on
    average, an exponential tail has

        r exp(-D / theta)

    cases beyond the limit. A flat density gives r exp(-2), and a tail that has died out about 0.
    """
    open_ended = cells.lower == 0 if below else cells.upper == np.inf
    # Negative values have been refused, and a zero is far from any upper limit.
    positive = cells.values > 0
    distances = np.log(cells.values[positive] / limits[positive])
    if not below:
        distances = -distances
    if open_ended.any() or (distances < 0).any():
        return False
    distinct, ties = np.unique(distances, return_counts=True)
    if len(distances) < _FEWEST_CASES or len(distinct) < 3:
        return False
    if ties[0] > _HEAP * np.mean(ties[1:_NEAREST_VALUES]) + _HEAP:
        return False
    distances = np.sort(distances[distances > 0])
    rank = min(max(_NEAREST_CASES, n_blanks), int(_LARGEST_SHARE * len(distances)))
    reach = max(distances[rank], distinct[distinct > 0][:_NEAREST_VALUES][-1])
    nearest = distances[distances < reach]
    expected = len(nearest) * np.exp(-reach / np.mean(reach - nearest))
    if_flat = len(nearest) * np.exp(-2)
    if distinct[0] == 0:
        return bool(n_blanks > ties[0] and expected >= _NEARLY_FLAT * if_flat)
    return bool(expected >= _ENOUGH * min(n_blanks, if_flat))
