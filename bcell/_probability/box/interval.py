"""Integrals over one coordinate of a box that has nothing seen.

The nodes are chosen for the integrand at hand, so the result is accurate however small it is.
Derivatives in a limit come from the integrand there, and the others from under the integral.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from bcell._probability.box.records import Box, Logs, Rule, log_density, outer
from bcell._typing import Array
from bcell._util.quadrature import Nodes, log_difference, nodes_for
from bcell.families._spherical import Spherical
from bcell.families._varying import law_by_row
from bcell.families.student import StudentT

#: What the quadrature is asked for: of the generator itself, and of an inner integral.
EXACT, _NESTED = 1e-11, 1e-8
#: A limit further off than this is open, since squares of squares would overflow.
OPEN = 1e70
#: Differences in df of a t law's log chance are accurate if it is at least this, and at least this
#: share of the tail that it was cut from.
_LEAST_CHANCE, _LEAST_SHARE = 1e-4, 0.02
#: A difference of normal tails that is a smaller share of them is less accurate than `EXACT`.
_THIN_SHARE = 1e-5

#: Gives the logs of an integrand for some integrals, at a point each, up to some order.
Integrand = Callable[[Array, Array, int], Logs]


def under_integral(f: Integrand, nodes: Nodes, size: int, order: int) -> Logs:
    """Return the logs of integrals, given those of their integrands in `size` arguments."""
    out = Logs.empty(len(nodes.logs), size, order)
    out.value[:] = nodes.logs
    if not (order and len(nodes.rows)):
        return out
    shape = nodes.x.shape
    at = f(nodes.rows.repeat(shape[1]), nodes.x.ravel(), order)
    shares = np.exp(at.value.reshape(shape) + nodes.log_weights - nodes.logs[nodes.rows, None])
    first = np.flatnonzero(np.diff(nodes.rows, prepend=-1))

    def mean(values: Array) -> Array:
        values = values.reshape(*shape, -1)
        if not shares.all():
            values = np.where(shares[:, :, None] > 0, values, 0)
        return np.asarray(np.add.reduceat((shares[:, None] @ values)[:, 0], first))

    rows = nodes.rows[first]
    out.gradient[rows], out.error[rows] = mean(at.gradient), mean(at.error)[:, 0]
    if order == 2:
        out.hessian[rows] = mean(at.moments).reshape(-1, size, size)
    return out.from_moments()


def at_limits(out: Logs, box: Box, k: int, rule: Rule) -> None:
    """Set the derivatives in one coordinate's limits, in logs whose Hessian holds `moments`.

    `rule` is for the box with that coordinate seen.
    """
    m, order = box.lower.shape[1], out.hessian.shape[1] > 0
    rest = np.delete(np.arange(box.size), [k, m + k])
    for at, sign, ends in (k, -1, box.lower[:, k]), (m + k, 1, box.upper[:, k]):
        rows = np.flatnonzero((np.abs(ends) < OPEN) & (out.value > -np.inf))
        if not len(rows):
            continue
        face = rule(box.take(rows).seeing(k, ends[rows]), int(order))
        out.gradient[rows, at] = share = sign * np.exp(face.value - out.value[rows])
        if order:
            slopes, places = (
                np.where(share[:, None], share[:, None] * face.gradient, 0),
                [at, *rest],
            )
            out.hessian[rows[:, None], at, places] = out.hessian[rows[:, None], places, at] = slopes


def integrated(box: Box, order: int, rule: Rule | None = None) -> Logs:
    """Integrate over the first coordinate. `rule` is for the rest, if there are any."""
    m, low, high = box.lower.shape[1], box.lower[:, 0], box.upper[:, 0]
    start = np.clip(0, low, high)

    def alone(rows: Array, x: Array, order: int) -> Logs:
        return log_density(box.law.take(rows), box.held[rows] + x * x, order)

    def nested(rows: Array, x: Array, order: int) -> Logs:
        assert rule is not None
        found = rule(box.take(rows).seeing(0, x), order)
        return found._replace(gradient=found.gradient[:, 1:], hessian=found.hessian[:, 1:, 1:])

    f, tolerance = (alone, EXACT) if rule is None else (nested, _NESTED)
    scale = box.law.local_scale(box.held, start)
    nodes = nodes_for(lambda rows, x: f(rows, x, 0).value, low, high, start, scale, tolerance)
    inside, out = (
        under_integral(f, nodes, box.size - 2, order),
        Logs.empty(len(low), box.size, order),
    )
    out.value[:], out.error[:] = inside.value, inside.error + tolerance
    if order:
        rest = np.delete(np.arange(box.size), [0, m])
        out.gradient[:, rest] = inside.gradient
        if order == 2:
            out.hessian[:, rest[:, None], rest] = inside.moments
        at_limits(out, box, 0, rule or _at_point)
    return out.from_moments()


def _at_point(box: Box, order: int) -> Logs:
    """Return the logs, to first order at most, for one coordinate that is seen."""
    found = log_density(box.law, box.held + box.seen[:, 0] ** 2, order)
    in_x = 2 * box.seen * found.gradient[:, :1]
    return found._replace(gradient=np.hstack([in_x, found.gradient]))


def normal(box: Box, order: int) -> Logs:
    """Return `integrated` for one coordinate of the normal law, in closed form."""
    ends, log_root = np.hstack([box.lower, box.upper]), 0.5 * math.log(2 * math.pi)
    # The difference is taken within the smaller tail.
    low, high = np.where(box.lower > -box.upper, -ends[:, ::-1], ends).T
    tail = special.log_ndtr(high)
    chance = log_difference(tail, special.log_ndtr(low))
    out = Logs.empty(len(ends), box.size, order)
    out.value[:] = chance - 0.5 * box.held - (box.law.dim - 1) * log_root
    if order:
        shares = np.array([-1, 1]) * np.exp(-0.5 * ends * ends - log_root - chance[:, None])
        out.gradient[:] = np.column_stack([shares, np.full(len(ends), -0.5)])
    if order == 2:
        out.hessian[:, :2, :2] = -outer(shares)
        out.hessian[:, [0, 1], [0, 1]] -= np.where(shares, ends * shares, 0)
    if (rows := np.flatnonzero(chance < tail + math.log(_THIN_SHARE))).size:
        out.fill(rows, integrated(box.take(rows), order))
    return out


def student(box: Box, order: int) -> Logs:
    """Return `integrated` for one coordinate of the t law, which given the rest is a t again."""
    law, held = box.law, box.law.dim - 1
    ends = np.hstack([box.lower, box.upper])
    low, high = np.where(box.lower > -box.upper, -ends[:, ::-1], ends).T

    def tails(law: Spherical) -> tuple[Array, Array]:
        df = np.broadcast_to(np.asarray(law.student_df), low.shape)
        shrink, both = np.sqrt((1 + held / df) / (1 + box.held / df)), np.zeros((2, len(low)))
        for out, x in zip(both, (low, high), strict=True):
            at = np.abs(x) < OPEN
            line = law_by_row(StudentT(), 1, df[at, None] + held)
            out[at] = 0.5 * line.radial_sf(np.abs(x[at]) * shrink[at])
        return both[0], np.where(high < 0, both[1], 1 - both[1])

    below, within = tails(law)
    margin, chance = log_density(law.marginal(held), box.held, order), within - below
    out = Logs.empty(len(low), box.size, order)
    out.value[:] = margin.value + np.log(chance)
    if order:
        out.gradient[:, 2:] = margin.gradient
        if order == 2:
            out.hessian[:, 2:, 2:] = margin.hessian
        if len(law.working):
            nearby, weights = law.nearby(2)
            moved = (tails(nearby.take(i)) for i in range(1, weights.shape[1]))
            changes = np.log([(b - a) / chance for a, b in moved])
            out.gradient[:, 3] += weights[1, 1:] @ changes
            if order == 2:
                out.hessian[:, 3, 3] += weights[2, 1:] @ changes
        _through_spread(out, box)
    sound = (chance > _LEAST_CHANCE) & (chance > _LEAST_SHARE * within)
    if (rows := np.flatnonzero(~sound)).size:
        out.fill(rows, integrated(box.take(rows), order))
    return out


def _through_spread(out: Logs, box: Box) -> None:
    """Add a t law's derivatives in the limits, and those that the held length has through them.

    That length widens the conditional law, as if it drew both limits in at the same rate.
    """
    ends, df = np.hstack([box.lower, box.upper]), box.law.student_df
    faces = Logs.empty(len(ends), box.size, 1 + (out.hessian.size > 0))._replace(value=out.value)
    at_limits(faces, box, 0, _at_point)
    ends, rate = np.where(np.abs(ends) < OPEN, ends, 0), 0.5 / (df + box.held)
    out.gradient[:, :2] = faces.gradient[:, :2]
    pull = (ends * out.gradient[:, :2]).sum(axis=1)
    out.gradient[:, 2] -= rate * pull
    if out.hessian.size:
        rows = faces.hessian[:, :2] - out.gradient[:, :2, None] * out.gradient[:, None]
        out.hessian[:, :2], out.hessian[:, :, :2] = rows, rows.swapaxes(1, 2)
        rates = np.column_stack([-2 * rate * rate, 0.5 / (1 + box.held / df) ** 2])
        change = rate[:, None] * (ends[:, None] @ rows[:, :, 2:])[:, 0]
        out.hessian[:, 2, 2:] -= change + pull[:, None] * rates[:, : box.size - 2]
        out.hessian[:, 2:, 2] = out.hessian[:, 2, 2:]
