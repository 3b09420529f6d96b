"""Second maxima that are nearly as high as the fit, and far from it.

Strong truncation with very heavy tails gives almost the same law as slight truncation with
moderate ones. Chance decides which is higher, and curvature at one says nothing of the other.
"""

from __future__ import annotations

import numpy as np

from bcell._estimation.run import Run
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.restarts import STRONG
from bcell._estimation.search.spikes import degenerate
from bcell._likelihood.objective import Objective

#: The largest drop in log-likelihood that a 99% interval spans.
_FARTHEST = 6.64
#: Maxima whose kappas differ by less tell the same story.
_APART = 0.25


def is_milder(rival: Run, best: Run) -> bool:
    """Tell whether a rival truncates slightly some response that the fit truncates strongly."""
    kappa = best.objective.kappa(best.x)
    rival_kappa = best.objective.kappa(rival.x)
    apart = np.abs(rival_kappa - kappa) > _APART
    return bool((apart & (np.abs(kappa) > STRONG) & (np.abs(rival_kappa) < STRONG)).any())


def rival(objective: Objective, best: Run, runs: list[Run]) -> Run | None:
    """Return the highest milder rival, or failing that the highest of any kind."""
    found, own = [], objective.kappa(best.x)
    for run in runs:
        if run is best or run.status != "converged" or not 0 < best.value - run.value < _FARTHEST:
            continue
        apart = np.abs(objective.kappa(run.x) - own) > _APART
        if apart.any() and not degenerate(objective, run) and not is_remote(objective, run.x):
            found.append(run)
    return max(found, key=lambda other: (is_milder(other, best), other.value), default=None)
