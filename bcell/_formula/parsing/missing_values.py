"""Tell from a factor's code what it does about missing values, and mark its comparisons."""

import ast
import dis
import re
from collections.abc import Hashable, Iterator, Mapping
from types import FunctionType
from typing import Any

from bcell._formula.evaluation.bytecode import bodies, names_in
from bcell._formula.evaluation.comparisons import TO_BE_FILLED
from bcell._formula.evaluation.resolved_code import call_of, calls_in, labels_in, lambda_of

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
_MEMBERSHIP = ast.In | ast.NotIn | ast.Is | ast.IsNot


def filled_variables(tree: ast.AST, constants: Mapping[str, Any]) -> tuple[Hashable, ...]:
    """Return the labels of the variables that go into a call that deals with missing values."""
    labels: list[Hashable] = []
    for call in calls_in(tree):
        if _fills_gaps(call, constants):
            labels += labels_in(call)
    return tuple(dict.fromkeys(labels))


def _called_name(call: ast.Call) -> str:
    """Return the name of the function or method that is called, or "" if it has none."""
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return call.func.id if isinstance(call.func, ast.Name) else ""


def _fills_gaps(call: ast.Call, constants: Mapping[str, Any]) -> bool:
    """Tell whether a call deals with missing values, by itself or by a function of the user's."""
    name = _called_name(call)
    keywords = [keyword.arg or "" for keyword in call.keywords]
    if name == "replace" and call.args and _MISSING.match(ast.unparse(call.args[0])):
        return True
    # Across columns np.nanmean fills a row's gap; down one column it is only a summary.
    if name.startswith("nan") and "axis" in keywords:
        return True
    # The user's function may be the one that is called, or an argument as in x.apply(f).
    for node in (call.func, *call.args):
        function = _function_of(node, constants)
        if isinstance(function, FunctionType) and _only_fills(function):
            return True
    return any(_FILLERS.fullmatch(word) for word in (name, *keywords))


def _function_of(node: ast.expr, constants: Mapping[str, Any]) -> Any:
    """Return what a name stands for, or a function with a lambda's body. Neither is ever called."""
    if isinstance(node, ast.Lambda):
        return eval(f"lambda: ({ast.unparse(node.body)})", dict(constants))
    return constants.get(node.id) if isinstance(node, ast.Name) else None


def _only_fills(function: FunctionType) -> bool:
    """Tell whether a function deals with missing values, and has no way to absorb one unawares."""
    for body in bodies(function.__code__):
        instructions = dis.get_instructions(body)
        if any(instruction.opcode in dis.hascompare for instruction in instructions):
            return False
        for name in body.co_names:
            calls_another = isinstance(function.__globals__.get(name), FunctionType)
            if calls_another or _ABSORBERS.fullmatch(name):
                return False
    return any(_FILLERS.fullmatch(name) for name in names_in(function.__code__))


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
    """Sends through ``_compare`` each comparison of a variable that is not tested for gaps.

    So ``x > 1`` becomes ``_compare(1, lambda a, b: a > b, x, 1)``. See `evaluation.comparisons`.
    """

    def __init__(self, tree: ast.AST) -> None:
        self.tested_for_gaps: set[Hashable] = set()
        for call in calls_in(tree):
            if _TESTS.fullmatch(_called_name(call)):
                self.tested_for_gaps.update(labels_in(call))
        self.filled: set[ast.Compare] = set()
        self.count = 0

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # In (age > 50).fillna(False) the code itself says what an unknown answer is.
        if isinstance(node.func, ast.Attribute) and node.func.attr == "fillna":
            self.filled.update(_comparisons_in(node.func.value))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        is_elementwise = len(node.ops) == 1 and not isinstance(node.ops[0], _MEMBERSHIP)
        if not is_elementwise or self.tested_for_gaps.issuperset(labels_in(node)):
            return node
        self.count += 1
        number = TO_BE_FILLED if node in self.filled else self.count
        test = lambda_of("a, b", ast.Compare(ast.Name("a"), node.ops, [ast.Name("b")]))
        return call_of("_compare", ast.Constant(number), test, node.left, *node.comparators)
