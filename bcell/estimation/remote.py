"""Maxima at which the covariates of the dispersion stand in for those of log mu.

Close to its wall a law depends on mu and sigma only through ``mu sigma**(1 / lambda)``, so
huge slopes in the two can cancel. The likelihood may have a maximum of that kind, far from
the ordinary one, at which neither set of slopes says anything about medians or spread.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import moment
from bcell.estimation.limits import CLOSE, on_ridge
from bcell.estimation.working import Objective, to_core

#: With more than this share of the cases close to the ridge, the slopes describe no quartile range.
_MANY = 0.25


def remote_responses(objective: Objective, x: Array) -> Array:
    """Tell for each response whether its dispersion's slopes take many cases close to the ridge."""
    layout, weights = objective.layout, objective.cases.groups[2]
    if not layout.slopes:
        return np.zeros(layout.p, dtype=bool)
    many = weights @ (objective.wall_distances(x) < CLOSE) > _MANY * weights.sum()
    many |= objective.on_partial_ridge(x)[objective.truncating] != 0
    # Exactly on the ridge the slopes have been moved into beta, where they keep their meaning.
    return np.asarray(many & ~on_ridge(to_core(layout, x)[layout.kappa], objective.gauge))


def is_remote(objective: Objective, x: Array) -> bool:
    return bool(remote_responses(objective, x).any())


def confounded(objective: Objective, x: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each response on the ridge, with changes of gamma that changes of beta can undo.

    The former are orthonormal columns; the latter give the same values in every row.
    """
    cases, kappa = objective.cases, to_core(objective.layout, x)[objective.layout.kappa]
    for k in np.flatnonzero(on_ridge(kappa, objective.gauge) & bool(len(cases.z))):
        # Both sets of covariates are white, so a shared direction has a singular value of 1.
        cross = moment(cases.x[k % len(cases.x)], cases.z, cases.weights)
        left, values, right = np.linalg.svd(cross, full_matrices=False)
        yield int(k), right[values > 1 - 1e-9].T, left[:, values > 1 - 1e-9]


def unconfounded(objective: Objective, x: Array) -> Array:
    """Return the same law, with beta carrying every slope that gamma cannot be told from."""
    layout, full = objective.layout, objective.layout.expand(x)
    for k, in_gamma, in_beta in confounded(objective, x):
        amount = full[layout.gamma[k]] @ in_gamma
        per_lambda = np.exp(full[layout.rho[k]]) / to_core(layout, x)[layout.kappa[k]]
        full[layout.gamma[k]] -= in_gamma @ amount
        full[layout.beta[k]] += in_beta @ amount * per_lambda
    return np.asarray(full[layout.free])


def tilted(objective: Objective, x: Array) -> Iterator[Array]:
    """Yield starts just off the ridge, with slopes moved from beta into gamma.

    That leaves the law on the ridge as it is, but changes which cases gain by leaving it.
    """
    layout, kappa = objective.layout, to_core(objective.layout, x)[objective.layout.kappa]
    for k, in_gamma, in_beta in confounded(objective, x):
        for j, amount in product(range(in_gamma.shape[1]), (0.7, -0.7)):
            full = layout.expand(x)
            full[layout.gamma[k]] += amount * in_gamma[:, j]
            full[layout.beta[k]] -= amount * in_beta[:, j] * np.exp(full[layout.rho[k]]) / kappa[k]
            full[layout.kappa[k]] *= 0.98
            full[layout.rho[k]] -= 0.02
            yield np.asarray(full[layout.free])
