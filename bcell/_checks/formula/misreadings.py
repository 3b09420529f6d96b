"""Formulas that work, but whose own operators make of them something else than they seem to say."""

import re
from collections.abc import Hashable, Iterable, Sequence

from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._formula.parsing.hints import quoted, unquoted_columns
from bcell._formula.parsing.syntax import outline
from bcell._util.messages import warn

#: A minus sign between two names, before the tilde.
_MINUS_AMONG_RESPONSES = re.compile(r"[^\s(]\s*-\s*[^\W\d].*~")
_TENSOR_OF_NAMES = re.compile(r"(?<![\w.])te\(\s*(\w+)\s*,\s*(\w+)\s*\)")


def warn_of_misreadings(texts: Sequence[str], columns: Iterable[Hashable], engine: str) -> None:
    """Warn of each misreading in the `texts` of a model's formulas, given the table's `columns`."""
    for text in texts:
        operators = outline(text)
        _warn_of_powers(text, operators, engine)
        if _MINUS_AMONG_RESPONSES.search(operators):
            warn(
                f"In {text!r} the minus sign removes a response and does not subtract. To model a "
                "difference write I(a - b).",
                SpecificationWarning,
            )
        _warn_of_plain_tensors(text, columns)
        _warn_of_operators_in_names(operators, columns)


def _warn_of_powers(text: str, operators: str, engine: str) -> None:
    """Warn of ``x**2`` outside I(). `operators` is the `outline` of the text."""
    power = r"\*\*|\^" if engine == "formulaic" else r"\*\*"
    for match in re.finditer(rf"\w[\w.]*\s*(?:{power})\s*([2-9]|\d\d+)", operators):
        written = text[match.start() : match.end()]
        warn(
            f"In a formula {written!r} crosses the term with itself, which adds nothing, so no "
            f"power is fitted. Write I({written.replace('^', '**')}).",
            SpecificationWarning,
        )


def _warn_of_plain_tensors(text: str, columns: Iterable[Hashable]) -> None:
    """Warn of ``te(x, z)`` on two columns, which in R would be a smooth surface."""
    for match in _TENSOR_OF_NAMES.finditer(text):
        first, second = match.groups()
        if {first, second} <= set(columns):
            warn(
                f"{match[0]!r} is the plain product of the two columns. For a smooth surface "
                f"write s({first}, {second}).",
                SpecificationWarning,
            )


def _warn_of_operators_in_names(operators: str, columns: Iterable[Hashable]) -> None:
    """Warn of a column such as ``a-b`` whose name stands unquoted in a formula's `outline`."""
    if "-" not in operators and "/" not in operators:
        return
    for name in unquoted_columns(operators, columns):
        if "-" in name or "/" in name:
            warn(
                f"The data has a column {name!r}, but the formula reads that as an operation "
                f"on other columns. For the column itself write {quoted(name)}.",
                SpecificationWarning,
            )
