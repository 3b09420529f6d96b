"""The Gibbs chain of a truncated elliptical law.

A cycle draws each coordinate of the standardised Z from its law given the others, by inverting that
law's distribution function at a fresh uniform. Let P be the inverse of the correlation matrix, and
g the density generator. Given the others, ``Z_k = centre + spread * E`` with

    centre = -sum(P_kj z_j, over j other than k) / P_kk,    spread = 1 / sqrt(P_kk).

Between its limits E has a density proportional to ``g(q + e**2)``, where

    q = z' (P - P_k P_k' / P_kk) z

is the squared Mahalanobis length of the others, and P_k is column k of P.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._distributions.sampling.exact import uniform
from bcell._distributions.sampling.full_conditional import conditional_quantile
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array


def gibbs(
    batch: TruncatedLaws, count: int, burn_in: int, thin: int, rng: np.random.Generator
) -> Array:
    """Return (count, p) states of one chain, for a batch of one row.

    The chain starts with each Z_k as near to 0 as its limits allow. After `burn_in` cycles, the
    last state of every `thin` cycles is kept. States are returned as t, which is ``log(y / nu)``
    for a Box-Cox law, and otherwise the variable itself.
    """
    if batch.p == 1:
        # With nothing to condition on, every state is an independent draw.
        odds = special.logit(uniform(rng, burn_in + count * thin))
        return quantile(batch, 0, odds[burn_in + thin - 1 :: thin])[:, None]
    # The chain needs no mass, but finding it refuses a rectangle that rounding would hide.
    batch = batch.normalized()
    lower_limits, upper_limits = batch.walls
    low = lower_limits[0].tolist()
    high = upper_limits[0].tolist()

    precision = np.linalg.inv(batch.corr)
    diagonal = np.diag(precision)
    spreads = (diagonal**-0.5).tolist()
    slopes = np.eye(batch.p) - precision / diagonal[:, None]  # row k gives the centre of Z_k
    # (p, p, p): entry k is the matrix of the quadratic form q for coordinate k.
    length_forms = precision - np.einsum("ki,kj,k->kij", precision, precision, 1 / diagonal)

    z = np.clip(0.0, low, high)
    states = np.empty((count, batch.p))
    for cycle in range(-burn_in, count * thin):
        for k, level in enumerate(uniform(rng, batch.p).tolist()):
            # The old value has no part in the centre or in q, except through rounding.
            z[k] = 0
            centre = float(slopes[k] @ z)
            q = max(float(z @ length_forms[k] @ z), 0)
            first = (low[k] - centre) / spreads[k]
            last = (high[k] - centre) / spreads[k]
            z[k] = centre + spreads[k] * conditional_quantile(batch.law, q, first, last, level)
        if cycle >= 0:
            states[cycle // thin] = z
    return batch.unstandardize(states, list(range(batch.p)))
