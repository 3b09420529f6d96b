"""Read the data of a fit from formulas and a table."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.incomplete.cells import read_cells, stand_ins
from bcell._data.incomplete.censoring import (
    Reported,
    limit_arguments,
    limits_at,
    limits_beside_blanks,
    read_limits,
)
from bcell._data.offsets import offset_sources, offset_table, sorted_offset, with_named_columns
from bcell._data.predictors import LEVELS, PREDICTORS, TABLE_KEYWORDS, Random
from bcell._data.reading.assembly import assemble_sample, per_row_arguments, table_designs
from bcell._data.reading.designs import Builder
from bcell._data.reading.keywords import requested
from bcell._data.responses import Responses
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._formula.columns.kinds import array_of, gaps_in
from bcell._formula.learning.coding import current_engine, parse
from bcell._formula.learning.factors import Learnt
from bcell._formula.learning.model_frame import learn_terms, take_all
from bcell._formula.parsing.hints import is_logarithm, on_failure, warn_of_misreadings
from bcell._formula.parsing.names import Expression, Scope, resolve
from bcell._formula.parsing.penalized import side_of
from bcell._formula.parsing.syntax import check_formula, split
from bcell._tables.columns import (
    column_names,
    expression_values,
    has_expression,
    named_table,
    without_expressions,
)
from bcell._tables.numeric import (
    Table,
    as_frame,
    as_numbers,
    as_table,
    column_of,
    common_rows,
    foreign_values,
    index_of,
    unique_names,
)
from bcell._tables.sas import naming_sas_zeros, variables_with_true_zeros, with_true_zeros
from bcell._tables.values import any_response, check_response_count
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import show, tally

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def read_formula(
    formula: str | Sequence[str],
    data: Any,
    *,
    subset: Any = None,
    drop_cols: Any = None,
    offset: Any = None,
    freq_weights: Any = None,
    weights: Any = None,
    missing: str = "drop",
    censor_below: Any = None,
    censor_above: Any = None,
    namespace: Mapping[str, Any],
    **covariates: Any,
) -> tuple[Sample, Reported, Mapping[Hashable, Any], dict[str, Array]]:
    """Return the sample, its responses as reported, the variables, and the factors' values.

    ``covariates`` are the `FORMULA_KEYWORDS` and the `TABLE_KEYWORDS`.

    Terms are evaluated first, and a row is dropped if any term or array has no value there.
    Levels, knots and means are then learnt from the rows that are left.
    """
    engine, formulas = current_engine(), _formulas(formula)
    source = as_frame(data, "data")
    if source is None:
        raise TypeError(
            f"data must be a DataFrame or a dict of columns, not {type(data).__name__}."
        )
    freq_weights = without_expressions(freq_weights, source, "freq_weights")
    weights = without_expressions(weights, source, "weights")
    censor_below = without_expressions(censor_below, source, "censor_below")
    censor_above = without_expressions(censor_above, source, "censor_above")
    for key in covariates.keys() & TABLE_KEYWORDS:
        covariates[key] = without_expressions(covariates[key], source, key)
    scope = Scope(source, namespace, engine)
    for text in formulas:
        check_formula(text, engine)
    with on_failure(formulas, source.columns, engine):
        equations = _equations(formulas, engine)
        left = [resolve(name, code, scope) for name, code, _ in equations]
    labels = tuple(item.needs[0] if item.bare else item.name for item in left)
    written = tuple(item.name for item in left)
    known_as = Responses(labels, unique_names(labels, "The left-hand side"), written)
    asked = requested(covariates, known_as, formulas=True)
    sides = [side for *_, side in equations]
    others = list(dict.fromkeys(x for own in asked.sides.values() for x in own if x is not None))
    texts = [*formulas, *others]
    for text in others:
        check_formula(text, engine)
    with on_failure(texts, source.columns, engine):
        parsed = {text: side_of(text, scope) for text in (*sides, *others)}
        codes = {name: code for side in parsed.values() for name, code in side.sources.items()}
        right = [resolve(name, code, scope) for name, code in codes.items()]

    chosen = _subset(source, subset)
    index = source.index if chosen is None else source.index[chosen]
    offset = sorted_offset(without_expressions(offset, source, "offset"), known_as)
    if (sources := offset_sources(offset, known_as)) is None:
        offset = with_named_columns(offset, source, "data")
    else:
        offset = offset_table(sources, source if chosen is None else source.take(chosen), "data")
    given = per_row_arguments(asked, known_as, offset, freq_weights, weights)
    extras = {name: _extra(value, name, source, chosen, index) for name, value in given.items()}
    censoring = limit_arguments(censor_below, censor_above, known_as)
    columns_named = {
        key: column_of(source, x, "data") if isinstance(x, str) else x
        for key, x in censoring.items()
    }
    limits = read_limits(
        columns_named, labels, len(index), lambda x, name: _extra(x, name, source, chosen, index)
    )
    # A response that stands by itself keeps SAS's zeros until its zero model is known.
    in_terms = [*right, *(item for item in left if not item.bare)]
    lone_responses = set(labels) - {label for item in in_terms for label in item.reads}
    variables = variables_with_true_zeros(scope.variables, but=lone_responses)
    variables, unread = _as_numbers(left, right, take_all(variables, chosen, index), index)
    named = Table("endog", np.empty((0, len(left))), labels, index)
    blanks = limits_beside_blanks(limits, lambda k: _gaps(left[k], variables), named)
    filled, gaps, needed = variables, None, extras
    if missing == "marginalize":
        filled, gaps = _without_gaps(left, right, variables)
        needed = {**extras, "responses": any_response(gaps, index)}
    with on_failure(texts, source.columns, engine), naming_sas_zeros(scope.variables):
        terms = learn_terms(left, right, filled, index, needed, missing, engine)
    warn_of_misreadings(texts, source.columns, engine)
    responses, learnt, index, kept = terms.responses, terms.covariates, terms.index, chosen
    if terms.kept is not None:
        kept = terms.kept if chosen is None else chosen[terms.kept]
    extras = {name: table.take(terms.kept, index) for name, table in extras.items()}

    endog = _endog(responses, labels, index)
    if gaps is not None:
        endog.values[gaps if terms.kept is None else gaps[terms.kept]] = np.nan
    at = slice(None) if terms.kept is None else terms.kept
    found = {k: read_cells(array_of(x)[at], endog.title(k), index) for k, x in unread.items()}
    cells = {k: own for k, own in found.items() if own is not None}
    limits = limits_at(limits, terms.kept)
    reported = Reported(endog, cells, limits, censoring, asked.zeros, blanks)
    counts = extras["freq_weights"].values[:, 0] if "freq_weights" in extras else None
    has_smooths = any(side.smooths for side in parsed.values())
    bounds = reported.bounds if has_smooths else None
    builder = Builder(parsed, learnt, engine, index, counts, bounds)
    builder.check_widths()
    built = builder.location(sides, drop_cols)
    built |= table_designs(asked, extras)
    built |= builder.slopes(asked.sides)
    if levels := builder.levels():
        built |= ByPredictor.unshared({LEVELS: [levels]})
    entries = {"mu": tuple(sides), **asked.sides}
    random = tuple(
        Random(key, k, name)
        for key, own in entries.items()
        for k, text in enumerate(own)
        for name, _ in (parsed[text].random if text else ())
    )

    schema = Schema(
        known_as.names,
        labels,
        built.map(lambda pair: pair.design),
        pandas=True,
        has_offset=offset is not None,
        formula=formula if isinstance(formula, str) else tuple(formula),
        left=tuple(item.factor for item in responses),
        offset_sources=sources,
        dropped=terms.dropped,
        random=random,
    )
    # The stored rows, and plots, need the variables by name.
    columns = {k: v for item in (*responses, *learnt.values()) for k, v in item.data.items()}
    columns |= take_all(
        {k: v for k, v in variables.items() if v is not filled[k]}, terms.kept, index
    )
    wanted = [x for value in asked.tables.values() for x in column_names(value) or ()]
    wanted += schema.offset_columns
    others_read = {x: column_of(source, x, "data") for x in wanted if x not in columns}
    columns |= take_all(others_read, kept, index)
    arrays = {k: array_of(v).copy() for k, v in columns.items() if v.ndim == 1}
    with naming_sas_zeros(scope.variables):
        sample = assemble_sample(
            schema,
            reported,
            built,
            extras,
            index,
            kept=kept,
            n_given=len(source),
            frame=pd.DataFrame(arrays, index=index, copy=False),
            given_index=source.index,
            source=source.copy(deep=not _COPY_ON_WRITE),
        )
    return sample, reported, scope.variables, {name: item.values for name, item in learnt.items()}


def _formulas(formula: Any) -> Sequence[str]:
    formulas = [formula] if isinstance(formula, str) else formula
    if not isinstance(formulas, list | tuple) or not all(isinstance(f, str) for f in formulas):
        raise TypeError("formula must be a string such as 'y1 + y2 ~ x', or a list of them.")
    return formulas


def _equations(formulas: Sequence[str], engine: str) -> list[tuple[str, str, str]]:
    """For each response: its name, its code and its right-hand side."""
    equations = []
    for text in formulas:
        left, right = split(text)
        terms = [term for term in parse(left, engine) if term] if left else []
        if not terms:
            raise ValueError(f"The formula {text!r} has no response. Write 'y ~ x' or 'y ~ 1'.")
        for (name, code), *others in terms:
            if others or code is None:
                raise ValueError(
                    f"The left-hand side of {text!r} has an interaction. Join responses with +, "
                    "and put arithmetic inside I()."
                )
            equations.append((name, code, right))
    check_response_count(len(equations))
    return equations


def _subset(data: pd.DataFrame, subset: Any) -> Array | None:
    """The positions of ``data.loc[subset]``, where a 0 or 1 for each row is a boolean."""
    if subset is None:
        return None
    if has_expression(subset):
        subset = expression_values(subset, data, "subset")
    elif callable(subset):
        subset = subset(with_true_zeros(data))
    subset = with_true_zeros(foreign_values(subset))
    values = np.asarray(subset)
    if (
        values.shape == (len(data),)
        and values.dtype.kind in "fiu"
        and np.isin(values, (0, 1)).all()
    ):
        # As labels these would be copies of two rows, which nobody means.
        subset = subset == 1 if isinstance(subset, pd.Series) else values == 1
    try:
        return np.atleast_1d(pd.Series(np.arange(len(data)), data.index).loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset does not select rows of data ({error}). Pass one boolean per row, or labels "
            "of its index."
        ) from error


def _extra(
    value: Any, name: str, data: pd.DataFrame, chosen: Array | None, index: pd.Index
) -> Table:
    """A per-row argument, or the columns that it names, on the rows of the subset."""
    if isinstance(value, Table):
        return value
    if columns := column_names(value):
        twin = next((p.formula for p in PREDICTORS.values() if name.startswith(p.table)), None)
        if twin and "~" in str(columns[0]) and columns[0] not in data.columns:
            raise ValueError(
                f"{name} takes a table or the names of columns. Pass the formula as {twin}."
            )
        table = named_table(data if chosen is None else data.take(chosen), columns, name, "data")
        return replace(table, labels=columns) if twin else table
    table = as_table(value, name)
    if chosen is not None and len(table) == len(chosen) != len(data):
        common_rows([("the subset", len(index), index), (name, len(table), table.index)])
        return replace(table, index=index)
    common_rows([("data", len(data), data.index), (name, len(table), table.index)])
    return replace(table, index=index) if chosen is None else table.take(chosen, index)


def _as_numbers(
    left: Sequence[Expression],
    right: Sequence[Expression],
    variables: Mapping[Hashable, Any],
    index: pd.Index,
) -> tuple[Mapping[Hashable, Any], dict[int, Any]]:
    """The variables with `stand_ins` for responses that are text or intervals, and those columns.

    They are checked later, since a row that is dropped may hold anything.
    """
    numbers, cells = dict(variables), {}
    for k, item in enumerate(left):
        label = item.needs[0] if item.bare else None
        if label is None or variables[label].ndim != 1:
            continue
        if (own := read_cells(variables[label], show(label), index, check=False)) is not None:
            read = any(label in other.reads for other in (*left, *right) if other is not item)
            if read and not ((own.lower == own.upper) | own.missing).all():
                raise ValueError(
                    f"{show(label)} has censored cells, so it can only be a response by itself, "
                    f"and not part of another term. Take it out of that term."
                )
            numbers[label], cells[k] = pd.Series(stand_ins(own), index), variables[label]
    return numbers, cells


def _gaps(item: Expression, variables: Mapping[Hashable, Any]) -> Array:
    """The rows in which a response lacks a variable that it needs."""
    needs = [label for label in item.needs if label not in item.fills]
    return np.asarray(np.any([gaps_in(variables[label]) for label in needs], axis=0))


def _without_gaps(
    left: Sequence[Expression], right: Sequence[Expression], variables: Mapping[Hashable, Any]
) -> tuple[Mapping[Hashable, Any], Array]:
    """The variables with stand-ins for the responses' missing values, and where those are.

    A variable that a covariate reads keeps its gaps, and so loses those rows.
    """
    filled, gaps = dict(variables), []
    covariates = {label for item in right for label in item.reads}
    for item in left:
        gaps.append(_gaps(item, variables))
        for label in set(item.needs) - set(item.fills) - covariates:
            if (gap := gaps_in(variables[label])).any():
                values = as_numbers(variables[label], show(label), None)
                stand_in = 1.0 if gap.all() else values[~gap].max()
                filled[label] = pd.Series(
                    np.where(gap, stand_in, values), index_of(variables[label])
                )
    return filled, np.column_stack(np.broadcast_arrays(*gaps))


def _endog(responses: Sequence[Learnt], labels: tuple[Hashable, ...], index: pd.Index) -> Table:
    for item in responses:
        if item.factor.width != 1:
            raise ValueError(
                f"The response {item.factor.name!r} has {item.factor.width} columns. "
                "Name each response, as in 'y1 + y2 ~ x'."
            )
    endog = np.hstack([item.values for item in responses])
    for item, column in zip(responses, endog.T, strict=True):
        if is_logarithm(item.factor.name) and column.min() <= 0:
            raise ValueError(
                f"{item.factor.name!r} has {tally(column <= 0, index, 'value{s} <= 0')}. The model "
                "takes logarithms itself: write the response as it is, and pass lmbda=0."
            )
    return Table("endog", endog, labels, index)
