"""Z-scores, joint scores and probabilities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from bcell import BoxCoxElliptical, datasets


def standard(res, data):
    """The standardised logs of a log-normal fit."""
    centre = np.column_stack([np.ones(len(data)), data["x"]]) @ res.coef.to_numpy()
    return (np.log(data[["a", "b"]]) - centre) / np.sqrt(np.diag(res.dispersion))


def test_lognormal_scores_are_standardised_residuals(lognormal, table):
    for formula, found in [("x", lognormal.resid), ("x + np.log(a)", lognormal.zscores(given="a"))]:
        ols = smf.ols(f"np.log(b) ~ {formula}", table).fit()
        assert found.index.equals(table.index)
        assert_allclose(found["b"], ols.resid / np.sqrt(ols.ssr / ols.nobs), atol=1e-6)


def test_scores_stay_finite_far_into_the_tails(lognormal, truncated):
    far = pd.DataFrame({"a": [1e-100, 1e100], "b": [1e60, 1e-60], "x": 0.0})
    assert_allclose(lognormal.zscores(far), standard(lognormal, far), rtol=1e-8)
    for res in (lognormal, truncated):
        assert np.isfinite(res.joint_score(far)["zscore"]).all()
        assert np.isfinite(res.zscores(far.assign(a=[1e-8, 1e8]), given="a")).all(axis=None)
    assert np.array_equal(np.sign(truncated.zscores(far)), [[-1, 1], [1, -1]])
    assert np.isfinite(truncated.zscores(far)).all(axis=None)


def test_scores_invert_quantiles(varying, new):
    y = varying.predict(new, "quantile", 0.97)
    assert_allclose(varying.zscores(y, new), stats.norm.ppf(0.97), rtol=1e-7)
    y = y.assign(b=varying.predict(new, "quantile", 0.2, given=y[["a"]])["b"])
    assert_allclose(varying.zscores(y, new, given="a"), stats.norm.ppf(0.2), rtol=1e-7)


def test_missing_values_spoil_only_what_needs_them(truncated, table):
    holed = table[:3].assign(a=[np.nan, 2, 2], x=[0, np.nan, 0])
    assert truncated.zscores(holed).isna().values.tolist() == [[1, 0], [1, 1], [0, 0]]
    assert truncated.zscores(holed, given="a")["b"].isna().tolist() == [0, 1, 0]
    assert truncated.joint_score(holed)["pvalue"].isna().tolist() == [0, 1, 0]
    assert truncated.zscores(holed)["b"].iloc[0] == truncated.zscores(holed.fillna(1))["b"].iloc[0]


def test_the_lognormal_joint_score_is_chi_squared(lognormal, table):
    z, found = standard(lognormal, table).to_numpy(), lognormal.joint_score()
    distance = (z @ np.linalg.inv(lognormal.correlation) * z).sum(axis=1)
    assert_allclose(found["distance"], distance, rtol=1e-8)
    assert_allclose(found["pvalue"], stats.chi2.sf(distance, 2), rtol=1e-7)
    assert_allclose(found["zscore"], stats.norm.isf(stats.chi2.sf(distance, 2)), atol=1e-6)


def test_scores_are_calibrated_under_truncation(varying, simulate):
    y, row = simulate(varying, 0.5, 4000), {"x": 0.5, "g": "u"}
    joint = varying.joint_score(y, row)
    assert stats.kstest(joint["pvalue"], "uniform").pvalue > 0.01
    assert_allclose(stats.f.sf(joint["distance"] / 2, 2, varying.params["df"]), joint["pvalue"])
    for z in (*varying.zscores(y, row).T.values, varying.zscores(y, row, given="a")["b"]):
        assert stats.kstest(z, "norm").pvalue > 0.01


def test_joint_scores_of_three_responses_with_a_scale_for_each_row(table):
    data = table[:150].assign(c=table["a"].to_numpy()[150:300])
    lmbda = np.array([0.8, -0.6, 0.8])
    res = BoxCoxElliptical.from_formula(
        "a + b + c ~ x", data, dispersion="~ x", family="normal", lmbda=lmbda
    ).fit()
    rng = np.random.default_rng(0)
    x = np.repeat(rng.uniform(-1, 1, 3000), 40)
    slopes = np.array([res.params[f"dispersion[{y}]:x"] for y in "abc"])
    w = rng.multivariate_normal(np.zeros(3), res.dispersion, len(x)) * np.exp(np.outer(x, slopes))
    inside = (1 + lmbda * w > 0).all(axis=1)
    x, first = np.unique(x[inside], return_index=True)
    y = res.predict({"x": x}, "mu") * (1 + lmbda * w[inside][first]) ** (1 / lmbda)
    assert stats.kstest(res.joint_score(y.assign(x=x))["pvalue"], "uniform").pvalue > 0.01


def test_a_stored_fit_sees_an_absurd_value(tmp_path):
    metals = datasets.load_metals()[:600]
    res = BoxCoxElliptical.from_formula("lead + mercury ~ age", metals, family="normal").fit()
    res.save(tmp_path / "fit", remove_data=True)
    new = {"age": 50, "lead": 1.0, "mercury": [1, 10, 100, 1e3, 1e6, 1e300]}
    found = type(res).load(tmp_path / "fit").joint_score(new)
    assert (np.diff(found["pvalue"]) < 0).all() and (np.diff(found["distance"]) > 0).all()
    assert found["pvalue"].iloc[4] < 1e-3


def test_a_given_value_whose_ratio_to_its_median_overflows(table):
    small = table.assign(b=1e-20 * table["b"])
    res = BoxCoxElliptical(small[["a", "b"]], family="normal", lmbda=[0, -0.6]).fit()
    sigma = res.dispersion.to_numpy()
    # So large a value lies on the wall, where the log of `a` has a normal law.
    median = res.predict(which="mu").iloc[0, 0] * np.exp(sigma[0, 1] / sigma[1, 1] / 0.6)
    assert_allclose(res.predict(given={"b": 1e300}), median, rtol=1e-8)


def test_probabilities_agree_with_simulation(varying, simulate):
    y, row = simulate(varying, 0.5), {"x": 0.5, "g": "u"}
    limits = {"lower": {"a": 2}, "upper": {"b": 7, "a": 6}}
    inside = pd.DataFrame({"a": y["a"].between(2, 6), "b": y["b"] < 7})
    assert_allclose(varying.probability(row, **limits).iloc[0], inside.mean(), atol=4e-3)
    assert_allclose(
        varying.probability(row, **limits, joint=True), inside.all(axis=1).mean(), atol=4e-3
    )


def test_small_probabilities_keep_their_digits(lognormal, new):
    high, low = new.assign(a=1e5, b=1e6), new.assign(a=1e-5, b=1e-4)
    found = lognormal.probability(new, lower=[1e5, 1e6])
    assert_allclose(found, stats.norm.sf(standard(lognormal, high)), rtol=1e-7)
    found = lognormal.probability(new, lower=-1, upper=low[["b", "a"]])
    assert_allclose(found, stats.norm.cdf(standard(lognormal, low)), rtol=1e-7)


def test_thresholds_by_row(lognormal, new):
    cuts = pd.Series([1, np.nan, 0], index=new.index, name="a")
    first = stats.norm.cdf(standard(lognormal, new.assign(a=1, b=1))["a"].iloc[0])
    for upper in (cuts, {"a": cuts}, np.column_stack([cuts, [np.inf] * 3])):
        found = lognormal.probability(new, upper=upper)
        assert_allclose(found, [[first, 1], [np.nan, 1], [0, 1]], rtol=1e-8)
        joint = lognormal.probability(new, upper=upper, joint=True)
        assert joint.index.equals(new.index)
        assert_allclose(joint, found["a"], rtol=1e-8)
    assert len(lognormal.probability({"x": 0}, upper={"a": [1, 2, 3, 4]})) == 4


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "needs thresholds"),
        ({"lower": 3, "upper": [4, 2]}, "above upper for 'b' in 3 rows"),
        ({"lower": [1, 2, 3]}, "2 responses"),
        ({"lower": {"c": 1}}, "no response 'c'"),
        ({"lower": {"a": "<0.2"}}, "non-numeric"),
        ({"lower": {"a": [1, 2]}}, "2 rows"),
    ],
)
def test_bad_thresholds_are_named(lognormal, new, keywords, message):
    with pytest.raises(ValueError, match=message):
        lognormal.probability(new, **keywords)


def test_bad_cases_are_named(lognormal, table):
    with pytest.raises(ValueError, match="<= 0"):
        lognormal.zscores(table.assign(a=0))
    with pytest.raises(ValueError, match="rows"):
        lognormal.zscores(table[:3], table[:2])
    with pytest.raises(ValueError, match="indexes"):
        lognormal.zscores(table[:3], table[3:6])
    with pytest.raises(TypeError, match="names"):
        lognormal.zscores(table, given={"a": 1})
    arrays = BoxCoxElliptical(table["a"], table[["x"]].assign(c=1), family="normal").fit()
    with pytest.raises(ValueError, match="Pass exog"):
        arrays.zscores(table["a"])
    with pytest.raises(ValueError, match="Pass endog"):
        arrays.zscores(exog=table)
