"""Up to ten walls, for any generator: the volume of the orthant within each ball.

Let ``V_S(r)`` be the volume of the face S, of dimension n, within distance r of the foot of
the perpendicular on it, and ``b_k`` the distances from there to the other walls. Splitting it
into cones shows that the derivative of ``V_S / r**n`` is minus the sum of
``b_k V_{S + k} / r**(n + 1)``. All faces share one grid in u, the squared distance from the
centre, which is broken wherever the ball first meets a face. K is the integral of ``-V G'``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._probability.faces.conditional_limits import Level, sweep
from bcell._probability.faces.derivatives import Faces, Orthant, assemble, needed
from bcell._probability.orthant.ties import around
from bcell._probability.radial_panels import knots, panel, span
from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

_NODES = 12
_ERROR = 1e-9
#: Above this dimension, powers of the radius could leave the range of a float.
_MOST_DIMENSIONS = 12


class _Grid(NamedTuple):
    """Nodes as ``start + offset``, so that their distance from a break stays exact."""

    start: Array
    offset: Array
    step: Array  #: the derivative of u in each panel's own coordinate

    def running(self, values: Array) -> Array:
        """Integrate each row from u = 0 to every node."""
        rule, parts = panel(_NODES), (values * self.step).reshape(-1, _NODES)
        totals = (parts @ rule.weights).reshape(len(values), -1)
        before = np.zeros(totals.shape)
        totals[:, :-1].cumsum(axis=1, out=before[:, 1:])
        return np.asarray(parts @ rule.running + before.reshape(-1, 1)).reshape(values.shape)


def _grid(breaks: Array) -> _Grid:
    """Return panels between the sorted breaks.

    With g the gap to the previous break, ``offset = g sinh(s)**2`` removes the square root
    at this break and keeps that of the previous one at a fixed distance.
    """
    width = np.diff(breaks)
    gap = np.minimum(np.append(width[0], width[:-1]), width)
    length = np.arcsinh(np.sqrt(width / gap))
    counts = np.ceil(length).astype(int)
    own = np.repeat(np.arange(len(width)), counts)
    rank = np.arange(len(own)) - (counts.cumsum() - counts)[own]
    piece, gap = (length / counts)[own, None], gap[own, None]
    s = piece * (rank[:, None] + panel(_NODES).nodes)
    offset, step = gap * np.sinh(s) ** 2, gap * piece * np.sinh(2 * s)
    return _Grid(np.repeat(breaks[own], _NODES), offset.ravel(), step.ravel())


def _ball(dim: int) -> float:
    return math.exp(log_sphere(dim)) / dim if dim else 1.0


def _volumes(levels: list[Level], distances: list[Array], grid: _Grid, dim: int) -> list[Array]:
    """Return each face's volume at the nodes, by level."""
    m = len(levels) - 1
    volumes = [np.empty(0)] * (m + 1)
    for size in reversed(range(m + 1)):
        level, n = levels[size], dim - size
        square = level.square[0][:, None]
        met = grid.start >= square
        r2 = np.where(met, (grid.start - square) + grid.offset, 1.0)
        power, share = r2 ** (n / 2), np.full((len(square), 1), _ball(n))
        if size < m:
            sets, b, larger = level.sets, distances[size], levels[size + 1].square[0]
            child = sets.child[sets.rest]
            # A distance must agree with the breaks to the last digit, however small it is.
            cones = np.zeros((len(square), len(larger)))
            cones[sets.rest[0], child] = np.copysign(np.sqrt(np.abs(larger[child] - square)), b)
            share *= (b > 0).all(axis=1, keepdims=True)
            share = share - 0.5 * grid.running(cones @ volumes[size + 1] * met / power / r2)
        volumes[size] = share * power * met
    return volumes


def solid(
    limits: Array, corr: Array, laws: Sequence[Spherical], order: int, shifted: bool = False
) -> Orthant:
    """Return K for a single row of limits."""
    m = limits.shape[1]
    if laws[0].dim > _MOST_DIMENSIONS:
        laws = [law.marginal(max(m, 3)) for law in laws]
    dim, unit = laws[0].dim, math.exp(span(laws[0])[1])
    scaled = np.where(np.abs(limits) < 1e-11 * unit, 1e-11, limits / unit)
    levels = sweep(scaled, corr, m)
    distances = [level.limits()[0] for level in levels[:-1]]
    radii = np.clip(knots(laws[0]) / unit, 1e-6, 1e15) ** 2
    if not shifted and any(
        ((b * b < 1e-11 * level.square.T) & (radii[-1] > level.square.T)).any()
        or (np.abs(b) < 1e-13).any()
        for b, level in zip(distances, levels, strict=False)
    ):
        mean = around(lambda h: solid(h, corr, laws, order, True), limits, 2e-5 * unit)
        return mean._replace(error=1e-7)
    breaks = np.concatenate([radii, *(level.square[0] for level in levels)])
    grid = _grid(np.unique(breaks[breaks <= radii[-1]]))
    volumes = _volumes(levels, distances, grid, dim)

    u = grid.start + grid.offset
    weights = (grid.step.reshape(-1, _NODES) * panel(_NODES).weights).ravel()
    with np.errstate(all="ignore"):
        value, first, second = np.array([law.slopes(u * unit**2) for law in laws]).swapaxes(0, 1)
        density = np.exp(value + dim * math.log(unit))
        kernels = {-1: 0.5 * density, 0: -density * first * unit**2}
        if order == 2:
            kernels[1] = 2 * density[:1] * (first * first + second)[:1] * unit**4
    faces: Faces = {}
    for size, power in needed(m, order):
        volume = volumes[size] if power > -2 else 0.5 * grid.running(volumes[size])
        kernel = np.nan_to_num(kernels[max(power, -1)]) * weights
        face = kernel @ volume.T / (np.sqrt(levels[size].det) * unit ** (2 * power + size))
        faces[size, power] = face[:, None]
    # The rule misses the same share of the whole mass, mostly in the far tail of the radius.
    whole = np.nan_to_num(kernels[0]) @ (weights * u ** (dim / 2)) * _ball(dim)
    last = volumes[0][0, -1] / (u[-1] ** (dim / 2) * _ball(dim))
    faces[0, 0] += ((1 - whole) * last)[:, None, None]
    levels = [level._replace(vector=level.vector * unit) for level in levels]
    return assemble(levels, faces, order, _ERROR)
