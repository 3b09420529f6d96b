"""The statistical rule that tells a column's codes for "no answer" from its extreme values.

The codes are a run of values at one end of the column that are all spelt like codes. Either they
are its only negative values, or the gap between them and the rest is too wide for the rest's tail.
The functions take the column as its distinct `values`, with the number of cases, `counts`, of each.
"""

import re

import numpy as np
from pandas.io.stata import StataMissingValue

from bcell._typing import Array

#: 7, 8, 9; 77, 88, 96 to 99; 555 to 888, 990 to 999 and longer; 9.99, 99.9, 999.99 and so on.
_CODE = re.compile(r"[789]|77+|88+|555+|666+|9[6-9]|99+\d|9\.99+|99+\.9+|777+\.7+|888+\.8+")
#: How Stata stores its missing values, which some readers and exports pass on as numbers. Of those
#: for bytes only the plain "." is taken, since 102 to 127 are ordinary numbers.
_STATA = [value for value in StataMissingValue.MISSING_VALUES if value == 101 or value > 127]
#: Their spellings: those of the floating types, and then those of the integer types.
_STATA_CODES = {f"{value:.7g}" for value in _STATA if value > 2**31}
_STATA_CODES |= {str(value) for value in _STATA if value < 2**31}
#: Beyond this a double cannot hold every whole number, so its last digits were not typed.
_LARGEST_EXACT_INTEGER = 2**53
#: Among small counts, 7 and 8 are codes only beside this one.
_ONE_DIGIT_CODE = 9

#: The tail of the rest is judged by this many of its distinct values. Where values are much tied,
#: fewer serve once they hold enough cases, since a long stretch would no longer be the tail.
_TAIL_VALUES = 20
_FEWEST_TAIL_VALUES = 6
_TAIL_CASES = 30
#: Levels that were designed, as doses are, lie no farther apart than this many of their steps.
_FEWEST_STEPS = 1.5
#: In logarithms. A heap within a tenth of the next value is a cap, however dense the rest.
_NARROWEST_GAP = 0.1
#: With fewer other cases than this, there is no tail to judge by.
_FEWEST_OTHERS = 10
#: The chance below which a gap is too wide for a heap, and for one case. A sound column seldom
#: ends in a code's digits at all, so false alarms are far rarer than this.
_CHANCE_OF_HEAP = 0.005
_CHANCE_OF_ONE = 0.002

#: One case of two digits may be a real person of 99, unless it is this many times the next.
_LONE_RATIO = 2.0
_THREE_DIGITS = 100
#: Counts and designed levels often end in 9 or -1, so those are codes only in a minority this
#: small, and 9 only among whole numbers.
_MINORITY = 0.1
#: A covariate with fewer other values than this has levels that were designed, as a price list has.
#: One that is no such minority is a code only if it is this many times the next.
_FEW_LEVELS = 10
_DESIGNED_RATIO = 2.5
#: The only negative values of a column are left alone if they are no more than this many cases,
#: and none is below this value.
_STRAY_NEGATIVES = 2
_SMALL_NEGATIVE = -10


def as_typed(value: float) -> str:
    """Return a number as it was typed, without the noise that float32 adds."""
    if value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER:
        return str(int(value))
    return f"{value:.7g}"


def _is_spelt_as_code(value: float) -> bool:
    if value == -1:
        return True
    return bool(_CODE.fullmatch(as_typed(abs(value)))) or as_typed(value) in _STATA_CODES


def _may_be_lowest_code(value: float) -> bool:
    return value < 0 and _is_spelt_as_code(value)


def _may_be_highest_code(value: float) -> bool:
    return value >= _ONE_DIGIT_CODE and _is_spelt_as_code(value)


def may_hold_codes(lowest: float, highest: float) -> bool:
    """Return whether a column with this range is worth the sorting that `codes_in` takes."""
    return _may_be_lowest_code(lowest) or _may_be_highest_code(highest)


def codes_in(column: Array, freq_weights: Array | None = None) -> list[float]:
    """Return the values of a column that are probably codes, in ascending order."""
    present = np.isfinite(column)
    values, positions = np.unique(column[present], return_inverse=True)
    counts = np.bincount(positions, None if freq_weights is None else freq_weights[present])
    low_codes = []
    if _may_be_lowest_code(float(values[0])):
        low_codes = _codes_at_bottom(values, counts)
    high_codes = []
    if _may_be_highest_code(float(values[-1])):
        n_low = len(low_codes)
        high_codes = _codes_at_top(values[n_low:], counts[n_low:])
    return low_codes + high_codes


def _codes_at_top(values: Array, counts: Array) -> list[float]:
    """Return the codes with which the ascending `values` end."""
    return _leading_codes(values[::-1], counts[::-1], sign=1)


def _codes_at_bottom(values: Array, counts: Array) -> list[float]:
    """Return the codes with which the ascending `values` begin."""
    if _codes_are_the_only_negatives(values, counts):
        return list(values[values < 0].tolist())
    # Codes at the other end are no part of the rest.
    end = len(values) - len(_codes_at_top(values, counts))
    return _leading_codes(values[:end], counts[:end], sign=-1)


