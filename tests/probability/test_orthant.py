"""K against closed forms and quadrature, and its derivatives against differences."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bcell import families
from bcell._probability.orthant.any_generator import volume_orthant
from bcell._probability.orthant.dispatch import (
    OrthantRule,
    orthant_probability,
    refined_probability,
)
from bcell._probability.sampled.orthant import sampled_orthant
from bcell.families._derived import Scaled

SCIPY = OrthantRule("scipy")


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
    mass = refined_probability(h, one_factor(loadings), families.StudentT(df).law(m))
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
    assert_allclose(refined_probability(h, corr, law), expected, rtol=0, atol=1e-9)
    assert_allclose(volume_orthant(h[None], corr, law, 0).value[0], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("m", [2, 3])
def test_centred_orthant_is_the_same_for_every_law(family, m):
    corr = random_problem(m, 1)[1]
    expected = 2.0**-m + np.arcsin(corr[np.triu_indices(m, 1)]).sum() / (2 ** (m - 1) * np.pi)
    assert_allclose(
        refined_probability(np.zeros(m), corr, family.law(m)), expected, rtol=0, atol=1e-9
    )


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
    mass = refined_probability(h, np.array([[1, rho], [rho, 1]]), law)
    assert_allclose(mass, sum(parts) / (2 * np.pi), rtol=0, atol=1e-9)


@pytest.mark.parametrize("df", [0.05, 0.7, 4.5])
@pytest.mark.parametrize("m", [1, 2])
def test_numerical_knots_give_the_t_law_with_limits_of_either_sign(m, df):
    generator = families.CustomGenerator(lambda u: -(df + 2) / 2 * np.log1p(u / df))
    limits = np.array([[0.4, 1.1], [-0.4, 1.1], [0.4, -30], [-2, -0.1], [0, -1], [1e6, 0]])[:, :m]
    corr = np.array([[1, -0.6], [-0.6, 1]])[:m, :m]
    found = orthant_probability(limits, corr, generator.law(2), 2)
    expected = orthant_probability(limits, corr, families.StudentT(df).law(2), 2)
    assert_allclose(found.value, expected.value, rtol=0, atol=1e-10)
    assert_allclose(found.gradient, expected.gradient, rtol=0, atol=1e-10)
    assert_allclose(found.hessian, expected.hessian, rtol=0, atol=1e-7)


@pytest.mark.parametrize("family", [families.Normal(), families.PowerExponential(1.0)], ids=repr)
def test_two_walls_in_every_quadrant_against_owens_t(family):
    h, k = np.random.default_rng(0).uniform(-4, 4, (2, 200))
    rho = 0.7
    sd = np.sqrt(1 - rho**2)
    expected = (special.ndtr(h) + special.ndtr(k)) / 2 - np.where(h * k < 0, 0.5, 0)
    expected -= special.owens_t(h, (k / h - rho) / sd) + special.owens_t(k, (h / k - rho) / sd)
    corr = np.array([[1, rho], [rho, 1]])
    found = orthant_probability(np.column_stack([h, k]), corr, family.law(2))
    assert_allclose(found.value, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("beta", [0.3, 2, 20])
def test_volumes_agree_with_the_margins_of_the_power_exponential(beta):
    law = families.PowerExponential(beta).law(4)
    h, corr = random_problem(3, 2)
    h *= law.radial_ppf(np.array(0.2))
    flip = np.array([1, 1, -1])
    both = refined_probability(h, corr, law) + refined_probability(
        h * flip, corr * flip * flip[:, None], law
    )
    assert_allclose(
        both, refined_probability(h[:2], corr[:2, :2], law.marginal(2)), rtol=0, atol=1e-9
    )


@pytest.mark.parametrize("m", [3, 4, 7])
def test_the_two_recursions_agree(m):
    h, corr = random_problem(m, m)
    law = Scaled(families.StudentT(3).law(m + 1), 40.0)
    ours, other = (
        orthant_probability(40 * h[None], corr, law, order=2),
        volume_orthant(40 * h[None], corr, law, 2),
    )
    for field in "value", "gradient", "hessian":
        assert_allclose(getattr(ours, field), getattr(other, field), rtol=0, atol=2e-9)


def at(x, m, law, order, rule=orthant_probability, **options):
    corr = np.zeros((m, m))
    corr[np.triu_indices(m, 1)] = x[m:]
    return rule(x[None, :m], corr + corr.T + np.eye(m), law, order=order, **options)


@pytest.mark.parametrize(("m", "dim"), [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (5, 5)])
def test_derivatives(family, m, dim):
    h, corr = random_problem(m, 7)
    x, law = np.append(h, corr[np.triu_indices(m, 1)]), family.law(dim)
    exact = at(x, m, law, 2)
    for direction in np.random.default_rng(0).standard_normal((2, len(x))):
        up, down = (at(x + step * direction, m, law, 1) for step in (1e-5, -1e-5))
        assert_allclose(exact.gradient @ direction, (up.value - down.value) / 2e-5, atol=2e-7)
        change = (up.gradient - down.gradient) / 2e-5
        assert_allclose(exact.hessian @ direction, change, atol=2e-6)


def test_rows_with_different_walls(family):
    corr = random_problem(3, 3)[1]
    rows = np.array(
        [[1, 2, 0.5], [np.inf, 1, 0], [np.inf] * 3, [1, -np.inf, 2], [0.3, 1e200, 1e99]]
    )
    law = family.law(3)
    together = orthant_probability(np.tile(rows, (10, 1)), corr, law, order=2)
    assert together.value[2:4].tolist() == [1, 0]
    assert_allclose(together.value[4], law.cdf(np.array(0.3)), atol=1e-9)
    pair = orthant_probability(rows[1:2, 1:], corr[1:, 1:], law, order=2)
    assert_allclose(together.value[1], pair.value[0], atol=1e-9)
    assert_allclose(together.gradient[1, [1, 2, 5]], pair.gradient[0], atol=1e-7)
    assert_allclose(
        together.hessian[45],
        orthant_probability(rows[:1], corr, law, order=2).hessian[0],
        atol=1e-9,
    )


@pytest.mark.parametrize("m", [1, 2, 3, 5])
def test_rows_with_their_own_correlations(family, m):
    h, corr = map(np.array, zip(*(random_problem(m, seed) for seed in range(10)), strict=True))
    h[1, 0], h[2, -1], h[3, 0] = np.inf, 0, -np.inf
    law = family.law(m)
    together = orthant_probability(h, corr, law, order=2)
    assert_allclose(refined_probability(h, corr, law), together.value, rtol=0, atol=1e-12)
    for i in range(6):
        alone = orthant_probability(h[i : i + 1], corr[i], law, order=2)
        assert_allclose(together.value[i], alone.value[0], rtol=0, atol=1e-11)
        assert_allclose(together.gradient[i], alone.gradient[0], rtol=0, atol=1e-9)
        assert_allclose(together.hessian[i], alone.hessian[0], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("m", "method"), [(2, "scipy"), (11, "auto")])
def test_own_correlations_in_the_rules_that_loop(m, method):
    h, corr = map(np.array, zip(*(random_problem(m, seed) for seed in range(2)), strict=True))
    law = families.Normal().law(m)
    alone = [
        orthant_probability(h[i : i + 1], corr[i], law, rule=OrthantRule(method)).value[0]
        for i in range(2)
    ]
    assert_allclose(
        orthant_probability(h, corr, law, rule=OrthantRule(method)).value, alone, rtol=1e-12
    )


@pytest.mark.parametrize("df", [3.0, np.inf])
def test_twenty_walls(df):
    rng = np.random.default_rng(20)
    h, loadings = rng.uniform(1.5, 5, 20), rng.uniform(-0.8, 0.8, 20)
    result = orthant_probability(
        h[None], one_factor(loadings), families.StudentT(df).law(20), rule=OrthantRule(effort=1)
    )
    assert abs(result.value[0] - one_factor_mass(h, loadings, df)) < result.error < 2e-4


@pytest.mark.parametrize("family", [families.StudentT(4), families.PowerExponential(1.5)], ids=repr)
def test_sampled_derivatives_against_exact_ones(family):
    h, corr = random_problem(7, 5)
    x, law = np.append(h + 0.5, corr[np.triu_indices(7, 1)]), family.law(7)
    exact, rough = at(x, 7, law, 2), at(x, 7, law, 2, sampled_orthant, effort=1)
    assert abs(rough.value - exact.value) < rough.error
    assert_allclose(rough.gradient, exact.gradient, atol=2e-3)
    assert np.linalg.norm(rough.hessian - exact.hessian) < 0.05 * np.linalg.norm(exact.hessian)


@pytest.mark.parametrize("df", [2.5, np.inf])
@pytest.mark.parametrize("m", [1, 2, 4])
def test_scipy_agrees_and_repeats(m, df):
    (h, corr), law = random_problem(m, 4), families.StudentT(df).law(m)
    theirs, again = (orthant_probability(h[None], corr, law, rule=SCIPY).value for _ in range(2))
    assert theirs == again
    assert_allclose(theirs, orthant_probability(h[None], corr, law).value, atol=3e-4)


@pytest.mark.parametrize("df", [0.2, 0.6, 0.99, 1.0])
@pytest.mark.parametrize("m", [2, 3])
def test_scipy_with_very_heavy_tails(m, df):
    # By symmetry, each limit of 0 on an uncorrelated coordinate halves the probability.
    h, exact = np.append(1.5, np.zeros(m - 1)), stats.t.cdf(1.5, df) / 2 ** (m - 1)
    found = orthant_probability(h[None], np.eye(m), families.StudentT(df).law(m), rule=SCIPY)
    assert abs(found.value[0] - exact) <= found.error < 3e-4 * exact


def test_scipy_with_a_wall_that_is_all_but_absent():
    corr, law = np.array([[1, 0.9999], [0.9999, 1]]), families.Normal().law(2)
    found = orthant_probability(np.array([[0.7, 1e60]]), corr, law, rule=SCIPY)
    assert_allclose(found.value, stats.norm.cdf(0.7))


def test_scipy_gives_way_where_it_cannot_resolve_the_probability():
    rho = -0.49995
    corr, exact = rho + (1 - rho) * np.eye(3), 1 / 8 + 3 * np.arcsin(rho) / (4 * np.pi)
    with pytest.warns(RuntimeWarning, match="df = 3.*can be trusted"):
        found = orthant_probability(np.zeros((1, 3)), corr, families.StudentT(3).law(3), rule=SCIPY)
    assert_allclose(found.value, exact, rtol=3e-4)
