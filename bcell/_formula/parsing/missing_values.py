"""Tell from a term's code what it does about missing values, and mark its comparisons."""

import ast
import dis
import re
from collections.abc import Hashable, Iterator, Mapping
from types import FunctionType
from typing import Any

from bcell._formula.evaluation.expressions import (
    TO_BE_FILLED,
    bodies,
    call_of,
    labels_in,
    lambda_of,
    names_in,
)

#: Functions that test for missing values.
_TESTS = re.compile(r"(is|not)(na|null)|isnan|isfinite")
#: Functions and keywords whose use shows that missing values are dealt with on purpose.
_FILLERS = re.compile(
    r"fillna|[fb]fill|interpolate|combine_first|nan_to_num|fmax|fmin|fill_value|min_periods|na|"
    r"na_value|" + _TESTS.pattern
)
#: Functions that, like a comparison, give an ordinary answer for a missing value.
_ABSORBERS = re.compile(r"isin|between|[gl][te]|eq|ne|digitize|searchsorted|astype|get_dummies")
#: A missing value, by itself or as the first key of a dict.
_MISSING = re.compile(r"\{?(np\.nan|pd\.NA)\b")
_NO_ARGUMENTS = ast.arguments([], [], None, [], [], None, [])
_MEMBERSHIP = ast.In | ast.NotIn | ast.Is | ast.IsNot


def _only_fills(function: FunctionType) -> bool:
    """Whether a function deals with missing values, and has no way to absorb one unawares."""
    for body in bodies(function.__code__):
        if any(step.opcode in dis.hascompare for step in dis.get_instructions(body)):
            return False
        for name in body.co_names:
            calls_another = isinstance(function.__globals__.get(name), FunctionType)
            if calls_another or _ABSORBERS.fullmatch(name):
                return False
    return any(map(_FILLERS.fullmatch, names_in(function.__code__)))


def _name_of(call: ast.Call) -> str:
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def _fills(call: ast.Call, constants: Mapping[str, Any]) -> bool:
    name, keywords = _name_of(call), [keyword.arg or "" for keyword in call.keywords]
    if name == "replace" and call.args and _MISSING.match(ast.unparse(call.args[0])):
        return True
    # Across columns np.nanmean fills a row's gap; down one column it is only a summary.
    if name.startswith("nan") and "axis" in keywords:
        return True
    for node in (call.func, *call.args):
        function = constants.get(getattr(node, "id", ""))
        if isinstance(node, ast.Lambda):
            function = eval(ast.unparse(ast.Lambda(_NO_ARGUMENTS, node.body)), dict(constants))
        if isinstance(function, FunctionType) and _only_fills(function):
            return True
    return any(map(_FILLERS.fullmatch, [name, *keywords]))


def filled_in(tree: ast.AST, constants: Mapping[str, Any]) -> tuple[Hashable, ...]:
    """The variables that go into a call that deals with missing values."""
    calls = (n for n in ast.walk(tree) if isinstance(n, ast.Call) and _fills(n, constants))
    return tuple(dict.fromkeys(label for call in calls for label in labels_in(call)))


def _comparisons_in(condition: ast.expr) -> Iterator[ast.Compare]:
    """Yield the comparisons that a condition joins with ``&``, ``|`` and ``~``."""
    match condition:
        case ast.Compare():
            yield condition
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            yield from _comparisons_in(left)
            yield from _comparisons_in(right)
        case ast.UnaryOp(ast.Invert(), operand):
            yield from _comparisons_in(operand)


class MarkComparisons(ast.NodeTransformer):
    """Send through ``_compare`` each comparison of a variable that is not tested for gaps."""

    def __init__(self, tree: ast.AST) -> None:
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        tests = (call for call in calls if _TESTS.fullmatch(_name_of(call)))
        self.tested = {label for call in tests for label in labels_in(call)}
        self.filled: set[ast.Compare] = set()
        self.count = 0

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # In (age > 50).fillna(False) the term itself says what an unknown answer is.
        if isinstance(node.func, ast.Attribute) and node.func.attr == "fillna":
            self.filled.update(_comparisons_in(node.func.value))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        plain = len(node.ops) == 1 and not isinstance(node.ops[0], _MEMBERSHIP)
        if not plain or set(labels_in(node)) <= self.tested:
            return node
        test = ast.Compare(ast.Name("a"), node.ops, [ast.Name("b")])
        self.count += 1
        return call_of(
            "_compare",
            ast.Constant(TO_BE_FILLED if node in self.filled else self.count),
            lambda_of("a, b", test),
            node.left,
            *node.comparators,
        )
