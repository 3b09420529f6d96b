"""Doubt numbers that look like a questionnaire's codes for "no answer", such as 99 or -9.

A value is doubted if it is spelt like a code, is among the largest or smallest of its column, and
lies too far beyond the rest to belong to their tail. A heap that the rest run up to, such as an
age top-coded at 99, is sound.
"""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from bcell._checks.misread.given_columns import GivenColumn
from bcell._data.sample import Sample
from bcell._formula.factors import Factor
from bcell._typing import Array
from bcell._util.messages import plural

#: 7, 8, 9; 77, 88, 96 to 99; 555 to 888, 990 to 999 and longer; 9.99, 99.9, 999.99 and so on.
_CODE = re.compile(r"[789]|77+|88+|555+|666+|9[6-9]|99+\d|9\.99+|99+\.9+|777+\.7+|888+\.8+")
#: How Stata stores its missing values, which some readers and exports pass on as numbers. Of those
#: for bytes only the plain "." is taken, since 102 to 127 are ordinary numbers.
_STATA = [v for v in StataMissingValue.MISSING_VALUES if v == 101 or v > 127]
_STATA_CODES = {f"{value:.7g}" for value in _STATA if value > 2**31}
_STATA_CODES |= {str(value) for value in _STATA if value < 2**31}

#: The tail of the rest is judged by this many of its distinct values. Where values are much tied,
#: fewer serve once they hold enough cases, since a long stretch would no longer be the tail.
_TAIL = 20
_SHORTEST_TAIL = 6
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
#: Counts and designed levels often end in 9 or -1, so those are codes only in a minority this
#: small, and 9 only among whole numbers.
_MOST_OF_ONE_DIGIT = 0.1
#: A covariate with fewer other values than this has levels that were designed, as a price list has.
#: One that holds over a tenth of the cases is a code only if it is this many times the next.
_FEW_LEVELS = 10
_DESIGNED_RATIO = 2.5
#: The share by which a code is moved to see whether a term follows it, and how much more the term
#: may change in the first such step than in the second.
_STEP = 0.001
_EVEN = 3
#: A term with one of these tests its variable.
_TEST = re.compile(r"[<>]|[=!]=|\b(replace|mask|isin|eq|ne)\(")
_NUMERAL = re.compile(r"\b\d+(?:\.\d+)?")


def _digits(value: float) -> str:
    """Return a number as it was typed, without the noise that float32 adds."""
    if value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return f"{value:.7g}"


def _is_code(value: float) -> bool:
    if value == -1:
        return True
    return bool(_CODE.fullmatch(_digits(abs(value)))) or _digits(value) in _STATA_CODES


def _chance_of_gap(rest: Array, rest_counts: Array, code: float, code_count: float) -> float:
    """Return the chance that a Pareto tail leaves so wide a gap below its `code_count` top cases.

    `rest` are the other distinct values, from the largest down. In a Pareto tail the spacings of
    the logarithms, each times the number of cases above it, are independent exponentials of one
    mean (Renyi's representation). If m of them add up to S, another exceeds G with the chance

        (1 + G / S)^-m.

    Lighter tails leave such gaps less often. One step of rounding is taken off the gap.
    """
    counts = rest_counts[:_TAIL].astype(float)
    # A top code, such as the age 80, is a heap that says nothing of the tail's spacings.
    counts[0] = min(counts[0], counts[1:].max())
    enough = np.searchsorted(np.cumsum(counts), _TAIL_CASES) + 1
    tail = rest[: min(max(enough, _SHORTEST_TAIL), _TAIL)]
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
    cases = np.cumsum(counts[: len(spacings)])
    total = (code_count + cases) @ spacings
    return float((1 + code_count * (gap - step) / total) ** -cases[-1])


def _lie_apart(values: Array, counts: Array, n_codes: int) -> bool:
    """Return whether the first `n_codes` of the descending `values` lie far beyond the others.

    For negative codes the values come with their signs reversed.
    """
    rest = values[n_codes:]
    nearest_code = values[n_codes - 1]
    code_count = counts[:n_codes].sum()
    if len(rest) < 2 or counts[n_codes:].sum() < _FEWEST_OTHERS:
        return False
    minority = 1 < code_count < _MOST_OF_ONE_DIGIT * counts.sum()
    if values[0] == 1 and not minority:
        return False
    if values[0] <= 9 and rest[0] > 0 and not (minority and np.all(rest % 1 == 0)):
        return False
    designed = len(rest) < _FEW_LEVELS and code_count >= _MOST_OF_ONE_DIGIT * counts.sum()
    if designed and nearest_code < _DESIGNED_RATIO * rest[0]:
        return False
    if code_count == 1 and nearest_code < min(100, _LONE_RATIO * rest[0]):
        return False
    chance = _chance_of_gap(rest, counts[n_codes:], nearest_code, code_count)
    return chance < (_CHANCE_OF_ONE if code_count == 1 else _CHANCE_OF_HEAP)


