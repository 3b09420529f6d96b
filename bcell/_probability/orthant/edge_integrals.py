"""Quadrature along the edges of an orthant in the plane.

A spherical law in the plane has the density G(u) at the squared radius u. An edge lies on a line at
the distance ``d = |h|`` from the centre, where h is that wall's limit. The line's point nearest to
the centre is its foot. A point of the line is at the position s from the foot, at the radius r, and
at the angle ``atan(s / d)``. The edge runs from ``s = -inf`` to a corner at ``s = c``.

Up to three integrals over the edge are needed:

    shadow    the mass that lies behind the edge, as seen from the centre;
    density   the integral of G(r**2) ds;
    bend      the integral of 2 h G'(r**2) ds, the derivative of the density in h at a fixed c.

The shadow is the integral over the angle of the mass outside the radius r, divided by ``2 pi``.
That generalises the T function of Owen (1956). Taken by circles instead, it is the integral of
``G(r**2) r arc(r) dr``, where ``arc(r)`` is the angle that the circle of radius r has behind the
edge. This form needs G alone, and is the one used.

All three are smooth in v, where ``s = d sinh(v)`` and ``r = d cosh(v)``. Then ``ds = r dv``,
``dr = s dv``, and the corner is at ``v = asinh(c / d)``.

Results have the shape (integrals, L, walls, R): the first ``order + 1`` of the three, under each of
the L laws of `Spherical.nearby`, for R rows. The rows are last because the walls are so few.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bcell._probability.radial_panels import KNOT_NODES, panel
from bcell._typing import Array
from bcell.families._spherical import Spherical

#: The nodes of one law and one wall that are worked on at once, so that they stay in the cache.
_BLOCK = 2**12
#: The rows of a block, for the usual 4 panels from a foot to its corner, and 16 on a whole edge.
_ROWS_TO_CORNER = _BLOCK // (4 * KNOT_NODES)
_ROWS_OF_WHOLE_EDGES = _BLOCK // (16 * KNOT_NODES)


def foot_to_corner(h: Array, corner_v: Array, law: Spherical, order: int) -> Array:
    """Return the integrals from each foot to its corner, for a scale mixture of normals.

    `h` and `corner_v` are (walls, R). The integrals change sign with the corner's position. The
    shadow counts only what lies within the corner's radius.
    """
    return _in_blocks(h, corner_v, law, None, order)


def whole_edge(h: Array, corner_v: Array, law: Spherical, knots: Array, order: int) -> Array:
    """Return the integrals over each whole edge, for any generator.

    `h` and `corner_v` are (walls, R), and a corner may be at infinity. G is smooth between the
    radii `knots`, (K,) or (1 or R, K). Only what lies within the last of them counts.
    """
    return _in_blocks(h, corner_v, law, knots, order)


def _in_blocks(h: Array, corner_v: Array, law: Spherical, knots: Array | None, order: int) -> Array:
    """Integrate for every row, a block of rows at a time.

    The number of panels grows with the corner's ``|v|``, so rows are put in blocks by that. For a
    whole edge it depends on h too, which this order ignores.

    `h` and `corner_v` are (walls, R). `law` stands for L laws with slightly different shape
    parameters. Those parameters are arrays of the shape ``law.row_axes``, here (L, R or 1), and
    ``law.take`` indexes them.
    """
    rows = h.shape[1]
    law = law.take(np.s_[:, None])  # its shapes get an axis for the walls: (L, 1, rows or 1)
    size = _ROWS_TO_CORNER if knots is None else _ROWS_OF_WHOLE_EDGES
    if rows <= size:
        return _integrate(h, corner_v, law, knots, order)

    shapes_by_row = law.row_axes[2:] == (rows,)
    ranked = np.argsort(np.abs(corner_v).max(axis=0))
    parts = []
    for block in np.array_split(ranked, math.ceil(rows / size)):
        block_law = law.take(np.s_[:, :, block]) if shapes_by_row else law
        block_knots = knots
        if knots is not None and knots.shape[:-1] == (rows,):
            block_knots = knots[block]
        parts.append(_integrate(h[:, block], corner_v[:, block], block_law, block_knots, order))
    return np.asarray(np.concatenate(parts, axis=-1)[..., np.argsort(ranked)])


class _Rule(NamedTuple):
    """A quadrature rule in v. Each field is (walls, rows, nodes)."""

    sinh_v: Array
    cosh_v: Array
    weights: Array  #: for an integral along the edge
    arc_weights: Array  #: for the integral of ``arc(r)`` times a function


def _integrate(h: Array, corner_v: Array, law: Spherical, knots: Array | None, order: int) -> Array:
    """Return the integrals for one block, on one rule for all the laws.

    `h` and `corner_v` are (walls, rows). Without `knots` the rule runs from the foot to the corner.
    In v the three integrands are ``G r s arc(r)``, ``G r`` and ``2 h G' r``.
    """
    d = np.abs(h)[:, :, None]
    if knots is None:
        rule = _rule_to_corner(corner_v[:, :, None])
    else:
        rule = _rule_for_whole_edge(d, corner_v[:, :, None], knots)
    s = d * rule.sinh_v
    r = d * rule.cosh_v
    u = (r * r)[None]
    if order == 2:
        log_g, log_slope, _ = law.slopes(u)
    else:
        log_g = law.log_density(u)
    g_times_r = np.exp(log_g)
    g_times_r *= r

    terms = np.empty((order + 1, *log_g.shape))
    np.multiply(g_times_r, rule.arc_weights * s, out=terms[0])
    if order >= 1:
        np.multiply(g_times_r, rule.weights, out=terms[1])
    if order == 2:
        np.multiply(terms[1], 2 * log_slope, out=terms[2])
    integrals: Array = np.add.reduce(terms, axis=-1)
    if order == 2:
        integrals[2] *= h
    return integrals


@lru_cache(maxsize=64)
def _equal_panels(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of `count` equal panels on (0, 1)."""
    rule = panel(KNOT_NODES)
    nodes = (np.arange(count)[:, None] + rule.nodes).ravel() / count
    return nodes, np.tile(rule.weights, count) / count


