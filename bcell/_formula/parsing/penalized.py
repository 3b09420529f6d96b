"""Find the penalised terms of a formula, ``s(...)`` and ``re(...)``, and check their options."""

import ast
import numbers
from typing import Any, NamedTuple

import numpy as np

from bcell._formula.parsing.names import Scope
from bcell._formula.parsing.terms import FactorText, Term, parse_terms
from bcell._util.messages import evaluating, listing

_OPTIONS = ("k", "df", "by", "cyclic", "monotone")
_SIGN_OF_SLOPE = {None: 0, "increasing": 1, "decreasing": -1}
#: A cubic spline needs this many functions.
_LEAST_K = 3
#: This is far more functions than any curve needs.
_MOST_K = 400

_ONE_GROUPING = (
    "re() takes one variable, whose labels are the groups, as in re(site). For crossed ones write "
    "re(site) + re(year), and for nested ones re(site) + re(ward), with a label for each ward from "
    "data.groupby(['site', 'ward']).ngroup(). There are no random slopes."
)
#: R's ways to combine groupings, which here would be arithmetic on their codes.
_COMBINING = (ast.Add, ast.Mult, ast.Div, ast.BitOr)


class SmoothTerm(NamedTuple):
    """A term ``s(...)`` as it was written."""

    name: str
    covariates: tuple[FactorText, ...]  #: one for a curve, and two for a surface
    by: FactorText | None = None  #: the factor whose levels each have a smooth of their own
    k: tuple[int, ...] | None = None  #: the number of functions, for each covariate
    df: float | None = None  #: the effective degrees of freedom, if they are fixed
    cyclic: bool | tuple[float, float] = False  #: the two ends of a period; True for the data's
    monotone: int = 0  #: the sign of the slope, or 0


class Side(NamedTuple):
    """The terms of a right-hand side."""

    terms: tuple[Term, ...]  #: the ordinary ones, which the engine codes
    smooths: tuple[SmoothTerm, ...] = ()
    random: tuple[FactorText, ...] = ()  #: each ``re(...)``, with the code that gives its groups

    @property
    def sources(self) -> dict[str, str]:
        """The Python source of every factor, by name."""
        factors = [factor for term in self.terms for factor in term if factor.code]
        for smooth in self.smooths:
            factors += smooth.covariates
            if smooth.by is not None:
                factors.append(smooth.by)
        factors += self.random
        return {factor.name: factor.code for factor in factors}


def side_of(text: str, scope: Scope) -> Side:
    """Sort the terms of a right-hand side into ordinary ones, smooths and random intercepts."""
    ordinary = []
    smooths = []
    random = []
    for term in parse_terms(text, scope.engine):
        call = _penalized_call_in(term, scope)
        if call is None:
            ordinary.append(term)
            continue
        name = term[0].name
        if ast.unparse(call.func) == "s":
            with evaluating(name):
                smooths.append(_smooth_term(name, call, scope))
        else:
            random.append(_grouping(name, call))
    return Side(tuple(ordinary), tuple(smooths), tuple(random))


def _penalized_call_in(term: Term, scope: Scope) -> ast.Call | None:
    """Return the call to ``s`` or ``re`` that a term consists of, or None for an ordinary term."""
    for factor in term:
        call = _penalized_call(factor.code, scope)
        if call is None:
            continue
        if len(term) > 1:
            raise ValueError(
                f"{factor.name} cannot be part of an interaction. For a curve in each group write "
                f"s(x, by=group), and for a surface s(x, z). There are no random slopes."
            )
        return call
    return None


def _penalized_call(code: str, scope: Scope) -> ast.Call | None:
    """Return the call that a factor is, if it is to ``s`` or ``re`` and the user has no such."""
    source = code.strip()
    if not source.startswith(("s(", "re(", "s (", "re (")):
        return None
    function = "s" if source.startswith("s") else "re"
    if callable(scope.namespace.get(function)):
        return None
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        if function == "re" and ":" in source:
            raise ValueError(f"In {code!r}, {_ONE_GROUPING}") from None
        return None
    if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name):
        return tree
    return None


