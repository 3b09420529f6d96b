"""The scikit-learn regressor."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.utils import estimator_checks

import bcell
from bcell.sklearn import BoxCoxEllipticalRegressor as Regressor

#: Least squares on log y, for which there are closed forms.
LOGNORMAL = {"family": "normal", "lmbda": 0}

EXACT = "its features explain y exactly, so the likelihood has no maximum and fit refuses"
#: What each of these is meant to check is tested below, on data that the model can have.
CANNOT_APPLY = {
    "check_sample_weights_shape": EXACT,
    "check_sample_weights_not_overwritten": EXACT,
    "check_sample_weight_equivalence_on_dense_data": EXACT,
    "check_sample_weight_equivalence_on_sparse_data": EXACT,
    "check_regressors_no_decision_function": EXACT,
    "check_regressor_multioutput": "it ignores the tag positive_only, and has negative targets",
}
CHECKS = [check for _, check in estimator_checks.estimator_checks_generator(Regressor(**LOGNORMAL))]


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.func.__name__)
def test_estimator_checks(check):
    reason = CANNOT_APPLY.get(check.func.__name__)
    if reason is None:
        check(Regressor(**LOGNORMAL))
    else:
        with pytest.raises(ValueError, match="exactly explained" if reason is EXACT else "<= 0"):
            check(Regressor(**LOGNORMAL))


def test_the_checks_of_column_names_and_of_the_defaults():
    name = Regressor.__name__
    estimator_checks.check_dataframe_column_names_consistency(name, Regressor(**LOGNORMAL))
    estimator_checks.check_parameters_default_constructible(name, Regressor())
    for method in "decision_function", "predict_proba", "predict_log_proba":
        assert not hasattr(Regressor(), method)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(0, 2, 240), "dose": rng.normal(size=240)})
    noise = rng.standard_t(5, (240, 1)) * 0.1 + rng.standard_t(5, (240, 2)) * 0.1
    logs = np.outer(X["age"], [0.5, -0.3]) + noise * np.exp(0.6 * X[["age"]].to_numpy())
    return X, pd.DataFrame(np.exp(logs), columns=["a", "b"])


def assert_same(found, expected):
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected)


def test_the_lognormal_model_is_least_squares(data):
    X, y = data[0], data[1]["a"]
    model, line = Regressor(**LOGNORMAL).fit(X, y), LinearRegression().fit(X, np.log(y))
    law = stats.lognorm(np.std(np.log(y) - line.predict(X)), scale=np.exp(line.predict(X)))
    assert_same(model.coef_, line.coef_)
    assert isinstance(model.intercept_, float)
    assert_allclose(model.intercept_, line.intercept_)
    assert_same(model.predict(X), law.median())
    assert_allclose(model.predict_quantiles(X, [0.9, 0.1]), law.ppf([[0.9], [0.1]]).T)
    assert_allclose(model.score(X, y), law.logpdf(y).mean())
    assert_allclose(model.score(X, y, X["age"]), np.average(law.logpdf(y), weights=X["age"]))


def test_the_hyperparameters_reach_the_model(data):
    X, y = data
    options = {"family": bcell.families.StudentT(5), "lmbda": {"b": 0}, "diagonal": True}
    model = clone(Regressor(heteroscedastic=True, **options)).fit(X, y)
    expected = bcell.BoxCoxElliptical.from_formula(
        "a + b ~ age + dose", X.join(y), dispersion="~ age + dose", **options
    ).fit()
    pd.testing.assert_series_equal(model.results_.params, expected.params)
    assert_allclose(model.score(X, y), expected.llf / len(X))
    levels = [0.1, 0.5, 0.9]
    quantiles = expected.predict(which="quantile", q=levels)
    assert_allclose(model.predict(X, q=levels)[:, 1], quantiles["b"])
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    with pytest.warns(Warning, match="converge"):
        assert Regressor(family="normal", max_iter=1).fit(X, y["a"]).n_iter_ == 1


@pytest.mark.parametrize("targets", ["a", ["a"], ["a", "b"]])
def test_results_have_the_axes_of_y(targets, data):
    X, y = data[0].to_numpy(), data[1][targets].to_numpy()
    model, line = Regressor(**LOGNORMAL).fit(X, y), LinearRegression().fit(X, np.log(y))
    assert_same(model.coef_, line.coef_)
    assert_same(model.intercept_, line.intercept_)
    assert_same(model.predict(X), np.exp(line.predict(X)))
    assert model.predict(X[:1], q=[0.2]).shape == (1, *y.shape[1:], 1)
    assert_allclose(model.score(X[:1], y[:1]), np.asarray(model.results_.logpdf())[0])


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_whole_weights_are_repeated_rows(container, data):
    weights = np.random.default_rng(1).integers(0, 4, 240)
    # The last feature is constant among the rows that count.
    X, y = np.column_stack([data[0], weights == 0]), data[1]["a"].to_numpy(copy=True)
    y[weights == 0], before = 0, weights.copy()
    rows = np.repeat(np.arange(240), weights)
    weighted, repeated = (
        Regressor().fit(container(X), y, weights),
        Regressor().fit(X[rows], y[rows]),
    )
    assert_array_equal(weights, before)
    assert_allclose(weighted.predict(container(X)), repeated.predict(X))
    assert_allclose(weighted.results_.bse, repeated.results_.bse, rtol=1e-6)
    assert_allclose(weighted.score(X, y, weights), repeated.score(X[rows], y[rows]))


def test_fractional_weights_are_weighted_least_squares(data):
    X, y, weights = data[0], data[1]["a"], data[0]["age"].to_numpy(copy=True)
    model = Regressor(**LOGNORMAL).fit(X, y, weights)
    assert_array_equal(weights, X["age"])
    assert_allclose(model.coef_, LinearRegression().fit(X, np.log(y), weights).coef_)


def test_collinear_and_constant_features_get_the_slopes_of_least_norm(data):
    X, y = data[0].to_numpy(), data[1].to_numpy()
    levels = np.eye(3)[np.arange(240) % 3]
    X = np.column_stack([X, X @ [2, -30] + 5, levels, np.zeros(240), np.full(240, 0.1)])
    slopes = np.linalg.pinv(X - X.mean(axis=0), rcond=1e-10) @ np.log(y)
    model = Regressor(**LOGNORMAL).fit(X, y)
    assert_allclose(model.coef_, slopes.T, atol=1e-10)
    new = np.random.default_rng(2).normal(size=(5, 8))
    expected = (new - X.mean(axis=0)) @ slopes + np.log(y).mean(axis=0)
    assert_allclose(np.log(model.predict(new)), expected)
    assert_allclose(model.intercept_ + new @ model.coef_.T, expected)


def test_the_units_of_the_features_do_not_matter(data):
    X, y = np.column_stack([data[0], np.eye(3)[np.arange(240) % 3]]), data[1]["a"]
    scaled = X * [1e-9, 1e9, 1, 1, 1] + [0, 1e12, 0, 0, 0]
    found, expected = (Regressor(**LOGNORMAL).fit(x, y).predict(x) for x in (scaled, X))
    assert_allclose(found, expected)


def test_with_constant_features_alone_there_is_an_intercept(data):
    X, y = np.ones((240, 2)), data[1]["a"]
    model = Regressor(heteroscedastic=True, **LOGNORMAL).fit(X, y)
    assert_array_equal(model.coef_, [0, 0])
    assert_allclose(model.predict([[3, 4]]), stats.gmean(y))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_after_splines_and_one_hot_columns(dtype, data):
    X, y = data[0].astype(dtype).assign(site=list("pqr") * 80), data[1]["a"]
    steps = make_column_transformer(
        (SplineTransformer(), ["age"]),
        (OneHotEncoder(handle_unknown="ignore"), ["site"]),
        sparse_threshold=1,
    )
    pipeline = make_pipeline(steps, Regressor(**LOGNORMAL)).fit(X, y)
    new = X[:4].assign(site=["p", "q", "r", "unseen"])
    x, at = (steps.transform(rows).toarray() for rows in (X, new))
    slopes = np.linalg.pinv(x - x.mean(axis=0), rcond=1e-6) @ np.log(y / stats.gmean(y))
    medians = stats.gmean(y) * np.exp((at - x.mean(axis=0)) @ slopes)
    assert_allclose(pipeline.predict(new), medians, rtol=1e-6)
    assert (pipeline.predict(new, q=0.9) > 1.2 * medians).all()


def test_a_search_finds_the_changing_spread_with_a_feature_that_a_fold_lacks(data):
    X, y = data[0].assign(early=np.arange(240) < 60), data[1]["a"]
    pipeline = make_pipeline(StandardScaler(), Regressor(**LOGNORMAL))
    grid = {"boxcoxellipticalregressor__heteroscedastic": [False, True]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_estimator_[-1].heteroscedastic
    expected = []
    for train, test in KFold(3).split(X):
        line = LinearRegression().fit(X.iloc[train], np.log(y[train]))
        spread = np.std(np.log(y[train]) - line.predict(X.iloc[train]))
        medians = np.exp(line.predict(X.iloc[test]))
        expected.append(stats.lognorm.logpdf(y[test], spread, scale=medians).mean())
    assert_allclose(cross_val_score(Regressor(**LOGNORMAL), X, y, cv=3), expected)


def test_metadata_routing(data):
    X, y, weights = data[0], data[1]["a"], data[0]["age"]
    expected = Regressor(**LOGNORMAL).fit(X, y, weights).predict_quantiles(X, 0.9)
    with sklearn.config_context(enable_metadata_routing=True):
        model = Regressor(**LOGNORMAL).set_fit_request(sample_weight=True)
        pipeline = make_pipeline(model.set_predict_request(q=True))
        assert_allclose(pipeline.fit(X, y, sample_weight=weights).predict(X, q=0.9), expected)


def test_polars_tables_keep_their_names(data):
    X, y = (pl.DataFrame(table.to_dict("list")) for table in data)
    model = Regressor(**LOGNORMAL).fit(X, y["b"])
    assert model.feature_names_in_.tolist() == ["age", "dose"]
    assert model.results_.model.exog_names[:3] == ["b:Intercept", "b:age", "b:dose"]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(480), "480 values, but X has 240"),
        (np.ones((240, 2)), "2 columns"),
        (np.full(240, -1), "negative"),
        (np.full(240, np.nan), "NaN"),
        (np.zeros(240), "zero"),
    ],
)
def test_bad_weights(weights, message, data):
    model = Regressor(**LOGNORMAL).fit(*data)
    for method in model.score, model.fit:
        with pytest.raises(ValueError, match=f"sample_weight .*{message}"):
            method(*data, weights)


def test_bad_targets_and_options(data):
    X, y = data
    model = Regressor(**LOGNORMAL).fit(X, y)
    with pytest.raises(ValueError, match="columns 'b', 'a', but the fit had 'a', 'b'"):
        model.score(X, y[["b", "a"]])
    with pytest.raises(ValueError, match="1 column but the model needs 2"):
        model.score(X[:2], y.to_numpy()[:2, 0])
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        model.predict(X, q=90)
    with pytest.raises(ValueError, match="heteroscedastic is 'no'"):
        Regressor(heteroscedastic="no").fit(X, y)
    with pytest.raises(ValueError, match="positive targets"):
        model.fit(X, y - 1)
    with pytest.raises(NotFittedError):
        model.predict(X)


LAZY = """
import sys
import bcell
assert "sklearn" not in sys.modules and not hasattr(bcell, "sklean")
sys.modules["sklearn"] = None
try:
    import bcell.sklearn
