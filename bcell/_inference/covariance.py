"""Covariances of the public parameters, and the intervals that follow from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bcell._fitting import information
from bcell._fitting.fit import Fit
from bcell._fitting.refinement import rounded
from bcell._fitting.robust import independent_cases
from bcell._likelihood import limits
from bcell._likelihood.estimate import Estimate
from bcell._likelihood.objective import Objective
from bcell._smoothing.quadratic import absolute
from bcell._typing import Array


def cov_params(
    fit: Fit,
    r_matrix: Any = None,
    column: Any = None,
    scale: float | None = None,
    cov_p: Any = None,
    other: Any = None,
) -> Array:
    """Return the covariance of the parameters, of some, or of linear combinations."""
    root = fit.estimate.params_root
    cov = root @ root.T * (scale or 1) if cov_p is None else np.asarray(cov_p)
    if column is not None:
        if r_matrix is not None or other is not None:
            raise ValueError("Give either column or r_matrix, not both.")
        at = fit.problem.positions(column)
        return cov[np.ix_(at, at) if np.ndim(column) else (at[0], at[0])]
    if r_matrix is None:
        if other is not None:
            raise ValueError("other can only be given with r_matrix.")
        return np.asarray(cov)
    left = np.asarray(r_matrix, dtype=float)
    right = left if other is None else np.asarray(other, dtype=float)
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
