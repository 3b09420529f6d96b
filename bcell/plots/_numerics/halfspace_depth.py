"""Tukey's halfspace depth in the plane, and the bag that is made from it.

The region of depth k is where no projection passes the k-th largest of the cases' projections.
Only the normals of lines through two cases can bound it, so with them all it is exact. A large
table gets an even choice of them, which follows the cloud's shape whatever its outliers are.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from bcell._typing import Array

#: The fence is the bag inflated this many times, as Rousseeuw, Ruts and Tukey (1999) chose.
_INFLATION = 3
#: The lines through this many cases, 11,175 of them, can all be tried in a moment.
_MOST_EXACT = 150
#: A larger table gets about this many projections in all, which sort in a tenth of a second.
_PROJECTIONS = 1_000_000
#: But no fewer directions than this. Three degrees apart, they miss a circle by 0.03%.
_FEWEST_DIRECTIONS = 60
#: Projections this close, in units of the columns' spreads, differ only by rounding.
_TIED = 1e-9
#: Regions are widened by `_TIED` a few times over. One as thin as this is a line or a point.
_THIN = 100 * _TIED


class Bag(NamedTuple):
    """The parts of a bagplot. A polygon may be as thin as a line or a point."""

    depth: Array  #: of each case: the fewest cases in a closed halfplane that holds it
    median: Array  #: the centre of gravity of the deepest region
    bag: Array  #: the corners of the region that holds half of the cases
    loop: Array  #: the corners of the hull of the bag and the cases within the fence
    outliers: Array  #: whether each case is beyond the fence


def _normals(points: Array) -> Array:
    """Return the two axes, and then the unit normals of lines through pairs of cases."""
    some, counts = np.unique(points, axis=0, return_counts=True)
    exact = len(some) <= _MOST_EXACT
    if not exact:
        ranks = np.linspace(1, len(points), _MOST_EXACT)
        some = some[np.unique(np.searchsorted(np.cumsum(counts), ranks))]
    first, second = np.triu_indices(len(some), 1)
    dx, dy = (some[second] - some[first]).T
    angles = np.sort(np.arctan2(dy, dx))
    wanted = max(_PROJECTIONS // len(points), _FEWEST_DIRECTIONS)
    angles = np.unique(angles if exact else angles[:: max(len(angles) // wanted, 1)])
    return np.vstack([np.eye(2), np.column_stack([-np.sin(angles), np.cos(angles)])])


def _blocks(directions: int, n: int) -> list[slice]:
    """Split the directions so that each block makes about `_PROJECTIONS` of n cases."""
    step = max(_PROJECTIONS // n, 1)
    return [slice(start, start + step) for start in range(0, directions, step)]


def _ranked(points: Array, normals: Array) -> tuple[Array, Array]:
    """Return each case's depth, and the sorted projections with a row for each normal."""
    n, ranks = len(points), np.arange(len(points))
    depth, projections = np.full(n, n), normals @ points.T
    for block in _blocks(*projections.shape):
        order = np.argsort(projections[block], axis=1)
        rows = projections[block] = np.take_along_axis(projections[block], order, axis=1)
        # A closed halfplane holds the whole run of ties that its edge passes through.
        apart = np.diff(rows, axis=1, prepend=-np.inf, append=np.inf) > _TIED
        below, above = (
            n - np.maximum.accumulate(ranks * starts, axis=1)
            for starts in (apart[:, :0:-1], apart[:, :-1])
        )
        np.put_along_axis(above, order, np.minimum(below[:, ::-1], above), axis=1)
        depth = np.minimum(depth, above.min(axis=0))
    return depth, projections


def _cut(corners: Array, excess: Array) -> Array:
    """Return the part of a convex polygon where a linear function is not positive."""
    after = np.arange(1, len(corners) + 1) % len(corners)
    kept = excess <= 0
    crossed = kept != kept[after]
    share = excess / np.where(crossed, excess - excess[after], 1)
    crossings = corners + share[:, None] * (corners[after] - corners)
    return np.asarray(np.stack([corners, crossings], axis=1)[np.column_stack([kept, crossed])])


def _between(normals: Array, low: Array, high: Array) -> Array:
    """Return the corners of the region whose projections lie between limits; none if empty."""
    sides, limits = np.vstack([normals, -normals]), np.append(high, -low) + _TIED
    (left, bottom), (right, top) = low[:2] - _TIED, high[:2] + _TIED
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    while len(corners) and len(limits):
        excess = sides @ corners.T - limits[:, None]
        worst = excess.max(axis=1)
        corners, pending = _cut(corners, excess[worst.argmax()]), worst > _TIED
        pending[worst.argmax()] = False
        sides, limits = sides[pending], limits[pending]
    return corners


def _centre_of_gravity(corners: Array) -> Array:
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    own = corners - middle
    following = np.roll(own, -1, axis=0)
    areas = own[:, 0] * following[:, 1] - own[:, 1] * following[:, 0]
    if areas.sum() <= _THIN * np.abs(own).max():
        return np.asarray(middle)
    return np.asarray(middle + areas @ (own + following) / (3 * areas.sum()))


def _spread(deviations: Array) -> float:
    """Return a typical distance from the median, which a heap at the median leaves positive."""
    return float(np.median(np.abs(deviations[deviations != 0]))) if deviations.any() else 1.0


def bag_of(cases: Array) -> Bag:
    """Return the bagplot of an (n, 2) array of finite numbers."""
    centre, n = np.median(cases, axis=0), len(cases)
    unit = np.array([_spread(column) for column in (cases - centre).T])
    points = (cases - centre) / unit
    normals = _normals(points)
    depth, projections = _ranked(points, normals)

    def region(k: int) -> Array:
        return _between(normals, projections[:, k - 1], projections[:, n - k])

    # A region's depth is at least that of any case in it, so the search starts from theirs.
    depths = range(depth.max() + 1, n + 1)
    deepest = depths.start - 1 + bisect_left(depths, True, key=lambda k: not len(region(k)))
    median = _centre_of_gravity(region(deepest))

    # The bag lies between the last region with more than half of the cases and the next.
    k = int(np.sort(depth)[n - n // 2 - 1])
    outer, inner = region(k), region(k + 1) if k < deepest else median[None]
    edge = points[depth == k]
    heaped = len(np.unique(edge, axis=0)) < len(edge)  # A heap cannot be split, so it is let in.
    share = 1 if heaped else (n // 2 - np.sum(depth > k)) / len(edge)
    low, high = (
        share * end(normals @ outer.T, axis=1) + (1 - share) * end(normals @ inner.T, axis=1)
        for end in (np.min, np.max)
    )
    bag, outliers = _between(normals, low, high), np.zeros(n, dtype=bool)
    shrunk = median + (points - median) / _INFLATION
    for block in _blocks(*projections.shape):
        along = shrunk @ normals[block].T
        outliers |= ((along < low[block] - _THIN) | (along > high[block] + _THIN)).any(axis=1)
    within = np.vstack([bag, points[~outliers]])
    loop = within[ConvexHull(within, qhull_options="QJ").vertices]  # QJ copes with a flat hull
    return Bag(depth, centre + unit * median, centre + unit * bag, centre + unit * loop, outliers)
