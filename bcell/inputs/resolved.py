"""Read and rewrite the resolved code of a term.

In it ``_data(label)`` reads a per-row variable, ``_step(i, ...)`` runs a stateful transform,
``_compare(i, test, a, b)`` is a comparison that may meet a missing value, ``I`` is the identity,
and any other name is a recorded constant or a Python built-in. Stored fits hold this code, so this
is part of stored format 1.
"""

import ast
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import CodeType
from typing import Any

from bcell.inputs.transforms import CUSTOM, Step

#: Functions and keywords whose use shows that missing values are dealt with on purpose.
_FILLERS = re.compile(
    r"fillna|[fb]fill|interpolate|combine_first|(is|not)(na|null)|isnan|isfinite|nan\w+|fmax|fmin"
    r"|fill_value|min_periods|skipna|na"
)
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


def names_in(code: CodeType) -> set[str]:
    """The global names and the attributes that a function's code mentions."""
    inner = (names_in(item) for item in code.co_consts if isinstance(item, CodeType))
    return set(code.co_names).union(*inner)


def filled_in(tree: ast.AST, constants: Mapping[str, Any]) -> tuple[Hashable, ...]:
    """The variables that go into a call that deals with missing values, in its own body too."""

    def fills(call: ast.Call) -> bool:
        name = getattr(call.func, "attr", getattr(call.func, "id", ""))
        names = {name, *(keyword.arg or "" for keyword in call.keywords)}
        if isinstance(call.func, ast.Attribute) and isinstance(call.func.value, ast.Call):
            names |= {keyword.arg or "" for keyword in call.func.value.keywords}
        if name == "replace" and call.args and ast.unparse(call.args[0]).startswith("np.nan"):
            return True
        for node in (call.func, *call.args):
            function = constants.get(getattr(node, "id", ""))
            if isinstance(node, ast.Lambda):
                names |= {item.attr for item in ast.walk(node) if isinstance(item, ast.Attribute)}
            elif hasattr(function, "__code__"):
                names |= names_in(function.__code__)  # type: ignore[union-attr]
        return any(map(_FILLERS.fullmatch, names))

    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call) and fills(node))
    return tuple(dict.fromkeys(label for call in calls for label in labels_in(call)))


class MarkComparisons(ast.NodeTransformer):
    """Send through ``_compare`` each comparison of a variable that is not filled."""

    def __init__(self, filled: tuple[Hashable, ...]) -> None:
        self.filled, self.count = set(filled), 0

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        plain = len(node.ops) == 1 and not isinstance(node.ops[0], _MEMBERSHIP)
        if not plain or set(labels_in(node)) <= self.filled:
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
