"""From a box with observed coordinates to one without, and the chain rule back again.

The integral is that of `Box`. With the generator g and the correlation matrix C, it is

    I = |C|**(-1/2) * integral over lower < x < upper of g(q + z' inv(C) z) dx,    z = (y, x),

where o coordinates are observed at y, and m lie between limits. Split C into observed (o) and other
(m) blocks. Given y, the others have

    centre c = C_mo inv(C_oo) y,    dispersion S = C_mm - C_mo inv(C_oo) C_om,

and the generator's argument grows by ``y' inv(C_oo) y`` (Fang, Kotz and Ng 1990). So

    log I = log J - log|C_oo| / 2,

where J is the integral for a box with nothing observed. Its arguments are reached in two steps.

    the box's own       y, lower, upper, the correlations in C, q, shapes
    1. *centred*        lower - c, upper - c, S_ab for a < b, q + y' inv(C_oo) y, shapes, and then
                        the m variances S_aa
    2. *standardised*   the same without the variances, once each limit is divided by its
                        ``sqrt(S_aa)`` and each S_ab by ``sqrt(S_aa S_bb)``

A rule gives the derivatives of log J in the standardised arguments. `_undo_standardising` and
`_undo_centring` carry them back, each by the chain rule for a change of variables x(t):

    gradient in t = D' (gradient in x),
    Hessian in t = D' (Hessian in x) D + sum over i of (gradient in x)_i (Hessian of x_i in t),

with D the Jacobian matrix dx/dt.

One matrix makes step 1 easy to differentiate. Border C with y, and take the Schur complement T of
its observed block:

        | C_oo  C_om  y |                   | -B |
    M = | C_mo  C_mm  0 |,              V = |  I |,    B = inv(C_oo) [C_om  y],
        | y'    0     0 |

    T = V' M V = |  S   -c               |
                 | -c'  -y' inv(C_oo) y  |.

Each y_j and each correlation is one symmetric pair of entries of M, and each centred argument but
the shapes takes one entry of T. Let P be inv(C_oo), padded with zeros to the size of M. Then
``dV = -P dM V`` and ``P M V = 0``, so that for changes dM1 and dM2

    dT = V' dM1 V,    d2T = -V' (dM1 P dM2 + dM2 P dM1) V.

Arrays have the R rows on their first axis, and p = o + m.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bcell._probability.box.records import Box, BoxRule
from bcell._probability.integral import Integral
from bcell._typing import Array


class _Regression(NamedTuple):
    """What the observed coordinates say about the others."""

    precision: Array  #: (R, o, o), inv(C_oo)
    log_determinant: Array  #: (R,), log|C_oo|
    coefficients: Array  #: (R, o, m + 1), B
    centre: Array  #: (R, m), c
    dispersion: Array  #: (R, m, m), S
    squared_length: Array  #: (R,), y' inv(C_oo) y

    @property
    def variances(self) -> Array:
        """The diagonal of S, (R, m)."""
        return self.dispersion.diagonal(axis1=1, axis2=2)


def condition_on_observed(box: Box, order: int, rule: BoxRule) -> Integral:
    """Return log I up to `order`, given a `rule` for boxes that have nothing observed."""
    regression = _regress(box)
    standardised = _standardised_box(box, regression)
    logs = rule(standardised, order)
    if order:
        logs = _undo_standardising(logs, standardised, regression.variances, order)
        logs = _undo_centring(logs, box, regression, order)
    return logs._replace(value=logs.value - 0.5 * regression.log_determinant)


def _regress(box: Box) -> _Regression:
    """Regress the other coordinates on the observed ones.

    The product ``[C_om  y]' B`` holds what they explain of ``C_mm``, then c, and in its last entry
    ``y' inv(C_oo) y``.
    """
    o = box.observed.shape[1]
    m = box.m
    observed_corr = box.corr[:, :o, :o]
    if o == 1:
        # The matrix is the number 1.
        precision = observed_corr
        log_determinant = np.zeros(box.n_rows)
    else:
        precision = np.linalg.inv(observed_corr)
        log_determinant = np.linalg.slogdet(observed_corr)[1]

    border = np.concatenate([box.corr[:, :o, o:], box.observed[:, :, None]], axis=2)  # [C_om  y]
    coefficients = precision @ border
    explained = border.swapaxes(1, 2) @ coefficients  # (R, m + 1, m + 1)
    return _Regression(
        precision,
        log_determinant,
        coefficients,
        centre=explained[:, :m, m],
        dispersion=box.corr[:, o:, o:] - explained[:, :m, :m],
        # Rounding can leave it just below 0.
        squared_length=np.abs(explained[:, m, m]),
    )


def _standardised_box(box: Box, regression: _Regression) -> Box:
    """Return the box of J."""
    sd = np.sqrt(regression.variances)
    return Box(
        observed=box.observed[:, :0],
        lower=(box.lower - regression.centre) / sd,
        upper=(box.upper - regression.centre) / sd,
        corr=regression.dispersion / sd[:, None] / sd[:, :, None],
        q=box.q + regression.squared_length,
        law=box.law,
    )


def _undo_standardising(
    logs: Integral, standardised: Box, variances: Array, order: int
) -> Integral:
    """Carry the derivatives of log J from the A standardised arguments to the A + m centred ones.

    Let x_i be a standardised argument, t_i the centred one that it came from, and v_a = S_aa. With
    n_ia = 1 if t_i was divided by ``sqrt(v_a)``, and 0 otherwise,

        x_i = f_i t_i,    f_i = product over a of v_a**(-n_ia / 2).

    Write ``r_ia = d log f_i / d v_a = -n_ia / (2 v_a)``. The derivatives that are not 0 are

        dx_i / dt_i = f_i,              d2x_i / dt_i dv_a = f_i r_ia,
        dx_i / dv_a = x_i r_ia,         d2x_i / dv_a dv_b = x_i r_ia r_ib - [a = b] x_i r_ia / v_a.
    """
    n_arguments = standardised.n_arguments
    n = _divisions(standardised.m, standardised.n_law_arguments)  # (A, m)
    x = _divided_arguments(standardised)  # (R, A)
    f = np.exp(-0.5 * np.log(variances) @ n.T)  # (R, A)
    r = -0.5 * n / variances[:, None]  # (R, A, m)

    x_in_t = f[:, :, None] * np.eye(n_arguments)
    x_in_v = x[:, :, None] * r
    jacobian = np.concatenate([x_in_t, x_in_v], axis=2)  # (R, A, A + m)
    gradient = (logs.gradient[:, None] @ jacobian)[:, 0]
    if order == 1:
        return logs._replace(gradient=gradient)

    t = slice(n_arguments)
    v = slice(n_arguments, None)
    hessian = jacobian.swapaxes(1, 2) @ logs.hessian @ jacobian
    in_t_and_v = (logs.gradient * f)[:, :, None] * r
    hessian[:, t, v] += in_t_and_v
    hessian[:, v, t] += in_t_and_v.swapaxes(1, 2)
    weighted_r = r * (logs.gradient * x)[:, :, None]
    hessian[:, v, v] += weighted_r.swapaxes(1, 2) @ r
    # Summed over i with its weights, x_i r_ia is the gradient in v_a.
    each_v = n_arguments + np.arange(standardised.m)
    hessian[:, each_v, each_v] -= gradient[:, v] / variances
    return logs._replace(gradient=gradient, hessian=hessian)


@cache
def _divisions(m: int, n_law_arguments: int) -> Array:
    """Return the n_ia of `_undo_standardising`, (A, m)."""
    a, b = np.triu_indices(m, 1)
    limits = np.eye(m)
    covariances = limits[a] + limits[b]
    q_and_shapes = np.zeros((n_law_arguments, m))
    return np.vstack([limits, limits, covariances, q_and_shapes])


def _divided_arguments(standardised: Box) -> Array:
    """Return the x_i of `_undo_standardising`, (R, A), with 0 for those that no variance moves.

    Those are q, the shapes, and any infinite limit.
    """
    a, b = np.triu_indices(standardised.m, 1)
    q_and_shapes = np.zeros((standardised.n_rows, standardised.n_law_arguments))
    x = np.hstack(
        [standardised.lower, standardised.upper, standardised.corr[:, a, b], q_and_shapes]
    )
    x[np.isinf(x)] = 0
    return x


class _Entries(NamedTuple):
    """Some arguments, each with the entry of a symmetric matrix that goes with it."""

    argument: Array  #: its position in the gradient
    row: Array
    column: Array


@cache
def _entries_of_m(o: int, m: int) -> _Entries:
    """Return the box's own arguments that are entries of M: y, and the correlations."""
    p = o + m
    border = p
    observed = [(j, j, border) for j in range(o)]
    first_correlation = o + 2 * m
    pairs = combinations(range(p), 2)
    correlations = [(first_correlation + i, j, k) for i, (j, k) in enumerate(pairs)]
    return _Entries(*np.transpose(observed + correlations))


