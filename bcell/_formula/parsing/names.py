"""Look up the names in one factor of a formula, which gives a self-contained `Expression`.

A name is sought among the table's columns, then among the variables of the user's code that gave
the formula, and last among the engine's functions and Python's built-ins. An array of the user's
with a value for each row counts as one more column. Any other object is recorded as a constant.
"""

import ast
import builtins
import copy
import unicodedata
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.evaluation.expressions import Expression
from bcell._formula.evaluation.resolved_code import call_of, calls_in, labels_in, lambda_of
from bcell._formula.parsing.hints import hint_for_function
from bcell._formula.parsing.missing_values import MarkComparisons, filled_variables
from bcell._formula.transforms.stateful import CUSTOM, Step, recognise, vocabulary
from bcell._tables.numeric import column_of, common_rows, index_of
from bcell._tables.spelling import near_match, unsplit_header
from bcell._util.messages import evaluating, listing, show

#: A message lists this many of the table's columns.
_COLUMNS_LISTED = 12
#: The keywords by which a transform may be given its variable.
_VARIABLE_KEYWORDS = ("x", "data")
_MAY_BE_PER_ROW = list | np.ndarray | pd.Series | pd.DataFrame | pd.Index | pd.Categorical
#: A constant of these types is copied, so that a later change to it leaves the fit as it is.
_MUTABLE = list | dict | set | np.ndarray | pd.Series | pd.DataFrame


@dataclass
class Scope:
    """Where names are looked up. It collects the per-row `variables` that are read."""

    data: pd.DataFrame
    namespace: Mapping[str, Any]  #: the variables of the user's code
    engine: str
    variables: dict[Hashable, Any] = field(default_factory=dict)

    def is_per_row(self, value: Any) -> bool:
        """Tell whether a value of the user's has an entry for each row of the table."""
        has_length = isinstance(value, _MAY_BE_PER_ROW) and getattr(value, "ndim", 1) > 0
        return has_length and len(value) == len(self.data)

    def read(self, label: Hashable) -> None:
        """Note that a column is used."""
        if label not in self.variables:
            self.variables[label] = column_of(self.data, label, "data")

    def adopt(self, label: Hashable, value: Any) -> None:
        """Treat a per-row array of the user's as one more column, or block of columns."""
        index = self.data.index
        common_rows([("data", len(index), index), (show(label), len(index), index_of(value))])
        if np.ndim(value) == 1:
            value = pd.Series(value).set_axis(index)
        elif isinstance(value, list):
            value = np.asarray(value)
        self.variables[label] = value


def resolve(name: str, source: str, scope: Scope) -> Expression:
    """Resolve the Python `source` of the factor called `name`."""
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"The term {name!r} is not valid Python. A column whose name has spaces or symbols "
            'is written Q("its name").'
        ) from error
    # Most factors are only a column, and need no walk through the tree.
    label = _plain_name(tree)
    if label is not None and label in scope.data.columns:
        scope.read(label)
        return Expression(name, f"_data({label!r})", reads=(label,))
    resolver = _Resolver(scope, name, tree)
    tree = resolver.visit(tree)
    fills = filled_variables(tree, resolver.constants)
    tree = MarkComparisons(tree).visit(tree)
    code = ast.unparse(tree)
    return Expression(name, code, labels_in(tree), resolver.constants, resolver.steps, fills)


def _plain_name(tree: ast.AST) -> str | None:
    """Return the name that a factor consists of, written as it is or as Q("name")."""
    match tree:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return None


