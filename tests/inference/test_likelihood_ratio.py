"""Likelihood-ratio tests and profiles."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning

import bcell
from bcell import BoxCoxElliptical, families

LOGNORMAL = {"family": "normal", "lmbda": 0}
DROP = stats.chi2.ppf(0.95, 1) / 2


@pytest.fixture(scope="module")
def metals():
    return bcell.datasets.load_metals()[:300]


@pytest.fixture(scope="module")
def fit(metals):
    return lambda formula, **kw: BoxCoxElliptical.from_formula(formula, metals, **kw).fit()


@pytest.fixture(scope="module")
def light():
    """A sample with lighter tails than the log-normal's."""
    return np.exp(np.random.default_rng(0).beta(4, 4, 200))


def test_against_least_squares(fit, metals):
    ours = [fit(f"lead ~ {x}", **LOGNORMAL) for x in ("age + sex", "age", "1")]
    theirs = [smf.ols(f"np.log(lead) ~ {x}", metals).fit() for x in ("age + sex", "age", "1")]
    assert_allclose(ours[0].compare_lr_test(ours[1]), theirs[0].compare_lr_test(theirs[1]))
    assert_allclose([ours[0].llr, ours[0].llr_pvalue], theirs[0].compare_lr_test(theirs[2])[:2])
    assert_allclose(ours[0].llnull, theirs[2].llf - np.log(metals["lead"]).sum())
    assert ours[2].llr == 0 and np.isnan(ours[2].llr_pvalue)


def test_the_null_model_keeps_all_but_the_slopes(fit, metals):
    same = {"offset": 0.01 * metals["age"], "lmbda": [None, 0]}
    res = fit("lead + selenium ~ sex", dispersion="~ sex", **same)
    null = fit("lead + selenium ~ 1", **same)
    assert_allclose([res.llr, res.llr_pvalue, 4], res.compare_lr_test(null), rtol=1e-6)


def test_association(fit, metals):
    full = fit("lead + selenium ~ 1", **LOGNORMAL)
    test = full.compare_lr_test(fit("selenium + lead ~ 1", diagonal=True, **LOGNORMAL))
    r = stats.pearsonr(np.log(metals["lead"]), np.log(metals["selenium"]))[0]
    assert_allclose(test[0], -300 * np.log(1 - r**2), rtol=1e-6)


@pytest.mark.parametrize(("family", "share"), [("t", 0.5), ("slash", 0.5), ("powerexp", 1)])
def test_normal_tails(fit, family, share):
    full, normal = fit("selenium ~ 1", family=family, lmbda=0), fit("selenium ~ 1", **LOGNORMAL)
    statistic, p_value, df = full.compare_lr_test(normal)
    assert statistic > 1 and df == 1
    assert_allclose(p_value, share * stats.chi2.sf(2 * (full.llf - normal.llf), 1))


def test_the_mixture_with_other_restrictions(fit):
    full = fit("selenium ~ sex", lmbda=0)
    statistic, p_value, df = full.compare_lr_test(fit("selenium ~ 1", **LOGNORMAL))
    assert df == 2
    assert_allclose(p_value, stats.chi2.sf(statistic, [1, 2]).mean())
    inside = fit("selenium ~ sex", lmbda=0, family=families.StudentT(3))
    statistic, p_value, _ = full.compare_lr_test(inside)
    assert_allclose(p_value, stats.chi2.sf(statistic, 1))


def test_a_fit_at_the_normal_limit(light):
    t = BoxCoxElliptical(light, lmbda=0).fit()
    assert t.compare_lr_test(BoxCoxElliptical(light, **LOGNORMAL).fit()) == (0, 1, 1)
    lower, upper = t.profile_interval("df")
    held = BoxCoxElliptical(light, lmbda=0, family=families.StudentT(lower)).fit()
    assert_allclose(t.llf - held.llf, DROP, atol=1e-3)
    assert upper == t.profile("df")["value"].iloc[-1] == np.inf


