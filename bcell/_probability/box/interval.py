"""One coordinate of a normal or a t law between limits a and b, in closed form.

The law has d dimensions, and its other d - 1 coordinates have the squared length q. With g_k for
its density generator in k dimensions,

    I = integral from a to b of g_d(q + x**2) dx = g_(d-1)(q) P,

where P is the conditional probability of the interval. The arguments are a, b, q, and for a t law
with estimated degrees of freedom, ``tau = 1 / df``. Rows in which P would lose digits by
cancellation are integrated numerically.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from bcell._probability.box.nested import interval_by_quadrature
from bcell._probability.box.records import OPEN, Box, log_zero
from bcell._probability.box.under_integral import (
    log_generator,
    log_point_density,
    set_derivatives_in_limits,
)
from bcell._probability.integral import Integral, outer
from bcell._typing import Array
from bcell._util.quadrature import log_difference
from bcell.families._spherical import Spherical
from bcell.families.student import StudentT

#: Finite differences of a t law's log P in tau are accurate if P is at least this,
_LEAST_PROBABILITY = 1e-4
#: and is at least this share of the tail that it was cut from.
_LEAST_SHARE_OF_T_TAIL = 0.02
#: A difference of normal tails that is a smaller share of them is less accurate than quadrature.
_LEAST_SHARE_OF_NORMAL_TAIL = 1e-5

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_STUDENT = StudentT()

# The positions of the arguments.
_LIMITS = slice(2)
_Q = 2
_TAU = 3
_Q_AND_TAU = slice(2, None)


def normal_interval(box: Box, order: int) -> Integral:
    """Return log I for the normal law.

    With Phi and phi for the standard normal CDF and density, ``P = Phi(b) - Phi(a)`` and

        log I = log P - q / 2 - (d - 1) log sqrt(2 pi).

    The gradient in the limits is ``s = (-phi(a), phi(b)) / P``. Since ``phi'(x) = -x phi(x)``,
    the Hessian in them is ``-s s' - diag(a s_a, b s_b)``.
    """
    _, lower, upper = box.reflected()
    log_tail = special.log_ndtr(upper[:, 0])
    log_probability = log_difference(log_tail, special.log_ndtr(lower[:, 0]))
    logs = log_zero(box, order)
    logs.value[:] = log_probability - 0.5 * box.q - (box.law.dim - 1) * _LOG_ROOT_2PI
    if order:
        limits = np.hstack([box.lower, box.upper])  # (R, 2)
        log_densities = -0.5 * limits * limits - _LOG_ROOT_2PI
        slopes = np.array([-1, 1]) * np.exp(log_densities - log_probability[:, None])
        logs.gradient[:, _LIMITS] = slopes
        logs.gradient[:, _Q] = -0.5
        if order == 2:
            logs.hessian[:, _LIMITS, _LIMITS] = -outer(slopes)
            # An infinite limit has a slope of 0, and adds nothing.
            logs.hessian[:, [0, 1], [0, 1]] -= np.where(slopes, limits * slopes, 0)
    cancelled = log_probability < log_tail + math.log(_LEAST_SHARE_OF_NORMAL_TAIL)
    return _with_quadrature_where(cancelled, logs, box, order)


def student_interval(box: Box, order: int) -> Integral:
    """Return log I for a t law, whose conditional laws are t again (Kotz and Nadarajah 2004).

    With T for the CDF of the standard t law that has df + d - 1 degrees of freedom,

        P = T(c b) - T(c a),    c = sqrt((df + d - 1) / (df + q)).

    The derivatives of log P in tau alone are finite differences. All others are exact.
    """
    law = box.law
    _, lower, upper = box.reflected()
    below_lower, below_upper = _conditional_cdfs(law, box.q, lower[:, 0], upper[:, 0])
    probability = below_upper - below_lower
    margin = log_generator(law.marginal(law.dim - 1), box.q, order)
    logs = log_zero(box, order)
    logs.value[:] = margin.value + np.log(probability)
    if order:
        logs.gradient[:, _Q_AND_TAU] = margin.gradient
        if order == 2:
            logs.hessian[:, _Q_AND_TAU, _Q_AND_TAU] = margin.hessian
        if len(law.working):
            first, second = _differences_in_tau(box, lower[:, 0], upper[:, 0], probability)
            logs.gradient[:, _TAU] += first
            if order == 2:
                logs.hessian[:, _TAU, _TAU] += second
        _add_derivatives_in_limits_and_q(logs, box, order)
    accurate = probability > _LEAST_PROBABILITY
    accurate &= probability > _LEAST_SHARE_OF_T_TAIL * below_upper
    return _with_quadrature_where(~accurate, logs, box, order)


def _with_quadrature_where(inaccurate: Array, logs: Integral, box: Box, order: int) -> Integral:
    """Return `logs`, with the `inaccurate` rows overwritten by numerical integrals."""
    rows = np.flatnonzero(inaccurate)
    if rows.size:
        logs.fill(rows, interval_by_quadrature(box.take(rows), order))
    return logs


def _conditional_cdfs(law: Spherical, q: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return ``T(c a)`` and ``T(c b)`` of `student_interval`, where a < 0. All are (R,)."""
    n_given = law.dim - 1
    df = np.broadcast_to(np.asarray(law.student_df), q.shape)
    # In this form c is 1 at an infinite df.
    c = np.sqrt((1 + n_given / df) / (1 + q / df))

    def beyond(limit: Array) -> Array:
        """Return ``T(-c |limit|)``."""
        tail = np.zeros(len(limit))
        finite = np.abs(limit) < OPEN
        conditional = _STUDENT.build_law(1, df[finite] + n_given)
        tail[finite] = 0.5 * conditional.radial_sf(np.abs(limit[finite]) * c[finite])
        return tail

    beyond_b = beyond(b)
    return beyond(a), np.where(b < 0, beyond_b, 1 - beyond_b)


