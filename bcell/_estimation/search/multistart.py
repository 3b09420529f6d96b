"""Multi-start maximum likelihood: search a subsample, refine its best maxima, and keep the highest.

1. The objective is approached through *stages*, the first of which is cheap and smooth: it may
   have only a subsample, and any cusp of the density rounded. Most fits have just one stage.
2. Newton's method is run from several starts on the first stage (`candidates`).
3. The leading local maxima of each stage are the starts of the next (`refinement`).
4. The highest regular maximum of the last stage is chosen. One on a *spike*, where the law shrinks
   onto a few cases and the likelihood has no bound, is not regular.
5. If that maximum is *remote*, so that its slopes in the scale or in lambda cancel huge ones in mu,
   steps 2 to 4 are repeated for the best *ordinary* one. That takes its place, unless the fit of a
   nested model may be higher.

kappa, from -1 to 1, is the strength of a response's truncation. The truncation limit, or *wall*, is
``1 / |kappa| - |kappa|`` typical sizes from the centre, which reaches it on the *ridge*. A typical
size is a standard deviation under the normal family. K is the normaliser of the truncated density.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.local.cusp_neighbours import neighbouring_maxima
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import MAXITER, Options
from bcell._estimation.run import Run
from bcell._estimation.search import nested, refinement, restarts
from bcell._estimation.search.cache import SearchCache
from bcell._estimation.search.candidates import SAME_VALUE, Search
from bcell._estimation.search.remote_maxima import is_remote, remote_responses
from bcell._estimation.search.rival_maxima import best_rival
from bcell._estimation.search.spikes import is_degenerate, ties_make_a_spike
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: A local maximum of the first stage is kept if its log-likelihood is at most this below the best.
_USUAL_MARGIN = 1.0
#: The same on a subsample.
_SUBSAMPLE_MARGIN = 12.0
#: The same with a cusp rounded.
_CUSP_MARGIN = 6.0
#: The same for one response, where a second maximum may be reported as a rival.
_RIVAL_MARGIN = 2.0
#: From so many maxima on a cusp, within this margin of the best, the neighbouring ones are tried.
_CUSP_MAXIMA_FOLLOWED = 4
_NEIGHBOUR_MARGIN = 1.5
#: A run that converged is preferred to one that did not, if their values are this close.
_TIED = SAME_VALUE / 10
#: The size of kappa, with the wall 0.73 typical sizes from the mean case's centre, beyond which
#: a maximum with slopes in the scale is mostly remote.
_NEARLY_REMOTE_KAPPA = 0.7


def best_maximum(objective: Objective, options: Options = Options()) -> Run:  # noqa: B008
    """Return the highest regular maximum, passing over a remote one unless the options keep it.

    If no run ends at a regular maximum, the best of them is returned with its status. The run's
    objective is the given one, except that a sampled normaliser K has its final rule.
    """
    return _best_maximum(objective, options, SearchCache(objective.layout))


def local_maximum(objective: Objective, start: Array, maxiter: int = MAXITER) -> Run:
    """Return the maximum that lies uphill from `start`, without any search."""
    if cusp.has_cusp(objective.layout):
        start = run_newton(objective.but(cusp_rounding=cusp.SEARCH_ROUNDING), start, maxiter).x
    run = refinement.final_run(objective, start, maxiter)
    run = refinement.snap_to_limits(objective, run, maxiter)
    return replace(run, spike=is_degenerate(run))


def _best_maximum(objective: Objective, options: Options, cache: SearchCache) -> Run:
    """Return the `best_maximum` of the model itself, or of one that is nested in it."""
    stages = _Stages(refinement.stages_for(objective, options.start))
    has_all_cases = stages.first.cases is objective.cases
    search = _search(stages.first, has_all_cases, options, cache)
    highest = stages.best_of(search, options)
    remote = remote_responses(objective, highest.x)
    if not remote.any() or _is_cut_short(highest, options):
        return highest

    other = stages.best_of(search.for_ordinary_maximum(), Options())
    if not other.converged or is_degenerate(other):
        return highest
    other = replace(other, spike=highest.spike)
    lead = highest.value - other.value
    if lead < -SAME_VALUE:
        return other
    if options.highest or is_remote(objective, other.x):
        return highest
    ceiling = other.value + other.expansion.error + SAME_VALUE
    if any(value > ceiling for value in _values_of_nested_models(other, remote, cache)):
        return highest
    return replace(other, passed_over=max(lead, 0.0))


def _is_cut_short(run: Run, options: Options) -> bool:
    """Tell whether a run used up an iteration limit that the user gave, which ends the fit."""
    return run.status == "maxiter" and options.maxiter is not None


def _search(
    objective: Objective, has_all_cases: bool, options: Options, cache: SearchCache
) -> Search:
    """Search the first stage: from the user's start, from the usual one, and then further."""
    if not has_all_cases:
        margin = _SUBSAMPLE_MARGIN
    elif cusp.has_cusp(objective.layout):
        margin = _CUSP_MARGIN
    elif objective.layout.p == 1:
        margin = _RIVAL_MARGIN
    else:
        margin = _USUAL_MARGIN
    search = Search(objective, options.iteration_limit, margin, cache)

    callback = options.callback
    if options.start is not None:
        if _is_cut_short(search.run_from(options.start, callback), options):
            return search
        callback = None  # It sees only the first run.
    if not _is_cut_short(search.run_from(usual_start(objective), callback), options):
        search.explore()
    return search


