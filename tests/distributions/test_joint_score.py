"""The joint score, against draws by rejection, closed forms and quadrature."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.rowwise.pole import pole
from bcell.families import Normal, StudentT

# The powers, their common correlation, and whether the centre is on the walls.
SETTINGS = {
    "one": ([-1], 0, False),
    "two": ([-1, 0.5], 0.5, False),
    "ridge": ([-1, 2], 0.5, True),
    "corner": ([1, 2], -0.99, True),
    "a free response": ([-1, 0, 1.5], 0.6, False),
}


def laws_of(setting, family, n, spread=0.0):
    lmbda, rho, ridge = np.array(setting[0], float), *setting[1:]
    p = len(lmbda)
    scale = 0.7 * np.exp(spread * np.random.default_rng(0).uniform(-1, 1, (n, p)))
    centre = -1 / lmbda if ridge else np.zeros(p)
    return RowLaws(np.zeros((n, p)), lmbda, centre, scale, rho + (1 - rho) * np.eye(p), family)


def student_draws(laws, df):
    rng, w, todo = np.random.default_rng(1), np.empty(laws.scale.shape), np.arange(len(laws.scale))
    while len(todo):
        z = rng.multivariate_normal(0 * laws.lmbda, laws.corr, len(todo))
        z /= np.sqrt(rng.chisquare(df, (len(todo), 1)) / df)
        w[todo] = laws.centre + laws.scale[todo] * z
        todo = todo[(1 + laws.lmbda * w[todo] <= 0).any(axis=1)]
    return special.inv_boxcox(w, laws.lmbda)


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("setting", [*SETTINGS.values(), ([0.8, -0.4, 0.3] * 4, 0.4, False)])
def test_pvalues_are_uniform(setting, spread):
    laws = laws_of(setting, StudentT(4), 3000, spread)
    u, _, logs = laws.joint_scores(student_draws(laws, 4))
    assert stats.kstest(np.exp(logs), "uniform").pvalue > 1e-3
    p = len(laws.lmbda)
    assert_allclose(stats.f.sf(u / p, p, 4), np.exp(logs), rtol=1e-7)


@pytest.mark.parametrize("name", SETTINGS)
def test_pvalues_fall_to_0_at_every_end(family, name):
    powers = np.array([2, 4, 10, 100, 300.0])
    laws = laws_of(SETTINGS[name], family, len(powers))
    for k, sign in itertools.product(range(len(laws.lmbda)), [1, -1]):
        y = np.full(laws.scale.shape, 0.3)
        y[:, k] = 10 ** (sign * powers)
        u, _, logs = laws.joint_scores(y)
        assert logs[0] > logs[1] > logs[2] >= logs[3] >= logs[4] and logs[4] < -15
        assert u[0] < u[1] < u[2] <= u[3] <= u[4]


def test_small_pvalues_keep_their_digits():
    # The pole of independent normal responses is the vector of their medians.
    y = np.array(list(itertools.product([0.1, 3, 1e12, 1e100], [1e-200, 1e-6, 0.4, 40])))
    laws = laws_of(([-1, 0.5], 0, False), Normal(), len(y))
    sign, wall = np.sign(laws.lmbda), 1 / np.abs(0.7 * laws.lmbda)
    pole = sign * stats.norm.isf(stats.norm.cdf(wall) / 2)
    for case, found in zip(y, laws.joint_scores(y)[2], strict=True):
        step = special.boxcox(case, laws.lmbda) / 0.7 - pole
        room = (wall * case**laws.lmbda / np.abs(step))[sign * step < 0].min(initial=40)

        def density(x, step=step):
            return (1 + x) * np.exp(-0.5 * np.sum((pole + (1 + x) * step) ** 2))

        before, beyond = (
            integrate.quad(density, *ends, epsabs=0, epsrel=1e-11)[0]
            for ends in [(-1, 0), (0, room)]
        )
        assert_allclose(np.exp(found), beyond / (before + beyond), rtol=1e-9)


def test_a_power_tail_goes_on_beyond_the_floats():
    laws = laws_of(([2, 0.5], 0.3, False), StudentT(3), 3)
    logs = laws.joint_scores(np.array([[1e20, 0.5], [1e120, 0.5], [1e220, 0.5]]))[2]
    assert_allclose(np.diff(logs), -3 * 2 * 100 * np.log(10), rtol=1e-10)


def test_the_distance_outlasts_its_pvalue():
    u, _, logs = laws_of(([1, 0], 0, False), Normal(), 1).joint_scores(np.array([[100.0, 1]]))
    assert_allclose(-u / 2, logs)
    assert_allclose(u, (99 / 0.7) ** 2, rtol=1e-4)


@pytest.mark.parametrize(("power", "scale"), [(0, 0.7), (1e-9, 0.7), (1, 0.07)])
def test_far_walls_leave_the_mahalanobis_distance(power, scale):
    laws = laws_of(([power, -power, power], 0.6, False), Normal(), 50)
    laws = replace(laws, scale=np.full((1, 3), scale))
    z = np.random.default_rng(0).normal(size=(50, 3))
    u, _, logs = laws.joint_scores(special.inv_boxcox(scale * z, laws.lmbda))
    assert_allclose(u, (z @ np.linalg.inv(laws.corr) * z).sum(axis=1), rtol=1e-9)
    assert_allclose(logs, stats.chi2.logsf(u, 3), rtol=1e-9)


def test_a_score_depends_neither_on_other_rows_nor_on_the_order_of_responses():
    laws = laws_of(SETTINGS["a free response"], StudentT(4), 6000)
    y, order = student_draws(laws, 4), [2, 0, 1]
    few = replace(laws, log_nu=laws.log_nu[:40], scale=laws.scale[:40], lmbda=laws.lmbda[order])
    alone = few.joint_scores(y[:40, order])
    assert_allclose(np.array(laws.joint_scores(y))[:, :40], alone, rtol=1e-7)


def test_a_case_off_a_thin_cloud_is_unusual_on_either_side():
    # The third response is nearly the sum of the others, and the marginal medians are not.
    root = np.array([[1, 0, 0], [0, 1, 0], [0.5**0.5, 0.5**0.5, 1e-3]])
    corr = root @ root.T / np.outer(*[np.linalg.norm(root, axis=1)] * 2)
    laws = replace(laws_of(([1, 1, 1], 0, False), Normal(), 3), corr=corr)
    z = np.array([[0.2, 0.2, 0], [0.2, 0.2, 6], [0.2, 0.2, -6]]) @ np.linalg.cholesky(corr).T
    pvalues = np.exp(laws.joint_scores(1 + 0.7 * z)[2])
    assert pvalues[0] > 0.9 and pvalues[1:].max() < 1e-6


@pytest.mark.parametrize("rho", [0.3, 0.9, 0.99])
def test_the_pole_of_many_walls_is_near_the_medians(rho):
    laws = laws_of(([1] * 8, rho, True), Normal(), 1)
    z = np.random.default_rng(0).multivariate_normal(np.zeros(8), laws.corr, 50_000)
    z = z[(z > 0).all(axis=1)]
    assert_allclose(stats.percentileofscore(z[:, 0], pole(laws.batch())[0]), 50, atol=15)
