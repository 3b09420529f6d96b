"""Densities and probabilities at values of Z whose squares would overflow.

Z is the standardised variable of a `TruncatedLaws`, and t is its log ratio ``log(y / nu)`` or, if
it is not Box-Cox, the variable itself. A point or a box of Z that is too large is shrunk towards
the centre by a factor s > 1, the answer is computed there, and the known decay of the tail carries
it back out. If the radius has ``P(R > r) ~ r**-a``, the density of any j coordinates falls like
``r**-(a + j)``. So with d coordinates conditioned on,

    density of m coordinates at z  =  s**-(a + d + m) * that at z / s,
    probability of a box           =  s**-(a + d)     * that of the box / s.

A lighter tail has an infinite a, and these are then 0. The factors are passed as log s, which is
called the *log shrinkage*, and is 0 for a point that was left where it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._distributions.truncated.laws import PURE_POWER_Z, TruncatedLaws
from bcell._typing import Array
from bcell._util.quadrature import FAR

#: Under a light tail Z is kept below this, a little short of where integrals stop.
_LARGEST_LIGHT_Z = 0.1 * FAR
#: Logs of sizes are kept below this, so that their differences are not NaN.
_LARGEST_LOG_SIZE = 1e300
#: A box is halved at most this often, so that twice the count is still a 32-bit exponent.
_MOST_HALVINGS = 2**20


class ShrunkBoxes(NamedTuple):
    """Boxes in Z, each divided by a factor s of its own."""

    low: Array  #: (n, p)
    high: Array  #: (n, p)
    q: Array  #: (n,), the squared length of what was conditioned on, divided by s**2
    log_shrinkage: Array  #: (n,)


def shrunk_points(batch: TruncatedLaws, t: Array, keep: Sequence[int]) -> tuple[Array, Array]:
    """Return Z at the (n, keep) points `t`, shrunk where it is too large, and the log shrinkage.

    They are (n, keep) and (n,). All coordinates of a point share its factor s, which brings the
    largest down to the cap.
    """
    z = batch.standardize(t, keep)
    cap = PURE_POWER_Z if batch.law.tail.index < math.inf else _LARGEST_LIGHT_Z
    log_shrinkage = np.zeros(len(z))
    if np.any(np.abs(z) > cap):
        far = (np.abs(z) > cap).any(axis=1)
        log_sizes = np.minimum(_log_abs_z(batch, z, t, keep)[far], _LARGEST_LOG_SIZE)
        largest = log_sizes.max(axis=1, keepdims=True)
        z[far] = np.sign(z[far]) * cap * np.exp(log_sizes - largest)
        log_shrinkage[far] = np.maximum(largest[:, 0] - math.log(cap), 0)
    return z, log_shrinkage


def shrunk_boxes(
    batch: TruncatedLaws, limits: Array, q: Array, corners: tuple[Array, Array], keep: Sequence[int]
) -> ShrunkBoxes:
    """Shrink the boxes that lie wholly beyond `PURE_POWER_Z`, until they are about that far out.

    `limits` has the lower and the upper limits of Z, (2, n, p). `corners` has those of the
    coordinates `keep` as t, each (n, keep), which tell how large a limit is that has overflowed.
    """
    log_sizes = np.full(limits.shape, np.inf)
    for side, t in enumerate(corners):
        log_sizes[side][:, keep] = _log_abs_z(batch, limits[side][:, keep], t, keep)
    excludes_centre = (limits[0] > 0) | (limits[1] < 0)
    has_size = np.isfinite(log_sizes).any(axis=0)
    log_distances = np.where(excludes_centre & has_size, log_sizes.min(axis=0), 0)  # (n, p)

    # A power of 2 leaves the width of a thin side exact.
    log2_excess = log_distances.max(axis=1) / math.log(2) - math.log2(PURE_POWER_Z)
    halvings = np.clip(log2_excess, 0, _MOST_HALVINGS).astype(np.int32)
    log_shrinkage = math.log(2) * halvings
    with np.errstate(over="ignore"):
        from_logs = np.copysign(np.exp(log_sizes - log_shrinkage[:, None]), limits)
    low, high = np.where(np.isinf(limits), from_logs, np.ldexp(limits, -halvings[:, None]))
    return ShrunkBoxes(low, high, np.ldexp(q, -2 * halvings), log_shrinkage)


def log_decay(batch: TruncatedLaws, log_shrinkage: Array, density_dim: int = 0) -> Array:
    """Return ``-(a + d + m) log s``, (n,), which carries a log density or probability back out.

    `density_dim` is m, the number of coordinates of a density. It is 0 for a probability.
    """
    if not log_shrinkage.any():
        return log_shrinkage
    power = batch.law.tail_index + batch.law.dim - batch.p + density_dim
    # An infinite power must not meet a log shrinkage of 0.
    return np.asarray(np.where(log_shrinkage > 0, -power, 0) * log_shrinkage)


def _log_abs_z(batch: TruncatedLaws, z: Array, t: Array, keep: Sequence[int]) -> Array:
    """Return ``log |Z|``. Where `z` has overflowed, ``|Z| = exp(lambda t) / (|lambda| scale)``."""
    with np.errstate(all="ignore"):
        from_z = np.log(np.abs(z))
        if batch.lmbda is None:
            return np.asarray(from_z)
        lmbda = batch.lmbda[..., keep]
        from_t = lmbda * t - np.log(np.abs(lmbda) * batch.scale[:, keep])
    return np.where((from_z == np.inf) & (lmbda != 0), from_t, from_z)
