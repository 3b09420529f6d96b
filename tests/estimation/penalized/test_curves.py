"""Smooth terms against known curves, typed formulas and SciPy's smoothing spline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels import datasets
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell import BoxCoxElliptical, diagnostics

GRID = np.linspace(0, 1, 41)


def log_mu(res, **columns):
    return np.log(np.ravel(res.predict(columns, "mu")))


def basis_and_penalties(res):
    """The design of mu, and each penalty's weights on its columns."""
    (smooth,) = res._fit.problem.schema.location[0].smooths
    return res.model.exog, np.pad(smooth.penalties, ((0, 0), (1, 0)))


def test_a_log_normal_smooth_is_the_typed_reml_fit(lognormal, wave):
    res, y = lognormal("y ~ s(x)"), np.log(wave["y"].to_numpy())
    x, penalties = basis_and_penalties(res)

    def solved(logs):
        penalty, prior = np.exp(logs) @ penalties, (np.ptp(logs) / 4) ** 2
        matrix = x.T @ x + np.diag(penalty)
        beta, free = np.linalg.solve(matrix, x.T @ y), len(y) - np.sum(penalty == 0)
        variance = (np.sum((y - x @ beta) ** 2) + penalty @ beta**2) / free
        logs = np.linalg.slogdet(matrix)[1] - np.log(penalty[penalty > 0]).sum()
        return free * np.log(variance) + logs + prior, beta, variance, matrix

    best = optimize.minimize(lambda t: solved(t)[0], [3.0, 3.0], method="Nelder-Mead")
    _, beta, variance, matrix = solved(best.x)
    assert_allclose(np.log(res.fittedvalues["y"]), x @ beta, atol=1e-3)
    assert_allclose(res.dispersion.iloc[0, 0], variance, rtol=1e-3)
    edf = np.trace(np.linalg.solve(matrix, x.T @ x))
    assert_allclose(res.edf["y:s(x)"], edf - 1, atol=0.05)
    llf = stats.lognorm(np.sqrt(variance), scale=np.exp(x @ beta)).logpdf(wave["y"]).sum()
    expected = [llf, 2 * (edf + 1 - llf), np.log(600) * (edf + 1) - 2 * llf]
    assert_allclose([res.llf, res.aic, res.bic], expected, atol=0.3)

    # The band is the posterior one, a little wider for the uncertain smoothness.
    known = np.sqrt(variance * np.einsum("nk,kn->n", x, np.linalg.solve(matrix, x.T)))
    band = res.get_prediction(which="mu")
    ratios = np.ravel(band.se / band.predicted) / known
    assert ratios.min() > 0.99 and 1 < ratios.mean() < 1.1


def test_every_parameter_follows_its_curve(lms, skewed):
    assert lms.converged
    for which in "mu", "scale", "lmbda":
        band = lms.get_prediction(which=which).summary_frame(alpha=0.01)
        truth = skewed[which].to_numpy()
        assert np.mean((band["ci_lower"] < truth) & (truth < band["ci_upper"])) > 0.9, which
    assert (lms.wald_test_terms(scalar=True).table["pvalue"].filter(like="s(x)") < 0.01).all()
    parts = (np.ravel(lms.predict(which=which)) for which in ("mu", "scale", "lmbda"))
    (mu, scale, lmbda), y = parts, skewed["y"].to_numpy()
    typed = stats.norm(0, scale).logpdf(special.boxcox(y / mu, lmbda)) + lmbda * np.log(y / mu)
    typed -= np.log(y) + special.log_ndtr(1 / (scale * np.abs(lmbda)))
    assert_allclose(lms.llf, typed.sum(), rtol=1e-10)


