"""Read the data of a fit from arrays and DataFrames.

There are two stages, so that the checks can look at the table before any row is dropped:
`read_arrays` turns every argument into numbers and chooses the rows, and `sample_of_arrays` takes
those rows and makes the designs.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.incomplete.cells import cells_at, response_table
from bcell._data.incomplete.censoring import Reported
from bcell._data.incomplete.limits import (
    LimitKey,
    Limits,
    limit_arguments,
    limits_at,
    limits_beside_blanks,
    read_limits,
)
from bcell._data.offsets import sorted_offset
from bcell._data.reading.assembly import assemble_sample, per_row_arguments, table_designs
from bcell._data.reading.keywords import Requested, requested
from bcell._data.responses import Responses
from bcell._data.sample import Covariates, Sample
from bcell._data.schema import Schema
from bcell._formula.designs import table_design
from bcell._tables.columns import refuse_expressions
from bcell._tables.frames import common_rows
from bcell._tables.numeric import Table, as_table, unique_names
from bcell._tables.values import (
    WEIGHTS,
    Dropped,
    any_response,
    check_finite,
    check_response_count,
    check_selection,
    gaps_of,
    usable_rows,
)
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor, first_occurrences
from bcell._util.messages import listing, show

#: What the refusal of text among the covariates adds.
_ADVICE_ON_CATEGORIES = "; for categories use from_formula or pandas.get_dummies"


class GivenArrays(NamedTuple):
    """The arguments of a model as tables of numbers, with all their rows, and the rows to fit."""

    responses: Responses
    endog: Table  #: with a number in place of each cell that is text or an interval
    cells: dict[int, Bounds]  #: by response, the ends of such cells
    exog: ByPredictor[Table]  #: of mu; a response with an intercept alone has None
    keyed: bool  #: whether ``exog`` was a dict by response
    asked: Requested
    extras: dict[str, Table]  #: the `per_row_arguments`
    limit_arguments: dict[LimitKey, Any]
    limits: Limits
    limits_beside_blanks: dict[LimitKey, Array]
    row_index: pd.Index | None  #: the tables' index; None if none is a pandas object
    kept: Array | None  #: the positions of the rows to fit; None for all
    dropped: Dropped


def read_arrays(
    endog: Any,
    exog: Any = None,
    *,
    offset: Any = None,
    freq_weights: Any = None,
    weights: Any = None,
    missing: str = "none",
    censor_below: Any = None,
    censor_above: Any = None,
    **covariates: Any,
) -> GivenArrays:
    """Copy the arguments into tables of numbers, and choose the rows to fit.

    ``exog`` is one design for all responses, None for an intercept, or a dict of these by response.
    ``covariates`` are ``lmbda``, ``zeros`` and the `TABLE_KEYWORDS`.
    """
    refuse_expressions(
        endog=endog,
        exog=exog,
        offset=offset,
        **covariates,
        freq_weights=freq_weights,
        weights=weights,
        censor_below=censor_below,
        censor_above=censor_above,
    )
    y, cells = response_table(endog, "endog")
    responses = _response_names(y)
    asked = requested(covariates, responses, formulas=False)
    offset = sorted_offset(offset, responses)
    exog_tables = _exog_tables(exog, responses)
    extras = {}
    for name, value in per_row_arguments(asked, responses, offset, freq_weights, weights).items():
        advice = _ADVICE_ON_CATEGORIES if name in asked.tables else ""
        extras[name] = as_table(value, name, advice)

    other_tables = [*exog_tables.distinct, *extras.values()]
    n, index = common_rows((table.name, len(table), table.index) for table in (y, *other_tables))

    censoring = limit_arguments(censor_below, censor_above, responses)
    limits = read_limits(censoring, responses.labels, n, partial(_table_beside_endog, n, index))
    beside_blanks = limits_beside_blanks(
        limits, lambda k: np.isnan(y.values[:, k]), replace(y, index=index)
    )

    weight_tables = [replace(extras[name], index=index) for name in WEIGHTS if name in extras]
    check_selection(n, weight_tables, missing)
    needed_responses = any_response(np.isnan(y.values), index) if missing == "marginalize" else y
    gaps = gaps_of([needed_responses, *other_tables])
    kept, dropped = usable_rows(n, index, gaps, weight_tables, missing)
    return GivenArrays(
        responses=responses,
        endog=y,
        cells=cells,
        exog=exog_tables,
        keyed=isinstance(exog, Mapping),
        asked=asked,
        extras=extras,
        limit_arguments=censoring,
        limits=limits,
        limits_beside_blanks=beside_blanks,
        row_index=index,
        kept=kept,
        dropped=dropped,
    )


def sample_of_arrays(given: GivenArrays) -> tuple[Sample, Reported]:
    """Return the sample of the rows to fit, and their responses as the user reported them."""
    kept = given.kept
    index = given.row_index
    if index is not None and kept is not None:
        index = index[kept]
    # Without pandas, messages count rows in the caller's table.
    row_labels = kept if index is None else index

    reported = Reported(
        table=given.endog.take(kept, row_labels),
        cells=cells_at(given.cells, kept),
        limits=limits_at(given.limits, kept),
        arguments=given.limit_arguments,
        zeros=given.asked.zeros,
        beside_blanks=given.limits_beside_blanks,
    )
    exog = given.exog.map(lambda table: table.take(kept, row_labels))
    extras = {name: table.take(kept, row_labels) for name, table in given.extras.items()}
    covariates = _designs_of_mu(exog, len(reported.table)) | table_designs(given.asked, extras)
    schema = Schema(
        responses=given.responses.names,
        labels=given.responses.labels,
        designs=covariates.map(lambda pair: pair.design),
        pandas=index is not None,
        has_offset="offset" in extras,
        formula=None,
        named=given.endog.labels is not None,
        keyed=given.keyed,
        dropped=given.dropped,
    )
    sample = assemble_sample(
        schema,
        reported,
        covariates,
        extras,
        index,
        kept=kept,
        n_given=len(given.endog),
        frame=None,
        given_index=given.row_index,
    )
    return sample, reported


def _response_names(endog: Table) -> Responses:
    """Name the responses by their labels, or else "y", or "y1", "y2" and so on."""
    check_response_count(endog.width)
    if endog.labels:
        labels = endog.labels
    elif endog.width == 1:
        labels = ("y",)
    else:
        labels = tuple(f"y{k + 1}" for k in range(endog.width))
    return Responses(labels, unique_names(labels, "endog"))


def _exog_by_response(exog: Any, responses: Responses) -> list[Any]:
    """Return each response's part of ``exog``, as it was given."""
    labels = responses.labels
    if not isinstance(exog, Mapping):
        return [exog] * len(labels)
    by_position = responses.by_position(exog, "exog", tables=True)
    absent = [label for k, label in enumerate(labels) if k not in by_position]
    if absent:
        raise ValueError(
            f"exog has no design for {listing(absent)}. Add one, or None for an intercept alone."
        )
    return [by_position[k] for k in range(len(labels))]


