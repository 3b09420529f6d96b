"""Read the covariates and responses of new cases, in any of the forms a user may have."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.incomplete.cells import cells_at, read_cells, response_table, stand_ins
from bcell._data.ranges import Extrapolation, FittedRange, codes_key, extrapolations
from bcell._formula.designs import Design, evaluate_complete
from bcell._formula.factors import Factor
from bcell._formula.program import is_bare
from bcell._tables.numeric import (
    Table,
    as_array,
    as_frame,
    as_numbers,
    as_table,
    column_of,
    index_of,
    require_columns,
)
from bcell._tables.values import check_finite
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import listing, plural, show


def labelled(
    data: Any, name: str, wanted: Sequence[Hashable]
) -> tuple[pd.DataFrame | None, pd.Index | None]:
    """New data as a frame, if it has column names, and the index that the caller gave.

    A Series is one row when its index names something wanted, and a column when its name does.
    """
    if not isinstance(data, pd.Series):
        return as_frame(data, name), index_of(data)
    labels = [label for label in wanted if label in data.index]
    column = list(wanted) == [data.name]
    # Integer labels in the index of a lone column are row numbers.
    numbered = len(wanted) == 1 and len(data) > 1 and data.index.dtype.kind in "iu"
    if labels and not numbered:
        frame = data.to_frame().T.infer_objects()
        return frame, frame.index
    return (data.to_frame() if column else None), data.index


def _by_position(data: Any, table: Table, widths: Sequence[int], names: Sequence[str]) -> Table:
    """The table that was read from `data`, as one row if it is a vector that must be one."""
    name = table.name
    vector = isinstance(data, pd.Series) or (
        as_frame(data, name) is None and as_array(data, name).ndim < 2
    )
    if vector and 1 not in widths:
        table = Table(name, table.values.T)
    if table.width not in widths:
        raise ValueError(
            f"{name} has {plural(table.width, 'column')} but the model needs {len(names)}: "
            f"{listing(names)}. Pass them in that order, one row per case."
        )
    return table


def _row_count(data: Any, name: str) -> tuple[int, pd.Index | None]:
    if isinstance(data, pd.Series):
        if pd.api.types.is_string_dtype(data.index):
            return 1, data.to_frame().columns
        return len(data), data.index
    frame = as_frame(data, name)
    return len(np.atleast_1d(as_array(data, name)) if frame is None else frame), index_of(data)


def design_rows(design: Design, data: Any, name: str, transform: bool) -> Table:
    """A design's matrix for new cases, with NaN for the rows that lack a covariate."""
    return checked_rows(design, data, name, transform, ())[0]


def checked_rows(
    design: Design, data: Any, name: str, transform: bool, ranges: Sequence[FittedRange]
) -> tuple[Table, list[Extrapolation]]:
    """Return the `design_rows`, and those that lie outside these ranges of the design's curves."""
    if design.intercept_only:
        n, index = _row_count(data, name)
        return Table(name, np.ones((n, 1)), index=index), []
    if design.formula is None or not transform:
        table = _given_columns(design, data, name)
        check_finite(table)
        table.values[np.isnan(table.values).any(axis=1)] = np.nan
        return table, []
    frame, index = labelled(data, name, design.variables)
    if frame is None:
        raise ValueError(
            f"The model has a formula, so {name} must be a DataFrame or a dict with "
            f"{listing(design.variables)}. To pass the design matrix itself, set transform=False."
        )
    rows, values = evaluate_complete(design.factors, frame, name)
    table = Table(name, np.full((len(frame), len(design.names)), np.nan), design.names, index)
    if not len(rows):
        return table, []
    table.values[rows] = design.build(values, len(rows))
    check_finite(table)

    codes = {codes_key(factor): column for factor, column in values.items()}
    columns: dict[Hashable, Array] = {}
    for key in {key for fitted in ranges for key in fitted.columns}:
        columns[key] = np.full(len(frame), np.nan)
        if key in codes:
            columns[key][rows] = codes[str(key)]
        elif key in values:
            columns[key][rows] = values[str(key)][:, 0]
        else:
            columns[key][rows] = as_numbers(frame[key].iloc[rows], show(key), None)
    return table, extrapolations(ranges, columns)


def _given_columns(design: Design, data: Any, name: str) -> Table:
    labels, constant = design.labels or design.names, design.constant
    if design.formula is not None and "Intercept" in labels:
        constant = (labels.index("Intercept"), 1.0)
    wanted = [label for j, label in enumerate(labels) if not constant or j != constant[0]]
    frame, index = labelled(data, name, wanted)
    named = design.named
    if frame is None or not (named or all(label in frame.columns for label in wanted)):
        if named and isinstance(data, pd.Series) and pd.api.types.is_string_dtype(data.index):
            require_columns(data.to_frame().T, wanted if len(labels) > 1 else [], name)
        table = _by_position(data, as_table(data, name), (len(labels), design.width), design.names)
        keep = design.keep if table.width != len(labels) else range(table.width)
        return Table(name, table.values.take(keep, axis=1), design.names, table.index)
    require_columns(frame, wanted, name)
    matrix = np.empty((len(frame), len(labels)))
    for j, label in enumerate(labels):
        if constant and label not in frame.columns:
            matrix[:, j] = constant[1]
        else:
            matrix[:, j] = as_numbers(column_of(frame, label, name), show(label), frame.index)
    return Table(name, matrix, labels, index)


def response_rows(
    data: Any, labels: Sequence[Hashable], factors: Sequence[Factor] | None, named: bool
) -> tuple[Table, dict[int, Bounds]]:
    """Responses of new cases. ``named`` says that the fit's own responses had labels."""
    raw = [label for factor in factors or () for label in factor.kinds]
    frame, index = labelled(data, "endog", list(dict.fromkeys(raw)) or labels)
    if frame is None and raw:
        frame, index = labelled(data, "endog", labels)
    if frame is None or not (named or all(label in frame.columns for label in labels)):
        read, cells = response_table(data, "endog")
        table = _by_position(data, read, [len(labels)], [str(label) for label in labels])
        if cells and table.width != read.width:
            cells = {k: cells_at(cells, np.array([k]))[0] for k in range(table.width)}
        if named and isinstance(data, pd.Series) and pd.api.types.is_string_dtype(data.index):
            require_columns(data.to_frame().T, labels if len(labels) > 1 else [], "endog")
        table = replace(table, labels=tuple(labels))
    else:
        table = Table("endog", np.full((len(frame), len(labels)), np.nan), tuple(labels), index)
        cells = {}
        for k, label in enumerate(labels):
            factor = None if factors is None or label in frame.columns else factors[k]
            if factor is None or is_bare(factor.code or "", tuple(factor.kinds)):
                column = column_of(frame, label, "endog")
                if (own := read_cells(column, show(label), frame.index)) is None:
                    table.values[:, k] = as_numbers(column, show(label), frame.index)
                else:
                    table.values[:, k], cells[k] = stand_ins(own), own
                continue
            rows, values = evaluate_complete([factor], frame, "endog")
            if len(rows):
                table.values[rows, k] = values[factor.name][:, 0]
    return table, cells
