"""Densities of truncated elliptical laws, and their probabilities of boxes.

Each law is that of ``W = centre + scale * Z`` within a rectangle, whose finite sides are its walls.
With f for the density of Z before truncation, and the mass for its integral over the rectangle,

    P(box) = (integral of f over the part of the box inside the walls) / mass.

Points are (n, keep) values of t for the coordinates `keep`. For a Box-Cox law
``W = (exp(lambda t) - 1) / lambda``, and otherwise W is t. A `batch` is a `TruncatedLaws` of one
law for all points, or of one for each. If it is conditional, its q is the squared Mahalanobis
length of the values that were given. The coordinates that are not kept are integrated out between
their walls.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._distributions.truncated.far_tails import log_decay, shrunk_boxes, shrunk_points
from bcell._distributions.truncated.laws import PURE_POWER_Z, TruncatedLaws
from bcell._probability.box.log_probability import log_box, log_slice
from bcell._probability.correlation import split
from bcell._typing import Array

#: A probability with a smaller log than this is 0 as a float.
UNDERFLOW = -750.0
#: An interval narrower than this share of its ends' size has lost digits of its width to rounding.
_THIN = 1e-3
#: An interval is widened to this share of its ends' size, so that they remain different floats.
_LEAST_RELATIVE_WIDTH = 1e-14
#: It is widened to this too, for ends at 0, so that its probability does not underflow.
_LEAST_WIDTH = 1e-100


class _Intervals(NamedTuple):
    """Intervals of Z, as near to the true ones as floats allow."""

    low: Array  #: (n, keep)
    high: Array  #: (n, keep)
    #: (n,): the log of the true volume over that of these, which corrects a log probability.
    log_volume_ratio: Array


def log_density(batch: TruncatedLaws, t: Array, keep: Sequence[int]) -> Array:
    """Return the log density of t in the coordinates `keep`, (n,), at finite points of the support.

    With f_keep(z) for the integral of f over the other coordinates, it is

        log f_keep(z) + sum over keep of (lambda t - log scale) - log mass.

    The sum is the log Jacobian of the map from t to z. It has no lambda t unless the law is
    Box-Cox.
    """
    z, log_shrinkage = shrunk_points(batch, t, keep)
    if len(keep) == batch.p:
        factors = split(batch.corr, keep)
        of_z = batch.law.log_density(batch.q + factors.squared_length(z)) + factors.log_jacobian
    else:
        low, high, q = batch.walls_and_q(len(z))
        of_z = log_slice(batch.law, batch.corr, low, high, q, keep, z)
    of_z = of_z + log_decay(batch, log_shrinkage, len(keep))
    of_w = of_z - np.log(batch.scale[:, keep]).sum(axis=1)
    log_slope = 0 if batch.lmbda is None else (t * batch.lmbda[..., keep]).sum(axis=1)
    return np.asarray(of_w + log_slope - batch.log_mass)


def log_probability(
    batch: TruncatedLaws, first: Array, last: Array, keep: Sequence[int], floor: float = UNDERFLOW
) -> Array:
    """Return the log probability that ``first < t < last`` in the coordinates `keep`, (n,).

    A result below `floor` may be given as ``-inf``, which saves the costliest integrals.
    """
    low, high, q = batch.walls_and_q(len(first))
    intervals = _intervals(batch, first, last, keep)
    low[:, keep] = intervals.low
    high[:, keep] = intervals.high
    log_factor = intervals.log_volume_ratio - batch.log_mass

    if batch.law.tail.index < math.inf and np.any(np.maximum(low, -high) > PURE_POWER_Z):
        limits = np.stack([low, high])
        low, high, q, log_shrinkage = shrunk_boxes(batch, limits, q, (first, last), keep)
        log_factor = log_factor + log_decay(batch, log_shrinkage)

    if batch.p > 2:
        # A box is emptied if one coordinate alone puts its probability below the floor.
        line = batch.law.marginal(batch.n_given + 1)
        for k in keep:
            log_bound = log_box(line, np.ones((1, 1)), low[:, [k]], high[:, [k]], q)
            high[log_bound + log_factor < floor] = -np.inf
    log_integral = log_box(batch.law, batch.corr, low, high, q)
    return np.asarray(np.minimum(log_integral + log_factor, 0))


def log_tail(batch: TruncatedLaws, t: Array, k: int, is_upper: Array) -> Array:
    """Return the log probability that coordinate k is above `t` where `is_upper`, else below.

    The arguments and the result are (n,).
    """
    first = np.where(is_upper, t, -np.inf)
    last = np.where(is_upper, np.inf, t)
    low, high, q = batch.walls_and_q(len(t))
    intervals = _intervals(batch, first[:, None], last[:, None], [k])
    low[:, [k]] = intervals.low
    high[:, [k]] = intervals.high

    # Only a tail that leads away from the centre is shrunk with its point.
    z, log_shrinkage = shrunk_points(batch, t[:, None], [k])
    far_above = (log_shrinkage > 0) & (z[:, 0] > 0) & is_upper
    far_below = (log_shrinkage > 0) & (z[:, 0] < 0) & ~is_upper
    low[far_above, k] = z[far_above, 0]
    high[far_below, k] = z[far_below, 0]
    log_shrinkage = np.where(far_above | far_below, log_shrinkage, 0)

    log_factor = intervals.log_volume_ratio + log_decay(batch, log_shrinkage)
    log_integral = log_box(batch.law, batch.corr, low, high, q)
    return np.asarray(np.minimum(log_factor + log_integral - batch.log_mass, 0))


def _intervals(batch: TruncatedLaws, first: Array, last: Array, keep: Sequence[int]) -> _Intervals:
    """Return the intervals of Z in which ``first < t < last``, within the support.

    Beside a Box-Cox wall, rounding closes an interval of Z that is wide in t. Its true width is

        |exp(lambda last) - exp(lambda first)| / (|lambda| scale),

    whose log is accurate. The density is constant across an interval that is lost in rounding. So a
    wider one is integrated in its place, and the result is multiplied by the true width over the
    wider one.
    """
    support = batch.support(keep)
    first = np.clip(first, *support)
    last = np.clip(last, *support)
    low = batch.standardize(first, keep)
    high = batch.standardize(last, keep)
    if batch.lmbda is None:
        return _Intervals(low, high, np.zeros(len(low)))

    lmbda = batch.lmbda[..., keep]
    scale = batch.scale[:, keep]
    with np.errstate(all="ignore"):
        log_width = np.log(-np.expm1(-np.abs(lmbda) * (last - first)) / np.abs(lmbda))
        log_width += np.maximum(lmbda * first, lmbda * last) - np.log(scale)
        # With the centre on the wall, Z is near 0 there but has the centre's rounding.
        size = np.abs(low) + np.abs(batch.centre[:, keep]) / scale
        is_thin = log_width < np.log(_THIN * size + _LEAST_WIDTH)
        is_thin &= (lmbda != 0) & (first < last) & np.isfinite(size)

        # The end nearer the wall stays. That is the upper one if lambda is negative.
        width = np.maximum(np.exp(log_width), _LEAST_RELATIVE_WIDTH * np.abs(low) + _LEAST_WIDTH)
        low = np.where(is_thin & (lmbda < 0), high - width, low)
        high = np.where(is_thin & (lmbda > 0), low + width, high)
        log_ratios = np.where(is_thin, log_width - np.log(high - low), 0)
        return _Intervals(low, high, log_ratios.sum(axis=1))
