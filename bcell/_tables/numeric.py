"""Turn whatever holds numbers into a float64 matrix with its labels."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from bcell._tables.laboratory import is_laboratory_result
from bcell._tables.sas import with_true_zeros
from bcell._tables.sizes import check_size
from bcell._tables.spelling import near_match, unsplit_header
from bcell._typing import Array
from bcell._util.messages import listing, plural, show, tally

#: Pandas joins this many cells in less time than it takes to list the columns' types.
_FEW_CELLS = 5000
_LABORATORY_TEXT = (
    "A laboratory's text is read only in a response that stands by itself, and not in a covariate "
    "or a term such as I(y * 1000). Convert text to numbers. To change a response's units, put "
    "each limit in its cell as a number, scale the column, and flag those cases with booleans in "
    "censor_below or censor_above."
)


@dataclass(frozen=True, eq=False)
class Table:
    """A matrix of numbers that shares no memory with the caller's."""

    name: str
    values: Array
    labels: tuple[Hashable, ...] | None = None
    index: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def title(self, column: int) -> str:
        """How a message names a column."""
        return _title(self.name, self.labels, column, self.width)

    def take(self, kept: Array | None, index: pd.Index | None) -> "Table":
        """The kept rows, which ``index`` labels."""
        return replace(self, values=self.values if kept is None else self.values[kept], index=index)


def _title(name: str, labels: Sequence[Hashable] | None, column: int, width: int) -> str:
    if labels is not None:
        return show(labels[column])
    return name if width == 1 else f"column {column} of {name}"


def parse_number(value: Any) -> float | None:
    """The number that a value is or spells out, else None."""
    if isinstance(value, complex | np.complexfloating | np.datetime64 | np.timedelta64):
        return None
    # float() would read the label "1_2" as twelve.
    if isinstance(value, str) and "_" in value:
        return None
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def as_numbers(column: Any, title: str, index: pd.Index | None, advice: str = "") -> Array:
    """One column (a Series or a 1-D array) as new float64 values, with NaN for what is missing."""
    kind = column.dtype.kind
    if kind in "fiub":
        if isinstance(column.dtype, np.dtype):
            return np.array(column, dtype=float)
        return np.array(column.to_numpy(dtype=float, na_value=np.nan))
    if kind in "mMc":
        what = "complex numbers" if kind == "c" else "dates or durations"
        raise ValueError(
            f"{title} holds {what}. Convert it to real numbers, in a unit of your choice{advice}."
        )
    objects = np.asarray(column, dtype=object)
    present = ~pd.isna(objects)
    parsed = [parse_number(value) for value in objects[present]]
    bad = present.copy()
    bad[present] = [value is None for value in parsed]
    if bad.any():
        found = f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}."
        first = objects[bad.argmax()]
        if isinstance(first, StataMissingValue):
            raise ValueError(
                f"{found} That is a missing value of Stata's. Read the file without "
                f"convert_missing, which makes them NaN."
            )
        if is_laboratory_result(first):
            raise ValueError(f"{found} {_LABORATORY_TEXT}")
        raise ValueError(
            f"{found} Convert text to numbers (with a decimal point, not a comma) or to "
            f"NaN{advice}."
        )
    numbers = np.full(len(objects), np.nan)
    numbers[present] = parsed
    return numbers


def _is_from(package: str, data: Any, *classes: str) -> bool:
    """Whether data has one of these classes. If so, the caller has imported their package."""
    module = sys.modules.get(package)
    return module is not None and isinstance(data, tuple(getattr(module, c) for c in classes))


def _from_polars(column: Any) -> pd.Series:
    """Convert as polars' own ``to_pandas`` does, but without its need for pyarrow."""
    values, dtype = column.to_numpy(), column.dtype
    if _is_from("polars", dtype, "Enum"):
        values = pd.Categorical(values, dtype.categories.to_list(), ordered=True)
    elif _is_from("polars", dtype, "Categorical"):
        values = pd.Categorical(values, pd.unique(values[~pd.isna(values)]))
    elif zone := getattr(dtype, "time_zone", None):
        values = pd.to_datetime(values, utc=True).tz_convert(zone)
    return pd.Series(list(values) if values.ndim > 1 else values, name=column.name or None)


def foreign_column(data: Any) -> pd.Series | None:
    """A polars Series or an Arrow array as a Series, with row numbers; None for anything else."""
    if _is_from("polars", data, "Series"):
        # A Series of fixed-size arrays is a matrix.
        return None if _is_from("polars", data.dtype, "Array") else _from_polars(data)
    # NumPy would read the nulls of a chunked dictionary array as one of its labels.
    return data.to_pandas() if _is_from("pyarrow", data, "Array", "ChunkedArray") else None


def as_frame(data: Any, name: str) -> pd.DataFrame | None:
    """Data whose columns have names, as a DataFrame; None for anything else."""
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
    """A polars or Arrow table, or a column with one of the labels, as a dict of columns.

    Its rows are then matched by position and its columns by name. Other data is left as it is.
    """
    if (column := foreign_column(data)) is not None:
        return {column.name: column.array} if column.name in labels else data
    frame = as_frame(data, "The table") if hasattr(data, "to_pandas") else None
    return data if frame is None else {label: own.array for label, own in frame.items()}


def foreign_values(data: Any) -> Any:
    """A polars Series or an Arrow array as a NumPy array. Other data is left as it is."""
    column = foreign_column(data)
    return data if column is None else column.to_numpy()


