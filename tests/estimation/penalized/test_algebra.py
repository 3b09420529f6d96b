"""The equations of the penalised fit, against dense algebra, differences and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from bcell import BoxCoxElliptical
from bcell._estimation.penalized.cox_reid import _log_information
from bcell._estimation.penalized.evaluation import evaluate
from bcell._estimation.penalized.quadratic import Quadratic
from bcell._estimation.penalized.smoothness import MarginalLikelihood
from bcell._estimation.penalized.unknowns import Unknowns


def test_eliminating_the_levels_gives_the_dense_inverse():
    rng = np.random.default_rng(0)
    levels, m, d = 5, 2, 3
    cross = 0.3 * rng.standard_normal((levels, m, d))
    factors = rng.standard_normal((levels, m, m))
    blocks = factors @ factors.swapaxes(1, 2)
    dense = 9 * np.eye(d)
    penalty = rng.uniform(1, 2, d + levels * m)
    stacked = cross.reshape(-1, d)
    whole = np.block([[dense, stacked.T], [stacked, linalg.block_diag(*blocks)]]) + np.diag(penalty)

    posterior = Quadratic(np.zeros(len(penalty)), dense, cross, blocks).inverse(penalty)
    assert_allclose(posterior.times(whole), np.eye(len(whole)), atol=1e-12)
    assert_allclose(posterior.variances, np.linalg.inv(whole).diagonal())
    assert posterior.log_det_curvature == pytest.approx(np.linalg.slogdet(whole)[1])


@pytest.fixture(scope="module")
def marginal(wave):
    """The marginal likelihood of two curves, each with a penalty at either end."""
    model = BoxCoxElliptical.from_formula("y ~ s(x) + s(z)", wave, family="normal", lmbda=0)
    unknowns = Unknowns(model._problem)
    b = model.fit()._fit.estimate.point_in(unknowns.objective)
    return MarginalLikelihood(unknowns, evaluate(unknowns, b).quadratic, b, np.zeros(len(b)))


def test_the_derivatives_in_log_rho_are_those_of_the_criterion(marginal):
    log_rho = np.array([9.0, 11.0, 12.0, 10.0])
    choice = marginal.at(log_rho)
    gradient, hessian = choice.criterion_derivatives()
    for j, step in enumerate(1e-4 * np.eye(len(log_rho))):
        above = marginal.at(log_rho + step)
        below = marginal.at(log_rho - step)
        assert (above.criterion - below.criterion) / 2e-4 == pytest.approx(gradient[j], abs=1e-6)
        change = above.criterion_derivatives()[0] - below.criterion_derivatives()[0]
        assert_allclose(change / 2e-4, hessian[j], atol=1e-6)
        assert_allclose((above.mode - below.mode) / 2e-4, choice.mode_jacobian[:, j], atol=1e-8)


@pytest.mark.parametrize("df", [3.0, 10.0])
def test_the_information_of_a_case_is_that_of_students_t(df):
    y = np.exp(stats.t.rvs(df, size=50, random_state=0))
    layout = BoxCoxElliptical(y, family="t")._problem.layout
    information = np.exp(_log_information(layout, np.array([[1 / df]])))
    assert_allclose(information, [(df + 1) / (df + 3), 2 * df / (df + 3)], rtol=2e-3)
