"""Where the likelihood is unbounded.

As its scale shrinks, a law with tail index ``a`` gains on the cases at its centre and loses
on the others. The gain wins once a share ``(a + d) / (a + p)`` of the cases lies in a plane of
``d`` dimensions. Tails that may be arbitrarily heavy therefore always have such a spike, even
on a single case, which is why every estimated shape has a limit.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.run import Run
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: A cusp sharper than this gains several units of log-likelihood from one case at its centre.
_TOO_SHARP = 0.2
#: At most about this much, so that is the lead that it needs for each coefficient of mu.
_GAIN_FROM_A_CASE = 8
#: The fewest cases that make a heap. Rounding alone ties pairs in most samples.
_HEAP = 3


def degenerate(objective: Objective, run: Run) -> bool:
    """Tell whether a run ended on a spike, at the limit on the way to one, or nowhere."""
    if run.status == "unbounded" or not math.isfinite(run.value):
        return True
    family = objective.layout.family
    values = zip(family.shapes, family.values, objective.family(run.x).values, strict=True)
    return any(
        fixed is None
        and shape.normal_at is not None
        and (least or 0) < shape.limits[0] * (1 + 1e-12)
        for shape, fixed, least in values
    )


def too_sharp(objective: Objective, run: Run) -> bool:
    """Tell whether a run has a cusp so sharp that it gains several units from a single case."""
    return bool(objective.layout.shapes) and cusp.least_power(objective, run.x) < _TOO_SHARP


def merit(objective: Objective, run: Run) -> float:
    """Return the value by which runs are ranked: the log-likelihood, less any such gain."""
    return run.value - _GAIN_FROM_A_CASE * sum(objective.layout.widths["mu"]) * too_sharp(
        objective, run
    )


def heaps(values: Array, weights: Array | None, share: float) -> tuple[Array, Array]:
    """Return the values that several cases share, with their shares, largest first.

    Together the `values` are this `share` of the cases.
    """
    if not len(values):
        return values, values
    ranked, total = np.sort(values), len(values)
    starts = np.flatnonzero(np.append(True, ranked[1:] != ranked[:-1]))
    if weights is None:
        mass = np.diff(starts, append=total)
    else:
        mass, total = np.add.reduceat(weights[np.argsort(values)], starts), weights.sum()
    large = np.flatnonzero(mass >= _HEAP)
    large = large[np.argsort(-mass[large], kind="stable")]
    return ranked[starts[large]], mass[large] / total * share


def ties_make_a_spike(objective: Objective) -> bool:
    """Tell whether tied values make the likelihood unbounded within the limits of the shapes."""
    layout, cases, p = objective.layout, objective.cases, objective.layout.p
    index = layout.family_with([shape.limits[0] for shape in layout.shapes]).law(p).tail.index
    if index == math.inf or not cases.has_constant.all():
        return False
    planes = [(cases.observed(k), p - 1) for k in range(p)]
    if p > 1:
        # A mix of the responses in irrational proportions ties only where whole cases do.
        # A matrix product could round equal cases differently.
        mix = (np.sqrt(np.pi + np.arange(p))[:, None] * cases.log_y).sum(axis=0)
        if cases.complete is not None:
            mix = np.where(cases.complete, mix, np.nan)
        planes.append(((mix, cases.weights, 1.0), 0))
    return any(heaps(*own)[1].max(initial=0) > (index + d) / (index + p) for own, d in planes)
