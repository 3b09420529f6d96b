"""Decide whether a formula's variable holds numbers or labels, and hold new data to that.

A kind is "float", "int", "bool", "label" (left as it is), "matrix", or a dict with the
``categories`` and ``ordered`` of a pandas Categorical.
"""

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._inputs.checks import check_finite, refuse_infinite
from bcell._inputs.messages import listing, show, tally
from bcell._inputs.spelling import near_match, warn_of_new_twins
from bcell._inputs.tables import Table, as_numbers, as_table, parse_number
from bcell._typing import Array

_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d[\d. ]*,[\d,.]+\s*")
_NUMERAL = re.compile(r"[\W_]*(\d|inf|nan)", re.IGNORECASE)
_CENSORED = re.compile(r"\s*[<>≤≥]=?\s*[-+]?[\d.,]+\s*")
# Up to this many whole numbers written as text are codes, as in group.astype(str).
_MAX_CODES = 20
_PRODUCTS = re.compile(r"\*|power|square|multiply")


def array_of(column: pd.Series) -> Any:
    """A column's values: numbers as a NumPy array, which pandas takes back without a check."""
    numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return column.values if numbers else column.array


def take_rows(value: Any, positions: Array, index: pd.Index | None = None) -> Any:
    """Rows of a Series, a DataFrame or an array. ``index`` is theirs, if it is at hand."""
    if index is not None and isinstance(value, pd.Series):
        return pd.Series(array_of(value).take(positions), index, value.dtype, copy=False)
    return value.take(positions, axis=0)


def labels_at(labels: Any, positions: Array) -> Any:
    """`take_rows` for labels, which a term may also return as a list."""
    return take_rows(labels if hasattr(labels, "dtype") else np.asarray(labels, object), positions)


def gaps_in(value: Any) -> Array:
    """Which rows of a variable are missing."""
    gaps = np.asarray(pd.isna(array_of(value) if isinstance(value, pd.Series) else value))
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def kind_of(value: Any, label: Hashable, categorical: bool) -> Any:
    """The kind of a variable. ``categorical`` says that the user wrapped it in C()."""
    if value.ndim == 2:
        return "matrix"
    dtype = value.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": list(dtype.categories), "ordered": bool(dtype.ordered)}
    if dtype.kind in "fciub":
        return {"f": "float", "c": "float", "b": "bool"}.get(dtype.kind, "int")
    if dtype.kind in "mM":
        return "label"
    codes, distinct = pd.factorize(np.asarray(value, dtype=object))
    if all(isinstance(item, bool | np.bool_) for item in distinct):
        return "bool"
    numbers = [parse_number(item) for item in distinct]
    parsed = np.array([number is not None for number in numbers])
    if parsed.all() and not any(isinstance(item, str) for item in distinct):
        return "int" if all(isinstance(item, int | np.integer) for item in distinct) else "float"
    if categorical:
        return "label"
    advice = f", or write C({label}) if its values are categories"
    if parsed.all():
        if not all(str(item).strip().isdigit() for item in distinct):
            return "float"
        if len(distinct) <= _MAX_CODES:
            return "label"
        raise ValueError(
            f"{show(label)} holds {len(distinct)} different whole numbers written as text. "
            f"Convert it with pandas.to_numeric{advice}."
        )
    numeric = parsed | [bool(_DECIMAL_COMMA.fullmatch(str(item))) for item in distinct]
    if numeric.any():
        numeric |= [bool(_CENSORED.fullmatch(str(item))) for item in distinct]
        if max(numeric[codes[codes >= 0]].mean(), numeric.mean()) > 0.5:
            as_numbers(value, show(label), value.index, advice)
    return "label"


def kinds_of(
    variables: Mapping[Hashable, Any], code: str, categorical: bool
) -> dict[Hashable, Any]:
    """The kinds as which a term's ``code`` is given its variables."""
    kinds = {label: kind_of(value, label, categorical) for label, value in variables.items()}
    # Integer products overflow without a sign.
    multiplies = not categorical and _PRODUCTS.search(code)
    return {k: "float" if multiplies and kind == "int" else kind for k, kind in kinds.items()}


