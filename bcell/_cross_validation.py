"""Cross-validation of a model's log score and centiles.

With theta(-f) the estimate from the rows outside fold f, the log score is

    sum_f sum_(i in f) w_i log p(y_i | x_i, theta(-f)),

where w_i is the row's weight in the fit, and p is a probability for a censored cell or a zero.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from bcell._data.sample_ranges import beyond_other_folds
from bcell._data.surveys import clusters_of
from bcell._estimation.fitting import fit_with_defaults
from bcell._estimation.problem import Problem
from bcell._inference.replicates import check_refit
from bcell._model import BoxCoxElliptical
from bcell._model_parts.base import problem_of
from bcell._prediction import empirical, scores
from bcell._prediction.answers.reference_table import CENTILES
from bcell._prediction.calibration import coverage_table
from bcell._prediction.quantities.quantiles import checked_levels
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import table_of
from bcell._tables.columns import without_expressions
from bcell._typing import Array
from bcell._util import options, parallel
from bcell._util.messages import tally, warn

#: The intervals of the table of coverage have the level 1 - this.
_COVERAGE_ALPHA = 0.05
#: A fixed seed gives the same rows the same folds, so that models can be compared.
_SEED = 0


class _FoldScores(NamedTuple):
    """The scores of one fold's m rows, under the fit to the other folds."""

    logpdf: Array  #: (m,)
    zscores: Array  #: (m, p)
    converged: bool


@dataclass(frozen=True, eq=False)
class _FoldScorer:
    """The job that a worker gets: fit the model without one fold, and score that fold."""

    problem: Problem
    folds: Array  #: (n,), each row's fold

    def __call__(self, fold: int) -> _FoldScores:
        sample = self.problem.sample
        in_fold = self.folds == fold
        training = self.problem.on(sample.take(np.flatnonzero(~in_fold)))
        held_out = sample.take(np.flatnonzero(in_fold))
        try:
            check_refit(training)
        except ValueError as error:
            raise ValueError(
                f"Without fold {fold} the model cannot be fitted. {error} A level that only this "
                f"fold has is the usual cause; re() allows new levels."
            ) from error
        estimate, outcome = fit_with_defaults(training, errors=False)
        query = Query(sample.schema, held_out.rows)
        return _FoldScores(
            logpdf=scores.log_likelihoods(estimate, query, held_out.cells),
            zscores=scores.zscores(estimate, query, held_out.cells),
            converged=outcome.converged,
        )


class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    log_score : float
        The sum of the held-out log-likelihoods, weighted as in the fit. Higher is better.
    logpdf : Series or ndarray
        Each case's held-out log-likelihood. The spread of two models' differences says how sure
        their order is.
    zscores : DataFrame or ndarray
        Each case's held-out z-scores.
    coverage : DataFrame
        The share of cases below their held-out centiles, as from ``diagnostics.coverage``.
    folds : DataFrame
        For each fold its number of cases "n", its "log_score", and whether its fit "converged".
    """

    def __init__(
        self, problem: Problem, folds: Array, by_fold: list[_FoldScores], levels: Array
    ) -> None:
        logpdf = np.empty(len(folds))
        zscores = np.empty(problem.sample.endog.shape)
        for fold, fold_scores in enumerate(by_fold):
            in_fold = folds == fold
            logpdf[in_fold] = fold_scores.logpdf
            zscores[in_fold] = fold_scores.zscores
        query = Query.of_fit(problem)
        self.logpdf = query.series(logpdf, "logpdf")
        self.zscores = query.table(zscores)

        case_weights = empirical.weights_of(problem)
        self.coverage = coverage_table(zscores, query.labels, levels, _COVERAGE_ALPHA, case_weights)
        weighted_logpdf = np.where(np.isnan(logpdf), 0, case_weights.weights * logpdf)
        columns = {
            "n": np.bincount(folds, case_weights.counts).astype(int),
            "log_score": np.bincount(folds, weighted_logpdf),
            "converged": [fold_scores.converged for fold_scores in by_fold],
        }
        self.folds = pd.DataFrame(columns).rename_axis("fold")
        self.log_score = float(self.folds["log_score"].sum())

    def __repr__(self) -> str:
        return (
            f"Held-out log score {self.log_score:.2f}, from {len(self.folds)} folds of "
            f"{self.folds['n'].sum()} cases\n{self.coverage.round(3)}"
        )


def _folds_of_rows(problem: Problem, folds: Any, groups: Any) -> Array:
    """Return each row's fold, numbered from 0, from the arguments of `cross_validate`."""
    folds = without_expressions(folds, table_of(problem), "folds")
    if np.ndim(folds) == 0 and not isinstance(folds, str):
        return _random_folds(problem, options.count(folds, "folds", least=2), groups)
    if groups is not None:
        raise ValueError("folds already says where each row belongs. Leave out groups.")
    codes, labels = pd.factorize(problem.sample.align(folds, "folds"), sort=True)
    options.count(len(labels), "The number of folds", least=2)
    return np.asarray(codes)


