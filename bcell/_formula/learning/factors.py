"""Learn one factor of a formula from the fitted rows: its kinds, levels and transforms."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell._formula.columns.kinds import conform, labels_at, observed_levels, word_codes
from bcell._formula.columns.times import describe, is_time_kind, read_as_ticks
from bcell._formula.evaluation.expressions import is_categorical
from bcell._formula.factors import Factor
from bcell._formula.parsing.names import Expression
from bcell._formula.transforms.stateful import CUSTOM, Step
from bcell._formula.user_code import record_baseline
from bcell._tables.frequencies import FittedRows
from bcell._tables.numeric import as_numbers
from bcell._tables.sizes import check_basis
from bcell._tables.spelling import warn_of_twins
from bcell._tables.values import refuse_infinite
from bcell._typing import Array
from bcell._util.messages import evaluating, show, tally, warn


@dataclass(frozen=True, eq=False)
class Learnt:
    """A factor with its values on the fitted rows, and what the engine needs to code it."""

    factor: Factor
    values: Array
    result: Any  # as the expression returned it, with its column names
    outer: Step | None
    contrast: tuple[tuple[Any, ...], dict[str, Any]]  # the further arguments of C()
    data: dict[Hashable, Any]
    plain: bool = False  # a column of numbers or words, with the default coding


def _levels(name: str, result: Any, args: tuple[Any, ...], options: dict[str, Any]) -> list[Any]:
    given = args[1] if len(args) > 1 else options.get("levels")
    observed = observed_levels(result)
    if given is None:
        return observed
    with evaluating(name):
        check_basis(len(result), len(given))
    # A contrast may count on the positions of the levels given.
    if (args and args[0] is not None) or options.keys() - {"levels"}:
        return list(given)
    seen = set(observed)
    return [level for level in given if level in seen]


def _learn_column(
    expression: Expression, value: Any, index: pd.Index, response: bool
) -> Learnt | None:
    """`learn` in one pass, for a term that is a column of plain numbers or of words."""
    (label,), levels = expression.needs, None
    if not isinstance(value, pd.Series) or expression.categorical:
        return None
    if isinstance(value.dtype, np.dtype) and value.dtype.kind in "fiu":
        kind = "float" if response or value.dtype.kind == "f" else "int"
        values = value.values.astype(float)
        refuse_infinite(values, show(label), index)
        values = values[:, None]
    elif not response and (words := word_codes(value)) is not None:
        kind, (values, levels) = "label", words
        warn_of_twins(levels, show(label))
    else:
        return None
    factor = Factor(expression.name, expression.code, {label: kind}, (), {}, [], levels)
    return Learnt(factor, values, value, None, ((), {}), {label: value}, plain=True)


class Context(NamedTuple):
    """The rows that a term reads, if they are more than the fitted ones."""

    variables: Mapping[Hashable, Any]
    index: pd.Index
    fitted: FittedRows  #: every copy of a fitted row
    at: Array  #: one copy of each


def _conformed(
    expression: Expression, variables: Mapping[Hashable, Any], index: pd.Index, response: bool
) -> tuple[dict[Hashable, Any], dict[Hashable, Any]]:
    """The kinds of the variables that a term reads, and private copies of those kinds."""
    own = {label: variables[label] for label in expression.reads}
    if response and expression.bare and own[expression.needs[0]].ndim == 1:
        kinds: dict[Hashable, Any] = dict.fromkeys(own, "float")
    else:
        kinds = expression.kinds_of(own, expression.code)
    return kinds, {key: conform(own[key], key, kind, index) for key, kind in kinds.items()}


def _holds_bins(result: Any) -> bool:
    categories = getattr(getattr(result, "dtype", None), "categories", None)
    return isinstance(categories, pd.IntervalIndex)


def learn(
    expression: Expression,
    variables: Mapping[Hashable, Any],
    index: pd.Index,
    counts: Array | None,
    context: Context | None,
    engine: str,
    response: bool = False,
) -> Learnt:
    """Learn a factor's kinds, levels and transforms from the fitted rows."""
    if expression.bare:
        column = _learn_column(expression, variables[expression.needs[0]], index, response)
        if column is not None:
            return column
    name, (kinds, data) = expression.name, _conformed(expression, variables, index, response)
    needed = {label: kinds[label] for label in expression.needs}
    factor = Factor(
        name, expression.code, needed, expression.fills, expression.constants, expression.steps
    )
    program = replace(factor.program, code=expression.learning_code)
    unlearnt = [dict(step) for step in expression.steps]
    if context is None:
        rows, at = index, None
        result = program.run(data, index, FittedRows(np.arange(len(index)), counts))
    else:
        rows, at = context.index, context.at
        wider = _conformed(expression, context.variables, rows, response)[1]
        result = program.run(wider, rows, context.fitted)
    args, options = (), {}
    if expression.categorical:
        result, args, options = result
        if np.ndim(result) != 1:
            raise ValueError(f"The term {name!r} must have one value for each row.")
    elif getattr(getattr(result, "dtype", None), "kind", "") in ("m", "M", "c"):
        as_numbers(result, show(name), rows, ", or wrap it in C() to make categories")
    elif response and _holds_bins(result):
        raise ValueError(
            f"The response {name!r} gives intervals. Make them a column of the data, and name "
            "that column in the formula."
        )
    if not response and (expression.categorical or is_categorical(result, engine == "patsy")):
        levels = _levels(name, result if at is None else labels_at(result, at), args, options)
        factor = replace(factor, levels=levels)
        if len(args) < 2 and options.get("levels") is None:
            warn_of_twins(levels, show(name))
        if len(levels) == 1 and isinstance(levels[0], bool) and not expression.bare:
            warn(
                f"The term {name!r} is {levels[0]} in every fitted row, so the fit is made without "
                "it. Check its labels and cut-offs against the data.",
                SpecificationWarning,
            )
    values = factor.finish(program, result, rows, at)
    if (lacking := factor.lacks(values)).any():
        raise ValueError(
            f"The term {name!r} gives {tally(lacking, index, 'missing value{s}')} once its "
            "transforms have learnt from the fitted rows. Compute the column before fitting."
        )
    if factor.levels is None:
        factor = replace(factor, width=values.shape[1])
    if not expression.bare and any(map(is_time_kind, kinds.values())):
        _warn_of_ticks(replace(expression, steps=unlearnt), data, index)
    factor = _for_new_data(factor, expression, data, index, values, context is None)
    options = {key: value for key, value in options.items() if key != "levels"}
    return Learnt(factor, values, result, expression.outer, (args[:1], options), data)


