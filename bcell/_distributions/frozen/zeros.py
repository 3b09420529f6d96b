"""The frozen law of responses that may be 0.

Response k is ``B_k X_k``, where X has the Box-Cox law that is called the *positive part*, and B_k
is 0 with the probability pi_k and otherwise 1, independently of everything else. The formulas for
probabilities and quantiles are in `bcell._distributions.zeros`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions import zeros
from bcell._distributions.frozen import arguments
from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution, trimmed_means
from bcell._distributions.moments.advice import warn_no_mean
from bcell._distributions.moments.trims import checked_trim
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.quadrature import log_difference


class ZeroAdjustedDistribution:
    """What ``get_distribution`` returns for a fit with `zeros`.

    Each response is 0 with its own probability, independently of the rest, and otherwise has
    its value under `positive`. The methods are those of `BoxCoxEllipticalDistribution`, and
    include the mass at 0. A density is a probability in the coordinates that are 0.

    Attributes
    ----------
    zero : ndarray
        Each response's probability of being 0.
    positive : BoxCoxEllipticalDistribution
        The law of the positive values, which has the other parameters.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> alcohol = datasets.load_diet()["alcohol"]
    >>> law = BoxCoxElliptical(alcohol, family="normal", zeros=True).fit().get_distribution()
    >>> law.zero.round(2), law.median()
    (array([0.79]), array([0.]))
    """

    def __init__(self, positive: BoxCoxEllipticalDistribution, odds: Array) -> None:
        self.positive = positive
        self.dim = positive.dim
        self.family = positive.family
        self._zero_odds = np.array(odds, ndmin=1)  # log(pi / (1 - pi))
        self.zero = self._shaped(special.expit(self._zero_odds))

    def __repr__(self) -> str:
        return f"<ZeroAdjustedDistribution: zero={np.round(self.zero, 6)}, else {self.positive!r}>"

    def _shaped(self, values: Array) -> Array:
        """Drop the axis of coordinates, if the law is univariate."""
        return values[..., 0][()] if self.positive.univariate else values

    def _multivariate_positive(self) -> BoxCoxEllipticalDistribution:
        """Return the positive part as a law whose points have an axis of coordinates."""
        return self.positive.marginal(range(self.dim))

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density at points.

        The density is the product of pi_k over the coordinates that are 0, of 1 - pi_k over the
        others, and of the positive part's marginal density in those others.
        """
        x = arguments.points(x, "x", self.dim, self.positive.univariate)
        y = x.reshape(-1, self.dim)
        logs = special.log_expit(np.where(y == 0, self._zero_odds, -self._zero_odds)).sum(axis=1)
        for is_nonzero, rows in groups(y != 0):
            nonzero = np.flatnonzero(is_nonzero).tolist()
            if nonzero:
                logs[rows] += self.positive.marginal(nonzero).logpdf(y[rows][:, nonzero])
        return np.asarray(logs).reshape(x.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density at points."""
        with np.errstate(over="ignore"):
            return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability that every coordinate is at most its value in `x`."""
        return self.probability(upper=x)

    def sf(self, x: ArrayLike) -> Array:
        """Return the probability that every coordinate exceeds its value in `x`."""
        return self.probability(lower=x)

    def _log_tail_as_box(self, y: Array, upper: bool) -> Array:
        """Return the log sf if `upper`, else the log cdf, at (n, dim) points."""
        positive = self._multivariate_positive()
        infinite = np.full(y.shape, np.inf)
        if upper:
            return zeros.log_box_probability(
                lambda low, _: positive.logsf(low), y, infinite, self._zero_odds
            )
        return zeros.log_box_probability(
            lambda _, high: positive.logcdf(high), -infinite, y, self._zero_odds
        )

    def _log_tail(self, value: ArrayLike, upper: bool) -> Array:
        """Return the log sf if `upper`, else the log cdf, at a user's points."""
        x = arguments.points(value, "x", self.dim, self.positive.univariate)
        y = x.reshape(-1, self.dim)
        logs = self._log_tail_as_box(y, upper)
        if self.dim == 1:
            # The log of a probability near 1 takes its digits from the other tail.
            is_larger = logs > np.log(0.5)
            other_tail = self._log_tail_as_box(y[is_larger], not upper)
            logs[is_larger] = log_difference(np.zeros(1), other_tail)
        return logs.reshape(x.shape[:-1])[()]

    def logcdf(self, x: ArrayLike) -> Array:
        """Return the log of `cdf`, even where that underflows."""
        return self._log_tail(x, upper=False)

    def logsf(self, x: ArrayLike) -> Array:
        """Return the log of `sf`, even where that underflows."""
        return self._log_tail(x, upper=True)

    def probability(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Array:
        """Return the probability of the box ``lower < X <= upper``."""
        low, high = arguments.corners(lower, upper, self.dim, self.positive.univariate)
        positive = self._multivariate_positive()

        def of_positive(_: Array, low: Array, high: Array) -> Array:
            return positive.probability(low, high)

        probabilities = zeros.box_probability(
            of_positive, low.reshape(-1, self.dim), high.reshape(-1, self.dim), self._zero_odds
        )
        return probabilities.reshape(low.shape[:-1])[()]

    def _quantiles(self, odds: Array) -> Array:
        """Return each coordinate's quantiles at the levels that have these log odds."""
        columns = []
        for k in range(self.dim):
            margin = self.positive.marginal(k)
            positive_odds = zeros.positive_odds(odds, self._zero_odds[k])
            # A level keeps its digits as the probability of the smaller tail.
            from_below = margin.ppf(special.expit(positive_odds))
            from_above = margin.isf(special.expit(-positive_odds))
            columns.append(np.where(positive_odds < 0, from_below, from_above))
        return self._shaped(np.stack(columns, axis=-1))

    def ppf(self, q: ArrayLike) -> Array:
        """Return each coordinate's marginal quantiles, which are 0 up to the level `zero`."""
        return self._quantiles(special.logit(arguments.levels(q)))

    def isf(self, q: ArrayLike) -> Array:
        """Return ``ppf(1 - q)``, without the rounding of ``1 - q``."""
        return self._quantiles(-special.logit(arguments.levels(q)))

    def median(self) -> Array:
        """Return the marginal medians."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the ends of each coordinate's central interval, which may start at 0."""
        share = arguments.tail_share(confidence)
        return self.ppf(share), self.isf(share)

    def support(self) -> tuple[Array, Array]:
        """Return the lower and the upper end of each coordinate's range."""
        return self.positive.support()

    def mean(self, trim: float | tuple[float, float] | None = None) -> Array:
        """Return the means, or those between quantiles of the whole law."""
        levels = checked_trim(trim)
        low, high, share = zeros.positive_trim(levels, self._zero_odds)
        trims = {k: (low[k], high[k]) for k in np.flatnonzero(share).tolist()}
        means, reasons = trimmed_means(self.positive, trims)
        warn_no_mean(reasons, levels)
        return self._shaped(share * means)

    def moment(self, h: ArrayLike) -> float:
        """Return ``E[prod(Y**h)]``, which is infinite for a negative power of a possible 0.

        Otherwise it is the positive part's moment, times 1 - pi_k for each k whose order is not 0.
        """
        orders = arguments.vector(h, "h", self.dim)
        if ((orders < 0) & (self._zero_odds > -np.inf)).any():
            return np.inf
        all_positive = float(special.expit(-self._zero_odds[orders != 0]).prod())
        return self.positive.moment(orders) * all_positive

    def _standard_deviations(self, of_positive: Array) -> Array:
        """Return the standard deviations, given those of the positive part X.

        The variance of a response is ``(1 - pi) (var(X) + pi E[X]**2)``.
        """
        pi = special.expit(self._zero_odds)
        spreads = np.array(of_positive, ndmin=1)
        for k in np.flatnonzero((pi > 0) & np.isfinite(spreads)).tolist():
            spreads[k] = np.hypot(spreads[k], np.sqrt(pi[k]) * self.positive.marginal(k).mean())
        return np.asarray(np.sqrt(special.expit(-self._zero_odds)) * spreads)

    def var(self) -> Array:
        """Return the variances. One that does not exist is ``inf``, and a warning says why."""
        with np.errstate(over="ignore"):
            return self.std() ** 2

    def std(self) -> Array:
        """Return the standard deviations, the roots of `var`."""
        return self._shaped(self._standard_deviations(self.positive.std()))

    def cov(self) -> Array:
        """Return the covariance matrix.

        Off the diagonal it is the positive part's, times ``(1 - pi_j) (1 - pi_k)``.
        """
        positive_share = special.expit(-self._zero_odds)
        of_positive = np.reshape(self.positive.cov(), (self.dim, self.dim))
        cov = np.asarray(of_positive * np.outer(positive_share, positive_share))
        np.fill_diagonal(cov, self._standard_deviations(np.sqrt(of_positive.diagonal())) ** 2)
        return cov[0, 0] if self.positive.univariate else cov

    def corr(self) -> Array:
        """Return the correlation matrix: NaN where a variance is infinite."""
        cov = np.asarray(self.cov())
        variances = np.atleast_2d(cov).diagonal()
        spread = np.sqrt(np.where(np.isfinite(variances), variances, np.nan))
        return np.asarray(cov / np.outer(spread, spread)).reshape(cov.shape)[()]

    def marginal(self, index: int | Sequence[int]) -> ZeroAdjustedDistribution:
        """Return the law of one coordinate, or the joint law of several."""
        return ZeroAdjustedDistribution(self.positive.marginal(index), self._zero_odds.take(index))

    def conditional(self, given: Mapping[int, float]) -> ZeroAdjustedDistribution:
        """Return the joint law of the other coordinates, given some. A 0 says nothing of them."""
        values = dict(zip(arguments.positions(given, self.dim), given.values(), strict=True))
        # A 0 in a response without zeros is passed on, for the positive part to refuse.
        kept = [k for k in range(self.dim) if values.get(k) != 0 or self._zero_odds[k] == -np.inf]
        if len(values) == self.dim:
            raise ValueError("'given' holds every coordinate, which leaves no law. Leave one out.")
        positive_values = {kept.index(k): value for k, value in values.items() if k in kept}
        positive = self.positive.marginal(kept).conditional(positive_values)
        return ZeroAdjustedDistribution(positive, np.delete(self._zero_odds, list(values)))

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Any = None, **options: Any
    ) -> Array:
        """Return random draws, with the coordinates on a last axis."""
        rng = arguments.random_generator(random_state)
        draws = np.asarray(self.positive.rvs(size, rng, **options))
        return zeros.with_zeros(draws, self._shaped(self._zero_odds), rng)[()]
