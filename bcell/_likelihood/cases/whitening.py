"""Designs in a basis whose second moments are the identity, so that units do not matter.

For a design matrix X and the weighted mean E over the cases, a basis B is *white* if the rows w of
``X B`` have ``E[w w'] = I``. Coefficients b of the white design are the coefficients ``B b`` of X.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bcell._likelihood.cases.designs import empty_stack, first_covariate, matrices_to_stack
from bcell._typing import Array
from bcell._util.blocks import row_blocks
from bcell._util.by_predictor import ByPredictor

#: One pass squares the condition number. Below this eigenvalue another repairs what that loses.
_ILL_CONDITIONED = 1e-4
#: The most passes over a design. Each leaves it far better conditioned than it was.
_MOST_PASSES = 3
#: A smaller eigenvalue of a matrix with a unit diagonal is rounding error, and may be negative.
_LEAST_EIGENVALUE = 1e-15
#: A mean square is raised to this, so that a column of zeros can be divided by its size.
_LEAST_MEAN_SQUARE = 1e-300
#: About so many rows are read for the order of magnitude of each column.
_ROWS_FOR_SIZE = 100
#: A combination of columns that is 1 in every row is so to this, even in single precision.
_CONSTANT = 1e-7


def whitened(
    designs: ByPredictor[Array],
    name: str,
    n: int,
    weights: Array | None,
    penalties: Sequence[Array | None] | None = None,
) -> tuple[Array, Array]:
    """Return one predictor's stack of designs in white bases, and those bases.

    Where a constant is put before the columns, as for every predictor but mu, they are centred
    first. The intercept is then the value of the predictor at the mean case.

    Parameters
    ----------
    designs, name, n
        The user's design matrices, each of n rows, and the predictor whose stack is wanted.
    weights : (n,) or None
    penalties : sequence or None
        For each member with a smooth, the weight of the penalty on each column. A column with a
        positive weight is centred and scaled already, and stays as it is.

    Returns
    -------
    stack : (designs, columns, n)
    bases : (designs, columns, columns)
        The matrices that take coefficients of the stack to the user's.
    """
    matrices = matrices_to_stack(designs, name)
    stack = empty_stack(matrices, name, n)
    bases = np.tile(np.eye(stack.shape[1]), (len(matrices), 1, 1))
    first = first_covariate(name)
    for i, matrix in enumerate(matrices):
        if matrix is not None:
            penalty = penalties[i] if penalties else None
            _fill_in(stack[i], bases[i], first, matrix, weights, penalty)
    return stack, bases


def _fill_in(
    transposed: Array,
    basis: Array,
    first: int,
    matrix: Array,
    weights: Array | None,
    penalty: Array | None,
) -> None:
    """Write one design of `whitened` into `transposed` and `basis`, from row `first` on.

    `matrix` is the user's design, (n, k). `transposed` is (columns, n), and `basis` comes in as the
    identity, (columns, columns). `first` is 1 if a constant stands before the columns, and else 0.
    """
    n, width = matrix.shape
    if penalty is None:
        unpenalized = first + np.arange(width)
        white = transposed[first : first + width]
    else:
        transposed[first : first + width] = matrix.T
        unpenalized = first + np.flatnonzero(penalty == 0)
        matrix = matrix[:, unpenalized - first]
        white = np.empty((len(unpenalized), n))
    if not unpenalized.size:
        return

    if first == 0:
        white_basis = _whiten(matrix, weights, white)
    else:
        mean = np.average(matrix, axis=0, weights=weights)
        white_basis = _whiten(matrix - mean, weights, white)
        # a + (x - mean)' B b is (a - mean' B b) + x' B b.
        basis[0, unpenalized] = -mean @ white_basis
    basis[np.ix_(unpenalized, unpenalized)] = white_basis
    if penalty is not None:
        transposed[unpenalized] = white


def _whiten(matrix: Array, weights: Array | None, white: Array) -> Array:
    """Return a white basis B of a matrix X, as (n, k), and write ``(X B)'`` into `white`.

    A pass computes the second moments G of the current columns, and multiplies the columns by
    ``D (D G D)**(-1/2)``, where the diagonal matrix D gives ``D G D`` a unit diagonal.
    """
    n, width = matrix.shape
    # Powers of two keep squares in range without rounding anything.
    sizes = np.abs(matrix[:: max(1, n // _ROWS_FOR_SIZE)]).max(axis=0)
    _, exponents = np.frexp(sizes)
    basis = np.diag(np.ldexp(1.0, -exponents))

    # The current columns are `pending.T @ source`, which spares a scaled copy of the matrix.
    source = matrix.T
    pending = basis
    for _ in range(_MOST_PASSES):
        gram = _second_moments(source, pending, weights)
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), _LEAST_MEAN_SQUARE))
        eigenvalues, eigenvectors = np.linalg.eigh(gram * scale * scale[:, None])
        roots = np.sqrt(np.maximum(eigenvalues, _LEAST_EIGENVALUE))
        step = scale[:, None] * (eigenvectors / roots) @ eigenvectors.T
        for rows in row_blocks(n):
            white[:, rows] = np.dot((pending @ step).T, source[:, rows])
        basis = basis @ step
        if eigenvalues[0] > _ILL_CONDITIONED:
            break
        source = white
        pending = np.eye(width)
    return basis


def _second_moments(source: Array, basis: Array, weights: Array | None) -> Array:
    """Return ``E[v v']`` for the columns v of ``basis.T @ source``, without storing them all."""
    n = source.shape[1]
    gram = np.zeros(basis.shape)
    for rows in row_blocks(n):
        block = np.dot(basis.T, source[:, rows])
        weighted = block if weights is None else block * weights[rows]
        gram += weighted @ block.T
    gram /= n if weights is None else weights.sum()
    return gram


def constant_in(
    matrix: Array, white: Array, basis: Array, weights: Array | None, penalty: Array | None
) -> tuple[Array, Array | None]:
    """Return the white and the user's coefficients that give 1 in every row, or zeros and None.

    The regression of 1 on a white design has the coefficients ``E[w]``. The design spans a
    constant if that regression is exact, as it is for a full set of indicators too.

    `matrix` is the user's design, as (n, k), and `white` and `basis` are its part of `whitened`.
    Columns that have a `penalty` do not count.
    """
    if weights is None:
        white_constant = white.mean(axis=1)
    else:
        white_constant = white @ weights / weights.sum()
    if penalty is not None:
        white_constant = np.where(penalty == 0, white_constant, 0.0)

    width = matrix.shape[1]
    for j, value in enumerate(matrix[0]):
        # The last row rules out most columns without a pass over them.
        if value and matrix[-1, j] == value and (matrix[:, j] == value).all():
            return white_constant, np.eye(width)[j] / value

    if np.abs(white_constant @ white - 1).max() > _CONSTANT:
        return np.zeros(len(white)), None
    constant = (basis @ white_constant)[:width]
    contributes = np.abs(constant) * np.abs(matrix).max(axis=0) > _CONSTANT
    return white_constant, np.where(contributes, constant, 0.0)
