"""statsmodels' own optimisers, run in coordinates where the start is well conditioned."""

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


class _Adapter(LikelihoodModel):  # type: ignore[misc]
    """The mean log-likelihood near a start, continued beyond its box by a penalty."""

    def __init__(self, objective: Objective, start: Array, first: Expansion) -> None:
        super().__init__(np.zeros(1))
        self.objective, self.start, self.first = objective, start, first
        self.total = objective.cases.total_weight
        units = objective.units(start)
        values, vectors = np.linalg.eigh(first.hessian * units * units[:, None] / self.total)
        self.axes = units[:, None] * vectors / np.sqrt(np.abs(values) + 0.01)
        self.units = units

    def place(self, params: Array) -> tuple[Array, Array]:
        """Return the point in the box, and how far outside it the parameters are."""
        x = self.start + self.axes @ (params - 1)
        inside = np.clip(x, self.objective.lower, self.objective.upper)
        # Far from the start the exponentials overflow, and the search has no business there.
        inside = np.clip(inside, self.start - 100 * self.units, self.start + 100 * self.units)
        return inside, (x - inside) / self.units

    def loglike(self, params: Array) -> float:
        x, beyond = self.place(params)
        gain = (self.objective.value(x) - self.first.value) / self.total
        return float(max(gain, -1e6) - beyond @ beyond)

    def score(self, params: Array) -> Array:
        x, beyond = self.place(params)
        at = self.objective.expand(x)
        if at is OUTSIDE:
            return 1 - params
        slope = np.where(beyond == 0, at.gradient / self.total, -2 * beyond / self.units)
        return np.asarray(slope @ self.axes)

    def hessian(self, params: Array) -> Array:
        x, beyond = self.place(params)
        at, loose = self.objective.expand(x), beyond == 0
        if at is OUTSIDE:
            return -np.eye(len(x))
        inner = at.hessian * loose * loose[:, None] / self.total
        return np.asarray(self.axes.T @ (inner - np.diag(2 * ~loose / self.units**2)) @ self.axes)


def run_method(
    objective: Objective,
    start: Array,
    method: str,
    maxiter: int,
    visit: Callback | None,
    keywords: dict[str, Any],
) -> tuple[Array, dict[str, Any]]:
    """Return where one of statsmodels' optimisers ends, with its own report."""
    first = objective.expand(start)
    if first is OUTSIDE:
        return start, {"converged": False}
    adapter = _Adapter(objective, start, first)
    if method == "basinhopping":
        keywords = {"seed": 0, "niter": 10, **keywords}

    def callback(params: Array, *_: object) -> None:
        if visit:
            visit(adapter.place(params)[0])

    # The parameters start at 1, where Nelder-Mead's first simplex has a useful size.
    fit = adapter.fit(
        np.ones(len(start)),
        method=method,
        maxiter=maxiter,
        disp=False,
        callback=callback,
        skip_hessian=True,
        warn_convergence=False,
        **keywords,
    )
    return adapter.place(np.atleast_1d(fit.params))[0], fit.mle_retvals
