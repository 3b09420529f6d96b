"""Large samples: subsamples to search on, and cheap steps from their maximum to the whole's."""

from __future__ import annotations

import numpy as np

from bcell._estimation.local.likelihood import bounded_objective
from bcell._estimation.local.newton import newton
from bcell._estimation.run import Run
from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell._util.blocks import row_blocks

#: The least size of the first subsample, the *pilot*: in all, and for each parameter.
_PILOT = 5000
_PILOT_PER_PARAMETER = 30
#: With covariates in lambda, the shapes or the correlations, every nested model is searched too,
#: and the normaliser differs from case to case. A smaller pilot keeps a hard search to seconds.
_PILOT_OF_RICH_MODELS = 2000
#: A subsample saves time only if the next sample is this many times as large.
_WORTHWHILE_RATIO = 4
#: A second subsample is this many times smaller than the whole.
_SECOND_RATIO = 16
#: One in so many of a subsample's cases is chosen for being extreme.
_CASES_PER_EXTREME = 20
#: Steps with a subsample's Hessian stop at this gain, from which one Newton step converges.
_CHORD_GAIN = 1e-6
_MOST_CHORD_STEPS = 8
#: Keeps a divisor from 0.
_TINY = 1e-300


def subsamples(cases: Cases, layout: Layout) -> list[Cases]:
    """Return up to two growing subsamples, if there are enough cases for them to save time.

    Each is a fixed random draw plus the most extreme cases, weighted to total its size.
    """
    is_rich = any(predictor != "scale" for predictor in layout.varying)
    least_size = _PILOT_OF_RICH_MODELS if is_rich else _PILOT
    pilot_size = max(least_size, _PILOT_PER_PARAMETER * layout.free.size)
    if cases.n <= _WORTHWHILE_RATIO * pilot_size:
        return []
    sizes = [pilot_size]
    if cases.n > _SECOND_RATIO * _WORTHWHILE_RATIO * pilot_size:
        sizes.append(cases.n // _SECOND_RATIO)

    extreme_counts = [size // _CASES_PER_EXTREME for size in sizes]
    # The most extreme rows come last, for each of those counts.
    rows = np.argpartition(_extremeness(cases, pilot_size), [-count for count in extreme_counts])
    return [
        _draw(cases, size, certain=rows[-count:])
        for size, count in zip(sizes, extreme_counts, strict=True)
    ]


def _extremeness(cases: Cases, pilot_size: int) -> Array:
    """Return each case's largest absolute least-squares residual, in standard deviations, (n,)."""
    thinned_residuals = cases.residuals(cases.least_squares, cases.thinned(pilot_size))
    sd = thinned_residuals.std(axis=1)[:, None]  # (p, 1)
    return np.concatenate(
        [
            np.abs(cases.residuals(cases.least_squares, rows) / (sd + _TINY)).max(axis=0)
            for rows in row_blocks(cases.n)
        ]
    )


def _draw(cases: Cases, size: int, certain: Array) -> Cases:
    """Return the `certain` rows, and a random draw of `size` cases that stands for the rest.

    It draws cases rather than rows, so that a row that stands for many is not missed.
    """
    drawn_cases = np.random.default_rng(0).choice(round(cases.total_weight), size, replace=False)
    drawn_rows = cases.rows_at(drawn_cases)
    rows, counts = np.unique(drawn_rows[~np.isin(drawn_rows, certain)], return_counts=True)

    certain_weights = np.ones(len(certain)) if cases.weights is None else cases.weights[certain]
    drawn_weights = counts / counts.sum() * (cases.total_weight - certain_weights.sum())
    weights = np.concatenate([certain_weights, drawn_weights])
    return cases.take(np.concatenate([certain, rows]), weights * (size / weights.sum()))


def chord_steps(objective: Objective, run: Run) -> Array:
    """Return a point close to the objective's maximum, from a run on a subsample.

    The chord method is Newton's with a constant Hessian: here the subsample's, scaled up to the
    whole sample. The gradient alone costs a quarter as much as with the Hessian.
    """
    if not run.converged:
        return run.x
    growth = objective.cases.total_weight / run.objective.cases.total_weight
    hessian = run.expansion.hessian * growth
    next_point = run.x

    def expand(x: Array, floor: float) -> Expansion:
        expansion = objective.expand(x, floor, order=1)
        return expansion if expansion is OUTSIDE else expansion._replace(hessian=hessian)

    def is_near(target: Array, value: float, gain: float, iteration: int) -> bool:
        nonlocal next_point
        next_point = target
        return gain < _CHORD_GAIN

    function = bounded_objective(objective)._replace(expand=expand)
    chord_run = newton(function, run.x, maxiter=_MOST_CHORD_STEPS, give_up=is_near)
    # The last step is taken without an evaluation, since the next run begins with one.
    return next_point if chord_run.status == "abandoned" else chord_run.x
