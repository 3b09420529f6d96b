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

#: The width of a digit and the gap between labels, in units of the font's size.
_DIGIT, _GAP = 0.64, 0.8
#: More ticks than this are clutter, even where they would fit.
_MOST_TICKS = 9
#: With a smaller ratio of its ends, a log axis holds too few of 1, 2, 5, 10, ...
_NARROW = 8


def _candidates(low: float, high: float, log: bool) -> Iterator[Array]:
    """Yield sets of round numbers around a range, from dense to sparse."""
    if log and high > _NARROW * low:
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        yield from (np.outer(10.0**powers, steps).ravel() for steps in ([1, 2, 5], [1, 3]))
        yield from (10.0 ** powers[powers % step == 0] for step in range(1, len(powers)))
    else:
        for bins in range(_MOST_TICKS, 0, -1):
            locator = ticker.MaxNLocator(bins, steps=[1, 2, 5, 10])
            yield np.asarray(locator.tick_values(low, high))


def round_numbers(low: float, high: float, log: bool, most: int = _MOST_TICKS) -> list[Array]:
    """Return the sets of at most so many ticks within a range, from dense to sparse."""
    inside = [own[(own >= low) & (own <= high)] for own in _candidates(low, high, log)]
    return [own for own in inside if 0 < len(own) <= most] or inside[-1:]


class RoomyLocator(ticker.Locator):
    """The densest round numbers whose labels do not touch."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        scale, (low, high) = axis.get_scale(), sorted(axis.get_view_interval())
        if scale == "symlog" and high > (least := axis.get_transform().linthresh):
            choices = [np.append(0, own) for own in round_numbers(max(low, least), high, True)]
        else:
            choices = round_numbers(low, high, scale == "log")
        return next((own for own in choices if self._have_room(own)), choices[-1])

    def _have_room(self, ticks: Array) -> bool:
        axis: Any = self.axis
        across, box = axis.axis_name == "x", axis.axes.bbox
        em = axis.majorTicks[0].label1.get_size() * axis.figure.dpi / 72
        ends = axis.get_transform().transform(axis.get_view_interval())
        places = axis.get_transform().transform(ticks) / np.ptp(ends)
        sizes = np.array([_DIGIT * len(f"{tick:g}") if across else 1 for tick in ticks])
        gaps = np.abs(np.diff(places)) * (box.width if across else box.height) / em
        return bool((gaps >= (sizes[1:] + sizes[:-1]) / 2 + _GAP).all())
