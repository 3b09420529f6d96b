"""Wald tests of linear constraints ``R params = q``, one at a time or jointly.

The covariance of the estimates is held as a root F, with ``F F'`` the covariance, so ``R F`` is a
root of the covariance of the contrasts ``R params``. A parameter at a limit of its range has a row
of NaN in F, which reaches only the contrasts that involve it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import InvalidTestWarning, ValueWarning

from bcell._estimation.fit import Fit
from bcell._inference.covariance import cov_params
from bcell._inference.wald.constraints import count_independent, linear_constraints
from bcell._inference.wald.reference_laws import (
    describe_design,
    design_df,
    exceeds_design,
    joint_test,
    size_caution,
)
from bcell._typing import Array
from bcell._util import options
from bcell._util.messages import warn

#: A smaller eigenvalue of a correlation matrix is the rounding error of 0.
_ZERO_EIGENVALUE = 1e-14
#: A singular value of a standardised root counts as 0 below this share of the largest.
_RANK_TOLERANCE = 1e-11
#: The root of a sandwich over clusters is the square root of eigenvalues, so that its zeros are
#: only about 1e-8, and it needs a wider tolerance.
_RANK_TOLERANCE_OF_CLUSTERS = 1e-6


def t_test(
    fit: Fit, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
) -> ContrastResults:
    """Test each constraint by itself, with the statistic ``(R params - q) / standard error``."""
    matrix, null_values = linear_constraints(r_matrix, fit.problem.names)
    contrasts = _estimated_contrasts(fit, matrix)
    errors = _standard_errors(_covariance_root(fit, matrix, cov_p))
    statistics = (contrasts - null_values) / np.where(errors > 0, errors, np.nan)

    common = {"effect": contrasts, "sd": errors, "df_denom": fit.df_resid_inference}
    if options.flag(use_t, "use_t", default=fit.settings.use_t):
        return ContrastResults(t=statistics, **common)
    return ContrastResults(statistic=statistics, distribution="norm", **common)


def wald_test(
    fit: Fit,
    r_matrix: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> ContrastResults:
    """Test the constraints jointly. The arguments are those of the results' method."""
    matrix, null_values = linear_constraints(r_matrix, fit.problem.names)
    use_f = options.flag(use_f, "use_f", default=fit.settings.use_t)
    if df_constraints is not None and not df_constraints > 0:
        raise ValueError(f"df_constraints must be positive, but is {df_constraints!r}.")
    if cov_p is not None and invcov is not None:
        warn("invcov takes the place of cov_p, which is not used. Pass only one.", ValueWarning)

    # Only the F form supposes that a covariance of the user's has the design's degrees of freedom.
    limited_by_design = use_f or (cov_p is None and invcov is None)
    n_constraints = df_constraints or count_independent(matrix)
    if limited_by_design and exceeds_design(fit, n_constraints):
        raise ValueError(
            f"There is no joint test of {n_constraints} constraints, since {describe_design(fit)}. "
            f"Test at most {design_df(fit)} at a time, or each alone with t_test."
        )

    if invcov is None:
        statistic, rank = wald_statistic(fit, matrix, null_values, cov_p)
    else:
        departures = _estimated_contrasts(fit, matrix) - null_values
        statistic = float(departures @ np.atleast_2d(invcov) @ departures)
        rank = len(matrix)
    if np.isnan(statistic):
        raise _no_standard_error(fit, matrix)

    df = df_constraints or rank
    caution = size_caution(fit, df, use_f)
    if limited_by_design and caution:
        warn(caution, InvalidTestWarning)
    if scalar:
        return joint_test(fit, statistic, df, use_f)
    return joint_test(fit, np.full((1, 1), statistic), df, use_f)


