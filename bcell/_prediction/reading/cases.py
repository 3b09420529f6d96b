"""Cases to score or to impute: rows of covariates together with their responses.

The responses come as `Bounds` of shape (n, p), since a cell may be censored, missing or zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._estimation.problem import Problem
from bcell._input import new_responses
from bcell._prediction.extrapolation import JOINT, POSITIVE_PART, needs, warn_of_extrapolation
from bcell._prediction.query import Query
from bcell._prediction.reading.given import given_positions
from bcell._prediction.reading.rows import has_new_rows, marked_rows_of_fit, repeated
from bcell._tables.numeric import common_rows
from bcell._util.bounds import Bounds


def read_cases_to_score(
    problem: Problem,
    endog: Any,
    exog: Any,
    given: Any,
    keywords: Mapping[str, Any],
    *,
    joint: bool = False,
) -> tuple[Query, Bounds]:
    """Return new cases or the fit's, and warn of any whose scores no data supports.

    `joint` says whether the whole case is scored, and not each response by itself. The fit's own
    cases are the data, so their scores need no warning.
    """
    schema = problem.schema
    if isinstance(given, Mapping | pd.DataFrame | pd.Series):
        raise TypeError("given takes only the names of responses here; endog holds their values.")
    positions = given_positions(schema, given)
    if endog is None and not has_new_rows(exog, keywords):
        cells = problem.sample.cells
        rows = problem.sample.rows
    else:
        rows, cells = _read_new_cases(schema, endog, exog, keywords)

    if rows.extrapolations:
        of_values = needs(~cells.blank, JOINT if joint or positions else POSITIVE_PART)
        # A zero is judged by the zero model alone.
        warn_of_extrapolation(schema, rows, of_values | needs(~cells.missing, ["zero"]))
    known = cells.only(positions) if positions else None
    return Query(schema, rows, positions, known), cells


def read_cases_to_impute(
    problem: Problem, endog: Any, exog: Any, keywords: Mapping[str, Any]
) -> tuple[Query, Bounds]:
    """Return new cases or the fit's, and warn of any whose imputed values no data supports."""
    schema = problem.schema
    if endog is None and not has_new_rows(exog, keywords):
        cells = problem.sample.cells
        rows = marked_rows_of_fit(problem)
    else:
        rows, cells = _read_new_cases(schema, endog, exog, keywords)

    if rows.extrapolations:
        incomplete = (cells.missing | cells.censored).any(axis=1, keepdims=True)  # (n, 1)
        of_values = needs(incomplete & ~cells.zero, JOINT)
        # Only a missing cell may turn out to be a zero.
        warn_of_extrapolation(schema, rows, of_values | needs(cells.missing, ["zero"]))
    return Query(schema, rows), cells


def _read_new_cases(
    schema: Schema, endog: Any, exog: Any, keywords: Mapping[str, Any]
) -> tuple[Rows, Bounds]:
    """Return the covariates and the responses. With a formula, one table may hold both."""
    if schema.formula is not None and not schema.is_constant:
        if endog is None:
            endog = exog
        elif exog is None:
            exog = endog
    if endog is None:
        raise ValueError("New covariates need their responses too. Pass endog.")

    cells, endog_index = new_responses(schema, endog)
    n = len(cells.lower)
    rows = read_new_rows(schema, exog, nrows=n, **keywords)
    if len(rows) == 1 and rows.index is None:
        rows = repeated(rows, n)
    _, index = common_rows([("endog", n, endog_index), ("exog", len(rows), rows.index)])
    return replace(rows, index=index), cells
