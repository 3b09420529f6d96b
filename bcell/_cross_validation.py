"""Cross-validation of a model's log score and centiles."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from bcell._data.informative_rows import beyond_other_folds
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
from bcell._util import options as _options
from bcell._util import parallel as _parallel
from bcell._util.messages import tally, warn


class _HeldOut(NamedTuple):
    logpdf: Array
    zscores: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class _Fold:
    """Fit the model without one fold, and score that fold."""

    problem: Problem
    folds: Array

    def __call__(self, fold: int) -> _HeldOut:
        sample, out = self.problem.sample, self.folds == fold
        problem, held = (
            self.problem.on(sample.take(np.flatnonzero(~out))),
            sample.take(np.flatnonzero(out)),
        )
        try:
            check_refit(problem)
        except ValueError as error:
            raise ValueError(
                f"Without fold {fold} the model cannot be fitted. {error} A level that only this "
                f"fold has is the usual cause; re() allows new levels."
            ) from error
        estimate, outcome = fit_with_defaults(problem, errors=False)
        query = Query(sample.schema, held.rows)
        found = (f(estimate, query, held.cells) for f in (scores.log_likelihoods, scores.zscores))
        return _HeldOut(next(found), next(found), outcome.converged)


class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    log_score : float
        The sum of the held-out log-likelihoods, weighted as in the fit. Higher is better.
    logpdf : Series or ndarray
        Each case's own. The spread of two models' differences says how sure their order is.
    zscores : DataFrame or ndarray
        Each case's held-out z-scores.
    coverage : DataFrame
        The share of cases below their held-out centiles, as from ``diagnostics.coverage``.
    folds : DataFrame
        For each fold its number of cases "n", its "log_score", and whether its fit "converged".
    """

    def __init__(
        self, problem: Problem, folds: Array, parts: list[_HeldOut], levels: Array
    ) -> None:
        query = Query.of_fit(problem)
        case_weights = empirical.weights_of(problem)
        weights, counts = case_weights
        logs, z = np.empty(len(folds)), np.empty(problem.sample.endog.shape)
        for fold, part in enumerate(parts):
            logs[folds == fold], z[folds == fold] = part.logpdf, part.zscores
        self.logpdf, self.zscores = query.series(logs, "logpdf"), query.table(z)
        self.coverage = coverage_table(z, query.labels, levels, 0.05, case_weights)
        columns = {
            "n": np.bincount(folds, counts).astype(int),
            "log_score": np.bincount(folds, np.where(np.isnan(logs), 0, weights * logs)),
            "converged": [part.converged for part in parts],
        }
        self.folds = pd.DataFrame(columns).rename_axis("fold")
        self.log_score = float(self.folds["log_score"].sum())

    def __repr__(self) -> str:
        return (
            f"Held-out log score {self.log_score:.2f}, from {len(self.folds)} folds of "
            f"{self.folds['n'].sum()} cases\n{self.coverage.round(3)}"
        )


def _assign(problem: Problem, folds: Any, groups: Any) -> Array:
    """Return each row's fold. Rows or groups are dealt out at random, with a fixed seed."""
    folds = without_expressions(folds, table_of(problem), "folds")
    if np.ndim(folds) or isinstance(folds, str):
        if groups is not None:
            raise ValueError("folds already says where each row belongs. Leave out groups.")
        codes, labels = pd.factorize(problem.sample.align(folds, "folds"), sort=True)
        _options.count(len(labels), "The number of folds", 2)
        return np.asarray(codes)
    count, n = _options.count(folds, "folds", 2), len(problem.sample.endog)
    units = np.arange(n) if groups is None else clusters_of(problem.sample, groups)
    if count > (most := int(units.max()) + 1):
        what = "rows" if groups is None else "groups"
        raise ValueError(f"folds is {count}, but there are only {most} {what}. Use fewer.")
    return np.asarray(np.random.default_rng(0).permutation(most)[units] % count)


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
    problem, levels = problem_of(getattr(model, "model", model)), checked_levels(q)
    assigned = _assign(problem, folds, groups)
    if groups is not None or not isinstance(folds, numbers.Integral):
        _warn_of_extrapolation(problem, assigned)
    # Workers need the matrices and the rows' labels, but no table.
    work = _Fold(problem.on(replace(problem.sample, frame=None, source=None)), assigned)
    parts = _parallel.run(work, range(assigned.max() + 1), n_jobs, progress, "folds")
    if failed := [fold for fold, part in enumerate(parts) if not part.converged]:
        warnings.warn(
            f"The fits without the folds {failed} did not converge, so the score and the coverage "
            f"may be too poor. See the column 'converged' of folds, and try a simpler model.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return CrossValidation(problem, assigned, parts, levels)
