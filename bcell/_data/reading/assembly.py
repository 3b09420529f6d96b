"""The steps that reading arrays and reading formulas share, which end in a `Sample`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.incomplete.censoring import Reported
from bcell._data.incomplete.recensoring import limits_by_row
from bcell._data.offsets import offset_matrix
from bcell._data.reading.keys import check_keys_of_weights
from bcell._data.reading.keywords import Requested
from bcell._data.responses import Responses
from bcell._data.rows import Rows
from bcell._data.sample import Covariates, Sample
from bcell._data.schema import Schema
from bcell._formula.designs import table_design
from bcell._tables.numeric import Table
from bcell._tables.values import WEIGHTS, check_finite
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import warn


def per_row_arguments(
    asked: Requested, responses: Responses, offset: Any, freq_weights: Any, weights: Any
) -> dict[str, Any]:
    """Return by name the arguments that were given and have a value for each row.

    Those are the tables of covariates other than mu's, the offset and the weights.
    """
    given = {**asked.tables, "offset": offset, "freq_weights": freq_weights, "weights": weights}
    for name in WEIGHTS:
        check_keys_of_weights(name, given[name], responses)
    return {name: value for name, value in given.items() if value is not None}


def table_designs(asked: Requested, tables: Mapping[str, Table]) -> ByPredictor[Covariates]:
    """Return the designs that were given as tables, for every predictor but mu.

    Each of those parameters has a constant already, so a constant column is left out, and a table
    with no other column gives no design.
    """
    covariates = {}
    for name in asked.tables:
        table = tables[name]
        check_finite(table)
        design = table_design(table, drop_constant=True)
        if not design.keep:
            continue
        matrix = table.values
        if len(design.keep) < table.width:
            matrix = matrix.take(design.keep, axis=1)
        covariates[name] = Covariates(design, matrix)
    return ByPredictor.from_keys(asked.names, covariates)


def assemble_sample(
    schema: Schema,
    reported: Reported,
    covariates: ByPredictor[Covariates],
    extras: Mapping[str, Table],
    index: pd.Index | None,
    **origin: Any,
) -> Sample:
    """Censor the responses, and join them with the other data of the fitted rows.

    Whether the sample can be fitted is left to the checks.

    Parameters
    ----------
    schema : Schema
        It gains what is known of incomplete responses, and loses unused zero models.
    reported : Reported
    covariates : ByPredictor of Covariates
    extras : mapping
        The `per_row_arguments`, as tables of the fitted rows.
    index : Index or None
        The labels of those rows.
    **origin
        The fields of `Sample` that tie it to the caller's table: `kept`, `n_given`, `frame`,
        `given_index` and `source`.
    """
    offset = offset_matrix(extras["offset"], schema.labels) if schema.has_offset else None
    counts = _weights(extras, "freq_weights")
    endog = reported.table.values
    bounds = reported.bounds
    limits = None
    if bounds is not None:
        schema = replace(schema, incomplete=reported.to_remember(bounds, counts))
        endog = bounds.values
        limits = limits_by_row(bounds, reported.limits)

    has_zero_model = schema.has_zero_model
    covariates = _without_unused_zero_designs(covariates, has_zero_model)
    random = tuple(
        term for term in schema.random if term.predictor != "zero" or has_zero_model[term.entry]
    )
    return Sample(
        schema=replace(schema, designs=covariates.map(lambda pair: pair.design), random=random),
        endog=endog,
        rows=Rows(covariates.map(lambda pair: pair.matrix), offset, index),
        freq_weights=counts,
        weights=_weights(extras, "weights"),
        bounds=bounds,
        limits=limits,
        **origin,
    )


def _weights(extras: Mapping[str, Table], name: str) -> Array | None:
    """Return one kind of weights, (n,), or None if they were not given."""
    return extras[name].values[:, 0] if name in extras else None


def _without_unused_zero_designs(
    covariates: ByPredictor[Covariates], has_zero_model: tuple[bool, ...]
) -> ByPredictor[Covariates]:
    """Take the zero model's covariates from the responses that have no zero model.

    One formula or table for the zeros is meant only for the responses that have zeros.
    """
    if not covariates.groups("zero"):
        return covariates
    if not any(has_zero_model):
        warn(
            "No response has zeros, so the covariates given as zeros or exog_zeros are not used. "
            "Leave them out, or check how the zeros are coded.",
            SpecificationWarning,
        )
    members = zip(covariates.positions["zero"], has_zero_model, strict=True)
    used = [position if is_modelled else None for position, is_modelled in members]
    return covariates.reassigned({**covariates.positions, "zero": used})