def _differences_in_tau(box: Box, a: Array, b: Array, probability: Array) -> tuple[Array, Array]:
    """Return the first two derivatives of log P in tau, given P between limits with a < 0."""
    nearby, weights = box.law.nearby(2)
    # The first of the nearby laws is the box's own, at which log P has not changed.
    ratios = []
    for step in range(1, weights.shape[1]):
        below_a, below_b = _conditional_cdfs(nearby.take(step), box.q, a, b)
        ratios.append((below_b - below_a) / probability)
    changes = np.log(ratios)  # (steps, R)
    return weights[1, 1:] @ changes, weights[2, 1:] @ changes


def _add_derivatives_in_limits_and_q(logs: Integral, box: Box, order: int) -> None:
    """Complete `logs` for a t law by the derivatives of log P that involve a limit or q.

    q enters P only through the factor c of both limits, and ``d log c / dq = -rate`` with
    ``rate = 1 / (2 (df + q))``. So

        d log P / dq = -rate * stretch,    stretch = a d log P / da + b d log P / db.

    The product rule gives the derivatives of this in q and tau, where ``d rate / dq`` is
    ``-2 rate**2`` and ``d rate / d tau`` is ``1 / (2 (1 + q tau)**2)``.
    """
    in_limits = log_zero(box, order)._replace(value=logs.value)
    set_derivatives_in_limits(in_limits, box, 0, log_point_density)
    logs.gradient[:, _LIMITS] = in_limits.gradient[:, _LIMITS]

    df = box.law.student_df
    limits = np.hstack([box.lower, box.upper])  # (R, 2)
    limits = np.where(np.abs(limits) < OPEN, limits, 0)
    rate = 0.5 / (df + box.q)
    stretch = (limits * logs.gradient[:, _LIMITS]).sum(axis=1)
    logs.gradient[:, _Q] -= rate * stretch
    if order == 1:
        return

    gradient_products = logs.gradient[:, _LIMITS, None] * logs.gradient[:, None]
    limit_rows = in_limits.hessian[:, _LIMITS] - gradient_products  # (R, 2, arguments)
    logs.hessian[:, _LIMITS] = limit_rows
    logs.hessian[:, :, _LIMITS] = limit_rows.swapaxes(1, 2)

    rate_slopes = np.column_stack([-2 * rate * rate, 0.5 / (1 + box.q / df) ** 2])
    rate_slopes = rate_slopes[:, : box.n_law_arguments]
    stretch_slopes = (limits[:, None] @ limit_rows[:, :, _Q_AND_TAU])[:, 0]
    product_slopes = rate[:, None] * stretch_slopes + stretch[:, None] * rate_slopes
    logs.hessian[:, _Q, _Q_AND_TAU] -= product_slopes
    logs.hessian[:, _Q_AND_TAU, _Q] = logs.hessian[:, _Q, _Q_AND_TAU]
