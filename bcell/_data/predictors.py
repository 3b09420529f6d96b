"""The parameters that may have covariates, and the arguments that give them.

A `ByPredictor` of a model has the keys "mu", "scale", "lmbda", "shape", "correlation" and "zero",
in that order. With random intercepts it ends with `LEVELS`. The shape and the correlation have one
member, and the other predictors one for each response. Only the designs of mu hold a constant.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from bcell._util.by_predictor import ByPredictor, first_occurrences

T = TypeVar("T")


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


def mu_alone(mu: tuple[T, ...]) -> ByPredictor[T]:
    """Return the record in which only mu has designs: these, one for each response."""
    keys: dict[str, Sequence[int | None]] = {"mu": first_occurrences(mu)}
    for name, predictor in PREDICTORS.items():
        keys[name] = [None] * (len(mu) if predictor.by_response else 1)
    return ByPredictor.from_keys(keys, dict(enumerate(mu)))


def of_response(k: int, designs: ByPredictor[T]) -> ByPredictor[T]:
    """Return the designs of the response at position `k` alone, which is then in no pair."""
    positions: dict[str, list[int | None]] = {}
    for name, members in designs.positions.items():
        if name in PREDICTORS and PREDICTORS[name].by_pair:
            positions[name] = [None]
        else:
            positions[name] = [members[k if len(members) > 1 else 0]]
    return designs.reassigned(positions)
