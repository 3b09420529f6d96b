"""How the laboratory of a fit would have reported other values, for a parametric bootstrap."""

import numpy as np

from bcell._data.incomplete.limits import LIMIT_KEYWORDS, Limits
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: Edges this close, relative to their size, are one edge that was computed twice.
_SAME_EDGE = 1e-9


def limits_by_row(bounds: Bounds, limits: Limits) -> Bounds:
    """Return the range within which each cell would have been seen.

    Where only the censored cells show their limits, another cell is given the nearest of those
    that would have let it be seen.
    """
    out = Bounds(np.zeros(bounds.lower.shape), np.full(bounds.lower.shape, np.inf))
    for k, (y, censored) in enumerate(zip(bounds.values.T, bounds.censored.T, strict=True)):
        sides = zip(LIMIT_KEYWORDS, out, bounds, (1, -1), (0, np.inf), strict=True)
        for name, found, ends, sign, end in sides:
            hit, limit = censored & (ends[:, k] == end), limits.get((name, k))
            used = np.append(sign * end, np.unique(sign * y[hit]))
            found[:, k] = sign * used[np.maximum(np.searchsorted(used, sign * y) - 1, 0)]
            if limit is not None and not limit.flags:
                found[:, k] = np.where(limit.values > 0, limit.values, end)
            found[hit, k] = y[hit]
    return out


def _binned(y: Array, cells: Bounds) -> Bounds:
    """Return one response's new values, in intervals where the old ones were.

    Intervals that do not overlap are bins, which serve every such case. Otherwise each case's own
    interval moves by whole widths.
    """
    closed, out = cells.closed, Bounds(y.copy(), y.copy())
    if not closed.any():
        return out
    lower, upper = np.unique(np.array(cells.take(closed)), axis=1)
    if (upper[:-1] <= lower[1:] * (1 + _SAME_EDGE)).all():
        at = (y > 0) & (closed if cells.seen.any() else ~cells.missing)
        edges = np.unique(np.concatenate([[0], lower, upper, [np.inf]]))
        bins = np.searchsorted(edges, y[at])
        out.lower[at], out.upper[at] = edges[bins - 1], edges[bins]
    else:
        lower, upper = cells.take(at := closed & (y > 0))
        shift = (upper - lower) * np.floor((y[at] - lower) / (upper - lower))
        out.lower[at], out.upper[at] = lower + shift, upper + shift
    return out


def censored_again(y: Array, bounds: Bounds, limits: Bounds) -> Bounds:
    """Return the bounds of new values. A missing cell stays missing."""
    columns = [_binned(own, bounds.take(np.s_[:, k])) for k, own in enumerate(y.T)]
    lower, upper = np.clip(np.transpose(columns, (1, 2, 0)), *limits)
    kinds = [bounds.missing, y == 0, y <= limits.lower, y >= limits.upper]
    return Bounds(
        np.select(kinds, [0, 0, 0, limits.upper], lower),
        np.select(kinds, [np.inf, 0, limits.lower, np.inf], upper),
    )
