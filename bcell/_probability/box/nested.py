"""A box by adaptive quadrature over its first coordinate.

Let I be the integral of `Box`, and F(x) that of the same box with its first coordinate observed at
x. Then

    I = integral from lower to upper of F(x) dx.

If there is no other coordinate, F(x) is the generator at ``q + x**2``. The nodes are chosen for
the integrand at hand and nothing is subtracted, so the result is accurate however small it is.
That makes this the rule on which the faster ones fall back.
"""

from __future__ import annotations

import numpy as np

from bcell._probability.box.power_tails import remainder_of_slices
from bcell._probability.box.records import OPEN, Box, BoxRule, log_zero
from bcell._probability.box.under_integral import (
    TOLERANCE,
    LogIntegrand,
    integrate_in_logs,
    log_generator,
    log_point_density,
    set_derivatives_in_limits,
)
from bcell._probability.integral import Integral
from bcell._typing import Array

#: The relative error that quadrature is asked for, where the integrand is itself an integral.
_OUTER_TOLERANCE = 1e-8


def interval_by_quadrature(box: Box, order: int) -> Integral:
    """Return log I for a box of one coordinate, which is not observed."""

    def integrand(rows: Array, x: Array, order: int) -> Integral:
        return log_generator(box.law.take(rows), box.q[rows] + x * x, order)

    return _over_first_coordinate(box, order, integrand, log_point_density, TOLERANCE)


def box_by_quadrature(box: Box, order: int, face_rule: BoxRule) -> Integral:
    """Return log I for a box with nothing observed. `face_rule` gives log F."""

    def integrand(rows: Array, x: Array, order: int) -> Integral:
        face = face_rule(box.take(rows).observing(0, x), order)
        # The face's first argument is x, which is integrated out.
        return face._replace(gradient=face.gradient[:, 1:], hessian=face.hessian[:, 1:, 1:])

    return _over_first_coordinate(box, order, integrand, face_rule, _OUTER_TOLERANCE)


def _over_first_coordinate(
    box: Box, order: int, integrand: LogIntegrand, face_rule: BoxRule, tolerance: float
) -> Integral:
    """Integrate log F, whose derivatives are in all arguments but the first coordinate's limits."""
    start = box.nearest[:, 0]
    scale = box.law.local_scale(box.q, start)
    inside = integrate_in_logs(
        integrand,
        box.lower[:, 0],
        box.upper[:, 0],
        start,
        scale,
        box.n_arguments - 2,
        order,
        remainder_of_slices(box, 0, scale, OPEN, order),
        tolerance,
    )
    logs = log_zero(box, order)
    logs.value[:] = inside.value
    logs.error[:] = inside.error + tolerance
    if not order:
        return logs

    other_arguments = np.delete(np.arange(box.n_arguments), [0, box.m])
    logs.gradient[:, other_arguments] = inside.gradient
    if order == 2:
        logs.hessian[:, other_arguments[:, None], other_arguments] = inside.relative_hessian
    set_derivatives_in_limits(logs, box, 0, face_rule)
    return logs.from_relative_hessian()
