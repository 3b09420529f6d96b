"""How the laboratory of a fit would have reported other values, for a parametric bootstrap.

`limits_by_row` recovers each cell's limits of detection when the data is read. `censored_again`
applies them, and any rounding into intervals, to simulated values.
"""

import numpy as np

from bcell._data.incomplete.limits import ABOVE, BELOW, Limit, Limits
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: Edges this close, relative to their size, are one edge that was computed twice.
_SAME_EDGE = 1e-9


def limits_by_row(bounds: Bounds, limits: Limits) -> Bounds:
    """Return the limits of detection within which each cell would have been reported as a value.

    Both `bounds` and the result are (n, p). A censored cell has the limit that it was censored at.
    Another has the limit that was given for its row. Where none were given, only the censored cells
    show their limits, and another cell gets the nearest of those that would not have censored it.
    No limit is 0 below, and infinity above.
    """
    values = bounds.values
    censored = bounds.censored
    lower = np.empty(values.shape)
    upper = np.empty(values.shape)
    for k, y in enumerate(values.T):
        is_below = censored[:, k] & (bounds.lower[:, k] == 0)
        lower[:, k] = _limits_of_side(y, is_below, limits.get((BELOW, k)), sign=1, none=0.0)
        is_above = censored[:, k] & (bounds.upper[:, k] == np.inf)
        upper[:, k] = _limits_of_side(y, is_above, limits.get((ABOVE, k)), sign=-1, none=np.inf)
    return Bounds(lower, upper)


def _limits_of_side(
    y: Array, censored: Array, given: Limit | None, sign: int, none: float
) -> Array:
    """Return one response's lower limits (`sign` 1) or upper limits (`sign` -1), (n,).

    `y` holds the limit in the cells that are `censored` on that side. `none` stands for no limit.
    """
    if given is not None and not given.flags:
        limits = np.where(given.values > 0, given.values, none)
    else:
        # With the sign, the nearest limit that spares a value is the largest one below it.
        candidates = np.append(sign * none, np.unique(sign * y[censored]))
        n_below = np.searchsorted(candidates, sign * y)
        limits = sign * candidates[np.maximum(n_below - 1, 0)]
    limits[censored] = y[censored]
    return limits


def censored_again(y: Array, bounds: Bounds, limits: Bounds) -> Bounds:
    """Return what would have been reported of the simulated values `y`, (n, p).

    `bounds` are the fit's own cells, and `limits` their `limits_by_row`. A missing cell stays
    missing and a zero is a zero. A value at or beyond a limit is censored there, and any other
    is rounded into an interval if the fit's were.
    """
    columns = [_binned(y[:, k], bounds.take(np.s_[:, k])) for k in range(y.shape[1])]
    lower = np.column_stack([column.lower for column in columns])
    upper = np.column_stack([column.upper for column in columns])
    lower = np.clip(lower, limits.lower, limits.upper)
    upper = np.clip(upper, limits.lower, limits.upper)
    # The first of these that holds decides: missing, zero, below a limit, above one.
    kinds = [bounds.missing, y == 0, y <= limits.lower, y >= limits.upper]
    return Bounds(
        np.select(kinds, [0, 0, 0, limits.upper], lower),
        np.select(kinds, [np.inf, 0, limits.lower, np.inf], upper),
    )


def _binned(y: Array, cells: Bounds) -> Bounds:
    """Return one response's simulated values, in intervals where its `cells` in the fit were.

    Distinct intervals that do not overlap are bins, which serve every such case. If no case has a
    value, they serve all that are not missing. Overlapping intervals are each case's own, and move
    by whole widths until they hold its value.
    """
    lower = y.copy()
    upper = y.copy()
    closed = cells.closed
    if not closed.any():
        return Bounds(lower, upper)
    starts, ends = np.unique(np.array(cells.take(closed)), axis=1)  # sorted by their starts
    are_bins = (ends[:-1] <= starts[1:] * (1 + _SAME_EDGE)).all()
    if are_bins:
        rounded = (closed if cells.seen.any() else ~cells.missing) & (y > 0)
        edges = np.unique(np.concatenate([[0], starts, ends, [np.inf]]))
        upper_edge = np.searchsorted(edges, y[rounded])
        lower[rounded] = edges[upper_edge - 1]
        upper[rounded] = edges[upper_edge]
    else:
        rounded = closed & (y > 0)
        old = cells.take(rounded)
        width = old.upper - old.lower
        shift = width * np.floor((y[rounded] - old.lower) / width)
        lower[rounded] = old.lower + shift
        upper[rounded] = old.upper + shift
    return Bounds(lower, upper)
