"""Many cases: subsamples to search on, and cheap steps from their maximum to the whole sample's."""

from __future__ import annotations

import math

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import Cases, row_blocks
from bcell.estimation.likelihood import OUTSIDE, Expansion
from bcell.estimation.newton import Climb, climb
from bcell.estimation.working import Objective

_PILOT = 5000


def subsamples(cases: Cases, parameters: int) -> list[Cases]:
    """Return growing samples, if there are enough cases for them to save time.

    Each is a fixed random draw plus the most extreme cases, weighted to total its size.
    """
    pilot = max(_PILOT, 30 * parameters)
    if cases.n <= 4 * pilot:
        return []
    spread = (
        cases.residuals(cases.least_squares, cases.thinned(pilot)).std(axis=1)[:, None] + 1e-300
    )
    extreme = np.concatenate(
        [
            np.abs(cases.residuals(cases.least_squares, rows) / spread).max(axis=0)
            for rows in row_blocks(cases.n)
        ]
    )
    sizes = [pilot] + [cases.n // 16] * (cases.n > 64 * pilot)
    ranked = np.argpartition(extreme, [-(size // 20) for size in sizes])
    return [_drawn(cases, size, ranked[-(size // 20) :]) for size in sizes]


def _drawn(cases: Cases, size: int, certain: Array) -> Cases:
    """Draw cases rather than rows, so that a row that stands for many is not missed."""
    drawn = cases.rows_at(np.random.default_rng(0).choice(round(cases.total), size, replace=False))
    rows, counts = np.unique(drawn[~np.isin(drawn, certain)], return_counts=True)
    own = np.ones(len(certain)) if cases.weights is None else cases.weights[certain]
    weights = np.concatenate([own, counts / counts.sum() * (cases.total - own.sum())])
    return cases.take(np.concatenate([certain, rows]), weights * (size / weights.sum()))


class _Coasting(Objective):
    """An objective that finds only its gradient anew, at a quarter of the cost."""

    def __init__(self, objective: Objective, hessian: Array) -> None:
        super().__init__(objective.likelihood)
        self._hessian = hessian

    def expand(self, working: Array, floor: float = -math.inf) -> Expansion:
        point = self.point(working)
        at = self.likelihood.expand(point, floor, order=1)
        if at is OUTSIDE:
            return at
        return at._replace(gradient=at.gradient @ self.jacobian(point), hessian=self._hessian)


def coast(objective: Objective, sample: Objective, run: Climb) -> Array:
    """Return a point close to the maximum, by steps that reuse the Hessian of a subsample."""
    if run.status != "converged":
        return run.x
    last = [run.x]

    def near(target: Array, value: float, gain: float, iteration: int) -> bool:
        last[0] = target
        return gain < 1e-6

    hessian = run.at.hessian * (objective.cases.total / sample.cases.total)
    end = climb(_Coasting(objective, hessian), run.x, maxiter=8, give_up=near)
    return last[0] if end.status == "abandoned" else end.x
