"""A brief search, for data that is known to leave the likelihood without a usable maximum.

With a response that follows from the others the correlation matrix is all but singular, and every
run crawls along a narrow valley. The whole search then takes a minute to learn nothing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bcell._estimation.local.likelihood import run_newton
from bcell._estimation.local.starts import usual_start
from bcell._estimation.options import Callback
from bcell._estimation.run import Run
from bcell._estimation.search.multistart import local_maximum
from bcell._estimation.search.nested import embed, without
from bcell._estimation.search.refinement import rounded
from bcell._likelihood.objective import Objective

#: A run that converges in this many iterations shows that the data does the search no harm.
_QUICK = 25
#: About a second's worth of iterations on a small table.
_MOST = 250


def _budget(objective: Objective) -> int:
    """The iterations that a second allows. Their cost grows with the cases and doubles by wall."""
    cost = 1 + objective.cases.total_weight / 4000 + 2.0**objective.layout.with_walls.size / 64
    return max(int(_MOST / cost), _QUICK)


def brief_maximum(objective: Objective, logs: bool, visit: Callback | None = None) -> Run | None:
    """Return the end of one run, or None if the whole search is affordable after all.

    `logs` says that the responses are related in their logarithms, and so most closely at
    lambda = 0, which is then another start.
    """
    layout, smooth = objective.layout, rounded(objective)
    run = run_newton(smooth, usual_start(smooth), maxiter=_QUICK, callback=visit)
    if run.status == "converged":
        return None
    x = run.x
    if logs and layout.lmbda_is_free.any():
        nested = without(smooth, "lmbda", lmbda=np.nan_to_num(layout.lmbda))
        other = run_newton(nested, usual_start(nested), maxiter=2 * _QUICK)
        x = embed(nested, other.x, smooth) if other.value > run.value else x
    if run.status == "maxiter":
        run = run_newton(smooth, x, maxiter=_budget(objective), callback=visit).after(run)
    if run.status == "converged":
        return local_maximum(objective, run.x, _QUICK).after(run)
    return replace(
        run, objective=objective, expansion=objective.expand(run.x), spike=run.status == "unbounded"
    )
