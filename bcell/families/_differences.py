"""Derivatives in the shapes by differences, for whatever has no closed form in them."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.families.base import Family

#: In a working coordinate. It balances rounding in the second difference against truncation.
_STEP = 1e-4


class Stencil(NamedTuple):
    """Steps to nearby shapes, and the weights of the changes that they make in a function."""

    steps: Array  #: (steps, shapes, 1), to add to the working coordinates
    first: Array  #: (shapes, steps)
    second: Array  #: (shapes, shapes, steps)


class NearbyShapes(NamedTuple):
    """L sets of shape values, of which the first is the one of interest."""

    values: list[Any]  #: of every shape: (L, cases or 1) if it is estimated, else a float
    weights: Array  #: (D, L), as in `Nearby`


def _one_sided(family: Family, working: Array) -> tuple[bool, ...]:
    # A reciprocal has nothing below 0, so the stencil there is one-sided.
    least = (working[:, 0] if working.shape[1] == 1 else working.min(axis=1)).tolist()
    pairs = zip(family.estimated, least, strict=True)
    return tuple([shape.link == "reciprocal" and value < _STEP for shape, value in pairs])


def nearby_shapes(family: Family, working: Array, order: int) -> NearbyShapes:
    """Return the shape values on the `stencil`, all at once."""
    steps, weights = _centred(_one_sided(family, working), order)
    rest = iter(working[:, None] + steps)
    pairs = zip(family.shapes, family.values, strict=True)
    return NearbyShapes(
        [s.natural(next(rest)) if value is None else value for s, value in pairs], weights
    )


@cache
def _centred(one_sided: tuple[bool, ...], order: int) -> tuple[Array, Array]:
    """Return a stencil with its centre: steps of shape (shapes, L, 1), and `Nearby.weights`."""
    count, (steps, first, second) = len(one_sided), _stencil(one_sided)
    used = (0, 2 * count, len(steps))[order]
    changes = np.vstack([first, second.reshape(count * count, len(steps))])
    changes = changes[: (0, count, len(changes))[order], :used]
    weights = np.vstack([np.eye(1, used + 1), np.column_stack([-changes.sum(axis=1), changes])])
    return np.vstack([np.zeros((1, count, 1)), steps[:used]]).swapaxes(0, 1), weights


def stencil(family: Family, working: Array) -> Stencil:
    """Return the stencil for the estimated shapes at these working coordinates, a row a shape."""
    return _stencil(_one_sided(family, working))


@cache
def _stencil(one_sided: tuple[bool, ...]) -> Stencil:
    count = len(one_sided)
    pairs = list(combinations(range(count), 2))
    steps = np.zeros((2 * count + len(pairs), count))
    first, second = np.zeros((count, len(steps))), np.zeros((count, count, len(steps)))
    for i, edge in enumerate(one_sided):
        own = slice(2 * i, 2 * i + 2)
        steps[own, i] = (1, 2) if edge else (1, -1)
        first[i, own] = (2, -0.5) if edge else (0.5, -0.5)
        second[i, i, own] = (-2, 1) if edge else (1, 1)
    for at, (i, j) in enumerate(pairs, 2 * count):
        steps[at, [i, j]] = 1
        second[i, j, [2 * i, 2 * j, at]] = second[j, i, [2 * i, 2 * j, at]] = (-1, -1, 1)
    return Stencil(_STEP * steps[:, :, None], first / _STEP, second / _STEP**2)
