"""Predicted values, their labels and their arguments."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats

from bcell import BoxCoxElliptical, datasets, families


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        ("normal", [26.618464, 40.423467, 73.581921]),
        ("t", [26.618464, 40.423459, 73.581907]),
        ("powerexp", [26.820984, 40.505436, 73.076403]),
    ],
)
def test_centiles_agree_with_r_gamlss(family, expected):
    res = BoxCoxElliptical.from_formula(
        "weight ~ age + I(age**2) + sex",
        datasets.load_growth(),
        dispersion="~ age + I(age**2)",
        family=family,
    ).fit()
    found = res.predict({"age": 10, "sex": "Male"}, which="quantile", q=[0.03, 0.5, 0.97])
    assert_allclose(found.iloc[0], expected, rtol=1e-3)


def test_lognormal_predictions_are_those_of_least_squares(lognormal, table, new):
    for y in "ab":
        ols = smf.ols(f"np.log({y}) ~ x", table).fit()
        law = stats.lognorm(np.sqrt(ols.ssr / ols.nobs), scale=np.exp(ols.predict(new)))
        assert_allclose(lognormal.predict(new)[y], law.median(), rtol=1e-6)
        assert_allclose(lognormal.predict(new, "mu")[y], law.median(), rtol=1e-6)
        assert_allclose(lognormal.predict(new, "quantile", 0.9)[y], law.ppf(0.9), rtol=1e-6)
        assert_allclose(lognormal.predict(new, "mean")[y], law.mean(), rtol=1e-6)
        assert_allclose(lognormal.fittedvalues[y], np.exp(ols.fittedvalues), rtol=1e-6)
        ratio = lognormal.median_ratios().loc[(y, "x")]
        reach = stats.norm.isf(0.025) * ols.bse["x"] * np.sqrt(ols.df_resid / ols.nobs)
        expected = np.exp(ols.params["x"] + np.array([0, -reach, reach]))
        assert_allclose(ratio[["ratio", "ci_lower", "ci_upper"]].astype(float), expected, rtol=1e-5)


def test_the_median_is_not_mu_under_truncation(truncated, simulate):
    mu = np.exp([1, 0.3] @ truncated.coef)
    assert_allclose(truncated.predict({"x": 0.3}, "mu").iloc[0], mu, rtol=1e-9)
    median = truncated.predict({"x": 0.3}).iloc[0]
    assert_allclose(median, simulate(truncated, 0.3).median(), rtol=5e-3)
    assert abs(median["a"] / mu["a"] - 1) > 0.02
    assert_allclose(truncated.get_distribution({"x": 0.3}).median(), median, rtol=1e-8)


def test_a_missing_mean_warns_once_and_can_be_trimmed(table):
    res = BoxCoxElliptical(table["b"], family="t", lmbda=0).fit()
    with pytest.warns(Warning, match="mean") as caught:
        found = res.get_prediction(which="mean")
    assert len(caught) == 1
    assert np.isinf(found.predicted["b"]).all() and found.se["b"].isna().all()
    log_mu, variance, df = res.params
    law = stats.t(df, log_mu, np.sqrt(variance))
    expected = integrate.quad(lambda t: np.exp(t) * law.pdf(t), -np.inf, law.ppf(0.99))[0] / 0.99
    assert_allclose(res.predict(which="mean", trim=0.99), expected, rtol=1e-6)


def test_a_missing_mean_leaves_the_other_response_its_own(table, new):
    res = BoxCoxElliptical.from_formula("a + b ~ x", table, family="normal", lmbda=[0, -0.5]).fit()
    for ask in (res.predict, res.get_prediction):
        with pytest.warns(RuntimeWarning, match="^The mean of 'b' is infinite.*trim=") as caught:
            found = ask(new[:1], which="mean")
        assert [warning.filename for warning in caught] == [__file__]
    # Weighting by a lognormal a shifts the other coordinate by the covariance, towards its wall.
    (first, both), (_, second) = res.dispersion.to_numpy()
    walls = stats.norm.cdf((2 - np.array([both, 0])) / np.sqrt(second))
    mean = np.exp([1, -0.8] @ res.coef["a"] + first / 2) * walls[0] / walls[1]
    assert_allclose(found.predicted, [[mean, np.inf]], rtol=1e-7)
    assert np.isfinite(found.se).values.tolist() == [[True, False]]


def test_conditional_quantiles_are_a_regression_on_the_given_response(lognormal, table, new):
    ols = smf.ols("np.log(b) ~ x + np.log(a)", table).fit()
    sd, both = np.sqrt(ols.ssr / ols.nobs), new.assign(a=[1.0, 3.0, 9.0])
    expected = np.exp(ols.predict(both) + stats.norm.ppf(0.9) * sd)
    for exog, given in [(new, {"a": [1, 3, 9]}), (both, "a"), (new, both[["a"]]), (new, both["a"])]:
        found = lognormal.predict(exog, "quantile", 0.9, given=given)
        assert list(found) == ["b"] and found.index.equals(new.index)
        assert_allclose(found["b"], expected, rtol=1e-6)
    assert_allclose(lognormal.predict(given=["a"])["b"], np.exp(ols.fittedvalues), rtol=1e-6)
    one_row = lognormal.predict({"x": 0.1}, given={"a": [3, np.nan, 9]})["b"]
    expected = np.exp(ols.params @ np.array([[1] * 3, [0.1] * 3, np.log([3, np.nan, 9])]))
    expected[1] = np.exp(smf.ols("np.log(b) ~ x", table).fit().params @ [1, 0.1])
    assert_allclose(one_row, expected, rtol=1e-6)


@pytest.mark.parametrize("dispersion", [None, "~ g"])
def test_many_conditional_quantiles_invert_their_scores(table, dispersion):
    res = BoxCoxElliptical.from_formula("a + b ~ x", table, dispersion=dispersion).fit()
    many = pd.concat([table] * 3).assign(x=np.linspace(-1, 1, 1200))
    many["b"] = res.predict(many, "quantile", 0.9, given="a")["b"].to_numpy()
    assert_allclose(res.zscores(many, given="a"), stats.norm.ppf(0.9), rtol=1e-7)


def test_rows_keep_their_index_and_a_missing_covariate_gives_nan(varying, new):
    whole = varying.predict(new, "quantile", [0.1, 0.9])
    assert whole.columns.tolist() == [("a", 0.1), ("a", 0.9), ("b", 0.1), ("b", 0.9)]
    holed = varying.predict(new.assign(g=["u", None, "u"]), "quantile", [0.1, 0.9])
    assert holed.index.equals(new.index) and holed.iloc[1].isna().all()
    assert_allclose(holed.iloc[[0, 2]], whole.iloc[[0, 2]], rtol=1e-9)
    assert varying.predict(new.assign(x=np.nan)).isna().all(axis=None)
    assert varying.get_prediction(new[:0]).summary_frame().shape == (0, 8)


def test_arrays_give_arrays_with_two_dimensions(table):
    exog = np.column_stack([np.ones(400), table["x"]])
    offset = np.linspace(0, 1, 400)
    y = table["a"].to_numpy()
    res = BoxCoxElliptical(y, exog, family="normal", lmbda=0, offset=offset).fit()
    beta = np.linalg.lstsq(exog, np.log(y) - offset, rcond=None)[0]
    found = res.predict(exog[:3], offset=2.0)
    assert isinstance(found, np.ndarray) and found.shape == (3, 1)
    assert_allclose(found[:, 0], np.exp(exog[:3] @ beta + 2), rtol=1e-6)
    assert res.predict(which="quantile", q=[0.1, 0.9]).shape == (400, 2)
    assert res.get_prediction(exog[:3], offset=0).conf_int().shape == (3, 2)


def test_new_rows_need_no_data(varying, table, new):
    bare = pickle.loads(pickle.dumps(varying))
    bare.remove_data()
    for ask in (
        lambda res: res.get_prediction(new, "quantile", 0.9).summary_frame(),
        lambda res: res.zscores(table[:5]),
        lambda res: res.joint_score(table[:5]),
        lambda res: res.probability(new, upper=5),
        lambda res: res.median_ratios(),
    ):
        pd.testing.assert_frame_equal(ask(bare), ask(varying))
    with pytest.raises(ValueError, match="remove_data"):
        bare.predict()


def test_without_covariates_or_data_there_is_one_row(table):
    res = BoxCoxElliptical(table[["a", "b"]], family="normal", lmbda=0).fit()
    assert len(res.predict(given={"a": [1, 2]})) == 2
    assert res.median_ratios().empty
    res.remove_data()
    assert_allclose(res.predict(), [stats.gmean(table[["a", "b"]])], rtol=1e-6)


def test_median_ratios_say_when_they_are_exact(truncated, varying):
    medians, ratios = truncated.predict({"x": [0, 1]}), truncated.median_ratios()
    assert_allclose(ratios["ratio"], medians.iloc[1] / medians.iloc[0], rtol=1e-9)
    assert ratios["exact"].all() and not varying.median_ratios()["exact"].any()
    assert set(varying.median_ratios().index) == {("a", "x"), ("a", "g[T.v]"), ("b", "x")}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"which": "mode"}, "unknown"),
        ({"which": "quantile"}, "needs q"),
        ({"q": 0.9}, "does not apply"),
        ({"trim": 0.9}, "does not apply"),
        *(({"which": "quantile", "q": q}, "between 0 and 1") for q in (0, 90, np.nan, [], "0.5")),
        ({"given": {"c": 1}}, "no response 'c'"),
        ({"given": {"a": 1, "b": 1}}, "every response"),
        ({"given": {"a": -1}}, "<= 0"),
        ({"given": {"a": [1, 2]}}, "2 rows"),
        ({"given": {"a": pd.Series([1, 2, 3])}}, "indexes"),
        ({"given": "a"}, "lacks"),
        ({"given": {"a": 1}, "which": "mean"}, "medians and quantiles"),
        ({"quantile": 0.5}, "unknown keyword"),
    ],
)
def test_bad_arguments_are_named(lognormal, new, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lognormal.predict(new, **keywords)


def test_a_distribution_needs_one_whole_row(lognormal, new):
    for exog, message in [(new, "one row"), ({"x": np.nan}, "missing"), (None, "Pass exog")]:
        with pytest.raises(ValueError, match=message):
            lognormal.get_distribution(exog)


def test_an_upper_tail_without_a_mean_is_not_advised_away():
    y = np.exp(np.random.default_rng(0).standard_t(4, 100))
    res = BoxCoxElliptical(y, family=families.StudentT(4), lmbda=0).fit()
    with pytest.warns(RuntimeWarning, match=r"at 0\.99 is infinite.* trim=\(0\.99, 0\.9999\)"):
        assert np.isposinf(res.predict(which="mean", trim=(0.99, 1))).all()
    law = stats.t(4, res.params[0], np.sqrt(res.params[1]))
    low, high = law.ppf([0.99, 0.9999])
    expected = law.expect(np.exp, lb=low, ub=high, conditional=True)
    assert_allclose(res.predict(which="mean", trim=(0.99, 0.9999)), expected, rtol=1e-6)
