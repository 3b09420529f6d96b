"""The allowance that the scale needs for what mu has used up.

A joint mode takes the residuals for the errors, and so finds too small a scale: by a third of the
variance if groups of three have intercepts of their own. Integrating mu's unknowns out instead
adds ``sum(h log sigma)``, where h is each case's leverage. For the log-normal model that is REML.
"""

from __future__ import annotations

import numpy as np

from bcell._smoothing.marginal import Choice
from bcell._smoothing.unknowns import Unknowns
from bcell._typing import Array


def _variances(unknowns: Unknowns, choice: Choice, k: int) -> tuple[Array, float]:
    """Return the variance of each case's log mu, and the degrees of freedom that mu uses."""
    (at, columns), solution = unknowns.design("mu", k), choice.solution
    covariance, effects = solution.root @ solution.root[at].T, list(unknowns.effects_in("mu", k))
    variances = np.einsum("kn,kn->n", covariance[at] @ columns, columns)
    for i, own in enumerate(effects):
        variances += solution.variances[own] + 2 * np.einsum("nk,kn->n", covariance[own], columns)
        for other in effects[:i]:
            variances += 2 * np.einsum("nk,nk->n", solution.root[own], solution.root[other])
    used = np.unique(np.concatenate([at, *effects]))
    return np.maximum(variances, 0), float(choice.edf[used].sum())


def allowance(unknowns: Unknowns, choice: Choice, centre: Array) -> Array:
    """Return the gradient of ``sum(h log sigma)`` in the unknowns."""
    objective, out = unknowns.objective_at(centre), np.zeros(unknowns.size)
    cases, x = objective.cases, unknowns.x(centre)
    # Near its wall a response's spread no longer follows sigma, which could then grow without end.
    following = 1 - objective.kappa(x) ** 2
    for k in range(unknowns.layout.p):
        (at, columns), effects = unknowns.design("scale", k), list(unknowns.effects_in("scale", k))
        logs = x[at] @ columns + sum(centre[own] for own in effects)
        leverages, df = _variances(unknowns, choice, k)
        leverages *= np.exp(2 * (logs.min() - logs)) * (
            1 if cases.weights is None else cases.weights
        )
        if cases.ends is not None:
            leverages *= np.isfinite(cases.ends[:, k]).mean(axis=0)
        leverages *= following[k] * df / max(leverages.sum(), np.finfo(float).tiny)
        out[at] += columns @ leverages
        for own in effects:
            out += np.bincount(own, leverages, len(out))
    return out
