"""Standard errors of predictions, by the delta method.

A row's prediction f depends on the coefficients b only through that row's linear predictors
eta = X b. The quantity gives df / d eta, and the row's design matrices X give

    g = df / db = X' df / d eta.

The estimate holds a root R of the coefficients' covariance, Cov(b) = R R'. To first order the
prediction's error is therefore r' e, for a vector e of uncorrelated errors with unit variance, and

    r = R' g,    se(f) = |r|.

This r is called the prediction's *error root*. It is linear in f, so the difference of two
predictions, or a weighted mean of many, has the same combination of their roots as its own.

Random intercepts u are not among the coefficients. The error of one group's intercept is s' e, a
part that moves with the coefficients, plus o' e_group, a part that only this group has. So df / du
times s is added to r, and df / du times o makes a second root, in errors that are uncorrelated
between groups.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bcell._estimation.estimate import Estimate
from bcell._likelihood.parameters.predictors import Predictors
from bcell._prediction.quantities.base import Quantity
from bcell._prediction.query import Query
from bcell._typing import Array
from bcell._util.blocks import row_blocks

#: The most gradient entries to hold at once.
_MOST_ENTRIES = 4_000_000
#: So many of their products with the covariance's root stay in the processor's cache.
_IN_CACHE = 200_000


class GroupRoot(NamedTuple):
    """The part of some rows' error that only rows in the same group of ``re`` share."""

    codes: Array  #: (rows,): each row's group
    n_groups: int
    root: Array  #: (rows, effects of a group)


class ErrorRoot(NamedTuple):
    """The error roots of one column and level of a quantity, in a block of rows."""

    rows: Array  #: their positions in the query
    column: int
    level: int
    shared: Array  #: (rows, columns of R): in the errors e that all rows share
    by_group: GroupRoot | None

    def whole(self) -> Array:
        """Return both roots side by side, so that a row's length is its standard error."""
        if self.by_group is None:
            return self.shared
        return np.hstack([self.shared, self.by_group.root])


def standard_errors(quantity: Quantity, estimate: Estimate, query: Query, linked: Array) -> Array:
    """Return the standard errors of a quantity's `linked` values, (n, columns, levels).

    They are NaN where a value is infinite, or becomes so in a step of the finite differences.
    """
    errors = np.full(linked.shape, np.nan)
    for block in error_roots(quantity, estimate, query, linked):
        errors[block.rows, block.column, block.level] = _lengths(block.whole())
    return _where_finite(errors, linked)


def errors_with_distances(
    quantity: Quantity, estimate: Estimate, query: Query, linked: Array
) -> tuple[Array, Array]:
    """Return the `standard_errors`, and those of each level's value less the first level's.

    Both are (n, columns, levels). The second is NaN at the first level.
    """
    errors = np.full(linked.shape, np.nan)
    distance_errors = np.full(linked.shape, np.nan)
    for block in error_roots(quantity, estimate, query, linked):
        cells = (block.rows, block.column, block.level)
        root = block.whole()
        errors[cells] = _lengths(root)
        if block.level == 0:
            first_root = root
        else:
            with np.errstate(invalid="ignore"):
                distance_errors[cells] = _lengths(root - first_root)
    return _where_finite(errors, linked), distance_errors


def error_roots(
    quantity: Quantity, estimate: Estimate, query: Query, linked: Array
) -> Iterator[ErrorRoot]:
    """Yield the error roots of a quantity's `linked` values, in blocks that bound the memory.

    Within a block of rows the columns come in order, each with its levels in order. Rows without
    any finite value are left out, and nothing is yielded if the fit has no covariance.
    """
    if np.isnan(estimate.root).any():
        return
    _, n_columns, n_levels = linked.shape
    n_errors = estimate.root.shape[1]
    usable = np.flatnonzero(query.usable & np.isfinite(linked).any(axis=(1, 2)))
    entries_per_row = max(n_columns * n_levels * estimate.layout.size, n_errors)

    for large_block in row_blocks(len(usable), max(1, _MOST_ENTRIES // entries_per_row)):
        rows = usable[large_block]
        block_query = query.take(rows)
        predictors = estimate.predictors(block_query.rows.designs)
        with np.errstate(invalid="ignore"):
            gradient = quantity.gradient(estimate, predictors, block_query, linked[rows])

        for block in row_blocks(len(rows), max(1, _IN_CACHE // n_errors)):
            for column, level in np.ndindex(n_columns, n_levels):
                slopes = {
                    name: values[:, block, column, level] for name, values in gradient.items()
                }
                with np.errstate(invalid="ignore"):
                    shared, by_group = _roots(estimate, predictors.take(block), slopes)
                yield ErrorRoot(rows[block], column, level, shared, by_group)


def _roots(
    estimate: Estimate, predictors: Predictors, slopes: dict[str, Array]
) -> tuple[Array, GroupRoot | None]:
    """Return each row's two error roots, from df / d eta by predictor as (members, rows)."""
    in_coefficients = predictors.by_case(slopes).T  # (rows, coefficients)
    shared = in_coefficients @ estimate.root
    by_group = None

    all_intercepts = estimate.smoothing.intercepts if estimate.smoothing else ()
    for effect, intercepts in zip(estimate.layout.random, all_intercepts, strict=True):
        # An intercept adds to its linear predictor, so df / du is df / d eta.
        slope = slopes[effect.predictor][effect.member, :, None]  # (rows, 1)
        codes = predictors.codes(effect)
        shared += slope * intercepts.shared[codes]
        # Only the effects of one grouping have such a part, so their roots can be added.
        if intercepts.level_root.any():
            root = slope * intercepts.level_root[codes]
            if by_group is not None:
                root += by_group.root
            by_group = GroupRoot(codes, len(intercepts.level_root), root)
    return shared, by_group


def _lengths(rows: Array) -> Array:
    """Return the norm of each row, without the large array of squares that `norm` would make."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def _where_finite(errors: Array, linked: Array) -> Array:
    return np.where(np.isfinite(linked) & np.isfinite(errors), errors, np.nan)
