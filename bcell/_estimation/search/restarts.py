"""Further starts, aimed at the kinds of second maximum that this likelihood is known to have.

kappa, from -1 to 1, is the strength of a response's truncation, and has the sign of lambda. The
truncation limit, or *wall*, is ``1 / |kappa| - |kappa|`` typical sizes from the centre, which
reaches it on the *ridge*. A typical size is a standard deviation under the normal family. Strong
truncation mimics both skewness with a sharp edge and, with heavier tails, slight truncation. For
very heavy tails the likelihood has a dip at lambda = 0.

Each function looks at the best run so far. The thresholds here only save time; benchmarks/sweep.py
checks that they lose no maximum.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from itertools import product

import numpy as np

from bcell._estimation.information import completed_information, covariance_root
from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import Starts, heavier_shapes, shape_starts
from bcell._estimation.run import Run
from bcell._estimation.search.spikes import heaps
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.intercepts import shape_intercepts
from bcell._typing import Array

#: From this size of kappa, with the wall about one typical size away, truncation is strong.
STRONG_KAPPA = 0.6
#: From this size, a maximum with slighter truncation may lie beside the fit.
MODERATE_KAPPA = 0.45
#: The size of kappa from which a run reaches a strongly truncated maximum, if there is one.
_PROBING_KAPPA = 0.8
#: The sign of kappa for each column of a (p, 2) array of *sides*.
_SIDE_SIGNS = np.array([1, -1])
#: With more responses, a run for each of them costs more than fitting each alone.
MOST_RESPONSES_PROBED = 6
#: Up to so many responses, a start can be afforded with each of the family's shapes.
_MOST_RESPONSES_FOR_EVERY_SHAPE = 3

#: Below this tail index, with a margin for chance, the likelihood has its dip at lambda = 0.
_HEAVY_TAIL_INDEX = 2.2
#: A first run that takes more iterations has met a likelihood that is far from quadratic.
_SLOW_ITERATIONS = 12
#: Chance alone makes second maxima with fewer cases than these, plus so many for each of a
#: response's parameters.
_FEW_CASES = 40
_FEW_CASES_PER_PARAMETER = 15

#: A response with less kurtosis than this has an edge, which a wall can imitate.
_FLAT_TOPPED_KURTOSIS = 2.4
#: Below this size, kappa does not say on which side such an edge is.
_SYMMETRIC_KAPPA = 0.1
#: From this size, the skewness may as well come from a wall.
_SKEWED_KAPPA = 0.15
#: Within so many standard errors of strong truncation, the quadratic model does not rule it out.
_PLAUSIBLE_ERRORS = 10
#: The iterations in which the slopes of the scale adapt to a new kappa.
_ADAPTING_ITERATIONS = 2

#: A value with this share of the cases can hold a narrow peak. So many such values are tried.
_HEAP_SHARE = 0.04
_MOST_HEAPS = 2
#: A start with a cusp is this share of the way from the family's heavier start to its limit.
_SHARE_TO_SHAPE_LIMIT = 0.4
#: The kappas that move a cusp ever further from the median.
_CUSP_KAPPAS = (0.5, -0.5, 0.9, -0.9, 0.99, -0.99)
#: A start off the ridge has slopes of this size in the scale, and kappa smaller by this share.
_OFF_RIDGE_SLOPE = 0.7
_OFF_RIDGE_SHARE = 0.02


def side_of(kappa: float) -> int:
    """Return the column that has this sign of kappa in an array of sides."""
    return 1 if kappa < 0 else 0


def truncation_mask(objective: Objective, k: int) -> Array:
    """Return the mask of the one coordinate that sets the strength of response k's truncation."""
    mask = np.zeros(len(objective.lower), dtype=bool)
    mask[objective.coordinates.wall_coordinate[k]] = True
    return mask


def _is_strongly_truncated(objective: Objective, x: Array) -> Array:
    return np.asarray(np.abs(objective.kappa(x)) > STRONG_KAPPA)


def _has_heavy_tails(best: Run) -> bool:
    law = best.objective.family(best.x).law(best.objective.layout.p)
    return law.tail.index < _HEAVY_TAIL_INDEX


def _is_rugged(best: Run) -> bool:
    """Tell whether the likelihood may have further maxima anywhere."""
    objective = best.objective
    layout = objective.layout
    few_cases = _FEW_CASES + _FEW_CASES_PER_PARAMETER * layout.free.size / layout.p
    return (
        not best.converged
        or best.iterations > _SLOW_ITERATIONS
        or objective.cases.fewest_values < few_cases
        or _has_heavy_tails(best)
        or cusp.least_power(objective, best.x) < cusp.SHARP_POWER
    )


def in_doubt(best: Run) -> bool:
    """Tell whether the likelihood may have maxima anywhere, or a response is strongly truncated."""
    return _is_rugged(best) or bool(_is_strongly_truncated(best.objective, best.x).any())


