"""Have the engine, patsy or formulaic, expand one side of a formula into its terms."""

import re
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import patsy
import statsmodels.formula

from bcell._formula.parsing.syntax import QUOTED, bracket_depths, outline, split

#: Patsy recurses once for each + in a sum, and runs out of stack near 490.
_LONGEST_SUM = 100
#: A summand that removes a term, adds or removes the intercept, or is empty.
_ACTS_ON_OTHERS = re.compile(r"-|\b[01]\b|^\s*$")
#: The colour codes with which formulaic marks a fault.
_HIGHLIGHT = re.compile(r"\x1b\[[\d;]*m")


class FactorText(NamedTuple):
    """A factor as it was written."""

    name: str
    code: str  #: its Python source, which is empty for a literal multiplier, as in ``2:x``


#: A term is the product of its factors. The intercept has none.
Term = tuple[FactorText, ...]
INTERCEPT: Term = ()


def current_engine() -> str:
    """Return the engine that statsmodels is set to. Before 0.15 it has only patsy."""
    options = getattr(statsmodels.formula, "options", None)
    return str(getattr(options, "formula_engine", "patsy"))


@lru_cache(maxsize=256)
def parse_terms(side: str, engine: str) -> tuple[Term, ...]:
    """Return the terms of one side of a formula, in the order written."""
    _, after_tilde = split(side)
    if not side or after_tilde != side:
        raise ValueError(
            f"Cannot read {side!r} as one side of a formula. Write 'y ~ x', or 'y ~ 1' for no "
            "covariates."
        )
    return _patsy_terms(side) if engine == "patsy" else _formulaic_terms(side)


def _patsy_terms(side: str) -> tuple[Term, ...]:
    try:
        parsed = patsy.ModelDesc.from_formula(_regrouped(side)).rhs_termlist
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from error
    # Patsy asserts that a term does not start with one of Python's binary operators.
    except AssertionError as error:
        raise ValueError(f"Cannot read the formula {side!r}.") from error
    terms = []
    for term in parsed:
        terms.append(tuple(FactorText(factor.name(), factor.code) for factor in term.factors))
    return tuple(terms)


def _regrouped(side: str) -> str:
    """Return the same formula, with brackets around stretches of a very long sum."""
    if side.count("+") <= 2 * _LONGEST_SUM:
        return side
    operators = outline(side)
    depths = bracket_depths(operators)
    pluses = [i for i, char in enumerate(operators) if char == "+" and depths[i] == 0]
    groups: list[list[str]] = [[]]
    for before, after in pairwise([-1, *pluses, len(side)]):
        summand = slice(before + 1, after)
        if _ACTS_ON_OTHERS.search(operators[summand]):
            # It acts on all that stands before it, and so must stay outside any brackets.
            groups.append([side[summand]])
            groups.append([])
        else:
            groups[-1].append(side[summand])
            if len(groups[-1]) == _LONGEST_SUM:
                groups.append([])
    sums = []
    for group in groups:
        if len(group) == 1:
            sums.append(group[0])
        elif group:
            sums.append(f"({'+'.join(group)})")
    return "+".join(sums)


def _formulaic_terms(side: str) -> tuple[Term, ...]:
    import formulaic

    try:
        parsed: Any = formulaic.Formula(side, _ordering="none")
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        cause = _HIGHLIGHT.sub("", str(error))
        raise ValueError(f"Cannot read the formula {side!r}: {cause}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"The formula {side!r} has several parts, and only one is taken.")
    terms = []
    for term in parsed:
        if str(term) == "1":
            terms.append(INTERCEPT)
        else:
            terms.append(
                tuple(FactorText(factor.expr, _python_of(factor)) for factor in term.factors)
            )
    return tuple(terms)


def _python_of(factor: Any) -> str:
    """Return the Python source of one of formulaic's factors, with Q() in place of backticks."""
    if factor.eval_method.value == "literal":
        return ""
    if factor.eval_method.value == "lookup":
        return f"Q({factor.expr!r})"
    return QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", factor.expr)
