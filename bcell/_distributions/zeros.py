"""Responses that are 0 with some probability, each independently of the rest.

These functions carry a question about such a law over to its positive part, and the answer back.
`zero` is the log odds of a 0, which are minus infinity for a response that has none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import special

from bcell._distributions.moments.means import Trim
from bcell._typing import Array
from bcell._util.quadrature import log_difference


def positive_odds(odds: Array, zero: Array) -> Array:
    """Return the log odds of a quantile's level among the positive values."""
    odds, zero = np.broadcast_arrays(odds, zero)
    among = log_difference(odds, zero) + special.log_expit(-zero)
    return np.where((zero == -np.inf) | ~np.isfinite(odds), odds, among)


def with_zeros(tails: tuple[Array, Array], y: Array, zero: Array) -> tuple[Array, Array]:
    """Return the log cdf and log sf at `y`, given those of the positive part."""
    atom, rest = special.log_expit(zero), special.log_expit(-zero)
    with np.errstate(invalid="ignore"):
        below = np.logaddexp(atom, rest + tails[0])
    return np.where(y < 0, -np.inf, below), np.where(y < 0, 0, rest + tails[1])


def positive_trim(trim: Trim, zero: Array) -> tuple[Array, Array, Array]:
    """Return a trimmed mean's levels among the positive values, and the share that those hold."""
    low, high = (special.expit(positive_odds(special.logit(level), zero)) for level in trim)
    return low, high, special.expit(-zero) * (high - low) / (trim[1] - trim[0])


def _patterns(
    lower: Array, upper: Array, zero: Array
) -> Iterator[tuple[Array, Array, tuple[Array, Array]]]:
    """Split boxes by which responses are 0. Yield rows, their chance, and the positive corners."""
    atom, rest = special.expit(zero) * ((lower < 0) & (upper >= 0)), special.expit(-zero)
    # A response without limits is inside whether it is 0 or not.
    free = (lower < 0) & (upper == np.inf)
    atom, rest = np.where(free, 0, atom), np.where(free, 1, rest * (upper > 0))
    known = ~_has_nan(lower, upper)
    for choice in product(*([False, True] if own.any() else [False] for own in atom.T)):
        share = np.where(choice, atom, rest).prod(axis=1)
        if (rows := np.flatnonzero((share > 0) & known)).size:
            corners = np.where(choice, 0, lower[rows]), np.where(choice, np.inf, upper[rows])
            yield rows, share[rows], corners


def _has_nan(lower: Array, upper: Array) -> Array:
    return np.asarray((np.isnan(lower) | np.isnan(upper)).any(axis=1))


def box_probability(
    positive: Callable[[Array, Array, Array], Array], lower: Array, upper: Array, zero: Array
) -> Array:
    """Return the probability of ``lower < Y <= upper``, all (n, p).

    `positive` takes some rows with their corners, and gives it for the positive part.
    """
    total = np.where(_has_nan(lower, upper), np.nan, 0)
    for rows, share, corners in _patterns(lower, upper, zero):
        total[rows] += share * positive(rows, *corners)
    return total


def log_box_probability(
    positive: Callable[[Array, Array], Array], lower: Array, upper: Array, zero: Array
) -> Array:
    """Return the log of `box_probability`. `positive` takes corners, and gives a log too."""
    total = np.where(_has_nan(lower, upper), np.nan, -np.inf)
    for rows, share, corners in _patterns(lower, upper, zero):
        total[rows] = np.logaddexp(total[rows], np.log(share) + positive(*corners))
    return np.asarray(np.minimum(total, 0))


def zeroed(y: Array, zero: Array, rng: np.random.Generator) -> Array:
    """Return draws from the law, given draws from its positive part."""
    return np.where(rng.random(y.shape) < special.expit(zero), 0, y)
