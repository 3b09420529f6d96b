"""Confidence intervals of predictions.

Every interval is formed on the scale of the quantity's link, and then taken to the natural scale.
Below, f is a linked value, s its standard error by the delta method, and c the fit's critical
value, which is 1.96 for a normal 95% interval. There are three kinds:

- Wald's interval, f -+ c s, is the rule.
- A centile or a mean of a model with zeros also allows for the jump from 0.
- A centile of a model with ``s`` or ``re``, and without zeros, allows for skewness.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from bcell._distributions.rowwise.zeros import RowLawsWithZeros
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.parameters import ZeroShare
from bcell._prediction.quantities.quantiles import MEDIAN, Quantile
from bcell._prediction.query import Query
from bcell._prediction.uncertainty.delta_method import errors_with_distances, standard_errors
from bcell._prediction.uncertainty.prediction_results import PredictionResults
from bcell._typing import Array

#: A centile's distance from the median may be mere rounding below this many standard errors.
_AT_MEDIAN = 1e-6
#: The signs of an interval's lower and upper end, which make up the last axis of its limits.
_SIDES = (-1, 1)


def with_intervals(fit: Fit, quantity: Quantity, query: Query) -> PredictionResults:
    """Return a quantity's values with their standard errors, and the intervals that suit it."""
    estimate = fit.estimate
    if estimate.layout.zero_models and quantity.in_units_of_response:
        return _with_zero_adjusted_intervals(fit, quantity, query)
    if estimate.smoothing and isinstance(quantity, Quantile) and (quantity.q != MEDIAN).any():
        return _with_skewed_intervals(fit, quantity, query)
    return _with_wald_intervals(fit, quantity, query)


def wald_limits(quantity: Quantity, linked: Array, errors: Array, critical: float) -> Array:
    """Return f - c s and f + c s on the natural scale, along a new last axis."""
    return quantity.natural(linked[..., None] + _margins(errors, critical))


def _margins(errors: Array, critical: float) -> Array:
    """Return -c s and c s, along a new last axis."""
    return np.asarray(critical * errors[..., None] * _SIDES)


def _errors_of(quantity: Quantity, estimate: Estimate, query: Query, linked: Array) -> Array:
    """Return the standard errors of linked values, with 0 for those that are certain."""
    errors = standard_errors(quantity, estimate, query, linked)
    return np.where(quantity.is_certain(linked), 0, errors)


def _results(
    quantity: Quantity, query: Query, linked: Array, errors: Array, limits: Callable[[float], Array]
) -> PredictionResults:
    """Take linked values and their errors to the natural scale, on which `limits` already is."""
    values = quantity.natural(linked)
    natural_errors = quantity.natural_slopes(values) * errors
    return PredictionResults(query, quantity.columns, values, natural_errors, limits)


def _with_wald_intervals(fit: Fit, quantity: Quantity, query: Query) -> PredictionResults:
    """Return predictions whose intervals are symmetric on the link's scale."""
    linked = quantity.at(fit.estimate, query)
    errors = _errors_of(quantity, fit.estimate, query, linked)

    def limits(alpha: float) -> Array:
        return wald_limits(quantity, linked, errors, fit.critical(alpha))

    return _results(quantity, query, linked, errors, limits)


