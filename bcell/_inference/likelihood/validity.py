"""The fits for which twice a drop in log-likelihood has its chi-squared law."""

from __future__ import annotations

from statsmodels.tools.sm_exceptions import InvalidTestWarning

from bcell._estimation.fit import Fit
from bcell._util.messages import warn

#: Two log-likelihoods that are closer than this belong to the same maximum.
SAME_MAXIMUM = 1e-3


def require_unpenalized(fit: Fit, method: str) -> None:
    """Refuse a fit that maximises a penalised likelihood. `method` names what was asked for."""
    if fit.problem.schema.penalized:
        raise ValueError(
            f"A fit with s() or re() maximises a penalised likelihood, so {method} has no valid "
            f"meaning for it. Use the tests in the summary, bcell.compare, bcell.cross_validate "
            f"or the intervals of get_prediction."
        )


def require_maximum_likelihood(fit: Fit, method: str) -> None:
    """Refuse a pseudo-likelihood or a fit short of its maximum, and warn of a robust covariance."""
    if fit.settings.weighted:
        raise ValueError(
            f"With sampling weights llf is a pseudo-likelihood, so {method} does not apply. "
            f"Use wald_test, conf_int or bootstrap."
        )
    if not fit.outcome.converged:
        raise ValueError(f"A fit did not converge, and {method} needs the maximum. Refit it.")
    if fit.settings.cov_type != "nonrobust":
        warn(
            f"A fit has cov_type={fit.settings.cov_type!r}, but {method} assumes independent cases "
            f"and a correct model, so it may overstate the evidence. Use wald_test or "
            f"conf_int, which take the robust standard errors into account.",
            InvalidTestWarning,
        )
