"""Python's bit operators in a formula, where R has a power, a random effect or a logical one."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._formula.columns.kinds import conform_all
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.learning.candidates import Candidates
from bcell._formula.parsing.hints import BAR, LOGIC, POWER
from bcell._util.messages import warn


class _Operator(NamedTuple):
    symbol: str
    meaning: str
    way_out: str


_OPERATORS: dict[type[ast.AST], _Operator] = {
    ast.BitXor: _Operator("^", "exclusive OR", POWER),
    ast.BitOr: _Operator("|", "OR", LOGIC),
    ast.BitAnd: _Operator("&", "AND", LOGIC),
    ast.Invert: _Operator("~", "NOT", "It makes 0 and 1 into -1 and -2; write I(x == 0)."),
}


def warn_of_bit_operators(expression: Expression, candidates: Candidates) -> None:
    """Warn where ``^``, ``|``, ``&`` or ``~`` acts on the bits of whole numbers."""
    tree = ast.parse(expression.code, mode="eval").body
    for node, operator, operands in _bit_operations(tree):
        values = [np.asarray(_value_of(operand, expression, candidates)) for operand in operands]
        integers = [value for value in values if value.dtype.kind in "iu"]
        if not integers:
            continue
        # A bar between terms is R's notation, whatever numbers stand beside it.
        between_terms = node is tree and operator.symbol == "|"
        # On 0 and 1 alone, the operators between two values are the logical ones.
        zeros_and_ones = all(np.isin(value, (0, 1)).all() for value in integers)
        if zeros_and_ones and operator.symbol != "~" and not between_terms:
            continue
        way_out = BAR if between_terms else operator.way_out
        warn(
            f"In the term {expression.name!r}, {operator.symbol} is Python's bitwise "
            f"{operator.meaning} of whole numbers, so the fit is probably not the model that you "
            f"meant. {way_out}",
            SpecificationWarning,
        )
        return


def _bit_operations(tree: ast.AST) -> Iterator[tuple[ast.AST, _Operator, list[ast.expr]]]:
    """Yield the node, the operator and the operands of each bit operation in a tree."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            yield node, _OPERATORS[type(node.op)], [node.left, node.right]
        elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            yield node, _OPERATORS[type(node.op)], [node.operand]


def _value_of(operand: ast.expr, expression: Expression, candidates: Candidates) -> Any:
    """Return an operand on the complete rows, or None if it has no value outside of its factor."""
    part = expression.part(ast.unparse(operand))
    rows = np.flatnonzero(candidates.complete)
    index = candidates.index[rows]
    variables = candidates.take(part.reads, rows)
    try:
        kinds = expression.kinds_of(variables, part.code)
        return part.run(conform_all(variables, kinds, index), index)
    except ValueError:
        return None
