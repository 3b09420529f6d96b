"""Read the arguments of a fit from formulas and a table, up to the evaluation of the factors.

`bcell._formula.learning` then chooses the rows and learns the factors, and `formula_sample` makes
the sample of those.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.incomplete.cells import read_cells, stand_ins
from bcell._data.incomplete.limits import (
    LimitKey,
    Limits,
    limit_arguments,
    limits_beside_blanks,
    read_limits,
)
from bcell._data.offsets import (
    Sources,
    offset_sources,
    offset_table,
    sorted_offset,
    with_named_columns,
)
from bcell._data.predictors import TABLE_KEYWORDS
from bcell._data.reading.assembly import per_row_arguments
from bcell._data.reading.equations import Equations, formula_texts, parse_equations
from bcell._data.reading.subsets import Subset, subset_of
from bcell._data.responses import Responses
from bcell._formula.columns.rows import Variables, gaps_in, take_all
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.learning.candidates import Candidates, any_of, candidate_rows
from bcell._tables.columns import without_expressions
from bcell._tables.frames import as_frame
from bcell._tables.numeric import Table, as_numbers, column_of, index_of
from bcell._tables.sas import variables_with_true_zeros
from bcell._tables.values import any_response
from bcell._typing import Array
from bcell._util.messages import show


@dataclass(frozen=True, eq=False)
class FormulaInput:
    """The arguments of a fit from formulas, on the n rows of its subset. None is dropped yet."""

    formula: str | tuple[str, ...]  #: as it was given
    equations: Equations
    subset: Subset
    missing: str
    drop_cols: Any
    #: What the factors read. A response that holds text or intervals has a number for each cell.
    variables: Variables
    cells: dict[int, Any]  #: by response, such a column as it was given
    #: With ``missing="marginalize"``, the responses' variables that have gaps, with those filled.
    #: The factors are evaluated on these, so that a row is not dropped for lacking one response.
    filled: Variables
    response_gaps: Array | None  #: (n, p): with that option, where each response is missing
    extras: dict[str, Table]  #: the `per_row_arguments`
    offset_sources: Sources | None
    limit_arguments: dict[LimitKey, Any]
    limits: Limits
    limits_beside_blanks: dict[LimitKey, Array]

    def candidates(self) -> Candidates:
        """Return the rows on which the factors are to be evaluated."""
        index = self.subset.index
        extras = self.extras
        if self.response_gaps is not None:
            extras = {**extras, "responses": any_response(self.response_gaps, index)}
        expressions = [*self.equations.responses, *self.equations.covariates]
        variables = {**self.variables, **self.filled}
        return candidate_rows(expressions, variables, index, extras, self.missing)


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
) -> FormulaInput:
    """Parse the formulas, and read the variables and the per-row arguments.

    `namespace` holds the variables of the user's code. `covariates` are the `FORMULA_KEYWORDS` and
    the `TABLE_KEYWORDS`. The other arguments are those of the model's ``from_formula``.
    """
    formulas = formula_texts(formula)
    frame = as_frame(data, "data")
    if frame is None:
        raise TypeError(
            f"data must be a DataFrame or a dict of columns, not {type(data).__name__}."
        )
    freq_weights = without_expressions(freq_weights, frame, "freq_weights")
    weights = without_expressions(weights, frame, "weights")
    censor_below = without_expressions(censor_below, frame, "censor_below")
    censor_above = without_expressions(censor_above, frame, "censor_above")
    for keyword in covariates.keys() & TABLE_KEYWORDS:
        covariates[keyword] = without_expressions(covariates[keyword], frame, keyword)
    equations = parse_equations(formulas, covariates, frame, namespace)
    known_as = equations.known_as

    chosen = subset_of(frame, subset)
    n = len(chosen.index)
    offset, sources = _read_offset(offset, known_as, chosen)
    arguments = per_row_arguments(equations.asked, known_as, offset, freq_weights, weights)
    extras = {name: chosen.read_argument(value, name) for name, value in arguments.items()}
    censoring = limit_arguments(censor_below, censor_above, known_as)
    limits = read_limits(_with_columns(censoring, frame), known_as.labels, n, chosen.read_argument)

    variables = take_all(_with_true_zeros(equations), chosen.rows, chosen.index)
    variables, cells = _with_numbers_for_cells(equations, variables, chosen.index)

    def lacking(k: int) -> Array:
        return _gaps_of(equations.responses[k], variables, n)

    p = len(known_as.labels)
    names_only = Table("endog", np.empty((0, p)), known_as.labels, chosen.index)
    beside_blanks = limits_beside_blanks(limits, lacking, names_only)
    filled = {}
    response_gaps = None
    if missing == "marginalize":
        filled = _with_gaps_filled(equations, variables)
        response_gaps = np.column_stack([lacking(k) for k in range(p)])
    return FormulaInput(
        formula=formula if isinstance(formula, str) else tuple(formula),
        equations=equations,
        subset=chosen,
        missing=missing,
        drop_cols=drop_cols,
        variables=variables,
        cells=cells,
        filled=filled,
        response_gaps=response_gaps,
        extras=extras,
        offset_sources=sources,
        limit_arguments=censoring,
        limits=limits,
        limits_beside_blanks=beside_blanks,
    )


def _read_offset(offset: Any, known_as: Responses, chosen: Subset) -> tuple[Any, Sources | None]:
    """Return an offset's values, and its sources if they are all names and single numbers."""
    offset = without_expressions(offset, chosen.data, "offset")
    offset = sorted_offset(offset, known_as)
    sources = offset_sources(offset, known_as)
    if sources is None:
        return with_named_columns(offset, chosen.data, "data"), None
    return offset_table(sources, chosen.frame(), "data"), sources


