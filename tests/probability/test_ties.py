"""Every integrator at limits of exactly 0, at equal or infinite limits, and with no rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from bcell import families
from bcell._probability.box.log_probability import log_box, log_slice
from bcell._probability.box.records import Box
from bcell._probability.box.with_derivatives import log_box_density, most_unseen
from bcell._probability.orthant.dispatch import orthant_probability
from bcell.families._varying import law_at, law_by_row

INF = np.inf
#: Each family with the working coordinates of its estimated shapes.
MIXTURES = {
    "normal": (families.Normal(), []),
    "t": (families.StudentT(), [0.25]),
    "slash": (families.Slash(), [0.3]),
    "contaminated": (families.ContaminatedNormal(), [-1.5, 1.8]),
    # This is the normal law, but it takes the rules for generators that are no scale mixture.
    "powerexp": (families.PowerExponential(1.0), []),
}
FACTOR, FACTOR_WEIGHTS = special.roots_hermitenorm(48)


def correlations(loadings):
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def one_box(seen, lower, upper, corr, law):
    return Box(seen[None], lower[None], upper[None], corr[None], np.zeros(1), law)


def near_zero(m):
    """Return rows of limits that are 0, or are so but for rounding."""
    return np.array([np.resize(row, m) for row in ([0.0, -0.0], [1e-300, -1e-300], [-1e-17, 0])])


@pytest.mark.parametrize(
    ("loadings", "expected"),
    [
        ([0.5], 1 / 2),
        ([0.5**0.5] * 2, 1 / 3),
        ([0.5**0.5, -(0.5**0.5)], 1 / 6),
        ([0.5**0.5] * 3, 1 / 4),
        ([0.5**0.5, -(0.5**0.5), 0, 0], 1 / 24),
        ([0.5**0.5] * 5, 1 / 6),
    ],
)
def test_an_orthant_at_the_centre_is_the_same_in_every_family(family, loadings, expected):
    m, corr = len(loadings), correlations(np.array(loadings))
    upper = near_zero(m)
    lower = np.full(upper.shape, -INF)
    found = [
        orthant_probability(upper, corr, family.law(m)).log().value,
        orthant_probability(abs(upper), corr, family.law(m)).log().value,
        log_box(family.law(m), corr, upper, -lower, np.zeros(3)),
    ]
    if m <= most_unseen(family):
        for ends in (lower, upper), (upper, -lower):
            box = Box(upper[:, :0], *ends, np.array([corr] * 3), np.zeros(3), family.law(m))
            found.append(log_box_density(box, 0).value)
    assert_allclose(np.exp(found), expected, rtol=0, atol=1e-7 if m > 2 else 1e-10)


@pytest.mark.parametrize("rho", [0.0, 0.5, -0.9])
def test_sheppards_formula_and_its_derivatives(family, rho):
    chance = 0.25 + np.arcsin(rho) / (2 * np.pi)
    slope = 1 / (2 * np.pi * np.sqrt(1 - rho**2) * chance)
    expected = np.log(chance), slope, slope * rho / (1 - rho**2) - slope**2
    corr = np.array([[1, rho], [rho, 1]])
    box = one_box(np.empty(0), np.full(2, -INF), np.zeros(2), corr, family.law(2))
    logs = log_box_density(box, 2)
    assert_allclose([logs.value[0], logs.gradient[0, 4], logs.hessian[0, 4, 4]], expected, 1e-8)
    mass = orthant_probability(np.zeros((1, 2)), corr, family.law(2), 2).log()
    assert_allclose([mass.value[0], mass.gradient[0, 2], mass.hessian[0, 2, 2]], expected, 1e-8)


def mixing_rule(name, shapes):
    """Return nodes and weights for t, in ``Z = N / t``."""
    if name == "t":
        logs = np.arange(-8, 2, 0.15)
        return np.exp(logs), np.exp((logs - np.exp(2 * logs) / 2) / shapes[0])
    if name == "slash":
        return special.roots_sh_jacobi(20, 1 / shapes[0], 1 / shapes[0])
    if name == "contaminated":
        return np.exp([0, -shapes[1] / 2]), np.exp([0, shapes[0]])
    return np.ones(1), np.ones(1)


def by_quadrature(name, seen, lower, upper, loadings, shapes):
    """Given one common factor and the scale, the coordinates are independent and normal."""
    nodes, weights = mixing_rule(name, shapes)
    t, o = nodes[:, None, None], len(seen)
    centre, sd = np.outer(FACTOR, loadings), np.sqrt(1 - loadings**2)
    z = (t * seen - centre[:, :o]) / sd[:o]
    density = t * np.exp(-z * z / 2) / (sd[:o] * np.sqrt(2 * np.pi))
    low, high = (special.ndtr((t * ends - centre[:, o:]) / sd[o:]) for ends in (lower, upper))
    integrand = density.prod(axis=2) * (high - low).prod(axis=2)
    return np.log(weights @ integrand @ FACTOR_WEIGHTS / weights.sum() / FACTOR_WEIGHTS.sum())


def along_a_line(name, point, direction):
    """Return `by_quadrature` with its two derivatives in a direction, by differences."""
    step = 2e-3
    values = [
        by_quadrature(name, *(x + k * step * dx for x, dx in zip(point, direction, strict=True)))
        for k in range(-2, 3)
    ]
    first = np.dot([1, -8, 0, 8, -1], values) / (12 * step)
    second = np.dot([-1, 16, -30, 16, -1], values) / (12 * step**2)
    return values[2], first, second


def tied_boxes(o, m):
    """Yield seen values, limits and loadings that put a box in special position."""
    below = np.full(m, -INF)
    half, mixed = np.full(o + m, 0.5), np.resize([0.7, -0.5, 0.75, 0, 0.6], o + m)
    zeros, ones = np.zeros(o), np.ones(o)
    yield ones, below, np.zeros(m), 0 * half
    yield zeros, below, np.resize([-0.0, 1e-300, -1e-17], m), mixed
    yield zeros, np.resize([0, -INF], m), np.resize([INF, 0], m), mixed
    yield zeros, np.zeros(m), np.ones(m), half
    yield ones, below, np.ones(m), half
    yield ones, below, np.resize([0, INF, 0], m), mixed
    # Given that the first coordinate is 1, the others are centred exactly on their limits.
    yield ones, below, correlations(half)[0, o:], half


def assert_close(found, expected, loose):
    """The volumes' recursion is good to 1e-7 of the whole mass where faces tie."""
    tolerances = (3e-6, 3e-5, 3e-4) if loose else (1e-8, 1e-6, 1e-4)
    for value, target, tolerance in zip(found, expected, tolerances, strict=False):
        assert_allclose(value, target, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize(
    ("o", "m"), [(0, 1), (0, 2), (0, 3), (0, 4), (0, 5), (1, 1), (1, 2), (1, 3)]
)
def test_special_positions_against_quadrature(name, o, m):
    family, shapes = MIXTURES[name]
    shapes, p, rng = np.array(shapes), o + m, np.random.default_rng(0)
    law = family.with_values(family.values_at(shapes[:, None])).law(p)
    j, k = np.triu_indices(p, 1)
    loose = not family.consistent and m > 2
    for seen, lower, upper, loadings in tied_boxes(o, m):
        point, corr = (seen, lower, upper, loadings, shapes), correlations(loadings)
        direction = [0.3 * rng.standard_normal(len(x)) for x in point]
        expected = along_a_line(name, point, direction)
        d_seen, d_lower, d_upper, d_loadings, d_shapes = direction
        # Each correlation is a product of two loadings, and so moves along a parabola.
        d_corr = d_loadings[j] * loadings[k] + d_loadings[k] * loadings[j]
        dd_corr = 2 * d_loadings[j] * d_loadings[k]

        low, high = np.append(seen, lower)[None], np.append(seen, upper)[None]
        found = log_slice(law, corr, low, high, np.zeros(1), range(o), seen[None])
        assert_close(found, expected, loose)
        if m <= most_unseen(family):
            box = one_box(seen, lower, upper, corr, law_at(family, p, shapes[:, None]))
            value, _, (gradient,), (hessian,) = log_box_density(box, 2)
            d = np.concatenate([d_seen, d_lower, d_upper, d_corr, [0], d_shapes])
            bend = d @ hessian @ d + gradient[p + m :][: len(j)] @ dd_corr
            assert_close((value, gradient @ d, bend), expected, loose)
        if not o and (lower == -INF).all():
            mass = orthant_probability(
                upper[None], corr, law_at(family, p, shapes[:, None]), 2
            ).log()
            gradient, hessian = mass.gradient[0], mass.hessian[0]
            d = np.concatenate([d_upper, d_corr, d_shapes])
            bend = d @ hessian @ d + gradient[m:][: len(j)] @ dd_corr
            assert_close((mass.value, gradient @ d, bend), expected, loose)


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize(("low", "high"), [(0, 1e-300), (-1e-17, 1e-17), (1, 1 + 2.0**-40)])
def test_a_thin_side_is_its_width_times_a_density(name, m, low, high):
    family, shapes = MIXTURES[name]
    loadings = np.full(m, 0.6)
    lower, upper = np.array([low, -INF])[:m], np.array([high, 0])[:m]
    expected = by_quadrature(name, upper[:1], lower[1:], upper[1:], loadings, shapes)
    law = law_at(family, m, np.array([shapes]).T)
    box = one_box(np.empty(0), lower, upper, correlations(loadings), law)
    found = log_box_density(box, 0).value
    assert_allclose(found, expected + np.log(high - low), rtol=0, atol=1e-8)


@pytest.mark.parametrize("m", range(1, 6))
def test_a_side_without_width_holds_nothing(family, m):
    corr = correlations(np.full(m, 0.6))
    lower, upper = np.full((4, m), -INF), np.zeros((4, m))
    lower[:, 0] = upper[:, 0] = [0, 1, INF, -INF]
    assert_array_equal(log_box(family.law(m), corr, lower, upper, np.zeros(4)), -INF)
    box = Box(upper[:, :0], lower, upper, np.array([corr] * 4), np.zeros(4), family.law(m))
    logs = log_box_density(box, 2)
    assert_array_equal(logs.value, -INF)
    assert not logs.gradient.any() and not logs.hessian.any()


@pytest.mark.parametrize("m", range(1, 6))
def test_no_rows_give_no_results(family, m):
    limits, corr, pairs = np.empty((0, m)), np.empty((0, m, m)), m * (m - 1) // 2
    mass = orthant_probability(limits, corr, family.law(m), 2)
    assert mass.hessian.shape == mass.log().hessian.shape == (0, m + pairs, m + pairs)
    for o in range(max(m - most_unseen(family), 0), m):
        box = Box(limits[:, :o], limits[:, o:], limits[:, o:], corr, np.empty(0), family.law(m))
        assert log_box_density(box, 2).hessian.shape == (0, *[box.n_arguments] * 2)
    laws = [family.law(m)]
    if family.shapes:
        laws.append(law_by_row(family, m, np.empty((0, len(family.shapes)))))
    for law in laws:
        assert log_box(law, corr, limits, limits, np.empty(0)).shape == (0,)
        assert orthant_probability(limits, corr, law).value.shape == (0,)
