"""The frozen law of responses that may be 0."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions import arguments, zeros
from bcell._distributions.algebra import groups
from bcell._distributions.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.means import checked_trim
from bcell._typing import Array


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

    def mean(self, trim: float | tuple[float, float] | None = None) -> Array:
        """Return the means, or those between quantiles of the whole law."""
        means = [
            share * self.positive.marginal(k).mean((low, high)) if share else 0.0
            for k, (low, high, share) in enumerate(
                zip(*zeros.positive_trim(checked_trim(trim), self._odds), strict=True)
            )
        ]
        return self._shaped(np.array(means))

    def moment(self, h: ArrayLike) -> float:
        """Return ``E[prod(Y**h)]``, which is infinite for a negative power of a possible 0."""
        orders = arguments.vector(h, "h", self.dim)
        if ((orders < 0) & (self._odds > -np.inf)).any():
            return np.inf
        return self.positive.moment(orders) * float(special.expit(-self._odds[orders != 0]).prod())

    def cov(self) -> Array:
        """Return the covariance matrix."""
        share, means = special.expit(-self._odds), np.ravel(self.positive.mean())
        cov = np.reshape(self.positive.cov(), (self.dim,) * 2) * np.outer(share, share)
        for k in np.flatnonzero(share < 1):
            cov[k, k] = cov[k, k] / share[k] + share[k] * (1 - share[k]) * means[k] ** 2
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
