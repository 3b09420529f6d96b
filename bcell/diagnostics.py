"""Checks of a fit: distances, case weights, influence, centile coverage and Q statistics.

Quantile residuals and fitted medians are the results' ``resid`` and ``fittedvalues``.
"""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import ROW_KEYWORDS
from bcell._estimation.fit import Fit
from bcell._likelihood.terms.incomplete import IncompleteTerm, by_count
from bcell._prediction import calibration, empirical, scores
from bcell._prediction.answers.reference_table import CENTILES
from bcell._prediction.quantities.quantiles import checked_levels
from bcell._prediction.query import Query
from bcell._prediction.reading.cases import read_cases_to_score
from bcell._prediction.reading.rows import has_new_rows, table_of
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._tables.columns import has_expression, without_expressions
from bcell._tables.frames import as_frame
from bcell._tables.numeric import column_of, common_rows, index_of
from bcell._util import options as _options
from bcell._util.grouping import groups
from bcell._util.messages import warn

__all__ = ["case_weights", "cooks_distance", "coverage", "mahalanobis", "q_statistics"]

#: The Q statistics have at least this many ranges, and this many more than mu has degrees of
#: freedom, provided that each keeps this many cases.
_RANGES, _SPARE_RANGES, _RANGE_CASES = 10, 5, 25


def mahalanobis(results: BoxCoxEllipticalResults) -> pd.DataFrame:
    """Return each case's squared Mahalanobis distance, beside its reference law.

    The distance allows for truncation as that of ``joint_score`` does, so it grows without end
    as a response goes to 0 or infinity. Its reference law is chi-squared for the normal family,
    and p times an F for the t, with the case's own df if the shape has covariates. A case with
    missing responses or zeros has the distance and the law of its other responses.

    Parameters
    ----------
    results : BoxCoxEllipticalResults

    Returns
    -------
    DataFrame
        "distance", "pvalue" and "zscore" as from ``joint_score``, and "expected": the quantile
        of the reference law at the case's rank, to plot "distance" against. Tied cases, such
        as those that one row of `freq_weights` counts, have their mean rank.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets, diagnostics
    >>> res = BoxCoxElliptical.from_formula("lead + selenium ~ age", datasets.load_metals()).fit()
    >>> list(diagnostics.mahalanobis(res))
    ['distance', 'pvalue', 'zscore', 'expected']
    """
    fit, table = fit_of(results), results.joint_score()
    z, weights = table["zscore"].to_numpy(), fit.problem.weights
    dims, expected = (~fit.problem.sample.cells.blank).sum(axis=1), np.full(len(z), np.nan)
    at = np.flatnonzero(dims)
    ranks = empirical.tied_positions(z[at], None if weights is None else weights[at])
    laws = Query.of_fit(fit.problem).take(at).laws(fit.estimate)
    for (dim,), rows in groups(dims[at, None]):
        expected[at[rows]] = laws.take(rows).radial_ppf(ranks[rows], int(dim)) ** 2
    return table.assign(expected=expected)


def case_weights(results: BoxCoxEllipticalResults) -> Any:
    """Return the weight that each case has in the estimating equations, ``-2 g'(u) / g(u)``.

    It is 1 for the normal family and ``(df + p) / (df + u)`` for the t, where u is the plain
    squared Mahalanobis distance of the transformed responses. It shows which cases a
    heavy-tailed fit has played down, but it is no measure of outliers: unless lambda is 0, u
    levels off at one end of a response's range, and the most extreme value there can keep a
    full weight. Use `mahalanobis` to find outliers. An incomplete case has its expected weight,
    given what is known of it, and one with no positive value has NaN.

    Parameters
    ----------
    results : BoxCoxEllipticalResults

    Returns
    -------
    Series or ndarray

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets, diagnostics
    >>> res = BoxCoxElliptical(datasets.load_metals()["selenium"]).fit()
    >>> bool(diagnostics.case_weights(res).min() < 0.3)
    True
    """
    fit = fit_of(results)
    query = Query.of_fit(fit.problem)
    cells, weights = fit.problem.sample.cells, np.full(len(query.rows), np.nan)
    if (at := np.flatnonzero(cells.seen.all(axis=1))).size:
        weights[at] = query.take(at).laws(fit.estimate).case_weights(cells.lower[at])
    if (ends := fit.problem.objective.cases.ends) is not None:
        layout, predictors = fit.problem.layout, fit.estimate.predictors(query.rows.designs)
        for at in by_count(layout, *ends):
            parameters = predictors.take(at)(fit.estimate.coefficients)
            weights[at] = IncompleteTerm(layout, *ends[:, :, at]).case_weights(parameters)
    return query.series(weights, "weight")


