"""The parts of a bagplot (Rousseeuw, Ruts and Tukey 1999).

The halfspace depth of a point is the fewest cases in a closed halfplane that holds it, and D_k is
the convex polygon of the points of depth k or more. Of n cases,

- the depth median T is the centre of gravity of the deepest D_k that is not empty;
- the bag B holds the deepest half, and is interpolated between two successive regions;
- the fence is T + 3 (B - T), and the cases beyond it are the outliers;
- the loop is the convex hull of the bag and the other cases.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from bcell._typing import Array
from bcell.plots._numerics.halfspace_depth import Depths, blocks_of_directions, halfspace_depths
from bcell.plots._numerics.polygons import THIN, centre_of_gravity, polygon_between

#: The fence is the bag inflated this many times, as Rousseeuw, Ruts and Tukey (1999) chose.
_INFLATION = 3


class Bag(NamedTuple):
    """The parts of a bagplot. A polygon may be as thin as a line or a point."""

    depth: Array  #: of each case, (n,)
    median: Array  #: the depth median, (2,)
    bag: Array  #: (corners, 2)
    loop: Array  #: (corners, 2)
    outliers: Array  #: whether each case is beyond the fence, (n,)


def bag_of(cases: Array) -> Bag:
    """Return the bagplot of an (n, 2) array of finite numbers."""
    # Depth is affine invariant. Standard units let one tolerance serve for all data.
    centre = np.median(cases, axis=0)
    unit = np.array([_spread(deviations) for deviations in (cases - centre).T])
    points = (cases - centre) / unit

    depths = halfspace_depths(points)
    greatest_depth = depths.greatest()
    median = centre_of_gravity(depths.region(greatest_depth))

    low, high = _limits_of_bag(points, depths, greatest_depth, median)
    bag = polygon_between(depths.normals, low, high)
    is_outlier = _is_beyond_fence(points, median, depths.normals, low, high)

    enclosed = np.vstack([bag, points[~is_outlier]])
    hull = ConvexHull(enclosed, qhull_options="QJ")  # QJ copes with a flat hull.
    loop = enclosed[hull.vertices]
    return Bag(
        depth=depths.of_cases,
        median=centre + unit * median,
        bag=centre + unit * bag,
        loop=centre + unit * loop,
        outliers=is_outlier,
    )


def _spread(deviations: Array) -> float:
    """Return the median size of the deviations other than 0, which ties cannot bring to 0."""
    if not deviations.any():
        return 1.0
    return float(np.median(np.abs(deviations[deviations != 0])))


def _limits_of_bag(
    points: Array, depths: Depths, greatest_depth: int, median: Array
) -> tuple[Array, Array]:
    """Return the least and the greatest projection of the bag on each of `depths.normals`.

    Let h = floor(n / 2), and let D_k be the deepest region that holds more than h cases. Then
    D_k+1 holds at most h, and the bag needs the share

        w = (h - #{depth > k}) / #{depth = k}

    of the cases between the two. Each of its limits is w times that of D_k, plus 1 - w times that
    of D_k+1. The median takes the place of D_k+1 if that is empty.
    """
    depth = depths.of_cases
    n = len(points)
    h = n // 2
    k = int(np.sort(depth)[n - h - 1])
    outer = depths.region(k)
    inner = depths.region(k + 1) if k < greatest_depth else median[None]

    between = points[depth == k]
    has_copies = len(np.unique(between, axis=0)) < len(between)
    if has_copies:
        # A heap of equal cases cannot be split, so all of it is let in.
        w = 1.0
    else:
        w = (h - np.sum(depth > k)) / len(between)

    of_outer = depths.normals @ outer.T  # (directions, corners)
    of_inner = depths.normals @ inner.T
    low = w * of_outer.min(axis=1) + (1 - w) * of_inner.min(axis=1)
    high = w * of_outer.max(axis=1) + (1 - w) * of_inner.max(axis=1)
    return low, high


def _is_beyond_fence(
    points: Array, median: Array, normals: Array, low: Array, high: Array
) -> Array:
    """Tell which cases x are outliers: those for which T + (x - T) / 3 is outside the bag."""
    shrunk = median + (points - median) / _INFLATION
    is_outlier = np.zeros(len(points), dtype=bool)
    for block in blocks_of_directions(len(normals), len(points)):
        projections = shrunk @ normals[block].T  # (n, directions)
        is_outside = (projections < low[block] - THIN) | (projections > high[block] + THIN)
        is_outlier |= is_outside.any(axis=1)
    return is_outlier
