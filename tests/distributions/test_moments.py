"""Which moments exist, and their values near the edge of existence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell.families import CustomGenerator, Normal, PowerExponential, Slash, StudentT

INF, NAN = np.inf, np.nan
SIGMA = np.array([[0.6, 0.2], [0.2, 0.8]])
SIGMA3 = np.array([[0.6, 0.2, -0.25], [0.2, 0.8, 0.1], [-0.25, 0.1, 0.5]])


@pytest.mark.parametrize(
    ("power", "square", "family", "cause"),
    [
        (0, 0.01, StudentT(200), "tails are too heavy"),
        (0, 0.01, Slash(9), "tails are too heavy"),
        (0, 0.01, PowerExponential(0.45), "tails are too heavy"),
        (0, 0.25, PowerExponential(0.5), "tails are too heavy"),
        (-1, 0.01, Normal(), "whatever its family"),
        (-1e-6, 0.01, PowerExponential(5), "whatever its family"),
        (0.25, 0.01, StudentT(4), "powers below 4"),
        (1, 0.01, CustomGenerator(lambda u: -np.log1p(u)), "powers below 1"),
    ],
)
def test_means_that_do_not_exist(power, square, family, cause):
    law = BoxCox(1, power, square, family)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        assert law.mean() == INF
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match=cause):
        assert law.moment(1) == INF
    assert law.median() * 0.5 < law.mean(trim=0.9) < law.ppf(0.9)


def test_mean_of_the_log_laplace_law():
    assert_allclose(BoxCox(1, 0, 0.24, PowerExponential(0.5)).mean(), 1 / (1 - 4 * 0.24))


def test_mean_of_a_t_law_that_barely_has_one():
    df, wall = 1.01, -2
    expected = (df + wall**2) / (df - 1) * stats.t.pdf(wall, df) / stats.t.sf(wall, df)
    assert_allclose(BoxCox(1, 1, 0.25, StudentT(df)).mean(), 1 + 0.5 * expected, rtol=1e-9)


def normal_moment(power, square, h):
    """``E[U**(h / power)]`` for normal U about 1, above 0, by a parabolic cylinder function."""
    a, s = h / power + 1, abs(power) * np.sqrt(square)
    integral = s ** (a - 1) * special.gamma(a) * np.exp(-0.25 / s**2) * special.pbdv(-a, -1 / s)[0]
    return integral / np.sqrt(2 * np.pi) / special.ndtr(1 / s)


@pytest.mark.parametrize(("power", "h"), [(-1.001, 1), (-3, 2), (0.5, -0.49), (0.5, 12)])
def test_moments_beside_a_pole(power, h):
    assert_allclose(BoxCox(1, power, 0.7).moment(h), normal_moment(power, 0.7, h), rtol=1e-8)


@pytest.mark.parametrize(("p", "tolerance"), [(2, 1e-8), (3, 5e-4)])
def test_mixed_moments_of_independent_responses(p, tolerance):
    powers, squares, h = [-1.5, 0.5, 1][:p], [0.3, 0.8, 0.5][:p], [1.2, 3, -0.5][:p]
    expected = np.prod([normal_moment(*each) for each in zip(powers, squares, h, strict=True)])
    assert_allclose(
        BoxCox(np.ones(p), powers, np.diag(squares)).moment(h), expected, rtol=tolerance
    )


def test_log_normal_moment_in_three_dimensions():
    h = np.array([2, -1, 3])
    assert_allclose(BoxCox(np.ones(3), 0, SIGMA3).moment(h), np.exp(h @ SIGMA3 @ h / 2), rtol=2e-4)


def test_correlation_behind_a_third_wall(integral):
    family = StudentT(7)
    total, a, b, aa, ab, bb = (
        integral(
            family, SIGMA3, [-1] * 3, [INF] * 3, lambda w, h=h: np.prod(w[..., :2] ** h, -1), 5
        )
        for h in ([0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2])
    )
    expected = (total * ab - a * b) / np.sqrt((total * aa - a * a) * (total * bb - b * b))
    corr = BoxCox([2, 3, 4], 1, SIGMA3, family).marginal([0, 1]).corr()
    assert_allclose(corr, [[1, expected], [expected, 1]], rtol=0, atol=3e-4)


@pytest.mark.parametrize(("size", "rho"), [(1e-12, 0.3), (1, 0.9999), (9, -0.9)])
def test_covariance_at_extreme_dispersions(size, rho):
    sigma = size * np.array([[1, rho], [rho, 1]])
    cov = BoxCox([1, 1], 0, sigma).cov()
    assert_allclose(cov, np.exp(size) * np.expm1(sigma), rtol=1e-7, atol=1e-8 * cov[0, 0])


def test_a_pole_lets_another_response_grow_faster():
    law = BoxCox([1, 1], 1, SIGMA, StudentT(3))
    with pytest.warns(RuntimeWarning, match="powers below 3"):
        assert law.moment([3, 0]) == INF
    with pytest.warns(RuntimeWarning, match="powers below 3.5"):
        assert law.moment([3.5, -0.5]) == INF
    x = np.arange(-45, 45, 0.1)
    logs = np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1)
    density = stats.multivariate_t(shape=SIGMA, df=3).logpdf(np.expm1(logs))
    expected = 0.01 * np.exp(density + logs @ [4, 0.5]).sum() / law.mass
    assert_allclose(law.moment([3, -0.5]), expected, rtol=1e-7)


def test_conditioning_lightens_the_tail():
    part = BoxCox([1, 1], 1, np.eye(2), StudentT(1)).conditional({1: 2})
    parent = stats.t(2)
    expected = integrate.quad(lambda w: (1 + w) * parent.pdf(w), -1, INF)[0] / parent.sf(-1)
    assert_allclose(part.mean(), [expected], rtol=1e-8)


def test_covariances_that_do_not_exist():
    law = BoxCox([1, 1, 1], [-0.5, 0.4, 0.35], SIGMA3, StudentT(4))
    with pytest.warns(RuntimeWarning, match="variance of response 0 .* response 2"):
        assert_array_equal(law.cov(), [[INF, NAN, NAN], [NAN, INF, INF], [NAN, INF, INF]])
    with pytest.warns(RuntimeWarning, match="variance"):
        assert np.isnan(law.corr()).all()


def test_a_covariance_can_outlive_a_variance():
    with pytest.warns(RuntimeWarning, match="variance of response 0"):
        cov = BoxCox([1, 1], [-1.5, 1], np.diag([0.3, 0.5])).cov()
    variance = normal_moment(1, 0.5, 2) - normal_moment(1, 0.5, 1) ** 2
    assert_allclose(cov, [[INF, 0], [0, variance]], atol=1e-8)


def test_trimmed_mean_of_the_log_normal():
    z = special.ndtri([0.05, 0.9])
    law, shares = BoxCox(3, 0, 4), special.ndtr(z - 2)
    assert_allclose(law.mean(trim=0.9), 3 * np.exp(2) * shares[1] / 0.9, rtol=1e-9)
    assert_allclose(law.mean(trim=(0.05, 0.9)), 3 * np.exp(2) * np.ptp(shares) / 0.85, rtol=1e-9)


def test_a_covariance_whose_means_overflow_when_multiplied():
    assert_allclose(BoxCox(1e156, 0, 1e-6).cov(), 1e306 * np.exp(1e-6) * np.expm1(1e-6) / 1e-6)
