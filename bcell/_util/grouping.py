"""Grouping the equal rows of an array."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bcell._typing import Array


def groups(keys: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row of `keys`, with the increasing positions at which it stands."""
    if not len(keys):
        return
    if (keys == keys[:1]).all():
        yield keys[0], np.arange(len(keys))
        return
    order = np.lexsort(keys.T)
    sorted_keys = keys[order]
    differs_from_previous = (sorted_keys[1:] != sorted_keys[:-1]).any(axis=1)
    starts = 1 + np.flatnonzero(differs_from_previous)
    # Each group is cut out only when it is asked for, since callers may stop after a few.
    for start, end in pairwise([0, *starts.tolist(), len(keys)]):
        yield sorted_keys[start], order[start:end]
