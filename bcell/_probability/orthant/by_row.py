"""``P(Z < h)`` from the normaliser, for rows that may each have their own shapes."""

from __future__ import annotations

import numpy as np

from bcell._probability.orthant.dispatch import orthant
from bcell._probability.orthant.log_mass import Rule, log_mass
from bcell._probability.row_laws import pick
from bcell._typing import Array
from bcell.families._spherical import Spherical


def orthants(limits: Array, corr: Array, law: Spherical) -> tuple[Array, float]:
    """Return the probability for each row of limits, and the largest absolute error."""
    if law.varies:
        table, error = by_shapes(limits, corr, law, 0)
        return table[:, 0], error
    result = orthant(limits, corr, [law])
    return result.value[0], result.error


def by_shapes(limits: Array, corr: Array, law: Spherical, order: int) -> tuple[Array, float]:
    """Return a table with the probabilities in its first column, and their largest error.

    At order 1 the slopes follow: in the limits, the correlations and any working shapes.
    """
    m, negative = limits.shape[1], limits < 0
    if law.varies and negative.any() and (law.consistent or law.whole.dim <= 2):
        # Closed forms in the shapes need limits of at least 0, which a complement provides.
        own = np.arange(m) == negative.any(axis=0).argmax()
        sign, rows = np.where(negative & own, -1.0, 1.0), np.flatnonzero(negative[:, own])
        turned = corr * sign[:, None] * sign[:, :, None]
        table, error = by_shapes(limits * sign, turned, law, order)
        free = np.where(own, np.inf, limits[rows])
        whole, other = by_shapes(free, pick(corr, rows), law.take(rows), order)
        if order:
            j, k = np.triu_indices(m, 1)
            table[:, 1 : 1 + m + len(j)] *= np.hstack([sign, sign[:, j] * sign[:, k]])
        table[rows] = whole - table[rows]
        return table, error + other
    matrices = corr.reshape(-1, m, m).transpose(1, 2, 0)
    # A probability that rounding leaves nothing of has no finite log.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        logs = log_mass(limits.T, matrices, law, order, Rule())
        relative = [
            logs.error,
            np.ones(len(limits)),
            *([] if logs.gradient is None else logs.gradient),
        ]
        table = np.nan_to_num(np.exp(logs.value) * np.array(relative))
    return table[1:].T, float(table[0].max(initial=0))
