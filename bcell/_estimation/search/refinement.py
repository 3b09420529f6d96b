"""From the local maxima of a cheap approximation to those of the likelihood itself.

The search runs on the first of several *stages*, the last of which is the objective. An earlier
stage may have a subsample of the cases, the default method for the normaliser K in place of
SciPy's, and any *cusp* rounded: a peak at which the density's curvature is infinite. A run is
*regular* unless it ends on or towards a spike, where the likelihood has no bound.
"""

from __future__ import annotations

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import MAXITER, Callback
from bcell._estimation.run import Run
from bcell._estimation.search.spikes import is_degenerate, is_too_sharp, ranking_value
from bcell._estimation.search.subsamples import chord_steps, subsamples
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._probability.orthant.dispatch import is_exact
from bcell._typing import Array

#: Runs that end this close in every coordinate's units have found the same maximum.
_SAME_MAXIMUM = 0.02
#: A coordinate this near its bound is tried on it.
_NEAR_BOUND = 5e-3
#: It is kept there unless the log-likelihood falls by this much.
_NO_LOSS = 1e-7
#: The tolerances of a run that only hands on to the next stage.
_TOLERANCE_ON_ALL_CASES = 1e-3
_TOLERANCE_ON_A_SUBSAMPLE = 1.0
#: The error that K may bring to the log-likelihood. That counts twice in the AIC, which should be
#: good to 0.1.
LARGEST_ERROR = 0.05
#: The levels of effort with which K can be sampled.
_EFFORTS = (0, 1, 2)


def rounded(objective: Objective) -> Objective:
    """Return the objective with any cusp rounded, and with the default method for K."""
    likelihood = objective.likelihood
    rounding = likelihood.cusp_rounding
    if cusp.has_cusp(objective.layout):
        rounding = cusp.SEARCH_ROUNDING
    if rounding == likelihood.cusp_rounding and likelihood.rule.method == "auto":
        return objective
    return objective.but(rule=likelihood.rule._replace(method="auto"), cusp_rounding=rounding)


def stages_for(objective: Objective, start: Array | None = None) -> list[Objective]:
    """Return objectives that lead up to this one, from one that is rounded, small and quick.

    If K has to be sampled, all share one fixed rule, suited to `start` or else to the usual start.
    """
    if not is_exact(len(objective.layout.with_walls), "auto"):
        if start is None:
            start = usual_start(objective)
        objective = _with_sampling_rule(objective, start, _EFFORTS[0])
    approximation = rounded(objective)
    stages = [
        approximation.but(cases=cases) for cases in subsamples(objective.cases, objective.layout)
    ]
    if approximation is not objective:
        stages.append(approximation)
    return [*stages, objective]


def _with_sampling_rule(objective: Objective, x: Array, effort: int) -> Objective:
    """Return the objective with a fixed sampled rule for K, suited to points near x.

    The rule orders the responses by the strength kappa of their truncation there.
    """
    priority = -np.abs(objective.kappa(x)[objective.layout.with_walls])
    rule = objective.likelihood.rule._replace(effort=effort, priority=tuple(priority))
    return objective.but(rule=rule)


def leading_maxima(runs: list[Run], margin: float) -> list[Run]:
    """Return the distinct regular runs within `margin` of the best, the best first.

    If none is regular, return the highest run alone.
    """
    if len(runs) == 1:
        return runs
    eligible = [run for run in runs if not is_degenerate(run)]
    if not any(run.converged and not is_too_sharp(run) for run in eligible):
        # A maximum at the limit of a shape is then as good as any other.
        eligible += [run for run in runs if run.converged]
    if not eligible:
        return [max(runs, key=lambda run: run.value)]
    if len(eligible) == 1:
        return eligible

    values = {run: ranking_value(run) for run in eligible}
    ranked = sorted(eligible, key=lambda run: -values[run])
    lowest_value = values[ranked[0]] - margin
    leaders: list[Run] = []
    for run in ranked:
        if values[run] >= lowest_value and all(_are_distinct(run, other) for other in leaders):
            leaders.append(run)
    return leaders


def _are_distinct(run: Run, other: Run) -> bool:
    gaps = (run.x - other.x) / run.objective.units(run.x)
    return bool(np.abs(gaps).max() >= _SAME_MAXIMUM)


def refine(
    run: Run, stage: Objective, last: Objective, maxiter: int, callback: Callback | None
) -> Run:
    """Continue a run on the next `stage`. `callback` is used only if that is the `last` one."""
    has_all_cases = stage.cases is last.cases
    start = run.x
    if has_all_cases and run.objective.cases is not last.cases:
        start = chord_steps(stage, run)
    if stage is last:
        return final_run(stage, start, maxiter, callback).after(run)
    tolerance = _TOLERANCE_ON_ALL_CASES if has_all_cases else _TOLERANCE_ON_A_SUBSAMPLE
    return run_newton(stage, start, maxiter, tolerance=tolerance).after(run)


def final_run(
    objective: Objective, start: Array, maxiter: int, callback: Callback | None = None
) -> Run:
    """Run from a point near a maximum, as precisely as the method for K allows."""
    layout = objective.layout
    method = objective.likelihood.rule.method
    if cusp.has_cusp(layout) and is_exact(len(layout.with_walls), method):
        return cusp.remove_rounding(objective, start, maxiter)
    return run_newton(objective, start, maxiter, callback=callback)


def snap_to_limits(objective: Objective, run: Run, maxiter: int = MAXITER) -> Run:
    """Put on its limit any coordinate that the data cannot tell from it, and refit the others.

    The likelihood can be level at a bound, as it is for the slash at q = infinity, and
    Newton's method then closes in on it without ever arriving.
    """
    x, at_limit = _with_near_limits_reached(objective, run.x)
    if not run.converged or np.array_equal(x, run.x):
        return run
    snapped = run_newton(objective, boundary.unconfounded(objective, x), maxiter, fixed=at_limit)
    if snapped.converged and snapped.value > run.value - _NO_LOSS:
        return snapped.after(run)
    return run


def _with_near_limits_reached(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the point with whatever is near a limit put on it, and a mask of those coordinates."""
    layout = objective.layout
    lower = objective.lower
    upper = objective.upper
    nearer_bound = np.where(x - lower < upper - x, lower, upper)
    # On a partial ridge only some cases have an infinite dispersion. On the bound all would.
    off_partial_ridge = np.isinf(boundary.gaps_to_partial_ridge(objective, x))
    at_limit = (np.abs(x - nearer_bound) < _NEAR_BOUND) & off_partial_ridge
    x = np.where(at_limit, nearer_bound, x)
    if "shape" not in layout.varying:
        return x, at_limit

    # A shape with covariates has no bound. Its tails are normal at an infinite intercept.
    working_values = objective.by_pattern(x).shape  # such as 1 / df
    for i, shape in enumerate(layout.shapes):
        if shape.link == "reciprocal" and working_values[i].max() < _NEAR_BOUND:
            positions = layout.public_index["shape"][i]
            x[positions] = 0
            x[positions[0]] = LOG_INFINITY
            at_limit[positions] = True
    return x, at_limit


def with_precise_normalizer(run: Run, maxiter: int) -> Run:
    """If K is sampled, continue a run with ever finer rules until the error no longer matters."""
    rule = run.objective.likelihood.rule
    is_sampled = rule.method == "auto" and rule.priority is not None
    if not is_sampled:
        return run
    for effort in _EFFORTS:
        if run.expansion.error <= LARGEST_ERROR or not run.converged:
            break
        objective = _with_sampling_rule(run.objective, run.x, effort)
        run = final_run(objective, run.x, maxiter).after(run)
    return run
