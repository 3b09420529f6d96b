"""Recognise numbers and dates that a column holds as labels, and say how to get numbers from it.

These sentences complete the refusal of a factor that failed on such a column. The checks of a
formula use them in their warnings too.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bcell._formula.columns.levels import declared_categories
from bcell._formula.columns.times import as_times, noun_for
from bcell._tables.numeric import parse_number
from bcell._util.messages import listing, show

#: The months of a year, the grades of a school or a scale from 0 to 10 may well be meant as levels.
MOST_INTENDED_LEVELS = 12
#: So many cells show what kind of text a column holds.
_CELLS_LOOKED_AT = 100

CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2020-01-31
        r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",  # 31/01/2020
        r"(19|20)\d\d-(0[1-9]|1[0-2])",  # 2020-01
        rf"\d\d?[- ]?{_MONTH}[- ]?(\d\d|\d{{4}})",  # 31JAN2020, as SAS and Stata print it
        rf"{_MONTH} (\d\d?,? )?\d{{4}}",  # January 31, 2020
    ]
)
DATE_TEXT = re.compile(rf"\s*({_DAY})([T :]{CLOCK} ?(Z|UTC|[-+][\d:]+)?)?\s*", re.IGNORECASE)
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def why_no_numbers(label: Hashable, column: Any) -> str | None:
    """Say why a variable may have failed as a number, and the way out; None if nothing shows."""
    if not isinstance(column, pd.Series):
        return None
    words = words_among_numbers(declared_categories(column) or [])
    if words:
        return describe_words(show(label), words)
    cells = column.dropna().head(_CELLS_LOOKED_AT).tolist()
    if mostly_match(DATE_TEXT, cells):
        return f"{show(label)} holds dates as text. Convert it with pandas.to_datetime."
    return describe_times(label, column)


def mostly_match(pattern: re.Pattern[str], labels: Sequence[Any]) -> bool:
    """Tell whether most labels are text of this form. A few may say "unknown"."""
    matching = [label for label in labels if isinstance(label, str) and pattern.fullmatch(label)]
    return len(matching) > len(labels) / 2


def words_among_numbers(labels: Sequence[Any]) -> list[str]:
    """Return the labels that are words, if they stand among many more that are numbers."""
    others = [label for label in labels if parse_number(label) is None]
    if not all(isinstance(label, str) for label in others):
        return []
    n_numbers = len(labels) - len(others)
    return others if n_numbers > max(MOST_INTENDED_LEVELS, len(others)) else []


def describe_words(title: str, words: Sequence[str]) -> str:
    """Say that a column has words among its numbers, and how to replace them."""
    return (
        f"{title} has {listing(words)} among its numbers, as a column with value labels does. "
        "For numbers, read a Stata file with convert_categoricals=False, or convert the column "
        f"with .map(lambda x: {{{show(words[0])}: number, ...}}.get(x, x)).astype(float), where "
        "the number is np.nan for a label that means no answer."
    )


def describe_times(label: Hashable, column: Any) -> str | None:
    """Say that a variable holds dates or durations and how to get numbers; None if it does not."""
    times = as_times(column) if isinstance(column, pd.Series) else None
    if times is None:
        return None
    unit = ""
    if times.dtype.kind in "mM":
        unit = f", counted in {_UNIT_NAMES[times.dt.unit]}"
    way_out = way_to_days(f"data[{show(label)}]", times.dtype)
    return f"{show(label)} holds {noun_for(times.dtype)}{unit}. {way_out}"


def way_to_days(column: str, dtype: Any) -> str:
    """Say how to turn a column, given as code, into days. `dtype` is its type in `as_times`."""
    if dtype.kind == "m":
        code = f"pd.to_timedelta({column})"
    elif isinstance(dtype, pd.PeriodDtype):
        code = f"({column}.dt.start_time - pd.Timestamp('2000'))"
    else:
        code = f"(pd.to_datetime({column}, utc=True) - pd.Timestamp('2000', tz='UTC'))"
    return f"For a number of days, make a column of {code} / pd.Timedelta(days=1)."
