"""Write labels, levels and constants as JSON values, and read them back.

This is part of stored format 1: tags may be added, but none may change its meaning. Whatever JSON
lacks becomes a dict with the single key that names its type.
"""

import datetime as dt
import importlib
import math
import sys
from collections.abc import Callable
from decimal import Decimal
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd


def _find(module: str, name: str = "") -> Any:
    try:
        found = importlib.import_module(module)
        for part in filter(None, name.split(".")):
            found = getattr(found, part)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"The stored fit uses {f'{module}.{name}'.rstrip('.')}, which cannot be imported. "
            "Install or define it, then load the fit again."
        ) from error
    return found


def _address(value: Any) -> list[str] | None:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    # Public homes come first: they outlive private modules, and ufuncs may name no module at all.
    for module in ("numpy", "scipy.special", "pandas"):
        if module in sys.modules and vars(sys.modules[module]).get(name) is value:
            return [module, name]
    module = getattr(value, "__module__", "")
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return [module, name] if found is value else None


# Subclasses come before their bases.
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
    (dt.timedelta, "timedelta", lambda v: pd.Timedelta(v).value),
    (pd.Period, "period", lambda v: [v.ordinal, v.freqstr]),
    (pd.Interval, "interval", lambda v: [v.left, v.right, v.closed]),
    (Decimal, "decimal", str),
    (ModuleType, "module", lambda v: v.__name__),
]

_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "set": set,
    "range": lambda v: range(*v),
    "bytes": bytes.fromhex,
    "array": lambda v: np.array(v[0], dtype=v[2]).reshape(v[1]),
    "series": lambda v: pd.Series(v[0], index=v[1]),
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": dt.date.fromisoformat,
    "period": lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    "interval": lambda v: pd.Interval(*v),
    "decimal": Decimal,
    "module": _find,
    "import": lambda v: _find(*v),
}


def encode(value: Any, live: bool = False) -> Any:
    """A value as JSON values.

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
            return {tag: encode(write(value), live)}
    if live:
        return {"live": value}
    if address := _address(value):
        return {"import": address}
    raise ValueError(
        f"{value!r} cannot be stored: it is neither a plain value nor importable by name. Define "
        "functions at the top level of a module, or compute the column before fitting."
    )


def decode(value: Any) -> Any:
    """The inverse of `encode`."""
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
