"""One or two walls, for any generator and many rows at once.

What lies beyond a wall at distance h is an integral along it of the radius's survival
function, a generalisation of Owen's T. In ``v``, with ``r = h cosh v``, it is smooth.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._probability.faces.conditional_limits import sweep
from bcell._probability.faces.derivatives import FaceIntegrals, orthant_from_faces
from bcell._probability.integral import Integral
from bcell._probability.law_derivatives import NearbyLaws, from_variants
from bcell._probability.radial_panels import knots, log_radii, panel
from bcell._typing import Array

_ERROR = 1e-12


def line(limits: Array, corr: Array, nearby: NearbyLaws, order: int) -> Integral:
    """Return K for one wall."""
    laws = [law if law.dim == 1 else law.marginal(1) for law in nearby.laws]
    value = np.array([law.cdf(limits[:, 0]) for law in laws])
    if not order:
        return from_variants(nearby.variants(value), None, None, 1e-15)
    u = np.maximum(limits * limits, 1e-200)
    density = np.exp([law.log_density(u) for law in laws])
    bend = (2 * limits * density[0] * laws[0].slopes(u)[1])[:, None] if order == 2 else None
    return from_variants(nearby.variants(value), nearby.variants(density), bend, 1e-15)


def plane(limits: Array, corr: Array, nearby: NearbyLaws, order: int) -> Integral:
    """Return K for one or two walls."""
    laws = [law if law.dim == 2 else law.marginal(2) for law in nearby.laws]
    (rows, m), (_, mode, top) = limits.shape, log_radii(laws[0])
    floor = 1e-14 * math.exp(mode)
    limits = np.where(np.abs(limits) < floor, floor, limits)
    levels = sweep(limits, corr, m)
    h = limits.ravel()
    size = np.abs(h)
    # Each wall ends at the corner, this far along it from its nearest point.
    corner = levels[1].wall_distances().ravel() if m == 2 else np.full(rows, np.inf)
    split = np.arcsinh(np.abs(corner) / size)

    end = np.arccosh(np.maximum(math.exp(top) / size, 2))
    end = np.minimum(end, 33 + np.maximum(mode - np.log(size), 0))
    # A scale mixture is analytic in a strip about v's axis, so equal panels serve it.
    radii = knots(laws[0]) if laws[0].mixing() is None else np.empty(0)
    edges = np.empty((len(h), math.ceil(end.max()) + 2 + len(radii)))
    edges[:] = np.arange(edges.shape[1])
    edges[:, -1] = split
    edges[:, -1 - len(radii) : -1] = np.arccosh(np.maximum(radii / size[:, None], 1))
    edges = np.sort(np.minimum(edges, end[:, None]), axis=1)
    low, high = edges[:, :-1], edges[:, 1:]
    copies = np.where(low >= split[:, None], 1, 2 * (corner > 0)[:, None])
    width = (high - low) * (copies > 0)
    wall, at = np.nonzero(width)
    rule, width = panel(12), width[wall, at]
    cosh = np.cosh(low[wall, at][:, None] + width[:, None] * rule.nodes)
    r, width = size[wall][:, None] * cosh, width * copies[wall, at]

    def along(values: Array) -> Array:
        return np.bincount(wall, (values @ rule.weights) * width, len(h)).reshape(rows, m)

    beyond = np.array([along(law.radial_sf(r) / cosh) for law in laws]) * np.sign(limits)
    value = (limits > 0).all(axis=1) - beyond.sum(axis=2) / (2 * math.pi)
    faces: FaceIntegrals = {(0, 0): value[:, :, None]}
    if order:
        u = r * r
        log_density, slope, _ = laws[0].slopes(u)
        density = [np.exp(log_density) * r, *(np.exp(law.log_density(u)) * r for law in laws[1:])]
        faces[1, 0] = np.array([along(values) for values in density])
        faces[1, 1] = along(-2 * slope * density[0])[None]
    if order and m == 2:
        square, root = levels[2].squared_distance, np.sqrt(levels[2].determinant)
        tails = np.array([law.radial_sf(np.sqrt(square)) for law in laws])
        faces[2, -1] = tails / (2 * math.pi * root)
        faces[2, 0] = np.exp(laws[0].log_density(square))[None] / root
    for key in {(0, 0), (1, 0), (2, -1)} & set(faces):
        faces[key] = nearby.variants(faces[key])
    return orthant_from_faces(levels, faces, order, _ERROR)
