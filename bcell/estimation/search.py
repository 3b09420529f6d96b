"""The search for the highest maximum: which starts to try, and when to stop trying."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from bcell._typing import Array
from bcell.estimation import cusp
from bcell.estimation.layout import Layout
from bcell.estimation.nested import embed, simpler
from bcell.estimation.newton import Climb, climb
from bcell.estimation.point import standard_law
from bcell.estimation.spikes import degenerate
from bcell.estimation.starts import Starts, shape_starts, usual_start
from bcell.estimation.working import Objective

Visit = Callable[[Array], None] | None


def has_cusp(layout: Layout) -> bool:
    """Tell whether some of the family's shapes give its generator a cusp."""
    families = (layout.family_with(shapes) for shapes in shape_starts(layout)[:2])
    return any(cusp.sharpness(standard_law(family, layout.p)) < 0.9 for family in families)


class Search:
    """Runs of the optimiser on one smooth objective.

    A run is dropped once it is plainly heading for a known maximum, or for one more than
    `margin` below the best.
    """

    def __init__(self, objective: Objective, maxiter: int, margin: float) -> None:
        self.objective, self.maxiter, self.margin = objective, maxiter, margin
        self.layout = objective.layout
        self.runs: list[Climb] = []

    @property
    def best(self) -> Climb:
        return max(self.runs, key=lambda run: (not degenerate(self.objective, run), run.value))

    def _give_up(self, target: Array, value: float, gain: float, iteration: int) -> bool:
        if not self.runs:
            return False
        for run in self.runs:
            apart = target - run.x
            if run.status == "converged" and value <= run.value + 1e-7:
                far = -apart @ run.at.hessian @ apart
                if (
                    far < 0.3
                    and gain < 2
                    and np.abs(apart / self.objective.units(run.x)).max() < 0.5
                ):
                    return True
        if degenerate(self.objective, self.best):
            return False
        return value + 4 * gain + self.margin < self.best.value

    def run(self, x: Array, visit: Visit = None) -> Climb:
        """Climb from `x`, and keep the end unless the run was dropped."""
        run = climb(self.objective, x, maxiter=self.maxiter, visit=visit, give_up=self._give_up)
        if run.status != "abandoned":
            self.runs.append(run)
        return run

    def explore(self, nest: bool = True) -> None:
        """Try the other starts that the best run so far calls for."""
        layout, objective = self.layout, self.objective
        shapes = shape_starts(layout)
        if self._troubled():
            starts = Starts(objective)
            for shape in shapes:
                self.run(starts.matched(shape, np.full(layout.p, 0.0)))
            for smaller in simpler(objective) if nest else ():
                search = Search(smaller, self.maxiter, self.margin)
                search.run(usual_start(smaller))
                search.explore(nest=False)
                self.run(embed(smaller, search.best.x, objective))
        for _ in range(2 * layout.p):
            before = self.best
            for x in self._probes(before):
                self.run(x)
            if self.best.value < before.value + 1e-4:
                break

    def _troubled(self) -> bool:
        best, layout, cases = self.best, self.layout, self.objective.cases
        if best.status != "converged" or best.iterations > 12:
            return True
        if cases.total < 15 * layout.free.size / layout.p + 40:
            return True
        point = self.objective.point(best.x)
        return bool(point.law.tail.index < 2.2 or np.abs(point.kappa).max() > 0.6)

    def _probes(self, best: Climb) -> Iterator[Array]:
        """Yield starts with strong truncation, or on the other side of lambda = 0.

        Strong truncation with heavy tails mimics slight truncation with lighter ones, and
        for very heavy tails the likelihood has a dip at lambda = 0.
        """
        layout, objective = self.layout, self.objective
        if not math.isfinite(best.value):
            return
        starts, shapes = Starts(objective, best.x), shape_starts(layout)
        troubled = self._troubled()
        for k in np.flatnonzero(layout.estimated):
            for side in (1, -1):
                kappa = starts.kappa.copy()
                kappa[k] = 0.8 * side
                for shape in shapes if troubled else shapes[1:2] or shapes:
                    yield starts.matched(shape, kappa)
            if objective.point(best.x).law.tail.index < 2.2:
                x, at = best.x.copy(), layout.position[layout.kappa[k]]
                x[at] = -math.copysign(max(abs(x[at]), 0.02), x[at])
                yield x
        for shape in shapes[1:]:
            yield starts.matched(shape)
