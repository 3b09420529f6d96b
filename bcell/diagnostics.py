"""Checks of a fit: distances, case weights, influence, centile coverage and Q statistics.

Quantile residuals and fitted medians are the results' ``resid`` and ``fittedvalues``.
The formulas of the coverage intervals and the Q statistics are in `_prediction.calibration`.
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
from bcell._estimation.problem import Regression
from bcell._formula.designs import Design
from bcell._likelihood.terms.incomplete import IncompleteTerm, incomplete_blocks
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
from bcell._util import options
from bcell._util.grouping import groups
from bcell._util.messages import warn

__all__ = ["case_weights", "cooks_distance", "coverage", "mahalanobis", "q_statistics"]

#: By default the Q statistics have at least this many ranges.
_LEAST_RANGES = 10
#: They have this many more than mu's curve has degrees of freedom, which the test loses.
_SPARE_RANGES = 5
#: But they have fewer if a range would not keep this many cases. Its moments need 20.
_CASES_PER_RANGE = 25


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
    fit = fit_of(results)
    problem = fit.problem
    table = results.joint_score()

    # A case's distance has the dimension of its responses that are neither missing nor zero.
    dimensions = (~problem.sample.cells.blank).sum(axis=1)
    scored = np.flatnonzero(dimensions > 0)
    # Distances of different laws cannot be compared, so the cases are ranked by their z-scores.
    z = table["zscore"].to_numpy()[scored]
    weights = None if problem.weights is None else problem.weights[scored]
    positions = empirical.tied_positions(z, weights)

    laws = Query.of_fit(problem).take(scored).laws(fit.estimate)
    expected = np.full(len(table), np.nan)
    for (dimension,), rows in groups(dimensions[scored, None]):
        radii = laws.take(rows).radial_ppf(positions[rows], int(dimension))
        expected[scored[rows]] = radii**2
    return table.assign(expected=expected)


def case_weights(results: BoxCoxEllipticalResults) -> Any:
    """Return the weight that each case has in the estimating equations, ``-2 g'(u) / g(u)``.

    Here g is the family's density generator, and u is the plain squared Mahalanobis distance of
    the p transformed responses. The weight is 1 for the normal family and ``(df + p) / (df + u)``
    for the t. An incomplete case has its expected weight, given what is known of it, and one with
    no positive value has NaN.

    The weights show which cases a heavy-tailed fit has played down, but they are no measure of
    outliers: unless lambda is 0, u levels off at one end of a response's range, and the most
    extreme value there can keep a full weight. Use `mahalanobis` to find outliers.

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
    problem = fit.problem
    query = Query.of_fit(problem)
    cells = problem.sample.cells
    weights = np.full(len(query.rows), np.nan)

    complete = np.flatnonzero(cells.seen.all(axis=1))
    if complete.size:
        laws = query.take(complete).laws(fit.estimate)
        weights[complete] = laws.case_weights(cells.lower[complete])

    ends = problem.objective.cases.ends  # of log y, (2, p, n); None if every case is complete
    if ends is not None:
        lower, upper = ends
        predictors = fit.estimate.predictors(query.rows.designs)
        for rows in incomplete_blocks(problem.layout, lower, upper):
            parameters = predictors.take(rows)(fit.estimate.coefficients)
            term = IncompleteTerm(problem.layout, lower[:, rows], upper[:, rows])
            weights[rows] = term.case_weights(parameters)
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
    distances = results.get_influence().cooks_distance[0]
    return query.series(distances, "cooks_distance")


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
    problem = fit.problem
    options.refuse_unknown(kwargs, "coverage", ("q", "by", "given", *ROW_KEYWORDS))
    levels = checked_levels(q)
    alpha = options.significance(alpha)
    given = kwargs.pop("given", None)
    query, y = read_cases_to_score(problem, endog, exog, given, kwargs)
    z = scores.zscores(fit.estimate, query, y)

    if has_expression(by):
        table = table_of(problem, endog if exog is None else exog)
        by = without_expressions(by, table, "by")
    if endog is None and not has_new_rows(exog, kwargs):
        weights = empirical.weights_of(problem)
        labels = None if by is None else empirical.groups_of(problem.sample, by)
    else:
        weights = empirical.CaseWeights(weights=np.ones(len(z)), counts=np.ones(len(z)))
        labels = None if by is None else _groups_of_new_cases(by, endog, exog, query)
    return calibration.coverage_table(
        z, query.labels, levels, alpha, weights, labels, empirical.name_of_groups(by)
    )


