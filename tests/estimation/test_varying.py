"""Covariates in lambda, the shapes and the correlations, against models that have none."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import bcell
from bcell import BoxCoxElliptical, diagnostics, families, plots

NEW = pd.DataFrame({"x": [-0.8, 0.1, 0.9], "a": [8.0, 11, 15], "b": [4.0, 5.5, 4.5]})
EVERYTHING = dict.fromkeys(["dispersion", "lmbda", "shape", "correlation"], "~ x")


def simulate(n, seed=0, df=lambda x: np.exp(1.6 + 0.6 * x)):
    """Return three responses whose every parameter moves with x, by rejection."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, 1))
    lmbda, rho = [0.4, -0.3, 0.1] + x * [0.5, 0.3, 0], np.tanh(0.5 + 0.4 * x)
    base = np.zeros((n, 3))
    while (redo := (base <= 0).any(axis=1)).any():
        z = np.sqrt(rho) * rng.standard_normal((n, 1))
        z = z + np.sqrt(1 - rho) * rng.standard_normal((n, 3))
        z /= np.sqrt(rng.chisquare(df(x)) / df(x))
        base[redo] = (1 + lmbda * 0.25 * np.exp(0.2 * x) * z)[redo]
    y = [10, 5, 2] * np.exp(0.3 * x) * base ** (1 / lmbda)
    table = pd.DataFrame(np.hstack([y, x]), columns=list("abcx"))
    return table.assign(g=np.where(table.x > 0, "high", "low"))


@pytest.fixture(scope="module")
def data():
    return simulate(900)


@pytest.fixture(scope="module")
def res(data):
    return BoxCoxElliptical.from_formula("a + b ~ x", data, **EVERYTHING).fit()


def by_hand(params, x):
    """Return mu, lambda, Sigma and df at one x, as the manual defines them."""

    def slopes(name):
        return np.array([params[name.format(y)] for y in "ab"])

    sd = np.sqrt([params["dispersion[a,a]"], params["dispersion[b,b]"]])
    z = np.arctanh(params["dispersion[a,b]"] / sd.prod()) + params["correlation[a,b]:x"] * x
    sd = sd * np.exp(slopes("dispersion[{}]:x") * x)
    return (
        np.exp(slopes("{}:Intercept") + slopes("{}:x") * x),
        slopes("lambda[{}]") + slopes("lambda[{}]:x") * x,
        np.outer(sd, sd) * [[1, np.tanh(z)], [np.tanh(z), 1]],
        params["df"] * np.exp(params["df:x"] * x),
    )


def law_at(params, x):
    *own, df = by_hand(params, x)
    return bcell.BoxCoxEllipticalDistribution(*own, family=families.StudentT(df))


def test_the_slopes_follow_the_released_parameters(res):
    assert list(res.params.index[9:]) == [
        "df",
        "dispersion[a]:x",
        "dispersion[b]:x",
        "lambda[a]:x",
        "lambda[b]:x",
        "df:x",
        "correlation[a,b]:x",
    ]
    truth = [np.exp(1.6), 0.2, 0.2, 0.5, 0.3, 0.6, 0.4]
    assert (np.abs(res.params[9:] - truth) < 3 * res.bse[9:]).all()
    assert res.df_model == 8


def test_the_density_is_the_papers_at_each_rows_parameters(res):
    for x, y, found in zip(NEW.x, NEW[["a", "b"]].to_numpy(), res.logpdf(NEW), strict=True):
        mu, lmbda, sigma, df = by_hand(res.params, x)
        signed = sigma * np.outer(np.sign(lmbda), np.sign(lmbda))
        options = {"df": df, "maxpts": 200_000, "random_state": 0}
        mass = stats.multivariate_t.cdf(1 / np.abs(lmbda), shape=signed, **options)
        density = stats.multivariate_t.logpdf(special.boxcox(y / mu, lmbda), shape=sigma, df=df)
        expected = density + np.log(y / mu) @ lmbda - np.log(y).sum() - np.log(mass)
        assert_allclose(found, expected, atol=1e-5)
    assert_allclose(res.logpdf(), res.model.loglikeobs(res.params), atol=1e-9)
    assert_allclose(res.logpdf().sum(), res.llf, atol=1e-7)


def test_a_conditional_density_is_the_joint_one_over_its_integral(res):
    row = NEW.iloc[[2]]
    logs = np.log(row.b.item()) + np.linspace(-12, 12, 6001)
    joint = np.exp(res.logpdf(row.loc[[2] * len(logs)].assign(b=np.exp(logs))) + logs)
    expected = res.logpdf(row) - np.log(integrate.simpson(joint, x=logs))
    assert_allclose(res.logpdf(row, given="a"), expected, atol=1e-4)


