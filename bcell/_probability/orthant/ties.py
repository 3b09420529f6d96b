"""Limits at which the recursions over faces are indeterminate.

If the foot of the perpendicular on a face lies on two more walls at once, only the ratio of
their vanishing distances decides the result. K itself is smooth there, so the mean over two
opposite small shifts gives it to second order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bcell._probability.faces.derivatives import Orthant
from bcell._typing import Array


def around(rule: Callable[[Array], Orthant], limits: Array, step: float) -> Orthant:
    """Return the mean of `rule` on the two sides of `limits`, in no special direction."""
    shift = step * np.sqrt(1 + 6 * (np.arange(1, limits.shape[1] + 1) * 0.6180339887 % 1))
    one, other = rule(limits + shift), rule(limits - shift)
    gradient, hessian = (
        None if a is None or b is None else 0.5 * (a + b)
        for a, b in ((one.gradient, other.gradient), (one.hessian, other.hessian))
    )
    return Orthant(0.5 * (one.value + other.value), gradient, hessian, one.error)
