"""Many walls, and more than the exact rules take, against one-factor quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bcell import BoxCoxEllipticalDistribution, families

P, DF = 12, 4.0
LOADINGS, LMBDA = np.linspace(0.3, 0.8, P), np.linspace(0.9, -0.8, P)


def folded_mass(h):
    """P(Z < h) with the walls turned to the upper side."""
    factor, weights = special.roots_hermitenorm(100)
    x = np.arange(-9, 2, 0.1)
    density, loadings = (
        np.exp(DF * (x - np.exp(2 * x) / 2)),
        (-np.sign(LMBDA) * LOADINGS)[-len(h) :],
    )
    limits = np.exp(x)[:, None, None] * h - factor[:, None] * loadings
    given = special.ndtr(limits / np.sqrt(1 - loadings**2)).prod(axis=2)
    return density @ given @ weights / density.sum() / weights.sum()


@pytest.fixture(scope="module")
def law():
    corr = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    return BoxCoxEllipticalDistribution(np.ones(P), LMBDA, corr / 4, family=families.StudentT(DF))


def test_mass(law):
    assert_allclose(law.mass, folded_mass(2 / np.abs(LMBDA)), rtol=0, atol=1e-5)


def test_margin_at_many_points(law):
    y, h = np.geomspace(0.02, 3, 25), 2 / np.abs(LMBDA)
    z = 2 * special.boxcox(y, LMBDA[-1])
    expected = np.array([folded_mass(np.append(h[:-1], own)) for own in z]) / folded_mass(h)
    scores = special.ndtri(law.marginal(P - 1).cdf(y))
    assert_allclose(scores, special.ndtri(expected), atol=2e-3)


def test_the_table_of_a_margin_with_exact_orthants_is_exact(law):
    """The last eight responses, whose last wall is above."""
    corr = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    family, h = families.StudentT(DF), 2 / np.abs(LMBDA[4:])
    margin = BoxCoxEllipticalDistribution(np.ones(8), LMBDA[4:], corr[4:, 4:] / 4, family).marginal(
        7
    )
    y = np.array([0.01, 0.3, 1, 5, 300])
    z = 2 * special.boxcox(y, LMBDA[-1])
    expected = np.array([folded_mass(np.append(h[:-1], own)) for own in z]) / folded_mass(h)
    assert_allclose(special.logit(margin.cdf(y)), special.logit(expected), atol=1e-6)
    assert_allclose(margin.ppf(expected), y, rtol=1e-6)
    levels = np.array([1e-12, 1e-6, 0.4, 1 - 1e-6])
    assert_allclose(special.logit(margin.cdf(margin.ppf(levels))), special.logit(levels), atol=1e-7)


def test_a_sampled_margin_inverts_its_own_quantiles(law):
    levels, margin = np.array([1e-5, 0.03, 0.5, 0.999]), law.marginal(0)
    assert_allclose(margin.cdf(margin.ppf(levels)), levels, rtol=1e-7)
