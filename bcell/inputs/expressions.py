"""Resolve the names in one Python expression of a formula.

The result is self-contained code in which ``_data(label)`` reads a per-row variable,
``_step(i, ...)`` runs a stateful transform, and any other name is a recorded constant or belongs
to the engine. Stored fits hold this code, so those two names are part of stored format 1.
"""

import ast
import builtins
import copy
import difflib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bcell.inputs.messages import listing, show
from bcell.inputs.tables import column_of, common_rows, index_of
from bcell.inputs.transforms import Step, recognise, vocabulary

_ABSENT = object()
_FILLERS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}


@dataclass
class Scope:
    """Where names are looked up. It collects the per-row variables that are read."""

    data: pd.DataFrame
    namespace: Mapping[str, Any]
    engine: str
    variables: dict[Hashable, Any] = field(default_factory=dict)

    def is_per_row(self, value: Any) -> bool:
        kinds = list | np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical
        sized = isinstance(value, kinds) and getattr(value, "ndim", 1) > 0
        return sized and len(value) == len(self.data)

    def adopt(self, label: Hashable, value: Any) -> None:
        """Treat a per-row array of the caller's as one more column, or block of columns."""
        n, index = len(self.data), self.data.index
        common_rows([("data", n, index), (show(label), n, index_of(value))])
        if np.ndim(value) == 1:
            value = pd.Series(value).set_axis(index)
        self.variables[label] = np.asarray(value) if isinstance(value, list) else value


@dataclass(frozen=True)
class Expression:
    """A resolved expression, before it has seen any rows."""

    name: str
    engine: str
    learning_code: str  # with the options of transforms and of C(), which only the fit needs
    code: str
    reads: tuple[Hashable, ...]  # by learning_code
    needs: tuple[Hashable, ...]  # by code
    fills: tuple[Hashable, ...]  # variables whose missing values the expression deals with
    constants: dict[str, Any]
    steps: list[Step]
    categorical: bool  # wrapped in C()

    @property
    def bare(self) -> bool:
        """Whether the value is just one variable."""
        return is_bare(self.code, self.needs)


def is_bare(code: str, variables: tuple[Hashable, ...]) -> bool:
    """Whether resolved code does nothing but read its one variable."""
    return len(variables) == 1 and code == f"_data({variables[0]!r})"


def _call(name: str, *args: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), [])


def _calls(tree: ast.AST, name: str) -> list[ast.Call]:
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
    ]


def _labels(tree: ast.AST) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(ast.literal_eval(call.args[0]) for call in _calls(tree, "_data")))


