"""The forms of ``offset``: values, the names of columns, or either of those by response.

`sorted_offset` decides what a dict means. If `offset_sources` then finds only names and single
numbers, `offset_table` reads those, and the fit remembers them for new rows. Whichever way the
table was made, `offset_matrix` gives each response its column.
"""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import names_parameter
from bcell._data.responses import Responses
from bcell._tables.columns import named_table
from bcell._tables.frames import column_of
from bcell._tables.numeric import Table
from bcell._tables.values import check_finite
from bcell._typing import Array
from bcell._util.messages import listing, plural, show, warn

#: For all responses or for each: the name of a column, or a number for every row.
Sources = tuple[str | float, ...]


def sorted_offset(offset: Any, responses: Responses) -> Any:
    """Return `offset` with the responses' labels as its keys, if it is a dict by response.

    Any other dict is a table of columns, as a DataFrame is. Keys that ask for something else are
    refused, and columns that would be left out or matched by position are warned of.
    """
    if not isinstance(offset, Mapping | pd.DataFrame):
        return offset
    is_dict = isinstance(offset, Mapping)
    other_keys = [key for key in offset if key not in responses.labels]
    if is_dict:
        other_keys = [key for key in other_keys if responses.find(key) is None]
    if other_keys:
        _check_other_keys(list(offset), other_keys, responses, is_dict)
        return offset
    return _by_label(offset, responses) if is_dict else offset


def _check_other_keys(
    keys: list[Any], other_keys: list[Any], responses: Responses, is_dict: bool
) -> None:
    """Refuse or warn of those `keys` of an offset that name no response."""
    parameters = [key for key in other_keys if names_parameter(key)]
    if parameters:
        text = f"offset has {listing(parameters)}, but an offset is always added to log mu."
        if is_dict:
            raise ValueError(
                f"{text} No other parameter takes one. Give that parameter the variable as a "
                f"covariate, as in dispersion='~ np.log(x)', and its slope is estimated."
            )
        warn(f"{text} If that is meant, rename the column.", SpecificationWarning)
    elif set(responses.labels) <= set(keys):
        warn(
            f"offset has a column for each response, so {listing(other_keys)} is not used. Leave "
            f"it out, or add it to the others.",
            SpecificationWarning,
        )
    elif is_dict and keys != ["mu"] and len(responses.labels) > 1:
        reading = "applies to every response" if len(keys) == 1 else "is matched by its order"
        warn(
            f"offset has the key {show(other_keys[0])}, which is no response, so the dict "
            f"{reading}. Use the keys {listing(responses.labels)}, with 0 for no offset.",
            SpecificationWarning,
        )


def _by_label(offset: Mapping[Any, Any], responses: Responses) -> dict[Hashable, Any]:
    """Return a dict by response in the responses' order, with 0 for None. It must have them all."""
    by_position = responses.by_position(offset, "offset", tables=True)
    if len(by_position) < len(responses.labels):
        given = listing(responses.labels[k] for k in by_position)
        fault = f"has a column for {given} alone" if given else "is an empty dict"
        raise ValueError(
            f"offset {fault}. Give one for each of {listing(responses.labels)}, with 0 for no "
            f"offset."
        )
    return {
        label: 0.0 if by_position[k] is None else by_position[k]
        for k, label in enumerate(responses.labels)
    }


def offset_sources(offset: Any, responses: Responses) -> Sources | None:
    """Return the entries of a `sorted_offset` if they are all names and single numbers."""
    if isinstance(offset, Mapping):
        by_response = all(label in offset for label in responses.labels)
        keys = responses.labels if by_response else list(offset)
        entries = [offset[key] for key in keys]
    else:
        entries = list(offset) if isinstance(offset, list | tuple) else [offset]
        # Numbers alone are values by row, unless a dict says whose they are.
        if not any(isinstance(entry, str) for entry in entries):
            return None
    if not all(isinstance(entry, str | numbers.Real) for entry in entries):
        return None
    return tuple(entry if isinstance(entry, str) else float(entry) for entry in entries)


def offset_table(sources: Sequence[str | float], frame: pd.DataFrame, origin: str) -> Table:
    """Return a column for each source, on the rows of a frame that messages call `origin`."""
    columns = []
    for source in sources:
        if isinstance(source, str):
            columns.append(named_table(frame, [source], "offset", origin).values)
        else:
            columns.append(np.full((len(frame), 1), source))
    return Table("offset", np.hstack(columns), index=frame.index)


def with_named_columns(offset: Any, frame: pd.DataFrame | None, origin: str) -> Any:
    """Put the columns of a frame in place of their names, in a dict that also has values by row."""
    if frame is None or not isinstance(offset, Mapping):
        return offset
    return {
        key: column_of(frame, entry, origin) if isinstance(entry, str) else entry
        for key, entry in offset.items()
    }


def offset_matrix(table: Table, labels: Sequence[Hashable]) -> Array:
    """Return an offset as (n, p), for the responses with these `labels`.

    Columns that are named after the responses are matched by name. Otherwise a single column
    serves all responses, and p columns are matched by position.
    """
    check_finite(table)
    p = len(labels)
    if table.labels is not None and set(labels) <= set(table.labels):
        return table.values[:, [table.labels.index(label) for label in labels]]
    if table.width == 1:
        if table.labels is not None and table.labels[0] in labels:
            raise ValueError(
                f"offset has a column for {show(table.labels[0])} alone. Give one for each of "
                f"{listing(labels)}, with 0 for no offset, or rename it to apply it to all."
            )
        return np.repeat(table.values, p, axis=1)
    if table.width != p:
        raise ValueError(
            f"offset has {table.width} columns for {plural(p, 'response')}. "
            "Pass one column for all responses, or one for each."
        )
    for column, response in zip(table.labels or labels, labels, strict=True):
        if column != response and column in labels:
            raise ValueError(
                f"Only some columns of offset are named after responses. Name them "
                f"{listing(labels)}."
            )
    return table.values