def _with_columns(limits: Mapping[LimitKey, Any], frame: pd.DataFrame) -> dict[LimitKey, Any]:
    """Return the arguments for limits with each column in place of its name."""
    return {
        key: column_of(frame, limit, "data") if isinstance(limit, str) else limit
        for key, limit in limits.items()
    }


def _with_true_zeros(equations: Equations) -> Variables:
    """Return the variables with 0 for the tiny number that stands for it in a file of SAS.

    A response that stands by itself keeps that number until its zero model is known.
    """
    computed_responses = [response for response in equations.responses if not response.bare]
    lone_responses = set(equations.known_as.labels)
    for expression in (*equations.covariates, *computed_responses):
        lone_responses.difference_update(expression.reads)
    return variables_with_true_zeros(equations.variables, but=lone_responses)


def _with_numbers_for_cells(
    equations: Equations, variables: Variables, index: pd.Index
) -> tuple[Variables, dict[int, Any]]:
    """Put numbers in place of responses that are text or intervals, and return those columns too.

    Their cells are checked later, since a row that is dropped may hold anything.
    """
    converted = dict(variables)
    columns = {}
    for k, response in enumerate(equations.responses):
        if not response.bare:
            continue
        (label,) = response.needs
        column = variables[label]
        cells = read_cells(column, show(label), index, check=False) if column.ndim == 1 else None
        if cells is None:
            continue
        others = [x for x in (*equations.responses, *equations.covariates) if x is not response]
        if any(label in other.reads for other in others):
            is_uncensored = (cells.lower == cells.upper) | cells.missing
            if not is_uncensored.all():
                raise ValueError(
                    f"{show(label)} has censored cells, so it can only be a response by itself, "
                    f"and not part of another term. Take it out of that term."
                )
        converted[label] = pd.Series(stand_ins(cells), index)
        columns[k] = column
    return converted, columns


def _gaps_of(response: Expression, variables: Variables, n: int) -> Array:
    """Tell in which of the `n` rows a response lacks a variable that it requires."""
    return any_of((gaps_in(variables[label]) for label in response.required), n)


def _with_gaps_filled(equations: Equations, variables: Variables) -> dict[Hashable, Any]:
    """Return the responses' variables that have gaps, each with its largest value in those.

    A variable that a covariate reads keeps its gaps, and so loses those rows.
    """
    of_covariates = {label for covariate in equations.covariates for label in covariate.reads}
    filled = {}
    for response in equations.responses:
        for label in response.required:
            column = variables[label]
            gaps = gaps_in(column)
            if label in of_covariates or not gaps.any():
                continue
            values = as_numbers(column, show(label), None)
            filler = 1.0 if gaps.all() else values[~gaps].max()
            filled[label] = pd.Series(np.where(gaps, filler, values), index_of(column))
    return filled
