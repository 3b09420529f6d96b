"""The exact gradient of a joint probability, taken from the likelihood.

The probability P that all responses lie in a box is the likelihood of a case that is censored to
that box. With K the normalising constant of the truncated law,

    log P = log P_untruncated(box) - log K,

and the likelihood has both terms with their derivatives in the linear predictors eta. The log odds
then have the gradient

    d logit(P) / d eta = (d log P / d eta) / (1 - P).

That takes one evaluation, where finite differences take two for each predictor.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.parameters.chain_rule import add_predictor_scores
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Predictors
from bcell._likelihood.terms.incomplete import IncompleteTerm, incomplete_blocks
from bcell._likelihood.terms.normalizer import normalizer_term
from bcell._prediction.quantities.differences import Gradient
from bcell._prediction.query import Query
from bcell._probability.orthant.dispatch import OrthantRule, is_exact
from bcell._typing import Array
from bcell._util.progress import each

#: In many dimensions that likelihood has an absolute error of 1e-13, so it serves within these
#: log odds, which are those of 1e-8.
_LARGEST_LOG_ODDS = 18.4


def applies(layout: Layout, log_odds: Array) -> bool:
    """Tell whether the likelihood gives the gradient of these probabilities accurately.

    That needs a family whose margins stay in the family, few enough responses for the
    deterministic integrals, no zero model, and no probability next to 0 or 1.
    """
    if layout.zero_models or not (layout.family.consistent and is_exact(layout.p, "auto")):
        return False
    return not np.abs(log_odds).max() > _LARGEST_LOG_ODDS


def of_log_odds(
    predictors: Predictors, coefficients: Array, query: Query, log_odds: Array
) -> Gradient:
    """Return the gradient of the (n,) log odds that each row lies between its thresholds."""
    assert query.thresholds is not None
    with np.errstate(all="ignore"):
        log_limits = np.log(np.maximum(query.thresholds, 0))  # (2, n, p)
        if query.rows.offset is not None:
            log_limits -= query.rows.offset
        distinct, inverse = _distinct_rows(predictors, log_limits)
        lower, upper = log_limits[:, distinct].swapaxes(1, 2)  # each (p, distinct)
        of_log_p = _of_log_probability(predictors.take(distinct), coefficients, lower, upper)

    outside = special.expit(-log_odds)
    gradient = {}
    for name, slopes in of_log_p.items():
        if len(slopes):
            gradient[name] = (slopes[:, inverse] / outside)[..., None, None]
    return gradient


def _distinct_rows(predictors: Predictors, log_limits: Array) -> tuple[Array, Array]:
    """Return a row for each distinct box and covariates, and each row's place among those."""
    n = log_limits.shape[1]
    covariates = [design.reshape(-1, n).T for design in predictors.designs.values()]
    keys = np.hstack([*log_limits, *covariates])
    _, distinct, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return distinct, inverse.ravel()


def _of_log_probability(
    predictors: Predictors, coefficients: Array, lower: Array, upper: Array
) -> dict[str, Array]:
    """Return d log P / d eta by predictor, as (members, n), for (p, n) limits of log y.

    A predictor's members are its responses, pairs of responses or shapes. K is 1, and adds nothing,
    if every lambda is fixed at 0 so that the law has no walls.
    """
    layout = predictors.layout
    n = lower.shape[1]
    gradient = {name: np.zeros((len(positions), n)) for name, positions in layout.index.items()}

    def add_block(rows: Array) -> None:
        parameters = predictors.take(rows)(coefficients)
        box = IncompleteTerm(layout, lower[:, rows], upper[:, rows])
        add_predictor_scores(gradient, rows, parameters, box(None, parameters, 1))
        if layout.with_walls.size:
            minus_log_k = normalizer_term(layout, None, parameters, 1, OrthantRule("auto"))
            add_predictor_scores(gradient, rows, parameters, minus_log_k)

    each(add_block, incomplete_blocks(layout, lower, upper), "standard errors")
    return gradient
