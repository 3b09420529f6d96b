"""The story of a fit: search a stand-in, follow the contenders to the objective, and choose."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.local.cusp_neighbours import neighbouring_maxima
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import MAXITER
from bcell._estimation.options import Options as Options  # TEMPORARY
from bcell._estimation.run import Run
from bcell._estimation.search import nested, refinement
from bcell._estimation.search.cache import SearchCache
from bcell._estimation.search.candidates import SAME_VALUE, Search
from bcell._estimation.search.refinement import contenders, finish, settle
from bcell._estimation.search.remote_maxima import is_remote, remote_responses
from bcell._estimation.search.restarts import STRONG, starts_near
from bcell._estimation.search.rival_maxima import rival
from bcell._estimation.search.spikes import degenerate, ties_make_a_spike
from bcell._likelihood.boundary import on_ridge
from bcell._likelihood.objective import Objective
from bcell._probability.orthant.dispatch import is_exact
from bcell._typing import Array

#: A maximum of the stand-in is kept if it is at most this far below the best: on a subsample, with
#: a cusp rounded off, for one response (where it may be a rival), and otherwise.
_SUBSAMPLE_MARGIN, _CUSP_MARGIN, _RIVAL_MARGIN, _MARGIN = 12.0, 6.0, 2.0, 1.0
#: From so many maxima on a cusp, within this of the best, the neighbouring ones are tried.
_CUSPS_FOLLOWED, _NEIGHBOUR_GAIN = 4, 1.5
#: The size of kappa, with the wall 0.73 standard deviations from a typical centre, beyond which
#: a maximum with slopes in the scale is mostly remote.
_BRINK = 0.7


#: Where each run ends on the next stand-in.
_Ends = dict[Run, Run]


def best_maximum(objective: Objective, options: Options = Options()) -> Run:  # noqa: B008
    """Return the highest maximum, passing over a remote one unless the options say otherwise.

    The best ordinary maximum takes its place, unless the fit of a nested model may be higher.
    """
    return _maximum(objective, options, SearchCache(objective.layout))


def _maximum(objective: Objective, options: Options, cache: SearchCache) -> Run:
    """Return the `maximum` of the model itself or of a nested one. `fits` has those so far."""
    stages = _stages(objective, options)
    search = _search(stages[0], stages[0].cases is objective.cases, options, cache)
    followed: _Ends = {}
    found = _follow(search, stages, options, followed)
    remote = remote_responses(objective, found.x)
    if not remote.any() or _cut_short(found, options):
        return found
    other = _follow(search.continued(), stages, Options(), followed)
    run, gain = other, found.value - other.value
    if run.status != "converged" or degenerate(objective, run):
        return found
    other = replace(other, spike=found.spike)
    if gain < -SAME_VALUE:
        return other
    if options.highest or is_remote(objective, run.x):
        return found
    ceiling = run.value + run.expansion.error + SAME_VALUE
    if any(value > ceiling for value in _nested_values(other, remote, cache)):
        return found
    return replace(other, passed_over=max(gain, 0.0))


def local_maximum(objective: Objective, start: Array, maxiter: int = MAXITER) -> Run:
    """Return the maximum that lies uphill from `start`."""
    if cusp.has_cusp(objective.layout):
        start = run_newton(objective.but(cusp_rounding=cusp.SEARCH_ROUNDING), start, maxiter).x
    run = settle(objective, finish(objective, start, maxiter), maxiter)
    return replace(run, objective=objective, spike=degenerate(objective, run))


def _cut_short(run: Run, options: Options) -> bool:
    return run.status == "maxiter" and options.maxiter is not None


def _spike_above(chosen: Run, runs: list[Run]) -> bool:
    """Tell whether the chosen run is on a spike, or was preferred to a higher one that is."""
    return chosen.status == "unbounded" or any(r.value > chosen.value + SAME_VALUE for r in runs)


def _search(stand_in: Objective, whole: bool, options: Options, cache: SearchCache) -> Search:
    """Return the search of a stand-in, which has the `whole` of the cases or some."""
    layout, (start, maxiter, visit, _) = stand_in.layout, options
    margin = _CUSP_MARGIN if cusp.has_cusp(layout) else _RIVAL_MARGIN if layout.p == 1 else _MARGIN
    limit = MAXITER if maxiter is None else maxiter
    search = Search(stand_in, limit, margin if whole else _SUBSAMPLE_MARGIN, cache)
    if start is not None and _cut_short(search.run(start, visit), options):
        return search
    if not _cut_short(search.run(usual_start(stand_in), visit if start is None else None), options):
        search.explore()
    return search


def _stages(objective: Objective, options: Options) -> list[Objective]:
    """Return the stand-ins and the objective, with a fixed rule for K if that is sampled."""
    if not is_exact(len(objective.layout.with_walls), "auto"):
        near = usual_start(objective) if options.start is None else options.start
        objective = refinement.sampling_at(objective, near, 0)
    return refinement.stand_ins(objective)


def _follow(search: Search, stages: list[Objective], options: Options, followed: _Ends) -> Run:
    """Follow the contenders of a search from stage to stage, and choose among their ends."""
    runs, spikes, objective = search.runs, ties_make_a_spike(stages[0]), stages[-1]
    if search.ordinary:
        # A run that is ordinary on a stand-in may be known to lead to a remote maximum.
        ends = (followed.get(run, run) for run in runs)
        pairs = zip(runs, ends, strict=True)
        runs = [run for run, end in pairs if not is_remote(stages[0], end.x)] or runs
    for old, new in pairwise(stages):
        best = contenders(old, runs, search.margin)
        if _cut_short(best[0], options):
            return replace(best[0], objective=objective, expansion=objective.expand(best[0].x))
        spikes |= _spike_above(best[0], runs)
        for run in best:
            if run not in followed:
                visit = options.callback if run is best[0] else None
                followed[run] = refinement.follow(run, old, new, objective, search.maxiter, visit)
        runs = [followed[run] for run in best]
    found = _choose(objective, runs, search, followed)
    return replace(found, spike=found.spike or spikes)


def _choose(objective: Objective, runs: list[Run], search: Search, followed: _Ends) -> Run:
    """Return the best of the objective's maxima, with the last touches that only it gets."""
    maxiter = search.maxiter
    if cusp.has_cusp(objective.layout):
        for run in contenders(objective, runs, _NEIGHBOUR_GAIN)[:_CUSPS_FOLLOWED]:
            if run.status == "converged":
                runs = runs + neighbouring_maxima(objective, run, maxiter)
    best = contenders(objective, runs, math.inf)
    # A run that stopped short, at the height of one that converged, tells us nothing new.
    level = (
        r for r in best if r.status == "converged" and r.value > best[0].value - SAME_VALUE / 10
    )
    run = next((r for r in level if r.value < best[0].value + SAME_VALUE / 10), best[0])
    spikes = _spike_above(run, runs)
    if run.value + run.expansion.error < search.floor(objective) - SAME_VALUE:
        # A maximum below a nested model's is of no use, even if all else ends on a spike.
        top = max(search.runs, key=lambda other: other.value)
        run = followed.get(top) or finish(objective, top.x, maxiter)
    second = rival(objective, run, runs)
    precise, run = refinement.with_precise_mass(objective, settle(objective, run, maxiter), maxiter)
    return replace(
        run, objective=precise, spike=spikes, rival=second if precise is objective else None
    )


