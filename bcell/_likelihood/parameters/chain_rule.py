"""From the derivatives of a term of the log-likelihood to those in the coefficients.

Let l_i be the term's value for case i, times the case's weight. Each linear predictor is
``eta_ai = x_ai' beta_a``, where a stands for a predictor and its member. So

    dl / d beta_a = sum_i x_ai dl_i / d eta_ai,
    d2l / d beta_a d beta_b' = sum_i x_ai (d2l_i / d eta_ai d eta_bi) x_bi'.

The second derivatives in all pairs of predictors are never formed. A term depends on the responses
through m standardised values z_k, each a function of one response's predictors, and otherwise
only through summands that belong to a single response. With the *tangents* ``t_ka = dz_k / d
eta_a``, for predictors a of z_k's response and b of z_j's,

    d2l / d eta_a d eta_b = t_ka (d2l / dz_k dz_j) t_jb + [k = j] W_kab,
    d2l / d eta_a d theta = t_ka (d2l / dz_k d theta),

where theta is a correlation or a shape. The remainder W *within* a response is ``dl / dz_k`` times
the second derivative of z_k, plus the second derivative of those summands. If a response has
several values z_k, as the two ends of an interval are, their contributions are added up.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bcell._likelihood.parameters.layout import SHARED
from bcell._likelihood.parameters.predictors import Parameters, Predictors, times_shared_design
from bcell._typing import Array

#: The names of the two variables of a block of second derivatives.
Pair = tuple[str, str]


@dataclass
class TermDerivatives:
    """One term of the log-likelihood on n cases, and the derivatives of its weighted value.

    The keys are the names of predictors, so "mu" stands for log nu and "scale" for the log scale.
    The derivatives in "correlation" and "shape" are in the parameters themselves, not in their
    links. What is left out is 0, and of the blocks (a, b) and (b, a) only one is given.

    Attributes
    ----------
    value : (n,)
        Each case's contribution, unweighted.
    gradient : dict of (m, n), (pairs, n) and (shapes, n)
        By predictor. Those of the responses have a row for each value of z.
    tangents : mapping of (m, n)
        The derivatives of z, by predictor.
    within : dict of (m, n)
        The remainder W, by two predictors of the same response.
    hessian : dict of (rows of a, rows of b, n)
        The blocks (a, b) among "z", "correlation" and "shape", with a not after b in that order. If
        there is any, there must be the block in z. A block between predictors without covariates
        may come summed over the cases, with a last axis of length 1.
    responses : (m,) or None
        The response of each z, or None if each response has exactly one.
    error : (n,) or None
        The estimated error of a value that is not exact.
    """

    value: Array
    gradient: dict[str, Array] = field(default_factory=dict)
    tangents: Mapping[str, Array] = field(default_factory=dict)
    within: dict[Pair, Array] = field(default_factory=dict)
    hessian: dict[Pair, Array] = field(default_factory=dict)
    responses: Array | None = None
    error: Array | None = None

    def members(self, predictor: str) -> Array:
        """Return the response, pair or shape of each row of a predictor's gradient."""
        if self.responses is None or predictor in SHARED:
            return np.arange(len(self.gradient[predictor]))
        return self.responses


def through_links(
    parameters: Parameters, term: TermDerivatives, order: int = 2
) -> tuple[Mapping[str, Array], Mapping[Pair, Array]]:
    """Return a term's `gradient` and `hessian` in the linear predictors.

    For parameters theta(eta) with the Jacobian J, the gradient g becomes ``J' g``. The Hessian H
    becomes ``J' H J + sum_c g_c d2 theta_c / d eta d eta'``, and a mixed block has J on one side.
    The Hessian is of use only at `order` 2.
    """
    if not parameters.links:
        return term.gradient, term.hessian
    gradient = dict(term.gradient)
    hessian = dict(term.hessian) if order == 2 else {}
    for name, link in parameters.links.items():
        if name not in gradient:
            continue
        for (a, b), block in hessian.items():
            if b == name:
                block = link.pull(block)
            if a == name:
                block = link.pull(block.swapaxes(0, 1)).swapaxes(0, 1)
            if a == b == name:
                block = block + link.curvature(gradient[name])
            hessian[a, b] = block
        gradient[name] = link.pull(gradient[name])
    return gradient, hessian


def case_scores(predictors: Predictors, parameters: Parameters, term: TermDerivatives) -> Array:
    """Return each case's gradient in the coefficients, as (coefficients, n)."""
    gradient, _ = through_links(parameters, term, order=1)
    return predictors.by_case(gradient, term.responses)


def add_predictor_scores(
    totals: Mapping[str, Array], rows: slice | Array, parameters: Parameters, term: TermDerivatives
) -> None:
    """Add a term's gradient in the linear predictors to `totals`, at the `rows` of its cases.

    `totals` has (members, all cases) for each predictor that is wanted.
    """
    gradient, _ = through_links(parameters, term, order=1)
    for name, total in totals.items():
        if name in gradient:
            for member, slopes in zip(term.members(name), gradient[name], strict=True):
                total[member, rows] += slopes


