"""The forms of ``offset``: values, the names of columns, or either of those by response."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import names_parameter
from bcell._data.responses import Responses
from bcell._tables.columns import named_table
from bcell._tables.numeric import Table, column_of
from bcell._util.messages import listing, show, warn

#: For all responses or for each: the name of a column, or a number for every row.
Sources = tuple[str | float, ...]


def sorted_offset(offset: Any, responses: Responses) -> Any:
    """Return `offset` with the responses' labels as its keys, if it is a dict by response.

    Any other dict is a table of columns, as a DataFrame is. Keys that ask for something else are
    refused, and columns that would be left out or matched by position are warned of.
    """
    if not isinstance(offset, Mapping | pd.DataFrame):
        return offset
    keys = list(offset)
    is_dict = isinstance(offset, Mapping)
    others = [key for key in keys if key not in responses.labels]
    if is_dict:
        others = [key for key in others if responses.find(key) is None]
    if parameters := [key for key in others if names_parameter(key)]:
        text = f"offset has {listing(parameters)}, but an offset is always added to log mu."
        if is_dict:
            raise ValueError(
                f"{text} No other parameter takes one. Give that parameter the variable as a "
                f"covariate, as in dispersion='~ np.log(x)', and its slope is estimated."
            )
        warn(f"{text} If that is meant, rename the column.", SpecificationWarning)
    elif others and set(responses.labels) <= set(keys):
        warn(
            f"offset has a column for each response, so {listing(others)} is not used. Leave it "
            f"out, or add it to the others.",
            SpecificationWarning,
        )
    elif is_dict and others and keys != ["mu"] and len(responses.labels) > 1:
        reading = "applies to every response" if len(keys) == 1 else "is matched by its order"
        warn(
            f"offset has the key {show(others[0])}, which is no response, so the dict {reading}. "
            f"Use the keys {listing(responses.labels)}, with 0 for no offset.",
            SpecificationWarning,
        )
    if others or not is_dict:
        return offset
    by_position = responses.by_position(offset, "offset", tables=True)
    if len(by_position) < len(responses.labels):
        given = listing(responses.labels[k] for k in by_position)
        has = f"has a column for {given} alone" if given else "is an empty dict"
        raise ValueError(
            f"offset {has}. Give one for each of {listing(responses.labels)}, with 0 for no offset."
        )
    entries = (by_position[k] for k in range(len(responses.labels)))
    return {
        label: 0.0 if x is None else x for label, x in zip(responses.labels, entries, strict=True)
    }


def offset_sources(offset: Any, responses: Responses) -> Sources | None:
    """Return the entries of a `sorted_offset`, if they are all names and single numbers."""
    if isinstance(offset, Mapping):
        by_response = all(label in offset for label in responses.labels)
        entries = [offset[key] for key in (responses.labels if by_response else offset)]
    elif isinstance(offset, list | tuple):
        entries = list(offset)
    else:
        entries = [offset]
    # Numbers alone are values by row, unless a dict says whose they are.
    if not (isinstance(offset, Mapping) or any(isinstance(entry, str) for entry in entries)):
        return None
    if not all(isinstance(entry, str | numbers.Real) for entry in entries):
        return None
    return tuple(entry if isinstance(entry, str) else float(entry) for entry in entries)


def offset_table(sources: Sequence[str | float], frame: pd.DataFrame, origin: str) -> Table:
    """Return the offset of each row of a frame, which messages call `origin`."""
    columns = [
        named_table(frame, [source], "offset", origin).values
        if isinstance(source, str)
        else np.full((len(frame), 1), source)
        for source in sources
    ]
    return Table("offset", np.hstack(columns), index=frame.index)


def warn_of_shared_offset(
    offset: Table, fitted: Sources | None, labels: Sequence[Hashable]
) -> None:
    """Warn if new rows have one offset for all responses, though some had none in the fit."""
    if fitted is not None and 0 in fitted and offset.width == 1 and offset.values.any():
        warn(
            f"offset has one column, which is added to every response, but in the fit some had "
            f"none. Pass a dict with the keys {listing(labels)}, with 0 for no offset.",
            SpecificationWarning,
        )


def with_named_columns(offset: Any, frame: pd.DataFrame | None, origin: str) -> Any:
    """Return a dict that mixes names and values by row with the columns in place of the names."""
    if frame is None or not isinstance(offset, Mapping):
        return offset
    return {
        key: column_of(frame, entry, origin) if isinstance(entry, str) else entry
        for key, entry in offset.items()
    }
