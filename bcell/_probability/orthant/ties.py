"""Limits at which the recursions over faces are indeterminate.

The foot of a face is the point of its plane that is nearest to the centre. If it lies on two more
walls at once, only the ratio of their vanishing distances decides what a recursion gives. The
probability itself is smooth there, so it can be had from limits in no special position.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from bcell._probability.integral import Integral
from bcell._typing import Array

#: The fractional parts of the multiples of the golden ratio stay well apart.
_GOLDEN = 0.6180339887


@cache
def generic_limits(m: int) -> Array:
    """Return `m` limits between 1 and ``sqrt(7)`` that stand in no simple ratio to one another."""
    fractions = np.arange(1, m + 1) * _GOLDEN % 1
    return np.asarray(np.sqrt(1 + 6 * fractions))


def mean_of_two_sides(rule: Callable[[Array], Integral], limits: Array, step: float) -> Integral:
    """Return the mean of `rule` at two opposite shifts of `limits`, in no special direction.

    It differs from the integral at the limits themselves by a term in the square of `step`.
    """
    shift = step * generic_limits(limits.shape[1])
    above = rule(limits + shift)
    below = rule(limits - shift)
    return Integral._make(0.5 * (one + other) for one, other in zip(above, below, strict=True))
