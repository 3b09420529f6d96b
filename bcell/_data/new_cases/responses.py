"""Read the responses of new cases, and censor them as those of the fit were."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._data.incomplete.cells import read_cells, response_table, stand_ins
from bcell._data.incomplete.censoring import Incomplete, bounds_of
from bcell._data.incomplete.limits import BELOW, LIMIT_KEYWORDS, Limits, read_limit
from bcell._data.new_cases.tables import labelled, require_names_in_row, with_needed_width
from bcell._data.schema import Schema
from bcell._formula.designs import evaluate_complete
from bcell._formula.factors import Factor
from bcell._tables.frames import by_name, column_of
from bcell._tables.numeric import Table, as_numbers, as_table
from bcell._util.bounds import Bounds
from bcell._util.messages import show, tally, warn


def read_new_responses(
    schema: Schema, endog: Any, responses: Sequence[int] | None = None
) -> tuple[Table, Bounds]:
    """Read the responses of new cases.

    They are censored at the fit's limits, if those are numbers or columns of the new table.

    Parameters
    ----------
    schema : Schema
        Of the fit.
    endog : table or array_like
    responses : sequence of int, optional
        The positions of the m responses that `endog` holds. By default it holds all.

    Returns
    -------
    Table
        (n, m), the numbers before censoring, with their labels and the caller's index.
    Bounds
        (n, m), what is known of each cell.
    """
    positions = range(len(schema.labels)) if responses is None else responses
    labels = [schema.labels[k] for k in positions]
    factors = None if schema.left is None else [schema.left[k] for k in positions]
    if schema.named:
        endog = by_name(endog, schema.labels)
        is_named_series = isinstance(endog, pd.Series) and endog.name in schema.labels
        # One response's column must not pass for another's.
        if is_named_series and not any(label in endog.index for label in labels):
            endog = endog.to_frame()
    table, cells = _read_table(endog, labels, factors, schema.named)

    fitted = [schema.incomplete[k] for k in positions] if schema.incomplete else []
    limits = _limits_of_fit(endog, table, cells, fitted)
    zeros = [response.zeros for response in fitted] or [False] * table.width
    bounds = bounds_of(table, cells, limits, zeros, fitted)
    return table, bounds or Bounds(table.values, table.values)


def _read_table(
    endog: Any, labels: Sequence[Hashable], factors: Sequence[Factor] | None, named: bool
) -> tuple[Table, dict[int, Bounds]]:
    """Return the responses as `response_table` does: by name where possible, else by position.

    `factors` are a formula's responses, and `named` says whether those of the fit had labels.
    """
    variables = list(dict.fromkeys(label for factor in factors or () for label in factor.kinds))
    frame, index = labelled(endog, "endog", variables or labels)
    if frame is None and variables:
        frame, index = labelled(endog, "endog", labels)
    if frame is not None and (named or all(label in frame.columns for label in labels)):
        return _read_by_name(frame, index, labels, factors)

    as_given, cells = response_table(endog, "endog")
    table = with_needed_width(endog, as_given, [len(labels)], [str(label) for label in labels])
    if cells and table.width != as_given.width:
        # The vector was one row, so each of its cells belongs to another response.
        cells = {k: cells[0].take(np.array([k])) for k in range(table.width)}
    if named and len(labels) > 1:
        require_names_in_row(endog, labels, "endog")
    return replace(table, labels=tuple(labels)), cells


def _read_by_name(
    frame: pd.DataFrame,
    index: pd.Index | None,
    labels: Sequence[Hashable],
    factors: Sequence[Factor] | None,
) -> tuple[Table, dict[int, Bounds]]:
    """Take each response from its column, or compute one such as ``I(y * 10)`` that has none."""
    values = np.full((len(frame), len(labels)), np.nan)
    cells = {}
    for k, label in enumerate(labels):
        factor = None if factors is None or label in frame.columns else factors[k]
        if factor is not None and not factor.bare:
            complete, factor_values = evaluate_complete([factor], frame, "endog")
            if len(complete):
                values[complete, k] = factor_values[factor.name][:, 0]
            continue
        column = column_of(frame, label, "endog")
        column_cells = read_cells(column, show(label), frame.index)
        if column_cells is None:
            values[:, k] = as_numbers(column, show(label), frame.index)
        else:
            values[:, k] = stand_ins(column_cells)
            cells[k] = column_cells
    return Table("endog", values, tuple(labels), index), cells


def _limits_of_fit(
    endog: Any, table: Table, cells: Mapping[int, Bounds], fitted: Sequence[Incomplete]
) -> Limits:
    """Return those limits of the fit that are numbers, or columns that `endog` has too."""
    limits: Limits = {}
    for k, response in enumerate(fitted):
        sides = zip(LIMIT_KEYWORDS, response.limits, response.reach, strict=True)
        for keyword, remembered, reach in sides:
            limit: Any = remembered
            if isinstance(remembered, str):
                frame, _ = labelled(endog, "endog", [remembered])
                limit = None if frame is None else frame.get(remembered)
            if limit is not None:
                title = f"{keyword}[{table.title(k)}]"
                limits[keyword, k] = read_limit(limit, title, len(table), as_table)
            elif reach is not None and k not in cells:
                _warn_of_lacking_limits(table, k, keyword, reach, remembered)
    return limits


def _warn_of_lacking_limits(table: Table, k: int, keyword: str, reach: float, column: Any) -> None:
    """Warn of plain numbers at or beyond `reach`, where limits by row censored cases of the fit.

    `column` is the name of the column that held those limits, or None.
    """
    y = table.values[:, k]
    doubtful = y <= reach if keyword == BELOW else y >= reach
    if not doubtful.any():
        return
    sign = "<" if keyword == BELOW else ">"
    add = "" if column is None else f"add the column {column!r}, or "
    warn(
        f"The fit's {keyword} differed by row, and these cases have none. {table.title(k)} has "
        f"{tally(doubtful, table.index, 'value{s}')} where the fit had censored ones, now "
        f"taken as exact. If any is censored, {add}write it as text: '{sign}{reach:g}'.",
        ValueWarning,
    )
