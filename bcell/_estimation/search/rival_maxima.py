"""Rivals: second maxima that are nearly as high as the fit, and far from it.

Strong truncation with very heavy tails gives almost the same law as slight truncation with
moderate ones. Chance decides which is higher, and curvature at one says nothing of the other.
The strength of a response's truncation is its kappa, from -1 to 1.
"""

from __future__ import annotations

import numpy as np

from bcell._estimation.run import Run
from bcell._estimation.search.remote_maxima import is_remote
from bcell._estimation.search.restarts import STRONG_KAPPA
from bcell._estimation.search.spikes import is_degenerate
from bcell._typing import Array

#: A Wald interval of z standard errors also covers a rival that is less than ``z**2`` lower in
#: log-likelihood. This is that drop for a 99% interval.
_LARGEST_DROP = 6.64
#: Maxima whose kappas differ by less describe the data in the same way.
_DISTINCT_KAPPA = 0.25


def best_rival(best: Run, runs: list[Run]) -> Run | None:
    """Return the highest milder rival among the runs, or else the highest of any kind, if any."""
    rivals = [run for run in runs if _is_rival(run, best)]
    return max(rivals, key=lambda rival: (is_milder(rival, best), rival.value), default=None)


def is_milder(rival: Run, best: Run) -> bool:
    """Tell whether a rival truncates slightly some response that the fit truncates strongly."""
    strong_in_best = np.abs(best.objective.kappa(best.x)) > STRONG_KAPPA
    slight_in_rival = np.abs(rival.objective.kappa(rival.x)) < STRONG_KAPPA
    return bool((_kappas_differ(rival, best) & strong_in_best & slight_in_rival).any())


def _is_rival(run: Run, best: Run) -> bool:
    """Tell whether a run is a maximum a little below the best, with some kappa far from its own.

    It must be neither on a spike, where the likelihood is unbounded, nor remote, with huge slopes
    that cancel.
    """
    return (
        run.converged
        and 0 < best.value - run.value < _LARGEST_DROP
        and bool(_kappas_differ(run, best).any())
        and not is_degenerate(run)
        and not is_remote(run.objective, run.x)
    )


def _kappas_differ(run: Run, other: Run) -> Array:
    gaps = run.objective.kappa(run.x) - other.objective.kappa(other.x)
    return np.asarray(np.abs(gaps) > _DISTINCT_KAPPA)
