"""A brief search, for data that are known to leave the likelihood without a usable maximum.

With a response that follows from the others the correlation matrix is all but singular, and every
run crawls along a narrow valley. The whole search then takes a minute to learn nothing.
"""

from __future__ import annotations

from dataclasses import replace

from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import Callback
from bcell._estimation.run import Run
from bcell._estimation.search import nested
from bcell._estimation.search.multistart import local_maximum
from bcell._estimation.search.refinement import rounded
from bcell._likelihood.objective import Objective

#: A run that converges in this many iterations shows that the data do the search no harm.
_QUICK_ITERATIONS = 25
#: About a second's worth of iterations on a small table.
_ITERATIONS_IN_A_SECOND = 250
#: So many cases cost as much again as an iteration on a small table.
_CASES_PER_COST = 4000
#: So does the normaliser with six truncated responses, and its cost doubles with each one.
_RESPONSES_PER_COST = 6


def brief_maximum(
    objective: Objective, related_in_logs: bool, callback: Callback | None = None
) -> Run | None:
    """Return the end of one run, or None if the whole search is affordable after all.

    Responses that are `related_in_logs` are related most closely at lambda = 0, so the fit of that
    model is then another start.
    """
    stage = rounded(objective)
    run = run_newton(stage, usual_start(stage), _QUICK_ITERATIONS, callback=callback)
    if run.converged:
        return None

    start = run.x
    if related_in_logs and objective.layout.lmbda_is_free.any():
        log_model = nested.log_model(stage)
        log_run = run_newton(log_model, usual_start(log_model), 2 * _QUICK_ITERATIONS)
        if log_run.value > run.value:
            start = nested.embed(log_model, log_run.x, stage)
    if run.status == "maxiter":
        maxiter = _affordable_iterations(objective)
        run = run_newton(stage, start, maxiter, callback=callback).after(run)

    if run.converged:
        return local_maximum(objective, run.x, _QUICK_ITERATIONS).after(run)
    spike = run.status == "unbounded"
    return replace(run, objective=objective, expansion=objective.expand(run.x), spike=spike)


def _affordable_iterations(objective: Objective) -> int:
    """Return the iterations that about a second allows. One on a small table has the cost 1."""
    cost_of_cases = objective.cases.total_weight / _CASES_PER_COST
    cost_of_normalizer = 2.0 ** (objective.layout.with_walls.size - _RESPONSES_PER_COST)
    cost = 1 + cost_of_cases + cost_of_normalizer
    return max(int(_ITERATIONS_IN_A_SECOND / cost), _QUICK_ITERATIONS)