def _codes_are_the_only_negatives(values: Array, counts: Array) -> bool:
    """Return whether codes are all that is negative in a column with many other values.

    The `values` ascend. Beside incomes, -9 is no distance from 0, and only its sign gives it away.
    A -1 alone does not count.
    """
    negative = values < 0
    if not all(_is_spelt_as_code(value) for value in values[negative].tolist()):
        return False
    if counts[negative].sum() <= _STRAY_NEGATIVES and values[0] >= _SMALL_NEGATIVE:
        return False
    return bool(values[0] < -1 and np.count_nonzero(~negative) >= _TAIL_VALUES)


def _leading_codes(values: Array, counts: Array, sign: int) -> list[float]:
    """Return the codes that the `values` start with: from the top (`sign` 1) or the bottom (-1)."""
    longest_run = 0
    for value in values:
        if sign * value <= 0 or not _is_spelt_as_code(float(value)):
            break
        longest_run += 1
    # A real age of 88 may come next to the code 999, so shorter runs are tried too.
    for n_codes in range(longest_run, 0, -1):
        if _lie_apart(sign * values, counts, n_codes):
            return sorted(values[:n_codes].tolist())
    return []


def _lie_apart(values: Array, counts: Array, n_codes: int) -> bool:
    """Return whether the first `n_codes` of the descending `values` lie far beyond the others.

    For negative codes the values come with their signs reversed.
    """
    rest = values[n_codes:]
    rest_counts = counts[n_codes:]
    if len(rest) < 2 or rest_counts.sum() < _FEWEST_OTHERS:
        return False
    if _may_be_real(values, counts, n_codes):
        return False
    n_coded = counts[:n_codes].sum()
    chance = _chance_of_gap(rest, rest_counts, values[n_codes - 1], n_coded)
    return chance < (_CHANCE_OF_ONE if n_coded == 1 else _CHANCE_OF_HEAP)


def _may_be_real(values: Array, counts: Array, n_codes: int) -> bool:
    """Return whether real data often end in such values, whatever the gap. See `_lie_apart`."""
    farthest_code = values[0]
    nearest_code = values[n_codes - 1]
    rest = values[n_codes:]
    n_coded = counts[:n_codes].sum()
    is_minority = n_coded < _MINORITY * counts.sum()
    is_small_heap = n_coded > 1 and is_minority

    # This is the code -1, with its sign reversed.
    if farthest_code == 1 and not is_small_heap:
        return True
    if farthest_code <= _ONE_DIGIT_CODE and rest[0] > 0:
        among_whole_numbers = np.all(rest % 1 == 0)
        if not (is_small_heap and among_whole_numbers):
            return True
    is_designed = len(rest) < _FEW_LEVELS and not is_minority
    if is_designed and nearest_code < _DESIGNED_RATIO * rest[0]:
        return True
    return bool(n_coded == 1 and nearest_code < min(_THREE_DIGITS, _LONE_RATIO * rest[0]))


def _chance_of_gap(rest: Array, rest_counts: Array, code: float, n_coded: float) -> float:
    """Return the chance that a Pareto tail leaves so wide a gap below its `n_coded` top cases.

    `rest` are the other distinct values, from the largest down, and `code` is the nearest above
    them. In a Pareto tail the spacings of the logarithms, each times the number of cases above it,
    are independent exponentials of one mean (Renyi 1953). If m of them add up to S, which then has
    a gamma distribution, another exceeds G with the chance

        (1 + G / S)^-m.

    Here G = n_coded (gap - step), where gap = log(code / rest[0]), and step, the median spacing of
    the distinct values, allows for rounding. S is the sum over the tail of the rest, and m is its
    number of cases, of which the tied ones have a spacing of 0. Lighter tails leave such gaps less
    often.
    """
    counts = rest_counts[:_TAIL_VALUES].astype(float)
    # A top code, such as the age 80, is a heap that says nothing of the tail's spacings.
    counts[0] = min(counts[0], counts[1:].max())
    with_enough_cases = np.searchsorted(np.cumsum(counts), _TAIL_CASES) + 1
    tail = rest[: min(max(with_enough_cases, _FEWEST_TAIL_VALUES), _TAIL_VALUES)]
    # Values that are not all positive are measured from one step below the lowest.
    origin = 0.0
    if rest[-1] <= 0:
        origin = 2 * rest[-1] - rest[-2]
    logs = np.log(np.append(code, tail) - origin)
    gap = logs[0] - logs[1]
    spacings = -np.diff(logs[1:])
    step = np.median(spacings)
    if step <= 0 or gap < max(_FEWEST_STEPS * step, _NARROWEST_GAP):
        return 1.0
    rest_cases_above = np.cumsum(counts[: len(spacings)])
    scaled_gap = n_coded * (gap - step)  # G
    scaled_spacings = (n_coded + rest_cases_above) @ spacings  # S
    m = rest_cases_above[-1]
    return float((1 + scaled_gap / scaled_spacings) ** -m)
