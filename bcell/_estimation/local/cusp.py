"""Maxima of a likelihood whose density has a cusp: a peak at which its curvature is infinite.

A case has the standardised residuals z, of length p, and the squared Mahalanobis distance u, both
measured in the family's typical size. Near its centre the density generator g falls as

    log g(u) = log g(0) - a u**b.

A smooth generator has the *power* b = 1. For the power exponential b is its beta, so below 1 the
curvature is infinite at u = 0. From 1/2 down the density has no first derivative there either, and
every case makes a local maximum.

The maximum then often passes exactly through some cases, which are said to be *pinned*. It is
reached as the limit of smooth problems, in which the cusp is *rounded*: g(u) is replaced by
``g(u + rounding)``, and the rounding falls to 0 in steps.

x is a point in the optimiser's k coordinates. `boundary.inside` tells which of them are at no limit
of their range, and `objective.units` gives the size of a large step in each.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bcell._estimation.local.bounded_objective import snap_to_bounds
from bcell._estimation.local.likelihood import bounded_objective, run_newton
from bcell._estimation.local.newton import newton
from bcell._estimation.local.starts import shape_starts
from bcell._estimation.run import Run
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.terms.cusp_rounding import NO_ROUNDING
from bcell._typing import Array
from bcell.families.base import Family

#: The rounding with which the multi-start search and penalised fits work.
SEARCH_ROUNDING = 1e-3
#: It then falls in these steps, until the Hessian's range of scales exhausts a float.
ROUNDINGS = 10.0 ** np.array([-4, -5, -6, -8, -10, -12, -14])
#: The tolerances of the runs that only lead to the next rounding, and of the last one.
_INTERIM_TOLERANCE = 1e-4
_FINAL_TOLERANCE = 1e-7
#: A rounding is of no account once every u is this many times as large.
_CLEAR_OF_ROUNDING = 300
#: The iterations that a run without rounding is then given to converge.
_UNROUNDED_MAXITER = 25

#: A generator with a higher power is as good as smooth.
_SMOOTH_POWER = 0.9
#: Near a power of 1/2 and below it, every case makes a local maximum.
SHARP_POWER = 0.6
#: The u at which the power is measured.
_NEAR_CENTRE = 1e-8
#: A generator whose log has a smaller slope there has a flat top, and no cusp.
_FLAT_SLOPE = 1e-200

#: A case with a smaller u is pinned.
PINNED = 1e-11
#: After the last rounding, cases with a smaller u are tried exactly at the centre, up to so many.
_ALL_BUT_CENTRAL = 1e-16
_MOST_CENTRED = 200
#: A step is bent for the cases whose u is below this many times the rounding, up to so many.
_WITHIN_ROUNDING = 10
_MOST_GUIDED = 50
#: The Gauss-Newton steps that pin cases, the error in z that ends them, and the size of a
#: derivative at which they are given up.
_PINNING_STEPS = 4
_PINNING_ERROR = 1e-13
_HUGE_DERIVATIVE = 1e100
#: Relatively smaller singular values belong to constraints that repeat others, as tied cases do.
_REDUNDANT = 1e-12

#: One case dominates the curvature if it has this share of it. In a small sample some case
#: always has, so it must also have this many times the mean.
_DOMINANT_SHARE = 0.25
_DOMINANT_RATIO = 10


@lru_cache(maxsize=64)
def _cusp_power(family: Family, dim: int) -> float:
    """Return the power b, as ``1 + u (log g)'' / (log g)'`` at a small u, for `dim` responses."""
    typical_u = math.exp(2 * family.log_scale(dim, *family.values))
    u = _NEAR_CENTRE * typical_u
    with np.errstate(all="ignore"):
        _, first, second = family.law(dim).slopes(np.array([u]))  # derivatives of log g in u
    if abs(first[0]) > _FLAT_SLOPE:
        return float(1 + u * second[0] / first[0])
    return 1.0


def least_power(objective: Objective, x: Array) -> float:
    """Return the least power b that any case's generator has at x.

    It is 1 if no case is fully observed, since an integral over a response has no cusp.
    """
    complete = objective.cases.complete
    if complete is not None and not complete.any():
        return 1.0
    return _cusp_power(objective.family(x), objective.layout.p)


@lru_cache(maxsize=16)
def has_cusp(layout: Layout) -> bool:
    """Tell whether the generator has a cusp at either of the family's first two starting shapes."""
    families = (layout.family_with(shapes) for shapes in shape_starts(layout)[:2])
    return any(_cusp_power(family, layout.p) < _SMOOTH_POWER for family in families)


def squared_distances(objective: Objective, x: Array) -> Array:
    """Return each case's u, as (n,)."""
    return objective.standardized(x)[1]


def pin_cases(
    objective: Objective, x: Array, rows: Array, covariance: Array, target: Array | float = 0.0
) -> Array:
    """Return the point near x at which the z of the cases in `rows` is `target`.

    With J the derivative of those z in x, and V the (k, k) `covariance`, each Gauss-Newton step

        d = -V J' (J V J')^+ (z - target)

    is the one with the least ``d' V^-1 d`` that meets the linearised constraint. A coordinate
    whose variance is 0 does not move.
    """
    for _ in range(_PINNING_STEPS):
        z, jacobian = objective.linearized(x, rows)  # (p * rows,), (p * rows, k)
        is_usable = np.abs(jacobian).max() < _HUGE_DERIVATIVE
        if not is_usable or np.abs(z - target).max() < _PINNING_ERROR:
            break
        directions = covariance @ jacobian.T
        multipliers = np.linalg.lstsq(jacobian @ directions, z - target, rcond=_REDUNDANT)[0]
        x = np.clip(x - directions @ multipliers, objective.lower, objective.upper)
    return x