def _with_skewed_intervals(fit: Fit, quantile: Quantile, query: Query) -> PredictionResults:
    """Return centiles whose intervals reach further away from the median than towards it.

    A curve of the scale rests on few cases at each age. Where it comes out too low, so do both a
    centile's distance from the median and its standard error. Let d be the log centile less the log
    median, and s_d its standard error. Take s_d to be proportional to d, and ``s**2 - s_d**2`` to
    be fixed. At a true value of f + x the standard error is then, to first order,

        s (1 + g x),    with g = (s_d / s)**2 / d.

    The scale log(1 + g x) / g makes that error constant. An interval that is symmetric on this
    scale, with the margins m = -+ c s, has the ends

        f + (exp(g m) - 1) / g.

    At the median g is 0, and this is Wald's interval.
    """
    off_median = quantile.q != MEDIAN
    median_first = replace(quantile, q=np.append(MEDIAN, quantile.q[off_median]))
    all_linked = median_first.at(fit.estimate, query)
    all_errors, all_distance_errors = errors_with_distances(
        median_first, fit.estimate, query, all_linked
    )

    # These are the positions, among the levels of `median_first`, of those that were asked for.
    asked = np.where(off_median, np.cumsum(off_median), 0)
    linked = all_linked[..., asked]
    errors = all_errors[..., asked]
    distance_errors = all_distance_errors[..., asked]
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = linked - all_linked[..., :1]
        growth = (distance_errors / errors) ** 2 / distance
    is_clear_of_median = np.abs(distance) > _AT_MEDIAN * errors
    growth = np.where(is_clear_of_median & np.isfinite(growth), growth, 0)

    def limits(alpha: float) -> Array:
        margins = _margins(errors, fit.critical(alpha))
        # exprel(x) = (exp(x) - 1) / x is 1 at x = 0.
        skewed_margins = margins * special.exprel(growth[..., None] * margins)
        return quantile.natural(linked[..., None] + skewed_margins)

    reported_errors = np.where(quantile.is_certain(linked), 0, errors)
    return _results(quantile, query, linked, reported_errors, limits)


def _with_zero_adjusted_intervals(fit: Fit, quantity: Quantity, query: Query) -> PredictionResults:
    """Return centiles or means whose intervals allow for the uncertain share of zeros.

    A quantile leaves 0 abruptly as the share of zeros falls below its level, which no derivative
    shows. So it is computed again, as f*, with that share at the end of its own Wald interval: the
    upper end for the lower limit, and the lower end for the upper one. With s_rest the standard
    error from all the other parameters, the limits are

        f -+ sqrt((f* - f)**2 + (c s_rest)**2).

    Where the prediction itself is 0, so that f is minus infinity, the limit is f*.
    """
    estimate = fit.estimate
    linked = quantity.at(estimate, query)
    errors = _errors_of(quantity, estimate, query, linked)

    usable = np.flatnonzero(query.usable)
    rest_errors = standard_errors(quantity, _with_known_zero_model(estimate), query, linked)[usable]
    zero_odds_errors = _errors_of_zero_odds(estimate, query)[usable]

    def linked_limit(sign: int, critical: float) -> Array:
        """Return the lower limit for the sign -1, and the upper one for 1, in the usable rows."""
        usable_query = query.take(usable)
        laws = usable_query.laws(estimate)
        assert isinstance(laws, RowLawsWithZeros)
        shifted_laws = replace(laws, zero=laws.zero - sign * critical * zero_odds_errors)
        shifted = quantity.linked(shifted_laws, usable_query)
        estimated = linked[usable]
        with np.errstate(invalid="ignore"):
            margin = np.hypot(shifted - estimated, critical * rest_errors)
            return np.where(estimated == -np.inf, shifted, estimated + sign * margin)

    def limits(alpha: float) -> Array:
        critical = fit.critical(alpha)
        ends = np.full((*linked.shape, len(_SIDES)), np.nan)
        if usable.size:
            for side, sign in enumerate(_SIDES):
                ends[usable, ..., side] = linked_limit(sign, critical)
        return quantity.natural(ends)

    return _results(quantity, query, linked, errors, limits)


def _with_known_zero_model(estimate: Estimate) -> Estimate:
    """Return the estimate with no variance in the coefficients of the zero model."""
    root = estimate.root.copy()
    root[estimate.layout.index["zero"]] = 0
    return replace(estimate, root=root)


def _errors_of_zero_odds(estimate: Estimate, query: Query) -> Array:
    """Return the standard errors of the log odds of a zero, (n, p), given responses included."""
    every_response = Query(query.schema, query.rows)
    share = ZeroShare.of(estimate.layout, every_response)
    log_odds = share.at(estimate, every_response)
    return _errors_of(share, estimate, every_response, log_odds)[:, :, 0]
