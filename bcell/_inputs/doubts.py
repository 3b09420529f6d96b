"""Doubts about input that can be fitted as it is, but has probably been misread from a file.

Each is a message. It is a warning when the model is made, and stays in the summary.
"""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._bounds import Bounds
from bcell._inputs.censoring import LIMIT_KEYWORDS, Reported
from bcell._inputs.codes import doubts_of_codes
from bcell._inputs.messages import plural, warn
from bcell._inputs.sample import Sample
from bcell._inputs.tiny import doubts_of_tiny_values
from bcell._typing import Array

#: Values run up to a limit if it is no farther off than this many of them extend. Where they were
#: cut off at the limit, that fails about once in 2**10 tables.
_NEAREST = 10
#: Limits by row are examined one by one if there are no more than this, as for batches or methods.
_MOST_BATCHES = 20
#: Rounding ties some values with the limit. More than this many times the ties among the nearest
#: values are non-detects for which the limit was filled in.
_MOST_TIES = 3


def warn_of_doubts(sample: Sample, reported: Reported) -> tuple[str, ...]:
    """Warn of each doubt about a sample, and return the messages."""
    doubts = (
        *doubts_of_tiny_values(reported.table, sample.endog),
        *doubts_of_codes(sample, _plain_numbers(sample, reported)),
        *_doubts_of_blanks(reported),
    )
    for message in doubts:
        warn(message, ValueWarning)
    return doubts


def _plain_numbers(sample: Sample, reported: Reported) -> Array:
    """Return the responses as they were given, with NaN where a cell is a limit or a range."""
    given = reported.table.values
    if sample.bounds is None:
        return given
    is_own_limit = sample.bounds.censored & (given == sample.endog)
    numbers = np.where(is_own_limit, np.nan, given)
    for k, cells in reported.cells.items():
        numbers[cells.lower != cells.upper, k] = np.nan
    return numbers


def _doubts_of_blanks(reported: Reported) -> Iterator[str]:
    """Yield a message for each response whose cases beyond a limit seem to have been left blank."""
    for (keyword, k), blank_limits in reported.beside_blanks.items():
        cells = reported.cells.get(k) or Bounds.of(reported.table.values[:, k])
        limits = reported.limits[keyword, k].values
        below = keyword == LIMIT_KEYWORDS[0]
        doubted = _blanks_beyond_limits(cells, limits, blank_limits, below)
        if not len(doubted):
            continue
        title = reported.table.title(k)
        limit = f"{doubted[0]:g}" if np.ptp(doubted) == 0 else "their limits"
        kind = "non-detects" if below else "above the limit"
        yield (
            f"{title} is blank in {plural(len(doubted), 'row')} with a limit in {keyword}, which "
            f"censors no value {'below' if below else 'above'} {limit}. A blank counts as missing, "
            f"and is not censored. If those cases are {kind}, leaving them out biases every "
            f"estimate: put the limit in their cells with column.fillna(limit). If they were "
            f"never measured, give those rows a limit of NaN."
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
    batches = np.unique(blank_limits)
    if len(np.unique(limits[has_limit])) > _MOST_BATCHES:
        cut_off = _is_cut_off(cells.take(has_limit), limits[has_limit], below)
        return blank_limits if cut_off else blank_limits[:0]
    doubted = []
    for limit in batches:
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
        usual_ties = ties[1:_NEAREST].mean() if len(ties) > 1 else 0
        return bool(usual_ties > 1 and ties[0] <= _MOST_TIES * usual_ties)
    return bool(2 * distances[0] <= distances[:_NEAREST][-1])
