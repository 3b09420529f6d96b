"""Dropping the coordinates of a box or an orthant that have no limit that matters.

A coordinate that is open on both sides integrates out, and leaves the margin of the others. The
integral then has fewer dimensions, and its derivatives in that coordinate's limits and
correlations are 0. Which limits matter is for the caller to say, and may differ from row to row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell._util.grouping import groups


def limited_groups(limited: Array, nonempty: Array | None = None) -> Iterator[tuple[Array, Array]]:
    """Yield each group of rows that limit the same coordinates, and then those coordinates.

    Both are increasing positions, and the coordinates may be none. The boolean `limited`, (R, m),
    says which coordinates have a limit that matters. Rows that are not `nonempty`, (R,), are in
    no group.
    """
    if nonempty is None:
        for pattern, rows in groups(limited):
            yield rows, np.flatnonzero(pattern)
        return
    candidates = np.flatnonzero(nonempty)
    for pattern, members in groups(limited[candidates]):
        yield candidates[members], np.flatnonzero(pattern)


def fill_without_open_sides(
    whole: Integral,
    integrate: Callable[[Array, Array], Integral],
    limited: Array,
    nonempty: Array | None = None,
    sides: int = 1,
) -> None:
    """Integrate each row over its limited coordinates alone, and write the results into `whole`.

    Parameters
    ----------
    whole
        From `Integral.constant`, with the value that an empty row is to have. Its arguments are
        `sides` sets of m limits, the m (m - 1) / 2 correlations, and any others.
    integrate
        ``integrate(rows, coordinates)`` returns the integral of one of the `limited_groups`. Its
        arguments are laid out likewise, for those coordinates alone.
    limited, nonempty
        As for `limited_groups`.
    sides
        The limits of each coordinate: 1 for an orthant, and 2 for a box.
    """
    m = limited.shape[1]
    arguments = whole.gradient.shape[1]
    for rows, coordinates in limited_groups(limited, nonempty):
        part = integrate(rows, coordinates)
        whole.value[rows] = part.value
        whole.error[rows] = part.error
        if not part.gradient.size:
            continue
        kept = _kept_arguments(tuple(coordinates.tolist()), m, sides, arguments)
        whole.gradient[rows[:, None], kept] = part.gradient
        if part.hessian.size:
            whole.hessian[rows[:, None, None], kept[:, None], kept] = part.hessian


@lru_cache(maxsize=1024)
def _kept_arguments(coordinates: tuple[int, ...], m: int, sides: int, arguments: int) -> Array:
    """Return the positions of the arguments that concern no coordinate but these."""
    has_limit = np.isin(np.arange(m), coordinates)
    first, second = np.triu_indices(m, 1)
    limits = np.tile(has_limit, sides)
    correlations = has_limit[first] & has_limit[second]
    others = np.ones(arguments - len(limits) - len(correlations), dtype=bool)
    return np.flatnonzero(np.concatenate([limits, correlations, others]))
