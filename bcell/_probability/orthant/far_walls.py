"""Walls that are too far from the centre to matter to ``K = P(Z < h)``.

A far wall with a positive limit cuts off nothing, and one with a negative limit leaves nothing.
"""

from __future__ import annotations

import numpy as np

from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

#: A wall that cuts off less is left out: K, near 1, could not hold the difference.
_NEGLIGIBLE = 1e-17
#: Larger finite limits are taken as this, so that their squares can still be divided by a small
#: variance. Beyond it lies less than 1e-14 of a tail of index 0.1.
FARTHEST = 1e140
#: No nearer wall is negligible for the normal law, so none is looked for in a scale mixture.
_NEAR = 8.0
#: Up to this distance a wall needs few nodes. For one row of one or two walls, integrating then
#: costs less than asking whether it is needed.
_CHEAP = 1e3


def are_all_near(limits: Array, law: Spherical) -> bool:
    """Tell, at next to no cost, whether the search for far walls can be skipped."""
    if not law.consistent:
        return False
    farthest = abs(limits.item()) if limits.size == 1 else np.abs(limits).max()
    reach = _CHEAP if limits.size <= 2 else _NEAR
    return bool(farthest <= reach)


def cuts_off_mass(limits: Array, law: Spherical) -> Array:
    """Tell which walls matter, for `limits` of shape (R, m) that are at most `FARTHEST`."""
    distances = np.maximum(limits, 1 / FARTHEST)
    # Only families with closed forms have shapes to estimate.
    if law.consistent or (law.dim == 1 and len(law.working) > 0):
        return ~_has_negligible_tail(distances, law.marginal(1))
    # The radius's tail bounds that of a coordinate, and needs no tables of a margin.
    return ~(law.radial_sf(distances) < _NEGLIGIBLE)


def _has_negligible_tail(distances: Array, line: Spherical) -> Array:
    """Judge ``P(|Z| > r)`` for a law on the line by Mills' ratio, which costs less than its CDF.

    With the density G(u) at ``u = r**2``, ``log |Z|`` has the density ``2 r G(u)``. Its log falls
    at the rate ``-(1 + 2 u G'(u) / G(u))``, and the tail is about the density over that rate.
    """
    u = distances * distances
    with np.errstate(over="ignore"):
        log_density, log_slope, _ = line.slopes(u)
        density = np.exp(log_density + 0.5 * np.log(u) + log_sphere(1))
        rate = -1 - 2 * u * log_slope
        return np.asarray(density < _NEGLIGIBLE * rate)


def leaves_mass(limits: Array, law: Spherical) -> Array:
    """Tell which rows of `limits` have no wall that leaves a negligible mass: (R,)."""
    nonempty = np.ones(len(limits), dtype=bool)
    if limits.min() < 0:
        lowest = limits.min(axis=1)
        rows = np.flatnonzero(lowest < 0)
        nonempty[rows] = ~(law.take(rows).radial_sf(-lowest[rows]) < _NEGLIGIBLE)
    return nonempty
