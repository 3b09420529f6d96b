"""Find the penalised terms of a formula, ``s(...)`` and ``re(...)``, and check their options."""

import ast
import numbers
from typing import Any, NamedTuple

import numpy as np

from bcell._formula.learning.coding import Term, parse
from bcell._formula.parsing.names import Scope
from bcell._util.messages import evaluating, listing

_OPTIONS = ("k", "df", "by", "cyclic", "monotone")
_DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}
#: A cubic spline needs this many functions, and the second is far more than any curve does.
_LEAST_K, _MOST_K = 3, 400

_ONE_GROUPING = (
    "re() takes one variable, whose labels are the groups, as in re(site). For crossed ones write "
    "re(site) + re(year), and for nested ones re(site) + re(ward), with a label for each ward from "
    "data.groupby(['site', 'ward']).ngroup(). There are no random slopes."
)
#: R's ways to combine groupings, which here would be arithmetic on their codes.
_COMBINING = (ast.Add, ast.Mult, ast.Div, ast.BitOr)

Source = tuple[str, str]  # a factor's name and its code


class SmoothTerm(NamedTuple):
    """``s(...)`` as it was written."""

    name: str
    covariates: tuple[Source, ...]
    by: Source | None = None
    k: tuple[int, ...] | None = None  #: for each covariate
    df: float | None = None
    cyclic: bool | tuple[float, float] = False
    monotone: int = 0  #: the sign of the slope


class Side(NamedTuple):
    """The terms of a right-hand side."""

    terms: tuple[Term, ...]  #: those that the engine codes
    smooths: tuple[SmoothTerm, ...] = ()
    random: tuple[Source, ...] = ()

    @property
    def sources(self) -> dict[str, str]:
        """The code of every factor, by name."""
        smooth = (own for term in self.smooths for own in (*term.covariates, term.by) if own)
        ordinary = ((name, code) for term in self.terms for name, code in term if code)
        return dict((*ordinary, *smooth, *self.random))


def _call(code: str | None, scope: Scope) -> ast.Call | None:
    """The call that a factor consists of, if it is to `s` or `re` and the caller has no such."""
    if code is None or not code.lstrip().startswith(("s(", "re(", "s (", "re (")):
        return None
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        if (
            code.lstrip().startswith("re")
            and ":" in code
            and not callable(scope.namespace.get("re"))
        ):
            raise ValueError(f"In {code!r}, {_ONE_GROUPING}") from None
        return None
    named = isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)
    return tree if named and not callable(scope.namespace.get(tree.func.id)) else None  # type: ignore[attr-defined,return-value]


def _labels(node: ast.expr) -> str:
    """The code that takes an argument as categories. Text names a column."""
    text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    code = f"Q({ast.unparse(node)})" if text else ast.unparse(node)
    return code if code.startswith("C(") else f"C({code})"


def _whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and _LEAST_K <= int(value) <= _MOST_K


def _smooth(name: str, call: ast.Call, scope: Scope) -> SmoothTerm:
    """Read one ``s(...)``. Its errors are completed by the caller."""
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    if unknown := [key for key in given if key not in _OPTIONS]:
        raise ValueError(f"s() has no option {listing(unknown)}. It has {listing(_OPTIONS)}")
    count = len(call.args)
    if count not in (1, 2) or any(isinstance(arg, ast.Constant) for arg in call.args):
        raise ValueError("s() takes one or two variables, and its options by name: s(x, k=10)")
    by = _labels(given.pop("by")) if "by" in given else None
    values = {key: eval(ast.unparse(v), {"np": np, **scope.namespace}) for key, v in given.items()}
    k, df, cyclic = values.get("k"), values.get("df"), values.get("cyclic", False)
    if k is not None:
        k = tuple(k) if isinstance(k, list | tuple) else (k,) * count
        if len(k) != count or not all(map(_whole, k)):
            raise ValueError(f"k must be a whole number from {_LEAST_K} to {_MOST_K} a variable")
    if df is not None and not (isinstance(df, numbers.Real) and float(df) >= 2**count - 1):
        raise ValueError(f"df must be a number of at least {2**count - 1}, which is straight")
    if df is not None and float(df) >= _MOST_K:
        raise ValueError(
            f"df must be below {_MOST_K}, and few curves need 20. Lower it, or leave it out to "
            f"have the smoothness chosen"
        )
    if not isinstance(cyclic, bool):
        cyclic = (0.0, float(cyclic)) if np.ndim(cyclic) == 0 else tuple(map(float, cyclic))
        if len(cyclic) != 2 or not 0 < cyclic[1] - cyclic[0] < np.inf:
            raise ValueError("cyclic must be True, a period, or the two ends of one, as in (0, 24)")
    if (direction := values.get("monotone")) not in tuple(_DIRECTIONS):
        raise ValueError("monotone must be 'increasing' or 'decreasing'")
    if (cyclic and direction) or (count > 1 and (cyclic or direction)):
        raise ValueError("cyclic and monotone are for one variable, and exclude each other")
    covariates = tuple((ast.unparse(arg),) * 2 for arg in call.args)
    return SmoothTerm(name, covariates, by and (by, by), k, df, cyclic, _DIRECTIONS[direction])  # type: ignore[arg-type]


def side_of(text: str, scope: Scope) -> Side:
    """Sort the terms of a right-hand side."""
    terms, smooths, random = [], [], []
    for term in parse(text, scope.engine):
        name, call = next(((n, c) for n, code in term if (c := _call(code, scope))), ("", None))
        if call is None:
            terms.append(term)
        elif len(term) > 1:
            raise ValueError(
                f"{name} cannot be part of an interaction. For a curve in each group write "
                f"s(x, by=group), and for a surface s(x, z). There are no random slopes."
            )
        elif ast.unparse(call.func) == "s":
            with evaluating(name):
                smooths.append(_smooth(name, call, scope))
        elif (
            len(call.args) != 1
            or call.keywords
            or isinstance(getattr(call.args[0], "op", None), _COMBINING)
        ):
            raise ValueError(f"In {name!r}, {_ONE_GROUPING}")
        else:
            random.append((name, _labels(call.args[0])))
    return Side(tuple(terms), tuple(smooths), tuple(random))
