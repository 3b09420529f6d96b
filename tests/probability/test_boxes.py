"""Densities with some coordinates in a box, against quadrature and differences."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import families
from bcell._probability.box.log_probability import log_box, log_slice
from bcell._probability.box.records import Box
from bcell._probability.box.with_derivatives import log_box_density
from bcell.families._varying import law_at, law_by_row

FAMILIES = {
    "normal": (families.Normal(), []),
    "t": (families.StudentT(), [0.3]),
    "slash": (families.Slash(), [0.4]),
    "powerexp": (families.PowerExponential(), [-0.3]),
    "light": (families.PowerExponential(), [0.6]),
    "contaminated": (families.ContaminatedNormal(), [-1.5, 1.8]),
}
#: The log integrals of `boxes`, by family, o and m. They come from a rule for rectangles that
#: integrates the radial tail over angles, and so shares nothing with the one under test.
RECORDED = json.loads(Path(__file__).with_name("boxes.json").read_text())


def boxes(o, m, name, count=6, varying=False):
    family, shapes = FAMILIES[name]
    rng = np.random.default_rng(10 * o + m)
    a = rng.standard_normal((count, o + m, o + m + 2))
    cov = a @ a.swapaxes(1, 2)
    sd = np.sqrt(cov.diagonal(0, 1, 2))
    lower = rng.normal(-0.5, 1, (count, m))
    upper, kind = lower + rng.exponential(1, (count, m)), rng.integers(0, 6, (count, m))
    lower[kind % 3 == 0], upper[kind < 2] = -np.inf, np.inf
    shapes = np.array([shapes]) + (0.03 * np.arange(count)[:, None] if varying else 0)
    corr = cov / sd[:, None] / sd[:, :, None]
    law = law_at(family, o + m, shapes.T)
    return Box(rng.standard_normal((count, o)), lower, upper, corr, np.zeros(count), law)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("o", "m"), [(0, 1), (2, 1), (0, 2), (1, 2), (0, 3), (1, 3)])
def test_both_drivers_against_recorded_values(name, o, m):
    family, shapes = FAMILIES[name]
    box = boxes(o, m, name, 3 if m > 2 else 8, varying=True)
    found = log_box_density(box, 0)
    recorded = RECORDED[f"{name} {o} {m}"]
    assert_allclose(found.value, recorded, rtol=0, atol=2e-7)
    for i, value in enumerate(found.value):
        law = family.with_values(
            family.values_at(box.law.working[:, [i]] if shapes else box.law.working)
        ).law(o + m)
        low, high = (np.r_[np.zeros(o), x[i]][None] for x in (box.lower, box.upper))
        expected = log_slice(law, box.corr[i], low, high, np.zeros(1), range(o), box.observed[[i]])
        assert_allclose(value, expected[0], rtol=0, atol=2e-7)
        assert_allclose(expected[0], recorded[i], rtol=0, atol=1e-9)


def one_factor(loadings, observed, lower, upper, df):
    """Given the factor and the scale the coordinates are independent, however far out they lie."""
    f, o, sd = np.linspace(-45, 45, 4501)[:, None], len(observed), np.sqrt(1 - loadings**2)
    x = np.arange(-14, 2.5, 0.05) if df < np.inf else np.zeros(1)
    mixing = df * (x - np.exp(2 * x) / 2) if df < np.inf else x
    logs = []
    for t in np.exp(x):
        terms = stats.norm.logpdf(t * observed, f * loadings[:o], sd[:o]).sum(axis=1) + o * np.log(
            t
        )
        low, high = ((t * ends - f * loadings[o:]) / sd[o:] for ends in (lower, upper))
        low, high = np.where(low > -high, [-high, -low], [low, high])
        with np.errstate(divide="ignore"):
            inside = np.log(-np.expm1(special.log_ndtr(low) - special.log_ndtr(high)))
        terms += (special.log_ndtr(high) + inside).sum(axis=1) + stats.norm.logpdf(f[:, 0])
        logs.append(special.logsumexp(terms) + np.log(0.02))
    return special.logsumexp(logs + mixing) - special.logsumexp(mixing)


@pytest.mark.parametrize("df", [5.0, np.inf])
@pytest.mark.parametrize(
    ("observed", "lower", "upper"),
    [
        ([0.5], [25], [np.inf]),
        ([9.0], [-np.inf, 12], [-11, 12.5]),
        ([], [0.3, -0.2], [0.3001, -0.1999]),
        ([], [-1e9, -np.inf], [-7, -8]),
        ([1.0], [6, -np.inf, 0.1], [np.inf, -5, 0.2]),
        ([0.3, -2.0], [-1, -np.inf, 0, -3, -40], [1, 0.5, np.inf, 2, np.inf]),
    ],
)
def test_far_thin_and_many_against_one_factor_quadrature(observed, lower, upper, df):
    observed, lower, upper = (np.array(x, float) for x in (observed, lower, upper))
    loadings = np.array([0.7, -0.5, 0.8, 0.3, 0.6, -0.2, 0.4])[: len(observed) + len(lower)]
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    law = (families.StudentT(df) if df < np.inf else families.Normal()).law(len(loadings))
    box = Box(observed[None], lower[None], upper[None], corr[None], np.zeros(1), law)
    found = log_box_density(box, 0).value[0]
    assert_allclose(found, one_factor(loadings, observed, lower, upper, df), rtol=0, atol=1e-6)


@pytest.mark.parametrize("df", [5.0, np.inf])
@pytest.mark.parametrize(
    ("observed", "lower", "upper"),
    [
        ([], [20, 15], [np.inf, np.inf]),
        ([], [-np.inf, 12], [-11, 12.5]),
        ([], [-1, 18], [2, 19]),
        ([9.0], [-np.inf, 12], [-11, np.inf]),
    ],
)
def test_probabilities_of_far_rectangles_against_one_factor_quadrature(observed, lower, upper, df):
    observed, lower, upper = (np.array(x, float) for x in (observed, lower, upper))
    o = len(observed)
    loadings = np.array([0.7, -0.5, 0.8])[: o + 2]
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    low, high = (np.append(observed, limits)[None] for limits in (lower, upper))
    law = families.StudentT(df).law(o + 2)
    found = log_slice(law, corr, low, high, np.zeros(1), range(o), observed[None])
    assert_allclose(found, one_factor(loadings, observed, lower, upper, df), rtol=0, atol=1e-8)


def test_a_remote_quadrant_of_a_t_law_has_the_limiting_share_of_one_tail():
    """The share is the coefficient of tail dependence, whose closed form is known."""
    df, rho, limit = np.array([0.05, 1.0, 2.0]), 0.4, 1e130
    corr = np.array([[1, rho], [rho, 1]])
    law = law_by_row(families.StudentT(), 2, df[:, None])
    found = log_box(law, corr, np.full((3, 2), limit), np.full((3, 2), np.inf), np.zeros(3))
    share = 2 * stats.t.sf(np.sqrt((df + 1) * (1 - rho) / (1 + rho)), df + 1)
    assert_allclose(found, stats.t.logsf(limit, df) + np.log(share), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(("o", "m"), [(2, 0), (0, 1), (3, 1), (0, 2), (2, 2), (1, 3), (0, 4)])
def test_derivatives_against_differences(name, o, m):
    family = FAMILIES[name][0]
    if m > 3 and not family.consistent:
        with pytest.raises(ValueError, match="allows 3"):
            log_box_density(boxes(o, m, name), 0)
        return
    box = boxes(o, m, name, 1 if m > 2 and not family.consistent else 6, varying=m % 2)
    j, k = np.triu_indices(o + m, 1)

    def at(step, order):
        observed, lower, upper, pairs, q, in_shapes = np.split(
            step, np.cumsum([o, m, m, len(j), 1])
        )
        corr = box.corr.copy()
        corr[:, j, k] = corr[:, k, j] = corr[:, j, k] + pairs
        ends = box.lower + lower, box.upper + upper
        law = law_at(family, o + m + 1, box.law.working + in_shapes[:, None])
        moved = Box(box.observed + observed, *ends, corr, box.q + 0.4 + q, law)
        return log_box_density(moved, order)

    here = at(np.zeros(box.n_arguments), 2)
    for direction in np.random.default_rng(0).standard_normal((2, box.n_arguments)):
        up, down = at(1e-5 * direction, 1), at(-1e-5 * direction, 1)
        assert_allclose(here.gradient @ direction, (up.value - down.value) / 2e-5, 1e-4, 1e-5)
        assert_allclose(here.hessian @ direction, (up.gradient - down.gradient) / 2e-5, 1e-3, 1e-3)
