"""Sort the arguments that give covariates to the parameters other than mu.

Each such parameter has one argument for a formula, such as ``dispersion``, and one for a table,
such as ``exog_dispersion``. Either may be for all responses, or a dict by response. Two of the
formula arguments do more: ``lmbda`` also fixes lambdas, and ``zeros`` also takes booleans.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bcell._data.predictors import FORMULA_KEYWORDS, PREDICTORS, TABLE_KEYWORDS, Predictor
from bcell._data.reading.keys import (
    is_dict_by_response,
    refuse_by_response,
    warn_of_parameter_keys,
    warn_of_response_keys,
)
from bcell._data.reading.lambdas import lambdas_by_response
from bcell._data.responses import Responses
from bcell._formula.parsing.syntax import split
from bcell._util.by_predictor import first_occurrences
from bcell._util.messages import listing, show


class Requested(NamedTuple):
    """The covariates that were asked for, before any is read."""

    #: By predictor, the right-hand side of each member's formula, or None.
    sides: dict[str, tuple[str | None, ...]]
    #: By predictor, the key in `tables` of each member's table, or None.
    names: dict[str, tuple[str | None, ...]]
    #: Each distinct table as it was given, by its name in messages.
    tables: dict[str, Any]
    #: Whether each response has a zero model. None gives it one if it has zeros.
    zeros: list[bool | None]


def requested(arguments: Mapping[str, Any], responses: Responses, formulas: bool) -> Requested:
    """Sort the `FORMULA_KEYWORDS` and `TABLE_KEYWORDS` by predictor and member.

    `formulas` says whether there is a table in which formulas can be evaluated.
    """
    unknown = [key for key in arguments if key not in FORMULA_KEYWORDS + TABLE_KEYWORDS]
    if unknown:
        raise TypeError(f"There is no argument {listing(unknown)}.")
    sides = {}
    names = {}
    tables = {}
    zeros: list[bool | None] = []
    for key, predictor in PREDICTORS.items():
        given = arguments.get(predictor.formula)
        table = arguments.get(predictor.table)
        fixed: list[int] = []
        if key == "lmbda":
            texts, fixed = _lambda_formulas(given, responses)
        elif key == "zero":
            if given is False and table is not None:
                raise ValueError("zeros=False contradicts exog_zeros. Leave out one of them.")
            texts, zeros = _zero_formulas(given, responses)
        else:
            texts = _formulas_by_member(given, predictor, responses)
        sides[key] = tuple(_right_hand_side(text, predictor, formulas) for text in texts)
        if table is not None and any(text is not None for text in texts):
            raise ValueError(
                f"Both {predictor.formula} and {predictor.table} are given. Pass only one."
            )

        by_member = _tables_by_member(table, predictor, responses, fixed)
        name_of = _table_names(by_member, table, predictor, responses)
        names[key] = tuple(name_of.get(k) for k in range(len(texts)))
        for k, member_table in by_member.items():
            tables[name_of[k]] = member_table
            # Unless a dict as `zeros` has settled it, covariates of the zeros ask for a zero model.
            if key == "zero" and not isinstance(given, Mapping):
                zeros[k] = None if member_table is table else True
    return Requested(sides, names, tables, zeros)


def _holds_formulas(given: Any) -> bool:
    """Tell whether an argument is a dict whose values are all text or None."""
    if not isinstance(given, Mapping):
        return False
    return all(value is None or isinstance(value, str) for value in given.values())


def _formulas_by_member(given: Any, predictor: Predictor, responses: Responses) -> list[Any]:
    """Return what stands as each member's formula, which need not be text, or None."""
    if not predictor.by_response:
        return [given]
    p = len(responses.names)
    if not _holds_formulas(given):
        return [given] * p
    by_position = responses.by_position(given, predictor.formula, tables=False)
    return [by_position.get(k) for k in range(p)]


def _lambda_formulas(lmbda: Any, responses: Responses) -> tuple[list[Any], list[int]]:
    """Return each response's formula for lambda or None, and the positions of the fixed lambdas."""
    texts = []
    fixed = []
    for k, value in enumerate(lambdas_by_response(lmbda, responses)):
        is_formula = isinstance(value, str)
        texts.append(value if is_formula else None)
        if not is_formula and not math.isnan(value):
            fixed.append(k)
    return texts, fixed


