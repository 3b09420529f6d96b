"""The term of a fully observed case: ``log(c g(u)) - log|C| / 2 + log|dz / d log y|``."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack

from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Derivatives, Parameters
from bcell._likelihood.terms.standardized import standardize
from bcell._typing import Array
from bcell.families._differences import nearby_shapes
from bcell.families._spherical import LogDensity
from bcell.families._varying import law_at

#: Added to every u, so that a generator's slopes are finite at the very centre.
NO_ROUNDING = 1e-100
#: A smaller u is rounding error, which a cusp is steep enough to turn into log-likelihood.
_AT_CENTRE = 1e-23


def _inverse(matrix: Array) -> tuple[Array, Any]:
    """Return the inverses of correlation matrices and half their log determinants, or NaN."""
    if matrix.shape[2] == 1:
        factor, failed = lapack.dpotrf(matrix[:, :, 0], lower=True)
        if failed:
            return matrix, np.nan
        inverse = lapack.dtrtri(factor, lower=True)[0]
        return (inverse.T @ inverse)[:, :, None], np.log(factor.diagonal()).sum()
    try:
        diagonal = np.linalg.cholesky(matrix.T).diagonal(0, 1, 2)
        return np.ascontiguousarray(np.linalg.inv(matrix.T).T), np.log(diagonal).sum(axis=1)
    except np.linalg.LinAlgError:
        return matrix, np.nan


def distances(layout: Layout, parameters: Parameters, z: Array) -> tuple[Array, Array, Array, Any]:
    """Return ``u = z' inv(C) z``, ``inv(C) z``, ``inv(C)`` and ``log|C| / 2``."""
    precision, half_log_det, v = layout.matrix(parameters.correlation), 0.0, z
    if len(parameters.correlation):
        precision, half_log_det = _inverse(precision)
        shared = precision.shape[2] == 1
        v = precision[:, :, 0] @ z if shared else np.einsum("jkn,kn->jn", precision, z)
    u = z[0] * z[0] if len(z) == 1 else np.abs(np.einsum("kn,kn->n", z, v))
    return u, v, precision, half_log_det


def added_to_u(layout: Layout, shape: Array, cusp_rounding: float) -> tuple[Array, Array, Array]:
    """Return what `cusp_rounding` adds to u, with its gradient and Hessian in the shapes.

    `shape` is (shapes, n or 1), and the results are (n,), (shapes, n) and (shapes, shapes, n).
    """
    family, count = layout.family, len(shape)
    values, weights = nearby_shapes(family, shape, 2)
    typical = np.exp(2 * family.log_scale(layout.p, *values))
    rows = weights @ np.broadcast_to(cusp_rounding * typical, (weights.shape[1], shape.shape[1]))
    return rows[0], rows[1 : 1 + count], rows[1 + count :].reshape(count, count, shape.shape[1])


def _generator(
    layout: Layout, u: Array, shape: Array, cusp_rounding: float, order: int
) -> LogDensity:
    """Return log g with two derivatives in u, then those in the shapes: s, ss and su."""
    family, p = layout.family, layout.p
    typical = np.exp(2 * family.log_scale(p, *family.values_at(shape)))
    smoothed = u * (u >= _AT_CENTRE * typical) + cusp_rounding * typical
    logs = law_at(family, p, shape).derivatives(smoothed, order)
    if cusp_rounding == NO_ROUNDING or logs.in_shapes is None:
        return logs
    value, slope, bend, _ = logs

    # The amount m that is added to u moves with the shapes. With L for log g, and subscripts for
    # derivatives, the chain rule gives
    #     s:   L_s + L_u m_s
    #     su:  L_su + L_uu m_s
    #     st:  L_st + L_su m_t + (L_tu + L_uu m_t) m_s + L_u m_st.
    first, second, mixed = logs.in_shapes  # (shapes, n), (shapes, shapes, n), (shapes, n)
    _, m_s, m_st = added_to_u(layout, shape, cusp_rounding)
    total_mixed = mixed + bend * m_s
    total_second = second + mixed[:, None] * m_s + m_s[:, None] * total_mixed + slope * m_st
    return LogDensity(value, slope, bend, (first + slope * m_s, total_second, total_mixed))


def density(
    layout: Layout,
    log_y: Array,
    weights: Array | None,
    parameters: Parameters,
    order: int,
    cusp_rounding: float = NO_ROUNDING,
) -> Derivatives:
    """Return the term with its derivatives up to `order`.

    `cusp_rounding`, relative to a typical u, is added to u. That rounds off a generator's cusp.
    """
    residuals = log_y - parameters.log_nu
    points = standardize(residuals, parameters, order)
    u, v, precision, half_log_det = distances(layout, parameters, points.z)
    value, slope, bend, in_shape = _generator(layout, u, parameters.shape, cusp_rounding, order)
    log_jacobian = np.add.reduce(parameters.lmbda * residuals - parameters.log_scale)
    term = Derivatives(value + log_jacobian - half_log_det)
    if not order:
        return term

    w: Any = 1.0 if weights is None else weights
    (j, k), pull = layout.pairs, 2 * w * slope
    products = v[j] * v[k]
    term.gradient["z"] = pull * v
    if len(j):
        term.gradient["correlation"] = -pull * products - w * precision[j, k]
    if in_shape:
        term.gradient["shape"] = w * in_shape[0]
    if order == 2:
        _in_distances(term, layout, v, precision, w, pull, 4 * w * bend)
    if order == 2 and in_shape:
        mixed = 2 * w * in_shape[2]
        term.hessian["z", "shape"] = v[:, None] * mixed
        term.hessian["shape", "shape"] = w * in_shape[1]
        if len(j):
            term.hessian["correlation", "shape"] = products[:, None] * -mixed

    points.chain(term)
    term.gradient["mu"] -= w * parameters.lmbda
    term.gradient["scale"] -= w
    term.gradient["lmbda"] += w * residuals
    if order == 2:
        term.within["mu", "lmbda"] -= w
    return term


def _in_distances(
    term: Derivatives, layout: Layout, v: Array, precision: Array, w: Any, pull: Array, bend: Array
) -> None:
    """Set the Hessian in z and the correlations, given 2 and 4 times log g's derivatives in u."""
    (j, k), bent, pulled = layout.pairs, bend * v, pull * v
    term.hessian["z", "z"] = among = bent[:, None] * v
    among += pull * precision
    if not len(j):
        return
    products = v[j] * v[k]
    if precision.shape[2] == 1:
        # One stack of products, since an array of this size for each step would leave the cache.
        pairs, mixed = np.column_stack([j, k]), np.empty((len(v), *products.shape))
        np.matmul(
            -precision[pairs, :, 0].swapaxes(1, 2), pulled[pairs[:, ::-1]], mixed.swapaxes(0, 1)
        )
        count = len(pull) if np.ndim(w) == 0 else w.sum()
        moments = (pulled @ v.T)[:, :, None] + 0.5 * count * precision
        own = ((bend * products) @ products.T)[:, :, None]
    else:
        mixed = -(precision[:, j] * pulled[k] + precision[:, k] * pulled[j])
        moments = pulled[:, None] * v + 0.5 * w * precision
        own = (bend * products)[:, None] * products
    for row, factor in zip(mixed, bent, strict=True):
        row -= factor * products
    term.hessian["z", "correlation"] = mixed
    aj, ak, bj, bk = precision[j], precision[k], moments[j], moments[k]
    crossed = bj[:, k] * ak[:, j]
    own += bj[:, j] * ak[:, k] + bk[:, k] * aj[:, j] + crossed + crossed.swapaxes(0, 1)
    term.hessian["correlation", "correlation"] = own
