"""Maxima at which the slopes of the scale, or of lambda, stand in for those of log mu.

Close to its wall a law depends on mu and sigma only through ``mu sigma**(1 / lambda)``, so
huge slopes can cancel. The likelihood may have a maximum of that kind, far from the ordinary one,
at which the slopes say nothing about medians or spread.
"""

from __future__ import annotations

import numpy as np

from bcell._likelihood import boundary as limits
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: With more than this share of the cases close to the ridge, the slopes describe no quartile range.
_MANY = 0.25


def remote_responses(objective: Objective, x: Array) -> Array:
    """Tell for each response whether slopes take many of its cases close to the ridge."""
    layout = objective.layout
    if not layout.varying:
        return np.zeros(layout.p, dtype=bool)
    weights = objective.cases.patterns.weights
    many = (objective.wall_distances(x) < limits.CLOSE_TO_WALL) @ weights > _MANY * weights.sum()
    many |= (
        limits.partial_ridge_directions(objective, x)[objective.coordinates.wall_coordinate] != 0
    )
    # Exactly on the ridge the slopes have been moved into mu, where they keep their meaning.
    sloped = layout.has_slopes("scale") | layout.has_slopes("lmbda")
    return np.asarray(many & sloped & ~limits.on_ridge(objective, x))


def is_remote(objective: Objective, x: Array) -> bool:
    return bool(remote_responses(objective, x).any())