def _zero_formulas(zeros: Any, responses: Responses) -> tuple[list[Any], list[bool | None]]:
    """Return each response's formula for its zeros or None, and `Requested.zeros`.

    A response that a dict names must have a zero model. One value for all responses is only for
    those that have zeros.
    """
    p = len(responses.names)
    is_dict = isinstance(zeros, Mapping)
    entries = [zeros] * p
    if is_dict:
        by_position = responses.by_position(zeros, "zeros", tables=False)
        entries = [by_position.get(k) for k in range(p)]
    texts = []
    has_model: list[bool | None] = []
    for entry in entries:
        is_flag = isinstance(entry, bool | np.bool_)
        texts.append(None if is_flag else entry)
        is_asked_for = bool(entry) if is_flag else entry is not None
        if is_asked_for and not is_dict:
            has_model.append(None)
        else:
            has_model.append(is_asked_for)
    return texts, has_model


def _right_hand_side(text: Any, predictor: Predictor, formulas: bool) -> str | None:
    """Return the right-hand side of one parameter's formula, and refuse what is no such formula."""
    if text is None:
        return None
    name = predictor.formula
    if not isinstance(text, str):
        advice = f"Arrays go in {predictor.table}."
        if _holds_formulas(text):
            advice = f"All responses share the {predictor.noun}, so it takes no dict."
        elif name == "shape" and isinstance(text, numbers.Real):
            advice = "To hold a shape fixed, give it to the family, as in families.StudentT(df=4)."
        raise TypeError(f"{name} must be a formula such as '~ age'. {advice}")
    if not formulas:
        raise ValueError(
            f"{name} has the formula {text!r}, but there is no table to read it from. Use "
            f"from_formula, or pass the covariates as {predictor.table}."
        )
    left, right = split(text)
    if left:
        advice = ""
        if predictor.by_response:
            advice = f" For one response alone write {name}={{{left!r}: '~ {right}'}}."
        raise ValueError(
            f"The {predictor.noun} formula is for all responses, so has no left side. "
            f"Write '~ {right}'.{advice}"
        )
    return right


def _tables_by_member(
    table: Any, predictor: Predictor, responses: Responses, fixed: Sequence[int]
) -> dict[int, Any]:
    """Return the table of each member that has one, in the members' order.

    The parameter of the members in `fixed` is not estimated. A table for all responses passes them
    by, unless it is then for none.
    """
    if table is None:
        return {}
    warn_of_parameter_keys(table, predictor, responses)
    if not predictor.by_response:
        refuse_by_response(predictor.table, table, responses)
        warn_of_response_keys(table, predictor, responses)
        return {0: table}
    if is_dict_by_response(table, responses):
        given = responses.by_position(table, predictor.table, tables=True)
        by_member = {k: given[k] for k in sorted(given) if given[k] is not None}
        in_conflict = [k for k in fixed if k in by_member]
    else:
        warn_of_response_keys(table, predictor, responses)
        by_member = {k: table for k in range(len(responses.names)) if k not in fixed}
        in_conflict = [] if by_member else list(fixed)
    if in_conflict:
        raise ValueError(
            f"{predictor.table} gives covariates to the {predictor.noun} of "
            f"{listing(responses.labels[k] for k in in_conflict)}, which {predictor.formula} holds "
            f"fixed. Leave it free, or leave out its covariates."
        )
    return by_member


def _table_names(
    by_member: Mapping[int, Any], argument: Any, predictor: Predictor, responses: Responses
) -> dict[int, str]:
    """Name each member's table for messages. One that several share is named after the first."""
    members = list(by_member)
    firsts = first_occurrences(list(by_member.values()))
    names = {}
    for k, first in zip(members, firsts, strict=True):
        if by_member[k] is argument:
            names[k] = predictor.table
        else:
            names[k] = f"{predictor.table}[{show(responses.labels[members[first]])}]"
    return names
