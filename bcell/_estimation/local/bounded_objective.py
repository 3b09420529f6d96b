"""What Newton's method is told about the function that it maximises."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bcell._likelihood.expansion import Expansion
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: A coordinate that was stepped onto a bound is within this rounding error of it.
_ON_BOUND = 1e-12


class BoundedObjective(NamedTuple):
    """A box-constrained objective, with its gradient, Hessian and step scales.

    Every array has one entry for each coordinate of the point x. The fields with defaults serve
    objectives whose maximum may lie at infinity, or whose values are approximate.
    """

    #: What the run is recorded as having maximised. Newton's method itself never looks at it.
    objective: Objective
    #: ``expand(x, floor)`` gives the value, gradient and Hessian. It gives `OUTSIDE` where the
    #: function is minus infinity, and may do so wherever the value is below `floor`.
    expand: Callable[[Array, float], Expansion]
    lower: Array
    upper: Array
    #: The size of a large step from x in each coordinate. The trust region is measured in these.
    units: Callable[[Array], Array]
    #: ``move(x, step)`` takes a step, which it may bend to follow a known valley.
    move: Callable[[Array, Array], Array] = np.add
    #: Further bounds that depend on x: 1 where a coordinate may not rise, -1 where it may not
    #: fall, and otherwise 0.
    barred: Callable[[Array], Array] = np.zeros_like
    #: A looser tolerance for a run that is slow or barred, if x is on the way to a maximum at
    #: infinity. Otherwise it is 0.
    limit_tolerance: Callable[[Array], float] = lambda x: 0.0
    #: Whether the function rises without bound from x.
    unbounded: Callable[[Array], bool] = lambda x: False
    #: Given x and the Newton decrement there, whether the run is sure never to converge.
    endless: Callable[[Array, float], bool] = lambda x, decrement: False
    #: The number of summands in the value, each of which has its rounding error.
    n_summands: float = 1.0
    #: Whether a value may seem to fall by as much as its estimated error, `Expansion.error`.
    inexact_values: bool = False
    #: If the derivatives are inexact too, the tightest tolerance that they can bear. Otherwise 0.
    gradient_noise: float = 0.0


def snap_to_bounds(x: Array, lower: Array, upper: Array) -> Array:
    """Return x within its bounds, and exactly on any that it has reached but for rounding error."""
    x = np.where(x < lower + _ON_BOUND, lower, x)
    return np.where(x > upper - _ON_BOUND, upper, x)
