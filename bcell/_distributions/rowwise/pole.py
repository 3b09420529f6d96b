"""A point in the bulk of a truncated law, from which to measure how far out a case lies.

The standardised responses Z have the correlation matrix C. Each may be truncated on one side, at a
*wall*. Turn the signs so that every wall is an upper limit, Z_k < h_k. The centre 0 will not do as
the point, since it can lie on a wall. The *pole* is the point z that minimises

    z' inv(C) z / 2 - sum_k w_k log(h_k - z_k).

If coordinate k had the only wall, its median would be -m_k, and the weight w_k = m_k (h_k + m_k)
would put z_k there. Walls that nearly coincide share their weight, so that

    w_k = m_k (h_k + m_k) m_k / sum_j max(C_jk, 0)**4 m_j.

The pole is thus the median of one response, and is the centre if the walls are far off. Unlike the
vector of marginal medians it needs no probability of a box, and it stays in the bulk when C is
nearly singular.

Call a_k = w_k / (h_k - z_k) the *push* of wall k. The gradient is 0 where z = -C a. So the pushes
solve

    a_k (h + C a)_k = w_k,

which needs no inverse of C.
"""

from __future__ import annotations

import numpy as np

from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._probability.correlation import block, times
from bcell._typing import Array
from bcell._util.quadrature import FAR

#: Two walls count as one to the extent of this power of their correlation. It keeps the pole near
#: the medians of equally correlated responses. Any pole gives uniform p-values.
_OVERLAP = 4
#: A step goes at most this share of the way to a bound, which keeps the point inside the walls.
_TO_BOUND = 0.9
#: Newton's method doubles its digits, so a relative step this small leaves only rounding.
_SETTLED = 1e-8
#: Ends the steps where a nearly singular correlation matrix leaves more rounding than that.
_MOST_STEPS = 100
_TINY = np.finfo(float).tiny
_EPSILON = np.finfo(float).eps


def pole(batch: TruncatedLaws) -> Array:
    """Return the pole of each law in a batch, as (rows, p) values of Z with their own signs."""
    assert batch.lmbda is not None
    walled = np.flatnonzero(batch.has_wall)
    if not walled.size:
        return np.zeros((1, batch.p))
    # A positive lambda has its wall below. The sides are the same in all rows of a batch.
    signs = -np.sign(np.atleast_2d(batch.lmbda)[0, walled])
    lower, upper = batch.walls
    h = np.clip(np.minimum(-lower, upper)[:, walled], 0, FAR)  # (rows, walls)
    corr = block(batch.corr, walled) * np.outer(signs, signs)

    # A wall that cuts off a share of the mass moves the median inwards by half that share. So
    # P(|Z_k| < m) = P(Z_k > h).
    line = batch.law.marginal(1)
    m = line.radial_ppf(0.5 * line.radial_sf(h))

    pushes = _pushes(corr, h, m)
    # Coordinates without a wall are moved too, by their correlations with those that have one.
    return times(-signs * pushes, batch.corr[..., walled, :])


def _pushes(corr: Array, h: Array, m: Array) -> Array:
    """Return the pushes a, by a primal-dual Newton method. They, `h` and `m` are (rows, walls).

    The room r = h - z between the point and each wall is a second unknown, in the equations
    a r = w and r = h + C a. Newton's steps da and dr solve

        (I + diag(a / r) C) da = (w - a (h + C a)) / r,    dr = h + C (a + da) - r,

    and are shortened so that a and r stay positive.
    """
    overlap = times(m, np.maximum(corr, 0) ** _OVERLAP)
    # This start has a r = w, and is the solution if there is one wall.
    push = m * (m / np.maximum(overlap, _TINY))
    room = h + m
    weights = push * room
    identity = np.eye(h.shape[1])

    for _ in range(_MOST_STEPS):
        implied_room = h + times(push, corr)
        matrix = identity + (push / room)[:, :, None] * corr
        residual = (weights - push * implied_room) / room
        push_step = np.linalg.solve(matrix, residual[..., None])[..., 0]
        room_step = implied_room + times(push_step, corr) - room

        # A push that is lost in the rounding of the others must not hold the step back.
        rounding = _EPSILON * push.max(axis=1, keepdims=True) + _TINY
        relative_steps = np.hstack([push_step / (push + rounding), room_step / room])
        largest_fall = -relative_steps.min(axis=1, keepdims=True)
        length = _TO_BOUND / np.maximum(largest_fall, _TO_BOUND)
        push = np.maximum(push + length * push_step, 0)
        room = room + length * room_step
        if np.abs(relative_steps).max() < _SETTLED:
            break
    return np.asarray(push)
