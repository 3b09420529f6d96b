"""The term of a case whose responses all have a value: its log density, but for the normaliser.

With the standardised responses z, their correlation matrix C, and the generator g with its
constant c,

    l = L(u) - log|C| / 2 + sum_k log(dz_k / d log y_k),
    L = log(c g),    u = z' v,    v = P z,    P = inv(C).

The last summand is differentiated in `standardized`. For the rest, a correlation C_jk changes v by
``-(P_.j v_k + P_.k v_j)``, and so u by ``-2 v_j v_k``. With s for the shapes, that gives

    in z:              2 L' v
    in C_jk:           -2 L' v_j v_k - P_jk
    in z twice:        4 L'' v v' + 2 L' P
    in z_a, C_jk:      -4 L'' v_a v_j v_k - 2 L' (P_aj v_k + P_ak v_j)
    in C_jk, C_lm:     4 L'' v_j v_k v_l v_m + M_jl P_km + M_km P_jl + M_jm P_kl + M_kl P_jm
    in z, s:           2 (dL' / ds) v
    in C_jk, s:        -2 (dL' / ds) v_j v_k,

where L' and L'' are derivatives in u, and ``M = 2 L' v v' + P / 2``. The code multiplies each of
these by the case's weight w.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._likelihood.parameters.chain_rule import TermDerivatives
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Parameters
from bcell._likelihood.terms.cusp_rounding import NO_ROUNDING, rounded_log_generator
from bcell._likelihood.terms.standardized import (
    add_jacobian_derivatives,
    log_jacobians,
    standardize,
)
from bcell._typing import Array


class Mahalanobis(NamedTuple):
    """The squared Mahalanobis lengths of n cases, with what they were computed from."""

    u: Array  #: (n,)
    v: Array  #: (p, n)
    precision: Array  #: P, as (p, p, n), or (p, p, 1) if all cases share C
    half_log_det: Any  #: ``log|C| / 2``, as (n,) or a number. NaN unless C is positive definite


def mahalanobis(layout: Layout, parameters: Parameters, z: Array) -> Mahalanobis:
    """Return ``u = z' inv(C) z`` for z as (p, n)."""
    matrices = layout.correlation_matrix(parameters.correlation)
    if len(parameters.correlation):
        precision, half_log_det = _inverse_and_half_log_det(matrices)
        if precision.shape[2] == 1:
            v = precision[:, :, 0] @ z
        else:
            v = np.einsum("jkn,kn->jn", precision, z)
    else:
        precision = matrices  # the identity
        half_log_det = 0.0
        v = z
    if len(z) == 1:
        u = z[0] * z[0]
    else:
        # Rounding could leave u just below 0.
        u = np.abs(np.einsum("kn,kn->n", z, v))
    return Mahalanobis(u, v, precision, half_log_det)


def _inverse_and_half_log_det(matrices: Array) -> tuple[Array, Any]:
    """Invert matrices (p, p, n). If one is not positive definite, the second result is NaN."""
    if matrices.shape[2] == 1:
        factor, failed = lapack.dpotrf(matrices[:, :, 0], lower=True)
        if failed:
            return matrices, np.nan
        inverse_factor, _ = lapack.dtrtri(factor, lower=True)
        inverse = inverse_factor.T @ inverse_factor
        return inverse[:, :, None], np.log(factor.diagonal()).sum()
    try:
        diagonals = np.linalg.cholesky(matrices.T).diagonal(axis1=1, axis2=2)  # (n, p)
        inverses = np.ascontiguousarray(np.linalg.inv(matrices.T).T)
    except np.linalg.LinAlgError:
        return matrices, np.nan
    return inverses, np.log(diagonals).sum(axis=1)


