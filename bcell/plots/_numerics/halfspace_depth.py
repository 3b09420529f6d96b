"""Halfspace depth in the plane (Tukey 1975), and the regions of each depth.

The depth of a point x among the cases x_1, ..., x_n is the fewest cases in a closed halfplane that
holds it. With u running over the unit vectors of half a circle,

    depth(x) = min over u of min(#{i: u'x_i <= u'x}, #{i: u'x_i >= u'x}).

Let s_1(u) <= ... <= s_n(u) be the sorted projections u'x_i. The points of depth k or more are

    D_k = {x: s_k(u) <= u'x <= s_(n+1-k)(u) for every u},

which is a convex polygon. Only lines through two cases can bound it, so it is exact if u runs over
the normals of all such lines. A large table gets an even choice of them, which follows the cloud's
shape whatever its outliers are. Its depths are then upper bounds.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.plots._numerics.polygons import TIED, polygon_between

#: The lines through this many cases, 11,175 of them, can all be tried in a moment.
_MOST_EXACT = 150
#: A larger table gets about this many projections in all, which sort in a tenth of a second.
_PROJECTIONS = 1_000_000
#: But no fewer directions than this. Three degrees apart, they miss a circle by 0.03%.
_FEWEST_DIRECTIONS = 60


class Depths(NamedTuple):
    """The depths of n cases, with the projections from which the regions D_k follow."""

    of_cases: Array  #: (n,)
    normals: Array  #: the directions u, (directions, 2)
    sorted_projections: Array  #: s_1(u) to s_n(u), (directions, n)

    def region(self, k: int) -> Array:
        """Return the corners of D_k, or none if no point is that deep."""
        n = len(self.of_cases)
        kth_smallest = self.sorted_projections[:, k - 1]
        kth_largest = self.sorted_projections[:, n - k]
        return polygon_between(self.normals, kth_smallest, kth_largest)

    def greatest(self) -> int:
        """Return the largest depth of any point, which need not be a case."""

        def is_empty(k: int) -> bool:
            return len(self.region(k)) == 0

        # The regions are nested, so the first empty one can be found by bisection.
        deepest_case = int(self.of_cases.max())
        deeper = range(deepest_case + 1, len(self.of_cases) + 1)
        n_deeper_regions = bisect_left(deeper, True, key=is_empty)
        return deepest_case + n_deeper_regions


def halfspace_depths(points: Array) -> Depths:
    """Return the depths of (n, 2) cases, whose columns should have a spread of about 1."""
    n = len(points)
    normals = _normals(points)
    projections = normals @ points.T  # (directions, n), and sorted in place below
    depth = np.full(n, n)
    for block in blocks_of_directions(len(normals), n):
        order = np.argsort(projections[block], axis=1)
        projections[block] = np.take_along_axis(projections[block], order, axis=1)
        depth_by_rank = _univariate_depths(projections[block])
        depth_by_case = np.empty_like(depth_by_rank)
        np.put_along_axis(depth_by_case, order, depth_by_rank, axis=1)
        depth = np.minimum(depth, depth_by_case.min(axis=0))
    return Depths(depth, normals, projections)


def blocks_of_directions(n_directions: int, n_cases: int) -> list[slice]:
    """Split the directions into blocks of about `_PROJECTIONS` projections, to limit the memory."""
    step = max(_PROJECTIONS // n_cases, 1)
    return [slice(start, start + step) for start in range(0, n_directions, step)]


def _normals(points: Array) -> Array:
    """Return the two axes, and then unit normals of lines through two cases, (directions, 2)."""
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    if len(distinct) <= _MOST_EXACT:
        angles = _sorted_angles_of_lines(distinct)
    else:
        # Take cases at evenly spaced ranks in x, and lines at evenly spaced ranks in angle.
        ranks = np.linspace(1, len(points), _MOST_EXACT)
        chosen = np.unique(np.searchsorted(np.cumsum(counts), ranks))
        angles = _sorted_angles_of_lines(distinct[chosen])
        n_wanted = max(_PROJECTIONS // len(points), _FEWEST_DIRECTIONS)
        stride = max(len(angles) // n_wanted, 1)
        angles = angles[::stride]
    angles = np.unique(angles)
    normals_of_lines = np.column_stack([-np.sin(angles), np.cos(angles)])
    return np.vstack([np.eye(2), normals_of_lines])


def _sorted_angles_of_lines(points: Array) -> Array:
    """Return the angle to the x axis of the line through each pair of distinct points."""
    first, second = np.triu_indices(len(points), 1)
    dx, dy = (points[second] - points[first]).T
    return np.sort(np.arctan2(dy, dx))


def _univariate_depths(sorted_rows: Array) -> Array:
    """Return, for each entry of each sorted row, the lesser of its counts of entries >= and <=."""
    n_at_or_above = _count_from_start_of_tie(sorted_rows)
    n_at_or_below = _count_from_start_of_tie(-sorted_rows[:, ::-1])[:, ::-1]
    return np.asarray(np.minimum(n_at_or_above, n_at_or_below))


def _count_from_start_of_tie(sorted_rows: Array) -> Array:
    """Return how many entries of its row are at least as large as each entry.

    A closed halfplane holds the whole run of ties that its edge passes through, so the count
    starts at the first entry of that run.
    """
    n = sorted_rows.shape[1]
    starts_run = np.diff(sorted_rows, axis=1, prepend=-np.inf) > TIED
    starts = np.where(starts_run, np.arange(n), 0)
    start_of_run = np.maximum.accumulate(starts, axis=1)
    return np.asarray(n - start_of_run)
