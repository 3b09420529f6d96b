"""Newton's method on functions whose maxima are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from bcell._estimation.local.bounded_objective import BoundedObjective
from bcell._estimation.local.newton import newton, newton_with_constraint
from bcell._estimation.local.quadratic_model import QuadraticModel
from bcell._likelihood.expansion import Expansion


def function_of(expand, upper=(np.inf, np.inf)):
    return BoundedObjective(None, expand, np.full(2, -np.inf), np.array(upper), np.ones_like)


def minus_rosenbrock(x, floor):
    return Expansion(-optimize.rosen(x), -optimize.rosen_der(x), -optimize.rosen_hess(x))


@pytest.mark.parametrize(("bound", "expected"), [(np.inf, [1, 1]), (0.5, [0.5, 0.25])])
def test_it_follows_a_curved_valley_to_the_maximum_or_a_bound(bound, expected):
    function = function_of(minus_rosenbrock, upper=(bound, np.inf))
    run = newton(function, np.array([-1.2, 1.0]), maxiter=100)
    assert run.converged
    assert_allclose(run.x, expected, atol=1e-3)


def test_it_leaves_a_saddle_point():
    def expand(x, floor):
        a, b = x
        value = a**2 / 2 - a**4 / 4 - b**2 / 2
        return Expansion(value, np.array([a - a**3, -b]), np.diag([1 - 3 * a**2, -1]))

    run = newton(function_of(expand), np.zeros(2), maxiter=50)
    assert_allclose(np.abs(run.x), [1, 0], atol=1e-4)


def test_a_linear_constraint_gives_the_projection():
    function = function_of(lambda x, floor: Expansion(-x @ x / 2, -x, -np.eye(2)))
    run = newton_with_constraint(
        function, np.array([3.0, -2.0]), np.array([1.0, 2.0]), 5, maxiter=20
    )
    assert_allclose(run.x, [1, 2])


@pytest.mark.parametrize("seed", range(5))
def test_the_step_within_bounds_is_that_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((12, 5))
    response = 3 * rng.standard_normal(12)
    expansion = Expansion(0.0, response @ design, -design.T @ design)
    model = QuadraticModel(expansion, np.zeros(5, dtype=bool), np.ones(5))
    step, gain = model.best_step(np.full(5, -0.4), np.full(5, 0.6))
    expected = optimize.lsq_linear(design, response, (-0.4, 0.6), method="bvls")
    assert_allclose(step, expected.x, atol=1e-10)
    assert gain == pytest.approx(response @ response / 2 - expected.cost)