def conform(value: Any, label: Hashable, kind: Any, index: pd.Index) -> Any:
    """A private copy of a variable, as the kind that the fit saw."""
    title = show(label)
    if kind == "matrix":
        values = as_table(value, title).values
        check_finite(Table(title, values, index=index))
        if isinstance(value, pd.DataFrame):
            return pd.DataFrame(values, index, value.columns)
        return values
    if isinstance(kind, dict):
        codes = level_codes(value, kind["categories"], title, index)
        return pd.Series(pd.Categorical.from_codes(codes, **kind), index)
    if kind == "label":
        return value.astype(object) if value.dtype == "category" else value.copy()
    if kind == "int" and value.dtype == np.int64:
        return value.copy()
    numbers = as_numbers(value, title, index)
    refuse_infinite(numbers, title, index)
    if kind == "bool" and not np.isnan(numbers).any():
        bad = (numbers != 0) & (numbers != 1)
        if bad.any():
            raise ValueError(
                f"{title} has {tally(bad, index, 'value{s} other than True and False', numbers)}. "
                "Pass booleans, as in the fit."
            )
        numbers = numbers.astype(bool)
    elif kind == "int" and np.all((numbers == np.floor(numbers)) & (np.abs(numbers) < 2.0**63)):
        numbers = numbers.astype(np.int64)
    return pd.Series(numbers, index, copy=False)


def factorize(value: Any) -> tuple[Array, list[Any]]:
    """Each row's code, -1 if it is missing, and the labels in the order in which they appear."""
    codes, distinct = pd.factorize(value if hasattr(value, "dtype") else np.asarray(value, object))
    return codes, list(distinct.tolist())


def word_codes(value: pd.Series) -> tuple[Array, list[str]] | None:
    """The codes and sorted levels of complete text in which nothing looks like a number."""
    if value.dtype != object and not isinstance(value.dtype, pd.StringDtype):
        return None
    codes, found = value.array.factorize()
    distinct = np.asarray(found)
    if not all(type(item) is str and not _NUMERAL.match(item) for item in distinct):
        return None
    order = np.argsort(distinct)
    return np.argsort(order)[codes], distinct[order].tolist()


def observed_levels(value: Any) -> list[Any]:
    """The levels that occur, in a Categorical's own order or else sorted."""
    levels = factorize(value)[1]
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        seen = set(levels)
        return [level for level in value.dtype.categories.tolist() if level in seen]
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def _meaning(label: Any) -> Any:
    """The number or the date that a label is or spells out, or else the label."""
    if (number := parse_number(label)) is not None:
        return number
    dated = isinstance(label, str) and re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:]+)?", label)
    is_date = isinstance(label, datetime.date | np.datetime64)
    return pd.to_datetime(label, errors="coerce") if dated or is_date else label


def level_codes(
    value: Any, levels: Sequence[Any], title: str, index: pd.Index, open: bool = False
) -> Array:
    """Each row's position in ``levels``; -1 where the value is missing.

    An unseen level is refused, unless the set is ``open``, when it comes after the last.
    """
    codes, distinct = factorize(value)
    position = {level: i for i, level in enumerate(levels)}
    if open:
        # A site's number or date may come back from a file in another type.
        meanings = (
            {_meaning(level): i for i, level in enumerate(levels)}
            if set(distinct) - set(levels)
            else {}
        )
        read = ((item, _meaning(item)) for item in distinct if item not in position)
        position |= {
            item: meanings[own]
            for item, own in read
            if own in meanings and len(meanings) == len(levels)
        }
    found = np.array([*(position.get(item, -2) for item in distinct), -1])[codes]
    if open:
        warn_of_new_twins([item for item in distinct if item not in position], levels, title)
        return np.where(found == -2, len(levels), found)
    if (bad := found == -2).any():
        values = np.asarray(value, dtype=object)
        raise ValueError(
            f"{title} has {tally(bad, index, 'value{s} of an unseen level', values)}."
            f"{near_match(values[bad.argmax()], levels)} The model knows {listing(levels)}; "
            "recode or leave out those rows."
        )
    return np.asarray(found)
