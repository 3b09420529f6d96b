"""Complete the refusal of a formula with what to write instead.

Most hints are for R's idiom, or for a column whose name needs quoting. A formula that is accepted,
but means something else than it seems to, is a matter for `bcell._checks.formula`.
"""

import keyword
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from bcell._formula.parsing.limits import too_many_operations
from bcell._formula.parsing.syntax import QUOTED, outline, split

POWER = "For a power write I(x**2), and for all interactions of two variables (a + b + c)**2."
LOGIC = "Put each comparison in brackets, as in I((age > 30) & (parity > 0))."
BAR = (
    "For random intercepts such as (1|site) write re(site), as a term by itself. For y ~ a | b, "
    "with b in the spread, write 'y ~ a' and pass dispersion='~ b'."
)
_SMOOTH = (
    "For a penalised smooth write s(x) as a term by itself, with options such as df=4, "
    "cyclic=True or monotone='increasing'. s(x, z) is a surface."
)
_NATURAL = "For a natural spline write cr(x, df=3, constraints='center')."
_FACTOR = "For categories write C(x), and to choose the reference C(x, Treatment('level'))."
_OFFSET_OF_MU = (
    "To add it to log mu, take it out of the formula and pass offset=, with its values or a "
    "column's name."
)
_OFFSET_ELSEWHERE = (
    "Only mu takes an offset: dispersion, lmbda, shape, correlation and zeros do not. In their "
    "formulas write the variable as an ordinary term, whose coefficient is then estimated."
)

#: R's functions, and what does their job here.
_FUNCTIONS = {
    "factor as.factor ordered as.ordered as.character relevel fct_relevel": _FACTOR,
    "ns nsk rcs": _NATURAL,
    "s pb pbm pbc pbz ps cs lo ti t2 pspline": _SMOOTH,
    "cbind mvbind": "Join responses with +, as in 'lead + selenium ~ age'.",
    "offset": "A formula cannot hold an offset.",
    "weights": "Take it out of the formula and pass weights= or freq_weights=.",
    "random re cluster strata frailty Error": BAR,
    "Surv cens": "Write the response by itself, and pass censor_below= or censor_above=.",
    "ifelse if_else": "Write np.where(condition, a, b).",
    "c": "Write a list, as in knots=[30, 60], or C(x) for categories.",
    "cut": "Import pandas as pd and write pd.cut(x, [0, 30, 60, 120]).",
    "interaction": "Write C(a):C(b).",
    "as.numeric as.integer as.double": "Write x.astype(float).",
    "is.na": "Write x.isna().",
    "pmin pmax": "Write np.minimum(x, 1) or np.maximum(x, 1).",
    "lag lead": "Write x.shift(1) for a lag, and x.shift(-1) for a lead.",
    "mean sd": "Write center(x) or standardize(x).",
    "ln": "Write np.log(x).",
}
_BY_FUNCTION = {name: text for names, text in _FUNCTIONS.items() for name in names.split()}

#: Patterns of R's syntax, with the hint for each. They are sought in a formula that has failed.
_SYNTAX = {
    r"\^": POWER,
    r"%in%": "Write x.isin(['a', 'b']), or b / a for a nested in b.",
    r"%%|%/%": "Write % for the remainder and // for the quotient.",
    r"&&|!(?!=)": "Write & for and, | for or, and ~ for not.",
    r"[<>=][^()]*[&|][^()]*[<>=]": LOGIC,
    r"\b(TRUE|FALSE)\b|=\s*[TF]\s*[,)]": "Write True and False.",
    r"\w::\w": "Write a function's name without its package's.",
    r"\w\$\w": "Write the column's name without the table's.",
    r"(^|[~+])\s*\.\s*($|[-+^*])": (
        "A dot does not stand for the other columns. List them, as with ' + '.join(columns)."
    ),
    r"\b(Boundary\.knots|intercept)\s*=": (
        "A spline's options are lower_bound=, upper_bound= and include_intercept=."
    ),
}
#: A call of one of R's functions with a dot in its name, or after its package's name.
_DOTTED_CALL = re.compile(r"((?:\b(?:as|is)\.|(?<=::))\w+)\s*\(")
#: A call of a function that the module `math` has for single numbers.
_SCALAR_CALL = re.compile(r"(?<![\w.])(?:math\.)?(log|log2|log10|sqrt|exp)\(")


