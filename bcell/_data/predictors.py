"""The parameters that may have covariates, and the mappings that hold a design for each.

A mapping by predictor has the keys "mu", "scale", "lmbda", "shape", "correlation" and "zero", in
that order. Each value is a tuple with an entry for each response, or with one entry if all
responses share the parameter. An entry is None where there are no covariates, and entries that are
equal are the same object. Only mu's designs hold a constant. With random intercepts the mapping
ends with `LEVELS`.
"""

import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeVar

T = TypeVar("T")
U = TypeVar("U")
ByPredictor = Mapping[str, tuple[T | None, ...]]


class Predictor(NamedTuple):
    """How the user gives covariates to a parameter other than mu."""

    formula: str  #: the argument that takes a formula
    table: str  #: the argument that takes a table
    by_response: bool  #: whether each response may have a design of its own
    noun: str  #: the parameter's name in messages
    by_pair: bool = False  #: whether each pair of responses has its own coefficients


class Random(NamedTuple):
    """One ``re`` term in one formula."""

    predictor: str
    entry: int  #: its position in the predictor's tuple
    term: str


PREDICTORS = {
    "scale": Predictor("dispersion", "exog_dispersion", True, "dispersion"),
    "lmbda": Predictor("lmbda", "exog_lmbda", True, "lambda"),
    "shape": Predictor("shape", "exog_shape", False, "shape"),
    "correlation": Predictor("correlation", "exog_correlation", False, "correlation", by_pair=True),
    "zero": Predictor("zeros", "exog_zeros", True, "zero model"),
}
#: The key of the one design whose columns are the level codes of the ``re`` terms.
LEVELS = "levels"
FORMULA_KEYWORDS = tuple(predictor.formula for predictor in PREDICTORS.values())
TABLE_KEYWORDS = tuple(predictor.table for predictor in PREDICTORS.values())
#: The keywords that describe new rows, besides ``exog``.
ROW_KEYWORDS = (*TABLE_KEYWORDS, "offset", "transform")


#: What users call the parameters other than mu, here and in gamlss.
_PARAMETER_WORDS = frozenset(
    {*PREDICTORS, *FORMULA_KEYWORDS, *TABLE_KEYWORDS}
    | {"sigma", "sd", "cv", "variance", "lambda", "nu", "tau", "df", "rho"}
)


def names_parameter(key: object) -> bool:
    """Tell whether a key names a parameter other than mu, as "scale" and "lambda[lead]" do."""
    return isinstance(key, str) and re.split(r"[\[.:]", key.strip().lower())[0] in _PARAMETER_WORDS


def mu_alone(mu: tuple[T, ...]) -> dict[str, tuple[T | None, ...]]:
    """The mapping in which only mu has covariates."""
    others = {name: (None,) * (len(mu) if p.by_response else 1) for name, p in PREDICTORS.items()}
    return {"mu": mu, **others}


def distinct(entries: ByPredictor[T]) -> list[T]:
    """The entries other than None, each once, in order."""
    return list({id(x): x for own in entries.values() for x in own if x is not None}.values())


def mapped(function: Callable[[T], U], entries: ByPredictor[T]) -> dict[str, tuple[U | None, ...]]:
    """Apply a function once to each distinct entry. What was shared stays shared."""
    done = {id(x): function(x) for x in distinct(entries)}
    return {name: tuple(done.get(id(x)) for x in own) for name, own in entries.items()}


def without(names: Collection[str], entries: ByPredictor[T]) -> dict[str, tuple[T | None, ...]]:
    """The mapping in which these predictors have no covariates."""
    return {**entries, **{name: (None,) * len(entries[name]) for name in names}}


def of_response(k: int, entries: ByPredictor[T]) -> dict[str, tuple[T | None, ...]]:
    """The mapping of the response at position ``k`` alone, which is in no pair."""
    own = without([name for name, p in PREDICTORS.items() if p.by_pair], entries)
    return {name: (each[k if len(each) > 1 else 0],) for name, each in own.items()}
