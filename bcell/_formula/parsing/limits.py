"""Refuse a formula that would exhaust the parsers' time or stack, before they see it."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from bcell._formula.parsing.syntax import bracket_depths, outline, unquoted
from bcell._tables.sizes import MAX_COLUMNS

#: Room for `MAX_COLUMNS` terms with names of 40 characters.
MAX_CHARACTERS = 200_000
#: The parsers recurse at each bracket, and Python's own stops at 200.
MAX_NESTING = 100
#: Formulaic tries every sequence of n terms to expand a power n, a million in about ten seconds.
_MAX_SEQUENCES = 1_000_000
#: A factor with more operations than this could overflow the stack of Python's own parser.
_MAX_OPERATIONS = 2000
#: A higher power is counted as this one, which is already beyond the limits if it adds any term.
_HIGHEST_POWER = 30
#: An exponent is read to this many digits, which is far beyond that.
_EXPONENT_DIGITS = 9
#: A message quotes text up to this length in full, and else so much of its start and its end.
_LONGEST_QUOTED = 80
_QUOTED_START = 50
_QUOTED_END = 25

_PYTHON_OPERATION = re.compile(r"[-+*/~%&|^@(\[]|\.[^\W\d]|\b(?:not|if|lambda)\b")
_TOKEN = re.compile(r"\*\*|[-+*/:^()~|]|[^-+*/:^()~|\s]+(?:\s+_+)?")
_PRECEDENCE = {"~": 0, "|": 0, "+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4, "^": 4}


@lru_cache(maxsize=256)
def check_formula(text: str, engine: str) -> None:
    """Refuse a formula that is too long, too deeply nested, or expands to too many terms."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(
            f"The formula {_abridged(text)} has {len(text):,} characters, and the limit is "
            f"{MAX_CHARACTERS:,}. Shorten the columns' names, or pass the design as a table."
        )
    depth = max(bracket_depths(unquoted(text)), default=0)
    if depth > MAX_NESTING:
        raise ValueError(
            f"The formula {_abridged(text)} has brackets {depth:,} deep, and the limit is "
            f"{MAX_NESTING}. Compute that term as a column before fitting."
        )
    for python in re.finditer("_+", outline(text)):
        code = text[python.start() : python.end()]
        if len(_PYTHON_OPERATION.findall(unquoted(code))) > _MAX_OPERATIONS:
            raise too_many_operations(code)
    _TermCounter(text, engine).check()


def too_many_operations(text: str) -> ValueError:
    """Return the error for a chain of operations that exhausts Python's stack."""
    return ValueError(
        f"{_abridged(text)} chains more operations than Python can follow, which is about 250 "
        "within one term. Compute that term as a column before fitting."
    )


def _abridged(text: str) -> str:
    if len(text) > _LONGEST_QUOTED:
        text = f"{text[:_QUOTED_START]} ... {text[-_QUOTED_END:]}"
    return repr(text)


class _Operand(NamedTuple):
    """A stretch of a formula's text, with the most terms that it can expand to."""

    start: int
    end: int
    most_terms: int


class _Pending(NamedTuple):
    """An operator or an opening bracket that waits for what follows it."""

    symbol: str
    position: int


class _TermCounter:
    """Bounds the number of terms of a formula without expanding it, by the shunting-yard method.

    Faults of syntax are passed over, and left to the engine.
    """

    def __init__(self, text: str, engine: str) -> None:
        self.text = text
        self.engine = engine
        self.operands: list[_Operand] = []
        self.pending: list[_Pending] = []

    def check(self) -> None:
        """Refuse the first stretch of the formula that may expand to too many terms."""
        after_operand = False
        for match in _TOKEN.finditer(outline(self.text)):
            token = match[0]
            if token == "(":
                self.pending.append(_Pending(token, match.start()))
            elif token == ")":
                self._close_bracket(match.end())
            elif token in _PRECEDENCE:
                # An operator with nothing on its left is unary, and adds no term.
                if after_operand:
                    self._apply_pending(_PRECEDENCE[token])
                    self.pending.append(_Pending(token, match.start()))
            elif not after_operand:
                self.operands.append(_Operand(match.start(), match.end(), 1))
            after_operand = token not in _PRECEDENCE and token != "("
        self._apply_pending(0)

    def _close_bracket(self, end: int) -> None:
        self._apply_pending(0)
        if self.pending and self.operands:
            opening = self.pending.pop()
            self.operands[-1] = self.operands[-1]._replace(start=opening.position, end=end)

    def _apply_pending(self, precedence: int) -> None:
        """Apply the operators since the last open bracket that have at least this precedence."""
        while self.pending and len(self.operands) > 1:
            symbol = self.pending[-1].symbol
            if symbol == "(" or _PRECEDENCE[symbol] < precedence:
                return
            self.pending.pop()
            right = self.operands.pop()
            left = self.operands.pop()
            most_terms = self._most_terms(symbol, left, right)
            if most_terms > MAX_COLUMNS:
                written = self.text[left.start : right.end]
                raise ValueError(
                    f"{_abridged(written)} expands to more than {MAX_COLUMNS:,} terms, which is "
                    "the limit for a formula. Write out the interactions that you need, "
                    "or use (a + b + c)**2 for those of two variables."
                )
            self.operands.append(_Operand(left.start, right.end, most_terms))

    def _most_terms(self, symbol: str, left: _Operand, right: _Operand) -> int:
        """Return the most terms that one operation can give."""
        if symbol == "-":
            return left.most_terms
        if symbol == ":":
            return left.most_terms * right.most_terms
        if symbol == "*":
            return left.most_terms + right.most_terms + left.most_terms * right.most_terms
        if symbol in ("**", "^"):
            exponent = self.text[right.start : right.end].strip("() ")
            if exponent.isdecimal():
                return self._most_terms_of_power(left.most_terms, int(exponent[:_EXPONENT_DIGITS]))
        return left.most_terms + right.most_terms

    def _most_terms_of_power(self, n_terms: int, power: int) -> int:
        """Count the interactions of up to `power` terms, or more if expanding them is too slow."""
        power = min(power, _HIGHEST_POWER)
        orders = range(1, min(n_terms, power) + 1)
        interactions = sum(math.comb(n_terms, order) for order in orders)
        if self.engine == "formulaic" and max(n_terms, 2) ** power > _MAX_SEQUENCES:
            return max(interactions, _MAX_SEQUENCES)
        return interactions
