"""Values for the censored and missing cells, from their law given the rest of the case.

A single imputation takes each cell's conditional median. A multiple imputation must also carry the
uncertainty of the estimates. So for each table the coefficients are first drawn from their normal
approximation, and the cells are then drawn jointly from the laws that those coefficients give.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bcell._distributions.rowwise import filling
from bcell._estimation.estimate import Estimate
from bcell._estimation.penalized_terms import Smoothing
from bcell._prediction.query import Query
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: The largest standard deviation of the log of a shape over the draws. Its standard error is far
#: larger where the tails are normal, and the likelihood there is level, not quadratic.
_SHAPE_SPREAD = 1.0
#: A drawn correlation matrix keeps at least this share of the estimate's least eigenvalue.
_LEAST_EIGENVALUE = 0.05


def by_medians(estimate: Estimate, query: Query, cells: Bounds) -> Array:
    """Return the (n, p) responses, with its conditional median in each cell that has no value."""
    values, rows = _values_and_rows_to_fill(query, cells)
    if rows.size:
        law = query.take(rows).laws(estimate)
        values[rows] = filling.medians(law, cells.take(rows))
    return values


def by_draws(estimate: Estimate, query: Query, cells: Bounds, rng: np.random.Generator) -> Array:
    """Return the (n, p) responses, with one joint draw in the cells that have no value."""
    values, rows = _values_and_rows_to_fill(query, cells)
    if rows.size:
        query = query.take(rows)
        law = query.laws(_drawn_estimate(estimate, query, rng))
        values[rows] = law.given(cells.take(rows)).sample(rng)
    return values


def _values_and_rows_to_fill(query: Query, cells: Bounds) -> tuple[Array, Array]:
    """Return the values with NaN in the cells to fill, and the rows in which that can be done.

    A row that lacks a covariate has no law, so it keeps its NaN.
    """
    unknown = cells.censored | cells.missing
    values = np.where(unknown, np.nan, cells.values)
    return values, np.flatnonzero(query.usable & unknown.any(axis=1))


def _drawn_estimate(estimate: Estimate, query: Query, rng: np.random.Generator) -> Estimate:
    """Return coefficients drawn from their normal approximation, and kept inside the model.

    The draw is b + R e, for the estimate b, the root R of its covariance and standard normal e.
    The steps in the shapes and in the correlations are shortened where they would go too far.
    """
    layout = estimate.layout
    noise = rng.standard_normal(estimate.root.shape[1:])
    step = estimate.root @ noise
    if "shape" in layout.varying:
        _shorten_step_in_shapes(step, estimate, query)
    if "correlation" not in layout.varying:
        _shorten_step_in_correlations(step, estimate)

    coefficients = estimate.coefficients + step
    if "shape" not in layout.varying:
        for position, shape in zip(layout.intercepts["shape"], layout.shapes, strict=True):
            coefficients[position] = np.clip(coefficients[position], *shape.bounds)

    smoothing = estimate.smoothing
    if smoothing and smoothing.intercepts:
        smoothing = _with_drawn_intercepts(smoothing, noise, rng)
    return replace(estimate, coefficients=coefficients, smoothing=smoothing)


def _shorten_step_in_shapes(step: Array, estimate: Estimate, query: Query) -> None:
    """Shorten the step in each shape's coefficients, in place.

    A row with the covariates x has the standard error ``|R' x|`` in the shape's linear predictor,
    for those coefficients' rows R of the covariance's root. If the largest of these exceeds
    `_SHAPE_SPREAD`, the step is divided by their ratio.
    """
    design = estimate.predictors(query.rows.designs).designs["shape"][0]  # (columns, n)
    for positions in estimate.layout.index["shape"]:
        errors = np.linalg.norm(estimate.root[positions].T @ design, axis=0)  # (n,)
        step[positions] /= max(errors.max() / _SHAPE_SPREAD, 1)


def _shorten_step_in_correlations(step: Array, estimate: Estimate) -> None:
    """Halve the correlations' step in place, until their matrix is well clear of singular."""
    positions = estimate.layout.intercepts["correlation"]
    floor = _LEAST_EIGENVALUE * _least_eigenvalue(estimate.correlation[0])
    while True:
        matrix = estimate.layout.correlation_matrix(
            estimate.coefficients[positions] + step[positions]
        )
        if not _least_eigenvalue(matrix) < floor:
            return
        step[positions] /= 2


def _least_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[0])


def _with_drawn_intercepts(
    smoothing: Smoothing, noise: Array, rng: np.random.Generator
) -> Smoothing:
    """Draw the random intercepts too, given the `noise` e that moved the coefficients.

    An intercept's error has a part that moves with the coefficients, and a part of its level's own.
    The terms share the noise of the second part, which correlates the effects of one level.
    """
    shape = max(intercepts.level_root.shape for intercepts in smoothing.intercepts)
    noise_by_level = rng.standard_normal(shape)  # (levels, effects of a level)
    drawn = []
    for intercepts in smoothing.intercepts:
        with_coefficients = intercepts.shared @ noise
        n_levels = len(intercepts.level_root)
        of_level = (intercepts.level_root * noise_by_level[:n_levels]).sum(axis=1)
        drawn.append(intercepts._replace(values=intercepts.values + with_coefficients + of_level))
    return smoothing._replace(intercepts=tuple(drawn))
