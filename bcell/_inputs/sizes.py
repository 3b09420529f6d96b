"""Limits on the size of a formula and of its design, checked before anything is built."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from bcell._inputs import syntax

#: The covariance of this many columns takes 200 MB for one response, and a fit takes hours.
MAX_COLUMNS = 5000
#: The covariance of this many parameters takes 800 MB, and a fit holds several such matrices.
MAX_PARAMETERS = 10_000
#: A design of this many numbers takes 4 GB, and a fit holds it twice.
MAX_ENTRIES = 500_000_000
#: A design this narrow is about as large as the table that it came from, so it may be any length.
NARROW = 100
#: Room for `MAX_COLUMNS` terms with names of 40 characters.
MAX_CHARACTERS = 200_000
#: The parsers recurse at each bracket, and Python's own stops at 200.
MAX_NESTING = 100
#: Formulaic tries every sequence of n terms to expand a power n, a million in about ten seconds.
_MAX_SEQUENCES = 1_000_000
#: A term with more operations than this could overflow the stack of Python's own parser.
_MAX_OPERATIONS = 2000

_OPERATION = re.compile(r"[-+*/~%&|^@(\[]|\.[^\W\d]|\b(?:not|if|lambda)\b")
_TOKEN = re.compile(r"\*\*|[-+*/:^()~|]|[^-+*/:^()~|\s]+(?:\s+_+)?")
_BINDING = {"~": 0, "|": 0, "+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4, "^": 4}


def check_size(rows: int, columns: int, what: str, advice: str = "Use fewer columns") -> None:
    """Refuse a matrix that is too large for a design."""
    if columns > MAX_COLUMNS:
        limit = f"{MAX_COLUMNS:,} columns"
    elif columns > NARROW and rows * columns > MAX_ENTRIES:
        limit = f"{MAX_ENTRIES:,} entries"
    else:
        return
    raise ValueError(
        f"{what} has {columns:,} columns for {rows:,} rows, and the limit is {limit}. {advice}."
    )


def check_basis(rows: int, columns: int) -> None:
    """Refuse a spline, or other columns, that a term is about to compute."""
    check_size(rows, columns, "it")


def check_parameters(counts: Mapping[str, int]) -> None:
    """Refuse a model with too many coefficients, given how many each parameter has."""
    if (total := sum(counts.values())) > MAX_PARAMETERS:
        parts = ", ".join(f"{count:,} in {name}" for name, count in counts.items())
        raise ValueError(
            f"The model has {total:,} coefficients ({parts}), and the limit is "
            f"{MAX_PARAMETERS:,} in all. Use fewer covariates or responses."
        )


class Part(NamedTuple):
    """One factor of a term."""

    name: str
    levels: int  #: 0 if it is numeric
    width: int


def check_terms(terms: Sequence[Sequence[Part]], rows: int, cases: int) -> None:
    """Refuse a design that is too large, or has no fewer columns than cases, by its widest term."""
    # A term has at least the columns of its contrasts, and the design spans all of its cells.
    contrasts = sum(math.prod(p.levels - 1 if p.levels else p.width for p in t) for t in terms)
    cells = [math.prod(max(p.levels, 2) if p.levels else p.width for p in t) for t in terms]
    if not any(terms):
        return
    widest, columns = terms[cells.index(max(cells))], max(contrasts, *cells)
    name, counted = ":".join(part.name for part in widest), [p for p in widest if p.levels]
    advice = "Use fewer terms, or fewer columns for this one"
    if counted:
        levels = " and ".join(f"{part.name!r} has {part.levels:,} levels" for part in counted)
        advice = (
            f"{levels}: merge some, or convert numbers that were read as text. If it identifies "
            "patients or sites, leave it out and pass it as the groups of fit(cov_type='cluster')"
        )
    check_size(rows, columns, f"With the term {name!r} the design", advice)
    if max(cells) >= max(cases, NARROW):
        raise ValueError(
            f"Too few rows: with the term {name!r} the design has {columns:,} columns for "
            f"{cases:,} cases. {advice}."
        )


def _abridged(text: str) -> str:
    return repr(text if len(text) <= 80 else f"{text[:50]} ... {text[-25:]}")


class _Terms(NamedTuple):
    """A stretch of a formula, with the most terms that it can expand to."""

    start: int
    end: int
    most: int


def _expand(operator: str, left: _Terms, right: _Terms, text: str, engine: str) -> _Terms:
    a, b, written = left.most, right.most, text[right.start : right.end].strip("() ")
    most = {"-": a, ":": a * b, "*": a + b + a * b}.get(operator, a + b)
    if operator in ("**", "^") and written.isdecimal():
        power = int(written[:9])
        most = sum(math.comb(a, order) for order in range(1, min(a, power, 30) + 1))
        if engine == "formulaic" and max(a, 2) ** min(power, 30) > _MAX_SEQUENCES:
            most = max(most, _MAX_SEQUENCES)
    if most > MAX_COLUMNS:
        raise ValueError(
            f"{_abridged(text[left.start : right.end])} expands to more than {MAX_COLUMNS:,} "
            "terms, which is the limit for a formula. Write out the interactions that you need, "
            "or use (a + b + c)**2 for those of two variables."
        )
    return _Terms(left.start, right.end, most)


def _check_expansion(text: str, engine: str) -> None:
    """Count terms by the operators' precedence. Faults of syntax are left to the engine."""
    operands: list[_Terms] = []
    pending: list[tuple[str, int]] = []

    def reduce(binding: int) -> None:
        while pending and _BINDING.get(pending[-1][0], -1) >= binding and len(operands) > 1:
            right, left = operands.pop(), operands.pop()
            operands.append(_expand(pending.pop()[0], left, right, text, engine))

    after_operand = False
    for match in _TOKEN.finditer(syntax.outline(text)):
        token = match[0]
        if token == "(":
            pending.append((token, match.start()))
        elif token == ")":
            reduce(0)
            if pending and operands:
                operands[-1] = _Terms(pending.pop()[1], match.end(), operands[-1].most)
        elif token in _BINDING:
            if after_operand:
                reduce(_BINDING[token])
                pending.append((token, match.start()))
        elif not after_operand:
            operands.append(_Terms(*match.span(), 1))
        after_operand = token not in _BINDING and token != "("
    reduce(0)


def too_many_operations(text: str) -> ValueError:
    """The error for a chain of operations that exhausts Python's stack."""
    return ValueError(
        f"{_abridged(text)} chains more operations than Python can follow, which is about 250 "
        "within one term. Compute that term as a column before fitting."
    )


@lru_cache(maxsize=256)
def check_formula(text: str, engine: str) -> None:
    """Refuse a formula that is too long, too deeply nested, or expands to too many terms."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"The formula {_abridged(text)} has {len(text):,} characters, and the limit is "
            f"{MAX_CHARACTERS:,}. Shorten the columns' names, or pass the design as a table."
        )
    depths = accumulate((c in "([{") - (c in ")]}") for c in syntax.unquoted(text))
    if (depth := max(depths, default=0)) > MAX_NESTING:
        raise ValueError(
            f"The formula {_abridged(text)} has brackets {depth:,} deep, and the limit is "
            f"{MAX_NESTING}. Compute that term as a column before fitting."
        )
    for stretch in re.finditer("_+", syntax.outline(text)):
        code = text[stretch.start() : stretch.end()]
        if len(_OPERATION.findall(syntax.unquoted(code))) > _MAX_OPERATIONS:
            raise too_many_operations(code)
    _check_expansion(text, engine)