def test_fits_that_are_not_nested(fit, metals):
    full = fit("lead ~ age", family="normal", lmbda=0.5)
    for other, message in [
        (fit("lead ~ sex", family="normal", lmbda=0.5), "covariates for 'lead'"),
        (fit("lead ~ 1", **LOGNORMAL), "holds lambda"),
        (fit("lead ~ 1", family=families.StudentT(4), lmbda=0.5), "not a case of"),
        (fit("lead ~ 1", family="normal", lmbda=0.5, offset=np.log(metals["age"])), "offsets"),
        (fit("lead ~ I(2 * age)", family="normal", lmbda=0.5), "same model"),
        (fit("selenium ~ 1", **LOGNORMAL), "different data"),
        (fit("lead ~ 1", subset=metals["age"] > 30, **LOGNORMAL), "different data"),
    ]:
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(other)
    with pytest.raises(TypeError, match="diagonal=True"):
        full.compare_lr_test(full.model)


def test_what_is_not_a_likelihood_or_not_its_maximum(fit):
    weighted = fit("lead ~ sex", weights="age")
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        weighted.compare_lr_test(fit("lead ~ 1", weights="age"))
    with pytest.raises(ValueError, match="pseudo-likelihood"):
        weighted.profile_interval("df")
    model, null = fit("lead ~ sex").model, fit("lead ~ 1")
    with pytest.warns(InvalidTestWarning, match="HC0"):
        model.fit(cov_type="HC0").compare_lr_test(null)
    with pytest.warns(ConvergenceWarning):
        early = model.fit(maxiter=1)
    with pytest.raises(ValueError, match="did not converge"):
        early.compare_lr_test(null)
    assert np.isnan(early.llr_pvalue)


def test_profile_of_lambda_against_scipy(metals):
    # Selenium varies so little that truncation is nil, which leaves Box and Cox's own profile.
    y = metals["selenium"].to_numpy()
    res = BoxCoxElliptical(metals["selenium"], family="normal").fit()
    assert_allclose(res.profile_interval("lambda[selenium]"), stats.boxcox(y, alpha=0.05)[2], 1e-3)
    table = res.profile("lambda[selenium]", [0.5, -1, 0])
    expected = np.array([stats.boxcox_llf(value, y) for value in (0.5, -1, 0)])
    assert_allclose(table["llf"], expected - 150 * (1 + np.log(2 * np.pi)), atol=1e-4)


@pytest.mark.parametrize("family", [families.StudentT, families.Slash, families.PowerExponential])
def test_profile_interval_of_a_shape(fit, family):
    res = fit("selenium ~ 1", family=family(), lmbda=0)
    ends = res.profile_interval(family.shapes[0].name)
    assert ends[0] < res.params.iloc[-1] < ends[1]
    for end in ends:
        held = fit("selenium ~ 1", family=family(end), lmbda=0)
        assert_allclose(res.llf - held.llf, DROP, atol=1e-3)


def test_profile_on_the_ridge():
    y = pd.read_csv(Path(__file__).parents[1] / "data" / "ridge.csv")["a"]
    with pytest.warns(bcell.BoundaryWarning):
        res = BoxCoxElliptical(y, family="normal").fit()
        ends = res.profile_interval("lambda[a]")
        drops = [res.llf - BoxCoxElliptical(y, family="normal", lmbda=x).fit().llf for x in ends]
    assert_allclose(drops, DROP, atol=1e-3)


def test_what_cannot_be_profiled(fit):
    res = fit("lead ~ age", lmbda=0)
    with pytest.raises(ValueError, match="only a lambda or a shape"):
        res.profile("lead:age")
    with pytest.raises(ValueError, match="no free parameter"):
        res.profile("lambda[lead]")
    with pytest.raises(ValueError, match="positive"):
        res.profile("df", [-1])


def test_an_interval_reaches_a_mode_beyond_a_deep_valley():
    y = bcell.datasets.load_diet()["protein"][100:200]
    res = BoxCoxElliptical(y).fit()
    with pytest.warns(UserWarning, match="separate modes"):
        lower, upper = res.profile_interval("lambda[protein]")
    with pytest.warns(bcell.BoundaryWarning):
        held = [BoxCoxElliptical(y, lmbda=x).fit().llf for x in (lower, upper, -1)]
    assert lower < -1 < res.params["lambda[protein]"] < upper
    assert_allclose(res.llf - np.array(held[:2]), DROP, atol=1e-3)
    assert res.llf - held[2] > 2 * DROP
