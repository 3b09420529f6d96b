"""What a fit knows of its rivals, which spares most refits the whole search.

Each case's log-likelihood and score at a maximum tell, to second order, where new weights move
that maximum and how high it then is. So one sum says whether a strongly truncated law could
overtake the fit in a bootstrap sample, and is worth a run. benchmarks/bootstrap.py compares this
with the whole search. A profile needs no search while it stays above all those laws.
"""

from __future__ import annotations

import math
from itertools import product
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bcell._estimation import information
from bcell._estimation.local import cusp
from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import Starts
from bcell._estimation.options import MAXITER
from bcell._estimation.run import Run
from bcell._estimation.search import refinement, restarts
from bcell._estimation.search.candidates import Search
from bcell._likelihood import boundary as limits
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The sizes of kappa that stand for the strongly truncated laws: about the least at which they
#: have a maximum of their own, and the ridge.
_KAPPAS = (0.7, 1.0)
#: The approximate height of such a law can be over 1 too low. It is climbed if within this.
_LEAD = 2.0
#: A run is given up once it cannot come this close to the best.
_CLOSE = 0.5
#: No bootstrap makes up this much: it is seven standard deviations of the change.
_OUT_OF_REACH = 100.0
#: The gradient test for those laws.
_ROUGH = 1e-3


class WarmStart(NamedTuple):
    """A maximum, perhaps with some coordinates held, and what each case adds there."""

    x: Array
    root: Array  #: of the inverse information
    cases: Array  #: a row for each: its log-likelihood, then its score times the root
    side: tuple[int, int] = (0, 0)  #: of a rival, its place among `restarts.promising_sides`

    @classmethod
    def at(cls, objective: Objective, run: Run, held: Array) -> WarmStart:
        root = information.covariance_root(
            -run.expansion.hessian, limits.inside(objective, run.x) & ~held
        )
        scores = np.vstack([own for _, own in objective.scores(run.x)])
        values = objective.likelihood.values(objective.coordinates.coefficients(run.x))
        return cls(run.x, root, np.column_stack([values, scores @ root]))

    def moved(self, rows: Array, weights: Array) -> tuple[float, Array]:
        """Return its height and its place, when these rows have these weights."""
        sums = weights @ self.cases[rows]
        return float(sums[0] + sums[1:] @ sums[1:] / 2), self.x + self.root @ sums[1:]


def is_well_behaved(objective: Objective, run: Run) -> bool:
    """Tell whether the search would try nothing from here but strong truncation."""
    moderate = np.abs(objective.kappa(run.x)) > restarts.MODERATE
    return not (restarts.in_doubt(objective, run) or moderate.any())


#: The warm starts of each fit that has been asked for them, for as long as that fit lives.
_WARM_STARTS: WeakKeyDictionary[Any, list[WarmStart]] = WeakKeyDictionary()


def warm_starts(fit: Any) -> list[WarmStart]:
    """Return the maximum and its strongly truncated rivals, if they can spare refits a search."""
    if fit.estimate.smoothing:
        return []
    if fit not in _WARM_STARTS:
        objective = fit.problem.objective
        _WARM_STARTS[fit] = _warm_starts(objective, fit.estimate.point_in(objective))
    return _WARM_STARTS[fit]


def _warm_starts(objective: Objective, x: Array) -> list[WarmStart]:
    """Return the fit at `x`, then its strongly truncated rivals; or none if they cannot serve."""
    layout = objective.layout
    if (
        layout.varying
        or layout.p > restarts.MOST_PROBED
        or cusp.has_cusp(layout)
        or not objective.coordinates.has_ridge.all()
        or len(refinement.stand_ins(objective)) > 1
    ):
        return []
    fit = run_newton(objective, x)
    if not is_well_behaved(objective, fit) or any(True for _ in restarts.on_heaps(objective, fit)):
        return []
    found, starts = [WarmStart.at(objective, fit, np.zeros(len(x), bool))], Starts(objective, fit.x)
    for k, side in product(np.flatnonzero(layout.lmbda_is_free).tolist(), (1, -1)):
        held = np.arange(len(x)) == objective.coordinates.wall_coordinate[k]
        for kappa in _KAPPAS:
            run = run_newton(
                objective, starts.with_kappa(k, side * kappa), fixed=held, tolerance=_ROUGH
            )
            if run.value < fit.value - _OUT_OF_REACH:
                break
            found.append(WarmStart.at(objective, run, held)._replace(side=(k, int(side < 0))))
    return found if all(np.isfinite(own.cases).all() for own in found) else []


def rival_ceiling(objective: Objective, known: list[WarmStart]) -> float:
    """Return a value that no strongly truncated law reaches, even with some parameter held."""
    if not known:
        return math.inf
    weights = objective.cases.weights
    own, *others = (np.average(summit.cases[:, 0], weights=weights) for summit in known)
    total = objective.cases.total_weight
    return float(max([own * total - _OUT_OF_REACH, *np.multiply(others, total)]) + _LEAD)


def reweighted_maximum(
    objective: Objective, known: list[WarmStart], rows: Array, weights: Array
) -> Run | None:
    """Return the maximum for these rows and weights, or None if it takes a search."""
    objective = objective.but(cases=objective.cases.take(rows, weights))
    search = Search(objective, MAXITER, _CLOSE)
    (_, start), *rivals = (summit.moved(rows, weights) for summit in known)
    first = search.run(np.clip(start, objective.lower, objective.upper))
    if not is_well_behaved(objective, first):
        return None
    near = [
        (summit.side, start)
        for summit, (height, start) in zip(known[1:], rivals, strict=True)
        if height > first.value - _LEAD
    ]
    if near:
        # A replicate stands for a fit, which tries the other sides only once a rival has won.
        sides = restarts.promising_sides(objective, first)
        for side, start in sorted(near, key=lambda own: not sides[own[0]]):
            if sides[side] or search.best is not first:
                search.run(np.clip(start, objective.lower, objective.upper))
    best = search.best
    # Once one response is strongly truncated, another may follow it.
    if best.status != "converged" or (best is not first and objective.layout.p > 1):
        return None
    return refinement.settle(objective, best)


Summit = WarmStart  # TEMPORARY
reweighted = reweighted_maximum  # TEMPORARY
is_plain = is_well_behaved  # TEMPORARY
rival_height = rival_ceiling  # TEMPORARY
