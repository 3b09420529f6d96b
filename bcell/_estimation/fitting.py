"""The procedures of a fit: maximise the right objective, then record the estimate and outcome.

Each objective has a package of its own, and each ends with a `Run`:

    the log-likelihood              search/       `maximize_likelihood`, then `results_of_run`
    the penalised log-likelihood    penalized/    `_fit_penalized`
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bcell._estimation.estimate import Estimate
from bcell._estimation.information import covariance_root, information_matrix
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import Options
from bcell._estimation.outcome import Outcome
from bcell._estimation.penalized.covariance import penalized_estimate, variance_ratio
from bcell._estimation.penalized.iteration import PenalizedIteration
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._estimation.problem import Problem
from bcell._estimation.run import NO_FEASIBLE_START, Run
from bcell._estimation.sandwich import Sandwich, independent_cases
from bcell._estimation.search.degenerate_data import brief_maximum
from bcell._estimation.search.multistart import best_maximum
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.rival_maxima import is_milder
from bcell._estimation.search.statsmodels_optimizers import run_method
from bcell._likelihood import boundary
from bcell._likelihood.expansion import OUTSIDE
from bcell._typing import Array

#: The iterations of one of statsmodels' optimisers, unless the user says otherwise.
_STATSMODELS_MAXITER = 500
#: statsmodels' `warnflag` for a loss of precision. Its derivative-free methods use the same flag
#: for having reached `maxiter`.
_PRECISION_LOSS = 2
_DERIVATIVE_FREE = ("nm", "powell")
#: From a maximum, so many more Newton steps reach any tolerance that rounding error allows.
_POLISHING_STEPS = 10
#: The smoothing parameters are chosen again if the clusters inflate a curve's variance by this
#: factor, which has an entry for each round. With few sampling units, chance alone can give up to
#: the first. The later ones are lower, since a curve that follows the clusters hides some of their
#: effect.
_NOTABLE_DESIGN_EFFECTS = (1.5, 1.1, 1.1, 1.1)


def fit_problem(
    problem: Problem,
    options: Options,
    *,
    method: str = "newton",
    keywords: Mapping[str, Any] | None = None,
    sandwich: Sandwich | None = None,
    errors: bool = True,
    log_smoothing: Array | None = None,
) -> tuple[Estimate, Outcome]:
    """Fit a model, without any warnings.

    Parameters
    ----------
    method, keywords
        The optimiser and its own keywords, as in `statsmodels_optimizers.METHODS`. A model with
        penalised terms always uses Newton's method, whose one keyword is ``tol``.
    sandwich
        The recipe of a robust covariance, or None for the inverse of the information.
    errors
        Whether to compute the covariance. Without it the standard errors are NaN.
    log_smoothing
        The logs of the smoothing parameters, if they are given and not to be chosen.
    """
    keywords = keywords or {}
    if problem.schema.penalized:
        tolerance = keywords.get("tol", math.inf)
        return _fit_penalized(problem, options, tolerance, sandwich, errors, log_smoothing)
    run = maximize_likelihood(problem, options, method, keywords)
    return results_of_run(problem, run, sandwich, errors)


def fit_with_defaults(
    problem: Problem, *, errors: bool = True, log_smoothing: Array | None = None
) -> tuple[Estimate, Outcome]:
    """Fit as ``model.fit()`` does, but without warnings. The arguments are `fit_problem`'s."""
    sandwich = None
    if problem.sample.weights is not None:
        sandwich = independent_cases(problem)
    return fit_problem(
        problem, Options(), sandwich=sandwich, errors=errors, log_smoothing=log_smoothing
    )


def maximize_likelihood(
    problem: Problem, options: Options, method: str, keywords: Mapping[str, Any]
) -> Run:
    """Return the maximum of a likelihood without penalties."""
    if method != "newton":
        return _maximize_by_statsmodels(problem, options, method, keywords)
    run = _maximum_of_degenerate_data(problem, options)
    if run is None:
        run = best_maximum(problem.objective, options)
    tolerance = keywords.get("tol", math.inf)
    if run.converged and run.decrement > tolerance:
        return _polished(run, tolerance)
    return run


def _maximum_of_degenerate_data(problem: Problem, options: Options) -> Run | None:
    """Return the end of a brief search, if the data are known to leave no usable maximum."""
    relations = problem.cautions.relations
    has_exact_level = any(level.exact for level in problem.cautions.levels)
    if not (relations or has_exact_level):
        return None
    if options.start is not None or options.maxiter is not None:
        return None
    related_in_logs = any(relation.logs for relation in relations)
    return brief_maximum(problem.objective, related_in_logs, options.callback)


def _polished(run: Run, tolerance: float) -> Run:
    """Continue the chosen run to a tighter tolerance, keeping what the search knows of others."""
    polished = run_newton(run.objective, run.x, _POLISHING_STEPS, tolerance=tolerance).after(run)
    return replace(polished, spike=run.spike, passed_over=run.passed_over, rival=run.rival)


