"""Generators with a cusp at the centre, such as the power exponential with a small beta.

Their maximum often passes exactly through some cases, where no gradient exists. It is reached as
the limit of smooth problems, in which a shrinking constant is added to u.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from bcell._estimation.local.likelihood import bounded_objective, run_newton
from bcell._estimation.local.newton import landed, newton
from bcell._estimation.local.starts import shape_starts
from bcell._estimation.run import Run
from bcell._likelihood.boundary import inside
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.terms.observed import NO_ROUNDING
from bcell._typing import Array
from bcell.families.base import Family

#: The rounding of the search.
SEARCH_ROUNDING = 1e-3
#: It then falls in these steps, until the Hessian's range of scales exhausts a float.
ROUNDINGS = 10.0 ** np.array([-4, -5, -6, -8, -10, -12, -14])
#: A generator whose log falls as a higher power of u is as good as smooth.
_SMOOTH = 0.9
#: Near a power of 1/2 and below it, every case makes a local maximum.
SHARP = 0.6
#: A case with a smaller u is at the centre.
_PINNED = 1e-11
#: Smoothing is of no account once every u is this many times as large.
_CLEAR = 300
#: One case dominates the curvature if it has this share of it. In a small sample some case
#: always has, so it must also have this many times the mean.
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.25, 10
#: So many distinct distances hold all the cases worth moving to, even if rounding splits ties.
_NEIGHBOURS = 200
#: Of the nearest cases, so many are tried for one response and for more, and so many climbed from.
_TRIED, _TRIED_JOINTLY, _CLIMBED = 24, 6, 5
#: A neighbouring maximum is followed up if, roughly found, it is at most this much lower.
_PROMISING = 0.02
#: The most moves from one maximum to a neighbouring one.
_MOST_MOVES = 20


@lru_cache(maxsize=64)
def sharpness(family: Family, dim: int) -> float:
    """Return the power ``b`` with which the log generator falls, as ``u**b``, at the centre."""
    typical = math.exp(2 * family.log_scale(dim, *family.values))
    with np.errstate(all="ignore"):
        _, first, second = family.law(dim).slopes(np.array([1e-8 * typical]))
    return float(1 + 1e-8 * typical * second[0] / first[0]) if abs(first[0]) > 1e-200 else 1.0


def sharpness_at(objective: Objective, x: Array) -> float:
    """Return the least `sharpness` of any case's generator, or 1 if it is always integrated."""
    if (complete := objective.cases.complete) is not None and not complete.any():
        return 1.0
    return sharpness(objective.family(x), objective.layout.p)


@lru_cache(maxsize=16)
def has_cusp(layout: Layout) -> bool:
    """Tell whether some of the family's shapes give its generator a cusp."""
    families = (layout.family_with(shapes) for shapes in shape_starts(layout)[:2])
    return any(sharpness(family, layout.p) < _SMOOTH for family in families)


def _pin(
    objective: Objective, x: Array, rows: Array, spread: Array, target: Array | float = 0.0
) -> Array:
    """Bring the z of these cases to `target`, by the step that costs least under the metric."""
    for _ in range(4):
        z, slopes = objective.linearized(x, rows)
        if not np.abs(slopes).max() < 1e100 or np.abs(z - target).max() < 1e-13:
            break
        lever = spread @ slopes.T
        step = lever @ np.linalg.lstsq(slopes @ lever, z - target, rcond=1e-12)[0]
        x = np.clip(x - step, objective.lower, objective.upper)
    return x


def _climb_smoothed(objective: Objective, rounding: float, x: Array, **options: Any) -> Run:
    """Climb with steps that move the cases at the centre only as their linear model says."""
    smooth = objective.but(cusp_rounding=rounding)
    surface = bounded_objective(smooth)

    def move(x: Array, step: Array) -> Array:
        trial = landed(surface, surface.move(x, step))
        rows = np.flatnonzero(smooth.standardized(x)[1] < 10 * rounding)[:50]
        if not rows.size:
            return trial
        z, slopes = smooth.linearized(x, rows)
        spread = np.diag(inside(smooth, trial) * (trial != x) * smooth.units(x) ** 2)
        return _pin(smooth, trial, rows, spread, z + slopes @ (trial - x))

    return newton(surface._replace(move=move), x, follow_valleys=False, **options)


