"""The weights of the rows in an average: `agg_weights`, or the fit's own."""

from __future__ import annotations

from typing import Any

import numpy as np

from bcell._estimation.problem import Problem
from bcell._prediction import empirical
from bcell._prediction.query import Query
from bcell._tables.columns import has_expression, without_expressions
from bcell._tables.frames import as_frame
from bcell._tables.numeric import as_table, column_of, common_rows
from bcell._typing import Array


def look_up_weights(exog: Any, agg_weights: Any) -> Any:
    """Replace a column's name, or a ``pandas.col`` expression, by its values in the new rows."""
    if exog is None or not (isinstance(agg_weights, str) or has_expression(agg_weights)):
        return agg_weights
    frame = as_frame(exog, "exog")
    column = without_expressions(agg_weights, frame, "agg_weights")
    if frame is None or not isinstance(column, str):
        return column
    return column_of(frame, column, "exog")


def read_weights(problem: Problem, query: Query, agg_weights: Any, *, rows_of_fit: bool) -> Array:
    """Return each row's weight in an average, (n,). New rows weigh alike by default."""
    if rows_of_fit:
        return empirical.weights_of(problem).weights
    if agg_weights is None:
        return np.ones(len(query))

    table = as_table(agg_weights, "agg_weights")
    common_rows([("exog", len(query), query.rows.index), (table.name, len(table), table.index)])
    weights = table.values[:, 0]
    if table.width > 1 or not np.isfinite(weights).all() or weights.min() < 0 or not weights.any():
        raise ValueError("agg_weights must be one number a row, none negative and not all 0.")
    return weights
