"""What holds for every family. Add a new one to `FAMILIES` in tests/conftest.py."""

import copy
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from bcell.families._registry import from_state, resolve, to_state

dims = pytest.mark.parametrize("dim", [1, 2, 5])
U = np.array([0.01, 0.3, 1.0, 4.0, 30.0, 400.0])


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 20, 50])
def test_density_integrates_to_one(family, dim, log_integral, log_shell):
    assert abs(log_integral(log_shell(family.law(dim).log_density, dim))) < 1e-11


@dims
def test_slopes_match_differences(family, dim):
    law, step = family.law(dim), 0.01 * U
    f = law.log_density(U + step * np.arange(-3, 4)[:, None])
    value, first, second = law.slopes(U)
    assert_allclose(value, f[3], rtol=1e-12, atol=1e-12)
    assert_allclose(first, [-1, 9, -45, 0, 45, -9, 1] @ f / (60 * step), rtol=1e-7)
    bend = [2, -27, 270, -490, 270, -27, 2] @ f / (180 * step**2)
    assert_allclose(second, bend, rtol=1e-5, atol=1e-6)


@dims
def test_radial_law_matches_quadrature(family, dim, log_integral, log_shell):
    law, r = family.law(dim), np.array([1e-5, 0.1, 1.0, 2.0, 5.0])
    shell = log_shell(law.log_density, dim)
    below = np.exp([log_integral(shell, high=x) for x in r])
    above = np.exp([log_integral(shell, low=x) for x in r])
    assert_allclose(law.radial_cdf(r), below, rtol=1e-9)
    assert_allclose(law.radial_sf(r), above, rtol=1e-9)


@dims
def test_far_tail_keeps_its_logarithm(family, dim, log_integral, log_shell):
    law, r = family.law(dim), np.array([8.0, 50.0, 1e3])
    expected = [log_integral(log_shell(law.log_density, dim), x, x * 1e6) for x in r[:2]]
    logs = law.radial_logsf(r)
    assert_allclose(logs[:2], expected, rtol=1e-9)
    farther = law.radial_logsf(np.array([1e3, 1e10, 1e40]))
    assert np.isfinite(farther).all() and (np.diff(farther) < 0).all()


@dims
def test_quantiles_invert_the_radial_law(family, dim):
    law, q = family.law(dim), np.array([1e-100, 1e-30, 1e-9, 0.01, 0.5, 0.9, 1 - 1e-9])
    assert_allclose(law.radial_cdf(law.radial_ppf(q)), q, rtol=1e-9)
    assert_allclose(law.radial_sf(law.radial_isf(q)), q, rtol=1e-9)
    assert_allclose(law.cdf(law.ppf(q)), q, rtol=1e-9)


@dims
def test_ends_of_the_range(family, dim):
    law, ends, both = family.law(dim), np.array([0, np.inf]), np.array([0.0, 1.0])
    assert_array_equal(law.radial_cdf(ends), [0, 1])
    assert_array_equal(law.radial_sf(ends), [1, 0])
    assert_array_equal(law.radial_logsf(ends), [0, -np.inf])
    assert_array_equal(law.radial_ppf(both), ends)
    assert_array_equal(law.radial_isf(both), ends[::-1])
    assert_array_equal(law.cdf(np.array([-np.inf, 0, np.inf])), [0, 0.5, 1])
    assert_array_equal(law.ppf(np.array([0, 0.5, 1])), [-np.inf, 0, np.inf])
    assert_allclose(law.log_density(ends), [law.log_density(np.array(1e-40)), -np.inf])


METHODS = "log_density radial_cdf radial_sf radial_logsf radial_ppf radial_isf cdf ppf"


@pytest.mark.parametrize("method", METHODS.split())
def test_any_shape_of_array_and_nan(family, method):
    f, x = getattr(family.law(3), method), np.array([[0.1, np.nan, 0.7], [0.2, 0.4, 0.9]])
    each = [[f(np.array(value)) for value in row] for row in x]
    assert_allclose(f(x), each, rtol=1e-12)
    assert_array_equal(np.isnan(f(x)), np.isnan(x))
    assert f(np.empty((0, 2))).shape == (0, 2)


@pytest.mark.parametrize("dim, kept", [(2, 1), (3, 1), (3, 2), (5, 3)])
def test_margin_integrates_the_others_out(family, dim, kept, log_integral, log_shell):
    law = family.law(dim)
    margin = law.marginal(kept)
    shells = [log_shell(lambda v, u=u: law.log_density(u + v), dim - kept) for u in U]
    assert_allclose(margin.log_density(U), list(map(log_integral, shells)), rtol=1e-10, atol=1e-10)
    r = np.array([0.2, 1.5, 4.0])
    above = np.exp([log_integral(log_shell(margin.log_density, kept), x) for x in r])
    assert_allclose(margin.radial_sf(r), above, rtol=1e-9)
    assert_allclose(margin.radial_sf(np.tile(r, 100))[:3], above, rtol=1e-9)
    assert_allclose(margin.cdf(-r), law.cdf(-r), rtol=1e-9)


