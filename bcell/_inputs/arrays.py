"""Read the data of a fit from arrays and DataFrames."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bcell._inputs import checks
from bcell._inputs.designs import Design, intercept_design, table_design
from bcell._inputs.identification import check_identified
from bcell._inputs.messages import listing, show
from bcell._inputs.rows import Rows, check_shared, offset_matrix
from bcell._inputs.sample import Sample
from bcell._inputs.schema import Schema, find_response
from bcell._inputs.spreadsheets import warn_of_total
from bcell._inputs.tables import Table, as_table, common_rows, unique_names
from bcell._typing import Array

WEIGHTS = ("freq_weights", "weights")
_CATEGORIES = "; for categories use from_formula or pandas.get_dummies"


def read_arrays(
    endog: Any,
    exog: Any = None,
    *,
    exog_dispersion: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    weights: Any = None,
    missing: str = "none",
) -> Sample:
    """Check and copy the data of a fit.

    ``exog`` is one design for all responses, None for an intercept, or a dict of these by response.
    """
    y = as_table(endog, "endog")
    checks.check_response_count(y.width)
    default = ("y",) if y.width == 1 else tuple(f"y{k + 1}" for k in range(y.width))
    labels = y.labels or default
    responses = unique_names(labels, "endog")

    sources = _design_sources(exog, labels, responses)
    designs: dict[int, Table] = {}
    for label, source in zip(labels, sources, strict=True):
        if source is not None and id(source) not in designs:
            name = "exog" if source is exog else f"exog[{show(label)}]"
            designs[id(source)] = as_table(source, name, _CATEGORIES)
    given = {
        "exog_dispersion": exog_dispersion,
        "offset": offset,
        "freq_weights": freq_weights,
        "weights": weights,
    }
    check_shared(given, labels)
    extras = {name: as_table(value, name) for name, value in given.items() if value is not None}

    tables = [y, *designs.values(), *extras.values()]
    n, index = common_rows((table.name, len(table), table.index) for table in tables)
    weighting = [replace(extras[name], index=index) for name in WEIGHTS if name in extras]
    checks.check_selection(n, weighting, missing)
    kept, dropped = checks.usable_rows(n, index, checks.gaps_of(tables), weighting, missing)
    used = index if kept is None or index is None else index[kept]
    # Without pandas, messages count rows in the caller's table.
    row_labels = kept if used is None else used

    named = y.labels is not None
    for k, column in enumerate(y.values.T):
        warn_of_total(column, y.title(k), index, kept)
    y = y.take(kept, row_labels)
    checks.check_positive(y)
    location = {key: _location(table.take(kept, row_labels)) for key, table in designs.items()}
    if any(source is None for source in sources):
        location[id(None)] = (intercept_design(), np.ones((len(y), 1)))
    extras = {name: table.take(kept, row_labels) for name, table in extras.items()}
    dispersion, z = dispersion_columns(extras.get("exog_dispersion"))
    schema = Schema(
        responses,
        labels,
        tuple(location[id(source)][0] for source in sources),
        dispersion,
        pandas=index is not None,
        has_offset=offset is not None,
        formula=None,
        named=named,
        keyed=isinstance(exog, Mapping),
        dropped=dropped,
    )
    rows = Rows(
        tuple(location[id(source)][1] for source in sources),
        z,
        offset_matrix(extras["offset"], labels) if offset is not None else None,
        used,
    )
    counts, sampling = (extras[name].values[:, 0] if name in extras else None for name in WEIGHTS)
    sample = Sample(schema, y.values, rows, counts, sampling, kept, n, None, index)
    check_identified(sample)
    return sample


def _design_sources(exog: Any, labels: Sequence[Hashable], names: Sequence[str]) -> list[Any]:
    if not isinstance(exog, Mapping):
        return [exog] * len(labels)
    try:
        sources = {find_response(key, labels, names): value for key, value in exog.items()}
    except ValueError as error:
        raise ValueError(
            f"A dict as exog holds one design for each response. {error} To pass columns of "
            "covariates, use a DataFrame."
        ) from error
    if len(sources) < len(exog):
        raise ValueError(f"Two of exog's keys, {listing(exog)}, are the same response. Drop one.")
    if absent := [label for k, label in enumerate(labels) if k not in sources]:
        raise ValueError(
            f"exog has no design for {listing(absent)}. Add one, or None for an intercept alone."
        )
    return [sources[k] for k in range(len(labels))]


def _location(table: Table) -> tuple[Design, Array]:
    if table.width == 0:
        raise ValueError(f"{table.name} has no columns. Pass None for an intercept alone.")
    checks.check_finite(table)
    return table_design(table), table.values


def dispersion_columns(table: Table | None) -> tuple[Design | None, Array | None]:
    """The design and matrix of ``exog_dispersion``, less the constant that Σ carries."""
    if table is None:
        return None, None
    checks.check_finite(table)
    design = table_design(table, drop_constant=True)
    if not design.keep:
        return None, None
    whole = len(design.keep) == table.width
    return design, table.values if whole else table.values.take(design.keep, axis=1)
