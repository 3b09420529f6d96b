"""Plausible values for the cells that have none, so that starts can be found as for any table.

They come from a few cycles of stochastic EM in the log-normal model. The likelihood itself never
reads them.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.cases.whitening import least_squares, moment
from bcell._typing import Array

#: Each cycle leaves about the unseen share of what the last one left, and a start may be rough.
_CYCLES = 10
#: Added to each variance, in proportion, so that related responses still have an inverse.
_NUGGET = 1e-8


def _truncated_normal(low: Array, high: Array, u: Array) -> Array:
    """Return quantiles of the standard normal law between limits, however far out these are."""
    sign = np.where(low > -high, -1, 1)
    ends = special.log_ndtr(np.sort([sign * low, sign * high], axis=0))
    return np.asarray(sign * special.ndtri_exp(np.logaddexp(*(ends + np.log([1 - u, u])))))


def _order_by_content(
    y: Array, missing: Array, designs: Array, weights: Array | None, ridges: Array | None
) -> Array:
    """Return the cases in an order that depends on what they hold, and not on where they stand.

    `y` has a rough value for each cell that is not `missing`; both are (p, n). The cases are sorted
    by a mix of those values, their fitted means and their weights. Its proportions are irrational,
    so that two cases tie only if they agree in all of these, and could be exchanged.
    """
    means = np.mean(y, axis=1, where=~missing, keepdims=True)
    values = np.where(missing, means, y)
    fitted = (least_squares(values, designs, weights, ridges)[:, None] @ designs)[:, 0]
    features = [*values, *fitted, *missing]
    if weights is not None:
        features.append(weights / weights.mean())
    mix = sum(feature * np.sqrt(np.pi + i) for i, feature in enumerate(features))
    return np.argsort(mix)


def filled(
    lower: Array, upper: Array, designs: Array, weights: Array | None, ridges: Array | None
) -> Array:
    """Return log y between its ends, all (p, n). The rest is as for `least_squares`.

    The random numbers are dealt to the cases in `_order_by_content`, so a shuffled table has the
    same values, and its fit the same start.
    """
    rng = np.random.default_rng(0)
    missing = np.isinf(lower) & np.isinf(upper)
    censored = (lower < upper) & ~missing
    with np.errstate(invalid="ignore"):
        middle = 0.5 * (lower + upper)
    y = np.where(np.isfinite(middle), middle, np.where(np.isfinite(lower), lower, upper))

    # For each response, the positions of its cases of each kind.
    order = _order_by_content(y, missing, designs, weights, ridges)
    gaps = [order[row[order]] for row in missing]
    donors = [order[~row[order]] for row in missing]
    intervals = [order[row[order]] for row in censored]

    for k, row in enumerate(y):
        row[gaps[k]] = rng.choice(row[donors[k]], len(gaps[k]))
    for _ in range(_CYCLES):
        fitted = (least_squares(y, designs, weights, ridges)[:, None] @ designs)[:, 0]
        residuals = y - fitted
        cov = moment(residuals, residuals, weights)
        precision = np.linalg.inv(cov + np.diag(_NUGGET * cov.diagonal() + _NUGGET**3))
        for k in np.flatnonzero((lower < upper).any(axis=1)).tolist():
            # Given the other responses, this one is its centre plus an error with this sd.
            errors = precision[k] @ residuals / precision[k, k]
            sd = precision[k, k] ** -0.5
            centre = y[k] - errors

            rows = intervals[k]
            low = (lower[k, rows] - centre[rows]) / sd
            high = (upper[k, rows] - centre[rows]) / sd
            errors[rows] = sd * _truncated_normal(low, high, rng.uniform(0.001, 0.999, len(rows)))
            # Residuals of other cases keep the skewness and tails that the start is matched to.
            errors[gaps[k]] = rng.choice(errors[donors[k]], len(gaps[k]))

            y[k] = np.clip(centre + errors, lower[k], upper[k])
            residuals[k] = y[k] - fitted[k]
    return np.asarray(y)
