"""Warnings about the covariate of a smooth.

They are given while its basis is chosen, because they depend on the rows that it is made for.
"""

import re

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._typing import Array
from bcell._util.messages import warn

#: The days of a week and of a year, the months, the hours and the weeks.
_CALENDAR_PERIODS = (7, 12, 24, 52, 365)
#: Isolated values are looked for among at least this many distinct ones.
_ENOUGH_VALUES = 10
#: Up to this many at one end may be isolated together.
_MOST_ISOLATED = 3
#: They are isolated if the gap before them is this many times the range of the rest.
_ISOLATING_GAP = 2.0

_LOGARITHM = re.compile(r"\blog(2|10|1p)?\(")


def warn_of_short_cycle(term: str, x: Array) -> None:
    """Warn if the range of `x`, taken as a period, would make December the same as January."""
    low = float(x.min())
    high = float(x.max())
    length = high - low + 1
    if length in _CALENDAR_PERIODS and (x % 1 == 0).all():
        warn(
            f"In {term!r} the values {low:g} and {high:g} are taken as the same point of the "
            f"cycle. If one follows the other, give the period: cyclic={length:g}.",
            SpecificationWarning,
        )


def warn_of_isolated_value(term: str, covariate: str, x: Array) -> None:
    """Warn if a few values at one end of a covariate lie far from all the others."""
    values = np.unique(x)
    if len(values) < _ENOUGH_VALUES:
        return
    for inwards in (values, values[::-1]):
        count = _count_isolated(inwards)
        if count == 0:
            continue
        isolated = inwards[count - 1]
        nearest = inwards[count]
        is_high = isolated > nearest
        warn(
            f"In {term!r}, {covariate} has the value {isolated:g}, far from the "
            f"others, which {'end' if is_high else 'begin'} at {nearest:g}. It can distort "
            f"the whole curve. If it is an error or a code for missing, mend it; else "
            f"{_way_to_close_gap(covariate, values[0], is_high)}.",
            SpecificationWarning,
        )
        return


def _count_isolated(inwards: Array) -> int:
    """Return how many of the first distinct values, ordered from one end, are isolated."""
    for count in range(_MOST_ISOLATED, 0, -1):
        gap = abs(inwards[count] - inwards[count - 1])
        # The other end may have such a value too.
        rest = inwards[count:-1]
        if gap > _ISOLATING_GAP * np.ptp(rest):
            return count
    return 0


def _way_to_close_gap(covariate: str, lowest: float, is_high: bool) -> str:
    """Advise on a far value that is no error. A log draws in only a high one, and only once."""
    if is_high and not _LOGARITHM.search(covariate):
        if lowest > 0:
            return f"smooth np.log({covariate})"
        if lowest == 0:
            return f"smooth np.log1p({covariate})"
    return "leave its rows out of this fit with subset"