def test_a_straight_term_beside_lambdas_smooth_is_not_shrunk():
    rng = np.random.default_rng(0)
    x = rng.random(3000)
    data = {"x": x, "y": 100 * special.inv_boxcox(0.04 * rng.standard_normal(3000), 10 * x - 5)}
    shrunk, free, line = (
        BoxCoxElliptical.from_formula("y ~ 1", data, family="normal", lmbda=formula).fit()
        for formula in ("~ s(x)", "~ x + s(x)", "~ x")
    )
    # The normal prior's precision is added to the slope's.
    slope, error = (x.std() * own["lambda[y]:x"] for own in (line.params, line.bse))
    expected = slope / (1 + (error / 0.3) ** 2)
    assert_allclose(shrunk.params["lambda[y]:s(x)[0]"], expected, rtol=0.1)
    assert_allclose(free.params["lambda[y]:x"], line.params["lambda[y]:x"], rtol=0.02)


def test_the_joint_chart_covers_in_each_range_of_age(chart, girls):
    ranges = pd.cut(girls["age"], [1, 7, 13, 19])
    table = diagnostics.coverage(chart, [0.03, 0.5, 0.97], by=ranges, alpha=0.01)
    assert table["nominal"].between(table["ci_lower"], table["ci_upper"]).all()
    z = chart.resid
    for age in 3, 10, 17:
        near = (girls["age"] - age).abs() <= 1
        found = np.ravel(chart.predict({"age": [age]}, "correlation"))
        assert_allclose(found, z[near].corr().iloc[0, 1], atol=0.08)


def test_the_test_of_a_smooth_without_effect_is_about_uniform(lognormal, wave):
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        res = lognormal("y ~ s(x)", wave[:200].assign(y=rng.lognormal(size=200)))
        test = res.wald_test_terms(scalar=True).table.loc["y:s(x)"]
        found.append([res.edf.iloc[0], test["pvalue"]])
    edf, pvalues = np.transpose(found)
    assert 1 <= np.median(edf) < 2 and stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize("df", [1, 2.5, 9])
def test_fixed_degrees_of_freedom(lognormal, wave, df):
    res = lognormal(f"y ~ s(z, df={df})", dispersion="~ s(x, df=3)")
    assert_allclose(res.edf, [df, 3], atol=0.01)
    if df == 1:
        line = lognormal("y ~ z", dispersion="~ s(x, df=3)")
        assert_allclose(res.fittedvalues, line.fittedvalues, rtol=1e-3)


def test_by_gives_each_level_its_own_curve(lognormal, wave):
    truth = np.where(wave["g"] == "u", np.sin(6 * wave["x"]), 2 + wave["x"])
    res = lognormal("y ~ s(x, by=g)", wave.assign(y=np.exp(truth + wave["noise"])))
    assert np.abs(np.log(res.fittedvalues["y"]) - truth).mean() < 0.03
    assert res.edf["y:s(x, by=g)[u]"] > 5 and res.edf["y:s(x, by=g)[v]"] < 2.5


def test_cyclic(lognormal, wave):
    res = lognormal("y ~ s(h, cyclic=24)", wave.assign(h=24 * wave["x"]))
    at = np.array([-0.01, 0, 0.01, 6])
    assert_allclose(log_mu(res, h=at), log_mu(res, h=at + 48), atol=1e-10)
    assert_allclose(*np.diff(log_mu(res, h=at[:3])), rtol=0.01)
    assert_allclose(log_mu(res, h=24 * GRID), 1 + 0.5 * np.sin(2 * np.pi * GRID), atol=0.06)
    with pytest.warns(SpecificationWarning, match="cyclic=12"):
        lognormal("y ~ s(month, cyclic=True)", wave.assign(month=np.resize(range(1, 13), 600)))


