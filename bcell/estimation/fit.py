"""One whole fit: the maximum, its covariance, and the record of how it went."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.estimation import covariance
from bcell.estimation.estimate import Estimate
from bcell.estimation.likelihood import OUTSIDE
from bcell.estimation.maximum import Maximum, maximum
from bcell.estimation.methods import run_method
from bcell.estimation.newton import Climb, climb
from bcell.estimation.remote import is_remote
from bcell.estimation.search import Visit
from bcell.estimation.starts import usual_start
from bcell.estimation.working import Objective


class Sandwich(NamedTuple):
    """How the scores enter a robust covariance."""

    weights: Array | None  #: of each case's outer product, or of its score within a cluster
    clusters: Array | None = None  #: codes from 0
    factor: Array | float = 1.0  #: on the variance of each parameter


@dataclass(frozen=True)
class Fit:
    """The outcome of a fit. Holds no case's data."""

    estimate: Estimate
    llf: float
    status: str  #: "converged", "maxiter", "stalled" or "unbounded"
    iterations: int
    decrement: float  #: the gradient test: squared distance to the maximum in standard errors
    unbounded: bool  #: the likelihood has a spike above this fit
    llf_error: float  #: how far the estimated error of K could move `llf`
    on_cusp: bool  #: the information is the outer product of smoothed scores
    passed_over: float = 0.0  #: how much higher a remote maximum is; see `bcell.estimation.remote`
    remote: bool = False  #: this fit is itself a remote maximum
    #: A second maximum: how much lower it is, its public parameters and, if it is milder than
    #: this fit, their standard errors. See `bcell.estimation.rivals`.
    rival_drop: float = math.inf
    rival_params: list[float] = field(default_factory=list)
    rival_bse: list[float] = field(default_factory=list)

    @property
    def converged(self) -> bool:
        return self.status == "converged"


def find(
    objective: Objective,
    start: Array | None = None,
    method: str = "newton",
    maxiter: int | None = None,
    visit: Visit = None,
    keywords: dict[str, Any] | None = None,
    highest: bool = False,
) -> Maximum:
    """Maximise, by way of one of statsmodels' optimisers if `method` names one."""
    if method == "newton":
        found = maximum(objective, start, maxiter, visit, highest)
        tolerance = (keywords or {}).get("tol", math.inf)
        if found.run.status == "converged" and found.run.decrement > tolerance:
            run = climb(found.objective, found.run.x, maxiter=10, tolerance=tolerance)
            return found._replace(run=run.after(found.run))
        return found
    if start is None:
        start = usual_start(objective)
    limit = 500 if maxiter is None else maxiter
    start, report = run_method(objective, start, method, limit, visit, keywords or {})
    # Flag 2 is a loss of precision, except that the derivative-free methods use it for maxiter.
    blurred = report.get("warnflag") == 2 and method not in ("nm", "powell")
    if maxiter is None or report["converged"] or blurred:
        return maximum(objective, start, highest=highest)
    return Maximum(objective, replace(climb(objective, start, maxiter=0), iterations=limit), False)


def _estimate(
    objective: Objective, run: Climb, sandwich: Sandwich | None, errors: bool
) -> tuple[Estimate, bool]:
    """Return the end of a run with its covariance, and whether it rests on a cusp."""
    scored, information = objective, run.at.hessian * 0
    if errors and run.status != "unbounded":
        scored, information = covariance.information(objective, run.x, run.at.hessian)
    meat = None
    if sandwich and errors:
        meat = covariance.outer_product(scored, run.x, sandwich.weights, sandwich.clusters)
    root = covariance.root(information, objective.inside(run.x), meat)
    if sandwich:
        root *= np.sqrt(np.reshape(sandwich.factor, (-1, 1)))
    return Estimate.of(objective, run.x, root), scored is not objective


def conclude(
    found: Maximum, log_jacobian: float, sandwich: Sandwich | None = None, errors: bool = True
) -> Fit:
    """Record a maximum, with its covariance unless `errors` is false."""
    objective, run, unbounded, passed_over, rival = found
    if run.at is OUTSIDE:
        raise ValueError(
            "The likelihood is 0 at every start, so there is nothing to climb. Check the "
            "responses for impossible values, and start_params and any fixed lmbda for their size."
        )
    estimate, on_cusp = _estimate(objective, run, sandwich, errors)
    fit = Fit(
        estimate=estimate,
        llf=run.value + log_jacobian,
        status=run.status,
        iterations=run.iterations,
        decrement=run.decrement,
        unbounded=unbounded,
        llf_error=run.at.error,
        on_cusp=on_cusp,
        passed_over=passed_over,
        remote=is_remote(objective, run.x),
    )
    if rival is None:
        return fit
    other = _estimate(objective, rival.run, sandwich, errors and rival.milder)[0]
    return replace(
        fit,
        rival_drop=run.value - rival.run.value,
        rival_params=other.natural[0].tolist(),
        rival_bse=np.hypot.reduce(other.natural_root, axis=1).tolist() if rival.milder else [],
    )
