"""The term of the zeros: a logistic regression for each response that has any."""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.parameters.predictors import Derivatives, Parameters
from bcell._typing import Array


def hurdle(signs: Array, weights: Array | None, parameters: Parameters, order: int) -> Derivatives:
    """Return the term with its derivatives up to `order`. `signs` are `Cases.zeros`."""
    assert parameters.zero is not None
    odds, known = signs * parameters.zero, np.abs(signs)
    term = Derivatives(np.add.reduce(known * special.log_expit(odds)))
    if order:
        other = special.expit(-odds) * (1 if weights is None else weights)
        term.gradient["zero"] = signs * other
        if order == 2:
            term.within["zero", "zero"] = -known * other * special.expit(odds)
    return term
