"""Linear constraints on the coefficients of a basis, absorbed by a change of basis."""

from typing import Any

import numpy as np

from bcell._typing import Array


def null_space(constraints: Any, basis: Array, counts: Array | None) -> Array:
    """Return Z, (k, k - m), such that every combination of `basis` @ Z meets the m constraints.

    The coefficients beta of a basis with k columns must satisfy C beta = 0, where C is (m, k).
    With the complete QR decomposition C' = [Y Z] [R; 0] we have C Z = 0, so beta = Z gamma
    satisfies the constraints for any gamma (Wood 2017).

    Parameters
    ----------
    constraints : array_like or "center"
        The matrix C. For "center" it is the row of the columns' means, so that the fitted
        function averages 0 over the cases.
    basis : ndarray, (n, k)
        The unconstrained columns on the fitted rows.
    counts : ndarray, (n,), or None
        How many cases each row stands for. None is one each.
    """
    if isinstance(constraints, str):
        if constraints != "center":
            raise ValueError(f"constraints must be 'center' or a matrix, not {constraints!r}")
        constraints = np.average(basis, axis=0, weights=counts)
    constraints = np.atleast_2d(constraints)
    if constraints.shape[1] != basis.shape[1]:
        raise ValueError(f"its constraints need {basis.shape[1]} columns")
    orthogonal, _ = np.linalg.qr(constraints.T, mode="complete")
    return np.asarray(orthogonal[:, len(constraints) :])
