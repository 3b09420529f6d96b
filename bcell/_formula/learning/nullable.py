"""Choose the type in which a factor that fills gaps is given its flags and whole numbers.

NumPy's booleans and integers turn into floats as soon as one value is missing. A factor such as
``smoker.fillna(False)`` or ``code.fillna(0).astype(str)`` would then mean one thing in a table with
gaps and another in a table without. So the fit chooses one type for both: pandas' nullable type if
the code can work with it, and floats if it cannot, as with ``count.fillna(0.5)``.
"""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.kinds import Kinds, conform, conform_all
from bcell._formula.columns.rows import Variables, gaps_in, take_rows
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.learning.candidates import Candidates

_NULLABLE = {"bool": "boolean", "int": "Int64"}


@dataclass(frozen=True, eq=False)
class _Trial:
    """Some rows of a factor's variables, in one choice of kinds."""

    variables: Variables
    kinds: Kinds
    index: pd.Index

    def run(self, part: Expression) -> Any:
        """Return the result of a part of the factor, or None if it fails."""
        try:
            conformed = conform_all(self.variables, self.kinds, self.index)
            return part.fresh().run(conformed, self.index)
        except ValueError:
            return None

    def on_row(self, position: int) -> "_Trial":
        """Return the same trial on one row."""
        rows = np.array([position])
        variables = {label: take_rows(value, rows) for label, value in self.variables.items()}
        return replace(self, variables=variables, index=self.index[rows])


def with_filled_kinds(expression: Expression, candidates: Candidates) -> Expression:
    """Return the expression with a kind for each flag and whole number whose gaps it fills."""
    if not expression.fills or not candidates.complete.any():
        return expression
    rows = np.flatnonzero(candidates.complete)
    index = candidates.index[rows]
    variables = candidates.take(expression.reads, rows)
    kinds = expression.kinds_of(variables)
    filled = [label for label in expression.fills if kinds[label] in ("bool", "int")]
    if not filled:
        return expression
    with_gaps = [label for label in filled if candidates.absent[label][rows].any()]
    nullable_kinds = {label: _NULLABLE[kinds[label]] for label in filled}
    for label in filled:
        if label not in with_gaps:
            # New rows may have a gap where the fitted ones have none, so the trial is given one.
            column = conform(variables[label], label, nullable_kinds[label], index)
            variables[label] = column.mask(np.arange(len(rows)) == 0)

    floats = _Trial(variables, kinds, index)
    nullable = _Trial(variables, kinds | nullable_kinds, index)
    row_with_gap = int(gaps_in(variables[filled[0]]).argmax())
    counts_flags = bool(with_gaps) and _adds_flags(expression, nullable)
    if not counts_flags:
        arguments = expression.arguments()
        if all(_suits_nullable(part, nullable, floats, row_with_gap) for part in arguments):
            return replace(expression, filled_kinds=nullable_kinds)

    chosen = dict.fromkeys(with_gaps, "float")
    if ".map(" in expression.stored_code:
        # A look-up table with the keys True and False matches no float.
        chosen |= {label: "bool objects" for label in filled if kinds[label] == "bool"}
    return replace(expression, filled_kinds=chosen)


def _suits_nullable(part: Expression, nullable: _Trial, floats: _Trial, row_with_gap: int) -> bool:
    """Tell whether a part of a factor works on nullable types, and as well as it does on floats."""
    result = nullable.run(part)
    if result is None or nullable.on_row(row_with_gap).run(part) is None:
        return False
    if np.ndim(result) != 1:
        return True
    # NumPy's functions may return the numbers as objects, which would be taken for labels.
    is_object = pd.api.types.is_object_dtype(result)
    if is_object and pd.api.types.infer_dtype(result) in ("integer", "mixed-integer"):
        return False
    # They may also pass a gap on, as np.isnan does, where on floats they would fill it.
    n_gaps = gaps_in(result).sum()
    if n_gaps == 0:
        return True
    on_floats = floats.run(part)
    return on_floats is None or bool(n_gaps <= gaps_in(on_floats).sum())


def _adds_flags(expression: Expression, nullable: _Trial) -> bool:
    """Tell whether a factor adds flags. As floats they are counted, as booleans they are not."""
    for node in ast.walk(ast.parse(expression.stored_code)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            total = nullable.run(expression.part(ast.unparse(node)))
            if pd.api.types.is_bool_dtype(total):
                return True
    return False
