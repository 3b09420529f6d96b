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
    """One ``re`` term in one formula. Stored fits hold the fields in this order."""

    predictor: str
    entry: int  #: the member of the predictor whose formula has it
    term: str  #: as it is written, such as "re(site)"


PREDICTORS = {
    "scale": Predictor("dispersion", "exog_dispersion", by_response=True, noun="dispersion"),
    "lmbda": Predictor("lmbda", "exog_lmbda", by_response=True, noun="lambda"),
    "shape": Predictor("shape", "exog_shape", by_response=False, noun="shape"),
    "correlation": Predictor(
        "correlation", "exog_correlation", by_response=False, noun="correlation", by_pair=True
    ),
    "zero": Predictor("zeros", "exog_zeros", by_response=True, noun="zero model"),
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
    if not isinstance(key, str):
        return False
    first_word = re.split(r"[\[.:]", key.strip().lower())[0]
    return first_word in _PARAMETER_WORDS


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
        elif len(members) == 1:
            positions[name] = [members[0]]
        else:
            positions[name] = [members[k]]
    return designs.reassigned(positions)
