"""Labels that a term looks for, and that the data spells a little differently."""

import ast
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._inputs.labels import TRIFLES, folded, spelt_out
from bcell._inputs.messages import show, warn


@lru_cache(maxsize=256)
def _tests_of_labels(code: str) -> list[tuple[Hashable, ast.expr]]:
    """Each variable that is compared or looked up as it is, with what it is matched against."""
    found = []
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.Call(ast.Name("_compare"), [_, _, a, b]) | ast.Compare(a, _, [b]):
                pairs = [(a, b), (b, a)]
            case ast.Call(ast.Attribute(a, "isin" | "eq" | "ne" | "map" | "replace"), [b, *_]):
                pairs = [(a, b)]
            case ast.Call(ast.Attribute(_, "isin"), [a, b]):
                pairs = [(a, b)]
            case _:
                pairs = []
        for variable, other in pairs:
            if isinstance(variable, ast.Call) and getattr(variable.func, "id", "") == "_data":
                found.append((ast.literal_eval(variable.args[0]), other))
    return found


def _strings(node: ast.expr, constants: Mapping[str, Any]) -> list[str]:
    values: list[Any] = []
    for item in ast.walk(node):
        if isinstance(item, ast.Constant):
            values.append(item.value)
        elif isinstance(item, ast.Name):
            value = constants.get(item.id)
            values += list(value) if isinstance(value, list | tuple | set | dict) else [value]
    return [value for value in values if isinstance(value, str)]


def warn_of_unmatched_labels(
    term: str, code: str, constants: Mapping[str, Any], variables: Mapping[Hashable, Any]
) -> None:
    """Warn where a term such as ``I(sex == 'Male')`` misses a label that reads the same."""
    for label, other in _tests_of_labels(code):
        wanted, column = _strings(other, constants), variables[label]
        if not wanted or column.ndim != 1 or column.dtype.kind != "O":
            continue
        by_key, exact = {folded(text): text for text in wanted}, set(wanted)
        for value in pd.unique(column.dropna()):
            if value not in exact and (twin := by_key.get(folded(value))) is not None:
                warn(
                    f"The term {term!r} looks for {spelt_out(twin, [value])}, and {show(label)} "
                    f"has {spelt_out(value, [twin])}, which differs only in {TRIFLES}. "
                    "Those rows do not match. If they should, recode them.",
                    ValueWarning,
                )
                return
