"""Further starts, aimed at the kinds of second maximum that this likelihood is known to have.

Strong truncation mimics both skewness with a sharp edge and, with heavier tails, slight
truncation. For very heavy tails the likelihood has a dip at lambda = 0. The thresholds here
only save time; benchmarks/sweep.py checks that they lose no maximum.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from itertools import product

import numpy as np

from bcell._estimation import information
from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import Starts, shape_starts
from bcell._estimation.run import Run
from bcell._estimation.search.spikes import heaps
from bcell._likelihood import boundary as limits
from bcell._likelihood.coordinates import shape_intercepts
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: From this size of kappa, with the wall a standard deviation away, truncation is strong.
STRONG = 0.6
#: From this size, a maximum with slighter truncation may lie beside the fit.
MODERATE = 0.45
#: With more responses, a run for each of them costs more than fitting each alone.
MOST_PROBED = 6
#: The size of kappa from which a run reaches a strongly truncated maximum, if there is one.
_PROBE = 0.8
#: Up to so many responses, a start can be afforded with each of the family's shapes.
_EVERY_SHAPE = 3
#: Below this tail index, with a margin for chance, the likelihood has its dip at lambda = 0.
_HEAVY = 2.2
#: A first run that takes more iterations has met a surface that is far from quadratic.
_SLOW = 12
#: Chance alone makes second maxima with fewer cases than these, and so many for each parameter.
_FEW_CASES, _FEW_FOR_EACH = 40, 15
#: A response with less kurtosis than this has an edge, which a wall can imitate.
_FLAT_TOPPED = 2.4
#: Below the first size, kappa does not say on which side such an edge is. From the second, the
#: skewness may as well come from a wall.
_SYMMETRIC, _SKEWED = 0.1, 0.15
#: Within so many standard errors of strong truncation, the quadratic model does not rule it out.
_WITHIN_REACH = 10
#: The iterations in which the slopes of the scale adapt to a new kappa.
_ADAPTING = 2
#: A value with this share of the cases can hold a narrow peak. So many are tried.
_HEAP_SHARE, _MOST_HEAPS = 0.04, 2
#: A start with a cusp is this share of the way from the family's heavier start to its limit.
_SHARPER = 0.4
#: The kappas that move a cusp ever further from the median.
_CUSP_KAPPAS = (0.5, -0.5, 0.9, -0.9, 0.99, -0.99)
#: A start off the ridge has slopes of this size in the scale, and kappa smaller by this share.
_OFF_SLOPE, _OFF_SHARE = 0.7, 0.02


def _is_heavy(objective: Objective, x: Array) -> bool:
    return objective.family(x).law(objective.layout.p).tail.index < _HEAVY


def _is_strong(objective: Objective, x: Array) -> Array:
    return np.asarray(np.abs(objective.kappa(x)) > STRONG)


def _is_rugged(objective: Objective, best: Run) -> bool:
    """Tell whether the likelihood may have further maxima anywhere."""
    layout = objective.layout
    return (
        best.status != "converged"
        or best.iterations > _SLOW
        or objective.cases.fewest_values < _FEW_CASES + _FEW_FOR_EACH * layout.free.size / layout.p
        or _is_heavy(objective, best.x)
        or cusp.least_power(objective, best.x) < cusp.SHARP_POWER
    )


def in_doubt(objective: Objective, best: Run) -> bool:
    """Tell whether the likelihood is rugged, or some response strongly truncated."""
    return _is_rugged(objective, best) or bool(_is_strong(objective, best.x).any())


def _kappa_errors(objective: Objective, best: Run) -> Array:
    """Return the standard error of each response's kappa, or 1 if there is none."""
    matrix = information.completed_information(objective, best.x, -best.expansion.hessian)
    root = information.covariance_root(matrix, limits.inside(objective, best.x))
    errors = np.linalg.norm(root[objective.layout.public_index["lmbda"][:, 0]], axis=1)
    coordinates = objective.coordinates
    errors *= np.where(coordinates.has_ridge, 1, coordinates.spread(best.x))
    return np.where(np.isnan(errors), 1, errors)


def _is_flat_topped(objective: Objective, x: Array) -> Array:
    z, weights = objective.standardized(x)[0], objective.cases.weights
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (z - np.average(z, 1, weights)[:, None]) ** 2
        second, fourth = (np.average(power, 1, weights) for power in (squares, squares * squares))
        return np.asarray(fourth < _FLAT_TOPPED * second**2)


def promising_sides(objective: Objective, best: Run) -> Array:
    """Tell for each response whether to try strong truncation at a positive and negative kappa."""
    p, strong = objective.layout.p, _is_strong(objective, best.x)
    # Slopes of the scale can make up for a wall on either side.
    sloped = "scale" in objective.layout.varying
    if (sloped and p == 1) or _is_rugged(objective, best):
        return np.ones((p, 2), dtype=bool)
    towards = objective.kappa(best.x)[:, None] * [1, -1]
    # Beside others a response has to share their tails, so it needs a reason of its own.
    sides = (towards > (_SKEWED if p > 1 else 0)) | strong[:, None]
    if (undecided := ~sides & (towards > -_SYMMETRIC)).any():
        sides |= undecided & _is_flat_topped(objective, best.x)[:, None]
    if p == 1 or sloped or strong.any():
        sides |= STRONG - towards < _WITHIN_REACH * _kappa_errors(objective, best)[:, None]
    return np.asarray(sides)


