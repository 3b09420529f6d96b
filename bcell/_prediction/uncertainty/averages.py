"""The weighted mean of a probability over rows, with its standard error and interval.

With row probabilities P_i, and weights w_i that are scaled to sum to 1, the mean is

    A = sum_i w_i P_i.

The estimates give it a variance. Let R R' be their covariance, and g_i the gradient of row i's log
odds in them. Those log odds have the *error root* r_i = R' g_i, and A has the root

    r = sum_i w_i P_i (1 - P_i) r_i,

and the variance |r|**2. Random intercepts add errors that only the rows of one group share. Their
roots are summed likewise within each group, and the squared lengths of those sums are added.

The fit's own rows are also a sample of the population's covariates. That adds the sampling variance
of sum_i w_i (P_i - A), under the clusters or the survey design of the fit's `cov_type`. The two
variances are added, without any covariance between them.

The interval is Wald's, on the logit scale.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.sandwich import independent_cases
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.query import Query
from bcell._prediction.uncertainty.delta_method import error_roots
from bcell._prediction.uncertainty.intervals import wald_limits
from bcell._prediction.uncertainty.prediction_results import SUMMARY
from bcell._typing import Array


def summary_of_average(
    fit: Fit,
    probability: Quantity,
    query: Query,
    log_odds: Array,
    weights: Array,
    alpha: float,
    *,
    rows_of_fit: bool,
) -> pd.DataFrame:
    """Return the mean probability, its standard error and its interval, one row for each column.

    `log_odds` holds the probability's linked values, (n, columns, 1), and `weights` is (n,).
    `rows_of_fit` says that the rows, and so the weights, are the fit's own and not new ones.
    """
    by_row = special.expit(log_odds)
    shares = weights / weights.sum()
    mean = np.minimum(np.tensordot(shares, by_row, 1), 1)  # (columns, 1)

    slopes = shares[:, None, None] * by_row * special.expit(-log_odds)  # dA / d log odds
    variance = _variance_from_estimates(probability, fit.estimate, query, log_odds, slopes)
    if rows_of_fit:
        # `_variance_from_sampling` multiplies each row by its weight, which completes w_i.
        deviations = (by_row - mean)[:, :, 0] / weights.sum()
        variance += _variance_from_sampling(fit, deviations)[:, None]
    errors = np.sqrt(variance)

    # A mean of exactly 0 or 1 gets an interval of no width.
    logit_slope = mean * (1 - mean)
    logit_errors = errors / np.where(logit_slope > 0, logit_slope, np.inf)
    critical = fit.critical(alpha)
    limits = wald_limits(probability, special.logit(mean)[None], logit_errors[None], critical)
    # The limits are (1 row, columns, 1 level, 2 ends).
    table = np.hstack([mean, errors, limits[0, :, 0]])
    return pd.DataFrame(table, index=list(probability.columns.labels), columns=SUMMARY)


def _variance_from_estimates(
    quantity: Quantity, estimate: Estimate, query: Query, linked: Array, slopes: Array
) -> Array:
    """Return the delta method's variance of ``sum(slopes * linked)`` over the rows.

    `linked` and `slopes` are (n, columns, levels), and the result is (columns, levels).
    """
    shape = linked.shape[1:]
    if np.isnan(estimate.root).any():
        return np.full(shape, np.nan)
    shared = np.zeros((*shape, estimate.root.shape[1]))
    by_group: dict[tuple[int, int], Array] = {}  # (groups, effects of a group)

    for block in error_roots(quantity, estimate, query, linked):
        cell = (block.column, block.level)
        slope = slopes[block.rows, block.column, block.level]
        # A probability of 0 or 1 has a slope of 0, but its log odds have a root of NaN.
        counts = slope[:, None] > 0
        shared[cell] += slope @ np.where(counts, block.shared, 0)
        if block.by_group is not None:
            codes, n_groups, root = block.by_group
            totals = np.zeros((n_groups, root.shape[1]))
            np.add.at(totals, codes, np.where(counts, root, 0) * slope[:, None])
            by_group[cell] = by_group.get(cell, 0) + totals

    variance = (shared**2).sum(axis=-1)
    for cell, group_totals in by_group.items():
        variance[cell] += (group_totals**2).sum()
    return np.asarray(variance)


def _variance_from_sampling(fit: Fit, deviations: Array) -> Array:
    """Return the sampling variance of each column's total, with the fit's weights on its n rows."""
    if fit.sandwich is None and fit.settings.groups:
        raise ValueError("This stored fit lacks its clusters, which that needs. Fit it again.")
    sandwich = fit.sandwich or independent_cases(fit.problem)
    covariance = sandwich.meat([(slice(None), deviations)], deviations.shape[1])
    return np.asarray(np.maximum(covariance.diagonal(), 0))
