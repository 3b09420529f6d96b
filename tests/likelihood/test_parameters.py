"""The maps between coefficients, coordinates and the cases' parameters, by independent routes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from bcell import BoxCoxElliptical
from bcell._estimation.local.starts import usual_start
from bcell._likelihood.parameters.chain_rule import add_predictor_scores
from bcell._likelihood.parameters.links import correlation_link
from bcell._likelihood.public_params import to_public
from bcell._likelihood.terms.incomplete import IncompleteTerm

N = 40
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.normal(3, 2, N)])
Z = RNG.normal(1, 1, (N, 1))


def objective_and_point(y, **options):
    """Return a model's objective, and a point at which no coefficient is special."""
    objective = BoxCoxElliptical(y, X, **options)._problem.objective
    return objective, usual_start(objective) + 0.05


def test_the_predictors_of_four_correlations_are_the_matrix_logarithm():
    predictors = np.random.default_rng(1).normal(0, 0.7, (6, 5))
    upper = np.triu_indices(4, 1)
    for case, correlations in enumerate(correlation_link(predictors).values.T):
        half = 0.5 * np.eye(4)
        half[upper] = correlations
        assert_allclose(linalg.logm(half + half.T)[upper], predictors[:, case], atol=1e-9)


@pytest.mark.parametrize("spread", [0.0, 0.7], ids=["equal eigenvalues", "distinct eigenvalues"])
def test_the_matrix_logarithm_has_the_derivatives_of_its_values(spread):
    rng = np.random.default_rng(2)
    predictors = rng.normal(0, spread, (6, 1))
    gradient = rng.normal(size=(6, 1))
    link = correlation_link(predictors)
    for a, step in enumerate(1e-5 * np.eye(6)[:, :, None]):
        up = correlation_link(predictors + step)
        down = correlation_link(predictors - step)
        slope = (gradient * (up.values - down.values)).sum() / 2e-5
        assert_allclose(link.pull(gradient)[a], slope, atol=1e-7)
        curvature = (up.pull(gradient) - down.pull(gradient)) / 2e-5
        assert_allclose(link.curvature(gradient)[a], curvature, atol=1e-7)


@pytest.mark.parametrize("lmbda", [None, 0.5, 0.0])
def test_moving_the_centre_keeps_the_law(draw, lmbda):
    objective, x = objective_and_point(draw(2, N, [0.9, -0.6]), lmbda=lmbda)
    coefficients = objective.coordinates.coefficients(x)
    coefficients[objective.layout.intercepts["centre"]] = [0.3, -0.2]
    converted = objective.coordinates.from_coefficients(coefficients)
    assert_allclose(objective.value(converted), objective.likelihood.value(coefficients))


def test_the_public_vector_has_the_same_law_and_the_derivatives_of_its_values(draw):
    y = draw(2, N, [0.9, -0.6, 0.5])
    options = {"exog_correlation": Z, "exog_shape": Z}
    objective, x = objective_and_point(y, **options)
    layout = objective.layout
    coefficients = objective.cases.unwhitening(layout) @ objective.coordinates.coefficients(x)
    params, jacobian = to_public(layout, coefficients, objective.cases.constants)
    llf = BoxCoxElliptical(y, X, **options).loglike(params)
    assert_allclose(llf, objective.value(x) - np.log(y).sum())

    step = 1e-6 * np.random.default_rng(3).normal(size=layout.size)
    up, _ = to_public(layout, coefficients + step, objective.cases.constants)
    down, _ = to_public(layout, coefficients - step, objective.cases.constants)
    assert_allclose(jacobian @ step, (up - down) / 2, rtol=1e-6)


def test_scores_in_the_predictors_add_up_both_ends_of_an_interval(draw):
    y = draw(2, N, [0.9, -0.6])
    objective, x = objective_and_point(y, exog_correlation=Z)
    layout = objective.layout
    predictors = objective.likelihood.predictors
    coefficients = objective.coordinates.coefficients(x)
    widths = np.array([[0.0], [0.2]])
    term = IncompleteTerm(layout, np.log(y).T - widths, np.log(y).T + widths)

    totals = {"scale": np.zeros((2, N)), "correlation": np.zeros((1, N))}
    parameters = predictors(coefficients)
    add_predictor_scores(totals, slice(None), parameters, term(None, parameters, 1))
    for name, scores in totals.items():
        # A step in an intercept is the same step in every case's linear predictor.
        steps = 1e-6 * np.eye(layout.size)[layout.intercepts[name]]
        up = np.array([term(None, predictors(coefficients + step), 0).value for step in steps])
        down = np.array([term(None, predictors(coefficients - step), 0).value for step in steps])
        assert_allclose(scores, (up - down) / 2e-6, atol=1e-6)


def test_a_design_that_predictors_share_is_held_once(draw):
    table = {"y": draw(2, N, 0.5)[:, 0], "z": Z[:, 0]}
    model = BoxCoxElliptical.from_formula("y ~ z", table, dispersion="~ z", lmbda="~ z")
    cases = model._problem.objective.cases
    for designs in (cases.designs, cases.take(np.arange(5), None).designs, cases.patterns.designs):
        assert designs["scale"] is designs["lmbda"]
