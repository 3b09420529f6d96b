"""Dates, durations and periods in a formula.

NumPy and pandas keep them as counts of ticks, whose length depends on how the table was made. So a
fit records the type of each such variable, as the kind

    {"times": its type in `as_times`, "dtype": the type of the column itself},

and new rows are converted to that unit, zone and type before a term sees them. A column of objects
has the "dtype" "date" or "object". Kinds are part of the stored format.
"""

import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._tables.dtypes import dtype_name, dtype_named, zone_name
from bcell._typing import Array
from bcell._util.messages import show, warn

TimeKind = dict[str, str]

#: What pandas infers for objects that are dates, and for those that are durations.
_DATES = ("date", "datetime", "datetime64")
_DURATIONS = ("timedelta", "timedelta64")
#: For each of pandas' units, a coarser and a finer one that hold nearly the same range and detail.
_UNIT_PAIRS = {"s": ("s", "ms"), "ms": ("ms", "us"), "us": ("us", "ns"), "ns": ("us", "ns")}
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
#: A change of unit moves a spline's columns by rounding only, far less than this share of them.
_SAME = 1e-6
_ENDS_IN_OFFSET = re.compile(r"[T ]\d\d.*(Z|[-+]\d\d(:?\d\d)?)\s*$")


def is_time_kind(kind: Any) -> bool:
    """Return whether a variable of this kind holds dates, durations or periods."""
    return isinstance(kind, dict) and "times" in kind


def _zones_of(objects: pd.Series) -> set[str | None]:
    zones = (getattr(item, "tzinfo", None) for item in objects.dropna())
    return {zone and zone_name(zone) for zone in zones}


def _from_arrow(column: pd.Series) -> pd.Series:
    arrow_type = column.dtype.pyarrow_dtype
    # Arrow's dates have no unit, and its timestamps count from 1970 in UTC.
    unit = getattr(arrow_type, "unit", "s")
    if column.dtype.kind == "m":
        return column.astype(f"timedelta64[{unit}]")
    times = column.astype(f"timestamp[{unit}][pyarrow]").astype(f"datetime64[{unit}]")
    zone = getattr(arrow_type, "tz", None)
    return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)


def as_times(column: pd.Series) -> pd.Series | None:
    """Return a column in pandas' own type of dates, durations or periods, or None if it has none.

    Objects in several time zones are given in UTC.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = as_times(pd.Series(dtype.categories))
        if categories is None:
            return None
        return pd.Series(categories.array.take(column.array.codes, allow_fill=True), column.index)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(column) if dtype.kind in "mM" else None
    if isinstance(dtype, pd.SparseDtype):
        return as_times(column.sparse.to_dense())
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return column
    if not pd.api.types.is_object_dtype(dtype):
        return None
    inferred = pd.api.types.infer_dtype(column.dropna())
    try:
        if inferred in _DATES:
            return pd.to_datetime(column, utc=len(_zones_of(column)) > 1)
        if inferred in _DURATIONS:
            return pd.to_timedelta(column)
        if inferred == "period":
            return pd.Series(pd.PeriodIndex(column), column.index)
    except (ValueError, OverflowError):
        # They lie beyond pandas' range, or are periods of several lengths.
        return None
    return None


def time_kind(column: pd.Series) -> TimeKind | None:
    """Return the kind of a column of dates, durations or periods, and None for any other."""
    if (times := as_times(column)) is None:
        return None
    name = dtype_name(column.dtype)
    if name == "object":
        if len(_zones_of(column)) > 1:
            return None
        if pd.api.types.infer_dtype(column.dropna()) == "date":
            name = "date"
    return {"times": dtype_name(times.dtype), "dtype": name}


def noun_for(dtype: Any) -> str:
    """Return what a message calls the values of a type of `as_times`."""
    return "durations" if dtype.kind == "m" else "dates"


def _parsed(column: pd.Series, wanted: Any) -> pd.Series | None:
    """Return the dates or durations that text spells out, or None if it leaves any doubt."""
    objects = column.astype(object)
    present = objects.dropna()
    if present.empty:
        return pd.Series(pd.NaT, column.index, dtype=wanted)
    if pd.api.types.infer_dtype(present) != "string":
        return None
    # Pandas would read "60" as nanoseconds.
    if wanted.kind == "m" and pd.to_numeric(present, errors="coerce").notna().any():
        return None
    offsets = {bool(_ENDS_IN_OFFSET.search(text)) for text in present}
    if len(offsets) > 1:
        return None
    try:
        if wanted.kind == "m":
            return pd.to_timedelta(objects)
        return pd.to_datetime(objects, format="ISO8601", utc=offsets == {True})
    except ValueError:
        return None


def _in_zone(dates: pd.Series, zone: Any, title: str) -> pd.Series:
    """Return the same instants in the fit's zone. If only one side has a zone, the clock counts."""
    if dates.dt.tz is not None and zone is not None:
        return dates.dt.tz_convert(zone)
    if dates.dt.tz is None and zone is None:
        return dates
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (local.isna() & dates.notna()).any():
        raise ValueError(
            f"{title} has dates without a time zone, and in the fit's zone, {zone}, the clocks "
            "skip or repeat some of them. Give them a zone with .dt.tz_localize()."
        )
    sole_zone = zone or dates.dt.tz
    if not dates.dropna().empty and zone_name(sole_zone) not in ("UTC", "tzutc()"):
        where = "in the new rows" if zone is None else "in the fit"
        warn(
            f"{title} holds dates that have a time zone, {sole_zone}, only {where}. The time on "
            "the clock is taken as it is. To say what you mean, use .dt.tz_localize() or "
            ".dt.tz_convert() on the new rows.",
            ValueWarning,
        )
    return local


