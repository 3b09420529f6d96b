"""The search for the highest maximum: which starts to try, and when to stop trying."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bcell._typing import Array
from bcell.estimation import cusp
from bcell.estimation.layout import Layout
from bcell.estimation.nested import embed, margin, simpler
from bcell.estimation.newton import Climb, climb
from bcell.estimation.point import standard_law
from bcell.estimation.probes import STRONG, on_cusps, on_heaps, plausible_sides, probes, troubled
from bcell.estimation.remote import is_remote, tilted
from bcell.estimation.spikes import degenerate, merit
from bcell.estimation.starts import Starts, shape_starts, usual_start
from bcell.estimation.working import Objective

Visit = Callable[[Array], None] | None
#: With more responses a run is costly, so probes are chosen from fits of each response alone.
_MOST_PROBED = 6
_MOST_NESTED = 10


def has_cusp(layout: Layout) -> bool:
    """Tell whether some of the family's shapes give its generator a cusp."""
    families = (layout.family_with(shapes) for shapes in shape_starts(layout)[:2])
    return any(cusp.sharpness(standard_law(family, layout.p)) < 0.9 for family in families)


class Search:
    """Runs of the optimiser on one smooth objective.

    A run is dropped once it is plainly heading for a known maximum, or for one more than
    `margin` below the best. In a search for an `ordinary` maximum, remote ones rank with spikes.
    """

    def __init__(
        self, objective: Objective, maxiter: int, margin: float, ordinary: bool = False
    ) -> None:
        self.objective, self.maxiter, self.margin = objective, maxiter, margin
        self.layout, self.ordinary = objective.layout, ordinary
        self.runs: list[Climb] = []
        self.floor = -math.inf  #: the highest regular maximum of the nested models tried
        self._ranks: list[tuple[bool, float]] = []

    @property
    def best(self) -> Climb:
        return self.runs[self._ranks.index(max(self._ranks))]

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
        if iteration > 8 and (corner := self.objective.corner(target)).any():
            for run in self.runs:
                same = np.array_equal(corner, self.objective.corner(run.x))
                if same and value + gain < run.value < value + 0.1:
                    return True
        regular, best = max(self._ranks)
        return regular and value + 4 * gain + self.margin < best

    def run(self, x: Array, visit: Visit = None) -> Climb:
        """Climb from `x`, and keep the end unless the run was dropped."""
        run = climb(self.objective, x, maxiter=self.maxiter, visit=visit, give_up=self._give_up)
        if run.status != "abandoned":
            self.runs.append(run)
            passed_over = self.ordinary and is_remote(self.objective, run.x)
            wanted = not (passed_over or degenerate(self.objective, run))
            self._ranks.append((wanted, merit(self.objective, run)))
        return run

    def explore(self, nest: bool = True) -> None:
        """Try the other starts that the best run so far calls for."""
        layout, objective = self.layout, self.objective
        if (self.ordinary or troubled(objective, self.best)) and layout.p <= _MOST_NESTED:
            starts = Starts(objective)
            for shape in shape_starts(layout):
                self.run(starts.matched(shape, np.zeros(layout.p)))
            for smaller in simpler(objective) if nest else ():
                nested = self._solved(smaller).best
                self.run(embed(smaller, nested.x, objective))
                if not degenerate(smaller, nested):
                    self.floor = max(self.floor, merit(smaller, nested))
        if not math.isfinite(self.best.value):
            return
        for x in on_heaps(objective, self.best):
            self.run(x)
        if layout.p == 1 and has_cusp(layout):
            for x in on_cusps(objective, self.best):
                self.run(x)
        for _ in range(2 * layout.p):
            before = self.best
            thorough = layout.p <= _MOST_PROBED and troubled(objective, before)
            for x in probes(objective, before, self._sides(thorough), thorough):
                self.run(x)
            if self.best.value < before.value + 1e-4:
                break
        for x in tilted(objective, self.best.x):
            self.run(x)

    def _solved(self, objective: Objective) -> Search:
        search = Search(objective, self.maxiter, self.margin, self.ordinary)
        search.run(usual_start(objective))
        search.explore(nest=False)
        return search

    def _sides(self, thorough: bool) -> Array:
        if thorough:
            return np.ones((self.layout.p, 2), dtype=bool)
        if self.layout.p > _MOST_PROBED:
            return self._sides_of_margins
        return plausible_sides(self.objective, self.best)

    @cached_property
    def _sides_of_margins(self) -> Array:
        """The sides on which a response alone has its best maximum, or nearly so."""
        sides = np.zeros((self.layout.p, 2), dtype=bool)
        for k in np.flatnonzero(self.layout.estimated):
            alone = self._solved(margin(self.objective, int(k)))
            for run in alone.runs:
                kappa = alone.objective.point(run.x).kappa[0]
                if run.value > alone.best.value - 0.5 and abs(kappa) > STRONG:
                    sides[k, int(kappa < 0)] = True
        return sides
