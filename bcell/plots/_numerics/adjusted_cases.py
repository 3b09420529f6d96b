"""Cases moved to the covariates of a centile curve, each at its own place along the curve."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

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
from bcell.plots._drawing import axis as _axes
from bcell.plots._numerics.curve_covariates import Path

#: Values this close, relative to their size, differ only by the rounding of a design.
_ROUNDING = 1e-10


def cases_beside(
    estimate: Estimate, sample: Sample, path: Path, keywords: Mapping[str, Any]
) -> tuple[Array, Array, bool]:
    """Return the positions of the path's cases, their responses, and whether those were moved."""
    assert path.cases is not None
    at = path.cases.index.to_numpy()
    if not len(at):
        return at, sample.endog[at], False
    own = sample.rows.take(at)
    there = _rows_on_curve(sample, path, path.cases, own, keywords)
    complete = np.flatnonzero(there.complete)
    laws = [Query(sample.schema, rows.take(complete)).laws(estimate) for rows in (own, there)]
    at = at[complete]
    y, levels = sample.endog[at], uniforms(Query(sample.schema, sample.rows), sample.cells)[at]
    there_y = moved(laws[0], y, laws[1], levels)
    adjusted = not np.allclose(there_y, y, rtol=_ROUNDING, atol=0, equal_nan=True)
    return at, there_y if adjusted else y, adjusted


def moved(own: RowLaws, y: Array, there: RowLaws, levels: Array | None = None) -> Array:
    """Return `RowLaws.moved` within the reach of an axis. NaN stays, and so may 0."""
    gaps = np.isnan(y)
    y = own.moved(np.where(gaps, np.exp(own.log_nu), y), there, levels)
    zero = (y == 0) & (there.zero_odds > -np.inf)
    return np.select([gaps, zero], [np.nan, 0], _axes.within_reach(y))


def _rows_on_curve(
    sample: Sample, path: Path, x: pd.Series, own: Rows, keywords: Mapping[str, Any]
) -> Rows:
    """Return the curve's covariates at each case's value of x."""
    schema = sample.schema
    curve = read_new_rows(schema, path.rows, **keywords)
    known = pd.DataFrame({path.x: x} | path.held)
    usable = np.flatnonzero(curve.complete)
    grid, first = np.unique(np.asarray(path.rows[path.x], float)[usable], return_index=True)

    def matrix(
        design: Design | None, on_curve: Array | None, of_cases: Array | None
    ) -> Array | None:
        if on_curve is None or of_cases is None:
            return None
        if design and design.formula is not None and set(design.variables) <= set(known.columns):
            return design_rows(design, known, "exog", True).values
        pairs = zip(on_curve[usable[first]].T, of_cases.T, strict=True)
        return np.column_stack([_read_off(grid, c, np.asarray(x, float), o) for c, o in pairs])

    designs = {}
    for name, matrices in curve.designs.items():
        by_table = name in PREDICTORS and keywords.get(PREDICTORS[name].table) is not None
        parts = zip(schema.designs[name], matrices, own.designs[name], strict=True)
        designs[name] = tuple(matrix(None if by_table else d, *both) for d, *both in parts)
    return Rows(ByPredictor.unshared(designs), matrix(None, curve.offset, own.offset), None)


def _read_off(grid: Array, column: Array, x: Array, own: Array) -> Array:
    """Return, at `x`, a column that is known only on the curve's grid.

    If the cases' `own` values lie on the curve as nearly as straight pieces can tell, the
    column is a function of x, such as its square, and they are its exact values.
    """
    straight, slack = np.interp(x, grid, column), _ROUNDING * np.abs(column).max()
    if len(grid) > 2:
        # A piece strays from the function by no more than its length times the change of slope.
        turns = np.abs(np.diff(np.diff(column) / np.diff(grid)))
        slack += np.interp(x, grid[1:-1], turns * (grid[2:] - grid[:-2]) / 2)
    return own if (np.abs(own - straight) <= slack).all() else np.asarray(straight)
