"""Both laws under every family, against brute-force integration of the generator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from bcell import BoxCoxEllipticalDistribution, TruncatedEllipticalDistribution

INF = np.inf
MU, LMBDA = np.array([5.0, 4.0]), np.array([-1.0, 0.5])
SIGMA = np.array([[0.6, 0.2], [0.2, 0.8]])
LOW, HIGH = [-INF, -2], [1, INF]
SIGMA3 = np.array([[0.6, 0.2, -0.25], [0.2, 0.8, 0.1], [-0.25, 0.1, 0.5]])
LEVELS = np.array([1e-6, 1e-3, 0.3, 0.5, 0.95, 1 - 1e-6])


def transform(y):
    return special.boxcox(np.asarray(y) / MU, LMBDA)


@pytest.fixture
def law(family):
    return BoxCoxEllipticalDistribution(MU, LMBDA, SIGMA, family)


@pytest.fixture
def mass(family, integral):
    return integral(family, SIGMA, LOW, HIGH)


def test_mass_and_density(law, family, mass, integral):
    y = np.array([3.0, 7.0])
    height = integral(family, SIGMA, transform(y), transform(y))
    assert_allclose(law.mass, mass, rtol=1e-8)
    assert_allclose(law.pdf(y), height * np.prod((y / MU) ** LMBDA / y) / mass, rtol=1e-8)


def test_densities_integrate_to_one(law):
    v = np.arange(-4.5, 4.5, 0.02) + 0.007
    y, weights = MU * np.exp(np.sinh(v))[:, None], 0.02 * np.cosh(v)[:, None]
    weights = weights * y
    joint = law.pdf(np.stack(np.meshgrid(*y.T, indexing="ij"), axis=-1))
    assert_allclose(weights[:, 0] @ joint @ weights[:, 1], 1, rtol=1e-6)
    assert_allclose(law.marginal(1).pdf(y[:, 1]) @ weights[:, 1], 1, rtol=1e-6)
    assert_allclose(law.conditional({1: 9}).pdf(y[:, 0]) @ weights[:, 0], 1, rtol=1e-6)


def test_probabilities_of_boxes(law, family, mass, integral):
    a, b = [3.0, 2.0], [8.0, 9.0]
    boxes = (LOW, transform(a)), (transform(b), HIGH), (transform(a), transform(b))
    expected = [integral(family, SIGMA, *box) / mass for box in boxes]
    assert_allclose([law.cdf(a), law.sf(b), law.probability(a, b)], expected, rtol=1e-7)


def test_margin(law, family, mass, integral):
    margin, w = law.marginal(0), transform([7, 1])[0]
    height = integral(family, SIGMA, [w, -2], [w, INF]) * 5 / 7**2
    below = integral(family, SIGMA, LOW, [w, INF]) / mass
    assert_allclose(margin.pdf(7), height / mass, rtol=1e-8)
    assert_allclose([margin.cdf(7), margin.sf(7)], [below, 1 - below], rtol=1e-7)


def test_quantiles_cut_off_their_share(law, family, mass, integral):
    low, high = transform(law.ppf(1e-6)), transform(law.isf(1e-6))
    boxes = [
        (LOW, [low[0], INF]),
        (LOW, [1, low[1]]),
        ([high[0], -2], HIGH),
        ([-INF, high[1]], HIGH),
    ]
    assert_allclose(
        [integral(family, SIGMA, *box, count=24) / mass for box in boxes], 1e-6, rtol=1e-6
    )


@pytest.mark.parametrize("p", [1, 2, 3])
def test_cdf_inverts_ppf(family, p):
    law = BoxCoxEllipticalDistribution([5, 4, 2][:p], [-1, 0.5, 0][:p], SIGMA3[:p, :p], family)
    for k in range(min(p, 2)):
        margin = law.marginal(k)
        assert_allclose(margin.cdf(margin.ppf(LEVELS)), LEVELS, rtol=1e-6)
        assert_allclose(margin.sf(margin.isf(LEVELS)), LEVELS, rtol=1e-6)


def test_three_walls(family, integral):
    law = BoxCoxEllipticalDistribution([5, 4, 2], [-1, 0.5, 2], SIGMA3, family)
    low, high = [-INF, -2, -0.5], [1, INF, INF]
    mass = integral(family, SIGMA3, low, high, count=7)
    assert_allclose(law.mass, mass, rtol=1e-5)
    # The margin of the third and the first, at w = 1.5 and 0.5.
    height = integral(family, SIGMA3, [0.5, -2, 1.5], [0.5, INF, 1.5]) * (4 / 2**2) * (5 / 10**2)
    assert_allclose(law.marginal([2, 0]).pdf([4, 10]) * law.mass, height, rtol=1e-8)
    height = integral(family, SIGMA3, [0.5, -2, -0.5], [0.5, INF, INF]) * (5 / 10**2)
    assert_allclose(law.marginal(0).pdf(10) * law.mass, height, rtol=1e-8)


@pytest.mark.parametrize("given", [9.0, 40.0], ids=["centre inside", "centre outside"])
def test_conditional(law, family, integral, given):
    w = transform([7, given])
    whole = integral(family, SIGMA, [-INF, w[1]], [1, w[1]])
    part = law.conditional({1: given})
    assert_allclose(part.pdf(7), integral(family, SIGMA, w, w) * 5 / 7**2 / whole, rtol=1e-7)
    assert_allclose(part.cdf(7), integral(family, SIGMA, [-INF, w[1]], w) / whole, rtol=1e-6)
    assert_allclose(part.cdf(part.ppf(LEVELS)), LEVELS, rtol=1e-6)


def test_moments(family, integral):
    law = BoxCoxEllipticalDistribution([2, 3], [1, 1], SIGMA, family)
    total, first, second, *products = (
        integral(
            family, SIGMA, [-1, -1], [INF, INF], lambda w, h=h: np.prod(([2, 3] * (1 + w)) ** h, -1)
        )
        for h in ([0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [1, 1], [0, 2])
    )
    mean = np.array([first, second]) / total
    cov = np.reshape(products, (2, 2)) / total - np.outer(mean, mean)
    assert_allclose(law.mean(), mean, rtol=1e-8)
    assert_allclose(law.moment([1, 1]), products[1] / total, rtol=1e-7)
    assert_allclose(law.cov(), cov, rtol=1e-6)


def test_no_mean_but_a_trimmed_one(law, family, mass, integral):
    margin = law.marginal(0)
    with pytest.warns(RuntimeWarning, match="lambda = -1 .* trim=0.99"):
        assert margin.mean() == INF
    low, high = 1 - 5 / margin.ppf([0.1, 0.8])
    total = integral(family, SIGMA, [low, -2], [high, INF], lambda w: 5 / (1 - w[..., 0]))
    assert_allclose(margin.mean(trim=(0.1, 0.8)), total / mass / 0.7, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "size"),
    [({}, 20_000), ({"method": "gibbs", "burn_in": 10}, 600)],
    ids=["exact", "gibbs"],
)
def test_draws(law, options, size):
    y = law.rvs(size, random_state=1, **options)
    edges = law.ppf([0, 0.3, 0.7, 1])
    corners = np.stack(np.meshgrid(*edges.T, indexing="ij"), axis=-1)
    expected = size * law.probability(corners[:-1, :-1], corners[1:, 1:])
    assert stats.chisquare(np.histogramdd(y, list(edges.T))[0], expected, axis=None).pvalue > 1e-3
    assert_array_equal(law.rvs(5, 2, **options), law.rvs(5, np.random.default_rng(2), **options))


RECTANGLES = {
    "two-sided": ([-1, 0], [2, 1.5]),
    "centre outside": ([2, -INF], [INF, -1.5]),
    "an open coordinate": ([1.5, -INF], [2.5, INF]),
}


@pytest.mark.parametrize("name", RECTANGLES)
def test_truncated(family, integral, name):
    (low, high), loc = np.array(RECTANGLES[name]), np.array([0.5, 0.2])
    law = TruncatedEllipticalDistribution(loc, SIGMA, low, high, family)
    mass = integral(family, SIGMA, low - loc, high - loc, count=24)
    assert_allclose(law.mass, mass, rtol=1e-7)
    x = law.ppf(0.4)
    assert_allclose(law.pdf(x), integral(family, SIGMA, x - loc, x - loc) / mass, rtol=1e-7)
    assert_allclose(
        law.cdf(x), integral(family, SIGMA, low - loc, x - loc, count=24) / mass, rtol=1e-6
    )
    below = integral(family, SIGMA, low - loc, [x[0], high[1]] - loc, count=24)
    assert_allclose(below / mass, 0.4, rtol=1e-6)
    draws = law.rvs(4000, random_state=0)
    assert ((draws >= low) & (draws <= high)).all()
    assert_allclose(
        [*(draws <= x).mean(0), (draws <= x).all(1).mean()], [0.4, 0.4, law.cdf(x)], atol=0.03
    )


def test_ends_of_the_support(law):
    y, margin = np.array([-1, 0, INF, np.nan]), law.marginal(1)
    assert_array_equal(margin.pdf(y), [0, 0, 0, np.nan])
    assert_array_equal(margin.cdf(y), [0, 0, 1, np.nan])
    assert_array_equal(margin.sf(y), [1, 1, 0, np.nan])
    assert_array_equal(margin.ppf([0, 1, np.nan]), [0, INF, np.nan])
    points = np.column_stack([np.full(4, 5), y])
    assert_array_equal(law.logpdf(points), [-INF, -INF, -INF, np.nan])
    assert_allclose(law.cdf(points), [0, 0, law.marginal(0).cdf(5), np.nan], rtol=1e-10)
    extreme = 10.0 ** np.array([-300, -30, -5, 5, 30, 300])
    assert (np.diff(margin.cdf(extreme)) >= 0).all()
    assert_allclose(margin.cdf(extreme) + margin.sf(extreme), 1)


def test_pickles(family):
    if family.name == "logistic":
        # The suite's own generator lives in a conftest file, which pickle cannot import.
        family = type(family)(np.negative)
    part = (
        BoxCoxEllipticalDistribution([5, 4, 2], 0.5, SIGMA3, family).conditional({2: 3}).marginal(1)
    )
    expected = part.cdf(3)
    assert pickle.loads(pickle.dumps(part)).cdf(3) == expected
