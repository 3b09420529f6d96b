"""Mixing laws and generators of the user's, where they make a law that is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxEllipticalDistribution
from bcell.families import (
    ContaminatedNormal,
    CustomGenerator,
    Normal,
    PowerExponential,
    ScaleMixture,
    Slash,
    StudentT,
)

R = np.array([1e-3, 0.4, 1.0, 2.5, 6.0, 25.0])
U = R**2

TWINS = {
    "gamma": lambda: (ScaleMixture(stats.gamma(1.5, scale=1 / 1.5)), StudentT(3)),
    "narrow gamma": lambda: (ScaleMixture(stats.gamma(100, scale=0.01)), StudentT(200)),
    "wide gamma": lambda: (ScaleMixture(stats.gamma(0.25, scale=4)), StudentT(0.5)),
    "beta": lambda: (ScaleMixture(stats.beta(0.75, 1)), Slash(1.5)),
    "atoms": lambda: (ScaleMixture([1, 0.25, 7], [0.9, 0.1, 0]), ContaminatedNormal(0.1, 4)),
    "rv_discrete": lambda: (
        ScaleMixture(stats.rv_discrete(values=([0.25, 1], [0.1, 0.9]))),
        ContaminatedNormal(0.1, 4),
    ),
    "normal": lambda: (CustomGenerator(lambda u: 7 - u / 2), Normal()),
    "t": lambda: (
        CustomGenerator(lambda u, p: -(2.5 + p) / 2 * np.log1p(u / 2.5), uses_dim=True),
        StudentT(2.5),
    ),
    "cusp": lambda: (CustomGenerator(lambda u: -(u**0.3) / 2), PowerExponential(0.3)),
    "wall": lambda: (CustomGenerator(lambda u: -(u**5) / 2), PowerExponential(5)),
}


@pytest.mark.parametrize("twins", TWINS)
def test_numerical_law_matches_its_closed_form(twins):
    numerical, exact = TWINS[twins]()
    for dim in 1, 3:
        law, known = numerical.law(dim), exact.law(dim)
        assert_allclose(law.log_density(U), known.log_density(U), rtol=1e-10)
        assert_allclose(law.slopes(U)[1], known.slopes(U)[1], rtol=1e-6, atol=1e-6)
        assert_allclose(law.radial_cdf(R), known.radial_cdf(R), rtol=1e-9)
        assert_allclose(law.radial_logsf(R), known.radial_logsf(R), rtol=1e-9)
        assert_allclose(law.tail, known.tail, rtol=1e-6)


def test_exponential_variance_gives_the_laplace_law():
    law, laplace = ScaleMixture(stats.invgamma(1)).law(1), stats.laplace(scale=0.5**0.5)
    r = np.append(R, 1e4)
    assert_allclose(law.log_density(r * r), -np.sqrt(2) * r - np.log(2) / 2, rtol=1e-10)
    assert_allclose(law.cdf(-R), laplace.sf(R), rtol=1e-10)
    assert_allclose(law.tail, (np.inf, 1, np.sqrt(2)), rtol=1e-5)


def log_variance_gamma(shape, dim, u):
    """The log density of a normal vector whose variance is gamma, by its Bessel function."""
    order = dim / 2 - shape
    root = np.sqrt(2 * u)
    log_constant = np.log(2) - special.gammaln(shape) - dim / 2 * np.log(2 * np.pi)
    return log_constant - order / 2 * np.log(u / 2) + np.log(special.kve(order, root)) - root


@pytest.mark.parametrize("shape, dim", [(2, 5), (1, 3), (2.4, 5), (2, 7), (10, 21)])
def test_mixture_whose_density_is_unbounded_at_the_centre(shape, dim):
    u = np.append(U, [1e-200, 1e-130, 1e-40])
    law = ScaleMixture(stats.invgamma(shape)).law(dim)
    assert_allclose(law.log_density(u), log_variance_gamma(shape, dim, u), rtol=1e-11)


def test_distribution_on_such_a_mixture():
    family = ScaleMixture(stats.invgamma(2))
    distribution = BoxCoxEllipticalDistribution(np.ones(5), np.zeros(5), np.eye(5), family)
    log_y = np.array([0.3, -1.0, 0.5, 2.0, -0.2])
    expected = log_variance_gamma(2, 5, log_y @ log_y) - log_y.sum()
    assert_allclose(distribution.logpdf(np.exp(log_y)), expected, rtol=1e-11)


def test_counting_law_of_the_precision():
    mixing, k = stats.poisson(30, loc=1), np.arange(1, 200)
    law = ScaleMixture(mixing).law(1)
    expected = special.ndtr(-np.outer(R, np.sqrt(k))) @ mixing.pmf(k)
    assert_allclose(law.cdf(-R), expected, rtol=1e-12)
    nodes, weights = law.mixing()
    assert_allclose(special.ndtr(-np.outer(R, nodes)) @ weights, expected, atol=1e-13)


def test_logistic_generator_in_the_plane():
    # In two dimensions the density of u is the generator itself, here the half-logistic.
    law = CustomGenerator(lambda u: -u - 2 * np.log1p(np.exp(-u))).law(2)
    assert_allclose(law.radial_sf(R), 2 * special.expit(-U), rtol=1e-10)


def test_hyperbolic_generator():
    law = CustomGenerator(lambda u: -2 * np.sqrt(1 + u)).law(1)
    assert_allclose(law.log_density(U), stats.genhyperbolic(1, 2, 0).logpdf(R), rtol=1e-11)


def test_generator_with_a_kink():
    huber = CustomGenerator(lambda u: np.where(u < 4, -u / 2, 2 - 2 * np.sqrt(u))).law(1)
    total = np.sqrt(2 * np.pi) * (1 - 2 * stats.norm.sf(2)) + np.exp(-2)
    assert_allclose(huber.cdf(-R[3:]), np.exp(2 - 2 * R[3:]) / (2 * total), rtol=1e-10)


def test_generator_that_vanishes_at_the_centre():
    kotz = CustomGenerator(lambda u: np.log(u) - u / 2).law(2)
    assert_allclose(kotz.radial_cdf(R), stats.chi(4).cdf(R), rtol=1e-10)


def test_generator_whose_formula_overflows_far_beyond_its_mass():
    kotz = CustomGenerator(lambda u: np.log(u**3) - u / 2).law(2)
    assert_allclose(kotz.radial_cdf(R), stats.chi(8).cdf(R), rtol=1e-10)
    assert kotz.log_density(np.array(1e200)) < -1e100


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_of_a_generator_or_mixing_law_does_not_matter(scale):
    generator = CustomGenerator(lambda u: -3 * np.log1p(u / (4 * scale**2)))
    for family in generator, ScaleMixture(stats.gamma(2, scale=0.5 / scale**2)):
        assert_allclose(family.law(2).radial_sf(R * scale), stats.f(2, 4).sf(U / 2), rtol=1e-10)
        assert abs(family.log_scale(2, *family.values) - np.log(scale)) < 0.2