class _Stages:
    """The stages of one model, with the runs that have been refined from each to the next."""

    def __init__(self, objectives: list[Objective]) -> None:
        self._objectives = objectives
        self.first = objectives[0]
        self.last = objectives[-1]
        #: The run on the next stage that continues each run. No run is refined twice.
        self._refined: dict[Run, Run] = {}

    def best_of(self, search: Search, options: Options) -> Run:
        """Refine a search's leading maxima from stage to stage, and return the best at the last."""
        runs = search.runs
        spike = ties_make_a_spike(self.first)
        if search.prefers_ordinary:
            runs = [run for run in runs if not self._leads_to_remote(run)] or runs

        for stage in self._objectives[1:]:
            leaders = refinement.leading_maxima(runs, search.margin)
            best = leaders[0]
            if _is_cut_short(best, options):
                return replace(best, objective=self.last, expansion=self.last.expand(best.x))
            spike = spike or _is_on_or_below_spike(best, runs)
            for run in leaders:
                if run not in self._refined:
                    callback = options.callback if run is best else None
                    self._refined[run] = refinement.refine(
                        run, stage, self.last, search.maxiter, callback
                    )
            runs = [self._refined[run] for run in leaders]

        chosen = self._choose(runs, search)
        return replace(chosen, spike=chosen.spike or spike)

    def _leads_to_remote(self, run: Run) -> bool:
        """Tell whether a run of the first stage is remote or, if it was refined, became so."""
        return is_remote(self.first, self._refined.get(run, run).x)

    def _on_last_stage(self, run: Run, maxiter: int) -> Run:
        """Return where a run of the first stage leads on the last, whether or not it is regular."""
        while run in self._refined:
            run = self._refined[run]
            if run.objective is self.last:
                return run
        return refinement.final_run(self.last, run.x, maxiter)

    def _choose(self, runs: list[Run], search: Search) -> Run:
        """Return the best of the last stage's maxima, with its rival and its last refinements."""
        objective = self.last
        maxiter = search.maxiter
        if cusp.has_cusp(objective.layout):
            for run in refinement.leading_maxima(runs, _NEIGHBOUR_MARGIN)[:_CUSP_MAXIMA_FOLLOWED]:
                if run.converged:
                    runs = runs + neighbouring_maxima(objective, run, maxiter)
        best = _highest_regular(runs)
        spike = _is_on_or_below_spike(best, runs)

        if best.value + best.expansion.error < search.nested_floor(objective) - SAME_VALUE:
            # A maximum below a nested model's is of no use, even if all else ends on a spike.
            highest = max(search.runs, key=lambda run: run.value)
            best = self._on_last_stage(highest, maxiter)
        rival = best_rival(best, runs)

        best = refinement.snap_to_limits(objective, best, maxiter)
        best = refinement.with_precise_normalizer(replace(best, objective=objective), maxiter)
        # Values from two rules for K cannot be compared.
        if rival is None or best.objective is not objective:
            return replace(best, spike=spike)
        return replace(best, spike=spike, rival=replace(rival, objective=objective))


