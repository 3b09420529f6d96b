"""Moves from one maximum on a sharp cusp to a higher one nearby.

When the density's peak is a sharp enough cusp, every case makes a local maximum. A maximum then
passes exactly through some *pinned* cases, whose squared Mahalanobis distance u is 0: up to one for
each coefficient of mu. Its neighbours pin one more case, or exchange one for another, much as the
simplex method does for a median regression.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.run import Run
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: So many distinct distances hold all the cases worth moving to, even if rounding splits ties.
_NEAREST_DISTANCES = 200
#: Cases are tied if their data agree to so many decimals.
_TIE_DECIMALS = 12
#: Of the nearest cases, so many are tried for one response, and so many for several.
_CASES_TRIED = 24
_CASES_TRIED_JOINTLY = 6
#: Of the points that pin them, the highest so many start a rough run.
_ROUGH_RUNS = 5
#: The rounding of the cusp, the iterations and the tolerance of such a run.
_ROUGH_ROUNDING = 1e-10
_ROUGH_MAXITER = 15
_ROUGH_TOLERANCE = 1e-3
#: A neighbour is followed up if its rough run ends at most this much below the present maximum.
_PROMISING_DROP = 0.02
#: A neighbour must be this much higher to be another maximum.
_LEAST_RISE = 1e-5
#: The most moves from one maximum to a neighbouring one.
_MOST_MOVES = 20


def neighbouring_maxima(objective: Objective, run: Run, maxiter: int) -> list[Run]:
    """Return ever higher maxima, each the best neighbour of the one before, starting from `run`."""
    maxima: list[Run] = []
    while len(maxima) < _MOST_MOVES and cusp.least_power(objective, run.x) < cusp.SHARP_POWER:
        rough_maxima = [
            cusp.run_with_rounding(
                objective, _ROUGH_ROUNDING, start, _ROUGH_MAXITER, _ROUGH_TOLERANCE
            ).x
            for start in _neighbouring_starts(objective, run.x)
        ]
        values = [objective.value(x) for x in rough_maxima]
        if max(values, default=-math.inf) <= run.value - _PROMISING_DROP:
            break
        highest = rough_maxima[int(np.argmax(values))]
        neighbour = cusp.remove_rounding(objective, highest, maxiter, _ROUGH_ROUNDING)
        if not neighbour.converged or neighbour.value < run.value + _LEAST_RISE:
            break
        maxima.append(neighbour)
        run = neighbour
    return maxima


def _neighbouring_starts(objective: Objective, x: Array) -> list[Array]:
    """Return the highest few points that pin one other nearby case, the highest first.

    Each is the point nearest to x, in standard errors, at which its pinned cases have u = 0.
    """
    covariance = _covariance_from_scores(objective, x)
    pinned, nearby = _nearest_cases(objective, x)
    most_pinned = min(objective.layout.widths["mu"])
    pinned = pinned[:most_pinned]
    nearby = nearby[: _CASES_TRIED if objective.layout.p == 1 else _CASES_TRIED_JOINTLY]

    # The cases that stay pinned are all of them, if there is room for another, or all but one.
    subsets = [pinned] if len(pinned) < most_pinned else []
    subsets += [np.delete(pinned, i) for i in range(len(pinned))]
    with np.errstate(all="ignore"):
        starts = [
            cusp.pin_cases(objective, x, np.append(subset, case), covariance)
            for case in nearby
            for subset in subsets
        ]
    values = np.array([objective.value(start) for start in starts])
    highest = np.argsort(-values)[:_ROUGH_RUNS]
    return [starts[i] for i in highest if np.isfinite(values[i])]


def _covariance_from_scores(objective: Objective, x: Array) -> Array:
    """Return the pseudo-inverse of the scores' outer product, with 0 for coordinates at a limit."""
    weights = objective.cases.weights
    information = np.zeros((len(x), len(x)))
    for rows, scores in cusp.rounded_for_scores(objective, x).scores(x):
        weighted = scores if weights is None else scores * weights[rows, None]
        information += weighted.T @ scores
    free = boundary.inside(objective, x)
    return np.linalg.pinv(information * free * free[:, None], hermitian=True)


def _nearest_cases(objective: Objective, x: Array) -> tuple[Array, Array]:
    """Return the rows of the pinned cases, and those of the nearest others, each in order of u."""
    cases = objective.cases
    u = cusp.squared_distances(objective, x)
    nearest_distances = np.unique(u[u >= cusp.PINNED])[:_NEAREST_DISTANCES]
    rows = np.flatnonzero(u <= nearest_distances.max(initial=cusp.PINNED))
    rows = rows[np.argsort(u[rows], kind="stable")]

    # Tied cases are one constraint, so the first of each will do.
    data = np.vstack([cases.log_y[:, rows], *cases.designs["mu"][:, :, rows]])  # a column a case
    _, first_of_ties = np.unique(data.round(_TIE_DECIMALS), axis=1, return_index=True)
    rows = rows[np.sort(first_of_ties)]
    return rows[u[rows] < cusp.PINNED], rows[u[rows] >= cusp.PINNED]
