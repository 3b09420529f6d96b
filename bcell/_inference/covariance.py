"""Covariance matrices of the public parameters: ``cov_params``, ``covjac`` and ``covjhj``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._estimation.information import covariance_root, information_matrix
from bcell._estimation.penalized.quadratic import with_absolute_eigenvalues
from bcell._estimation.sandwich import independent_cases
from bcell._estimation.search.refinement import rounded
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array
from bcell._util import options
from bcell._util.messages import warn


def cov_params(
    fit: Fit,
    r_matrix: Any = None,
    column: Any = None,
    scale: float | None = None,
    cov_p: Any = None,
    other: Any = None,
) -> Array:
    """Return the covariance V of the parameters, or a part or a transformation of it.

    With `column` it is the block of those parameters. With `r_matrix` it is ``R V R'``, or
    ``R V other'``. `cov_p` takes the place of the fit's own V.
    """
    names = fit.problem.names
    if cov_p is None:
        root = fit.estimate.params_root
        covariance = root @ root.T
        if scale is not None:
            covariance = covariance * scale
    else:
        covariance = _given_covariance(cov_p, names)
        if scale is not None:
            warn("scale is not applied to cov_p. Multiply cov_p by it instead.", ValueWarning)

    if column is not None:
        if r_matrix is not None or other is not None:
            raise ValueError("Give either column or r_matrix, not both.")
        positions = fit.problem.positions(column)
        if np.ndim(column) == 0:
            return cast(Array, covariance[positions[0], positions[0]])
        return np.asarray(covariance[np.ix_(positions, positions)])

    if r_matrix is None:
        if other is not None:
            raise ValueError("other can only be given with r_matrix.")
        return np.asarray(covariance)

    left = _columns_in_order(r_matrix, names)
    right = left if other is None else _columns_in_order(other, names)
    # The NaN of a parameter at a limit must reach only the combinations that involve it.
    unknown = np.isnan(covariance)
    spoilt = (left != 0) @ unknown @ (right != 0).T
    return np.where(spoilt, np.nan, left @ np.where(unknown, 0, covariance) @ right.T)


def _columns_in_order(table: Any, names: Sequence[str]) -> Array:
    """Return a vector or a matrix whose last axis follows `names`, matched by name if labelled."""
    if not isinstance(table, pd.DataFrame):
        return options.in_order(table, names)
    position_of_label = pd.Series(range(table.shape[1]), table.columns)
    positions = options.in_order(position_of_label, names).astype(int)
    return np.asarray(table, dtype=float)[:, positions]


def _given_covariance(cov_p: Any, names: Sequence[str]) -> Array:
    """Return a covariance of the user's, with rows and columns in the order of the parameters."""
    if np.shape(cov_p) != (len(names), len(names)):
        raise ValueError(
            f"cov_p has shape {np.shape(cov_p)}, but needs a row and a column for each of the "
            f"{len(names)} parameters: {', '.join(names)}."
        )
    columns_sorted = _columns_in_order(cov_p, names)
    if not isinstance(cov_p, pd.DataFrame):
        return columns_sorted
    transposed = pd.DataFrame(columns_sorted.T, columns=cov_p.index)
    return _columns_in_order(transposed, names).T


class FitCurvature(NamedTuple):
    """The likelihood around a fit, in the optimiser's coordinates."""

    x: Array  #: (k,), the estimate
    objective: Objective  #: whose scores go with `information`; any cusp in its density is rounded
    information: Array  #: (k, k), with the penalty of any smooths added
    interior: Array  #: (k,), whether each coordinate is clear of its bounds


def curvature_at(fit: Fit) -> FitCurvature:
    """Evaluate the information matrix again at a fit's estimate. This needs the fit's data."""
    objective = fit.problem.objective
    x = fit.estimate.point_in(objective)
    smoothing = fit.estimate.smoothing
    if smoothing is None:
        scored, matrix = information_matrix(objective, x, objective.expand(x).hessian)
    elif fit.problem.layout.random:
        raise ValueError(
            "This needs each case's score in every unknown, and has no valid meaning with the "
            "random intercepts of re(). Look at the residuals, or at random_effects."
        )
    else:
        # Only the penalised likelihood is at its maximum, so the Hessian of the likelihood itself
        # may curve upwards in some direction.
        scored = rounded(objective)
        matrix = with_absolute_eigenvalues(-scored.expand(x).hessian) + np.diag(smoothing.penalty)
    return FitCurvature(x, scored, matrix, boundary.inside(objective, x))


def covariance_from_scores(fit: Fit, sandwich: bool) -> Array:
    """Return ``J^-1``, or with `sandwich` ``I^-1 J I^-1``, as a covariance of ``params``.

    I is the information matrix, and ``J = sum of w_i**2 s_i s_i'`` over the cases, for the score
    s_i and the sampling weight w_i of each. Both are in the optimiser's coordinates, without those
    that are at a bound, and the delta method carries the result to ``params``.
    """
    if fit.problem.schema.penalized:
        raise ValueError(
            "The scores' outer product has no valid meaning as the covariance of a penalised fit. "
            "Use cov_params(), after fit(cov_type='HC0') for a sandwich."
        )
    x, objective, matrix, interior = curvature_at(fit)
    outer_product = independent_cases(fit.problem).meat(objective.scores(x), len(x))
    if sandwich:
        root = covariance_root(matrix, interior, outer_product)
    else:
        root = covariance_root(outer_product, interior)
    params_root = Estimate.of(objective, x, root).params_root
    return np.asarray(params_root @ params_root.T)
