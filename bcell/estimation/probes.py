"""Further starts, aimed at the kinds of second maximum that this likelihood is known to have.

Strong truncation mimics both skewness with a sharp edge and, with heavier tails, slight
truncation. For very heavy tails the likelihood has a dip at lambda = 0. The thresholds here
only save time; benchmarks/sweep.py checks that they lose no maximum.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bcell._typing import Array
from bcell.estimation import covariance, cusp
from bcell.estimation.density import Observed
from bcell.estimation.newton import Climb, climb
from bcell.estimation.spikes import heaps
from bcell.estimation.starts import Starts, shape_starts
from bcell.estimation.working import Objective

#: Truncation is strong from this size of kappa, and a probe starts at the next.
STRONG, _PROBE = 0.6, 0.8
_HEAVY = 2.2
#: A kurtosis below this, half way from the normal to the uniform, may be the mark of a wall.
_FLAT = 2.4
#: The iterations in which the slopes adapt to a probe. The run that follows is that much shorter.
_ADAPTING = 2


def troubled(objective: Objective, best: Climb) -> bool:
    """Tell whether a run was slow, had few cases, or found strong truncation or extreme tails."""
    layout = objective.layout
    if best.status != "converged" or best.iterations > 12:
        return True
    if objective.cases.total < 15 * layout.free.size / layout.p + 40:
        return True
    point = objective.point(best.x)
    peaked = cusp.sharpness(point.law) < 0.6
    return bool(peaked or point.law.tail.index < _HEAVY or np.abs(point.kappa).max() > STRONG)


def _errors_away(objective: Objective, best: Climb, kappa: Array) -> Array:
    """Return the standard errors between the fit and strong truncation, on each side: (p, 2)."""
    layout, inside = objective.layout, objective.inside(best.x)
    root = covariance.root(-best.at.hessian, inside)[layout.position[layout.kappa]]
    errors = np.nan_to_num(np.linalg.norm(root, axis=1), nan=1) + 1e-9
    return np.asarray((0.7 - kappa[:, None] * [1, -1]) / errors[:, None])


def plausible_sides(objective: Objective, best: Climb) -> Array:
    """Tell for each response, and for lambda above and below 0, whether a probe is worth it."""
    if objective.layout.p == 1:
        return np.ones((1, 2), dtype=bool)
    point, weights = objective.point(best.x), objective.cases.weights
    z = Observed(point, objective.cases, slice(None), 0.0).z
    squares = np.minimum(np.abs(z - np.average(z, 1, weights)[:, None]), 1e30) ** 2
    flat_topped = np.average(squares**2, 1, weights) < _FLAT * np.average(squares, 1, weights) ** 2
    skewed = point.kappa[:, None] * [1, -1] > 0.17
    near = _errors_away(objective, best, point.kappa) < 10
    return np.asarray(skewed | flat_topped[:, None] | near)


def starts_near(objective: Objective, x: Array) -> Starts:
    """Return starts that share the slopes of a fit, where these hold for other truncations too.

    Under strong truncation the slopes of mu and of the dispersion offset each other.
    """
    strong = np.abs(objective.point(x).kappa) > STRONG
    return Starts(objective, x, strong if objective.layout.slopes else None)


def _adapted(objective: Objective, x: Array, k: int) -> Array:
    """Return a start whose dispersion's slopes suit the truncation of one response.

    Strong truncation needs far steeper slopes, and without them a run slides back at once.
    """
    if not objective.layout.slopes:
        return x
    held = np.arange(len(x)) == objective.truncating[k]
    return climb(objective, x, maxiter=_ADAPTING, hold=held).x


def probes(objective: Objective, best: Climb, sides: Array, thorough: bool) -> Iterator[Array]:
    """Yield starts near `best`, with strong truncation on the `sides` that are marked."""
    layout, p = objective.layout, objective.layout.p
    starts, shapes = starts_near(objective, best.x), shape_starts(layout)
    point, heavier = objective.point(best.x), shapes[1:2] or shapes
    heavy = point.law.tail.index < _HEAVY
    nearest = min(shapes, key=lambda own: np.abs(layout.working_shapes(own) - point.shape).sum())
    tried = shapes if thorough and p < 4 else heavier if p == 1 or heavy else [nearest]
    for k in np.flatnonzero(layout.estimated):
        own = starts.kappa[k]
        weaker = [0.0] * int(abs(own) > STRONG and p > 1)
        for value in [*np.array([_PROBE, -_PROBE])[sides[k]], *weaker]:
            if thorough or value * own < STRONG * _PROBE:
                kappa = np.where(np.arange(p) == k, value, starts.kappa)
                yield from (
                    _adapted(objective, starts.matched(shape, kappa), int(k)) for shape in tried
                )
        if heavy and (p < 7 or abs(own) < 0.05):
            x, at = best.x.copy(), layout.position[layout.kappa[k]]
            x[at] = -math.copysign(max(abs(x[at]), 0.02), x[at])
            yield x
    if 1 < p < 7 and layout.estimated.any() and (thorough or (p < 4 and layout.shapes)):
        # The responses share their tails, so they may have to change together.
        for sign in (1, -1)[: 1 + thorough]:
            yield starts.matched(heavier[0], np.copysign(_PROBE, sign * starts.kappa))
    if thorough or p == 1:
        yield from (starts.matched(shape) for shape in shapes[1:])


def on_heaps(objective: Objective, best: Climb) -> Iterator[Array]:
    """Yield starts with heavy tails, centred on values that many cases share."""
    layout, cases = objective.layout, objective.cases
    if not layout.shapes or layout.p > 2 or not objective.gauge.all():
        return
    for k, row in enumerate(cases.log_y):
        values, shares = heaps(row, cases.weights)
        for value in values[shares > 0.04][:2]:
            full = layout.expand(best.x)
            full[layout.beta[k]] = value * cases.ones[k]
            full[layout.kappa[k]], full[layout.gamma[k]] = 0, 0
            full[layout.rho[k]] = math.log(0.5 * np.average(np.abs(row - value), 0, cases.weights))
            full[layout.shape] = layout.working_shapes(shape_starts(layout)[:2][-1])
            yield np.clip(full[layout.free], objective.lower, objective.upper)


def on_cusps(objective: Objective, best: Climb) -> Iterator[Array]:
    """Yield starts with a sharp peak away from the median, as only a cusp can make use of."""
    layout, starts = objective.layout, starts_near(objective, best.x)
    heaviest = [shape.limits[0] for shape in layout.shapes]
    shapes = 0.4 * np.array(heaviest) + 0.6 * np.array(shape_starts(layout)[:2][-1])
    for k in np.flatnonzero(layout.estimated):
        for value in (0.5, -0.5, 0.9, -0.9, 0.99, -0.99):
            kappa = np.where(np.arange(layout.p) == k, value, starts.kappa)
            yield starts.matched(shapes.tolist(), kappa)
