"""Inference from the likelihood itself: ratio tests and profiles."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from bcell import options
from bcell._inputs import mu_alone
from bcell.fitted import Fitted
from bcell.nesting import check_nested
from bcell.problem import Problem
from bcell.profiles import Profile

#: Log-likelihoods closer than this are the same maximum.
_SAME = 1e-3


class Inferring(Fitted):
    """Likelihood-ratio tests and profile likelihoods."""

    def _need_likelihood(self, what: str) -> None:
        """Raise or warn unless twice a drop in `llf` has its chi-squared law."""
        if self._weighted:
            raise ValueError(
                f"With sampling weights llf is a pseudo-likelihood, so {what} does not apply. "
                f"Use wald_test, conf_int or bootstrap."
            )
        if not self.converged:
            raise ValueError(f"A fit did not converge, and {what} needs the maximum. Refit it.")
        if self.cov_type != "nonrobust":
            warnings.warn(
                f"A fit has cov_type={self.cov_type!r}, but {what} assumes independent cases "
                f"and a correct model, so it may overstate the evidence. Use wald_test or "
                f"conf_int, which take the robust standard errors into account.",
                InvalidTestWarning,
                stacklevel=3,
            )

    def compare_lr_test(self, restricted: Inferring) -> tuple[float, float, int]:
        """Test a nested fit against this one by the likelihood ratio.

        The normal family lies on the boundary of the t and the slash. There the statistic
        is referred to an equal mixture of chi-squared laws on ``df - 1`` and ``df`` degrees
        of freedom.

        Parameters
        ----------
        restricted : BoxCoxEllipticalResults
            A fit to the same rows with fewer covariates, a fixed lambda or shape, a diagonal
            dispersion or the normal family. A fit that is not nested is refused.

        Returns
        -------
        lr_stat, p_value : float
        df_diff : int

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> lead = datasets.load_metals()["lead"]
        >>> t, normal = (BoxCoxElliptical(lead, family=f).fit() for f in ("t", "normal"))
        >>> statistic, p_value, df = t.compare_lr_test(normal)
        >>> df
        1
        """
        if not isinstance(restricted, Inferring):
            raise TypeError(
                f"restricted must be the result of BoxCoxElliptical.fit, but is a "
                f"{type(restricted).__name__}. To test for association, fit with diagonal=True."
            )
        on_boundary = check_nested(self.model._problem, restricted.model._problem)
        for results in (self, restricted):
            results._need_likelihood("the likelihood-ratio test")
        if on_boundary > 1:
            raise ValueError("Several shapes are held at a limit. Test them one at a time.")
        gain, df = self.llf - restricted.llf, self.df_modelwc - restricted.df_modelwc
        if gain < -_SAME - self._fit.llf_error - restricted._fit.llf_error:
            raise ValueError(
                f"The restricted fit's llf is higher by {-gain:.3g}, so this fit is not at its "
                f"maximum. Refit it with start_params from the restricted fit."
            )
        # Rounding must not move a statistic of 0 off the mixture's atom there.
        statistic = 2 * gain if gain > 1e-7 else 0.0
        p_value = stats.chi2.sf(statistic, df)
        if on_boundary:
            p_value = (
                p_value + (stats.chi2.sf(statistic, df - 1) if df > 1 else not statistic)
            ) / 2
        return statistic, float(p_value), df

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with intercepts alone, in log mu and in the dispersion.

        The family, any fixed values, the offset and the weights stay. It is fitted on first use.
        """
        problem, p = self.model._problem, self._layout.p
        if not self.df_model and self.k_constant == p and self.converged:
            return self.llf
        ones = np.ones((len(problem.sample.endog), 1))
        rows = replace(problem.sample.rows, designs=mu_alone((ones,) * p))
        layout = replace(self._layout, widths=(1,) * p, slopes=0)
        null = Problem(replace(problem.sample, rows=rows), layout, problem.normalizer)
        fit = null.solve(errors=False)
        if not fit.converged:
            message = (
                "The model without covariates could not be fitted, so llnull, llr and llr_pvalue "
                "are NaN. This fit is unaffected. Test its slopes with wald_test_terms instead."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return fit.llf if fit.converged else math.nan

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`; NaN unless it has a chi-squared law.

        That takes a converged fit with intercepts and slopes, and without sampling weights.
        """
        nested = self.df_model and self.k_constant == self._layout.p
        if self._weighted or not self.converged or not nested:
            return math.nan
        self._need_likelihood("llr_pvalue")
        return float(stats.chi2.sf(self.llr, self.df_model))

    def _profile(self, parameter: str | int) -> Profile:
        at = self._position(parameter)
        bse = float(np.asarray(self.bse)[at])
        return Profile(self.model._problem, self._fit, at, self._names[at], bse)

    def _report(self, profile: Profile) -> None:
        problems = []
        if profile.failed:
            values = ", ".join(f"{value:.4g}" for value in sorted(profile.failed))
            problems.append(
                f"The fit did not converge with {profile.name} held at {values}, so the profile "
                f"is NaN there. Its other values stand; an end of the interval near these is in "
                f"doubt, and a bootstrap can check it."
            )
        if (gain := profile.highest - self.llf) > _SAME + 2 * self._fit.llf_error:
            problems.append(
                f"The profile of {profile.name} rises {gain:.3g} above llf, so another value of it "
                f"fits better than the estimate, and neither the estimates nor the interval should "
                f"be reported yet. Refit with it fixed where profile() is highest, or with "
                f"start_params near there."
            )
        if problems:
            warnings.warn(" ".join(problems), ConvergenceWarning, stacklevel=3)

    def profile(self, parameter: str | int, values: Any = None) -> pd.DataFrame:
        """Return the log-likelihood, maximised over the rest, at values of one parameter.

        Parameters
        ----------
        parameter : str
            The name of an estimated lambda or shape, such as ``"lambda[lead]"`` or ``"df"``.
        values : array_like, optional
            By default up to 21, reaching about 3.5 standard errors on each side.

        Returns
        -------
        DataFrame
            Columns ``value`` and ``llf``. A refit that fails gives NaN and a warning.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical(datasets.load_metals()["lead"][:300]).fit()
        >>> bool(res.profile("lambda[lead]", [-0.5, 0, 0.5])["llf"].max() < res.llf)
        True
        """
        profile = self._profile(parameter)
        points = profile.grid() if values is None else np.array(values, dtype=float, ndmin=1)
        if points.ndim != 1:
            raise ValueError(f"values has shape {points.shape}. Give one list of numbers.")
        llf, estimate = np.empty(len(points)), profile.value(profile.centre)
        # Going outwards lets each refit start from its neighbour.
        for i in np.argsort(np.abs(np.arctan(points) - math.atan(estimate))):
            llf[i] = profile.llf(float(points[i]))
        self._report(profile)
        return pd.DataFrame({"value": points, "llf": llf})

    def profile_interval(self, parameter: str | int, alpha: float = 0.05) -> tuple[float, float]:
        """Return the profile-likelihood interval of a lambda or a shape.

        Parameters
        ----------
        parameter : str
            As in `profile`.
        alpha : float, default 0.05
            0.05 gives a 95% interval.

        Returns
        -------
        lower, upper : float
            An end that the data do not bound is the limit of the range, such as ``inf`` for df.
            If the confidence set has separate pieces the interval spans them, with a warning.

        Examples
        --------
        >>> from bcell import BoxCoxElliptical, datasets
        >>> res = BoxCoxElliptical(datasets.load_metals()["lead"][:300]).fit()
        >>> lower, upper = res.profile_interval("lambda[lead]")
        >>> bool(lower < res.lmbda["lead"] < upper)
        True
        """
        drop, profile = stats.chi2.isf(options.significance(alpha), 1) / 2, self._profile(parameter)
        self._need_likelihood("a profile interval")
        ranges = profile.ranges(float(drop))
        self._report(profile)
        if len(ranges) > 1:
            listed = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in ranges)
            warnings.warn(
                f"Quite different values of {profile.name} fit about equally well (the likelihood "
                f"has separate modes): the data allow {listed}. The interval spans them all and "
                f"can be reported, but the estimate alone and its standard error mislead. Holding "
                f"lambda or the tails fixed usually leaves one range.",
                stacklevel=2,
            )
        return ranges[0][0], ranges[-1][1]
