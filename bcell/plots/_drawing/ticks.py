"""Round ticks whose labels have room, however large the panel turns out to be.

This needs matplotlib at import, so it is imported only once there are Axes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import ticker

from bcell._typing import Array
from bcell.plots._drawing.panels import POINTS_PER_INCH

#: The width of a digit, in units of the font's size.
_DIGIT_WIDTH = 0.64
#: The least gap between labels, in the same units.
_GAP = 0.8
#: More ticks than this are clutter, even where they would fit.
_MOST_TICKS = 9
#: With a smaller ratio of its ends, a log axis holds too few of 1, 2, 5, 10, ...
_NARROW = 8


def round_tick_sets(low: float, high: float, log: bool, most: int = _MOST_TICKS) -> list[Array]:
    """Return sets of at most so many round ticks within a range, from dense to sparse."""
    if log and high > _NARROW * low:
        candidates = _log_candidates(low, high)
    else:
        candidates = _linear_candidates(low, high)
    within_range = [ticks[(ticks >= low) & (ticks <= high)] for ticks in candidates]
    few_enough = [ticks for ticks in within_range if 0 < len(ticks) <= most]
    return few_enough or within_range[-1:]


def _log_candidates(low: float, high: float) -> Iterator[Array]:
    """Yield 1, 2, 5, 10, ..., then 1, 3, 10, ..., and then ever fewer powers of 10."""
    powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for multiples in ([1, 2, 5], [1, 3]):
        yield np.outer(10.0**powers, multiples).ravel()
    for step in range(1, len(powers)):
        yield 10.0 ** powers[powers % step == 0]


def _linear_candidates(low: float, high: float) -> Iterator[Array]:
    for bins in range(_MOST_TICKS, 0, -1):
        locator = ticker.MaxNLocator(bins, steps=[1, 2, 5, 10])
        yield np.asarray(locator.tick_values(low, high))


class RoomyLocator(ticker.Locator):
    """The densest round numbers whose labels do not touch."""

    def __call__(self) -> Any:
        tick_sets = self._tick_sets()
        for ticks in tick_sets:
            if self._have_room(ticks):
                return ticks
        return tick_sets[-1]

    def _tick_sets(self) -> list[Array]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "symlog":
            linear_below = axis.get_transform().linthresh
            if high > linear_below:
                of_log_part = round_tick_sets(max(low, linear_below), high, log=True)
                return [np.append(0, ticks) for ticks in of_log_part]
        return round_tick_sets(low, high, log=axis.get_scale() == "log")

    def _have_room(self, ticks: Array) -> bool:
        """Tell whether neighbouring labels would be at least `_GAP` apart."""
        # Lengths along the axis are measured in units of the font's size.
        axis: Any = self.axis
        if axis.axis_name == "x":
            axis_pixels = axis.axes.bbox.width
            label_lengths = np.array([_DIGIT_WIDTH * len(f"{tick:g}") for tick in ticks])
        else:
            axis_pixels = axis.axes.bbox.height
            label_lengths = np.ones(len(ticks))
        font_pixels = axis.majorTicks[0].label1.get_size() * axis.figure.dpi / POINTS_PER_INCH

        to_scale = axis.get_transform().transform
        shares_of_axis = to_scale(ticks) / np.ptp(to_scale(axis.get_view_interval()))
        distances = np.abs(np.diff(shares_of_axis)) * axis_pixels / font_pixels
        needed = (label_lengths[1:] + label_lengths[:-1]) / 2 + _GAP
        return bool((distances >= needed).all())