def _highest_regular(runs: list[Run]) -> Run:
    """Return the leading run, or one that converged at the same height if it stopped short."""
    ranked = refinement.leading_maxima(runs, math.inf)
    height = ranked[0].value
    for run in ranked:
        if run.converged and height - _TIED < run.value < height + _TIED:
            return run
    return ranked[0]


def _is_on_or_below_spike(chosen: Run, runs: list[Run]) -> bool:
    """Tell whether the chosen run is on a spike, or was preferred to a higher run.

    A higher run is passed over only if it is on the way to a spike, or has too sharp a cusp.
    """
    if chosen.status == "unbounded":
        return True
    return any(run.value > chosen.value + SAME_VALUE for run in runs)


def _values_of_nested_models(ordinary: Run, remote: Array, cache: SearchCache) -> Iterator[float]:
    """Yield log-likelihoods that the fit of a nested model may reach, the cheapest first.

    `ordinary` is the best ordinary maximum, and `remote` tells, as (p,), which responses made the
    highest one remote.

    A spline holds straight lines and parabolas that none of its columns shows, so with several
    slopes the nested models cannot be listed. But their fits are points of this model, and unless
    remote they are no higher than its own best at each truncation. The ridge, whose slopes are
    those of a constant scale, has to beat those points in any case.
    """
    objective = ordinary.objective
    widths = objective.layout.widths
    has_several_slopes = np.maximum(widths["scale"], widths["lmbda"]) > 1
    if (has_several_slopes | boundary.on_ridge(objective, ordinary.x))[remote].any():
        yield from _values_at_strong_truncation(objective, ordinary.x, remote)

    for smaller in (*nested.with_one_constant(objective), *nested.simpler(objective)):
        key = nested.model_key(smaller.layout)
        if key not in cache.nested_values:
            run = _best_maximum(smaller, Options(), cache)
            cache.nested_values[key] = run.value if run.converged else -math.inf
        yield cache.nested_values[key]


def _values_at_strong_truncation(
    objective: Objective, x: Array, responses: Array
) -> Iterator[float]:
    """Yield the highest values near x with one response of the (p,) mask strongly truncated."""
    rounded = refinement.rounded(objective)
    starts = restarts.starts_near(objective, x)
    for k in np.flatnonzero(responses).tolist():
        fixed = restarts.truncation_mask(objective, k)
        for kappa in _strong_kappas(objective, k, starts.kappa[k]):
            start = starts.with_kappa(k, kappa)
            run = run_newton(rounded, start, tolerance=SAME_VALUE, fixed=fixed)
            yield objective.value(run.x)


def _strong_kappas(objective: Objective, k: int, kappa: float) -> list[float]:
    """Return the kappas of response k at which a nested fit may beat a maximum that has this one.

    With fewer slopes the maximum slides towards the wall on its own side of lambda = 0, while
    the ridge can be a fit on either side.
    """
    sign = math.copysign(1, kappa)
    if not objective.cases.has_constant[k]:
        # Without a constant there is no ridge. A start's kappa is then lambda times the typical
        # size, and may exceed 1: the wall stands at 1 / |kappa|, which this puts at 0.73 again.
        return [sign * _NEARLY_REMOTE_KAPPA / (1 - _NEARLY_REMOTE_KAPPA**2)]
    possible_signs = [sign, -sign] if objective.layout.lmbda_is_free[k] else [sign]
    nearby_signs = possible_signs if abs(kappa) > restarts.STRONG_KAPPA else [sign]
    kappas = [side * _NEARLY_REMOTE_KAPPA for side in nearby_signs]
    if objective.coordinates.has_ridge[k]:
        kappas += possible_signs
    return kappas
