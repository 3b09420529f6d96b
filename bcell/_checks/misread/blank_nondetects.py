"""Doubt blanks that stand for non-detects, which would be dropped where they should be censored.

A blank beside a limit may also be a sample that was lost. It is doubted only if the table shows
that the cases beyond the limit have gone missing: the values run right up to the limit, and yet
none is censored there.
"""

from collections.abc import Iterator

import numpy as np

from bcell._data.incomplete.censoring import Reported
from bcell._data.incomplete.limits import BELOW
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import plural

#: The tail is extrapolated from at least this many cases and distinct values next to the limit, but
#: from no more than this share of the cases.
_NEAREST_CASES = 30
_NEAREST_VALUES = 5
_LARGEST_SHARE = 1 / 3
#: With fewer cases or distinct values than these there is no tail to extrapolate.
_FEWEST_CASES = 10
_FEWEST_VALUES = 3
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
        n_doubted = _count_blanks_beyond_limits(cells, limits, blank_limits, below)
        if n_doubted == 0:
            continue
        title = reported.table.title(k)
        side = "below" if below else "above"
        yield (
            f"{title} is blank in {plural(n_doubted, 'row')} with a limit in {keyword}, and "
            f"the other rows suggest that those cases lie {side} it. A blank counts as missing and "
            f"is not censored, which would bias every estimate. Put the limit in those cells with "
            f"column.fillna(limit). If they were never measured, drop those rows first, or give "
            f"them a limit of NaN."
        )


def _count_blanks_beyond_limits(
    cells: Bounds, limits: Array, blank_limits: Array, below: bool
) -> int:
    """Return the number of one response's blanks that probably lie beyond their limits.

    `cells` and `limits` are for the fitted rows, and `blank_limits` for the rows with a blank.
    `below` says whether these are lower limits.
    """
    has_limit = (limits > 0) & ~cells.missing
    is_number = cells.lower == cells.upper
    within_limit = cells.lower > limits if below else cells.lower < limits
    # Some laboratories state a limit only in the rows in which it was passed.
    if not (has_limit & is_number & within_limit).any():
        return len(blank_limits)
    if len(np.unique(limits[has_limit])) > _MOST_BATCHES:
        n_blanks = len(blank_limits)
        is_cut_off = _is_cut_off(cells.take(has_limit), limits[has_limit], n_blanks, below)
        return n_blanks if is_cut_off else 0
    n_doubted = 0
    for limit in np.unique(blank_limits):
        batch = has_limit & (limits == limit)
        n_blanks = int(np.count_nonzero(blank_limits == limit))
        if _is_cut_off(cells.take(batch), limits[batch], n_blanks, below):
            n_doubted += n_blanks
    return n_doubted


def _is_cut_off(cells: Bounds, limits: Array, n_blanks: int, below: bool) -> bool:
    """Return whether the values' tail should go on beyond their limits, and yet does not.

    It does go on if some case is reported beyond its limit, or there is a heap at the nearest
    value. Otherwise let E and F be the numbers of cases that `_expected_beyond` gives for the
    values' own tail and for a flat density. The tail is cut off if

        E >= `_ENOUGH` min(n_blanks, F).

    If some values equal their limit, it takes more blanks than those, and E >= `_NEARLY_FLAT` F.
    """
    open_ended = cells.lower == 0 if below else cells.upper == np.inf
    values = cells.values
    # Negative values have been refused, and a zero is far from any upper limit.
    positive = values > 0
    distances = np.log(values[positive] / limits[positive])
    if not below:
        distances = -distances
    if open_ended.any() or (distances < 0).any():
        return False
    distinct, counts = np.unique(distances, return_counts=True)
    if len(distances) < _FEWEST_CASES or len(distinct) < _FEWEST_VALUES:
        return False
    if counts[0] > _HEAP * np.mean(counts[1:_NEAREST_VALUES]) + _HEAP:
        return False
    expected, expected_if_flat = _expected_beyond(distances[distances > 0], n_blanks)
    if distinct[0] == 0:
        return bool(n_blanks > counts[0] and expected >= _NEARLY_FLAT * expected_if_flat)
    return expected >= _ENOUGH * min(n_blanks, expected_if_flat)


def _expected_beyond(distances: Array, n_blanks: int) -> tuple[float, float]:
    """Return the number of cases beyond the limit that the tail predicts, and a flat density's.

    The `distances` d > 0 are those of the values' logarithms from their limits'. Say that r cases
    have d < D, and that their excesses D - d have the mean theta. An exponential tail with that
    mean puts

        r exp(-D / theta)

    cases beyond the limit, where the excess is over D. A flat density has theta = D / 2, and so
    gives r exp(-2). A tail that has died out gives about 0.
    """
    distances = np.sort(distances)
    rank = min(max(_NEAREST_CASES, n_blanks), int(_LARGEST_SHARE * len(distances)))
    nearest_values = np.unique(distances)[:_NEAREST_VALUES]
    reach = max(distances[rank], nearest_values[-1])  # D
    nearest = distances[distances < reach]
    mean_excess = np.mean(reach - nearest)  # theta
    expected = len(nearest) * np.exp(-reach / mean_excess)
    expected_if_flat = len(nearest) * np.exp(-2)
    return float(expected), float(expected_if_flat)
