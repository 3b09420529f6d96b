"""The results of Morán-Vásquez and Ferrari's sections 2 to 4, in their order."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from bcell import BoxCoxEllipticalDistribution as BoxCox
from bcell import TruncatedEllipticalDistribution as Truncated
from bcell.families import CustomGenerator, Normal, PowerExponential, Slash, StudentT

INF = np.inf
MU, LMBDA = np.array([5.0, 4.0]), np.array([-1.0, 0.5])
SIGMA = np.array([[0.6, 0.2], [0.2, 0.8]])
SIGMA3 = np.array([[0.6, 0.2, -0.25], [0.2, 0.8, 0.1], [-0.25, 0.1, 0.5]])
BLOCKS = np.array([[0.6, 0.2, 0], [0.2, 0.8, 0], [0, 0, 0.5]])
Y = np.array([[3.0, 7.0], [6.0, 0.5], [20.0, 12.0]])
Q = np.array([0.001, 0.25, 0.5, 0.9])
T6 = StudentT(6)


@pytest.fixture(scope="module")
def law():
    return BoxCox(MU, LMBDA, SIGMA, T6)


def kernel(y, loc=(0, 0)):
    """The density of the fixture, less its constant, from SciPy."""
    jacobian = np.prod((y / MU) ** LMBDA / y, axis=-1)
    return stats.multivariate_t(loc, SIGMA, df=6).pdf(special.boxcox(y / MU, LMBDA)) * jacobian


def test_cdf_of_a_truncated_symmetric_law():
    law, parent = Truncated(1, 4, -2, 6, T6), stats.t(6, 1, 2)
    w, mass = np.array([-1.5, 0, 5]), parent.cdf(6) - parent.cdf(-2)
    assert_allclose(law.cdf(w), (parent.cdf(w) - parent.cdf(-2)) / mass, rtol=1e-12)
    assert_allclose(law.ppf(Q), parent.ppf(parent.cdf(-2) + Q * mass), rtol=1e-8)


def test_an_open_rectangle_gives_the_elliptical_law():
    law = Truncated(MU, SIGMA, family=T6)
    assert law.mass == 1
    assert_allclose(law.logpdf(Y), stats.multivariate_t(MU, SIGMA, df=6).logpdf(Y), rtol=1e-13)


def test_full_conditionals_are_truncated_symmetric():
    loc, w = np.array([1, 0, -1]), np.array([1.5, -2])
    part = Truncated(loc, SIGMA3, [0, -1, -3], [2, 2, 0], T6).conditional({1: w[0], 2: w[1]})
    slope = np.linalg.solve(SIGMA3[1:, 1:], SIGMA3[1:, 0])
    centre, square = 1 + slope @ (w - loc[1:]), SIGMA3[0, 0] - slope @ SIGMA3[1:, 0]
    q = (w - loc[1:]) @ np.linalg.solve(SIGMA3[1:, 1:], w - loc[1:])
    parent, x = stats.t(8, centre, np.sqrt(square * (6 + q) / 8)), np.array([0.1, 1, 1.9])
    assert_allclose(part.pdf(x), parent.pdf(x) / (parent.cdf(2) - parent.cdf(0)), rtol=1e-12)
    assert_allclose([part.loc[0], part.dispersion[0, 0]], [centre, square], rtol=1e-13)


def test_gibbs_chain_takes_a_fresh_uniform_for_every_coordinate():
    rng, w, states = np.random.default_rng(4), np.array([1.0, 0.0]), []
    low, high = [1, -INF], [3, 0.5]
    for _ in range(12):
        for k in 0, 1:
            slope = SIGMA[0, 1] / SIGMA[1 - k, 1 - k]
            centre, sd = slope * w[1 - k], np.sqrt(SIGMA[k, k] - slope * SIGMA[0, 1])
            ends = (low[k] - centre) / sd, (high[k] - centre) / sd
            w[k] = stats.truncnorm.ppf(rng.random(), *ends, centre, sd)
        states.append(w.copy())
    chain = Truncated([0, 0], SIGMA, low, high).rvs(3, 4, method="gibbs", burn_in=3, thin=3)
    assert_allclose(chain, states[5::3], rtol=1e-9)


def test_density_of_the_box_cox_law(law, integral):
    assert_allclose(law.pdf(Y), kernel(Y) / integral(T6, SIGMA, [-INF, -2], [1, INF]), rtol=1e-9)


def test_construction_from_a_truncated_law_off_centre(integral):
    xi = np.array([0.4, -0.7])
    law = BoxCox.from_truncated(Truncated(xi, SIGMA, [-INF, -2], [1, INF], T6), MU)
    alpha = 1 + LMBDA * xi
    assert_allclose(law.lmbda, LMBDA)
    assert_allclose(law.mu, MU * special.inv_boxcox(xi, LMBDA))
    assert_allclose(law.dispersion, SIGMA / np.outer(alpha, alpha))
    expected = kernel(Y, xi) / integral(T6, SIGMA, [-INF, -2] - xi, [1, INF] - xi)
    assert_allclose(law.pdf(Y), expected, rtol=1e-9)
    assert_allclose(BoxCox(law.mu, LMBDA, law.dispersion, T6).pdf(Y), expected, rtol=1e-9)


def test_rescaling(law):
    alpha = np.array([1e3, 0.2])
    scaled = law.rescale(alpha)
    assert_allclose(scaled.pdf(alpha * Y) * alpha.prod() * law.mass, kernel(Y), rtol=1e-12)
    assert_allclose(scaled.mu, alpha * MU)
    assert_allclose(scaled.dispersion, SIGMA)


def test_powers(law):
    beta = np.array([-2, 0.5])
    powered, u = law.rescale(1 / MU).power(beta), (Y / MU) ** beta
    slope = np.abs(beta * u / Y).prod(axis=1)
    assert_allclose(powered.pdf(u) * slope * law.mass, kernel(Y), rtol=1e-12)
    assert_allclose(powered.mu, 1)
    assert_allclose(powered.lmbda, LMBDA / beta)
    assert_allclose(powered.dispersion, SIGMA * np.outer(beta, beta))
    assert_allclose(law.marginal(0).power(-2).ppf(Q), law.isf(Q)[:, 0] ** -2, rtol=1e-9)


def test_unit_powers_give_an_elliptical_law_on_the_positive_orthant(integral):
    dispersion = SIGMA * np.outer(MU, MU)
    expected = stats.multivariate_t(MU, dispersion, df=6).pdf(Y)
    expected /= integral(T6, SIGMA, [-1, -1], [INF, INF])
    assert_allclose(BoxCox(MU, 1, SIGMA, T6).pdf(Y), expected, rtol=1e-9)
    assert_allclose(Truncated(MU, dispersion, 0, INF, T6).pdf(Y), expected, rtol=1e-9)


def beyond_a_wall(dim, wall):
    """The t generator in `dim` dimensions, with one coordinate integrated above `wall`."""

    def log_g(u):
        df = 5 + dim
        return -df / 2 * np.log(6 + u) + np.log(special.stdtr(df, -wall * np.sqrt(df / (6 + u))))

    return CustomGenerator(log_g)


def test_margin_of_a_block_stays_in_the_class():
    margin = BoxCox([5, 4, 2], [-1, 0.5, 2], BLOCKS, T6).marginal([0, 1])
    expected = BoxCox(MU, LMBDA, SIGMA, beyond_a_wall(3, -0.5 / np.sqrt(0.5)))
    assert_allclose(margin.pdf(Y), expected.pdf(Y), rtol=1e-8)


def test_margins_under_a_diagonal_dispersion_are_box_cox_symmetric():
    margin = BoxCox(MU, LMBDA, np.diag([0.6, 0.8]), T6).marginal(0)
    expected = BoxCox(5, -1, 0.6, beyond_a_wall(2, -2 / np.sqrt(0.8)))
    assert_allclose(margin.ppf(Q), expected.ppf(Q), rtol=1e-8)


def test_log_scale_mixtures_keep_their_family_in_the_margins(integral):
    margin = BoxCox([5, 4, 2], 0, SIGMA3, T6).marginal([0, 1])
    expected = stats.multivariate_t(np.log(MU), SIGMA, df=6).pdf(np.log(Y)) / Y.prod(axis=1)
    assert_allclose(margin.pdf(Y), expected, rtol=1e-12)
    assert margin.family == T6
    slash = BoxCox(MU, 0, SIGMA, Slash(3)).marginal(0)
    assert_allclose(slash.pdf(5 * np.e) * 5 * np.e, integral(Slash(3), SIGMA, [1, -INF], [1, INF]))
    assert slash.family == Slash(3)


@pytest.mark.parametrize("beta", [0.5, 3])
def test_margins_of_the_log_power_exponential_leave_their_family(beta, integral):
    family = PowerExponential(beta)
    margin = BoxCox([1, 1], 0, SIGMA, family).marginal(0)
    expected = integral(family, SIGMA, [0.5, -INF], [0.5, INF], count=30) / np.exp(0.5)
    assert_allclose(margin.pdf(np.exp(0.5)), expected, rtol=1e-8)
    assert_allclose(BoxCox(1, 0, 0.6, margin.family).pdf(np.exp(0.5)), expected, rtol=1e-8)
    assert abs(BoxCox(1, 0, 0.6, family).pdf(np.exp(0.5)) / expected - 1) > 0.01


def test_conditional_stays_in_the_class_while_its_centre_is_inside(law):
    part, w = law.conditional({1: 9}), 1.0
    centre, square = 0.25 * w, 0.6 - 0.2 * 0.25
    assert_allclose(part.mu, [5 / (1 - centre)])
    assert_allclose(part.dispersion, [[square / (1 - centre) ** 2]])
    total = integrate.quad(lambda y: kernel(np.array([y, 9])), 0, INF)[0]
    expected = kernel(np.column_stack([Y[:, 0], [9, 9, 9]])) / total
    assert_allclose(part.pdf(Y[:, 0]), expected, rtol=1e-8)
    assert_allclose(
        BoxCox(part.mu, -1, part.dispersion, part.family).pdf(Y[:, 0]), expected, rtol=1e-8
    )


def test_conditional_exists_with_its_centre_outside(law):
    part = law.conditional({1: 100})
    total = integrate.quad(lambda y: kernel(np.array([y, 100])), 0, INF, epsabs=0)[0]
    assert_allclose(part.pdf(3), kernel(np.array([3, 100])) / total, rtol=1e-7)
    with pytest.raises(AttributeError, match=r"no 'mu'.*centre"):
        _ = part.mu


@pytest.mark.parametrize(
    ("family", "dispersion", "independent"),
    [(Normal(), BLOCKS, True), (Normal(), SIGMA3, False), (T6, BLOCKS, False)],
)
def test_independence_needs_the_normal_family_and_blocks(family, dispersion, independent):
    law = BoxCox([5, 4, 2], [-1, 0.5, 2], dispersion, family)
    y = np.column_stack([Y, [1, 2, 4]])
    gap = np.abs(law.logpdf(y) - law.marginal([0, 1]).logpdf(Y) - law.marginal(2).logpdf(y[:, 2]))
    assert gap.max() < 1e-9 if independent else gap.max() > 0.1


def test_mixed_moments_scale_with_mu(integral):
    h, lmbda = np.array([2.0, 0.5]), np.array([1, 0.5])
    ends = -1 / lmbda, [INF, INF]
    unit = integral(T6, SIGMA, *ends, lambda w: np.prod(special.inv_boxcox(w, lmbda) ** h, -1))
    unit /= integral(T6, SIGMA, *ends)
    assert_allclose(BoxCox(MU, lmbda, SIGMA, T6).moment(h), np.prod(MU**h) * unit, rtol=1e-8)


def test_log_elliptical_moments_are_the_generating_function():
    law, h = BoxCox(MU, 0, SIGMA), np.array([3, -1.5])
    assert_allclose(law.moment(h), np.prod(MU**h) * np.exp(h @ SIGMA @ h / 2), rtol=1e-9)
    mean, spread = MU * np.exp(np.diag(SIGMA) / 2), np.sqrt(np.expm1(np.diag(SIGMA)))
    assert_allclose(law.cov(), np.outer(mean, mean) * np.expm1(SIGMA), rtol=1e-8)
    assert_allclose(law.corr(), np.expm1(SIGMA) / np.outer(spread, spread), rtol=1e-8)


@pytest.mark.parametrize("power", [-1, 0, 0.7])
def test_quantiles_follow_the_auxiliary_law(power):
    """The other wall tilts the t density by the chance of staying above it."""
    rho, wall = 0.2 / np.sqrt(0.48), -2 / np.sqrt(0.8)

    def auxiliary(s):
        def density(u):
            spread = np.sqrt((1 - rho**2) * (6 + u * u) / 7)
            return (6 + u * u) ** -3.5 * special.stdtr(7, (rho * u - wall) / spread)

        return integrate.quad(density, -INF, s, epsabs=0, epsrel=1e-11)[0]

    b = -1 / (power * np.sqrt(0.6)) if power else INF
    first, last = (auxiliary(b), auxiliary(INF)) if power > 0 else (0, auxiliary(b))
    s = [
        optimize.brentq(lambda s, a=a: auxiliary(s) - first - a * (last - first), -9, 9) for a in Q
    ]
    expected = special.inv_boxcox(np.sqrt(0.6) * np.array(s), power)
    for mu in 5, 1e6:
        assert_allclose(
            BoxCox([mu, 4], [power, 0.5], SIGMA, T6).ppf(Q)[:, 0], mu * expected, rtol=1e-7
        )


def test_log_elliptical_quantiles_and_cv():
    law, sd = BoxCox(MU, 0, SIGMA, T6), np.sqrt(np.diag(SIGMA))
    expected = MU * np.exp(np.outer(stats.t.ppf(Q, 6), sd))
    assert_allclose(law.ppf(Q), expected, rtol=1e-8)
    assert_allclose(law.median(), MU, rtol=1e-12)
    assert_allclose(law.cv(), 1.5 * np.sinh(sd * stats.t.ppf(0.75, 6)), rtol=1e-8)
    # For other powers it is only a limit.
    errors = [np.abs(BoxCox(MU, x, SIGMA, T6).ppf(Q) / expected - 1).max() for x in (1e-4, 1e-6)]
    assert_allclose(errors[0] / errors[1], 100, rtol=0.01)


def test_cv_is_free_of_mu(law):
    first, middle, third = law.ppf([0.25, 0.5, 0.75])
    assert_allclose(law.rescale([7, 1e-9]).cv(), 0.75 * (third - first) / middle, rtol=1e-12)
