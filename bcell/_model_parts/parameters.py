"""A user's vector of parameters, as the likelihood and the optimiser need it.

The user's vector holds the free parameters in the order of `Problem.names`. It may come as an
array, or labelled. The optimiser has coordinates of its own, in which such a vector is a *point*.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from bcell._estimation.estimate import Estimate
from bcell._estimation.problem import Problem
from bcell._likelihood.public_params import PublicLikelihood, fault_in
from bcell._typing import Array
from bcell._util.messages import warn
from bcell._util.options import in_order


def _as_vector(params: Any, names: Sequence[str], subject: str = "The model") -> Array:
    """Return parameters in the order of `names`. `subject` begins the refusal of another length."""
    values = in_order(params, names)
    if values.shape != (len(names),):
        raise ValueError(
            f"{subject} has {len(names)} parameters, but got an array of shape {values.shape}. "
            f"They are, in order: {', '.join(names)}."
        )
    return values


def need_no_random_intercepts(problem: Problem) -> None:
    """Refuse a model whose likelihood and predictions need more than its parameters."""
    if problem.layout.random:
        raise ValueError(
            "The random intercepts of re() are not among the parameters, so parameters alone "
            "give no likelihood or prediction. Use the results' llf, logpdf and predict."
        )


def likelihood_at(problem: Problem, params: Any) -> PublicLikelihood:
    """Return the likelihood at these parameters, with its derivatives in them."""
    need_no_random_intercepts(problem)
    return PublicLikelihood(problem.objective.likelihood, _as_vector(params, problem.names))


def weighted_log_densities(problem: Problem, params: Any) -> Array:
    """Return each row's log density of y times its weight, (n,); -inf outside the model."""
    if fault_in(problem.layout, _as_vector(params, problem.names)):
        return np.full(len(problem.sample.endog), -np.inf)
    log_densities = likelihood_at(problem, params).values() + problem.log_jacobians()
    if problem.weights is None:
        return np.asarray(log_densities)
    return np.asarray(log_densities * problem.weights)


def weighted_scores(problem: Problem, params: Any) -> Array:
    """Return the gradient of each of the `weighted_log_densities`, (n, parameters)."""
    scores = np.vstack([block for _, block in likelihood_at(problem, params).scores()])
    return scores if problem.weights is None else scores * problem.weights[:, None]


def total_score(problem: Problem, params: Any) -> Array:
    """Return the sum of the `weighted_scores`, without ever holding those of all rows."""
    weights = problem.weights
    total = np.zeros(len(problem.names))
    for rows, block in likelihood_at(problem, params).scores():
        total += block.sum(axis=0) if weights is None else weights[rows] @ block
    return total


def point_of(problem: Problem, params: Any) -> Array:
    """Return the parameters in the optimiser's coordinates."""
    objective = problem.objective
    likelihood = PublicLikelihood(objective.likelihood, _as_vector(params, problem.names))
    return objective.coordinates.from_coefficients(likelihood.coefficients)


def starting_point(problem: Problem, start_params: Any) -> Array:
    """Return `start_params` as a point, with a warning if a shape had to move to its limit."""
    point = point_of(problem, start_params)
    given = _as_vector(start_params, problem.names)
    start = Estimate.of(problem.objective, point)
    moved = start.at_limit & np.isfinite(start.params) & ~np.isclose(start.params, given)
    for i in problem.layout.public_index["shape"][:, 0]:
        if moved[i]:
            warn(
                f"start_params has {problem.names[i]} = {given[i]:g}, which is beyond the range "
                f"that is searched. The fit starts from {start.params[i]:g}.",
                ValueWarning,
            )
    return point


def _with_nothing_fixed(problem: Problem) -> Problem:
    """Return the problem in which all lambdas, shapes and correlations are estimated."""
    layout = problem.layout
    family = layout.family.with_values([None] * len(layout.family.shapes))
    free = replace(layout, lmbda=np.full(layout.p, np.nan), family=family, diagonal=False)
    return replace(problem, layout=free)


def expanded(problem: Problem, params: Any) -> Array:
    """Return the vector of the model with nothing fixed, with the fixed values filled in.

    A fixed lambda or shape has its value. Its slopes, and the entries of a diagonal dispersion off
    its diagonal, are 0.
    """
    free = dict(zip(problem.names, _as_vector(params, problem.names), strict=True))
    fixed: dict[str, Any] = {"lmbda": problem.layout.lmbda, "shape": problem.layout.family.values}
    whole = _with_nothing_fixed(problem)
    values = []
    for name, (predictor, member, column) in zip(
        whole.names, whole.layout.free_coefficients, strict=True
    ):
        if name in free:
            values.append(free[name])
        elif predictor in fixed and column == 0:
            values.append(fixed[predictor][member])
        else:
            values.append(0.0)
    return np.array(values)


def reduced(problem: Problem, params: Any) -> Array:
    """Invert `expanded`."""
    all_names = _with_nothing_fixed(problem).names
    values = _as_vector(params, all_names, "With nothing fixed the model")
    return values[[all_names.index(name) for name in problem.names]]