class _Resolver(ast.NodeTransformer):
    def __init__(self, scope: Scope, name: str, tree: ast.AST) -> None:
        self.scope, self.name, self.root = scope, name, tree
        self.constants: dict[str, Any] = {}
        self.steps: list[Step] = []
        self.in_options = self.categorical = False
        # Names that a lambda or a comprehension binds.
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.bound else self.variable(node.id)

    def variable(self, label: Any) -> ast.expr:
        scope = self.scope
        if label in scope.data.columns:
            if label not in scope.variables:
                scope.variables[label] = column_of(scope.data, label, "data")
            return _call("_data", ast.Constant(label))
        if label in scope.namespace:
            return self.outside(label, scope.namespace[label])
        known = label in vocabulary(scope.engine) or hasattr(builtins, str(label))
        if known and not isinstance(self.root, ast.Name):
            return ast.Name(label, ast.Load())
        close = difflib.get_close_matches(str(label), [str(c) for c in scope.data.columns], 1)
        raise ValueError(
            f"The formula uses {show(label)}, which is neither a column of the data nor a variable "
            + (f"in scope. Did you mean {close[0]!r}?" if close else "in scope.")
            + f" The columns are {listing(scope.data.columns, 12)}."
        )

    def outside(self, label: str, value: Any) -> ast.expr:
        if not self.in_options and self.scope.is_per_row(value):
            self.scope.adopt(label, value)
            return _call("_data", ast.Constant(label))
        name = label if label.isidentifier() else f"_constant{len(self.constants)}"
        mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series)
        self.constants[name] = copy.copy(value) if mutable else value
        return ast.Name(name, ast.Load())

    def owner(self, node: ast.expr) -> Any:
        """The caller's container or object that a name stands for, whose part can be taken now."""
        if not isinstance(node, ast.Name) or node.id in self.bound or node.id in self.scope.data:
            return _ABSENT
        value = self.scope.namespace.get(node.id, _ABSENT)
        return _ABSENT if isinstance(value, ModuleType | np.ndarray | pd.Series) else value

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = self.owner(node.value)
        whole = isinstance(owner, pd.DataFrame) and node.attr not in owner.columns
        if owner is _ABSENT or whole or not hasattr(owner, node.attr):
            return self.generic_visit(node)
        return self.outside(ast.unparse(node), getattr(owner, node.attr))

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        owner, key = self.owner(node.value), getattr(node.slice, "value", None)
        constant = isinstance(node.slice, ast.Constant)
        if constant and isinstance(owner, Mapping | pd.DataFrame) and key in owner:
            return self.outside(ast.unparse(node), owner[key])
        return self.generic_visit(node)

    def function(self, node: ast.expr) -> Any:
        """What a called name, or module.name, stands for. Columns and numbers hide no function."""
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            module = self.scope.namespace.get(node.value.id)
            return getattr(module, node.attr, None) if isinstance(module, ModuleType) else None
        if not isinstance(node, ast.Name) or node.id in self.bound:
            return None
        own = self.scope.namespace.get(node.id)
        if callable(own):
            return own
        found = vocabulary(self.scope.engine).get(node.id, getattr(builtins, node.id, None))
        if found is None:
            raise ValueError(
                f"The term {self.name!r} calls {node.id!r}, which is not a function in scope. "
                "Import or define it, or write np.log, np.sqrt and so on."
            )
        return found

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = self.function(node.func)
        step = None if function is None else recognise(function, self.scope.engine)
        kind = None if step is None else step["kind"]
        if kind == "Q" and len(node.args) == 1:
            (arg,) = node.args
            if isinstance(arg, ast.Name) and arg.id in self.scope.namespace:
                return self.variable(self.scope.namespace[arg.id])
            return self.variable(ast.literal_eval(arg))
        if kind == "C" and node is not self.root:
            raise ValueError(f"In the term {self.name!r}, C() must be the outermost call.")
        if step is None or kind == "Q":
            if isinstance(node.func, ast.Attribute):
                node.func.value = self.visit(node.func.value)
            elif not isinstance(node.func, ast.Name):
                node.func = self.visit(node.func)
            elif function is not None and self.scope.namespace.get(node.func.id) is function:
                self.constants[node.func.id] = function
            node.args = [self.visit(arg) for arg in node.args]
            node.keywords = [self.visit(keyword) for keyword in node.keywords]
            return node
        self.transform_arguments(node, kind)
        if kind == "C":
            self.categorical = True
            node.func = ast.Name("_arguments", ast.Load())
        else:
            node.func = ast.Name("_step", ast.Load())
            node.args.insert(0, ast.Constant(len(self.steps)))
            self.steps.append(step)
        return node

    def transform_arguments(self, node: ast.Call, kind: str | None) -> None:
        if not node.args:
            node.args = [k.value for k in node.keywords if k.arg in ("x", "data")]
            node.keywords = [k for k in node.keywords if k.arg not in ("x", "data")]
        if not node.args:
            raise ValueError(f"In the term {self.name!r}, {kind}() needs a variable.")
        count = len(node.args) if kind in ("te", "custom") else 1
        data = [self.visit(arg) for arg in node.args[:count]]
        before, self.in_options = self.in_options, self.in_options or kind != "custom"
        node.args = data + [self.visit(arg) for arg in node.args[count:]]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.in_options = before


def resolve(name: str, code: str, scope: Scope) -> Expression:
    """Resolve ``code``, the Python source of the factor called ``name``."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"The term {name!r} is not valid Python. Write a column whose name has spaces or "
            'symbols as Q("its name").'
        ) from error
    resolver = _Resolver(scope, name, tree)
    tree = resolver.visit(tree)
    learning_code, reads = ast.unparse(tree), _labels(tree)
    if resolver.categorical and isinstance(tree, ast.Call):
        tree = tree.args[0]
    for call in _calls(tree, "_step"):
        kind = resolver.steps[ast.literal_eval(call.args[0])]["kind"]
        if kind != "custom":
            call.args, call.keywords = call.args if kind == "te" else call.args[:2], []
    fills = [
        label
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", getattr(node.func, "id", None)) in _FILLERS
        for label in _labels(node)
    ]
    return Expression(
        name,
        scope.engine,
        learning_code,
        ast.unparse(tree),
        reads,
        _labels(tree),
        tuple(fills),
        resolver.constants,
        resolver.steps,
        resolver.categorical,
    )
