"""Where cases lie in their fitted laws: z-scores, joint scores and log-likelihoods.

Each function takes the rows of a `Query`, and their responses as (n, p) `Bounds`: a cell has a
value, or is censored to an interval, missing or zero. A row that lacks a covariate gets NaN.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bcell._distributions.rowwise import filling
from bcell._estimation.estimate import Estimate
from bcell._prediction.query import Query
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.grouping import groups

#: A design is the same in the fit and for new rows only up to rounding. So only these decimals of
#: the covariates set a case's random numbers.
_DECIMALS = 5
#: A uniform number takes so many of a hash's 64 bits. With one more for the midpoint of its step,
#: that is all that a float holds.
_BITS = 52
_HASH_BITS = 64


def zscores(estimate: Estimate, query: Query, cells: Bounds, randomize: bool = True) -> Array:
    """Return the z-scores of the responses that are not given, (n, targets).

    With F a response's cdf, conditional on any given responses, a value y has the score
    ``ndtri(F(y))``, where ndtri is the standard normal quantile function. A cell that is censored
    to (a, b] has a range of centiles, and the score

        ndtri((1 - u) F(a) + u F(b)).

    So has a zero, with F(a) = 0 and F(b) = P(Y = 0). For a uniform u this is the randomised
    quantile residual of Dunn and Smyth (1996), which is standard normal under the model. Without
    `randomize`, u is 1/2. A missing cell has NaN.
    """
    targets = query.targets
    scores = np.full((len(query), len(targets)), np.nan)
    usable = np.flatnonzero(query.usable)
    if not usable.size:
        return scores
    log_tails = _log_tails(estimate, query, cells, cells.upper, usable)  # (2, usable, targets)

    has_range = (cells.censored | cells.zero)[usable][:, targets]
    ranged = np.flatnonzero(has_range.any(axis=1))  # among the usable rows
    if ranged.size:
        rows = usable[ranged]
        block = (rows[:, None], targets)
        u = uniforms(query, cells)[block] if randomize else 0.5
        at_lower = _log_tails(estimate, query, cells, cells.lower, rows)
        at_upper = log_tails[:, ranged]
        within = _log_tails_within(cells.take(block), at_lower, at_upper, u)
        log_tails[:, ranged] = np.where(has_range[ranged], within, at_upper)

    scores[usable] = normal_scores(*log_tails)
    return np.where(cells.missing[:, targets], np.nan, scores)


def _log_tails(estimate: Estimate, query: Query, cells: Bounds, ends: Array, rows: Array) -> Array:
    """Return the log cdf and the log sf at one end of each cell, as (2, rows, targets).

    `ends` is `cells.lower` or `cells.upper`. An open end has nothing to compute. It is replaced by
    a harmless value, the law's scale parameter nu, and its result means nothing.
    """
    query = query.take(rows)
    laws = query.laws(estimate)
    y = ends[rows]
    is_closed = ((y > 0) & (y < np.inf)) | cells.zero[rows]
    y = np.where(is_closed, y, np.exp(laws.log_nu))
    return np.array(query.conditioned(laws).log_tails(y, query.targets))


def _log_tails_within(cells: Bounds, at_lower: Array, at_upper: Array, u: Array | float) -> Array:
    """Return the logs of (1 - u) T(a) + u T(b), for T the cdf and then the sf.

    `at_lower` and `at_upper` hold those two logs at the cells' ends a and b, (2, rows, targets).
    """
    at_start = np.array([-np.inf, 0])[:, None, None]  # cdf = 0 and sf = 1
    at_infinity = np.array([0, -np.inf])[:, None, None]
    at_lower = np.where(cells.lower > 0, at_lower, at_start)
    at_upper = np.where(cells.upper < np.inf, at_upper, at_infinity)
    return np.asarray(np.logaddexp(at_lower + np.log1p(-u), at_upper + np.log(u)))


def joint_scores(estimate: Estimate, query: Query, cells: Bounds, randomize: bool) -> Array:
    """Return each case's squared distance, its upper tail probability and its z-score, (n, 3).

    They are for the margin of the responses that are neither missing nor zero. Any that are
    censored are first drawn given the rest of the case, or without `randomize` put at their
    medians. `bcell._distributions.rowwise.joint_scores` defines the distance.
    """
    table = np.full((len(query), 3), np.nan)
    scored = np.flatnonzero(query.usable & ~cells.blank.all(axis=1))
    if not scored.size:
        return table
    laws = query.take(scored).laws(estimate)
    known = cells.take(scored)
    if known.censored.any():
        if randomize:
            known = filling.drawn(laws, known, known.censored, uniforms(query, cells)[scored])
        else:
            known = Bounds.of(np.where(known.missing, np.nan, filling.medians(laws, known)))

    for has_value, rows in groups(known.seen):
        responses = np.flatnonzero(has_value).tolist()
        distances, log_cdf, log_sf = laws.take(rows).joint_scores(known.lower[rows], responses)
        columns = [distances, np.exp(log_sf), normal_scores(log_cdf, log_sf)]
        table[scored[rows]] = np.column_stack(columns)
    return table


def log_likelihoods(estimate: Estimate, query: Query, cells: Bounds) -> Array:
    """Return each case's log-likelihood, conditional on any given responses, (n,).

    It is NaN where all the other responses are missing.
    """
    logs = np.full(len(query), np.nan)
    all_missing = cells.missing[:, query.targets].all(axis=1)
    scored = np.flatnonzero(query.usable & ~all_missing)
    if scored.size:
        query = query.take(scored)
        law = query.conditioned(query.laws(estimate))
        logs[scored] = law.log_likelihood(cells.take(scored))
    return logs


def normal_scores(log_cdf: Array, log_sf: Array) -> Array:
    """Return the normal quantile of a probability, from whichever tail is smaller."""
    in_lower_tail = special.ndtri_exp(np.minimum(log_cdf, log_sf))
    return np.asarray(np.where(log_cdf < log_sf, in_lower_tail, -in_lower_tail))


def uniforms(query: Query, cells: Bounds) -> Array:
    """Return a uniform number for each cell, (n, p), strictly between 0 and 1.

    It is a hash of the case's label, responses and covariates, and of the response's name. So a
    case has the same randomised score in every call, whatever other cases come with it.
    """
    index = query.rows.index
    has_labels = index is not None and index.is_unique
    labels = index if has_labels else np.arange(len(query))
    covariates = query.rows.exog[0].round(_DECIMALS)
    # Adding 0 turns -0.0 into 0.0, which has another hash.
    values = np.hstack([cells.lower, cells.upper, covariates]) + 0.0

    row_hashes = pd.util.hash_pandas_object(pd.DataFrame(values, index=labels)).to_numpy()
    response_hashes = pd.util.hash_array(np.array(query.schema.responses, dtype=object))
    combined = row_hashes[:, None] + response_hashes  # (n, p)
    steps = pd.util.hash_array(combined.ravel()) >> np.uint64(_HASH_BITS - _BITS)
    return np.asarray((steps + 0.5) / 2.0**_BITS).reshape(combined.shape)
