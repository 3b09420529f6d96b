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

    They are equal for a value, 0 for a zero, and 0 and infinity for a missing cell.
    """

    lower: Array
    upper: Array

    @classmethod
    def of(cls, values: Array) -> Bounds:
        """Return the bounds of plain values, with NaN for missing."""
        gaps = np.isnan(values)
        return cls(np.where(gaps, 0, values), np.where(gaps, np.inf, values))

    def take(self, at: Any) -> Bounds:
        return Bounds(self.lower[at], self.upper[at])

    def only(self, responses: Sequence[int]) -> Bounds:
        """Return these bounds with every other response missing."""
        own = np.isin(np.arange(self.lower.shape[1]), responses)
        return Bounds(np.where(own, self.lower, 0), np.where(own, self.upper, np.inf))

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
        """Which cells have a positive value."""
        return np.asarray((self.lower > 0) & (self.upper / (1 + _THIN) <= self.lower))

    @property
    def censored(self) -> Array:
        return np.asarray(~(self.seen | self.blank))

    @property
    def below(self) -> Array:
        """Which cells are known only to lie below a limit."""
        return np.asarray((self.lower == 0) & ~self.blank)

    @property
    def above(self) -> Array:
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
        limit = np.where(lower == 0, np.where(upper < np.inf, upper, np.nan), lower)
        return np.where((lower > 0) & (lower < upper) & (upper < np.inf), middle, limit)

    @property
    def logs(self) -> tuple[Array, Array]:
        """The ends of log y for the positive part of the law, in which a zero is missing."""
        with np.errstate(divide="ignore"):
            lower, upper = np.log(self.lower), np.log(np.where(self.zero, np.inf, self.upper))
        return lower, np.where(self.seen, lower, upper)

    @property
    def log_widths(self) -> Array:
        """For each case, the log of the widths of the intervals that count as `seen`."""
        lower, upper = (np.where(self.seen, ends, 1) for ends in self)
        return np.asarray(np.log(np.where(upper > lower, upper - lower, 1)).sum(axis=1))

    @property
    def log_jacobians(self) -> Array:
        """What turns each case's likelihood in terms of log y into that in terms of y."""
        return np.asarray(self.log_widths - np.log(np.where(self.seen, self.lower, 1)).sum(axis=1))
