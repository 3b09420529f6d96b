"""Sort the arguments that give covariates to the parameters other than mu, and ``lmbda``."""

import difflib
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import (
    FORMULA_KEYWORDS,
    PREDICTORS,
    TABLE_KEYWORDS,
    Predictor,
    names_parameter,
)
from bcell._data.responses import Responses, holds_tables
from bcell._data.schema import Schema
from bcell._formula.parsing.syntax import split
from bcell._tables.columns import has_expression
from bcell._tables.values import WEIGHTS
from bcell._typing import Array
from bcell._util.by_predictor import first_occurrences
from bcell._util.messages import listing, show, warn

#: A key is taken for a misspelt response if this share of their letters match, as "protien" does.
_MISSPELT = 0.85


class Requested(NamedTuple):
    """The covariates that were asked for, before any is read."""

    sides: dict[str, tuple[str | None, ...]]  #: by predictor, the right-hand sides of formulas
    names: dict[str, tuple[str | None, ...]]  #: by predictor, keys of ``tables``
    tables: dict[str, Any]  #: each table as it was given, by its name in messages
    #: For each response, whether it has a zero model. None leaves that to its values.
    zeros: list[bool | None]


def requested(arguments: Mapping[str, Any], responses: Responses, formulas: bool) -> Requested:
    """Sort and check the arguments. ``formulas`` says whether there is data for formulas."""
    if unknown := [key for key in arguments if key not in FORMULA_KEYWORDS + TABLE_KEYWORDS]:
        raise TypeError(f"There is no argument {listing(unknown)}.")
    found = Requested({}, {}, {}, [])
    for key, predictor in PREDICTORS.items():
        given, table = arguments.get(predictor.formula), arguments.get(predictor.table)
        count = len(responses.names) if predictor.by_response else 1
        fixed: list[int] = []
        if key == "lmbda":
            values = _lambdas(given, responses)
            texts = [value if isinstance(value, str) else None for value in values]
            fixed = [k for k, v in enumerate(values) if texts[k] is None and not math.isnan(v)]
        elif key == "zero":
            if given is False and table is not None:
                raise ValueError("zeros=False contradicts exog_zeros. Leave out one of them.")
            texts = _zero_formulas(given, responses, found.zeros)
        elif predictor.by_response and isinstance(given, Mapping) and _holds_formulas(given):
            by_position = responses.by_position(given, predictor.formula, tables=False)
            texts = [by_position.get(k) for k in range(count)]
        else:
            texts = [given] * count
        found.sides[key] = tuple(_side(text, predictor, formulas) for text in texts)
        if table is not None and any(text is not None for text in texts):
            raise ValueError(
                f"Both {predictor.formula} and {predictor.table} are given. Pass only one."
            )
        _warn_of_parameter_keys(table, predictor, responses)
        sources = _sources(table, predictor, responses, fixed)
        names: dict[int, str] = {}
        members, firsts = list(sources), first_occurrences(list(sources.values()))
        for (k, source), first in zip(sources.items(), firsts, strict=True):
            whole = source is table
            if key == "zero" and not isinstance(given, Mapping):
                found.zeros[k] = None if whole else True
            name = predictor.table if whole else f"{predictor.table}[{show(responses.labels[k])}]"
            names[k] = names.get(members[first], name)
            found.tables[names[k]] = source
        found.names[key] = tuple(names.get(k) for k in range(count))
    return found


def _zero_formulas(given: Any, responses: Responses, wanted: list[bool | None]) -> list[Any]:
    """Each response's formula for its zeros, if any. Fills in `Requested.zeros`."""
    each = [given] * len(responses.names)
    if isinstance(given, Mapping):
        by_position = responses.by_position(given, "zeros", tables=False)
        each = [by_position.get(k) for k in range(len(each))]
    flags = [isinstance(own, bool | np.bool_) for own in each]
    asked = [bool(own) if flag else own is not None for own, flag in zip(each, flags, strict=True)]
    wanted += [own and (isinstance(given, Mapping) or None) for own in asked]
    return [None if flag else own for own, flag in zip(each, flags, strict=True)]


def _holds_formulas(given: Mapping[Any, Any]) -> bool:
    return all(value is None or isinstance(value, str) for value in given.values())


def _side(text: Any, predictor: Predictor, formulas: bool) -> str | None:
    """The right-hand side of one parameter's formula."""
    if text is None:
        return None
    name = predictor.formula
    if not isinstance(text, str):
        advice = f"Arrays go in {predictor.table}."
        if isinstance(text, Mapping) and _holds_formulas(text):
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
        own = f" For one response alone write {name}={{{left!r}: '~ {right}'}}."
        raise ValueError(
            f"The {predictor.noun} formula is for all responses, so has no left side. "
            f"Write '~ {right}'." + own * predictor.by_response
        )
    return right


def _sources(
    table: Any, predictor: Predictor, responses: Responses, fixed: list[int]
) -> dict[int, Any]:
    """The table of each position that has one. Those in ``fixed`` have no free parameter."""
    name, p = predictor.table, len(responses.names)
    if table is None:
        return {}
    if not predictor.by_response:
        refuse_by_response(name, table, responses)
        _warn_of_response_keys(name, table, responses, predictor.by_response)
        return {0: table}
    # With one response, {"y": values} is a column named y.
    if isinstance(table, Mapping) and (
        holds_tables(table)
        or all(value is None for value in table.values())
        or (p > 1 and any(key in responses.labels for key in table))
    ):
        given = responses.by_position(table, name, tables=True)
        sources = {k: given[k] for k in sorted(given) if given[k] is not None}
        held = [k for k in fixed if k in sources]
    else:
        _warn_of_response_keys(name, table, responses, predictor.by_response)
        sources = {k: table for k in range(p) if k not in fixed}
        held = [] if sources else fixed
    if held:
        raise ValueError(
            f"{name} gives covariates to the {predictor.noun} of "
            f"{listing(responses.labels[k] for k in held)}, which {predictor.formula} holds "
            f"fixed. Leave it free, or leave out its covariates."
        )
    return sources