def _random_folds(problem: Problem, n_folds: int, groups: Any) -> Array:
    """Shuffle the rows, or else their `groups`, and deal them out to the folds in turn."""
    if groups is None:
        units = np.arange(len(problem.sample.endog))
        noun = "rows"
    else:
        units = clusters_of(problem.sample, groups)
        noun = "groups"
    n_units = int(units.max()) + 1
    if n_folds > n_units:
        raise ValueError(f"folds is {n_folds}, but there are only {n_units} {noun}. Use fewer.")
    shuffled = np.random.default_rng(_SEED).permutation(n_units)
    return np.asarray(shuffled[units] % n_folds)


def _warn_of_extrapolation(problem: Problem, folds: Array) -> None:
    """Warn of folds that take a whole stretch of a curve with them, as random ones do not."""
    beyond = beyond_other_folds(problem.sample, folds)
    if beyond.any():
        warn(
            f"The folds hold out {tally(beyond, problem.sample.rows.index, 'case{s}')} where the "
            f"other folds have no data for a curve. Their scores measure extrapolation, and can "
            f"dominate the total. If that is not meant, use folds that each span the covariates.",
            ValueWarning,
        )


def cross_validate(
    model: BoxCoxElliptical,
    folds: Any = 5,
    groups: Any = None,
    n_jobs: int | None = None,
    *,
    q: Any = CENTILES,
    progress: bool | None = None,
) -> CrossValidation:
    """Refit without each fold in turn, and score the cases that were held out.

    The cases that one row of `freq_weights` counts are held out together.

    Smoothness is chosen anew in each fit. Knots and levels stay those of the whole model, so every
    case gets a score. If your folds or groups hold out a whole stretch of a curve, those scores
    rest on extrapolation, and a warning counts them.

    A level of ``re`` that a fit has not seen has the effect 0.

    Parameters
    ----------
    model : BoxCoxElliptical
        Or its results. Their `cov_type` plays no part: to keep clusters together, pass `groups`.
    folds : int, array_like or str, default 5
        Their number; or each row's fold, as labels or a column's name. The same rows always get
        the same folds, so the scores of different models can be compared.
    groups : array_like or str, optional
        A label for each row, such as its site. Each group is then held out whole.
    n_jobs, progress
        As for `fit_candidates`.
    q : float or sequence of float
        The levels of the centiles whose coverage is counted.

    Returns
    -------
    CrossValidation
        With ``log_score``, ``coverage``, ``folds``, and each case's ``logpdf`` and ``zscores``.

    Examples
    --------
    >>> import bcell
    >>> girls = bcell.datasets.load_growth().query("sex == 'Female'")
    >>> line, curve = (
    ...     bcell.BoxCoxElliptical.from_formula(f"height ~ {term}", girls, family="normal")
    ...     for term in ("age", "s(age)")
    ... )
    >>> bcell.cross_validate(curve).log_score > bcell.cross_validate(line).log_score
    True
    """
    problem = problem_of(getattr(model, "model", model))
    levels = checked_levels(q)
    row_folds = _folds_of_rows(problem, folds, groups)
    if groups is not None or not isinstance(folds, numbers.Integral):
        _warn_of_extrapolation(problem, row_folds)
    # Workers need the matrices and the rows' labels, but no table.
    without_tables = problem.on(replace(problem.sample, frame=None, source=None))
    scorer = _FoldScorer(without_tables, row_folds)
    by_fold = parallel.run(scorer, range(row_folds.max() + 1), n_jobs, progress, "folds")
    failed = [fold for fold, fold_scores in enumerate(by_fold) if not fold_scores.converged]
    if failed:
        warn(
            f"The fits without the folds {failed} did not converge, so the score and the coverage "
            f"may be too poor. See the column 'converged' of folds, and try a simpler model.",
            ConvergenceWarning,
        )
    return CrossValidation(problem, row_folds, by_fold, levels)
