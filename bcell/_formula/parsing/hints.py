"""What to write instead, for formulas in R's idiom and for names that need quoting."""

import keyword
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._formula.parsing.syntax import QUOTED, outline, split, too_many_operations
from bcell._util.messages import warn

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

#: R's syntax, anywhere in a formula that has failed.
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


def for_function(name: str) -> str:
    """The way out for a function that is not in scope."""
    if isinstance(getattr(np, name, None), np.ufunc):
        itself = " For a response, leave the logarithm to the model and pass lmbda=0."
        return f"Write np.{name}." + itself * is_logarithm(f"{name}(")
    return _BY_FUNCTION.get(name, "Import or define it, or write np.log, np.sqrt and so on.")


def is_logarithm(term: str) -> bool:
    """Whether a term, as written, is the logarithm of something."""
    return bool(re.match(r"(\w+\.)?log(2|10)?\(", term))


def _without_strings(text: str, engine: str) -> str:
    """Backticks quote a name only under formulaic."""
    return QUOTED.sub(lambda m: "_" if m[1] or engine == "formulaic" else m[0], text)


def _unquoted_columns(text: str, columns: Iterable[Hashable]) -> list[str]:
    """The columns that the text names as they are, though they are no Python names."""
    odd = [
        name
        for name in columns
        if isinstance(name, str)
        and name in text
        and (keyword.iskeyword(name) or not name.strip().isidentifier())
        and re.search(r"[^\W\d]", name)
    ]
    return [name for name in odd if re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", text)]


def _quoted(name: str) -> str:
    return f'Q("{name}")' if '"' not in name and name.isprintable() else f"Q({name!r})"


def _pointers(text: str, columns: Iterable[Hashable], engine: str, failure: str) -> Iterator[str]:
    code = _without_strings(text, engine)
    for name in sorted(_unquoted_columns(code, columns), key=len, reverse=True):
        # Formulaic takes a name with dots as it is, but not within a call.
        taken = engine == "formulaic" and re.fullmatch(r"[\w.]+", name)
        if name in code and not (taken and code.count(name) == outline(code).count(name)):
            yield f"Write the column {name!r} as {_quoted(name)}."
            code = code.replace(name, "_")
    if "`" in code:
        yield 'Write Q("its name") in place of backticks.'
    for name in re.findall(r"((?:\b(?:as|is)\.|(?<=::))\w+)\s*\(", code):
        yield _BY_FUNCTION.get(name, "")
    if "calls 'offset'" in failure and re.search(r"\boffset\s*\(", code):
        # The formulas of the other parameters name no response.
        responses = split(text)[0]
        yield _OFFSET_OF_MU if responses else _OFFSET_ELSEWHERE
    if "," in outline(code):
        yield "Join responses and terms with +, not with commas."
    if "|" in outline(code) and "|" in failure:
        yield BAR
    if "series" in failure.lower() or "scalar" in failure:
        names = re.findall(r"(?<![\w.])(?:math\.)?(log|log2|log10|sqrt|exp)\(", code)
        yield from (f"Write np.{name}, which takes a whole column." for name in names)
    # An operator that failed is quoted in the message. The rest never works.
    yield from (
        way_out
        for pattern, way_out in _SYNTAX.items()
        if re.search(pattern, code) and (way_out != POWER or "^" in failure)
    )


@contextmanager
def on_failure(texts: Sequence[str], columns: Iterable[Hashable], engine: str) -> Iterator[None]:
    """Add to an error in reading formulas what their text suggests was meant."""
    try:
        yield
    except ValueError as error:
        found = (p for text in texts for p in _pointers(text, columns, engine, str(error)))
        if pointers := [pointer for pointer in dict.fromkeys(found) if pointer not in str(error)]:
            gap = "\n" if "\n" in str(error) else " "
            raise ValueError(f"{error}{gap}{' '.join(pointers)}") from error
        raise
    except RecursionError as error:
        raise too_many_operations(max(texts, key=len)) from error


def warn_of_misreadings(texts: Sequence[str], columns: Iterable[Hashable], engine: str) -> None:
    """Warn of formulas that work, but as something else than they seem to say."""
    for text in texts:
        shape = outline(text)
        power = r"\*\*|\^" if engine == "formulaic" else r"\*\*"
        for match in re.finditer(rf"\w[\w.]*\s*(?:{power})\s*([2-9]|\d\d+)", shape):
            written = text[match.start() : match.end()]
            warn(
                f"In a formula {written!r} crosses the term with itself, which adds nothing, so no "
                f"power is fitted. Write I({written.replace('^', '**')}).",
                SpecificationWarning,
            )
        if re.search(r"[^\s(]\s*-\s*[^\W\d].*~", shape):
            warn(
                f"In {text!r} the minus sign removes a response and does not subtract. To model a "
                "difference write I(a - b).",
                SpecificationWarning,
            )
        for match in re.finditer(r"(?<![\w.])te\(\s*(\w+)\s*,\s*(\w+)\s*\)", text):
            if {match[1], match[2]} <= set(columns):
                warn(
                    f"{match[0]!r} is the plain product of the two columns. For a smooth surface "
                    f"write s({match[1]}, {match[2]}).",
                    SpecificationWarning,
                )
        if "-" not in shape and "/" not in shape:
            continue
        for name in _unquoted_columns(shape, columns):
            if "-" in name or "/" in name:
                warn(
                    f"The data has a column {name!r}, but the formula reads that as an operation "
                    f"on other columns. For the column itself write {_quoted(name)}.",
                    SpecificationWarning,
                )
