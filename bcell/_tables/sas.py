"""Read as 0 the number that ``pandas.read_sas`` gives for it.

A transport (XPT) file holds IBM floats. Pandas converts their exponent without a special case for
zero, and so returns 16**-65 = 5.4e-79 for every 0 in the file.
"""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bcell._typing import Array
from bcell._util.messages import show

SAS_ZERO = 16.0**-65
HOW_SAS_ZEROS_ARISE = f"pandas.read_sas reads 0 as {SAS_ZERO:.2g}"
#: A spreadsheet writes the number back with as few as two digits, which stay within this share.
_ROUNDING = 1e-3
#: No measurement lies 40 orders of magnitude above its neighbours. A column with other values
#: below this is honestly on a tiny scale, and is left as it is.
TINY = 1e-39
#: A large table is searched in blocks of rows, so that the search takes next to no memory.
_ROWS_AT_ONCE = 8192


def _near_sas_zero(values: Any) -> Any:
    return (values > SAS_ZERO * (1 - _ROUNDING)) & (values < SAS_ZERO * (1 + _ROUNDING))


def is_sas_zero(value: Any) -> bool:
    """Return whether a single value, such as a level of a factor, is SAS's zero."""
    return isinstance(value, float) and bool(_near_sas_zero(value))


def sas_zeros(values: Array) -> Array | None:
    """Return which cells of a float64 vector or matrix are SAS's zero, or None if none is."""
    starts = range(0, len(values), _ROWS_AT_ONCE)
    if not any(_near_sas_zero(values[start : start + _ROWS_AT_ONCE]).any() for start in starts):
        return None
    zeros = _near_sas_zero(values)
    tiny_neighbours = (np.abs(values) < TINY) & (values != 0) & ~zeros
    zeros &= ~tiny_neighbours.any(axis=0)
    return zeros if zeros.any() else None


def with_true_zeros(data: Any) -> Any:
    """Return an array, Series or DataFrame with 0 for SAS's zero. It is copied only if need be."""
    if isinstance(data, pd.DataFrame):
        return _frame_with_true_zeros(data)
    if isinstance(data, pd.Series):
        return _series_with_true_zeros(data)
    if not isinstance(data, np.ndarray) or data.dtype != np.float64 or data.ndim == 0:
        return data
    zeros = sas_zeros(data)
    return data if zeros is None else np.where(zeros, 0.0, data)


def _frame_with_true_zeros(frame: pd.DataFrame) -> pd.DataFrame:
    mended = frame
    for position, (_, column) in enumerate(frame.items()):
        true_column = _series_with_true_zeros(column)
        if true_column is not column:
            if mended is frame:
                mended = frame.copy()
            mended.isetitem(position, true_column.array)
    return mended


def _series_with_true_zeros(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype != np.float64 or 0 in dtype.categories:
            return column
        categories = dtype.categories.to_numpy()
        if sas_zeros(categories) is None:
            return column
        return column.cat.rename_categories(with_true_zeros(categories))
    if dtype == np.float64:
        values = column.values
    elif dtype.kind == "f" or (dtype.name == "object" and _holds_floats(column)):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        return column
    zeros = sas_zeros(values)
    if zeros is None:
        return column
    mended = column.copy()
    mended.iloc[zeros] = 0.0
    return mended


def _holds_floats(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("floating", "mixed-integer-float")


def variables_with_true_zeros(
    variables: Mapping[Hashable, Any], but: Collection[Hashable] = ()
) -> Mapping[Hashable, Any]:
    """Return a formula's variables with 0 for SAS's zero, leaving those in `but` as they are."""
    return {
        label: value if label in but else with_true_zeros(value)
        for label, value in variables.items()
    }


@contextmanager
def naming_sas_zeros(variables: Mapping[Hashable, Any]) -> Iterator[None]:
    """Add to the refusal of a term, such as ``np.log(x)``, that its variable has SAS's zeros.

    The user sees only positive numbers in that column, and could not otherwise tell the cause.
    """
    try:
        yield
    except ValueError as error:
        message = str(error)
        if "infinite" not in message and "<= 0" not in message:
            raise
        for label, value in variables.items():
            named = re.search(rf"\b{re.escape(str(label))}\b", message)
            if named and with_true_zeros(value) is not value:
                raise ValueError(
                    f"{message} Note that {HOW_SAS_ZEROS_ARISE}, so those values of {show(label)} "
                    f"count as 0."
                ) from error
        raise
