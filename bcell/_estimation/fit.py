"""One whole fit: the maximum, its covariance, and the record of how it went."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from bcell._estimation import information
from bcell._estimation.estimate import Estimate
from bcell._estimation.local.likelihood import climb
from bcell._estimation.local.newton import Run
from bcell._estimation.local.starts import usual_start
from bcell._estimation.penalized.covariance import estimate_of, variance_ratio
from bcell._estimation.penalized.iteration import maximize
from bcell._estimation.penalized.objective import Unknowns
from bcell._estimation.problem import Problem
from bcell._estimation.sandwich import Sandwich, independent_cases
from bcell._estimation.search.degenerate_data import brief_maximum
from bcell._estimation.search.multistart import Maximum, Options, maximum
from bcell._estimation.search.refits import Summit, summits
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.statsmodels_optimizers import run_method
from bcell._likelihood import boundary as limits
from bcell._likelihood.expansion import OUTSIDE
from bcell._likelihood.objective import Objective
from bcell._likelihood.terms.observed import NO_ROUNDING
from bcell._typing import Array
from bcell._util.options import significance

#: The iterations of one of statsmodels' optimisers, unless the user says otherwise.
_THEIR_MAXITER = 500
#: From a maximum, so many more steps reach any gradient test that rounding allows.
_POLISHING = 10
#: A few sampling units give a design effect up to the first by chance. Above it the smoothness is
#: chosen again, and then above the others, since a curve that follows the clusters hides some.
_ALIKE = (1.5, 1.1, 1.1, 1.1)


class Outcome(NamedTuple):
    """How the search ended."""

    llf: float
    status: str  #: "converged", "maxiter", "stalled" or "unbounded"
    iterations: int
    decrement: float  #: the gradient test: squared distance to the maximum in standard errors
    unbounded: bool  #: the likelihood has a spike above this fit
    llf_error: float  #: how far the estimated errors of K and of other integrals could move `llf`
    on_cusp: bool  #: the information is the outer product of smoothed scores
    passed_over: float  #: how much higher a remote maximum is; see `remote`
    remote: bool  #: this fit is itself a remote maximum
    #: The least and the largest value that the cases have of each shape with covariates.
    shape_ranges: tuple[tuple[float, float], ...] = ()
    #: A second maximum: how much lower it is, its public parameters and, if it is milder than
    #: this fit, their standard errors. See `rivals`.
    rival_drop: float = math.inf
    rival_params: tuple[float, ...] = ()
    rival_bse: tuple[float, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class Settings(NamedTuple):
    """What a fit was asked to do, and on how many cases."""

    nobs: int
    weighted: bool  #: by sampling weights
    method: str = "newton"
    maxiter: int | None = None
    cov_type: str = "nonrobust"
    groups: int | None = None  #: the number of clusters or sampling units
    use_t: bool = False
    cautions: tuple[str, ...] = ()  #: what was wrong with the data, as the fit warned
    strata: int = 1


@dataclass(frozen=True, eq=False)
class Fit:
    """The plain record of a fit, of which inference, prediction and reports are functions."""

    problem: Problem
    estimate: Estimate
    outcome: Outcome
    settings: Settings
    fingerprint: str | None = None  #: of the data, kept for when that is gone
    sandwich: Sandwich | None = None  #: kept, as part of the data, if it has clusters or units

    @property
    def n_params(self) -> Any:
        """The number of free parameters; with penalties their effective number, a float."""
        smoothing = self.estimate.smoothing
        return len(self.problem.names) if smoothing is None else smoothing.df

    @property
    def df_model(self) -> Any:
        """The number of slopes, in every parameter, counted as for `n_params`."""
        constants = sum(constant is not None for constant in self.estimate.constants)
        return self.problem.layout.slopes - constants - (len(self.problem.names) - self.n_params)

    @property
    def df_resid_inference(self) -> Any:
        """The degrees of freedom of t and F laws."""
        groups, strata = self.settings.groups, self.settings.strata
        return self.settings.nobs - self.n_params if groups is None else groups - strata

    @cached_property
    def summits(self) -> list[Summit]:
        """The maximum and its strongly truncated rivals, if they can spare refits their search."""
        if self.estimate.smoothing:
            return []
        return summits(self.problem.objective, self.estimate.point_in(self.problem.objective))

    def critical(self, alpha: float) -> float:
        """Return the number of standard errors on each side of an interval."""
        tail, df = significance(alpha) / 2, self.df_resid_inference
        return float(stats.t.isf(tail, df) if self.settings.use_t else -special.ndtri(tail))


def find(problem: Problem, options: Options, method: str, keywords: Mapping[str, Any]) -> Maximum:
    """Maximise, by way of one of statsmodels' optimisers if `method` names one."""
    objective, (relations, levels) = problem.objective, problem.cautions
    if method == "newton":
        found = None
        hopeless = relations or any(level.exact for level in levels)
        if hopeless and options.start is None and options.maxiter is None:
            found = brief_maximum(objective, any(r.logs for r in relations), options.visit)
        found, tolerance = found or maximum(objective, options), keywords.get("tol", math.inf)
        if found.run.status == "converged" and found.run.decrement > tolerance:
            run = climb(found.objective, found.run.x, _POLISHING, tolerance=tolerance)
            return found._replace(run=run.after(found.run))
        return found
    start = usual_start(objective) if options.start is None else options.start
    limit = _THEIR_MAXITER if options.maxiter is None else options.maxiter
    start, report = run_method(objective, start, method, limit, options.visit, dict(keywords))
    # Flag 2 is a loss of precision, except that the derivative-free methods use it for maxiter.
    blurred = report.get("warnflag") == 2 and method not in ("nm", "powell")
    if options.maxiter is None or report["converged"] or blurred:
        return maximum(objective, Options(start, highest=options.highest))
    return Maximum(objective, replace(climb(objective, start, 0), iterations=limit), False)


