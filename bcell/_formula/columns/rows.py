"""Operations on the rows of a variable or a result, be it a Series, a DataFrame or an array."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcell._tables.sizes import check_basis
from bcell._typing import Array
from bcell._util.messages import tally

#: The variables that a formula reads, by label. Each has one value, or a row of them, for each row.
Variables = Mapping[Hashable, Any]


def array_of(column: pd.Series) -> Any:
    """Return a column's values: numbers as a NumPy array, which pandas takes back unchecked."""
    holds_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return column.values if holds_numbers else column.array


def take_rows(value: Any, positions: Array, index: pd.Index | None = None) -> Any:
    """Return some rows of a variable. `index` is theirs, if it is at hand."""
    if index is not None and isinstance(value, pd.Series):
        return pd.Series(array_of(value).take(positions), index, value.dtype, copy=False)
    return value.take(positions, axis=0)


def take_all(variables: Variables, positions: Array | None, index: pd.Index) -> Variables:
    """Return some rows of every variable, which `index` labels. None stands for all the rows."""
    if positions is None:
        return variables
    return {label: take_rows(value, positions, index) for label, value in variables.items()}


def take_labels(labels: Any, positions: Array) -> Any:
    """Return some rows of a categorical result, which a factor's code may also give as a list."""
    if not hasattr(labels, "dtype"):
        labels = np.asarray(labels, object)
    return take_rows(labels, positions)


def gaps_in(value: Any) -> Array:
    """Tell which rows of a variable are missing, in any of its columns."""
    if isinstance(value, pd.Series):
        value = array_of(value)
    gaps = np.asarray(pd.isna(value))
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def as_matrix(value: Any) -> Array:
    """Return a numeric result as (n, k) floats. Under formulaic it may be a dict of columns."""
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        value = np.column_stack(list(value.values()))
    if getattr(value, "ndim", 1) == 2:
        check_basis(*value.shape)
    if isinstance(value, pd.Series | pd.DataFrame):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    matrix = np.asarray(value, dtype=float)
    return matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix


def refuse_infinities(matrix: Array, index: pd.Index) -> None:
    """Refuse what a factor's code has made infinite. Infinity is never taken as missing."""
    infinite = np.asarray(np.isinf(matrix).any(axis=1))
    if infinite.any():
        raise ValueError(
            f"it gives {tally(infinite, index, 'infinite value{s}')}. "
            "Leave out those rows, or use a transform that is finite for them"
        )
