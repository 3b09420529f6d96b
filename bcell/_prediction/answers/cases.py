"""The questions that are put to a fit's laws, from the user's arguments to a labelled answer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.predictors import ROW_KEYWORDS
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._distributions.frozen.arguments import generator
from bcell._estimation.fit import Fit
from bcell._prediction import empirical, scores
from bcell._prediction.extrapolation import (
    EVERY_CELL,
    JOINT,
    POSITIVE_PART,
    needs,
    warn_of_extrapolation,
)
from bcell._prediction.imputation import imputed
from bcell._prediction.quantities.probabilities import probabilities_of
from bcell._prediction.query import (
    Query,
    is_new,
    read_cases,
    read_rows,
    read_thresholds,
    warn_of_unused_responses,
)
from bcell._tables.columns import has_expression, without_expressions
from bcell._tables.numeric import as_frame, as_table, column_of, common_rows
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.bounds import Bounds
from bcell._util.messages import show, tally

Keywords = Mapping[str, Any]


def one_row(schema: Schema, exog: Any, kwargs: Keywords, needed: dict[str, Array]) -> Rows:
    """Read the row of a law. `needed` is as in `warn_of_extrapolation`."""
    rows = schema.new_rows(exog, **kwargs)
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


def distribution(fit: Fit, exog: Any, kwargs: Keywords) -> Any:
    """Return the law at one row."""
    _options.refuse_unknown(kwargs, "get_distribution", ROW_KEYWORDS)
    schema = fit.problem.schema
    rows = one_row(schema, exog, kwargs, needs(EVERY_CELL, JOINT))
    return Query(schema, rows).laws(fit.estimate).distribution(0)


def _averaging(fit: Fit, query: Query, own: bool, average: bool, given: Any) -> Array | None:
    """Return the rows' weights in an average, if one is wanted."""
    if given is not None and (own or not average):
        raise ValueError(
            "agg_weights is for average=True over new rows. The fit's rows have their own weights."
        )
    if not average:
        return None
    if given is None:
        return empirical.weights_of(fit.problem)[0] if own else np.ones(len(query.rows))
    table = as_table(given, "agg_weights")
    common_rows(
        [("exog", len(query.rows), query.rows.index), (table.name, len(table), table.index)]
    )
    weights = table.values[:, 0]
    if table.width > 1 or not (np.isfinite(weights).all() and weights.min() >= 0 < weights.sum()):
        raise ValueError("agg_weights must be one number a row, none negative and not all 0.")
    return weights


def _column_of_new_rows(exog: Any, column: Any, name: str) -> Any:
    """Return the values that a column's name or a ``pandas.col`` expression stands for."""
    frame = as_frame(exog, "exog")
    column = without_expressions(column, frame, name)
    if frame is None or not isinstance(column, str):
        return column
    return column_of(frame, column, "exog")


def _columns_named(thresholds: Any) -> list[str]:
    """Return the columns that thresholds are read from."""
    values = thresholds.values() if isinstance(thresholds, Mapping) else [thresholds]
    return [value for value in values if isinstance(value, str)]


def probability(
    fit: Fit,
    exog: Any,
    lower: Any,
    upper: Any,
    joint: bool,
    alpha: Any,
    average: bool,
    agg_weights: Any,
    kwargs: Keywords,
) -> Any:
    """Return the probabilities of lying between thresholds."""
    known = ("lower", "upper", "joint", "alpha", "average", "agg_weights", *ROW_KEYWORDS)
    _options.refuse_unknown(kwargs, "probability", known)
    if lower is None and upper is None:
        raise ValueError("probability needs thresholds. Pass lower, upper or both.")
    joint = _options.flag(joint, "joint")
    average = _options.flag(average, "average")
    if exog is not None and (isinstance(agg_weights, str) or has_expression(agg_weights)):
        agg_weights = _column_of_new_rows(exog, agg_weights, "agg_weights")
    schema = fit.problem.schema
    tables = read_thresholds(fit.problem, exog, lower, "lower", -np.inf)
    tables += read_thresholds(fit.problem, exog, upper, "upper", np.inf)
    query = Query(schema, read_rows(fit.problem, exog, kwargs, tables))
    n, index = len(query.rows), query.rows.index
    low, high = np.hsplit(np.hstack([np.broadcast_to(t.values, (n, 1)) for t in tables]), 2)
    for label, crossed in zip(schema.labels, (low > high).T, strict=True):
        if crossed.any():
            raise ValueError(
                f"lower is above upper for {show(label)} in {tally(crossed, index, 'row{s}')}. "
                f"Swap or correct the thresholds."
            )
    # A threshold of 0 asks about the zero model alone, and an open side about nothing.
    among_positive = (low > 0) | ((high > 0) & (high < np.inf))
    needed = needs(among_positive, JOINT if joint else POSITIVE_PART)
    needed |= needs((low >= 0) | (high < np.inf), ["zero"])
    warn_of_extrapolation(schema, query.rows, needed)
    warn_of_unused_responses(schema, exog, _columns_named(lower) + _columns_named(upper))
    own = (
        fit.problem.data is not None
        and not is_new(exog, kwargs)
        and n == len(fit.problem.data.endog)
    )
    weights, query = (
        _averaging(fit, query, own, average, agg_weights),
        replace(query, between=Bounds(low, high)),
    )
    found = probabilities_of(fit, query, joint, alpha, weights, own)
    unasked = ((low == -np.inf) & (high == np.inf)).all(axis=0)
    if joint or unasked.all() or not unasked.any() or (alpha is None and not average):
        return found
    labels = [label for label, left in zip(schema.labels, unasked, strict=True) if left]
    return found.drop(labels) if average else found.drop(columns=labels, level=0)


