"""A curve's knots and range are those of the rows that inform it, and answers beyond it warn."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import bcell
from bcell import BoxCoxElliptical, diagnostics, plots

N = 400
EARLY = {"x": [0.1]}
OF_B = r"'x' has .* outside its fitted range, 0\.4.* for 'b'"


def fit(formula, data, **options):
    options = {"family": "normal", "lmbda": 0, "missing": "marginalize"} | options
    return BoxCoxElliptical.from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def whole():
    rng = np.random.default_rng(3)
    x = np.linspace(0, 1, N)
    noise = 0.2 * rng.standard_normal((2, N))
    return pd.DataFrame(
        {
            "x": x,
            "z": rng.uniform(size=N),
            "g": np.resize(["p", "q"], N),
            "a": np.exp(np.sin(4 * x) + noise[0]),
            "b": np.exp(3 * x**2 + 0.5 * noise[0] + noise[1]),
        }
    )


@pytest.fixture(scope="module")
def late(whole):
    """The response b was measured only from x = 0.4 on."""
    return whole.assign(b=whole["b"].mask(whole["x"] < 0.4))


@pytest.fixture(scope="module")
def res(late):
    return fit("a + b ~ s(x)", late)


@pytest.mark.parametrize("scale", ["~ s(x)", "~ x + s(x)"])
def test_rows_without_the_response_do_not_shape_its_curves(late, scale):
    joint = fit("a + b ~ s(x)", late, diagonal=True, dispersion=scale)
    alone = fit("b ~ s(x)", late.dropna(), dispersion=scale)
    seen = late.dropna()
    assert_allclose(
        joint.predict(seen, "quantile", 0.9)["b"], alone.predict(seen, "quantile", 0.9)["b"], 1e-3
    )


def test_complete_tables_share_one_design(whole):
    assert fit("a + b ~ s(x)", whole).model.exog.shape == fit("a ~ s(x)", whole).model.exog.shape


@pytest.mark.parametrize(
    "ask",
    [
        lambda res: res.predict(EARLY),
        lambda res: res.predict(EARLY, "mu"),
        lambda res: res.predict(EARLY, given={"b": 1.0}),
        lambda res: res.predict(given="a"),
        lambda res: res.get_prediction(EARLY, "mean"),
        lambda res: res.probability(EARLY, upper={"b": 1}),
        lambda res: res.probability(upper={"b": 1}, average=True),
        lambda res: res.get_distribution(EARLY),
        lambda res: res.rvs(),
        lambda res: res.reference_table(EARLY),
        lambda res: res.zscores(EARLY | {"a": 1, "b": 1}),
        lambda res: res.joint_score({"a": [1, 2], "b": [1, 2]}, EARLY),
        lambda res: res.logpdf(EARLY | {"a": 1, "b": 1}),
        lambda res: res.impute(EARLY | {"a": 1, "b": np.nan}),
        lambda res: res.impute(n=2, random_state=0),
        lambda res: res.fittedvalues,
        lambda res: diagnostics.coverage(res, endog=EARLY | {"a": 1, "b": 1}),
        lambda res: plots.marginals(res, EARLY, responses="b", fig=Figure()),
        lambda res: bcell.from_state(json.loads(json.dumps(res.to_state()))).impute(),
        lambda res: bcell.from_state(res.to_state(remove_data=True)).predict(EARLY),
    ],
)
def test_every_route_warns_once_and_names_only_that_response(res, ask):
    with pytest.warns(ValueWarning, match=OF_B) as caught:
        ask(res)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "'a'" not in str(caught[0].message)


def test_questions_about_what_was_seen_are_silent(res, late):
    assert_allclose(res.zscores(late), res.resid, atol=1e-9)
    assert_allclose(res.logpdf(late).sum(), res.llf)
    median = np.exp(np.sin(0.4))
    assert_allclose(res.probability(EARLY, upper={"a": median})["a"], 0.5, atol=0.15)
    assert res.predict({"x": [0.5, 1]}).notna().all(axis=None)
    assert res.predict(EARLY, "correlation").shape == (1, 1)
    assert len(plots.centiles(res, responses="a", alpha=None, fig=Figure()).axes) == 1
    assert len(plots.marginals(res, EARLY, responses="a", fig=Figure()).axes) == 1


def test_the_models_own_matrix_predicts(res, late):
    seen = late["b"].notna()
    for matrix in res.model.exog, res.model.data.orig_exog:
        assert_allclose(res.predict(matrix[seen], transform=False), res.predict(late[seen]))


def test_a_fit_that_was_stored_without_its_ranges_finds_them(late):
    state = fit("a + b ~ x + I(x**2)", late).to_state()
    del state["schema"]["narrowed"]
    with pytest.warns(ValueWarning, match="'x' has 160 values .* for 'b'"):
        bcell.from_state(state).impute()


def test_centiles_are_dotted_where_they_are_guessed(res):
    with pytest.warns(ValueWarning, match=OF_B):
        panel = plots.centiles(res, responses="b", q=0.5, fig=Figure()).axes[0]
    drawn = {x.get_linestyle(): x.get_xdata()[np.isfinite(x.get_ydata())] for x in panel.lines[:2]}
    assert_allclose(
        [drawn[":"].min(), drawn[":"].max(), drawn["-"].min()], [0, 0.4, 0.4], atol=0.01
    )


def test_scattered_gaps_shorten_no_range(whole):
    gaps = (np.random.default_rng(0).random(N) < 0.4) | (whole.index < 3)
    res = fit("a + b ~ s(x)", whole.assign(b=whole["b"].mask(gaps)))
    assert_allclose(np.log(res.impute()["b"]), np.log(whole["b"]), atol=0.8)
    with pytest.warns(ValueWarning, match="range, 0 to 1, for 'a' and 'b'"):
        res.predict({"x": 1.01})


@pytest.mark.parametrize(
    ("side", "unseen", "message"),
    [
        (
            "s(x)",
            "0.3 < x < 0.6",
            r"'x' has 120 values .* in a gap .* 0\.29\d* to 0\.60\d* in .*, for 'b'",
        ),
        ("s(x, by=g)", "x > 0.7 and g == 'q'", "60 values .* for 'b' where C.g. is 'q'"),
        ("s(np.sqrt(x))", "x < 0.25", r"'np.sqrt\(x\)' has 100 values .* 0\.50\d* to 1, for 'b'"),
        ("s(x - x.mean())", "x < 0.25", "100 values .* for 'b'"),
        ("s(x, cyclic=1.1)", "x < 0.2 or x > 0.9", "120 values .* in a gap .* for 'b'"),
        ("s(x, z, k=4)", "x < 0.5 and z < 0.5", "'x', 'z' have .* far from .* for 'b'"),
        ("bs(x, df=4)", "x < 0.25", r"'x' has 100 values .* from 0\.25\d*, for 'b'"),
        ("x + I(x**2)", "x > 0.75", r"'x' has 100 values .* up to 0\.74\d*, for 'b'"),
        ("g * cr(x, df=3, constraints='center')", "x > 0.7 and g == 'q'", "'b' where g is 'q'"),
    ],
)
def test_other_terms_and_stretches(whole, side, unseen, message):
    data = whole.assign(b=whole["b"].mask(whole.eval(unseen)))
    res = fit(f"a + b ~ {side}", data, diagonal=True)
    with pytest.warns(ValueWarning, match=message):
        res.impute()
    if "mean" not in side:
        assert res.predict(data.dropna()).notna().all(axis=None)
        with pytest.warns(ValueWarning, match=message):
            res.predict(data)


def test_zeros_inform_only_the_zero_model(whole):
    zero = (whole["x"] < 0.4) | (whole.index % 3 == 0)
    res = fit("b ~ s(x)", whole.assign(b=whole["b"].mask(zero, 0)), zeros=True)
    assert_allclose(res.predict(EARLY, "zero"), zero.mean(), 1e-5)
    assert_allclose(res.probability(EARLY, upper=0), zero.mean(), 1e-5)
    assert_allclose(res.logpdf(EARLY | {"b": 0}), np.log(zero.mean()), 1e-5)
    with pytest.warns(ValueWarning, match=OF_B):
        res.predict(EARLY, "quantile", 0.9)


def test_a_zero_model_has_the_range_in_which_its_response_is_not_missing(late):
    data = late.assign(b=late["b"] * (late.index % 3 > 0))
    res = fit("a + b ~ 1", data, zeros={"b": "~ s(x)"})
    with pytest.warns(ValueWarning, match="for the zero model of 'b'"):
        res.predict(EARLY, "zero")


def test_a_correlation_needs_both_responses(late):
    data = late.assign(a=late["a"].mask(late["x"] > 0.8))
    res = fit("a + b ~ x", data, correlation="~ s(x)")
    assert res.predict(EARLY).notna().all(axis=None)
    with pytest.warns(
        ValueWarning, match=r"0\.4\d* to 0\.79\d*, for the correlation of 'a' and 'b'"
    ):
        res.predict(EARLY, "correlation")


def test_a_wholly_censored_stretch_is_outside_the_range(whole):
    res = fit("b ~ s(x)", whole, censor_below=3.0)
    first = whole.loc[whole["b"] > 3, "x"].min()
    with pytest.warns(ValueWarning, match=f"range, {first:g} to 1, for 'b'"):
        res.impute()
    key = plots.terms(res, fig=Figure()).axes[0].get_legend()
    assert [text.get_text() for text in key.get_texts()] == ["no data supports the curve"]


def test_a_cycle_keeps_the_period_of_the_whole_table(late):
    joined, stated = (fit(f"a + b ~ s(x, cyclic={c})", late) for c in (True, (0, 1)))
    assert_allclose(joined.llf, stated.llf)


def test_independent_candidates_warn_too(late):
    fits = bcell.fit_candidates(
        "a + b ~ x + I(x**2)", late, families="normal", missing="marginalize"
    )
    with pytest.warns(ValueWarning, match="'x' .* for 'b'"):
        fits["Ind-LN"].predict(EARLY)


@pytest.mark.parametrize(
    ("side", "seen", "message"),
    [("s(x, by=g)", "g == 'p'", "'q' .* 'b' has no"), ("s(w)", "w == 2", "positive 'b'")],
)
def test_a_curve_without_cases_is_refused(whole, side, seen, message):
    data = whole.assign(w=whole.index % 12)
    with pytest.raises(ValueError, match=message):
        fit(f"a + b ~ {side}", data.assign(b=data["b"].where(data.eval(seen))))


@pytest.mark.parametrize(
    ("term", "far", "shift", "advice"),
    [
        ("x", 40, 1, r"smooth np\.log\(x\)"),
        ("x", 40, 0, r"smooth np\.log1p\(x\)"),
        ("x", 40, -0.5, "leave its rows out"),
        ("x", 1, 40, "leave its rows out"),
        ("np.log(x)", 4321.5, 1, "leave its rows out"),
    ],
)
def test_a_log_is_advised_only_where_it_helps(whole, term, far, shift, advice):
    data = whole.assign(x=(whole["x"] + shift).mask(whole.index == 9, far))
    with pytest.warns(SpecificationWarning, match=f"far from the others.* else {advice}"):
        BoxCoxElliptical.from_formula(f"a ~ s({term})", data)


def test_too_many_degrees_of_freedom_are_called_too_many(whole):
    with pytest.raises(ValueError, match="df must be below 400"):
        fit("a ~ s(x, df=100000)", whole)


@pytest.mark.parametrize("term", ["s(age)", "sex + s(np.log(age), by=sex)", "poly(age, 3)"])
def test_folds_that_hold_out_a_stretch_of_a_curve_are_named(term):
    children = bcell.datasets.load_growth().dropna()[:400]
    model = BoxCoxElliptical.from_formula(f"height ~ {term}", children, family="normal", lmbda=0)
    clinics = np.arange(400) % 3
    bcell.cross_validate(model, folds=3, groups=clinics)
    older = children["age"].to_numpy() > 12
    with pytest.warns(ValueWarning, match=f"hold out {older.sum()} cases .* extrapolation"):
        bcell.cross_validate(model, folds=np.where(older, 3, clinics))


def test_a_spline_that_loses_a_column_to_gaps_is_advised_a_smooth():
    children = bcell.datasets.load_growth().dropna()[:400]
    children["weight"] = children["weight"].mask(children["age"] > 10)
    with pytest.raises(ValueError, match=r"'weight' was never seen. Use s\(\)"):
        BoxCoxElliptical.from_formula(
            "height + weight ~ bs(age, df=5)", children, missing="marginalize"
        )
