"""Remote maxima, at which the slopes of the scale, or of lambda, cancel huge ones in log mu.

When a law's centre is close to its truncation limit, the *wall*, it depends on mu and sigma only
through ``mu sigma**(1 / lambda)``, so huge slopes can cancel. The likelihood may have a maximum of
that kind, far from the ordinary one, at which the slopes say nothing about medians or spread.

On the *ridge* every case's centre is at the wall, and on a *partial ridge* only some cases' are.
"""

from __future__ import annotations

import numpy as np

from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: With more than this share of the cases close to the wall, the slopes describe no quartile range.
_MANY_CASES = 0.25


def remote_responses(objective: Objective, x: Array) -> Array:
    """Tell for each response whether slopes take many cases near the wall, or some onto it."""
    layout = objective.layout
    if not layout.varying:
        return np.zeros(layout.p, dtype=bool)
    weights = objective.cases.patterns.weights
    is_close = objective.wall_distances(x) < boundary.CLOSE_TO_WALL  # (p, covariate patterns)
    many_are_close = is_close @ weights > _MANY_CASES * weights.sum()
    directions = boundary.partial_ridge_directions(objective, x)
    on_partial_ridge = directions[objective.coordinates.wall_coordinate] != 0
    has_slopes = layout.has_slopes("scale") | layout.has_slopes("lmbda")
    # Exactly on the ridge the slopes have been moved into mu, where they keep their meaning.
    off_ridge = ~boundary.on_ridge(objective, x)
    return np.asarray((many_are_close | on_partial_ridge) & has_slopes & off_ridge)


def is_remote(objective: Objective, x: Array) -> bool:
    return bool(remote_responses(objective, x).any())
