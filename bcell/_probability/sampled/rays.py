"""The mass of an orthant ``Z < h`` under a radial distribution, as a mean over directions.

Let ``Z = r L u``, where r is the radius, u holds the first m coordinates of a uniform direction and
L is the lower Cholesky factor of the m correlations. With ``s = L u``, the ray crosses the wall
``Z_k = h_k`` at ``r_k = h_k / s_k``: outwards if ``s_k > 0``, and inwards if ``s_k < 0``. It is
in the orthant from its last entry, or from 0, to its first exit. So if F is the radius's CDF,

    mass = E[F(exit) - F(entry)],

where a ray that misses the orthant counts 0. The gradient is that of this mean, through

    dr_k / dh_k = 1 / s_k,    dr_k / dL_kj = -r_k u_j / s_k.

F is here a `Remainder`, the difference of two CDFs. It is small, and so is its sampling error.
"""

from __future__ import annotations

import numpy as np

from bcell._probability.sampled.genz import BLOCK, SCRAMBLINGS, Points, SampledMass
from bcell._probability.sampled.normal_mixture import Remainder
from bcell._typing import Array

#: A ray that leaves beyond this radius never leaves, as far as derivatives go.
_FARTHEST = 1e100


def remainder_orthant(
    h: Array, cholesky: Array, remainder: Remainder, points: Points, with_slopes: bool
) -> SampledMass:
    """Return the mass for m limits, from `sobol_points` in all the dimensions of the law."""
    m = len(h)
    count = points.normal.shape[2]
    masses = np.zeros(SCRAMBLINGS)
    slopes = np.zeros((1 + m, m))
    for i in range(SCRAMBLINGS):
        for start in range(0, count, BLOCK):
            normal = points.normal[:, i, start : start + BLOCK]
            block_mass, block_slopes = _sum_over_rays(h, cholesky, remainder, normal, with_slopes)
            masses[i] += block_mass
            slopes += block_slopes
    return SampledMass(masses / count, slopes / count)


def _sum_over_rays(
    h: Array, cholesky: Array, remainder: Remainder, normal: Array, with_slopes: bool
) -> tuple[float, Array]:
    """Sum the mass and its `SampledMass.slopes` over the directions of the columns of `normal`.

    Each direction is averaged with its opposite.
    """
    u = normal[: len(h)] / np.linalg.norm(normal, axis=0)
    u = np.hstack([u, -u])  # (m, rays)
    s = cholesky @ u
    crossings = h[:, None] / s
    exits = np.where(s > 0, crossings, np.inf)
    entries = np.where(s < 0, crossings, 0)
    first_exit = exits.min(axis=0)
    last_entry = np.maximum(entries.max(axis=0), 0)
    hits = first_exit > last_entry
    mass = float(remainder.cdf(first_exit[hits]).sum() - remainder.cdf(last_entry[hits]).sum())
    if not with_slopes:
        return 0.5 * mass, np.zeros((1 + len(h), len(h)))

    in_limits = np.zeros(s.shape)
    times_radius = np.zeros(s.shape)
    ends = (1, first_exit, exits.argmin(axis=0)), (-1, last_entry, entries.argmax(axis=0))
    for sign, radii, walls in ends:
        rays = np.flatnonzero(hits & (radii > 0) & (radii < _FARTHEST))
        r = radii[rays]
        k = walls[rays]
        slope = sign * remainder.density(r) / s[k, rays]
        in_limits[k, rays] += slope
        times_radius[k, rays] += slope * r
    in_cholesky = -np.tril(times_radius @ u.T)
    return 0.5 * mass, 0.5 * np.vstack([in_limits.sum(axis=1), in_cholesky])
