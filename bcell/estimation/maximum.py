"""From an objective to its maximum, through the stages that large or awkward problems need."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bcell._normalizer import is_exact
from bcell._typing import Array
from bcell.estimation import cusp
from bcell.estimation.large import coast, subsamples
from bcell.estimation.limits import on_ridge
from bcell.estimation.nested import simpler
from bcell.estimation.newton import TOLERANCE, Climb, climb
from bcell.estimation.probes import STRONG, starts_near
from bcell.estimation.remote import is_remote, remote_responses, unconfounded
from bcell.estimation.rivals import Rival, rival
from bcell.estimation.search import Search, Visit, has_cusp
from bcell.estimation.spikes import degenerate, merit, needle, ties_make_a_spike
from bcell.estimation.starts import usual_start
from bcell.estimation.working import Objective

MAXITER = 200
#: A coordinate this near its bound is tried on it.
_SETTLED = 5e-3
#: Log-likelihoods this close are equal, as far as the gradient test can tell.
_SAME_VALUE = 1e-4
#: The gradient test of a run that is wanted only for its value, which it gives to half of this.
_ROUGH = 1e-4
#: The size of kappa, with the wall 0.73 standard deviations from a typical centre, beyond which
#: a maximum with slopes in the dispersion is mostly remote.
_BRINK = 0.7


class Maximum(NamedTuple):
    """The best regular run, if there was one, on the objective that it finally used."""

    objective: Objective
    run: Climb
    unbounded: bool  #: some run rose above it without bound
    passed_over: float = 0.0  #: how much higher a remote maximum is
    rival: Rival | None = None


def _contenders(objective: Objective, runs: list[Climb], margin: float) -> list[Climb]:
    """Return the distinct regular runs within `margin` of the best, best first."""
    regular = [run for run in runs if not degenerate(objective, run)]
    if not any(run.status == "converged" and not needle(objective, run) for run in regular):
        # A maximum at the limit of a shape is then as good as any other.
        regular += [run for run in runs if run.status == "converged"]
    if len(regular) < 2:
        return regular or [max(runs, key=lambda run: run.value)]
    ranked = sorted(((merit(objective, run), run) for run in regular), key=lambda pair: -pair[0])
    kept: list[Climb] = []
    for value, run in ranked:
        same = (np.abs((run.x - other.x) / objective.units(run.x)).max() < 0.02 for other in kept)
        if value >= ranked[0][0] - margin and not any(same):
            kept.append(run)
    return kept


def _spike_above(chosen: Climb, runs: list[Climb]) -> bool:
    """Tell whether the chosen run is on a spike, or was preferred to a higher one that is."""
    return chosen.status == "unbounded" or any(
        run.value > chosen.value + _SAME_VALUE for run in runs
    )


def _settle(objective: Objective, run: Climb, maxiter: int) -> Climb:
    """Put on its bound any coordinate that the data cannot tell from it.

    The likelihood can be level at a bound, as it is for the slash at q = infinity, and
    Newton's method then closes in on it without ever arriving.
    """
    nearer = np.where(
        run.x - objective.lower < objective.upper - run.x, objective.lower, objective.upper
    )
    close = (np.abs(run.x - nearer) < _SETTLED) & np.isinf(objective.to_partial_ridge(run.x))
    if run.status != "converged" or (run.x == nearer)[close].all():
        return run
    other = climb(
        objective,
        unconfounded(objective, np.where(close, nearer, run.x)),
        maxiter=maxiter,
        hold=close,
    )
    if other.status == "converged" and other.value > run.value - 1e-7:
        return other.after(run)
    return run


def _finish(objective: Objective, x: Array, maxiter: int, visit: Visit = None) -> Climb:
    """Climb from a point near a maximum, as precisely as the rule for K allows."""
    layout, rule = objective.layout, objective.likelihood.rule
    exact = is_exact(len(layout.walls), rule.method)
    if has_cusp(layout) and exact:
        return cusp.sharpen(objective, x, maxiter)
    if rule.method == "scipy":
        # SciPy's error of about 1e-4 in each derivative of K is multiplied by n.
        tolerance = max(1e-4, 1e-7 * objective.cases.total)
        return climb(objective, x, maxiter=maxiter, tolerance=tolerance, noisy=True, visit=visit)
    tolerance = TOLERANCE if exact else 1e-5
    return climb(objective, x, maxiter=maxiter, tolerance=tolerance, noisy=not exact, visit=visit)


def _sampling_at(objective: Objective, x: Array, effort: int) -> Objective:
    """Return the objective with a fixed sampled rule for K, suited to points near `x`."""
    priority = -np.abs(objective.point(x).kappa[objective.layout.walls])
    rule = objective.likelihood.rule._replace(effort=effort, priority=tuple(priority))
    return objective.but(rule=rule)


def _smooth(objective: Objective) -> Objective:
    """Return the objective with any cusp rounded off, and the default rule for K."""
    likelihood = objective.likelihood
    smoothing = cusp.ROUNDED if has_cusp(objective.layout) else likelihood.smoothing
    return objective.but(rule=likelihood.rule._replace(method="auto"), smoothing=smoothing)


def _search(
    objective: Objective,
    start: Array | None,
    maxiter: int | None,
    margin: float,
    visit: Visit,
    ordinary: bool = False,
) -> Search:
    search = Search(objective, MAXITER if maxiter is None else maxiter, margin, ordinary)
    if start is not None and search.run(start, visit).status == "maxiter" and maxiter is not None:
        return search
    first = search.run(usual_start(objective), visit if start is None else None)
    if first.status != "maxiter" or maxiter is None:
        search.explore()
    return search


def local_maximum(objective: Objective, start: Array, maxiter: int = MAXITER) -> Maximum:
    """Return the maximum that lies uphill from `start`."""
    if has_cusp(objective.layout):
        start = climb(objective.but(smoothing=cusp.ROUNDED), start, maxiter=maxiter).x
    run = _settle(objective, _finish(objective, start, maxiter), maxiter)
    return Maximum(objective, run, degenerate(objective, run))


def _highest(
    objective: Objective,
    start: Array | None,
    maxiter: int | None,
    visit: Visit,
    ordinary: bool = False,
) -> Maximum:
    """Return the highest maximum that can be found, or if possible the highest `ordinary` one.

    The search runs on a stand-in that is smooth, has the default rule for K and is small
    enough to be quick. Each contender is then followed to the objective itself. If the
    first run uses up a `maxiter` that was given, its end is returned as it is.
    """
    if not is_exact(len(objective.layout.walls), "auto"):
        objective = _sampling_at(objective, usual_start(objective) if start is None else start, 0)
    layout, cases, rule = objective.layout, objective.cases, objective.likelihood.rule
    limit, cusped = MAXITER if maxiter is None else maxiter, has_cusp(layout)
    stages = [_smooth(objective), objective] if cusped or rule.method != "auto" else [objective]
    stages[:0] = [stages[0].but(cases=part) for part in subsamples(cases, layout.free.size)]
    margin = (
        12.0 if stages[0].cases is not cases else 6.0 if cusped else 2.0 if layout.p == 1 else 1.0
    )

    search = _search(stages[0], start, maxiter, margin, visit, ordinary)
    runs, spikes = search.runs, False
    if ordinary:
        runs = [run for run in runs if not is_remote(stages[0], run.x)] or runs
    for before, stage in pairwise(stages):
        best = _contenders(before, runs, margin)
        spikes |= _spike_above(best[0], runs)
        if best[0].status == "maxiter" and maxiter is not None:
            at = objective.expand(best[0].x)
            return Maximum(objective, replace(best[0], at=at), False)
        runs = []
        for old in best:
            leaves_subsample = stage.cases is cases and before.cases is not cases
            x = coast(stage, before, old) if leaves_subsample else old.x
            if stage is objective:
                new = _finish(stage, x, limit, visit if old is best[0] else None)
            else:
                tolerance = 1e-3 if stage.cases is cases else 1.0
                new = climb(stage, x, maxiter=limit, tolerance=tolerance)
            runs.append(new.after(old))
    if cusped:
        for run in _contenders(objective, runs, 1.5)[:4]:
            runs += cusp.hop(objective, run, limit) if run.status == "converged" else []

    best = _contenders(objective, runs, math.inf)
    # A run that stopped short, at the height of one that converged, tells us nothing new.
    run = next(
        (r for r in best if r.status == "converged" and abs(r.value - best[0].value) < 1e-5),
        best[0],
    )
    spikes |= _spike_above(run, runs)
    if search.objective.cases is cases and run.value + run.at.error < search.floor - _SAME_VALUE:
        # A maximum below a nested model's is of no use, even if all else ends on a spike.
        run = _finish(objective, max(search.runs, key=lambda other: other.value).x, limit)
    second, chosen = rival(objective, run, runs), objective
    run = _settle(objective, run, limit)
    # The error of K counts twice in the AIC, which should be good to 0.1.
    for effort in range(3 * (rule.method == "auto" and rule.priority is not None)):
        if run.at.error <= 0.05 or run.status != "converged":
            break
        objective = _sampling_at(objective, run.x, effort)
        run = _finish(objective, run.x, limit).after(run)
    spikes = spikes or ties_make_a_spike(stages[0])
    return Maximum(objective, run, spikes, rival=second if objective is chosen else None)


def _truncations(objective: Objective, k: int, kappa: float) -> list[float]:
    """Return the kappas at which a nested fit may beat an ordinary maximum that has this one.

    With fewer slopes the maximum slides towards the wall on its own side of lambda = 0, while
    the ridge can be a fit on either side.
    """
    side = math.copysign(1, kappa)
    if not objective.gauge[k]:
        # Without a constant there is no ridge, and the wall stands at 1 / kappa.
        return [side * _BRINK / (1 - _BRINK**2)]
    sides = [side, -side] if objective.layout.estimated[k] else [side]
    return [s * _BRINK for s in (sides if abs(kappa) > STRONG else [side])] + sides


def _truncated_fits(objective: Objective, x: Array, responses: Array) -> Iterator[float]:
    """Yield the highest values near `x` with one of these responses strongly truncated."""
    smooth, starts = _smooth(objective), starts_near(objective, x)
    for k in np.flatnonzero(responses).tolist():
        held = np.arange(len(x)) == objective.truncating[k]
        for kappa in _truncations(objective, k, starts.kappa[k]):
            start = starts.holding(k, kappa)
            run = climb(smooth, start, maxiter=MAXITER, tolerance=_ROUGH, hold=held)
            yield objective.value(run.x)


def _nested_values(ordinary: Maximum, remote: Array) -> Iterator[float]:
    """Yield values that the fit of a nested model may reach, the cheapest first.

    A spline holds straight lines and parabolas that none of its columns shows, so with several
    slopes the nested models cannot be listed. But their fits are points of this model, and unless
    remote they are no higher than its own best at each truncation. The ridge, whose slopes are
    those of a constant dispersion, has to beat those points in any case.
    """
    objective, x = ordinary.objective, ordinary.run.x
    ridge = on_ridge(objective.point(x).kappa, objective.gauge)
    if objective.layout.slopes > 1 or ridge[remote].any():
        yield from _truncated_fits(objective, x, remote)
    for smaller in simpler(objective):
        if (run := maximum(smaller).run).status == "converged":
            yield run.value


def maximum(
    objective: Objective,
    start: Array | None = None,
    maxiter: int | None = None,
    visit: Visit = None,
    highest: bool = False,
) -> Maximum:
    """Return the highest maximum, passing over a remote one unless `highest` is true.

    The best ordinary maximum takes its place, unless the fit of a nested model may be higher.
    """
    found = _highest(objective, start, maxiter, visit)
    remote = remote_responses(objective, found.run.x)
    if not remote.any() or (found.run.status == "maxiter" and maxiter is not None):
        return found
    other = _highest(objective, start, None, None, ordinary=True)
    run, gain = other.run, found.run.value - other.run.value
    if run.status != "converged" or degenerate(objective, run):
        return found
    other = other._replace(unbounded=found.unbounded)
    if gain < -_SAME_VALUE:
        return other
    if highest or is_remote(objective, run.x):
        return found
    ceiling = run.value + run.at.error + _SAME_VALUE
    if any(value > ceiling for value in _nested_values(other, remote)):
        return found
    return other._replace(passed_over=max(gain, 0.0))
