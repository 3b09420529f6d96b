"""Where values lie in the fitted laws: z-scores, joint scores and probabilities."""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.estimate import Estimate
from bcell._prediction.query import Query
from bcell._typing import Array


def normal_scores(log_cdf: Array, log_sf: Array) -> Array:
    """Return the normal quantile of a probability, from whichever tail is smaller."""
    size = special.ndtri_exp(np.minimum(log_cdf, log_sf))
    return np.asarray(np.where(log_cdf < log_sf, size, -size))


def zscores(estimate: Estimate, query: Query, y: Array) -> Array:
    """Return the scores of the responses that are not given; NaN for a missing one."""
    out = np.full((len(y), len(query.targets)), np.nan)
    if (at := np.flatnonzero(query.usable)).size:
        laws, missing = query.take(at).laws(estimate), np.isnan(y[at])
        filled = np.where(missing, np.exp(laws.log_nu), y[at])
        given = list(query.given)
        tails = laws.conditional_log_tails(filled, given) if given else laws.log_tails(filled)
        out[at] = np.where(missing[:, query.targets], np.nan, normal_scores(*tails))
    return out


def joint_scores(estimate: Estimate, query: Query, y: Array) -> Array:
    """Return columns of squared distances, their upper tail probabilities and their scores."""
    out = np.full((len(y), 3), np.nan)
    if (at := np.flatnonzero(query.usable & ~np.isnan(y).any(axis=1))).size:
        distances, *tails = query.take(at).laws(estimate).joint_scores(y[at])
        out[at] = np.column_stack([distances, np.exp(tails[1]), normal_scores(*tails)])
    return out


def marginal_probabilities(estimate: Estimate, query: Query, lower: Array, upper: Array) -> Array:
    """Return each response's probability of lying between its thresholds."""
    out = np.full(lower.shape, np.nan)
    if not (at := np.flatnonzero(query.usable)).size:
        return out
    laws = query.take(at).laws(estimate)

    def tails(y: Array) -> Array:
        inside = (y > 0) & (y < np.inf)
        edge = np.where(np.isnan(y), np.nan, [y > 0, y <= 0])
        if not inside.any():
            return edge
        logs = laws.log_tails(np.where(inside, y, np.exp(laws.log_nu)))
        return np.where(inside, np.exp(logs), edge)

    (cdf_low, sf_low), (cdf_high, sf_high) = tails(lower[at]), tails(upper[at])
    # Subtracting within the smaller tail keeps a small probability's relative accuracy.
    out[at] = np.maximum(np.where(cdf_high < sf_low, cdf_high - cdf_low, sf_low - sf_high), 0)
    return out


def joint_probabilities(estimate: Estimate, query: Query, lower: Array, upper: Array) -> Array:
    """Return the probability that every response lies between its thresholds."""
    out = np.full(len(lower), np.nan)
    known = ~(np.isnan(lower) | np.isnan(upper)).any(axis=1)
    if (at := np.flatnonzero(query.usable & known)).size:
        laws = query.take(at).laws(estimate)
        out[at] = laws.probability(np.maximum(lower[at], 0), np.maximum(upper[at], 0))
    return out


def log_densities(estimate: Estimate, query: Query, y: Array) -> Array:
    """Return the log density of each case's responses, given any that the query holds."""
    out = np.full(len(y), np.nan)
    if (at := np.flatnonzero(query.usable & ~np.isnan(y).any(axis=1))).size:
        laws = query.take(at).laws(estimate)
        out[at] = laws.logpdf(y[at]) - (laws.logpdf(y[at], query.given) if query.given else 0)
    return out
