"""The search for the highest maximum: which starts to try, and when to give up on a run."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from functools import cached_property, partial

import numpy as np

from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import Callback
from bcell._estimation.run import Run
from bcell._estimation.search import nested, restarts
from bcell._estimation.search.cache import SearchCache
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.spikes import degenerate, merit
from bcell._likelihood.boundary import corner
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: Log-likelihoods this close are equal, as far as the gradient test can tell.
SAME_VALUE = 1e-4
#: With more responses K is sampled, and a nested model costs as much as the fit itself.
_MOST_NESTED = 10
#: A maximum of a nested model that is this far below its best may lead in the richer one.
_OVERTAKING = 3.0
#: A response that fits this nearly as well alone with strong truncation may prefer it jointly.
_AS_GOOD_ALONE = 0.5
#: A run is joining a known maximum if its next point is within this squared distance of it, in
#: standard errors, and within this many units, and if the step promises less than this gain.
_JOINING, _JOINING_UNITS, _JOINING_GAIN = 0.3, 0.5, 2.0
#: After so many iterations, a run this near the height of another in the same corner is following.
_CORNER_ITERATIONS, _CORNER_GAP = 8, 0.1
#: A run seldom gains more than this many times what its quadratic model promises,
_OPTIMISM = 4
#: nor more than this many times what its last two steps have gained.
_PATIENCE = 10


class Search:
    """Runs of Newton's method on one objective. Those that cannot come within `margin` stop early.

    An `ordinary` search ranks remote maxima last. `solved` holds the searches of nested models,
    and `cache` the points at which any search of this fit has evaluated them.
    """

    def __init__(
        self,
        objective: Objective,
        maxiter: int,
        margin: float,
        cache: SearchCache | None = None,
        ordinary: bool = False,
        solved: dict[Hashable, Search] | None = None,
    ) -> None:
        self.cache = cache
        self.objective = objective if cache is None else cache.cached(objective)
        self.maxiter, self.margin = maxiter, margin
        self.ordinary, self._solved = ordinary, {} if solved is None else solved
        self.runs: list[Run] = []
        #: The highest regular maximum of any nested model, and the same law as a point of this one.
        self._floor = -math.inf
        self._floor_point: Array | None = None
        self._ranks: list[tuple[bool, float]] = []
        self._tried: set[Hashable] = set()

    @property
    def best(self) -> Run:
        return self.runs[self._ranks.index(max(self._ranks))]

    def floor(self, objective: Objective) -> float:
        """Return a height that a nested model is known to reach on the cases of `objective`."""
        if self._floor_point is None or objective.cases is self.objective.cases:
            return self._floor
        return objective.value(self._floor_point)

    def run(self, x: Array, visit: Callback | None = None) -> Run:
        """Climb from one start, and keep the end unless the run was given up."""
        give_up = partial(self._give_up, []) if self.runs else None
        run = run_newton(self.objective, x, self.maxiter, callback=visit, give_up=give_up)
        if run.status != "abandoned":
            self._keep(run)
        return run

    def _keep(self, run: Run) -> None:
        passed_over = self.ordinary and is_remote(self.objective, run.x)
        wanted = not (passed_over or degenerate(self.objective, run))
        self.runs.append(run)
        self._ranks.append((wanted, merit(self.objective, run)))

    def continued(self) -> Search:
        """Return the `ordinary` search that goes on from this one's runs."""
        search = Search(self.objective, self.maxiter, self.margin, self.cache, True, self._solved)
        for run in self.runs:
            search._keep(run)
        search.explore()
        return search

    def explore(self, nest: bool = True) -> None:
        """Follow up the first run. Without `nest`, step 2 fits no simpler model."""
        objective = self.objective
        # 1. A parameter with covariates starts from the fit in which it is constant.
        constant = nested.with_one_constant(objective)
        for smaller in constant:
            self._from_nested(smaller, nest, _OVERTAKING)

        # 2. If the best so far is in doubt, start from the log model and from simpler fits.
        in_doubt = self.ordinary or restarts.in_doubt(objective, self.best)
        if in_doubt and objective.layout.p <= _MOST_NESTED:
            self._try(restarts.from_log_model(objective, self.best))
            for smaller in nested.simpler(objective) if nest else ():
                self._from_nested(smaller, False, 0)
        if constant or not math.isfinite(self.best.value):
            return

        # 3. Put a narrow peak on tied values, or give the peak another form.
        self._try(restarts.on_heaps(objective, self.best))
        self._try(restarts.other_peaks(objective, self.best))

        # 4. Change the truncation of one response at a time, for as long as that helps.
        for _ in range(2 * objective.layout.p):
            before = self.best
            self._try(restarts.other_truncations(objective, before, self._sides(), self._tried))
            if self.best.value < before.value + SAME_VALUE:
                break

        # 5. Step off the ridge, where the slopes of the scale were not free.
        self._try(restarts.off_ridge(objective, self.best))

    def _try(self, starts: Iterable[Array]) -> None:
        for x in starts:
            self.run(x)

    def _give_up(
        self, values: list[float], target: Array, value: float, gain: float, iteration: int
    ) -> bool:
        """Tell whether a run, with these earlier `values`, leads nowhere new or high enough."""
        values.append(value)
        if any(self._joins(run, target, value, gain, iteration) for run in self.runs):
            return True
        regular, best = max(self._ranks)
        progress = value - values[-3] if len(values) > 2 else math.inf
        return regular and value + min(_OPTIMISM * gain, _PATIENCE * progress) + self.margin < best

    def _joins(self, run: Run, target: Array, value: float, gain: float, iteration: int) -> bool:
        """Tell whether a step towards `target` leads where `run` ended."""
        objective, apart = self.objective, target - run.x
        if iteration > _CORNER_ITERATIONS and value + gain < run.value < value + _CORNER_GAP:
            own = corner(objective, target)
            if own.any() and np.array_equal(own, corner(objective, run.x)):
                return True
        return bool(
            run.status == "converged"
            and gain < _JOINING_GAIN
            and value <= run.value + SAME_VALUE / 1000
            and -apart @ run.expansion.hessian @ apart < _JOINING
            and np.abs(apart / objective.units(run.x)).max() < _JOINING_UNITS
        )

    def _from_nested(self, smaller: Objective, nest: bool, reach: float) -> None:
        """Start from a nested model's fit, and from its other maxima within `reach` of that."""
        search = self._of(smaller, nest)
        best, runs = search.best, search.runs
        others = [run for run in runs if SAME_VALUE < best.value - run.value < reach]
        self._try(nested.embed(smaller, run.x, self.objective) for run in (best, *others))
        if not degenerate(smaller, best) and (value := merit(smaller, best)) > self._floor:
            self._floor = value
            self._floor_point = nested.embed(smaller, best.x, self.objective)

    def _of(self, smaller: Objective, nest: bool) -> Search:
        """Return the search of a nested model, which is made once."""
        ordinary = self.ordinary and bool(smaller.layout.varying)
        key = nested.model_key(smaller.layout), ordinary
        if known := self._solved.get((key, True)) or self._solved.get((key, nest)):
            return known
        search = Search(smaller, self.maxiter, self.margin, self.cache, ordinary, self._solved)
        search.run(usual_start(smaller))
        search.explore(nest)
        return self._solved.setdefault((key, nest), search)

    def _sides(self) -> Array:
        """Return `restarts.promising_sides`, or their stand-in for many responses."""
        if self.objective.layout.p > restarts.MOST_PROBED:
            return self._sides_of_margins
        return restarts.promising_sides(self.objective, self.best)

    @cached_property
    def _sides_of_margins(self) -> Array:
        """The `_sides` on which each response, fitted alone, does well."""
        layout = self.objective.layout
        sides = np.zeros((layout.p, 2), dtype=bool)
        for k in np.flatnonzero(layout.lmbda_is_free).tolist():
            alone = Search(nested.margin(self.objective, k), self.maxiter, self.margin)
            alone.run(usual_start(alone.objective))
            alone.explore(nest=False)
            for run in alone.runs:
                kappa = alone.objective.kappa(run.x)[0]
                if run.value > alone.best.value - _AS_GOOD_ALONE and abs(kappa) > restarts.STRONG:
                    sides[k, int(kappa < 0)] = True
        return sides