def sharpen(objective: Objective, x: Array, maxiter: int, first: float = ROUNDINGS[0]) -> Run:
    """Follow a maximum of the smoothed objective as the rounding falls from `first` to 0."""
    iterations, exact = 0, objective.but(cusp_rounding=NO_ROUNDING)
    for rounding in ROUNDINGS[first * 1.01 >= ROUNDINGS]:
        clear = objective.standardized(x)[1].min() > _CLEAR * rounding
        if clear or sharpness_at(objective, x) > _SMOOTH:
            run = run_newton(exact, x, min(maxiter, 25))
            if run.status == "converged":
                return replace(run, iterations=iterations + run.iterations)
        tolerance = 1e-4 if rounding > ROUNDINGS[-1] else 1e-7
        run = _climb_smoothed(objective, rounding, x, maxiter=maxiter, tolerance=tolerance)
        x, iterations = run.x, iterations + run.iterations
        if run.status == "unbounded":
            break
    ends = [x]
    if (rows := np.flatnonzero(objective.standardized(x)[1] < 1e-16)).size:
        ends.append(_pin(objective, x, rows[:_NEIGHBOURS], np.diag(1.0 * inside(objective, x))))
    value, x = max(((exact.value(end), end) for end in ends), key=lambda pair: pair[0])
    return replace(
        run,
        objective=objective,
        x=x,
        expansion=run.expansion._replace(value=value),
        iterations=iterations,
    )


def rounded_for_scores(objective: Objective, x: Array) -> Objective:
    """Return the objective smoothed over the cases nearest the centre.

    As in quantile regression, the curvature at a cusp can only be estimated over a window.
    """
    u, cases = objective.standardized(x)[1], objective.cases
    weights = np.ones(cases.n) if cases.weights is None else cases.weights
    order, window = np.argsort(u), weights[u < _PINNED].sum() + np.sqrt(cases.total) / 2
    rank = np.searchsorted(np.cumsum(weights[order]), window, side="right")
    return objective.but(cusp_rounding=float(u[order[min(rank, cases.n - 1)]]))


def rests_on_cusp(objective: Objective, x: Array) -> bool:
    """Tell whether the observed information says more of the nearest cases than of the sample."""
    power, p = sharpness_at(objective, x), objective.layout.p
    if power > _SMOOTH:
        return False
    # The curvature u**(power - 1) has no variance for one response below 3/4.
    if p + 4 * (power - 1) < 0:
        return True
    family = objective.family(x)
    u = (objective.standardized(x)[1] + NO_ROUNDING) * math.exp(
        2 * family.log_scale(p, *family.values)
    )
    pull = np.abs(family.law(p).slopes(u)[1])
    mean, total = np.average(pull, weights=objective.cases.weights), objective.cases.total
    return bool(pull.max() > max(_DOMINANT_SHARE * total, _DOMINANT_RATIO) * mean)


def _neighbours(objective: Objective, x: Array) -> list[Array]:
    """Return the most promising points that pass through one other nearby case."""
    broad, cases, free = rounded_for_scores(objective, x), objective.cases, inside(objective, x)
    information = sum(
        (s if cases.weights is None else s * cases.weights[rows, None]).T @ s
        for rows, s in broad.scores(x)
    )
    spread = np.linalg.pinv(information * free * free[:, None], hermitian=True)
    u, width = objective.standardized(x)[1], min(objective.layout.widths["mu"])
    # Tied cases are one constraint, so one of each will do.
    order = np.flatnonzero(u <= np.unique(u[u >= _PINNED])[:_NEIGHBOURS].max(initial=_PINNED))
    order = order[np.argsort(u[order], kind="stable")]
    data = np.vstack([cases.log_y[:, order], *cases.designs["mu"][:, :, order]])
    order = order[np.sort(np.unique(data.round(12), axis=1, return_index=True)[1])]
    pinned, near = order[u[order] < _PINNED][:width], order[u[order] >= _PINNED]
    keeps = [pinned] if len(pinned) < width else []
    keeps += [np.delete(pinned, i) for i in range(len(pinned))]
    with np.errstate(all="ignore"):
        trials = [
            _pin(objective, x, np.append(keep, new), spread)
            for new in near[: _TRIED if objective.layout.p == 1 else _TRIED_JOINTLY]
            for keep in keeps
        ]
    values = np.array([objective.value(trial) for trial in trials])
    return [trials[i] for i in np.argsort(-values)[:_CLIMBED] if np.isfinite(values[i])]


def neighbouring_maxima(objective: Objective, run: Run, maxiter: int) -> list[Run]:
    """Return ever higher maxima, found by moving from cusp to neighbouring cusp."""
    found: list[Run] = []
    while len(found) < _MOST_MOVES and sharpness_at(objective, run.x) < SHARP:
        ends = [
            _climb_smoothed(objective, 1e-10, trial, maxiter=15, tolerance=1e-3).x
            for trial in _neighbours(objective, run.x)
        ]
        values = [objective.value(end) for end in ends]
        if max(values, default=-math.inf) <= run.value - _PROMISING:
            break
        other = sharpen(objective, ends[int(np.argmax(values))], maxiter, first=1e-10)
        if other.status != "converged" or other.value < run.value + 1e-5:
            break
        found.append(run := other)
    return found


LADDER = ROUNDINGS  # TEMPORARY
