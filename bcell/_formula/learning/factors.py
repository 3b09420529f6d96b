"""Learn one factor of a formula from the fitted rows: its kinds, levels and transforms."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._formula.columns.kinds import Kinds, conform_all
from bcell._formula.columns.levels import holds_labels, observed_levels, word_codes
from bcell._formula.columns.rows import Variables, take_labels
from bcell._formula.columns.times import is_time_kind
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.evaluation.resolved_code import is_step
from bcell._formula.factors import Factor
from bcell._formula.learning.domains import Domain
from bcell._formula.learning.selection import Selection
from bcell._formula.transforms.stateful import CUSTOM, Step
from bcell._formula.user_code import record_baseline
from bcell._tables.frequencies import FittedRows
from bcell._tables.numeric import as_numbers
from bcell._tables.sizes import check_basis
from bcell._tables.values import refuse_infinite
from bcell._typing import Array
from bcell._util.messages import evaluating, show, tally


class Contrast(NamedTuple):
    """The further arguments of ``C(x, contrast, levels)``. The default is that there are none."""

    args: tuple[Any, ...] = ()  #: the contrast, if it was given by position
    options: Mapping[str, Any] = {}  #: the keywords, other than ``levels``
    levels: Any = None  #: the levels, if they were listed

    @property
    def is_given(self) -> bool:
        """Whether there is any argument other than the levels."""
        return bool(self.args or self.options)


@dataclass(frozen=True, eq=False)
class FittedFactor:
    """A factor with its values on the fitted rows, and what the engine needs to code it."""

    factor: Factor
    values: Array  #: (n,) level codes, or (n, width) numbers
    result: Any  #: the same as its code returned it, with any names of columns
    #: The kinds of the variables that it or its options read, and private copies of those.
    kinds: Kinds = field(default_factory=dict)
    variables: Variables = field(default_factory=dict)
    contrast: Contrast = field(default_factory=Contrast)
    outer_step: Step | None = None  #: the transform that is its outermost call
    plain: bool = False  #: whether it is a column of numbers or words, with the default coding


class _Context(NamedTuple):
    """The rows that a factor's code is run on, which are more than the fitted ones for a lag."""

    variables: Variables
    index: pd.Index
    fitted: FittedRows  #: every copy of a fitted row among them
    first_copies: Array | None  #: one copy of each; None if they are just the fitted rows


def learn_factor(
    domain: Domain, selection: Selection, engine: str, is_response: bool
) -> FittedFactor:
    """Learn a factor's kinds, levels and transforms. A response is always taken as numbers."""
    if domain.expression.bare:
        plain = _learn_plain_column(domain.expression, selection, is_response)
        if plain is not None:
            return plain
    expression = domain.expression.fresh()
    name = expression.name
    index = selection.index
    kinds = _kinds(expression, selection.variables, is_response)
    variables = conform_all(selection.variables, kinds, index)
    if domain.context is None:
        all_rows = FittedRows(np.arange(len(index)), selection.counts)
        context = _Context(variables, index, all_rows, first_copies=None)
    else:
        context = _wider_context(expression, domain.context, selection, is_response)

    result, contrast = _run(expression, context, is_response)
    levels = None
    # Patsy takes True and False for levels, and formulaic for numbers.
    if not is_response and (expression.categorical or holds_labels(result, engine == "patsy")):
        labels = result
        if context.first_copies is not None:
            labels = take_labels(result, context.first_copies)
        levels = _levels(name, labels, contrast)
    factor = Factor(
        name=name,
        code=expression.stored_code,
        kinds={label: kinds[label] for label in expression.needs},
        fills=expression.fills,
        constants=expression.constants,
        steps=expression.steps,
        levels=levels,
    )
    values = factor.values_from(result, context.index, context.first_copies)
    _refuse_gaps(factor, values, index)
    if levels is None:
        factor = replace(factor, width=values.shape[1])

    if factor.bare:
        factor = _as_column_recipe(factor)
    elif domain.context is None and factor.is_row_wise(variables, index, values):
        factor = _as_code_recipe(factor, variables, index, values)
    else:
        # Its value for a row depends on the other rows, so new rows cannot follow it.
        factor = replace(factor, code=None, constants={}, steps=[])
    return FittedFactor(factor, values, result, kinds, variables, contrast, _outer_step(expression))


def _learn_plain_column(
    expression: Expression, selection: Selection, is_response: bool
) -> FittedFactor | None:
    """Learn in one pass a factor that is a column of plain numbers or of words; else give None."""
    (label,) = expression.needs
    column = selection.variables[label]
    if not isinstance(column, pd.Series) or expression.categorical:
        return None
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        kind = "float" if is_response or column.dtype.kind == "f" else "int"
        numbers = column.values.astype(float)
        refuse_infinite(numbers, show(label), selection.index)
        values = numbers[:, None]
        levels = None
    else:
        coded = None if is_response else word_codes(column)
        if coded is None:
            return None
        kind = "label"
        values, levels = coded
    kinds = {label: kind}
    factor = Factor(
        expression.name, expression.code, kinds, fills=(), constants={}, steps=[], levels=levels
    )
    return FittedFactor(factor, values, column, kinds, {label: column}, plain=True)


