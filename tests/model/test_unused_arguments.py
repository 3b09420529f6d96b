"""Whatever a user passes is used as it was meant, or else a message says that it is not."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

import bcell
from bcell import BoxCoxElliptical, diagnostics, plots

RNG = np.random.default_rng(5)
DATA = pd.DataFrame(
    {
        "a": RNG.lognormal(size=90),
        "b": RNG.lognormal(size=90),
        "x": RNG.uniform(size=90),
        "e": RNG.normal(size=90),
        "w": RNG.integers(1, 4, 90),
        "g": np.resize(["p", "q", "r"], 90),
    }
)
NEW = {"x": [0.2, 0.7]}
E, W = DATA["e"], DATA["w"]
needs_col = pytest.mark.skipif(not hasattr(pd, "col"), reason="pandas.col came with pandas 3")


def fit(formula="a + b ~ x", **options):
    options = {"family": "normal", "lmbda": 0} | options
    return BoxCoxElliptical.from_formula(formula, DATA, **options).fit()


def fit_arrays(**options):
    return BoxCoxElliptical(DATA[["a", "b"]], family="normal", lmbda=0, **options).fit()


@pytest.fixture(scope="module")
def res():
    return fit()


@pytest.mark.parametrize("reader", [fit, fit_arrays])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": {"dispersion": E}}, "'dispersion', but an offset is always added to log mu"),
        ({"offset": {"mu": E, "sigma": E}}, "'sigma', but an offset"),
        ({"offset": {"a": E, "b": E, "lambda[a]": E}}, r"'lambda\[a\]', but an offset"),
        ({"offset": {0: E}}, "a column for 'a' alone"),
        ({"offset": {"a": E, 0: E}}, "the same response"),
        ({"weights": {"dispersion": W}}, "one weight for all parameters"),
    ],
)
def test_keys_that_cannot_be_followed_are_refused(reader, options, message):
    with pytest.raises(ValueError, match=message):
        reader(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": {"A": E}}, "'A', which is no response, .* every response"),
        ({"offset": {"a": E, "B": E}}, "'B', which is no response, .* its order"),
        ({"offset": pd.DataFrame({"a": E, "b": E, "e": E})}, "'e' is not used"),
        ({"offset": pd.DataFrame({"dispersion": E})}, "always added to log mu"),
        ({"weights": {1: W}}, "all responses alike"),
        ({"weights": pd.DataFrame({"a": W})}, "all responses alike"),
        ({"exog_dispersion": {"lmbda": E}}, "covariate of the dispersion only"),
        ({"exog_correlation": {"A": E}}, "They share this parameter"),
        ({"dispersion": "~ x - 1"}, "dispersion always has a constant"),
        ({"correlation": "~ 0"}, "correlation always has a constant"),
        ({"lmbda": "~ 0 + x"}, "lambda always has a constant"),
    ],
)
def test_a_doubtful_model_warns(options, message):
    with pytest.warns(SpecificationWarning, match=message):
        BoxCoxElliptical.from_formula("a + b ~ x", DATA, **options)


def test_a_lambda_given_twice_is_refused():
    with pytest.raises(ValueError, match="the same response"):
        fit(lmbda={"a": 0, 0: 1})


def test_levels_without_a_constant_are_the_same_model():
    res = fit("a ~ g", dispersion="~ 0 + g")
    spread = np.log(DATA["a"]).groupby(DATA["g"]).std(ddof=0)
    assert_allclose(res.predict({"g": spread.index}, "scale")["a"], spread, 1e-5)


@pytest.mark.parametrize(
    ("offset", "new_offset"),
    [
        ({"b": 0, "a": "e"}, None),
        (["e", 0], None),
        ({"a": "e", "b": 0 * E}, {"a": "e", "b": [0, 0]}),
        ({1: 0, 0: E}, {"a": "e", "b": None}),
    ],
)
def test_an_offset_by_response(offset, new_offset):
    res = fit(offset=offset, subset=DATA["w"] > 1)
    used = DATA[DATA["w"] > 1]
    lines = np.polyfit(used["x"], np.log(used[["a", "b"]]) - np.outer(used["e"], [1, 0]), 1)
    new = pd.DataFrame(NEW | {"e": [1.0, -2.0]})
    expected = np.exp(np.vander(new["x"], 2) @ lines + np.outer(new["e"], [1, 0]))
    stored = bcell.from_state(json.loads(json.dumps(res.to_state(remove_data=True))))
    for results in res, stored:
        assert_allclose(results.predict(new, offset=new_offset), expected, 1e-6)


def test_independent_candidates_read_their_part_of_a_named_offset():
    fits = bcell.fit_candidates("a + b ~ x", DATA, families="normal", offset={"a": "e", "b": 0.5})
    assert_allclose(fits["Ind-LN"].predict(DATA), fits["LN"].fittedvalues, 1e-6)


@needs_col
def test_expressions_stand_for_columns():
    col = pd.col
    by_expression = fit(
        subset=col("x") > 0.1,
        freq_weights=col("w") + 1,
        offset={"a": col("e"), "b": 0},
        censor_below={"b": col("w") / 10},
        exog_dispersion=[col("e"), col("x") ** 2],
    )
    by_value = fit(
        subset=DATA["x"] > 0.1,
        freq_weights=W + 1,
        offset={"a": E, "b": 0},
        censor_below={"b": W / 10},
        exog_dispersion=np.column_stack([E, DATA["x"] ** 2]),
    )
    assert_allclose(by_expression.params, by_value.params)


@needs_col
def test_expressions_in_questions(res):
    col = pd.col
    named, computed = fit(offset=col("e")), fit(offset=2 * col("e") / 2)
    assert_allclose(named.predict(DATA), named.fittedvalues)
    assert_allclose(computed.predict(DATA, offset=1 * col("e")), named.fittedvalues)
    chances = res.probability(upper={"a": W / 2})["a"]
    mean = res.probability(DATA, upper={"a": col("w") / 2}, average=True, agg_weights=col("w"))
    assert_allclose(mean["a"], np.average(chances, weights=W))
    assert_allclose(diagnostics.coverage(res, by=col("w") > 1), diagnostics.coverage(res, by=W > 1))
    assert bcell.cross_validate(res, col("g")).log_score == bcell.cross_validate(res, "g").log_score
    with pytest.raises(ValueError, match=r"subset=col.* cannot be evaluated.*'age'"):
        fit(subset=col("age") > 1)
    with pytest.raises(ValueError, match=r"weights is col.* no table"):
        fit_arrays(weights=col("w"))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda res: res.predict(NEW | {"a": 2}), "response 'a', .* given='a'"),
        (lambda res: res.predict(NEW | {"a": 2}, given={"a": 3}), "response 'a'"),
        (lambda res: res.get_prediction(NEW | {"a": [1, 2]}), "response 'a'"),
        (lambda res: res.probability(NEW | {"a": 2}, upper={"b": 1}), "response 'a'"),
        (lambda res: res.get_distribution({"x": 0.5, "a": 2}), "response 'a'"),
        (lambda res: res.rvs(NEW | {"a": 2}), "response 'a'"),
        (lambda res: res.reference_table(NEW | {"a": 2}), "response 'a', .* given='a'"),
        (lambda res: res.reference_table(NEW | {"a": 2, "b": 1}), "'a', 'b', .* zscores"),
        (lambda res: res.reference_table(NEW | {"g": "p"}), "no covariate 'g'"),
        (lambda res: res.predict({"x": 0.5}, exog_lmbda=[3]), "exog_lmbda is not used"),
        (lambda res: plots.qq(res, responses="a", bins=6, fig=Figure()), "bins is not used"),
        (lambda res: plots.contours(res, q=0.5, levels=0.1, fig=Figure()), "q is not used"),
        (lambda res: diagnostics.q_statistics(res, "g", bins=5), "bins is not used"),
        (lambda _: bcell.fit_candidates("a ~ 1", DATA, families="normal", shape="~x"), "not used"),
    ],
)
def test_what_an_answer_does_not_use_is_named(res, ask, message):
    with pytest.warns(SpecificationWarning, match=message):
        ask(res)


def test_responses_that_are_data_or_a_condition_are_silent(res):
    assert_allclose(res.predict(DATA), res.fittedvalues)
    assert_allclose(res.predict(DATA[["x", "a"]]), res.fittedvalues)
    assert_allclose(res.predict(DATA.to_dict("list")), res.fittedvalues)
    assert_allclose(res.predict(NEW | {"a": 2}, given="a"), res.predict(NEW, given={"a": 2}))
    assert_allclose(res.predict(NEW | {"a": np.nan}), res.predict(NEW))


def test_lines_that_share_a_name_warn(res):
    with pytest.warns(ValueWarning, match="equal to six digits"):
        res.reference_table(NEW, q=[0.9999998, 0.9999999])


@pytest.mark.parametrize(
    "ask",
    [
        lambda res: res.predict(NEW, transform="no"),
        lambda res: res.probability(upper=1, joint="no"),
        lambda res: res.probability(upper=1, average="no"),
        lambda res: res.zscores(randomize="no"),
        lambda res: plots.centiles(res, points="no", alpha=None, fig=Figure()),
        lambda res: plots.marginals(res, log="x", fig=Figure()),
    ],
)
def test_text_does_not_pass_for_true(res, ask):
    with pytest.raises((TypeError, ValueError), match="True or False"):
        ask(res)


def test_one_offset_for_responses_of_which_one_had_none():
    options = {"family": "normal", "lmbda": 0, "offset": {"a": "e", "b": 0}}
    res = BoxCoxElliptical.from_formula("a + b ~ x", DATA, **options).fit()
    with pytest.warns(SpecificationWarning, match="added to every response"):
        res.predict(NEW, offset=[7, 8])
    assert_allclose(res.predict(NEW, offset=0), res.predict(NEW | {"e": 0}))


@needs_col
def test_text_that_an_expression_compares_with_bytes():
    table = DATA.assign(g=DATA["g"].map(str.encode))
    with pytest.warns(ValueWarning, match="subset=.* looks for 'p'.* has b'p'"):
        BoxCoxElliptical.from_formula("a ~ x", table, subset=pd.col("g") != "p")
    with pytest.warns(ValueWarning, match="censor_below=.* looks for 'p'"):
        BoxCoxElliptical.from_formula("a ~ x", table, censor_below=pd.col("g").isin(["p"]))


def test_a_whole_spline_basis_in_the_scale_is_advised_its_constraint():
    with pytest.raises(ValueError, match="constraints='center'"):
        BoxCoxElliptical.from_formula("a ~ x", DATA, dispersion="~ cr(x, df=4)")
