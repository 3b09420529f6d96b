"""Arrays, and pandas' columns and indexes, as JSON values.

These forms are part of every stored format: only ever add to them. An argument `live` is as for
`json_values.encode`.
"""

from __future__ import annotations

import base64
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bcell._tables.dtypes import column_from, dtype_name, zone_name, zone_named
from bcell._tables.json_values import decode, encode
from bcell._typing import Array

#: The kinds of dtype whose bytes are their values: booleans, numbers, durations and dates.
_KINDS_STORED_AS_BYTES = "biufmM"


def pack(values: Array | None) -> dict[str, Any] | None:
    """Return a numeric array, exact to the bit, as the Base64 of its little-endian bytes."""
    if values is None:
        return None
    little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
    text = base64.b64encode(little_endian.tobytes()).decode()
    return {"dtype": little_endian.dtype.str, "shape": list(values.shape), "base64": text}


def unpack(state: Mapping[str, Any] | None) -> Any:
    """Invert `pack`. The array is writable, and has this machine's byte order."""
    if state is None:
        return None
    values = np.frombuffer(base64.b64decode(state["base64"]), dtype=state["dtype"])
    return values.reshape(state["shape"]).astype(values.dtype.newbyteorder("="))


def pack_column(column: pd.Index | pd.Series, live: bool) -> dict[str, Any]:
    """Return a column, or one level of an index, in one of five forms that its keys tell apart."""
    dtype = column.dtype
    if isinstance(column, pd.RangeIndex):
        return {"range": [column.start, column.stop, column.step]}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = pack_column(dtype.categories, live)
        return {"codes": pack(column.array.codes), "of": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        in_utc = pd.Index(column).tz_convert(None).to_numpy()
        return {"array": pack(in_utc), "tz": zone_name(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in _KINDS_STORED_AS_BYTES:
        return {"array": pack(column.to_numpy())}
    gaps = np.asarray(column.isna())
    items = [None if gap else item for item, gap in zip(column, gaps, strict=True)]
    return {"items": encode(items, live), "dtype": dtype_name(dtype)}


def unpack_column(state: Mapping[str, Any]) -> pd.Series:
    """Invert `pack_column` for a Series. The result's rows are numbered from 0."""
    if "codes" in state:
        categories = _unpack_labels(state["of"])
        codes = unpack(state["codes"])
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=state["ordered"]))
    if "items" in state:
        return column_from(decode(state["items"]), state.get("dtype"))
    column = pd.Series(unpack(state["array"]))
    if "tz" in state:
        return column.dt.tz_localize("UTC").dt.tz_convert(zone_named(state["tz"]))
    return column


def _unpack_labels(state: Mapping[str, Any]) -> pd.Index:
    """Return a packed column as an index, which not every type of column can be."""
    if "range" in state:
        return pd.RangeIndex(*state["range"])
    column = unpack_column(state)
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)


def pack_index(index: pd.Index | None, live: bool) -> dict[str, Any] | None:
    """Return an index as a column for each of its levels, with their names and any frequency."""
    if index is None:
        return None
    # Pandas would take a level's position for the name of another, if that is a number.
    unnamed = index.set_names([None] * index.nlevels)
    state = {
        "levels": [pack_column(unnamed.get_level_values(i), live) for i in range(index.nlevels)],
        "names": encode(list(index.names), live),
        "multi": isinstance(index, pd.MultiIndex),
    }
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        state["freq"] = index.freqstr
    return state


def unpack_index(state: Mapping[str, Any] | None) -> pd.Index | None:
    """Invert `pack_index`."""
    if state is None:
        return None
    levels = [_unpack_labels(level) for level in state["levels"]]
    names = decode(state["names"])
    if state["multi"]:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = levels[0].set_names(names)
    if "freq" in state:
        # A frequency's name leaves out its holidays, and may be another in this pandas.
        with suppress(ValueError):
            index.freq = state["freq"]
    return index
