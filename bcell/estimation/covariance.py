"""Covariances of the estimates, in working coordinates and as square roots.

A root ``F`` with ``F @ F.T`` the covariance keeps standard errors accurate when covariates
are close to collinear. Coordinates on a bound count as known, so their rows are zero.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bcell._typing import Array
from bcell.estimation import cusp
from bcell.estimation.remote import confounded
from bcell.estimation.working import Objective


def outer_product(
    objective: Objective, x: Array, weights: Array | None, clusters: Array | None = None
) -> Array:
    """Return the weighted sum of the scores' outer products, or that of the clusters' sums."""
    total = np.zeros((len(x) if clusters is None else clusters.max() + 1, len(x)))
    for rows, scores in objective.scores(x):
        weighted = scores if weights is None else scores * weights[rows, None]
        if clusters is None:
            total += weighted.T @ scores
        else:
            np.add.at(total, clusters[rows], weighted)
    return total if clusters is None else total.T @ total


def information(objective: Objective, x: Array, hessian: Array) -> tuple[Objective, Array]:
    """Return the information, with the objective whose scores go with it.

    It is the observed information, and the outer product of smoothed scores at a cusp.
    Slopes of the dispersion that were moved into beta on the ridge count as known.
    """
    scored, matrix = objective, -hessian
    if cusp.rests_on_cusp(objective, x):
        scored = cusp.smoothed_scores(objective, x)
        matrix = outer_product(scored, x, objective.cases.weights)
    for k, held, _ in confounded(objective, x):
        at = objective.layout.position[objective.layout.gamma[k]]
        matrix[at[:, None], at] += 1e9 * objective.cases.total * held @ held.T
    return scored, matrix


def root(information: Array, inside: Array, meat: Array | None = None) -> Array:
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
