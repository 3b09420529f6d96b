"""Newton's method on the likelihood, told where its limits and valleys are."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bcell._estimation.local.newton import BoundedObjective, landed, newton
from bcell._estimation.options import MAXITER as MAXITER  # TEMPORARY
from bcell._estimation.run import Run
from bcell._likelihood import boundary as limits
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._probability.orthant.dispatch import is_exact
from bcell._typing import Array

#: A step of up to this many gaps is bent; a longer one is leaving the partial ridge behind.
_STRAIGHT = 2.0
#: In the paper's form, a response with a larger kappa is on its way to the ridge.
_NEXT_TO_RIDGE = 0.999
#: The gradient test on the way to a maximum that lies infinitely far off.
_AT_LIMIT = 2e-6
#: Beyond the ridge of a lambda with slopes the likelihood drifts up for hundreds of iterations,
#: by a few hundredths in all, while the law stays as it is.
_DRIFTING = 2e-3
#: Beyond this log of sigma over the residuals' spread, every case is on that ridge to rounding.
_FAR_BEYOND_RIDGE = 40.0
#: The gradient test for a sampled K, whose slope in a shape is not quite that of its values.
_SAMPLED = 1e-5
#: The least test for SciPy's K, and that for each case, since its error is multiplied by n.
_SCIPY, _SCIPY_BY_CASE = 1e-4, 1e-7


def _move(objective: Objective, box: BoundedObjective, x: Array, step: Array) -> Array:
    """Take a step. The valley towards a partial ridge is straight in the log of kappa's gap."""
    trial, gaps = x + step, limits.to_partial_ridge(objective, x)
    at = np.flatnonzero(np.isfinite(gaps) & (np.abs(step) <= _STRAIGHT * np.abs(gaps)))
    least = np.minimum(limits.LEAST_GAP / np.abs(gaps[at]), 1)
    trial[at] = x[at] + gaps[at] * (1 - np.maximum(np.exp(-step[at] / gaps[at]), least))
    return limits.unconfounded(objective, landed(box, trial))


def _limit_tolerance(objective: Objective, x: Array) -> float:
    """Return the gradient test on the way to a limit that has no coordinate, or 0."""
    layout = objective.layout
    to_ridge = ~objective.coordinates.has_ridge & (np.abs(objective.kappa(x)) > _NEXT_TO_RIDGE)
    if (to_ridge & layout.has_slopes("lmbda")).any():
        return _DRIFTING
    cornered = limits.corner(objective, x).any() or limits.on_partial_ridge(objective, x).any()
    return _AT_LIMIT if cornered or to_ridge.any() or "shape" in layout.varying else 0.0


def _drifts_without_end(objective: Objective, x: Array, decrement: float) -> bool:
    """Tell whether a run beyond the ridge would overflow a float before it passed `_DRIFTING`.

    On the ridge a law depends on ``log mu + log(sigma) / lambda``. So with an ever larger sigma,
    an ever slighter slope of lambda can stand in for a slope that mu lacks. The likelihood then
    nears its limit as ``1 / log(sigma)``, and the gain from a step falls as the square of that.
    """
    layout = objective.layout
    log_sigma = x[layout.where["scale"][:, 0]] - objective.log_spread
    farthest = log_sigma[layout.has_slopes("lmbda")].max(initial=0)
    if farthest < _FAR_BEYOND_RIDGE:
        return False
    return bool(decrement * (farthest / LOG_INFINITY) ** 2 > _DRIFTING)


def _noise(objective: Objective) -> float:
    """Return the tightest gradient test that the rule for K allows, or 0 if that is exact."""
    method = objective.likelihood.rule.method
    if method == "scipy":
        return max(_SCIPY, _SCIPY_BY_CASE * objective.cases.total)
    return 0.0 if is_exact(len(objective.layout.walls), method) else _SAMPLED


def bounded_objective(objective: Objective) -> BoundedObjective:
    """Return the objective as Newton's method sees it."""
    surface = BoundedObjective(
        objective,
        objective.expand,
        objective.lower,
        objective.upper,
        objective.units,
        limit_tolerance=partial(_limit_tolerance, objective),
        unbounded=partial(limits.collapsed, objective),
        endless=partial(_drifts_without_end, objective),
        terms=objective.cases.total,
        inexact=objective.cases.ends is not None,
        noise=_noise(objective),
    )
    if "scale" not in objective.layout.varying:
        return surface
    barred = partial(limits.on_partial_ridge, objective)
    return surface._replace(move=partial(_move, objective, surface), barred=barred)


def run_newton(objective: Objective, x: Array, maxiter: int = MAXITER, **options: Any) -> Run:
    """Return one run from `x`. The options are those of `newton`."""
    return newton(bounded_objective(objective), x, maxiter=maxiter, **options)


surface_of = bounded_objective  # TEMPORARY
