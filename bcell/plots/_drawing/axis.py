"""The scale and the range of an axis."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array
from bcell._util.options import flag
from bcell.plots._drawing import panels as _canvas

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


def within_reach(values: Array) -> Array:
    """Bring positive values that no axis could follow, 0 and infinity too, to its furthest ends."""
    return np.asarray(np.clip(values, 1 / _LARGEST, _LARGEST))


def wants_log(log: bool | None, values: Array) -> bool:
    """Follow `log`, or choose a log axis if a linear one would squeeze the bulk into a corner."""
    if log is not None:
        return flag(log, "log")
    low, p1, p5, median, p95, p99, high = np.quantile(values, [0, 0.01, 0.05, 0.5, 0.95, 0.99, 1])
    skewed = p99 - median > _VERY_SKEWED * (median - p1)
    squeezed = p95 - p5 < _SQUEEZED * (high - low) and high - median > median - low
    return bool(high > _LEAST_RATIO * low and (skewed or squeezed))


def span(values: Array, log: bool, least: float = 0) -> tuple[float, float]:
    """Return limits with a margin, which on a linear axis stops at `least`."""
    low, high = float(values.min()), float(values.max())
    if log:
        pad = (high / low if high > low else 2) ** _MARGIN
        return low / pad, high * pad
    pad = _MARGIN * (high - low or abs(high) or 1)
    return max(least, low - pad), high + pad


def round_ticks(ax: Any, name: str = "x") -> None:
    """Tick the "x" or "y" axis at round numbers, as many as have room."""
    from bcell.plots._drawing.ticks import RoomyLocator

    getattr(ax, f"{name}axis").set_major_locator(RoomyLocator())


def log_ticks(low: float, high: float) -> Array:
    """Return a handful of round numbers that are well spread on a log axis."""
    from bcell.plots._drawing.ticks import round_numbers

    return round_numbers(low, high, True, most=5)[0]


class Axis(NamedTuple):
    """How to draw one quantity."""

    label: str
    limits: tuple[float, float]
    log: bool
    #: If positive, a log axis turns linear below this, and so has a place for 0.
    linear_below: float = 0

    def grid(self, count: int) -> Array:
        """Return evenly spaced points, less the lower limit, where a density may have a pole."""
        return np.asarray((np.geomspace if self.log else np.linspace)(*self.limits, count + 1)[1:])

    def widened(self, values: Array) -> Axis:
        """Return the axis with room for more values, as far as is sensible."""
        forth, back = (np.log, np.exp) if self.log else (np.asarray, np.asarray)
        low, high = forth(self.limits)
        values = forth(within_reach(values[values > 0]))
        added, pad = _MOST_ADDED * (high - low), _MARGIN * (high - low)
        least = -np.inf if self.log else min(low, 0)
        low = max(values.min(initial=np.inf) - pad, low - added, least), low
        high = min(values.max(initial=-np.inf) + pad, high + added), high
        return self._replace(limits=(float(back(min(low))), float(back(max(high)))))

    def apply(self, ax: Any, name: str) -> None:
        """Set the "x" or "y" axis, before drawing. What it already shows stays in view."""
        axis, ticker = getattr(ax, f"{name}axis"), _canvas.matplotlib("ticker")
        limits = [0, self.limits[1]] if self.linear_below else list(self.limits)
        if any(own.has_data() for own in getattr(ax, f"get_shared_{name}_axes")().get_siblings(ax)):
            limits += list(axis.get_view_interval())
        if self.linear_below:
            getattr(ax, f"set_{name}scale")("symlog", linthresh=self.linear_below, linscale=0.5)
            limits.append(-self.linear_below / 5)
        elif self.log:
            ax.set(**{f"{name}scale": "log"})
        if axis.get_scale() == "log":
            limits = [limit for limit in limits if limit > 0]
        if self.log:
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
        round_ticks(ax, name)
        ax.set(**{f"{name}label": self.label, f"{name}lim": (min(limits), max(limits))})
