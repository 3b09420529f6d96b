"""Make the sample of a fit from formulas, once its rows are chosen and its factors are learnt."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.incomplete.cells import read_cells
from bcell._data.incomplete.censoring import Reported
from bcell._data.incomplete.limits import limits_at
from bcell._data.predictors import LEVELS, Random
from bcell._data.reading.assembly import assemble_sample, table_designs
from bcell._data.reading.designs import DesignBuilder
from bcell._data.reading.equations import Equations
from bcell._data.reading.formulas import FormulaInput
from bcell._data.sample import Covariates, Sample
from bcell._data.schema import Schema
from bcell._formula.columns.rows import array_of, take_all
from bcell._formula.learning.factors import FittedFactor
from bcell._formula.learning.selection import Selection
from bcell._formula.parsing.hints import is_logarithm
from bcell._tables.columns import column_names
from bcell._tables.numeric import Table, column_of
from bcell._tables.sas import naming_sas_zeros
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import tally

#: From pandas 3 on, a shallow copy of a table is not touched by later changes to the original.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def sample_of_formula(
    given: FormulaInput,
    selection: Selection,
    responses: Sequence[FittedFactor],
    covariates: Sequence[FittedFactor],
) -> tuple[Sample, Reported]:
    """Return the sample of the fitted rows, and its responses as they were reported."""
    equations = given.equations
    data = given.subset.data
    index = selection.index
    extras = {name: table.take(selection.kept, index) for name, table in given.extras.items()}
    reported = _reported(given, selection, responses)
    designs = _designs(given, selection, covariates, extras, reported)
    schema = Schema(
        equations.known_as.names,
        equations.known_as.labels,
        designs.map(lambda pair: pair.design),
        pandas=True,
        has_offset="offset" in extras,
        formula=given.formula,
        left=tuple(response.factor for response in responses),
        offset_sources=given.offset_sources,
        dropped=selection.dropped,
        random=_random_terms(equations),
    )
    kept = _positions_in_data(given.subset.rows, selection.kept)

    # The stored rows, and plots, need the variables by name.
    columns = _variables_read(given, selection, [*responses, *covariates])
    named: list[Hashable] = []
    for argument in equations.asked.tables.values():
        named += column_names(argument) or ()
    named += schema.offset_columns
    others = {label: column_of(data, label, "data") for label in named if label not in columns}
    columns |= take_all(others, kept, index)
    with naming_sas_zeros(equations.variables):
        sample = assemble_sample(
            schema,
            reported,
            designs,
            extras,
            index,
            kept=kept,
            n_given=len(data),
            frame=_private_frame(columns, index),
            given_index=data.index,
            source=data.copy(deep=not _COPY_ON_WRITE),
        )
    return sample, reported


def _reported(
    given: FormulaInput, selection: Selection, responses: Sequence[FittedFactor]
) -> Reported:
    """Return the responses of the fitted rows, with their gaps, their cells and their limits."""
    rows = slice(None) if selection.kept is None else selection.kept
    endog = _response_table(responses, given.equations.known_as.labels, selection.index)
    if given.response_gaps is not None:
        endog.values[given.response_gaps[rows]] = np.nan
    cells = {}
    for k, column in given.cells.items():
        bounds = read_cells(array_of(column)[rows], endog.title(k), selection.index)
        if bounds is not None:
            cells[k] = bounds
    return Reported(
        endog,
        cells,
        limits_at(given.limits, selection.kept),
        given.limit_arguments,
        given.equations.asked.zeros,
        given.limits_beside_blanks,
    )


def _response_table(
    responses: Sequence[FittedFactor], labels: tuple[Hashable, ...], index: pd.Index
) -> Table:
    """Return the (n, p) responses. Each must be one column, and a logarithm must be positive."""
    for response in responses:
        factor = response.factor
        if factor.width != 1:
            raise ValueError(
                f"The response {factor.name!r} has {factor.width} columns. "
                "Name each response, as in 'y1 + y2 ~ x'."
            )
    for response in responses:
        name = response.factor.name
        column = response.values[:, 0]
        if is_logarithm(name) and column.min() <= 0:
            raise ValueError(
                f"{name!r} has {tally(column <= 0, index, 'value{s} <= 0')}. The model "
                "takes logarithms itself: write the response as it is, and pass lmbda=0."
            )
    return Table("endog", np.hstack([response.values for response in responses]), labels, index)


def _designs(
    given: FormulaInput,
    selection: Selection,
    covariates: Sequence[FittedFactor],
    extras: Mapping[str, Table],
    reported: Reported,
) -> ByPredictor[Covariates]:
    """Return the designs of all predictors, whether they come from formulas or from tables."""
    equations = given.equations
    has_smooths = any(side.smooths for side in equations.sides.values())
    builder = DesignBuilder(
        sides=equations.sides,
        factors={covariate.factor.name: covariate for covariate in covariates},
        engine=equations.engine,
        index=selection.index,
        counts=selection.counts,
        bounds=reported.bounds if has_smooths else None,
    )
    builder.check_widths()
    designs = builder.designs_of_mu(equations.mu_sides, given.drop_cols)
    designs |= table_designs(equations.asked, extras)
    designs |= builder.designs_of_others(equations.asked.sides)
    level_codes = builder.design_of_levels()
    if level_codes is not None:
        designs |= ByPredictor.unshared({LEVELS: [level_codes]})
    return designs


def _random_terms(equations: Equations) -> tuple[Random, ...]:
    """Return each ``re`` term of each formula."""
    texts_by_predictor = {"mu": tuple(equations.mu_sides), **equations.asked.sides}
    terms = []
    for predictor, texts in texts_by_predictor.items():
        for member, text in enumerate(texts):
            if text:
                terms += [Random(predictor, member, x.name) for x in equations.sides[text].random]
    return tuple(terms)


def _positions_in_data(subset: Array | None, kept: Array | None) -> Array | None:
    """Return the fitted rows' positions in the table, from those that they have in its subset."""
    if kept is None:
        return subset
    return kept if subset is None else subset[kept]


def _variables_read(
    given: FormulaInput, selection: Selection, factors: Sequence[FittedFactor]
) -> dict[Hashable, Any]:
    """Return the variables as the factors saw them, but with the gaps that responses had."""
    variables: dict[Hashable, Any] = {}
    for factor in factors:
        variables |= factor.variables
    with_gaps = {label: given.variables[label] for label in given.filled}
    variables |= take_all(with_gaps, selection.kept, selection.index)
    return variables


def _private_frame(variables: Mapping[Hashable, Any], index: pd.Index) -> pd.DataFrame:
    """Return a table with a copy of each variable that is a single column."""
    columns = {label: array_of(x).copy() for label, x in variables.items() if x.ndim == 1}
    return pd.DataFrame(columns, index=index, copy=False)
