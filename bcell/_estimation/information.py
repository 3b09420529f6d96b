"""Covariances of the estimates, in the optimiser's coordinates and as square roots.

A root ``F`` with ``F @ F.T`` the covariance keeps standard errors accurate when covariates
are close to collinear. Coordinates on a bound count as known, so their rows are zero.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bcell._estimation.local import cusp
from bcell._estimation.sandwich import Sandwich
from bcell._likelihood import boundary as limits
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The information, for each case, that makes a direction as good as known.
_KNOWN = 1e9
#: Where the tails are normal, the likelihood is level in some coefficients of the shape. This much
#: information gives those a standard error of 300, and leaves the others' as they are.
_VAGUE = 1e-5


def completed_information(objective: Objective, x: Array, matrix: Array) -> Array:
    """Complete an information matrix in the directions in which the likelihood is level.

    Slopes of the scale that were moved into mu on the ridge count as known.
    """
    for k, held, _ in limits.confounded(objective, x):
        at = limits.slopes_of(objective, "scale", k)
        matrix[at[:, None], at] += _KNOWN * objective.cases.total_weight * held @ held.T
    if "shape" in objective.layout.varying:
        at = objective.layout.public_index["shape"].ravel()
        matrix[at, at] += _VAGUE
    return matrix


def information_matrix(objective: Objective, x: Array, hessian: Array) -> tuple[Objective, Array]:
    """Return the information, with the objective whose scores go with it.

    It is the observed information, and the outer product of smoothed scores at a cusp.
    """
    if not cusp.rests_on_cusp(objective, x):
        return objective, completed_information(objective, x, -hessian)
    scored = cusp.rounded_for_scores(objective, x)
    return scored, completed_information(
        objective, x, Sandwich(objective.cases.weights).meat(scored.scores(x), len(x))
    )


def covariance_root(information: Array, inside: Array, meat: Array | None = None) -> Array:
    """Return a root of the inverse information, or of the sandwich with this `meat`.

    It is NaN if the information is not positive definite in the coordinates `inside`.
    """
    index = np.flatnonzero(inside)
    out = np.zeros((len(inside), len(index)))
    factor, failed = lapack.dpotrf(information[index[:, None], index])
    if failed or not np.isfinite(factor).all():
        return out + np.nan
    out[index] = inverse = lapack.dtrtri(factor)[0]
    if meat is not None:
        values, vectors = np.linalg.eigh(inverse.T @ meat[index[:, None], index] @ inverse)
        out = out @ (vectors * np.sqrt(np.maximum(values, 0)))
    return out


information = information_matrix  # TEMPORARY
root = covariance_root  # TEMPORARY