@pytest.mark.parametrize("dim, kept, q", [(2, 1, 0.0), (2, 1, 1.7), (5, 2, 40.0)])
def test_conditional_is_the_joint_renormalised(family, dim, kept, q, log_integral, log_shell):
    joint = family.law(dim)
    law, shell = joint.conditional(kept, q), log_shell(lambda v: joint.log_density(q + v), kept)
    total = log_integral(shell)
    assert_allclose(law.log_density(U), joint.log_density(q + U) - total, rtol=1e-10, atol=1e-10)
    assert_allclose(law.slopes(U)[1], joint.slopes(q + U)[1], rtol=1e-8)
    levels = np.array([1e-8, 0.1, 0.8])
    above = np.exp([log_integral(shell, r) - total for r in law.radial_isf(levels)])
    assert_allclose(above, levels, rtol=1e-8)


def test_margins_and_conditionals_compose(family):
    law = family.law(5)
    given = law.conditional(3, 2.0)
    for first, second in [
        (given.conditional(1, 0.5), law.conditional(1, 2.5)),
        (given.marginal(1), law.marginal(3).conditional(1, 2.0)),
    ]:
        assert_allclose(first.log_density(U), second.log_density(U), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("q", [None, 0.5, 60.0])
def test_mixing_rule_gives_the_cdf(family, q):
    law = family.law(3) if q is None else family.law(3).conditional(1, q)
    rule = law.mixing()
    if rule is None:
        assert family.law(1).mixing() is None
        return
    z = -np.geomspace(1e-3, 1e6, 40)
    assert (rule.nodes > 0).all() and (rule.weights >= 0).all()
    assert_allclose(special.ndtr(np.outer(z, rule.nodes)) @ rule.weights, law.cdf(z), atol=1e-11)


@pytest.mark.parametrize("q", [None, 2.0])
def test_draws_follow_the_law_and_repeat(family, q):
    law = family.law(3) if q is None else family.law(5).conditional(3, q)
    z = law.sample(4000, np.random.default_rng(1))
    assert_array_equal(z, law.sample(4000, np.random.default_rng(1)))
    assert stats.kstest(np.linalg.norm(z, axis=1), law.radial_cdf).pvalue > 1e-3
    assert stats.kstest(z @ [0.6, 0, -0.8], law.cdf).pvalue > 1e-3
    assert law.sample(0, np.random.default_rng(1)).shape == (0, 3)


@pytest.mark.parametrize("part", ["whole", "margin", "conditional"])
def test_tail_describes_the_far_decay(family, part):
    law = family.law(3)
    law = {"whole": law, "margin": law.marginal(1), "conditional": law.conditional(1, 2.0)}[part]
    near, far = law.radial_logsf(np.array([1e5, 1e6]))
    if law.tail.index < np.inf:
        assert_allclose((near - far) / np.log(10), law.tail.index, rtol=1e-6)
    else:
        assert_allclose(-near, law.tail.rate * 1e5**law.tail.power, rtol=1e-5)


@dims
def test_log_scale_is_a_typical_size(family, dim):
    ratio = family.law(dim).radial_ppf(np.array(0.5)) / stats.chi(dim).median()
    assert abs(np.log(ratio) - family.log_scale(dim, *family.values)) < 0.5


def test_copies_are_equal(family):
    if type(family).__name__ == "CustomGenerator":
        # Pickle needs an importable function, which one in a conftest is not.
        family = type(family)(np.negative)
    expected = family.law(2).log_density(U)
    for other in pickle.loads(pickle.dumps(family)), copy.deepcopy(family):
        assert other == family and hash(other) == hash(family) and repr(other) == repr(family)
        assert_array_equal(other.law(2).log_density(U), expected)


def test_state_restores_the_family(family):
    state = to_state(family)
    if state["kind"] != "object":
        state = json.loads(json.dumps(state, allow_nan=False))
    assert from_state(state) == family
    assert resolve(family) is family


def test_working_coordinates_of_the_shapes(family):
    assert family.with_values(family.values) == family
    for shape in family.shapes:
        low, high = shape.bounds
        for value in shape.starts:
            step = 1e-4 * value
            a, b, c = (shape.working(value + k * step) for k in (-1, 0, 1))
            assert low < b < high
            assert_allclose(shape.natural(b), value)
            differences = (c - a) / (2 * step), (a - 2 * b + c) / step**2
            assert_allclose(shape.slopes(value), differences, rtol=1e-5)
        if shape.normal_at is not None:
            density = family.with_values([shape.normal_at]).law(1).log_density(U)
            assert_allclose(density, stats.norm.logpdf(np.sqrt(U)), rtol=1e-14)
