"""Evaluate one factor of a formula: learn it from the fitted rows, repeat it on new ones."""

import ast
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from bcell._typing import Array
from bcell.inputs import plain, transforms
from bcell.inputs.checks import refuse_infinite
from bcell.inputs.expressions import Expression, is_bare
from bcell.inputs.messages import evaluating, plural, show, tally
from bcell.inputs.tables import as_numbers
from bcell.inputs.variables import (
    conform,
    gaps_in,
    kind_of,
    level_codes,
    observed_levels,
    word_codes,
)

_PRODUCTS = re.compile(r"\*|power|square|multiply")


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def take_rows(value: Any, positions: Array, index: pd.Index | None = None) -> Any:
    """Rows of a Series, a DataFrame or an array. ``index`` is theirs, if it is at hand."""
    if index is not None and isinstance(value, pd.Series):
        return pd.Series(value.array.take(positions), index, value.dtype, copy=False)
    return value.take(positions, axis=0)


@dataclass(frozen=True, eq=False)
class Factor:
    """The recipe for one factor. Its fields are part of stored format 1.

    Attributes
    ----------
    code : str or None
        Resolved code (see `expressions`). None when a row's value depends on the other rows, as in
        ``I(x - x.mean())``: on new data that would silently be another covariate.
    kinds : dict
        The kind of each variable read (see `variables`).
    fills : tuple
        The variables that may be missing.
    constants, steps
        What the code's names stand for (see `transforms`).
    levels : list or None
        None for a numeric factor, which has ``width`` columns.
    """

    name: str
    code: str | None
    kinds: dict[Hashable, Any]
    fills: tuple[Hashable, ...]
    constants: dict[str, Any]
    steps: list[transforms.Step]
    levels: list[Any] | None = None
    width: int = 1

    def evaluate(self, variables: Mapping[Hashable, Any], index: pd.Index) -> Array:
        """Level codes (n,) or numbers (n, width) for complete rows."""
        if self.code is None:
            raise ValueError(
                f"The term {self.name!r} cannot be evaluated on new data, because its value for a "
                "row depends on more than that row. Refit with center(), standardize(), fixed "
                "numbers or a column computed beforehand."
            )
        data = {key: conform(variables[key], key, kind, index) for key, kind in self.kinds.items()}
        values = self._finish(self._run(self.code, data, index), index)
        if self.levels is None and values.shape[1] != self.width:
            raise ValueError(
                f"The term {self.name!r} has {plural(values.shape[1], 'column')} here and "
                f"{self.width} in the fit. Pass data of the same shape."
            )
        return values

    def _run(self, code: str, data: Mapping[Hashable, Any], index: pd.Index) -> Any:
        if is_bare(code, tuple(data)):
            return next(iter(data.values()))
        names = {
            **self.constants,
            "I": lambda value: value,
            "_data": data.__getitem__,
            "_step": lambda i, /, *a, **k: transforms.run(self.steps[i], index, *a, **k),
            "_arguments": lambda value, /, *a, **k: (value, a, k),
        }
        with evaluating(self.name):
            return eval(_compile(code), names)

    def _finish(self, value: Any, index: pd.Index) -> Array:
        labelled = isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(index)
        if labelled and not (value.index.equals(index) or isinstance(value.index, pd.RangeIndex)):
            raise ValueError(f"The term {self.name!r} reorders the rows. Keep their order.")
        if self.levels is None:
            with evaluating(self.name):
                values = transforms.as_matrix(value)
        else:
            values = level_codes(value, self.levels, show(self.name), index)
        if len(values) != len(index) or values.ndim > 2:
            raise ValueError(
                f"The term {self.name!r} gives {plural(len(values), 'value')} for "
                f"{plural(len(index), 'row')}. Make it a column of the data."
            )
        if self.levels is None:
            with evaluating(self.name):
                transforms.refuse_undefined(values, index)
        elif (bad := values < 0).any():
            raise ValueError(
                f"The term {self.name!r} gives {tally(bad, index, 'missing value{s}')}. "
                "Leave out those rows, or give them a level."
            )
        return values

    def to_state(self, live: bool = False) -> dict[str, Any]:
        if not live and any(step.get("holds_rows") for step in self.steps):
            raise ValueError(
                f"The term {self.name!r} cannot be stored, because its transform keeps a value for "
                "each case. Make it keep a summary, or compute the column before fitting."
            )
        try:
            return {f.name: plain.encode(getattr(self, f.name), live) for f in fields(self)}
        except ValueError as error:
            raise ValueError(f"In the term {self.name!r}, {error}") from error

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Factor":
        return cls(**{key: plain.decode(value) for key, value in state.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor.from_state, (self.to_state(live=True),)


@dataclass(frozen=True, eq=False)
class Learnt:
    """A factor with its values on the fitted rows, and what the engine needs to code it."""

    factor: Factor
    values: Array
    result: Any  # as the expression returned it, with its column names
    outer: transforms.Step | None
    contrast: tuple[tuple[Any, ...], dict[str, Any]]  # the further arguments of C()
    data: dict[Hashable, Any]
    plain: bool = False  # a column of numbers or words, with the default coding


def _kinds(
    expression: Expression, variables: Mapping[Hashable, Any], response: bool
) -> dict[Hashable, Any]:
    kinds: dict[Hashable, Any] = {}
    for label in expression.reads:
        value = variables[label]
        if response and expression.bare and value.ndim == 1:
            kinds[label] = "float"
            continue
        kind = kind_of(value, label, expression.categorical)
        # Integer products overflow without a sign.
        if kind == "int" and not expression.categorical and _PRODUCTS.search(expression.code):
            kind = "float"
        kinds[label] = kind
    return kinds


def _is_categorical(result: Any, engine: str) -> bool:
    if isinstance(result, dict | pd.DataFrame) or np.ndim(result) != 1:
        return False
    kind = (result if hasattr(result, "dtype") else np.asarray(result)).dtype.kind
    if kind == "O" and not isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        return pd.api.types.infer_dtype(result) not in ("floating", "mixed-integer-float")
    return engine == "patsy" if kind == "b" else kind not in "fiu"


def _levels(result: Any, args: tuple[Any, ...], options: dict[str, Any]) -> list[Any]:
    given = args[1] if len(args) > 1 else options.get("levels")
    observed = observed_levels(result)
    if given is None:
        return observed
    # A contrast may count on the positions of the levels given.
    if (args and args[0] is not None) or options.keys() - {"levels"}:
        return list(given)
    return [level for level in given if level in observed]


def _learn_column(
    expression: Expression, value: Any, index: pd.Index, response: bool
) -> Learnt | None:
    """`learn` in one pass, for a term that is a column of plain numbers or of words."""
    (label,), levels = expression.needs, None
    if not isinstance(value, pd.Series) or expression.categorical:
        return None
    if isinstance(value.dtype, np.dtype) and value.dtype.kind in "fiu":
        kind = "float" if response or value.dtype.kind == "f" else "int"
        values = value.to_numpy(dtype=float, copy=True)
        refuse_infinite(values, show(label), index)
        values = values[:, None]
    elif not response and (words := word_codes(value)) is not None:
        kind, (values, levels) = "label", words
    else:
        return None
    factor = Factor(expression.name, expression.code, {label: kind}, (), {}, [], levels)
    return Learnt(factor, values, value, None, ((), {}), {label: value}, plain=True)


def learn(
    expression: Expression,
    variables: Mapping[Hashable, Any],
    index: pd.Index,
    engine: str,
    response: bool = False,
) -> Learnt:
    """Learn a factor's kinds, levels and transforms from complete rows."""
    if expression.bare:
        column = _learn_column(expression, variables[expression.needs[0]], index, response)
        if column is not None:
            return column
    kinds = _kinds(expression, variables, response)
    data = {key: conform(variables[key], key, kind, index) for key, kind in kinds.items()}
    factor = Factor(
        expression.name,
        expression.code,
        {label: kinds[label] for label in expression.needs},
        expression.fills,
        expression.constants,
        expression.steps,
    )
    result, args, options = factor._run(expression.learning_code, data, index), (), {}
    if expression.categorical:
        result, args, options = result
        if np.ndim(result) != 1:
            raise ValueError(f"The term {factor.name!r} must have one value for each row.")
    elif getattr(getattr(result, "dtype", None), "kind", "") in ("m", "M", "c"):
        as_numbers(result, show(factor.name), index, ", or wrap it in C() to make categories")
    if not response and (expression.categorical or _is_categorical(result, engine)):
        factor = replace(factor, levels=_levels(result, args, options))
    values = factor._finish(result, index)
    if factor.levels is None:
        factor = replace(factor, width=values.shape[1])
    if expression.bare:
        if isinstance(kinds[expression.needs[0]], dict):
            factor = replace(factor, kinds={expression.needs[0]: "label"})
        factor = replace(factor, constants={})
    elif _is_row_wise(factor, variables, index, values):
        tree = ast.parse(expression.code)
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        factor = replace(factor, constants={k: v for k, v in factor.constants.items() if k in used})
        _forget_rows(factor, variables, index, values)
    else:
        factor = replace(factor, code=None, constants={}, steps=[])
    options = {key: value for key, value in options.items() if key != "levels"}
    return Learnt(factor, values, result, expression.outer, (args[:1], options), data)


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
        learnt = step["learnt"] if step["kind"] in transforms.CUSTOM else {}
        for key in [key for key, value in learnt.items() if _size(value) >= len(index)]:
            kept, learnt[key] = learnt[key], None
            if not _is_row_wise(factor, variables, index, values):
                learnt[key], step["holds_rows"] = kept, True


def _is_row_wise(
    factor: Factor, variables: Mapping[Hashable, Any], index: pd.Index, values: Array
) -> bool:
    """Whether a few rows, taken away from the others, keep their values."""
    if values.size == 0:
        return True
    n = len(index)
    first = values.reshape(n, -1)[:, 0]
    spread = np.arange(n - 1, -1, -max(n // 7, 1))
    # A filled gap is probed too: x.fillna(x.mean()) leaves all other rows as they are.
    alone = [first.argmax(), first.argmin()]
    alone += [gaps_in(variables[label]).argmax() for label in factor.fills]
    for rows in (*np.array(alone)[:, None], spread):
        part = {label: take_rows(variables[label], rows) for label in factor.kinds}
        try:
            again = factor.evaluate(part, index[rows])
        except ValueError:
            return False
        size = np.abs(values[rows]) + np.abs(values[spread]).max(axis=0)
        if np.any(np.abs(again - values[rows]) > 1e-9 * size):
            return False
    return True
