"""From a user's arguments to a `Problem`: reading and checks, called in turn.

`_data` and `_formula` read the input into plain records, and refuse only what they cannot read.
`_checks` examines those records. The order of the calls here is the order of the warnings, and a
warning comes before any error that it may explain.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._checks.formula.accidental_levels import warn_of_accidental_levels
from bcell._checks.formula.factors import check_code, check_values, warn_of_total_row
from bcell._checks.formula.misreadings import warn_of_misreadings
from bcell._checks.misread.sas_zeros import doubts_of_tiny_responses
from bcell._checks.misread.total_rows import warn_of_total
from bcell._checks.sample import checked_sample
from bcell._data.new_cases.responses import read_new_responses
from bcell._data.reading.arrays import read_arrays, sample_of_arrays
from bcell._data.reading.formula_sample import sample_of_formula
from bcell._data.reading.formulas import FormulaInput, read_formula
from bcell._data.reading.lambdas import fixed_lambdas
from bcell._data.sample import Sample
from bcell._data.sample_ranges import with_ranges
from bcell._data.schema import Schema
from bcell._estimation.feasibility import check_problem
from bcell._estimation.problem import Problem, layout_for
from bcell._formula.learning.domains import domain_of
from bcell._formula.learning.factors import FittedFactor, learn_factor
from bcell._formula.learning.selection import Selection, select_rows
from bcell._formula.parsing.hints import hinting
from bcell._tables.sas import naming_sas_zeros
from bcell._util.bounds import Bounds
from bcell._util.messages import warn
from bcell._util.options import one_of
from bcell.families._registry import resolve


def sample_from_arrays(endog: Any, exog: Any = None, **arguments: Any) -> Sample:
    """Read and check the data of a fit. The arguments are those of `read_arrays`."""
    given = read_arrays(endog, exog, **arguments)
    for k in range(given.endog.width):
        column = given.endog.values[:, k]
        warn_of_total(column, given.endog.title(k), given.row_index, given.kept)
    sample, reported = sample_of_arrays(given)
    # If rows were dropped, this frees the copies of the whole tables before the checks need memory.
    del given
    return checked_sample(sample, reported)


def sample_from_formula(formula: str | Sequence[str], data: Any, **arguments: Any) -> Sample:
    """Read and check the data of a fit. The arguments are those of `read_formula`."""
    given = read_formula(formula, data, **arguments)
    equations = given.equations
    columns = given.subset.data.columns
    with hinting(equations.texts, columns, equations.engine), naming_sas_zeros(equations.variables):
        selection, responses, covariates = _learn_factors(given)
    warn_of_misreadings(equations.texts, columns, equations.engine)
    sample, reported = sample_of_formula(given, selection, responses, covariates)
    with naming_sas_zeros(equations.variables):
        sample = checked_sample(sample, reported)
    return with_ranges(sample, {fitted.factor.name: fitted.values for fitted in covariates})


def _learn_factors(given: FormulaInput) -> tuple[Selection, list[FittedFactor], list[FittedFactor]]:
    """Return the fitted rows, and the responses and the covariates as they are learnt from those.

    Each factor is checked before the next is evaluated, so that its warnings survive that one's
    refusal.
    """
    equations = given.equations
    p = len(equations.responses)
    candidates = given.candidates()
    domains = []
    for expression in (*equations.responses, *equations.covariates):
        domain = domain_of(expression, candidates)
        check_code(domain.expression, candidates)
        domains.append(domain)

    selection = select_rows(domains, candidates)
    factors = []
    for position, domain in enumerate(domains):
        fitted = learn_factor(domain, selection, equations.engine, is_response=position < p)
        check_values(domain.expression, fitted, selection.index)
        factors.append(fitted)

    for response in equations.responses:
        warn_of_total_row(response, selection)
    for covariate, fitted in zip(equations.covariates, factors[p:], strict=True):
        warn_of_accidental_levels(covariate, fitted, candidates)
    return selection, factors[:p], factors[p:]


def checked_problem(
    sample: Sample, family: Any, lmbda: Any, diagonal: Any, normalizer: Any
) -> Problem:
    """Return the model that a user's options describe on a sample, or say why there is none."""
    family = resolve(family)
    normalizer = one_of(normalizer, "normalizer", ("auto", "scipy"))
    if not isinstance(diagonal, bool | np.bool_):
        raise TypeError(f"diagonal must be True or False, but is {diagonal!r}.")
    lambdas = fixed_lambdas(lmbda, sample.schema.known_as)
    layout = layout_for(sample.schema, lambdas, family, bool(diagonal))
    problem = Problem(sample.schema, layout, normalizer, sample)
    check_problem(problem)
    return problem


def new_responses(
    schema: Schema, endog: Any, responses: Sequence[int] | None = None
) -> tuple[Bounds, pd.Index | None]:
    """Read and check the responses of new cases, and return their bounds and the caller's index.

    The arguments are those of `read_new_responses`.
    """
    table, bounds = read_new_responses(schema, endog, responses)
    for message in doubts_of_tiny_responses(table, bounds.upper):
        warn(message, ValueWarning)
    return bounds, table.index