def zscores(fit: Fit, endog: Any, exog: Any, given: Any, randomize: bool, kwargs: Keywords) -> Any:
    """Return each response's z-score."""
    _options.refuse_unknown(kwargs, "zscores", ("given", "randomize", *ROW_KEYWORDS))
    randomize = _options.flag(randomize, "randomize")
    query, y = read_cases(fit.problem, endog, exog, given, kwargs)
    return query.table(scores.zscores(fit.estimate, query, y, randomize))


def joint_score(fit: Fit, endog: Any, exog: Any, randomize: bool, kwargs: Keywords) -> pd.DataFrame:
    """Return each whole case's score."""
    _options.refuse_unknown(kwargs, "joint_score", ("randomize", *ROW_KEYWORDS))
    randomize = _options.flag(randomize, "randomize")
    query, y = read_cases(fit.problem, endog, exog, None, kwargs, "joint")
    values = scores.joint_scores(fit.estimate, query, y, randomize)
    return pd.DataFrame(values, index=query.rows.index, columns=["distance", "pvalue", "zscore"])


def logpdf(fit: Fit, endog: Any, exog: Any, given: Any, kwargs: Keywords) -> Any:
    """Return each case's log-likelihood."""
    _options.refuse_unknown(kwargs, "logpdf", ("given", *ROW_KEYWORDS))
    query, y = read_cases(fit.problem, endog, exog, given, kwargs, "joint")
    return query.series(scores.log_likelihoods(fit.estimate, query, y), "logpdf")


def impute(fit: Fit, endog: Any, exog: Any, n: Any, random_state: Any, kwargs: Keywords) -> Any:
    """Return the responses with their cells filled: by medians, or by draws in `n` tables."""
    _options.refuse_unknown(kwargs, "impute", ("n", "random_state", *ROW_KEYWORDS))
    query, cells = read_cases(fit.problem, endog, exog, None, kwargs, "impute")
    if n is None:
        if random_state is not None:
            raise ValueError("Medians are not random. Pass n, the number of tables of draws, too.")
        return query.table(imputed(fit.estimate, query, cells))
    count = _options.count(n, "n", limit=_options.TABLES)
    request = f"n, with {len(query.rows):,} rows in each table,"
    _options.VALUES.check(count * cells.lower.size, request)
    rng = generator(random_state)
    if np.isnan(fit.estimate.root).any():
        raise ValueError(
            "This fit has no standard errors, so draws cannot carry the uncertainty of its "
            "estimates. Fit a simpler model, or leave out n to get medians."
        )
    return [query.table(imputed(fit.estimate, query, cells, rng)) for _ in range(count)]


def rvs(fit: Fit, exog: Any, size: Any, random_state: Any, kwargs: Keywords) -> Any:
    """Return one draw for each row as a table, or `size` draws as an array."""
    _options.refuse_unknown(kwargs, "rvs", ("size", "random_state", *ROW_KEYWORDS))
    count, rng = 1 if size is None else _options.count(size, "size", 0), generator(random_state)
    query = Query(fit.problem.schema, read_rows(fit.problem, exog, kwargs))
    values = count * len(query.rows) * len(query.labels)
    _options.VALUES.check(values, f"size, for {len(query.rows):,} rows,")
    warn_of_extrapolation(query.schema, query.rows, needs(EVERY_CELL, JOINT))
    warn_of_unused_responses(query.schema, exog)
    draws = np.full((count, len(query.rows), len(query.labels)), np.nan)
    if count and (at := np.flatnonzero(query.usable)).size:
        draws[:, at] = query.take(at).laws(fit.estimate).sample(rng, count)
    return query.table(draws[0]) if size is None else draws
