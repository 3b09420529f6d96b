"""Rows of a table that are equal, so that work can be done once for each group of them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bcell._typing import Array


def groups(keys: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row of `keys`, with the positions at which it stands."""
    if (keys == keys[:1]).all():
        if len(keys):
            yield keys[0], np.arange(len(keys))
        return
    order = np.lexsort(keys.T)
    ordered = keys[order]
    starts = 1 + np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1))
    # Each group is cut out only when it is asked for, since callers may stop after a few.
    for start, end in pairwise([0, *starts.tolist(), len(keys)]):
        yield ordered[start], order[start:end]
