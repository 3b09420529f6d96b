"""Random intercepts against statsmodels' mixed models and the analysis of variance."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell import BoxCoxElliptical


def in_groups(count, size, seed=0):
    rng, site = np.random.default_rng(seed), np.arange(count * size) // size
    logs = rng.normal(0, 0.3, count)[site] + rng.normal(0, 0.3, count * size)
    return pd.DataFrame({"y": np.exp(logs), "site": site})


def test_against_mixedlm(lognormal, wave):
    res = lognormal("grouped ~ z + re(site)")
    peer = smf.mixedlm("np.log(grouped) ~ z", wave, groups="site").fit(method="powell", ftol=1e-12)
    assert_allclose(res.params[:2], peer.fe_params, atol=1e-4)
    assert_allclose(res.bse[:2], peer.bse_fe, rtol=5e-3)
    assert_allclose(res.dispersion.iloc[0, 0], peer.scale, rtol=1e-3)
    effects = res.random_effects["grouped:re(site)"]["effect"]
    assert_allclose(effects, [peer.random_effects[k].iloc[0] for k in effects.index], atol=1e-3)
    new = np.log(np.ravel(res.predict({"z": 0, "site": [3, 99]})))
    assert_allclose(new, peer.fe_params.iloc[0] + np.array([effects[3], 0]), atol=1e-4)


def test_groups_of_three_give_the_analysis_of_variance(lognormal):
    data = in_groups(300, 3)
    logs = np.log(data["y"]).to_numpy().reshape(300, 3)
    within, between = logs.var(axis=1, ddof=1).mean(), 3 * logs.mean(axis=1).var(ddof=1)
    res = lognormal("y ~ re(site)", data)
    assert_allclose(res.dispersion.iloc[0, 0], within, rtol=5e-3)
    assert_allclose(res.edf.iloc[0], 299 * (1 - within / between), rtol=5e-3)
    test = res.wald_test_terms(scalar=True).table.loc["y:re(site)"]
    assert_allclose(test["statistic"], 299 * stats.f_oneway(*logs).statistic, rtol=0.01)
    assert_allclose(np.log(test["pvalue"]), np.log(stats.f_oneway(*logs).pvalue), rtol=0.03)
    with pytest.warns(SpecificationWarning, match="groups of y:re.site. are small"):
        BoxCoxElliptical.from_formula("y ~ re(site)", data, family="normal").fit()


def test_crossed_factors_against_mixedlm(lognormal, wave):
    data = wave.assign(y=wave["grouped"] * np.exp(0.2 * np.sin(wave["ward"])), one=1)
    res, parts = lognormal("y ~ re(site) + re(ward)", data), ("site", "ward")
    peer = smf.mixedlm(
        "np.log(y) ~ 1", data, groups="one", vc_formula={k: f"0 + C({k})" for k in parts}
    ).fit(method="powell", ftol=1e-12)
    assert_allclose(np.log(res.fittedvalues["y"]), peer.fittedvalues, atol=2e-3)
    assert_allclose(res.dispersion.iloc[0, 0], peer.scale, rtol=2e-3)


def test_in_the_dispersion_too(lognormal):
    rng, site = np.random.default_rng(0), np.arange(4000) % 20
    centre, spread = rng.normal(0, 0.3, (2, 20))
    y = np.exp(centre[site] + 0.2 * np.exp(spread[site]) * rng.standard_normal(4000))
    res = lognormal("y ~ re(site)", {"y": y, "site": site}, dispersion="~ re(site)")
    for table, truth in zip(res.random_effects.values(), (centre, spread), strict=True):
        assert_allclose(table["effect"], truth - truth.mean(), atol=0.13)
    assert_allclose(res.logpdf().sum(), res.llf, rtol=1e-10)


def test_two_thousand_levels_have_no_dense_design(lognormal):
    data = in_groups(2000, 10)
    tracemalloc.start()
    res = lognormal("y ~ re(site)", data)
    res.get_prediction(data[::10]).summary_frame()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000**2
    assert_allclose(res.dispersion.iloc[0, 0], 0.09, rtol=0.03)


@pytest.mark.parametrize("dtype", [int, float, str, "category"])
def test_any_label_is_a_new_level_and_a_number_may_be_text(lognormal, wave, dtype):
    res = lognormal("grouped ~ re(site)", wave.astype({"site": dtype}))
    effects = res.random_effects["grouped:re(site)"]["effect"]
    found = np.log(np.ravel(res.predict({"site": ["3", "new", 99]}))) - res.params.iloc[0]
    assert_allclose(found, [effects["3" if dtype is str else 3], 0, 0], atol=1e-12)
    with pytest.raises(ValueError, match="give any new label"):
        res.predict({"x": [1]})


def test_a_level_is_known_in_the_type_that_a_file_gives_it(lognormal, wave):
    expected = lognormal("grouped ~ re(site)").predict({"site": [7]})
    coded, dated = wave["site"].map("{:03}".format), pd.to_datetime(wave["site"], unit="D")
    for column, label in (coded, 7), (dated, "1970-01-08"):
        res = lognormal("grouped ~ re(site)", wave.assign(site=column))
        assert_allclose(res.predict({"site": [label]}), expected)


def test_a_misspelt_level_is_named(lognormal, wave):
    res = lognormal("grouped ~ re(g)")
    with pytest.warns(ValueWarning, match="new level 'U'.*'u'"):
        res.predict({"g": ["U"]})


@pytest.mark.parametrize("site", [np.zeros(600), np.arange(600)])
def test_one_level_or_a_level_a_case(lognormal, wave, site):
    with pytest.raises(ValueError, match="two or more levels, and some with several cases"):
        lognormal("y ~ re(site)", wave.assign(site=site))


@pytest.mark.filterwarnings("ignore:The groups of", "ignore::bcell.BoundaryWarning")
def test_a_group_whose_curvature_is_near_zero_does_not_pass_for_variation():
    rng, site = np.random.default_rng(0), np.arange(2000) % 400
    centre, _ = rng.normal(0, 0.3, (2, 400))
    data = {"y": np.exp(centre[site] + 0.3 * rng.standard_t(8, 2000)), "site": site}
    res = BoxCoxElliptical.from_formula("y ~ re(site)", data, dispersion="~ re(site)").fit()
    assert res.random_effects["dispersion[y]:re(site)"]["se"].mean() < 0.25


@pytest.mark.parametrize("seed", [8, 34])
@pytest.mark.filterwarnings("ignore:The groups of")
def test_small_groups_do_not_throw_lambda_to_the_ridge(seed):
    rng, site = np.random.default_rng(seed), np.arange(900) // 3
    y = np.exp(rng.normal(0, 0.3, 900) + rng.normal(0, 0.3, 900)[site])
    res = BoxCoxElliptical.from_formula("y ~ re(site)", {"y": y, "site": site}, family="normal")
    assert abs(res.fit().lmbda.iloc[0]) < 0.4


def test_pairs_that_hardly_differ_still_give_the_analysis_of_variance():
    rng, pair = np.random.default_rng(1), np.arange(400) // 2
    for _ in range(3):
        logs = rng.normal(0, 0.15, (200, 1)) + rng.normal(0, 0.3, (200, 2))
        data = {"y": np.exp(logs.ravel()), "pair": pair}
        res = BoxCoxElliptical.from_formula("y ~ re(pair)", data, family="normal", lmbda=0).fit()
        assert_allclose(res.dispersion.iloc[0, 0], logs.var(axis=1, ddof=1).mean(), rtol=0.01)


@pytest.mark.parametrize("parameter", ["shape", "correlation"])
def test_intercepts_in_a_parameter_that_the_model_lacks_are_named(wave, lognormal, parameter):
    with pytest.warns(SpecificationWarning, match=rf"re\(site\) in the {parameter} is not used"):
        res = lognormal("y + grouped ~ z", diagonal=True, **{parameter: "~ re(site)"})
    assert_allclose(res.coef["y"], smf.ols("np.log(y) ~ z", wave).fit().params)


def test_zeros_do_not_make_small_groups_large():
    rng = np.random.default_rng(0)
    site = np.arange(600) % 20
    y = np.exp(rng.normal(0, 0.5, 20)[site] + 0.2 * rng.standard_normal(600))
    data = {"site": site, "y": np.where(np.arange(600) < 80, y, 0)}
    model = BoxCoxElliptical.from_formula("y ~ re(site)", data, family="normal", zeros=True)
    with pytest.warns(SpecificationWarning, match="are small.* for 80 cases"):
        model.fit()
