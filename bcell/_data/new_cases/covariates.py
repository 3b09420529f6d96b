"""Read the covariates of new cases into `Rows`."""

from typing import Any

import numpy as np

from bcell._data.new_cases.designs import rows_and_extrapolations
from bcell._data.new_cases.offsets import new_offset_matrix, read_new_offset
from bcell._data.new_cases.sources import DesignSource, find_sources, needed_columns
from bcell._data.predictors import ROW_KEYWORDS, TABLE_KEYWORDS
from bcell._data.ranges import Extrapolation, FittedRange
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._formula.designs import Design
from bcell._tables.columns import refuse_expressions
from bcell._tables.frames import common_rows
from bcell._tables.numeric import Table
from bcell._typing import Array
from bcell._util import options
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import listing


def read_new_rows(
    schema: Schema,
    /,
    exog: Any = None,
    *,
    offset: Any = None,
    transform: bool = True,
    nrows: int | None = None,
    **tables: Any,
) -> Rows:
    """Read the covariates of new cases.

    A case that lacks a covariate has a row of NaN in each matrix that uses it.

    Parameters
    ----------
    schema : Schema
        Of the fit.
    exog, offset, transform
        As for the results' `predict`.
    nrows : int, default 1
        The number of rows, if no argument has any.
    **tables
        The `TABLE_KEYWORDS`. Covariates that they do not give are found in `exog` by name.
    """
    unknown = [key for key in tables if key not in TABLE_KEYWORDS]
    if unknown:
        raise TypeError(
            f"New rows take no keyword {listing(unknown)}. Use {', '.join(ROW_KEYWORDS)}."
        )
    transform = options.flag(transform, "transform")
    refuse_expressions(**tables)
    if exog is None:
        for design in schema.location:
            _need_no_data(design)

    sources = find_sources(schema, exog, tables, transform)
    matrices, extrapolations = _read_designs(schema, sources, transform)
    new_offset = read_new_offset(schema, exog, offset)

    with_rows = list(matrices.values())
    if new_offset is not None and not new_offset.for_all_rows:
        with_rows.append(new_offset.table)
    sizes = [(table.name, len(table), table.index) for table in with_rows]
    n, index = common_rows(sizes, 1 if nrows is None else nrows)

    designs = _with_intercepts(sources, matrices, n)
    offsets = None if new_offset is None else new_offset_matrix(schema, new_offset, n)
    return Rows(designs, offsets, index, tuple(extrapolations))


def _need_no_data(design: Design) -> None:
    """Refuse a design with covariates, for which no data was given."""
    if not design.intercept_only:
        raise ValueError(f"The model has covariates. Pass exog with {needed_columns(design)}.")


def _read_designs(
    schema: Schema, sources: ByPredictor[DesignSource], transform: bool
) -> tuple[dict[int, Table], list[Extrapolation]]:
    """Return the matrix of each source by its position, and the rows outside the fitted ranges.

    An intercept that was given no data has no matrix yet, since its number of rows is unknown.
    """
    ranges: dict[int | None, list[FittedRange]] = {}
    for fitted in schema.ranges:
        position = sources.positions[fitted.predictor][fitted.entry]
        ranges.setdefault(position, []).append(fitted)

    matrices = {}
    extrapolations = []
    for position, (design, name, data) in enumerate(sources.distinct):
        if data is None:
            _need_no_data(design)
            continue
        its_ranges = ranges.get(position, ())
        table, outside = rows_and_extrapolations(design, data, name, transform, its_ranges)
        matrices[position] = table
        extrapolations += outside
    return matrices, extrapolations


def _with_intercepts(
    sources: ByPredictor[DesignSource], matrices: dict[int, Table], n: int
) -> ByPredictor[Array]:
    """Return all matrices. The responses whose mu has none yet share one column of `n` ones."""
    values: dict[int | str, Array] = {"ones": np.ones((n, 1))}
    for position, table in matrices.items():
        values[position] = table.values
    keys_of_mu = [i if i in matrices else "ones" for i in sources.positions["mu"]]
    return ByPredictor.from_keys({**sources.positions, "mu": keys_of_mu}, values)
