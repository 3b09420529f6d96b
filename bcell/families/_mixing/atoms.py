"""Mixing laws as many weighted atoms, and short Gauss rules made from those."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from bcell._typing import Array
from bcell.families._spherical import Mixing

#: Atoms whose log density is this far below the peak's are spaced too widely to sum.
RESOLVED = 660.0
_NODES, _WEIGHTS = special.roots_sh_legendre(16)
_LOBATTO = 0.5 + 0.5 * np.polynomial.chebyshev.chebpts2(16)
_LAST_TERMS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _LOBATTO - 1, 15))[-2:]


def discretise(
    log_density: Callable[[Array], Array],
    edges: Array,
    noise: Callable[[Array], Array] = np.zeros_like,
) -> tuple[Array, Array, Array]:
    """Return ordered nodes, with their log weights and log densities, fine enough to tilt.

    `noise` gives the rounding error of `log_density`, where that is unusually large.
    """
    low, width, top = edges[:-1], np.diff(edges), -math.inf
    done = []
    while len(low):
        if len(low) > 20_000:
            raise ValueError(
                "The density of 'mixing' is too rough to integrate. Give a piecewise smooth "
                "law, or approximate it by values and probabilities."
            )
        logs = log_density(low[:, None] + width[:, None] * _LOBATTO)
        highest = logs.max(axis=1)
        top = max(top, highest.max())
        with np.errstate(invalid="ignore"):
            error = np.abs((logs - highest[:, None]) @ _LAST_TERMS.T).max(axis=1)
            allowed = 1e-12 * (1 + np.abs(highest)) + noise(low) + noise(low + width)
            good = (error < allowed) & (highest - logs.min(axis=1) < 10)
        good |= (highest < top - RESOLVED) | (width < 1e-13 * (1 + np.abs(low)))
        done.append(np.column_stack([low[good], width[good]]))
        low, width = low[~good], 0.5 * width[~good]
        low, width = np.append(low, low + width), np.tile(width, 2)
    panels = np.concatenate(done)
    low, width = panels[np.argsort(panels[:, 0])].T
    nodes = (low[:, None] + width[:, None] * _NODES).ravel()
    logs = log_density(nodes)
    keep = logs > -np.inf
    return nodes[keep], (logs + np.log(np.outer(width, _WEIGHTS)).ravel())[keep], logs[keep]


def gauss_rule(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the Gauss rule of a discrete measure, by the Lanczos process."""
    if len(x) <= count:
        return x, weights
    mass = weights.sum()
    centre = weights @ x / mass
    basis, diagonal, beside = [np.sqrt(weights / mass)], [], list[float]()
    while True:
        vector = (x - centre) * basis[-1]
        diagonal.append(vector @ basis[-1])
        known = np.array(basis)
        for _ in range(2):
            vector -= (known @ vector) @ known
        norm = float(np.linalg.norm(vector))
        # The rule's error is in proportion to the squared norm of the next monic polynomial.
        if len(diagonal) == count or math.prod(beside) * norm < 1e-14:
            break
        beside.append(norm)
        basis.append(vector / norm)
    nodes, vectors = linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return centre + nodes, mass * vectors[0] ** 2


def short_rule(log_t: Array, log_weights: Array) -> Mixing:
    """Return a rule with few nodes that does the work of these atoms."""
    weights = special.softmax(log_weights)
    keep = weights > 1e-19
    log_t, weights = log_t[keep], weights[keep]
    # Normal probabilities are analytic in a strip about the axis of log t, so a bin needs
    # nodes in proportion to the digits that its share of the mass calls for.
    bins = np.floor(0.5 * (log_t - log_t[np.argmax(weights)]) + 0.5)
    rules = []
    for label in np.unique(bins):
        own = bins == label
        digits = 33 + math.log(weights[own].sum())
        if digits > -2:
            rules.append(gauss_rule(log_t[own], weights[own], 3 + int(0.72 * digits)))
    nodes, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
    return Mixing(np.exp(nodes), weights / weights.sum())