def pull_back(
    predictors: Predictors,
    parameters: Parameters,
    term: TermDerivatives,
    gradient: Array,
    half_hessian: Array,
) -> None:
    """Add a term's derivatives in the coefficients to `gradient` and `half_hessian`.

    The Hessian is ``half_hessian + half_hessian.T``. So a block off the diagonal is added once, on
    either side, and a block on the diagonal is halved.
    """
    layout = predictors.layout
    first, second = through_links(parameters, term)
    designs = predictors.designs_of(term.responses)
    # The responses' coefficients are first treated as if each value of z had a block of its own.
    m = layout.p if term.responses is None else len(term.responses)
    length = layout.blocks.shape[1]
    summation = _summation_matrix(layout.blocks, term.responses)
    of_responses = slice(layout.blocks.size)

    in_blocks = np.zeros((m, length, 1))
    for name, slopes in first.items():
        total = _weighted_crossproduct(designs.get(name), slopes, None)
        if name in SHARED:
            gradient[layout.spans[name]] += total.ravel()
        else:
            in_blocks[:, layout.columns[name]] = total
    gradient[of_responses] += _by_response(summation, in_blocks.ravel())
    if not (second or term.within):
        return

    # A term without z, such as that of the zeros, has no tangents.
    n = len(term.value) if second else 0
    tangents = predictors.in_blocks(term.tangents, term.responses, n)  # (m, length, n)
    within = _half_within(term.within, designs, layout.columns, (m, length, length))
    among = _half_among_responses(tangents, second.get(("z", "z")), within)
    among = _by_response(summation, among)
    half_hessian[of_responses, of_responses] += _by_response(summation, among.T)

    for (a, b), block in second.items():
        if b == "z":
            continue
        # (rows of a, n, coefficients of b)
        block = times_shared_design(block, designs.get(b)).swapaxes(1, 2)
        if a == "z":
            mixed = (tangents @ block).reshape(m * length, -1)
            half_hessian[of_responses, layout.spans[b]] += _by_response(summation, mixed)
        else:
            shared = _sum_over_cases(designs.get(a), block)
            if a == b:
                shared = 0.5 * shared
            half_hessian[layout.spans[a], layout.spans[b]] += shared


def _summation_matrix(blocks: Array, responses: Array | None) -> Array | None:
    """Return the matrix of 0 and 1 that adds each z's block to its response's, if it is not I."""
    if responses is None:
        return None
    return np.equal.outer(blocks.ravel(), blocks[responses].ravel()).astype(float)


def _by_response(summation: Array | None, by_value: Array) -> Array:
    """Apply a `_summation_matrix` to the first axis."""
    if summation is None:
        return by_value
    return np.asarray(summation @ by_value)


def _weighted_crossproduct(left: Array | None, weights: Array, right: Array | None) -> Array:
    """Return ``X' diag(v) Z`` for each row v of `weights`, as (rows, columns of X, columns of Z).

    `left` and `right` are X' and Z' as in `Predictors.designs`. None stands for a constant.
    """
    if right is None:
        if left is None:
            return np.asarray(np.add.reduce(weights, axis=1)[:, None, None])
        return _weighted_crossproduct(None, weights, left).swapaxes(1, 2)
    weighted = weights[:, None]  # (rows, 1, n)
    if left is not None:
        weighted = left * weighted  # (rows, columns of X, n)
    if len(right) > 1:
        return np.asarray(weighted @ right.swapaxes(1, 2))
    # All rows have the same Z, so one matrix product serves them all.
    stacked = weighted.reshape(-1, weights.shape[1]) @ right[0].T
    return np.asarray(stacked.reshape(*weighted.shape[:2], -1))


def _half_within(
    within: Mapping[Pair, Array],
    designs: Mapping[str, Array],
    columns: Mapping[str, slice],
    shape: tuple[int, int, int],
) -> Array:
    """Return, for each z, a matrix that with its transpose is ``sum_i x_ai W_kabi x_bi'``.

    The result has the `shape` (m, length of a block, length of a block). `columns` says where each
    predictor's coefficients stand in a response's block.
    """
    half = np.zeros(shape)  # (m, length of a block, length of a block)
    for (a, b), remainder in within.items():
        block = _weighted_crossproduct(designs.get(a), remainder, designs.get(b))
        if a == b:
            block = 0.5 * block
        half[:, columns[a], columns[b]] = block
    return half


def _half_among_responses(tangents: Array, in_z: Array | None, half_within: Array) -> Array:
    """Return a matrix that with its transpose is the Hessian in the m blocks of coefficients.

    `tangents` is (m, length, n), and holds the gradient T_ki of each z_k in its block. `in_z` is
    the Hessian in z, as (m, m, n). The block (k, j) is ``sum_i T_ki in_z[k, j, i] T_ji'``, and is
    computed for j >= k. The result is (m * length, m * length).
    """
    m, length, n = tangents.shape
    half = np.zeros((m, length, m * length))
    for k in range(m):
        from_diagonal = half[k, :, k * length :]
        if in_z is not None:
            weighted = tangents[k:] * in_z[k, k:, None]  # (m - k, length, n)
            np.matmul(tangents[k], weighted.reshape(-1, n).T, out=from_diagonal)
        from_diagonal[:, :length] = 0.5 * from_diagonal[:, :length] + half_within[k]
    return half.reshape(m * length, m * length)


def _sum_over_cases(design: Array | None, block: Array) -> Array:
    """Apply a shared design on the left: (members, n, c) to (members * columns, c)."""
    if design is None:
        total = np.add.reduce(block, axis=1)
    else:
        total = design @ block
    return np.asarray(total.reshape(-1, block.shape[2]))
