"""Dates and durations as numbers, and whether a result depends on the unit that they count.

A tick is that unit, such as a second or a nanosecond. Dates count ticks from the start of 1970.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.rows import Variables
from bcell._formula.columns.times import as_times
from bcell._typing import Array

#: For each of pandas' units, a coarser and a finer one that hold nearly the same range and detail.
_UNIT_PAIRS = {"s": ("s", "ms"), "ms": ("ms", "us"), "us": ("us", "ns"), "ns": ("us", "ns")}
#: A change of unit moves a spline's columns by rounding only, far less than this share of them.
_ROUNDING = 1e-6


def as_datetime64(value: Any) -> Array | None:
    """Return dates, in UTC, or durations as a NumPy array, and None for any other value."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return value
    dtype = getattr(value, "dtype", None)
    holds_numbers = getattr(dtype, "kind", "O") in "fiub"
    if holds_numbers or np.ndim(value) != 1:
        return None
    times = as_times(pd.Series(value))
    if times is None:
        return None
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    elif isinstance(times.dtype, pd.DatetimeTZDtype):
        times = times.dt.tz_convert(None)
    return np.asarray(times)


def unit_of(times: Array) -> str:
    """Return the length of a tick, as NumPy names it."""
    return np.datetime_data(times.dtype)[0]


def ticks(times: Array, unit: Any) -> Array:
    """Return durations, or the time since 1970, as real numbers of a unit. NaT gives NaN."""
    given_unit: Any = unit_of(times)
    counts = np.where(np.isnat(times), np.nan, times.astype(float))
    given_tick = np.timedelta64(1, given_unit)
    wanted_tick = np.timedelta64(1, unit)
    # The ratio of the longer to the shorter is exact, so a value on a spline's bound stays on it.
    if given_tick < wanted_tick:
        return np.asarray(counts / (wanted_tick / given_tick))
    return np.asarray(counts * (given_tick / wanted_tick))


def same_values(first: Array | None, second: Array | None) -> bool:
    """Tell whether two results agree but for rounding. None is a failure to evaluate."""
    if first is None or second is None:
        return first is second
    if first.shape != second.shape:
        return False
    column_sizes = np.max(np.abs(first), axis=0, where=np.isfinite(first), initial=0)
    close = np.isclose(first, second, rtol=0, atol=_ROUNDING * column_sizes, equal_nan=True)
    return bool(close.all())


def read_as_ticks(
    evaluate: Callable[[Variables], Array | None], variables: Variables
) -> list[Hashable]:
    """Return the labels of the dates and durations if a result changes with their unit, else none.

    `evaluate` gives the result for some variables. It is given the same instants in two units.
    """
    coarse = {}
    fine = {}
    for label, column in variables.items():
        times = as_times(column) if isinstance(column, pd.Series) else None
        if times is not None and times.dtype.kind in "mM":
            coarse[label], fine[label] = _in_two_units(times)
    if not fine:
        return []
    with_coarse = evaluate({**variables, **coarse})
    with_fine = evaluate({**variables, **fine})
    return [] if same_values(with_coarse, with_fine) else list(fine)


def _in_two_units(times: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the same dates or durations in a coarser and in a finer unit."""
    coarse_unit, fine_unit = _UNIT_PAIRS[times.dt.unit]
    try:
        coarse = times.dt.as_unit(coarse_unit)
        return coarse, coarse.dt.as_unit(fine_unit)
    except ValueError:
        # Nanoseconds span only 584 years.
        coarse = times.dt.as_unit("ms")
        return coarse, coarse.dt.as_unit("us")
