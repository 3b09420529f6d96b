"""Many cases: subsamples to search on, and cheap steps from their maximum to the whole sample's."""

from __future__ import annotations

import numpy as np

from bcell._estimation.local.likelihood import bounded_objective
from bcell._estimation.local.newton import newton
from bcell._estimation.run import Run
from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.cases.whitening import row_blocks
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array

#: The least size of the first subsample, in all and for each parameter.
_PILOT, _PER_PARAMETER = 5000, 30
#: With covariates in lambda, the shapes or the correlations, every nested model is searched too,
#: and K differs from case to case. A smaller first subsample then keeps a hard search to seconds.
_PILOT_OF_RICH_MODELS = 2000
#: A subsample saves time only if the next sample is this many times as large.
_WORTHWHILE = 4
#: A second subsample is this many times smaller than the whole.
_SECOND = 16
#: One in so many of a subsample's cases is chosen for being extreme.
_EXTREME = 20
#: Steps with a subsample's Hessian stop at this gain, from which one Newton step converges.
_NEAR, _MOST_STEPS = 1e-6, 8


def subsamples(cases: Cases, layout: Layout) -> list[Cases]:
    """Return growing samples, if there are enough cases for them to save time.

    Each is a fixed random draw plus the most extreme cases, weighted to total its size.
    """
    rich = any(name != "scale" for name in layout.varying)
    least = _PILOT_OF_RICH_MODELS if rich else _PILOT
    pilot = max(least, _PER_PARAMETER * layout.free.size)
    if cases.n <= _WORTHWHILE * pilot:
        return []
    spread = cases.residuals(cases.least_squares, cases.thinned(pilot)).std(axis=1)[:, None]
    extreme = np.concatenate(
        [
            np.abs(cases.residuals(cases.least_squares, rows) / (spread + 1e-300)).max(axis=0)
            for rows in row_blocks(cases.n)
        ]
    )
    sizes = [pilot] + [cases.n // _SECOND] * (cases.n > _SECOND * _WORTHWHILE * pilot)
    ranked = np.argpartition(extreme, [-(size // _EXTREME) for size in sizes])
    return [_drawn(cases, size, ranked[-(size // _EXTREME) :]) for size in sizes]


def _drawn(cases: Cases, size: int, certain: Array) -> Cases:
    """Draw cases rather than rows, so that a row that stands for many is not missed."""
    drawn = cases.rows_at(
        np.random.default_rng(0).choice(round(cases.total_weight), size, replace=False)
    )
    rows, counts = np.unique(drawn[~np.isin(drawn, certain)], return_counts=True)
    own = np.ones(len(certain)) if cases.weights is None else cases.weights[certain]
    weights = np.concatenate([own, counts / counts.sum() * (cases.total_weight - own.sum())])
    return cases.take(np.concatenate([certain, rows]), weights * (size / weights.sum()))


def by_chord_steps(objective: Objective, sample: Objective, run: Run) -> Array:
    """Return a point close to the maximum, by steps that keep a subsample's Hessian.

    The gradient alone costs a quarter as much.
    """
    if run.status != "converged":
        return run.x
    hessian, last = (
        run.expansion.hessian * (objective.cases.total_weight / sample.cases.total_weight),
        [run.x],
    )

    def expand(x: Array, floor: float) -> Expansion:
        at = objective.expand(x, floor, order=1)
        return at if at is OUTSIDE else at._replace(hessian=hessian)

    def near(target: Array, value: float, gain: float, iteration: int) -> bool:
        last[0] = target
        return gain < _NEAR

    surface = bounded_objective(objective)._replace(expand=expand)
    end = newton(surface, run.x, maxiter=_MOST_STEPS, give_up=near)
    return last[0] if end.status == "abandoned" else end.x
