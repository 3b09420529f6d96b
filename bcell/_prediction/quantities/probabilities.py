"""The probability of ``lower < Y <= upper``, for each response or for all at once.

The thresholds are the query's. The link is the logit, so the linked value is the log odds.
"""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from bcell._distributions.rowwise.protocol import PredictiveLaw
from bcell._estimation.estimate import Estimate
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Predictors
from bcell._prediction.extrapolation import JOINT, POSITIVE_PART, Needs, needs
from bcell._prediction.quantities import joint_gradient
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.quantities.differences import Gradient
from bcell._prediction.quantities.links import LOGIT
from bcell._prediction.query import Columns, Query
from bcell._typing import Array

#: The label of a joint probability's one column, and the name of a Series of probabilities.
PROBABILITY = "probability"


class Probability(Quantity):
    """What marginal and joint probabilities have in common."""

    link = LOGIT
    #: The predictors that a positive, finite threshold brings into play.
    positive_predictors: ClassVar[tuple[str, ...]]

    def needs(self, query: Query) -> Needs:
        """Leave out what is not asked: a threshold of 0 concerns the zero model alone."""
        assert query.thresholds is not None
        lower, upper = query.thresholds
        cuts_positive_values = (lower > 0) | ((upper > 0) & (upper < np.inf))
        cuts_anything = (lower >= 0) | (upper < np.inf)
        return needs(cuts_positive_values, self.positive_predictors) | needs(
            cuts_anything, ["zero"]
        )

    def is_certain(self, linked: Array) -> Array:
        """Tell which probabilities are exactly 0 or 1."""
        return np.asarray(np.isinf(linked))


class MarginalProbability(Probability):
    """The probability that each response lies between its own thresholds."""

    positive_predictors = POSITIVE_PART

    def linked(self, law: PredictiveLaw, query: Query, /) -> Array:
        """Return the log of (F(upper) - F(lower)) / (F(lower) + 1 - F(upper)), for each cdf F."""
        assert query.thresholds is not None
        cdf_lower, sf_lower = _tails(law, query.thresholds.lower)
        cdf_upper, sf_upper = _tails(law, query.thresholds.upper)
        # Subtracting within the smaller tail keeps a small probability's relative accuracy.
        inside = np.where(cdf_upper < sf_lower, cdf_upper - cdf_lower, sf_lower - sf_upper)
        outside = cdf_lower + sf_upper
        return _log_odds(np.maximum(inside, 0), outside)


class JointProbability(Probability):
    """The probability that all responses lie between their thresholds at once."""

    positive_predictors = JOINT

    @classmethod
    def of(cls, layout: Layout, query: Query, option: Any = None) -> JointProbability:
        return cls(Columns([PROBABILITY]), [cls.link])

    def linked(self, law: PredictiveLaw, query: Query, /) -> Array:
        """Return log(P / (1 - P)) for the box's probability P; NaN if a threshold is NaN."""
        assert query.thresholds is not None
        lower, upper = query.thresholds
        has_nan = (np.isnan(lower) | np.isnan(upper)).any(axis=1)
        rows = np.flatnonzero(~has_nan)
        inside = np.full((len(lower), 1), np.nan)
        if rows.size:
            inside[rows, 0] = law.take(rows).probability(lower[rows], upper[rows])
        return _log_odds(inside, np.maximum(1 - inside, 0))

    def gradient(
        self, estimate: Estimate, predictors: Predictors, query: Query, linked: Array
    ) -> Gradient:
        """Return the exact gradient where there is one, and otherwise take differences."""
        log_odds = linked[:, 0, 0]
        if joint_gradient.applies(estimate.layout, log_odds):
            return joint_gradient.of_log_odds(predictors, estimate.coefficients, query, log_odds)
        return super().gradient(estimate, predictors, query, linked)


def _tails(law: PredictiveLaw, y: Array) -> tuple[Array, Array]:
    """Return P(Y <= y) and P(Y > y) for each response, both (n, p).

    A threshold outside the support, such as an open side, needs no integral.
    """
    cdf = np.where(np.isnan(y), np.nan, y > 0)
    sf = np.where(np.isnan(y), np.nan, y <= 0)
    at_mass_of_zeros = (y == 0) & (law.zero_odds > -np.inf)
    in_support = ((y > 0) & (y < np.inf)) | at_mass_of_zeros
    if not in_support.any():
        return cdf, sf
    log_cdf, log_sf = law.log_tails(np.where(in_support, y, np.nan), range(y.shape[1]))
    return np.where(in_support, np.exp(log_cdf), cdf), np.where(in_support, np.exp(log_sf), sf)


def _log_odds(inside: Array, outside: Array) -> Array:
    """Return the log of the ratio of two (n, columns) probabilities, as (n, columns, 1)."""
    with np.errstate(divide="ignore"):
        log_odds = np.log(inside) - np.log(outside)
    return np.asarray(log_odds[..., None])
