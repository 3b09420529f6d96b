"""Choose the type in which a term that fills gaps is given its flags and whole numbers.

NumPy's booleans and integers turn into floats as soon as one value is missing. A term such as
``smoker.fillna(False)`` or ``code.fillna(0).astype(str)`` would then mean one thing in a table with
gaps and another in a table without. So the fit chooses one type for both: pandas' nullable type if
the term can work with it, and floats if it cannot, as with ``count.fillna(0.5)``.
"""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.kinds import conform, gaps_in, take_rows
from bcell._formula.evaluation.expressions import arguments
from bcell._formula.learning.domains import Candidates
from bcell._formula.parsing.names import Expression

_NULLABLE = {"bool": "boolean", "int": "Int64"}


@dataclass(frozen=True, eq=False)
class _Trial:
    """A term on some rows, with its variables in one choice of kinds."""

    expression: Expression
    variables: Mapping[Hashable, Any]
    kinds: Mapping[Hashable, Any]
    index: pd.Index

    def run(self, code: str) -> Any:
        """Return the result of a part of the term, or None if it fails."""
        try:
            data = {
                label: conform(self.variables[label], label, kind, self.index)
                for label, kind in self.kinds.items()
            }
            return self.expression.program(code).run(data, self.index)
        except ValueError:
            return None

    def on_row(self, position: int) -> "_Trial":
        """Return the same trial on one row."""
        rows = np.array([position])
        variables = {label: take_rows(value, rows) for label, value in self.variables.items()}
        return replace(self, variables=variables, index=self.index[rows])


def _suits(code: str, nullable: _Trial, floats: _Trial, gap: int) -> bool:
    """Return whether code works on nullable types. `gap` is a row with a missing value."""
    result = nullable.run(code)
    if result is None or nullable.on_row(gap).run(code) is None:
        return False
    if np.ndim(result) != 1:
        return True
    # NumPy's functions may return the numbers as objects, which would be taken for labels.
    is_object = pd.api.types.is_object_dtype(result)
    if is_object and pd.api.types.infer_dtype(result) in ("integer", "mixed-integer"):
        return False
    # They may also pass a gap on, as np.isnan does, where on floats they would fill it.
    gaps = gaps_in(result).sum()
    on_floats = floats.run(code) if gaps else None
    return on_floats is None or bool(gaps <= gaps_in(on_floats).sum())


def _adds_flags(nullable: _Trial) -> bool:
    """Return whether the term adds flags. As floats they are counted, as booleans they are not."""
    nodes = ast.walk(ast.parse(nullable.expression.code))
    sums = (node for node in nodes if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add))
    return any(pd.api.types.is_bool_dtype(nullable.run(ast.unparse(node))) for node in sums)


def with_filled_kinds(expression: Expression, candidates: Candidates) -> Expression:
    """Return the expression with a kind for each flag and whole number whose gaps it fills."""
    if not expression.fills or not candidates.complete.any():
        return expression
    rows = np.flatnonzero(candidates.complete)
    index = candidates.index[rows]
    variables = {label: take_rows(candidates.variables[label], rows) for label in expression.reads}
    kinds = expression.kinds_of(variables, expression.code)
    filled = [label for label in expression.fills if kinds[label] in ("bool", "int")]
    if not filled:
        return expression
    with_gaps = [label for label in filled if candidates.absent[label][rows].any()]
    nullable_kinds = {label: _NULLABLE[kinds[label]] for label in filled}
    for label in filled:
        if label not in with_gaps:
            # New rows may have a gap where the fitted ones have none.
            column = conform(variables[label], label, nullable_kinds[label], index)
            variables[label] = column.mask(np.arange(len(rows)) == 0)

    floats = _Trial(expression, variables, kinds, index)
    nullable = replace(floats, kinds=kinds | nullable_kinds)
    gap = int(gaps_in(variables[filled[0]]).argmax())
    codes = arguments(expression.learning_code, expression.steps)
    counts_flags = with_gaps and _adds_flags(nullable)
    if not counts_flags and all(_suits(code, nullable, floats, gap) for code in codes):
        return replace(expression, filled_kinds=nullable_kinds)
    chosen = dict.fromkeys(with_gaps, "float")
    if ".map(" in expression.code:
        # A look-up table with the keys True and False matches no float.
        chosen |= {label: "bool objects" for label in filled if kinds[label] == "bool"}
    return replace(expression, filled_kinds=chosen)