def _kinds(expression: Expression, variables: Variables, is_response: bool) -> dict[Hashable, Any]:
    """Return the kinds of the variables that a factor reads."""
    if is_response and expression.bare and variables[expression.needs[0]].ndim == 1:
        return dict.fromkeys(expression.reads, "float")
    return expression.kinds_of({label: variables[label] for label in expression.reads})


def _wider_context(
    expression: Expression, rows: Array, selection: Selection, is_response: bool
) -> _Context:
    """Return the context of a factor that reads these candidate `rows`, which may repeat."""
    candidates = selection.candidates
    index = candidates.index[rows]
    variables = candidates.take(expression.reads, rows)
    kinds = _kinds(expression, variables, is_response)
    copies = np.flatnonzero(np.isin(rows, selection.positions))
    # Rows that have been repeated need no counts.
    are_repeated = len(copies) > len(selection.index)
    fitted = FittedRows(copies, None if are_repeated else selection.counts)
    first_copies = np.searchsorted(rows, selection.positions)
    return _Context(conform_all(variables, kinds, index), index, fitted, first_copies)


def _run(expression: Expression, context: _Context, is_response: bool) -> tuple[Any, Contrast]:
    """Run a factor's code, so that its transforms learn, and refuse a result of the wrong type."""
    name = expression.name
    result = expression.run(context.variables, context.index, context.fitted)
    if expression.categorical:
        labels, args, options = result
        if np.ndim(labels) != 1:
            raise ValueError(f"The term {name!r} must have one value for each row.")
        levels = options.pop("levels", None)
        if len(args) > 1:
            levels = args[1]
        return labels, Contrast(args[:1], options, levels)

    dtype = getattr(result, "dtype", None)
    if getattr(dtype, "kind", "") in ("m", "M", "c"):
        # This refuses dates, durations and complex numbers, and says how to convert them.
        as_numbers(result, show(name), context.index, ", or wrap it in C() to make categories")
    elif is_response and isinstance(getattr(dtype, "categories", None), pd.IntervalIndex):
        raise ValueError(
            f"The response {name!r} gives intervals. Make them a column of the data, and name "
            "that column in the formula."
        )
    return result, Contrast()


def _levels(name: str, labels: Any, contrast: Contrast) -> list[Any]:
    """Return a factor's levels: those that occur, in the order in which any were listed."""
    observed = observed_levels(labels)
    if contrast.levels is None:
        return observed
    with evaluating(name):
        check_basis(len(labels), len(contrast.levels))
    # A contrast may count on the positions of the levels listed, so then all of them stay.
    if contrast.options or any(arg is not None for arg in contrast.args):
        return list(contrast.levels)
    occurring = set(observed)
    return [level for level in contrast.levels if level in occurring]


def _refuse_gaps(factor: Factor, values: Array, index: pd.Index) -> None:
    lacking = factor.lacks(values)
    if lacking.any():
        raise ValueError(
            f"The term {factor.name!r} gives {tally(lacking, index, 'missing value{s}')} once its "
            "transforms have learnt from the fitted rows. Compute the column before fitting."
        )


def _outer_step(expression: Expression) -> Step | None:
    # A step is numbered after those within it.
    if expression.steps and is_step(expression.stored_code):
        return expression.steps[-1]
    return None


def _as_column_recipe(factor: Factor) -> Factor:
    """Return a factor that is one variable. Its levels suffice, whatever type the labels have."""
    ((label, kind),) = factor.kinds.items()
    if isinstance(kind, dict) and not is_time_kind(kind):
        kind = "label"
    return replace(factor, kinds={label: kind}, constants={})


def _as_code_recipe(factor: Factor, variables: Variables, index: pd.Index, values: Array) -> Factor:
    """Return a factor with what new rows need, and no more, and a baseline of the user's code."""
    tree = ast.parse(factor.expression.code)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    constants = {name: value for name, value in factor.constants.items() if name in used}
    factor = replace(factor, constants=constants)
    _forget_rows(factor, variables, index, values)
    baseline = record_baseline(factor.expression, factor.kinds, variables, index)
    return replace(factor, baseline=baseline)


def _forget_rows(factor: Factor, variables: Variables, index: pd.Index, values: Array) -> None:
    """Drop the columns that a user's transform kept while learning, or mark it if it needs them."""
    for step in factor.steps:
        if step["kind"] not in CUSTOM:
            continue
        learnt = step["learnt"]
        columns = {key: value for key, value in learnt.items() if _size(value) >= len(index)}
        for key, column in columns.items():
            learnt[key] = None
            still_works = factor.is_row_wise(variables, index, values)
            if not still_works:
                learnt[key] = column
                step["holds_rows"] = True


def _size(value: Any) -> int:
    """Return how many single values a value holds."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | set):
        return sum(map(_size, value))
    return int(getattr(value, "size", 1))
