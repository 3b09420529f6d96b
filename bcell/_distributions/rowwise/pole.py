"""A point in the bulk of a truncated law, from which to measure how far out a case lies.

The centre will not do, since it can lie on a wall. The pole is the point z that minimises

    z' inv(C) z / 2 - sum(w * log(h - z)),

with every wall h turned to the upper side. Each weight w is the one that would put z at the
median of its coordinate if there were no other wall; walls that nearly coincide share it. So the
pole is the median of one response, and is the centre if the walls are far off. Unlike the vector
of marginal medians it needs no probability of a box, and it stays in the bulk when the
correlation matrix C is nearly singular.
"""

from __future__ import annotations

import numpy as np

from bcell._distributions.batch import Batch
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


def pole(batch: Batch) -> Array:
    """Return the pole of each row, as ``Z``. Each coordinate may have one wall."""
    assert batch.lmbda is not None
    walled = np.flatnonzero(batch.bounded)
    if not walled.size:
        return np.zeros((1, batch.p))
    sign = -np.sign(np.atleast_2d(batch.lmbda)[0, walled])
    h = np.clip(np.minimum(-batch.walls[0], batch.walls[1])[:, walled], 0, FAR)
    line = batch.law.marginal(1)
    # A wall that cuts off a share of the mass moves the median inwards by half that share.
    shifts = line.radial_ppf(0.5 * line.radial_sf(h))
    corr = block(batch.corr, walled) * np.outer(sign, sign)
    return times(-sign * _pushes(corr, h, shifts), batch.corr[..., walled, :])


def _pushes(corr: Array, h: Array, shifts: Array) -> Array:
    """Solve ``push * (h + push @ corr) = w`` by primal-dual Newton steps."""
    shared = times(shifts, np.maximum(corr, 0) ** _OVERLAP)
    push, room = shifts * (shifts / np.maximum(shared, np.finfo(float).tiny)), h + shifts
    weights, eye = push * room, np.eye(h.shape[1])
    for _ in range(_MOST_STEPS):
        implied = h + times(push, corr)
        matrix = eye + (push / room)[:, :, None] * corr
        step = np.linalg.solve(matrix, ((weights - push * implied) / room)[..., None])[..., 0]
        widening = implied + times(step, corr) - room
        # A push that is lost in the rounding of the others must not hold the step back.
        floor = np.finfo(float).eps * push.max(axis=1, keepdims=True) + np.finfo(float).tiny
        changes = np.hstack([step / (push + floor), widening / room])
        length = _TO_BOUND / np.maximum(-changes.min(axis=1, keepdims=True), _TO_BOUND)
        push, room = np.maximum(push + length * step, 0), room + length * widening
        if np.abs(changes).max() < _SETTLED:
            break
    return np.asarray(push)
