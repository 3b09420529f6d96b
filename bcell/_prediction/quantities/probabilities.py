"""Probabilities of lying between thresholds, for each row or averaged, with intervals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.fit import Fit
from bcell._estimation.sandwich import independent_cases
from bcell._likelihood.parameters.predictors import Predictors
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.joint_gradient import slopes_of_odds
from bcell._prediction.query import Query
from bcell._prediction.uncertainty.delta_method import gradients, standard_errors
from bcell._prediction.uncertainty.intervals import SUMMARY, PredictionResults, wald_limits
from bcell._typing import Array

_JOINT = "probability"


def _marginal(laws: RowLaws, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return each response's probabilities of lying between its thresholds, and outside them."""

    def tails(y: Array) -> Array:
        inside = ((y > 0) & (y < np.inf)) | ((y == 0) & (laws.zero_odds > -np.inf))
        edge = np.where(np.isnan(y), np.nan, [y > 0, y <= 0])
        if not inside.any():
            return edge
        logs = laws.log_tails(np.where(inside, y, np.nan))
        return np.where(inside, np.exp(logs), edge)

    (cdf_low, sf_low), (cdf_high, sf_high) = tails(lower), tails(upper)
    # Subtracting within the smaller tail keeps a small probability's relative accuracy.
    between = np.where(cdf_high < sf_low, cdf_high - cdf_low, sf_low - sf_high)
    return np.maximum(between, 0), cdf_low + sf_high


@dataclass(frozen=True, eq=False)
class Probability(Quantity):
    """The log odds of lying between a query's thresholds."""

    joint: bool = False

    def linked(self, laws: RowLaws, query: Query) -> Array:
        assert query.between is not None
        lower, upper = query.between
        if self.joint:
            inside = np.full((len(lower), 1), np.nan)
            if (at := np.flatnonzero(~np.isnan([lower, upper]).any(axis=(0, 2)))).size:
                inside[at, 0] = laws.take(at).probability(lower[at], upper[at])
            outside = np.maximum(1 - inside, 0)
        else:
            inside, outside = _marginal(laws, lower, upper)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(inside) - np.log(outside))[..., None]

    def slopes(
        self, predictors: Predictors, coefficients: Array, query: Query, linked: Array
    ) -> dict[str, Array] | None:
        found = self.joint and slopes_of_odds(predictors, coefficients, query, linked[:, 0, 0])
        return {name: own[..., None, None] for name, own in found.items()} if found else None


def _mean_and_error(
    fit: Fit, quantity: Quantity, query: Query, odds: Array, weights: Array, own: bool
) -> tuple[Array, Array]:
    """Return the weighted mean of the probabilities, and its standard error.

    That comes from the estimates and, if the rows are the fit's `own`, from their being a sample.
    """
    rows, shares = special.expit(odds), weights / weights.sum()
    mean, slopes = (
        np.minimum(np.tensordot(shares, rows, 1), 1),
        shares[:, None, None] * rows * special.expit(-odds),
    )
    shared = np.zeros((*mean.shape, fit.estimate.root.shape[1]))
    by_level: dict[tuple[int, int], Any] = {}
    for at, column, moves, levels in gradients(quantity, fit.estimate, query, odds):
        factor = slopes[at, column[0], column[1]]
        shared[column] += factor @ np.where(factor[:, None] > 0, moves, 0)
        if levels is not None:
            totals = np.zeros((levels.size, levels.root.shape[1]))
            np.add.at(
                totals,
                levels.codes,
                np.where(factor[:, None] > 0, levels.root, 0) * factor[:, None],
            )
            by_level[column] = by_level.get(column, 0) + totals
    variance = np.where(np.isnan(fit.estimate.root).any(), np.nan, (shared**2).sum(axis=-1))
    for column, totals in by_level.items():
        variance[column] += (totals**2).sum()
    if own:
        if fit.sandwich is None and fit.settings.groups:
            raise ValueError("This stored fit lacks its clusters, which that needs. Fit it again.")
        terms = (rows - mean)[:, :, 0] / weights.sum()
        recipe = fit.sandwich or independent_cases(fit.problem)
        meat = recipe.meat([(slice(None), terms)], terms.shape[1])
        variance += np.maximum(meat.diagonal(), 0)[:, None]
    return mean[None], np.sqrt(variance)[None]


def probabilities_of(
    fit: Fit, query: Query, joint: bool, alpha: float | None, weights: Array | None, own: bool
) -> Any:
    """Return the probabilities, or their mean with these `weights`. `alpha` asks for intervals."""
    labels = [_JOINT] if joint else query.labels
    quantity = Probability(_JOINT, labels, ["logit"] * len(labels), np.ones(1), joint=joint)  # type: ignore[arg-type]
    odds = quantity.at(fit.estimate, query)
    values = quantity.natural(odds)
    if weights is None:
        if alpha is None:
            return query.series(values[:, 0, 0], _JOINT) if joint else query.table(values)
        errors = np.where(np.isinf(odds), 0, standard_errors(quantity, fit.estimate, query, odds))
        natural = quantity.natural(odds, derivative=True) * errors
        limits = partial(wald_limits, fit, quantity, odds, errors)
        return PredictionResults(quantity, query, odds, natural, limits).summary_frame(alpha)

    if not len(values):
        raise ValueError("'exog' has no rows, so there is nothing to average. Give at least one.")
    if np.isnan(values).any():
        raise ValueError(
            "Some rows lack a covariate or a threshold, so the rows have no average. Drop them."
        )
    if alpha is None:
        mean = np.average(values[:, :, 0], axis=0, weights=weights)
        return float(mean[0]) if joint else pd.Series(mean, index=labels, name=_JOINT)
    mean, natural = _mean_and_error(fit, quantity, query, odds, weights, own)
    odds, slope = special.logit(mean), mean * (1 - mean)
    ends = wald_limits(fit, quantity, odds, natural / np.where(slope > 0, slope, np.inf), alpha)
    columns = [mean[0], natural[0], ends[0, :, 0]]
    return pd.DataFrame(np.hstack(columns), index=labels, columns=SUMMARY)