def _rule_to_corner(corner_v: Array) -> _Rule:
    """Return a rule from the foot to the corner, where ``arc(r)`` is the angle from the foot.

    A scale mixture is analytic in a strip about the axis of v, so panels of at most 1 serve it.
    """
    nodes, unit_weights = _equal_panels(int(np.abs(corner_v).max()) + 1)
    v = corner_v * nodes
    weights = corner_v * unit_weights
    sinh_v = np.sinh(v)
    return _Rule(sinh_v, np.cosh(v), weights, np.arctan(sinh_v) * weights)


def _rule_for_whole_edge(d: Array, corner_v: Array, knots: Array) -> _Rule:
    """Return a rule from the foot to the last knot, for both sides of the foot at once.

    Panels end at the whole numbers, the knots and the corner. Each node stands for the two points
    at its radius. If the corner is at a positive v, the edge has both up to there, and one beyond.
    If it is at a negative v, the edge has none up to there, and one beyond.
    """
    knot_v = np.arccosh(np.maximum(knots / d, 1))  # (walls, rows, K)
    last_v = knot_v[..., -1:]
    to_corner = np.abs(corner_v)
    count = int(last_v.max()) + 1
    whole_numbers = np.broadcast_to(np.arange(count), (*d.shape[:-1], count))
    bounds = np.concatenate([whole_numbers, knot_v, to_corner], axis=-1)
    if d.shape[1] > 1:
        # Rows share a number of panels. With each one's empty panels last, most can be dropped.
        first_v = np.maximum(-corner_v, 0)
        bounds = np.where(bounds > first_v, bounds, np.inf)
        bounds[..., :1] = first_v
    bounds = np.sort(np.minimum(bounds, last_v))
    widths = bounds[..., 1:] - bounds[..., :-1]
    used = widths.any(axis=(0, 1))
    starts = bounds[..., :-1][..., used]  # (walls, rows, panels)
    widths = widths[..., used]

    # On each panel the arc is ``points * angle + constant``, with the angle taken from the foot.
    side = np.sign(corner_v)
    before_corner = starts < to_corner
    points = np.where(before_corner, 1 + side, 1.0)
    constant = np.where(before_corner, 0.0, side * np.arctan(np.sinh(to_corner)))

    rule = panel(KNOT_NODES)
    v = _at_nodes(widths, rule.nodes) + np.repeat(starts, KNOT_NODES, axis=-1)
    # One exponential costs a third of sinh and cosh, and only absolute errors matter here.
    half_exp = 0.5 * np.exp(v)
    half_exp_of_minus = 0.25 / half_exp
    sinh_v = half_exp - half_exp_of_minus
    cosh_v = half_exp + half_exp_of_minus
    weights = _at_nodes(points * widths, rule.weights)
    arc_weights = np.arctan(sinh_v) * weights + _at_nodes(constant * widths, rule.weights)
    return _Rule(sinh_v, cosh_v, weights, arc_weights)


def _at_nodes(by_panel: Array, by_node: Array) -> Array:
    """Multiply each panel's number by each node's: (walls, rows, panels * nodes)."""
    products = np.dot(by_panel.reshape(-1, 1), by_node[None])
    return np.asarray(products.reshape(*by_panel.shape[:-1], -1))
