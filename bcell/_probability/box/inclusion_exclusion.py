"""A box of three to ten coordinates, for a scale mixture of normals.

Holding coordinates tilts the mixing law and leaves a scale mixture. The box is a signed sum of
the orthants at its corners, each from `recursion`, whose error is absolute.
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from bcell._probability.box.records import Box, Logs, log_density
from bcell._probability.orthant.mixing_grid import Averages, Grid
from bcell._probability.orthant.scale_mixture import mixture
from bcell._typing import Array

#: The absolute error of an orthant's probability, as measured; its bound is 100 times as much.
_ERROR = 1e-13
#: Nothing of the normal law lies beyond this many standard deviations, or of a mixing law below
#: this share of its weight.
_REACH, _NO_WEIGHT = 9.0, 1e-17


class _Tilted:
    """The mixing laws of some rows, and their derivatives in the held length and the shapes."""

    def __init__(self, box: Box, order: int) -> None:
        held = box.law.dim - box.lower.shape[1]
        distinct, group = np.unique(box.law.working.T, axis=0, return_inverse=True)
        self._group = np.broadcast_to(group.ravel(), box.held.shape)
        self._place, self._order = np.zeros(len(box.held), dtype=int), order
        #: For each distinct shape: the stencil's weights, and its laws' nodes and tilted weights.
        self._laws: list[tuple[Array, list[tuple[Array, Array]]]] = []
        self.log_total, self.least = np.empty((2, len(box.held)))
        for i, shapes in enumerate(distinct):
            rows = np.flatnonzero(self._group == i)
            nearby, differences = box.law.at(shapes[:, None]).nearby(order)
            rules = [law.mixing() for law in nearby.each_row()]
            logs = [
                (t, np.log(w) + held * np.log(t) - 0.5 * box.held[rows, None] * t * t)
                for t, w in filter(None, rules)
            ]
            top = logs[0][1].max(axis=1, keepdims=True)
            top += np.log(np.exp(logs[0][1] - top).sum(axis=1, keepdims=True))
            self._laws.append((differences, [(t, np.exp(own - top)) for t, own in logs]))
            nodes, weights = self._laws[-1][1][0]
            self.least[rows] = np.where(weights > _NO_WEIGHT, nodes, np.inf).min(axis=1)
            self._place[rows], self.log_total[rows] = np.arange(len(rows)), top[:, 0]
        self.log_total -= 0.5 * held * math.log(2 * math.pi)

    def averages(self, rows: Array) -> Averages:
        """Return the mean, then its gradient, then its flattened Hessian, for these rows."""

        def weights(grid: Grid, among: Array | slice) -> Array:
            own, parts = rows[among], {}
            for i in set(self._group[own].tolist()):
                parts[i] = self._on(grid, i, self._place[own[self._group[own] == i]])
            out = np.empty((len(own), *parts[i].shape[1:]))
            for i, part in parts.items():
                out[self._group[own] == i] = part
            return out

        nodes, tilted = self._laws[0][1][0]
        top = max(laws[0][0].max() for _, laws in self._laws)
        return Averages(weights, float(np.median(tilted @ nodes)), float(top))

    def _on(self, grid: Grid, i: int, places: Array) -> Array:
        differences, laws = self._laws[i]
        # By derivative in the held length, derivative in the shapes, row and node of the grid.
        powers = np.arange(self._order + 1)[:, None, None]
        each = [(w[places] * (-0.5 * t * t) ** powers) @ grid.basis(t) for t, w in laws]
        table = np.tensordot(differences, each, 1).swapaxes(0, 1)
        if not self._order:
            return np.asarray(table[0].swapaxes(0, 1))
        count = len(table[0]) - 1 if self._order == 1 else math.isqrt(len(table[0]) - 1)
        rows = [table[0, 0], table[1, 0], *table[0, 1 : 1 + count]]
        if self._order == 2:
            rows += [table[2, 0], *table[1, 1 : 1 + count]]
            for j, bends in enumerate(np.split(table[0, 1 + count :], count) if count else ()):
                rows += [table[1, 1 + j], *bends]
        return np.stack(rows, axis=1)


def by_corners(box: Box, order: int) -> Logs:
    """Return the logs for a box in which every coordinate has a finite limit."""
    (count, m), tilted = box.lower.shape, _Tilted(box, order)
    (j, k), extra = np.triu_indices(m, 1), 1 + len(box.law.working)
    # Each coordinate is turned so that its interval lies in the lower tail, where it cancels least.
    turned = box.lower > -box.upper
    sign, reach = np.where(turned, -1.0, 1.0), _REACH / tilted.least[:, None]
    far, near = np.where(turned, [-box.upper, -box.lower], [box.lower, box.upper])
    out, total = Logs.empty(count, box.size, order), np.zeros(count)
    for choice in product(
        *([False, True][: 1 + own] for own in (far > -reach).any(axis=0).tolist())
    ):
        rows = np.flatnonzero((far > -reach)[:, choice].all(axis=1))
        if not len(rows):
            continue
        limits, own = np.where(choice, far, near)[rows], sign[rows]
        corr, parity = box.corr[rows] * own[:, None] * own[:, :, None], (-1) ** sum(choice)
        within = np.clip(limits, -reach[rows], reach[rows])
        value, gradient, hessian, _ = mixture(within, corr, tilted.averages(rows), order)
        total[rows] += parity * value[0]
        out.error[rows] += _ERROR
        if gradient is None:
            continue
        limit_places = np.arange(m) + m * (turned[rows] == choice)
        places = np.hstack([limit_places, np.tile(np.arange(2 * m, box.size), (len(rows), 1))])
        factor = np.hstack(
            [own * (within == limits), own[:, j] * own[:, k], own[:, [0] * extra] ** 2]
        )
        first = np.hstack([gradient[0], value[1 : 1 + extra].T])
        out.gradient[rows[:, None], places] += parity * factor * first
        if hessian is not None:
            mixed = gradient[1 : 1 + extra].swapaxes(0, 1)
            bends = value[1 + extra :].T.reshape(-1, extra, extra)
            second = np.block([[hessian, mixed.swapaxes(1, 2)], [mixed, bends]])
            second *= parity * factor[:, None] * factor[:, :, None]
            out.hessian[rows[:, None, None], places[:, :, None], places[:, None]] += second
    total = np.maximum(total, out.error)
    out.value[:] = tilted.log_total + np.log(total)
    for values in out[1:]:
        values /= total.reshape(-1, *[1] * (values.ndim - 1))
    if (held := box.law.dim - m) > 0:
        # Far enough out, the tilted law leaves the range of the mixing rule.
        exact = log_density(box.law.marginal(held), box.held, 0).value
        out.error[:] += np.abs(tilted.log_total - exact)
    return out.from_moments()
