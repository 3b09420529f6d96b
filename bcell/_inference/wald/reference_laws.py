"""The law to which the Wald statistic W of k constraints is referred.

With independent cases, W is chi-squared on k degrees of freedom, or W / k is F. A covariance from
clusters or a survey's units has only d degrees of freedom, the units less the strata. W is then
close to Hotelling's T-squared, which is far larger unless d is many times k. So the F form is the
adjusted one of Korn and Graubard (1990):

    W (d - k + 1) / (d k)  ~  F(k, d - k + 1).

For one constraint that is the square of the t test. For k > d there is no test.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from bcell._estimation.fit import Fit

#: The level at which the real size of a chi-squared test is examined.
_NOMINAL_SIZE = 0.05
#: The test misleads if it rejects a true null more often than this, which is half as often again.
_TOLERATED_SIZE = 0.075
#: A two-way covariance is a difference, and so nearly singular by chance. Even the adjusted test
#: needs about this many degrees of freedom for each constraint.
_TWO_WAY_DF = 20


class JointTest(NamedTuple):
    """One joint test, with the columns of statsmodels' table of terms."""

    statistic: float
    pvalue: float
    df_constraint: float
    df_denom: float

    @classmethod
    def of(cls, test: ContrastResults, constraints: float) -> JointTest:
        """Return the row of a test of so many constraints."""
        return cls(test.statistic, float(test.pvalue), constraints, test.df_denom)


def design_df(fit: Fit) -> int | None:
    """Return d, the degrees of freedom of a covariance from clusters or a survey, or else None."""
    if fit.settings.groups is None:
        return None
    return int(fit.df_resid_inference)


def exceeds_design(fit: Fit, constraints: float) -> bool:
    """Tell whether the clusters or sampling units are too few to test so many constraints."""
    df = design_df(fit)
    return df is not None and constraints > df


def describe_design(fit: Fit) -> str:
    """Return the clause of a message that says how many degrees of freedom the design has."""
    settings = fit.settings
    units = f"{settings.groups} clusters"
    if settings.cov_type == "survey":
        units = f"{settings.groups} sampling units in {settings.strata} strata"
    return f"the {units} give {design_df(fit)} degrees of freedom"


def _adjusted_f_test(statistic: Any, constraints: float, df: int) -> ContrastResults:
    """Return Korn and Graubard's F test for d = `df`. It is NaN with more than d constraints."""
    denominator = df - constraints + 1 if constraints <= df else np.nan
    ratio = statistic * denominator / (df * constraints)
    return ContrastResults(F=ratio, df_num=constraints, df_denom=denominator)


def unadjusted_test(fit: Fit, statistic: Any, constraints: float, use_f: bool) -> ContrastResults:
    """Refer W to chi-squared, or W / k to F, as if the covariance were known."""
    if use_f:
        ratio = statistic / constraints
        return ContrastResults(F=ratio, df_num=constraints, df_denom=fit.df_resid_inference)
    return ContrastResults(statistic=statistic, df_denom=constraints, distribution="chi2")


def joint_test(fit: Fit, statistic: Any, constraints: float, use_f: bool) -> ContrastResults:
    """Return the test of a statistic from the fit's covariance. Its F form allows for a design."""
    df = design_df(fit)
    if use_f and df is not None:
        return _adjusted_f_test(statistic, constraints, df)
    return unadjusted_test(fit, statistic, constraints, use_f)


def size_caution(fit: Fit, constraints: float, use_f: bool) -> str | None:
    """Say why a joint test rejects a true null too often, or return None if it does not.

    The real size of the chi-squared test is the chance, under the adjusted F law, that W exceeds
    the chi-squared critical value.
    """
    df = design_df(fit)
    if df is None or not 1 < constraints <= df:
        return None
    two_way = fit.sandwich is not None and len(fit.sandwich.units) > 1
    if two_way and df < _TWO_WAY_DF * constraints:
        return (
            f"With two-way clustering, the p-value of a joint test of {constraints:g} constraints "
            f"may be far too small, since {describe_design(fit)}. Fit again with each of the two "
            f"variables alone as groups, and report the largest of the three p-values of f_test."
        )
    if use_f:
        return None
    critical = stats.chi2.isf(_NOMINAL_SIZE, constraints)
    size = float(_adjusted_f_test(critical, constraints, df).pvalue)
    if size <= _TOLERATED_SIZE:
        return None
    return (
        f"The p-value of a chi-squared test of {constraints:g} constraints is too small, since "
        f"{describe_design(fit)}: a test at {_NOMINAL_SIZE:.0%} rejects a true null about "
        f"{size:.0%} of the time. Use f_test, or fit with use_t=True, for the adjusted F test."
    )