def run_with_rounding(
    objective: Objective, rounding: float, start: Array, maxiter: int, tolerance: float
) -> Run:
    """Return a run of Newton's method with the cusp rounded by this much.

    z is not linear in x, so a straight step would take the pinned cases off their narrow peak. Each
    step is therefore bent, to leave their z where the linear approximation puts it.
    """
    rounded = objective.but(cusp_rounding=rounding)
    function = bounded_objective(rounded)

    def take_bent_step(x: Array, step: Array) -> Array:
        """Take a step, and correct it in the coordinates that it moved and that are at no limit."""
        trial = snap_to_bounds(function.move(x, step), function.lower, function.upper)
        is_central = squared_distances(rounded, x) < _WITHIN_ROUNDING * rounding
        rows = np.flatnonzero(is_central)[:_MOST_GUIDED]
        if not rows.size:
            return trial
        z, jacobian = rounded.linearized(x, rows)
        linear_z = z + jacobian @ (trial - x)
        may_move = boundary.inside(rounded, trial) & (trial != x)
        variances = np.where(may_move, rounded.units(x) ** 2, 0.0)
        return pin_cases(rounded, trial, rows, np.diag(variances), linear_z)

    bent = function._replace(move=take_bent_step)
    return newton(bent, start, maxiter=maxiter, tolerance=tolerance, follow_valleys=False)


def remove_rounding(
    objective: Objective, x: Array, maxiter: int, first_rounding: float = ROUNDINGS[0]
) -> Run:
    """Follow a maximum of the rounded likelihood as the rounding falls to 0.

    The run has the value of the likelihood without rounding. If it ends on the cusp, its
    derivatives are those of the last rounding.
    """
    unrounded = objective.but(cusp_rounding=NO_ROUNDING)
    iterations = 0
    # The factor keeps the first rounding itself, whatever its last digit.
    roundings = ROUNDINGS[first_rounding * 1.01 >= ROUNDINGS]
    for rounding in roundings:
        is_clear = squared_distances(objective, x).min() > _CLEAR_OF_ROUNDING * rounding
        if is_clear or least_power(objective, x) > _SMOOTH_POWER:
            run = run_newton(unrounded, x, min(maxiter, _UNROUNDED_MAXITER))
            if run.converged:
                return replace(run, objective=objective, iterations=iterations + run.iterations)
        tolerance = _INTERIM_TOLERANCE if rounding > ROUNDINGS[-1] else _FINAL_TOLERANCE
        run = run_with_rounding(objective, rounding, x, maxiter, tolerance)
        x = run.x
        iterations += run.iterations
        if run.status == "unbounded":
            break
    x, value = _centred_if_higher(unrounded, x)
    expansion = run.expansion._replace(value=value)
    return replace(run, objective=objective, x=x, expansion=expansion, iterations=iterations)


def _centred_if_higher(objective: Objective, x: Array) -> tuple[Array, float]:
    """Return the higher of x and the point that centres its pinned cases exactly, and the value."""
    value = objective.value(x)
    rows = np.flatnonzero(squared_distances(objective, x) < _ALL_BUT_CENTRAL)[:_MOST_CENTRED]
    if not rows.size:
        return x, value
    variances = boundary.inside(objective, x).astype(float)
    centred = pin_cases(objective, x, rows, np.diag(variances))
    centred_value = objective.value(centred)
    if centred_value > value:
        return centred, centred_value
    return x, value


def rounded_for_scores(objective: Objective, x: Array) -> Objective:
    """Return the objective with its cusp rounded over the cases nearest the centre.

    As in quantile regression, the curvature at a cusp can only be estimated over a window. This one
    holds the pinned cases and ``sqrt(n) / 2`` more, and the rounding is the u of the next case.
    """
    cases = objective.cases
    u = squared_distances(objective, x)
    weights = np.ones(cases.n) if cases.weights is None else cases.weights
    in_window = weights[u < PINNED].sum() + np.sqrt(cases.total_weight) / 2
    order = np.argsort(u)
    rank = np.searchsorted(np.cumsum(weights[order]), in_window, side="right")
    next_case = order[min(rank, cases.n - 1)]
    return objective.but(cusp_rounding=float(u[next_case]))


def rests_on_cusp(objective: Objective, x: Array) -> bool:
    """Tell whether the observed information says more of the nearest cases than of the sample.

    A case's curvature in its location is of the order of ``|(log g)'(u)|``, or ``u**(b - 1)``.
    Near 0 the density of u is of the order of ``u**(p / 2 - 1)``, so that curvature has no variance
    if ``p + 4 (b - 1) < 0``: for one response, below a power of 3/4. Otherwise the question is
    whether one case dominates in this sample.
    """
    power = least_power(objective, x)
    p = objective.layout.p
    if power > _SMOOTH_POWER:
        return False
    if p + 4 * (power - 1) < 0:
        return True
    family = objective.family(x)
    typical_u = math.exp(2 * family.log_scale(p, *family.values))
    u = (squared_distances(objective, x) + NO_ROUNDING) * typical_u
    _, log_g_slopes, _ = family.law(p).slopes(u)
    curvatures = np.abs(log_g_slopes)
    mean_curvature = np.average(curvatures, weights=objective.cases.weights)
    dominant_ratio = max(_DOMINANT_SHARE * objective.cases.total_weight, _DOMINANT_RATIO)
    return bool(curvatures.max() > dominant_ratio * mean_curvature)
