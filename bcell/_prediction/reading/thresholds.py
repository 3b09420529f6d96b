"""The arguments `lower` and `upper` of a probability.

Each may be one number, one for each response, one for each row, a table of both, or a dict by
response. In place of numbers there may be a column's name or a ``pandas.col`` expression.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.schema import Schema
from bcell._estimation.problem import Problem
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import read_rows, table_of
from bcell._tables.columns import has_expression, without_expressions
from bcell._tables.numeric import Table, as_table, by_name
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import show, tally


def read_thresholds(
    problem: Problem, exog: Any, lower: Any, upper: Any, keywords: Mapping[str, Any]
) -> Query:
    """Return the rows of a probability, with their (n, p) thresholds."""
    lower_columns = _read_side(problem, exog, lower, "lower", -np.inf)
    upper_columns = _read_side(problem, exog, upper, "upper", np.inf)
    rows = read_rows(problem, exog, keywords, [*lower_columns, *upper_columns])
    thresholds = Bounds(_stacked(lower_columns, len(rows)), _stacked(upper_columns, len(rows)))

    for k, label in enumerate(problem.schema.labels):
        crossed = thresholds.lower[:, k] > thresholds.upper[:, k]
        if crossed.any():
            raise ValueError(
                f"lower is above upper for {show(label)} in "
                f"{tally(crossed, rows.index, 'row{s}')}. Swap or correct the thresholds."
            )
    return Query(problem.schema, rows, thresholds=thresholds)


def columns_named_in(thresholds: Any) -> list[str]:
    """Return the names of the columns that `lower` or `upper` is read from."""
    values = thresholds.values() if isinstance(thresholds, Mapping) else [thresholds]
    return [value for value in values if isinstance(value, str)]


def _stacked(columns: list[Table], n: int) -> Array:
    return np.hstack([np.broadcast_to(column.values, (n, 1)) for column in columns])


def _read_side(problem: Problem, exog: Any, value: Any, name: str, open_end: float) -> list[Table]:
    """Return a column for each response, with one threshold or with one for each row.

    `name` is "lower" or "upper". A response without a threshold gets `open_end`.
    """
    schema = problem.schema
    if has_expression(value):
        value = without_expressions(value, table_of(problem, exog), name)
    columns = []
    for label, entry in zip(schema.labels, _by_response(schema, value, name), strict=True):
        title = f"{name}[{show(label)}]"
        numbers = open_end if entry is None else _looked_up(problem, exog, entry, title)
        if isinstance(numbers, str):
            numbers = [numbers]
        column = as_table(numbers, title)
        if column.width != 1:
            raise ValueError(f"{column.name} must be one threshold, or one a row.")
        columns.append(column)
    return columns


def _by_response(schema: Schema, value: Any, name: str) -> list[Any]:
    """Split the argument into an entry for each response, which is None where it has none."""
    p = len(schema.labels)
    value = _without_series(schema, by_name(value, schema.labels))
    if isinstance(value, Mapping | pd.DataFrame):
        if_repeated = f"{name} names a response twice. Name each once."
        positions = schema.known_as.distinct_positions(value, if_repeated)
        entries = {k: value[key] for k, key in zip(positions, value, strict=True)}
        return [entries.get(k) for k in range(p)]

    shape = np.shape(value)
    if not shape or (p == 1 and len(shape) == 1):
        return [value] * p
    if shape == (p,):
        return list(value)
    if len(shape) == 2 and shape[1] == p:
        return list(np.asarray(value).T)
    raise ValueError(
        f"{name} has shape {shape}, but there are {p} responses. Give one "
        f"threshold for each, a row of them for each case, or a dict by response name."
    )


def _without_series(schema: Schema, value: Any) -> Any:
    """Turn a Series into one response's column, or into a dict of one threshold a response."""
    if not isinstance(value, pd.Series):
        return value
    labels = schema.labels
    if len(value) <= len(labels) and all(key in labels for key in value.index):
        return value.to_dict()
    if len(labels) == 1:
        return {labels[0]: value}
    if value.name in labels:
        return value.to_frame()
    return value.to_dict()


def _looked_up(problem: Problem, exog: Any, entry: Any, title: str) -> Any:
    """Return the column that a name stands for, and leave anything else as it is.

    On the fit's own rows, a column as long as the original table loses the rows that the fit
    dropped.
    """
    if exog is not None:
        has_columns = isinstance(exog, Mapping | pd.DataFrame)
        if isinstance(entry, str) and has_columns and entry in exog:
            return exog[entry]
        return entry

    sample = problem.data
    if sample is None:
        return entry
    table = sample.table
    if isinstance(entry, str):
        if table is not None and entry in table:
            return sample.align(entry, title)
        return entry
    rows_were_dropped = sample.n_given != len(sample.endog)
    if (
        np.shape(entry) == (sample.n_given,)
        and rows_were_dropped
        and not problem.schema.is_constant
    ):
        return sample.align(entry, title)
    return entry
