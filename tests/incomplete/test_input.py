"""The ways to say that a cell is censored, missing or zero, and what is refused."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell import BoxCoxElliptical

PLAIN = {"family": "normal", "lmbda": 0}
PARAMS = [1.5, 0.49]


def tobit(y, low, high):
    law = stats.lognorm(0.7, scale=np.exp(1.5))
    return np.select([y <= low, y >= high], [law.logcdf(low), law.logsf(high)], law.logpdf(y))


@pytest.mark.parametrize(
    ("below", "above"),
    [("<3", ">15"), ("< 3.0", "> 15"), ("≤3", "≥15"), ("<=3", ">= 1.5e1"), ("＜3", "\xa0>15 ")],
)
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_laboratorys_text(whole, below, above, dtype):
    y = whole["a"].round(3)
    text = y.astype(str).mask(y <= 3, below).mask(y >= 15, above)
    table = pd.read_csv(io.StringIO(text.to_csv(index=False))).astype(dtype)
    before = table.copy()
    for model in (
        BoxCoxElliptical(table, **PLAIN),
        BoxCoxElliptical(table["a"].tolist(), **PLAIN),
        BoxCoxElliptical.from_formula("a ~ 1", table, **PLAIN),
    ):
        assert_allclose(model.loglikeobs(PARAMS), tobit(y, 3, 15))
    assert table.equals(before)


def test_limits_by_row_flags_intervals_and_words(whole):
    y, limit = whole["a"], pd.Series(np.resize([2, 4, np.nan], 400))
    hit = y <= limit
    table = whole.assign(limit=limit, hit=hit, held=y.mask(hit, limit))
    ranges = y.astype(object).mask(hit, [pd.Interval(0, x) if x > 0 else 0 for x in limit])
    for model in (
        BoxCoxElliptical(y, censor_below=limit.to_numpy(), **PLAIN),
        BoxCoxElliptical(y.mask(hit, 0), censor_below={"a": limit}, **PLAIN),
        BoxCoxElliptical(y.astype(object).mask(hit, "<LOD"), censor_below=limit, **PLAIN),
        BoxCoxElliptical(ranges, **PLAIN),
        BoxCoxElliptical(table["held"], censor_below=hit, **PLAIN),
        BoxCoxElliptical.from_formula("a ~ 1", table, censor_below="limit", **PLAIN),
        BoxCoxElliptical.from_formula("held ~ 1", table, censor_below={"held": "hit"}, **PLAIN),
    ):
        assert_allclose(model.loglikeobs(PARAMS), tobit(y, limit.fillna(0), np.inf))


def test_bins_as_pandas_makes_and_writes_them():
    x = np.random.default_rng(0).normal(size=50)
    y, edges = np.exp(np.sin(9 * x)), [0, 0.5, 1, 2, 9]
    cells = pd.Series(pd.cut(y, edges, include_lowest=True))
    expected = np.log(np.diff(stats.lognorm.cdf(edges, 0.7, scale=np.exp(1.5))))[cells.cat.codes]
    for own in cells, cells.astype(str):
        model = BoxCoxElliptical(own, np.c_[np.ones(50), x], **PLAIN)
        assert_allclose(model.loglikeobs([1.5, 0, 0.49]), expected)


def test_a_cell_keeps_the_limit_that_it_states(whole):
    y = ["<1", "BLQ", 2.0, ">ULOQ", ">20", *whole["a"].clip(4, 14)]
    model = BoxCoxElliptical(y, censor_below=3, censor_above=15, **PLAIN)
    expected = tobit(np.array([0, 0, 0, 99, 99]), np.array([1, 3, 3, 3, 3]), np.r_[[15] * 4, 20])
    assert_allclose(model.loglikeobs(PARAMS)[:5], expected)
    filled = model.fit().impute(["<1", pd.Interval(1, 2), 0.1])[:, 0]
    assert filled[0] < 1 < filled[1] < 2 < filled[2] < 3


def test_doubtful_limits_warn(whole):
    table = whole.assign(limit=np.resize([2.0, 4.0], 400))
    res = BoxCoxElliptical.from_formula("a ~ x", table, censor_below="limit", **PLAIN).fit()
    assert res.logpdf(table).sum() == pytest.approx(res.llf)
    with pytest.warns(ValueWarning, match="taken as exact.*add the column 'limit'"):
        res.logpdf(whole)
    with pytest.warns(ValueWarning, match="only 1 and NaN"):
        BoxCoxElliptical(whole["a"], censor_below=np.resize([1, np.nan], 400))
    with pytest.warns(SpecificationWarning, match="'a' has only 3 values among 400"):
        BoxCoxElliptical(whole["a"], censor_below=whole["a"].nlargest(4).min())


def test_limits_follow_their_rows_through_a_subset_and_dropped_rows(whole):
    table = whole.assign(limit=np.resize([2.0, 4.0, 5.0], 400), x=whole["x"].mask(whole["x"] > 1))
    used = table[table["g"] != "u"].dropna()
    model = BoxCoxElliptical.from_formula(
        "a ~ x", table, subset=table["g"] != "u", censor_below="limit", **PLAIN
    )
    assert_allclose(model.loglikeobs([1.5, 0, 0.49]), tobit(used["a"], used["limit"], np.inf))


def test_only_rows_without_a_covariate_or_any_response_are_dropped(whole):
    table = whole.copy()
    table.loc[:9, "a"], table.loc[6:19, "b"], table.loc[30:31, "x"] = np.nan, np.nan, np.nan
    res = BoxCoxElliptical.from_formula("a + b ~ x", table, missing="marginalize", **PLAIN).fit()
    text = " ".join(str(res.summary()).split())
    assert res.nobs == 394 and "Dropped for missing values: 6 rows" in text
    assert "a 388 0 0 0 6 0 b 384 0 0 0 10 0" in text


def test_the_summary_counts_each_kind_of_cell(mixed, spoilt):
    rows = [row[1:] for row in mixed.summary().tables[1].data[1:]]
    low, high, gaps = (spoilt["a"] <= 3).sum(), (spoilt["a"] >= 15).sum(), spoilt["b"].isna().sum()
    counts = np.array([[low, high, 0, 0, 0], [0, 0, 0, gaps, 0], [0, 0, 0, 0, sum(spoilt.c == 0)]])
    assert np.array(rows, int).tolist() == np.c_[400 - counts.sum(axis=1), counts].tolist()


def test_zeros_by_response_and_by_table(spoilt):
    table = spoilt.assign(a=spoilt["a"].mask(spoilt.index % 7 == 0, 0))
    names = BoxCoxElliptical.from_formula("a + c ~ 1", table, zeros={"a": True, "c": "~ x"})
    arrays = BoxCoxElliptical(table[["a", "c"]], zeros=True, exog_zeros={"c": table[["x"]]})
    expected = ["zero[a]:Intercept", "zero[c]:Intercept", "zero[c]:x"]
    assert names.exog_names[-3:] == arrays.exog_names[-3:] == expected
    lone = BoxCoxElliptical(spoilt[["a", "c"]], exog_zeros=spoilt[["x"]])
    assert lone.exog_names[-3:] == ["df", *expected[1:]]


def test_covariates_for_zeros_that_no_response_has_warn(whole):
    with pytest.warns(SpecificationWarning, match="No response has zeros"):
        model = BoxCoxElliptical.from_formula("a ~ 1", whole, zeros="~ x")
    assert not any(name.startswith("zero") for name in model.exog_names)


def put(column, value, where):
    return lambda t: t.assign(**{column: t[column].astype(object).mask(where(t), value)})


def first(t):
    return t.index == 5


def level(t):
    return t["g"] == "v"


def every(t):
    return t.index >= 0


def apart(t):
    return t.assign(a=t["a"].mask(t.index < 200), b=t["b"].mask(t.index >= 200))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (put("a", "ND", first), {}, r"'a' has 1 non-detect without a limit.*row 5.*censor_below"),
        (put("a", "<LOD", first), {}, "non-detect without a limit"),
        (put("a", "<0,28", first), {}, r"'a' has.*'<0,28'.*comma.*regex=True"),
        (put("a", "1,234", first), {}, "decimals or thousands"),
        (put("a", ">ULOQ", first), {}, "above an unstated limit.*censor_above"),
        (put("a", "(4, 2]", first), {}, "'a' has 1 reversed range"),
        (put("a", np.nan, first), {"censor_below": {"a": np.arange(400) == 5}}, "flags 1 case"),
        (put("a", "high", first), {}, r"'a' has 1 non-numeric value.*'high'"),
        (put("a", "<-1", first), {}, "'a' has 1 cell with a negative or zero bound"),
        (put("a", pd.Interval(-1, 2), first), {}, "negative or zero bound"),
        (put("a", 0, first), {}, "'a' has 1 value <= 0.*zeros=True.*censor_below"),
        (put("a", -2, first), {"zeros": True}, "'a' has 1 value <= 0.*negative"),
        (put("a", -2, first), {"censor_below": {"a": 1}}, "'a' has 1 value <= 0.*negative"),
        (put("a", np.nan, first), {"missing": "raise"}, "'a' has 1 missing.*'marginalize'"),
        (None, {"censor_below": {"a": 9}, "censor_above": {"a": 2}}, "limits of 'a' are reversed"),
        (None, {"censor_below": {"b": -1}}, r"censor_below\['b'\] is -1"),
        (None, {"censor_below": 3}, "takes a dict"),
        (None, {"censor_below": {"a": np.resize([0, 1], 400)}}, "limits or flags"),
        (None, {"censor_below": {"a": 1e9}}, "All 400 values of 'a' are censored"),
        (put("b", 0, every), {"zeros": True}, "All 400 values of 'b' are zero"),
        (put("b", np.nan, every), {"missing": "marginalize"}, "values of 'b' are missing"),
        (put("a", "<3", level), {}, "level 'v' of 'g', 'a' has no uncensored value"),
        (put("a", np.nan, level), {"missing": "marginalize"}, "level 'v' of 'g'.*all missing"),
        (
            lambda t: put("a", np.nan, lambda t: t.index % 2 == 0)(t).assign(h=t.index % 2 == 0),
            {"missing": "marginalize", "correlation": "~ h"},
            "never seen together in the level",
        ),
        (apart, {"missing": "marginalize"}, "'a' and 'b' are never seen together"),
        (put("a", 0, lambda t: t["x"] > 1), {"zeros": "~ x"}, "'a' is separated.*'x'"),
        (put("a", 0, first), {"zeros": "~ g"}, "separated: the level 'u' of 'g' has no zeros"),
        (put("a", 0, first), {"zeros": True, "censor_below": {"a": 2}}, "true zero or a non-det"),
        (put("a", 0, first), {"zeros": "~ x + I(2 * x)"}, "zero model covariates.*collinear"),
        (None, {"zeros": {"b": True}}, "'b' has no zeros"),
    ],
)
def test_bad_input_names_the_column_and_the_cause(whole, change, options, message):
    with pytest.raises(ValueError, match=message):
        BoxCoxElliptical.from_formula("a + b ~ g", change(whole) if change else whole, **options)


def test_responses_that_are_never_together_can_be_uncorrelated(whole):
    y = apart(whole)[["a", "b"]]
    res = BoxCoxElliptical(y, missing="marginalize", diagonal=True, **PLAIN).fit()
    assert_allclose(res.params, np.r_[np.log(y).mean(), np.log(y).var(ddof=0)], rtol=1e-5)


def test_too_many_unseen_responses():
    y = np.random.default_rng(0).lognormal(size=(60, 5))
    y[3, :4] = np.nan
    with pytest.raises(ValueError, match=r"1 case \(.*row 3\) with more than 3 responses"):
        BoxCoxElliptical(y, family="powerexp", missing="marginalize")
