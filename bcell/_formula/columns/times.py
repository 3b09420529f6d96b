"""Dates, durations and periods in a formula, and their conversion to the types of a fit.

NumPy and pandas keep them as counts of ticks, whose length depends on how the table was made. So a
fit records the type of each such variable, as the kind

    {"times": its type in `as_times`, "dtype": the type of the column itself},

and new rows are converted to that unit, zone and type before a factor's code sees them. A column of
objects has the "dtype" "date" or "object". Kinds are part of the stored format.

NumPy's letter for the type of dates is "M", and that for durations is "m".
"""

import re
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._tables.dtypes import dtype_name, dtype_named, zone_name
from bcell._util.messages import show, warn

TimeKind = dict[str, str]

#: What pandas infers for objects that are dates, and for those that are durations.
_DATES = ("date", "datetime", "datetime64")
_DURATIONS = ("timedelta", "timedelta64")
_ENDS_IN_OFFSET = re.compile(r"[T ]\d\d.*(Z|[-+]\d\d(:?\d\d)?)\s*$")


def is_time_kind(kind: Any) -> bool:
    """Tell whether a variable of this kind holds dates, durations or periods."""
    return isinstance(kind, dict) and "times" in kind


def time_kind(column: pd.Series) -> TimeKind | None:
    """Return the kind of a column of dates, durations or periods, and None for any other."""
    times = as_times(column)
    if times is None:
        return None
    type_name = dtype_name(column.dtype)
    if type_name == "object":
        if _has_several_zones(column):
            return None
        if pd.api.types.infer_dtype(column.dropna()) == "date":
            type_name = "date"
    return {"times": dtype_name(times.dtype), "dtype": type_name}


def noun_for(dtype: Any) -> str:
    """Return what a message calls the values of a type of `as_times`."""
    return "durations" if dtype.kind == "m" else "dates"


def as_times(column: pd.Series) -> pd.Series | None:
    """Return a column in pandas' own type of dates, durations or periods, or None if it has none.

    Objects in several time zones are given in UTC.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categories(column)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(column) if dtype.kind in "mM" else None
    if isinstance(dtype, pd.SparseDtype):
        return as_times(column.sparse.to_dense())
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return column
    if pd.api.types.is_object_dtype(dtype):
        return _from_objects(column)
    return None


def _from_categories(column: pd.Series) -> pd.Series | None:
    categories = as_times(pd.Series(column.dtype.categories))
    if categories is None:
        return None
    times = categories.array.take(column.array.codes, allow_fill=True)
    return pd.Series(times, column.index)


def _from_arrow(column: pd.Series) -> pd.Series:
    arrow_type = column.dtype.pyarrow_dtype
    # Arrow's dates have no unit, and its timestamps count from 1970 in UTC.
    unit = getattr(arrow_type, "unit", "s")
    if column.dtype.kind == "m":
        return column.astype(f"timedelta64[{unit}]")
    times = column.astype(f"timestamp[{unit}][pyarrow]").astype(f"datetime64[{unit}]")
    zone = getattr(arrow_type, "tz", None)
    if zone is None:
        return times
    return times.dt.tz_localize("UTC").dt.tz_convert(zone)


def _from_objects(column: pd.Series) -> pd.Series | None:
    inferred = pd.api.types.infer_dtype(column.dropna())
    try:
        if inferred in _DATES:
            return pd.to_datetime(column, utc=_has_several_zones(column))
        if inferred in _DURATIONS:
            return pd.to_timedelta(column)
        if inferred == "period":
            return pd.Series(pd.PeriodIndex(column), column.index)
    except (ValueError, OverflowError):
        # They lie beyond pandas' range, or are periods of several lengths.
        return None
    return None


def _has_several_zones(objects: pd.Series) -> bool:
    """Tell whether objects differ in their time zones. Having no zone counts as one of them."""
    zones = (getattr(item, "tzinfo", None) for item in objects.dropna())
    names = {zone_name(zone) if zone else None for zone in zones}
    return len(names) > 1


def as_time_kind(column: pd.Series, kind: TimeKind, title: str) -> pd.Series:
    """Return a copy of a column in the fit's type. Detail finer than its unit is cut off."""
    if time_kind(column) == kind:
        return column.copy()
    times = comparable_times(column, kind, title)
    fitted_type = dtype_named(kind["times"])
    if isinstance(fitted_type, pd.PeriodDtype):
        times = times.dt.to_period(fitted_type.freq)
    else:
        times = times.astype(fitted_type)
    if kind["dtype"] == "date":
        return times.dt.date
    # A fit on Arrow's types may be loaded where Arrow is not installed.
    return times.astype(dtype_named(kind["dtype"]) or fitted_type)


def comparable_times(column: pd.Series, kind: TimeKind, title: str) -> pd.Series:
    """Return new values as dates in the fit's zone, or as durations, with all their detail."""
    fitted_type = dtype_named(kind["times"])
    noun = noun_for(fitted_type)
    are_durations = fitted_type.kind == "m"
    times = as_times(column)
    if times is None or column.isna().all():
        times = _from_text(column, fitted_type)
    if times is None or noun_for(times.dtype) != noun:
        example = "pandas.to_datetime(['2024-12-31'])"
        if are_durations:
            example = "pandas.to_timedelta([60], unit='D')"
        raise ValueError(
            f"{title} held {noun} in the fit, and now has values such as "
            f"{show(column.dropna().iloc[0])}. Pass {noun}, as from {example}."
        )
    if are_durations:
        return times
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    return _in_zone(times, getattr(fitted_type, "tz", None), title)


def _from_text(column: pd.Series, fitted_type: Any) -> pd.Series | None:
    """Return the dates or durations that text spells out, or None if it leaves any doubt."""
    objects = column.astype(object)
    present = objects.dropna()
    if present.empty:
        return pd.Series(pd.NaT, column.index, dtype=fitted_type)
    if pd.api.types.infer_dtype(present) != "string":
        return None
    are_durations = fitted_type.kind == "m"
    # Pandas would read "60" as nanoseconds.
    if are_durations and pd.to_numeric(present, errors="coerce").notna().any():
        return None
    has_offset = [bool(_ENDS_IN_OFFSET.search(text)) for text in present]
    if any(has_offset) and not all(has_offset):
        return None
    try:
        if are_durations:
            return pd.to_timedelta(objects)
        return pd.to_datetime(objects, format="ISO8601", utc=all(has_offset))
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
