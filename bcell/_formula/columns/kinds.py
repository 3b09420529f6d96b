"""Decide whether a formula's variable holds numbers or labels, and hold new data to that.

A kind is one of these, all part of the stored format:

- "float", "int" or "bool". The last two become floats in rows among which a value is missing.
- "Int64", "boolean" or "bool objects", which stay as they are beside a missing value (see
  `learning.nullable`).
- "label", which is left as it is, or "matrix".
- a dict with the ``categories`` and ``ordered`` of a pandas Categorical.
- a dict with the ``text`` type of a column of strings.
- a dict that describes dates or durations (see `times`).
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.levels import MISSING_CODE, level_codes
from bcell._formula.columns.rows import Variables
from bcell._formula.columns.times import as_time_kind, is_time_kind, time_kind
from bcell._tables.dtypes import dtype_name, dtype_named
from bcell._tables.laboratory import is_laboratory_result
from bcell._tables.numeric import Table, as_numbers, as_table, parse_number
from bcell._tables.values import check_finite, refuse_infinite
from bcell._typing import Array
from bcell._util.messages import show, tally

#: The kind of each variable, by its label.
Kinds = Mapping[Hashable, Any]

#: Up to this many whole numbers written as text are codes, as in group.astype(str).
_MOST_CODES = 20
#: Text is taken for a column of numbers if more than this share of it looks like numbers.
_MOSTLY = 0.5
#: Whole numbers of this size or more do not fit a signed 64-bit integer.
_INT64_LIMIT = 2.0**63

_KIND_OF_NUMBERS = {"f": "float", "c": "float", "i": "int", "u": "int", "b": "bool"}
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d[\d. ]*,[\d,.]+\s*")
_PRODUCTS = re.compile(r"\*|power|square|multiply")


def kinds_of(variables: Variables, code: str, categorical: bool) -> dict[Hashable, Any]:
    """Return the kinds as which a factor's `code` is given its variables.

    `categorical` says that the user wrapped the factor in C().
    """
    kinds = {label: _kind_of(value, label, categorical) for label, value in variables.items()}
    if categorical or not _PRODUCTS.search(code):
        return kinds
    # Integer products overflow without a sign.
    return {label: "float" if kind == "int" else kind for label, kind in kinds.items()}


def _kind_of(value: Any, label: Hashable, categorical: bool) -> Any:
    """Return the kind of one variable, from its type if that tells."""
    if value.ndim == 2:
        return "matrix"
    dtype = value.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {"categories": list(dtype.categories), "ordered": bool(dtype.ordered)}
    if dtype.kind in _KIND_OF_NUMBERS:
        return _KIND_OF_NUMBERS[dtype.kind]
    return time_kind(value) or _kind_of_objects(value, label, categorical)


def _kind_of_objects(column: pd.Series, label: Hashable, categorical: bool) -> Any:
    """Return the kind of a column of text or other objects, from its distinct values."""
    try:
        codes, distinct = pd.factorize(np.asarray(column, dtype=object))
    except TypeError:
        # Values that cannot be labels, such as lists or Stata's missing values, are named here.
        as_numbers(column, show(label), column.index)
        raise
    if all(isinstance(item, bool | np.bool_) for item in distinct):
        return "bool"
    is_number = np.array([parse_number(item) is not None for item in distinct])
    if _are_codes_in_bytes(distinct):
        return "label"
    if is_number.all() and not any(isinstance(item, str) for item in distinct):
        are_integers = all(isinstance(item, int | np.integer) for item in distinct)
        return "int" if are_integers else "float"

    kind_of_labels: Any = "label"
    if all(isinstance(item, str) for item in distinct):
        # The types of text differ in what their methods make of a missing value.
        kind_of_labels = {"text": dtype_name(column.dtype)}
    if categorical:
        return kind_of_labels

    advice = f", or write C({label}) if its values are categories"
    if is_number.all():
        if not all(str(item).strip().isdigit() for item in distinct):
            return "float"
        if len(distinct) > _MOST_CODES:
            raise ValueError(
                f"{show(label)} holds {len(distinct)} different whole numbers written as text. "
                f"Convert it with pandas.to_numeric{advice}."
            )
    elif _mostly_numbers(codes, distinct, is_number):
        # This refuses the column, and names the first cell that is no number.
        as_numbers(column, show(label), column.index, advice)
    return kind_of_labels


def _are_codes_in_bytes(distinct: Sequence[Any]) -> bool:
    """Tell whether labels are a few whole numbers in bytes, which is how SAS files give text."""
    if len(distinct) > _MOST_CODES:
        return False
    return all(isinstance(item, bytes) and item.strip().isdigit() for item in distinct)


def _mostly_numbers(codes: Array, distinct: Sequence[Any], is_number: Array) -> bool:
    """Tell whether most rows, or most distinct values, of some text were meant as numbers.

    Decimal commas count, and so do laboratory results such as "<0.2". A few of the latter, with no
    number beside them, are rather bands such as "<18".
    """
    has_comma = [bool(_DECIMAL_COMMA.fullmatch(str(item))) for item in distinct]
    numeric = is_number | has_comma
    if not numeric.any() and len(distinct) <= _MOST_CODES:
        return False
    numeric |= [is_laboratory_result(item) for item in distinct]
    share_of_rows = numeric[codes[codes != MISSING_CODE]].mean()
    return bool(max(share_of_rows, numeric.mean()) > _MOSTLY)


def conform_all(variables: Variables, kinds: Kinds, index: pd.Index) -> dict[Hashable, Any]:
    """Return private copies of the variables that `kinds` names, each as its kind."""
    return {label: conform(variables[label], label, kind, index) for label, kind in kinds.items()}


def conform(value: Any, label: Hashable, kind: Any, index: pd.Index) -> Any:
    """Return a private copy of a variable, as the kind that the fit saw."""
    title = show(label)
    if kind == "matrix":
        return _as_block(value, title, index)
    if is_time_kind(kind):
        return as_time_kind(value, kind, title)
    if isinstance(kind, dict) and "text" in kind:
        return _as_text(value, kind["text"])
    if isinstance(kind, dict):
        codes = level_codes(value, kind["categories"], title, index)
        return pd.Series(pd.Categorical.from_codes(codes, **kind), index)
    if kind == "label":
        return _as_labels(value)
    if kind in ("int", "Int64"):
        return _as_integers(value, title, index, nullable=kind == "Int64")
    if kind in ("bool", "boolean"):
        return _as_flags(value, title, index, nullable=kind == "boolean")
    if kind == "bool objects":
        flags = _as_flags(value, title, index, nullable=True)
        return pd.Series(flags.to_numpy(object, na_value=np.nan), index)
    return _as_floats(value, title, index)


def _as_block(value: Any, title: str, index: pd.Index) -> Any:
    """Return several columns as floats. A DataFrame keeps its columns' names."""
    values = as_table(value, title).values
    check_finite(Table(title, values, index=index))
    if isinstance(value, pd.DataFrame):
        return pd.DataFrame(values, index, value.columns)
    return values


