"""Find the columns of a matrix that are linear combinations of earlier ones.

The test is that of a QR factorisation A = Q R without pivoting, so that of two related columns it
is the later that gets the blame. The columns of R have the same inner products as those of A, and
so the same relations. A table of many rows is first screened on a few of them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._tables.frequencies import spread_over_cases
from bcell._typing import Array

#: So many rows, and two more for each column, nearly always show that there is no relation.
_SCREEN_ROWS = 400
#: A column that differs from its first value in fewer of those rows adds this many where it does.
_RARE_ROWS = 8
#: The full pass takes this many rows at a time, so that it never copies a whole design.
_BLOCK_ROWS = 4096
#: What is left of a sum is rounding error if it is below this share of the size of its terms.
_ROUNDING = 1e-12
#: Columns that keep this share of their size after the earlier ones are far from any tolerance.
_CLEARLY_INDEPENDENT = 1e-3
#: A column with a smaller share of the largest multiplier is in a relation by rounding alone.
_INVOLVED = 1e-6

#: Builds some of the rows of a matrix, which is never held whole.
RowsOfMatrix = Callable[[Array | slice], Array]


class Dependence(NamedTuple):
    """A column that is a linear combination of earlier ones. With none, it is zero."""

    column: int
    earlier: list[int]


def screening_rows(n: int, matrices: Sequence[Array]) -> Array | slice:
    """Return a few of the `n` rows of some designs, or a slice of them all if they are not many.

    A relation that fails on these rows fails on all, which spares the full pass. They include some
    rows of each rare dummy, which would otherwise seem to be constant.
    """
    if n <= 2 * _SCREEN_ROWS:
        return slice(None)
    n_columns = sum(x.shape[1] for x in matrices)
    rows = spread_over_cases(n, None, _SCREEN_ROWS + 2 * n_columns)
    rare_rows = []
    for x in matrices:
        n_differing = (x[rows] != x[0]).sum(axis=0)
        for j in np.flatnonzero(n_differing < _RARE_ROWS):
            rare_rows.append(np.flatnonzero(x[:, j] != x[0, j])[:_RARE_ROWS])
    return np.concatenate([rows, *rare_rows])


def clearly_unrelated(covariates: Sequence[Array], y: Array) -> bool:
    """Return whether [covariates, log y, y] and a constant are far from any exact relation.

    That is the usual case, and is cheaper to see than by `first_dependence`. Each column is scaled
    to a largest size of 1. The diagonal of the Cholesky factor of their covariance matrix then has
    the standard deviation that the constant and the earlier columns leave of each.

    The `covariates` are each (n, columns), and `y` is (n, p). False proves nothing.
    """
    n, p = y.shape
    columns = np.concatenate([*(x.T for x in covariates), np.log(y.T), y.T])  # (columns, n)
    sizes = np.abs(columns).max(axis=1, keepdims=True)
    if not sizes.all():
        return False
    with np.errstate(under="ignore"):
        columns = columns / sizes
        # This makes a constant column exactly 0, which taking off its mean may not.
        columns -= columns[:, :1].copy()
        varies = columns.any(axis=1)
        # One covariate may be constant, as the intercept is, but no response.
        if varies.sum() < len(varies) - 1 or not varies[-2 * p :].all():
            return False
        columns = columns[varies]
        columns -= columns.mean(axis=1, keepdims=True)
        covariance = columns @ columns.T / n
    cholesky, failed = lapack.dpotrf(covariance)
    return not failed and bool(cholesky.diagonal().min() > _CLEARLY_INDEPENDENT)


def first_dependence(
    rows_of: RowsOfMatrix,
    n: int,
    screen: Array | slice,
    constant: int,
    tolerances: Array,
    matters: Callable[[Dependence], bool] = lambda dependence: True,
) -> Dependence | None:
    """Return the first dependence that `matters` and holds in all rows, or None.

    Parameters
    ----------
    rows_of : callable
        Builds rows of the (n, m) matrix.
    n : int
    screen : ndarray or slice
        The rows to try first, from `screening_rows`.
    constant : int
        The position of the matrix's column of ones.
    tolerances : (m,)
        The share of each column's spread that a relation may leave unexplained.
    matters : callable
        Tells the dependences to report from those to pass over.
    """

    def first_in(r: Array) -> Dependence | None:
        return next(filter(matters, _dependences(r, constant, tolerances)), None)

    in_screen = first_in(_r_factor(rows_of(screen)))
    screened_all_rows = isinstance(screen, slice)
    if in_screen is None or screened_all_rows:
        return in_screen
    # The R of some rows stands for them, so it can be stacked on the next block.
    r = np.empty((0, len(tolerances)))
    for start in range(0, n, _BLOCK_ROWS):
        r = _r_factor(np.vstack([r, rows_of(slice(start, start + _BLOCK_ROWS))]))
    return first_in(r)


def _r_factor(matrix: Array) -> Array:
    """Return the (m, m) factor R of an (n, m) matrix, with rows of zeros if n < m."""
    n, m = matrix.shape
    r = np.zeros((m, m))
    r[:n] = lapack.dgeqrf(matrix)[0][:m]
    return np.triu(r)


def _dependences(r: Array, constant: int, tolerances: Array) -> Iterator[Dependence]:
    """Yield the dependent columns from left to right, given the factor R of their matrix.

    Each column of R is scaled to a largest entry of 1. Regress column j on the earlier ones: the
    residual has the length |R_jj|, and the multipliers are b. The column is dependent if

        |R_jj| <= max(_ROUNDING (1 + sum_i |b_i|), tolerance_j spread_j),

    where spread_j is its length once the `constant` column is projected out. The first bound is the
    rounding error of the combination, and the second allows for data of lower precision.

    A dependent column is deleted, and the rest are factored again, before the search goes on.
    """
    r = r / np.maximum(np.abs(r).max(axis=0), np.finfo(float).tiny)
    unit_constant = r[:, constant] / np.sqrt(r[:, constant] @ r[:, constant])
    spreads = np.linalg.norm(r - np.outer(unit_constant, unit_constant @ r), axis=0)
    allowances = tolerances * spreads
    remaining = np.arange(len(r))
    while True:
        residuals = np.abs(r.diagonal())
        with np.errstate(all="ignore"):
            multipliers = _absolute_multipliers(r)
            rounding = _ROUNDING * multipliers.sum(axis=0)
            dependent = residuals <= np.maximum(rounding, allowances[remaining])
        if not dependent.any():
            return
        j = int(dependent.argmax())
        of_earlier = multipliers[:j, j]
        involved = of_earlier > _INVOLVED * of_earlier.max(initial=0)
        yield Dependence(int(remaining[j]), remaining[:j][involved].tolist())
        if len(remaining) == 1:
            return
        remaining = np.delete(remaining, j)
        r = _r_factor(np.delete(r, j, axis=1))


def _absolute_multipliers(r: Array) -> Array:
    """Return the (m, m) matrix whose column j is (|b|, 1, 0, ..., 0), for b as in `_dependences`.

    Column j of R^-1 is (-b, 1, 0, ..., 0) / R_jj, and b does not depend on R_jj. So a diagonal
    entry that vanishes can be replaced by 1. That spoils only the columns after it, which are
    beyond the first dependence and so are not used.
    """
    invertible = r.copy()
    np.fill_diagonal(invertible, np.where(np.abs(r.diagonal()) > _ROUNDING, r.diagonal(), 1.0))
    inverse = lapack.dtrtri(invertible)[0]
    return np.asarray(np.abs(inverse * invertible.diagonal()))
