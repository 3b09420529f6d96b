"""Doubt numbers that look like a questionnaire's codes for "no answer", such as 99 or -9.

A value is doubted if it is spelt like a code, is among the largest or smallest of its column, and
lies too far beyond the rest to belong to their tail. A heap that the rest run up to, such as an
age top-coded at 99, is sound. So is a code that the formulas provide for.
"""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from bcell._checks.misread.code_detection import as_typed, codes_in, may_hold_codes
from bcell._checks.misread.given_columns import GivenColumn
from bcell._data.sample import Sample
from bcell._formula.factors import Factor
from bcell._util.messages import plural

#: The share by which a code is moved to see whether a factor follows it.
_STEP = 0.001
#: A factor that changes this many times as much in the first such step as in the second has leapt.
_LEAP = 3
#: A factor with one of these tests its variable.
_TEST = re.compile(r"[<>]|[=!]=|\b(replace|mask|isin|eq|ne)\(")
_NUMERAL = re.compile(r"\b\d+(?:\.\d+)?")


def doubts_of_codes(column: GivenColumn, sample: Sample) -> Iterator[str]:
    """Yield a message if a column of the sample seems to hold codes."""
    if not may_hold_codes(column.lowest, column.highest):
        return
    codes = codes_in(column.values, sample.freq_weights)
    if not codes or not _is_fitted_as_data(column, codes, sample.frame):
        return
    coded = np.isin(column.values, codes)
    rest = column.values[~coded]
    typed = " or ".join(map(as_typed, codes))
    # Only the exact value matches, and that has more digits if it came from float32.
    exact = ", ".join(repr(code).removesuffix(".0") for code in codes)
    yield (
        f"{column.title} has {typed} in {plural(int(coded.sum()), 'row')}, while its other values "
        f"run from {np.nanmin(rest):g} to {np.nanmax(rest):g}. That looks like a code for no "
        f"answer, but it is fitted as data. If it is a code, make it missing with "
        f"column.replace([{exact}], np.nan). If it is a real value, the fit is sound."
    )


def _is_fitted_as_data(column: GivenColumn, codes: list[float], frame: pd.DataFrame | None) -> bool:
    """Return whether the codes reach the fit as numbers, with no factor that provides for them."""
    if frame is None or not column.factors:
        return True
    typed = {as_typed(abs(code)) for code in codes}
    for factor in column.factors:
        # A factor such as I(age == 99) shows that the user knows of them.
        if _TEST.search(factor.name) and typed.intersection(_NUMERAL.findall(factor.name)):
            return False
    coded_rows = frame[np.isin(column.values, codes)]
    numeric = [factor for factor in column.factors if factor.levels is None]
    return any(_takes_as_numbers(factor, column.label, coded_rows) for factor in numeric)


def _takes_as_numbers(factor: Factor, label: Hashable, coded_rows: pd.DataFrame) -> bool:
    """Return whether a numeric factor takes the codes in the variable `label` as any other number.

    It does if its values change evenly as the codes shrink by two small steps. A cap such as
    ``np.minimum(x, 80)`` does not change, and a factor that replaces the code leaps at first.
    """
    values = []  # (3, rows, columns)
    for share in 1, 1 - _STEP, 1 - 2 * _STEP:
        variables = {name: coded_rows[name] for name in factor.kinds}
        variables[label] = variables[label].astype(float) * share
        try:
            values.append(factor.evaluate(variables, coded_rows.index))
        except ValueError:
            # It depends on other rows, or takes no such values, so nothing shows that it recodes.
            return True
    changes = np.abs(np.diff(values, axis=0))
    first_change, second_change = changes.sum(axis=(1, 2))
    return bool(0 < first_change < _LEAP * second_change)
