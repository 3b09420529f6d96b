"""Boxes that are remote in several coordinates at once, whose laws are sampled."""

from __future__ import annotations

import warnings

import numpy as np

from bcell._probability.correlation import split
from bcell._probability.sampled import importance
from bcell._probability.sampled.unfolding import unfold
from bcell._typing import Array
from bcell.families._spherical import Spherical

_AIM = 2e-4
_QUIET = 2e-3
_WORST = 0.05


def _order(law: Spherical, corr: Array, low: Array, high: Array, q: float) -> list[int]:
    """Order the coordinates so that each is the most confined, given those before it."""
    order: list[int] = []
    rest, centre, left = list(range(len(corr))), np.zeros(len(corr)), corr.copy()
    while rest:
        spread = np.sqrt(np.maximum(np.diag(left)[rest], 1e-16))
        first, last = (low - centre)[rest] / spread, (high - centre)[rest] / spread
        start = np.clip(0, first, last)
        width = np.minimum(last - first, law.local_scale(np.array(q), start))
        with np.errstate(over="ignore"):
            size = law.log_density(q + start * start) + np.log(width)
        i = int(np.lexsort([np.minimum(-first, last), size])[0])
        k = rest.pop(i)
        order.append(k)
        column = left[k] / spread[i]
        centre, left = centre + column * start[i], left - np.outer(column, column)
        q += min(abs(start[i]), 1e130) ** 2
    return order


class Box:
    """A law on a box, seen through `unfold`."""

    def __init__(self, law: Spherical, corr: Array, low: Array, high: Array, q: float) -> None:
        order = _order(law, corr, low, high, q)
        self._law, self._q, self._back = law, q, np.argsort(order)
        self._ordered = corr[np.ix_(order, order)], low[order], high[order]
        self._parts = split(self._ordered[0], range(len(corr)))

    def points(self, x: Array) -> Array:
        return unfold(self._law, *self._ordered, self._q, x).z[:, self._back]

    def log_density(self, x: Array) -> Array:
        """Return the log density of `x`, whose integral is the box's probability."""
        z, log_slope, _ = unfold(self._law, *self._ordered, self._q, x)
        logs = self._law.log_density(self._q + self._parts.length(z)) + self._parts.log_jacobian
        return np.where((np.abs(z) < 1e130).all(axis=1), logs + log_slope, -np.inf)


def log_remote_box(law: Spherical, corr: Array, low: Array, high: Array, q: float) -> float:
    """Return `log_box` for one row."""
    value, error = importance.log_integral(Box(law, corr, low, high, q).log_density, len(low), _AIM)
    if value < -1e9:
        # The probability is 0 as a float, and its log is as good as rounding allows.
        return value
    text = (
        f"The limits on {len(low)} responses are so extreme that the probability of meeting them "
        f"all, about 1e{value / np.log(10):.0f}, may be off by {100 * error:.2g}% of its value."
    )
    if not error < _WORST:
        raise ValueError(f"{text} Use less extreme limits, or leave more sides open.")
    if error > _QUIET:
        warnings.warn(
            f"{text} Its order of magnitude can be trusted, and results that depend on it are as "
            f"uncertain as it is. For more digits, use less extreme limits or fewer responses.",
            RuntimeWarning,
            stacklevel=2,
        )
    return value
