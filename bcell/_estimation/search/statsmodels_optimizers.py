"""statsmodels' own optimisers, run in coordinates in which the start is well conditioned."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from bcell._estimation.options import Callback
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: The keywords that each optimiser takes.
METHODS = {
    "newton": ("tol",),
    "bfgs": ("gtol", "norm", "epsilon"),
    "lbfgs": ("m", "pgtol", "factr", "maxfun", "epsilon"),
    "nm": ("xtol", "ftol", "maxfun"),
    "cg": ("gtol", "norm", "epsilon"),
    "ncg": ("avextol", "epsilon"),
    "powell": ("xtol", "ftol", "maxfun"),
    "basinhopping": ("niter", "niter_success", "T", "stepsize", "interval", "minimizer", "seed"),
    "minimize": ("min_method", "tol", "gtol", "xtol", "ftol"),
}
#: The keywords of basin-hopping, unless the user gives them. The seed makes a fit repeatable.
_BASINHOPPING_DEFAULTS = {"seed": 0, "niter": 10}
#: Added to each curvature, per case and unit squared, so that a level direction has a finite scale.
_ADDED_CURVATURE = 0.01
#: A coordinate stays within so many of its units of the start. Further off the exponentials
#: overflow, and the optimiser has no business there.
_FARTHEST_UNITS = 100
#: The change in the mean log-likelihood that stands for anything lower, minus infinity included.
_LOWEST_CHANGE = -1e6


class _Adapter(LikelihoodModel):  # type: ignore[misc]
    """The mean log-likelihood near a start, continued beyond its bounds by a penalty.

    The parameters t give the point ``start + A (t - 1)``, where A makes the Hessian of the mean
    log-likelihood about minus the identity at the start. They start at 1, where Nelder–Mead's
    first simplex has a useful size. With x that point clipped to its bounds, and e the excess in
    each coordinate's units, the function is

        (l(x) - l(start)) / n - e'e,

    where l is the log-likelihood of the n cases.
    """

    def __init__(self, objective: Objective, start: Array, at_start: Expansion) -> None:
        super().__init__(np.zeros(1))
        self._objective = objective
        self._start = start
        self._start_value = at_start.value
        self._n = objective.cases.total_weight
        units = objective.units(start)  # the size of a large step in each coordinate
        self._units = units
        curvatures, directions = np.linalg.eigh(at_start.hessian * units * units[:, None] / self._n)
        root_curvatures = np.sqrt(np.abs(curvatures) + _ADDED_CURVATURE)
        self._axes = units[:, None] * directions / root_curvatures  # A

    def locate(self, params: Array) -> tuple[Array, Array]:
        """Return the point x within the bounds, and the excess e."""
        unclipped = self._start + self._axes @ (params - 1)
        x = np.clip(unclipped, self._objective.lower, self._objective.upper)
        reach = _FARTHEST_UNITS * self._units
        x = np.clip(x, self._start - reach, self._start + reach)
        return x, (unclipped - x) / self._units

    def loglike(self, params: Array) -> float:
        x, excess = self.locate(params)
        change = (self._objective.value(x) - self._start_value) / self._n
        return float(max(change, _LOWEST_CHANGE) - excess @ excess)

    def score(self, params: Array) -> Array:
        """Return the gradient in t. Outside the model it points back to the start."""
        x, excess = self.locate(params)
        expansion = self._objective.expand(x)
        if expansion is OUTSIDE:
            return 1 - params
        gradient = np.where(excess == 0, expansion.gradient / self._n, -2 * excess / self._units)
        return np.asarray(gradient @ self._axes)

    def hessian(self, params: Array) -> Array:
        """Return the Hessian in t, or minus the identity outside the model."""
        x, excess = self.locate(params)
        expansion = self._objective.expand(x)
        if expansion is OUTSIDE:
            return -np.eye(len(x))
        within = excess == 0
        of_likelihood = expansion.hessian * within * within[:, None] / self._n
        of_penalty = np.diag(np.where(within, 0, 2 / self._units**2))
        return np.asarray(self._axes.T @ (of_likelihood - of_penalty) @ self._axes)


def run_method(
    objective: Objective,
    start: Array,
    method: str,
    maxiter: int,
    callback: Callback | None,
    keywords: dict[str, Any],
) -> tuple[Array, dict[str, Any]]:
    """Return the point at which one of statsmodels' optimisers ends, and its `mle_retvals`."""
    at_start = objective.expand(start)
    if at_start is OUTSIDE:
        return start, {"converged": False}
    adapter = _Adapter(objective, start, at_start)
    if method == "basinhopping":
        keywords = _BASINHOPPING_DEFAULTS | keywords

    def on_iteration(params: Array, *_: object) -> None:
        if callback:
            callback(adapter.locate(params)[0])

    results = adapter.fit(
        np.ones(len(start)),
        method=method,
        maxiter=maxiter,
        disp=False,
        callback=on_iteration,
        skip_hessian=True,
        warn_convergence=False,
        **keywords,
    )
    x, _ = adapter.locate(np.atleast_1d(results.params))
    return x, results.mle_retvals
