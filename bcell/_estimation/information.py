"""The information matrix in the optimiser's coordinates, and the covariance that follows from it.

A covariance is held as a root R, such that RR' is the covariance. That keeps standard errors
accurate when covariates are close to collinear. Coordinates on a bound count as known, so their
rows are zero.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from bcell._estimation.local import cusp
from bcell._estimation.sandwich import Sandwich
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The information, for each case, that makes a direction as good as known.
_CERTAIN_INFORMATION = 1e9
#: Where the tails are normal, the likelihood is level in some coefficients of the shape. This much
#: information gives those a standard error of 300, and leaves the others' as they are.
_VAGUE_INFORMATION = 1e-5


def information_matrix(objective: Objective, x: Array, hessian: Array) -> tuple[Objective, Array]:
    """Return the objective whose scores go with the information at x, and that information.

    Usually these are the objective itself and its observed information, which is minus `hessian`.
    But the fit may rest on a cusp, a peak at which the density's curvature is infinite. They are
    then the objective with that cusp rounded, and ``sum_i w_i s_i s_i'`` for its cases' scores s_i
    and weights w_i.
    """
    if not cusp.rests_on_cusp(objective, x):
        return objective, completed_information(objective, x, -hessian)
    rounded = cusp.rounded_for_scores(objective, x)
    outer_product = Sandwich(objective.cases.weights).meat(rounded.scores(x), len(x))
    return rounded, completed_information(objective, x, outer_product)


def completed_information(objective: Objective, x: Array, information: Array) -> Array:
    """Complete an information matrix, in place, in the directions in which the likelihood is level.

    On the ridge, where a response's dispersion is infinite, slopes of its scale act as slopes of
    mu. Those that were moved into mu count as known.
    """
    certain = _CERTAIN_INFORMATION * objective.cases.total_weight
    # Each column of `directions` is a change of response k's slopes of the scale that mu can undo.
    for k, directions, _ in boundary.confounded(objective, x):
        positions = boundary.slopes_of(objective, "scale", k)
        information[positions[:, None], positions] += certain * directions @ directions.T
    if "shape" in objective.layout.varying:
        positions = objective.layout.public_index["shape"].ravel()
        information[positions, positions] += _VAGUE_INFORMATION
    return information


def covariance_root(information: Array, free: Array, meat: Array | None = None) -> Array:
    """Return a root of ``I^-1``, or of the sandwich ``I^-1 J I^-1`` with J as its `meat`.

    Both (k, k) matrices are first cut down to the coordinates in the mask `free`. The root is
    (k, free coordinates), and NaN if I is not positive definite there.

    With the Cholesky factor ``I = U'U``, a root of the inverse is ``R = U^-1``. The sandwich is
    ``R (R'JR) R'``, in whose middle any negative eigenvalue is set to 0.
    """
    index = np.flatnonzero(free)
    cholesky, failed = lapack.dpotrf(information[index[:, None], index])
    if failed or not np.isfinite(cholesky).all():
        return np.full((len(free), len(index)), np.nan)
    inverse, _ = lapack.dtrtri(cholesky)
    root = np.zeros((len(free), len(index)))
    root[index] = inverse
    if meat is None:
        return root
    eigenvalues, eigenvectors = np.linalg.eigh(inverse.T @ meat[index[:, None], index] @ inverse)
    return np.asarray(root @ (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))))
