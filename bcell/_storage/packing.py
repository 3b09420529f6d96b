"""The data of a fit as JSON values, and back. Part of every stored format: only ever add to it."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.rows import Rows
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._tables import json_values as plain
from bcell._tables.dtypes import column_from, dtype_name, zone_name, zone_named
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor


def pack(values: Array | None) -> dict[str, Any] | None:
    """Return a numeric array, exact to the bit, as the Base64 of its little-endian bytes."""
    if values is None:
        return None
    values = values.astype(values.dtype.newbyteorder("<"), copy=False)
    text = base64.b64encode(values.tobytes()).decode()
    return {"dtype": values.dtype.str, "shape": list(values.shape), "base64": text}


def unpack(state: Mapping[str, Any] | None) -> Any:
    """Invert `pack`."""
    if state is None:
        return None
    values = np.frombuffer(base64.b64decode(state["base64"]), dtype=state["dtype"])
    return values.reshape(state["shape"]).astype(values.dtype.newbyteorder("="))


def _pack_column(column: pd.Index | pd.Series, live: bool) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(column, pd.RangeIndex):
        return {"range": [column.start, column.stop, column.step]}
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _pack_column(dtype.categories, live)
        return {"codes": pack(column.array.codes), "of": categories, "ordered": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        in_utc = pd.Index(column).tz_convert(None).to_numpy()
        return {"array": pack(in_utc), "tz": zone_name(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"array": pack(column.to_numpy())}
    gaps = np.asarray(column.isna())
    items = [None if gap else item for item, gap in zip(column, gaps, strict=True)]
    return {"items": plain.encode(items, live), "dtype": dtype_name(dtype)}


def _unpack_column(state: Mapping[str, Any]) -> pd.Series:
    if "codes" in state:
        categories = _unpack_labels(state["of"])
        codes = unpack(state["codes"])
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=state["ordered"]))
    if "items" in state:
        return column_from(plain.decode(state["items"]), state.get("dtype"))
    column = pd.Series(unpack(state["array"]))
    if "tz" in state:
        return column.dt.tz_localize("UTC").dt.tz_convert(zone_named(state["tz"]))
    return column


def _unpack_labels(state: Mapping[str, Any]) -> pd.Index:
    """Return a packed column as an index, which not every type of column can be."""
    if "range" in state:
        return pd.RangeIndex(*state["range"])
    column = _unpack_column(state)
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)


def _pack_index(index: pd.Index | None, live: bool) -> dict[str, Any] | None:
    if index is None:
        return None
    # Pandas would take a level's position for the name of another, if that is a number.
    unnamed = index.set_names([None] * index.nlevels)
    state = {
        "levels": [_pack_column(unnamed.get_level_values(i), live) for i in range(index.nlevels)],
        "names": plain.encode(list(index.names), live),
        "multi": isinstance(index, pd.MultiIndex),
    }
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        state["freq"] = index.freqstr
    return state


def _unpack_index(state: Mapping[str, Any] | None) -> pd.Index | None:
    if state is None:
        return None
    levels = [_unpack_labels(level) for level in state["levels"]]
    names = plain.decode(state["names"])
    if state["multi"]:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = levels[0].set_names(names)
    if "freq" in state:
        # A frequency's name leaves out its holidays, and may be another in this pandas.
        with suppress(ValueError):
            index.freq = state["freq"]
    return index


def pack_sample(sample: Sample, live: bool) -> dict[str, Any]:
    """Return the rows of a fit. `live` is as for `plain.encode`."""
    rows, frame = sample.rows, sample.frame
    variables = None
    if frame is not None:
        variables = [[plain.encode(k, live), _pack_column(v, live)] for k, v in frame.items()]
    return {
        "endog": pack(sample.endog),
        "designs": [pack(x) for x in rows.designs.distinct],
        "predictors": {name: list(at) for name, at in rows.designs.positions.items()},
        "offset": pack(rows.offset),
        "freq_weights": pack(sample.freq_weights),
        "weights": pack(sample.weights),
        "index": _pack_index(rows.index, live),
        "kept": pack(sample.kept),
        "n_given": int(sample.n_given),
        "given_index": _pack_index(sample.given_index, live),
        "variables": variables,
        "bounds": sample.bounds and list(map(pack, sample.bounds)),
        "limits": sample.limits and list(map(pack, sample.limits)),
    }


def unpack_sample(state: Mapping[str, Any], schema: Schema) -> Sample:
    """Invert `pack_sample`."""
    designs, index = list(map(unpack, state["designs"])), _unpack_index(state["index"])
    frame = None
    if state["variables"] is not None:
        columns = {plain.decode(k): _unpack_column(v) for k, v in state["variables"]}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(state["endog"]["shape"][0]))
        frame.index = index
    positions = {"zero": [None] * len(schema.labels), **state["predictors"]}
    bounds, limits = (
        own and Bounds(*map(unpack, own)) for own in map(state.get, ("bounds", "limits"))
    )
    keys = {name: positions[name] for name in schema.designs}
    matrices = ByPredictor.from_keys(keys, dict(enumerate(designs)))
    return Sample(
        schema=schema,
        endog=unpack(state["endog"]),
        rows=Rows(matrices, unpack(state["offset"]), index),
        freq_weights=unpack(state["freq_weights"]),
        weights=unpack(state["weights"]),
        kept=unpack(state["kept"]),
        n_given=state["n_given"],
        frame=frame,
        given_index=_unpack_index(state["given_index"]),
        bounds=bounds,
        limits=limits,
    )
