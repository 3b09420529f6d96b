"""The p-value and the interval of each parameter by itself, and the table of ratios of medians."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from bcell._estimation.fit import Fit
from bcell._typing import Array


def pvalues(fit: Fit) -> Array:
    """Return the two-sided p-value of each parameter against 0, from the normal or the t law."""
    statistics = np.abs(fit.estimate.params / fit.estimate.bse)
    if fit.settings.use_t:
        tail = special.stdtr(fit.df_resid_inference, -statistics)
    else:
        tail = special.ndtr(-statistics)
    return np.asarray(2 * tail)


def conf_int(fit: Fit, alpha: float) -> Array:
    """Return each parameter's interval, ``estimate -/+ critical * bse``, as (parameters, 2).

    A strongly truncated fit can have a rival: a second, milder maximum that is nearly as high.
    The intervals then span those at both maxima, unless the rival is more than ``critical**2``
    lower in log-likelihood. The reason is that the lead of a wrong maximum in log-likelihood is
    roughly normal, with some variance v and the mean -v / 2. Whatever v is, it then exceeds c with
    a probability of at most ``Phi(-sqrt(2 c))``, for the normal cdf Phi. At ``c = critical**2``
    that is far below alpha.
    """
    critical = fit.critical(alpha)
    intervals = _symmetric_intervals(fit.estimate.params, fit.estimate.bse, critical)
    outcome = fit.outcome
    if not (outcome.rival_bse and outcome.rival_drop < critical**2):
        return intervals

    # A parameter that is at a limit in the rival counts with its value alone.
    rival_errors = np.nan_to_num(outcome.rival_bse)
    at_rival = _symmetric_intervals(np.array(outcome.rival_params), rival_errors, critical)
    lower = np.minimum(intervals[:, 0], at_rival[:, 0])
    upper = np.maximum(intervals[:, 1], at_rival[:, 1])
    return np.column_stack([lower, upper])


def _symmetric_intervals(estimates: Array, errors: Array, critical: float) -> Array:
    margins = critical * errors
    return np.column_stack([estimates - margins, estimates + margins])


def median_ratios(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return ``exp(beta)`` for every slope of log mu, with its interval and p-value.

    Every quantile is mu times a constant, so ``exp(beta)`` is a ratio of medians as long as that
    constant is the same for all cases. The column "exact" says where it is.
    """
    keys: list[tuple[Hashable, str]] = []
    positions = []
    exact = []
    for response, design in enumerate(fit.problem.schema.location):
        constant = fit.estimate.constants[response]
        proportional = _median_is_proportional_to_mu(fit, response)
        # A covariate that a smooth reads too has no single ratio.
        shared_with_smooth = set(design.columns_beside_smooths)
        for column, name in enumerate(design.names):
            position = fit.problem.layout.public_index["mu"][response, column]
            # Columns that add up to the intercept stand for levels, not for ratios.
            in_intercept = constant is not None and constant[column] != 0
            if in_intercept or fit.problem.in_smooth[position]:
                continue
            keys.append((fit.problem.schema.labels[response], name))
            positions.append(position)
            exact.append(proportional and name not in shared_with_smooth)

    log_ratios = np.column_stack([fit.estimate.params, conf_int(fit, alpha)])[positions]
    with np.errstate(over="ignore"):
        ratios = np.exp(log_ratios)
    index = pd.MultiIndex.from_tuples(keys, names=["response", "covariate"])
    table = pd.DataFrame(ratios, index=index, columns=["ratio", "ci_lower", "ci_upper"])
    return table.assign(pvalue=pvalues(fit)[positions], exact=np.array(exact, dtype=bool))


def _median_is_proportional_to_mu(fit: Fit, response: int) -> bool:
    """Tell whether a response's median over its mu is the same for all cases.

    Zeros shift the median. So does truncation, by an amount that differs between cases if any
    parameter but mu has covariates.
    """
    layout = fit.problem.layout
    truncation_varies = bool(layout.varying) and layout.with_walls.size > 0
    return not truncation_varies and response not in layout.zero_models
