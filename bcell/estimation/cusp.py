"""Generators with a cusp at the centre, such as the power exponential with a small beta.

Their maximum often passes exactly through some cases, where no gradient exists. It is
reached as the limit of smooth problems, in which a shrinking constant is added to u.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from bcell._typing import Array
from bcell.estimation.density import Observed
from bcell.estimation.likelihood import NO_SMOOTHING
from bcell.estimation.newton import Climb, climb
from bcell.estimation.working import Objective
from bcell.families.spherical import Spherical

#: Where the ladder starts. It ends where the Hessian's range of scales exhausts a float.
ROUNDED = 1e-3
_LADDER = 10.0 ** np.array([-4, -5, -6, -8, -10, -12, -14])
_PINNED = 1e-11
#: One case dominates the curvature if it has this share of it. In a small sample some case
#: always has, so it must also have this many times the mean.
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.25, 10
#: So many distinct distances hold all the cases worth hopping to, even if rounding splits ties.
_NEIGHBOURS = 200


def sharpness(law: Spherical) -> float:
    """Return the power ``b`` with which the log generator falls, as ``u**b``, at the centre."""
    u = np.array([1e-8])
    with np.errstate(all="ignore"):
        _, first, second = law.slopes(u)
    return float(1 + u[0] * second[0] / first[0]) if abs(first[0]) > 1e-200 else 1.0


def distances(objective: Objective, x: Array) -> Array:
    """Return each case's u."""
    with np.errstate(all="ignore"):
        return np.asarray(Observed(objective.point(x), objective.cases, slice(None), 0.0).u)


def _linearised(objective: Objective, x: Array, rows: Array) -> tuple[Array, Array]:
    """Return the z of these cases, flattened, and its derivative."""
    point = objective.point(x)
    with np.errstate(all="ignore"):
        block = Observed(point, objective.cases, rows, 0.0)
        jacobian = objective.jacobian(point)[objective.layout.blocks]
        slopes = np.einsum("kbn,kbf->knf", block.tangents(), jacobian)
    return block.z.ravel(), slopes.reshape(-1, len(x))


def _pin(
    objective: Objective, x: Array, rows: Array, spread: Array, target: Array | float = 0.0
) -> Array:
    """Bring the z of these cases to `target`, by the step that costs least under the metric."""
    for _ in range(4):
        z, slopes = _linearised(objective, x, rows)
        if not np.abs(slopes).max() < 1e100 or np.abs(z - target).max() < 1e-13:
            break
        lever = spread @ slopes.T
        step = lever @ np.linalg.lstsq(slopes @ lever, z - target, rcond=1e-12)[0]
        x = np.clip(x - step, objective.lower, objective.upper)
    return x


def _bend(objective: Objective, x: Array, trial: Array) -> Array:
    """Correct a step so that the cases at the centre move only as its linear model says."""
    rows = np.flatnonzero(distances(objective, x) < 10 * objective.likelihood.smoothing)[:50]
    if not rows.size:
        return trial
    z, slopes = _linearised(objective, x, rows)
    spread = np.diag(objective.inside(trial) * (trial != x) * objective.units(x) ** 2)
    return _pin(objective, trial, rows, spread, z + slopes @ (trial - x))


def sharpen(
    objective: Objective, x: Array, maxiter: int, first: float = 1e-4, hold: Array | None = None
) -> Climb:
    """Follow a maximum of the smoothed objective as the smoothing falls from `first` to 0."""
    iterations = 0
    for smoothing in _LADDER[first * 1.01 >= _LADDER]:
        clear = distances(objective, x).min() > 300 * smoothing
        if clear or sharpness(objective.point(x).law) > 0.9:
            run = climb(
                objective.but(smoothing=NO_SMOOTHING), x, maxiter=min(maxiter, 25), hold=hold
            )
            if run.status == "converged":
                return replace(run, iterations=iterations + run.iterations)
        tolerance = 1e-4 if smoothing > _LADDER[-1] else 1e-7
        smooth = objective.but(smoothing=smoothing)
        bend = partial(_bend, smooth)
        run = climb(smooth, x, maxiter=maxiter, tolerance=tolerance, hold=hold, bend=bend)
        x, iterations = run.x, iterations + run.iterations
        if run.status == "unbounded":
            break
    exact, ends = objective.but(smoothing=NO_SMOOTHING), [x]
    if hold is None and (rows := np.flatnonzero(distances(objective, x) < 1e-16)).size:
        ends.append(_pin(objective, x, rows[:200], np.diag(1.0 * objective.inside(x))))
    value, x = max(((exact.value(end), end) for end in ends), key=lambda pair: pair[0])
    return replace(run, x=x, at=run.at._replace(value=value), iterations=iterations)


