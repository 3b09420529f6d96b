"""Read and rewrite the resolved code of a term.

In it ``_data(label)`` reads a per-row variable, ``_step(i, ...)`` runs a stateful transform,
``_compare(i, test, a, b)`` is a comparison that may meet a missing value, ``I`` is the identity,
and any other name is a recorded constant or a Python built-in. Stored fits hold this code, so this
is part of stored format 1.
"""

import ast
import dis
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import CodeType, FunctionType
from typing import Any

from bcell._inputs.transforms import CUSTOM, Step

#: Functions that test for missing values.
_TESTS = re.compile(r"(is|not)(na|null)|isnan|isfinite")
#: Functions and keywords whose use shows that missing values are dealt with on purpose.
_FILLERS = re.compile(
    r"fillna|[fb]fill|interpolate|combine_first|nan_to_num|fmax|fmin|fill_value|min_periods|na|"
    + _TESTS.pattern
)
#: Functions that, like a comparison, give an ordinary answer for a missing value.
_ABSORBERS = re.compile(r"isin|between|[gl][te]|eq|ne|digitize|searchsorted|astype|get_dummies")
_NO_ARGUMENTS = ast.arguments([], [], None, [], [], None, [])
_MEMBERSHIP = ast.In | ast.NotIn | ast.Is | ast.IsNot


def is_bare(code: str, variables: tuple[Hashable, ...]) -> bool:
    """Whether resolved code does nothing but read its one variable."""
    return len(variables) == 1 and code == f"_data({variables[0]!r})"


def call_of(name: str, *args: ast.expr) -> ast.Call:
    """The node of ``name(*args)``."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


def calls_to(tree: ast.AST, name: str) -> list[ast.Call]:
    """The calls of ``name`` anywhere in a tree."""
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
    ]


def labels_in(tree: ast.AST) -> tuple[Hashable, ...]:
    """The variables that a tree reads, each once."""
    return tuple(dict.fromkeys(ast.literal_eval(call.args[0]) for call in calls_to(tree, "_data")))


def variables_in(code: str) -> tuple[Hashable, ...]:
    """The variables that resolved code reads."""
    return labels_in(ast.parse(code))


def arguments(code: str, steps: Sequence[Step]) -> list[str]:
    """What resolved code passes to C() and to the built-in transforms around it, else itself."""

    def inside(node: ast.expr) -> Iterator[ast.expr]:
        match node:
            case ast.Call(ast.Name("_arguments"), [value, *_]):
                yield from inside(value)
            case ast.Call(ast.Name("_step"), [ast.Constant(int(i)), *values]) if (
                steps[i]["kind"] not in CUSTOM
            ):
                for value in values if steps[i]["kind"] == "te" else values[:1]:
                    yield from inside(value)
            case _:
                yield node

    return [ast.unparse(node) for node in inside(ast.parse(code, mode="eval").body)]


def is_arithmetic(code: str) -> bool:
    """Whether code only adds, multiplies and so on. It then keeps to its row, and passes NaN on."""
    tree = ast.parse(code)
    calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    others = ast.Compare | ast.BoolOp | ast.IfExp | ast.Subscript | ast.MatMult | ast.comprehension
    plain = not any(isinstance(node, others) for node in ast.walk(tree))
    return plain and calls <= {"_data", "I", "np.log", "np.sqrt", "np.exp"}


def _bodies(code: CodeType) -> Iterator[CodeType]:
    yield code
    for item in code.co_consts:
        if isinstance(item, CodeType):
            yield from _bodies(item)


def names_in(code: CodeType) -> set[str]:
    """The global names, the attributes and the strings that a function's code mentions."""
    items = (item for body in _bodies(code) for item in (*body.co_names, *body.co_consts))
    return {item for item in items if isinstance(item, str)}


def _only_fills(function: FunctionType) -> bool:
    """Whether a function deals with missing values, and has no way to absorb one unawares."""
    names = names_in(function.__code__)
    operations = {op.opname for body in _bodies(function.__code__) for op in dis.Bytecode(body)}
    calls_another = any(isinstance(function.__globals__.get(name), FunctionType) for name in names)
    absorbs = "COMPARE_OP" in operations or calls_another or any(map(_ABSORBERS.fullmatch, names))
    return any(map(_FILLERS.fullmatch, names)) and not absorbs


def _name_of(call: ast.Call) -> str:
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def _fills(call: ast.Call, constants: Mapping[str, Any]) -> bool:
    name, keywords = _name_of(call), [keyword.arg or "" for keyword in call.keywords]
    if name == "replace" and call.args and ast.unparse(call.args[0]).startswith("np.nan"):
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


class MarkComparisons(ast.NodeTransformer):
    """Send through ``_compare`` each comparison of a variable that is not tested for gaps."""

    def __init__(self, tree: ast.AST) -> None:
        calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
        tests = (call for call in calls if _TESTS.fullmatch(_name_of(call)))
        self.tested, self.count = {label for call in tests for label in labels_in(call)}, 0

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        plain = len(node.ops) == 1 and not isinstance(node.ops[0], _MEMBERSHIP)
        if not plain or set(labels_in(node)) <= self.tested:
            return node
        test = ast.Compare(ast.Name("a"), node.ops, [ast.Name("b")])
        self.count += 1
        return call_of(
            "_compare",
            ast.Constant(self.count),
            lambda_of("a, b", test),
            node.left,
            *node.comparators,
        )


def lambda_of(parameters: str, body: ast.expr) -> ast.expr:
    """The node of ``lambda parameters: body``."""
    return ast.parse(f"lambda {parameters}: {ast.unparse(body)}", mode="eval").body