def _warn_of_ticks(expression: Expression, data: Mapping[Hashable, Any], index: pd.Index) -> None:
    """Warn if a term would be another one, had its dates or durations come in another unit."""
    code = expression.code if expression.categorical else expression.learning_code

    def evaluate(variables: Mapping[Hashable, Any]) -> Array | None:
        program = expression.program(code)
        try:
            return program.values(variables, index)
        except ValueError:
            return None

    if labels := read_as_ticks(evaluate, data):
        warn(
            f"The term {expression.name!r} takes a count of ticks for a number, so its "
            "coefficients, and any knots or constants in it, are on that scale. New rows are "
            f"converted to it. {describe(labels[0], data[labels[0]])}",
            ValueWarning,
        )


def _for_new_data(
    factor: Factor,
    expression: Expression,
    data: Mapping[Hashable, Any],
    index: pd.Index,
    values: Array,
    alone: bool,
) -> Factor:
    """The factor with what new rows need, and no more. ``alone`` is False if it read other rows."""
    if expression.bare:
        ((label, kind),) = factor.kinds.items()
        if isinstance(kind, dict) and not is_time_kind(kind):
            kind = "label"
        return replace(factor, kinds={label: kind}, constants={})
    if not (alone and factor.is_row_wise(data, index, values)):
        return replace(factor, code=None, constants={}, steps=[])
    tree = ast.parse(expression.code)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    factor = replace(factor, constants={k: v for k, v in factor.constants.items() if k in used})
    _forget_rows(factor, data, index, values)
    return replace(factor, baseline=record_baseline(factor.program, factor.kinds, data, index))


def _size(value: Any) -> int:
    """How many single values a value holds."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | set):
        return sum(map(_size, value))
    return int(getattr(value, "size", 1))


def _forget_rows(
    factor: Factor, variables: Mapping[Hashable, Any], index: pd.Index, values: Array
) -> None:
    """Drop the columns that a user's transform kept while learning, or mark it if it needs them."""
    for step in factor.steps:
        learnt = step["learnt"] if step["kind"] in CUSTOM else {}
        for key in [key for key, value in learnt.items() if _size(value) >= len(index)]:
            kept, learnt[key] = learnt[key], None
            if not factor.is_row_wise(variables, index, values):
                learnt[key], step["holds_rows"] = kept, True
