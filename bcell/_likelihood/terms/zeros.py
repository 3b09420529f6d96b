"""The term of the zeros: a logistic regression for each response that has a zero model.

A response is zero with the log odds eta, independently of the others given the covariates. With
``s = 1`` for a zero and ``s = -1`` for a positive value, it contributes

    l = log expit(s eta),    l' = s expit(-s eta),    l'' = -expit(-s eta) expit(s eta).

The size of a positive value is the business of the other terms, for which a zero is missing.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.parameters.chain_rule import TermDerivatives
from bcell._likelihood.parameters.predictors import Parameters
from bcell._typing import Array


def zeros_term(
    signs: Array, weights: Array | None, parameters: Parameters, order: int
) -> TermDerivatives:
    """Return the term with its derivatives up to `order`.

    `signs` has s as (p, n), with 0 for a cell that is missing or has no zero model.
    """
    assert parameters.zero is not None
    log_odds = signs * parameters.zero  # of the outcome that occurred
    has_outcome = np.abs(signs)
    term = TermDerivatives(np.add.reduce(has_outcome * special.log_expit(log_odds)))
    if order == 0:
        return term
    weighted_complement = special.expit(-log_odds)
    if weights is not None:
        weighted_complement *= weights
    term.gradient["zero"] = signs * weighted_complement
    if order == 2:
        term.within["zero", "zero"] = -has_outcome * weighted_complement * special.expit(log_odds)
    return term
