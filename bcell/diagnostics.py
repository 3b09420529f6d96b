"""Checks of a fit: distances, case weights, influence and centile coverage.

Quantile residuals and fitted medians are the results' ``resid`` and ``fittedvalues``.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bcell import _options
from bcell._distributions.algebra import groups
from bcell._fitting import information
from bcell._inference.covariance import at_estimate
from bcell._inputs import ROW_KEYWORDS, as_frame, column_of, common_rows, index_of
from bcell._likelihood.incomplete import IncompleteTerm, by_count
from bcell._prediction import empirical, scores
from bcell._prediction.quantities import probabilities
from bcell._prediction.query import Query, is_new, own_rows, read_cases
from bcell._results import BoxCoxEllipticalResults, fit_of

__all__ = ["case_weights", "cooks_distance", "coverage", "mahalanobis"]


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
    laws = own_rows(fit.problem).take(at).laws(fit.estimate)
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
    query = own_rows(fit.problem)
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
    problem = fit_of(results).problem
    (x, scored, matrix, inside), counts = at_estimate(fit_of(results)), problem.sample.freq_weights
    root = information.root(matrix, inside)
    if np.isnan(root).any():
        raise ValueError(
            "The information is not positive definite at this fit, so it has no Cook's "
            "distances. Check `converged`, or fit a simpler model."
        )
    values = np.concatenate([((block @ root) ** 2).mean(axis=1) for _, block in scored.scores(x)])
    if problem.weights is not None:
        values *= (problem.weights / (1 if counts is None else counts)) ** 2
    return own_rows(problem).series(values, "cooks_distance")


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
    q: Any = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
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
    levels, reach = probabilities(q), stats.norm.isf(_options.significance(alpha) / 2)
    query, y = read_cases(fit.problem, endog, exog, kwargs.pop("given", None), kwargs)
    z = scores.zscores(fit.estimate, query, y)
    weights = counts = np.ones(len(z))
    labels = by
    if endog is None and not is_new(exog, kwargs):
        weights, counts = empirical.weights_of(fit.problem)
        labels = None if by is None else empirical.groups_of(fit.problem.sample, by)
    elif by is not None:
        labels = _new_groups(by, (endog, exog), query)
    codes, names = pd.factorize(pd.Series(np.zeros(len(z)) if by is None else labels), sort=True)

    keys, rows = [], []
    for label, column in zip(query.labels, z.T, strict=True):
        for code, group in enumerate(names):
            if not (at := (codes == code) & ~np.isnan(column)).any():
                continue
            n = empirical.effective_size(weights[at], counts[at])
            for level in levels.tolist():
                share = np.average(column[at] <= special.ndtri(level), weights=weights[at])
                half = reach * np.sqrt(n * share * (1 - share) + reach**2 / 4)
                limits = (n * share + reach**2 / 2 + np.array([-half, half])) / (n + reach**2)
                keys.append((label, group, level))
                rows.append((level, share, *np.clip(limits, 0, 1), int(counts[at].sum())))
    if not rows:
        raise ValueError("No case has its covariates and a response to count. Check for NaN.")
    title = by if isinstance(by, str) else getattr(by, "name", None) or "group"
    index = pd.MultiIndex.from_tuples(keys, names=["response", title, "q"])
    columns = ["nominal", "observed", "ci_lower", "ci_upper", "n"]
    return pd.DataFrame(rows, index=index.droplevel(1) if by is None else index, columns=columns)
