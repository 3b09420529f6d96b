"""Standard errors and intervals of predictions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from bcell import BoundaryWarning, BoxCoxElliptical, datasets
from bcell._prediction.uncertainty import delta_method


def natural_errors(res, exog, **keywords):
    """The delta method in the public parameters, which shares no step with the library's."""

    def predict(params):
        return np.ravel(res.model.predict(params, exog, **keywords))

    slopes = approx_fprime(np.asarray(res.params), predict, 2e-5, centered=True)
    slopes = slopes.reshape(-1, len(res.params))
    return np.sqrt(np.diag(slopes @ np.asarray(res.cov_params()) @ slopes.T))


@pytest.mark.parametrize("given", [None, "a"])
def test_lognormal_errors_have_a_closed_form(lognormal, table, new, given):
    both = new.assign(a=[1.0, 3.0, 9.0])
    ols = smf.ols("np.log(b) ~ x" + " + np.log(a)" * bool(given), table).fit()
    n, z, variance = ols.nobs, stats.norm.ppf(0.9), ols.ssr / ols.nobs
    centre = ols.predict(both).to_numpy() + z * np.sqrt(variance)
    error = np.sqrt(
        ols.get_prediction(both).var_pred_mean * ols.df_resid / n + z * z * variance / 2 / n
    )
    found = lognormal.get_prediction(both, "quantile", 0.9, given=given)
    frame = found.summary_frame(alpha=0.1)
    reach = stats.norm.isf(0.05) * error
    expected = [
        np.exp(centre),
        np.exp(centre) * error,
        np.exp(centre - reach),
        np.exp(centre + reach),
    ]
    assert_allclose((frame if given else frame["b"]).T, expected, rtol=1e-5)
    assert_allclose(found.se["b"], expected[1], rtol=1e-5)
    assert_allclose(found.conf_int(0.1).iloc[:, -2:].T, expected[2:], rtol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"which": "quantile", "q": [0.05, 0.9]},
        {"which": "mu"},
        {"which": "quantile", "q": 0.8, "given": {"a": [1, 3, 9]}},
    ],
)
def test_errors_carry_every_parameter(varying, new, keywords):
    found = varying.get_prediction(new, **keywords)
    assert_allclose(np.ravel(found.se), natural_errors(varying, new, **keywords), rtol=1e-4)


def test_errors_of_a_trimmed_mean(table, new):
    res = BoxCoxElliptical.from_formula("b ~ x", table, dispersion="~ x").fit()
    keywords = {"which": "mean", "trim": 0.95}
    found = res.get_prediction(new, **keywords)
    assert_allclose(np.ravel(found.se), natural_errors(res, new, **keywords), rtol=1e-4)


def test_errors_in_every_family(family, table, new):
    res = BoxCoxElliptical.from_formula("a ~ x", table, family=family, lmbda=0.5).fit(
        cov_type="HC0"
    )
    keywords = {"which": "quantile", "q": 0.9}
    found = res.get_prediction(new, **keywords)
    assert_allclose(np.ravel(found.se), natural_errors(res, new, **keywords), rtol=1e-4)


def test_errors_without_an_intercept(table, new):
    res = BoxCoxElliptical.from_formula("a ~ 0 + I(x + 2)", table, family="powerexp").fit()
    assert_allclose(np.ravel(res.get_prediction(new).se), natural_errors(res, new), rtol=1e-4)


def test_infinite_df_gives_the_normal_errors():
    y = np.exp(0.2 * stats.norm.ppf(np.linspace(0.02, 0.98, 150)))
    t, normal = (BoxCoxElliptical(y, family=name).fit() for name in ("t", "normal"))
    assert t.at_boundary == ["df"]
    errors = [res.get_prediction(which="quantile", q=0.9).se for res in (t, normal)]
    assert_allclose(*errors, rtol=1e-4)


def test_errors_on_the_ridge_are_those_of_the_limiting_law():
    # In the limit, (y / nu) ** lambda is half-normal.
    y = 10 * stats.gamma.ppf((np.arange(200) + 0.5) / 200, 0.5) ** -0.7
    with pytest.warns(BoundaryWarning):
        res = BoxCoxElliptical(y, family="normal").fit()
    lmbda = res.lmbda[0]
    best = np.array([np.log(np.mean(y**lmbda * y**lmbda)) / (2 * lmbda), lmbda])

    def loglike(at):
        power = (y / np.exp(at[0])) ** at[1]
        return np.sum(stats.halfnorm.logpdf(power) + np.log(-at[1] * power / y))

    def quantile(at):
        return np.exp(at[0]) * stats.halfnorm.isf(0.9) ** (1 / at[1])

    slope = approx_fprime(best, quantile, centered=True).ravel()
    error = np.sqrt(slope @ np.linalg.solve(-approx_hess(best, loglike), slope))
    found = res.get_prediction(which="quantile", q=0.9)
    assert_allclose(found.predicted, quantile(best), rtol=1e-5)
    assert_allclose(found.se, error, rtol=1e-3)
    mu = res.get_prediction(which="mu")
    assert np.isinf(mu.predicted).all() and np.isnan(mu.se).all()
    half = (y / np.exp(best[0])) ** lmbda
    assert_allclose(res.resid[:, 0], stats.norm.isf(stats.halfnorm.cdf(half)), atol=1e-4)
    assert_allclose(
        res.joint_score()["pvalue"], 1 - np.abs(1 - 2 * stats.halfnorm.sf(half)), atol=2e-5
    )


def test_many_rows_agree_with_few(varying, table, monkeypatch):
    few = varying.get_prediction(table[36:40], "quantile", 0.9).se
    monkeypatch.setattr(delta_method, "_MOST_ENTRIES", 600)
    assert_allclose(varying.get_prediction(table[:40], "quantile", 0.9).se[36:], few, rtol=1e-4)


def test_units_do_not_matter():
    growth = datasets.load_growth()[:300]
    shares = []
    for unit in (1, 1e8):
        data = growth.assign(height=growth["height"] * unit, age=growth["age"] / unit)
        with pytest.warns(BoundaryWarning, match="higher by 35"):
            res = BoxCoxElliptical.from_formula("height ~ age", data, dispersion="~ age").fit()
        shares.append(res.get_prediction({"age": 9 / unit}, "quantile", 0.97).se / unit)
    assert_allclose(*shares, rtol=1e-4)


def test_a_fit_without_errors_gives_none(table, new):
    res = BoxCoxElliptical.from_formula("a ~ x", table, family="normal").fit(skip_hessian=True)
    found = res.get_prediction(new)
    assert found.se.isna().all(axis=None) and found.predicted.notna().all(axis=None)
