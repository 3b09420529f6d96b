"""Newton's method on the likelihood, told where its limits and valleys are."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from bcell._fitting.newton import Run, Surface, landed, newton
from bcell._likelihood import limits
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The iterations of one run, unless the user says otherwise.
MAXITER = 200
#: A step of up to this many gaps is bent; a longer one is leaving the partial ridge behind.
_STRAIGHT = 2.0
#: In the paper's form, a response with a larger kappa is on its way to the ridge.
_NEXT_TO_RIDGE = 0.999


def _move(objective: Objective, box: Surface, x: Array, step: Array) -> Array:
    """Take a step. The valley towards a partial ridge is straight in the log of kappa's gap."""
    trial, gaps = x + step, limits.to_partial_ridge(objective, x)
    at = np.flatnonzero(np.isfinite(gaps) & (np.abs(step) <= _STRAIGHT * np.abs(gaps)))
    least = np.minimum(limits.LEAST_GAP / np.abs(gaps[at]), 1)
    trial[at] = x[at] + gaps[at] * (1 - np.maximum(np.exp(-step[at] / gaps[at]), least))
    return limits.unconfounded(objective, landed(box, trial))


def _far_off(objective: Objective, x: Array) -> bool:
    """Tell whether a run is heading for a limit that has no coordinate."""
    in_papers_form = ~objective.coordinates.has_ridge
    to_ridge = (np.abs(objective.kappa(x)[in_papers_form]) > _NEXT_TO_RIDGE).any()
    return bool(
        to_ridge or "shape" in objective.layout.varying or limits.corner(objective, x).any()
    )


def surface_of(objective: Objective) -> Surface:
    """Return the objective as Newton's method sees it."""
    surface = Surface(
        objective.expand,
        objective.lower,
        objective.upper,
        objective.units,
        far_off=partial(_far_off, objective),
        unbounded=partial(limits.collapsed, objective),
        terms=objective.cases.total,
    )
    if "scale" not in objective.layout.varying:
        return surface
    barred = partial(limits.on_partial_ridge, objective)
    return surface._replace(move=partial(_move, objective, surface), barred=barred)


def climb(objective: Objective, x: Array, maxiter: int = MAXITER, **options: Any) -> Run:
    """Return one run from `x`. The options are those of `newton`."""
    return newton(surface_of(objective), x, maxiter=maxiter, **options)
