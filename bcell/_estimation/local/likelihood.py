"""Newton's method on the log-likelihood, told about the limits of the parameter space.

A response's truncation is measured by kappa, from -1 to 1. At ``|kappa| = 1`` it is on the *ridge*:
its scale sigma is infinite, and its centre has reached the truncation limit. That is a plain
bound of the optimiser's coordinates x. Other limits lie at infinity, so that a run can only come
close, and they need the bent steps and the looser tolerances of this module:

- the ridge of a response whose lambda has covariates, or whose mu has no constant;
- a *corner*, where several responses are on the ridge and their correlation matrix is singular;
- a *partial ridge*, which only some cases are on, through infinite slopes of the scale;
- tails that are normal for some cases, through infinite coefficients of the shape.

Every tolerance is one on the Newton decrement, the squared distance left in standard errors. K is
the normaliser of the truncated density, the probability of its support.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bcell._estimation.local.bounded_objective import BoundedObjective, snap_to_bounds
from bcell._estimation.local.newton import newton
from bcell._estimation.options import MAXITER
from bcell._estimation.run import Run
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._probability.orthant.dispatch import is_exact
from bcell._typing import Array

#: A step of up to this many times kappa's gap to its bound is bent. A longer one is leaving the
#: partial ridge behind.
_LONGEST_BENT_STEP = 2.0
#: Where the ridge is no bound, a response with a larger kappa is on its way there.
_NEXT_TO_RIDGE = 0.999
#: The tolerance on the way to a maximum that lies infinitely far off.
_LIMIT_TOLERANCE = 2e-6
#: The tolerance beyond the ridge of a lambda with slopes. There the log-likelihood drifts up for
#: hundreds of iterations, by a few hundredths in all, while the law stays as it is.
_DRIFT_TOLERANCE = 2e-3
#: Beyond this log of sigma over the residuals' spread, every case is on that ridge to rounding.
_FAR_BEYOND_RIDGE = 40.0
#: The tolerance when the normaliser K is sampled. Its slope in a shape is then not quite that of
#: its values.
_SAMPLED_TOLERANCE = 1e-5
#: With SciPy's K, the least tolerance, and that for each case, since n multiplies the error of K.
_SCIPY_TOLERANCE = 1e-4
_SCIPY_TOLERANCE_PER_CASE = 1e-7


def run_newton(objective: Objective, start: Array, maxiter: int = MAXITER, **options: Any) -> Run:
    """Return one run of Newton's method on a log-likelihood. The options are those of `newton`."""
    return newton(bounded_objective(objective), start, maxiter=maxiter, **options)


def bounded_objective(objective: Objective) -> BoundedObjective:
    """Return the log-likelihood with all that Newton's method needs to know of it."""
    function = BoundedObjective(
        objective=objective,
        expand=objective.expand,
        lower=objective.lower,
        upper=objective.upper,
        units=objective.units,
        limit_tolerance=partial(_limit_tolerance, objective),
        unbounded=partial(boundary.collapsed, objective),
        endless=partial(_drifts_without_end, objective),
        n_summands=objective.cases.total_weight,
        inexact_values=objective.cases.ends is not None,
        gradient_noise=_gradient_noise(objective),
    )
    if "scale" not in objective.layout.varying:
        return function
    return function._replace(
        move=partial(_take_bent_step, objective),
        barred=partial(boundary.partial_ridge_directions, objective),
    )


def _take_bent_step(objective: Objective, x: Array, step: Array) -> Array:
    """Return ``x + step``, with the step bent in any coordinate that is near a partial ridge.

    The valley towards a partial ridge is straight in the log of the gap ``bound - x``. So a step
    turns that gap into ``gap * exp(-step / gap)``, which is ``gap - step`` to first order, and
    never into less than `boundary.LEAST_GAP`. On the ridge itself, the slopes that the scale shares
    with mu are then moved into mu.
    """
    trial = x + step
    all_gaps = boundary.gaps_to_partial_ridge(objective, x)
    is_short = np.abs(step) <= _LONGEST_BENT_STEP * np.abs(all_gaps)
    bent = np.flatnonzero(np.isfinite(all_gaps) & is_short)
    gaps = all_gaps[bent]
    least_share = np.minimum(boundary.LEAST_GAP / np.abs(gaps), 1)
    share_left = np.maximum(np.exp(-step[bent] / gaps), least_share)
    trial[bent] = x[bent] + gaps * (1 - share_left)
    return boundary.unconfounded(objective, snap_to_bounds(trial, objective.lower, objective.upper))


def _limit_tolerance(objective: Objective, x: Array) -> float:
    """Return the tolerance if x is on the way to a limit at infinity, and otherwise 0."""
    layout = objective.layout
    nears_ridge = ~objective.coordinates.has_ridge & (np.abs(objective.kappa(x)) > _NEXT_TO_RIDGE)
    if (nears_ridge & layout.has_slopes("lmbda")).any():
        return _DRIFT_TOLERANCE
    if (
        boundary.corner_signs(objective, x).any()
        or boundary.partial_ridge_directions(objective, x).any()
        or nears_ridge.any()
        or "shape" in layout.varying
    ):
        return _LIMIT_TOLERANCE
    return 0.0


def _drifts_without_end(objective: Objective, x: Array, decrement: float) -> bool:
    """Tell whether a run beyond the ridge would overflow a float before it converged.

    On the ridge a law depends on ``log mu + log(sigma) / lambda``. So with an ever larger sigma,
    an ever slighter slope of lambda can imitate a slope that mu lacks. The log-likelihood then
    nears its limit as ``1 / log(sigma)``, and the decrement falls as the square of that. So the
    test is whether ``decrement * (log(sigma) / LOG_INFINITY)**2``, which is what would be left
    when sigma overflows, is still above the tolerance. sigma is in units of the residuals' spread.
    """
    layout = objective.layout
    log_sigma = x[layout.public_index["scale"][:, 0]] - objective.log_spread
    largest_log_sigma = log_sigma[layout.has_slopes("lmbda")].max(initial=0)
    if largest_log_sigma < _FAR_BEYOND_RIDGE:
        return False
    decrement_at_overflow = decrement * (largest_log_sigma / LOG_INFINITY) ** 2
    return bool(decrement_at_overflow > _DRIFT_TOLERANCE)


def _gradient_noise(objective: Objective) -> float:
    """Return the tightest tolerance that the method for K allows, or 0 if that is exact."""
    method = objective.likelihood.rule.method
    if method == "scipy":
        return max(_SCIPY_TOLERANCE, _SCIPY_TOLERANCE_PER_CASE * objective.cases.total_weight)
    if is_exact(len(objective.layout.with_walls), method):
        return 0.0
    return _SAMPLED_TOLERANCE
