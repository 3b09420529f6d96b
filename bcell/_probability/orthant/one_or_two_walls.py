"""One or two walls with limits of at least 0, where each row may have its own shapes.

These are the integrals of `owen`, for a law that may be one of `Spherical.nearby`.
A single row is carried in floats wherever NumPy's overhead would exceed the work.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bcell._probability.faces.conditional_limits import LEAST_VARIANCE
from bcell._probability.radial_panels import panel
from bcell._typing import Array
from bcell.families._spherical import Spherical

#: Nodes on each unit of v, in which a scale mixture is analytic in a strip.
_NODES = 12
#: A nearer wall is moved out to this distance, which changes K by less than its error.
_NEAREST = 1e-14
#: Stands in for a squared distance of 0, at which a generator's slope may be infinite.
_LEAST_SQUARE = 1e-200
#: The nodes that are worked on at once, so that they stay in the processor's cache.
_BLOCK = 2**12


class Walls(NamedTuple):
    """K at L nearby shapes, with derivatives in its Q limits and correlations."""

    first: Array  #: (L, 1 + Q, R): ``K - 1``, then the gradient
    hessian: Array  #: (Q, Q, R), at the first shapes


def _one_wall(h: Any, law: Spherical) -> tuple[Any, Any, Any]:
    """Return ``K - 1`` and its two derivatives, for a law on the line."""
    log_density, slope, _ = law.slopes(h * h + _LEAST_SQUARE)
    density = np.exp(log_density)
    return -0.5 * law.radial_sf(h), density, 2 * h * density * slope


def line(limits: Array, law: Spherical) -> Walls:
    """Return K for one wall of a law on the line."""
    if limits.size > 1:
        excess, density, bend = _one_wall(limits, law)
        return Walls(np.stack([excess, density], axis=1), bend[None, :1])
    h = limits.item()
    table = np.array([_one_wall(h, each) for each in law.each_row()])[:, :, None]
    return Walls(table[:, :2], table[:1, 2:])


@lru_cache(maxsize=64)
def _composite(count: int) -> tuple[Array, Array]:
    """Return a rule of `count` equal panels on (0, 1)."""
    rule = panel(_NODES)
    nodes = (np.arange(count)[:, None] + rule.nodes).ravel() / count
    return nodes, np.tile(rule.weights, count) / count


def _along(h: Array, v: Array, weights: Array, angles: Array | None, law: Spherical) -> Array:
    """Integrate along walls, at radii ``h cosh v``, over the last axis: (3, L, walls, rows).

    The results are the mass of the arcs beyond each wall, which span the given `angles` or
    reach from the wall's foot to the node; the density; and -2 times its slope.
    """
    sinh, r = np.sinh(v), h * np.cosh(v)
    log_density, slope, _ = law.slopes((r * r)[None])
    terms = np.empty((3, *log_density.shape))
    density = np.exp(log_density, out=terms[1])
    density *= r
    arcs = np.arctan(sinh) * weights if angles is None else angles
    np.multiply(density, arcs * (h * sinh), out=terms[0])
    density *= weights
    np.multiply(density, -2 * slope, out=terms[2])
    return np.asarray(np.add.reduce(terms, axis=-1))


def _to_corners(h: Array, ends: Array, law: Spherical) -> Array:
    """Return `_along` from each wall's foot to its corner, which is at ``v = ends``."""
    nodes, weights = _composite(int(np.abs(ends).max()) + 1)
    return _along(h, ends * nodes, ends * weights, None, law)