def _grouping(name: str, call: ast.Call) -> FactorText:
    """Read one ``re(...)``, as a categorical factor of that name."""
    has_one_argument = len(call.args) == 1 and not call.keywords
    if not has_one_argument or isinstance(getattr(call.args[0], "op", None), _COMBINING):
        raise ValueError(f"In {name!r}, {_ONE_GROUPING}")
    return FactorText(name, _as_categories(call.args[0]))


def _as_categories(argument: ast.expr) -> str:
    """Return the code that takes an argument as categories. Text names a column."""
    code = ast.unparse(argument)
    if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
        code = f"Q({code})"
    return code if code.startswith("C(") else f"C({code})"


def _smooth_term(name: str, call: ast.Call, scope: Scope) -> SmoothTerm:
    """Read one ``s(...)``. Its errors are completed by the caller."""
    written = {str(keyword.arg): keyword.value for keyword in call.keywords}
    unknown = [option for option in written if option not in _OPTIONS]
    if unknown:
        raise ValueError(f"s() has no option {listing(unknown)}. It has {listing(_OPTIONS)}")
    n_covariates = len(call.args)
    if n_covariates not in (1, 2) or any(isinstance(arg, ast.Constant) for arg in call.args):
        raise ValueError("s() takes one or two variables, and its options by name: s(x, k=10)")
    covariates = tuple(FactorText(code, code) for code in map(ast.unparse, call.args))
    by = None
    if "by" in written:
        code = _as_categories(written.pop("by"))
        by = FactorText(code, code)

    names = {"np": np, **scope.namespace}
    options = {option: eval(ast.unparse(node), names) for option, node in written.items()}
    k = _checked_k(options.get("k"), n_covariates)
    df = _checked_df(options.get("df"), n_covariates)
    cyclic = _checked_cycle(options.get("cyclic", False))
    monotone = _sign_of_slope(options.get("monotone"))
    is_surface = n_covariates > 1
    if (cyclic and monotone) or (is_surface and (cyclic or monotone)):
        raise ValueError("cyclic and monotone are for one variable, and exclude each other")
    return SmoothTerm(name, covariates, by, k, df, cyclic, monotone)


def _checked_k(k: Any, n_covariates: int) -> tuple[int, ...] | None:
    """Return the number of functions for each covariate. One number serves for all."""
    if k is None:
        return None
    sizes = tuple(k) if isinstance(k, list | tuple) else (k,) * n_covariates
    if len(sizes) != n_covariates or not all(map(_is_valid_size, sizes)):
        raise ValueError(f"k must be a whole number from {_LEAST_K} to {_MOST_K} a variable")
    return sizes


def _is_valid_size(size: Any) -> bool:
    return isinstance(size, numbers.Integral) and _LEAST_K <= int(size) <= _MOST_K


def _checked_df(df: Any, n_covariates: int) -> Any:
    if df is None:
        return None
    # No penalty acts on x in a curve, or on x, z and their product in a surface.
    unpenalized = 2**n_covariates - 1
    if not (isinstance(df, numbers.Real) and float(df) >= unpenalized):
        raise ValueError(f"df must be a number of at least {unpenalized}, which is straight")
    if float(df) >= _MOST_K:
        raise ValueError(
            f"df must be below {_MOST_K}, and few curves need 20. Lower it, or leave it out to "
            f"have the smoothness chosen"
        )
    return df


def _checked_cycle(cyclic: Any) -> bool | tuple[float, float]:
    """Return True or False as it is, and a period as its two ends. One number starts at 0."""
    if isinstance(cyclic, bool):
        return cyclic
    ends = [0.0, float(cyclic)] if np.ndim(cyclic) == 0 else [float(end) for end in cyclic]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < np.inf:
        raise ValueError("cyclic must be True, a period, or the two ends of one, as in (0, 24)")
    return ends[0], ends[1]


def _sign_of_slope(direction: Any) -> int:
    # What was given may not be hashable, and so is not looked up in the dict.
    if direction not in tuple(_SIGN_OF_SLOPE):
        raise ValueError("monotone must be 'increasing' or 'decreasing'")
    return _SIGN_OF_SLOPE[direction]
