"""Turn tables and columns of any library into pandas objects, and match their rows and columns.

A *foreign* table or column is one of polars or Arrow. Neither library is imported here: data of
theirs can only arrive once the user has imported them.
"""

import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._tables.spelling import near_match, unsplit_header
from bcell._util.messages import listing, plural, show


def _is_from(package: str, data: Any, *classes: str) -> bool:
    """Tell whether data has one of a package's classes, without importing that package."""
    module = sys.modules.get(package)
    return module is not None and isinstance(data, tuple(getattr(module, c) for c in classes))


def _from_polars(column: Any) -> pd.Series:
    """Convert as polars' own ``to_pandas`` does, but without its need for pyarrow."""
    values = column.to_numpy()
    dtype = column.dtype
    if _is_from("polars", dtype, "Enum"):
        values = pd.Categorical(values, dtype.categories.to_list(), ordered=True)
    elif _is_from("polars", dtype, "Categorical"):
        values = pd.Categorical(values, pd.unique(values[~pd.isna(values)]))
    elif getattr(dtype, "time_zone", None):
        values = pd.to_datetime(values, utc=True).tz_convert(dtype.time_zone)
    if values.ndim > 1:
        values = list(values)
    return pd.Series(values, name=column.name or None)


def foreign_column(data: Any) -> pd.Series | None:
    """Return a polars Series or an Arrow array as a Series with row numbers, or else None."""
    # A polars Series of fixed-size arrays is a matrix, not a column.
    if _is_from("polars", data, "Series") and not _is_from("polars", data.dtype, "Array"):
        return _from_polars(data)
    # NumPy would read the nulls of a chunked dictionary array as one of its labels.
    if _is_from("pyarrow", data, "Array", "ChunkedArray"):
        return data.to_pandas()
    return None


def as_frame(data: Any, name: str) -> pd.DataFrame | None:
    """Return data whose columns have names as a DataFrame, and None for anything else."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return _frame_of_mapping(data, name)
    if isinstance(data, np.ndarray):
        return pd.DataFrame(np.atleast_1d(data)) if data.dtype.names else None
    if isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
        return pd.DataFrame(list(data))
    if _is_from("polars", data, "LazyFrame"):
        raise TypeError(f"{name} is a LazyFrame, which has no rows yet. Call its collect().")
    if _is_from("polars", data, "DataFrame"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    return None


def by_name(data: Any, labels: Sequence[Hashable]) -> Any:
    """Return a polars or Arrow table, or a column with one of the labels, as a dict of columns.

    Its rows are then matched by position and its columns by name. Other data is left as it is.
    """
    column = foreign_column(data)
    if column is not None:
        return {column.name: column.array} if column.name in labels else data
    if not hasattr(data, "to_pandas"):
        return data
    frame = as_frame(data, "The table")
    if frame is None:
        return data
    return {label: series.array for label, series in frame.items()}


def foreign_values(data: Any) -> Any:
    """Return a polars Series or an Arrow array as a NumPy array, and other data as it is."""
    column = foreign_column(data)
    return data if column is None else column.to_numpy()


def _frame_of_mapping(data: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """Return a dict of columns as a DataFrame. A single value is repeated for every row."""
    columns = {key: value for key, value in data.items() if pd.api.types.is_list_like(value)}
    for key, value in columns.items():
        if getattr(value, "ndim", 1) != 1 or isinstance(value, Mapping | set):
            raise ValueError(f"{name}[{show(key)}] must be one value or one column of values.")
    n, index = common_rows(
        (f"{name}[{show(key)}]", len(value), index_of(value)) for key, value in columns.items()
    )
    if index is None:
        index = pd.RangeIndex(n)

    contents = dict(data)
    for key, value in columns.items():
        converted = foreign_column(value)
        if converted is not None:
            contents[key] = converted.array
    return pd.DataFrame(contents, index=index)


def index_of(data: Any) -> pd.Index | None:
    """Return the row labels that the caller gave, if any."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.index
    if isinstance(data, Mapping):
        return next((v.index for v in data.values() if isinstance(v, pd.Series)), None)
    return None


def column_of(frame: pd.DataFrame, label: Hashable, name: str) -> pd.Series:
    """Return the one column with this label."""
    require_columns(frame, [label], name)
    column = frame[label]
    if column.ndim != 1:
        raise ValueError(f"{name} has several columns named {show(label)}. Rename or drop some.")
    return column


def require_columns(
    frame: pd.DataFrame, labels: Iterable[Hashable], name: str, advice: str = ""
) -> None:
    """Refuse a frame that lacks any of the labels."""
    absent = [label for label in labels if label not in frame.columns]
    if absent:
        columns = list(frame.columns)
        raise ValueError(
            f"{name} lacks {plural(len(absent), 'column')} that the model needs: "
            f"{listing(absent)}.{near_match(absent[0], columns)} Add or rename columns; it has "
            f"{listing(columns) or 'none'}.{unsplit_header(columns)}{advice}"
        )


def common_rows(
    parts: Iterable[tuple[str, int, pd.Index | None]], default: int = 1
) -> tuple[int, pd.Index | None]:
    """Return the length and the index that some arguments must share.

    Each part is an argument's name, its length, and its index if it has one. Without any part the
    length is `default`.
    """
    n = default
    first_name = None
    index = None
    name_of_index = ""
    for name, length, labels in parts:
        if first_name is None:
            first_name = name
            n = length
        if length != n:
            raise ValueError(
                f"{name} has {plural(length, 'row')} but {first_name} has {n}. "
                "Pass one row per case in each."
            )
        if labels is None:
            continue
        if index is None:
            index = labels
            name_of_index = name
        elif not index.equals(labels):
            raise _differing_indexes(name_of_index, index, name, labels)
    return n, index


def _differing_indexes(name: str, index: pd.Index, other_name: str, other: pd.Index) -> ValueError:
    differ = np.array([show(a) != show(b) for a, b in zip(index, other, strict=True)])
    first = int(differ.argmax())
    return ValueError(
        f"The indexes of {name} and {other_name} differ in {plural(int(differ.sum()), 'row')} "
        f"(first at position {first}: {show(index[first])} against {show(other[first])}). "
        "Align them with .loc or .reindex, or use .to_numpy() to match by position."
    )