def _from_infinity(h: Array, ends: Array, law: Spherical) -> Array:
    """Return `_along` over each wall up to its corner, on panels between the law's knots."""
    knots = law.take(0).knots()
    assert knots is not None
    knots = np.arccosh(np.maximum(knots / h, 1))
    last, split = knots[..., -1:], np.abs(ends)
    units = np.broadcast_to(np.arange(int(last.max()) + 1), (*h.shape[:-1], int(last.max()) + 1))
    edges = np.sort(np.minimum(np.concatenate([units, knots, split], axis=-1), last))
    widths = edges[..., 1:] - edges[..., :-1]
    used, rule = widths.any(axis=(0, 1)), panel(_NODES)
    widths = widths[..., used, None]
    v = (edges[..., :-1][..., used, None] + widths * rule.nodes).reshape(*h.shape[:-1], -1)
    weights, side = (widths * rule.weights).reshape(v.shape), np.sign(ends)
    # The far side of the foot is whole, and the corner's side counts up to the corner.
    angles = np.arctan(np.sinh(v)) + side * np.arctan(np.sinh(np.minimum(v, split)))
    return _along(h, v, weights * (1 + side * (v < split)), angles * weights, law)


def _integrals(h: Array, ends: Array, law: Spherical) -> Array:
    """Integrate along the walls of every row, with rows of similar length together."""
    rule = _to_corners if law.consistent else _from_infinity
    h, ends, rows = h[:, :, None], ends[:, :, None], h.shape[1]
    law = law.take(np.s_[:, None])  # (L, walls, rows)
    size = _BLOCK // (_NODES * (4 if law.consistent else 16))
    if rows <= size:
        return rule(h, ends, law)
    ranked, parts = np.argsort(np.abs(ends).max(axis=(0, 2))), []
    for block in np.array_split(ranked, math.ceil(rows / size)):
        block_law = law.take(np.s_[:, :, block]) if law.row_axes[2:] == (rows,) else law
        parts.append(rule(h[:, block], ends[:, block], block_law))
    return np.asarray(np.concatenate(parts, axis=-1)[..., np.argsort(ranked)])


def _off_zero(limits: Array, law: Spherical) -> Array:
    # Only a user's generator can be far narrower than the normal, and that has no shapes.
    scale = 1.0 if law.varies else min(law.typical_radius, 1.0)
    return np.asarray(np.maximum(limits, _NEAREST * scale))


def half_plane(limits: Array, law: Spherical) -> Walls:
    """Return K for one wall of a law in the plane that has knots."""
    h = _off_zero(limits, law)
    beyond, density, slope = _integrals(h, np.full(h.shape, np.inf), law)
    return Walls(np.concatenate([-beyond, density], axis=1), -h * slope[:1])


def plane(limits: Array, rho: Array, law: Spherical) -> Walls:
    """Return K for two walls of a law in the plane that is consistent or has knots."""
    h = _off_zero(limits, law)
    variance = np.maximum((1 - rho) * (1 + rho), LEAST_VARIANCE)
    root = np.sqrt(variance)
    # Each wall ends at the corner, this far along it from its foot.
    along = (h[::-1] - rho * h) / root
    ratios, square = along / h, h[:1] ** 2 + along[:1] ** 2
    beyond, density, slope = _integrals(h, np.arcsinh(ratios), law)
    outside = law.radial_sf(np.sqrt(square)) / (2 * math.pi)
    corner = np.exp(law.take(slice(1)).slopes(square)[0][0]) / root
    bends = h * slope[0]
    if law.consistent:
        # The far side of each foot is half of the margin's whole wall.
        excess, margin, bend = _one_wall(h[None], law.marginal(1).take(np.s_[:, None]))
        beyond += outside[:, None] * np.arctan(ratios) - 0.5 * excess
        density += 0.5 * margin
        bends -= 0.5 * bend[0]
    first, hessian = np.empty((len(beyond), 4, h.shape[1])), np.empty((9, h.shape[1]))
    first[:, 0], first[:, 1:3], first[:, 3] = -beyond[:, 0] - beyond[:, 1], density, outside / root
    hessian[0:5:4] = -bends - rho * corner
    hessian[1:4:2] = corner
    hessian[6:8] = hessian[2:6:3] = along[::-1] * (-corner / root)
    hessian[8] = (rho * first[0, 3] + corner * along[0] * along[1]) / variance
    return Walls(first, hessian.reshape(3, 3, -1))
