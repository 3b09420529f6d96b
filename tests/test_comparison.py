"""Candidates and their ranking."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import bcell
from bcell import BoxCoxElliptical, compare, families, fit_candidates

PAIR = ["protein", "fiber"]


@pytest.fixture(scope="module")
def men():
    return bcell.datasets.load_diet().query("sex == 'Male' and age >= 60 and fiber > 0")[:400]


@pytest.fixture(scope="module")
def fits(men):
    return fit_candidates(men[PAIR])


def lognormal(*args, **keywords):
    return BoxCoxElliptical(*args, family="normal", lmbda=0, **keywords).fit()


def test_the_eight_models(fits, men):
    table, logs = compare(fits), np.log(men[PAIR].to_numpy())
    joint = {"LN": 5, "Lt": 6, "BCN": 7, "BCt": 8}
    apart = {"Ind-LN": 4, "Ind-Lt": 6, "Ind-BCN": 6, "Ind-BCt": 8}
    assert table["n_params"].to_dict() == joint | apart
    cov = np.cov(logs.T, bias=True)
    for name, matrix in (("LN", cov), ("Ind-LN", np.diag(cov.diagonal()))):
        llf = stats.multivariate_normal(logs.mean(axis=0), matrix).logpdf(logs).sum() - logs.sum()
        assert_allclose(table.loc[name, "llf"], llf, rtol=1e-10)
    assert_allclose(table["aic"], 2 * table["n_params"] - 2 * table["llf"])
    assert_allclose(table["bic"], np.log(400) * table["n_params"] - 2 * table["llf"])
    assert table["aic"].is_monotonic_increasing and table["converged"].all()
    assert_allclose(table["delta_aic"], table["aic"] - table["aic"].iloc[0])
    assert_allclose(table["weight"].sum(), 1)
    assert_allclose(table["weight"] / table["weight"].iloc[0], np.exp(-table["delta_aic"] / 2))


def test_independent_fits_are_univariate_fits_side_by_side(fits, men):
    res, alone = fits["Ind-BCt"], [BoxCoxElliptical(men[y]).fit() for y in PAIR]
    assert_allclose(res.llf, alone[0].llf + alone[1].llf)
    assert_allclose(res.params[["df[protein]", "df[fiber]"]], [r.params["df"] for r in alone])
    assert_allclose(np.sqrt(np.diag(res.cov_params())), np.concatenate([r.bse for r in alone]))
    assert_allclose(res.conf_int(0.1), np.vstack([r.conf_int(0.1) for r in alone]))
    assert_allclose(res.predict(), np.hstack([r.predict() for r in alone]))
    assert "df[fiber]" in str(res.summary())
    with pytest.raises(AttributeError, match=r"fits\[response\].zscores"):
        res.zscores()


def test_formulas_agree_with_arrays(men):
    def decades(age):
        return age / 10

    rows = men.dropna(subset="bmi")
    exog = np.column_stack([np.ones(len(rows)), rows["age"], rows["bmi"]])
    offset = np.log(rows[["energy", "age"]].to_numpy())
    arrays = fit_candidates(rows[PAIR].to_numpy(), exog, families="normal", offset=offset)
    formula = fit_candidates(
        "protein + fiber ~ decades(age) + bmi",
        men.assign(a=np.log(men["energy"]), b=np.log(men["age"])),
        families="normal",
        offset=["a", "b"],
    )
    assert list(formula) == ["LN", "BCN", "Ind-LN", "Ind-BCN"]
    assert_allclose(compare(formula)["aic"], compare(arrays)["aic"], rtol=1e-9)
    new = arrays["Ind-BCN"].predict(exog[:3], offset=offset[:3])
    assert_allclose(new, formula["Ind-BCN"].predict()[:3], rtol=1e-5)


def test_independent_fits_with_a_design_for_each_response(men):
    design = men[["age"]].assign(const=1.0)
    fits = fit_candidates(men[PAIR], {"protein": design, "fiber": None}, families="normal")
    logs = np.log(men[PAIR])
    line = np.polyval(np.polyfit(men["age"], logs["protein"], 1), men["age"][:3])
    expected = np.exp(pd.DataFrame({"protein": line, "fiber": logs["fiber"].mean()}))
    predicted = fits["Ind-LN"].predict({"protein": design[:3]})
    assert_allclose(predicted, expected, rtol=1e-5)
    assert predicted.index.equals(men.index[:3])


def test_families_and_one_response(men):
    chosen = ["slash", "powerexp", "t", families.StudentT(4)]
    fits = fit_candidates("protein ~ 1", data=men, families=chosen)
    assert len(fits) == 8 and fits["BCt(4)"].family == families.StudentT(4)
    assert_allclose(fits["BCt"].llf, BoxCoxElliptical(men["protein"]).fit().llf)


def test_a_warning_names_its_candidate():
    y = pd.read_csv(Path(__file__).parent / "data" / "ridge.csv")["a"]
    with pytest.warns(bcell.BoundaryWarning, match="^BCN: .*infinite dispersion") as caught:
        fit_candidates(y, families="normal")
    assert [warning.filename for warning in caught] == [__file__]


def test_lists_are_named(fits):
    table = compare([fits["Lt"], fits["Ind-BCN"], fits["LN"], fits["LN"]])
    assert set(table.index) == {"Lt", "Ind-BCN", "LN [2]", "LN [3]"}


def test_the_order_and_counting_of_rows_do_not_matter(men):
    twice = lognormal(pd.concat([men[PAIR]] * 2)[::-1])
    counted = lognormal(men[PAIR[::-1]], freq_weights=np.full(400, 2))
    assert_allclose(compare([twice, counted])["delta_aic"], 0, atol=1e-7)


def test_other_data_is_refused(fits, men):
    shuffled = men[PAIR].assign(fiber=men["fiber"].to_numpy()[::-1])
    for other, message in [
        (lognormal(men[["protein", "fat"]]), "different responses"),
        (lognormal(men[PAIR][1:]), "400 and 399 cases"),
        (lognormal(men[PAIR] * 1000), "units"),
        (lognormal(shuffled), "different rows"),
        (lognormal(men[PAIR], weights=men["age"]), "weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare({"first": fits["Ind-LN"], "other": other})


def test_sampling_weights_have_no_aic(men):
    fits = fit_candidates(men["protein"], weights=men["age"], families="normal")
    assert fits["BCN"].cov_type == "HC0"
    with pytest.warns(UserWarning, match="plain AIC"):
        table = compare(fits)
    assert table[["aic", "bic", "delta_aic", "weight"]].isna().all(axis=None)


def test_a_fit_that_stopped_early_is_marked(fits, men):
    with pytest.warns(ConvergenceWarning):
        early = BoxCoxElliptical(men[PAIR]).fit(maxiter=1)
    table = compare({"early": early, "done": fits["BCt"]})
    assert table["converged"].to_dict() == {"done": True, "early": False}


def test_bad_arguments(fits, men):
    for call, error, message in [
        (lambda: compare([]), ValueError, "no fits"),
        (lambda: compare(fits["LN"]), TypeError, "dict or a list"),
        (lambda: compare([fits["LN"].model]), TypeError, "BoxCoxElliptical"),
        (lambda: fit_candidates(men[PAIR], families=["t", "t"]), ValueError, "each once"),
        (lambda: fit_candidates(men[PAIR], families=[]), ValueError, "empty"),
        (lambda: fit_candidates(men[PAIR], families="cauchy"), ValueError, "cauchy"),
        (lambda: fit_candidates(men[PAIR], family="t"), TypeError, "families"),
        (lambda: fit_candidates(men[PAIR], lmbda=0), TypeError, "Leave out lmbda"),
        (lambda: fit_candidates(men[PAIR], n_jobs=0), ValueError, "n_jobs"),
        (lambda: fit_candidates("protein ~ age"), TypeError, "needs one table"),
        (lambda: fit_candidates(men["alcohol"]), ValueError, "'alcohol' has"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_independent_fits_match_offsets_as_joint_fits_do():
    data = bcell.datasets.load_metals()[:100].assign(a=0.1, b=lambda d: d["age"] / 100)
    fits = bcell.fit_candidates("lead + selenium ~ age", data, families="normal", offset=["a", "b"])
    new = data[:3]
    # At lambda = 0 with one design, the joint and the separate fits have the same medians.
    for offset in (["b", "a"], "b", 0.5, {"selenium": new["a"], "lead": 0}, new[["b", "a"]].values):
        medians = [fits[name].predict(new, offset=offset) for name in ("Ind-LN", "LN")]
        pd.testing.assert_frame_equal(*medians, rtol=1e-6)
    with pytest.raises(ValueError, match="offset has a column for 'lead' alone"):
        fits["Ind-LN"].predict(new, offset={"lead": new["a"]})
