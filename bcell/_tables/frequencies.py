"""The fitted rows, and their summaries with each row counted as often as `freq_weights` says."""

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._typing import Array
from bcell._util.messages import warn

#: A formula's own code cannot take counts, so it is given repeated rows, up to this many.
MOST_REPEATED = 20_000_000


class FittedRows(NamedTuple):
    """Those of the rows that a term is evaluated on from which it learns."""

    at: Array  #: their positions
    counts: Array | None = None  #: how many cases each stands for

    def repeated(self) -> Array:
        """A position for each case."""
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
    """``np.quantile(np.repeat(x, counts), levels)``, without the memory that it takes."""
    order = np.argsort(x)
    ranked, passed = x[order], np.cumsum(counts[order])
    rank = levels * (passed[-1] - 1)
    low, high = (ranked[np.searchsorted(passed, end(rank), "right")] for end in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (rank % 1))


def spread_over_cases(n: int, counts: Array | None, most: int) -> Array:
    """The rows of at most ``most`` cases from all over the table."""
    total = n if counts is None else int(counts.sum())
    # Multiples of the golden ratio spread evenly without falling in step with the rows' order.
    cases = np.arange(total) if total <= most else np.arange(most) * 0.6180339887498949 % 1 * total
    if counts is None:
        return cases.astype(np.intp)
    return np.asarray(np.searchsorted(np.cumsum(counts), cases, "right"))
