"""Polynomials that are orthonormal over the fitted cases, for ``poly``.

Let w_i be the number of cases that row i stands for. The monic polynomials that are orthogonal in
the inner product sum_i w_i f(x_i) g(x_i) follow the three-term recurrence (Forsythe 1957)

    P_-1 = 0,    P_0 = 1,    P_k+1 = (x - alpha_k) P_k - (N_k / N_k-1) P_k-1,

    N_k = sum_i w_i P_k(x_i)^2,    alpha_k = sum_i w_i x_i P_k(x_i)^2 / N_k.

The columns are P_k / sqrt(N_k) for k = 1, ..., degree. A fit keeps the alpha_k and the N_k, which
it calls ``norms``, so that new rows get the same polynomials.
"""

from typing import Any

import numpy as np

from bcell._tables.sizes import check_basis
from bcell._typing import Array


def _next_polynomial(
    x: Array, previous: Array, current: Array, k: int, alpha: Any, norms: Any
) -> Array:
    """Return P_k+1 at `x`, given the `previous` polynomial P_k-1 and the `current` P_k there."""
    # At k = 0 the ratio of norms has no meaning, and multiplies P_-1 = 0.
    return np.asarray((x - alpha[k]) * current - norms[k] / norms[k - 1] * previous)


def learn_poly(
    x: Array, counts: Array | None, /, degree: int = 1, raw: bool = False
) -> dict[str, Any]:
    """Learn the recurrence from the (n,) fitted values. `raw` asks for plain powers instead."""
    if not 0 < degree < len(np.unique(x)):
        raise ValueError("the degree must be from 1 to one below the number of distinct values")
    check_basis(len(x), degree)
    if raw:
        return {"degree": degree}
    weights = np.ones_like(x) if counts is None else counts
    alpha = []
    norms = [float(weights.sum())]
    previous = np.zeros_like(x)
    current = np.ones_like(x)
    for k in range(degree):
        alpha.append(float((weights * x) @ current**2 / norms[k]))
        following = _next_polynomial(x, previous, current, k, alpha, norms)
        norms.append(float(weights @ following**2))
        previous = current
        current = following
    return {"degree": degree, "alpha": alpha, "norms": norms}


def apply_poly(x: Array, degree: int, alpha: Any = None, norms: Any = None) -> Array:
    """Return the (n, degree) columns at `x`. Without `alpha` they are x, x^2 and so on."""
    if alpha is None:
        return x[:, None] ** np.arange(1, degree + 1)
    columns = np.empty((len(x), degree))
    previous = np.zeros_like(x)
    current = np.ones_like(x)
    for k in range(degree):
        following = _next_polynomial(x, previous, current, k, alpha, norms)
        columns[:, k] = following / np.sqrt(norms[k + 1])
        previous = current
        current = following
    return columns
