"""Write labels, levels and constants as JSON values, and read them back.

This is part of stored format 1: tags may be added, but none may change its meaning. Whatever JSON
lacks becomes a dict with the single key that names its type. Where that leaves out a unit, a time
zone or a column's type, the tag "typed" goes around it, with the name of the exact type.
"""

import datetime as dt
import importlib
import math
import sys
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from types import ModuleType
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from bcell._tables.dtypes import (
    array_from,
    column_from,
    dtype_name,
    dtype_named,
    frequency_named,
    zone_name,
    zone_named,
)


def _imported(module: str, name: str = "") -> Any:
    """Return a module, or the object with this dotted name in it."""
    try:
        target = importlib.import_module(module)
        for part in filter(None, name.split(".")):
            target = getattr(target, part)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"The stored fit uses {f'{module}.{name}'.rstrip('.')}, which cannot be imported. "
            "Install or define it, then load the fit again."
        ) from error
    return target


def _import_path(value: Any) -> list[str] | None:
    """Return the module and the name by which an object can be imported, or None if it cannot."""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    # Public homes come first: they outlive private modules, and ufuncs may name no module at all.
    for module in ("numpy", "scipy.special", "pandas"):
        if module in sys.modules and vars(sys.modules[module]).get(name) is value:
            return [module, name]
    module = getattr(value, "__module__", "")
    target: Any = sys.modules.get(module)
    for part in name.split("."):
        target = getattr(target, part, None)
    return [module, name] if target is value else None


def _nanoseconds(duration: dt.timedelta) -> int:
    """Return a duration's length, even beyond the 292 years that pandas can count."""
    seconds = duration.days * 86_400 + duration.seconds
    microseconds = seconds * 10**6 + duration.microseconds
    return microseconds * 1000 + int(getattr(duration, "nanoseconds", 0))


def _duration(nanoseconds: int) -> Any:
    """Return a duration in the coarsest unit that holds it, so that a sum keeps a column's unit."""
    if nanoseconds % 10**9 == 0:
        return pd.Timedelta(np.timedelta64(nanoseconds // 10**9, "s"))
    if nanoseconds % 1000 == 0:
        return pd.Timedelta(np.timedelta64(nanoseconds // 1000, "us"))
    return pd.Timedelta(nanoseconds)


def _interval(left: Any, right: Any, closed: str) -> Any:
    # Without "typed", the ends of an interval across a change of the clocks differ in their zones.
    if getattr(left, "tz", None) is not None:
        right = right.tz_convert(left.tz)
    return pd.Interval(left, right, closed)


def _exact_type(value: Any) -> str | None:
    """Return the name of a value's type, if its tag alone would not give it back."""
    if isinstance(value, pd.Series):
        return None if value.dtype == "category" else dtype_name(value.dtype)
    if isinstance(value, pd.Timedelta):
        return f"timedelta64[{value.unit}]"
    if isinstance(value, dt.timedelta):
        return "timedelta"
    if isinstance(value, dt.datetime) and value is not pd.NaT:
        zone = "" if value.tzinfo is None else f", {zone_name(value.tzinfo)}"
        if isinstance(value, pd.Timestamp):
            return f"datetime64[{value.unit}{zone}]"
        return f"datetime{zone}"
    return None


def _typed(value: Any, name: str) -> Any:
    """Return a value in the type that `_exact_type` named."""
    if isinstance(value, pd.Series):
        return column_from(value.tolist(), name).set_axis(value.index)
    if name == "timedelta":
        return value.to_pytimedelta()
    if name == "datetime":
        return value.to_pydatetime()
    if name.startswith("datetime, "):
        return value.to_pydatetime().astimezone(zone_named(name.removeprefix("datetime, ")))
    dtype = dtype_named(name)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return value.as_unit(dtype.unit).tz_convert(dtype.tz)
    return value.as_unit(np.datetime_data(dtype)[0])


#: Each type with its tag and what is written for it. Subclasses come before their bases.
_WRITERS: list[tuple[Any, str, Callable[[Any], Any]]] = [
    (tuple, "tuple", list),
    (dict, "dict", lambda v: [list(item) for item in v.items()]),
    (set | frozenset, "set", list),
    (range, "range", lambda v: [v.start, v.stop, v.step]),
    (bytes, "bytes", bytes.hex),
    (np.ndarray, "array", lambda v: [list(v.ravel()), list(v.shape), v.dtype.str]),
    (pd.Series, "series", lambda v: [list(v), list(v.index)]),
    (dt.datetime, "timestamp", lambda v: v.isoformat()),
    (dt.date, "date", lambda v: v.isoformat()),
    (dt.timedelta, "timedelta", _nanoseconds),
    (dt.time, "time", lambda v: v.isoformat()),
    (dt.tzinfo, "zone", zone_name),
    (pd.Period, "period", lambda v: [v.ordinal, v.freqstr]),
    (pd.Interval, "interval", lambda v: [v.left, v.right, v.closed]),
    (Decimal, "decimal", str),
    (Fraction, "fraction", str),
    (complex, "complex", lambda v: [v.real, v.imag]),
    (UUID, "uuid", str),
    (type(pd.NA), "NA", lambda v: None),
    (ModuleType, "module", lambda v: v.__name__),
]

#: What makes the value again, by tag.
_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "set": frozenset,  # which, unlike a set, can be a label
    "range": lambda v: range(*v),
    "bytes": bytes.fromhex,
    "array": lambda v: array_from(v[0], v[2]).reshape(v[1]),
    "series": lambda v: pd.Series(v[0], index=v[1]),
    "timestamp": pd.Timestamp,
    "timedelta": _duration,
    "date": dt.date.fromisoformat,
    "period": lambda v: pd.Period(ordinal=v[0], freq=frequency_named(v[1])),
    "interval": lambda v: _interval(*v),
    "time": dt.time.fromisoformat,
    "zone": zone_named,
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": lambda v: complex(*v),
    "uuid": UUID,
    "NA": lambda v: pd.NA,
    "typed": lambda v: _typed(*v),
    "module": _imported,
    "import": lambda v: _imported(*v),
}


def encode(value: Any, live: bool = False) -> Any:
    """Return a value as JSON values.

    With ``live``, functions and unknown objects stay as they are, for a pickler to deal with:
    cloudpickle can send a lambda to a worker, where a name could not.
    """
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, pd.Index):
        value = value.to_numpy()
    elif isinstance(value, np.floating):
        value = float(value)
    elif isinstance(value, np.complexfloating):
        value = complex(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, list):
        return [encode(item, live) for item in value]
    for kind, tag, write in _WRITERS:
        if isinstance(value, kind):
            tagged = {tag: encode(write(value), live)}
            name = _exact_type(value)
            return tagged if name is None else {"typed": [tagged, name]}
    if live:
        return {"live": value}
    path = _import_path(value)
    if path is not None:
        return {"import": path}
    raise ValueError(
        f"{value!r} cannot be stored: it is neither a plain value nor importable by name. Define "
        "functions at the top level of a module, or compute the column before fitting."
    )


def untyped(encoded: Any) -> Any:
    """Return what `encode` gave, without the names of exact types."""
    if isinstance(encoded, list):
        return [untyped(item) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    ((tag, content),) = encoded.items()
    return untyped(content[0]) if tag == "typed" else {tag: untyped(content)}


def decode(value: Any) -> Any:
    """Invert `encode`."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "live":
        return content
    if tag not in _READERS:
        raise ValueError(f"The stored fit holds a value of unknown type {tag!r}. Upgrade bcell.")
    return _READERS[tag](decode(content))
