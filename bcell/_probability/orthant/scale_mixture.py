"""``K = P(Z < h)`` for three to ten walls, where Z is a scale mixture of normals.

Let ``Z = N / t``, with N normal with the correlation matrix C and t an independent positive
variable. For each set S of the m coordinates, define a curve in t:

    Q_S(t) = P(N_k < t h_k for every k outside S | N_S = t h_S).

Then K is the mean over t of the empty set's curve. Given ``N_S = t h_S``, the standardised limit of
another coordinate k is ``t b_Sk``, where the distance

    b_Sk = (h_k - C_kS inv(C_SS) h_S) / sqrt(1 - C_kS inv(C_SS) C_Sk)

is free of t (see `faces.conditional_limits`). So, with phi the standard normal density,

    Q_S'(t) = sum over k outside S of b_Sk phi(t b_Sk) Q_(S+k)(t),    and Q = 1 for the full set.

Integrating this, largest sets first, gives every curve on one grid. It can start from either end:

- At infinity ``Q_S`` is 1 if every ``b_Sk`` is positive, and otherwise 0. But a small b puts
  infinity far away, and so needs a long grid.
- At 0 it is the probability of a centred orthant, which is free of h. One pass from infinity finds
  those for any number of rows, which then need no larger t than the mixing law has.

The same curves give the face integrals from which `faces.derivatives` has the derivatives of K:

    M(S, a) = E[t**(2 a + |S|) exp(-t**2 q_S / 2) Q_S(t)] / sqrt((2 pi)**|S| det C_SS),

where ``q_S = h_S' inv(C_SS) h_S``.

An *edge* is a pair (S, k) with k outside S. Inside this file arrays have the sets or the edges
first, then the R rows, then the nodes of the grid, so that each step of the recursion reads one
block. A mean over t comes in D *variants*: itself, and its derivatives in the law's parameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bcell._probability.correlation import of_rows
from bcell._probability.faces.conditional_limits import AllFaces, sweep_all
from bcell._probability.faces.derivatives import needed_faces, orthant_from_faces
from bcell._probability.faces.subsets import Lattice, lattice, subsets
from bcell._probability.integral import Integral
from bcell._probability.orthant.mixing_grid import Averages, Grid, covering
from bcell._probability.orthant.ties import generic_limits
from bcell._typing import Array

#: The absolute error of K.
_ERROR = 1e-11
#: The normal density is below 1e-14 beyond this many standard deviations.
_REACH = 8.0
#: A grid is evenly spaced in t up to this many standard deviations of the narrowest density.
_EVEN = 2.0
#: A distance b is a tie, as good as 0, if ``t b`` is below this at a typical t. Its curve is
#: cheaper to reach from 0, and with two ties on one face it can only be reached from there.
_TIE = 1e-6
#: From this many rows on, their shorter grids repay the pass that finds the centred orthants.
_MANY_ROWS = 6
#: Face integrals carry up to ``t**3``. If they peak at more than this many times the typical t, the
#: grid must keep errors local.
_LATE_PEAK = 10.0
#: The floats in a block's largest array, so that it stays in the processor's cache.
_BLOCK = 2**16
#: The number of nodes in a usual grid, by which blocks are sized.
_USUAL_NODES = 64
#: The least exponent. Products of up to ten such densities are seldom subnormal, which is slow.
_LEAST_EXPONENT = -140.0
#: These keep the ends of a grid finite where a distance is 0: for a row, and for generic limits.
_TINY = 1e-300
_LEAST_GENERIC_DISTANCE = 1e-16
#: The Hessian reads the geometry of faces of up to this many walls.
_DEEPEST_LEVEL = 3


def mixture_orthant(limits: Array, corr: Array, averages: Averages, order: int) -> Integral:
    """Return K for finite `limits`, (R, m), and correlations of shape (m, m) or (R, m, m).

    `averages` takes the mean over t. If it also gives that mean's derivatives in some parameters of
    the mixing law, those follow the limits and the correlations among the result's arguments.
    """
    every_row = np.arange(len(limits))
    has_negative = limits.min(axis=1) < 0
    if corr.ndim > 2 or np.count_nonzero(~has_negative) < _MANY_ROWS:
        return Integral.concatenate(_batches(limits, corr, averages, order, every_row, None))

    # Rows with negative limits start from infinity, and must not cost the others their short grids.
    upward = every_row[~has_negative]
    downward = every_row[has_negative]
    parts = _batches(limits, corr, averages, order, upward, _centred_orthants(corr))
    if not len(downward):
        return Integral.concatenate(parts)
    parts += _batches(limits, corr, averages, order, downward, None)
    return Integral.concatenate(parts).take(np.argsort(np.append(upward, downward)))


def _batches(
    limits: Array, corr: Array, averages: Averages, order: int, rows: Array, at_zero: Array | None
) -> list[Integral]:
    """Return K for some `rows`, in batches that bound the memory of the faces' geometry."""
    size = max(_BLOCK // 2 ** (limits.shape[1] + 2), 1)
    parts = []
    for start in range(0, len(rows), size):
        chosen = rows[start : start + size]
        their_corr = of_rows(corr, chosen)
        parts.append(_Batch(limits[chosen], their_corr, chosen, averages, at_zero).orthant(order))
    return parts


class _Batch:
    """Rows whose faces are swept together.

    `positions` say where they stand among the rows of `averages`. If the `_centred_orthants` are
    given as `at_zero`, the recursion starts from there.
    """

    def __init__(
        self,
        limits: Array,
        corr: Array,
        positions: Array,
        averages: Averages,
        at_zero: Array | None,
    ) -> None:
        self._m = limits.shape[1]
        self._corr = corr
        self._positions = positions
        self._averages = averages
        self._at_zero = at_zero
        self._has_negative = bool(limits.min() < 0)
        self._faces = sweep_all(limits, corr)
        distances = np.abs(self._faces.wall_distances)
        #: (m, R). The first m edges leave the empty set, so their distances are the limits.
        self._limit_sizes = distances[: self._m]
        #: (R,), the distance that decides how long a row's grid must be.
        self._least = np.minimum.reduce(distances if at_zero is None else self._limit_sizes)

    def orthant(self, order: int) -> Integral:
        """Return K with its derivatives."""
        sets = lattice(self._m)
        means = self._means_in_blocks(order)
        count = len(means)
        constants = sets.normal_constants[:count] / np.sqrt(self._faces.determinant[:count])
        means *= constants[:, :, None, None]
        by_variant = means.T  # (D, powers, R, sets)
        integrals = {
            (size, a): by_variant[:, 2 * a + size, :, sets.levels[size]]
            for size, a in needed_faces(self._m, order)
        }
        sizes = range(min(_DEEPEST_LEVEL, self._m) + 1) if order == 2 else []
        levels = [self._faces.level(size) for size in sizes]
        return orthant_from_faces(levels, integrals, order, _ERROR)

    def _means_in_blocks(self, order: int) -> Array:
        """Return `_face_means` for all rows. Those that need similar grids share a block."""
        edges, rows = self._faces.wall_distances.shape
        size = max(_BLOCK // (_USUAL_NODES * edges), 1)
        if rows <= size:
            return self._means(slice(None), order)
        ranked = np.argsort(self._least)
        blocks = np.array_split(ranked, math.ceil(rows / size))
        means = np.concatenate([self._means(block, order) for block in blocks], axis=1)
        return means[:, np.argsort(ranked)]

    def _means(self, rows: Array | slice, order: int) -> Array:
        """Return `_face_means` for some rows, from one grid."""
        sets = lattice(self._m)
        b = self._faces.wall_distances[:, rows]
        least = float(self._least[rows].min())
        at_zero = self._at_zero
        if at_zero is None and least * self._averages.mean < _TIE:
            at_zero = _centred_orthants(of_rows(self._corr, rows))

        nearest_wall = float(self._limit_sizes[:, rows].min()) + _TINY
        if at_zero is None:
            initial = _at_infinity(sets, b)
            end = _REACH / least
        else:
            initial = at_zero
            end = min(_REACH / nearest_wall, self._averages.top)
        peaks_late = min(end, _EVEN / nearest_wall) > _LATE_PEAK * self._averages.mean
        # Negative limits make K small, and it should keep what relative accuracy it can.
        local = self._has_negative or peaks_late
        grid = covering(_even_until(self._faces, rows), end, local)

        curves = _integrate_curves(sets, b, initial, grid, from_zero=at_zero is not None)
        weights = self._averages.weights(grid, self._positions[rows])
        return _face_means(sets, curves, weights, grid, order)


def _even_until(faces: AllFaces, rows: Array | slice) -> float:
    """Return the t up to which a grid is evenly spaced.

    The narrowest density in t is that of the full set, whose q is at least every other q and b**2.
    """
    return _EVEN / math.sqrt(faces.squared_distance[-1, rows].max() + _TINY)


class _Curves(NamedTuple):
    """Functions of t on a grid. The lists run over the sizes of S, from 0 to m - 1."""

    probabilities: list[Array]  #: ``Q_S``: (sets, rows, nodes)
    slopes: list[Array]  #: ``sqrt(2 pi) Q_S'``, likewise
    gaussians: Array  #: ``exp(-(t b)**2 / 2)``: (edges, rows, nodes)


def _integrate_curves(
    sets: Lattice, b: Array, initial: Array, grid: Grid, from_zero: bool
) -> _Curves:
    """Run the recursion for the distances `b`, (edges, rows).

    `initial`, (sets, rows or 1), has the curves' values at the end of the grid where it starts.
    """
    rows = b.shape[1]
    nodes = len(grid.exponents)
    gaussians = ((b * b).reshape(-1, 1) @ grid.exponents[None]).reshape(-1, rows, nodes)
    np.maximum(gaussians, _LEAST_EXPONENT, out=gaussians)
    np.exp(gaussians, out=gaussians)
    factors = gaussians * b[:, :, None]
    initial = initial[:, :, None]

    probabilities: list[Array] = []
    slopes = []
    for level, edges, children in sets.steps:
        # The first sets lack one wall, so each has one edge, to the full set, whose Q is 1.
        slope = factors[edges]
        if probabilities:
            terms = probabilities[-1].take(children, axis=0)  # (sets, other walls, rows, nodes)
            terms *= slope.reshape(terms.shape)
            slope = np.add.reduce(terms, axis=1)
        probability = grid.integrate(slope.reshape(-1, nodes), from_zero).reshape(slope.shape)
        probability += initial[level]
        probabilities.append(probability)
        slopes.append(slope)
    return _Curves(probabilities[::-1], slopes[::-1], gaussians)


def _at_infinity(sets: Lattice, b: Array) -> Array:
    """Return ``Q_S`` at infinity, for all sets but the full one: (sets, rows)."""
    return np.asarray(np.minimum.reduceat(b, sets.first_edges) > 0)


def _centred_orthants(corr: Array) -> Array:
    """Return ``Q_S(0)`` for all sets but the full one: (sets, 1), or (sets, R) for R matrices.

    Since they are free of the limits, any limits without ties serve to find them.
    """
    m = corr.shape[-1]
    sets = lattice(m)
    limits = generic_limits(m)[None]
    if corr.ndim > 2:
        limits = limits.repeat(len(corr), axis=0)
    faces = sweep_all(limits, corr)
    b = faces.wall_distances
    least = max(float(np.abs(b).min()), _LEAST_GENERIC_DISTANCE)
    grid = covering(_even_until(faces, slice(None)), _REACH / least, local=False)
    at_infinity = _at_infinity(sets, b)
    slopes = _integrate_curves(sets, b, at_infinity, grid, from_zero=False).slopes
    return np.asarray(at_infinity - np.concatenate(slopes) @ grid.total)


def _face_means(sets: Lattice, curves: _Curves, weights: Array, grid: Grid, order: int) -> Array:
    """Return the means of ``t**p exp(-t**2 q_S / 2) Q_S(t)`` for p from 0 to 3: (sets, rows, p, D).

    `weights` give the D variants of the mean, and are (D, nodes) or (rows, D, nodes). The sets are
    those of up to ``2 * order`` walls.
    """
    probabilities, _, gaussians = curves
    m = len(probabilities)
    depth = min(2 * order, m)
    integrands = np.empty((sets.levels[depth].stop, *gaussians.shape[1:]))
    integrands[0] = probabilities[0][0]
    # A set's q is its parent's plus the b**2 of the edge between them, so the gaussians multiply.
    of_parents = None
    for size in range(1, depth + 1):
        of_sets = gaussians.take(sets.edge_from_parent[size], axis=0)
        if of_parents is not None:
            of_sets *= of_parents.take(subsets(m, size).parent, axis=0)
        probability = probabilities[size] if size < m else 1.0
        np.multiply(of_sets, probability, out=integrands[sets.levels[size]])
        of_parents = of_sets

    count, rows, nodes = integrands.shape
    with_powers = weights[..., None, :, :] * grid.powers[:, None]  # (..., p, D, nodes)
    with_powers = with_powers.reshape(*weights.shape[:-2], -1, nodes)
    if weights.ndim == 2:
        means = integrands.reshape(-1, nodes) @ with_powers.T
    else:
        means = (integrands.swapaxes(0, 1) @ with_powers.swapaxes(1, 2)).swapaxes(0, 1)
    return np.asarray(means).reshape(count, rows, len(grid.powers), -1)