def from_log_model(objective: Objective, best: Run) -> Iterator[Array]:
    """Yield a start at lambda = 0, with each of the family's shapes if the likelihood is rugged."""
    starts, every = Starts(objective), shape_starts(objective.layout)
    for shapes in every if _is_rugged(objective, best) else every[:1]:
        yield starts.matched(shapes, np.zeros(objective.layout.p))


def starts_near(objective: Objective, x: Array) -> Starts:
    """Return starts that share the slopes of a fit, where these hold for other truncations too.

    Under strong truncation the slopes of mu are offset by those of the scale and of lambda.
    """
    sloped = objective.layout.has_slopes("scale") | objective.layout.has_slopes("lmbda")
    return Starts(objective, x, sloped & _is_strong(objective, x))


def _shapes_to_try(objective: Objective, best: Run, doubt: bool) -> list[tuple[float, ...]]:
    """Return every start of the shapes, or the heavier one, or the one nearest to the fit's."""
    layout, shapes = objective.layout, shape_starts(objective.layout)
    if doubt and layout.p <= _EVERY_SHAPE:
        return shapes
    if layout.p == 1 or _is_heavy(objective, best.x):
        return shapes[:2][-1:]
    own = best.x[layout.public_index["shape"][:, 0]]
    return [min(shapes, key=lambda start: np.abs(shape_intercepts(layout, start) - own).sum())]


def other_truncations(
    objective: Objective, best: Run, sides: Array, tried: set[Hashable]
) -> Iterator[Array]:
    """Yield starts that truncate one response strongly on these `sides`, or that release it.

    A start is added to those `tried`, and comes again only once another response has changed.
    """
    layout, own = objective.layout, objective.kappa(best.x)
    if not (sides.any() or (np.abs(own) > MODERATE).any()):
        return
    doubt = layout.p <= MOST_PROBED and in_doubt(objective, best)
    starts, every = starts_near(objective, best.x), _shapes_to_try(objective, best, doubt)
    walled = np.sign(own) * (np.abs(own) > STRONG)
    for k in np.flatnonzero(layout.lmbda_is_free).tolist():
        values = [v for v in _PROBE * np.array([1, -1])[sides[k]] if doubt or not walled[k]]
        held = np.arange(len(best.x)) == objective.coordinates.wall_coordinate[k]
        for value, shapes in product(values + [0.0] * bool(abs(own[k]) > MODERATE), every):
            if (key := (k, value, shapes, *np.delete(walled, k))) in tried:
                continue
            tried.add(key)
            x = starts.matched(shapes, np.where(np.arange(layout.p) == k, value, own))
            yield (
                run_newton(objective, x, _ADAPTING, fixed=held).x
                if layout.widths["scale"][k]
                else x
            )
    for sign in (1, -1) if doubt else ():
        # In a corner several responses gain only together.
        moved = layout.lmbda_is_free & np.where(sign * own < 0, sides[:, 1], sides[:, 0])
        if moved.sum() > 1:
            kappa = np.where(moved, np.copysign(_PROBE, sign * own), own)
            yield starts.matched(shape_starts(layout)[:2][-1], kappa)


def on_heaps(objective: Objective, best: Run) -> Iterator[Array]:
    """Yield starts with heavy tails, centred on values that many cases share."""
    layout, cases = objective.layout, objective.cases
    if not layout.shapes or layout.p > 2 or not cases.has_constant.all():
        return
    for k, row in enumerate(cases.log_y):
        values, shares = heaps(*cases.observed(k))
        for value in values[shares > _HEAP_SHARE][:_MOST_HEAPS]:
            full, heavier = layout.full_vector(best.x), shape_starts(layout)[:2][-1]
            full[layout.blocks[k, : layout.columns["centre"].stop]] = 0
            full[layout.index["mu"][k]] = value * cases.ones[k]
            deviation = np.average(np.abs(row - value), 0, cases.weights)
            full[layout.intercepts["scale"][k]] = math.log(deviation / 2)
            full[layout.intercepts["shape"]] = shape_intercepts(layout, heavier)
            yield np.clip(full[layout.free], objective.lower, objective.upper)


def other_peaks(objective: Objective, best: Run) -> Iterator[Array]:
    """Yield starts for a family whose peak can be anything from a cusp to a plateau.

    They have each other shape and, for one response, a cusp away from the median.
    """
    layout, every = objective.layout, shape_starts(objective.layout)
    if not cusp.has_cusp(layout) or (layout.p > 1 and not in_doubt(objective, best)):
        return
    starts, heavier = starts_near(objective, best.x), np.array(every[:2][-1])
    yield from map(starts.matched, every[1:])
    if layout.p == 1 and layout.lmbda_is_free[0]:
        shapes = heavier + _SHARPER * ([shape.limits[0] for shape in layout.shapes] - heavier)
        yield from (starts.matched(shapes.tolist(), np.array([kappa])) for kappa in _CUSP_KAPPAS)


def off_ridge(objective: Objective, best: Run) -> Iterator[Array]:
    """Yield starts just off the ridge, with slopes moved from mu into the scale.

    That leaves the law on the ridge as it is, but changes which cases gain by leaving it.
    """
    layout = objective.layout
    for k, in_scale, in_mu in limits.confounded(objective, best.x):
        for j, amount in product(range(in_scale.shape[1]), (-_OFF_SLOPE, _OFF_SLOPE)):
            moved = amount * in_scale[:, j], amount * in_mu[:, j]
            x = limits.moved_to_mu(objective, best.x, k, *moved)
            x[layout.public_index["scale"][k, 0]] -= _OFF_SHARE
            if layout.lmbda_is_free[k]:
                x[layout.public_index["lmbda"][k, 0]] *= 1 - _OFF_SHARE
            yield x
