"""Where the likelihood is unbounded.

As its scale shrinks, a law with tail index ``a`` gains on the cases at its centre and loses
on the others. The gain wins once a share ``(a + d) / (a + p)`` of the cases lies in a plane of
``d`` dimensions. Tails that may be arbitrarily heavy therefore always have such a spike, even
on a single case, which is why every estimated shape has a limit.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._typing import Array
from bcell.estimation import cusp
from bcell.estimation.newton import Climb
from bcell.estimation.working import Objective

_NEEDLE = 0.2
#: The fewest cases that make a heap. Rounding alone ties pairs in most samples.
_HEAP = 3


def degenerate(objective: Objective, run: Climb) -> bool:
    """Tell whether a run ended on a spike, at the limit on the way to one, or nowhere."""
    layout = objective.layout
    heaviest = (
        shape.normal_at is not None and value == shape.working(shape.limits[0])
        for shape, value in zip(layout.shapes, run.x[layout.position[layout.shape]], strict=True)
    )
    return run.status == "unbounded" or not math.isfinite(run.value) or any(heaviest)


def needle(objective: Objective, run: Climb) -> bool:
    """Tell whether a run has a cusp so sharp that it gains several units from a single case."""
    return bool(objective.layout.shapes) and cusp.sharpness(objective.point(run.x).law) < _NEEDLE


def merit(objective: Objective, run: Climb) -> float:
    """Return the value by which runs are ranked: a needle has to lead by more than that gain."""
    return run.value - 8 * sum(objective.layout.widths) * needle(objective, run)


def heaps(values: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the values that several cases share, with their shares, largest first."""
    if weights is None and np.diff(np.sort(values)).all():
        return np.empty(0), np.empty(0)
    distinct, back = np.unique(values, return_inverse=True)
    mass = np.bincount(back, weights)
    order = np.argsort(-mass, kind="stable")
    order = order[mass[order] >= _HEAP]
    return distinct[order], mass[order] / mass.sum()


def ties_make_a_spike(objective: Objective) -> bool:
    """Tell whether tied values make the likelihood unbounded within the limits of the shapes."""
    layout, cases, p = objective.layout, objective.cases, objective.layout.p
    index = layout.family_with([shape.limits[0] for shape in layout.shapes]).law(p).tail.index
    if index == math.inf or not objective.gauge.all():
        return False
    log_y, weights = cases.log_y, cases.weights
    # A mix of the responses in irrational proportions ties only where whole cases do.
    # A matrix product could round equal cases differently.
    mix = (np.sqrt(np.pi + np.arange(p))[:, None] * log_y).sum(axis=0)
    planes = [(row, p - 1) for row in log_y] + [(mix, 0)] * (p > 1)
    return any(
        heaps(values, weights)[1].max(initial=0) > (index + d) / (index + p) for values, d in planes
    )
