"""From the ends of the search, which ran on a stand-in, to maxima of the objective itself."""

from __future__ import annotations

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.options import MAXITER, Callback
from bcell._estimation.run import Run
from bcell._estimation.search.spikes import degenerate, merit, too_sharp
from bcell._estimation.search.subsamples import by_chord_steps, subsamples
from bcell._likelihood import boundary as limits
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._probability.orthant.dispatch import is_exact
from bcell._typing import Array

#: Runs that end this close in every coordinate's units have found the same maximum.
_SAME_MAXIMUM = 0.02
#: A coordinate this near its bound is tried on it, and kept there unless it loses the second.
_NEAR_BOUND, _NO_LOSS = 5e-3, 1e-7
#: Gradient tests for a run that only hands on to the next stand-in.
_ON_ALL_CASES, _ON_A_SUBSAMPLE = 1e-3, 1.0
#: The error of K counts twice in the AIC, which should be good to 0.1.
LARGEST_ERROR = 0.05


def rounded(objective: Objective) -> Objective:
    """Return the objective with any cusp rounded off, and the default rule for K."""
    likelihood = objective.likelihood
    rounding = cusp.SEARCH_ROUNDING if cusp.has_cusp(objective.layout) else likelihood.cusp_rounding
    if rounding == likelihood.cusp_rounding and likelihood.rule.method == "auto":
        return objective
    return objective.but(rule=likelihood.rule._replace(method="auto"), cusp_rounding=rounding)


def stand_ins(objective: Objective) -> list[Objective]:
    """Return objectives that lead up to this one, from one that is smooth, small and quick."""
    smooth = rounded(objective)
    parts = subsamples(objective.cases, objective.layout)
    return [
        *(smooth.but(cases=part) for part in parts),
        *[smooth] * (smooth is not objective),
        objective,
    ]


def sampling_at(objective: Objective, x: Array, effort: int) -> Objective:
    """Return the objective with a fixed sampled rule for K, suited to points near `x`."""
    priority = -np.abs(objective.kappa(x)[objective.layout.with_walls])
    return objective.but(
        rule=objective.likelihood.rule._replace(effort=effort, priority=tuple(priority))
    )


def contenders(objective: Objective, runs: list[Run], margin: float) -> list[Run]:
    """Return the distinct regular runs within `margin` of the best, best first."""
    if len(runs) == 1:
        return runs
    regular = [run for run in runs if not degenerate(objective, run)]
    if not any(run.status == "converged" and not too_sharp(objective, run) for run in regular):
        # A maximum at the limit of a shape is then as good as any other.
        regular += [run for run in runs if run.status == "converged"]
    if len(regular) < 2:
        return regular or [max(runs, key=lambda run: run.value)]
    ranked = sorted(((merit(objective, run), run) for run in regular), key=lambda pair: -pair[0])
    kept: list[Run] = []
    for value, run in ranked:
        apart = (np.abs((run.x - other.x) / objective.units(run.x)).max() for other in kept)
        if value >= ranked[0][0] - margin and all(gap >= _SAME_MAXIMUM for gap in apart):
            kept.append(run)
    return kept


def finish(objective: Objective, x: Array, maxiter: int, visit: Callback | None = None) -> Run:
    """Climb from a point near a maximum, as precisely as the rule for K allows."""
    layout, rule = objective.layout, objective.likelihood.rule
    if cusp.has_cusp(layout) and is_exact(len(layout.with_walls), rule.method):
        return cusp.remove_rounding(objective, x, maxiter)
    return run_newton(objective, x, maxiter, callback=visit)


def follow(
    run: Run, old: Objective, new: Objective, last: Objective, maxiter: int, visit: Callback | None
) -> Run:
    """Follow a maximum from one stand-in to the next, on the way to the `last`."""
    on_all = new.cases is last.cases
    x = by_chord_steps(new, old, run) if on_all and old.cases is not last.cases else run.x
    if new is last:
        return finish(new, x, maxiter, visit).after(run)
    return run_newton(
        new, x, maxiter, tolerance=_ON_ALL_CASES if on_all else _ON_A_SUBSAMPLE
    ).after(run)


def _at_near_limits(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the point with what is near a limit put on it, and which coordinates those are."""
    layout, lower, upper = objective.layout, objective.lower, objective.upper
    nearer = np.where(x - lower < upper - x, lower, upper)
    close = (np.abs(x - nearer) < _NEAR_BOUND) & np.isinf(
        limits.gaps_to_partial_ridge(objective, x)
    )
    x = np.where(close, nearer, x)
    if "shape" in layout.varying:
        for own, shape, values in zip(
            layout.public_index["shape"], layout.shapes, objective.by_pattern(x).shape, strict=True
        ):
            if shape.link == "reciprocal" and values.max() < _NEAR_BOUND:
                x[own], close[own] = LOG_INFINITY * (own == own[0]), True
    return x, close


def settle(objective: Objective, run: Run, maxiter: int = MAXITER) -> Run:
    """Put on its limit any coordinate that the data cannot tell from it.

    The likelihood can be level at a bound, as it is for the slash at q = infinity, and
    Newton's method then closes in on it without ever arriving.
    """
    x, close = _at_near_limits(objective, run.x)
    if run.status != "converged" or np.array_equal(x, run.x):
        return run
    other = run_newton(objective, limits.unconfounded(objective, x), maxiter, fixed=close)
    return (
        other.after(run)
        if other.status == "converged" and other.value > run.value - _NO_LOSS
        else run
    )


def with_precise_mass(objective: Objective, run: Run, maxiter: int) -> tuple[Objective, Run]:
    """Sample K more finely, where it is sampled, until its error no longer matters."""
    rule = objective.likelihood.rule
    for effort in range(3 * (rule.method == "auto" and rule.priority is not None)):
        if run.expansion.error <= LARGEST_ERROR or run.status != "converged":
            break
        objective = sampling_at(objective, run.x, effort)
        run = finish(objective, run.x, maxiter).after(run)
    return objective, run
