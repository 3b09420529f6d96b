"""Limits, spikes and rival maxima."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels import datasets as public
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from bcell import (
    BoundaryWarning,
    BoxCoxElliptical,
    BoxCoxEllipticalDistribution,
    datasets,
    families,
)


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        return model.fit(**options)


def typed_maximum(y, law, shapes):
    """Maximise a separately typed likelihood of one response from a grid of starts."""

    def cost(v):
        mu, lmbda, sigma, frozen = np.exp(v[0]), v[1], np.exp(v[2]), law(np.exp(v[3]))
        value = frozen[0](special.boxcox(y / mu, lmbda) / sigma) + lmbda * np.log(y / mu)
        value = np.sum(value - np.log(y * sigma * frozen[1](1 / abs(lmbda * sigma))))
        return -value if np.isfinite(value) else 1e10

    centre, spread = np.log(y).mean(), np.log(y).std()
    starts = [[centre, k / spread, np.log(spread), np.log(s)] for k in (-1, 0.1, 1) for s in shapes]
    with np.errstate(all="ignore"):
        return -min(optimize.minimize(cost, v, method="Nelder-Mead").fun for v in starts)


def student(df):
    df = min(df, 1e4)
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(df * np.pi) / 2
    return lambda z: constant - (df + 1) / 2 * np.log1p(z * z / df), lambda z: special.stdtr(df, z)


def test_infinite_df_is_the_normal_fit_without_a_warning():
    y = np.exp(np.random.default_rng(0).beta(6, 6, (400, 2)))
    normal = BoxCoxElliptical(y, family="normal").fit()
    for family, name in ("t", "df"), ("slash", "q"):
        res = BoxCoxElliptical(y, family=family).fit()
        assert res.at_boundary == [name] and res.params[-1] == np.inf and np.isnan(res.bse[-1])
        assert_allclose(res.llf, normal.llf, rtol=0, atol=1e-8)
        assert_allclose(res.bse[:-1], normal.bse, rtol=1e-4)


def test_the_ridge():
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "ridge.csv")
    with pytest.warns(BoundaryWarning, match="'a'.*remain interpretable") as caught:
        res = BoxCoxElliptical(data[["a"]], family="normal").fit()
    assert len(caught) == 1 and res.converged
    assert res.at_boundary == ["a:Intercept", "dispersion[a,a]"]
    assert res.bse.isna().tolist() == [True, False, True]
    assert_allclose([res.llf, res.model.loglike(res.params)], -821.571993, rtol=0, atol=1e-5)
    assert_allclose([res.lmbda["a"], res.predict().iloc[0, 0]], [-0.875912, 10.39241], rtol=1e-5)


def test_on_the_ridge_beta_carries_the_slope_that_gamma_shares():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    y, exog = rng.uniform(1, 3, 300) * np.exp(0.1 * x), np.c_[np.ones(300), x]
    plain = quietly(BoxCoxElliptical(y, exog, family="normal"))
    model = BoxCoxElliptical(y, exog, exog_dispersion=x, family="normal")
    res = quietly(model)
    tilts = [[-3, 0.1 - g / 3.4, 3.4, 1e8, g] for g in (-1.5, -0.7, 0.7, 1.5)]
    others = [quietly(model, start_params=start, highest=True).llf for start in tilts]
    assert res.llf + res.mle_retvals["passed_over"] > max(others) - 1e-3
    assert plain.at_boundary and res.at_boundary[-1].startswith("dispersion[y]:")
    assert_allclose(res.params[1:3], plain.params[1:3], rtol=1e-4)
    assert_allclose(res.bse[1:3], plain.bse[1:3], rtol=1e-4)


def test_a_corner_is_reported():
    # The density exp(-(a + b)**2 / 2) on the quadrant is the limit itself, and this is beyond it.
    rng = np.random.default_rng(0)
    y = np.sqrt(rng.chisquare(2, (300, 1))) * rng.dirichlet([0.7, 0.7], 300)
    with pytest.warns(BoundaryWarning, match="'y1' and 'y2'"):
        res = BoxCoxElliptical(y, family="normal", lmbda=1).fit()
    assert res.converged and "dispersion[y1,y2]" in res.at_boundary
    precision = optimize.minimize(
        lambda v: np.sum((y @ np.exp(v)) ** 2 / 2 - v.sum()), [0, 0], method="Nelder-Mead"
    )
    assert res.llf > -precision.fun - 1e-3


@pytest.mark.parametrize("name", ["sunspots", "nile", "heavy", "two-humped", "narrow"])
def test_no_lower_than_a_typed_search(name, draw):
    rng = np.random.default_rng(4)
    y = {
        "sunspots": lambda: public.sunspots.load_pandas().data.SUNACTIVITY.to_numpy(),
        "nile": lambda: public.nile.load_pandas().data.volume.to_numpy(),
        "heavy": lambda: draw(1, 120, 0.5, 0.15, 1.1)[:, 0],
        "two-humped": lambda: rng.lognormal(np.arange(150) % 2 * 1.8, 0.3),
        "narrow": lambda: 1.5e7 * (1 + 0.04 * rng.standard_t(9, 80)),
    }[name]()
    y = y[y > 0]
    res = quietly(BoxCoxElliptical(y))
    assert res.converged and res.llf > typed_maximum(y, student, [2, 10]) - 1e-4


def test_nested_models_are_no_higher(family, draw):
    y = draw(7, 60, [1.2, -0.9], 1.5, 2.0)
    fits = [quietly(BoxCoxElliptical(y, family=family, lmbda=v)) for v in (None, [None, 0], 0)]
    assert all(res.converged for res in fits)
    assert fits[0].llf + 1e-6 > fits[1].llf > fits[2].llf - 1e-6


def test_a_heap_is_reported_as_a_spike(draw):
    y = draw(2, 200, -0.2)[:, 0]
    with pytest.warns((BoundaryWarning, ConvergenceWarning), match="unbounded"):
        res = BoxCoxElliptical(heaped := np.maximum(y, np.quantile(y, 0.3))).fit()
    assert res.mle_retvals["unbounded"]
    spike = [res.model.loglike([np.log(heaped.min()), 0, s, 0.2]) for s in (1e-12, 1e-20)]
    assert spike[1] > spike[0] > res.llf


@pytest.mark.parametrize("beta", [0.3, 0.5, 5])
@pytest.mark.parametrize("p", [1, 3])
def test_the_power_exponential_converges(beta, p):
    family = families.PowerExponential(beta)
    sigma = 0.03 * np.exp(-2 * family.log_scale(p, *family.values)) * (1 + np.eye(p))
    law = BoxCoxEllipticalDistribution(np.full(p, 5), np.full(p, 0.3), sigma, family=family)
    y = law.rvs(500, random_state=1)
    res = BoxCoxElliptical(y, family="powerexp").fit()
    assert res.converged and res.llf > law.logpdf(y).sum()
    assert abs(res.params[-1] - beta) < 3 * res.bse[-1]
    assert_allclose(res.model.loglike(res.params), res.llf, rtol=0, atol=1e-5)


def test_the_uniform_limit_of_the_power_exponential_is_found():
    y = public.scotland.load_pandas().data.MOR.to_numpy()
    res = quietly(BoxCoxElliptical(y, family="powerexp"))
    held = BoxCoxElliptical(y, family=families.PowerExponential(100)).fit()
    assert res.at_boundary == ["beta"] and res.llf > held.llf - 1e-6


def test_a_remote_maximum_is_passed_over_aloud():
    data = datasets.load_growth().dropna(subset="height")[:300]
    model = BoxCoxElliptical.from_formula("height ~ age", data, dispersion="~ age", family="normal")
    with pytest.warns(BoundaryWarning, match="higher by .* at a remote maximum"):
        ordinary = model.fit()
    with pytest.warns(BoundaryWarning, match="do not describe medians"):
        remote = model.fit(highest=True)
    assert_allclose(remote.llf - ordinary.llf, ordinary.mle_retvals["passed_over"], atol=1e-6)
    assert remote.llf > ordinary.llf + 10
    slope = stats.linregress(data.age, np.log(data.height)).slope
    assert_allclose(ordinary.params["height:age"], slope, rtol=0.1)
    for res in ordinary, remote:
        intercept, slope, lmbda, variance, gamma = res.params
        ratio = data.height / np.exp(intercept + slope * data.age)
        sigma = np.sqrt(variance) * np.exp(gamma * data.age)
        density = stats.norm.pdf(special.boxcox(ratio, lmbda), scale=sigma) * ratio**lmbda
        mass = special.ndtr(1 / abs(lmbda * sigma))
        assert_allclose(np.log(density / data.height / mass).sum(), res.llf, rtol=1e-9)


def test_intervals_span_a_milder_rival(draw):
    fits = (quietly(BoxCoxElliptical(draw(seed, 500, 0.4, 0.45)[:, 0])) for seed in range(30))
    res = next(res for res in fits if res.lmbda[0] > 1.2)
    truth = BoxCoxElliptical(res.model.endog, lmbda=0.4).fit()
    assert res.llf - truth.llf < 1.92 and res.params[1] - 3 * res.bse[1] > 0.4
    assert res.conf_int()[1, 0] < 0.4 < res.params[1] < res.conf_int()[1, 1]
    assert "second maximum" in str(res.summary())
    rival = res.mle_retvals["rival_params"]
    assert_allclose(res.model.loglike(rival), res.llf - res.mle_retvals["rival_drop"], rtol=1e-10)
    assert_allclose(res.model.score(rival), 0, atol=1e-2)
    assert_allclose(pickle.loads(pickle.dumps(res)).conf_int(), res.conf_int())


def test_extremely_heavy_fixed_tails(draw):
    y = draw(1, 100, 0.5)[:, 0]
    res = quietly(BoxCoxElliptical(y, lmbda=0, family=families.StudentT(0.05)))
    expected = stats.t.logpdf(np.log(y), 0.05, res.params[0], np.sqrt(res.params[1])) - np.log(y)
    assert res.converged
    assert_allclose(res.llf, expected.sum(), rtol=1e-10)


def test_a_shape_at_its_heavy_limit_is_not_called_a_spike():
    y = np.exp(np.clip(1e-9 * np.random.default_rng(0).standard_t(0.12, 200), -300, 300))
    with pytest.warns(BoundaryWarning, match="'df' stopped at 0.2"):
        res = BoxCoxElliptical(y, lmbda=0).fit()
    assert res.converged and not res.mle_retvals["unbounded"]


@pytest.mark.parametrize("seed", range(3))
def test_rounded_values_never_put_the_power_exponential_below_a_nested_fit(draw, seed):
    y = np.round(draw(seed, 25, 0.8, 0.3)) + 1
    normal, res = (quietly(BoxCoxElliptical(y, family=f)) for f in ("normal", "powerexp"))
    assert res.llf > normal.llf - 1e-6


def test_a_peaked_power_exponential_is_searched_thoroughly():
    data = public.star98.load_pandas().data[["NBELOW", "PERSPENK", "PTRATIO", "AVSALK"]]
    res = quietly(BoxCoxElliptical(data, family="powerexp"))
    # The best of twenty random starts lies on the ridge, with lambda below 0.
    assert res.converged and "NBELOW:Intercept" in res.at_boundary and res.lmbda["NBELOW"] < 0
