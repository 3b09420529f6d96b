"""A reference chart as a table: the parameters and the centile lines along a grid.

For the normal family the parameters are Cole's L, M and S, from which readers usually compute the
line at a z-score as

    M (1 + L S z)**(1 / L).

That formula ignores the truncation of the law. The table's lines are exact, and it reports how far
the formula misses them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.new_cases.tables import labelled
from bcell._data.predictors import ROW_KEYWORDS
from bcell._data.schema import Schema
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Problem
from bcell._prediction.extrapolation import EVERY_CELL, JOINT, needs, warn_of_extrapolation
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.parameters import (
    Correlation,
    FamilyShape,
    Lambda,
    Mu,
    Scale,
    ZeroShare,
)
from bcell._prediction.quantities.quantiles import Quantile, checked_levels
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import has_new_rows, read_rows
from bcell._prediction.reading.unused_responses import unused_responses
from bcell._typing import Array
from bcell._util import options
from bcell._util.messages import listing, show, warn
from bcell.families import Normal

#: The levels of a chart's lines, unless the user gives others.
CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)
#: A little beyond this z-score, at about 8.3, a level rounds to 1.
_LARGEST_Z = 8.0
#: A chart is printed to about three digits, so a smaller relative error does not show.
_VISIBLE = 0.005
#: The columns of each response's parameters, for the normal family and for any other.
_LMS_COLUMNS: dict[str, type[Quantity]] = {"L": Lambda, "M": Mu, "S": Scale}
_PLAIN_COLUMNS: dict[str, type[Quantity]] = {"mu": Mu, "scale": Scale, "lambda": Lambda}


def reference_table(
    fit: Fit, exog: Any, q: Any, z: Any, keywords: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the table. The arguments are those of the results' ``reference_table``."""
    options.refuse_unknown(keywords, "reference_table", ("q", "z", *ROW_KEYWORDS))
    layout = fit.problem.layout
    lines = _levels_of_lines(q, z)
    levels = np.array(list(lines.values()))
    query = _read_grid(fit.problem, exog, keywords, len(lines))

    quantiles = _predicted(fit, query, Quantile.of(layout, query, levels))  # (n, p, lines)
    by_response = _parameters_by_response(fit, query)
    shared = _shared_parameters(fit, query)
    grid = _covariates(query, exog)
    has_lms_formula = isinstance(layout.family, Normal) and not layout.zero_models

    tables = []
    worst_errors = {}
    for k, label in enumerate(query.labels):
        columns: dict[Hashable, Array] = {name: x[:, k] for name, x in by_response.items()}
        if has_lms_formula:
            columns["LMS_error"] = _lms_errors(columns, quantiles[:, k], levels)
            worst_errors[show(label)] = np.nanmax(columns["LMS_error"], initial=0)
        columns.update(shared)
        columns.update(zip(lines, quantiles[:, k].T, strict=True))
        response = {"response": [label] * len(grid)} if layout.p > 1 else {}
        tables.append(pd.concat([pd.DataFrame(response), grid, pd.DataFrame(columns)], axis=1))
    _warn_of_lms_errors(worst_errors)
    return pd.concat(tables, ignore_index=True)


def _levels_of_lines(q: Any, z: Any) -> dict[str, float]:
    """Return each line's level by the name of its column, such as "P97" or "z-2"."""
    if q is None and z is None:
        q = CENTILES
    levels = np.empty(0) if q is None else checked_levels(q)
    scores = np.atleast_1d(np.asarray([] if z is None else z))
    is_vector = scores.ndim == 1 and scores.dtype.kind in "fiu"
    if not is_vector or not (np.abs(scores) <= _LARGEST_Z).all():
        raise ValueError(f"z must be one or more z-scores, such as [-2, 0, 2], but is {z!r}.")

    lines = {f"P{100 * level:.6g}": float(level) for level in levels}
    for score in scores.tolist():
        name = f"z{score:+g}" if score else "z0"
        lines[name] = float(special.ndtr(score))
    if len(lines) < np.unique(levels).size + np.unique(scores).size:
        warn(
            f"Some of q or z are equal to six digits, and so share one of the columns "
            f"{listing(lines)}. For such levels call predict with which='quantile'.",
            ValueWarning,
        )
    return lines


def _read_grid(problem: Problem, exog: Any, keywords: Mapping[str, Any], n_lines: int) -> Query:
    """Return the rows of the grid, which is a single row for a model without covariates."""
    schema = problem.schema
    if has_new_rows(exog, keywords):
        rows = read_rows(problem, exog, keywords)
    elif schema.is_constant:
        rows = read_new_rows(schema)
    else:
        raise ValueError(
            "reference_table needs a grid of covariates, such as {'age': range(2, 20)}."
        )
    options.VALUES.check(len(rows) * problem.layout.p * n_lines, "exog, with these lines,")
    warn_of_extrapolation(schema, rows, needs(EVERY_CELL, JOINT))
    _warn_of_responses_in_grid(schema, exog)
    _warn_of_other_keys(schema, exog)
    return Query(schema, rows)


