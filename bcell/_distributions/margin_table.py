"""The margin of a law with too many walls for the exact rules, at many points.

Its density is that of the coordinate alone, times the chance that the others are then inside
their walls. That chance is smooth and seldom small, so a short table of it is enough.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator

from bcell._distributions.algebra import split
from bcell._distributions.generators import marginal, median_radius
from bcell._normalizer import orthant
from bcell._typing import Array
from bcell.families.spherical import Spherical

_NODES, _CELLS = 29, 4000


def log_odds_shift(law: Spherical, corr: Array, low: Array, high: Array, k: int, z: Array) -> Array:
    """Return what the other walls, one a coordinate at most, add to the log odds at `z`."""
    line, parts = marginal(law, 1), split(corr, [k])
    unit, reach = median_radius(line, z), float(line.radial_isf(np.array([1e-13]))[0])
    ends = np.arcsinh(np.clip([low[k], high[k]], -reach, reach) / unit)
    # The nodes gather in the middle, where the mass is.
    first, last = np.arcsinh(ends / 2)
    nodes = 2 * np.sinh(np.linspace(first, last, _NODES))
    sign = np.where(np.isfinite(high[parts.rest]), 1.0, -1.0)
    wall, folded = np.where(np.isfinite(high), high, low), parts.corr * np.outer(sign, sign)
    chances = []
    for at in unit * np.sinh(nodes):
        limits = sign * (wall[parts.rest] - at * parts.slope) / parts.spread
        chances.append(orthant(limits, folded, [law.conditional(len(sign), at * at)]).value[0, 0])
    chance = PchipInterpolator(nodes, np.log(np.maximum(chances, 1e-300)))

    v = np.linspace(ends[0], ends[1], _CELLS)
    weights = np.exp(line.log_density((unit * np.sinh(v)) ** 2)) * np.cosh(v)
    kept = weights * np.exp(chance(v))
    below, above = (
        (np.cumsum(kept[::side]) - kept[::side] / 2)
        / (np.cumsum(weights[::side]) - weights[::side] / 2)
        for side in (1, -1)
    )
    return np.asarray(np.interp(np.arcsinh(z / unit), v, np.log(below / above[::-1])))
