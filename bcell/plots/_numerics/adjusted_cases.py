"""Cases moved to the covariates of a picture, each keeping its centile.

In a regression every case has its own law, but a picture shows the law at chosen covariates. If F
is a response's marginal CDF at the case's covariates, and G that at the chosen ones, its value y is
drawn at

    y* = G^-1(F(y)).

So y* lies beyond a centile of the picture exactly when y lies beyond the case's own. The plots call
such cases "adjusted". Beside centile curves, G is the curves' law at the case's own value of x, the
covariate on the horizontal axis.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.new_cases.designs import design_rows
from bcell._data.predictors import PREDICTORS
from bcell._data.rows import Rows
from bcell._data.sample import Sample
from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate
from bcell._formula.designs import Design
from bcell._prediction.query import Query
from bcell._prediction.scores import uniforms
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor
from bcell.plots._drawing.axis import within_reach
from bcell.plots._numerics.curve_covariates import CurveCovariates

#: Values this close, relative to their size, differ only by the rounding of a design.
_ROUNDING = 1e-10


def at_same_centiles(
    y: Array, source: RowLaws, target: RowLaws, within_zeros: Array | None = None
) -> Array:
    """Return G^-1(F(y)), within the reach of an axis.

    Parameters
    ----------
    y : ndarray, (n, p)
        NaN stays NaN.
    source : RowLaws
        The laws F, one for each case.
    target : RowLaws
        The laws G: one for each case, or one for all.
    within_zeros : ndarray, (n, p), optional
        Uniform numbers. A zero has every centile up to P(y = 0), and is given this share of it.

    Returns
    -------
    ndarray, (n, p)
        It is 0 only where G has zeros.
    """
    is_missing = np.isnan(y)
    # Any positive value can fill a gap, since its result is not used.
    filled = np.where(is_missing, np.exp(source.log_nu), y)
    moved = source.moved(filled, target, within_zeros)
    is_true_zero = (moved == 0) & (target.zero_odds > -np.inf)
    return np.select([is_missing, is_true_zero], [np.nan, 0], within_reach(moved))


class AdjustedCases(NamedTuple):
    """The m cases that are drawn beside centile curves."""

    positions: Array  #: among the rows of the fit, (m,)
    y: Array  #: (m, p)
    adjusted: bool  #: whether `y` differs from the observed values


def cases_beside_curve(
    estimate: Estimate, sample: Sample, curve: CurveCovariates, keywords: Mapping[str, Any]
) -> AdjustedCases:
    """Return the cases of `curve`, each moved to the curve's covariates at its own x.

    `keywords` holds the `exog_*` tables and the offset along the curve.
    """
    assert curve.x_of_cases is not None
    positions = curve.x_of_cases.index.to_numpy()
    if not len(positions):
        return AdjustedCases(positions, sample.endog[positions], adjusted=False)

    schema = sample.schema
    case_rows = sample.rows.take(positions)
    target_rows = _curve_rows_at_cases(sample, curve, case_rows, keywords)
    complete = np.flatnonzero(target_rows.complete)
    source = Query(schema, case_rows.take(complete)).laws(estimate)
    target = Query(schema, target_rows.take(complete)).laws(estimate)

    positions = positions[complete]
    y = sample.endog[positions]
    within_zeros = uniforms(Query(schema, sample.rows), sample.cells)[positions]
    moved = at_same_centiles(y, source, target, within_zeros)
    if np.allclose(moved, y, rtol=_ROUNDING, atol=0, equal_nan=True):
        return AdjustedCases(positions, y, adjusted=False)
    return AdjustedCases(positions, moved, adjusted=True)


def _curve_rows_at_cases(
    sample: Sample, curve: CurveCovariates, case_rows: Rows, keywords: Mapping[str, Any]
) -> Rows:
    """Return the design matrices and the offset that the curve has at each case's x.

    A formula that reads only x and the fixed covariates is evaluated there. Any other column is
    known only at the curve's own points, and is interpolated.
    """
    schema = sample.schema
    curve_rows = read_new_rows(schema, curve.table, **keywords)
    known_covariates = pd.DataFrame({curve.x: curve.x_of_cases} | curve.fixed)
    x_of_cases = np.asarray(curve.x_of_cases, float)

    complete = np.flatnonzero(curve_rows.complete)
    x_of_curve = np.asarray(curve.table[curve.x], float)
    grid, first_occurrences = np.unique(x_of_curve[complete], return_index=True)
    rows_of_grid = complete[first_occurrences]

    def matrix_at_cases(
        design: Design | None, of_curve: Array | None, of_cases: Array | None
    ) -> Array | None:
        if of_curve is None or of_cases is None:
            return None
        if design is not None and _can_be_evaluated(design, known_covariates):
            return design_rows(design, known_covariates, "exog", True).values
        columns = [
            _column_at_cases(grid, on_grid, x_of_cases, observed)
            for on_grid, observed in zip(of_curve[rows_of_grid].T, of_cases.T, strict=True)
        ]
        return np.column_stack(columns)

    matrices = {}
    for predictor, curve_matrices in curve_rows.designs.items():
        designs = schema.designs[predictor]
        if predictor in PREDICTORS and keywords.get(PREDICTORS[predictor].table) is not None:
            # Its covariates come from a table of their own, and not from those that are known.
            designs = (None,) * len(designs)
        members = zip(designs, curve_matrices, case_rows.designs[predictor], strict=True)
        matrices[predictor] = tuple(matrix_at_cases(*member) for member in members)
    offset = matrix_at_cases(None, curve_rows.offset, case_rows.offset)
    return Rows(ByPredictor.unshared(matrices), offset, None)


def _can_be_evaluated(design: Design, covariates: pd.DataFrame) -> bool:
    return design.formula is not None and set(design.variables) <= set(covariates.columns)


def _column_at_cases(grid: Array, on_grid: Array, x: Array, observed: Array) -> Array:
    """Return, at the cases' `x`, a column whose values are known only on an increasing `grid`.

    It is interpolated linearly. But if the cases' `observed` values of the column all agree with
    that, to within the error of the interpolation, the column is a function of x, such as its
    square. Then they are its exact values, and are returned.
    """
    interpolated = np.interp(x, grid, on_grid)
    tolerance = _ROUNDING * np.abs(on_grid).max()
    if len(grid) > 2:
        # A chord strays from the function by no more than its length times the change of slope.
        slopes = np.diff(on_grid) / np.diff(grid)
        changes_of_slope = np.abs(np.diff(slopes))  # at the inner points of the grid
        errors = changes_of_slope * (grid[2:] - grid[:-2]) / 2
        tolerance += np.interp(x, grid[1:-1], errors)
    if (np.abs(observed - interpolated) <= tolerance).all():
        return observed
    return np.asarray(interpolated)
