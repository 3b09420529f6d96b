"""Covariances of the public parameters, and the intervals that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._estimation import information
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.penalized.quadratic import absolute
from bcell._estimation.sandwich import independent_cases
from bcell._estimation.search.refinement import rounded
from bcell._likelihood import boundary as limits
from bcell._likelihood.objective import Objective
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import warn


def _by_parameter(table: Any, names: Sequence[str]) -> Array:
    """Return a vector or matrix with the parameters last, matched by name if it has names."""
    if not isinstance(table, pd.DataFrame):
        return _options.in_order(table, names)
    positions = _options.in_order(pd.Series(range(table.shape[1]), table.columns), names)
    return np.asarray(table, dtype=float)[:, positions.astype(int)]


def _given_covariance(cov_p: Any, names: Sequence[str]) -> Array:
    """Return a covariance of the user's, in the order of the parameters."""
    if np.shape(cov_p) != (len(names), len(names)):
        raise ValueError(
            f"cov_p has shape {np.shape(cov_p)}, but needs a row and a column for each of the "
            f"{len(names)} parameters: {', '.join(names)}."
        )
    columns_in_order = _by_parameter(cov_p, names)
    if not isinstance(cov_p, pd.DataFrame):
        return columns_in_order
    return _by_parameter(pd.DataFrame(columns_in_order.T, columns=cov_p.index), names).T


def cov_params(
    fit: Fit,
    r_matrix: Any = None,
    column: Any = None,
    scale: float | None = None,
    cov_p: Any = None,
    other: Any = None,
) -> Array:
    """Return the covariance of the parameters, of some, or of linear combinations."""
    names = fit.problem.names
    if cov_p is None:
        root = fit.estimate.params_root
        cov = root @ root.T * (1 if scale is None else scale)
    else:
        cov = _given_covariance(cov_p, names)
        if scale is not None:
            warn("scale is not applied to cov_p. Multiply cov_p by it instead.", ValueWarning)
    if column is not None:
        if r_matrix is not None or other is not None:
            raise ValueError("Give either column or r_matrix, not both.")
        at = fit.problem.positions(column)
        return cast(Array, cov[np.ix_(at, at) if np.ndim(column) else (at[0], at[0])])
    if r_matrix is None:
        if other is not None:
            raise ValueError("other can only be given with r_matrix.")
        return np.asarray(cov)
    left = _by_parameter(r_matrix, names)
    right = left if other is None else _by_parameter(other, names)
    unknown = np.isnan(cov)
    touched = (left != 0) @ unknown @ (right != 0).T
    return np.where(touched, np.nan, left @ np.where(unknown, 0, cov) @ right.T)


def pvalues(fit: Fit) -> Array:
    """Return those of two-sided Wald tests against 0."""
    size = -np.abs(fit.estimate.params / fit.estimate.bse)
    tail = special.stdtr(fit.df_resid_inference, size) if fit.settings.use_t else special.ndtr(size)
    return np.asarray(2 * tail)


def conf_int(fit: Fit, alpha: float) -> Array:
    """Return Wald intervals, which also span those at a milder maximum that is nearly as high."""
    outcome, reach = fit.outcome, fit.critical(alpha) * np.array([-1, 1])
    ends = fit.estimate.params[:, None] + np.outer(fit.estimate.bse, reach)
    # A wrong maximum leads by c with probability at most Phi(-sqrt(2 c)), here far below alpha.
    if outcome.rival_bse and outcome.rival_drop < reach[1] ** 2:
        bse = np.nan_to_num(outcome.rival_bse)
        other = np.array(outcome.rival_params)[:, None] + np.outer(bse, reach)
        return np.column_stack([np.minimum(ends, other)[:, 0], np.maximum(ends, other)[:, 1]])
    return np.asarray(ends)


def median_ratios(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return ``exp(beta)`` for every slope of mu, with its interval and p-value."""
    problem, layout, keys, at = fit.problem, fit.problem.layout, [], []
    for k, design in enumerate(problem.schema.location):
        constant = fit.estimate.constants[k]
        for j, name in enumerate(design.names):
            # Columns that add up to the intercept stand for levels, not for ratios.
            if (constant is None or constant[j] == 0) and not problem.in_smooth[
                layout.where["mu"][k, j]
            ]:
                keys.append((problem.schema.labels[k], name))
                at.append(layout.where["mu"][k, j])
    logs = np.column_stack([fit.estimate.params, conf_int(fit, alpha)])[at]
    index = pd.MultiIndex.from_tuples(keys, names=["response", "covariate"])
    with np.errstate(over="ignore"):
        table = pd.DataFrame(np.exp(logs), index=index, columns=["ratio", "ci_lower", "ci_upper"])
    hurdles = [label for k, label in enumerate(problem.schema.labels) if k in layout.hurdles]
    designs = zip(problem.schema.labels, problem.schema.location, strict=True)
    bent = {(label, name) for label, design in designs for name in design.bent}
    plain = not layout.varying or not layout.walls.size
    exact = [plain and key[0] not in hurdles and key not in bent for key in keys]
    return table.assign(pvalue=pvalues(fit)[at], exact=np.array(exact, dtype=bool))


def at_estimate(fit: Fit) -> tuple[Array, Objective, Array, Array]:
    """Return a fit as x, the objective to score it by, its information, and what is at no limit."""
    objective = fit.problem.objective
    x = fit.estimate.point_in(objective)
    if smoothing := fit.estimate.smoothing:
        if fit.problem.layout.random:
            raise ValueError(
                "This needs each case's score in every unknown, and has no valid meaning with the "
                "random intercepts of re(). Look at the residuals, or at random_effects."
            )
        scored = rounded(objective)
        matrix = absolute(-scored.expand(x).hessian) + np.diag(smoothing.penalty)
        return x, scored, matrix, limits.inside(objective, x)
    scored, matrix = information.information(objective, x, objective.expand(x).hessian)
    return x, scored, matrix, limits.inside(objective, x)


def from_scores(fit: Fit, sandwich: bool) -> Array:
    """Return the covariance from the scores' outer product, alone or in a sandwich."""
    if fit.problem.schema.penalized:
        raise ValueError(
            "The scores' outer product has no valid meaning as the covariance of a penalised fit. "
            "Use cov_params(), after fit(cov_type='HC0') for a sandwich."
        )
    x, scored, matrix, inside = at_estimate(fit)
    meat = independent_cases(fit.problem).meat(scored.scores(x), len(x))
    root = information.root(matrix, inside, meat) if sandwich else information.root(meat, inside)
    root = Estimate.of(scored, x, root).params_root
    return np.asarray(root @ root.T)