def test_each_parameter_can_be_predicted(res):
    mu, lmbda, sigma, df = map(np.array, zip(*(by_hand(res.params, x) for x in NEW.x), strict=True))
    sd = np.sqrt(sigma.diagonal(0, 1, 2))
    expected = {"mu": mu, "scale": sd, "lmbda": lmbda, "shape": df[:, None]}
    expected["correlation"] = sigma[:, :1, 1] / sd.prod(axis=1, keepdims=True)
    for which, values in expected.items():
        assert_allclose(res.predict(NEW, which), values, rtol=1e-9, err_msg=which)
    assert list(res.predict(NEW, "correlation")) == ["a,b"]
    assert list(res.predict(NEW, "shape")) == ["df"]


def test_answers_are_those_of_each_rows_frozen_law(res):
    quantiles, scores = res.predict(NEW, "quantile", 0.9), res.zscores(NEW)
    given = res.predict(NEW, "quantile", 0.2, given="a")
    both = res.probability(NEW, upper={"a": 10, "b": 5}, joint=True)
    for i, row in NEW.iterrows():
        law = law_at(res.params, row.x)
        assert_allclose(law.marginal(1).cdf(quantiles.b[i]), 0.9, rtol=1e-8)
        assert_allclose(law.marginal(0).cdf(row.a), special.ndtr(scores.a[i]), rtol=1e-8)
        assert_allclose(law.conditional({0: row.a}).cdf(given.b[i]), 0.2, rtol=1e-7)
        assert_allclose(law.cdf([10, 5]), both[i], rtol=1e-7)
        assert_allclose(res.get_distribution(NEW.loc[[i]]).logpdf([9, 5]), law.logpdf([9, 5]))


@pytest.mark.parametrize(
    "asked",
    [{"which": which} for which in ("median", "mu", "scale", "lmbda", "shape", "correlation")]
    + [{"which": "quantile", "q": 0.97, "given": "a"}, {"which": "mean", "trim": 0.99}],
    ids=str,
)
def test_standard_errors_are_the_delta_methods(res, asked):
    def at(params):
        return np.ravel(res.model.predict(params, NEW, **asked))

    steps = 1e-4 * np.diag(res.bse)
    slopes = np.array([at(res.params + s) - at(res.params - s) for s in steps]).T / 2e-4
    slopes /= np.asarray(res.bse)
    expected = np.sqrt(np.einsum("ij,jk,ik->i", slopes, res.cov_params(), slopes))
    assert_allclose(np.ravel(res.get_prediction(NEW, **asked).se), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "responses"),
    [
        ("normal", "a + b + c"),
        ("t", "c"),
        ("t", "a + b + c"),
        ("slash", "a + b"),
        ("powerexp", "a + b"),
        (families.ContaminatedNormal(), "a + b"),
    ],
    ids=str,
)
def test_a_factor_in_every_parameter_fits_each_level_alone(data, family, responses):
    options = dict.fromkeys(["dispersion", "lmbda"], "~ g")
    options |= {"shape": "~ g"} if family != "normal" else {}
    options |= {"correlation": "~ g"} if "+" in responses else {}
    whole = BoxCoxElliptical.from_formula(f"{responses} ~ g", data, family=family, **options).fit()
    total = 0
    for level, rows in data.groupby("g"):
        alone = BoxCoxElliptical.from_formula(f"{responses} ~ 1", rows, family=family).fit()
        total += alone.llf
        ours, theirs = (r.get_prediction({"g": [level]}, "quantile", 0.9) for r in (whole, alone))
        assert_allclose(ours.predicted, theirs.predicted, rtol=1e-4)
        assert_allclose(ours.se, theirs.se, rtol=1e-3)
    assert_allclose(whole.llf, total, rtol=0, atol=1e-5)


def test_three_correlations_go_by_the_matrix_logarithm_in_any_order(data):
    options = {"correlation": "~ x", "family": "normal", "lmbda": 0}
    fit = BoxCoxElliptical.from_formula("a + b + c ~ x", data, **options).fit()
    slopes = np.zeros((3, 3))
    slopes[np.triu_indices(3, 1)] = fit.params[-3:]
    off = linalg.logm(fit.correlation) + 4 * (slopes + slopes.T)
    diagonal = optimize.fsolve(lambda d: np.log(np.diag(linalg.expm(off + np.diag(d)))), [0, 0, 0])
    expected = linalg.expm(off + np.diag(diagonal))[np.triu_indices(3, 1)]
    assert_allclose(fit.predict({"x": [4]}, "correlation").iloc[0], expected, rtol=1e-7)
    other = BoxCoxElliptical.from_formula("c + a + b ~ x", data, **options).fit()
    assert_allclose(other.llf, fit.llf, rtol=0, atol=1e-7)


