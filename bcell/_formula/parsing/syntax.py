"""A formula's text, as far as it is the same for both engines: its outline, and limits on it."""

import math
import re
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from bcell._tables.sizes import MAX_COLUMNS

QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
#: Patsy recurses once for each + in a sum, and runs out of stack near 490.
_LONGEST_SUM = 100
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


def unquoted(text: str) -> str:
    """The text with whatever is in quotes overwritten by underscores."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split(formula: str) -> tuple[str, str]:
    """The two sides of a formula; without a tilde it is all right-hand side."""
    depth = 0
    for i, char in enumerate(unquoted(formula)):
        depth += (char in "([{") - (char in ")]}")
        if char == "~" and depth == 0:
            return formula[:i].strip(), formula[i + 1 :].strip()
    return "", formula.strip()


def outline(text: str) -> str:
    """The text with all of its Python overwritten: what is left are the formula's own operators."""
    chars, depth, last = list(unquoted(text)), 0, ""
    for i, char in enumerate(chars):
        opens = char in "[{" or (char == "(" and (depth > 0 or last.isalnum() or last == "_"))
        depth += opens
        if depth:
            chars[i] = "_"
            depth -= char in ")]}"
        last = last if char.isspace() else chars[i]
    return "".join(chars)


def regrouped(side: str) -> str:
    """The same formula, with brackets around stretches of a very long sum."""
    if side.count("+") <= 2 * _LONGEST_SUM:
        return side
    shape, depth, cuts = outline(side), 0, [-1]
    for i, char in enumerate(shape):
        depth += (char == "(") - (char == ")")
        cuts += [i] * (char == "+" and depth == 0)
    groups: list[list[str]] = [[]]
    for start, end in zip(cuts, [*cuts[1:], len(side)], strict=True):
        # What removes a term or the intercept acts on all that stands before it.
        if re.search(r"-|\b[01]\b|^\s*$", shape[start + 1 : end]):
            groups += [[side[start + 1 : end]], []]
        else:
            groups[-1].append(side[start + 1 : end])
            groups += [[]] * (len(groups[-1]) == _LONGEST_SUM)
    sums = ("+".join(group) if len(group) == 1 else f"({'+'.join(group)})" for group in groups)
    return "+".join(text for text in sums if text != "()")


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
    for match in _TOKEN.finditer(outline(text)):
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
    depths = accumulate((c in "([{") - (c in ")]}") for c in unquoted(text))
    if (depth := max(depths, default=0)) > MAX_NESTING:
        raise ValueError(
            f"The formula {_abridged(text)} has brackets {depth:,} deep, and the limit is "
            f"{MAX_NESTING}. Compute that term as a column before fitting."
        )
    for stretch in re.finditer("_+", outline(text)):
        code = text[stretch.start() : stretch.end()]
        if len(_OPERATION.findall(unquoted(code))) > _MAX_OPERATIONS:
            raise too_many_operations(code)
    _check_expansion(text, engine)
