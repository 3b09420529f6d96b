"""Convex polygons, each held as its corners in anticlockwise order, (corners, 2).

A polygon may be as thin as a line or a point, and an empty one has no corners. The tolerances are
absolute, so the coordinates should have a spread of about 1.
"""

from __future__ import annotations

import numpy as np

from bcell._typing import Array

#: Projections this close, in units of the columns' spreads, differ only by rounding.
TIED = 1e-9
#: Polygons are widened by `TIED` a few times over. One as thin as this is a line or a point.
THIN = 100 * TIED


def polygon_between(normals: Array, low: Array, high: Array) -> Array:
    """Return the polygon of the points x with ``low <= normals @ x <= high``.

    `normals` is (directions, 2), and its first two rows must be the x and y axes. Their limits
    give a rectangle. That is cut along the side which it violates most, again and again, until it
    satisfies all. Every limit is relaxed by `TIED`, so that rounding cannot empty a polygon that
    is a line or a point.
    """
    # Each side is a halfplane, sides[j] @ x <= limits[j].
    sides = np.vstack([normals, -normals])
    limits = np.append(high, -low) + TIED

    left, bottom = low[:2] - TIED
    right, top = high[:2] + TIED
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    while len(corners) and len(limits):
        excess = sides @ corners.T - limits[:, None]  # (sides, corners)
        violation = excess.max(axis=1)
        worst_side = violation.argmax()
        corners = _clipped(corners, excess[worst_side])
        # The polygon only shrinks, so a side that it satisfies need not be tried again.
        is_pending = violation > TIED
        is_pending[worst_side] = False
        sides = sides[is_pending]
        limits = limits[is_pending]
    return corners


def _clipped(corners: Array, excess: Array) -> Array:
    """Return the part of a polygon where a linear function is not positive.

    `excess` is the function's value e at each corner. An edge from a to b on which e changes sign
    is cut at a + (b - a) e(a) / (e(a) - e(b)) (Sutherland and Hodgman 1974).
    """
    following = np.arange(1, len(corners) + 1) % len(corners)
    is_kept = excess <= 0
    is_crossed = is_kept != is_kept[following]  # of the edge that starts at each corner
    share_of_edge = excess / np.where(is_crossed, excess - excess[following], 1)
    crossings = corners + share_of_edge[:, None] * (corners[following] - corners)

    # Each corner is followed by the crossing on its edge, which keeps the order.
    candidates = np.stack([corners, crossings], axis=1)  # (corners, 2 kinds, 2)
    is_new_corner = np.column_stack([is_kept, is_crossed])  # (corners, 2 kinds)
    return np.asarray(candidates[is_new_corner])


def centre_of_gravity(corners: Array) -> Array:
    """Return the centroid of a polygon, or the middle of one that has no area.

    With the corners v_i measured from any origin, the triangle (0, v_i, v_i+1) has its centroid
    at (v_i + v_i+1) / 3, and the cross product a_i = v_i x v_i+1 is twice its area. So

        centroid = sum a_i (v_i + v_i+1) / (3 sum a_i).
    """
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    v = corners - middle
    v_next = np.roll(v, -1, axis=0)
    a = v[:, 0] * v_next[:, 1] - v[:, 1] * v_next[:, 0]
    if a.sum() <= THIN * np.abs(v).max():
        return np.asarray(middle)
    return np.asarray(middle + a @ (v + v_next) / (3 * a.sum()))
