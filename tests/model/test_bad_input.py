"""Bad input is refused in plain words and awkward input works, from the model to a prediction."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bcell import BoxCoxElliptical, datasets, diagnostics, fit_candidates


def refused(*phrases, error=ValueError):
    return pytest.raises(error, match=".*".join(map(re.escape, phrases)))


@pytest.fixture
def data():
    """Whole numbers, which every numeric type holds exactly. No test may change them."""
    rng = np.random.default_rng(0)
    x, z = rng.integers(0, 10, (2, 80)).astype(float)
    y, w = np.rint(np.exp(6 + 0.05 * x + 0.3 * rng.normal(size=(2, 80))))
    table = pd.DataFrame({"y": y, "w": w, "x": x, "z": z}, index=np.arange(100, 180))
    table["g"] = rng.choice(["a", "b"], 80)
    before = table.copy(deep=True)
    yield table
    pd.testing.assert_frame_equal(table, before)


@pytest.fixture(params=["arrays", "formula"])
def fit(request):
    def fit(data, responses=("y", "w"), covariates=("x", "z"), **options):
        options = {"family": "normal", "missing": "none"} | options
        before = data.copy(deep=True)
        try:
            if request.param == "arrays":
                exog = data[list(covariates)].copy()
                exog.insert(0, "const", 1)
                return BoxCoxElliptical(data[list(responses)], exog, **options).fit()
            left, right = (
                " + ".join(f"Q({c!r})" for c in side) for side in (responses, covariates)
            )
            return BoxCoxElliptical.from_formula(f"{left} ~ {right}", data, **options).fit()
        finally:
            pd.testing.assert_frame_equal(data, before)

    return fit


def assert_least_squares(res, data):
    """A log-normal fit of y and w on x and z is least squares on the logs."""
    design = np.column_stack([np.ones(len(data)), data["x"], data["z"]])
    beta = np.linalg.lstsq(design, np.log(data[["y", "w"]].to_numpy()), rcond=None)[0]
    # The optimiser stops within a thousandth of a standard error, which is 0.01 or more here.
    assert_allclose(res.coef, beta, atol=1e-5)
    assert_allclose(res.predict(), np.exp(design @ beta), rtol=1e-5)


def test_the_real_zeros_of_the_diet_table(fit):
    diet = datasets.load_diet()
    zeros = diet.index[diet["fiber"] == 0]
    with refused(f"'fiber' has {len(zeros)} values <= 0 (first at row {zeros[0]})", "drop those"):
        fit(diet, ["fiber"], ["age"])


@pytest.mark.parametrize(
    ("column", "value", "what", "way_out"),
    [
        ("w", 0.0, "values <= 0", "drop those rows"),
        ("w", -3.0, "values <= 0", "drop those rows"),
        *((c, np.nan, "missing values", "missing='drop'") for c in "wz"),
        *((c, np.inf, "infinite values", "Correct them") for c in "wz"),
        *((c, "1,5", "non-numeric values", "decimal point") for c in "wz"),
        ("w", "low", "non-numeric values", "Convert other text"),
        ("z", "<0.2", "non-numeric values", "Convert text"),
    ],
)
def test_bad_values(fit, data, column, value, what, way_out):
    bad = data.astype({column: object if isinstance(value, str) else float})
    bad.loc[[104, 150], column] = value
    with refused(f"'{column}' has 2 {what} (first at row 104", way_out):
        fit(bad)


def test_a_constant_response(fit, data):
    with refused("'w' is constant: all 80 values are 2", "leave it out"):
        fit(data.assign(w=2))


@pytest.mark.parametrize("w", ["y", "1000 * y", "y ** -2", "32 + 1.8 * y"])
def test_duplicate_and_perfectly_related_responses(fit, data, w):
    with refused("'w' is perfectly related to 'y'", "80 rows", "Drop one"):
        fit(data.assign(w=data.eval(w)))


def test_collinear_covariates(fit, data):
    with refused("collinear", "s'", "linear combination of", "x'", "z'", "80 rows", "Drop"):
        fit(data.assign(s=data["x"] + data["z"]), covariates=["x", "z", "s"])


@pytest.mark.parametrize("n", [0, 1, 4, 11])
def test_too_few_rows(fit, data, n):
    with refused("Too few rows"):
        fit(data.iloc[:n])


def test_lengths_and_indexes_that_differ(fit, data):
    with refused("exog has 79 rows but endog has 80"):
        BoxCoxElliptical(data["y"], data[["x"]].iloc[1:])
    with refused("indexes of endog and exog differ in 80 rows", "100 against 179", "Align"):
        BoxCoxElliptical(data["y"], data[["x"]].iloc[::-1])
    with refused("weights has 79 rows but", "has 80"):
        fit(data, weights=np.ones(79))


def test_unknown_keywords_and_names(fit, data):
    with refused("'lamda'", "lmbda", error=TypeError):
        fit(data, lamda=0)
    with refused("'student'", "'t'"):
        fit(data, family="student")
    with refused("no response 'v'", "'y', 'w'"):
        fit(data, lmbda={"v": 0})
    with refused("'maxit'", "maxiter", error=TypeError):
        BoxCoxElliptical(data["y"]).fit(maxit=5)


def test_the_limit_on_responses(fit):
    wide = pd.DataFrame(np.random.default_rng(1).lognormal(size=(60, 52))).add_prefix("v")
    with refused("51 responses, and the limit is 50"):
        fit(wide, wide.columns[:51], ["v51"])


def test_an_unseen_level_at_prediction(data):
    res = BoxCoxElliptical.from_formula("y ~ x + g", data, family="normal").fit()
    with refused("'g' has 2 values of an unseen level (first at row 1: 'c')", "knows 'a', 'b'"):
        res.predict({"x": 1, "g": ["a", "c", "d"]})


def test_bad_columns_at_prediction(fit, data):
    res = fit(data, lmbda=0)
    with refused("lacks 1 column that the model needs: 'z'", "Add or rename"):
        res.predict(data[["x"]])
    with refused("'z' has 1 non-numeric value (first at row 1: '1,5')"):
        res.predict({"x": 1, "z": [2, "1,5"]})
    with refused("'z' has 1 infinite value"):
        res.predict({"x": 1, "z": [2, np.inf]})


def test_lists(data):
    exog = [[1, x, z] for x, z in zip(data["x"], data["z"], strict=True)]
    res = BoxCoxElliptical(data[["y", "w"]].values.tolist(), exog, family="normal", lmbda=0).fit()
    assert_least_squares(res, data)
    assert_allclose(res.predict(exog[:2]), res.predict()[:2])


@pytest.mark.parametrize("dtype", ["int64", "uint16", "float32", "Int64", "Float32", "object"])
def test_numbers_of_any_type(fit, data, dtype):
    typed = data[["y", "w", "x", "z"]].astype(dtype)
    res = fit(typed, lmbda=0)
    assert_least_squares(res, data)
    assert_allclose(res.predict(typed), res.predict())


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "object"])
def test_pd_na_is_missing(fit, data, dtype):
    holed = data[["y", "w", "x", "z"]].astype(dtype)
    holed.loc[103, "y"] = holed.loc[107, "z"] = pd.NA
    res = fit(holed, lmbda=0, missing="drop")
    assert_least_squares(res, data.drop([103, 107]))
    assert res.predict(holed)["y"].isna().tolist() == [label == 107 for label in data.index]


@pytest.mark.parametrize("names", [[3, 2, 1, 0], ["größe", "体重 (kg)", "âge", "a:b"]])
def test_any_column_names(fit, data, names):
    renamed = data[["y", "w", "x", "z"]].set_axis(names, axis=1)
    res = fit(renamed, names[:2], names[2:], lmbda=0)
    assert_least_squares(res, data)
    assert res.predict(renamed).columns.tolist() == names[:2]
    assert_allclose(res.zscores(renamed, renamed), res.resid)
    assert str(names[1]) in str(res.summary())


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["same"] * 80),
        pd.Index([np.nan, *range(79)]),
        pd.date_range("2020-01-01", periods=80)[::-1],
        pd.MultiIndex.from_product([range(40), ["a", "b"]]),
    ],
    ids=["repeated", "with NaN", "dates", "two levels"],
)
def test_any_index(fit, data, index):
    table = data.assign(y=np.r_[data["y"].iloc[:-1], np.nan]).set_axis(index)
    res = fit(table, lmbda=0, missing="drop")
    assert_least_squares(res, data.iloc[:-1])
    assert res.resid.index.equals(index[:-1])
    assert res.get_prediction(table).summary_frame().index.equals(index)


def test_prediction_columns_in_another_order(fit, data):
    res = fit(data, lmbda=0)
    assert_allclose(res.predict(data[["z", "g", "x"]]), res.predict())
    assert_allclose(res.zscores(data[["w", "y"]], data[["z", "x"]]), res.resid)


def test_later_changes_to_the_table_do_not_reach_the_model(data):
    own = data.copy()
    model = BoxCoxElliptical.from_formula("y + w ~ x + z", own, family="normal", lmbda=0)
    own.iloc[:, :4] = 1.0
    assert_least_squares(model.fit(), data)
    assert_allclose(model.data.frame["x"], data["x"])


def test_named_parameters_are_matched_by_name_or_refused():
    model = BoxCoxElliptical(datasets.load_metals()["lead"][:100], family="normal")
    res = model.fit()
    assert model.loglike(res.params[::-1].to_dict()) == pytest.approx(res.llf)
    assert model.loglike(res.params.reset_index(drop=True)) == pytest.approx(res.llf)
    with pytest.raises(ValueError, match="where the model has 'lead:Intercept', and lack 'lambda"):
        model.loglike(res.params[::-1].rename({"lambda[lead]": "nu"}))


def test_diagnostics_of_independent_fits_name_the_way_out():
    metals = datasets.load_metals()[["lead", "selenium"]][:100]
    with pytest.raises(TypeError, match="from its attribute fits"):
        diagnostics.mahalanobis(fit_candidates(metals, families="normal")["Ind-LN"])