def _exog_tables(exog: Any, responses: Responses) -> ByPredictor[Table]:
    """Read the covariates of mu. An object that several responses were given is read once."""
    sources = _exog_by_response(exog, responses)
    firsts = first_occurrences(sources)
    tables = {}
    for k in sorted(set(firsts)):
        if sources[k] is not None:
            name = "exog" if sources[k] is exog else f"exog[{show(responses.labels[k])}]"
            tables[k] = as_table(sources[k], name, _ADVICE_ON_CATEGORIES)
    return ByPredictor.from_keys({"mu": firsts}, tables)


def _table_beside_endog(n: int, index: pd.Index | None, value: Any, name: str) -> Table:
    """Read an argument that must have the `n` rows and the `index` of the responses."""
    table = as_table(value, name)
    common_rows([("endog", n, index), (name, len(table), table.index)])
    return table


def _designs_of_mu(tables: ByPredictor[Table], n: int) -> ByPredictor[Covariates]:
    """Return the designs of log mu. The responses without a table share an intercept."""
    covariates: dict[int | None, Covariates] = {}
    for position, table in enumerate(tables.distinct):
        if table.width == 0:
            raise ValueError(f"{table.name} has no columns. Pass None for an intercept alone.")
        check_finite(table)
        covariates[position] = Covariates(table_design(table), table.values)
    if None in tables.positions["mu"]:
        covariates[None] = Covariates.intercept(n)
    return ByPredictor.from_keys(tables.positions, covariates)
