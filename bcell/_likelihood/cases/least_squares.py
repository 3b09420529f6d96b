"""Weighted moments and least squares, for arrays with the cases on their last axis."""

from __future__ import annotations

import numpy as np

from bcell._typing import Array
from bcell._util.blocks import row_blocks


def moment(a: Array, b: Array, weights: Array | None) -> Array:
    """Return ``sum_i w_i a_i b_i' / sum_i w_i`` as (j, k), for `a` as (j, n) and `b` as (k, n)."""
    n = a.shape[1]
    if weights is None:
        return np.asarray(a @ b.T / n)
    total = sum((a[:, rows] * weights[rows]) @ b[:, rows].T for rows in row_blocks(n))
    return np.asarray(total / weights.sum())


def least_squares(
    y: Array, designs: Array, weights: Array | None, penalties: Array | None
) -> Array:
    """Return the coefficients (p, columns) of the regressions of y, as (p, n), on white designs.

    `designs` is (1 or p, columns, n). With E for the weighted mean over the cases, a white design
    has ``E[x x'] = I``, so the coefficients are ``E[x y]``.

    The columns of a smooth are not white. If there are any, `penalties`, as (designs, columns), has
    the weight r of the penalty on each column, and the coefficients solve the equations of ridge
    regression, ``(E[x x'] + diag(r)) beta = E[x y]``.
    """
    coefficients = []
    responses_by_design = np.split(y, len(designs))
    for i, design in enumerate(designs):
        beta = moment(responses_by_design[i], design, weights)
        if penalties is not None:
            gram = moment(design, design, weights)
            # The zeros that pad a shorter design would make the equations singular.
            is_padding = gram.diagonal() == 0
            gram += np.diag(penalties[i] + np.where(is_padding, 1, 0))
            beta = np.linalg.solve(gram, beta.T).T
        coefficients.append(beta)
    return np.vstack(coefficients)
