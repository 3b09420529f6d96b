"""The probability of lying between thresholds, for each row or averaged over the rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.predictors import ROW_KEYWORDS
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Problem
from bcell._prediction.extrapolation import warn_of_extrapolation
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.probabilities import (
    PROBABILITY,
    JointProbability,
    MarginalProbability,
)
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import has_new_rows
from bcell._prediction.reading.thresholds import columns_named_in, read_thresholds
from bcell._prediction.reading.unused_responses import warn_of_unused_responses
from bcell._prediction.reading.weights import look_up_weights, read_weights
from bcell._prediction.uncertainty.averages import summary_of_average
from bcell._prediction.uncertainty.intervals import with_intervals
from bcell._typing import Array
from bcell._util import options


def probability(
    fit: Fit,
    exog: Any,
    lower: Any,
    upper: Any,
    keywords: Mapping[str, Any],
    *,
    joint: bool,
    alpha: float | None,
    average: bool,
    agg_weights: Any,
) -> Any:
    """Return the probabilities. The arguments are those of the results' ``probability``."""
    known = ("lower", "upper", "joint", "alpha", "average", "agg_weights", *ROW_KEYWORDS)
    options.refuse_unknown(keywords, "probability", known)
    if lower is None and upper is None:
        raise ValueError("probability needs thresholds. Pass lower, upper or both.")
    joint = options.flag(joint, "joint")
    average = options.flag(average, "average")
    agg_weights = look_up_weights(exog, agg_weights)

    problem = fit.problem
    query = read_thresholds(problem, exog, lower, upper, keywords)
    kind = JointProbability if joint else MarginalProbability
    quantity = kind.of(problem.layout, query)
    warn_of_extrapolation(query.schema, query.rows, quantity.needs(query))
    warn_of_unused_responses(query.schema, exog, columns_named_in(lower) + columns_named_in(upper))

    rows_of_fit = not has_new_rows(exog, keywords) and _has_length_of_sample(problem, query)
    if agg_weights is not None and (rows_of_fit or not average):
        raise ValueError(
            "agg_weights is for average=True over new rows. The fit's rows have their own weights."
        )
    if not average:
        return _by_row(fit, quantity, query, alpha, joint=joint)
    weights = read_weights(problem, query, agg_weights, rows_of_fit=rows_of_fit)
    return _averaged(fit, quantity, query, alpha, weights, joint=joint, rows_of_fit=rows_of_fit)


def _has_length_of_sample(problem: Problem, query: Query) -> bool:
    """Tell whether the rows can be the fit's. Without covariates, thresholds set their number."""
    return problem.data is not None and len(query) == len(problem.data.endog)


def _by_row(fit: Fit, quantity: Quantity, query: Query, alpha: float | None, *, joint: bool) -> Any:
    """Return each row's probabilities, with standard errors and intervals if there is an alpha."""
    if alpha is None:
        values = quantity.natural(quantity.at(fit.estimate, query))
        return query.series(values[:, 0, 0], PROBABILITY) if joint else query.table(values)
    summary = with_intervals(fit, quantity, query).summary_frame(alpha)
    unasked = [] if joint else _responses_without_threshold(query)
    return summary.drop(columns=unasked, level=0) if unasked else summary


def _averaged(
    fit: Fit,
    quantity: Quantity,
    query: Query,
    alpha: float | None,
    weights: Array,
    *,
    joint: bool,
    rows_of_fit: bool,
) -> Any:
    """Return the rows' mean probabilities, with errors and intervals if there is an alpha."""
    log_odds = quantity.at(fit.estimate, query)
    if not len(query):
        raise ValueError("'exog' has no rows, so there is nothing to average. Give at least one.")
    if np.isnan(log_odds).any():
        raise ValueError(
            "Some rows lack a covariate or a threshold, so the rows have no average. Drop them."
        )

    table: pd.Series | pd.DataFrame
    if alpha is None:
        by_row = quantity.natural(log_odds)[:, :, 0]
        means = np.average(by_row, axis=0, weights=weights)
        if joint:
            return float(means[0])
        table = pd.Series(means, index=query.labels, name=PROBABILITY)
    else:
        table = summary_of_average(
            fit, quantity, query, log_odds, weights, alpha, rows_of_fit=rows_of_fit
        )
    unasked = [] if joint else _responses_without_threshold(query)
    return table.drop(unasked) if unasked else table


def _responses_without_threshold(query: Query) -> list[Hashable]:
    """Return the responses that averages and intervals leave out. They never leave out all."""
    assert query.thresholds is not None
    lower, upper = query.thresholds
    is_open = ((lower == -np.inf) & (upper == np.inf)).all(axis=0)  # (p,)
    if is_open.all():
        return []
    return [query.schema.labels[k] for k in np.flatnonzero(is_open)]
