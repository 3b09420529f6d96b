"""The faces of an orthant: one for each set S of walls, grouped by the size of S."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Sets(NamedTuple):
    """The ``n`` subsets of one size of ``m`` walls, in lexicographic order."""

    inside: Array  #: (n, m) membership
    last: Array  #: (n,) the largest member
    parent: Array  #: (n,) position of the set without it, among the next smaller sets
    child: Array  #: (n, m) position of the set with one more wall; -1 for its own members
    rest: tuple[Array, Array]  #: picks the non-members from an (n, m) array, as (n, m - size)
    rank: Array  #: 0, ..., n - 1


@cache
def sets(m: int, size: int) -> Sets:
    """Return the index arrays for the subsets of this size."""
    own = list(combinations(range(m), size))
    smaller, larger = (
        {s: i for i, s in enumerate(combinations(range(m), max(k, 0)))}
        for k in (size - 1, size + 1)
    )
    inside = np.array([[j in s for j in range(m)] for s in own], dtype=bool)
    child = np.array([[larger.get(tuple(sorted((*s, j))), -1) for j in range(m)] for s in own])
    index = np.arange(len(own))
    rest = np.nonzero(~inside)[1].reshape(len(own), m - size)
    last, parent = np.array([[s[-1] if s else 0, smaller[s[:-1]]] for s in own]).T
    return Sets(inside, last, parent, child, (index[:, None], rest), index)


class Level(NamedTuple):
    """The correlation matrix and the limits, swept on each set of one size.

    In the rows of S, `matrix` holds ``-inv(C_SS)`` and the regression of the other walls on
    S, and `vector` holds ``inv(C_SS) h_S``. Their other rows are the conditional covariance
    and the limits less their conditional means.
    """

    sets: Sets
    matrix: Array  #: (n, m, m), or (R, n, m, m) if each row has its own correlations
    vector: Array  #: (R, n, m)
    square: Array  #: (R, n) squared distance from the centre to the face's plane
    det: Array  #: (n,) or (R, n), of C_SS

    def limits(self) -> Array:
        """Return the other walls' signed distances within each face: (R, n, m - size)."""
        rows, rest = self.sets.rest
        variance = np.maximum(self.matrix[..., rows, rest, rest], 1e-17)
        return np.asarray(self.vector[:, rows, rest] / np.sqrt(variance))


def sweep(limits: Array, corr: Array, depth: int) -> list[Level]:
    """Return the levels of sizes 0 to `depth`."""
    rows, m = limits.shape
    matrix, square = corr[..., None, :, :], np.zeros((rows, 1))
    levels = [Level(sets(m, 0), matrix, limits[:, None], square, np.ones(1))]
    for size in range(1, min(depth, m) + 1):
        own, above = sets(m, size), levels[-1]
        i, k = own.rank, own.last
        matrix, vector = above.matrix[..., own.parent, :, :], above.vector[:, own.parent]
        column, entry = matrix[..., i, k, :], vector[:, i, k]
        pivot = np.maximum(column[..., i, k], 1e-17)
        # Taking 1 off the pivot makes one rank-one update do the whole sweep.
        column[..., i, k] -= 1
        scaled = column / pivot[..., None]
        matrix -= scaled[..., None] * column[..., None, :]
        matrix[..., i, k, k] -= 2
        vector -= entry[:, :, None] * scaled
        square = above.square[:, own.parent] + entry * entry / pivot
        levels.append(Level(own, matrix, vector, square, above.det[..., own.parent] * pivot))
    return levels
