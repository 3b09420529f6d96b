"""statsmodels' habits, tried with its own tools."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats import sandwich_covariance as sandwich

import bcell
from bcell import BoxCoxElliptical, diagnostics

DATA = bcell.datasets.load_metals()[:400].assign(a=np.arange(400) // 8, b=np.arange(400) % 37)
LOG_NORMAL = {"family": "normal", "lmbda": 0}
MODEL = BoxCoxElliptical.from_formula("lead ~ age + sex", DATA, **LOG_NORMAL)
OLS = smf.ols("np.log(lead) ~ age + sex", DATA)


@pytest.fixture(scope="module")
def joint():
    return BoxCoxElliptical.from_formula("lead + selenium ~ age", DATA).fit()


@pytest.fixture(scope="module")
def independent():
    return bcell.fit_candidates("lead + selenium ~ age", DATA, families="t")["Ind-BCt"]


def test_summary2(joint):
    found = joint.summary2(alpha=0.1)
    assert_allclose(found.tables[1].iloc[:, [0, 1]], np.c_[joint.params, joint.bse])
    assert_allclose(found.tables[1][["[0.05", "0.95]"]], joint.conf_int(0.1))
    assert f"{joint.aic:.3f}" in found.as_text() and "lambda[lead]" in found.as_latex()
    smooth = BoxCoxElliptical.from_formula("lead ~ s(age)", DATA, **LOG_NORMAL).fit()
    assert_allclose(smooth.summary2().tables[2]["edf"], smooth.edf)


def test_summary_col(joint, independent):
    fits, info = [joint, independent, OLS.fit()], {"AIC": lambda res: f"{res.aic:.1f}"}
    table = summary_col(fits, model_names=["t", "ind", "ols"], info_dict=info).tables[0]
    assert table.loc["lead:age", "ind"] == f"{independent.params['lead:age']:.4f}"
    assert table.loc["AIC"].tolist() == [f"{res.aic:.1f}" for res in fits]


def test_info_criteria():
    res, jacobian = MODEL.fit(), 2 * np.log(DATA["lead"]).sum()
    for crit in "aic", "bic", "aicc", "hqic":
        # Least squares does not count its variance.
        assert_allclose(res.info_criteria(crit), OLS.fit().info_criteria(crit, 1) + jacobian)
    assert_allclose(res.info_criteria("AIC", dk_params=2), res.aic + 4)
    with pytest.raises(ValueError, match="'hqic'"):
        res.info_criteria("dic")


def test_influence_is_that_of_least_squares():
    res, theirs = MODEL.fit(), OLS.fit().get_influence()
    ours, left = res.get_influence(), 1 - theirs.hat_matrix_diag
    assert_allclose(ours.hat_matrix_diag, theirs.hat_matrix_diag)
    assert_allclose(ours.d_params[:, :3] / left[:, None], theirs.dfbeta, atol=1e-7)
    assert_allclose(ours.resid_studentized, theirs.resid_studentized_internal * np.sqrt(400 / 397))
    assert_allclose(ours.d_fittedvalues_scaled / left, theirs.dffits_internal[0], rtol=0.01)
    assert_allclose(ours.cooks_distance[0], diagnostics.cooks_distance(res))
    assert len(ours.plot_index(threshold=0.01, ax=Figure().subplots()).axes) == 1
    assert len(ours.plot_influence(ax=Figure().subplots()).axes) == 1


def test_influence_foretells_a_refit(joint):
    found = joint.get_influence()
    row = np.argsort(found.cooks_distance[0])[-20]
    without = BoxCoxElliptical.from_formula("lead + selenium ~ age", DATA.drop(index=row)).fit()
    assert_allclose((found.params_one[row] - without.params) / joint.bse, 0, atol=0.01)
    change = joint.predict(DATA[row : row + 1]) - without.predict(DATA[row : row + 1])
    assert_allclose(found.d_fittedvalues[row], change.iloc[0], rtol=0.1)
    assert found.summary_frame().shape == (400, len(joint.params) + 5)


def test_some_intervals_and_the_name_of_a_prediction(joint):
    whole = joint.conf_int()
    for cols in [1, 3], ["lead:age", "selenium:age"], whole.index.str.endswith("age"):
        assert_frame_equal(joint.conf_int(cols=cols), whole.iloc[[1, 3]])
    found = joint.get_prediction(DATA[:3])
    assert_frame_equal(found.predicted_mean, joint.predict(DATA[:3]))
    assert_frame_equal(found.se_mean, found.se)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA[["a", "b"]].to_numpy()}},
    ],
)
def test_robust_errors_against_least_squares(options):
    ours, theirs = MODEL.fit(**options), OLS.fit(**options)
    assert_allclose(ours.bse[:3], theirs.bse * np.sqrt(397 / 396), rtol=1e-6)


@pytest.mark.parametrize("groups", [["a", "b"], DATA[["a", "b"]], (DATA["a"], DATA["b"])])
def test_two_way_clusters(groups):
    res = MODEL.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    expected = sandwich.cov_cluster_2groups(res, DATA[["a", "b"]].to_numpy(), use_correction=False)[
        0
    ]
    assert_allclose(res.cov_params(), expected, rtol=1e-5)
    assert res.df_resid_inference == 36


def test_patsys_constraints(joint):
    expected = joint.t_test("df - 2 * lead:age = 3").tvalue
    for names in joint.model.exog_names, ["df", "lead:age"]:
        constraint = patsy.DesignInfo(names).linear_constraint("df - 2 * lead:age = 3")
        assert_allclose(joint.t_test(constraint).tvalue, expected)
        assert_allclose(joint.wald_test(constraint).statistic, expected**2)


def test_names_from_dmatrices():
    res = BoxCoxElliptical(*patsy.dmatrices("lead ~ age + sex", DATA), **LOG_NORMAL).fit()
    assert res.model.exog_names == MODEL.exog_names
    assert_allclose(res.predict([[1, 1, 40]]), MODEL.fit().predict({"sex": "Male", "age": [40]}))


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:statsmodels", "ignore::FutureWarning:statsmodels"
)
def test_mice_pools_by_rubins_rules():
    data = DATA[["lead", "age", "selenium"]].assign(age=DATA["age"].mask(DATA["b"] < 5))
    analysis = mice.MICE("lead ~ age", BoxCoxElliptical, mice.MICEData(data), init_kwds=LOG_NORMAL)
    pooled, fits = analysis.fit(1, 3), analysis.results_list
    params, errors = (pd.DataFrame([getattr(f, x) for f in fits]) for x in ("params", "bse"))
    assert_allclose(pooled.params, params.mean())
    assert_allclose(pooled.bse**2, (errors**2).mean() + 4 / 3 * params.var())
    assert "lead:age" in str(pooled.summary())


@pytest.mark.parametrize(
    ("which", "q"), [("quantile", [0.1, 0.9]), ("median", None), ("shape", None)]
)
def test_independent_fits_predict_with_intervals(independent, which, q):
    found = independent.get_prediction(DATA[:3], which, q)
    assert_frame_equal(found.predicted, independent.predict(DATA[:3], which, q))
    alone = (BoxCoxElliptical.from_formula(f"{y} ~ age", DATA).fit() for y in ("lead", "selenium"))
    expected = np.hstack([res.get_prediction(DATA[:3], which, q).summary_frame() for res in alone])
    assert_allclose(found.summary_frame(), expected, rtol=1e-4)


SANDWICHES = [
    lambda res: sandwich.cov_white_simple(res),
    lambda res: sandwich.cov_hac(res),
    lambda res: sandwich.cov_cluster(res, DATA["b"].to_numpy()),
    lambda res: sandwich.cov_cluster_2groups(res, DATA[["a", "b"]].to_numpy()),
    lambda res: sandwich.cov_nw_panel(res, 1, [(0, 200), (200, 400)]),
    lambda res: sandwich.cov_nw_groupsum(res, 1, DATA["a"].to_numpy()),
]


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("lead ~ s(age)", LOG_NORMAL, "penalty"),
        ("lead ~ age", LOG_NORMAL | {"dispersion": "~ s(age)"}, "penalty"),
        ("lead ~ age + re(b)", LOG_NORMAL, "penalty"),
        ("lead ~ 1", {"family": bcell.families.PowerExponential(0.5), "lmbda": 0}, "cusp"),
        ("I(b + 20) ~ 1", {"lmbda": 0}, "limit of 'df'"),
    ],
)
def test_sandwich_functions_refuse_a_fit_that_is_not_regular(formula, options, cause):
    res = BoxCoxElliptical.from_formula(formula, DATA, **options).fit()
    for covariance in SANDWICHES:
        with pytest.raises(ValueError, match=f"{cause}.*cov_type"):
            covariance(res)


def test_sandwich_functions_refuse_the_ridge():
    y = np.random.default_rng(0).exponential(size=400)
    with pytest.warns(bcell.BoundaryWarning):
        res = BoxCoxElliptical(y, pd.DataFrame({"one": 1, "age": DATA["age"]}), lmbda=1).fit()
    with pytest.raises(ValueError, match=r"infinite dispersion.*cov_type"):
        sandwich.cov_white_simple(res)


@pytest.mark.parametrize("options", [{"weights": "age"}, {"zeros": "~ age"}, {"censor_below": 0.5}])
def test_sandwich_functions_agree_with_cov_type(options):
    data = DATA.assign(lead=DATA["lead"] * (DATA["b"] > 5)) if "zeros" in options else DATA
    model = BoxCoxElliptical.from_formula("lead ~ age", data, family="normal", **options)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": "a"})
    assert_allclose(sandwich.cov_cluster(res, DATA["a"].to_numpy()), res.cov_params(), rtol=1e-4)


def test_the_sandwiches_of_least_squares_name_cov_type():
    for covariance in sandwich.cov_hc0, sandwich.cov_hc1:
        with pytest.raises(AttributeError, match="cov_type"):
            covariance(MODEL.fit())


def drawn(influence, *args, **options):
    """Return the heights of each set of points in an index plot, and its labels."""
    (ax,) = influence.plot_index(*args, ax=Figure().subplots(), **options).axes
    return [points.get_offsets()[:, 1] for points in ax.collections], [
        t.get_text() for t in ax.texts
    ]


def test_index_plots(joint):
    res = MODEL.fit()
    found = res.get_influence()
    for name, idx, expected in [
        ("resid", None, res.resid["lead"]),
        ("cooks", None, diagnostics.cooks_distance(res)),
        ("leverage", None, OLS.fit().get_influence().hat_matrix_diag),
        ("resid_studentized", None, found.resid_studentized),
        ("d_fittedvalues", None, found.d_fittedvalues),
        ("dfbeta", 2, found.dfbetas[:, 2]),
        ("d_params", "lead:age", found.d_params[:, 2]),
    ]:
        assert_allclose(drawn(found, name, idx=idx)[0], [expected])
    far = DATA.index[res.resid["lead"].abs() > 2.5]
    assert drawn(found, "resid", threshold=2.5)[1] == [str(label) for label in far]
    assert len(drawn(found)[1]) == 5
    assert len(drawn(found, threshold="all")[1]) == 400
    assert_allclose(drawn(joint.get_influence(), "resid")[0], joint.resid.T)
    assert_allclose(drawn(joint.get_influence(), "resid", idx=1)[0], [joint.resid["selenium"]])


def test_influence_plots_name_what_they_cannot_draw():
    found = MODEL.fit().get_influence()
    for job, name in [
        (lambda: found.plot_index("residuals"), "y_var"),
        (lambda: found.plot_index("dfbeta", idx=9), "idx"),
        (lambda: found.plot_influence(external=True), "external"),
        (lambda: found.plot_influence(criterion="dffits"), "criterion"),
    ]:
        with pytest.raises(ValueError, match=name):
            job()


def test_an_object_column_of_integers_is_a_slope_here_and_a_factor_there():
    data = DATA.assign(visit=(DATA["b"] % 3).astype(object))
    assert "lead:visit" in BoxCoxElliptical.from_formula("lead ~ visit", data).exog_names
    assert "visit[T.2]" in smf.ols("lead ~ visit", data).exog_names
