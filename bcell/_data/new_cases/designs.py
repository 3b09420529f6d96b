"""One design's matrix for new cases, and the cases that lie outside its fitted ranges."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.new_cases.tables import (
    count_rows,
    labelled,
    require_names_in_row,
    with_needed_width,
)
from bcell._data.ranges import Extrapolation, FittedRange, codes_key, extrapolations
from bcell._formula.designs import Design, evaluate_complete
from bcell._tables.frames import column_of, require_columns
from bcell._tables.numeric import Table, as_numbers, as_table
from bcell._tables.values import check_finite
from bcell._typing import Array
from bcell._util.messages import listing, show


def design_rows(design: Design, data: Any, name: str, transform: bool) -> Table:
    """Return a design's matrix for new cases, as `rows_and_extrapolations` does."""
    table, _ = rows_and_extrapolations(design, data, name, transform, ranges=())
    return table


def rows_and_extrapolations(
    design: Design, data: Any, name: str, transform: bool, ranges: Sequence[FittedRange]
) -> tuple[Table, list[Extrapolation]]:
    """Return a design's matrix for new cases, and those that lie outside some curve's range.

    Parameters
    ----------
    design : Design
    data : table or array_like
        The variables of the design's formula, or else the columns of the matrix itself.
    name : str
        What messages call `data`.
    transform : bool
        False says that `data` is the matrix itself, even if the design has a formula.
    ranges : sequence of FittedRange
        Those of the design's curves. They can be compared only with a formula's variables.

    Returns
    -------
    Table
        (n, columns), with a row of NaN for each case that lacks a covariate.
    list of Extrapolation
    """
    if design.intercept_only:
        n, index = count_rows(data, name)
        return Table(name, np.ones((n, 1)), index=index), []
    if design.formula is None or not transform:
        table = _given_matrix(design, data, name)
        check_finite(table)
        incomplete = np.isnan(table.values).any(axis=1)
        table.values[incomplete] = np.nan
        return table, []

    frame, index = labelled(data, name, design.variables)
    if frame is None:
        raise ValueError(
            f"The model has a formula, so {name} must be a DataFrame or a dict with "
            f"{listing(design.variables)}. To pass the design matrix itself, set transform=False."
        )
    complete, factor_values = evaluate_complete(design.factors, frame, name)
    table = Table(name, np.full((len(frame), len(design.names)), np.nan), design.names, index)
    if len(complete) == 0:
        return table, []
    table.values[complete] = design.build(factor_values, len(complete))
    check_finite(table)
    columns = _columns_for_ranges(ranges, frame, complete, factor_values)
    return table, extrapolations(ranges, columns)


def _columns_for_ranges(
    ranges: Sequence[FittedRange],
    frame: pd.DataFrame,
    complete: Array,
    factor_values: Mapping[str, Array],
) -> dict[Hashable, Array]:
    """Return the columns that the ranges are compared with, each with NaN in incomplete rows.

    `factor_values` are for the rows of the frame at the positions `complete`.
    """
    level_codes = {codes_key(factor): values for factor, values in factor_values.items()}
    columns: dict[Hashable, Array] = {}
    for key in {key for fitted in ranges for key in fitted.columns}:
        column = np.full(len(frame), np.nan)
        if key in level_codes:
            column[complete] = level_codes[str(key)]
        elif key in factor_values:
            column[complete] = factor_values[str(key)][:, 0]
        else:
            column[complete] = as_numbers(frame[key].iloc[complete], show(key), None)
        columns[key] = column
    return columns


def _constant_column(design: Design, labels: Sequence[Hashable]) -> tuple[int, float] | None:
    """Return the position and the value of the column that new data may leave out."""
    if design.formula is not None and "Intercept" in labels:
        return labels.index("Intercept"), 1.0
    return design.constant


def _given_matrix(design: Design, data: Any, name: str) -> Table:
    """Read the matrix itself: by the names of its columns where possible, else by position."""
    labels = design.labels or design.names
    constant = _constant_column(design, labels)
    wanted = [label for j, label in enumerate(labels) if not constant or j != constant[0]]
    frame, index = labelled(data, name, wanted)
    if frame is None or not (design.named or all(label in frame.columns for label in wanted)):
        # For a design of one column, a Series that is indexed by text may be that column.
        if design.named and len(labels) > 1:
            require_names_in_row(data, wanted, name)
        return _matrix_by_position(design, data, name)

    require_columns(frame, wanted, name)
    matrix = np.empty((len(frame), len(labels)))
    for j, label in enumerate(labels):
        if constant and label not in frame.columns:
            matrix[:, j] = constant[1]
        else:
            matrix[:, j] = as_numbers(column_of(frame, label, name), show(label), frame.index)
    return Table(name, matrix, labels, index)


def _matrix_by_position(design: Design, data: Any, name: str) -> Table:
    """Read the design's columns in order, with or without those that the fit left out."""
    n_kept = len(design.names)
    table = with_needed_width(data, as_table(data, name), (n_kept, design.width), design.names)
    keep = range(n_kept) if table.width == n_kept else design.keep
    return Table(name, table.values.take(keep, axis=1), design.names, table.index)