def _kappa_errors(best: Run) -> Array:
    """Return the standard error of each response's kappa, or 1 if there is none."""
    objective = best.objective
    coordinates = objective.coordinates
    information = completed_information(objective, best.x, -best.expansion.hessian)
    root = covariance_root(information, boundary.inside(objective, best.x))
    errors = np.linalg.norm(root[objective.layout.public_index["lmbda"][:, 0]], axis=1)
    # Without a ridge the coordinate is lambda itself, and kappa is about that times the spread.
    errors *= np.where(coordinates.has_ridge, 1, coordinates.spread(best.x))
    return np.where(np.isnan(errors), 1, errors)


def _is_flat_topped(best: Run) -> Array:
    """Tell for each response whether its standardised residuals have a low kurtosis."""
    z, _ = best.objective.standardized(best.x)  # (p, n)
    weights = best.objective.cases.weights
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (z - np.average(z, 1, weights)[:, None]) ** 2
        second_moment = np.average(squares, 1, weights)
        fourth_moment = np.average(squares * squares, 1, weights)
        return np.asarray(fourth_moment < _FLAT_TOPPED_KURTOSIS * second_moment**2)


def promising_sides(best: Run) -> Array:
    """Tell, as (p, 2), whether to try each response at a strong positive and negative kappa.

    Every side is tried if the likelihood is rugged, or a single response has slopes in its scale.
    Otherwise a side is tried if

    - kappa already leans that way, or is strong either way;
    - kappa is near 0 and the residuals are flat-topped; or
    - a strong kappa on that side is within `_PLAUSIBLE_ERRORS` standard errors. This counts only
      with one response, with slopes in the scale, or if some response is strongly truncated.
    """
    objective = best.objective
    p = objective.layout.p
    # Slopes of the scale can make up for a wall on either side.
    scale_has_slopes = "scale" in objective.layout.varying
    if (scale_has_slopes and p == 1) or _is_rugged(best):
        return np.ones((p, 2), dtype=bool)

    is_strong = _is_strongly_truncated(objective, best.x)
    kappa_towards = objective.kappa(best.x)[:, None] * _SIDE_SIGNS  # (p, 2)
    # Beside others a response has to share their tails, so it needs a reason of its own.
    least_kappa = _SKEWED_KAPPA if p > 1 else 0
    sides = (kappa_towards > least_kappa) | is_strong[:, None]

    undecided = ~sides & (kappa_towards > -_SYMMETRIC_KAPPA)
    if undecided.any():
        sides |= undecided & _is_flat_topped(best)[:, None]
    if p == 1 or scale_has_slopes or is_strong.any():
        distance_to_strong = STRONG_KAPPA - kappa_towards
        sides |= distance_to_strong < _PLAUSIBLE_ERRORS * _kappa_errors(best)[:, None]
    return np.asarray(sides)


def starts_near(objective: Objective, x: Array) -> Starts:
    """Return starts that share the slopes of a fit, where these hold for other truncations too.

    Under strong truncation the slopes of mu are offset by those of the scale and of lambda.
    """
    has_slopes = objective.layout.has_slopes("scale") | objective.layout.has_slopes("lmbda")
    return Starts(objective, x, afresh=has_slopes & _is_strongly_truncated(objective, x))


def from_log_model(best: Run) -> Iterator[Array]:
    """Yield a start at lambda = 0, with each of the family's shapes if the likelihood is rugged."""
    layout = best.objective.layout
    starts = Starts(best.objective)
    all_shapes = shape_starts(layout)
    if not _is_rugged(best):
        all_shapes = all_shapes[:1]
    for shapes in all_shapes:
        yield starts.matched(shapes, np.zeros(layout.p))


def other_truncations(best: Run, sides: Array, tried: set[Hashable]) -> Iterator[Array]:
    """Yield starts that truncate one response strongly on its `sides`, or that release it.

    `sides` is as `promising_sides` gives it. Each start is added to those `tried`, and comes again
    only once another response has changed between slight and strong truncation, or changed sides.
    """
    objective = best.objective
    layout = objective.layout
    kappa = objective.kappa(best.x)
    is_moderate = np.abs(kappa) > MODERATE_KAPPA
    if not (sides.any() or is_moderate.any()):
        return
    thorough = layout.p <= MOST_RESPONSES_PROBED and in_doubt(best)
    starts = starts_near(objective, best.x)
    all_shapes = _shapes_to_try(best, thorough)
    strong_signs = np.where(np.abs(kappa) > STRONG_KAPPA, np.sign(kappa), 0)

    for k in np.flatnonzero(layout.lmbda_is_free).tolist():
        probes = []
        if thorough or not strong_signs[k]:
            probes += (_PROBING_KAPPA * _SIDE_SIGNS[sides[k]]).tolist()
        if is_moderate[k]:
            probes.append(0.0)
        for probe, shapes in product(probes, all_shapes):
            key = (k, probe, shapes, *np.delete(strong_signs, k))
            if key in tried:
                continue
            tried.add(key)
            probed_kappa = kappa.copy()
            probed_kappa[k] = probe
            start = starts.matched(shapes, probed_kappa)
            if layout.widths["scale"][k]:
                fixed = truncation_mask(objective, k)
                start = run_newton(objective, start, _ADAPTING_ITERATIONS, fixed=fixed).x
            yield start
    if thorough:
        yield from _joint_truncations(objective, starts, kappa, sides)


