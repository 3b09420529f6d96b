"""Plausible values for the cells that have none, so that starts can be found as for any table.

They come from a few cycles of stochastic EM in the log-normal model. A cycle regresses log y on
mu's covariates, and then draws each response's unknown cells given the other responses. With the
residuals r and their precision matrix P, the conditional law of log y_k has

    mean = log y_k - (P r)_k / P_kk,    variance = 1 / P_kk.

The likelihood itself never reads these values.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.cases.least_squares import least_squares, moment
from bcell._likelihood.cases.patterns import order_by_values
from bcell._typing import Array

#: Each cycle leaves about the unobserved share of what the last one left, and a start may be rough.
_CYCLES = 10
#: Added to each variance, in proportion, so that related responses still have an inverse. Its cube
#: is added too, for a variance of 0.
_NUGGET = 1e-8
#: The range of the uniform numbers for censored cells, which keeps a draw out of the far tails.
_UNIFORM_RANGE = (0.001, 0.999)


def filled(
    lower: Array, upper: Array, designs: Array, weights: Array | None, penalties: Array | None
) -> Array:
    """Return values of log y between its ends `lower` and `upper`. All three are (p, n).

    `designs` holds mu's orthonormal designs, as (1 or p, columns, n), `weights` is (n,), and
    `penalties` has the ridge penalty on each column of each design, if there are smooths.

    The random numbers are dealt to the cases in `_order_by_content`, so a shuffled table has the
    same values, and its fit the same start.
    """
    rng = np.random.default_rng(0)
    unobserved = lower < upper
    missing = np.isinf(lower) & np.isinf(upper)
    censored = unobserved & ~missing
    log_y = _middle_or_finite_end(lower, upper)

    # For each response, the positions of its cases of each kind.
    order = _order_by_content(log_y, missing, designs, weights, penalties)
    gaps = [order[is_missing[order]] for is_missing in missing]
    donors = [order[~is_missing[order]] for is_missing in missing]
    intervals = [order[is_censored[order]] for is_censored in censored]

    for k, values in enumerate(log_y):
        values[gaps[k]] = rng.choice(values[donors[k]], len(gaps[k]))
    incomplete_responses = np.flatnonzero(unobserved.any(axis=1)).tolist()
    for _ in range(_CYCLES):
        fitted = _fitted_values(log_y, designs, weights, penalties)
        residuals = log_y - fitted
        covariance = moment(residuals, residuals, weights)
        nugget = _NUGGET * covariance.diagonal() + _NUGGET**3
        precision = np.linalg.inv(covariance + np.diag(nugget))
        for k in incomplete_responses:
            errors = precision[k] @ residuals / precision[k, k]
            mean = log_y[k] - errors
            sd = precision[k, k] ** -0.5

            rows = intervals[k]
            low = (lower[k, rows] - mean[rows]) / sd
            high = (upper[k, rows] - mean[rows]) / sd
            uniform = rng.uniform(*_UNIFORM_RANGE, len(rows))
            errors[rows] = sd * _truncated_normal(low, high, uniform)
            # Residuals of other cases keep the skewness and tails that the start is matched to.
            errors[gaps[k]] = rng.choice(errors[donors[k]], len(gaps[k]))

            log_y[k] = np.clip(mean + errors, lower[k], upper[k])
            residuals[k] = log_y[k] - fitted[k]
    return log_y


def _middle_or_finite_end(lower: Array, upper: Array) -> Array:
    """Return each interval's midpoint, or its one finite end. A missing cell gets infinity."""
    with np.errstate(invalid="ignore"):
        middle = 0.5 * (lower + upper)
    one_end = np.where(np.isfinite(lower), lower, upper)
    return np.where(np.isfinite(middle), middle, one_end)


def _fitted_values(
    y: Array, designs: Array, weights: Array | None, penalties: Array | None
) -> Array:
    """Return the fitted values (p, n) of `least_squares`."""
    beta = least_squares(y, designs, weights, penalties)
    return np.asarray((beta[:, None] @ designs)[:, 0])


def _order_by_content(
    log_y: Array, missing: Array, designs: Array, weights: Array | None, penalties: Array | None
) -> Array:
    """Return the cases in an order that depends on what they hold, and not on where they stand.

    `log_y` has a rough value for each cell that is not `missing`; both are (p, n). Two cases tie
    only if they agree in those values, their fitted means, their gaps and their weights, and so
    could be exchanged.
    """
    means = np.mean(log_y, axis=1, where=~missing, keepdims=True)
    values = np.where(missing, means, log_y)
    fitted = _fitted_values(values, designs, weights, penalties)
    variables = [*values, *fitted, *missing]
    if weights is not None:
        variables.append(weights / weights.mean())
    return order_by_values(variables)


def _truncated_normal(low: Array, high: Array, uniform: Array) -> Array:
    """Turn uniform numbers u into draws from the standard normal law between two limits.

    For limits a < b the draw is ``Phi^-1((1 - u) Phi(a) + u Phi(b))``. It is computed in logs, and
    an interval that lies mostly above 0 is reflected, so the limits may be far out in either tail.
    """
    sign = np.where(low > -high, -1, 1)
    limits = np.sort([sign * low, sign * high], axis=0)
    log_summands = special.log_ndtr(limits) + np.log([1 - uniform, uniform])
    log_cdf = np.logaddexp(log_summands[0], log_summands[1])
    return np.asarray(sign * special.ndtri_exp(log_cdf))