except ImportError as error:
    print(error)
import inspect, pydoc
assert not hasattr(bcell, "sklearn")
assert "plots" in dict(inspect.getmembers(bcell)) and pydoc.render_doc(bcell)
try:
    bcell.sklearn
except AttributeError as error:
    assert "bcell[sklearn]" in str(error)
del sys.modules["sklearn"]
print(bcell.sklearn.BoxCoxEllipticalRegressor())
"""


def test_scikit_learn_is_optional_and_loaded_on_first_use():
    done = subprocess.run([sys.executable, "-c", LAZY], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    message, estimator = done.stdout.splitlines()
    assert "pip install 'bcell[sklearn]'" in message
    assert estimator == "BoxCoxEllipticalRegressor()"


def test_a_feature_may_be_named_intercept():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(60, 2)), columns=["Intercept", "Intercept_"])
    y = rng.lognormal(X["Intercept"])
    model = Regressor(family="normal", lmbda=0, heteroscedastic=True)
    expected = model.fit(X.to_numpy(), y).predict(X.to_numpy())
    assert_allclose(model.fit(X, y).predict(X), expected)
    assert list(model.results_.coef.index) == ["Intercept", "Intercept__", "Intercept_"]


def test_a_zero_from_a_sas_file_is_explained():
    with pytest.raises(ValueError, match=r"value <= 0.*read_sas"):
        Regressor().fit(np.arange(20.0)[:, None], np.r_[16.0**-65, 1:20])