def _shapes_to_try(best: Run, thorough: bool) -> list[tuple[float, ...]]:
    """Return every start of the shapes, or the heavier one, or the one nearest to the fit's."""
    layout = best.objective.layout
    all_shapes = shape_starts(layout)
    if thorough and layout.p <= _MOST_RESPONSES_FOR_EVERY_SHAPE:
        return all_shapes
    if layout.p == 1 or _has_heavy_tails(best):
        return [heavier_shapes(layout)]
    fitted = best.x[layout.public_index["shape"][:, 0]]

    def distance(shapes: tuple[float, ...]) -> float:
        return float(np.abs(shape_intercepts(layout, shapes) - fitted).sum())

    return [min(all_shapes, key=distance)]


def _joint_truncations(
    objective: Objective, starts: Starts, kappa: Array, sides: Array
) -> Iterator[Array]:
    """Yield starts that truncate several responses strongly: on their own sides, then the opposite.

    In a corner, where several responses are on the ridge with correlations near plus or minus 1,
    they gain only together.
    """
    layout = objective.layout
    for directions in (kappa, -kappa):
        is_promising = np.where(directions < 0, sides[:, 1], sides[:, 0])
        moved = layout.lmbda_is_free & is_promising
        if moved.sum() > 1:
            probed_kappa = np.where(moved, np.copysign(_PROBING_KAPPA, directions), kappa)
            yield starts.matched(heavier_shapes(layout), probed_kappa)


def on_heaps(best: Run) -> Iterator[Array]:
    """Yield starts with heavy tails, centred on values that many cases share.

    One response at a time gets lambda = 0, no slopes, that value as its mu, and half the mean
    deviation from it as its scale.
    """
    objective = best.objective
    layout = objective.layout
    cases = objective.cases
    if not layout.shapes or layout.p > 2 or not cases.has_constant.all():
        return
    for k, log_y in enumerate(cases.log_y):
        values, shares = heaps(*cases.observed(k))
        for value in values[shares > _HEAP_SHARE][:_MOST_HEAPS]:
            deviation = np.average(np.abs(log_y - value), 0, cases.weights)
            start = layout.full_vector(best.x)
            for predictor in ("scale", "lmbda"):
                start[layout.index[predictor][k]] = 0
            start[layout.index["mu"][k]] = value * cases.white_constants[k]
            start[layout.intercepts["scale"][k]] = math.log(deviation / 2)
            start[layout.intercepts["shape"]] = shape_intercepts(layout, heavier_shapes(layout))
            yield np.clip(start[layout.free], objective.lower, objective.upper)


def other_peaks(best: Run) -> Iterator[Array]:
    """Yield starts for a family whose peak can be anything from a cusp to a plateau.

    They have each of the other starting shapes and, for one response, a cusp away from the median.
    """
    layout = best.objective.layout
    if not cusp.has_cusp(layout) or (layout.p > 1 and not in_doubt(best)):
        return
    starts = starts_near(best.objective, best.x)
    for shapes in shape_starts(layout)[1:]:
        yield starts.matched(shapes)
    if layout.p == 1 and layout.lmbda_is_free[0]:
        heavier = np.array(heavier_shapes(layout))
        limits = np.array([shape.limits[0] for shape in layout.shapes])
        sharper = heavier + _SHARE_TO_SHAPE_LIMIT * (limits - heavier)
        for kappa in _CUSP_KAPPAS:
            yield starts.matched(sharper.tolist(), np.array([kappa]))


def off_ridge(best: Run) -> Iterator[Array]:
    """Yield starts just off the ridge, with slopes moved from mu into the scale.

    That leaves the law on the ridge as it is, but changes which cases gain by leaving it.
    """
    objective = best.objective
    layout = objective.layout
    # Each column of `in_scale` is a change of the scale's slopes that one of `in_mu` can undo.
    for k, in_scale, in_mu in boundary.confounded(objective, best.x):
        for j, slope in product(range(in_scale.shape[1]), (-_OFF_RIDGE_SLOPE, _OFF_RIDGE_SLOPE)):
            start = boundary.moved_to_mu(
                objective, best.x, k, slope * in_scale[:, j], slope * in_mu[:, j]
            )
            # The scale and kappa shrink alike, so that lambda stays about as it is.
            start[layout.public_index["scale"][k, 0]] -= _OFF_RIDGE_SHARE
            if layout.lmbda_is_free[k]:
                start[layout.public_index["lmbda"][k, 0]] *= 1 - _OFF_RIDGE_SHARE
            yield start
