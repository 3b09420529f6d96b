"""Which rows a question is about: new ones, or those of the fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.predictors import ROW_KEYWORDS
from bcell._data.rows import Rows
from bcell._data.sample_ranges import extrapolations_in_sample
from bcell._data.schema import Schema
from bcell._estimation.problem import Problem
from bcell._prediction.extrapolation import Needs, warn_of_extrapolation
from bcell._prediction.reading.unused_responses import warn_of_unused_responses
from bcell._tables.frames import as_frame
from bcell._tables.numeric import Table, common_rows


def has_new_rows(exog: Any, keywords: Mapping[str, Any]) -> bool:
    """Tell whether the arguments describe new rows: by `exog`, an `exog_*` table or an offset."""
    if exog is not None:
        return True
    return any(keywords.get(name) is not None for name in ROW_KEYWORDS if name != "transform")


def table_of(problem: Problem, exog: Any = None) -> pd.DataFrame | None:
    """Return the table in which names of columns are found: that of the new rows, or the fit's."""
    if exog is not None:
        return as_frame(exog, "exog")
    return None if problem.data is None else problem.data.table


def marked_rows_of_fit(problem: Problem) -> Rows:
    """Return the rows of the fit, with those marked that lie outside some curve's range.

    A fitted row can do so, because a response's range is only where that response was observed.
    """
    sample = problem.sample
    return replace(sample.rows, extrapolations=extrapolations_in_sample(sample))


def repeated(row: Rows, n: int) -> Rows:
    """Return n copies of a single row."""
    return row.take(np.zeros(n, dtype=int))


def read_rows(
    problem: Problem, exog: Any, keywords: Mapping[str, Any], paired: Sequence[Table] = ()
) -> Rows:
    """Return the new rows that the arguments describe, or else the rows of the fit.

    `paired` holds other arguments with a value for each row, such as thresholds. They and the
    covariates must agree in length and index, except that whichever has a single row applies to
    every row of the others.
    """
    schema = problem.schema
    is_new = has_new_rows(exog, keywords)
    by_row = [table for table in paired if len(table) != 1]
    # A model without covariates has one law for all rows, so it can do without the fit's.
    if is_new or (schema.is_constant and (by_row or problem.data is None)):
        rows = read_new_rows(schema, exog, **keywords)
    else:
        rows = marked_rows_of_fit(problem)

    must_agree = [(table.name, len(table), table.index) for table in by_row]
    if len(rows) != 1 or not by_row:
        name = "exog" if is_new else "the fit"
        must_agree.insert(0, (name, len(rows), rows.index))
    n, index = common_rows(must_agree)
    if index is None and n == 1:
        index = next((table.index for table in paired if table.index is not None), None)
    if len(rows) != n:
        rows = repeated(rows, n)
    return replace(rows, index=index)


def read_one_row(schema: Schema, exog: Any, keywords: Mapping[str, Any], needed: Needs) -> Rows:
    """Return the single complete row at which a whole law is asked for."""
    rows = read_new_rows(schema, exog, **keywords)
    if len(rows) != 1:
        raise ValueError(
            f"get_distribution takes one row of covariates, but got {len(rows)}. "
            f"For many rows use predict, probability or zscores."
        )
    if not rows.complete.all():
        raise ValueError("The row has a missing covariate, so it has no law. Fill it in.")
    warn_of_extrapolation(schema, rows, needed)
    warn_of_unused_responses(schema, exog)
    return rows
