"""K against closed forms and quadrature, and its derivatives against differences."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bcell import families
from bcell._probability.faces.derivatives import Orthant
from bcell._probability.law_derivatives import NearbyLaws
from bcell._probability.orthant.any_generator import volume_orthant
from bcell._probability.orthant.dispatch import orthant, probability
from bcell._probability.sampled.orthant import sampled_orthant
from bcell.families._spherical import Scaled


def solid(limits, corr, laws, order):
    return Orthant.of(
        volume_orthant(limits, corr, NearbyLaws.single(*laws), order), len(corr), order
    )


def sampled(limits, corr, laws, order, effort):
    found = sampled_orthant(limits, corr, NearbyLaws.single(*laws), order, effort)
    return Orthant.of(found, len(corr), order)


def random_problem(m, seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((m, m + 2))
    cov = a @ a.T
    sd = np.sqrt(cov.diagonal())
    return rng.uniform(-0.5, 2.5, m), cov / sd / sd[:, None]


def one_factor(loadings):
    corr = np.outer(loadings, loadings)
    np.fill_diagonal(corr, 1)
    return corr


def one_factor_mass(h, loadings, df):
    """Given the factor and the scale, the coordinates are independent."""
    z = np.linspace(-9, 9, 3001)
    weights = stats.norm.pdf(z) * (z[1] - z[0])

    def normal(t):
        limits = (t * h - z[:, None] * loadings) / np.sqrt(1 - loadings**2)
        return special.ndtr(limits).prod(axis=1) @ weights

    if df == np.inf:
        return normal(1.0)
    x = np.arange(-min(34 / df, 60) - 1, 3, 0.1)
    density = np.exp(df * (x - np.exp(2 * x) / 2))
    return np.array([normal(t) for t in np.exp(x)]) @ density / density.sum()


@pytest.mark.parametrize("df", [0.7, 4.5, np.inf])
@pytest.mark.parametrize("m", [1, 2, 3, 5, 10])
def test_one_factor_quadrature(m, df):
    rng = np.random.default_rng(m)
    h, loadings = rng.uniform(-0.5, 3, m), rng.uniform(-0.95, 0.95, m)
    mass = probability(h, one_factor(loadings), families.StudentT(df).law(m))
    assert_allclose(mass, one_factor_mass(h, loadings, df), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("h", "loadings"),
    [
        ([0, 1, 2], [0.5, -0.6, 0.7]),
        ([0, 0, 1.5, 0.3], [0.5, -0.6, 0.7, 0.2]),
        ([0, 0, 1.5], [0, 0, 0]),
        ([1, 1, 1, 1], [0.6, 0.6, 0.6, 0.6]),
        ([0.5, 0.5, 2], [0.5, 0.5, 1 - 1e-3]),
        ([1e-9, 3e-10, 1], [0.3, 0.8, 0.5]),
        ([1e7, 0.2, 40], [0.3, 0.8, 0.5]),
        ([1, 1.01, 0.9], [0.9995, 0.9995, -0.9995]),
        ([1e-12, 1e5], [0.9, 0.9]),
    ],
)
def test_awkward_limits_in_both_recursions(h, loadings):
    h, loadings = np.array(h, dtype=float), np.array(loadings, dtype=float)
    law, corr = families.StudentT(1.5).law(max(len(h), 3)), one_factor(loadings)
    expected = one_factor_mass(h, loadings, 1.5)
    assert_allclose(probability(h, corr, law), expected, rtol=0, atol=1e-9)
    assert_allclose(solid(h[None], corr, [law], 0).value[0, 0], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("m", [2, 3])
def test_centred_orthant_is_the_same_for_every_law(family, m):
    corr = random_problem(m, 1)[1]
    expected = 2.0**-m + np.arcsin(corr[np.triu_indices(m, 1)]).sum() / (2 ** (m - 1) * np.pi)
    assert_allclose(probability(np.zeros(m), corr, family.law(m)), expected, rtol=0, atol=1e-9)


def huber(u):
    return np.where(u < 1.7, -u / 2, 0.85 - np.sqrt(1.7 * u))


@pytest.mark.parametrize(
    "family",
    [
        *(families.PowerExponential(beta) for beta in (0.3, 0.8, 5, 60)),
        families.Slash(0.8),
        families.CustomGenerator(huber),
    ],
    ids=repr,
)
def test_two_walls_against_quadrature_over_directions(family):
    law, rho = family.law(2), -0.6
    h = np.array([0.3, 0.8]) * law.radial_ppf(np.array(0.5))

    def inside(angle):
        slopes = np.cos([angle, angle - np.arccos(rho)]) / h
        return law.radial_cdf(np.array(1 / max(slopes.max(), 1e-100)))

    edges = np.linspace(0, 2 * np.pi, 9)
    parts = [integrate.quad(inside, a, b, epsabs=1e-11, limit=200)[0] for a, b in pairwise(edges)]
    mass = probability(h, np.array([[1, rho], [rho, 1]]), law)
    assert_allclose(mass, sum(parts) / (2 * np.pi), rtol=0, atol=1e-9)


@pytest.mark.parametrize("beta", [0.3, 2, 20])
def test_volumes_agree_with_the_margins_of_the_power_exponential(beta):
    law = families.PowerExponential(beta).law(4)
    h, corr = random_problem(3, 2)
    h *= law.radial_ppf(np.array(0.2))
    flip = np.array([1, 1, -1])
    both = probability(h, corr, law) + probability(h * flip, corr * flip * flip[:, None], law)
    assert_allclose(both, probability(h[:2], corr[:2, :2], law.marginal(2)), rtol=0, atol=1e-9)


@pytest.mark.parametrize("m", [3, 4, 7])
def test_the_two_recursions_agree(m):
    h, corr = random_problem(m, m)
    laws = [Scaled(families.StudentT(3).law(m + 1), 40.0)]
    ours, other = orthant(40 * h[None], corr, laws, order=2), solid(40 * h[None], corr, laws, 2)
    for a, b in zip(ours[:3], other[:3], strict=True):
        assert_allclose(a, b, rtol=0, atol=2e-9)


def at(x, m, law, order, rule=orthant, **options):
    corr = np.zeros((m, m))
    corr[np.triu_indices(m, 1)] = x[m:]
    return rule(x[None, :m], corr + corr.T + np.eye(m), [law], order=order, **options)


@pytest.mark.parametrize(("m", "dim"), [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (5, 5)])
def test_derivatives(family, m, dim):
    h, corr = random_problem(m, 7)
    x, law = np.append(h, corr[np.triu_indices(m, 1)]), family.law(dim)
    exact = at(x, m, law, 2)
    for direction in np.random.default_rng(0).standard_normal((2, len(x))):
        up, down = (at(x + step * direction, m, law, 1) for step in (1e-5, -1e-5))
        assert_allclose(exact.gradient @ direction, (up.value - down.value) / 2e-5, atol=2e-7)
        change = (up.gradient - down.gradient)[0] / 2e-5
        assert_allclose(exact.hessian @ direction, change, atol=2e-6)


def test_rows_with_different_walls(family):
    corr = random_problem(3, 3)[1]
    rows = np.array(
        [[1, 2, 0.5], [np.inf, 1, 0], [np.inf] * 3, [1, -np.inf, 2], [0.3, 1e200, 1e99]]
    )
    law = family.law(3)
    together = orthant(np.tile(rows, (10, 1)), corr, [law], order=2)
    assert together.value[0, 2:4].tolist() == [1, 0]
    assert_allclose(together.value[0, 4], law.cdf(np.array(0.3)), atol=1e-9)
    pair = orthant(rows[1:2, 1:], corr[1:, 1:], [law], order=2)
    assert_allclose(together.value[0, 1], pair.value[0, 0], atol=1e-9)
    assert_allclose(together.gradient[0, 1, [1, 2, 5]], pair.gradient[0, 0], atol=1e-7)
    assert_allclose(
        together.hessian[45], orthant(rows[:1], corr, [law], order=2).hessian[0], atol=1e-9
    )


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_rows_with_their_own_correlations(family, m):
    h, corr = map(np.array, zip(*(random_problem(m, seed) for seed in range(10)), strict=True))
    h[1, 0], h[2, -1], h[3, 0] = np.inf, 0, -np.inf
    laws = [family.law(m)]
    together = orthant(h, corr, laws, order=2)
    assert_allclose(probability(h, corr, laws[0]), together.value[0], rtol=0, atol=1e-12)
    for i in range(6):
        alone = orthant(h[i : i + 1], corr[i], laws, order=2)
        assert_allclose(together.value[:, i], alone.value[:, 0], rtol=0, atol=1e-11)
        assert_allclose(together.gradient[:, i], alone.gradient[:, 0], rtol=0, atol=1e-9)
        assert_allclose(together.hessian[i], alone.hessian[0], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("m", "method"), [(2, "scipy"), (11, "auto")])
def test_own_correlations_in_the_rules_that_loop(m, method):
    h, corr = map(np.array, zip(*(random_problem(m, seed) for seed in range(2)), strict=True))
    laws = [families.Normal().law(m)]
    alone = [orthant(h[i : i + 1], corr[i], laws, method=method).value[0, 0] for i in range(2)]
    assert_allclose(orthant(h, corr, laws, method=method).value[0], alone, rtol=1e-12)


@pytest.mark.parametrize("df", [3.0, np.inf])
def test_twenty_walls(df):
    rng = np.random.default_rng(20)
    h, loadings = rng.uniform(1.5, 5, 20), rng.uniform(-0.8, 0.8, 20)
    result = orthant(h[None], one_factor(loadings), [families.StudentT(df).law(20)], effort=1)
    assert abs(result.value[0, 0] - one_factor_mass(h, loadings, df)) < result.error < 2e-4


@pytest.mark.parametrize("family", [families.StudentT(4), families.PowerExponential(1.5)], ids=repr)
def test_sampled_derivatives_against_exact_ones(family):
    h, corr = random_problem(7, 5)
    x, law = np.append(h + 0.5, corr[np.triu_indices(7, 1)]), family.law(7)
    exact, rough = at(x, 7, law, 2), at(x, 7, law, 2, sampled, effort=1)
    assert abs(rough.value - exact.value) < rough.error
    assert_allclose(rough.gradient, exact.gradient, atol=2e-3)
    assert np.linalg.norm(rough.hessian - exact.hessian) < 0.05 * np.linalg.norm(exact.hessian)


@pytest.mark.parametrize("df", [2.5, np.inf])
@pytest.mark.parametrize("m", [1, 2, 4])
def test_scipy_agrees_and_repeats(m, df):
    (h, corr), laws = random_problem(m, 4), [families.StudentT(df).law(m)]
    theirs, again = (orthant(h[None], corr, laws, method="scipy").value for _ in range(2))
    assert theirs == again
    assert_allclose(theirs, orthant(h[None], corr, laws).value, atol=3e-4)


@pytest.mark.parametrize("df", [0.2, 0.6, 0.99, 1.0])
@pytest.mark.parametrize("m", [2, 3])
def test_scipy_with_very_heavy_tails(m, df):
    # By symmetry, each limit of 0 on an uncorrelated coordinate halves the probability.
    h, exact = np.append(1.5, np.zeros(m - 1)), stats.t.cdf(1.5, df) / 2 ** (m - 1)
    found = orthant(h[None], np.eye(m), [families.StudentT(df).law(m)], method="scipy")
    assert abs(found.value[0, 0] - exact) <= found.error < 3e-4 * exact


def test_scipy_with_a_wall_that_is_all_but_absent():
    corr, laws = np.array([[1, 0.9999], [0.9999, 1]]), [families.Normal().law(2)]
    found = orthant(np.array([[0.7, 1e60]]), corr, laws, method="scipy")
    assert_allclose(found.value, stats.norm.cdf(0.7))


def test_scipy_gives_way_where_it_cannot_resolve_the_probability():
    rho = -0.49995
    corr, exact = rho + (1 - rho) * np.eye(3), 1 / 8 + 3 * np.arcsin(rho) / (4 * np.pi)
    with pytest.warns(RuntimeWarning, match="df = 3.*can be trusted"):
        found = orthant(np.zeros((1, 3)), corr, [families.StudentT(3).law(3)], method="scipy")
    assert_allclose(found.value, exact, rtol=3e-4)
