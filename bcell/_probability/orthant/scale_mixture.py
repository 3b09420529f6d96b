"""Up to ten walls, for scale mixtures of normals.

For normal Z let ``Q_S(t) = P(Z < t h | Z_S = t h_S)``. With ``t b`` the standardised limits
of the other walls, ``Q_S'(t)`` is the sum over k of ``b_k phi(t b_k) Q_{S + k}(t)``. Integrating,
largest sets first, gives every curve on one grid, and K is ``E[Q(t)]``.

At infinity a curve is 0 or 1, but a small b puts infinity far away. At 0 it is the probability
of a centred orthant, which is free of h: one pass from infinity finds those for any number of
rows, which then need no larger t than the mixing law has.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bcell._probability.faces.conditional_limits import Lattice, Level, lattice, sets, sweep_all
from bcell._probability.faces.derivatives import Orthant, assemble, joined, needed
from bcell._probability.orthant.mixing_grid import Averages, Grid, covering
from bcell._typing import Array

_ERROR = 1e-11
#: The normal density is below 1e-14 beyond this many standard deviations.
_REACH = 8.0
#: A grid is even in t up to this many standard deviations of the narrowest density.
_EVEN = 2.0
#: In standard deviations. A face's foot so near another wall is cheaper to reach from 0, and if
#: it lies on two walls at once it can only be reached from there.
_TIE = 1e-6
#: From this many rows on, their shorter grids repay the pass that finds the centred orthants.
_MANY = 6
#: Faces carry up to ``t**3``. If that peaks at more than this many typical t, errors must be local.
_GROWTH = 10.0
#: The floats in a block's largest array, so that it stays in the processor's cache.
_BLOCK = 2**16
#: The least exponent. Products of up to ten such densities are seldom subnormal, which is slow.
_FLOOR = -140.0


class _Curves(NamedTuple):
    """Functions of t for some rows, each of shape (sets, rows, nodes)."""

    shares: list[Array]  #: ``Q_S``, by the size of S
    gaussians: Array  #: ``exp(-(t b)**2 / 2)``, by edge of the lattice
    changes: list[Array]  #: the integrand of each level


def _curves(plan: Lattice, b: Array, anchors: Array, grid: Grid, from_zero: bool) -> _Curves:
    """Integrate the recursion. `b` is (edges, rows), and `anchors` (sets, rows or 1)."""
    rows, nodes = b.shape[1], len(grid.exponents)
    gaussians = ((b * b).reshape(-1, 1) @ grid.exponents[None]).reshape(-1, rows, nodes)
    np.exp(np.maximum(gaussians, _FLOOR, out=gaussians), out=gaussians)
    weighted, anchors = gaussians * b[:, :, None], anchors[:, :, None]
    shares: list[Array] = []
    changes = []
    for own, edges, children in plan.steps:
        change = weighted[edges]
        if shares:
            terms = shares[-1].take(children, axis=0)
            terms *= change.reshape(terms.shape)
            change = np.add.reduce(terms, axis=1)
        share = grid.integrate(change.reshape(-1, nodes), from_zero).reshape(change.shape)
        share += anchors[own]
        shares.append(share)
        changes.append(change)
    return _Curves(shares[::-1], gaussians, changes[::-1])


def _at_infinity(plan: Lattice, b: Array) -> Array:
    return np.asarray(np.minimum.reduceat(b, plan.first_edges) > 0)


@cache
def _generic(m: int) -> Array:
    """Return limits in no special position, whatever the correlations."""
    return np.asarray(np.sqrt(1 + 6 * (np.arange(1, m + 1) * 0.6180339887 % 1)))[None]


def _at_zero(plan: Lattice, corr: Array) -> Array:
    """Return the centred orthant of every face: (sets, 1), or (sets, rows) for a stack."""
    limits = _generic(corr.shape[-1])
    swept = sweep_all(limits if corr.ndim == 2 else limits.repeat(len(corr), axis=0), corr)
    b, least = swept.distances, max(float(np.abs(swept.distances).min()), 1e-16)
    grid = covering(_EVEN / math.sqrt(swept.square.max()), _REACH / least, local=False)
    ends = _at_infinity(plan, b)
    changes = _curves(plan, b, ends, grid, from_zero=False).changes
    return np.asarray(ends - np.concatenate(changes) @ grid.total)


def _faces(plan: Lattice, curves: _Curves, weights: Array, grid: Grid, order: int) -> Array:
    """Return the averages of ``t**power exp(-(t d)**2 / 2) Q_S``: (sets, rows, 4 powers, D)."""
    shares, gaussians, _ = curves
    depth = min(2 * order, len(shares))
    densities = np.empty((plan.levels[depth].stop, *gaussians.shape[1:]))
    densities[0], heights = shares[0][0], gaussians
    for size in range(1, depth + 1):
        parents, edges = plan.paths[size]
        own = gaussians.take(edges, axis=0)
        if size > 1:
            own *= heights.take(parents, axis=0)
        heights = own
        share = shares[size] if size < len(shares) else 1.0
        np.multiply(own, share, out=densities[plan.levels[size]])
    count, rows, nodes = densities.shape
    powers = (weights[..., None, :, :] * grid.powers[:, None]).reshape(
        *weights.shape[:-2], -1, nodes
    )
    if weights.ndim == 2:
        return np.asarray(densities.reshape(-1, nodes) @ powers.T).reshape(count, rows, 4, -1)
    found = densities.swapaxes(0, 1) @ powers.swapaxes(1, 2)
    return np.asarray(found.swapaxes(0, 1)).reshape(count, rows, 4, -1)


def _batch(
    limits: Array, corr: Array, averages: Averages, order: int, places: Array, centred: Array | None
) -> Orthant:
    """Return the averages of K for rows that have these `places` in the whole."""
    rows, m = limits.shape
    plan, swept = lattice(m), sweep_all(limits, corr)
    b, sizes = swept.distances, np.abs(swept.distances)
    signed, from_zero = bool(limits.min() < 0), centred is not None
    least = np.minimum.reduce(sizes[:m] if from_zero else sizes)

    def integrate(own: Array | slice, among: Array | slice) -> Array:
        nearest, anchors, upward = float(least[own].min()), centred, from_zero
        if not upward and nearest * averages.mean < _TIE:
            anchors, upward = _at_zero(plan, corr if corr.ndim == 2 else corr[own]), True
        wall = float(sizes[:m, own].min()) + 1e-300
        end = min(_REACH / wall, averages.top) if upward else _REACH / nearest
        # Negative limits make K small, and it should keep what relative accuracy it can.
        local = signed or min(end, _EVEN / wall) > _GROWTH * averages.mean
        grid = covering(_EVEN / math.sqrt(swept.square[-1, own].max() + 1e-300), end, local)
        if anchors is None:
            anchors = _at_infinity(plan, b[:, own])
        curves = _curves(plan, b[:, own], anchors, grid, upward)
        return _faces(plan, curves, averages.weights(grid, among), grid, order)

    # Rows that need similar grids go together, in blocks sized for the usual 64 nodes.
    size = max(_BLOCK // (64 * len(b)), 1)
    if rows <= size:
        table = integrate(slice(None), places)
    else:
        ranked = np.argsort(least)
        blocks = np.array_split(ranked, math.ceil(rows / size))
        table = np.concatenate([integrate(own, places[own]) for own in blocks], axis=1)
        table = table[:, np.argsort(ranked)]

    table *= (plan.heights[: len(table)] / np.sqrt(swept.det[: len(table)]))[:, :, None, None]
    table = table.T
    faces = {(k, a): table[:, 2 * a + k, :, plan.levels[k]] for k, a in needed(m, order)}
    levels = [
        Level(
            sets(m, k),
            swept.matrix[..., own, :, :],
            swept.vector[:, own],
            swept.square[own].T,
            swept.det[own].T,
        )
        for k, own in enumerate(plan.levels[: 4 if order == 2 else 0])
    ]
    return assemble(levels, faces, order, _ERROR)


def mixture(limits: Array, corr: Array, averages: Averages, order: int) -> Orthant:
    """Return each of the `averages` of the normal K, in place of the laws of an `Orthant`."""
    rows, m = limits.shape
    shared, signed, parts = corr.ndim == 2, limits.min(axis=1) < 0, []
    many = shared and (~signed).sum() >= _MANY
    # Rows with negative limits start from infinity, and must not cost the others their short grids.
    kinds = [np.flatnonzero(~signed), np.flatnonzero(signed)] if many else [np.arange(rows)]
    size = max(_BLOCK >> (m + 2), 1)
    for kind, centred in zip(
        kinds, [_at_zero(lattice(m), corr) if many else None, None], strict=False
    ):
        for first in range(0, len(kind), size):
            own = kind[first : first + size]
            parts.append(
                _batch(limits[own], corr if shared else corr[own], averages, order, own, centred)
            )
    whole = joined(parts)
    if not (many and signed.any()):
        return whole
    back = np.argsort(np.concatenate(kinds))
    gradient = None if whole.gradient is None else whole.gradient[:, back]
    hessian = None if whole.hessian is None else whole.hessian[back]
    return Orthant(whole.value[:, back], gradient, hessian, whole.error)
