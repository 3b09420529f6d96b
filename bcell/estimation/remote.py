"""Maxima at which the covariates of the dispersion stand in for those of log mu.

Close to its wall a law depends on mu and sigma only through ``mu sigma**(1 / lambda)``, so
huge slopes in the two can cancel. The likelihood may have a maximum of that kind, far from
the ordinary one, at which neither set of slopes says anything about medians or spread.
"""

from __future__ import annotations

import numpy as np

from bcell._typing import Array
from bcell.estimation.working import Objective


def _share_within(objective: Objective, x: Array, distance: float) -> float:
    """Return the largest share of a response's cases whose centre is this near its wall."""
    point, (z, _, weights) = objective.point(x), objective.cases.groups
    size = np.abs(point.kappa) + 1e-100
    with np.errstate(over="ignore", invalid="ignore"):
        limits = (1 / size - point.gauge * size) * np.exp(-z @ point.gamma.T)
    return float((weights @ (limits < distance)).max() / weights.sum())


def is_remote(objective: Objective, x: Array) -> bool:
    return bool(objective.layout.slopes) and _share_within(objective, x, 0.25) > 0.25


def is_ordinary(objective: Objective, x: Array) -> bool:
    return _share_within(objective, x, 1.0) < 0.1