def _truncations(objective: Objective, k: int, kappa: float) -> list[float]:
    """Return the kappas at which a nested fit may beat an ordinary maximum that has this one.

    With fewer slopes the maximum slides towards the wall on its own side of lambda = 0, while
    the ridge can be a fit on either side.
    """
    side = math.copysign(1, kappa)
    if not objective.cases.has_constant[k]:
        # Without a constant there is no ridge, and the wall stands at 1 / kappa.
        return [side * _BRINK / (1 - _BRINK**2)]
    sides = [side, -side] if objective.layout.lmbda_is_free[k] else [side]
    brink = [s * _BRINK for s in (sides if abs(kappa) > STRONG else [side])]
    return brink + sides * bool(objective.coordinates.has_ridge[k])


def _truncated_fits(objective: Objective, x: Array, responses: Array) -> Iterator[float]:
    """Yield the highest values near `x` with one of these responses strongly truncated."""
    smooth, starts = refinement.rounded(objective), starts_near(objective, x)
    for k in np.flatnonzero(responses).tolist():
        held = np.arange(len(x)) == objective.coordinates.wall_coordinate[k]
        for kappa in _truncations(objective, k, starts.kappa[k]):
            run = run_newton(smooth, starts.with_kappa(k, kappa), tolerance=SAME_VALUE, fixed=held)
            yield objective.value(run.x)


def _nested_values(ordinary: Run, remote: Array, cache: SearchCache) -> Iterator[float]:
    """Yield values that the fit of a nested model may reach, the cheapest first.

    A spline holds straight lines and parabolas that none of its columns shows, so with several
    slopes the nested models cannot be listed. But their fits are points of this model, and unless
    remote they are no higher than its own best at each truncation. The ridge, whose slopes are
    those of a constant scale, has to beat those points in any case.
    """
    objective, x, widths = ordinary.objective, ordinary.x, ordinary.objective.layout.widths
    several = np.maximum(widths["scale"], widths["lmbda"]) > 1
    if (several | on_ridge(objective, x))[remote].any():
        yield from _truncated_fits(objective, x, remote)
    for smaller in (*nested.with_one_constant(objective), *nested.simpler(objective)):
        model = nested.model_key(smaller.layout)
        if model not in cache.nested_values:
            run = _maximum(smaller, Options(), cache)
            cache.nested_values[model] = run.value if run.converged else -math.inf
        yield cache.nested_values[model]


Maximum = Run  # TEMPORARY
maximum = best_maximum  # TEMPORARY