def _groups_of_new_cases(by: Any, endog: Any, exog: Any, query: Query) -> Any:
    """Return a label for each new case. A name is looked up in `endog`, and then in `exog`."""
    if isinstance(by, str):
        frames = [as_frame(table, "endog") for table in (endog, exog)]
        tables = [frame for frame in frames if frame is not None]
        if not tables:
            raise ValueError("by is a name, but there is no table. Pass the values.")
        # If no table has the column, the first is the one that the error describes.
        table = next((table for table in tables if by in table.columns), tables[0])
        by = column_of(table, by, "the new data")
    common_rows([("endog", len(query.rows), query.rows.index), ("by", len(by), index_of(by))])
    return by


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
    problem = fit.problem
    sample = problem.sample
    residuals = np.asarray(results.resid)  # (n, p)
    if sample.weights is not None:
        raise ValueError(
            "The Q statistics assume equal weights. With sampling weights use coverage."
        )
    by = without_expressions(by, table_of(problem), "by")
    if bins is not None and not empirical.holds_numbers(empirical.groups_of(sample, by)):
        warn(
            "by holds labels, which are the groups, so bins is not used. Leave it out.",
            SpecificationWarning,
        )

    df_by_response = [_df_of_curves(fit, k, by) for k in range(residuals.shape[1])]
    if bins is None:
        bins = _default_bins(max(df["mu"] for df in df_by_response), sample.nobs)
    ranges = empirical.ranges_of(sample, by, options.count(bins, "bins", 2, options.BINS))

    counts = empirical.weights_of(problem).counts.astype(int)
    tables = []
    for z, df in zip(residuals.T, df_by_response, strict=True):
        z_by_range = {}
        for name, rows in ranges.items():
            scored = rows[~np.isnan(z[rows])]
            z_by_range[name] = z[scored].repeat(counts[scored])
        curve_df = [df["mu"], df["scale"], df["lmbda"], df["shape"]]
        tables.append(calibration.q_table(z_by_range, curve_df))
    return pd.concat(
        tables, keys=list(problem.schema.labels), names=["response", empirical.name_of_groups(by)]
    )


def _default_bins(mu_df: float, n_cases: int) -> int:
    """Return the number of ranges for the Q statistics, which is never less than 2."""
    wanted = max(_LEAST_RANGES, round(mu_df) + _SPARE_RANGES)
    affordable = n_cases // _CASES_PER_RANGE
    return max(min(wanted, affordable), 2)


def _df_of_curves(fit: Fit, k: int, by: Any) -> dict[str, float]:
    """Return the degrees of freedom along `by` of response k's mu, scale, lambda and shape.

    Each has 1 for every intercept that is estimated, and those of its terms that change with `by`.
    """
    layout = fit.problem.layout
    df = {
        "mu": 1.0,
        "scale": 1.0,
        "lmbda": float(layout.lmbda_is_free[k]),
        "shape": float(len(layout.shapes)),
    }
    for regression in fit.problem.regressions():
        # All responses share the shapes.
        concerns_response = regression.member == k or regression.predictor == "shape"
        if regression.predictor not in df or not concerns_response:
            continue
        design = regression.design
        smooth_names = [smooth.name for smooth in design.smooths]
        for term in design.terms:
            if not _changes_with(term, by):
                continue
            if term in smooth_names:
                df[regression.predictor] += _df_of_smooth(fit, regression, term)
            else:
                df[regression.predictor] += _df_of_parametric_term(design, term, by)
    return df


def _changes_with(term: str, by: Any) -> bool:
    """Tell whether a term may change with `by`. If that has no name, any but the intercept may."""
    if term in ("Intercept", "const"):
        return False
    if not isinstance(by, str):
        return True
    as_whole_word = rf"(?<!\w){re.escape(by)}(?!\w)"
    return re.search(as_whole_word, term) is not None


def _df_of_smooth(fit: Fit, regression: Regression, term: str) -> float:
    """Return a smooth's degrees of freedom along one of its covariates.

    A smooth of d covariates with e effective degrees of freedom has e**(1/d) along each. The ranges
    pool all other covariates, so the curves of several groups count as their mean: each is weighted
    by the share of the cases in which it is not 0.
    """
    problem = fit.problem
    design = regression.design
    smooth = next(smooth for smooth in design.smooths if smooth.name == term)
    assert fit.estimate.smoothing is not None
    summaries = dict(zip(problem.term_names(), fit.estimate.smoothing.terms, strict=True))
    edf = summaries[f"{regression.prefix}:{term}"].edf

    member = 0 if regression.predictor == "shape" else regression.member
    matrix = np.asarray(problem.sample.rows.designs[regression.predictor][member])
    is_in_group = matrix[:, design.terms[term]].any(axis=1)
    share = np.average(is_in_group, weights=empirical.weights_of(problem).counts)
    return float(share * edf ** (1 / len(smooth.margins)))


def _df_of_parametric_term(design: Design, term: str, by: Any) -> float:
    """Return the degrees of freedom that a term without a penalty has along `by`.

    A main effect has one for each column. An interaction such as ``age:sex`` gives each group a
    curve, and the ranges pool the groups. So it adds nothing to a main effect of `by`, and without
    one it has the columns of a single group.
    """
    n_columns = len(design.terms[term])
    factors = term.split(":")
    n_levels = {
        factor.name: len(factor.levels) if factor.levels else 1 for factor in design.factors
    }
    is_interaction = len(factors) > 1 and all(factor in n_levels for factor in factors)
    if not is_interaction or not isinstance(by, str):
        return n_columns

    has_main_effect = any(name in design.terms and _changes_with(name, by) for name in factors)
    if has_main_effect:
        return 0
    n_groups = math.prod(n_levels[name] for name in factors if not _changes_with(name, by))
    return n_columns / n_groups
