"""Likelihood-ratio tests, against a restricted fit or against the model with intercepts alone."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell._data.predictors import mu_alone
from bcell._data.sample import Sample
from bcell._estimation.fit import Fit
from bcell._estimation.fitting import fit_with_defaults
from bcell._estimation.problem import Problem
from bcell._formula.designs import intercept_design
from bcell._inference.likelihood.nesting import check_nested
from bcell._inference.likelihood.validity import (
    SAME_MAXIMUM,
    require_maximum_likelihood,
    require_unpenalized,
)
from bcell._util.messages import warn

#: A smaller gain in log-likelihood is rounding, which must not move a statistic of 0 off the atom
#: that its law has there when a shape is at a limit.
_NO_GAIN = 1e-7


def lr_test(fit: Fit, restricted: Fit) -> tuple[float, float, int]:
    """Return the statistic ``2 (llf - restricted llf)``, its p-value and its degrees of freedom.

    The degrees of freedom are the difference in the numbers of free parameters. The statistic is
    referred to a chi-squared law, or to a mixture of two if `restricted` holds a shape at a limit.
    """
    method = "the likelihood-ratio test"
    require_unpenalized(fit, method)
    require_unpenalized(restricted, method)
    shapes_at_limit = check_nested(fit.problem, restricted.problem)
    require_maximum_likelihood(fit, method)
    require_maximum_likelihood(restricted, method)
    if shapes_at_limit > 1:
        raise ValueError("Several shapes are held at a limit. Test them one at a time.")

    gain = fit.outcome.llf - restricted.outcome.llf
    if gain < -SAME_MAXIMUM - fit.outcome.llf_error - restricted.outcome.llf_error:
        raise ValueError(
            f"The restricted fit's llf is higher by {-gain:.3g}, so this fit is not at its "
            f"maximum. Refit it with start_params from the restricted fit."
        )
    statistic = 2 * gain if gain > _NO_GAIN else 0.0
    df = len(fit.problem.names) - len(restricted.problem.names)
    if shapes_at_limit:
        return statistic, _pvalue_at_limit(statistic, df), df
    return statistic, float(stats.chi2.sf(statistic, df)), df


def _pvalue_at_limit(statistic: float, df: int) -> float:
    """Return the p-value when one restricted parameter lies on the boundary of its range.

    The statistic's law is then an equal mixture of chi-squared laws on ``df`` and ``df - 1``
    degrees of freedom (Self and Liang 1987). That on 0 degrees of freedom is an atom at 0.
    """
    if df > 1:
        tail_of_fewer = stats.chi2.sf(statistic, df - 1)
    else:
        tail_of_fewer = 1.0 if statistic == 0 else 0.0
    return float((stats.chi2.sf(statistic, df) + tail_of_fewer) / 2)


def llnull(fit: Fit) -> float:
    """Return the log-likelihood with intercepts alone, or NaN if that model cannot be fitted."""
    # This refuses every fit without its data, even one that is its own null model.
    sample = fit.problem.sample
    is_null_model = not fit.df_model and _has_intercepts(fit)
    if is_null_model and fit.outcome.converged:
        return fit.outcome.llf

    _, outcome = fit_with_defaults(_intercepts_alone(fit.problem, sample), errors=False)
    if outcome.converged:
        return outcome.llf
    warn(
        "The model without covariates could not be fitted, so llnull, llr and llr_pvalue "
        "are NaN. This fit is unaffected. Test its slopes with wald_test_terms instead.",
        ConvergenceWarning,
    )
    return math.nan


def has_null_test(fit: Fit) -> bool:
    """Tell whether the ratio against `llnull` has a chi-squared law.

    It has none if the fit did not converge, has sampling weights, has no slopes, or lacks an
    intercept that the null model has.
    """
    require_unpenalized(fit, "llr_pvalue")
    is_maximum_likelihood = fit.outcome.converged and not fit.settings.weighted
    return bool(is_maximum_likelihood and fit.df_model and _has_intercepts(fit))


def _intercepts_alone(problem: Problem, sample: Sample) -> Problem:
    """Return the same model on the same cases, with no covariates in any parameter."""
    p = problem.layout.p
    ones = np.ones((len(sample.endog), 1))
    schema = replace(problem.schema, designs=mu_alone((intercept_design(),) * p), random=())
    rows = replace(sample.rows, designs=mu_alone((ones,) * p))
    layout = problem.layout.without("mu", *problem.layout.with_slopes)
    return Problem(schema, layout, problem.normalizer, replace(sample, schema=schema, rows=rows))


def _has_intercepts(fit: Fit) -> bool:
    """Tell whether the covariates of every response's mu span a constant."""
    return all(constant is not None for constant in fit.estimate.constants)
