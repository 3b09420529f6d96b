"""Survey designs against R's survey 4.5, and shares of the population."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical

ROW = np.arange(600)
DATA = bcell.datasets.load_metals()[:600].assign(w=1 + ROW % 7, h=ROW // 60, u=ROW % 3)
OLD, DESIGN = DATA["age"] >= 78, {"strata": "h", "groups": "u"}


def fit(design=DESIGN, data=DATA, formula="lead ~ age", **options):
    options = {"family": "normal", "lmbda": 0, "weights": "w"} | options
    model = BoxCoxElliptical.from_formula(formula, data, **options)
    return model.fit(cov_type="survey", cov_kwds=design)


@pytest.mark.parametrize(
    ("design", "subset", "errors", "df"),
    [
        (DESIGN, None, [0.08988215406, 0.0014418269452], 20),
        (DESIGN, OLD, [16.258072466, 0.2038132096], 14),
        ({"strata": "h"}, None, [0.087968162355, 0.0016208382762], 590),
        ({"strata": "h"}, OLD, [15.816327614, 0.19820932296], 31),
        ({"groups": "h"}, None, [0.054745042834, 0.0012025439025], 9),
    ],
)
def test_against_svyglm(design, subset, errors, df):
    res = fit(design, subset=subset)
    assert_allclose(res.bse[:2], errors, rtol=1e-4)
    assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.tvalues), df))
    assert f"so {df} degrees of freedom" in " ".join(str(res.summary()).split())


def test_every_way_to_a_subpopulation():
    whole = {"strata": DATA["h"], "groups": DATA["u"]}
    for res in (
        fit(whole, DATA[OLD]),
        fit(data=DATA.assign(w=DATA["w"] * OLD)),
        fit(data=DATA.assign(lead=DATA["lead"].where(OLD))),
        fit({key: x.to_numpy() for key, x in whole.items()}, subset=OLD),
    ):
        assert_allclose(res.bse[:2], [16.258072466, 0.2038132096], rtol=1e-4)


def test_a_stratum_with_one_unit_is_as_with_adjust():
    with pytest.warns(ValueWarning, match="only one sampling unit in the strata 0"):
        res = fit(data=DATA.assign(u=DATA["u"] * (DATA["h"] > 0)))
    assert_allclose(res.bse[:2], [0.08945622917, 0.001422157069], rtol=1e-4)
    assert res.df_resid_inference == 18


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({}, "needs its 'strata'"),
        ({"strata": ROW, "groups": "u"}, "no degrees of freedom"),
        ({"strata": DATA["h"].mask(ROW == 5), "groups": "u"}, "strata has 1 missing value"),
        ({"strata": "h", "groups": DATA["u"][::-1]}, "different indexes"),
    ],
)
def test_bad_designs(design, message):
    with pytest.raises(ValueError, match=message):
        fit(design)


@pytest.mark.parametrize("size", [2, 3])
def test_the_bootstrap_has_the_designs_variance(size):
    """With two units a stratum, drawing two of them would give half the variance."""
    res = fit(data=DATA.assign(u=ROW % size))
    boot = pickle.loads(pickle.dumps(res)).bootstrap(150, random_state=0)
    assert boot.method == "survey"
    assert_allclose(boot.bse[:2], res.bse[:2], rtol=0.17)
    other = res.model.fit().bootstrap(3, strata="h", groups="u", random_state=0)
    assert_allclose(other.params, boot.params[:3])


def test_a_survey_with_limits_and_a_smooth():
    options = {"censor_below": 0.28, "family": "t", "lmbda": None}
    res = fit(formula="mercury ~ s(age)", **options)
    found = res.bootstrap(30, random_state=0).get_prediction({"age": [30, 50, 70]}).se
    assert_allclose(found, res.get_prediction({"age": [30, 50, 70]}).se, rtol=0.4)


def log_normal_share(params, age, limit):
    return special.ndtr((np.log(limit) - params[0] - params[1] * age) / np.sqrt(params[2]))


def delta_variance(res, function):
    at, steps = res.params.to_numpy(), 1e-6 * np.eye(len(res.params))
    slopes = np.array([function(at + step) - function(at - step) for step in steps]) / 2e-6
    return np.einsum("i...,ij,j...->...", slopes, res.cov_params().to_numpy(), slopes)


def test_a_rows_probability_has_the_delta_methods_interval():
    res, ages = fit(), np.array([20, 50, 80])
    table = res.probability({"age": ages}, upper=0.5, alpha=0.1)
    share = log_normal_share(res.params.to_numpy(), ages, 0.5)
    error = np.sqrt(delta_variance(res, lambda x: log_normal_share(x, ages, 0.5)))
    assert_allclose(table[["predicted", "se"]].T, [share, error], rtol=1e-5)
    reach = stats.t.isf(0.05, 20) * error / (share * (1 - share))
    assert_allclose(special.logit(table["ci_upper"]), special.logit(share) + reach, rtol=1e-5)


def test_the_populations_share_allows_for_the_estimates_and_the_sample():
    res, w = fit(), DATA["w"] / DATA["w"].sum()
    rows = log_normal_share(res.params.to_numpy(), DATA["age"], 1.0)
    model = delta_variance(res, lambda x: w @ log_normal_share(x, DATA["age"], 1.0))
    totals = (w * (rows - w @ rows)).groupby([DATA["h"], DATA["u"]]).sum()
    sample = 3 * totals.groupby("h").var().sum()
    own = res.probability(upper=1, average=True, alpha=0.05).loc["lead"]
    assert_allclose(own[["predicted", "se"]], [w @ rows, np.sqrt(model + sample)], rtol=1e-5)
    fixed = res.probability(DATA, upper=1, average=True, agg_weights=DATA["w"], alpha=0.05)
    assert_allclose(fixed[["predicted", "se"]], [[w @ rows, np.sqrt(model)]], rtol=1e-5)
    assert_allclose(res.probability(upper=1, average=True), w @ rows)


@pytest.mark.parametrize("joint", [False, True])
def test_intervals_of_truncated_laws_with_zeros_agree_with_differences(joint):
    data = bcell.datasets.load_diet()[:300].query("protein > 0")
    model = BoxCoxElliptical.from_formula(
        "protein + alcohol ~ age", data, family="normal", zeros=True
    )
    res, asked = model.fit(), {"upper": {"protein": 56, "alcohol": 10}, "joint": joint}

    def share(params):
        at = model.fit(params, maxiter=0, skip_hessian=True, warn_convergence=False)
        return np.ravel(at.probability({"age": [40]}, **asked))

    found = res.probability({"age": [40]}, alpha=0.05, **asked).to_numpy().reshape(-1, 4)
    assert_allclose(found[:, 1], np.sqrt(delta_variance(res, share)), rtol=2e-3)


def test_an_average_over_sites_has_their_intercepts_errors():
    data = DATA.assign(site=DATA["age"] // 4)
    res = BoxCoxElliptical.from_formula("lead ~ re(site)", data, family="normal", lmbda=0).fit()
    same = pd.DataFrame({"site": [10] * 5})
    one = res.probability(same[:1], upper=1, alpha=0.05)
    assert_allclose(res.probability(same, upper=1, average=True, alpha=0.05), one)


def test_sure_events_and_missing_rows():
    res = fit()
    assert res.probability({"age": [40]}, lower=0, alpha=0.05).iloc[0].tolist() == [1, 0, 1, 1]
    assert res.probability(upper=0, average=True, alpha=0.05).iloc[0].tolist() == [0, 0, 0, 0]
    with pytest.raises(ValueError, match="no average"):
        res.probability({"age": [40, np.nan]}, upper=1, average=True)
    with pytest.raises(ValueError, match="own weights"):
        res.probability(upper=1, average=True, agg_weights=DATA["w"])


def test_a_subset_may_be_flags_of_0_and_1():
    old = DATA["age"] >= 60
    for flags in old.astype(int), old.to_numpy(float):
        res = BoxCoxElliptical.from_formula("lead ~ 1", DATA, flags, family="normal", lmbda=0).fit()
        assert_allclose(res.params.iloc[0], np.log(DATA["lead"][old]).mean())


def test_a_threshold_may_be_a_column_of_a_table_that_lost_rows():
    data = DATA.assign(age=DATA["age"].mask(np.arange(len(DATA)) < 5), need=DATA["age"] / 40)
    res = BoxCoxElliptical.from_formula(
        "lead + selenium ~ age", data, family="normal", lmbda=0
    ).fit()
    used = data[5:]
    law = stats.lognorm(res.dispersion.iloc[0, 0] ** 0.5, scale=res.predict()["lead"])
    expected = law.cdf(used["need"]).mean()
    for rows, need in (None, "need"), (None, data["need"]), (None, used["need"]), (used, "need"):
        found = res.probability(rows, upper={"lead": need}, average=True, alpha=0.05)
        assert_allclose(found["predicted"], [expected])
    assert list(res.probability(used, upper={"lead": 1}, alpha=0.05).columns.unique(0)) == ["lead"]


def test_a_design_without_its_cov_type_is_pointed_there():
    with pytest.raises(TypeError, match="pass cov_type='survey'"):
        BoxCoxElliptical(DATA["lead"]).fit(cov_kwds={"strata": DATA["sex"]})
