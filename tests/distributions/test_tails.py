"""Far tails, thin boxes and many dimensions."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell import TruncatedEllipticalDistribution as Truncated
from bcell._distributions.sampling.full_conditional import conditional_quantile
from bcell.families import CustomGenerator, Normal, PowerExponential, ScaleMixture, StudentT

INF = np.inf
Q = np.array([1e-6, 0.1, 0.5, 0.99])
#: The t law with 4 degrees of freedom, by three routes.
FOURS = {
    "t": StudentT(4),
    "mixture": ScaleMixture(stats.gamma(2, scale=0.5)),
    "generator": CustomGenerator(lambda u, dim: -(2 + dim / 2) * np.log1p(u / 4), uses_dim=True),
}


def equal(p, rho=0.4):
    return (1 - rho) * np.eye(p) + rho


@pytest.mark.parametrize("ends", [(8, INF), (-INF, -40), (100, 100.01), (-1e-9, 2e-9)])
def test_truncated_normal(ends):
    law, expected = Truncated(0, 1, *ends), stats.truncnorm(*ends)
    if ends[0] < 0 < ends[1]:
        expected = stats.uniform(-1e-9, 3e-9)
    x = law.ppf(Q[1:])
    assert_allclose(expected.cdf(x), Q[1:], rtol=1e-8)
    assert_allclose(law.logpdf(x), expected.logpdf(x), rtol=1e-9)
    assert stats.kstest(law.rvs(2000, random_state=0), expected.cdf).pvalue > 1e-3


def test_a_remote_t_tail_is_pareto():
    assert_allclose(Truncated(0, 1, 1e20, family=StudentT(3)).isf(Q), 1e20 * Q ** (-1 / 3))


@pytest.mark.parametrize("wall", [3, 7, 30])
@pytest.mark.parametrize(("p", "tolerance"), [(2, 1e-10), (3, 1e-7), (4, 3e-4)])
def test_remote_normal_orthants(p, tolerance, wall, one_factor):
    law, x = Truncated(np.zeros(p), equal(p), wall), np.full(p, wall + 0.1)
    expected = stats.multivariate_normal(cov=equal(p)).logpdf(x) - one_factor(
        [wall] * p, [INF] * p, 0.4
    )
    assert_allclose(law.logpdf(x), expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", FOURS)
@pytest.mark.parametrize(("p", "tolerance"), [(2, 1e-8), (3, 1e-7), (4, 3e-4)])
def test_remote_t_boxes(p, tolerance, name, one_factor):
    low, high = [60, 40, -INF, 50][:p], [90, INF, -30, 51][:p]
    law = Truncated(np.zeros(p), equal(p), low, high, FOURS[name])
    assert_allclose(np.log(law.mass), one_factor(low, high, 0.4, 4), rtol=0, atol=tolerance)


@pytest.mark.parametrize(("name", "p"), [("t", 4), ("t", 6), ("generator", 4)])
def test_extreme_quantiles_behind_many_walls(name, p, one_factor):
    margin = BoxCox(np.ones(p), 1, equal(p), FOURS[name]).marginal(0)
    low, high = margin.ppf(1e-6) - 1, margin.isf(1e-6) - 1
    walls, open_ = [-1] * p, [INF] * p
    logs = (
        one_factor(walls, [low, *open_[1:]], 0.4, 4),
        one_factor([high, *walls[1:]], open_, 0.4, 4),
    )
    assert_allclose(np.exp(logs - one_factor(walls, open_, 0.4, 4)), 1e-6, rtol=1e-6)


def test_a_far_wall_changes_nothing(one_factor):
    law = Truncated(np.zeros(4), equal(4), [6, 6, -1e4, -50])
    assert_allclose(np.log(law.mass), one_factor([6, 6], [INF, INF], 0.4), rtol=1e-11)


def test_probabilities_closer_to_the_wall_than_rounding():
    # Y - 1 is standard normal above -1, so its density at 0 sets the probability.
    y, height = 10.0 ** np.array([-12, -30, -200]), stats.norm.pdf(1) / stats.norm.cdf(1)
    law = BoxCox([1, 1, 1], 1, np.eye(3))
    assert_allclose(law.marginal(0).cdf(y), height * y, rtol=1e-9)
    assert_allclose(law.marginal(0).ppf(height * y), y, rtol=1e-9)
    assert_allclose(law.cdf([1e-12, 1e-30, 1e-200]), np.prod(height * y), rtol=1e-9)


@pytest.mark.parametrize("square", [1, 1e-12])
def test_many_levels_are_interpolated_without_loss(square):
    z = np.linspace(-4.7, 4.7, 500)
    y = BoxCox(1, 0, square).ppf(special.ndtr(z))
    assert_allclose(np.log(y) / np.sqrt(square), z, rtol=0, atol=1e-8)


def test_large_values_with_little_spread():
    law = BoxCox(1.5e7, -40, 1e-6)
    assert_allclose(
        law.ppf(Q), 1.5e7 * special.inv_boxcox(1e-3 * special.ndtri(Q), -40), rtol=1e-12
    )


@pytest.mark.parametrize("p", [2, 4])
def test_exact_draws_from_a_remote_orthant(p, one_factor):
    draws = Truncated(np.zeros(p), equal(p), 6).rvs(20_000, random_state=0)
    whole = one_factor([6] * p, [INF] * p, 0.4)
    for corner in [6.1] * p, [6.8] + [6] * (p - 1), [6] * (p - 1) + [6.3]:
        share = np.exp(one_factor(corner, [INF] * p, 0.4) - whole)
        assert stats.binomtest(int((draws > corner).all(1).sum()), 20_000, share).pvalue > 1e-3


@pytest.mark.parametrize("family", [Normal(), StudentT(3), PowerExponential(0.3)], ids=repr)
def test_the_two_samplers_agree_far_out(family):
    law = Truncated([0, 0], equal(2), [400, -INF], [INF, -100], family)
    exact, chain = law.rvs(4000, 0), law.rvs(300, 0, method="gibbs", burn_in=20, thin=3)
    assert min(stats.ks_2samp(exact[:, k], chain[:, k]).pvalue for k in (0, 1)) > 1e-3


@pytest.mark.parametrize("q", [0, 1e-6, 3, 500])
@pytest.mark.parametrize("ends", [(-INF, INF), (-0.5, 2), (-INF, -300), (5, 5.001)])
@pytest.mark.parametrize("name", ["t", "generator"])
def test_a_step_of_the_chain_inverts_the_conditional_cdf(name, ends, q):
    parent = stats.t(5, scale=np.sqrt((4 + q) / 5))
    first, last = parent.cdf(ends)
    z = [conditional_quantile(FOURS[name].law(2), q, *ends, u) for u in Q]
    assert_allclose((parent.cdf(z) - first) / (last - first), Q, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (Truncated(0, 1, 1e6), "too far in the tail"),
        (Truncated([0, 0], equal(2), 1e200, family=StudentT(3)), "too far in the tail"),
        (Truncated([0, 0], equal(2), 30, family=PowerExponential(5)), "too far in the tail"),
        (Truncated(0.1, 3, 1, 1 + 1e-14), "so narrow"),
    ],
)
def test_a_rectangle_beyond_rounding_is_refused(law, message):
    for call in (lambda: law.mass), law.median, law.rvs, (lambda: law.rvs(method="gibbs")):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_rough_probability_comes_with_its_error(one_factor):
    with pytest.warns(RuntimeWarning, match=r"12 responses .* may be off by") as caught:
        mass = Truncated(np.zeros(12), equal(12), 3).mass
    stated = float(re.search(r"off by ([\d.]+)%", str(caught[0].message))[1]) / 100
    assert_allclose(np.log(mass), one_factor([3] * 12, [INF] * 12, 0.4), rtol=0, atol=stated)
