"""The offset of new rows: as it is given, or from the columns that the fit's offset named."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.new_cases.sources import exog_frame
from bcell._data.offsets import (
    Sources,
    offset_matrix,
    offset_sources,
    offset_table,
    sorted_offset,
    with_named_columns,
)
from bcell._data.schema import Schema
from bcell._tables.columns import has_expression, without_expressions
from bcell._tables.numeric import Table, as_table
from bcell._typing import Array
from bcell._util.messages import listing, warn


class NewOffset(NamedTuple):
    """The offset of new rows, before their number is known."""

    table: Table
    for_all_rows: bool  #: whether it is one row of numbers, to be repeated


def read_new_offset(schema: Schema, exog: Any, offset: Any) -> NewOffset | None:
    """Return the offset of new rows, or None if the model has none."""
    if not schema.has_offset:
        if offset is not None:
            raise ValueError("The model was fitted without an offset. Leave out offset.")
        return None
    if offset is None:
        return _from_sources(schema, exog, schema.offset_sources or ())

    if has_expression(offset):
        offset = without_expressions(offset, exog_frame(schema, exog, schema.variables), "offset")
    offset = sorted_offset(offset, schema.known_as)
    sources = offset_sources(offset, schema.known_as)
    if sources is not None:
        return _from_sources(schema, exog, sources)
    names = _column_names(offset.values()) if isinstance(offset, Mapping) else ()
    if names:
        offset = with_named_columns(offset, exog_frame(schema, exog, names), "exog")
    return NewOffset(as_table(offset, "offset"), for_all_rows=np.isscalar(offset))


def new_offset_matrix(schema: Schema, offset: NewOffset, n: int) -> Array:
    """Return the offset of `n` new rows as (n, p)."""
    table = offset.table
    if offset.for_all_rows:
        table = replace(table, values=table.values * np.ones((n, 1)))
    some_had_none = 0 in (schema.offset_sources or ())
    if some_had_none and table.width == 1 and table.values.any():
        warn(
            f"offset has one column, which is added to every response, but in the fit some had "
            f"none. Pass a dict with the keys {listing(schema.labels)}, with 0 for no offset.",
            SpecificationWarning,
        )
    return offset_matrix(table, schema.labels)


def _column_names(entries: Iterable[Any]) -> tuple[str, ...]:
    return tuple(entry for entry in entries if isinstance(entry, str))


def _from_sources(schema: Schema, exog: Any, sources: Sources) -> NewOffset:
    """Return the offset that names of columns of ``exog``, and single numbers, stand for."""
    names = _column_names(sources)
    if sources and not names:
        return NewOffset(Table("offset", np.array([sources], dtype=float)), for_all_rows=True)
    frame = exog_frame(schema, exog, names) if names else None
    if frame is None:
        alternative = f", or give exog the column {listing(names)}" if names else ""
        raise ValueError(f"The model has an offset. Pass offset for the new rows{alternative}.")
    table = offset_table(sources, frame, "exog")
    return NewOffset(replace(table, index=None), for_all_rows=False)
