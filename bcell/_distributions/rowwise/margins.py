"""The density, the tails and the quantiles of some responses' positive values, for many rows.

A batch answers for the log ratios t = log(y / nu). So a quantile of Y is nu times that of exp(t),
and the density of Y is that of t divided by the product of the y. Any mass at 0 is ignored here.

Arrays of values `y` are (n, p), and NaN in them gives NaN. The level q of a quantile is passed as
its log odds, log(q / (1 - q)), which keep their digits in both tails.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from bcell._distributions.rowwise import shared_work
from bcell._distributions.rowwise.parameters import RowParameters
from bcell._distributions.truncated import joint
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantiles, quantiles_by_row
from bcell._typing import Array


def log_density(laws: RowParameters, y: Array, responses: Sequence[int]) -> Array:
    """Return the joint log density of these responses, (n,), with the others integrated out."""

    def of_batch(batch: TruncatedLaws, t: Array, log_y: Array) -> Array:
        of_t = joint.log_density(shared_work.with_masses(batch), t, responses)
        return np.asarray(of_t - log_y.sum(axis=1))

    t = laws.log_ratios(y, responses)
    log_y = t + laws.log_nu[:, responses]
    in_support = np.isfinite(t).all(axis=1)
    elsewhere = np.where(np.isnan(t).any(axis=1), np.nan, -np.inf)
    return laws.map_where(in_support, of_batch, elsewhere, t, log_y)


def log_tails(laws: RowParameters, y: Array, responses: Sequence[int]) -> tuple[Array, Array]:
    """Return the log cdf and the log sf of each of these responses, both (n, responses)."""

    def of_batch(batch: TruncatedLaws, t: Array) -> Array:
        return shared_work.log_tails(shared_work.with_masses(batch), t, responses)

    tails = laws.map(of_batch, (2, len(responses)), laws.log_ratios(y, responses))
    return tails[:, 0], tails[:, 1]


def log_quantiles(laws: RowParameters, odds: Array, responses: Sequence[int]) -> Array:
    """Return the log quantiles at (m,) log odds that all rows share, as (n, responses, m)."""
    of_batch = partial(quantiles, keep=responses, odds=odds)
    t = laws.map_distinct(of_batch, (len(responses), len(odds)))
    return np.asarray(laws.log_nu[:, responses, None] + t)


def log_quantiles_by_row(laws: RowParameters, odds: Array, responses: Sequence[int]) -> Array:
    """Return the log quantiles at (n, responses, m) log odds, in the same shape."""

    def of_batch(batch: TruncatedLaws, odds: Array) -> Array:
        return quantiles_by_row(shared_work.with_masses(batch), responses, odds)

    t = laws.map(of_batch, odds.shape[1:], odds)
    return np.asarray(laws.log_nu[:, responses, None] + t)