def _are_the_only_negatives(values: Array, counts: Array) -> bool:
    """Return whether codes are all that is negative in a column with many other values.

    The `values` ascend. Beside incomes, -9 is no distance from 0, and only its sign gives it away.
    """
    negative = values < 0
    if not all(_is_code(value) for value in values[negative].tolist()):
        return False
    heaped = counts[negative].sum() > 2 or values[0] < -10
    return bool(heaped and values[0] < -1 and np.count_nonzero(~negative) >= _TAIL)


def _codes_at_one_end(values: Array, counts: Array, sign: int) -> list[float]:
    """Return the codes that the distinct `values` start with, from the top (1) or bottom (-1)."""
    run = 0
    while run < len(values) and sign * values[run] > 0 and _is_code(float(values[run])):
        run += 1
    # A real age of 88 may come next to the code 999, so shorter runs are tried too.
    for n_codes in range(run, 0, -1):
        if _lie_apart(sign * values, counts, n_codes):
            return sorted(values[:n_codes].tolist())
    return []


def _ends_like_codes(lowest: float, highest: float) -> tuple[bool, bool]:
    """Return whether a column's lowest value is spelt like a code, and whether its highest is."""
    # Among small counts, 7 and 8 are codes only beside a 9.
    return lowest < 0 and _is_code(lowest), highest >= 9 and _is_code(highest)


def codes_in(column: Array, counts: Array | None = None) -> list[float]:
    """Return the values of a column that are probably codes. A row stands for `counts` cases."""
    present = np.isfinite(column)
    values, positions = np.unique(column[present], return_inverse=True)
    cases = np.bincount(positions, None if counts is None else counts[present])
    low, high = _ends_like_codes(float(values[0]), float(values[-1]))
    found = []
    if low and _are_the_only_negatives(values, cases):
        found = values[values < 0].tolist()
    elif low:
        # Codes at the other end are no part of the rest.
        n_top = len(_codes_at_one_end(values[::-1], cases[::-1], 1))
        found = _codes_at_one_end(values[: len(values) - n_top], cases[: len(values) - n_top], -1)
    if high:
        found += _codes_at_one_end(values[len(found) :][::-1], cases[len(found) :][::-1], 1)
    return found


def _passes_on(factor: Factor, label: Hashable, coded_rows: pd.DataFrame) -> bool:
    """Return whether a numeric factor takes the codes as numbers like any other.

    It does if its values change evenly as the codes shrink by two small steps. A cap such as
    ``np.minimum(x, 80)`` does not change, and a term that replaces the code leaps at first.
    """
    results = []
    for share in 1, 1 - _STEP, 1 - 2 * _STEP:
        variables = {name: coded_rows[name] for name in factor.kinds}
        variables[label] = variables[label].astype(float) * share
        try:
            results.append(factor.evaluate(variables, coded_rows.index))
        except ValueError:
            # It depends on other rows, or takes no such values, so nothing shows that it recodes.
            return True
    first_change, second_change = np.abs(np.diff(results, axis=0)).sum(axis=(1, 2))
    return bool(0 < first_change < _EVEN * second_change)


def _is_fitted_as_data(column: GivenColumn, codes: list[float], frame: pd.DataFrame | None) -> bool:
    """Return whether the codes reach the fit as numbers, with no term that provides for them."""
    if frame is None or not column.factors:
        return True
    typed = {_digits(abs(code)) for code in codes}
    # A term such as I(age == 99) shows that the user knows of them.
    tests = [factor.name for factor in column.factors if _TEST.search(factor.name)]
    if any(typed & set(_NUMERAL.findall(name)) for name in tests):
        return False
    coded_rows = frame[np.isin(column.values, codes)]
    numeric = [factor for factor in column.factors if factor.levels is None]
    return any(_passes_on(factor, column.label, coded_rows) for factor in numeric)


def doubts_of_codes(column: GivenColumn, sample: Sample) -> Iterator[str]:
    """Yield a message if a column of the sample seems to hold codes."""
    if not any(_ends_like_codes(column.lowest, column.highest)):
        return
    codes = codes_in(column.values, sample.freq_weights)
    if not codes or not _is_fitted_as_data(column, codes, sample.frame):
        return
    coded = np.isin(column.values, codes)
    rest = column.values[~coded]
    typed = " or ".join(map(_digits, codes))
    # Only the exact value matches, and that has more digits if it came from float32.
    exact = ", ".join(repr(code).removesuffix(".0") for code in codes)
    yield (
        f"{column.title} has {typed} in {plural(int(coded.sum()), 'row')}, while its other values "
        f"run from {np.nanmin(rest):g} to {np.nanmax(rest):g}. That looks like a code for no "
        f"answer, but it is fitted as data. If it is a code, make it missing with "
        f"column.replace([{exact}], np.nan). If it is a real value, the fit is sound."
    )
