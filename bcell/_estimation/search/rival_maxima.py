"""Second maxima that are nearly as high as the fit, and far from it.

Strong truncation with very heavy tails gives almost the same law as slight truncation with
moderate ones. Chance decides which is higher, and curvature at one says nothing of the other.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._estimation.local.newton import Run
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.restarts import STRONG
from bcell._estimation.search.spikes import degenerate
from bcell._likelihood.objective import Objective

#: The largest drop in log-likelihood that a 99% interval spans.
_FARTHEST = 6.64
#: Maxima whose kappas differ by less tell the same story.
_APART = 0.25


class Rival(NamedTuple):
    run: Run
    milder: bool  #: it is slightly truncated where the fit is strongly so


def rival(objective: Objective, best: Run, runs: list[Run]) -> Rival | None:
    """Return the highest milder rival, or failing that the highest of any kind."""
    found, own = [], objective.kappa(best.x)
    for run in runs:
        if run is best or run.status != "converged" or not 0 < best.value - run.value < _FARTHEST:
            continue
        kappa = objective.kappa(run.x)
        apart = np.abs(kappa - own) > _APART
        if apart.any() and not degenerate(objective, run) and not is_remote(objective, run.x):
            milder = apart & (np.abs(own) > STRONG) & (np.abs(kappa) < STRONG)
            found.append(Rival(run, bool(milder.any())))
    return max(found, key=lambda other: (other.milder, other.run.value), default=None)