def _maximize_by_statsmodels(
    problem: Problem, options: Options, method: str, keywords: Mapping[str, Any]
) -> Run:
    """Run one of statsmodels' optimisers, and then the search with its end as a further start.

    If the optimiser uses up a `maxiter` that the user gave, the fit ends there.
    """
    objective = problem.objective
    start = usual_start(objective) if options.start is None else options.start
    maxiter = _STATSMODELS_MAXITER if options.maxiter is None else options.maxiter
    x, report = run_method(objective, start, method, maxiter, options.callback, dict(keywords))
    lost_precision = report.get("warnflag") == _PRECISION_LOSS and method not in _DERIVATIVE_FREE
    if options.maxiter is None or report["converged"] or lost_precision:
        return best_maximum(objective, Options(start=x, highest=options.highest))
    # A run of no steps supplies the derivatives and the convergence test.
    return replace(run_newton(objective, x, maxiter=0), iterations=maxiter)


def results_of_run(
    problem: Problem, run: Run, sandwich: Sandwich | None, errors: bool
) -> tuple[Estimate, Outcome]:
    """Return the estimate and the outcome at the maximum of a likelihood without penalties."""
    if run.expansion is OUTSIDE:
        raise ValueError(NO_FEASIBLE_START)
    estimate, on_cusp = _estimate_at(run, sandwich, errors)
    outcome = _outcome_of(problem, run, on_cusp)
    if run.rival is None:
        return estimate, outcome
    # Intervals span a rival only if it is the less truncated, so only then are its errors needed.
    milder = is_milder(run.rival, run)
    rival_estimate, _ = _estimate_at(run.rival, sandwich, errors and milder)
    return estimate, outcome._replace(
        rival_drop=run.value - run.rival.value,
        rival_params=tuple(rival_estimate.params.tolist()),
        rival_bse=tuple(rival_estimate.bse.tolist()) if milder else (),
    )


def _estimate_at(run: Run, sandwich: Sandwich | None, errors: bool) -> tuple[Estimate, bool]:
    """Return the estimate with its covariance, and whether that needed a cusp to be rounded."""
    objective = run.objective
    if errors and run.status != "unbounded":
        scored, information = information_matrix(objective, run.x, run.expansion.hessian)
    else:
        # No information gives a covariance of NaN.
        scored = objective
        information = np.zeros_like(run.expansion.hessian)
    meat = None
    if sandwich and errors:
        meat = sandwich.meat(scored.scores(run.x), len(run.x))
    root = covariance_root(information, boundary.inside(objective, run.x), meat)
    if sandwich:
        root *= np.sqrt(np.reshape(sandwich.factor, (-1, 1)))
    return Estimate.of(objective, run.x, root), scored is not objective


def _fit_penalized(
    problem: Problem,
    options: Options,
    tolerance: float,
    sandwich: Sandwich | None,
    errors: bool,
    log_smoothing: Array | None,
) -> tuple[Estimate, Outcome]:
    """Fit a model with smooths or random intercepts.

    Smoothing parameters that are chosen as if clustered cases were independent let the curves
    follow the clusters' own noise. So with clusters the fit is repeated, with the log-likelihood
    divided by the design effect that the last fit shows.
    """
    state = PenalizedIteration(Unknowns(problem), options.start, log_smoothing)
    run = state.maximize(options, tolerance)
    if sandwich and sandwich.units and log_smoothing is None and not problem.layout.random:
        for notable in _NOTABLE_DESIGN_EFFECTS:
            if not run.converged:
                break
            ratio = variance_ratio(state, sandwich)
            if ratio < notable:
                break
            unknowns = Unknowns(problem, design_effect=state.unknowns.design_effect * ratio)
            state = PenalizedIteration(unknowns, options.start, None)
            run = state.maximize(options, tolerance)
    estimate = penalized_estimate(state, run.converged, sandwich, errors)
    return estimate, _outcome_of(problem, run, on_cusp=False)


def _outcome_of(problem: Problem, run: Run, on_cusp: bool) -> Outcome:
    """Return the plain record of a fit's last run, without its rival."""
    return Outcome(
        llf=run.value + problem.log_jacobian,
        status=run.status,
        iterations=run.iterations,
        decrement=run.decrement,
        unbounded=run.spike,
        llf_error=run.expansion.error,
        on_cusp=on_cusp,
        passed_over=run.passed_over,
        remote=is_remote(run.objective, run.x),
        shape_ranges=_shape_ranges(run),
    )


def _shape_ranges(run: Run) -> tuple[tuple[float, float], ...]:
    """Return the range of each shape over the cases, if the shapes have covariates."""
    layout = run.objective.layout
    if "shape" not in layout.varying:
        return ()
    working_values = run.objective.by_pattern(run.x).shape  # (shapes, covariate patterns)
    ranges = []
    for shape, working in zip(layout.shapes, working_values, strict=True):
        values = shape.natural(working)
        ranges.append((float(values.min()), float(values.max())))
    return tuple(ranges)
