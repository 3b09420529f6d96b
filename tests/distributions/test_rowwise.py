"""The laws of many rows, against frozen laws built one at a time and against simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell._distributions.rowwise.laws import RowLaws
from bcell._util.bounds import Bounds
from bcell.families import Normal, StudentT

CORR = np.array([[1, 0.4, -0.3], [0.4, 1, 0.2], [-0.3, 0.2, 1]])
LMBDA = np.array([-1.0, 0.5, 1.5])
Q = np.array([0.01, 0.5, 0.9])


def rows(n, p, family, varying=True):
    rng = np.random.default_rng(0)
    scale = np.exp(0.5 * rng.uniform(-1, 1, (n if varying else 1, 1))) * [0.7, 0.9, 0.6][:p]
    return RowLaws(rng.normal(size=(n, p)), LMBDA[:p], np.zeros(p), scale, CORR[:p, :p], family)


def alone(laws, i):
    scale = laws.scale[i % len(laws.scale)]
    return BoxCox(
        np.exp(laws.log_nu[i]), laws.lmbda, laws.corr * np.outer(scale, scale), laws.family
    )


def second(laws, y):
    return laws.given(Bounds.of(y).only([1]))


def check(laws, picked):
    y = laws.sample(np.random.default_rng(1))
    quantiles, given = laws.quantile(Q), np.exp(second(laws, y).log_quantiles(Q, [0]))
    density, box = laws.logpdf(y), laws.probability(0 * y, y)
    tails, given_tails = np.exp(laws.log_tails(y)), np.exp(second(laws, y).log_tails(y, [0]))
    for i in picked:
        law = alone(laws, i)
        part, margin = law.conditional({1: y[i, 1]}).marginal(0), law.marginal(1)
        assert_allclose(quantiles[i], law.ppf(Q).T, rtol=1e-8)
        assert_allclose(given[i, 0], part.ppf(Q), rtol=1e-7)
        assert_allclose(
            [laws.mass[i], density[i], box[i]], [law.mass, law.logpdf(y[i]), law.cdf(y[i])]
        )
        assert_allclose(tails[:, i, 1], [margin.cdf(y[i, 1]), margin.sf(y[i, 1])])
        assert_allclose(given_tails[:, i, 0], [part.cdf(y[i, 0]), part.sf(y[i, 0])])
        assert_allclose(laws.frozen(i).dispersion, law.dispersion)


def test_rows_of_every_family(family):
    check(rows(3, 2, family), [0, 2])


@pytest.mark.parametrize("varying", [False, True])
def test_many_rows_are_interpolated_without_loss(varying):
    check(rows(1000, 2, StudentT(5), varying), [0, 17, 999])


def test_three_responses():
    check(rows(3, 3, StudentT(5)), [1])


@pytest.mark.parametrize(
    ("p", "varying"), [(1, True), (2, False), (2, True), (3, False), (3, True)]
)
def test_draws_have_uniform_scores_and_distances(p, varying):
    laws = rows(1000 if varying else 3000, p, StudentT(5), varying)
    y = laws.sample(np.random.default_rng(2))
    z = special.boxcox(y / np.exp(laws.log_nu), laws.lmbda) / laws.scale
    u = np.einsum("ij,ij->i", z @ np.linalg.inv(laws.corr), z)
    assert_allclose(laws.mahalanobis(y), u)
    for logs in laws.log_tails(y)[0][:, 0], laws.joint_scores(y)[1]:
        assert stats.kstest(np.exp(logs), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("p", [1, 2, 3])
def test_on_the_ridge(p):
    """With every centre on its wall, ``y**lmbda`` is half normal."""
    lmbda, scale = LMBDA[:p], np.array([[0.7, 0.9, 0.6][:p]])
    laws = RowLaws(np.zeros((3, p)), lmbda, -1 / lmbda, scale, np.eye(p), Normal())
    levels = np.where(lmbda < 0, 1 - Q[:, None], Q[:, None])
    expected = stats.halfnorm.ppf(levels, scale=np.abs(lmbda) * scale) ** (1 / lmbda)
    law = laws.frozen(0)
    assert_allclose(laws.quantile(Q)[0].T, expected, rtol=1e-8)
    assert_allclose(law.ppf(Q), expected, rtol=1e-8)
    assert_allclose(law.cdf(expected), Q**p, rtol=1e-6)
    assert_allclose(law.mass, 0.5**p, rtol=1e-9)
    assert_allclose(np.median(law.rvs(20_000, 0), axis=0), expected[1], rtol=0.05)
    assert not hasattr(law, "mu")


def test_missing_values_give_nan_in_their_own_row():
    laws, y = rows(2, 2, Normal()), np.array([[1, np.nan], [1, 1]])
    for values in (
        laws.logpdf(y),
        laws.log_tails(y)[0][:, 1],
        laws.probability(0 * y, y),
        *laws.joint_scores(y),
    ):
        assert np.isnan(values).tolist() == [True, False]


@pytest.mark.parametrize("power", [3.0, -3.0])
def test_tails_beside_a_wall_that_holds_the_centre(power):
    # On the ridge Y**power / |power| is half-normal, so the tail at the wall is an error function.
    lmbda, one = np.array([power]), np.ones((1, 1))
    y = np.logspace(-30, 0, 31)[:, None] ** np.sign(power)
    laws = RowLaws(np.zeros_like(y), lmbda, -1 / lmbda, one, one, Normal())
    expected = special.erf(y**power / abs(power) / np.sqrt(2))
    assert_allclose(np.exp(laws.log_tails(y)[power < 0]), expected, rtol=1e-9)


@pytest.mark.parametrize("power", [2.0, -2.0])
def test_boxes_whose_limits_overflow(power):
    # Without a wall, a Cauchy tail is 1 / (pi z). Here z = y**power / 0.02, and the wall is at 50.
    lmbda, scale = np.array([power, 0]), np.array([[0.01, 1]])
    logs = np.array([40.0, 80, 100, 140])
    laws = RowLaws(np.zeros((4, 2)), lmbda, np.zeros(2), scale, np.eye(2), StudentT(1))
    y, ones = 10 ** (np.sign(power) * logs), np.ones(4)
    above, below = (np.c_[y, ones], np.inf * np.c_[y, y]), (0 * np.c_[y, y], np.c_[y, ones])
    tail = 0.02 * 10 ** (-2 * logs) / np.pi / stats.cauchy.cdf(50)
    assert_allclose(laws.probability(*(above if power > 0 else below)), tail / 2, rtol=1e-7)
    y = np.full(4, 1e300 if power > 0 else 1e-300)
    above, below = (np.c_[y, ones], np.full((4, 2), np.inf)), (0 * np.c_[y, y], np.c_[y, ones])
    assert_allclose(laws.probability(*(below if power > 0 else above)), 0.5, rtol=1e-9)
