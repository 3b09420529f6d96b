"""The arguments of a model's ``fit``, checked, and the fit that they ask for."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit, Settings
from bcell._estimation.fitting import fit_problem
from bcell._estimation.options import Options
from bcell._estimation.problem import Problem
from bcell._estimation.sandwich import COV_TYPES, Sandwich, sandwich_for
from bcell._estimation.search.statsmodels_optimizers import METHODS
from bcell._model_parts.parameters import starting_point
from bcell._typing import Array
from bcell._util.messages import warn
from bcell._util.options import count, flag, one_of, refuse_unknown
from bcell._util.progress import working

#: The arguments of ``fit`` that the refusal of an unknown keyword lists before the optimiser's.
_MAIN_ARGUMENTS = ("start_params", "method", "maxiter", "disp", "callback", "cov_type", "cov_kwds")


class FitRequest(NamedTuple):
    """The checked arguments of ``fit``."""

    method: str
    keywords: Mapping[str, Any]  #: of the optimiser
    start: Array | None  #: in the optimiser's coordinates
    maxiter: int | None
    highest: bool
    callback: Callable[[Array], object] | None  #: takes the user's parameters
    cov_type: str
    sandwich: Sandwich | None
    use_t: bool


def checked_request(
    problem: Problem,
    *,
    start_params: Any,
    method: Any,
    maxiter: Any,
    callback: Any,
    cov_type: Any,
    cov_kwds: Any,
    use_t: Any,
    highest: Any,
    keywords: Mapping[str, Any],
) -> FitRequest:
    """Check the arguments of ``fit``, and fill in the defaults that depend on the problem."""
    penalized = problem.schema.penalized
    if penalized:
        method = one_of(method, "With penalised terms, method", ["newton"])
    else:
        method = one_of(method, "method", METHODS)
    refuse_unknown(keywords, f"fit(method={method!r})", _MAIN_ARGUMENTS + METHODS[method])
    if maxiter is not None:
        maxiter = count(maxiter, "maxiter", 0)
    tolerance = keywords.get("tol", math.inf)
    if not tolerance > 0:
        raise ValueError(f"tol must be positive, but is {tolerance!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the parameters, but is {callback!r}.")
    highest = flag(highest, "highest")
    if highest and penalized:
        warn(
            "highest=True has no effect with s() or re(), since such a fit makes one run and "
            "has no maxima to choose from. To look for another, pass start_params.",
            ValueWarning,
        )
    cov_type = _checked_cov_type(problem, cov_type)
    use_t = flag(use_t, "use_t", default=cov_type == "survey")
    sandwich = sandwich_for(problem, cov_type, {} if cov_kwds is None else cov_kwds)
    start = None if start_params is None else starting_point(problem, start_params)
    return FitRequest(
        method, keywords, start, maxiter, highest, callback, cov_type, sandwich, use_t
    )


def _checked_cov_type(problem: Problem, cov_type: Any) -> str:
    """Return the type of covariance. A pseudo-likelihood with sampling weights needs a sandwich."""
    if problem.sample.weights is None:
        return one_of(cov_type or "nonrobust", "cov_type", COV_TYPES)
    sandwiches = [name for name in COV_TYPES if name != "nonrobust"]
    return one_of(cov_type or "HC0", "With sampling weights, cov_type", sandwiches)


def fit_as_requested(
    problem: Problem,
    request: FitRequest,
    cautions: tuple[str, ...],
    *,
    errors: bool,
    keep_path: bool,
    progress_bar: bool,
) -> tuple[Fit, list[Array]]:
    """Fit, and return the record and the path of the parameters.

    Parameters
    ----------
    problem : Problem
    request : FitRequest
    cautions : tuple of str
        The warnings about the data, which the record keeps for the summary.
    errors : bool
        Whether to compute the covariance.
    keep_path : bool
        Whether the path is wanted. It has the iterates of the first run, and ends at the estimate.
        Unless it is wanted or there is a callback, it is empty.
    progress_bar : bool
        Whether a long fit may show one.
    """
    path: list[Array] = []

    def record(params: Array) -> None:
        path.append(params)
        if request.callback is not None:
            request.callback(params)

    def record_point(point: Array) -> None:
        record(Estimate.of(problem.objective, point).params)

    is_watched = keep_path or request.callback is not None
    options = Options(
        start=request.start,
        maxiter=request.maxiter,
        callback=record_point if is_watched else None,
        highest=request.highest,
    )
    sandwich = request.sandwich
    with working("fit", show=None if progress_bar else False):
        estimate, outcome = fit_problem(
            problem,
            options,
            method=request.method,
            keywords=request.keywords,
            sandwich=sandwich,
            errors=errors,
        )
    if is_watched and not np.array_equal(path[-1:], [estimate.params]):
        record(estimate.params)

    n_groups = None
    n_strata = 1
    if sandwich is not None:
        n_groups, n_strata = sandwich.counts
    settings = Settings(
        nobs=problem.nobs,
        weighted=problem.sample.weights is not None,
        method=request.method,
        maxiter=request.maxiter,
        cov_type=request.cov_type,
        groups=n_groups,
        use_t=request.use_t,
        cautions=cautions,
        strata=n_strata,
    )
    # A fit keeps its sandwich only for the clusters or sampling units in it.
    kept_sandwich = sandwich if n_groups else None
    return Fit(problem, estimate, outcome, settings, sandwich=kept_sandwich), path


def print_ending(fit: Fit) -> None:
    """Print how a fit ended, in the words of statsmodels."""
    outcome = fit.outcome
    ending = "terminated successfully" if outcome.converged else "did not converge"
    print(f"Optimization {ending}.")
    print(f"         Current function value: {-outcome.llf / fit.problem.nobs:f}")
    print(f"         Iterations: {outcome.iterations}")
