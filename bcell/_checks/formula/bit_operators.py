"""Python's bit operators in a formula, where R has a power, a random effect or a logical one."""

import ast
from collections.abc import Iterator
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._formula.columns.kinds import conform, take_rows
from bcell._formula.evaluation.expressions import variables_in
from bcell._formula.learning.domains import Candidates
from bcell._formula.parsing.hints import BAR, LOGIC, POWER
from bcell._formula.parsing.names import Expression
from bcell._util.messages import warn

_OPERATORS: dict[type[ast.AST], tuple[str, str, str]] = {
    ast.BitXor: ("^", "exclusive OR", POWER),
    ast.BitOr: ("|", "OR", LOGIC),
    ast.BitAnd: ("&", "AND", LOGIC),
    ast.Invert: ("~", "NOT", "It makes 0 and 1 into -1 and -2; write I(x == 0)."),
}


def _operations(tree: ast.AST) -> Iterator[tuple[ast.AST, type[ast.AST], list[ast.expr]]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            yield node, type(node.op), [node.left, node.right]
        elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            yield node, type(node.op), [node.operand]


def _value(operand: ast.expr, expression: Expression, candidates: Candidates) -> Any:
    """An operand on the complete rows; None if it has no value outside of its term."""
    code, rows = ast.unparse(operand), np.flatnonzero(candidates.complete)
    index = candidates.index[rows]
    own = {key: take_rows(candidates.variables[key], rows, index) for key in variables_in(code)}
    try:
        kinds = expression.kinds_of(own, code)
        data = {key: conform(own[key], key, kind, index) for key, kind in kinds.items()}
        return expression.program(code).run(data, index)
    except ValueError:
        return None


def warn_of_bit_operators(expression: Expression, candidates: Candidates) -> None:
    """Warn where ``^``, ``|``, ``&`` or ``~`` acts on the bits of whole numbers."""
    tree = ast.parse(expression.learning_code, mode="eval").body
    for node, operator, operands in _operations(tree):
        values = [np.asarray(_value(item, expression, candidates)) for item in operands]
        numbers = [value for value in values if value.dtype.kind in "iu"]
        # A bar between terms is R's notation, whatever numbers stand beside it.
        between_terms = node is tree and operator is ast.BitOr
        logical = all(np.isin(value, (0, 1)).all() for value in numbers)
        if numbers and (between_terms or operator is ast.Invert or not logical):
            symbol, meaning, way_out = _OPERATORS[operator]
            warn(
                f"In the term {expression.name!r}, {symbol} is Python's bitwise {meaning} of whole "
                "numbers, so the fit is probably not the model that you meant. "
                + (BAR if between_terms else way_out),
                SpecificationWarning,
            )
            return
