"""Resolved code: the Python source of a factor, once each name in it has been looked up.

It may call these functions. Any other name is a recorded constant or a Python built-in.

``_data(label)``
    Reads a per-row variable.
``_step(i, x, ...)``
    Runs the i-th stateful transform (see `transforms.stateful`).
``_compare(i, test, a, b)``
    Is the i-th comparison that may meet a missing value (see `comparisons`).
``I(x)``
    Is the identity.
``_arguments(x, ...)``
    Stands for ``C(x, ...)``, and only hands back its arguments.
``_of_cases(lambda _data, _step: ...)``
    Computes an option, such as knots, from the fitted cases alone.

The last two, and the options of built-in transforms, are needed only for learning. So
``bs(np.log(x), df=4)`` is learnt as ``_step(0, np.log(_data('x')), df=4)``, and is stored as
``_step(0, np.log(_data('x')))``. This language is part of stored format 1.
"""

import ast
from collections.abc import Hashable, Iterator
from functools import lru_cache

from bcell._formula.transforms.stateful import CUSTOM

#: These functions work on each row by itself, and give NaN for NaN.
_ARITHMETIC_CALLS = {"_data", "I", "np.log", "np.sqrt", "np.exp"}
#: These constructs may read other rows, or give an ordinary answer for a missing value.
_NOT_ARITHMETIC = (
    ast.Compare | ast.BoolOp | ast.IfExp | ast.Subscript | ast.MatMult | ast.comprehension
)


def call_of(name: str, *args: ast.expr) -> ast.Call:
    """Return the node of ``name(*args)``."""
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


def lambda_of(parameters: str, body: ast.expr) -> ast.expr:
    """Return the node of ``lambda parameters: body``."""
    return ast.parse(f"lambda {parameters}: {ast.unparse(body)}", mode="eval").body


def calls_in(tree: ast.AST) -> list[ast.Call]:
    """Return all the calls in a tree."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _calls_to(name: str, tree: ast.AST) -> list[ast.Call]:
    return [call for call in calls_in(tree) if getattr(call.func, "id", None) == name]


def labels_in(tree: ast.AST) -> tuple[Hashable, ...]:
    """Return the labels of the variables that a tree reads, each once."""
    labels = [ast.literal_eval(call.args[0]) for call in _calls_to("_data", tree)]
    return tuple(dict.fromkeys(labels))


@lru_cache(maxsize=256)
def variables_in(code: str) -> tuple[Hashable, ...]:
    """Return the labels of the variables that resolved code reads, each once."""
    return labels_in(ast.parse(code))


def is_bare(code: str, variables: tuple[Hashable, ...]) -> bool:
    """Tell whether resolved code does nothing but read its one variable."""
    return len(variables) == 1 and code == f"_data({variables[0]!r})"


def is_arithmetic(code: str) -> bool:
    """Tell whether code only adds, multiplies and so on. It then keeps to its row and keeps NaN."""
    tree = ast.parse(code)
    if any(isinstance(node, _NOT_ARITHMETIC) for node in ast.walk(tree)):
        return False
    return all(ast.unparse(call.func) in _ARITHMETIC_CALLS for call in calls_in(tree))


def is_step(code: str) -> bool:
    """Tell whether the outermost operation of resolved code is a stateful transform."""
    match ast.parse(code, mode="eval").body:
        case ast.Call(ast.Name("_step")):
            return True
    return False


@lru_cache(maxsize=256)
def without_options(code: str, step_kinds: tuple[str, ...]) -> str:
    """Return resolved code as it is stored: without C(), or the options of built-in transforms."""
    tree = ast.parse(code, mode="eval").body
    match tree:
        case ast.Call(ast.Name("_arguments"), [value, *_]):
            tree = value
    for call in _calls_to("_step", tree):
        kind = step_kinds[ast.literal_eval(call.args[0])]
        if kind in CUSTOM:
            continue
        call.keywords = []
        if kind != "te":
            call.args = call.args[:2]  # the step's number and its variable
    return ast.unparse(tree)


def innermost_arguments(code: str, step_kinds: tuple[str, ...]) -> list[str]:
    """Return what code passes to C() and to the built-in transforms around it, or else itself.

    Those wrappers are known to work row by row and to pass gaps on. What they are given is the
    user's code, which has to be tried.
    """

    def unwrapped(node: ast.expr) -> Iterator[ast.expr]:
        match node:
            case ast.Call(ast.Name("_arguments"), [value, *_]):
                yield from unwrapped(value)
            case ast.Call(ast.Name("_step"), [ast.Constant(int(number)), *arguments]) if (
                step_kinds[number] not in CUSTOM
            ):
                values = arguments if step_kinds[number] == "te" else arguments[:1]
                for value in values:
                    yield from unwrapped(value)
            case _:
                yield node

    tree = ast.parse(code, mode="eval").body
    return [ast.unparse(node) for node in unwrapped(tree)]