def comparable(column: pd.Series, kind: TimeKind, title: str) -> pd.Series:
    """Return new values as dates in the fit's zone, or as durations, with all their detail."""
    wanted = dtype_named(kind["times"])
    times = as_times(column)
    if times is None or column.isna().all():
        times = _parsed(column, wanted)
    if times is None or noun_for(times.dtype) != noun_for(wanted):
        example = "pandas.to_datetime(['2024-12-31'])"
        if wanted.kind == "m":
            example = "pandas.to_timedelta([60], unit='D')"
        raise ValueError(
            f"{title} held {noun_for(wanted)} in the fit, and now has values such as "
            f"{show(column.dropna().iloc[0])}. Pass {noun_for(wanted)}, as from {example}."
        )
    if wanted.kind == "m":
        return times
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    return _in_zone(times, getattr(wanted, "tz", None), title)


def as_time_kind(column: pd.Series, kind: TimeKind, title: str) -> pd.Series:
    """Return a copy of a column in the fit's type. Detail finer than its unit is cut off."""
    if time_kind(column) == kind:
        return column.copy()
    times = comparable(column, kind, title)
    wanted = dtype_named(kind["times"])
    if isinstance(wanted, pd.PeriodDtype):
        times = times.dt.to_period(wanted.freq)
    else:
        times = times.astype(wanted)
    if kind["dtype"] == "date":
        return times.dt.date
    # A fit on Arrow's types may be loaded where Arrow is not installed.
    return times.astype(dtype_named(kind["dtype"]) or wanted)


def as_datetime64(value: Any) -> Array | None:
    """Return dates, in UTC, or durations as a NumPy array, and None for any other value."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return value
    if getattr(getattr(value, "dtype", None), "kind", "O") in "fiub" or np.ndim(value) != 1:
        return None
    if (times := as_times(pd.Series(value))) is None:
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
    own_unit: Any = unit_of(times)
    counts = np.where(np.isnat(times), np.nan, times.astype(float))
    tick = np.timedelta64(1, own_unit)
    wanted = np.timedelta64(1, unit)
    # The ratio of the longer to the shorter is exact, so a value on a spline's bound stays on it.
    if tick < wanted:
        return np.asarray(counts / (wanted / tick))
    return np.asarray(counts * (tick / wanted))


def same_values(first: Array | None, second: Array | None) -> bool:
    """Return whether two results agree but for rounding. None is a failure to evaluate."""
    if first is None or second is None:
        return first is second
    if first.shape != second.shape:
        return False
    size = np.max(np.abs(first), axis=0, where=np.isfinite(first), initial=0)
    return bool(np.isclose(first, second, rtol=0, atol=_SAME * size, equal_nan=True).all())


def read_as_ticks(
    evaluate: Callable[[Mapping[Hashable, Any]], Array | None], data: Mapping[Hashable, Any]
) -> list[Hashable]:
    """Return a term's dates and durations if its values change with their unit, else none."""
    coarse = {}
    fine = {}
    for label, column in data.items():
        times = as_times(column) if isinstance(column, pd.Series) else None
        if times is None or times.dtype.kind not in "mM":
            continue
        coarse_unit, fine_unit = _UNIT_PAIRS[times.dt.unit]
        try:
            fine[label] = times.dt.as_unit(coarse_unit).dt.as_unit(fine_unit)
        except ValueError:
            # Nanoseconds span only 584 years.
            coarse_unit = "ms"
            fine[label] = times.dt.as_unit(coarse_unit).dt.as_unit("us")
        coarse[label] = times.dt.as_unit(coarse_unit)
    if not fine or same_values(evaluate({**data, **coarse}), evaluate({**data, **fine})):
        return []
    return list(fine)


def describe(label: Hashable, column: Any) -> str | None:
    """Say that a variable holds dates or durations and how to get numbers; None if it does not."""
    times = as_times(column) if isinstance(column, pd.Series) else None
    if times is None:
        return None
    unit = ""
    if times.dtype.kind in "mM":
        unit = f", counted in {_UNIT_NAMES[times.dt.unit]}"
    way_out = way_to_numbers(f"data[{show(label)}]", times.dtype)
    return f"{show(label)} holds {noun_for(times.dtype)}{unit}. {way_out}"


def way_to_numbers(column: str, dtype: Any) -> str:
    """Say how to turn a column, given as code, into days. `dtype` is its type in `as_times`."""
    if dtype.kind == "m":
        code = f"pd.to_timedelta({column})"
    elif isinstance(dtype, pd.PeriodDtype):
        code = f"({column}.dt.start_time - pd.Timestamp('2000'))"
    else:
        code = f"(pd.to_datetime({column}, utc=True) - pd.Timestamp('2000', tz='UTC'))"
    return f"For a number of days, make a column of {code} / pd.Timedelta(days=1)."
