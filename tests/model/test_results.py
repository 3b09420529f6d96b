"""The attributes of a fit, and its Wald tests."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical, families


@pytest.fixture(scope="module")
def metals():
    table = bcell.datasets.load_metals()[:400]
    return table.assign(group=np.array(list("abc"))[np.arange(400) % 3], site=np.arange(400) // 8)


@pytest.fixture(scope="module")
def fit(metals):
    return BoxCoxElliptical.from_formula("lead + selenium ~ age + sex", metals).fit()


@pytest.fixture(scope="module")
def lognormal(metals):
    model = BoxCoxElliptical.from_formula("lead ~ age + group", metals, family="normal", lmbda=0)
    return model.fit()


@pytest.fixture(scope="module")
def ols(metals):
    """Least squares on the logs, with the variance of maximum likelihood."""
    model = smf.ols("np.log(lead) ~ age + group", metals)
    return model.fit(cov_type="fixed scale", cov_kwds={"scale": model.fit().ssr / 400}, use_t=False)


@pytest.fixture(scope="module")
def ridge():
    y = pd.read_csv(Path(__file__).parents[1] / "data" / "ridge.csv")["a"]
    with pytest.warns(bcell.BoundaryWarning):
        return BoxCoxElliptical(y, family="normal").fit()


def test_importing_needs_no_extra():
    code = "import sys, bcell; print(*{'matplotlib', 'dask', 'distributed'} & set(sys.modules))"
    root = Path(bcell.__file__).parents[1]
    assert not subprocess.check_output([sys.executable, "-c", code], cwd=root).strip()


def test_exports():
    assert set(bcell.__all__) == {
        *("BoxCoxElliptical", "BoxCoxEllipticalResults", "BoundaryWarning", "__version__"),
        *("BoxCoxEllipticalDistribution", "TruncatedEllipticalDistribution"),
        *("fit_candidates", "compare", "cross_validate", "load", "from_state"),
        *("families", "datasets", "transform", "diagnostics", "resampling", "plots"),
    }
    assert all(hasattr(bcell, name) for name in bcell.__all__)


def test_against_least_squares(lognormal, ols, metals):
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(lognormal, name)[:4], getattr(ols, name), rtol=1e-4)
    assert_allclose(lognormal.conf_int(0.1)[:4], ols.conf_int(0.1), rtol=1e-4)
    assert_allclose(lognormal.llf, ols.llf - np.log(metals["lead"]).sum())
    assert (lognormal.df_model, lognormal.df_resid) == (ols.df_model, ols.df_resid - 1)


@pytest.mark.parametrize(
    ("keywords", "count", "slopes"),
    [
        ({}, 10, 2),
        ({"lmbda": [0, None], "family": families.StudentT(5)}, 8, 2),
        ({"lmbda": 0, "family": "normal", "diagonal": True, "dispersion": "~ sex"}, 8, 4),
    ],
)
def test_criteria_count_the_free_parameters(metals, keywords, count, slopes):
    res = BoxCoxElliptical.from_formula("lead + selenium ~ age", metals, **keywords).fit()
    assert (len(res.params), res.df_model, res.df_resid) == (count, slopes, 400 - count)
    assert_allclose([res.aic, res.bic], np.array([2, np.log(400)]) * count - 2 * res.llf)


def test_estimates_in_their_own_shapes(metals):
    formulas = ["lead ~ age", "selenium ~ sex"]
    res = BoxCoxElliptical.from_formula(formulas, metals, lmbda={"selenium": 0.5}).fit()
    assert res.coef.loc["age"].tolist() == [res.params["lead:age"], 0]
    assert res.coef.loc["sex[T.Male]"].tolist() == [0, res.params["selenium:sex[T.Male]"]]
    assert_allclose(res.lmbda, [res.params["lambda[lead]"], 0.5])
    assert res.dispersion.loc["selenium", "lead"] == res.params["dispersion[lead,selenium]"]
    sd = np.sqrt(np.diag(res.dispersion))
    assert_allclose(res.correlation, res.dispersion / np.outer(sd, sd))
    assert res.family == families.StudentT(res.params["df"])


def test_arrays_in_arrays_out(metals):
    res = BoxCoxElliptical(metals[["lead", "selenium"]].to_numpy(), family="normal").fit()
    values = [res.params, res.bse, res.pvalues, res.conf_int(), res.cov_params()]
    assert {type(v) for v in [*values, res.coef, res.lmbda, res.dispersion]} == {np.ndarray}


def test_a_caller_cannot_change_the_fit(fit):
    for name in ("params", "bse", "lmbda", "dispersion", "correlation", "coef"):
        before, handed = getattr(fit, name).copy(), getattr(fit, name)
        handed.iloc[0] = 9.0
        assert getattr(fit, name).equals(before)


def test_covariances(fit):
    scores, inverse = fit.score_obsv, np.linalg.inv(-fit.hessv)
    assert_allclose(fit.cov_params(), inverse, rtol=1e-3, atol=1e-10)
    assert_allclose(fit.bsejac**2, np.diag(np.linalg.inv(scores.T @ scores)), rtol=1e-4)
    assert_allclose(fit.bsejhj**2, np.diag(inverse @ scores.T @ scores @ inverse), rtol=1e-4)
    assert_allclose(fit.cov_params(column="df"), fit.bse["df"] ** 2)
    assert_allclose(fit.cov_params(np.eye(12)[:2], scale=2), 2 * fit.cov_params(column=[0, 1]))


def test_everything_inherited_works_or_is_overridden(fit):
    for name in dir(GenericLikelihoodModelResults):
        if not name.startswith("_") and inspect.ismethod(value := getattr(fit, name)):
            assert value.__module__.startswith("bcell"), name
    with pytest.raises(NotImplementedError, match="bootstrap"):
        fit.get_nlfun(np.sum)


def test_t_test_by_name(fit):
    a, b, cov = "lead:age", "selenium:age", fit.cov_params()
    sd = np.sqrt(cov.loc[a, a] + 4 * cov.loc[b, b] - 4 * cov.loc[a, b])
    z = (fit.params[a] - 2 * fit.params[b] - 0.02) / sd
    row = pd.Series({a: 1, b: -2})
    for given in (
        f"{a} = 2 * {b} + 0.02",
        (row.reindex(fit.params.index, fill_value=0).to_numpy(), 0.02),
        (row, 0.02),
    ):
        test = fit.t_test(given)
        assert_allclose(np.ravel(test.statistic), z)
        assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(z)))
    every = fit.t_test(list(fit.params.index))
    assert_allclose(every.tvalue, fit.tvalues)
    assert_allclose(every.conf_int(), fit.conf_int())
    assert len(every.summary_frame()) == 12 and "c11" in str(every)


def test_awkward_names(metals):
    endog = metals[["lead", "selenium"]].set_axis(["1,25 (OH)₂ D", "a-b = c"], axis=1)
    res = BoxCoxElliptical(endog, family="normal").fit()
    assert_allclose(res.t_test(", ".join(res.params.index)).tvalue, res.tvalues)


def test_joint_tests_against_least_squares(lognormal, ols):
    ours, theirs = "lead:group[T.b] = 0, lead:age = 0.02", "group[T.b] = 0, age = 0.02"
    expected = ols.wald_test(theirs, scalar=True)
    for test in (
        lognormal.wald_test(ours),
        lognormal.wald_test({"lead:group[T.b]": 0, "lead:age": 0.02}),
        lognormal.wald_test(ours, cov_p=lognormal.cov_params()),
    ):
        assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue], 1e-4)
    f = expected.statistic / 2
    assert_allclose(lognormal.f_test(ours).pvalue, stats.f.sf(f, 2, 395), rtol=1e-4)
    terms, their_terms = lognormal.wald_test_terms(), ols.wald_test_terms(scalar=True)
    assert_allclose(terms.table, their_terms.table.astype(float), rtol=1e-4)
    assert "lead:group" in str(terms)
    pairs = lognormal.t_test_pairwise("group").result_frame
    assert_allclose(pairs["coef"], [*ols.params[1:3], ols.params.iloc[2] - ols.params.iloc[1]])
    assert list(pairs.index) == ["b-a", "c-a", "c-b"]


def test_clustered_t_inference_against_least_squares(lognormal, metals):
    keywords = {"cov_type": "cluster", "use_t": True}
    keywords["cov_kwds"] = {"groups": metals["site"], "use_correction": False}
    ours = lognormal.model.fit(**keywords)
    theirs = smf.ols("np.log(lead) ~ age + group", metals).fit(**keywords)
    assert_allclose(ours.pvalues[:4], theirs.pvalues, rtol=1e-3)
    assert_allclose(ours.conf_int()[:4], theirs.conf_int(), rtol=1e-4)
    assert_allclose(ours.t_test("lead:age").conf_int(), theirs.t_test("age").conf_int(), rtol=1e-5)


def test_a_repeated_constraint_counts_once(fit):
    with pytest.warns(ValueWarning, match="rank 1"):
        test = fit.wald_test("lead:sex[T.Male] = 0, 2 * lead:sex[T.Male] = 0")
    assert_allclose(test.pvalue, fit.pvalues["lead:sex[T.Male]"])


def test_a_limit_spoils_only_its_own_tests(ridge):
    assert ridge.bse.isna().tolist() == [True, False, True]
    assert_allclose(ridge.t_test("lambda[a] = 0").pvalue, ridge.pvalues["lambda[a]"])
    assert_allclose(ridge.wald_test("lambda[a] = 0").statistic, ridge.tvalues["lambda[a]"] ** 2)
    assert np.isnan(ridge.bsejhj).tolist() == [True, False, True]
    assert np.isnan(ridge.t_test("dispersion[a,a] = 1").pvalue)
    with pytest.raises(ValueError, match=r"no standard error for dispersion\[a,a\]"):
        ridge.wald_test("dispersion[a,a] = 1, lambda[a] = 0")


def test_bad_constraints(fit):
    for given, message in [
        ("age = 0", "The free parameters are: lead:Intercept"),
        ({"age": 0}, "no free parameter 'age'"),
        ([1, 0], "needs 12 columns"),
        ([], "needs 12 columns"),
        (np.zeros(12), "must involve a parameter"),
        ((np.eye(12)[:3], [1, 2]), "3 constraints but 2 values"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.t_test(given)
    with pytest.raises(ValueError, match="names 2 terms"):
        fit.t_test_pairwise("sex")
    with pytest.raises(ValueError, match="no levels"):
        fit.t_test_pairwise("lead:age")
    with pytest.raises(ValueError, match="alpha"):
        fit.conf_int(95)
