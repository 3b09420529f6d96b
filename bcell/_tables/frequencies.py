"""The fitted rows, and their summaries with each row counted as often as `freq_weights` says."""

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._typing import Array
from bcell._util.messages import warn

#: A formula's own code cannot take counts, so it is given repeated rows, up to this many.
MOST_REPEATED = 20_000_000
#: Its multiples, modulo 1, spread evenly without falling in step with any order of the rows.
_GOLDEN_RATIO = 0.6180339887498949


class FittedRows(NamedTuple):
    """The rows that the fit uses, among those on which a formula's term was evaluated."""

    at: Array  #: their positions
    counts: Array | None = None  #: how many cases each stands for

    def repeated(self) -> Array:
        """Return a position for each case, so that a row appears as often as it counts."""
        if self.counts is None:
            return self.at
        if self.counts.sum() > MOST_REPEATED:
            warn(
                f"freq_weights add up to more than {MOST_REPEATED:,}, too many cases to list for "
                "the formula's own code, which therefore takes each row once. The built-in splines "
                "and center() do count them.",
                ValueWarning,
            )
            return self.at
        return np.repeat(self.at, self.counts.astype(np.intp))


def quantiles(x: Array, counts: Array, levels: Array) -> Array:
    """Return ``np.quantile(np.repeat(x, counts), levels)``, without the memory that it takes.

    Among N sorted cases, numbered from 0, the quantile at a level lies at the rank
    ``level (N - 1)``. It is interpolated linearly between the cases on each side of that rank.
    """
    order = np.argsort(x)
    sorted_x = x[order]
    cumulative_counts = np.cumsum(counts[order])
    rank = levels * (cumulative_counts[-1] - 1)
    below = sorted_x[np.searchsorted(cumulative_counts, np.floor(rank), "right")]
    above = sorted_x[np.searchsorted(cumulative_counts, np.ceil(rank), "right")]
    return np.asarray(below + (above - below) * (rank % 1))


def spread_over_cases(n: int, counts: Array | None, most: int) -> Array:
    """Return the rows of at most `most` cases, taken from all over a table of `n` rows."""
    total = n if counts is None else int(counts.sum())
    cases: Array
    if total <= most:
        cases = np.arange(total)
    else:
        shares = np.arange(most) * _GOLDEN_RATIO % 1
        cases = shares * total
    if counts is None:
        return cases.astype(np.intp)
    return np.asarray(np.searchsorted(np.cumsum(counts), cases, "right"))
