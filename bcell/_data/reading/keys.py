"""Decide what the keys of a dict mean, and object where they look as if they meant another thing.

A dict may hold a table for each response, or be one table of columns. Read the wrong way, it would
give another model than the one meant, without any error.
"""

import difflib
from collections.abc import Mapping
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.predictors import TABLE_KEYWORDS, Predictor, names_parameter
from bcell._data.responses import Responses
from bcell._tables.numeric import parse_number
from bcell._util.messages import listing, show, warn

#: A key is taken for a misspelt response if this share of their letters match, as "protien" does.
_MISSPELT = 0.85


def _is_table(value: Any) -> bool:
    """Tell whether a value of a dict is a table or names columns, and so is no column itself."""
    is_list = isinstance(value, list | tuple) and len(value) > 0
    first = value[0] if is_list else value
    if isinstance(first, str):
        return parse_number(first) is None
    if is_list:
        return bool(pd.api.types.is_list_like(first))
    return isinstance(value, Mapping) or getattr(value, "ndim", 0) == 2


def _holds_tables(given: Mapping[Any, Any]) -> bool:
    return any(map(_is_table, given.values()))


def is_dict_by_response(given: Any, responses: Responses) -> bool:
    """Tell whether an argument for covariates holds a table for each response."""
    if not isinstance(given, Mapping):
        return False
    if _holds_tables(given) or all(value is None for value in given.values()):
        return True
    # With one response, {"y": values} is a column named y.
    return len(responses.names) > 1 and any(key in responses.labels for key in given)


def _parameter_keys(given: Mapping[Any, Any], responses: Responses) -> list[Any]:
    """Return the keys that name a parameter, and no response."""
    others = [key for key in given if key not in responses.labels]
    return [key for key in others if key == "mu" or names_parameter(key)]


def warn_of_parameter_keys(table: Any, predictor: Predictor, responses: Responses) -> None:
    """Warn of a dict of columns whose keys look as if they chose the parameter."""
    if not isinstance(table, Mapping) or _holds_tables(table):
        return
    parameters = _parameter_keys(table, responses)
    if parameters:
        warn(
            f"{predictor.table} is read as a table with the column {show(parameters[0])}, which "
            f"is a covariate of the {predictor.noun} only. If that is meant, pass a DataFrame. "
            f"Each parameter has its own argument: {', '.join(TABLE_KEYWORDS)}.",
            SpecificationWarning,
        )


def _resembles_response(key: Any, responses: Responses) -> bool:
    """Tell whether a key is a response's position, or its name misspelt."""
    names = [name.casefold() for name in responses.names]
    close_names = difflib.get_close_matches(str(key).strip().casefold(), names, 1, _MISSPELT)
    return key in range(len(names)) or bool(close_names)


def warn_of_response_keys(table: Any, predictor: Predictor, responses: Responses) -> None:
    """Warn of a dict of columns whose keys look as if they were meant for responses."""
    if not isinstance(table, Mapping) or len(responses.names) == 1:
        return
    suspects = [key for key in table if _resembles_response(key, responses)]
    if not suspects:
        return
    way_out = "They share this parameter, so pass the columns as a DataFrame."
    if predictor.by_response:
        way_out = (
            f"To give covariates to some responses only, use their exact names as keys: "
            f"{listing(responses.labels)}."
        )
    warn(
        f"{predictor.table} is read as a table with the column {show(suspects[0])}, which every "
        f"response gets as a covariate. {way_out}",
        SpecificationWarning,
    )


def refuse_by_response(name: str, value: Any, responses: Responses) -> None:
    """Refuse a dict by response as the argument `name`, which all responses share."""
    if not isinstance(value, Mapping) or len(responses.labels) == 1:
        return
    for key in value:
        if key in responses.labels:
            raise ValueError(
                f"{name} is a dict with the key {show(key)}, but it applies to all responses "
                "alike. Pass the values themselves, as a Series, a DataFrame or an array."
            )


def check_keys_of_weights(name: str, value: Any, responses: Responses) -> None:
    """Refuse or warn of a label that seems to give the weights to one parameter or response."""
    refuse_by_response(name, value, responses)
    if isinstance(value, Mapping):
        parameters = _parameter_keys(value, responses)
        if parameters:
            raise ValueError(
                f"{name} is a dict with the key {show(parameters[0])}, but a case has one weight "
                "for all parameters. Pass the values themselves, as a Series or an array."
            )
        unused = [key for key in value if key not in responses.labels]
    elif isinstance(value, pd.DataFrame):
        # A number only labels a column by its position.
        unused = [key for key in value if isinstance(key, str) and key in responses.labels]
    else:
        return
    if unused and len(responses.labels) > 1:
        warn(
            f"{name} has the label {show(unused[0])}, which is not used: the weights apply to all "
            "responses alike. If that is meant, pass a Series or an array.",
            SpecificationWarning,
        )