@cache
def _entries_of_t(m: int, n_law_arguments: int) -> tuple[_Entries, Array]:
    """Return the centred arguments that take an entry of T, and the sign with which they do."""
    border = m
    first_covariance = 2 * m
    position_of_q = first_covariance + m * (m - 1) // 2
    first_variance = position_of_q + n_law_arguments

    lower_limits = [(a, a, border) for a in range(m)]
    upper_limits = [(m + a, a, border) for a in range(m)]
    pairs = combinations(range(m), 2)
    covariances = [(first_covariance + i, a, b) for i, (a, b) in enumerate(pairs)]
    q = [(position_of_q, border, border)]
    variances = [(first_variance + a, a, a) for a in range(m)]
    entries = _Entries(*np.transpose(lower_limits + upper_limits + covariances + q + variances))
    # T holds -c, which a limit adds as it is, and -y' inv(C_oo) y, which q subtracts.
    return entries, np.where(entries.argument == position_of_q, -1.0, 1.0)


@cache
def _carried_over(o: int, m: int, n_law_arguments: int) -> tuple[Array, Array]:
    """Return where the limits, q and the shapes stand in the centred and in the box's arguments.

    Each such centred argument is the box's own, plus something that does not depend on that.
    """
    p = o + m
    limits = np.arange(2 * m)
    q_and_shapes = 2 * m + np.arange(n_law_arguments)
    centred = np.append(limits, m * (m - 1) // 2 + q_and_shapes)
    of_box = o + np.append(limits, p * (p - 1) // 2 + q_and_shapes)
    return centred, of_box


def _undo_centring(logs: Integral, box: Box, regression: _Regression, order: int) -> Integral:
    """Carry the derivatives of log J to the box's own arguments, and add those of -log|C_oo| / 2.

    The argument at the entries (j, k) and (k, j) of M has ``dM = e_j e_k' + e_k e_j'``, with e the
    unit vectors. Its derivatives are therefore

        of T_ab:            V_ja V_kb + V_ka V_jb,
        of -log|C_oo| / 2:  -trace(P dM) / 2 = -P_jk.

    The second derivative of ``-log|C_oo| / 2`` is ``trace(dM1 P dM2 P) / 2``. Let the centred
    argument i take the entry (a, b) of T with the sign s_i, and let V_a be a column of V. The
    formula for d2T then makes all second-order terms together equal to ``trace(dM1 P dM2 H)``, with

        H = P / 2 - W - W',    W = sum over i of (d log J / d argument i) s_i V_a V_b'.
    """
    o = box.observed.shape[1]
    m = box.m
    in_m = _entries_of_m(o, m)
    in_t, signs = _entries_of_t(m, box.n_law_arguments)
    j = in_m.row
    k = in_m.column

    identity = np.broadcast_to(np.eye(m + 1), (box.n_rows, m + 1, m + 1))
    v = np.concatenate([-regression.coefficients, identity], axis=1)  # (R, p + 1, m + 1)
    signed_v_a = (v[:, :, in_t.row] * signs).swapaxes(1, 2)  # (R, entries of T, p + 1)
    v_b = v[:, :, in_t.column].swapaxes(1, 2)  # likewise
    padded_precision = np.zeros((box.n_rows, o + m + 1, o + m + 1))  # P
    padded_precision[:, :o, :o] = regression.precision

    # By row, centred argument, and argument of the box.
    jacobian = np.zeros((box.n_rows, logs.gradient.shape[1], box.n_arguments))
    t_in_m = signed_v_a[:, :, j] * v_b[:, :, k] + signed_v_a[:, :, k] * v_b[:, :, j]
    jacobian[:, in_t.argument[:, None], in_m.argument] = t_in_m
    centred, of_box = _carried_over(o, m, box.n_law_arguments)
    jacobian[:, centred, of_box] = 1

    gradient = (logs.gradient[:, None] @ jacobian)[:, 0]
    gradient[:, in_m.argument] -= padded_precision[:, j, k]
    if order == 1:
        return logs._replace(gradient=gradient)

    weighted_v_a = signed_v_a * logs.gradient[:, in_t.argument, None]
    w = weighted_v_a.swapaxes(1, 2) @ v_b  # (R, p + 1, p + 1)
    h = 0.5 * padded_precision - w - w.swapaxes(1, 2)
    hessian = jacobian.swapaxes(1, 2) @ logs.hessian @ jacobian
    hessian[:, in_m.argument[:, None], in_m.argument] += _traces(padded_precision, h, j, k)
    return logs._replace(gradient=gradient, hessian=hessian)


def _traces(p: Array, h: Array, j: Array, k: Array) -> Array:
    """Return ``trace(dM1 P dM2 H)`` for every two of E arguments, as (R, E, E).

    The symmetric matrices P and H are `p` and `h`, and `j` and `k`, (E,), give each argument's
    entry of M. For the entries (j1, k1) and (j2, k2) the trace is

        H[j1, j2] P[k1, k2] + H[k1, k2] P[j1, j2] + H[j1, k2] P[k1, j2] + H[k1, j2] P[j1, k2],

    and the last product is the one before it with the two arguments exchanged.
    """
    h_j = h[:, j]
    h_k = h[:, k]
    p_j = p[:, j]
    p_k = p[:, k]
    parallel = h_j[:, :, j] * p_k[:, :, k] + h_k[:, :, k] * p_j[:, :, j]
    crossed = h_j[:, :, k] * p_k[:, :, j]
    return np.asarray(parallel + crossed + crossed.swapaxes(1, 2))