def cooks_distance(results: BoxCoxEllipticalResults) -> Any:
    """Return one-step Cook's distances: how far the estimates would move without each case.

    That is ``s' inv(I) s / k``, for the case's score s, the observed information I and the k
    parameters that are not at a limit. With `freq_weights` it is for one copy of the row.

    Parameters
    ----------
    results : BoxCoxEllipticalResults

    Returns
    -------
    Series or ndarray

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets, diagnostics
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> bool(diagnostics.cooks_distance(res).max() < 0.1)
    True
    """
    query = Query.of_fit(fit_of(results).problem)
    return query.series(results.get_influence().cooks_distance[0], "cooks_distance")


def _new_groups(by: Any, tables: tuple[Any, Any], query: Query) -> Any:
    """Return a label for each new case."""
    if isinstance(by, str):
        frames = [frame for t in tables if (frame := as_frame(t, "endog")) is not None]
        holding = [frame for frame in frames if by in frame.columns] or frames
        if not holding:
            raise ValueError("by is a name, but there is no table. Pass the values.")
        by = column_of(holding[0], by, "the new data")
    common_rows([("endog", len(query.rows), query.rows.index), ("by", len(by), index_of(by))])
    return by


def coverage(
    results: BoxCoxEllipticalResults,
    q: Any = CENTILES,
    *,
    by: Any = None,
    endog: Any = None,
    exog: Any = None,
    alpha: float = 0.05,
    **kwargs: Any,
) -> pd.DataFrame:
    """Compare the share of cases below each fitted centile with the nominal share.

    Censored values and zeros count by their randomised scores. So a centile below the limit of
    detection, or among the zeros, checks only the share of such cells.

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    q : float or sequence of float
        The nominal shares.
    by : str or array_like, optional
        Groups to report separately: a column of the data, or a label for each case.
    endog, exog : DataFrame, dict or array_like, optional
        New cases, as for ``zscores``; by default, the cases of the fit with their weights.
    alpha : float, default 0.05
        One less the level of the intervals.
    **kwargs
        `given`, the `exog_*` tables, `offset` and `transform`, as for ``zscores``.

    Returns
    -------
    DataFrame
        By response, group and q: "nominal", "observed", Wilson's interval for the observed
        share ("ci_lower", "ci_upper"), and the number of cases "n". The interval takes the
        cases as independent and the centiles as known, so on the fit's own cases it is wide.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets, diagnostics
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> diagnostics.coverage(res, [0.1, 0.9])["observed"].round(1).tolist()
    [0.1, 0.9]
    """
    fit = fit_of(results)
    _options.refuse_unknown(kwargs, "coverage", ("q", "by", "given", *ROW_KEYWORDS))
    levels, alpha = checked_levels(q), _options.significance(alpha)
    query, y = read_cases_to_score(fit.problem, endog, exog, kwargs.pop("given", None), kwargs)
    z = scores.zscores(fit.estimate, query, y)
    weights = counts = np.ones(len(z))
    if has_expression(by):
        by = without_expressions(by, table_of(fit.problem, endog if exog is None else exog), "by")
    labels = by
    if endog is None and not has_new_rows(exog, kwargs):
        weights, counts = empirical.weights_of(fit.problem)
        labels = None if by is None else empirical.groups_of(fit.problem.sample, by)
    elif by is not None:
        labels = _new_groups(by, (endog, exog), query)
    title = by if isinstance(by, str) else getattr(by, "name", None) or "group"
    return calibration.coverage_table(
        z, query.labels, levels, alpha, empirical.CaseWeights(weights, counts), labels, title
    )


def _is_along(term: str, by: Any) -> bool:
    """Tell whether a term may change with `by`, which any can if that has no name."""
    named = not isinstance(by, str) or re.search(rf"(?<!\w){re.escape(by)}(?!\w)", term)
    return bool(named) and term not in ("Intercept", "const")


