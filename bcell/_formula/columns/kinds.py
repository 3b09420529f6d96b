"""Decide whether a formula's variable holds numbers or labels, and hold new data to that.

A kind is one of these, all part of the stored format:

- "float", "int" or "bool". The last two become floats in rows among which a value is missing.
- "Int64", "boolean" or "bool objects", which stay as they are beside a missing value (`nullable`).
- "label", which is left as it is, or "matrix".
- a dict with the ``categories`` and ``ordered`` of a pandas Categorical.
- a dict with the ``text`` type of a column of strings.
- a dict that describes dates or durations (`times`).
"""

import datetime
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.times import as_time_kind, is_time_kind, time_kind
from bcell._tables.dtypes import dtype_name, dtype_named
from bcell._tables.laboratory import is_laboratory_result
from bcell._tables.numeric import Table, as_numbers, as_table, parse_number
from bcell._tables.sas import is_sas_zero
from bcell._tables.spelling import near_match, warn_of_new_twins
from bcell._tables.values import check_finite, refuse_infinite
from bcell._typing import Array
from bcell._util.messages import listing, show, tally

_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d[\d. ]*,[\d,.]+\s*")
_NUMERAL = re.compile(r"[\W_]*(\d|inf|nan)", re.IGNORECASE)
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


def _are_qualified(labels: Sequence[Any]) -> bool:
    """Return whether labels are laboratory results, and too many to be bands such as "<18"."""
    return len(labels) > _MAX_CODES and any(map(is_laboratory_result, labels))


def kind_of(value: Any, label: Hashable, categorical: bool) -> Any:
    """The kind of a variable. ``categorical`` says that the user wrapped it in C()."""
    if value.ndim == 2:
        return "matrix"
    dtype = value.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": list(dtype.categories), "ordered": bool(dtype.ordered)}
    if dtype.kind in "fciub":
        return {"f": "float", "c": "float", "b": "bool"}.get(dtype.kind, "int")
    if (times := time_kind(value)) is not None:
        return times
    try:
        codes, distinct = pd.factorize(np.asarray(value, dtype=object))
    except TypeError:
        # Values that cannot be labels, such as lists or Stata's missing values, are named here.
        as_numbers(value, show(label), value.index)
        raise
    if all(isinstance(item, bool | np.bool_) for item in distinct):
        return "bool"
    numbers = [parse_number(item) for item in distinct]
    parsed = np.array([number is not None for number in numbers])
    # SAS files give text as bytes, and a few whole numbers in it are codes as in any other text.
    are_codes = len(distinct) <= _MAX_CODES and all(
        isinstance(item, bytes) and item.strip().isdigit() for item in distinct
    )
    if are_codes:
        return "label"
    if parsed.all() and not any(isinstance(item, str) for item in distinct):
        return "int" if all(isinstance(item, int | np.integer) for item in distinct) else "float"
    labels: Any = "label"
    if all(isinstance(item, str) for item in distinct):
        # The types of text differ in what their methods make of a missing value.
        labels = {"text": dtype_name(dtype)}
    if categorical:
        return labels
    advice = f", or write C({label}) if its values are categories"
    if parsed.all():
        if not all(str(item).strip().isdigit() for item in distinct):
            return "float"
        if len(distinct) <= _MAX_CODES:
            return labels
        raise ValueError(
            f"{show(label)} holds {len(distinct)} different whole numbers written as text. "
            f"Convert it with pandas.to_numeric{advice}."
        )
    numeric = parsed | [bool(_DECIMAL_COMMA.fullmatch(str(item))) for item in distinct]
    if numeric.any() or _are_qualified(distinct):
        numeric |= [is_laboratory_result(item) for item in distinct]
        if max(numeric[codes[codes >= 0]].mean(), numeric.mean()) > 0.5:
            as_numbers(value, show(label), value.index, advice)
    return labels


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
    if is_time_kind(kind):
        return as_time_kind(value, kind, title)
    if isinstance(kind, dict) and "text" in kind:
        return _as_text(value, kind["text"])
    if isinstance(kind, dict):
        codes = level_codes(value, kind["categories"], title, index)
        return pd.Series(pd.Categorical.from_codes(codes, **kind), index)
    if kind == "label":
        return value.astype(object) if value.dtype == "category" else value.copy()
    if kind in ("int", "Int64"):
        return _as_integers(value, title, index, nullable=kind == "Int64")
    if kind == "bool objects":
        flags = conform(value, label, "boolean", index)
        return pd.Series(flags.to_numpy(object, na_value=np.nan), index)
    numbers = _finite_numbers(value, title, index)
    if kind == "boolean" or (kind == "bool" and not numbers.hasnans):
        bad = np.asarray(numbers.notna() & (numbers != 0) & (numbers != 1))
        if bad.any():
            found = tally(bad, index, "value{s} other than True and False", numbers.to_numpy())
            raise ValueError(f"{title} has {found}. Pass booleans, as in the fit.")
        return numbers.astype(kind)
    return numbers


def _finite_numbers(value: pd.Series, title: str, index: pd.Index) -> pd.Series:
    numbers = as_numbers(value, title, index)
    refuse_infinite(numbers, title, index)
    return pd.Series(numbers, index, copy=False)


def _as_integers(value: pd.Series, title: str, index: pd.Index, nullable: bool) -> pd.Series:
    """Return whole numbers as integers if the type can hold the gaps, and others as floats."""
    if value.dtype == np.int64 and not nullable:
        return value.copy()
    numbers = _finite_numbers(value, title, index)
    gaps = np.isnan(numbers.values)
    present = numbers.values[~gaps]
    if (gaps.any() and not nullable) or (present != np.floor(present)).any():
        return numbers
    if (np.abs(present) >= 2.0**63).any():
        return value.copy() if value.dtype.kind == "u" else numbers
    # As floats, identifiers of more than 15 digits would run together.
    exact = value if value.dtype.kind in "iu" else numbers
    return exact.astype("Int64" if nullable else np.int64)


def _as_text(value: pd.Series, name: str) -> pd.Series:
    """Return strings in the named type of text, and other labels as they are."""
    if dtype_name(value.dtype) == name:
        return value.copy()
    objects = value.astype(object)
    if pd.api.types.infer_dtype(objects.dropna()) not in ("string", "empty"):
        return objects if value.dtype == "category" else value.copy()
    objects = pd.Series(np.where(objects.isna(), np.nan, objects), value.index, dtype=object)
    return objects.astype(dtype_named(name) or "string")


def factorize(value: Any) -> tuple[Array, list[Any]]:
    """Each row's code, -1 if it is missing, and the labels in the order in which they appear."""
    codes, distinct = pd.factorize(value if hasattr(value, "dtype") else np.asarray(value, object))
    return codes, list(distinct.tolist())


def word_codes(value: pd.Series) -> tuple[Array, list[str]] | None:
    """The codes and sorted levels of complete text in which nothing looks like a number."""
    if value.dtype != object and not isinstance(value.dtype, pd.StringDtype):
        return None
    try:
        codes, found = value.array.factorize()
    except TypeError:
        return None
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
    # New rows have 0 for SAS's zero, which a stored fit may still have as a level.
    for level in filter(is_sas_zero, levels):
        position.setdefault(0.0, position[level])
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
