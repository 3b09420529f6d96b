"""The frozen law of responses that may be 0."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions import zeros
from bcell._distributions.frozen import arguments
from bcell._distributions.frozen.base import tail_share
from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution, trimmed_means
from bcell._distributions.moments.means import checked_trim, warn_no_mean
from bcell._probability.correlation import groups
from bcell._typing import Array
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
        self.positive, self.dim, self.family = positive, positive.dim, positive.family
        self._odds = np.array(odds, ndmin=1)
        self.zero = self._shaped(special.expit(self._odds))

    def __repr__(self) -> str:
        return f"<ZeroAdjustedDistribution: zero={np.round(self.zero, 6)}, else {self.positive!r}>"

    def _shaped(self, values: Array) -> Array:
        return values[..., 0][()] if self.positive.univariate else values

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log density at points."""
        x = arguments.points(x, "x", self.dim, self.positive.univariate)
        rows = x.reshape(-1, self.dim)
        out = special.log_expit(np.where(rows == 0, self._odds, -self._odds)).sum(axis=1)
        for others, at in groups(rows != 0):
            if keep := np.flatnonzero(others).tolist():
                out[at] += self.positive.marginal(keep).logpdf(rows[at][:, keep])
        return np.asarray(out).reshape(x.shape[:-1])[()]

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

    def _log_beyond(self, x: Array, upper: bool) -> Array:
        joint, far = self.positive.marginal(range(self.dim)), np.full(x.shape, np.inf)
        if upper:
            return zeros.log_box_probability(lambda a, _: joint.logsf(a), x, far, self._odds)
        return zeros.log_box_probability(lambda _, b: joint.logcdf(b), -far, x, self._odds)

    def _log_tail(self, value: ArrayLike, upper: bool) -> Array:
        x = arguments.points(value, "x", self.dim, self.positive.univariate)
        rows = x.reshape(-1, self.dim)
        logs = self._log_beyond(rows, upper)
        if self.dim == 1:
            # The log of a probability near 1 takes its digits from the other tail.
            larger = logs > np.log(0.5)
            logs[larger] = log_difference(np.zeros(1), self._log_beyond(rows[larger], not upper))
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
        joint = self.positive.marginal(range(self.dim))
        corners = low.reshape(-1, self.dim), high.reshape(-1, self.dim)
        found = zeros.box_probability(lambda _, a, b: joint.probability(a, b), *corners, self._odds)
        return found.reshape(low.shape[:-1])[()]

    def _quantiles(self, odds: Array) -> Array:
        columns = []
        for k in range(self.dim):
            law, own = self.positive.marginal(k), zeros.positive_odds(odds, self._odds[k])
            columns.append(
                np.where(own < 0, law.ppf(special.expit(own)), law.isf(special.expit(-own)))
            )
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
        share = tail_share(confidence)
        return self.ppf(share), self.isf(share)

    def support(self) -> tuple[Array, Array]:
        """Return the lower and the upper end of each coordinate's range."""
        return self.positive.support()

    def mean(self, trim: float | tuple[float, float] | None = None) -> Array:
        """Return the means, or those between quantiles of the whole law."""
        levels = checked_trim(trim)
        low, high, share = zeros.positive_trim(levels, self._odds)
        trims = {k: (low[k], high[k]) for k in np.flatnonzero(share).tolist()}
        means, reasons = trimmed_means(self.positive, trims)
        warn_no_mean(reasons, levels)
        return self._shaped(share * means)

    def moment(self, h: ArrayLike) -> float:
        """Return ``E[prod(Y**h)]``, which is infinite for a negative power of a possible 0."""
        orders = arguments.vector(h, "h", self.dim)
        if ((orders < 0) & (self._odds > -np.inf)).any():
            return np.inf
        return self.positive.moment(orders) * float(special.expit(-self._odds[orders != 0]).prod())

    def _spreads(self, positive: Array) -> Array:
        """Return the standard deviations, given those of the positive values."""
        zero, spreads = special.expit(self._odds), np.array(positive, ndmin=1)
        for k in np.flatnonzero((zero > 0) & np.isfinite(spreads)).tolist():
            spreads[k] = np.hypot(spreads[k], np.sqrt(zero[k]) * self.positive.marginal(k).mean())
        return np.asarray(np.sqrt(special.expit(-self._odds)) * spreads)

    def var(self) -> Array:
        """Return the variances. One that does not exist is ``inf``, and a warning says why."""
        with np.errstate(over="ignore"):
            return self.std() ** 2

    def std(self) -> Array:
        """Return the standard deviations, the roots of `var`."""
        return self._shaped(self._spreads(self.positive.std()))

    def cov(self) -> Array:
        """Return the covariance matrix."""
        share = special.expit(-self._odds)
        positive = np.reshape(self.positive.cov(), (self.dim,) * 2)
        cov = positive * np.outer(share, share)
        np.fill_diagonal(cov, self._spreads(np.sqrt(positive.diagonal())) ** 2)
        return np.asarray(cov)[0, 0] if self.positive.univariate else np.asarray(cov)

    def corr(self) -> Array:
        """Return the correlation matrix: NaN where a variance is infinite."""
        cov = np.asarray(self.cov())
        variances = np.atleast_2d(cov).diagonal()
        spread = np.sqrt(np.where(np.isfinite(variances), variances, np.nan))
        return np.asarray(cov / np.outer(spread, spread)).reshape(cov.shape)[()]

    def marginal(self, index: int | Sequence[int]) -> ZeroAdjustedDistribution:
        """Return the law of one coordinate, or the joint law of several."""
        return ZeroAdjustedDistribution(self.positive.marginal(index), self._odds.take(index))

    def conditional(self, given: Mapping[int, float]) -> ZeroAdjustedDistribution:
        """Return the joint law of the other coordinates, given some. A 0 says nothing of them."""
        held = dict(zip(arguments.positions(given, self.dim), given.values(), strict=True))
        kept = [k for k in range(self.dim) if held.get(k) != 0 or self._odds[k] == -np.inf]
        if len(held) == self.dim:
            raise ValueError("'given' holds every coordinate, which leaves no law. Leave one out.")
        values = {kept.index(k): value for k, value in held.items() if k in kept}
        law = self.positive.marginal(kept).conditional(values)
        return ZeroAdjustedDistribution(law, np.delete(self._odds, list(held)))

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Any = None, **options: Any
    ) -> Array:
        """Return random draws, with the coordinates on a last axis."""
        rng = arguments.generator(random_state)
        draws = np.asarray(self.positive.rvs(size, rng, **options))
        return zeros.zeroed(draws, self._shaped(self._odds), rng)[()]
