"""Plausible values for the cells that have none, so that starts can be found as for any table.

They come from a few cycles of stochastic EM in the log-normal model. The likelihood itself never
reads them.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.whitening import least_squares, moment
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


def filled(
    lower: Array, upper: Array, designs: Array, weights: Array | None, ridges: Array | None
) -> Array:
    """Return log y between its ends, all (p, n). The rest is as for `least_squares`."""
    rng, missing = np.random.default_rng(0), np.isinf(lower) & np.isinf(upper)
    censored = (lower < upper) & ~missing
    with np.errstate(invalid="ignore"):
        middle = 0.5 * (lower + upper)
    y = np.where(np.isfinite(middle), middle, np.where(np.isfinite(lower), lower, upper))
    for row, gaps in zip(y, missing, strict=True):
        row[gaps] = rng.choice(row[~gaps], gaps.sum())
    for _ in range(_CYCLES):
        fitted = (least_squares(y, designs, weights, ridges)[:, None] @ designs)[:, 0]
        residuals = y - fitted
        cov = moment(residuals, residuals, weights)
        precision = np.linalg.inv(cov + np.diag(_NUGGET * cov.diagonal() + _NUGGET**3))
        for k in np.flatnonzero((lower < upper).any(axis=1)):
            own, sd = precision[k] @ residuals / precision[k, k], precision[k, k] ** -0.5
            centre, at, gaps = y[k] - own, censored[k], missing[k]
            low, high = ((ends[k, at] - centre[at]) / sd for ends in (lower, upper))
            own[at] = sd * _truncated_normal(low, high, rng.uniform(0.001, 0.999, len(low)))
            # Residuals of other cases keep the skewness and tails that the start is matched to.
            own[gaps] = rng.choice(own[~gaps], gaps.sum())
            y[k] = np.clip(centre + own, lower[k], upper[k])
            residuals[k] = y[k] - fitted[k]
    return np.asarray(y)