def smoothed_scores(objective: Objective, x: Array) -> Objective:
    """Return the objective smoothed over the cases nearest the centre, for its scores.

    As in quantile regression, the curvature at a cusp can only be estimated over a window.
    """
    u, cases = distances(objective, x), objective.cases
    weights = np.ones(cases.n) if cases.weights is None else cases.weights
    order, window = np.argsort(u), weights[u < _PINNED].sum() + np.sqrt(cases.total) / 2
    rank = np.searchsorted(np.cumsum(weights[order]), window, side="right")
    return objective.but(smoothing=float(u[order[min(rank, cases.n - 1)]]))


def rests_on_cusp(objective: Objective, x: Array) -> bool:
    """Tell whether the observed information says more of the nearest cases than of the sample."""
    law, p = objective.point(x).law, objective.layout.p
    power = sharpness(law)
    if power > 0.9:
        return False
    # The curvature u**(power - 1) has no variance for one response below 3/4.
    if p + 4 * (power - 1) < 0:
        return True
    pull = np.abs(law.slopes(distances(objective, x) + NO_SMOOTHING)[1])
    mean, total = np.average(pull, weights=objective.cases.weights), objective.cases.total
    return bool(pull.max() > max(_DOMINANT_SHARE * total, _DOMINANT_RATIO) * mean)


def _hops(objective: Objective, x: Array) -> list[Array]:
    """Return the most promising points that pass through one other nearby case."""
    broad, weights = smoothed_scores(objective, x), objective.cases.weights
    information = sum(
        (s if weights is None else s * weights[rows, None]).T @ s for rows, s in broad.scores(x)
    )
    inside = objective.inside(x)
    spread = np.linalg.pinv(information * inside * inside[:, None], hermitian=True)
    u, width = distances(objective, x), min(objective.layout.widths)
    # Tied cases are one constraint, so one of each will do.
    order = np.flatnonzero(u <= np.unique(u[u >= _PINNED])[:_NEIGHBOURS].max(initial=_PINNED))
    order = order[np.argsort(u[order], kind="stable")]
    data = np.vstack([objective.cases.log_y[:, order], *objective.cases.x[:, :, order]])
    order = order[np.sort(np.unique(data.round(12), axis=1, return_index=True)[1])]
    pinned, near = order[u[order] < _PINNED][:width], order[u[order] >= _PINNED]
    keeps = [pinned] if len(pinned) < width else []
    keeps += [np.delete(pinned, i) for i in range(len(pinned))]
    with np.errstate(all="ignore"):
        trials = [
            _pin(objective, x, np.append(keep, new), spread)
            for new in near[: 24 if objective.layout.p == 1 else 6]
            for keep in keeps
        ]
    values = np.array([objective.value(trial) for trial in trials])
    return [trials[i] for i in np.argsort(-values)[:5] if np.isfinite(values[i])]


def hop(objective: Objective, run: Climb, maxiter: int) -> list[Climb]:
    """Return ever higher maxima, found by moving from cusp to neighbouring cusp."""
    found: list[Climb] = []
    while len(found) < 20 and sharpness(objective.point(run.x).law) < 0.6:
        smooth, best = objective.but(smoothing=1e-10), None
        for trial in _hops(objective, run.x):
            rough = climb(smooth, trial, maxiter=15, tolerance=1e-3, bend=partial(_bend, smooth))
            value = objective.value(rough.x)
            if value > run.value - 0.02 and (best is None or value > best[0]):
                best = value, rough.x
        if best is None:
            break
        other = sharpen(objective, best[1], maxiter, first=1e-10)
        if other.status != "converged" or other.value < run.value + 1e-5:
            break
        found.append(run := other)
    return found
