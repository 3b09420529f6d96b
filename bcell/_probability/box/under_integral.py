"""The two ways in which an integral over a box is differentiated.

For arguments on which the region does not depend, differentiate under the integral sign. If
``I = integral of f(x) dx``, and E is the mean under the density f / I, then

    d log I = E[d log f],    d2I / I = E[d2f / f].

For a limit b of one coordinate, ``dI/db`` is plus or minus the integral over the face of the box
at b, which is the same box with that coordinate observed there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bcell._probability.box.records import OPEN, Box, BoxRule
from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell._util.quadrature import Remainder, nodes_for, outwards
from bcell.families._spherical import Spherical

#: The relative error that quadrature is asked for, where the integrand is the generator itself.
TOLERANCE = 1e-11
#: Added to a squared distance, so that a generator's slopes are finite at the very centre.
_LEAST_SQUARE = 1e-100

#: ``f(rows, x, order)`` returns the log integrand with its derivatives at n points `x`, each of
#: which belongs to the integral that `rows` names.
LogIntegrand = Callable[[Array, Array, int], Integral]


def log_generator(law: Spherical, u: Array, order: int) -> Integral:
    """Return the law's log density at squared lengths `u`, with derivatives in u and the shapes."""
    u = u + _LEAST_SQUARE
    logs = Integral.constant(0.0, len(u), 1 + len(law.working), order)
    if not order:
        return logs._replace(value=law.log_density(u))

    density = law.derivatives(u, order)
    logs.value[:] = density.value
    logs.gradient[:, 0] = density.in_u
    if order == 2:
        logs.hessian[:, 0, 0] = density.in_uu
    if density.in_shapes is not None:
        in_shapes, in_shapes_twice, in_shapes_and_u = density.in_shapes
        logs.gradient[:, 1:] = in_shapes.T
        if order == 2:
            logs.hessian[:, 1:, 1:] = in_shapes_twice.T
            logs.hessian[:, 0, 1:] = in_shapes_and_u.T
            logs.hessian[:, 1:, 0] = in_shapes_and_u.T
    return logs


def log_point_density(box: Box, order: int) -> Integral:
    """Return ``log I = log g(q + y**2)``, for a box whose only coordinate is observed at y.

    Its arguments are y, q and the shapes. The order may be 0 or 1.
    """
    logs = log_generator(box.law, box.q + box.observed[:, 0] ** 2, order)
    in_y = 2 * box.observed * logs.gradient[:, :1]
    return logs._replace(gradient=np.hstack([in_y, logs.gradient]))


def integrate_in_logs(
    f: LogIntegrand,
    lower: Array,
    upper: Array,
    start: Array,
    scale: Array,
    n_arguments: int,
    order: int,
    remainder: Remainder | None,
    tolerance: float = TOLERANCE,
) -> Integral:
    """Return the logs of R integrals of ``exp(f)``, with derivatives in the arguments of f.

    Each runs from `lower` to `upper`, on adaptive panels that spread out from `start`, at first
    at distances of about `scale`. All four are (R,). `remainder` ends a polynomial tail. From
    order 1, the error is the mean error of f. That of the quadrature is not included.
    """

    def values(rows: Array, x: Array) -> Array:
        return f(rows, x, 0).value

    logs = Integral.constant(-np.inf, len(start), n_arguments, order)
    if not order:
        log_totals = outwards(values, lower, upper, start, scale, tolerance, remainder=remainder)
        return logs._replace(value=log_totals)

    # The panels that suit f suit its moments too, so derivatives are taken on the final ones only.
    log_totals, panel_rows, nodes, log_weights = nodes_for(
        values, lower, upper, start, scale, tolerance, remainder
    )
    logs.value[:] = log_totals
    if not len(panel_rows):
        return logs
    panels, nodes_per_panel = nodes.shape
    at_nodes = f(panel_rows.repeat(nodes_per_panel), nodes.ravel(), order)
    log_terms = at_nodes.value.reshape(nodes.shape) + log_weights
    shares = np.exp(log_terms - log_totals[panel_rows, None])  # (panels, nodes)
    # The panels of each integral are consecutive.
    first_panels = np.flatnonzero(np.diff(panel_rows, prepend=-1))

    def mean(at_each_node: Array) -> Array:
        """Return E of an array with a row for each node, as (integrals, flattened columns)."""
        by_panel = at_each_node.reshape(panels, nodes_per_panel, -1)
        if not shares.all():
            # Where f is 0 its log may have no finite derivatives.
            by_panel = np.where(shares[:, :, None] > 0, by_panel, 0)
        panel_sums = (shares[:, None] @ by_panel)[:, 0]
        return np.asarray(np.add.reduceat(panel_sums, first_panels))

    rows = panel_rows[first_panels]
    logs.gradient[rows] = mean(at_nodes.gradient)
    logs.error[rows] = mean(at_nodes.error)[:, 0]
    if order == 2:
        logs.hessian[rows] = mean(at_nodes.relative_hessian).reshape(-1, n_arguments, n_arguments)
    return logs.from_relative_hessian()


def set_derivatives_in_limits(logs: Integral, box: Box, k: int, face_rule: BoxRule) -> None:
    """Write the derivatives in the two limits of coordinate `k` into `logs`.

    With F the integral over the face at a limit b, and the sign s = -1 at a lower limit and +1 at
    an upper one,

        d log I / db = s F / I,    (d2I / db da) / I = (s F / I) d log F / da

    for any argument a. The face at one limit does not depend on the other limit.

    Parameters
    ----------
    logs
        Has log I as its value, and is of order 1 or 2. Its `hessian` is to hold ``d2I / I``.
    box
        Has no observed coordinates.
    k
        Must be 0 if there are more than two coordinates, or the face would have its correlations
        in another order.
    face_rule
        A rule for the box with coordinate `k` observed.
    """
    has_hessian = logs.hessian.shape[1] > 0
    face_order = 1 if has_hessian else 0
    lower_argument = k
    upper_argument = box.m + k
    other_arguments = np.delete(np.arange(box.n_arguments), [lower_argument, upper_argument])
    sides = (lower_argument, -1, box.lower[:, k]), (upper_argument, 1, box.upper[:, k])
    for argument, sign, limits in sides:
        rows = np.flatnonzero((np.abs(limits) < OPEN) & (logs.value > -np.inf))
        if not len(rows):
            continue
        face = face_rule(box.take(rows).observing(k, limits[rows]), face_order)
        slope = sign * np.exp(face.value - logs.value[rows])
        logs.gradient[rows, argument] = slope
        if has_hessian:
            # Where F is 0 its log may have no finite derivatives.
            second = np.where(slope[:, None], slope[:, None] * face.gradient, 0)
            face_arguments = [argument, *other_arguments]
            logs.hessian[rows[:, None], argument, face_arguments] = second
            logs.hessian[rows[:, None], face_arguments, argument] = second
