"""log K for rows with their own correlations and shapes, against one law at a time."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcell import families
from bcell._probability.orthant.dispatch import orthant_probability, refined_probability
from bcell.families._varying import law_at

#: Each family, with a range of the working coordinate of each estimated shape.
FAMILIES = {
    "normal": (families.Normal(), []),
    "t": (families.StudentT(), [(0.01, 1.5)]),
    "fixed t": (families.StudentT(3), []),
    "slash": (families.Slash(), [(0.02, 1.2)]),
    "powerexp": (families.PowerExponential(), [(-0.8, 1.0)]),
    "contaminated": (families.ContaminatedNormal(), [(-3, -1), (0.5, 2.5)]),
}
#: K for one and two walls of `rows_of`, from integrals of the radius's survival function over the
#: angle, one law at a time. The package has no such rule, so these cannot be regenerated.
ANGULAR_RULE = json.loads(Path(__file__).with_name("row_masses.json").read_text())


def rows_of(m, ranges, count, shared=False):
    """Return limits, (count, m); correlations, (count or 1, m, m); and working shapes."""
    rng = np.random.default_rng(m)
    width = 1 if shared else count
    a = rng.standard_normal((width, m, m + 2))
    cov = a @ a.swapaxes(1, 2)
    sd = np.sqrt(cov.diagonal(0, 1, 2))
    shapes = np.array([rng.uniform(*ends, width) for ends in ranges]).reshape(-1, width)
    return np.exp(rng.uniform(-2, 2.5, (m, count))).T, cov / sd[:, None] / sd[..., None], shapes


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("m", "dim"), [(1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (5, 5)])
@pytest.mark.parametrize("shared", [True, False])
def test_each_row_has_the_mass_of_its_own_law(name, m, dim, shared):
    family, ranges = FAMILIES[name]
    limits, corr, shapes = rows_of(m, ranges, 8, shared)
    limits[-1, 0] = np.inf
    found = orthant_probability(limits, corr[0] if shared else corr, law_at(family, dim, shapes))
    if m <= 2:
        expected = ANGULAR_RULE[f"{name}, {m} of {dim}, {'shared' if shared else 'by row'}"]
        assert_allclose(found.value, expected, rtol=0, atol=2e-9)
    for i, h in enumerate(limits):
        at = 0 if shared else i
        law = family.with_values(family.values_at(shapes[:, [at]])).law(dim)
        assert_allclose(found.value[i], refined_probability(h, corr[at], law), rtol=0, atol=2e-9)


def test_two_walls_against_scipy():
    limits, corr, shapes = rows_of(2, [], 20)
    found = orthant_probability(limits, corr, law_at(families.Normal(), 2, shapes)).value
    pairs = zip(limits, corr, strict=True)
    expected = [stats.multivariate_normal.cdf(h, cov=c, abseps=1e-10) for h, c in pairs]
    assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("m", [1, 2, 4])
@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("shift", [0, -0.6])
def test_derivatives_against_differences(name, m, count, shift):
    family, ranges = FAMILIES[name]
    limits, corr, shapes = rows_of(m, ranges, 1 if name == "powerexp" and m > 2 else count)
    limits[:, 0] += shift
    j, k = np.triu_indices(m, 1)

    def at(step, order):
        matrices = corr.copy()
        matrices[:, j, k] = matrices[:, k, j] = corr[:, j, k] + step[m : m + len(j)]
        law = law_at(family, m, shapes + step[m + len(j) :, None])
        return orthant_probability(limits + step[:m], matrices, law, order).log()

    steps = 1e-5 * np.eye(m + len(j) + len(shapes))
    here, sides = at(0 * steps[0], 2), [(at(step, 1), at(-step, 1)) for step in steps]
    assert_allclose(here.gradient.T, [(a.value - b.value) / 2e-5 for a, b in sides], atol=2e-6)
    bends = [(a.gradient - b.gradient) / 2e-5 for a, b in sides]
    assert_allclose(here.hessian.swapaxes(0, 1), bends, rtol=1e-3, atol=2e-4)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
def test_a_corner_has_the_closed_form_of_a_centred_orthant(gap):
    vectors = np.array([[1, 0, gap**0.5], [-0.95, 0.3, 0], [0.9, -0.4, 0]])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    corr = vectors @ vectors.T
    expected = 1 / 8 + np.arcsin(corr[np.triu_indices(3, 1)]).sum() / (4 * np.pi)
    found = refined_probability(np.zeros(3), corr, families.Normal().law(3))
    assert_allclose(found, expected, rtol=0, atol=1e-12)