def observed_term(
    layout: Layout,
    log_y: Array,
    weights: Array | None,
    parameters: Parameters,
    order: int,
    cusp_rounding: float = NO_ROUNDING,
) -> TermDerivatives:
    """Return the term at `log_y`, as (p, n), with its derivatives up to `order`.

    `cusp_rounding`, relative to a typical u, is added to u. That rounds off a generator's cusp.
    """
    residuals = log_y - parameters.log_nu
    standardized = standardize(residuals, parameters, order)
    u, v, precision, half_log_det = mahalanobis(layout, parameters, standardized.z)
    log_g = rounded_log_generator(layout, u, parameters.shape, cusp_rounding, order)
    log_jacobian = np.add.reduce(log_jacobians(residuals, parameters))
    term = TermDerivatives(log_g.value + log_jacobian - half_log_det)
    if order == 0:
        return term

    w: Any = 1.0 if weights is None else weights
    j, k = layout.pairs
    slope = 2 * w * log_g.in_u
    v_products = v[j] * v[k]  # (pairs, n)
    term.gradient["z"] = slope * v
    if len(j):
        term.gradient["correlation"] = -slope * v_products - w * precision[j, k]
    if log_g.in_shapes is not None:
        term.gradient["shape"] = w * log_g.in_shapes[0]

    if order == 2:
        curvature = 4 * w * log_g.in_uu
        _set_hessian_at_fixed_shapes(term, layout, v, v_products, precision, w, slope, curvature)
    if order == 2 and log_g.in_shapes is not None:
        _, in_shapes_twice, in_shapes_and_u = log_g.in_shapes
        slope_in_shapes = 2 * w * in_shapes_and_u  # (shapes, n)
        term.hessian["z", "shape"] = v[:, None] * slope_in_shapes
        term.hessian["shape", "shape"] = w * in_shapes_twice
        if len(j):
            term.hessian["correlation", "shape"] = v_products[:, None] * -slope_in_shapes

    standardized.chain(term)
    add_jacobian_derivatives(term, residuals, parameters, w)
    return term


def _set_hessian_at_fixed_shapes(
    term: TermDerivatives,
    layout: Layout,
    v: Array,
    v_products: Array,
    precision: Array,
    w: Any,
    slope: Array,
    curvature: Array,
) -> None:
    """Set the blocks of the Hessian in z and the correlations.

    `slope` is ``2 w L'`` and `curvature` is ``4 w L''``, both (n,). `v_products` has ``v_j v_k``
    for each pair. If all cases share C, the block in the correlations is summed over the cases.
    """
    curvature_v = curvature * v
    in_z = curvature_v[:, None] * v  # (p, p, n)
    in_z += slope * precision
    term.hessian["z", "z"] = in_z
    j, k = layout.pairs
    if not len(j):
        return

    slope_v = slope * v
    if precision.shape[2] == 1:
        mixed = _shared_precision_products(layout, precision[:, :, 0], slope_v)
        total_weight = w.sum() if np.ndim(w) else len(slope)
        moments = (slope_v @ v.T)[:, :, None] + 0.5 * total_weight * precision
        in_correlations = ((curvature * v_products) @ v_products.T)[:, :, None]
    else:
        mixed = -(precision[:, j] * slope_v[k] + precision[:, k] * slope_v[j])
        moments = slope_v[:, None] * v + 0.5 * w * precision
        in_correlations = (curvature * v_products)[:, None] * v_products

    # Row by row, so that no second array of this size is needed.
    for a in range(layout.p):
        mixed[a] -= curvature_v[a] * v_products
    term.hessian["z", "correlation"] = mixed  # (p, pairs, n)

    # `moments` is w M. The rows are the pairs (j, k), and the columns the pairs (l, m).
    m_j = moments[j]
    m_k = moments[k]
    p_j = precision[j]
    p_k = precision[k]
    crossed = m_j[:, k] * p_k[:, j]  # M_jm P_kl, whose transpose is M_kl P_jm
    in_correlations += (
        m_j[:, j] * p_k[:, k] + m_k[:, k] * p_j[:, j] + crossed + crossed.swapaxes(0, 1)
    )
    term.hessian["correlation", "correlation"] = in_correlations


def _shared_precision_products(layout: Layout, precision: Array, b: Array) -> Array:
    """Return ``-(P_aj b_k + P_ak b_j)`` as (p, pairs, n), for one matrix P and for b as (p, n).

    It is one stack of matrix products, since an array of this size for each step would leave the
    processor's cache.
    """
    pairs = np.column_stack(layout.pairs)  # (pairs, 2)
    products = np.empty((layout.p, len(pairs), b.shape[1]))
    left = -precision[pairs].swapaxes(1, 2)  # (pairs, p, 2), with the columns j and k of P
    right = b[pairs[:, ::-1]]  # (pairs, 2, n), with the rows k and j of b
    np.matmul(left, right, out=products.swapaxes(0, 1))
    return products
