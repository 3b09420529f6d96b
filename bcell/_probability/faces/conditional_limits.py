"""The geometry of the faces of an orthant ``Z < h``, by the sweep operator.

Let Z have the correlation matrix C, let S be a set of its m coordinates and T the others. The face
S is the part of the orthant's boundary where ``Z_S = h_S``. Sweeping C and h on S gives

    A_SS = -inv(C_SS),    A_ST = inv(C_SS) C_ST,    A_TT = C_TT - C_TS inv(C_SS) C_ST,
    v_S = inv(C_SS) h_S,                            v_T = h_T - C_TS inv(C_SS) h_S.

So the symmetric matrix A holds the regression of T on S and its residual dispersion, and ``v_T``
holds the other limits less their conditional centres. In coordinates that make Z spherical, the
point of the face's plane that is nearest to the centre is called its foot, and

    q_S = h_S' inv(C_SS) h_S   is the squared distance from the centre to the foot,
    b_k = v_k / sqrt(A_kk)     is the distance within the plane from the foot to the wall k in T,
                               which is negative if the foot lies beyond that wall.

Sweeping on one more coordinate k, whose pivot is ``p = A_kk``, is a rank-one update. With e the
k-th unit vector and ``c = A e - e``,

    A <- A - c c' / p - 2 e e',    v <- v - c v_k / p,    q <- q + b_k**2,    det <- det p,

where det is the determinant of ``C_SS``. Throughout, R is the number of rows of limits. They share
one matrix C, (m, m), or have one each, (R, m, m).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._probability.faces.subsets import Subsets, lattice, subsets
from bcell._typing import Array

#: Conditional variances are kept above this, since rounding can take them to 0 or below.
LEAST_VARIANCE = 1e-17


class Level(NamedTuple):
    """The faces of the n sets of one size."""

    sets: Subsets
    swept_corr: Array  #: A: (n, m, m), or (R, n, m, m) if each row has its own correlations
    swept_limits: Array  #: v: (R, n, m)
    squared_distance: Array  #: q: (R, n)
    determinant: Array  #: of ``C_SS``; it broadcasts to (R, n)

    def wall_distances(self) -> Array:
        """Return b for the other walls of each face: (R, n, m - size)."""
        face = self.sets.positions[:, None]
        wall = self.sets.others
        variance = np.maximum(self.swept_corr[..., face, wall, wall], LEAST_VARIANCE)
        return np.asarray(self.swept_limits[:, face, wall] / np.sqrt(variance))


def sweep(limits: Array, corr: Array, depth: int) -> list[Level]:
    """Return the faces of 0 to `depth` walls, by size, for `limits` of shape (R, m)."""
    rows, m = limits.shape
    whole_orthant = Level(
        subsets(m, 0), corr[..., None, :, :], limits[:, None], np.zeros((rows, 1)), np.ones(1)
    )
    levels = [whole_orthant]
    for size in range(1, min(depth, m) + 1):
        levels.append(_next_level(levels[-1], subsets(m, size)))
    return levels


def _next_level(parents: Level, sets: Subsets) -> Level:
    """Sweep a copy of each set's parent on the set's largest member."""
    face = sets.positions
    k = sets.largest
    swept_corr = parents.swept_corr[..., sets.parent, :, :]
    swept_limits = parents.swept_limits[:, sets.parent]

    c = swept_corr[..., face, k, :]
    v_k = swept_limits[:, face, k]
    pivot = np.maximum(c[..., face, k], LEAST_VARIANCE)
    c[..., face, k] -= 1
    c_over_pivot = c / pivot[..., None]
    swept_corr -= c_over_pivot[..., None] * c[..., None, :]
    swept_corr[..., face, k, k] -= 2
    swept_limits -= v_k[:, :, None] * c_over_pivot

    squared_distance = parents.squared_distance[:, sets.parent] + v_k * v_k / pivot
    determinant = parents.determinant[..., sets.parent] * pivot
    return Level(sets, swept_corr, swept_limits, squared_distance, determinant)


class AllFaces(NamedTuple):
    """The faces of all sets, in the order of the `Lattice`.

    The last three fields have their rows last, as the recursion that reads them works on a set's
    or an edge's rows as one block.
    """

    swept_corr: Array  #: A: (sets, m, m), or (R, sets, m, m)
    swept_limits: Array  #: v: (R, sets, m)
    wall_distances: Array  #: b: (edges, R)
    squared_distance: Array  #: q: (sets, R)
    determinant: Array  #: (sets, 1 or R)

    def level(self, size: int) -> Level:
        """Return the faces of one size."""
        m = self.swept_limits.shape[2]
        sets = lattice(m).levels[size]
        return Level(
            subsets(m, size),
            self.swept_corr[..., sets, :, :],
            self.swept_limits[:, sets],
            self.squared_distance[sets].T,
            self.determinant[sets].T,
        )


def sweep_all(limits: Array, corr: Array) -> AllFaces:
    """Return all the faces, in far fewer steps than `sweep` would take for them."""
    rows, m = limits.shape
    sets = lattice(m)
    swept_corr = _swept_by_bits(corr).take(sets.bits, axis=0).swapaxes(0, -3)

    # v is linear in h: v_i = h_i [i not in S] - (sum over j in S of A_ij h_j).
    to_swept_limits = sets.others_diagonal - swept_corr * sets.members
    if corr.ndim == 2:
        matrices = 1
        swept_limits = limits @ to_swept_limits.reshape(-1, m).T  # (R, sets * m)
    else:
        matrices = len(corr)
        swept_limits = (to_swept_limits.reshape(matrices, -1, m) @ limits[:, :, None])[:, :, 0]

    # A last edge of variance 1 and distance 0 is what the padding of a route points to.
    edges = len(sets.edge_in_vectors)
    variances = np.ones((edges + 1, matrices))
    distances = np.zeros((edges + 1, rows))
    diagonals = swept_corr.reshape(matrices, -1).T.take(sets.edge_in_matrices, axis=0)
    np.maximum(diagonals, LEAST_VARIANCE, out=variances[:-1])
    centred_limits = swept_limits.T.take(sets.edge_in_vectors, axis=0)
    np.divide(centred_limits, np.sqrt(variances[:-1]), out=distances[:-1])

    squared_distance = np.add.reduce((distances * distances).take(sets.route, axis=0), axis=1)
    determinant = np.multiply.reduce(variances.take(sets.route, axis=0), axis=1)
    swept_limits = swept_limits.reshape(rows, -1, m)
    return AllFaces(swept_corr, swept_limits, distances[:-1], squared_distance, determinant)


def _swept_by_bits(corr: Array) -> Array:
    """Return A for every set, along a new first axis in which bit k says that k is a member.

    Each coordinate doubles the table, since all the sets of those before it are swept on it.
    """
    m = corr.shape[-1]
    table = np.empty((2**m, *corr.shape))
    table[0] = corr
    for k in range(m):
        without_k = table[: 2**k]
        with_k = table[2**k : 2 ** (k + 1)]
        c = without_k[..., k].copy()
        pivot = np.maximum(c[..., k, None], LEAST_VARIANCE)
        c[..., k] -= 1
        np.subtract(without_k, (c / pivot)[..., None] * c[..., None, :], out=with_k)
        with_k[..., k, k] -= 2
    return table
