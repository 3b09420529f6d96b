"""The Box-Cox elliptical law."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions.frozen import arguments
from bcell._distributions.frozen.base import Frozen
from bcell._distributions.frozen.truncated import TruncatedEllipticalDistribution
from bcell._distributions.moments import mixed as mixed_moments
from bcell._distributions.moments.means import Trim, checked_trim, log_means, warn_no_mean
from bcell._distributions.moments.variances import relative_variances
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array
from bcell.families._registry import resolve
from bcell.families.base import Family
from bcell.transform import to_log


class BoxCoxEllipticalDistribution(Frozen):
    """The law of positive ``Y`` whose Box-Cox transform is elliptical, truncated to its range.

    Parameters
    ----------
    mu : float or array_like, (p,)
        The positive scales, to which all quantiles are proportional. They are the medians if
        every `lmbda` is 0. A number gives a univariate law, whose methods work element by
        element.
    lmbda : float or array_like, (p,)
        The powers of ``((Y / mu)**lmbda - 1) / lmbda``.
    dispersion : array_like, (p, p)
        The dispersion matrix of that transform, symmetric and positive definite.
    family : Family or "normal", default "normal"
        The density generator, with its shape parameters set.

    Examples
    --------
    >>> from bcell import BoxCoxEllipticalDistribution, families
    >>> law = BoxCoxEllipticalDistribution(
    ...     [5, 4], [-1, 0.5], [[0.6, 0.2], [0.2, 0.8]], family=families.StudentT(6)
    ... )
    >>> law.median().round(2)
    array([4.51, 3.93])
    >>> law.marginal(0).ppf([0.25, 0.9]).round(2)
    array([ 3.1 , 15.41])
    >>> law.conditional({1: 9.0}).median().round(2)
    array([5.41])
    >>> law.rvs(3, random_state=0).shape
    (3, 2)
    """

    _log_nu: Array  #: for each coordinate kept

    def __init__(
        self,
        mu: ArrayLike,
        lmbda: ArrayLike,
        dispersion: ArrayLike,
        family: Family | str = "normal",
    ) -> None:
        scales = arguments.centre(mu, "mu")
        p = scales.size
        self._log_nu = arguments.positive(scales, "mu").reshape(p)
        powers = arguments.vector(lmbda, "lmbda", p)
        scale, corr = arguments.scale_and_corr(dispersion, p)
        self._given = {
            "mu": scales.reshape(p),
            "dispersion": np.array(dispersion, float).reshape(p, p),
        }
        self._family = resolve(family)
        self._keep, self._univariate = list(range(p)), scales.ndim == 0
        self._batch = TruncatedLaws.boxcox(
            self._family.law(p), corr, np.zeros(p), scale[None], powers
        )

    @classmethod
    def from_truncated(
        cls, law: TruncatedEllipticalDistribution, mu: ArrayLike = 1
    ) -> BoxCoxEllipticalDistribution:
        """Return the law of ``Y``, given that of ``boxcox(Y, lmbda, mu)``.

        Parameters
        ----------
        law : TruncatedEllipticalDistribution
            Its centre may lie anywhere. Its rectangle is the range of the transformation, and
            so sets the powers: ``lower = -1 / lmbda`` for a positive one, ``upper = -1 / lmbda``
            for a negative one, and two open sides for 0.
        mu : float or array_like, default 1
            The scales in the transformation.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution, TruncatedEllipticalDistribution
        >>> w = TruncatedEllipticalDistribution(loc=2, dispersion=1, lower=-2)
        >>> BoxCoxEllipticalDistribution.from_truncated(w)
        BoxCoxEllipticalDistribution(mu=4., lmbda=0.5, dispersion=0.25, family=Normal())
        """
        if not isinstance(law, TruncatedEllipticalDistribution):
            raise TypeError(
                f"'law' is a {type(law).__name__}. Give a TruncatedEllipticalDistribution."
            )
        out = cls._like(law)
        batch = out._batch
        low, high = batch.lower, batch.upper
        wrong = (low >= 0) | (high <= 0) | (np.isfinite(low) & np.isfinite(high))
        if wrong.any():
            k = int(np.argmax(wrong))
            raise ValueError(
                f"The interval ({low[k]:g}, {high[k]:g}) is not the range of a Box-Cox "
                f"transformation. Truncate each coordinate on at most one side, at -1 / lmbda: "
                f"from below if lmbda > 0, and from above if lmbda < 0."
            )
        out._log_nu = arguments.positive(arguments.vector(mu, "mu", law.dim), "mu")
        lmbda = -1 / low - 1 / high
        out._batch = TruncatedLaws.boxcox(batch.law, batch.corr, batch.centre, batch.scale, lmbda)
        return out

    def _inward(self, x: Array, own: Sequence[int]) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(x, 0)) - self._log_nu[list(own)])

    def _outward(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(t + self._log_nu))

    def _log_slope(self, x: Array) -> Array:
        return np.asarray(-np.log(x).sum(axis=1))

    def _log_variances(self) -> tuple[Array, list[str]]:
        log_means, logs, causes = relative_variances(self._batch, self._keep)
        return logs + 2 * (log_means + self._log_nu), causes

    def _part(
        self, own: Sequence[int], batch: TruncatedLaws, keep: list[int]
    ) -> BoxCoxEllipticalDistribution:
        other = super()._part(own, batch, keep)
        other._log_nu = self._log_nu[list(own)]
        return other

    @property
    def _powers(self) -> Array:
        assert self._batch.lmbda is not None
        return self._batch.lmbda

    def _stretch(self, name: str) -> Array:
        """Return ``1 + lmbda * centre``, by which a change of `mu` moves the centre to 0."""
        self._require_whole(name)
        stretch = (1 + self._powers * self._batch.centre[0])[self._keep]
        if not (stretch > 1e-15).all():
            raise AttributeError(
                f"This law has no '{name}': its centre lies on or beyond the end of the "
                f"transformation's range. Use median() and cv() to describe it."
            )
        return np.asarray(stretch)

    @property
    def mu(self) -> Array:
        """The scales."""
        if self._given:
            return self._shaped(self._given["mu"].copy())
        self._stretch("mu")
        return self._shaped(self._outward(to_log(self._batch.centre[0], self._powers)[self._keep]))

    @property
    def lmbda(self) -> Array:
        """The powers."""
        return self._shaped(self._powers[self._keep])

    @property
    def dispersion(self) -> Array:
        """The dispersion matrix."""
        if self._given:
            return self._shaped(self._given["dispersion"].copy(), 2)
        scale = self._batch.scale[0, self._keep] / self._stretch("dispersion")
        corr = self._batch.corr[np.ix_(self._keep, self._keep)]
        return self._shaped(corr * np.outer(scale, scale), 2)

    def rescale(self, factors: ArrayLike) -> BoxCoxEllipticalDistribution:
        """Return the law of ``factors * Y``, for positive factors.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> BoxCoxEllipticalDistribution(2, 0.5, 0.25).rescale(10)
        BoxCoxEllipticalDistribution(mu=20., lmbda=0.5, dispersion=0.25, family=Normal())
        """
        logs = arguments.positive(arguments.vector(factors, "factors", self.dim), "factors")
        other = self._part(range(self.dim), self._batch, self._keep)
        other._log_nu = self._log_nu + logs
        return other

    def power(self, exponents: ArrayLike) -> BoxCoxEllipticalDistribution:
        """Return the law of ``Y**exponents``, for exponents of either sign.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> BoxCoxEllipticalDistribution(2, 0.5, 0.25).power(-2)
        BoxCoxEllipticalDistribution(mu=0.25, lmbda=-0.25, dispersion=1., family=Normal())
        """
        batch, by = self._batch, np.ones(self._batch.p)
        by[self._keep] = arguments.vector(exponents, "exponents", self.dim)
        if not by.all():
            raise ValueError(
                "'exponents' holds 0, which makes a response constant. Drop it with marginal()."
            )
        corr, scale = batch.corr * np.sign(np.outer(by, by)), batch.scale * np.abs(by)
        batch = TruncatedLaws.boxcox(batch.law, corr, batch.centre * by, scale, self._powers / by)
        other = self._part(range(self.dim), batch, self._keep)
        other._log_nu = self._log_nu * by[self._keep]
        return other

    def cv(self) -> Array:
        """Return each response's coefficient of variation, ``0.75 * IQR / median``."""
        first, middle, third = self._log_quantiles(special.logit([0.25, 0.5, 0.75]))
        with np.errstate(over="ignore"):
            return self._shaped(0.75 * (np.expm1(third - middle) - np.expm1(first - middle)))

    def mean(self, trim: float | tuple[float, float] | None = None) -> Array:
        """Return the means. One that does not exist is ``inf``, and a warning says why.

        Parameters
        ----------
        trim : float or pair of float, optional
            Average each response below its quantile at this level, such as 0.99, or between
            its quantiles at two levels. That mean exists if the upper level is below 1.
            A lone level must exceed 0.5.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> round(float(BoxCoxEllipticalDistribution(1, 0, 2).mean()), 6)
        2.718282
        """
        levels = checked_trim(trim)
        means, reasons = trimmed_means(self, dict.fromkeys(range(self.dim), levels))
        warn_no_mean(reasons, levels)
        return self._shaped(means)

    def moment(self, h: ArrayLike) -> float:
        """Return ``E[prod(Y**h)]``. If it does not exist it is ``inf``, and a warning says why.

        Parameters
        ----------
        h : float or array_like, (p,)
            A real exponent for each response.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> law = BoxCoxEllipticalDistribution([1, 1], 0, [[2, 1], [1, 2]])
        >>> round(law.moment([1, -1]), 6)
        2.718282
        """
        orders = arguments.vector(h, "h", self.dim)
        with np.errstate(over="ignore"):
            logs = mixed_moments.log_moment(self._batch, self._keep, orders)
            return float(np.exp(logs + orders @ self._log_nu))

    def cov(self) -> Array:
        """Return the covariance matrix.

        An entry is ``inf`` if it diverges, and NaN if a mean that it needs does not exist.
        A warning says why.
        """
        log_means, relative = mixed_moments.relative_covariance(self._batch, self._keep)
        means = self._outward(log_means)
        with np.errstate(over="ignore"):
            return self._shaped(relative * means[:, None] * means, 2)

    def corr(self) -> Array:
        """Return the correlation matrix: NaN, with a warning, where a variance is infinite."""
        relative = mixed_moments.relative_covariance(self._batch, self._keep)[1]
        spread = np.sqrt(np.where(np.isfinite(np.diag(relative)), np.diag(relative), np.nan))
        corr = np.clip(relative / np.outer(spread, spread), -1, 1)
        np.fill_diagonal(corr, spread / spread)
        return self._shaped(corr, 2)

    def __repr__(self) -> str:
        return self._described("mu", "lmbda", "dispersion")


def trimmed_means(
    law: BoxCoxEllipticalDistribution, trims: Mapping[int, Trim]
) -> tuple[Array, dict[str, str]]:
    """Return each response's mean between its own levels, and by name why any is infinite.

    The mean of a response that has no entry in `trims` is 0.
    """
    logs = np.full(law.dim, -np.inf)
    reasons = {}
    for k, trim in trims.items():
        (logs[k],), reason = log_means(law._batch, law._keep[k], trim)
        if reason:
            reasons[f"response {k}"] = reason
    return law._outward(logs), reasons


def from_batch(batch: TruncatedLaws, log_nu: Array, family: Family) -> BoxCoxEllipticalDistribution:
    """Return the law of a batch of one row, whose centre may lie anywhere."""
    law = BoxCoxEllipticalDistribution.__new__(BoxCoxEllipticalDistribution)
    law._batch, law._log_nu, law._family = batch, np.array(log_nu), family
    law._keep, law._univariate = list(range(batch.p)), False
    return law