def _predicted(fit: Fit, query: Query, quantity: Quantity) -> Array:
    return quantity.natural(quantity.at(fit.estimate, query))


def _parameters_by_response(fit: Fit, query: Query) -> dict[str, Array]:
    """Return the parameters that each response has, as (n, p) by the name of their column."""
    layout = fit.problem.layout
    kinds = _LMS_COLUMNS if isinstance(layout.family, Normal) else _PLAIN_COLUMNS
    if layout.zero_models:
        kinds = kinds | {"zero": ZeroShare}
    return {
        name: _predicted(fit, query, kind.of(layout, query))[:, :, 0]
        for name, kind in kinds.items()
    }


def _shared_parameters(fit: Fit, query: Query) -> dict[Hashable, Array]:
    """Return the shapes and the correlations, as (n,) by the name of their column."""
    layout = fit.problem.layout
    columns: dict[Hashable, Array] = {}
    if layout.family.shapes:
        shapes = FamilyShape.of(layout, query)
        values = _predicted(fit, query, shapes)
        for j, name in enumerate(shapes.columns.labels):
            columns[name] = values[:, j, 0]
    if layout.p > 1:
        correlations = Correlation.of(layout, query)
        values = _predicted(fit, query, correlations)
        for j, pair in enumerate(correlations.columns.labels):
            columns[f"correlation[{pair}]"] = values[:, j, 0]
    return columns


def _covariates(query: Query, exog: Any) -> pd.DataFrame:
    """Return the grid as it was given, as far as the model reads it."""
    schema = query.schema
    positions = range(len(query))
    if exog is None:
        return pd.DataFrame(index=positions)
    read = [*schema.variables, *schema.offset_columns]
    frame = labelled(exog, "exog", read)[0]
    if frame is None:
        frame = pd.DataFrame(query.rows.exog[0], columns=list(schema.location[0].names))
    columns = [column for column in frame.columns if column in read]
    grid = frame[columns].reset_index(drop=True)
    # A single row of `exog` applies to every row of a longer offset or `exog_*` table.
    return grid.reindex(positions, method="ffill")


def _lms_errors(parameters: Mapping[Hashable, Array], lines: Array, levels: Array) -> Array:
    """Return each row's largest relative error of the LMS formula, against the (n, levels) lines.

    It is infinite where the formula has no value, because 1 + L S z is negative.
    """
    lmbda = parameters["L"][:, None]
    mu = parameters["M"][:, None]
    scale = parameters["S"][:, None]
    with np.errstate(all="ignore"):
        by_formula = mu * special.inv_boxcox(scale * special.ndtri(levels), lmbda)
        errors = np.abs(by_formula / lines - 1)
    has_no_value = np.isnan(errors) & ~np.isnan(lines)
    return np.asarray(np.where(has_no_value, np.inf, errors).max(axis=1))


def _warn_of_lms_errors(worst_errors: Mapping[str, float]) -> None:
    """Warn of the responses whose lines the LMS formula misses by enough to show in print."""
    misses = []
    for response, error in worst_errors.items():
        if error == np.inf:
            misses.append(f"{response} by having no value for some")
        elif error > _VISIBLE:
            misses.append(f"{response} by up to {error:.1%}")
    if misses:
        warn(
            f"The usual formula M (1 + L S z)**(1 / L) ignores truncation, and here misses the "
            f"exact lines of {' and '.join(misses)}. The table's lines are exact, and its column "
            f"LMS_error shows the rows. Publish the lines, not L, M and S alone.",
            ValueWarning,
        )


def _warn_of_responses_in_grid(schema: Schema, exog: Any) -> None:
    """Warn of a grid that holds a response, as if the lines were conditional on it."""
    unused = unused_responses(schema, exog)
    if not unused:
        return
    way_out = "To place a value on the chart, call zscores."
    if len(unused) < len(schema.labels):
        given = show(unused[0] if len(unused) == 1 else unused)
        way_out = (
            f"For centiles given its values, call predict(grid, 'quantile', q, given={given})."
        )
    warn(
        f"The grid has the response {listing(unused)}, which reference_table does not use: its "
        f"lines are for all cases with those covariates. {way_out} Otherwise leave it out of the "
        f"grid.",
        SpecificationWarning,
    )


def _warn_of_other_keys(schema: Schema, exog: Any) -> None:
    """Warn of a grid that was written out with a covariate that the model does not have."""
    if not isinstance(exog, Mapping) or schema.formula is None:
        return
    known = (*schema.variables, *schema.offset_columns, *schema.labels)
    others = [key for key in exog if key not in known]
    if others:
        warn(
            f"The model has no covariate {listing(others)}, so the table does not depend on it. "
            f"Leave it out of the grid, or add it to the formula.",
            SpecificationWarning,
        )
