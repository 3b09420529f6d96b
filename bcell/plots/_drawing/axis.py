"""The scale and the limits of an axis."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array
from bcell._util.options import flag
from bcell.plots._drawing.library import matplotlib

#: An axis stays between this and its reciprocal, so that the ratio of its ends is a float.
_LARGEST = 1e150
#: The margin at each end, as a share of the range.
_MARGIN = 0.04
#: Within this ratio of its ends, a log axis is too like a linear one to be worth reading.
_LEAST_RATIO = 5
#: Values are very skewed if the 99th centile is this many times as far from the median as the
#: first is. So are those of a log-normal law whose log has a standard deviation of 0.6.
_VERY_SKEWED = 4
#: Outliers squeeze the middle 90% of the values if they leave it less than this of the axis.
_SQUEEZED = 0.15
#: Bands and contours may add this share of the range at each end. Those of a heavy tail can go
#: on for ever, and would leave no room for the cases.
_MOST_ADDED = 0.75
#: A log axis with a place for 0 reaches below 0 by the length of its linear part over this.
_MARGIN_BELOW_ZERO = 5


def within_reach(values: Array) -> Array:
    """Clip positive values, 0 and infinity too, to the furthest ends that an axis can have."""
    return np.asarray(np.clip(values, 1 / _LARGEST, _LARGEST))


def wants_log(log: bool | None, values: Array) -> bool:
    """Follow `log`, or choose a log axis if a linear one would squeeze the bulk into a corner."""
    if log is not None:
        return flag(log, "log")
    low, p1, p5, median, p95, p99, high = np.quantile(values, [0, 0.01, 0.05, 0.5, 0.95, 0.99, 1])
    is_wide = high > _LEAST_RATIO * low
    is_skewed = p99 - median > _VERY_SKEWED * (median - p1)
    is_longer_above = high - median > median - low
    is_squeezed = is_longer_above and p95 - p5 < _SQUEEZED * (high - low)
    return bool(is_wide and (is_skewed or is_squeezed))


def padded_limits(values: Array, log: bool, floor: float = 0) -> tuple[float, float]:
    """Return the range of the values with a margin, which on a linear axis stops at `floor`."""
    low = float(values.min())
    high = float(values.max())
    # Values that are all equal have no range, so they are given one.
    if log:
        ratio = high / low if high > low else 2
        factor = ratio**_MARGIN
        return low / factor, high * factor
    length = (high - low) or abs(high) or 1
    margin = _MARGIN * length
    return max(floor, low - margin), high + margin


def use_round_ticks(panel: Any, direction: str) -> None:
    """Tick the "x" or "y" axis at round numbers, as many as have room."""
    from bcell.plots._drawing.ticks import RoomyLocator

    getattr(panel, f"{direction}axis").set_major_locator(RoomyLocator())


def log_ticks(low: float, high: float) -> Array:
    """Return a handful of round numbers that are well spread on a log axis."""
    from bcell.plots._drawing.ticks import round_tick_sets

    return round_tick_sets(low, high, log=True, most=5)[0]


class Axis(NamedTuple):
    """How to draw one quantity."""

    label: str
    limits: tuple[float, float]
    log: bool
    #: If positive, a log axis turns linear below this, and so has a place for 0.
    linear_below: float = 0

    @classmethod
    def linear(cls, label: str, values: Array) -> Axis:
        """Return a linear axis that covers values of either sign."""
        return cls(label, padded_limits(values, log=False, floor=-np.inf), log=False)

    def grid(self, count: int) -> Array:
        """Return evenly spaced points, less the lower limit, where a density may have a pole."""
        spaced = np.geomspace if self.log else np.linspace
        return np.asarray(spaced(*self.limits, count + 1)[1:])

    def widened(self, values: Array) -> Axis:
        """Return the axis with room for more positive values, up to `_MOST_ADDED` at each end."""
        values = within_reach(values[values > 0])
        if self.log:
            low, high = np.exp(_widened(np.log(self.limits), np.log(values), floor=-np.inf))
        else:
            low, high = _widened(np.asarray(self.limits), values, floor=min(self.limits[0], 0))
        return self._replace(limits=(float(low), float(high)))

    def apply(self, panel: Any, direction: str) -> None:
        """Set the "x" or "y" axis of a panel, before drawing. What it shows stays in view."""
        axis = getattr(panel, f"{direction}axis")
        set_scale = getattr(panel, f"set_{direction}scale")

        in_view = [0, self.limits[1]] if self.linear_below else list(self.limits)
        if _already_shows_data(panel, direction):
            in_view += list(axis.get_view_interval())
        if self.linear_below:
            set_scale("symlog", linthresh=self.linear_below, linscale=0.5)
            in_view.append(-self.linear_below / _MARGIN_BELOW_ZERO)
        elif self.log:
            set_scale("log")
        # The user's own Axes may be logarithmic, even if this axis is not.
        if axis.get_scale() == "log":
            in_view = [value for value in in_view if value > 0]

        if self.log:
            ticker = matplotlib("ticker")
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
        use_round_ticks(panel, direction)
        getattr(panel, f"set_{direction}label")(self.label)
        getattr(panel, f"set_{direction}lim")(min(in_view), max(in_view))


def _widened(limits: Array, values: Array, floor: float) -> tuple[float, float]:
    """Return limits that cover more values with a margin, all on the scale of the axis."""
    low, high = limits
    margin = _MARGIN * (high - low)
    most_added = _MOST_ADDED * (high - low)
    wanted_low = max(values.min(initial=np.inf) - margin, low - most_added, floor)
    wanted_high = min(values.max(initial=-np.inf) + margin, high + most_added)
    return min(wanted_low, low), max(wanted_high, high)


def _already_shows_data(panel: Any, direction: str) -> bool:
    """Tell whether something is drawn in a panel, or in one that shares this axis with it."""
    sharing = getattr(panel, f"get_shared_{direction}_axes")().get_siblings(panel)
    return any(sibling.has_data() for sibling in sharing)