@pytest.mark.parametrize(("word", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_monotone(lognormal, wave, word, sign):
    data = wave.assign(y=np.exp(sign * np.minimum(2 * wave["x"], 1) + wave["noise"]))
    fine = np.linspace(0, 1, 2001)
    assert (sign * np.diff(log_mu(lognormal("y ~ s(x)", data), x=fine))).min() < -1e-6
    found = sign * log_mu(lognormal(f"y ~ s(x, monotone='{word}')", data), x=fine)
    assert np.diff(found).min() > -1e-9
    assert np.abs(found - np.minimum(2 * fine, 1)).mean() < 0.03


def test_a_surface(lognormal, wave):
    truth = np.sin(3 * wave["x"]) * np.cos(3 * wave["z"])
    res = lognormal("y ~ s(x, z)", wave.assign(y=np.exp(truth + wave["noise"])))
    assert np.abs(np.log(res.fittedvalues["y"]) - truth).mean() < 0.04


@pytest.mark.parametrize("count", [2, 3, 5])
def test_few_distinct_values_give_their_means(lognormal, wave, count):
    dose = np.resize(np.arange(count), 600)
    logs = 3.0 * (dose % 2) + wave["noise"]
    res = lognormal("y ~ s(dose)", wave.assign(dose=dose, y=np.exp(logs)))
    assert_allclose(log_mu(res, dose=np.arange(count)), logs.groupby(dose).mean(), atol=2e-3)


def test_the_first_months_of_life_need_no_transformation(lognormal):
    rng = np.random.default_rng(0)
    age = np.r_[0, 20 * rng.random(3000) ** 2]
    data = {"age": age, "y": np.exp(0.3 * np.log(age + 0.1) + 0.04 * rng.standard_normal(3001))}
    early = np.array([0.02, 0.1, 0.25, 0.5, 1, 10])
    assert_allclose(
        log_mu(lognormal("y ~ s(age)", data), age=early), 0.3 * np.log(early + 0.1), atol=0.015
    )


def test_units_order_and_a_straight_term_beside_it_change_nothing(lognormal, wave):
    res = lognormal("y ~ s(x)", dispersion="~ s(x)")
    moved = wave.assign(x=2e9 + 1e7 * wave["x"], y=1e-6 * wave["y"])[::-1]
    other = lognormal("y ~ s(x)", moved, dispersion="~ s(x)")
    assert_allclose(1e6 * other.fittedvalues[::-1], res.fittedvalues, rtol=1e-4)
    both = lognormal("y ~ x + s(x)", dispersion="~ s(x)")
    assert_allclose(both.fittedvalues, res.fittedvalues, rtol=1e-3)
    assert lognormal("y ~ s(x)", dispersion="~ s(x)").params.equals(res.params)


def test_frequencies_are_repeated_rows_and_the_size_of_weights_is_nothing(lognormal, wave):
    counts, curve = np.resize([1, 3, 2], 600), {"dispersion": "~ s(x)"}
    one = lognormal("y ~ s(x)", freq_weights=counts, **curve)
    other = lognormal("y ~ s(x)", wave.loc[wave.index.repeat(counts)], **curve)
    small, large = (lognormal("y ~ s(x)", weights=c * counts, **curve) for c in (1, 1000))
    for a, b in (one, other), (small, large):
        bands = (r.get_prediction({"x": GRID}, "quantile", 0.9).summary_frame() for r in (a, b))
        assert_allclose(*bands, rtol=1e-5)
        assert_allclose(a.edf, b.edf, rtol=1e-5)


def test_robust_bands_agree_when_the_model_is_right(lognormal):
    plain, robust = (
        lognormal("y ~ s(x)", fit={"cov_type": kind}).get_prediction({"x": GRID}).se
        for kind in ("nonrobust", "HC0")
    )
    assert_allclose(np.mean(robust / plain), 1, atol=0.08)


def test_every_family_finds_the_curve(family, wave):
    res = BoxCoxElliptical.from_formula("y ~ s(x)", wave, family=family, lmbda=0).fit()
    assert res.converged
    assert np.abs(log_mu(res, x=GRID) - 1 - 0.5 * np.sin(2 * np.pi * GRID)).mean() < 0.03


def test_limits_gaps_and_zeros(lognormal, wave):
    rng, x = np.random.default_rng(2), wave["x"]
    zero = special.expit(-2 + 12 * (x - 0.5) ** 2)
    data = wave.assign(
        b=np.exp(x**2 + wave["noise"] + rng.normal(0, 0.1, 600)).mask(rng.random(600) < 0.3),
        c=np.where(rng.random(600) < zero, 0, rng.lognormal(0, 0.3, 600)),
    )
    options = {"censor_below": {"y": 2}, "missing": "marginalize", "zeros": {"c": "~ s(x)"}}
    res = lognormal("y + b + c ~ s(x)", data, **options)
    found = np.log(res.predict(which="mu"))
    assert np.abs(found["y"] - 1 - 0.5 * np.sin(2 * np.pi * x)).mean() < 0.03
    assert np.abs(found["b"] - x**2).mean() < 0.03
    band = res.get_prediction(which="zero").conf_int()
    assert zero.between(*np.reshape(np.asarray(band), (600, -1, 2))[:, -1].T).mean() > 0.9
    assert_allclose(res.logpdf().sum(), res.llf, rtol=1e-8)


@pytest.mark.parametrize("term", ["s(x, k=4)", "s(x)"])
def test_a_basis_that_is_too_small(lognormal, wave, term):
    data = wave.assign(y=np.exp(np.sin((12 if "k" in term else 90) * wave["x"]) + wave["noise"]))
    with pytest.warns(SpecificationWarning, match="basis of y:s.* too small.* k="):
        lognormal(f"y ~ {term}", data)
    assert lognormal("y ~ s(x, k=70)", data).dispersion.iloc[0, 0] < 0.05


def test_rows_beyond_the_range_are_extrapolated_with_one_warning(lms):
    new = {"x": [0.5, 1 - 1e-6, 1, 1.5, 2, -1]}
    with pytest.warns(ValueWarning, match="3 values.* outside its fitted range, 0 to 1") as caught:
        mu = log_mu(lms, **new)
    assert len(caught) == 1
    assert_allclose(mu[0], log_mu(lms, x=[0.5]), rtol=1e-14)
    assert_allclose(2 * np.diff(mu[2:5]), (mu[2] - mu[1]) * 1e6, rtol=1e-4)
    with pytest.warns(ValueWarning):
        scale = np.ravel(lms.predict(new, "scale"))
    assert_allclose(scale[3:5], scale[2], rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [("sunspots", "SUNACTIVITY ~ s(YEAR)", "normal"), ("star98", "PERSPENK ~ s(LOWINC)", "t")],
)
@pytest.mark.filterwarnings("ignore::bcell.BoundaryWarning")
def test_a_fit_does_not_drift_towards_infinite_dispersion(name, formula, family):
    data, (y, side) = getattr(datasets, name).load_pandas().data, formula.split(" ~")
    data = data[(data[y] > 0) & (data.index % 5 != 1)]
    curves = dict.fromkeys(["dispersion", "lmbda"] + ["shape"] * (family == "t"), "~" + side)
    res = BoxCoxElliptical.from_formula(formula, data, family=family, **curves).fit()
    assert res.converged and res.dispersion.iloc[0, 0] < 16 * np.log(data[y]).var()
    assert stats.kstest(res.resid[y], "norm").pvalue > 0.05


def test_an_isolated_value_of_the_covariate_is_named(lognormal, wave):
    with pytest.warns(SpecificationWarning, match="x has the value -40, far from the others"):
        lognormal("y ~ s(x)", wave.assign(x=wave["x"].mask(wave.index == 9, -40)))


def test_a_wrong_direction_warns(lognormal, wave):
    with pytest.warns(SpecificationWarning, match="run against the direction"):
        lognormal("grouped ~ s(z, monotone='decreasing')")


def test_a_wholly_censored_stretch_is_no_sign_of_a_small_basis(lognormal, wave):
    data = wave.assign(y=np.exp(2 - 5 * wave["x"] + 2 * wave["noise"]))
    found = log_mu(lognormal("y ~ s(x)", data, censor_below=0.5), x=GRID[:20])
    assert_allclose(found, 2 - 5 * GRID[:20], atol=0.12)


def test_a_slope_beside_its_own_smooth_is_no_ratio_of_medians(lognormal):
    assert lognormal("y ~ x + z + s(x)").median_ratios()["exact"].tolist() == [False, True]
