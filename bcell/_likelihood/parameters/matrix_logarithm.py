"""The link of a correlation matrix of three or more responses, with its derivatives.

The predictors eta are the entries above the diagonal of the symmetric matrix ``A = log C``. Any
eta gives exactly one diagonal of A for which ``C = exp(A)`` has a unit diagonal. So any predictors
give a positive definite correlation matrix, whatever the order of the responses (Archakov and
Hansen 2021). For two responses eta is Fisher's z.

Write ``A = Q diag(a) Q'``. All directions in which A may change are expressed in the basis Q, as
``S = Q' dA Q``, because there the derivatives of the matrix exponential are simple (the formulas of
Daleckii and Krein):

    Q' dC[S] Q = F * S,
    (Q' d2C[S, T] Q)_ij = sum_m F2_imj (S_im T_mj + T_im S_mj).

Here ``*`` multiplies entry by entry, F_ij is the divided difference of exp at a_i and a_j, and
F2_imj is its second divided difference at a_i, a_m and a_j. With ``<S, T> = sum_ij S_ij T_ij`` and
q_k for row k of Q, the directions of single entries are

    D_k = q_k q_k'               for the diagonal entry k,     so that dC_kk = <D_k, F * S>,
    E_c = q_j q_k' + q_k q_j'    for the pair c = (j, k),      so that dC_jk = <E_c, F * S> / 2.

Directions are stored flattened to length p * p, which makes ``<S, T>`` a dot product. Within this
file arrays have the d distinct cases on their first axis, as NumPy's linear algebra needs.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bcell._typing import Array

#: Newton's method for the diagonal of the logarithm needs about five steps.
_MOST_STEPS = 50
#: The log of C's diagonal counts as 0 once it is below this times ``p + max|a|``, its rounding.
_TOLERANCE = 1e-14
#: Eigenvalues this close are equal, as far as a second divided difference can tell.
_EQUAL = 1e-5
#: expm1 is exact at tiny arguments, so this gap stands for one of 0 in a first divided difference.
_TINY_GAP = 1e-100


class MatrixLogarithm:
    """The `Link` from predictors, as (pairs, n), to the correlations above the diagonal."""

    def __init__(self, predictors: Array) -> None:
        distinct, inverse = np.unique(predictors, axis=1, return_inverse=True)
        #: The distinct case that each case equals.
        self._distinct_case = inverse.ravel()
        # There are p (p - 1) / 2 pairs.
        p = round((1 + np.sqrt(1 + 8 * len(predictors))) / 2)
        self._pairs = np.triu_indices(p, 1)
        j, k = self._pairs
        logarithm = np.zeros((distinct.shape[1], p, p))
        logarithm[:, j, k] = distinct.T
        logarithm[:, k, j] = distinct.T
        self._eigenvalues, self._eigenvectors = _solve_for_diagonal(logarithm)

        # C_jk = sum_i Q_ji Q_ki exp(a_i).
        q = self._eigenvectors
        summands = q[:, j] * q[:, k] * np.exp(self._eigenvalues)[:, None]  # (d, pairs, p)
        self.values: Array = summands.sum(axis=2).T[:, self._distinct_case]

    @cached_property
    def _directions(self) -> Array:
        """The direction S_c in which A moves with each predictor, as (d, pairs, p * p).

        The diagonal of A moves too, so as to keep that of C at 1:

            S_c = E_c - sum_k b_kc D_k,    with b such that <D_k, F * S_c> = 0 for every k.
        """
        q = self._eigenvectors
        j, k = self._pairs
        of_pairs = q[:, j, :, None] * q[:, k, None]  # (d, pairs, p, p)
        of_pairs = of_pairs + of_pairs.swapaxes(2, 3)
        of_pairs = of_pairs.reshape(len(q), len(j), -1)
        of_diagonal, changes, jacobian = _diagonal_derivatives(self._eigenvalues, q)
        b = np.linalg.solve(jacobian, changes @ of_pairs.swapaxes(1, 2))  # (d, p, pairs)
        return np.asarray(of_pairs - b.swapaxes(1, 2) @ of_diagonal)

    @cached_property
    def _jacobian(self) -> Array:
        """The derivative of each correlation in each predictor, as (pairs, pairs, n).

        It is ``<E_c, F * S_a> / 2``. As ``F * S_a`` is orthogonal to every D_k, that equals
        ``<S_c, F * S_a> / 2``, which is symmetric.
        """
        divided = _divided_differences(self._eigenvalues).reshape(len(self._eigenvalues), 1, -1)
        changes = self._directions * divided
        jacobian = 0.5 * changes @ self._directions.swapaxes(1, 2)  # (d, pairs, pairs)
        return np.asarray(jacobian[self._distinct_case].T)

    def pull(self, derivative: Array) -> Array:
        """Turn a derivative in the correlations, as (..., pairs, n), into that in eta."""
        return np.asarray(np.einsum("...an,abn->...bn", derivative, self._jacobian))

    def curvature(self, gradient: Array) -> Array:
        """Return ``sum_c g_c d2 C_c / d eta_a d eta_b``, as (pairs, pairs, n), for the gradient g.

        The second derivative of C has a diagonal of 0, so its entry c may be read off with S_c in
        place of E_c. The second-order change of A's diagonal then drops out, because
        ``<S_c, F * D_k> = 0``. With ``G = sum_c g_c S_c`` there remains

            <G, Q' d2C[S_a, S_b] Q> / 2 = sum_imj (S_a)_mi G_ij F2_imj (S_b)_mj.
        """
        p = self._eigenvalues.shape[1]
        second = _second_divided_differences(self._eigenvalues)[self._distinct_case]
        directions = self._directions[self._distinct_case]  # (n, pairs, p * p)
        combined = (gradient.T[:, None] @ directions).reshape(-1, 1, p, p)  # G
        weights = combined * second  # axes: case, m, i, j
        by_row = directions.reshape(len(directions), -1, p, p).swapaxes(1, 2)  # case, m, a, i
        left = (by_row @ weights).swapaxes(1, 2)  # case, a, m, j
        curvature = left.reshape(directions.shape) @ directions.swapaxes(1, 2)  # case, a, b
        return np.asarray(curvature.T)


def _solve_for_diagonal(logarithm: Array) -> tuple[Array, Array]:
    """Set the diagonal of each A in (d, p, p) so that exp(A) has a unit one, and return a and Q.

    The equations are ``e_k = log C_kk = 0``. Subtracting e from the diagonal of A always converges
    (Archakov and Hansen 2021), but slowly. So near the solution Newton's step is subtracted. With
    ``H_kl = dC_kk / dA_ll`` that is ``inv(H) (e exp(e))``.
    """
    p = logarithm.shape[1]
    diagonal = np.arange(p)
    for iteration in range(_MOST_STEPS):
        eigenvalues, eigenvectors = np.linalg.eigh(logarithm)
        largest = eigenvalues[:, -1:]
        # C_kk = sum_i Q_ki**2 exp(a_i), without the largest exponential, which might overflow.
        scaled = np.einsum("nki,ni->nk", eigenvectors**2, np.exp(eigenvalues - largest))
        errors = np.log(scaled) + largest  # (d, p)
        worst = np.abs(errors).max()
        if worst < _TOLERANCE * (p + np.abs(eigenvalues).max()):
            break
        step = errors
        if iteration > 0 and worst < 1:
            _, _, jacobian = _diagonal_derivatives(eigenvalues, eigenvectors)
            right_side = errors * np.exp(errors)
            step = np.linalg.solve(jacobian, right_side[..., None])[..., 0]
        logarithm[:, diagonal, diagonal] -= step
    return eigenvalues, eigenvectors


def _diagonal_derivatives(eigenvalues: Array, eigenvectors: Array) -> tuple[Array, Array, Array]:
    """Return what the diagonal of A does to C.

    Returns
    -------
    directions : (d, p, p * p)
        D_k, for each k.
    changes : (d, p, p * p)
        ``F * D_k``, the derivative of C in A_kk.
    jacobian : (d, p, p)
        ``H_kl = <F * D_k, D_l>``, the derivative of C_kk in A_ll.
    """
    d, p = eigenvalues.shape
    directions = (eigenvectors[..., None] * eigenvectors[:, :, None]).reshape(d, p, p * p)
    changes = directions * _divided_differences(eigenvalues).reshape(d, 1, p * p)
    return directions, changes, changes @ directions.swapaxes(1, 2)


def _divided_differences(eigenvalues: Array) -> Array:
    """Return ``F_ij = (exp(a_i) - exp(a_j)) / (a_i - a_j)`` as (d, p, p), free of cancellation."""
    down = eigenvalues[:, :, None]
    across = eigenvalues[:, None]
    gap = np.maximum(np.abs(down - across), _TINY_GAP)
    larger = np.maximum(down, across)
    return np.asarray(np.exp(larger) * -np.expm1(-gap) / gap)


def _second_divided_differences(eigenvalues: Array) -> Array:
    """Return F2 as (d, p, p, p), for eigenvalues in increasing order.

    F2 is symmetric in its three indices. With i <= m <= j, which makes the divisor the widest gap,
    it is ``(F_mj - F_im) / (a_j - a_i)``, and tends to ``exp(a_m) / 2`` as that gap closes.
    """
    p = eigenvalues.shape[1]
    first = _divided_differences(eigenvalues)
    i, m, j = np.sort(np.indices((p, p, p)), axis=0)
    gap = eigenvalues[:, j] - eigenvalues[:, i]
    quotient = (first[:, m, j] - first[:, i, m]) / np.maximum(gap, _EQUAL)
    return np.where(gap > _EQUAL, quotient, 0.5 * np.exp(eigenvalues[:, m]))
