"""Responses that are 0 with some probability, each independently of the rest.

A response is 0 with the probability pi. Otherwise it has its value under the *positive part*, whose
distribution function is F. So for y >= 0

    P(Y <= y) = pi + (1 - pi) F(y).

These functions carry a question about such a law over to its positive part, and the answer back.
`zero_odds` is ``log(pi / (1 - pi))``, which is minus infinity for a response that has no zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._distributions.moments.trims import Trim
from bcell._typing import Array
from bcell._util.quadrature import log_difference


def positive_odds(odds: Array, zero_odds: Array) -> Array:
    """Return the log odds of a quantile's level among the positive values.

    The level q, whose log odds are `odds`, becomes ``(q - pi) / (1 - pi)``. That has the odds

        (q - pi) / (1 - q) = (1 - pi) (exp(odds) - exp(zero_odds)),

    or 0 where q is at most pi.
    """
    odds, zero_odds = np.broadcast_arrays(odds, zero_odds)
    among_positive = log_difference(odds, zero_odds) + special.log_expit(-zero_odds)
    return np.where((zero_odds == -np.inf) | ~np.isfinite(odds), odds, among_positive)


def log_tails(of_positive: tuple[Array, Array], y: Array, zero_odds: Array) -> tuple[Array, Array]:
    """Return the log cdf and the log sf at `y`, given those of the positive part."""
    positive_log_cdf, positive_log_sf = of_positive
    log_zero = special.log_expit(zero_odds)
    log_positive = special.log_expit(-zero_odds)
    with np.errstate(invalid="ignore"):
        log_cdf = np.logaddexp(log_zero, log_positive + positive_log_cdf)
    log_sf = log_positive + positive_log_sf
    return np.where(y < 0, -np.inf, log_cdf), np.where(y < 0, 0, log_sf)


def positive_trim(trim: Trim, zero_odds: Array) -> tuple[Array, Array, Array]:
    """Return a trimmed mean's two levels among the positive values, and the share of those values.

    The share is of all values that the trim keeps. The trimmed mean is that share of the positive
    part's mean between the two levels.
    """
    low = special.expit(positive_odds(special.logit(trim[0]), zero_odds))
    high = special.expit(positive_odds(special.logit(trim[1]), zero_odds))
    share = special.expit(-zero_odds) * (high - low) / (trim[1] - trim[0])
    return low, high, share


def with_zeros(draws: Array, zero_odds: Array, rng: np.random.Generator) -> Array:
    """Return draws from the whole law, given draws from its positive part."""
    is_zero = rng.random(draws.shape) < special.expit(zero_odds)
    return np.where(is_zero, 0, draws)


def box_probability(
    of_positive: Callable[[Array, Array, Array], Array],
    lower: Array,
    upper: Array,
    zero_odds: Array,
) -> Array:
    """Return the probability of ``lower < Y <= upper``, (n,), for (n, p) corners.

    It is a sum over the sets S of responses that the box allows to be 0:

        prod(pi, over S) * prod(1 - pi, over the rest) * P(the rest's positive part is in the box).

    ``of_positive(rows, lower, upper)`` gives the last factor for some rows, from their corners.
    """
    total = np.where(_has_nan(lower, upper), np.nan, 0)
    for term in _terms(lower, upper, zero_odds):
        total[term.rows] += term.weight * of_positive(term.rows, term.lower, term.upper)
    return total


def log_box_probability(
    of_positive: Callable[[Array, Array], Array], lower: Array, upper: Array, zero_odds: Array
) -> Array:
    """Return the log of `box_probability`. ``of_positive(lower, upper)`` gives a log too."""
    total = np.where(_has_nan(lower, upper), np.nan, -np.inf)
    for term in _terms(lower, upper, zero_odds):
        log_term = np.log(term.weight) + of_positive(term.lower, term.upper)
        total[term.rows] = np.logaddexp(total[term.rows], log_term)
    return np.asarray(np.minimum(total, 0))


class _Term(NamedTuple):
    """The part of some boxes in which one set of responses is 0."""

    rows: Array  #: the boxes that have such a part
    weight: Array  #: the probability that just those responses are 0
    lower: Array  #: (rows, p), like `upper`: the box for the positive part, open in those responses
    upper: Array


def _terms(lower: Array, upper: Array, zero_odds: Array) -> Iterator[_Term]:
    """Split (n, p) boxes by which responses are 0."""
    holds_zero = (lower < 0) & (upper >= 0)
    if_zero = np.where(holds_zero, special.expit(zero_odds), 0)
    if_positive = np.where(upper > 0, special.expit(-zero_odds), 0)
    # A response without limits is inside whether it is 0 or not, so it needs no two terms.
    is_free = (lower < 0) & (upper == np.inf)
    if_zero = np.where(is_free, 0, if_zero)
    if_positive = np.where(is_free, 1, if_positive)

    is_known = ~_has_nan(lower, upper)
    choices = [(False, True) if column.any() else (False,) for column in if_zero.T]
    for is_zero in product(*choices):
        weight = np.where(is_zero, if_zero, if_positive).prod(axis=1)
        rows = np.flatnonzero((weight > 0) & is_known)
        if rows.size:
            open_lower = np.where(is_zero, 0, lower[rows])
            open_upper = np.where(is_zero, np.inf, upper[rows])
            yield _Term(rows, weight[rows], open_lower, open_upper)


def _has_nan(lower: Array, upper: Array) -> Array:
    return np.asarray((np.isnan(lower) | np.isnan(upper)).any(axis=1))
