"""How far out a whole case lies in a truncated law.

The walls are at a finite Mahalanobis distance, so that distance stays small while a response
goes to 0 or infinity. A case is therefore placed on the ray that runs from the `pole` through
it, and on to the first wall. Given the ray, the distance t from the pole has the density

    t**(p - 1) * g(q + (t - foot)**2),

where the ray comes nearest to the centre at `foot`, at the squared distance q. The share of this
density beyond the case is exactly uniform on every ray, and goes to 0 at a wall as it does at
infinity. Without walls it is the tail probability of the Mahalanobis distance.

If a response with a wall is missing, the density is the others' margin, and is integrated as it is.

A point of a ray is a row of three numbers: the pole's squared length, the foot and ``log t``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bcell._distributions.batch import Batch
from bcell._distributions.rowwise.pole import pole
from bcell._probability.box.log_probability import log_slice
from bcell._probability.correlation import split, times
from bcell._typing import Array
from bcell._util.interpolation import interpolated
from bcell._util.quadrature import FAR, log_difference, outwards
from bcell.families._spherical import Spherical

#: Over this share of its local scale, a density is constant to rounding.
_THIN = 1e-15
#: A difference of two tails loses two digits where it is this share of them.
_CLOSE = 0.01
#: What the quadrature of a margin is asked for, each of whose values is itself an integral.
_OF_MARGIN = 1e-6

#: Gives a log density for some rows, at a point each.
Density = Callable[[Array, Array], Array]


def mahalanobis(batch: Batch, t: Array) -> Array:
    """Return the squared Mahalanobis distances from the centre, which level off at a wall."""
    every = list(range(batch.p))
    with np.errstate(over="ignore"):
        return split(batch.corr, every).length(np.clip(batch.standard(t, every), -1e200, 1e200))


def joint_scores(whole: Batch, keep: list[int], t: Array) -> tuple[Array, Array]:
    """Return squared distances in some coordinates, and the log odds of a case less far out.

    The distance is the one that has these odds in the untruncated law. `t` must be finite.
    """
    batch = whole if len(keep) == whole.p else whole.only(keep)
    plain = mahalanobis(batch, t)
    if not whole.bounded.any():
        return plain, _radial_log_odds(batch.law, np.sqrt(plain))
    if batch.p == 1:
        # The pole is the median, so each of the two rays holds half the mass.
        beyond = np.minimum(np.minimum(*whole.log_tails(t[:, 0], keep[0])) + math.log(2), 0)
        with np.errstate(divide="ignore"):
            odds = np.log(-np.expm1(beyond)) - beyond
    else:
        odds = _along_rays(batch, t, None if batch is whole else partial(_margin, whole, keep))
    # Where even the log of the tail overflows, the walls make no difference to the distance.
    distances, rows = np.where(odds > 0, plain, 0), np.flatnonzero(np.isfinite(odds))
    if len(rows):
        logs = _shared(_log_radius, batch.law.take(rows), odds[rows])
        with np.errstate(over="ignore"):
            distances[rows] = np.exp(2 * logs)
    return distances, odds


def _shared(f: Callable[[Spherical, Array], Array], law: Spherical, x: Array) -> Array:
    """Return ``f(law, x)``, by interpolation if all rows have the same law."""
    if law.varies:
        return f(law, x)
    points = x.reshape(len(x), -1)
    return interpolated(lambda at: f(law, at.reshape(-1, *x.shape[1:]))[:, None], points)[:, 0]


def _margin(batch: Batch, keep: list[int], rows: Array, z: Array) -> Array:
    """Return the log density of some coordinates of Z, with the others inside their walls."""
    batch = batch.take(rows)
    return log_slice(batch.law, batch.corr, *batch.limits(len(z)), keep, z)


def _along_rays(batch: Batch, t: Array, margin: Density | None) -> Array:
    """Return the log odds of the part of each case's ray that lies before it."""
    every = list(range(batch.p))
    whiten, origin = split(batch.corr, every).whiten, pole(batch)
    z, excess = batch.capped(t, every)
    start, step = times(origin, whiten), times(z - origin, whiten)
    reach = np.maximum(np.linalg.norm(step, axis=1), 1 / FAR)
    foot = -(start * step).sum(axis=1) / reach
    squared = np.broadcast_to((start * start).sum(axis=1), foot.shape)
    cases, room = np.column_stack([squared, foot, np.log(reach)]), _log_room(batch, t, origin)
    if margin is None:
        before = _shared(_log_before, batch.law, cases)
        beyond = _log_up_to_wall(batch.law, cases, room)
    else:
        origin, heading = np.broadcast_to(origin, z.shape), (z - origin) / reach[:, None]

        def along(rows: Array, t: Array) -> Array:
            return margin(rows, origin[rows] + t[:, None] * heading[rows])

        before = _log_mass(batch.law, cases, 0 * reach, cases[:, 2], along)
        beyond = _log_mass(batch.law, cases, reach, cases[:, 2] + room, along)
    return np.asarray(before - beyond - batch.decay(excess, 0))


