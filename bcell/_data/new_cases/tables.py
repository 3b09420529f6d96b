"""Decide the shape of new data: a Series or a vector may be one row or one column."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._tables.frames import as_frame, index_of, require_columns
from bcell._tables.numeric import Table, as_array
from bcell._util.messages import listing, plural


def labelled(
    data: Any, name: str, wanted: Sequence[Hashable]
) -> tuple[pd.DataFrame | None, pd.Index | None]:
    """Return new data as a frame, or None if it has no column names, and the caller's index.

    A Series is one row if its index has a `wanted` label, and one column if its name is the only
    wanted label. Messages call the data `name`.
    """
    if not isinstance(data, pd.Series):
        return as_frame(data, name), index_of(data)
    has_wanted_label = any(label in data.index for label in wanted)
    # Integer labels in the index of a lone column are row numbers.
    has_row_numbers = len(wanted) == 1 and len(data) > 1 and data.index.dtype.kind in "iu"
    if has_wanted_label and not has_row_numbers:
        row = data.to_frame().T.infer_objects()
        return row, row.index
    if list(wanted) == [data.name]:
        return data.to_frame(), data.index
    return None, data.index


def _is_row_with_names(data: Any) -> bool:
    return isinstance(data, pd.Series) and bool(pd.api.types.is_string_dtype(data.index))


def require_names_in_row(data: Any, labels: Sequence[Hashable], name: str) -> None:
    """Refuse a Series that is indexed by text, as one row is, and lacks any of the `labels`."""
    if _is_row_with_names(data):
        require_columns(data.to_frame().T, labels, name)


def with_needed_width(
    data: Any, table: Table, widths: Sequence[int], names: Sequence[str]
) -> Table:
    """Return a table whose columns are matched by position, or refuse its width.

    `table` was read from `data`, with a vector as one column. If one column is not among the
    allowed `widths`, the vector is one row. `names` are the needed columns, for the message.
    """
    name = table.name
    is_vector = isinstance(data, pd.Series) or (
        as_frame(data, name) is None and as_array(data, name).ndim < 2
    )
    if is_vector and 1 not in widths:
        table = Table(name, table.values.T)
    if table.width not in widths:
        raise ValueError(
            f"{name} has {plural(table.width, 'column')} but the model needs {len(names)}: "
            f"{listing(names)}. Pass them in that order, one row per case."
        )
    return table


def count_rows(data: Any, name: str) -> tuple[int, pd.Index | None]:
    """Return the number of rows and the index of data from which no column is needed."""
    if _is_row_with_names(data):
        return 1, data.to_frame().columns
    if isinstance(data, pd.Series):
        return len(data), data.index
    frame = as_frame(data, name)
    if frame is None:
        return len(np.atleast_1d(as_array(data, name))), index_of(data)
    return len(frame), index_of(data)
