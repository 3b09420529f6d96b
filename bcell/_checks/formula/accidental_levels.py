"""Numbers and dates that a formula takes for categories, because of how their column is held."""

import datetime as dt
import re
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.times import as_times, describe, noun_for, way_to_numbers
from bcell._tables.numeric import parse_number
from bcell._util.messages import listing, show, warn

#: The months of a year, the grades of a school or a scale from 0 to 10 may well be meant as levels.
_MOST_INTENDED = 12
#: With two levels, a slope and a factor are the same model.
_MOST_HARMLESS = 2

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d\d?[-/.]\d\d?",  # 2020-01-31
        r"\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})",  # 31/01/2020
        r"(19|20)\d\d-(0[1-9]|1[0-2])",  # 2020-01
        rf"\d\d?[- ]?{_MONTH}[- ]?(\d\d|\d{{4}})",  # 31JAN2020, as SAS and Stata print it
        rf"{_MONTH} (\d\d?,? )?\d{{4}}",  # January 31, 2020
    ]
)
_DATE_TEXT = re.compile(rf"\s*({_DAY})([T :]{_CLOCK} ?(Z|UTC|[-+][\d:]+)?)?\s*", re.IGNORECASE)
_CLOCK_TEXT = re.compile(rf"\s*{_CLOCK}\s*", re.IGNORECASE)
_DURATION_TEXT = re.compile(rf"\s*-?\d+ days?(,? \+?{_CLOCK})?\s*")
_NUMBER = r"[-+]?\d[\d,]*(\.\d+)?"
_UNIT = r"\s*[%€£°]\w?|\s+[^\W\d][\w/²³]*|[kmcµ]?[gml]"
_QUANTITY_TEXT = re.compile(rf"\s*([$€£¥]\s*{_NUMBER}|{_NUMBER}({_UNIT}))\s*")
#: So many cells show what kind of text a column holds.
_LOOKED_AT = 100


def _words_among_numbers(labels: Sequence[Any]) -> list[str]:
    """Return the labels that are words, if they stand among many more that are numbers."""
    words = [label for label in labels if isinstance(label, str) and parse_number(label) is None]
    numbers = len(labels) - len(words)
    if numbers <= max(_MOST_INTENDED, len(words)):
        return []
    return words if sum(parse_number(label) is not None for label in labels) == numbers else []


def _describe_words(title: str, words: Sequence[str]) -> str:
    return (
        f"{title} has {listing(words)} among its numbers, as a column with value labels does. "
        "For numbers, read a Stata file with convert_categoricals=False, or convert the column "
        f"with .map(lambda x: {{{show(words[0])}: number, ...}}.get(x, x)).astype(float), where "
        "the number is np.nan for a label that means no answer."
    )


def why_no_numbers(label: Hashable, column: Any) -> str | None:
    """Say why a variable may have failed as a number, and the way out; None if nothing shows."""
    if not isinstance(column, pd.Series):
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        words = _words_among_numbers(column.dtype.categories.tolist())
        if words:
            return _describe_words(show(label), words)
    cells = column.dropna().head(_LOOKED_AT).tolist()
    if _mostly(_DATE_TEXT, cells):
        return f"{show(label)} holds dates as text. Convert it with pandas.to_datetime."
    return describe(label, column)


def _as_numbers(title: str, levels: Sequence[Any], column: Any) -> str | None:
    """Say which words kept numbers from being a slope. They may be in rows that are left out."""
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        words = _words_among_numbers(column.dtype.categories.tolist())
        if words and len(levels) > _MOST_HARMLESS:
            return _describe_words(title, words)
    elif words := _words_among_numbers(levels):
        return _describe_words(title, words)
    if isinstance(column, pd.Series) and all(
        isinstance(level, str) and level.strip().isdigit() for level in levels
    ):
        words = [label for label in pd.unique(column.dropna()) if parse_number(label) is None]
        if words:
            return (
                f"{title} was read as text because of the value {show(words[0])}. For a slope, "
                "convert it with pandas.to_numeric(..., errors='coerce')."
            )
    return None


def _mostly(pattern: re.Pattern[str], levels: Sequence[Any]) -> bool:
    """Return whether most levels are text of this form. A few may say "unknown"."""
    matches = sum(isinstance(level, str) and bool(pattern.fullmatch(level)) for level in levels)
    return 2 * matches > len(levels)


def _as_times(title: str, source: str, levels: Sequence[Any], column: Any) -> str | None:
    """Say that levels are dates, durations or times, and how to make numbers of them.

    `source` is the code by which the advice refers to the values.
    """
    if len(levels) <= _MOST_HARMLESS:
        return None
    # Pandas' own dates are refused as levels, so the same dates as objects always warn. Periods,
    # text and declared categories are how a few waves or months are labelled on purpose.
    declared = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
    are_objects = isinstance(levels[0], dt.date | dt.timedelta) and not declared
    if not are_objects and len(levels) <= _MOST_INTENDED:
        return None
    times = as_times(pd.Series(levels, dtype=object))
    if times is not None:
        return f"{title} holds {noun_for(times.dtype)}. {way_to_numbers(source, times.dtype)}"
    if sum(isinstance(level, dt.date) for level in levels) > len(levels) / 2:
        return f"{title} holds dates among other values. Convert it with pandas.to_datetime."
    if _mostly(_DATE_TEXT, levels):
        way_out = way_to_numbers(source, pd.api.types.pandas_dtype("datetime64[s]"))
        return f"{title} holds dates as text. {way_out} If the day comes first, add dayfirst=True."
    if _mostly(_DURATION_TEXT, levels):
        way_out = way_to_numbers(source, pd.api.types.pandas_dtype("timedelta64[s]"))
        return f"{title} holds durations as text. {way_out}"
    if isinstance(levels[0], dt.time) or _mostly(_CLOCK_TEXT, levels):
        clock = f"pd.to_datetime('2000-01-01 ' + {source}.astype(str), format='mixed')"
        return (
            f"{title} holds times of day. For a number of hours, make a column of "
            f"({clock} - pd.Timestamp('2000')) / pd.Timedelta(hours=1)."
        )
    return None


def _as_quantities(title: str, levels: Sequence[Any]) -> str | None:
    """Say that levels are numbers with a unit or a currency."""
    if len(levels) <= _MOST_INTENDED or not _mostly(_QUANTITY_TEXT, levels):
        return None
    return (
        f"{title} holds numbers with a unit, such as {show(levels[0])}. If all have the same unit "
        r"and a decimal point, convert it with .str.extract(r'(-?\d[\d,.]*)')[0]"
        ".str.replace(',', '').astype(float)."
    )


def warn_of_accidental_levels(
    name: str, label: Hashable | None, levels: Sequence[Any], column: Any
) -> None:
    """Warn if the levels of a term outside C() look like the values of a number or a date.

    `label` is the column that the term consists of, or None. `column` is that column with all its
    rows, or else the term's result.
    """
    if label is None:
        title = "Its result, x,"
        source = "x"
    else:
        title = show(label)
        source = f"data[{title}]"
    cause = (
        _as_numbers(title, levels, column)
        or _as_times(title, source, levels, column)
        or _as_quantities(title, levels)
    )
    if cause is not None:
        warn(
            f"The term {name!r} is fitted as {len(levels)} categories, and not as a number. "
            f"{cause} If you mean categories, write C({name}).",
            ValueWarning,
        )