def _estimate(
    objective: Objective, run: Run, sandwich: Sandwich | None, errors: bool
) -> tuple[Estimate, bool]:
    """Return the end of a run with its covariance, and whether it rests on a cusp."""
    scored, matrix, meat = objective, run.at.hessian * 0, None
    if errors and run.status != "unbounded":
        scored, matrix = information.information(objective, run.x, run.at.hessian)
    if sandwich and errors:
        meat = sandwich.meat(scored.scores(run.x), len(run.x))
    root = information.root(matrix, limits.inside(objective, run.x), meat)
    if sandwich:
        root *= np.sqrt(np.reshape(sandwich.factor, (-1, 1)))
    return Estimate.of(objective, run.x, root), scored is not objective


def _shape_ranges(objective: Objective, x: Array) -> tuple[tuple[float, float], ...]:
    if "shape" not in objective.layout.varying:
        return ()
    pairs = zip(objective.layout.shapes, objective.by_group(x).shape, strict=True)
    values = [shape.natural(working) for shape, working in pairs]
    return tuple((float(own.min()), float(own.max())) for own in values)


def conclude(
    problem: Problem, found: Maximum, sandwich: Sandwich | None = None, errors: bool = True
) -> tuple[Estimate, Outcome]:
    """Record a maximum, with its covariance unless `errors` is false."""
    objective, run, unbounded, passed_over, rival = found
    if run.at is OUTSIDE:
        raise ValueError(
            "The likelihood is 0 at every start, so there is nothing to climb. Check the "
            "responses for impossible values, and start_params and any fixed lmbda for their size."
        )
    estimate, on_cusp = _estimate(objective, run, sandwich, errors)
    outcome = Outcome(
        llf=run.value + problem.log_jacobian,
        status=run.status,
        iterations=run.iterations,
        decrement=run.decrement,
        unbounded=unbounded,
        llf_error=run.at.error,
        on_cusp=on_cusp,
        passed_over=passed_over,
        remote=is_remote(objective, run.x),
        shape_ranges=_shape_ranges(objective, run.x),
    )
    if rival is None:
        return estimate, outcome
    other = _estimate(objective, rival.run, sandwich, errors and rival.milder)[0]
    return estimate, outcome._replace(
        rival_drop=run.value - rival.run.value,
        rival_params=tuple(other.params.tolist()),
        rival_bse=tuple(other.bse.tolist()) if rival.milder else (),
    )


def penalized(
    problem: Problem,
    options: Options,
    sandwich: Sandwich | None = None,
    errors: bool = True,
    logs: Array | None = None,
    tolerance: float = math.inf,
) -> tuple[Estimate, Outcome]:
    """Fit a model with penalised terms, and record it. `logs` hold the smoothing parameters."""
    end = maximize(unknowns := Unknowns(problem), options, logs, tolerance)
    clustered = sandwich and sandwich.units and logs is None and not problem.layout.random
    for least in _ALIKE if clustered else ():
        assert sandwich is not None
        if end.status != "converged" or (ratio := variance_ratio(end, sandwich)) < least:
            break
        # Else the curves would follow the clusters' own noise.
        unknowns = Unknowns(problem, unknowns.design_effect * ratio)
        end = maximize(unknowns, options, None, tolerance)
    objective, x = unknowns.objective_at(end.at), unknowns.x(end.at)
    value = objective.but(cusp_rounding=NO_ROUNDING).value(x) if unknowns.rounded else None
    return estimate_of(end, sandwich, errors), Outcome(
        llf=(end.evaluation.value if value is None else value) + problem.log_jacobian,
        status=end.status,
        iterations=end.iterations,
        decrement=end.decrement,
        unbounded=end.status == "unbounded",
        llf_error=end.evaluation.error,
        on_cusp=False,
        passed_over=0.0,
        remote=is_remote(objective, x),
        shape_ranges=_shape_ranges(objective, x),
    )


def solve(
    problem: Problem, errors: bool = True, logs: Array | None = None
) -> tuple[Estimate, Outcome]:
    """Fit with every default, and no warnings. `logs` are as for `penalized`."""
    sandwich = None if problem.sample.weights is None else independent_cases(problem)
    if problem.schema.penalized:
        return penalized(problem, Options(), sandwich, errors, logs)
    return conclude(problem, find(problem, Options(), "newton", {}), sandwich, errors)
