"""Changes of units, order or representation that must leave the fit as it is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcell import BoxCoxElliptical
from bcell._estimation.search import subsamples

N = 300


@pytest.fixture(params=enumerate(["normal", "t", "slash", "powerexp"]), ids=lambda case: case[1])
def case(request, draw):
    seed, family = request.param
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(N), rng.normal(50, 10, N)]
    y = draw(seed, N, [0.4, -0.3], 0.3) * np.exp(0.01 * x[:, 1:])
    return y, x, lambda *data, **options: BoxCoxElliptical(*data, family=family, **options).fit()


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units(case, factor):
    y, x, fit = case
    base, scaled = fit(y, x), fit(y * [factor, 1], x * [1, 1 / factor])
    stretch = np.ones(len(base.params))
    stretch[[1, 3]] = factor
    expected = base.params * stretch + np.log(factor) * (np.arange(len(stretch)) == 0)
    assert_allclose(scaled.params, expected, rtol=1e-6)
    assert_allclose(scaled.bse, base.bse * stretch, rtol=1e-6)
    assert_allclose(scaled.llf, base.llf - N * np.log(factor), rtol=0, atol=1e-8)


def test_order_of_rows_responses_and_covariates(case):
    y, x, fit = case
    rows = np.random.default_rng(0).permutation(N)
    base, other = fit(y, x), fit(y[rows, ::-1], x[rows, ::-1])
    assert_allclose(other.llf, base.llf, rtol=0, atol=1e-8)
    assert_allclose(other.coef[::-1, ::-1], base.coef, rtol=1e-5)
    assert_allclose(other.dispersion[::-1, ::-1], base.dispersion, rtol=1e-5)


@pytest.mark.parametrize("power", [-1, 1e-3, 30])
def test_powers(case, power):
    y, x, fit = case
    base, other = fit(y, x), fit(y**power, x)
    assert_allclose(other.lmbda * power, base.lmbda, rtol=1e-4)
    jacobian = (np.log(abs(power)) + (power - 1) * np.log(y)).sum()
    assert_allclose(other.llf + jacobian, base.llf, rtol=0, atol=1e-7)


def test_counts_repeat_rows_and_offsets_divide(case):
    y, x, fit = case
    counts, offset = np.random.default_rng(1).integers(1, 3, N), 0.1 * np.sin(np.arange(N))
    counted = fit(y * np.exp(offset)[:, None], x, freq_weights=counts, offset=offset)
    repeated = fit(np.repeat(y, counts, axis=0), np.repeat(x, counts, axis=0))
    assert_allclose(counted.params, repeated.params, rtol=1e-4)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-4)
    assert_allclose(counted.bic - 4 * counts @ offset, repeated.bic, rtol=0, atol=1e-7)


def test_a_constant_may_be_implicit_or_lost_among_large_covariates(case):
    y, x, fit = case
    old = x[:, 1] > 50
    base = fit(y, np.c_[x[:, 0], old])
    assert_allclose(fit(y, np.c_[~old, old] * 1.0).llf, base.llf, rtol=0, atol=1e-7)
    assert_allclose(fit(y, np.c_[x[:, 0], old + 1e5]).bse[1], base.bse[1], rtol=1e-5)


def test_subsamples_lead_to_the_same_maximum(draw, monkeypatch):
    y = draw(5, 21_000, [0.5, -0.4])
    quick = BoxCoxElliptical(y).fit()
    monkeypatch.setattr(subsamples, "_PILOT", len(y))
    direct = BoxCoxElliptical(y).fit()
    assert_allclose(quick.llf, direct.llf, rtol=0, atol=1e-7)
    assert_allclose(quick.bse, direct.bse, rtol=1e-5)