def test_tables_and_dicts_give_the_formulas_fit(data):
    x = data[["x"]]
    formula = BoxCoxElliptical.from_formula(
        "a + b ~ x", data, lmbda={"a": "~ x", "b": -0.3}, dispersion={"b": "~ x"}, shape="~ x"
    ).fit()
    tables = {"exog_lmbda": {"a": x}, "exog_dispersion": {"b": x}, "exog_shape": x}
    exog = x.assign(Intercept=1)[["Intercept", "x"]]
    table = BoxCoxElliptical(data[["a", "b"]], exog, lmbda={"b": -0.3}, **tables).fit()
    assert list(table.params.index) == list(formula.params.index)
    assert list(table.params.index[-3:]) == ["dispersion[b]:x", "lambda[a]:x", "df:x"]
    assert_allclose(table.params, formula.params, rtol=1e-8)
    assert_allclose(table.predict(exog, **tables), formula.predict(), rtol=1e-8)


@pytest.mark.parametrize("name", ["lmbda", "shape", "correlation"])
@pytest.mark.parametrize("responses", ["lead + mercury", "selenium + cadmium"])
@pytest.mark.filterwarnings("ignore::bcell.BoundaryWarning")
def test_a_model_never_ends_below_the_one_with_that_parameter_constant(name, responses):
    metals = bcell.datasets.load_metals()[:300]
    plain, rich = (
        BoxCoxElliptical.from_formula(f"{responses} ~ age", metals, **options).fit()
        for options in ({}, {name: "~ age"})
    )
    assert rich.converged and rich.llf > plain.llf - 1e-4


def test_tails_that_become_normal_do_not_stall_the_fit():
    table = simulate(1500, 3, lambda x: np.where(x < -0.3, 2.0, 1e9))
    fit = BoxCoxElliptical.from_formula("a + b ~ x", table, shape="~ bs(x, df=4)", lmbda=0.1).fit()
    low, high = fit.predict({"x": [-0.8, 0.8]}, "shape")["df"]
    assert fit.converged and fit.mle_retvals["iterations"] < 60
    assert low < 4 and high > 20
    assert np.isfinite(fit.get_prediction(NEW, "quantile", 0.97).se).all(axis=None)


def test_tails_that_are_normal_everywhere_give_the_normal_fit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": np.exp(rng.beta(2, 2, 400)), "x": rng.uniform(size=400)})
    t = BoxCoxElliptical.from_formula("y ~ x", table, shape="~ x", lmbda=0).fit()
    normal = BoxCoxElliptical.from_formula("y ~ x", table, family="normal", lmbda=0).fit()
    assert t.converged and t.at_boundary == ["df", "df:x"] and t.family.df == np.inf
    assert_allclose(t.llf, normal.llf, rtol=0, atol=1e-6)
    assert_allclose(t.bse[:3], normal.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("parameter", "restriction"),
    [
        ("df:x", {"shape": None}),
        ("correlation[a,b]:x", {"correlation": None}),
        ("lambda[b]:x", {"lmbda": {"a": "~ x"}}),
    ],
)
def test_a_slopes_profile_at_zero_is_the_fit_without_it(data, res, parameter, restriction):
    smaller = BoxCoxElliptical.from_formula("a + b ~ x", data, **EVERYTHING | restriction).fit()
    assert_allclose(res.profile(parameter, [0]).llf, smaller.llf, rtol=0, atol=1e-4)
    statistic, _, df = res.compare_lr_test(smaller)
    assert (statistic, df) == (pytest.approx(2 * (res.llf - smaller.llf)), 1)
    ends = res.profile_interval(parameter)
    assert_allclose(ends, res.conf_int().loc[parameter], atol=0.5 * res.bse[parameter])
    assert bcell.compare({"full": res, "smaller": smaller})["aic"]["full"] == res.aic


def test_draws_follow_each_rows_law(res):
    draws = res.rvs(NEW, 3000, random_state=0)
    assert draws.shape == (3000, 3, 2)
    for x, own in zip(NEW.x, draws.swapaxes(0, 1), strict=True):
        law = law_at(res.params, x)
        assert stats.kstest(own[:, 0], law.marginal(0).cdf).pvalue > 0.001
        assert abs((own < [10, 5]).all(axis=1).mean() - law.cdf([10, 5])) < 0.03
    one = res.rvs(NEW.assign(x=[0, np.nan, 1]), random_state=1)
    assert list(one) == ["a", "b"] and one.isna().all(axis=1).tolist() == [False, True, False]


def test_residuals_and_joint_scores_are_calibrated(res):
    assert stats.kstest(res.resid.a, "norm").pvalue > 0.05
    assert stats.kstest(res.joint_score().pvalue, "uniform").pvalue > 0.05
    assert len(diagnostics.coverage(res)) > 0


