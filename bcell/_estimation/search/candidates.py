"""The local maxima of one objective: which starts are tried, and when a run is abandoned.

kappa, from -1 to 1, is the strength of a response's truncation; at size 1 it is on the *ridge*, its
limit of infinite dispersion. In a *corner* several responses are, with correlations that tend to
plus or minus 1. At a *remote* maximum, slopes in the scale or in lambda cancel huge ones in mu;
every other maximum is *ordinary*. A run is *regular* unless it ends on or towards a spike, where
the law shrinks onto a few cases and the likelihood has no bound.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import Callback
from bcell._estimation.run import Run
from bcell._estimation.search import nested, restarts
from bcell._estimation.search.cache import SearchCache
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.spikes import is_degenerate, ranking_value
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: Log-likelihoods this close are equal, as far as the convergence test can tell.
SAME_VALUE = 1e-4
#: With more responses the normaliser K is sampled, and a nested model costs as much as the fit.
_MOST_RESPONSES_FOR_NESTING = 10
#: A maximum of a nested model that is this far below its best may lead in the richer one.
_OVERTAKING_MARGIN = 3.0
#: A response that fits this nearly as well alone with strong truncation may prefer it jointly.
_AS_GOOD_ALONE = 0.5

#: A run is joining a known maximum if it passes four tests. First, its next point is within this
#: squared distance of that maximum, in standard errors.
_JOINING_DISTANCE = 0.3
#: Second, no coordinate of that point is further from it than this share of a large step.
_JOINING_UNITS = 0.5
#: Third, its step promises less than this gain.
_JOINING_GAIN = 2.0
#: Fourth, it is no higher than that maximum by more than this.
_JOINING_EXCESS = SAME_VALUE / 1000
#: After so many iterations, a run this near the height of another in the same corner follows it.
_CORNER_ITERATIONS = 8
_CORNER_GAP = 0.1
#: A run seldom gains more than this many times what its quadratic model promises.
_MOST_TIMES_PROMISED = 4
#: Nor does it gain more than this many times what its last two steps have gained.
_MOST_TIMES_RECENT = 10


class _Rank(NamedTuple):
    """What runs are compared by. Any run that is eligible beats all that are not.

    A run is eligible if it is regular and, where ordinary maxima are preferred, not remote.
    """

    eligible: bool
    value: float


class Search:
    """Runs of Newton's method on one objective, from several starts.

    Parameters
    ----------
    maxiter
        The iterations of each run.
    margin
        A run is abandoned once it cannot come within this of the best log-likelihood so far.
    cache
        Holds the points at which any search of this fit has evaluated any model.
    prefers_ordinary
        Whether remote maxima rank last.
    nested_searches
        The finished searches of nested models, which this one shares with those that made it.
    """

    def __init__(
        self,
        objective: Objective,
        maxiter: int,
        margin: float,
        cache: SearchCache | None = None,
        prefers_ordinary: bool = False,
        nested_searches: dict[Hashable, Search] | None = None,
    ) -> None:
        self.objective = objective if cache is None else cache.cached(objective)
        self.maxiter = maxiter
        self.margin = margin
        self.prefers_ordinary = prefers_ordinary
        #: The runs that were not abandoned, in the order of their starts.
        self.runs: list[Run] = []
        self._ranks: list[_Rank] = []
        self._cache = cache
        self._nested_searches = {} if nested_searches is None else nested_searches
        # The highest regular maximum of any nested model, and the same law as a point of this one.
        self._nested_value = -math.inf
        self._nested_point: Array | None = None
        self._tried_truncations: set[Hashable] = set()

    @property
    def best(self) -> Run:
        """The run with the highest rank, and the earliest of any that tie."""
        return self.runs[self._ranks.index(max(self._ranks))]

    def nested_floor(self, objective: Objective) -> float:
        """Return a value that a nested model is known to reach on the cases of `objective`."""
        if self._nested_point is None or objective.cases is self.objective.cases:
            return self._nested_value
        return objective.value(self._nested_point)

    def run_from(self, start: Array, callback: Callback | None = None) -> Run:
        """Run Newton's method from one start, and keep the run unless it was abandoned."""
        give_up = partial(self._should_abandon, []) if self.runs else None
        run = run_newton(self.objective, start, self.maxiter, callback=callback, give_up=give_up)
        if run.status != "abandoned":
            self._keep(run)
        return run

    def explore(self, fit_simpler: bool = True) -> None:
        """Try the further starts that the first run calls for.

        Without `fit_simpler`, step 2 fits no nested model.
        """
        objective = self.objective
        # 1. A parameter with covariates starts from the fit in which it is constant.
        with_one_constant = nested.with_one_constant(objective)
        for smaller in with_one_constant:
            self._run_from_nested(smaller, fit_simpler, _OVERTAKING_MARGIN)

        # 2. If the best so far is in doubt, start from the log model and from simpler fits.
        in_doubt = self.prefers_ordinary or restarts.in_doubt(self.best)
        if in_doubt and objective.layout.p <= _MOST_RESPONSES_FOR_NESTING:
            self._run_from_each(restarts.from_log_model(self.best))
            if fit_simpler:
                for smaller in nested.simpler(objective):
                    self._run_from_nested(smaller, fit_simpler=False, margin=0)
        if with_one_constant or not math.isfinite(self.best.value):
            return

        # 3. Put a narrow peak on tied values, or give the peak another form.
        self._run_from_each(restarts.on_heaps(self.best))
        self._run_from_each(restarts.other_peaks(self.best))

        # 4. Change the truncation of one response at a time, for as long as that helps.
        for _ in range(2 * objective.layout.p):
            before = self.best
            sides = self._promising_sides()
            self._run_from_each(restarts.other_truncations(before, sides, self._tried_truncations))
            if self.best.value < before.value + SAME_VALUE:
                break

        # 5. Step off the ridge, where the slopes of the scale were not free.
        self._run_from_each(restarts.off_ridge(self.best))

    def for_ordinary_maximum(self) -> Search:
        """Return the finished search that goes on from this one's runs, with remote ones last."""
        search = self._related_search(self.objective, prefers_ordinary=True)
        for run in self.runs:
            search._keep(run)
        search.explore()
        return search

    def _related_search(self, objective: Objective, prefers_ordinary: bool) -> Search:
        """Return a new search that shares this one's settings and all that it has computed."""
        return Search(
            objective,
            self.maxiter,
            self.margin,
            self._cache,
            prefers_ordinary,
            self._nested_searches,
        )

    def _run_from_each(self, starts: Iterable[Array]) -> None:
        for start in starts:
            self.run_from(start)

    def _keep(self, run: Run) -> None:
        passed_over = self.prefers_ordinary and is_remote(self.objective, run.x)
        eligible = not (passed_over or is_degenerate(run))
        self.runs.append(run)
        self._ranks.append(_Rank(eligible, ranking_value(run)))

    def _should_abandon(
        self, history: list[float], target: Array, value: float, gain: float, iteration: int
    ) -> bool:
        """Tell whether a run leads nowhere new, or nowhere high enough.

        `history` collects the run's log-likelihoods, of which `value` is the latest. `target` is
        the point that its next step aims at, and `gain` the rise that its quadratic model predicts,
        which is infinite where the log-likelihood is not concave.
        """
        history.append(value)
        if any(self._is_joining(known, target, value, gain, iteration) for known in self.runs):
            return True
        best = max(self._ranks)
        recent_gain = value - history[-3] if len(history) > 2 else math.inf
        likely_gain = min(_MOST_TIMES_PROMISED * gain, _MOST_TIMES_RECENT * recent_gain)
        return best.eligible and value + likely_gain + self.margin < best.value

    def _is_joining(
        self, known: Run, target: Array, value: float, gain: float, iteration: int
    ) -> bool:
        """Tell whether a step from this value towards `target` leads where a known run ended."""
        objective = self.objective
        if iteration > _CORNER_ITERATIONS and value + gain < known.value < value + _CORNER_GAP:
            signs = boundary.corner_signs(objective, target)
            if signs.any() and np.array_equal(signs, boundary.corner_signs(objective, known.x)):
                return True
        gap = target - known.x
        return bool(
            known.converged
            and gain < _JOINING_GAIN
            and value <= known.value + _JOINING_EXCESS
            and -gap @ known.expansion.hessian @ gap < _JOINING_DISTANCE
            and np.abs(gap / objective.units(known.x)).max() < _JOINING_UNITS
        )

    def _run_from_nested(self, smaller: Objective, fit_simpler: bool, margin: float) -> None:
        """Start from a nested model's fit, and from its other maxima within `margin` of that."""
        search = self._nested_search(smaller, fit_simpler)
        best = search.best
        others = [run for run in search.runs if SAME_VALUE < best.value - run.value < margin]
        best_point = nested.embed(smaller, best.x, self.objective)
        self.run_from(best_point)
        self._run_from_each(nested.embed(smaller, run.x, self.objective) for run in others)
        if not is_degenerate(best) and ranking_value(best) > self._nested_value:
            self._nested_value = ranking_value(best)
            self._nested_point = best_point

    def _nested_search(self, smaller: Objective, fit_simpler: bool) -> Search:
        """Return the finished search of a nested model, which is made once."""
        prefers_ordinary = self.prefers_ordinary and bool(smaller.layout.varying)
        key = (nested.model_key(smaller.layout), prefers_ordinary)
        # A search that did fit simpler models serves in place of one that need not.
        for thorough in (True, fit_simpler):
            if (key, thorough) in self._nested_searches:
                return self._nested_searches[key, thorough]
        search = self._related_search(smaller, prefers_ordinary)
        search.run_from(usual_start(smaller))
        search.explore(fit_simpler)
        return self._nested_searches.setdefault((key, fit_simpler), search)

    def _promising_sides(self) -> Array:
        """Return `restarts.promising_sides`, or a cheaper substitute for many responses."""
        if self.objective.layout.p > restarts.MOST_RESPONSES_PROBED:
            return self._sides_of_single_responses
        return restarts.promising_sides(self.best)

    @cached_property
    def _sides_of_single_responses(self) -> Array:
        """Whether each response alone fits well at a strong positive and negative kappa, (p, 2)."""
        layout = self.objective.layout
        sides = np.zeros((layout.p, 2), dtype=bool)
        for k in np.flatnonzero(layout.lmbda_is_free).tolist():
            alone = Search(nested.single_response(self.objective, k), self.maxiter, self.margin)
            alone.run_from(usual_start(alone.objective))
            alone.explore(fit_simpler=False)
            for run in alone.runs:
                kappa = alone.objective.kappa(run.x)[0]
                is_good = run.value > alone.best.value - _AS_GOOD_ALONE
                if is_good and abs(kappa) > restarts.STRONG_KAPPA:
                    sides[k, restarts.side_of(kappa)] = True
        return sides
