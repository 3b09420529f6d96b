"""Up to ten walls, for scale mixtures of normals.

For normal Z let ``Q_S(t) = P(Z < t h | Z_S = t h_S)``. With ``t b`` the standardised limits
of the other walls, ``Q_S'(t)`` is the sum over k of ``b_k phi(t b_k) Q_{S + k}(t)``. Integrating
down from infinity, largest sets first, gives every curve on one grid, and K is ``E[Q(t)]``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bcell._normalizer.faces import Faces, Orthant, assemble, needed
from bcell._normalizer.panels import panel
from bcell._normalizer.sweeps import sweep
from bcell._normalizer.ties import around
from bcell._typing import Array
from bcell.families.spherical import Mixing

_NODES = 16
_RATIO = 1.9  # of a panel's two ends
_ERROR = 1e-11


def _on_grid(rules: Sequence[Mixing], edges: Array) -> Array:
    """Return weights on the grid that do the work of each mixing rule: (laws, nodes)."""
    t, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
    count = len(edges) - 1
    at = np.searchsorted(edges[1:-1], t)
    x = np.clip(2 * (t - edges[at]) / (edges[at + 1] - edges[at]) - 1, -1, 1)
    at += np.repeat(count * np.arange(len(rules)), [len(rule.nodes) for rule in rules])
    terms = weights[:, None] * np.cos(np.arccos(x)[:, None] * np.arange(_NODES))
    cells = at[:, None] * _NODES + np.arange(_NODES)
    moments = np.bincount(cells.ravel(), terms.ravel(), len(rules) * count * _NODES)
    return np.asarray(moments.reshape(-1, _NODES) @ panel(_NODES).series.T).reshape(len(rules), -1)


def _gaussian(square: Array, half: Array) -> Array:
    """Return ``exp(square * half)`` over a new last axis, without slow subnormal numbers."""
    exponent = square[..., None] * half
    return np.asarray(np.exp(np.maximum(exponent, -200, out=exponent), out=exponent))


def mixture(
    limits: Array, corr: Array, rules: Sequence[Mixing], order: int, shifted: bool = False
) -> Orthant:
    """Return K under each mixing rule."""
    rows, m = limits.shape
    levels = sweep(limits, corr, m)
    unit = 1 / float(rules[0].nodes @ rules[0].weights)
    distances = [level.limits() for level in levels[:-1]]
    sizes = np.abs(np.concatenate([b.ravel() for b in distances]))
    least = sizes.min()
    if least < 2e-7 * unit:
        if not shifted and any(
            ((np.abs(b) < 2e-7 * unit).sum(axis=2) > 1).any() for b in distances
        ):
            return around(lambda h: mixture(h, corr, rules, order, True), limits, 2e-6 * unit)
        distances = [np.where(np.abs(b) < 1e-13 * unit, 0, b) for b in distances]
        least = sizes[sizes >= 1e-13 * unit].min(initial=unit)

    # Near t = 0 every curve is close to a polynomial, so one panel reaches down to it.
    first = 1.5 / math.sqrt(levels[-1].square.max() + 1e-6 * unit**2)
    last = max(8.0 / least, *(rule.nodes.max() for rule in rules))
    count = max(math.ceil(math.log(last / first) / math.log(_RATIO)), 0) + 1
    edges = np.append(0, first * _RATIO ** np.arange(count))
    rule, width = panel(_NODES), (edges[1:] - edges[:-1])[:, None]
    t = (edges[:-1, None] + width * rule.nodes).ravel()
    half, step = -0.5 * t * t, np.repeat(width, _NODES) / math.sqrt(2 * math.pi)

    curves = [np.ones((rows, 1, len(t)))] * (m + 1)
    for size in reversed(range(m)):
        b, sets = distances[size], levels[size].sets
        terms = _gaussian(b * b, half)
        terms *= curves[size + 1][:, sets.child[sets.rest]]
        slope = ((b[:, :, None] @ terms)[:, :, 0] * step).reshape(-1, _NODES)
        totals = (slope @ rule.weights).reshape(-1, count)
        at_infinity = np.heaviside(b, 0.5).prod(axis=2).reshape(-1, 1)
        starts = at_infinity - totals[:, ::-1].cumsum(axis=1)[:, ::-1]
        curves[size] = (slope @ rule.running + starts.reshape(-1, 1)).reshape(rows, -1, len(t))

    weights = _on_grid(rules, edges)
    faces: Faces = {}
    densities = {0: curves[0]}
    for size, power in needed(m, order):
        level = levels[size]
        if size not in densities:
            height = (2 * math.pi) ** (-size / 2) / np.sqrt(level.det)[..., None]
            densities[size] = _gaussian(level.square, half) * curves[size] * height
        face = densities[size] @ (weights * t ** (2 * power + size)).T
        faces[size, power] = face.transpose(2, 0, 1)
    return assemble(levels, faces, order, _ERROR)
