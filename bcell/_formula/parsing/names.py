"""Resolve the names in one term of a formula, which gives self-contained code (`program`)."""

import ast
import builtins
import copy
import unicodedata
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.kinds import kinds_of
from bcell._formula.evaluation.expressions import (
    Program,
    call_of,
    calls_to,
    is_bare,
    labels_in,
    lambda_of,
)
from bcell._formula.parsing.hints import for_function
from bcell._formula.parsing.missing_values import MarkComparisons, filled_in
from bcell._formula.transforms.stateful import CUSTOM, Step, recognise, vocabulary
from bcell._tables.numeric import column_of, common_rows, index_of
from bcell._tables.spelling import near_match, unsplit_header
from bcell._util.messages import evaluating, listing, show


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

    def read(self, label: Hashable) -> None:
        """Note that a column is used."""
        if label not in self.variables:
            self.variables[label] = column_of(self.data, label, "data")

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
    learning_code: str  # with the options of transforms and of C(), which only the fit needs
    code: str
    reads: tuple[Hashable, ...]  # by learning_code
    needs: tuple[Hashable, ...]  # by code
    fills: tuple[Hashable, ...]  # variables that may be missing
    constants: dict[str, Any]
    steps: list[Step]
    categorical: bool  # wrapped in C()
    outer: Step | None  # the step that is the outermost call
    #: The kinds that were chosen for variables whose gaps it fills (see `nullable`).
    filled_kinds: Mapping[Hashable, str] = field(default_factory=dict)

    def kinds_of(self, variables: Mapping[Hashable, Any], code: str) -> dict[Hashable, Any]:
        """Return the kinds as which `code`, this expression or a part, is given its variables."""
        kinds = kinds_of(variables, code, self.categorical)
        return {label: self.filled_kinds.get(label, kind) for label, kind in kinds.items()}

    def program(self, code: str) -> Program:
        """Return `code`, this expression or a part, ready to run. What it learns stays with it."""
        return Program(self.name, code, self.constants, [dict(step) for step in self.steps])

    @property
    def bare(self) -> bool:
        """Whether the value is just one variable."""
        return is_bare(self.code, self.needs)


