"""Turn whatever holds numbers into a `Table`: a float64 matrix with its labels."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from bcell._tables.frames import as_frame
from bcell._tables.frames import by_name as by_name
from bcell._tables.frames import column_of as column_of
from bcell._tables.frames import common_rows as common_rows
from bcell._tables.frames import foreign_column as foreign_column
from bcell._tables.frames import foreign_values as foreign_values
from bcell._tables.frames import index_of as index_of
from bcell._tables.frames import require_columns as require_columns
from bcell._tables.laboratory import is_laboratory_result
from bcell._tables.sas import with_true_zeros
from bcell._tables.sizes import check_size
from bcell._typing import Array
from bcell._util.messages import show, tally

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

    name: str  #: of the argument that it came from, for messages
    values: Array  #: (rows, columns)
    labels: tuple[Hashable, ...] | None = None  #: of the columns, if the caller's had any
    index: pd.Index | None = None  #: of the rows, likewise

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def title(self, column: int) -> str:
        """Return how a message names a column."""
        return _title(self.name, self.labels, column, self.width)

    def take(self, kept: Array | None, index: pd.Index | None) -> "Table":
        """Return the kept rows, which ``index`` labels."""
        values = self.values if kept is None else self.values[kept]
        return replace(self, values=values, index=index)


def _title(name: str, labels: Sequence[Hashable] | None, column: int, width: int) -> str:
    if labels is not None:
        return show(labels[column])
    return name if width == 1 else f"column {column} of {name}"


def parse_number(value: Any) -> float | None:
    """Return the number that a value is or spells out, else None."""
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
    """Return one column, a Series or a 1-D array, as new floats with NaN for what is missing.

    `title` and `index` name the column and its rows in an error, which ends with `advice`.
    """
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
        fault = f"{title} has {tally(bad, index, 'non-numeric value{s}', objects)}."
        first = objects[bad.argmax()]
        if isinstance(first, StataMissingValue):
            raise ValueError(
                f"{fault} That is a missing value of Stata's. Read the file without "
                f"convert_missing, which makes them NaN."
            )
        if is_laboratory_result(first):
            raise ValueError(f"{fault} {_LABORATORY_TEXT}")
        raise ValueError(
            f"{fault} Convert text to numbers (with a decimal point, not a comma) or to "
            f"NaN{advice}."
        )
    numbers = np.full(len(objects), np.nan)
    numbers[present] = parsed
    return numbers


def as_table(data: Any, name: str, advice: str = "") -> Table:
    """Read a matrix of numbers, with 0 for SAS's zero. A vector becomes one column."""
    table = table_as_given(data, name, advice, as_numbers)
    return Table(name, with_true_zeros(table.values), table.labels, table.index)


def table_as_given(data: Any, name: str, advice: str, convert: Callable[..., Array]) -> Table:
    """Read a matrix; a vector becomes one column. `convert` reads columns that may hold text."""
    if getattr(data, "ndim", 1) == 2:
        check_size(data.shape[0], data.shape[1], name)
    series = data if isinstance(data, pd.Series) else foreign_column(data)
    if series is not None:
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
    """Tell whether pandas can convert a frame at once, with no text to parse."""
    if frame.size <= _FEW_CELLS:
        return bool(frame.values.dtype.kind in "fiub")
    return all(isinstance(d, np.dtype) and d.kind in "fiub" for d in frame.dtypes)


def as_array(data: Any, name: str) -> Array:
    """Return unlabelled data as an array of at most two dimensions, of any dtype."""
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
    """Return an unlabelled array as a float matrix, with `convert` for columns that hold text."""
    if array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.dtype.kind in "fiub":
        return np.array(array, dtype=float)
    values = np.empty(array.shape)
    for j, column in enumerate(array.T):
        values[:, j] = convert(column, _title(name, None, j, array.shape[1]), None, advice)
    return values


def unique_names(labels: Sequence[Hashable], name: str) -> tuple[str, ...]:
    """Return labels as the distinct strings that the names of parameters are made of."""
    names = tuple(map(_as_name, labels))
    if len(set(names)) < len(names):
        repeated = next(item for item in names if names.count(item) > 1)
        raise ValueError(
            f"{name} has {names.count(repeated)} columns named {repeated!r}. "
            "Drop the duplicates or rename them."
        )
    return names


def _as_name(label: Hashable) -> str:
    """Return a label as text. The levels of a MultiIndex are joined by underscores."""
    if isinstance(label, tuple):
        return "_".join(str(level) for level in label if level != "")
    return str(label)
