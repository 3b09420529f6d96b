"""Finite differences in the estimated shapes, for whatever has no closed form in them.

Let F be a function of the k working coordinates s, h the step, and e_i the i-th unit vector. Write
``D(v) = F(s + h v) - F(s)``. The differences along one coordinate are central,

    F_i = (D(e_i) - D(-e_i)) / (2 h),        F_ii = (D(e_i) + D(-e_i)) / h**2,

unless it is a reciprocal within h of 0, below which the family is not defined. Then they are

    F_i = (4 D(e_i) - D(2 e_i)) / (2 h),     F_ii = (D(2 e_i) - 2 D(e_i)) / h**2.

Each pair of coordinates takes one more step:

    F_ij = (D(e_i + e_j) - D(e_i) - D(e_j)) / h**2.

`stencil` gives the steps with weights for the changes D. `nearby_shapes` gives the same points as
natural values, with weights for the values of F, for a caller that evaluates all of them at once.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families.base import Family

#: The step h. It balances rounding in the second difference against truncation.
_STEP = 1e-4


class Stencil(NamedTuple):
    """Steps to nearby shapes, and the weights of the changes that they make in a function.

    The two steps along each coordinate come first, and then the step of each pair.
    """

    steps: Array  #: (steps, shapes, 1), to add to the working coordinates
    first: Array  #: (shapes, steps), for the gradient
    second: Array  #: (shapes, shapes, steps), for the Hessian


class NearbyShapes(NamedTuple):
    """L sets of shape values, of which the first is the one of interest."""

    values: list[Any]  #: of every shape: (L, rows or 1) if it is estimated, else a float
    #: (results, L). From the L values of F it gives the first of them, then the gradient, then the
    #: flattened Hessian, as far as the order goes.
    weights: Array


def stencil(family: Family, working: Array) -> Stencil:
    """Return the stencil at the `working` coordinates, which are (shapes, rows or 1)."""
    return _stencil(_one_sided(family, working))


def nearby_shapes(family: Family, working: Array, order: int) -> NearbyShapes:
    """Return the shape values at `working`, and at the steps that derivatives of `order` need."""
    steps, weights = _with_centre(_one_sided(family, working), order)
    coordinates = working[:, None] + steps  # (shapes, L, rows or 1)
    return NearbyShapes(family.natural_values(coordinates), weights)


def _one_sided(family: Family, working: Array) -> tuple[bool, ...]:
    """Tell for each estimated shape whether a step down would take some row below 0."""
    least = working[:, 0] if working.shape[1] == 1 else working.min(axis=1)
    pairs = zip(family.estimated, least.tolist(), strict=True)
    return tuple([shape.link == "reciprocal" and value < _STEP for shape, value in pairs])


@cache
def _stencil(one_sided: tuple[bool, ...]) -> Stencil:
    """Build the stencil of the module's formulas, for shapes that are one-sided or not."""
    k = len(one_sided)
    pairs = list(combinations(range(k), 2))
    n_steps = 2 * k + len(pairs)
    steps = np.zeros((n_steps, k))
    first = np.zeros((k, n_steps))
    second = np.zeros((k, k, n_steps))

    for i in range(k):
        along_i = slice(2 * i, 2 * i + 2)
        if one_sided[i]:
            steps[along_i, i] = (1, 2)
            first[i, along_i] = (2, -0.5)
            second[i, i, along_i] = (-2, 1)
        else:
            steps[along_i, i] = (1, -1)
            first[i, along_i] = (0.5, -0.5)
            second[i, i, along_i] = (1, 1)

    for along_both, (i, j) in enumerate(pairs, start=2 * k):
        steps[along_both, [i, j]] = 1
        second[i, j, [2 * i, 2 * j, along_both]] = (-1, -1, 1)
        second[j, i] = second[i, j]
    return Stencil(_STEP * steps[:, :, None], first / _STEP, second / _STEP**2)


@cache
def _with_centre(one_sided: tuple[bool, ...], order: int) -> tuple[Array, Array]:
    """Return the (shapes, L, 1) steps, of which the first is 0, and `Nearby.weights`."""
    k = len(one_sided)
    steps, first, second = _stencil(one_sided)
    if order == 0:
        of_changes = np.empty((0, 0))
    elif order == 1:
        of_changes = first[:, : 2 * k]
    else:
        of_changes = np.vstack([first, second.reshape(k * k, len(steps))])
    n_derivatives, n_steps = of_changes.shape

    weights = np.zeros((1 + n_derivatives, 1 + n_steps))
    weights[0, 0] = 1
    # Every change is a value less the centre's.
    weights[1:, 0] = -of_changes.sum(axis=1)
    weights[1:, 1:] = of_changes
    from_centre = np.vstack([np.zeros((1, k, 1)), steps[:n_steps]])
    return from_centre.swapaxes(0, 1), weights