def _log_up_to_wall(law: Spherical, cases: Array, log_room: Array) -> Array:
    """Return the log mass between each case and the end of its ray."""
    # A whole tail is a smooth function of few variables, so many rows can share the work.
    ends = np.column_stack([cases[:, :2], cases[:, 2] + np.logaddexp(0, log_room)])
    walled = ends[:, 2] < math.log(FAR)
    rows = np.append(np.arange(len(cases)), np.flatnonzero(walled))
    tails = _shared(_log_after, law.take(rows), np.vstack([cases, ends[walled]]))
    whole, cut = tails[: len(cases)], np.full(len(cases), -np.inf)
    cut[walled] = tails[len(cases) :]
    out = log_difference(whole, cut)
    # The error of a log grows with its size, and with it the gap that a difference needs.
    close = cut > whole - _CLOSE * (1 - _CLOSE * np.minimum(whole, 0))
    law, log_reach = law.take(close), cases[close, 2]
    out[close] = _log_mass(law, cases[close], np.exp(log_reach), log_reach + log_room[close])
    return out


def _log_before(law: Spherical, points: Array) -> Array:
    return _log_mass(law, points, np.zeros(len(points)), points[:, 2])


def _log_after(law: Spherical, points: Array) -> Array:
    return _log_mass(law, points, np.exp(points[:, 2]), np.full(len(points), np.inf))


def _log_mass(
    law: Spherical, points: Array, start: Array, log_length: Array, margin: Density | None = None
) -> Array:
    """Return the log integral of the density over a stretch of each point's ray, however short."""
    foot = points[:, 1]
    q = np.maximum(points[:, 0] - foot * foot, 0)

    def density(rows: Array, x: Array) -> Array:
        t = np.maximum(start[rows] + x, 0)
        u = q[rows] + (t - foot[rows]) ** 2
        along = margin(rows, t) if margin else law.take(rows).log_density(u)
        return np.asarray(along + (law.dim - 1) * np.log(t))

    tolerance = [_OF_MARGIN] if margin else []
    with np.errstate(over="ignore", divide="ignore"):
        # A generator can have a cusp, which is best met at the start of a panel.
        peak = np.clip(foot - start, 0, np.exp(log_length))
        scale = law.local_scale(q, start + peak - foot)
        used = np.clip(log_length, np.log(_THIN * np.minimum(scale, start)), math.log(FAR))
        logs = outwards(density, np.zeros(len(start)), np.exp(used), peak, scale, *tolerance)
    return np.asarray(logs + np.minimum(log_length - used, 0))


def _log_room(batch: Batch, t: Array, origin: Array) -> Array:
    """Return the log length of each ray beyond its case, in units of the length before it."""
    assert batch.lmbda is not None
    walled = np.flatnonzero(batch.bounded).tolist()
    power = batch.lmbda[..., walled]
    # The gap to the wall comes from the response itself, since Z loses it to rounding.
    log_gaps = power * t[:, walled] - np.log(np.abs(power)) - np.log(batch.scale[:, walled])
    advance = np.sign(power) * (origin[:, walled] - batch.standard(t[:, walled], walled))
    with np.errstate(divide="ignore"):
        return np.asarray((log_gaps - np.log(np.maximum(advance, 0))).min(axis=1, initial=np.inf))


def _radial_log_odds(law: Spherical, r: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(law.radial_cdf(r)) - law.radial_logsf(r))


def _log_radius(law: Spherical, odds: Array) -> Array:
    """Invert `_radial_log_odds`, in logs."""
    return law.log_radius(odds)
