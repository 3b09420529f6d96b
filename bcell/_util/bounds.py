"""What is known of each response of each case."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array

#: An interval narrower than this share of its ends is a value, times the interval's width. That is
#: exact to this share, while a difference of probabilities would be mostly rounding.
_THIN = 1e-7


class Bounds(NamedTuple):
    """The ends between which responses lie: (n, p), or (n,) for one response.

    ======================  =========  =========
    A cell that is          `lower`    `upper`
    ======================  =========  =========
    a positive value y      y          y
    below a limit           0          the limit
    above a limit           the limit  inf
    in an interval          its start  its end
    zero                    0          0
    missing                 0          inf
    ======================  =========  =========
    """

    lower: Array
    upper: Array

    @classmethod
    def of(cls, values: Array) -> Bounds:
        """Return the bounds of plain values, with NaN for missing."""
        gaps = np.isnan(values)
        return cls(np.where(gaps, 0, values), np.where(gaps, np.inf, values))

    def take(self, index: Any) -> Bounds:
        return Bounds(self.lower[index], self.upper[index])

    def only(self, responses: Sequence[int]) -> Bounds:
        """Return these bounds with every other response missing."""
        kept = np.isin(np.arange(self.lower.shape[1]), responses)
        return Bounds(np.where(kept, self.lower, 0), np.where(kept, self.upper, np.inf))

    @property
    def zero(self) -> Array:
        return np.asarray(self.upper == 0)

    @property
    def missing(self) -> Array:
        return np.asarray((self.lower == 0) & (self.upper == np.inf))

    @property
    def blank(self) -> Array:
        """Which cells say nothing about the size of a positive value."""
        return np.asarray(self.zero | self.missing)

    @property
    def seen(self) -> Array:
        """Which cells are observed: they have a positive value, or an interval as thin as one."""
        return np.asarray((self.lower > 0) & (self.upper / (1 + _THIN) <= self.lower))

    @property
    def censored(self) -> Array:
        """Which cells are known only to lie below a limit, above one, or in an interval."""
        return np.asarray(~(self.seen | self.blank))

    @property
    def below(self) -> Array:
        """Which cells are known only to lie below a limit."""
        return np.asarray((self.lower == 0) & ~self.blank)

    @property
    def above(self) -> Array:
        """Which cells are known only to lie above a limit."""
        return np.asarray((self.upper == np.inf) & ~(self.seen | self.missing))

    @property
    def closed(self) -> Array:
        """Which cells are an interval with two ends."""
        return np.asarray(self.censored & (self.lower > 0) & (self.upper < np.inf))

    @property
    def values(self) -> Array:
        """Each value, or else its one limit or geometric midpoint; NaN if it is missing."""
        lower, upper = self
        with np.errstate(invalid="ignore"):
            middle = np.sqrt(lower) * np.sqrt(upper)
        finite_upper = np.where(upper < np.inf, upper, np.nan)
        one_end = np.where(lower == 0, finite_upper, lower)
        has_two_ends = (lower > 0) & (lower < upper) & (upper < np.inf)
        return np.where(has_two_ends, middle, one_end)

    @property
    def logs(self) -> tuple[Array, Array]:
        """The ends of log y for the positive part of the law, in which a zero is missing."""
        with np.errstate(divide="ignore"):
            lower = np.log(self.lower)
            upper = np.log(np.where(self.zero, np.inf, self.upper))
        return lower, np.where(self.seen, lower, upper)

    @property
    def log_widths(self) -> Array:
        """For each case, the log of the widths of the intervals that count as `seen`."""
        seen = self.seen
        widths = np.where(seen, self.upper, 1) - np.where(seen, self.lower, 1)
        return np.asarray(np.log(np.where(widths > 0, widths, 1)).sum(axis=1))

    @property
    def log_jacobians(self) -> Array:
        """What turns each case's log-likelihood in terms of log y into that in terms of y.

        That is ``-log y`` for each observed cell, plus the log width of a thin interval.
        """
        log_values = np.log(np.where(self.seen, self.lower, 1))
        return np.asarray(self.log_widths - log_values.sum(axis=1))