def _as_floats(column: pd.Series, title: str, index: pd.Index) -> pd.Series:
    numbers = as_numbers(column, title, index)
    refuse_infinite(numbers, title, index)
    return pd.Series(numbers, index, copy=False)


def _as_flags(column: pd.Series, title: str, index: pd.Index, nullable: bool) -> pd.Series:
    """Return True and False as booleans if the type can hold the gaps, and else as floats."""
    numbers = _as_floats(column, title, index)
    if numbers.hasnans and not nullable:
        return numbers
    is_other = np.asarray(numbers.notna() & (numbers != 0) & (numbers != 1))
    if is_other.any():
        others = tally(is_other, index, "value{s} other than True and False", numbers.to_numpy())
        raise ValueError(f"{title} has {others}. Pass booleans, as in the fit.")
    return numbers.astype("boolean" if nullable else "bool")


def _as_integers(column: pd.Series, title: str, index: pd.Index, nullable: bool) -> pd.Series:
    """Return whole numbers as integers if the type can hold the gaps, and others as floats."""
    if column.dtype == np.int64 and not nullable:
        return column.copy()
    numbers = _as_floats(column, title, index)
    gaps = np.isnan(numbers.values)
    if gaps.any() and not nullable:
        return numbers
    present = numbers.values[~gaps]
    if (present != np.floor(present)).any():
        return numbers
    if (np.abs(present) >= _INT64_LIMIT).any():
        return column.copy() if column.dtype.kind == "u" else numbers
    # As floats, identifiers of more than 15 digits would run together.
    exact = column if column.dtype.kind in "iu" else numbers
    return exact.astype("Int64" if nullable else np.int64)


def _as_labels(column: pd.Series) -> pd.Series:
    """Return labels as they are, but without a Categorical's own list of categories."""
    return column.astype(object) if column.dtype == "category" else column.copy()


def _as_text(column: pd.Series, type_name: str) -> pd.Series:
    """Return strings in the named type of text, and other labels as they are."""
    if dtype_name(column.dtype) == type_name:
        return column.copy()
    objects = column.astype(object)
    if pd.api.types.infer_dtype(objects.dropna()) not in ("string", "empty"):
        return _as_labels(column)
    with_nan = np.where(objects.isna(), np.nan, objects)
    objects = pd.Series(with_nan, column.index, dtype=object)
    return objects.astype(dtype_named(type_name) or "string")