def _curves_df(fit: Fit, k: int, by: Any) -> list[float]:
    """Return the degrees of freedom of a response's mu, scale, lambda and tails along `by`."""
    problem, layout, smoothing = fit.problem, fit.problem.layout, fit.estimate.smoothing
    used = {
        "mu": 1.0,
        "scale": 1.0,
        "lmbda": float(layout.lmbda_is_free[k]),
        "shape": len(layout.shapes),
    }
    edf = dict(zip(problem.term_names(), smoothing.terms if smoothing else (), strict=True))
    weights = empirical.weights_of(problem)[1]
    for name, member, prefix, design, _ in problem.regressions():
        if name not in used or not (member == k or name == "shape"):
            continue
        terms = {term: at for term, at in design.terms.items() if _is_along(term, by)}
        smooths = {smooth.name: smooth for smooth in design.smooths}
        levels = {factor.name: len(factor.levels or [0]) for factor in design.factors}
        # The ranges pool all other covariates, so curves for several groups count as their mean.
        for term, columns in terms.items():
            parts = term.split(":")
            if smooth := smooths.get(term):
                matrix = problem.sample.rows.designs[name][0 if name == "shape" else k]
                share = np.average(np.asarray(matrix)[:, columns].any(axis=1), weights=weights)
                used[name] += share * edf[f"{prefix}:{term}"].edf ** (1 / len(smooth.margins))
            elif len(parts) == 1 or not levels.keys() >= set(parts) or not isinstance(by, str):
                used[name] += len(columns)
            elif not terms.keys() & set(parts):
                pooled = (levels[part] for part in parts if not _is_along(part, by))
                used[name] += len(columns) / math.prod(pooled)
    return list(used.values())


def q_statistics(
    results: BoxCoxEllipticalResults, by: Any, *, bins: int | None = None
) -> pd.DataFrame:
    """Test the first four moments of the residuals in ranges of a covariate.

    These are the Q statistics of Royston and Wright (2000).

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    by : str or array_like
        A column of the data, or a value for each case. Numbers are cut into ranges of about equal
        size, and other labels are the groups.
    bins : int, optional
        The number of ranges. By default at least 10, and 5 more than mu's curve has degrees of
        freedom, as far as each range keeps 25 cases.

    Returns
    -------
    DataFrame
        By response and range, a z-score for the residuals' "mean", "variance", "skewness" and
        "kurtosis", and the number of cases "n". A score beyond 2 in size points to a fault there
        in mu, the scale, lambda or the tails. It is NaN with fewer than 20 cases. Each response
        ends with the rows "Q", the sum of their squares, its "df" and its "pvalue". Those two
        are NaN if the curve has as many degrees of freedom as there are ranges: raise `bins`.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets, diagnostics
    >>> res = BoxCoxElliptical.from_formula("height ~ age", datasets.load_growth()).fit()
    >>> bool(diagnostics.q_statistics(res, "age").loc[("height", "pvalue"), "mean"] < 0.001)
    True
    """
    fit = fit_of(results)
    sample, z = fit.problem.sample, np.asarray(results.resid)
    if sample.weights is not None:
        raise ValueError(
            "The Q statistics assume equal weights. With sampling weights use coverage."
        )
    by = without_expressions(by, table_of(fit.problem), "by")
    if bins is not None and not empirical.holds_numbers(empirical.groups_of(sample, by)):
        warn(
            "by holds labels, which are the groups, so bins is not used. Leave it out.",
            SpecificationWarning,
        )
    used = [_curves_df(fit, k, by) for k in range(z.shape[1])]
    if bins is None:
        wanted = max(_RANGES, round(max(own[0] for own in used)) + _SPARE_RANGES)
        bins = max(min(wanted, sample.nobs // _RANGE_CASES), 2)
    ranges = empirical.ranges_of(sample, by, _options.count(bins, "bins", 2, _options.BINS))
    counts, tables = empirical.weights_of(fit.problem)[1].astype(int), []
    for column, df in zip(z.T, used, strict=True):
        kept = {name: at[~np.isnan(column[at])] for name, at in ranges.items()}
        tables.append(
            calibration.q_table({n: column[at].repeat(counts[at]) for n, at in kept.items()}, df)
        )
    title = by if isinstance(by, str) else getattr(by, "name", None) or "group"
    return pd.concat(tables, keys=list(fit.problem.schema.labels), names=["response", title])
