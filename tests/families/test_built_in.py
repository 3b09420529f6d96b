"""The named families against SciPy and closed forms, out to extreme shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell.families import ContaminatedNormal, Normal, PowerExponential, Slash, StudentT

R = np.array([1e-3, 0.4, 1.0, 2.5, 6.0])
U = R**2
dims = pytest.mark.parametrize("dim", [1, 2, 3, 6])


def points(dim):
    return np.outer(R, np.full(dim, dim**-0.5))


@dims
def test_normal(dim):
    law = Normal().law(dim)
    assert_allclose(
        law.log_density(U), stats.multivariate_normal(np.zeros(dim)).logpdf(points(dim))
    )
    assert_allclose(law.radial_sf(R), stats.chi(dim).sf(R), rtol=1e-12)


@dims
@pytest.mark.parametrize("df", [0.2, 1, 2.5, 33, 34, 1000])
def test_student(dim, df):
    law, reference = StudentT(df).law(dim), stats.multivariate_t(np.zeros(dim), df=df)
    assert_allclose(law.log_density(U), reference.logpdf(points(dim)), rtol=1e-11)
    assert_allclose(law.radial_sf(R), stats.f(dim, df).sf(U / dim), rtol=1e-9)
    assert_allclose(law.radial_cdf(R), stats.f(dim, df).cdf(U / dim), rtol=1e-10)


def test_cauchy_beyond_the_range_of_squares():
    law, z = StudentT(1).law(1), np.array([1e20, 1e150, 1e300])
    assert_allclose(law.cdf(-z), 1 / (np.pi * z), rtol=1e-12)
    assert_allclose(law.ppf(1 / (np.pi * z)), -z, rtol=1e-12)


@dims
@pytest.mark.parametrize("q", [0.2, 1, 7, 150, 3000])
def test_slash_generator_is_its_integral(dim, q, log_integral):
    # With t = exp(-y), the integral over (0, 1) is one over y > 0.
    u = np.array([1e-6, 1.0, 30.0, 0.7 * q, q, 2 * q])
    logs = [log_integral(lambda y, u=v: -(dim + q) * y - u * np.exp(-2 * y) / 2) for v in u[:3]]
    constant = np.log(q) - dim / 2 * np.log(2 * np.pi)
    assert_allclose(Slash(q).law(dim).log_density(u[:3]), constant + np.array(logs), rtol=1e-10)
    a = (dim + q) / 2
    kummer = np.log(special.hyp1f1(1, a + 1, u[:5] / 2) / (2 * a)) - u[:5] / 2
    assert_allclose(Slash(q).law(dim).log_density(u[:5]), constant + kummer, rtol=1e-11)


def test_classical_slash():
    law, gap = Slash(1).law(1), -stats.norm.pdf(0) * np.expm1(-U / 2)
    assert_allclose(np.exp(law.log_density(U)), gap / U, rtol=1e-13)
    assert_allclose(law.cdf(R), stats.norm.cdf(R) - gap / R, rtol=1e-13)
    assert_allclose(law.cdf(np.array(-1e200)), stats.norm.pdf(0) * 1e-200, rtol=1e-12)


@pytest.mark.parametrize("beta", [0.1, 0.3, 0.5, 1, 5, 100])
def test_power_exponential_is_gennorm(beta):
    law, reference = PowerExponential(beta).law(1), stats.gennorm(2 * beta, scale=2 ** (0.5 / beta))
    z = reference.isf([0.4, 0.1, 1e-3, 1e-12])
    assert_allclose(law.log_density(z * z), reference.logpdf(z), rtol=1e-12)
    assert_allclose(law.cdf(-z), reference.cdf(-z), rtol=1e-11)


def test_margin_of_the_power_exponential_leaves_the_family():
    # exp(-|z| / 2) in the plane has margin |x| K_1(|x| / 2) / (4 pi).
    margin = PowerExponential(0.5).law(2).marginal(1)
    assert_allclose(np.exp(margin.log_density(U)), R * special.k1(R / 2) / (4 * np.pi), rtol=1e-11)


@pytest.mark.parametrize("beta", [0.1, 0.3, 5, 100])
@pytest.mark.parametrize("dim", [2, 6])
def test_margin_of_the_power_exponential_at_extreme_shapes(dim, beta):
    law, q = PowerExponential(beta).law(dim), np.array([1e-12, 1e-6, 0.01, 0.3])
    z = -law.ppf(q)
    assert_allclose(law.cdf(-z), q, rtol=1e-8)
    # One coordinate is the radius times the sine of an angle with density cos**(dim - 2).
    x, weights = special.roots_sh_legendre(2500)
    angle, weights = np.pi / 2 * x**2, weights * x * np.cos(np.pi / 2 * x**2) ** (dim - 2)
    with np.errstate(over="ignore"):
        beyond = special.gammaincc(dim / (2 * beta), (z[:, None] / np.sin(angle)) ** (2 * beta) / 2)
    assert_allclose(beyond @ weights / (2 * weights.sum()), q, rtol=1e-7)


def test_contaminated_normal():
    law, wide = ContaminatedNormal(0.1, 9).law(1), stats.norm(scale=3)
    assert_allclose(np.exp(law.log_density(U)), 0.9 * stats.norm.pdf(R) + 0.1 * wide.pdf(R))
    assert_allclose(law.cdf(-R), 0.9 * stats.norm.sf(R) + 0.1 * wide.sf(R), rtol=1e-13)


@dims
@pytest.mark.parametrize("shape", [1e7, 1e10, 1e13, 1e17, 1e19, 1e75, np.inf])
@pytest.mark.parametrize("kind", [StudentT, Slash])
def test_huge_shapes_approach_the_normal_at_the_known_rate(kind, shape, dim):
    law, normal = kind(shape).law(dim), Normal().law(dim)
    slope = ((U - dim) ** 2 - 2 * dim) / 4 if kind is StudentT else U - dim
    gap = law.log_density(U) - normal.log_density(U)
    assert_allclose(gap, slope / shape, rtol=1e-4, atol=3e-14)
    close, q = {"rtol": 1e3 / shape + 1e-11}, np.array([1e-9, 0.2, 0.9])
    assert_allclose(law.slopes(U)[1], -0.5, **close)
    assert_allclose(law.radial_sf(R), stats.chi(dim).sf(R), **close)
    assert_allclose(law.radial_cdf(R), stats.chi(dim).cdf(R), **close)
    assert_allclose(law.radial_isf(q), stats.chi(dim).isf(q), **close)
    assert_allclose(law.radial_ppf(q), stats.chi(dim).ppf(q), **close)
    nodes, weights = law.mixing()
    assert_allclose(special.ndtr(-np.outer(R, nodes)) @ weights, law.cdf(-R), atol=1e-13)


@pytest.mark.parametrize("shape", [0.05, 0.2, 0.7, 2, 9.99, 10, 30, 31, 300, 301, 1e4])
@pytest.mark.parametrize("kind", [StudentT, Slash])
def test_mixing_rules_over_the_whole_range(kind, shape):
    law, z = kind(shape).law(1), -np.geomspace(1e-4, 1e30, 300)
    nodes, weights = law.mixing()
    assert_allclose(special.ndtr(np.outer(z, nodes)) @ weights, law.cdf(z), atol=1e-12, rtol=0)


@dims
@pytest.mark.parametrize("tau", [0, 1e-9, 9e-4, 1.1e-3, 0.0299, 0.0301, 0.5, 4])
def test_student_slopes_in_the_reciprocal_of_df(dim, tau):
    def law(t):
        return StudentT(1 / t if t else np.inf).law(dim)

    step = 1e-4 * (1 + 10 * tau)
    laws = [law(tau + k * step) for k in range(6)]
    forward = np.array([-137, 300, -300, 200, -75, 12]) / (60 * step)
    first, second, mixed = laws[0].shape_slopes(U)
    close = {"rtol": 1e-7, "atol": 1e-7}
    assert_allclose(first, forward @ [x.log_density(U) for x in laws], **close)
    assert_allclose(second, forward @ [x.shape_slopes(U)[0] for x in laws], **close)
    assert_allclose(mixed, forward @ [x.slopes(U)[1] for x in laws], **close)


@pytest.mark.parametrize(
    "kind, centre",
    [(StudentT, 1 / 0.03), (Slash, 10), (Slash, 57), (Slash, 97), (PowerExponential, 1.0)],
)
def test_no_step_in_the_shape_where_the_method_changes(kind, centre):
    laws = [kind(centre * (1 + 1e-5 * k)).law(3) for k in (-1.5, -0.5, 0.5, 1.5)]
    for values in [x.log_density(U) for x in laws], [x.cdf(-R) for x in laws]:
        assert_allclose(np.diff(values, 3, axis=0), 0, atol=1e-11)


@pytest.mark.parametrize("family", [StudentT(0.2), Slash(0.2), PowerExponential(0.1)], ids=repr)
def test_draws_at_the_heaviest_shapes(family):
    law = family.law(2)
    radius = np.hypot(*law.sample(3000, np.random.default_rng(0)).T)
    assert stats.kstest(radius, law.radial_cdf).pvalue > 1e-3
