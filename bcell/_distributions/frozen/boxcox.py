"""The Box-Cox elliptical law.

Internally, with a standardised elliptical Z that is truncated so that the right side stays in the
range of the left,

    ((Y / nu)**lambda - 1) / lambda = centre + scale * Z.

The user's form has the centre 0 and ``nu = mu``. A conditional law, or a fitted one, has another
centre. With the *stretch* ``c = 1 + lambda * centre``, it is the user's form with

    mu = nu * c**(1 / lambda),    and the scale ``scale / c``.

Where lambda is 0 that mu is ``nu * exp(centre)``. If c is not positive the law still exists, but
has no such parameters.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._distributions.frozen import arguments
from bcell._distributions.frozen.base import Frozen
from bcell._distributions.frozen.truncated import TruncatedEllipticalDistribution
from bcell._distributions.moments.advice import warn_no_mean
from bcell._distributions.moments.means import log_means
from bcell._distributions.moments.mixed import log_moment, relative_covariance
from bcell._distributions.moments.trims import Trim, checked_trim
from bcell._distributions.moments.variances import relative_variances
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array
from bcell.families._registry import resolve
from bcell.families.base import Family
from bcell.transform import to_log

#: A stretch no larger than this is 0 but for rounding.
_LEAST_STRETCH = 1e-15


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

    #: One row of the internal form, for p responses. Its `centre` and `scale` are (1, p), its
    #: `lmbda` is (p,), and its `corr`, the correlation matrix of Z, is (p, p).
    _batch: TruncatedLaws
    #: The positions of this law's `dim` responses in the batch. A margin leaves the other truncated
    #: responses there, and integrates them out.
    _keep: list[int]
    _log_nu: Array  #: (dim,), for the responses in `_keep`

    def __init__(
        self,
        mu: ArrayLike,
        lmbda: ArrayLike,
        dispersion: ArrayLike,
        family: Family | str = "normal",
    ) -> None:
        scales = arguments.number_or_vector(mu, "mu")
        p = scales.size
        self._log_nu = arguments.log_scales(scales, "mu").reshape(p)
        powers = arguments.vector(lmbda, "lmbda", p)
        scale, corr = arguments.scale_and_corr(dispersion, p)
        self._stated = {
            "mu": scales.reshape(p),
            "dispersion": np.array(dispersion, float).reshape(p, p),
        }
        self._family = resolve(family)
        self._keep = list(range(p))
        self._univariate = scales.ndim == 0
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
        boxcox = cls._like(law)
        batch = boxcox._batch
        low = batch.lower
        high = batch.upper
        is_wrong = (low >= 0) | (high <= 0) | (np.isfinite(low) & np.isfinite(high))
        if is_wrong.any():
            k = int(np.argmax(is_wrong))
            raise ValueError(
                f"The interval ({low[k]:g}, {high[k]:g}) is not the range of a Box-Cox "
                f"transformation. Truncate each coordinate on at most one side, at -1 / lmbda: "
                f"from below if lmbda > 0, and from above if lmbda < 0."
            )
        boxcox._log_nu = arguments.log_scales(arguments.vector(mu, "mu", law.dim), "mu")
        # An open side adds 0.
        lmbda = -1 / low - 1 / high
        boxcox._batch = TruncatedLaws.boxcox(
            batch.law, batch.corr, batch.centre, batch.scale, lmbda
        )
        return boxcox

    def _to_t(self, x: Array, coordinates: Sequence[int]) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(x, 0)) - self._log_nu[list(coordinates)])

    def _from_t(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(t + self._log_nu))

    def _log_jacobian(self, x: Array) -> Array:
        return np.asarray(-np.log(x).sum(axis=1))

    def _log_variances(self) -> tuple[Array, list[str]]:
        """Return the log variances, and why any is infinite.

        Each is the relative variance ``var(Y) / E[Y]**2``, times ``(nu E[Y / nu])**2``.
        """
        # The first two are log E[Y / nu] and the log relative variance, both (dim,).
        log_mean_ratios, log_relative, causes = relative_variances(self._batch, self._keep)
        return log_relative + 2 * (log_mean_ratios + self._log_nu), causes

    def _derived(
        self, coordinates: Sequence[int], batch: TruncatedLaws, keep: list[int]
    ) -> BoxCoxEllipticalDistribution:
        law = super()._derived(coordinates, batch, keep)
        law._log_nu = self._log_nu[list(coordinates)]
        return law

    @property
    def _powers(self) -> Array:
        """The lambda of every coordinate of the batch, kept or not."""
        assert self._batch.lmbda is not None
        return self._batch.lmbda

    @property
    def _stretch(self) -> Array:
        """``1 + lmbda * centre``, for each coordinate kept."""
        return np.asarray((1 + self._powers * self._batch.centre[0])[self._keep])

    def _require_users_form(self, name: str) -> None:
        """Refuse the parameter `name` of a law that no change of `mu` centres on 0."""
        self._require_whole(name)
        if not (self._stretch > _LEAST_STRETCH).all():
            raise AttributeError(
                f"This law has no '{name}': its centre lies on or beyond the end of the "
                f"transformation's range. Use median() and cv() to describe it."
            )

    @property
    def mu(self) -> Array:
        """The scales."""
        if self._stated:
            return self._shaped(self._stated["mu"].copy())
        self._require_users_form("mu")
        t_at_centre = to_log(self._batch.centre[0], self._powers)
        return self._shaped(self._from_t(t_at_centre[self._keep]))

    @property
    def lmbda(self) -> Array:
        """The powers."""
        return self._shaped(self._powers[self._keep])

    @property
    def dispersion(self) -> Array:
        """The dispersion matrix."""
        if self._stated:
            return self._shaped(self._stated["dispersion"].copy(), 2)
        self._require_users_form("dispersion")
        scale = self._batch.scale[0, self._keep] / self._stretch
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
        factors = arguments.vector(factors, "factors", self.dim)
        law = self._derived(range(self.dim), self._batch, self._keep)
        law._log_nu = self._log_nu + arguments.log_scales(factors, "factors")
        return law

    def power(self, exponents: ArrayLike) -> BoxCoxEllipticalDistribution:
        """Return the law of ``Y**exponents``, for exponents of either sign.

        Examples
        --------
        >>> from bcell import BoxCoxEllipticalDistribution
        >>> BoxCoxEllipticalDistribution(2, 0.5, 0.25).power(-2)
        BoxCoxEllipticalDistribution(mu=0.25, lmbda=-0.25, dispersion=1., family=Normal())
        """
        a = np.ones(self._batch.p)
        a[self._keep] = arguments.vector(exponents, "exponents", self.dim)
        if not a.all():
            raise ValueError(
                "'exponents' holds 0, which makes a response constant. Drop it with marginal()."
            )
        # The transform of Y**a with the power lambda / a is a times that of Y with lambda.
        batch = TruncatedLaws.boxcox(
            self._batch.law,
            corr=self._batch.corr * np.sign(np.outer(a, a)),
            centre=self._batch.centre * a,
            scale=self._batch.scale * np.abs(a),
            lmbda=self._powers / a,
        )
        law = self._derived(range(self.dim), batch, self._keep)
        law._log_nu = self._log_nu * a[self._keep]
        return law

    def cv(self) -> Array:
        """Return each response's coefficient of variation, ``0.75 * IQR / median``."""
        # These are quantiles of t = log(y / nu), so nu cancels in their differences.
        lower, median, upper = self._quantiles_of_t(special.logit([0.25, 0.5, 0.75]))
        with np.errstate(over="ignore"):
            return self._shaped(0.75 * (np.expm1(upper - median) - np.expm1(lower - median)))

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
            logs = log_moment(self._batch, self._keep, orders)  # of Y / nu
            return float(np.exp(logs + orders @ self._log_nu))

    def cov(self) -> Array:
        """Return the covariance matrix.

        An entry is ``inf`` if it diverges, and NaN if a mean that it needs does not exist.
        A warning says why.
        """
        # These are log E[Y / nu], and the matrix of cov(Y_i, Y_j) / (E[Y_i] E[Y_j]).
        log_mean_ratios, relative = relative_covariance(self._batch, self._keep)
        means = self._from_t(log_mean_ratios)
        with np.errstate(over="ignore"):
            return self._shaped(relative * means[:, None] * means, 2)

    def corr(self) -> Array:
        """Return the correlation matrix: NaN, with a warning, where a variance is infinite."""
        _, relative = relative_covariance(self._batch, self._keep)
        variances = np.diag(relative)
        spread = np.sqrt(np.where(np.isfinite(variances), variances, np.nan))
        corr = np.clip(relative / np.outer(spread, spread), -1, 1)
        np.fill_diagonal(corr, spread / spread)  # 1, or NaN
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
        of_batch, reason = log_means(law._batch, law._keep[k], trim)  # of Y / nu, (1,)
        logs[k] = of_batch[0]
        if reason:
            reasons[f"response {k}"] = reason
    return law._from_t(logs), reasons


def from_batch(batch: TruncatedLaws, log_nu: Array, family: Family) -> BoxCoxEllipticalDistribution:
    """Return the law of a batch of one row, whose centre may lie anywhere."""
    law = BoxCoxEllipticalDistribution.__new__(BoxCoxEllipticalDistribution)
    law._batch = batch
    law._log_nu = np.array(log_nu)
    law._family = family
    law._keep = list(range(batch.p))
    law._univariate = False
    return law
