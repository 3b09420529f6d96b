"""Where values lie in the fitted laws: z-scores, joint scores and log-likelihoods."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bcell._distributions.rowwise.conditional import Given
from bcell._estimation.estimate import Estimate
from bcell._prediction.query import Query
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.grouping import groups

#: Of the covariates, as far as they set a case's random numbers.
_DECIMALS = 5


def normal_scores(log_cdf: Array, log_sf: Array) -> Array:
    """Return the normal quantile of a probability, from whichever tail is smaller."""
    size = special.ndtri_exp(np.minimum(log_cdf, log_sf))
    return np.asarray(np.where(log_cdf < log_sf, size, -size))


def uniforms(query: Query, cells: Bounds) -> Array:
    """Return a uniform number for each cell, which the case's label and values determine.

    So a case has the same randomised score in every call, whatever other cases come with it.
    """
    index = query.rows.index
    labels = np.arange(len(query.rows)) if index is None or not index.is_unique else index
    # A design is the same in the fit and for new rows only up to rounding.
    values = np.hstack([*cells, query.rows.exog[0].round(_DECIMALS)]) + 0.0
    rows = pd.util.hash_pandas_object(pd.DataFrame(values, index=labels)).to_numpy()
    columns = pd.util.hash_array(np.array(query.schema.responses, dtype=object))
    bits = pd.util.hash_array((rows[:, None] + columns).ravel()) >> np.uint64(12)
    return np.asarray((bits + 0.5) / 2.0**52).reshape(len(rows), len(columns))


def zscores(estimate: Estimate, query: Query, cells: Bounds, randomize: bool = True) -> Array:
    """Return the scores of the responses that are not given; NaN for a missing one.

    A censored cell or a zero has a range of centiles, and is placed at random or in the middle.
    """
    targets, out = query.targets, np.full((len(query.rows), len(query.targets)), np.nan)

    def tails(at: Array, y: Array) -> Array:
        part = query.take(at)
        laws, y = part.laws(estimate), y[at]
        y = np.where((y > 0) & (y < np.inf) | cells.zero[at], y, np.exp(laws.log_nu))
        if part.known is None:
            return np.array(laws.log_tails(y))
        return np.array(Given(laws, part.known).log_tails(targets, y[:, targets]))

    if not (at := np.flatnonzero(query.usable)).size:
        return out
    logs, own = tails(at, cells.upper), cells.take((at[:, None], targets))
    ranged = own.censored | own.zero
    if (some := np.flatnonzero(ranged.any(axis=1))).size:
        own = own.take(some)
        u = uniforms(query, cells)[at[some, None], targets] if randomize else 0.5
        ends = np.array([-np.inf, 0])[:, None, None]
        low = np.where(own.lower > 0, tails(at[some], cells.lower), ends) + np.log1p(-u)
        high = np.where(own.upper < np.inf, logs[:, some], ends[::-1]) + np.log(u)
        logs[:, some] = np.where(ranged[some], np.logaddexp(low, high), logs[:, some])
    out[at] = normal_scores(*logs)
    return np.where(cells.missing[:, targets], np.nan, out)


def joint_scores(estimate: Estimate, query: Query, cells: Bounds, randomize: bool) -> Array:
    """Return columns of squared distances, their upper tail probabilities and their scores.

    They are for the margin of the responses that are neither missing nor zero. Any that are
    censored are drawn, or else put at their medians.
    """
    out = np.full((len(query.rows), 3), np.nan)
    if not (at := np.flatnonzero(query.usable & ~cells.blank.all(axis=1))).size:
        return out
    laws, whole, cells = query.take(at).laws(estimate), cells, cells.take(at)
    if cells.censored.any() and randomize:
        cells = Given(laws, cells).drawn(cells.censored, uniforms(query, whole)[at])
    elif cells.censored.any():
        cells = Bounds.of(np.where(cells.missing, np.nan, Given(laws, cells).medians()))
    for seen, rows in groups(cells.seen):
        keep = np.flatnonzero(seen).tolist()
        distances, *tails = laws.take(rows).joint_scores(cells.lower[rows], keep)
        out[at[rows]] = np.column_stack([distances, np.exp(tails[1]), normal_scores(*tails)])
    return out


def log_likelihoods(estimate: Estimate, query: Query, cells: Bounds) -> Array:
    """Return each case's log-likelihood, given any responses that the query holds."""
    out = np.full(len(query.rows), np.nan)
    if (at := np.flatnonzero(query.usable & ~cells.missing[:, query.targets].all(axis=1))).size:
        part = query.take(at)
        laws = part.laws(estimate)
        out[at] = Given(laws, cells.take(at)).log_likelihood()
        out[at] -= 0 if part.known is None else Given(laws, part.known).log_likelihood()
    return out
