"""What the rules for the probability of a rectangle return."""

from __future__ import annotations

from typing import NamedTuple

from bcell._typing import Array


class Orthant(NamedTuple):
    """``K = P(Z < h)`` for ``L`` laws and ``R`` rows of ``m`` limits.

    Derivatives are in ``Q = m + m (m - 1) / 2`` coordinates: the limits, then the
    correlations in the order of ``numpy.triu_indices(m, 1)``.
    """

    value: Array  #: (L, R)
    gradient: Array | None  #: (L, R, Q), from order 1
    hessian: Array | None  #: (R, Q, Q), for the first law only, at order 2
    error: float  #: estimated absolute error of `value`