def _frame_of_mapping(data: Mapping[Any, Any], name: str) -> pd.DataFrame:
    columns = {key: value for key, value in data.items() if pd.api.types.is_list_like(value)}
    for key, value in columns.items():
        if getattr(value, "ndim", 1) != 1 or isinstance(value, Mapping | set):
            raise ValueError(f"{name}[{show(key)}] must be one value or one column of values.")
    n, index = common_rows(
        (f"{name}[{show(key)}]", len(value), index_of(value)) for key, value in columns.items()
    )
    foreign = {k: own.array for k, v in columns.items() if (own := foreign_column(v)) is not None}
    return pd.DataFrame({**data, **foreign}, index=pd.RangeIndex(n) if index is None else index)


def index_of(data: Any) -> pd.Index | None:
    """The row labels that the caller gave, if any."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data.index
    if isinstance(data, Mapping):
        return next((v.index for v in data.values() if isinstance(v, pd.Series)), None)
    return None


def column_of(frame: pd.DataFrame, label: Hashable, name: str) -> pd.Series:
    """The one column with this label."""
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


def as_table(data: Any, name: str, advice: str = "") -> Table:
    """Read a matrix of numbers, with 0 for SAS's zero. A vector becomes one column."""
    table = table_as_given(data, name, advice, as_numbers)
    return Table(name, with_true_zeros(table.values), table.labels, table.index)


def table_as_given(data: Any, name: str, advice: str, convert: Callable[..., Array]) -> Table:
    """Read a matrix; a vector becomes one column. `convert` reads columns that may hold text."""
    if getattr(data, "ndim", 1) == 2:
        check_size(data.shape[0], data.shape[1], name)
    if (series := data if isinstance(data, pd.Series) else foreign_column(data)) is not None:
        labels = None if series.name is None else (series.name,)
        values = convert(series, _title(name, labels, 0, 1), series.index, advice)
        return Table(name, values[:, None], labels, index_of(data))
    frame = as_frame(data, name)
    if frame is None:
        # patsy's design matrices are arrays that know their columns' names.
        info = getattr(data, "design_info", None)
        labels = None if info is None else tuple(info.column_names)
        return Table(name, _matrix(as_array(data, name), name, advice, convert), labels)
    if _is_numeric(frame):
        values = frame.to_numpy(dtype=float, copy=True)
    else:
        values = np.empty(frame.shape)
        for j, (label, column) in enumerate(frame.items()):
            values[:, j] = convert(column, show(label), frame.index, advice)
    return Table(name, values, tuple(frame.columns), index_of(data))


def _is_numeric(frame: pd.DataFrame) -> bool:
    """Whether pandas can convert a frame at once, with no text to parse."""
    if frame.size <= _FEW_CELLS:
        return bool(frame.values.dtype.kind in "fiub")
    return all(isinstance(d, np.dtype) and d.kind in "fiub" for d in frame.dtypes)


def as_array(data: Any, name: str) -> Array:
    """Unlabelled data as an array of at most two dimensions, of any dtype."""
    if data is None or isinstance(data, str):
        raise TypeError(
            f"{name} must be an array, a Series or a DataFrame, not {data!r}. "
            "Column names and formulas go to from_formula."
        )
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data)
    elif hasattr(data, "toarray"):
        data = data.toarray()
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. Pad them with NaN.") from error
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}. Pass one row per case, in 1-D or 2-D.")
    return array


def _matrix(array: Array, name: str, advice: str, convert: Callable[..., Array]) -> Array:
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.dtype.kind in "fiub":
        return np.array(array, dtype=float)
    values = np.empty(array.shape)
    for j, column in enumerate(array.T):
        values[:, j] = convert(column, _title(name, None, j, array.shape[1]), None, advice)
    return values


def common_rows(
    parts: Iterable[tuple[str, int, pd.Index | None]], default: int = 1
) -> tuple[int, pd.Index | None]:
    """The length and index that all the (name, length, index) parts must share."""
    n, index, first, indexed = default, None, None, None
    for name, length, labels in parts:
        if first is None:
            first, n = name, length
        if length != n:
            raise ValueError(
                f"{name} has {plural(length, 'row')} but {first} has {n}. "
                "Pass one row per case in each."
            )
        if labels is None:
            continue
        if index is None:
            index, indexed = labels, name
        elif not index.equals(labels):
            differ = np.array([show(a) != show(b) for a, b in zip(index, labels, strict=True)])
            at = int(differ.argmax())
            raise ValueError(
                f"The indexes of {indexed} and {name} differ in {plural(int(differ.sum()), 'row')} "
                f"(first at position {at}: {show(index[at])} against {show(labels[at])}). "
                "Align them with .loc or .reindex, or use .to_numpy() to match by position."
            )
    return n, index


def unique_names(labels: Sequence[Hashable], name: str) -> tuple[str, ...]:
    """Labels as the distinct strings that parameter names are made of."""
    names = tuple(
        "_".join(str(part) for part in label if part != "")
        if isinstance(label, tuple)
        else str(label)
        for label in labels
    )
    if len(set(names)) < len(names):
        twice = next(item for item in names if names.count(item) > 1)
        raise ValueError(
            f"{name} has {names.count(twice)} columns named {twice!r}. "
            "Drop the duplicates or rename them."
        )
    return names
