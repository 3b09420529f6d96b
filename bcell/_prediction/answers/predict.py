"""Predictions of a quantity, without or with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bcell._data.predictors import ROW_KEYWORDS
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Problem
from bcell._prediction.extrapolation import warn_of_extrapolation
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.lookup import look_up
from bcell._prediction.quantities.parameters import Parameter
from bcell._prediction.query import Query
from bcell._prediction.reading.given import given_in_exog, read_query
from bcell._prediction.reading.unused_responses import warn_of_unused_responses
from bcell._prediction.uncertainty.intervals import with_intervals
from bcell._prediction.uncertainty.prediction_results import PredictionResults
from bcell._util import options


def predict(
    problem: Problem, estimate: Estimate, exog: Any, which: str, keywords: Mapping[str, Any]
) -> Any:
    """Predict at any estimate. The keywords are those of the results' ``predict``."""
    quantity, query = read_request(problem, exog, which, keywords)
    linked = quantity.at(estimate, query)
    return query.table(quantity.natural(linked), quantity.columns)


def get_prediction(
    fit: Fit, exog: Any, which: str, keywords: Mapping[str, Any]
) -> PredictionResults:
    """Return what `predict` gives at the fit's estimate, with standard errors and intervals."""
    quantity, query = read_request(fit.problem, exog, which, keywords)
    return with_intervals(fit, quantity, query)


def read_request(
    problem: Problem, exog: Any, which: str, keywords: Mapping[str, Any]
) -> tuple[Quantity, Query]:
    """Return what is to be predicted and for which rows, after checking the arguments."""
    options.refuse_unknown(keywords, "predict", ("which", "q", "trim", "given", *ROW_KEYWORDS))
    name, kind = look_up(which)
    option = _option_of(kind, name, keywords)
    given = keywords.get("given")
    row_keywords = {key: keywords[key] for key in ROW_KEYWORDS if key in keywords}

    query = read_query(problem, exog, given, row_keywords)
    if query.given and not kind.takes_given:
        raise ValueError(
            f"given works with medians and quantiles, not with which={name!r}. For one row, "
            f"get_distribution(exog).conditional(...) is the whole conditional law."
        )
    quantity = kind.of(problem.layout, query, option)

    warn_of_extrapolation(query.schema, query.rows, quantity.needs(query))
    # The warning recommends `given`, which no parameter takes.
    if not isinstance(quantity, Parameter):
        warn_of_unused_responses(query.schema, exog, given_in_exog(query, given))
    return quantity, query


def _option_of(kind: type[Quantity], name: str, keywords: Mapping[str, Any]) -> Any:
    """Return the value of the keyword that this kind of quantity takes, and refuse the others."""
    q = keywords.get("q")
    trim = keywords.get("trim")
    if kind.option == "q" and q is None:
        raise ValueError("which='quantile' needs q, such as q=0.9 or q=[0.03, 0.5, 0.97].")
    if kind.option != "q" and q is not None:
        raise ValueError(f"q does not apply to which={name!r}. Pass which='quantile' with it.")
    if kind.option != "trim" and trim is not None:
        raise ValueError(f"trim does not apply to which={name!r}. Pass which='mean' with it.")
    return None if kind.option is None else keywords.get(kind.option)