def _local_names(tree: ast.AST) -> set[str]:
    """Return the names that a lambda or a comprehension binds."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


class _Resolver(ast.NodeTransformer):
    """Rewrites a factor's tree as resolved code, and collects its constants and its steps."""

    def __init__(self, scope: Scope, name: str, tree: ast.AST) -> None:
        self.scope = scope
        self.name = name
        self.root = tree
        self.local_names = _local_names(tree)
        self.constants: dict[str, Any] = {}
        self.steps: list[Step] = []
        #: Within options, such as knots, an array is a constant even if it is as long as the table.
        self.in_options = False

    def visit(self, node: ast.AST) -> Any:
        # Of `table.x.mean()` only the number is recorded, and of `table.x` only that column.
        if isinstance(node, ast.Attribute | ast.Subscript | ast.Call) and self._is_settled(node):
            source = ast.unparse(node)
            with evaluating(self.name):
                value = eval(source, {"np": np, **self.scope.namespace})
            if not (isinstance(node, ast.Call) and self.scope.is_per_row(value)):
                return self._outside_value(source, value)
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.local_names else self._variable(node.id)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = self._function(node.func)
        step = None if function is None else recognise(function, self.scope.engine)
        kind = None if step is None else step["kind"]
        if kind == "Q" and len(node.args) == 1:
            with evaluating(self.name):
                label = eval(ast.unparse(node.args[0]), dict(self.scope.namespace))
            return self._variable(label)
        if kind == "I":
            node.func = ast.Name("I", ast.Load())
            self._resolve_arguments(node)
        elif step is None or kind == "Q":
            self._resolve_callee(node, function)
            self._resolve_arguments(node)
        elif kind == "C":
            if node is not self.root:
                raise ValueError(f"In the term {self.name!r}, C() must be the outermost call.")
            self._resolve_transform_arguments(node, "C")
            node.func = ast.Name("_arguments", ast.Load())
        else:
            self._resolve_transform_arguments(node, step["kind"])
            node.func = ast.Name("_step", ast.Load())
            node.args.insert(0, ast.Constant(len(self.steps)))
            self.steps.append(step)
        return node

    def _variable(self, label: Any) -> ast.expr:
        """Return the node that gives the value of a name which is not called."""
        scope = self.scope
        if label in scope.data.columns:
            scope.read(label)
            return call_of("_data", ast.Constant(label))
        if label in scope.namespace:
            return self._outside_value(label, scope.namespace[label])
        # A factor that is only a name, such as "id" or "scale", was meant to be a column.
        if _plain_name(self.root) is None:
            if label in vocabulary(scope.engine):
                return self._outside_value(label, vocabulary(scope.engine)[label])
            if hasattr(builtins, str(label)):
                return ast.Name(label, ast.Load())
        columns = list(scope.data.columns)
        for column in columns:
            # Python reads the micro sign in a name as the Greek letter, for one.
            if isinstance(column, str) and unicodedata.normalize("NFKC", column) == label:
                return self._variable(column)
        raise ValueError(
            f"The formula uses {show(label)}, which is neither a column of the data nor a variable "
            f"in scope.{near_match(label, columns)} The columns are "
            f"{listing(columns, _COLUMNS_LISTED)}.{unsplit_header(columns)}"
        )

    def _outside_value(self, label: str, value: Any) -> ast.expr:
        """Return the node for a value from outside the table: one more variable, or a constant."""
        if not self.in_options and self.scope.is_per_row(value):
            self.scope.adopt(label, value)
            return call_of("_data", ast.Constant(label))
        name = label if label.isidentifier() else f"_constant{len(self.constants)}"
        self.constants[name] = copy.copy(value) if isinstance(value, _MUTABLE) else value
        return ast.Name(name, ast.Load())

    def _is_settled(self, node: ast.expr) -> bool:
        """Tell whether a part reads the user's objects, but no variable and no transform.

        Such a part is evaluated at once, so that the fit need not keep the objects.
        """
        scope = self.scope
        if self.in_options:
            return False
        names = {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}
        for name in names:
            if name in self.local_names or name in scope.data:
                return False
            if not (name in scope.namespace or name == "np" or hasattr(builtins, name)):
                return False
        functions = [self._function(call.func) for call in calls_in(node)]
        values = [scope.namespace[name] for name in names if name in scope.namespace]
        if all(isinstance(value, ModuleType) or callable(value) for value in values):
            return False
        if any(scope.is_per_row(value) and not isinstance(value, pd.DataFrame) for value in values):
            return False
        return not any(recognise(function, scope.engine) for function in functions if function)

    def _function(self, callee: ast.expr) -> Any:
        """Return what a called name, or module.name, stands for; None for any other callee.

        A column or a number hides no function of the same name.
        """
        namespace = self.scope.namespace
        if isinstance(callee, ast.Attribute) and isinstance(callee.value, ast.Name):
            module = namespace.get(callee.value.id)
            return getattr(module, callee.attr, None) if isinstance(module, ModuleType) else None
        if not isinstance(callee, ast.Name) or callee.id in self.local_names:
            return None
        name = callee.id
        if callable(namespace.get(name)):
            return namespace[name]
        function = vocabulary(self.scope.engine).get(name, getattr(builtins, name, None))
        if function is None:
            raise ValueError(
                f"The term {self.name!r} calls {name!r}, which is not a function in scope. "
                + hint_for_function(name)
            )
        return function

    @contextmanager
    def _reading_options(self, condition: bool) -> Iterator[None]:
        """Take what is resolved in this block as options, if the `condition` holds."""
        before = self.in_options
        self.in_options = before or condition
        yield
        self.in_options = before

    def _resolve_callee(self, node: ast.Call, function: Any) -> None:
        """Resolve what an ordinary call calls. `function` is what `_function` found for it."""
        if isinstance(node.func, ast.Attribute):
            node.func.value = self.visit(node.func.value)
        elif not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif function is not getattr(builtins, node.func.id, None):
            self.constants[node.func.id] = function

    def _resolve_arguments(self, node: ast.Call) -> None:
        """Resolve the arguments of an ordinary call."""
        # A look-up table is no variable, even if it is as long as the data.
        is_map = isinstance(node.func, ast.Attribute) and node.func.attr == "map"
        is_look_up = is_map and all(isinstance(arg, ast.Name) for arg in node.args)
        with self._reading_options(is_look_up):
            node.args = [self.visit(arg) for arg in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]

    def _resolve_transform_arguments(self, node: ast.Call, kind: str) -> None:
        """Resolve the arguments of C() or of a transform: first its variables, then its options."""
        if not node.args:
            node.args = [k.value for k in node.keywords if k.arg in _VARIABLE_KEYWORDS]
            node.keywords = [k for k in node.keywords if k.arg not in _VARIABLE_KEYWORDS]
        if not node.args:
            raise ValueError(f"In the term {self.name!r}, {kind}() needs a variable.")
        n_variables = len(node.args) if kind in ("te", *CUSTOM) else 1
        variables = [self.visit(arg) for arg in node.args[:n_variables]]
        with self._reading_options(kind not in CUSTOM):
            options = [self._option(arg) for arg in node.args[n_variables:]]
            node.keywords = [ast.keyword(k.arg, self._option(k.value)) for k in node.keywords]
        node.args = variables + options

    def _option(self, node: ast.expr) -> ast.expr:
        """Resolve an option. Knots or levels made from a variable see only the fitted cases."""
        resolved: ast.expr = self.visit(node)
        if self.in_options and labels_in(resolved):
            return call_of("_of_cases", lambda_of("_data, _step", resolved))
        return resolved
