"""Index arrays for the subsets of m walls, so that a recursion can take many of them at once.

Sets are ordered by size, and lexicographically within a size. A child of a set has one wall more.
The parent of a set is the set without its largest member.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Subsets(NamedTuple):
    """The n subsets of one size. A position counts among the sets of one size."""

    is_member: Array  #: (n, m), boolean
    others: Array  #: (n, m - size), the walls that are not members
    largest: Array  #: (n,), the largest member
    parent: Array  #: (n,), the position of the parent
    child: Array  #: (n, m), the position of the child that each wall gives; -1 for members
    positions: Array  #: 0, ..., n - 1

    @property
    def children(self) -> Array:
        """The position of the child that each of the `others` gives: (n, m - size)."""
        return np.take_along_axis(self.child, self.others, axis=1)


def _lexicographic_position(m: int, members: Array) -> Array:
    """Return the positions of sets whose increasing members are on the last axis.

    Of the sets of k walls, those that first exceed ``c_0 < ... < c_(k-1)`` at place i choose their
    last ``k - i`` members from the ``m - 1 - c_i`` walls above ``c_i``. They all come later.
    """
    size = members.shape[-1]
    binomials = np.array([[math.comb(n, k) for k in range(size + 1)] for n in range(m)])
    later_sets = binomials[m - 1 - members, size - np.arange(size)].sum(axis=-1)
    return np.asarray(math.comb(m, size) - 1 - later_sets)


@cache
def subsets(m: int, size: int) -> Subsets:
    """Return the index arrays for the subsets of this size."""
    members = np.array(list(combinations(range(m), size)), dtype=int)  # (n, size)
    n = len(members)
    positions = np.arange(n)
    is_member = np.zeros((n, m), dtype=bool)
    is_member[positions[:, None], members] = True
    others = np.nonzero(~is_member)[1].reshape(n, m - size)

    child = np.full((n, m), -1)
    for added in others.T:
        enlarged = np.sort(np.column_stack([members, added]))
        child[positions, added] = _lexicographic_position(m, enlarged)
    largest = members.max(axis=1, initial=0)
    parent = _lexicographic_position(m, members[:, :-1])
    return Subsets(is_member, others, largest, parent, child, positions)


class Step(NamedTuple):
    """The sets of one size in a `Lattice`, and the edges that leave them."""

    sets: slice
    edges: slice
    children: Array  #: `Subsets.children`, which is where those edges lead


class Lattice(NamedTuple):
    """All ``2**m`` subsets, and the ``m 2**(m - 1)`` edges that join each to its children.

    An edge is a set S and a wall k outside it. Edges are ordered by S and then by k.
    """

    levels: list[slice]  #: the sets of each size
    steps: list[Step]  #: from size m - 1 down to 0
    edge_from_parent: list[Array]  #: by size, the edge that leads from each set's parent to it
    route: Array  #: (sets, m), those edges from the empty set to each set, padded with -1
    first_edges: Array  #: the first edge that leaves each set, except the full one, which has none
    bits: Array  #: (sets,), the sum of ``2**k`` over the members k
    members: Array  #: (sets, 1, m), 1 for members and otherwise 0
    others_diagonal: Array  #: (sets, m, m), diagonal matrices with 1 for the other walls
    edge_in_vectors: Array  #: where each edge's entry (S, k) is in a flattened (sets, m) array
    edge_in_matrices: Array  #: and its entry (S, k, k) in a flattened (sets, m, m) array
    normal_constants: Array  #: (sets, 1), ``(2 pi)**(-|S| / 2)``


@cache
def lattice(m: int) -> Lattice:
    """Return the index arrays for all subsets of `m` walls."""
    by_size = [subsets(m, size) for size in range(m + 1)]
    is_member = np.concatenate([sets.is_member for sets in by_size])  # (sets, m)
    bounds = np.cumsum([0, *(len(sets.positions) for sets in by_size)]).tolist()
    levels = [slice(start, stop) for start, stop in pairwise(bounds)]

    edge_set, edge_wall = np.nonzero(~is_member)
    edge_number = np.cumsum(~is_member).reshape(is_member.shape) - 1  # by set and other wall
    first_edges = np.searchsorted(edge_set, np.arange(len(is_member)))

    steps = []
    for size in reversed(range(m)):
        level = levels[size]
        edges = slice(first_edges[level.start], first_edges[level.stop])
        steps.append(Step(level, edges, by_size[size].children))

    edge_from_parent = [np.empty(0, dtype=int)]
    route = np.full(is_member.shape, -1)
    for size in range(1, m + 1):
        parents = levels[size - 1].start + by_size[size].parent
        edge_from_parent.append(edge_number[parents, by_size[size].largest])
        route[levels[size]] = route[parents]
        route[levels[size], size - 1] = edge_from_parent[size]

    edge_in_vectors = edge_set * m + edge_wall
    sizes = is_member.sum(axis=1, keepdims=True)
    return Lattice(
        levels=levels,
        steps=steps,
        edge_from_parent=edge_from_parent,
        route=route,
        first_edges=first_edges[:-1],
        bits=is_member @ (1 << np.arange(m)),
        members=is_member[:, None].astype(float),
        others_diagonal=np.eye(m) * ~is_member[:, None],
        edge_in_vectors=edge_in_vectors,
        edge_in_matrices=edge_in_vectors * m + edge_wall,
        normal_constants=(2 * np.pi) ** (-0.5 * sizes),
    )
