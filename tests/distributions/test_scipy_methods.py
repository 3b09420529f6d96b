"""logcdf, logsf, interval, support, var and std."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell import TruncatedEllipticalDistribution as Truncated
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution as Adjusted
from bcell.families import StudentT

INF = np.inf
SIGMA = np.array([[0.6, 0.2], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("law", "expected", "x"),
    [
        (BoxCox(2, 0, 0.04), stats.lognorm(0.2, scale=2), [1e-300, 1e-4, 0.1, 2, 50, 1e5, 1e300]),
        (Truncated(1, 4, -1), stats.truncnorm(-1, INF, 1, 2), [-0.99, 0, 3, 30, 100, 1e4]),
        (Truncated(0, 1, 40, 60), stats.truncnorm(40, 60), [40.001, 41, 59]),
        (Truncated(0, 1, family=StudentT(4)), stats.t(4), [-1e60, -1e5, 0, 3, 1e5, 1e60]),
    ],
)
def test_one_response_agrees_with_scipy(law, expected, x):
    below, above = expected.logcdf(x), expected.logsf(x)
    # SciPy's own logs are accurate only for the smaller tail.
    smaller = np.minimum(below, above)
    larger, x = np.log1p(-np.exp(smaller)), [*x, -INF, INF, np.nan]
    assert_allclose(law.logcdf(x), [*np.where(below < above, below, larger), -INF, 0, np.nan], 1e-9)
    assert_allclose(law.logsf(x), [*np.where(below < above, larger, above), 0, -INF, np.nan], 1e-9)
    assert_allclose(expected.cdf(law.interval([0, 0.9])), [[0.5, 0.05], [0.5, 0.95]], 1e-9)
    assert_array_equal(law.interval(1), expected.support())
    assert_array_equal(law.support(), expected.support())


def test_log_tails_are_the_integrals_of_the_density_in_every_family(family):
    law = Truncated(0, 1, lower=-1, family=family)
    for x in 3, 60:
        top, rate = law.logpdf(x), 100 * (law.logpdf(x) - law.logpdf(x + 0.01))
        v, weights = special.roots_sh_legendre(200)
        beyond = np.exp(law.logpdf(x + np.expm1(20 * v) / rate) - top + 20 * v)
        assert_allclose(law.logsf(x), top + np.log(20 * weights @ beyond / rate), 1e-7)


def test_a_power_tail_beyond_the_range_of_floats():
    # The survival function of t(4) ends as 3 / z**4, and here z is y**2 / 2.
    expected = np.log(3 * 16 / stats.t(4).sf(-0.5)) - 8 * np.log(1e200)
    assert_allclose(BoxCox(1, 2, 1, StudentT(4)).logsf(1e200), expected, 1e-12)
    # Beside the wall the density of y is flat.
    expected = np.log(1e-300) + stats.norm.logpdf(20) + np.log(20)
    assert_allclose(BoxCox(1, 1, 1 / 400).logcdf(1e-300), expected, 1e-12)


@pytest.mark.parametrize("p", [2, 3])
def test_joint_log_tails_do_not_underflow(p, one_factor):
    law, x = BoxCox(np.ones(p), 0, 0.5 + 0.5 * np.eye(p)), np.array([45.0, 44, 46])[:p]
    expected = one_factor(x, np.full(p, INF), 0.5)
    assert law.sf(np.exp(x)) == 0
    assert_allclose([law.logsf(np.exp(x)), law.logcdf(np.exp(-x))], expected, 1e-9)


def test_log_tails_of_margins_and_conditionals(one_factor):
    law = Truncated([0, 0], [[1, 0.5], [0.5, 1]], lower=[-INF, 30])
    expected = one_factor([60, 30], [INF, INF], 0.5) - special.log_ndtr(-30)
    assert_allclose(law.marginal(0).logsf(60), expected, 1e-9)
    given = stats.norm(16, np.sqrt(0.75))
    assert_allclose(law.conditional({1: 32}).logcdf([-50, 30]), given.logcdf([-50, 30]), 1e-9)


@pytest.mark.parametrize(
    "law",
    [
        BoxCox([5, 4], 0, SIGMA),
        Truncated([5, 4], SIGMA),
        Adjusted(BoxCox([5, 4], 0, SIGMA), [0, 1]),
    ],
)
def test_shapes(law):
    for part in law, law.marginal([1]), law.marginal(1), law.conditional({0: 4.0}):
        points = part.ppf([[0.8, 0.9, 0.99]])
        assert_allclose(np.exp(part.logcdf(points)), part.cdf(points))
        assert_allclose(np.exp(part.logsf(points)), part.sf(points))
        assert_allclose(part.interval([[0.6, 0.8, 0.98]])[1], points)
        assert part.logcdf(points).shape == part.logsf(points).shape == (1, 3)
        assert [end.shape for end in part.interval([[0.6, 0.8, 0.98]])] == [points.shape] * 2
        for value in (*part.support(), *part.interval(0.5), part.var(), part.std()):
            assert (type(value), value.shape) == (type(part.median()), part.median().shape)
    with pytest.raises(ValueError, match="'confidence' holds 95"):
        law.interval(95)


@pytest.mark.parametrize("square", [1e-200, 1e-30, 1e-16, 0.3, 20])
def test_lognormal_variances_keep_their_digits(square):
    law, expected = BoxCox([3, 3], 0, square * np.eye(2)), 9 * np.exp(square) * np.expm1(square)
    assert_allclose([law.var(), law.std() ** 2, np.diag(law.cov())], expected, 1e-9)


def test_a_standard_deviation_whose_square_is_not_a_float():
    assert_allclose(BoxCox(1e-200, 0, 1).std(), 1e-200 * np.sqrt(np.e * (np.e - 1)), 1e-9)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (BoxCox(2, 1, 0.64), stats.truncnorm(-1.25, INF, scale=1.6).var()),
        (BoxCox(2, 1, 1e-24, StudentT(5)), 4e-24 * 5 / 3),
        (Truncated(1, 4, -1, 2), stats.truncnorm(-1, 0.5, scale=2).var()),
        (Truncated(1e9, 1e-20), 1e-20),
        (Truncated(0, 1, 1000), 1e-6 - 6e-12 + 50e-18),
        (Truncated(0, 1, 0, 1e-12), 1e-24 / 12),
        (Truncated(5, 4, family=StudentT(2.01)), 4 * 201),
        (Truncated(0, 1, upper=0, family=StudentT(3)), 3 - 12 / np.pi**2),
        (Truncated(0, 1, -1e12, 1e12, StudentT(1)), 1e12 / np.arctan(1e12) - 1),
        (Truncated([0, 0], SIGMA, [0, -INF]).marginal(1), 0.8 - 0.04 / 0.6 * 2 / np.pi),
        (Truncated([0, 0], np.eye(2), family=StudentT(2)).conditional({0: 2.0}), 6),
    ],
)
def test_variances_in_closed_form(law, expected):
    assert_allclose(law.var(), expected, 1e-8)


def test_variances_in_every_family(family):
    def moment(h):
        return integrate.fixed_quad(lambda w: law.pdf(w) * w**h, 0.5, 4, n=60)[0]

    law = Truncated(0, 2, 0.5, 4, family)
    assert_allclose(law.var(), moment(2) - moment(1) ** 2, 1e-8)


def test_a_confined_coordinate_gives_another_a_variance():
    # Given the first at w, the second is a t(2.5) with centre w / 2.
    def average(f):
        return integrate.quad(lambda w: f(w) * stats.t.pdf(w, 1.5), 1, 2)[0] / law.mass

    law = Truncated([0, 0], [[1, 0.5], [0.5, 1]], [1, -INF], [2, INF], StudentT(1.5))
    square = average(lambda w: 0.75 * (1.5 + w * w) / 0.5 + w * w / 4)
    assert_allclose(law.marginal(1).var(), square - average(lambda w: w / 2) ** 2, 1e-8)


@pytest.mark.parametrize(
    "law",
    [
        BoxCox([1, 1], [1, 0.5], SIGMA, StudentT(4)),
        Truncated([0, 0], SIGMA, 0, [1, INF], StudentT(1)),
        Adjusted(BoxCox([1, 1], [1, -0.5], SIGMA), [0, 0]),
    ],
)
def test_a_variance_that_does_not_exist(law):
    for method in law.var, law.std:
        with pytest.warns(RuntimeWarning, match=r"variance of \w+ 1 is infinite") as caught:
            first, second = method()
        assert (len(caught), 0 < first < INF, second) == (1, True, INF)


def test_the_law_with_zeros():
    law, positive = Adjusted(BoxCox(2, 0, 0.04), special.logit(0.3)), stats.lognorm(0.2, scale=2)
    x = np.array([0, 1, 2, 50, 1e9])
    assert_allclose(law.logsf(x), np.log(0.7) + positive.logsf(x), 1e-9)
    assert_allclose(law.logcdf(x), np.log1p(-0.7 * positive.sf(x)), 1e-9)
    assert_array_equal(law.logcdf([-1, INF, np.nan]), [-INF, 0, np.nan])
    assert_array_equal(law.logsf([-1, INF, np.nan]), [0, -INF, np.nan])
    assert_allclose(law.interval(0.5), [0, positive.isf(0.25 / 0.7)])
    assert law.support() == (0, INF)
    assert_allclose(law.var(), 0.7 * positive.moment(2) - (0.7 * positive.mean()) ** 2, 1e-9)
    rare = Adjusted(BoxCox(2, 0, 1e-30), special.logit(1e-30))
    assert_allclose([rare.var(), rare.cov(), rare.logsf(1)], [8e-30, 8e-30, -1e-30], 1e-9)


def test_joint_log_tails_with_zeros():
    law = Adjusted(BoxCox([1, 1], 0, np.eye(2)), [special.logit(0.3), -INF])
    far = special.log_ndtr(-50)
    assert_allclose(law.logcdf([1, np.exp(-50)]), np.log(0.65) + far, 1e-9)
    assert_allclose(law.logcdf([0, np.exp(-50)]), np.log(0.3) + far, 1e-9)
    assert_allclose(law.logsf([1, np.exp(50)]), np.log(0.35) + far, 1e-9)


def test_covariances_with_zeros():
    law, share = Adjusted(BoxCox([1, 1], 0, SIGMA), [0, -INF]), np.array([0.5, 1])
    means = share * np.exp(np.diag(SIGMA) / 2)
    expected = np.outer(means, means) * (np.exp(SIGMA) / np.where(np.eye(2), share, 1) - 1)
    assert_allclose(law.cov(), expected)
    assert_allclose(law.var(), np.diag(expected))