@contextmanager
def hinting(texts: Sequence[str], columns: Iterable[Hashable], engine: str) -> Iterator[None]:
    """Add to an error in reading formulas what their `texts` suggest was meant."""
    try:
        yield
    except ValueError as error:
        failure = str(error)
        hints = [hint for text in texts for hint in _hints(text, columns, engine, failure)]
        new_hints = [hint for hint in dict.fromkeys(hints) if hint not in failure]
        if not new_hints:
            raise
        separator = "\n" if "\n" in failure else " "
        raise ValueError(f"{failure}{separator}{' '.join(new_hints)}") from error
    except RecursionError as error:
        raise too_many_operations(max(texts, key=len)) from error


def hint_for_function(name: str) -> str:
    """Return the way out for a function that is not in scope."""
    if not isinstance(getattr(np, name, None), np.ufunc):
        return _BY_FUNCTION.get(name, "Import or define it, or write np.log, np.sqrt and so on.")
    hint = f"Write np.{name}."
    if is_logarithm(f"{name}("):
        hint += " For a response, leave the logarithm to the model and pass lmbda=0."
    return hint


def is_logarithm(factor: str) -> bool:
    """Tell whether a factor, as written, is the logarithm of something."""
    return bool(re.match(r"(\w+\.)?log(2|10)?\(", factor))


def unquoted_columns(text: str, columns: Iterable[Hashable]) -> list[str]:
    """Return the columns that the text names as they are, though they are no Python names."""
    unquoted = []
    for name in columns:
        if not isinstance(name, str) or name not in text:
            continue
        needs_quotes = keyword.iskeyword(name) or not name.strip().isidentifier()
        has_letter = re.search(r"[^\W\d]", name)
        if needs_quotes and has_letter and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text):
            unquoted.append(name)
    return unquoted


def quoted(name: str) -> str:
    """Return how a formula refers to a column whose name is no Python name."""
    if '"' not in name and name.isprintable():
        return f'Q("{name}")'
    return f"Q({name!r})"


def _hints(text: str, columns: Iterable[Hashable], engine: str, failure: str) -> Iterator[str]:
    """Yield the hints for one formula, given the message of the `failure`."""
    code = _without_strings(text, engine)
    # The longest names come first, and are then blanked, so that no part of one gets a hint.
    for name in sorted(unquoted_columns(code, columns), key=len, reverse=True):
        if name in code and not _is_taken_unquoted(name, code, engine):
            yield f"Write the column {name!r} as {quoted(name)}."
            code = code.replace(name, "_")
    if "`" in code:
        yield 'Write Q("its name") in place of backticks.'
    for name in _DOTTED_CALL.findall(code):
        if name in _BY_FUNCTION:
            yield _BY_FUNCTION[name]
    if "calls 'offset'" in failure and re.search(r"\boffset\s*\(", code):
        # The formulas of the other parameters name no response.
        responses, _ = split(text)
        yield _OFFSET_OF_MU if responses else _OFFSET_ELSEWHERE
    operators = outline(code)
    if "," in operators:
        yield "Join responses and terms with +, not with commas."
    if "|" in operators and "|" in failure:
        yield BAR
    if "series" in failure.lower() or "scalar" in failure:
        for name in _SCALAR_CALL.findall(code):
            yield f"Write np.{name}, which takes a whole column."
    for pattern, hint in _SYNTAX.items():
        # A caret may work, and is quoted in the message if it has failed. The rest never works.
        if re.search(pattern, code) and (hint != POWER or "^" in failure):
            yield hint


def _without_strings(text: str, engine: str) -> str:
    """Return the text with an underscore for each string. Backticks quote only under formulaic."""

    def replacement(match: re.Match[str]) -> str:
        is_string = match[1] is not None
        return "_" if is_string or engine == "formulaic" else match[0]

    return QUOTED.sub(replacement, text)


def _is_taken_unquoted(name: str, code: str, engine: str) -> bool:
    """Tell whether a name needs no quotes. Formulaic takes one with dots, but not within a call."""
    if engine != "formulaic" or not re.fullmatch(r"[\w.]+", name):
        return False
    return code.count(name) == outline(code).count(name)
