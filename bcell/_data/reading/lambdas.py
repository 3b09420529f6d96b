"""The argument ``lmbda``, which holds each response's lambda fixed, frees it or models it."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bcell._data.responses import Responses
from bcell._tables.columns import has_expression
from bcell._typing import Array


def lambdas_by_response(lmbda: Any, responses: Responses) -> list[Any]:
    """Return for each response its fixed lambda, its formula, or NaN for a free constant."""
    values = _one_for_each(lmbda, responses)
    for name, value in zip(responses.names, values, strict=True):
        _check_lambda(value, name)
    return [math.nan if value is None else value for value in values]


def fixed_lambdas(lmbda: Any, responses: Responses) -> Array:
    """Return the (p,) fixed lambdas, with NaN where one is estimated, with covariates or not."""
    values = lambdas_by_response(lmbda, responses)
    return np.array([np.nan if isinstance(value, str) else value for value in values], dtype=float)


def _one_for_each(lmbda: Any, responses: Responses) -> list[Any]:
    """Spread one value, a sequence or a dict over the responses, with None for those it lacks."""
    p = len(responses.names)
    if lmbda is None:
        return [None] * p
    if has_expression(lmbda) or getattr(lmbda, "ndim", 0) > 1:
        raise ValueError(
            "lmbda is a table, but takes numbers or formulas. Covariates go in exog_lmbda."
        )
    has_labels = isinstance(lmbda, pd.Series) and not isinstance(lmbda.index, pd.RangeIndex)
    if has_labels and len(lmbda) <= p:
        lmbda = lmbda.to_dict()
    if isinstance(lmbda, Mapping):
        by_position = responses.keyed(lmbda, "lmbda")
        return [by_position.get(k) for k in range(p)]
    if np.ndim(lmbda) == 0:
        value = lmbda.item() if isinstance(lmbda, np.ndarray) else lmbda
        return [value] * p
    values = list(lmbda)
    if len(values) != p:
        raise ValueError(
            f"lmbda has {len(values)} values, but there are {p} responses. Give one for each, "
            "with None for those to estimate, or a dict by response name. Covariates go in "
            "exog_lmbda."
        )
    return values


def _check_lambda(value: Any, response: str) -> None:
    """Refuse anything but None, a formula, or a number that is not infinite."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    # Without the tilde, "1" could be a fixed value or an intercept alone.
    is_formula = isinstance(value, str) and "~" in value
    if value is None or is_formula or (is_number and not math.isinf(value)):
        return
    is_array = pd.api.types.is_list_like(value)
    shown = "an array" if is_array else repr(value)
    advice = " Arrays go in exog_lmbda." if is_array else ""
    raise ValueError(
        f"lmbda for '{response}' is {shown}. Give a finite number to hold it fixed, None to "
        f"estimate it, or a formula such as '~ age'.{advice}"
    )
