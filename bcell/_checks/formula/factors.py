"""The warnings about one factor of a formula, grouped by the stage of reading that they follow."""

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell._checks.formula.bit_operators import warn_of_bit_operators
from bcell._checks.misread.total_rows import warn_of_total
from bcell._formula.columns.disguises import describe_times
from bcell._formula.columns.rows import Variables
from bcell._formula.columns.ticks import read_as_ticks
from bcell._formula.columns.times import is_time_kind
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.learning.candidates import Candidates
from bcell._formula.learning.factors import FittedFactor
from bcell._formula.learning.selection import Selection
from bcell._tables.spelling import warn_of_twins, warn_of_unmatched_labels
from bcell._typing import Array
from bcell._util.messages import show, warn


def check_code(expression: Expression, candidates: Candidates) -> None:
    """Warn of code that does not do what it seems to, before any row is dropped."""
    if expression.bare:
        return
    warn_of_bit_operators(expression, candidates)
    warn_of_unmatched_labels(
        expression.name, expression.stored_code, expression.constants, candidates.variables
    )


def check_values(expression: Expression, fitted: FittedFactor, index: pd.Index) -> None:
    """Warn of a factor's levels, and of its scale, once it is learnt from the rows of `index`."""
    levels = fitted.factor.levels
    if levels is not None and fitted.contrast.levels is None:
        title = show(expression.needs[0] if fitted.plain else expression.name)
        warn_of_twins(levels, title)
    if expression.bare:
        return
    if levels is not None and len(levels) == 1 and isinstance(levels[0], bool):
        warn(
            f"The term {expression.name!r} is {levels[0]} in every fitted row, so the fit is made "
            "without it. Check its labels and cut-offs against the data.",
            SpecificationWarning,
        )
    if any(is_time_kind(kind) for kind in fitted.kinds.values()):
        _warn_of_ticks(expression, fitted.variables, index)


def warn_of_total_row(response: Expression, selection: Selection) -> None:
    """Look for a spreadsheet's row of totals in a response that is a plain column."""
    if not response.bare:
        return
    candidates = selection.candidates
    column = np.asarray(candidates.variables[response.needs[0]])
    if column.ndim == 1:
        warn_of_total(column, show(response.name), candidates.index, selection.kept)


def _warn_of_ticks(expression: Expression, variables: Variables, index: pd.Index) -> None:
    """Warn if a factor would be another one, had its dates or durations come in another unit."""
    code = expression.stored_code if expression.categorical else expression.code

    def evaluate(changed: Variables) -> Array | None:
        try:
            return expression.part(code).values(changed, index)
        except ValueError:
            return None

    labels = read_as_ticks(evaluate, variables)
    if labels:
        warn(
            f"The term {expression.name!r} takes a count of ticks for a number, so its "
            "coefficients, and any knots or constants in it, are on that scale. New rows are "
            f"converted to it. {describe_times(labels[0], variables[labels[0]])}",
            ValueWarning,
        )