def _plain_name(tree: ast.AST) -> str | None:
    """The name that a term consists of, written as it is or as Q("name")."""
    match tree:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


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
            scope.read(label)
            return call_of("_data", ast.Constant(label))
        if label in scope.namespace:
            return self.outside(label, scope.namespace[label])
        # A term that is only a name, such as "id" or "scale", was meant to be a column.
        if _plain_name(self.root) is None:
            if label in vocabulary(scope.engine):
                return self.outside(label, vocabulary(scope.engine)[label])
            if hasattr(builtins, str(label)):
                return ast.Name(label, ast.Load())
        columns = list(scope.data.columns)
        for column in columns:
            # Python reads the micro sign in a name as the Greek letter, for one.
            if isinstance(column, str) and unicodedata.normalize("NFKC", column) == label:
                return self.variable(column)
        raise ValueError(
            f"The formula uses {show(label)}, which is neither a column of the data nor a variable "
            f"in scope.{near_match(label, columns)} The columns are {listing(columns, 12)}."
            f"{unsplit_header(columns)}"
        )

    def outside(self, label: str, value: Any) -> ast.expr:
        if not self.in_options and self.scope.is_per_row(value):
            self.scope.adopt(label, value)
            return call_of("_data", ast.Constant(label))
        name = label if label.isidentifier() else f"_constant{len(self.constants)}"
        mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
        self.constants[name] = copy.copy(value) if mutable else value
        return ast.Name(name, ast.Load())

    def is_settled(self, node: ast.expr) -> bool:
        """Whether a part reads the caller's objects, but no variable and no transform."""
        scope = self.scope
        names = {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}
        if self.in_options or any(name in self.bound or name in scope.data for name in names):
            return False
        if not all(n in scope.namespace or n == "np" or hasattr(builtins, n) for n in names):
            return False
        own = [scope.namespace[name] for name in names if name in scope.namespace]
        functions = [self.function(c.func) for c in ast.walk(node) if isinstance(c, ast.Call)]
        return (
            any(not isinstance(value, ModuleType) and not callable(value) for value in own)
            and not any(scope.is_per_row(v) and not isinstance(v, pd.DataFrame) for v in own)
            and not any(recognise(function, scope.engine) for function in functions if function)
        )

    def visit(self, node: ast.AST) -> Any:
        # Of `table.x.mean()` only the number is recorded, and of `table.x` only that column.
        if isinstance(node, ast.Attribute | ast.Subscript | ast.Call) and self.is_settled(node):
            source = ast.unparse(node)
            with evaluating(self.name):
                value = eval(source, {"np": np, **self.scope.namespace})
            if not (isinstance(node, ast.Call) and self.scope.is_per_row(value)):
                return self.outside(source, value)
        return super().visit(node)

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
                + for_function(node.id)
            )
        return found

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = self.function(node.func)
        step = None if function is None else recognise(function, self.scope.engine)
        kind = None if step is None else step["kind"]
        if kind == "Q" and len(node.args) == 1:
            (arg,) = node.args
            with evaluating(self.name):
                label = eval(ast.unparse(arg), dict(self.scope.namespace))
            return self.variable(label)
        if kind == "C" and node is not self.root:
            raise ValueError(f"In the term {self.name!r}, C() must be the outermost call.")
        if step is None or kind in ("Q", "I"):
            if kind == "I":
                node.func = ast.Name("I", ast.Load())
            elif isinstance(node.func, ast.Attribute):
                node.func.value = self.visit(node.func.value)
            elif not isinstance(node.func, ast.Name):
                node.func = self.visit(node.func)
            elif function is not getattr(builtins, node.func.id, None):
                self.constants[node.func.id] = function
            # A look-up table is no variable, even if it is as long as the data.
            before, lookup = self.in_options, getattr(node.func, "attr", "") == "map"
            self.in_options |= lookup and all(isinstance(arg, ast.Name) for arg in node.args)
            node.args, self.in_options = [self.visit(arg) for arg in node.args], before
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
        count = len(node.args) if kind in ("te", *CUSTOM) else 1
        data = [self.visit(arg) for arg in node.args[:count]]
        before, self.in_options = self.in_options, self.in_options or kind not in CUSTOM
        node.args = data + [self.option(arg) for arg in node.args[count:]]
        node.keywords = [ast.keyword(k.arg, self.option(k.value)) for k in node.keywords]
        self.in_options = before

    def option(self, node: ast.expr) -> ast.expr:
        """Knots or levels that are computed from a variable see only the fitted cases."""
        resolved: ast.expr = self.visit(node)
        if self.in_options and labels_in(resolved):
            return call_of("_of_cases", lambda_of("_data, _step", resolved))
        return resolved


def resolve(name: str, code: str, scope: Scope) -> Expression:
    """Resolve ``code``, the Python source of the factor called ``name``."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"The term {name!r} is not valid Python. A column whose name has spaces or symbols "
            'is written Q("its name").'
        ) from error
    # Most terms are only a column, and need no walk through the tree.
    if (label := _plain_name(tree)) is not None and label in scope.data.columns:
        scope.read(label)
        code = f"_data({label!r})"
        return Expression(name, code, code, (label,), (label,), (), {}, [], False, None)
    resolver = _Resolver(scope, name, tree)
    tree = resolver.visit(tree)
    fills = filled_in(tree, resolver.constants)
    tree = MarkComparisons(tree).visit(tree)
    learning_code, reads = ast.unparse(tree), labels_in(tree)
    if resolver.categorical and isinstance(tree, ast.Call):
        tree = tree.args[0]
    for call in calls_to(tree, "_step"):
        kind = resolver.steps[ast.literal_eval(call.args[0])]["kind"]
        if kind not in CUSTOM:
            call.args, call.keywords = call.args if kind == "te" else call.args[:2], []
    return Expression(
        name,
        learning_code,
        ast.unparse(tree),
        reads,
        labels_in(tree),
        fills,
        resolver.constants,
        resolver.steps,
        resolver.categorical,
        resolver.steps[-1] if tree in calls_to(tree, "_step") else None,
    )