def test_the_summary_has_every_slope(res):
    text = str(res.summary())
    assert all(f"{res.params[name]:.4f}" in text for name in res.params.index[-4:])
    assert max(map(len, text.splitlines())) <= 100
    assert res.wald_test_terms(combine_terms=["x"]).table["df_constraint"].iloc[-1] == 8


@pytest.mark.parametrize("method", ["cases", "parametric"])
def test_the_bootstrap_agrees_with_the_information(data, method):
    options = {"lmbda": "~ x", "correlation": "~ x", "family": families.StudentT(5)}
    fit = BoxCoxElliptical.from_formula("a + b ~ x", data[:400], **options).fit()
    boot = fit.bootstrap(16, method, random_state=0)
    assert_allclose(boot.bse[-3:], fit.bse[-3:], rtol=0.6)
    lower, upper = boot.get_prediction(NEW, which="correlation").conf_int().to_numpy().T
    assert ((lower < (own := fit.predict(NEW, "correlation")["a,b"])) & (own < upper)).all()


def test_centile_curves_are_the_predictions(res):
    figure = plots.centiles(res, "x", q=[0.9])
    x, y = figure.axes[0].lines[-1].get_data()
    assert_allclose(y, res.predict({"x": x}, "quantile", 0.9)["a"], rtol=1e-8)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(res, remove_data):
    state = json.loads(json.dumps(res.to_state(remove_data), allow_nan=False))
    back = pickle.loads(pickle.dumps(bcell.from_state(state)))
    assert str(back.summary()) == str(res.summary())
    assert back.get_prediction(NEW).summary_frame().equals(res.get_prediction(NEW).summary_frame())


@pytest.mark.filterwarnings("ignore::bcell.BoundaryWarning")
def test_candidates_give_covariates_only_to_what_they_estimate(data):
    options = {"lmbda": "~ x", "shape": "~ x", "correlation": "~ x"}
    fits = bcell.fit_candidates("a + b ~ x", data[:300], **options)
    slopes = {name: sum(":x" in p for p in fit.params.index) - 2 for name, fit in fits.items()}
    assert slopes == {
        **{"LN": 1, "Lt": 2, "BCN": 3, "BCt": 4},
        **{"Ind-LN": 0, "Ind-Lt": 2, "Ind-BCN": 2, "Ind-BCt": 4},
    }
    own = fits["Ind-BCt"]
    assert_allclose(own.predict(NEW, "lmbda")["b"], own.fits["b"].predict(NEW, "lmbda")["b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmbda": "~ x + I(2 * x)"}, r"I\(2 \* x\)"),
        ({"shape": "~ x + I(x + 1)"}, r"I\(x \+ 1\)"),
        ({"shape": "~ x", "family": "normal"}, "no shape to estimate"),
        ({"correlation": "~ x", "diagonal": True}, "diagonal=True"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        BoxCoxElliptical.from_formula("a + b ~ x", data, **options)


def test_the_scale_is_infinite_on_the_ridge():
    metals = bcell.datasets.load_metals()
    with pytest.warns(bcell.BoundaryWarning, match="infinite dispersion"):
        fit = BoxCoxElliptical(metals[["lead", "mercury"]]).fit()
    lead, mercury = fit.predict(which="scale").iloc[0]
    assert_allclose(lead, np.sqrt(fit.dispersion.iloc[0, 0]), rtol=1e-9)
    assert mercury == np.inf


@pytest.mark.parametrize("name", EVERYTHING)
def test_a_response_as_its_own_covariate_warns(data, name):
    with pytest.warns(SpecificationWarning, match="'a' is among the .* covariates"):
        BoxCoxElliptical.from_formula("a + b ~ x", data, **{name: "~ np.log(a)"})
    with pytest.warns(SpecificationWarning, match="'y2' is among"):
        BoxCoxElliptical(data[["a", "b"]].to_numpy(), **{f"exog_{name}": data.b.to_numpy()})


@pytest.mark.parametrize("key", [1, "B"])
def test_a_dict_whose_keys_are_nearly_responses_warns(data, key):
    with pytest.warns(SpecificationWarning, match="which every response gets"):
        BoxCoxElliptical(data[["a", "b"]], exog_lmbda={key: data.x})


def test_a_correlation_that_params_cannot_hold_warns(data):
    options = {"family": "normal", "lmbda": 0}
    near = BoxCoxElliptical.from_formula("a + b ~ x", data, correlation="~ x", **options).fit()
    with pytest.warns(SpecificationWarning, match=r"center\(year\)"):
        far = BoxCoxElliptical.from_formula(
            "a + b ~ x", data, correlation="~ I(x + 2000)", **options
        ).fit()
    assert_allclose(far.predict(NEW, "correlation"), near.predict(NEW, "correlation"), rtol=1e-6)
