"""Inference from the likelihood itself: ratio tests, and profiles with their intervals."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

from bcell._data.predictors import mu_alone
from bcell._estimation.fit import Fit, solve
from bcell._estimation.problem import Problem
from bcell._formula.designs import intercept_design
from bcell._inference.likelihood.nesting import check_nested
from bcell._inference.likelihood.profiles import Profile, profile_of
from bcell._util import options as _options
from bcell._util.progress import each, working

#: Log-likelihoods closer than this are the same maximum.
_SAME = 1e-3


def need_no_penalty(fit: Fit, what: str) -> None:
    """Refuse what takes the fit for a maximum of the likelihood itself."""
    if fit.problem.schema.penalized:
        raise ValueError(
            f"A fit with s() or re() maximises a penalised likelihood, so {what} has no valid "
            f"meaning for it. Use the tests in the summary, bcell.compare, bcell.cross_validate "
            f"or the intervals of get_prediction."
        )


def need_likelihood(fit: Fit, what: str) -> None:
    """Raise or warn unless twice a drop in `llf` has its chi-squared law."""
    if fit.settings.weighted:
        raise ValueError(
            f"With sampling weights llf is a pseudo-likelihood, so {what} does not apply. "
            f"Use wald_test, conf_int or bootstrap."
        )
    if not fit.outcome.converged:
        raise ValueError(f"A fit did not converge, and {what} needs the maximum. Refit it.")
    if fit.settings.cov_type != "nonrobust":
        warnings.warn(
            f"A fit has cov_type={fit.settings.cov_type!r}, but {what} assumes independent cases "
            f"and a correct model, so it may overstate the evidence. Use wald_test or "
            f"conf_int, which take the robust standard errors into account.",
            InvalidTestWarning,
            stacklevel=4,
        )


def lr_test(fit: Fit, restricted: Fit) -> tuple[float, float, int]:
    """Return the likelihood-ratio statistic, its p-value and its degrees of freedom."""
    for own in (fit, restricted):
        need_no_penalty(own, "the likelihood-ratio test")
    on_boundary = check_nested(fit.problem, restricted.problem)
    for own in (fit, restricted):
        need_likelihood(own, "the likelihood-ratio test")
    if on_boundary > 1:
        raise ValueError("Several shapes are held at a limit. Test them one at a time.")
    gain, df = (
        fit.outcome.llf - restricted.outcome.llf,
        len(fit.problem.names) - len(restricted.problem.names),
    )
    if gain < -_SAME - fit.outcome.llf_error - restricted.outcome.llf_error:
        raise ValueError(
            f"The restricted fit's llf is higher by {-gain:.3g}, so this fit is not at its "
            f"maximum. Refit it with start_params from the restricted fit."
        )
    # Rounding must not move a statistic of 0 off the mixture's atom there.
    statistic = 2 * gain if gain > 1e-7 else 0.0
    p_value = stats.chi2.sf(statistic, df)
    if on_boundary:
        p_value = (p_value + (stats.chi2.sf(statistic, df - 1) if df > 1 else not statistic)) / 2
    return statistic, float(p_value), df


def _has_intercepts(fit: Fit) -> bool:
    return all(constant is not None for constant in fit.estimate.constants)


def llnull(fit: Fit) -> float:
    """Return the log-likelihood with intercepts alone."""
    problem, layout = fit.problem, fit.problem.layout
    sample = problem.sample
    if not fit.df_model and _has_intercepts(fit) and fit.outcome.converged:
        return fit.outcome.llf
    ones, p = np.ones((len(sample.endog), 1)), layout.p
    schema = replace(problem.schema, designs=mu_alone((intercept_design(),) * p), random=())
    sample = replace(
        sample, schema=schema, rows=replace(sample.rows, designs=mu_alone((ones,) * p))
    )
    layout = layout.without("mu", *layout.with_slopes)
    null = solve(Problem(schema, layout, problem.normalizer, sample), False)[1]
    if not null.converged:
        message = (
            "The model without covariates could not be fitted, so llnull, llr and llr_pvalue "
            "are NaN. This fit is unaffected. Test its slopes with wald_test_terms instead."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return null.llf if null.converged else math.nan


def has_null_test(fit: Fit) -> bool:
    """Tell whether the ratio against `llnull` has a chi-squared law."""
    need_no_penalty(fit, "llr_pvalue")
    regular = fit.outcome.converged and not fit.settings.weighted
    return bool(regular and fit.df_model and _has_intercepts(fit))


def _report(profile: Profile) -> None:
    fit = profile.fit
    problems = []
    if profile.failed:
        values = ", ".join(f"{value:.4g}" for value in sorted(profile.failed))
        problems.append(
            f"The fit did not converge with {profile.name} held at {values}, so the profile "
            f"is NaN there. Its other values stand; an end of the interval near these is in "
            f"doubt, and a bootstrap can check it."
        )
    if (gain := profile.highest - fit.outcome.llf) > _SAME + 2 * fit.outcome.llf_error:
        problems.append(
            f"The profile of {profile.name} rises {gain:.3g} above llf, so another value of it "
            f"fits better than the estimate, and neither the estimates nor the interval should "
            f"be reported yet. Refit with it fixed where profile() is highest, or with "
            f"start_params near there."
        )
    if problems:
        warnings.warn(" ".join(problems), ConvergenceWarning, stacklevel=4)


def profile_table(fit: Fit, parameter: str | int, values: Any) -> pd.DataFrame:
    """Return the profile log-likelihood at some values, or around the estimate."""
    need_no_penalty(fit, "a profile")
    profile = profile_of(fit, parameter)
    if np.iterable(values):
        _options.FITS.check(length_hint(values), "values")
    points = profile.grid() if values is None else np.array(values, dtype=float, ndmin=1)
    if points.ndim != 1:
        raise ValueError(f"values has shape {points.shape}. Give one list of numbers.")
    llf, estimate = np.empty(len(points)), profile.value(profile.centre)
    # Going outwards lets each refit start from its neighbour.
    order = np.argsort(np.abs(np.arctan(points) - math.atan(estimate)))
    llf[order] = each(profile.llf, points[order].tolist(), "profile")
    _report(profile)
    return pd.DataFrame({"value": points, "llf": llf})


def profile_interval(fit: Fit, parameter: str | int, alpha: float) -> tuple[float, float]:
    """Return the ends of the values at which the profile is not significantly down."""
    need_no_penalty(fit, "a profile interval")
    drop, profile = stats.chi2.isf(_options.significance(alpha), 1) / 2, profile_of(fit, parameter)
    need_likelihood(fit, "a profile interval")
    with working("profile interval"):
        ranges = profile.ranges(float(drop))
    _report(profile)
    if len(ranges) > 1:
        listed = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in ranges)
        warnings.warn(
            f"Quite different values of {profile.name} fit about equally well (the likelihood "
            f"has separate modes): the data allow {listed}. The interval spans them all and "
            f"can be reported, but the estimate alone and its standard error mislead. Holding "
            f"lambda or the tails fixed usually leaves one range.",
            stacklevel=3,
        )
    return ranges[0][0], ranges[-1][1]
