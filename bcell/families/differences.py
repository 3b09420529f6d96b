"""Derivatives in the shapes by differences, for whatever has no closed form in them."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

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


def stencil(family: Family, working: Array) -> Stencil:
    """Return the stencil for the estimated shapes at these working coordinates, a row a shape."""
    # A reciprocal has nothing below 0, so the stencil there is one-sided.
    pairs = zip(family.estimated, working, strict=True)
    return _stencil(tuple(s.link == "reciprocal" and row.min() < _STEP for s, row in pairs))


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
