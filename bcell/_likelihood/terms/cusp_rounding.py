"""The density generator with its cusp rounded off.

A generator such as ``g(u) = exp(-u**beta / 2)`` with a small beta has a *cusp*: its slope is
infinite at ``u = 0``, so the likelihood has a sharp peak wherever a case lies at the centre. The
search therefore begins with ``g(u + m)`` in place of ``g(u)``, where

    m = cusp_rounding * (the typical size of a coordinate of z)**2.

The typical size is the exponential of the family's `log_scale`, so m moves with the shapes. If a
function L depends on u and on the shapes' working coordinates s and t, and subscripts stand for
derivatives, then ``L(u + m)`` has the derivatives

    in s:          L_s + L_u m_s,
    in s and u:    L_su + L_uu m_s,
    in s and t:    L_st + L_su m_t + (L_tu + L_uu m_t) m_s + L_u m_st.
"""

from __future__ import annotations

import numpy as np

from bcell._likelihood.parameters.layout import Layout
from bcell._probability.box.records import Box
from bcell._probability.box.with_derivatives import log_box_density
from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell.families._differences import nearby_shapes
from bcell.families._spherical import LogDensity
from bcell.families._varying import law_at

#: The rounding of the model itself. It only keeps a generator's slopes finite at the very centre.
NO_ROUNDING = 1e-100
#: A smaller u is rounding error, which a cusp is steep enough to turn into log-likelihood.
_AT_CENTRE = 1e-23


def _added_to_u(layout: Layout, working: Array, cusp_rounding: float) -> tuple[Array, Array, Array]:
    """Return m, with its gradient and Hessian in the shapes by finite differences.

    `working` is (shapes, n), and the results are (n,), (shapes, n) and (shapes, shapes, n).
    """
    shapes, n = working.shape
    values, differencing = nearby_shapes(layout.family, working, 2)
    typical_u = np.exp(2 * layout.family.log_scale(layout.p, *values))
    nearby_m = np.broadcast_to(cusp_rounding * typical_u, (differencing.shape[1], n))
    derivatives = differencing @ nearby_m
    gradient = derivatives[1 : 1 + shapes]
    hessian = derivatives[1 + shapes :].reshape(shapes, shapes, n)
    return derivatives[0], gradient, hessian


def rounded_log_generator(
    layout: Layout, u: Array, working: Array, cusp_rounding: float, order: int
) -> LogDensity:
    """Return ``log(c g(u + m))`` with its derivatives, where c normalises the spherical law.

    `u` is (n,), and `working` has the working coordinates of the shapes as (shapes, n or 1).
    """
    family = layout.family
    typical_u = np.exp(2 * family.log_scale(layout.p, *family.values_at(working)))
    rounded_u = np.where(u < _AT_CENTRE * typical_u, 0.0, u) + cusp_rounding * typical_u
    log_g = law_at(family, layout.p, working).derivatives(rounded_u, order)
    if cusp_rounding == NO_ROUNDING or log_g.in_shapes is None:
        return log_g

    in_s, in_st, in_su = log_g.in_shapes  # (shapes, n), (shapes, shapes, n), (shapes, n)
    _, m_s, m_st = _added_to_u(layout, working, cusp_rounding)
    total_s = in_s + log_g.in_u * m_s
    total_su = in_su + log_g.in_uu * m_s
    total_st = in_st + in_su[:, None] * m_s + m_s[:, None] * total_su + log_g.in_u * m_st
    return log_g._replace(in_shapes=(total_s, total_st, total_su))


def rounded_log_box_density(layout: Layout, box: Box, cusp_rounding: float, order: int) -> Integral:
    """Return `log_box_density` under the rounded generator. Rows are on the first axis.

    A box has an argument q that is added to u, which stands just before the shapes. So m is added
    to q, and the derivatives in q play the part of those in u.
    """
    if cusp_rounding == NO_ROUNDING:
        return log_box_density(box, order)
    m, m_s, m_st = _added_to_u(layout, box.law.working, cusp_rounding)
    integral = log_box_density(box.shifted(m), order)
    if order == 0 or not layout.shapes:
        return integral

    shapes = slice(-len(layout.shapes), None)
    q = -len(layout.shapes) - 1
    m_s = m_s.T  # (rows, shapes)
    in_q = integral.gradient[:, q, None]
    if order == 2:
        hessian = integral.hessian
        hessian[:, shapes] += m_s[:, :, None] * hessian[:, q, None]
        hessian[:, :, shapes] += m_s[:, None] * hessian[:, :, q, None]
        hessian[:, shapes, shapes] += in_q[:, None] * m_st.T
    integral.gradient[:, shapes] += m_s * in_q
    return integral
