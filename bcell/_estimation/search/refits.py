"""Warm starts, which spare most bootstrap replicates and profile points the whole search.

At a maximum x, let case i have the log-likelihood l_i and the score s_i, and let RR' be the inverse
of the information. Give the cases new weights w_i, and keep that information. With
``t = sum_i w_i R's_i``, one Newton step

    moves the maximum to x + Rt,    where its height is about sum_i w_i l_i + t't / 2.

This is prepared for the fit, and for its *rivals*: the best laws in which one response is strongly
truncated, with the strength kappa held at plus or minus each of `_RIVAL_KAPPAS`. So one sum says
whether a rival could overtake the fit in a bootstrap sample, and is worth a run.
benchmarks/bootstrap.py compares this with the whole search. A profile needs no search while it
stays above all the rivals.
"""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bcell._estimation.fit import Fit
from bcell._estimation.information import covariance_root
from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import Starts
from bcell._estimation.options import MAXITER
from bcell._estimation.run import Run
from bcell._estimation.search import refinement, restarts
from bcell._estimation.search.candidates import Search
from bcell._likelihood import boundary
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The sizes of kappa that stand for the strongly truncated laws: about the least at which they
#: have a maximum of their own, and the ridge, their limit of infinite dispersion.
_RIVAL_KAPPAS = (0.7, 1.0)
#: The tolerance to which those laws are fitted.
_RIVAL_TOLERANCE = 1e-3
#: The approximate height of a rival can be over 1 too low. It gets a run if within this of the fit.
_HEIGHT_ERROR = 2.0
#: A run is abandoned once it cannot come this close to the best.
_SEARCH_MARGIN = 0.5
#: No bootstrap makes up this much: it is seven standard deviations of the change.
_OUT_OF_REACH = 100.0


class WarmStart(NamedTuple):
    """A maximum, perhaps with a kappa held, and what each case adds there."""

    x: Array  #: (k,)
    root: Array  #: R, (k, free coordinates)
    contributions: Array  #: (n, 1 + free coordinates): each case's l_i, and then its R's_i
    #: Of a rival, the response and the column that it has in `restarts.promising_sides`.
    side: tuple[int, int] = (0, 0)

    @classmethod
    def at(cls, run: Run, fixed: Array) -> WarmStart:
        """Return the warm start at the end of a run, which held the coordinates in a mask."""
        objective = run.objective
        root = covariance_root(-run.expansion.hessian, boundary.inside(objective, run.x) & ~fixed)
        scores = np.vstack([block for _, block in objective.scores(run.x)])
        values = objective.likelihood.values(objective.coordinates.coefficients(run.x))
        return cls(run.x, root, np.column_stack([values, scores @ root]))

    def reweighted(self, rows: Array, weights: Array) -> tuple[float, Array]:
        """Return the approximate height and place of the maximum when rows have these weights."""
        sums = weights @ self.contributions[rows]
        t = sums[1:]
        return float(sums[0] + t @ t / 2), self.x + self.root @ t


#: The warm starts of each fit that has been asked for them, for as long as that fit lives.
_WARM_STARTS: WeakKeyDictionary[Fit, list[WarmStart]] = WeakKeyDictionary()


def warm_starts(fit: Fit) -> list[WarmStart]:
    """Return the warm start of the fit, then those of its rivals; or none if they cannot serve."""
    if fit.estimate.smoothing:
        return []
    if fit not in _WARM_STARTS:
        objective = fit.problem.objective
        _WARM_STARTS[fit] = _prepare_warm_starts(objective, fit.estimate.point_in(objective))
    return _WARM_STARTS[fit]


def _prepare_warm_starts(objective: Objective, x: Array) -> list[WarmStart]:
    """Return the `warm_starts` of the fit at x.

    They serve only where the search would have one stage, and try nothing but strong truncation.
    """
    layout = objective.layout
    if (
        layout.varying
        or layout.p > restarts.MOST_RESPONSES_PROBED
        or cusp.has_cusp(layout)
        or not objective.coordinates.has_ridge.all()
        or len(refinement.stages_for(objective)) > 1
    ):
        return []
    fitted = run_newton(objective, x)
    if not is_well_behaved(fitted):
        return []
    if next(restarts.on_heaps(fitted), None) is not None:
        return []

    prepared = [WarmStart.at(fitted, fixed=np.zeros(len(x), bool))]
    starts = Starts(objective, fitted.x)
    for k, sign in product(np.flatnonzero(layout.lmbda_is_free).tolist(), (1, -1)):
        fixed = restarts.truncation_mask(objective, k)
        for kappa in _RIVAL_KAPPAS:
            start = starts.with_kappa(k, sign * kappa)
            rival = run_newton(objective, start, fixed=fixed, tolerance=_RIVAL_TOLERANCE)
            if rival.value < fitted.value - _OUT_OF_REACH:
                break
            prepared.append(WarmStart.at(rival, fixed)._replace(side=(k, restarts.side_of(sign))))
    if all(np.isfinite(warm.contributions).all() for warm in prepared):
        return prepared
    return []


def is_well_behaved(run: Run) -> bool:
    """Tell whether the search would try nothing from here but strong truncation."""
    is_notably_truncated = np.abs(run.objective.kappa(run.x)) > restarts.MODERATE_KAPPA
    return not (restarts.in_doubt(run) or is_notably_truncated.any())


def rival_ceiling(objective: Objective, prepared: list[WarmStart]) -> float:
    """Return a value that no strongly truncated law reaches, even with some parameter held.

    `prepared` are the fit's `warm_starts`. Without any, it is infinite.
    """
    if not prepared:
        return math.inf
    cases = objective.cases
    heights = [
        np.average(warm.contributions[:, 0], weights=cases.weights) * cases.total_weight
        for warm in prepared
    ]
    # The rivals that were left out are at least this far below the fit, which comes first.
    heights[0] -= _OUT_OF_REACH
    return float(max(heights) + _HEIGHT_ERROR)


def reweighted_maximum(
    objective: Objective, prepared: list[WarmStart], rows: Array, weights: Array
) -> Run | None:
    """Return the maximum for these rows and weights, or None if that takes the whole search.

    `prepared` are the fit's `warm_starts`, of which there must be some.
    """
    objective = objective.but(cases=objective.cases.take(rows, weights))
    search = Search(objective, MAXITER, _SEARCH_MARGIN)
    _, start = prepared[0].reweighted(rows, weights)
    first = search.run_from(np.clip(start, objective.lower, objective.upper))
    if not is_well_behaved(first):
        return None

    close_rivals = []
    for rival in prepared[1:]:
        height, start = rival.reweighted(rows, weights)
        if height > first.value - _HEIGHT_ERROR:
            close_rivals.append((rival.side, np.clip(start, objective.lower, objective.upper)))
    if close_rivals:
        # A replicate stands for a fit, which tries the other sides only once a rival has won.
        is_promising = restarts.promising_sides(first)
        for side, start in close_rivals:
            if is_promising[side]:
                search.run_from(start)
        for side, start in close_rivals:
            if not is_promising[side] and search.best is not first:
                search.run_from(start)

    best = search.best
    # Once one response is strongly truncated, another may follow it.
    if not best.converged or (best is not first and objective.layout.p > 1):
        return None
    return refinement.snap_to_limits(objective, best)