def _parameter_keys(given: Mapping[Any, Any], responses: Responses) -> list[Any]:
    """Return the keys that name a parameter, and no response."""
    others = [key for key in given if key not in responses.labels]
    return [key for key in others if key == "mu" or names_parameter(key)]


def _warn_of_parameter_keys(table: Any, predictor: Predictor, responses: Responses) -> None:
    """Warn of a dict of columns whose keys look as if they chose the parameter."""
    if not isinstance(table, Mapping) or holds_tables(table):
        return
    if parameters := _parameter_keys(table, responses):
        warn(
            f"{predictor.table} is read as a table with the column {show(parameters[0])}, which "
            f"is a covariate of the {predictor.noun} only. If that is meant, pass a DataFrame. "
            f"Each parameter has its own argument: {', '.join(TABLE_KEYWORDS)}.",
            SpecificationWarning,
        )


def _warn_of_response_keys(name: str, table: Any, responses: Responses, by_response: bool) -> None:
    """Warn of a dict of columns whose keys look as if they were meant for responses."""
    p, known = len(responses.names), [own.casefold() for own in responses.names]
    for key in table if isinstance(table, Mapping) and p > 1 else ():
        misspelt = difflib.get_close_matches(str(key).strip().casefold(), known, 1, _MISSPELT)
        if key in range(p) or misspelt:
            way_out = "They share this parameter, so pass the columns as a DataFrame."
            if by_response:
                way_out = (
                    f"To give covariates to some responses only, use their exact names as keys: "
                    f"{listing(responses.labels)}."
                )
            warn(
                f"{name} is read as a table with the column {show(key)}, which every response "
                f"gets as a covariate. {way_out}",
                SpecificationWarning,
            )
            return


def _check_keys_of_weights(name: str, value: Any, responses: Responses) -> None:
    """Refuse or warn of a label that seems to give the weights to one parameter or response."""
    several = len(responses.labels) > 1
    if isinstance(value, Mapping):
        keys = [key for key in value if key not in responses.labels]
        if parameters := _parameter_keys(value, responses):
            raise ValueError(
                f"{name} is a dict with the key {show(parameters[0])}, but a case has one weight "
                "for all parameters. Pass the values themselves, as a Series or an array."
            )
    elif isinstance(value, pd.DataFrame):
        # A number only labels a column by its position.
        keys = [key for key in value if isinstance(key, str) and key in responses.labels]
    else:
        return
    if several and keys:
        warn(
            f"{name} has the label {show(keys[0])}, which is not used: the weights apply to all "
            "responses alike. If that is meant, pass a Series or an array.",
            SpecificationWarning,
        )


def refuse_by_response(name: str, value: Any, responses: Responses) -> None:
    """Refuse a dict by response where all responses share the argument.

    It would be read as a table of columns, and so fit another model than the one meant.
    """
    keys = [key for key in value if key in responses.labels] if isinstance(value, Mapping) else []
    if keys and len(responses.labels) > 1:
        raise ValueError(
            f"{name} is a dict with the key {show(keys[0])}, but it applies to all responses "
            "alike. Pass the values themselves, as a Series, a DataFrame or an array."
        )
    if name in WEIGHTS:
        _check_keys_of_weights(name, value, responses)


def _lambdas(lmbda: Any, responses: Responses) -> list[Any]:
    """For each response: its fixed lambda, its formula, or NaN."""
    p = len(responses.names)
    if lmbda is None:
        return [math.nan] * p
    if has_expression(lmbda) or getattr(lmbda, "ndim", 0) > 1:
        raise ValueError(
            "lmbda is a table, but takes numbers or formulas. Covariates go in exog_lmbda."
        )
    if isinstance(lmbda, pd.Series) and not isinstance(lmbda.index, pd.RangeIndex):
        lmbda = lmbda.to_dict() if len(lmbda) <= p else lmbda
    values: list[Any]
    if isinstance(lmbda, Mapping):
        by_position = responses.keyed(lmbda, "lmbda")
        values = [by_position.get(k) for k in range(p)]
    elif np.ndim(lmbda) == 0:
        values = [lmbda.item() if isinstance(lmbda, np.ndarray) else lmbda] * p
    elif len(values := list(lmbda)) != p:
        raise ValueError(
            f"lmbda has {len(values)} values, but there are {p} responses. Give one for each, "
            "with None for those to estimate, or a dict by response name. Covariates go in "
            "exog_lmbda."
        )
    for name, value in zip(responses.names, values, strict=True):
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        # Without the tilde, "1" could be a fixed value or an intercept alone.
        formula = isinstance(value, str) and "~" in value
        if not (value is None or formula or (number and not math.isinf(value))):
            table = pd.api.types.is_list_like(value)
            raise ValueError(
                f"lmbda for '{name}' is {'an array' if table else repr(value)}. Give a finite "
                "number to hold it fixed, None to estimate it, or a formula such as '~ age'."
                + " Arrays go in exog_lmbda."
                * table
            )
    return [math.nan if value is None else value for value in values]


def fixed_lambdas(lmbda: Any, schema: Schema) -> Array:
    """Each response's fixed lambda; NaN where it is estimated, with covariates or without."""
    values = _lambdas(lmbda, schema.known_as)
    return np.array([np.nan if isinstance(v, str) else v for v in values], dtype=float)
