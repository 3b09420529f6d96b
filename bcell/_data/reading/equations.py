"""Parse all the formulas of a model: those of its responses, and those of its other parameters."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from bcell._data.reading.keywords import Requested, requested
from bcell._data.responses import Responses
from bcell._formula.columns.rows import Variables
from bcell._formula.evaluation.expressions import Expression
from bcell._formula.parsing.hints import hinting
from bcell._formula.parsing.limits import check_formula
from bcell._formula.parsing.names import Scope, resolve
from bcell._formula.parsing.penalized import Side, side_of
from bcell._formula.parsing.syntax import split
from bcell._formula.parsing.terms import INTERCEPT, FactorText, current_engine, parse_terms
from bcell._tables.numeric import unique_names
from bcell._tables.values import check_response_count


class Equations(NamedTuple):
    """A model's formulas, with every name resolved and no row yet evaluated."""

    engine: str
    texts: list[str]  #: the formulas of mu, and then the other parameters' right-hand sides
    known_as: Responses
    responses: list[Expression]
    covariates: list[Expression]  #: the factors of all right-hand sides, each once
    sides: dict[str, Side]  #: the terms of each right-hand side, by its text
    mu_sides: list[str]  #: the text of each response's right-hand side
    asked: Requested  #: the covariates of the other parameters
    variables: Variables  #: what the factors read, with all its rows, just as it was given


def formula_texts(formula: Any) -> Sequence[str]:
    """Return the user's argument as a list of formulas."""
    formulas = [formula] if isinstance(formula, str) else formula
    if not isinstance(formulas, list | tuple) or not all(isinstance(f, str) for f in formulas):
        raise TypeError("formula must be a string such as 'y1 + y2 ~ x', or a list of them.")
    return formulas


def parse_equations(
    formulas: Sequence[str],
    keywords: Mapping[str, Any],
    data: pd.DataFrame,
    namespace: Mapping[str, Any],
) -> Equations:
    """Parse the `formulas` of mu, and those among the `keywords` of the other parameters.

    A name that is no column of `data` is sought in the `namespace`, that of the user's code.
    """
    engine = current_engine()
    scope = Scope(data, namespace, engine)
    for text in formulas:
        check_formula(text, engine)
    # The responses come first, because the other parameters' formulas may be keyed by them.
    with hinting(formulas, data.columns, engine):
        sources, mu_sides = _responses_and_sides(formulas, engine)
        responses = [resolve(source.name, source.code, scope) for source in sources]
    labels = tuple(_label_of(response) for response in responses)
    written = tuple(response.name for response in responses)
    known_as = Responses(labels, unique_names(labels, "The left-hand side"), written)

    asked = requested(keywords, known_as, formulas=True)
    other_sides = [text for texts in asked.sides.values() for text in texts if text is not None]
    other_sides = list(dict.fromkeys(other_sides))
    for text in other_sides:
        check_formula(text, engine)
    texts = [*formulas, *other_sides]
    with hinting(texts, data.columns, engine):
        sides = {text: side_of(text, scope) for text in (*mu_sides, *other_sides)}
        codes: dict[str, str] = {}
        for side in sides.values():
            codes |= side.sources
        covariates = [resolve(name, code, scope) for name, code in codes.items()]
    return Equations(
        engine, texts, known_as, responses, covariates, sides, mu_sides, asked, scope.variables
    )


def _label_of(response: Expression) -> Hashable:
    """Return a response's label: that of its column if it is one, and else what was written."""
    return response.needs[0] if response.bare else response.name


def _responses_and_sides(
    formulas: Sequence[str], engine: str
) -> tuple[list[FactorText], list[str]]:
    """Return each response, and the right-hand side of the formula that it stands in."""
    responses = []
    sides = []
    for text in formulas:
        left, right = split(text)
        terms = parse_terms(left, engine) if left else ()
        terms = tuple(term for term in terms if term != INTERCEPT)
        if not terms:
            raise ValueError(f"The formula {text!r} has no response. Write 'y ~ x' or 'y ~ 1'.")
        for term in terms:
            if len(term) > 1 or not term[0].code:
                raise ValueError(
                    f"The left-hand side of {text!r} has an interaction. Join responses with +, "
                    "and put arithmetic inside I()."
                )
            responses.append(term[0])
            sides.append(right)
    check_response_count(len(responses))
    return responses, sides
