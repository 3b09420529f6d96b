"""Names for pandas' column types and time zones, which any installation can read back.

Stored fits hold these names, so whatever was once written must stay readable.
"""

import datetime as dt
import importlib
import importlib.util
import re
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._util.messages import warn

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
#: Pandas 2.2 renamed these frequencies of periods.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


def zone_name(zone: dt.tzinfo) -> str:
    """Return the name by which `zone_named` finds a time zone."""
    if isinstance(zone, dt.timezone):
        # Its own name is free text, and "CET" would be read as a zone with summer time.
        return str(dt.timezone(zone.utcoffset(None)))
    # Before pandas 3, a bare name gives the zone of pytz.
    if isinstance(zone, ZoneInfo) and _PANDAS < (3, 0):
        return f"zoneinfo/{zone}"
    return str(zone)


def _find_zone(name: str) -> Any:
    """Return a zone of the library that wrote its name, since pandas tells those apart."""
    # Pandas depends on dateutil.
    dateutil = importlib.import_module("dateutil.tz")
    if name in ("tzutc()", "tzlocal()"):
        return getattr(dateutil, name.removesuffix("()"))()
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", name):
        try:
            return pd.DatetimeIndex(["2000"]).tz_localize(dateutil.gettz(match[1])).tz
        except AttributeError:
            # An old pandas cannot read the zones of a new dateutil.
            return ZoneInfo(match[1])
    if match := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        return dateutil.tzoffset(match[1], int(match[2]))
    if match := re.fullmatch(r"tzstr\('(.*)'\)", name):
        return dateutil.tzstr(match[1])
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", name):
        if importlib.util.find_spec("pytz") is None:
            return dt.timezone(dt.timedelta(minutes=int(match[1])))
        return importlib.import_module("pytz").FixedOffset(int(match[1]))
    if name.startswith("zoneinfo/"):
        return ZoneInfo(name.removeprefix("zoneinfo/"))
    if name.startswith(("UTC+", "UTC-")):
        # Pandas would drop the seconds of an offset.
        return dt.time.fromisoformat("00:00" + name.removeprefix("UTC")).tzinfo
    return pd.DatetimeTZDtype(tz=name).tz


def zone_named(name: str) -> Any:
    """Return the time zone with this name, or UTC and a warning if it is not known here."""
    try:
        zone = _find_zone(name)
    except (KeyError, ValueError, TypeError):
        zone = None
    if zone is not None:
        return zone
    warn(
        f"The fit has dates in the time zone {name}, which cannot be found by that name. They are "
        "read as the same instants in UTC. If a term reads their local hour or day, fit again "
        "with a zone such as 'Europe/Paris'.",
        ValueWarning,
    )
    return dt.timezone.utc


def frequency_named(name: str) -> str:
    """Return a frequency of periods as the installed pandas spells it."""
    spellings = _RENAMED
    if _PANDAS < (2, 2):
        spellings = {new: old for old, new in _RENAMED.items()}
    return re.sub(r"[A-Za-z]+", lambda match: spellings.get(match[0], match[0]), name, count=1)


def dtype_name(dtype: Any) -> str:
    """Return the name by which `dtype_named` finds a type."""
    if isinstance(dtype, pd.DatetimeTZDtype):
        return f"datetime64[{dtype.unit}, {zone_name(dtype.tz)}]"
    if isinstance(dtype, pd.IntervalDtype):
        return f"interval[{dtype_name(dtype.subtype)}, {dtype.closed}]"
    if isinstance(dtype, pd.ArrowDtype) and dtype.name == "string[pyarrow]":
        # Pandas reads that name as its own type of text.
        return "utf8[pyarrow]"
    if isinstance(dtype, pd.StringDtype) and dtype.name == "string":
        return f"string[{dtype.storage}]"
    return str(dtype)


def dtype_named(name: str) -> Any:
    """Return the type with this name, or None if the installed libraries cannot make it."""
    if match := re.fullmatch(r"datetime64\[(\w+), (.+)\]", name):
        return pd.DatetimeTZDtype(match[1], zone_named(match[2]))
    if match := re.fullmatch(r"interval\[(.+), (\w+)\]", name):
        return pd.IntervalDtype(dtype_named(match[1]), match[2])
    if match := re.fullmatch(r"period\[(.+)\]", name):
        return pd.PeriodDtype(frequency_named(match[1]))
    try:
        if match := re.fullmatch(r"(decimal\d+)\((\d+), (-?\d+)\)\[pyarrow\]", name):
            # Pandas cannot read this name.
            decimal = getattr(importlib.import_module("pyarrow"), match[1])
            return pd.ArrowDtype(decimal(int(match[2]), int(match[3])))
        dtype = pd.api.types.pandas_dtype(name)
    except (TypeError, ValueError, NotImplementedError, ImportError, NameError):
        # Without pyarrow, some versions of pandas raise NameError for its types.
        return None
    # Before pandas 3, "str" is NumPy's text of fixed width, and columns of text hold objects.
    is_numpy_text = name == "str" and not isinstance(dtype, pd.StringDtype)
    return pd.api.types.pandas_dtype(object) if is_numpy_text else dtype


def array_from(items: list[Any], dtype: Any) -> Any:
    """Return a vector of a NumPy type, whose dates and durations keep their range and detail."""
    kind = np.dtype(dtype).kind
    if kind == "O":
        # np.array would spread tuples over a further axis.
        return np.fromiter(items, object, len(items))
    if kind in "mM":
        items = [None if pd.isna(item) else item.to_numpy() for item in items]
    return np.array(items, dtype=dtype)


def column_from(items: list[Any], name: str | None) -> pd.Series:
    """Return a column of the named type. If it cannot be made, pandas infers one."""
    dtype = None if name is None else dtype_named(name)
    if isinstance(dtype, np.dtype) and dtype.kind in "mM":
        return pd.Series(array_from(items, dtype))
    if dtype is None and any(isinstance(item, pd.Interval) for item in items):
        # Pandas fails to infer a type for intervals of dates whose zones differ.
        with suppress(TypeError):
            return pd.Series(items)
        dtype = object
    return pd.Series(items, dtype=dtype)
