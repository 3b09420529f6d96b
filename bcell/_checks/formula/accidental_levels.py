"""Numbers and dates that a formula takes for categories, because of how their column is held."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._formula.columns.disguises import (
    CLOCK,
    DATE_TEXT,
    MOST_INTENDED_LEVELS,
    describe_words,
    mostly_match,
    way_to_days,
    words_among_numbers,
)
from bcell._formula.columns.levels import declared_categories
from bcell._formula.columns.times import as_times, noun_for
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.learning.candidates import Candidates
from bcell._formula.learning.factors import FittedFactor
from bcell._tables.numeric import parse_number
from bcell._util.messages import show, warn

#: With two levels, a slope and a factor are the same model.
_MOST_HARMLESS_LEVELS = 2

_CLOCK_TEXT = re.compile(rf"\s*{CLOCK}\s*", re.IGNORECASE)
_DURATION_TEXT = re.compile(rf"\s*-?\d+ days?(,? \+?{CLOCK})?\s*")
_NUMBER = r"[-+]?\d[\d,]*(\.\d+)?"
_UNIT = r"\s*[%€£°]\w?|\s+[^\W\d][\w/²³]*|[kmcµ]?[gml]"
_QUANTITY_TEXT = re.compile(rf"\s*([$€£¥]\s*{_NUMBER}|{_NUMBER}({_UNIT}))\s*")


def warn_of_accidental_levels(
    expression: Expression, fitted: FittedFactor, candidates: Candidates
) -> None:
    """Warn if the levels of a factor outside C() look like the values of a number or a date."""
    levels = fitted.factor.levels
    if not levels or expression.categorical:
        return
    if expression.bare:
        (label,) = expression.needs
        column = candidates.variables[label]
        title = show(label)
        source = f"data[{title}]"
    else:
        column = fitted.result
        title = "Its result, x,"
        source = "x"
    cause = (
        _numbers_among_words(title, levels, column)
        or _dates_or_times(title, source, levels, column)
        or _numbers_with_units(title, levels)
    )
    if cause is not None:
        name = expression.name
        warn(
            f"The term {name!r} is fitted as {len(levels)} categories, and not as a number. "
            f"{cause} If you mean categories, write C({name}).",
            ValueWarning,
        )


def _numbers_among_words(title: str, levels: Sequence[Any], column: Any) -> str | None:
    """Say which words kept numbers from being a slope. They may be in rows that are left out."""
    categories = declared_categories(column)
    words = words_among_numbers(levels if categories is None else categories)
    if words and len(levels) > _MOST_HARMLESS_LEVELS:
        return describe_words(title, words)
    are_digits = all(isinstance(level, str) and level.strip().isdigit() for level in levels)
    if not (are_digits and isinstance(column, pd.Series)):
        return None
    for label in pd.unique(column.dropna()):
        if parse_number(label) is None:
            return (
                f"{title} was read as text because of the value {show(label)}. For a slope, "
                "convert it with pandas.to_numeric(..., errors='coerce')."
            )
    return None


def _dates_or_times(title: str, source: str, levels: Sequence[Any], column: Any) -> str | None:
    """Say that levels are dates, durations or times, and how to make numbers of them.

    `source` is the code by which the advice refers to the values.
    """
    if len(levels) <= _MOST_HARMLESS_LEVELS:
        return None
    # Pandas' own dates are refused as levels, so the same dates as objects always warn. Periods,
    # text and declared categories are how a few waves or months are labelled on purpose.
    are_declared = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
    are_objects = isinstance(levels[0], dt.date | dt.timedelta) and not are_declared
    if not are_objects and len(levels) <= MOST_INTENDED_LEVELS:
        return None
    times = as_times(pd.Series(levels, dtype=object))
    if times is not None:
        return f"{title} holds {noun_for(times.dtype)}. {way_to_days(source, times.dtype)}"
    dates = [level for level in levels if isinstance(level, dt.date)]
    if len(dates) > len(levels) / 2:
        return f"{title} holds dates among other values. Convert it with pandas.to_datetime."
    if mostly_match(DATE_TEXT, levels):
        way_out = way_to_days(source, pd.api.types.pandas_dtype("datetime64[s]"))
        return f"{title} holds dates as text. {way_out} If the day comes first, add dayfirst=True."
    if mostly_match(_DURATION_TEXT, levels):
        way_out = way_to_days(source, pd.api.types.pandas_dtype("timedelta64[s]"))
        return f"{title} holds durations as text. {way_out}"
    if isinstance(levels[0], dt.time) or mostly_match(_CLOCK_TEXT, levels):
        clock = f"pd.to_datetime('2000-01-01 ' + {source}.astype(str), format='mixed')"
        return (
            f"{title} holds times of day. For a number of hours, make a column of "
            f"({clock} - pd.Timestamp('2000')) / pd.Timedelta(hours=1)."
        )
    return None


def _numbers_with_units(title: str, levels: Sequence[Any]) -> str | None:
    """Say that levels are numbers with a unit or a currency."""
    if len(levels) <= MOST_INTENDED_LEVELS or not mostly_match(_QUANTITY_TEXT, levels):
        return None
    return (
        f"{title} holds numbers with a unit, such as {show(levels[0])}. If all have the same unit "
        r"and a decimal point, convert it with .str.extract(r'(-?\d[\d,.]*)')[0]"
        ".str.replace(',', '').astype(float)."
    )
