"""Read the data of a fit from arrays and DataFrames."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._checks.estimability.incomplete import check_sample, warn_of_few_values
from bcell._checks.misread.doubts import warn_of_doubts
from bcell._checks.misread.total_rows import warn_of_total
from bcell._data.incomplete.cells import cells_at, response_table
from bcell._data.incomplete.censoring import (
    Reported,
    limit_arguments,
    limits_at,
    limits_beside_blanks,
    read_limits,
)
from bcell._data.incomplete.recensoring import limits_by_row
from bcell._data.offsets import sorted_offset
from bcell._data.predictors import ByPredictor, mapped
from bcell._data.reading.keywords import Requested, refuse_by_response, requested
from bcell._data.responses import Responses
from bcell._data.rows import Rows, offset_matrix
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._formula.designs import Design, intercept_design, table_design
from bcell._tables.columns import without_expressions
from bcell._tables.numeric import Table, as_table, common_rows, unique_names
from bcell._tables.values import (
    WEIGHTS,
    any_response,
    check_finite,
    check_response_count,
    check_selection,
    gaps_of,
    usable_rows,
)
from bcell._typing import Array
from bcell._util.messages import listing, show, warn

Built = tuple[Design, Array]  # a design, and its matrix on the fitted rows
_CATEGORIES = "; for categories use from_formula or pandas.get_dummies"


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
) -> Sample:
    """Check and copy the data of a fit.

    ``exog`` is one design for all responses, None for an intercept, or a dict of these by response.
    ``covariates`` are ``lmbda`` and the `TABLE_KEYWORDS`.
    """
    arguments = {"endog": endog, "exog": exog, "offset": offset, **covariates}
    arguments |= {"freq_weights": freq_weights, "weights": weights}
    arguments |= {"censor_below": censor_below, "censor_above": censor_above}
    for name, value in arguments.items():
        without_expressions(value, None, name)
    y, cells = response_table(endog, "endog")
    check_response_count(y.width)
    default = ("y",) if y.width == 1 else tuple(f"y{k + 1}" for k in range(y.width))
    labels = y.labels or default
    responses = Responses(labels, unique_names(labels, "endog"))
    asked = requested(covariates, responses, formulas=False)
    offset = sorted_offset(offset, responses)

    sources = _design_sources(exog, responses)
    designs: dict[int, Table] = {}
    for label, source in zip(labels, sources, strict=True):
        if source is not None and id(source) not in designs:
            name = "exog" if source is exog else f"exog[{show(label)}]"
            designs[id(source)] = as_table(source, name, _CATEGORIES)
    given = per_row_arguments(asked, responses, offset, freq_weights, weights)
    extras = {
        name: as_table(value, name, _CATEGORIES * (name in asked.tables))
        for name, value in given.items()
    }

    tables = [y, *designs.values(), *extras.values()]
    n, index = common_rows((table.name, len(table), table.index) for table in tables)
    if missing == "marginalize":
        tables[0] = any_response(np.isnan(y.values), index)

    def by_row(value: Any, name: str) -> Table:
        table = as_table(value, name)
        common_rows([("endog", n, index), (name, len(table), table.index)])
        return table

    censoring = limit_arguments(censor_below, censor_above, responses)
    limits = read_limits(censoring, labels, n, by_row)
    blanks = limits_beside_blanks(
        limits, lambda k: np.isnan(y.values[:, k]), replace(y, index=index)
    )
    weighting = [replace(extras[name], index=index) for name in WEIGHTS if name in extras]
    check_selection(n, weighting, missing)
    kept, dropped = usable_rows(n, index, gaps_of(tables), weighting, missing)
    used = index if kept is None or index is None else index[kept]
    # Without pandas, messages count rows in the caller's table.
    row_labels = kept if used is None else used

    named = y.labels is not None
    for k, column in enumerate(y.values.T):
        warn_of_total(column, y.title(k), index, kept)
    y = y.take(kept, row_labels)
    limits = limits_at(limits, kept)
    reported = Reported(y, cells_at(cells, kept), limits, censoring, asked.zeros, blanks)
    location = {key: _location(table.take(kept, row_labels)) for key, table in designs.items()}
    if any(source is None for source in sources):
        location[id(None)] = (intercept_design(), np.ones((len(y), 1)))
    extras = {name: table.take(kept, row_labels) for name, table in extras.items()}
    mu = tuple(location[id(source)] for source in sources)
    built: ByPredictor[Built] = {"mu": mu, **table_designs(asked, extras)}
    schema = Schema(
        responses.names,
        labels,
        mapped(lambda pair: pair[0], built),
        pandas=index is not None,
        has_offset=offset is not None,
        formula=None,
        named=named,
        keyed=isinstance(exog, Mapping),
        dropped=dropped,
    )
    return checked_sample(
        schema, reported, built, extras, used, kept=kept, n_given=n, frame=None, given_index=index
    )


def checked_sample(
    schema: Schema,
    reported: Reported,
    built: ByPredictor[Built],
    extras: Mapping[str, Table],
    index: pd.Index | None,
    **origin: Any,
) -> Sample:
    """The sample of the fitted rows, if it can be fitted. ``origin`` has its last fields."""
    shift = offset_matrix(extras["offset"], schema.labels) if schema.has_offset else None
    counts, sampling = (extras[name].values[:, 0] if name in extras else None for name in WEIGHTS)
    endog, bounds = reported.table.values, reported.bounds
    if bounds is not None:
        schema = replace(schema, incomplete=reported.account(bounds, counts))
        endog, origin["limits"] = bounds.values, limits_by_row(bounds, reported.limits)
    if any(built["zero"]) and not any(schema.hurdles):
        warn(
            "No response has zeros, so the covariates given as zeros or exog_zeros are not used. "
            "Leave them out, or check how the zeros are coded.",
            SpecificationWarning,
        )
    # A lone formula for the zeros is not for the responses that have none.
    pairs = zip(built["zero"], schema.hurdles, strict=True)
    built = {**built, "zero": tuple(own if has else None for own, has in pairs)}
    random = tuple(r for r in schema.random if r.predictor != "zero" or schema.hurdles[r.entry])
    schema = replace(schema, designs=mapped(lambda pair: pair[0], built), random=random)
    rows = Rows(mapped(lambda pair: pair[1], built), shift, index)
    sample = Sample(schema, endog, rows, counts, sampling, bounds=bounds, **origin)
    check_sample(sample)
    warn_of_few_values(sample)
    return replace(sample, doubts=warn_of_doubts(sample, reported))


def per_row_arguments(
    asked: Requested, responses: Responses, offset: Any, freq_weights: Any, weights: Any
) -> dict[str, Any]:
    """The arguments that were given with a value for each row, besides the responses and mu's."""
    given = {**asked.tables, "offset": offset, "freq_weights": freq_weights, "weights": weights}
    for name in WEIGHTS:
        refuse_by_response(name, given[name], responses)
    return {name: value for name, value in given.items() if value is not None}


def _design_sources(exog: Any, responses: Responses) -> list[Any]:
    labels = responses.labels
    if not isinstance(exog, Mapping):
        return [exog] * len(labels)
    sources = responses.by_position(exog, "exog", tables=True)
    if absent := [label for k, label in enumerate(labels) if k not in sources]:
        raise ValueError(
            f"exog has no design for {listing(absent)}. Add one, or None for an intercept alone."
        )
    return [sources[k] for k in range(len(labels))]


def _location(table: Table) -> Built:
    if table.width == 0:
        raise ValueError(f"{table.name} has no columns. Pass None for an intercept alone.")
    check_finite(table)
    return table_design(table), table.values


def table_designs(
    asked: Requested, tables: Mapping[str, Table]
) -> dict[str, tuple[Built | None, ...]]:
    """The designs that were given as tables, less the constant that each parameter has already."""
    built: dict[str | None, Built] = {}
    for name in asked.tables:
        check_finite(table := tables[name])
        design = table_design(table, drop_constant=True)
        if design.keep:
            whole = len(design.keep) == table.width
            built[name] = design, table.values if whole else table.values.take(design.keep, axis=1)
    return {key: tuple(map(built.get, names)) for key, names in asked.names.items()}
