"""The faces of an orthant: one for each set S of walls, grouped by the size of S."""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from bcell._typing import Array

#: Conditional variances are kept above this, since rounding can take them to 0 or below.
LEAST_VARIANCE = 1e-17


class Sets(NamedTuple):
    """The ``n`` subsets of one size of ``m`` walls, in lexicographic order."""

    inside: Array  #: (n, m) membership
    last: Array  #: (n,) the largest member
    parent: Array  #: (n,) position of the set without it, among the next smaller sets
    child: Array  #: (n, m) position of the set with one more wall; -1 for its own members
    rest: tuple[Array, Array]  #: picks the non-members from an (n, m) array, as (n, m - size)
    rank: Array  #: 0, ..., n - 1


def _positions(m: int, members: Array) -> Array:
    """Return the lexicographic positions of sets, whose sorted members are on the last axis."""
    size = members.shape[-1]
    binomials = np.array([[math.comb(n, k) for k in range(size + 1)] for n in range(m)])
    later = binomials[m - 1 - members, size - np.arange(size)].sum(axis=-1)
    return np.asarray(math.comb(m, size) - 1 - later)


@cache
def sets(m: int, size: int) -> Sets:
    """Return the index arrays for the subsets of this size."""
    members = np.array(list(combinations(range(m), size)), dtype=int)
    index = np.arange(len(members))
    inside, child = np.zeros((len(index), m), dtype=bool), np.full((len(index), m), -1)
    inside[index[:, None], members] = True
    rest = np.nonzero(~inside)[1].reshape(len(index), m - size)
    for wall in rest.T:
        child[index, wall] = _positions(m, np.sort(np.column_stack([members, wall])))
    last, parent = members.max(axis=1, initial=0), _positions(m, members[:, :-1])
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
        variance = np.maximum(self.matrix[..., rows, rest, rest], LEAST_VARIANCE)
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
        pivot = np.maximum(column[..., i, k], LEAST_VARIANCE)
        # Taking 1 off the pivot makes one rank-one update do the whole sweep.
        column[..., i, k] -= 1
        scaled = column / pivot[..., None]
        matrix -= scaled[..., None] * column[..., None, :]
        matrix[..., i, k, k] -= 2
        vector -= entry[:, :, None] * scaled
        square = above.square[:, own.parent] + entry * entry / pivot
        levels.append(Level(own, matrix, vector, square, above.det[..., own.parent] * pivot))
    return levels


class Lattice(NamedTuple):
    """All subsets of ``m`` walls in order of size. An edge adds one wall to a set."""

    levels: list[slice]  #: the sets of each size
    #: From size ``m - 1`` down: the sets, their edges, and their `Sets.child` along those.
    steps: list[tuple[slice, slice, Array]]
    paths: list[tuple[Array, Array]]  #: by size: `Sets.parent`, and the edge from that parent
    first_edges: Array  #: of each set but the last
    codes: Array  #: each set's members, as bits
    inside: Array  #: (sets, 1, m) membership
    outside: Array  #: (sets, m, m) diagonal matrices of the non-members
    in_vector: Array  #: each edge's place in a flattened `Swept.vector`
    in_matrix: Array  #: and that of its variance in a flattened `Swept.matrix`
    route: Array  #: (sets, m) the edges from the empty set, padded with -1
    heights: Array  #: (sets, 1) the standard normal density at 0, in as many dimensions


@cache
def lattice(m: int) -> Lattice:
    """Return the index arrays for all subsets of `m` walls."""
    by_size = [sets(m, size) for size in range(m + 1)]
    inside = np.concatenate([own.inside for own in by_size])
    ends = np.cumsum([0, *(len(own.rank) for own in by_size)]).tolist()
    levels = [slice(low, high) for low, high in pairwise(ends)]
    owner, wall = np.nonzero(~inside)
    edge = np.cumsum(~inside).reshape(inside.shape) - 1
    first = np.searchsorted(owner, np.arange(len(inside)))
    steps = [
        (level, slice(first[level.start], first[level.stop]), own.child[own.rest])
        for level, own in zip(levels[:m], by_size, strict=False)
    ]
    paths, route = [(owner[:0], owner[:0])], np.full(inside.shape, -1)
    for size, own in enumerate(by_size[1:], 1):
        parents = ends[size - 1] + own.parent
        paths.append((own.parent, edge[parents, own.last]))
        route[levels[size]] = route[parents]
        route[levels[size], size - 1] = paths[-1][1]
    return Lattice(
        levels,
        steps[::-1],
        paths,
        first[:-1],
        inside @ (1 << np.arange(m)),
        inside[:, None].astype(float),
        np.eye(m) * ~inside[:, None],
        owner * m + wall,
        (owner * m + wall) * m + wall,
        route,
        (2 * np.pi) ** (-0.5 * inside.sum(axis=1, keepdims=True)),
    )


class Swept(NamedTuple):
    """Every `Level` at once, in the order of the `Lattice`."""

    matrix: Array  #: (sets, m, m), or (R, sets, m, m)
    vector: Array  #: (R, sets, m)
    distances: Array  #: (edges, R) of `Level.limits`
    square: Array  #: (sets, R)
    det: Array  #: (sets, 1 or R)


def sweep_all(limits: Array, corr: Array) -> Swept:
    """Sweep on all subsets. Each wall doubles the table, in far fewer steps than `sweep`."""
    (rows, m), stack = limits.shape, corr.shape[:-2]
    plan, table = lattice(m), np.empty((1 << m, *corr.shape))
    table[0] = corr
    for k in range(m):
        old, new = table[: 1 << k], table[1 << k : 2 << k]
        column = old[..., k].copy()
        pivot = np.maximum(column[..., k, None], LEAST_VARIANCE)
        column[..., k] -= 1
        np.subtract(old, (column / pivot)[..., None] * column[..., None, :], out=new)
        new[..., k, k] -= 2
    matrix = table.take(plan.codes, axis=0).swapaxes(0, -3)
    maps = (plan.outside - matrix * plan.inside).reshape(*stack, -1, m)
    vector = (maps @ limits[:, :, None])[:, :, 0] if stack else limits @ maps.T
    variances = np.ones((len(plan.in_matrix) + 1, *(stack or (1,))))
    diagonal = matrix.reshape(variances.shape[1], -1).T.take(plan.in_matrix, axis=0)
    np.maximum(diagonal, LEAST_VARIANCE, out=variances[:-1])
    distances = np.zeros((len(variances), rows))
    np.divide(vector.T.take(plan.in_vector, axis=0), np.sqrt(variances[:-1]), out=distances[:-1])
    return Swept(
        matrix,
        vector.reshape(rows, -1, m),
        distances[:-1],
        np.add.reduce((distances * distances).take(plan.route, axis=0), axis=1),
        np.multiply.reduce(variances.take(plan.route, axis=0), axis=1),
    )
