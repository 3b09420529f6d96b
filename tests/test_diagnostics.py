"""Distances, weights, influence and coverage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from bcell import BoxCoxElliptical, datasets, diagnostics


@pytest.fixture(scope="module")
def data():
    return datasets.load_metals().dropna()[100:400]


@pytest.fixture(scope="module")
def log_t(data):
    return BoxCoxElliptical.from_formula("lead + selenium ~ age", data, lmbda=0).fit()


def fit_lead(data, **keywords):
    return BoxCoxElliptical.from_formula("lead ~ age", data, family="normal", **keywords).fit()


def test_log_t_distances_follow_an_f_law(log_t, data):
    centre = np.column_stack([np.ones(300), data["age"]]) @ log_t.coef.to_numpy()
    w = np.log(data[["lead", "selenium"]].to_numpy()) - centre
    u, df = (w @ np.linalg.inv(log_t.dispersion) * w).sum(axis=1), log_t.params["df"]
    found, law = diagnostics.mahalanobis(log_t), stats.f(2, df, scale=2)
    assert found.index.equals(data.index)
    assert_allclose(found["distance"], u, rtol=1e-8)
    assert_allclose(found["pvalue"], law.sf(u), rtol=1e-7)
    assert_allclose(np.sort(found["expected"]), law.ppf((np.arange(300) + 0.5) / 300), rtol=1e-6)
    assert_allclose(diagnostics.case_weights(log_t), (df + 2) / (df + u), rtol=1e-8)


def test_the_reference_law_allows_for_truncation():
    y = stats.truncnorm.ppf((np.arange(200) + 0.5) / 200, -1, np.inf, loc=1)
    res = BoxCoxElliptical(y, family="normal", lmbda=1).fit()
    wall = -1 / np.sqrt(res.dispersion[0, 0])
    found, law = diagnostics.mahalanobis(res), stats.truncnorm(wall, np.inf)
    z = stats.norm.ppf(law.cdf((y / res.predict(which="mu")[:, 0] - 1) * -wall))
    assert_allclose(found["distance"], z**2, rtol=1e-6)
    assert_allclose(np.sort(found["expected"]), stats.chi2.ppf((np.arange(200) + 0.5) / 200, 1))
    assert_allclose(diagnostics.case_weights(res), 1)


def test_the_reference_law_is_each_rows_own(data):
    res = fit_lead(data, dispersion="~ age", lmbda=0.5)
    found, age = diagnostics.mahalanobis(res), data["age"].to_numpy()
    scale = np.sqrt(res.dispersion.iloc[0, 0]) * np.exp(res.params["dispersion[lead]:age"] * age)
    w = 2 * (np.sqrt(data["lead"] / res.predict(which="mu")["lead"]) - 1)
    z = stats.norm.ppf(stats.truncnorm.cdf(w / scale, -2 / scale, np.inf))
    assert_allclose(found["distance"], z**2, rtol=1e-6)
    assert_allclose(stats.chi2.cdf(found["expected"], 1), (stats.rankdata(np.abs(z)) - 0.5) / 300)


def test_a_value_at_a_wall_is_the_most_distant_case(data):
    wrong = data.assign(lead=data["lead"].mask(data.index == data.index[7], 1e-9))
    formula = "lead + selenium ~ age"
    res = BoxCoxElliptical.from_formula(formula, wrong, family="normal", lmbda=[0.5, -2]).fit()
    assert diagnostics.mahalanobis(res)["distance"].idxmax() == data.index[7]


def test_cooks_distances_foretell_deletion(data):
    res = fit_lead(data)
    found, precision = diagnostics.cooks_distance(res), np.linalg.inv(res.cov_params())
    scores = res.model.score_obs(res.params)
    assert_allclose(found, (scores @ res.cov_params().to_numpy() * scores).mean(axis=1), rtol=1e-5)
    for label in found.sort_values().index[[150, 250, 280]]:
        move = (fit_lead(data.drop(label)).params - res.params).to_numpy()
        assert_allclose(found[label], move @ precision @ move / 4, rtol=0.1)


def test_cooks_distances_leave_out_a_parameter_at_its_limit():
    y = np.exp(0.2 * stats.norm.ppf(np.linspace(0.02, 0.98, 150)))
    t, normal = (BoxCoxElliptical(y, family=name).fit() for name in ("t", "normal"))
    assert t.at_boundary == ["df"]
    assert_allclose(diagnostics.cooks_distance(t), diagnostics.cooks_distance(normal), rtol=1e-4)


def test_counts_are_repeated_rows(data):
    counts = np.arange(300) % 3 + 1
    counted = fit_lead(data, freq_weights=counts)
    repeated = fit_lead(data.loc[data.index.repeat(counts)])
    cooks = np.repeat(diagnostics.cooks_distance(counted), counts)
    assert_allclose(cooks, diagnostics.cooks_distance(repeated), rtol=1e-4)
    distances = diagnostics.mahalanobis(counted).loc[data.index.repeat(counts)]
    assert_allclose(distances, diagnostics.mahalanobis(repeated), rtol=1e-4, atol=1e-6)
    pd.testing.assert_frame_equal(diagnostics.coverage(counted), diagnostics.coverage(repeated))


def test_coverage_counts_the_cases_below_each_centile(log_t, data):
    below = data["lead"] <= log_t.predict(which="quantile", q=0.9)["lead"]
    for keywords in ({}, {"endog": data}):
        found = diagnostics.coverage(log_t, [0.1, 0.9], by="sex", **keywords)
        for sex, own in below.groupby(data["sex"]):
            limits = proportion_confint(own.sum(), len(own), method="wilson")
            assert_allclose(found.loc[("lead", sex, 0.9)], [0.9, own.mean(), *limits, len(own)])
    assert diagnostics.coverage(log_t, 0.9).loc[("lead", 0.9), "observed"] == below.mean()
    assert diagnostics.coverage(log_t, 0.9, given="lead").index.tolist() == [("selenium", 0.9)]


def test_coverage_keeps_the_order_of_categories(log_t, data):
    bands = pd.cut(data["age"], [0, 40, 60, 100], labels=["young", "middle", "old"])
    found = diagnostics.coverage(log_t, 0.5, by=bands).loc["lead"]
    assert found.index.get_level_values("age").tolist() == ["young", "middle", "old"]


def test_coverage_uses_sampling_weights(data):
    res = fit_lead(data, weights=data["age"] ** 2)
    share = np.average(data["lead"] <= res.predict()["lead"], weights=data["age"] ** 2)
    assert_allclose(diagnostics.coverage(res, 0.5)["observed"], share)


FURTHER = {"q_statistics": ["age"]}


def test_diagnostics_need_a_fit(log_t):
    for name in diagnostics.__all__:
        with pytest.raises(TypeError, match=r"fit\(\), not a BoxCoxElliptical"):
            getattr(diagnostics, name)(log_t.model, *FURTHER.get(name, []))


def test_diagnostics_need_the_data(data):
    res = fit_lead(data)
    res.remove_data()
    for name in diagnostics.__all__:
        with pytest.raises(ValueError, match="remove_data"):
            getattr(diagnostics, name)(res, *FURTHER.get(name, []))
    assert diagnostics.coverage(res, 0.5, endog=data)["n"].tolist() == [300]