def wald_statistic(
    fit: Fit, matrix: Array, null_values: Array, cov_p: Any = None
) -> tuple[float, int]:
    """Return the Wald statistic W of ``matrix @ params = null_values``, and its degrees of freedom.

    Let t hold each constraint's own statistic, ``(R params - q) / standard error``, and let
    ``U S V'`` be the singular value decomposition of the root of the contrasts' correlation matrix.
    Then

        W = t' (U S^2 U')^+ t = sum over j of (u_j' t / s_j)^2,

    where ``^+`` is the pseudo-inverse, u_j is column j of U, and j runs over the singular values
    s_j that are not 0. Their number is the degrees of freedom. Working with correlations keeps that
    rank free of the parameters' units. W is NaN if some contrast has no standard error.
    """
    contrasts = _estimated_contrasts(fit, matrix)  # (constraints,)
    root = _covariance_root(fit, matrix, cov_p)  # (constraints, any)
    errors = _standard_errors(root)
    if np.isnan(contrasts).any() or not (errors > 0).all():
        return np.nan, len(matrix)

    directions, singular_values, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
    tolerance = _RANK_TOLERANCE if fit.settings.groups is None else _RANK_TOLERANCE_OF_CLUSTERS
    testable = singular_values > tolerance * singular_values[0]
    rank = int(testable.sum())
    if rank < len(matrix):
        warn(
            f"Only {rank} of the {len(matrix)} constraints can be tested (their "
            f"covariance has rank {rank}), and the test has that many degrees of "
            f"freedom. If some constraints repeat others, it is still right. If there are "
            f"too few clusters, do not rely on its p-value: test fewer constraints at a time.",
            ValueWarning,
        )
    t = (contrasts - null_values) / errors
    uncorrelated = t @ directions[:, testable] / singular_values[testable]
    return float(uncorrelated @ uncorrelated), rank


def _estimated_contrasts(fit: Fit, matrix: Array) -> Array:
    """Return ``R params``, which is NaN where it involves a parameter at a limit."""
    params = np.where(fit.estimate.at_limit, np.nan, fit.estimate.params)
    return _product_confining_nan(matrix, params)


def _covariance_root(fit: Fit, matrix: Array, cov_p: Any) -> Array:
    """Return a root of the contrasts' covariance, from the fit's own or from the user's `cov_p`."""
    if cov_p is None:
        return _product_confining_nan(matrix, fit.estimate.params_root)
    return _root_of(cov_params(fit, matrix, cov_p=cov_p))


def _root_of(covariance: Array) -> Array:
    """Return F with ``F F' = covariance``, and rows of NaN where a variance is not positive.

    With D the diagonal of standard deviations and ``U L U'`` the correlation matrix,
    ``F = D U sqrt(L)``. Unlike a Cholesky factor, it exists for a singular covariance too.
    """
    known = np.flatnonzero(covariance.diagonal() > 0)
    root = np.full((len(covariance), max(len(known), 1)), np.nan)
    if not len(known):
        return root
    sd = np.sqrt(covariance.diagonal()[known])
    correlation = covariance[np.ix_(known, known)] / sd / sd[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    eigenvalues = np.where(eigenvalues > _ZERO_EIGENVALUE, eigenvalues, 0)
    root[known] = sd[:, None] * eigenvectors * np.sqrt(eigenvalues)
    return root


def _standard_errors(root: Array) -> Array:
    """Return the length of each row of a covariance's root, without overflow in its squares."""
    return np.asarray(np.hypot.reduce(root, axis=1))


def _product_confining_nan(matrix: Array, values: Array) -> Array:
    """Return ``matrix @ values``, where a value that is not finite spoils only rows that use it."""
    finite = np.isfinite(values)
    spoilt = (matrix != 0) @ ~finite
    return np.where(spoilt, np.nan, matrix @ np.where(finite, values, 0))


def _no_standard_error(fit: Fit, matrix: Array) -> ValueError:
    lacking = matrix.any(axis=0) & np.isnan(fit.estimate.bse)
    names = ", ".join(fit.problem.names[i] for i in np.flatnonzero(lacking))
    return ValueError(
        f"There is no standard error for {names or 'these constraints'}, so there is no "
        f"Wald test. Leave out parameters that are at a limit, or use compare_lr_test."
    )
