"""Terms are evaluated before rows are dropped, and learn from the rows that are left."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import ValueWarning

import bcell
from bcell import BoxCoxElliptical
from bcell._data.new_cases.covariates import read_new_rows
from bcell._input import sample_from_formula

pytestmark = pytest.mark.usefixtures("engine")
SCORES = {"a": 1.0, "b": 2.0, "c": 4.0}


def none_if_missing(packs):
    return packs.fillna(0)


def is_high(x):
    return 1.0 * (x > 5)


def ratio_is_high(x, z):
    return 1.0 * (x / z.fillna(1) > 5)


NAMES = {"np": np, "pd": pd, "SCORES": SCORES} | {
    f.__name__: f for f in (none_if_missing, is_high, ratio_is_high)
}


def read(text, data, **options):
    return sample_from_formula(text, data, namespace=NAMES, **options)


def patsys(side, data):
    """What statsmodels fits: it evaluates on every row, then drops those with a NaN."""
    environment = patsy.EvalEnvironment([NAMES])
    with np.errstate(invalid="ignore"):
        return patsy.dmatrices(f"y ~ {side}", data, environment, return_type="dataframe")[1]


@pytest.fixture
def gappy(data):
    data["packs"] = data["w"].where(data["flag"])
    data.loc[[105, 131, 150], "y"] = np.nan
    data.loc[[110, 131, 170], "x"] = np.nan
    data.loc[[120, 160], "g"] = np.nan
    return data


@pytest.mark.parametrize(
    "term",
    [
        "np.where(flag, packs, 0)",
        "packs.where(flag, 0)",
        "np.where(flag, np.log(packs), x)",
        "I(1.0 * (flag & (packs > 1)))",
        "np.fmax(packs, 0)",
        "packs.combine_first(z)",
        "packs.replace(np.nan, 0)",
        "packs.add(z, fill_value=0)",
        "none_if_missing(packs)",
    ],
)
def test_a_row_whose_term_is_defined_is_kept(gappy, term):
    sample, expected = read(f"y ~ {term}", gappy), patsys(term, gappy)
    assert len(expected) > 80
    assert sample.rows.index.equals(expected.index)
    assert_allclose(sample.rows.exog[0], expected)
    again = read_new_rows(sample.schema, gappy.loc[expected.index])
    assert_allclose(again.exog[0], expected)


@pytest.mark.parametrize(
    "term",
    [
        "z.shift(1)",
        "x.shift(-2)",
        "x.diff()",
        "I(z.shift(1).fillna(0))",
        "x.ffill()",
        "I(x.rolling(3).mean())",
        "I(x.rolling(3, min_periods=1).mean())",
        "I(x.groupby(sex).shift(1))",
        "I(x.groupby(sex).transform('mean'))",
        "z.cumsum()",
        "I(x - x.mean())",
    ],
)
def test_a_term_that_reads_other_rows_sees_the_dropped_ones(gappy, term):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValueWarning)
        sample, expected = read(f"y ~ {term}", gappy), patsys(term, gappy)
    assert sample.rows.index.equals(expected.index)
    assert_allclose(sample.rows.exog[0], expected)


@pytest.mark.parametrize(
    ("term", "variable"),
    [
        ("I(x > 5)", "x"),
        ("np.where(x > 5, 1, 0)", "x"),
        ("np.select([x < 3, x < 6], [0, 1], 2)", "x"),
        ("np.digitize(x, [3, 6])", "x"),
        ("is_high(x)", "x"),
        ("I(z + is_high(x))", "x"),
        ("ratio_is_high(x, z)", "x"),
        ("I(g == 'a')", "g"),
        ("g.isin(['a'])", "g"),
        # These cannot be evaluated on a missing value at all.
        ("x.astype(int)", "x"),
        ("g.map(SCORES.__getitem__)", "g"),
    ],
)
def test_a_missing_value_is_never_taken_for_a_real_one(gappy, term, variable):
    sample, complete = read(f"y ~ {term}", gappy), gappy.dropna(subset=["y", variable])
    assert sample.rows.index.equals(complete.index)
    assert_allclose(sample.rows.exog[0], patsys(term, complete))
    assert_array_equal(read_new_rows(sample.schema, gappy).complete, gappy[variable].notna())


def test_a_comparison_with_a_missing_lag_is_unknown(gappy):
    with pytest.warns(ValueWarning, match="missing value"):
        sample = read("y ~ 0 + I(1.0 * (x.diff() > 0))", gappy)
    change = gappy["x"].diff()[gappy["y"].notna()].dropna()
    assert_array_equal(sample.rows.exog[0][:, 0], change > 0)


def test_a_summary_that_one_gap_would_spoil_takes_the_values_present(gappy):
    sample = read("y ~ 0 + I(x - np.median(x))", gappy)
    expected = (gappy["x"] - gappy["x"].median())[sample.rows.index]
    assert_allclose(sample.rows.exog[0][:, 0], expected)


@pytest.mark.parametrize("term", ["np.log(z)", "bs(np.sqrt(z), df=4)", "pd.cut(z, [0, 1, 9])"])
def test_a_terms_own_nan_drops_the_row_with_a_warning(data, term):
    valid = data[data["z"] > 0]
    count = len(data) - len(valid)
    with pytest.warns(ValueWarning, match=rf"\(NaN\) in {count} rows") as caught:
        sample = read(f"y ~ {term}", data)
    assert [w.filename for w in caught] == [__file__]
    assert_allclose(sample.rows.exog[0], patsys(term, valid), atol=1e-14)
    with pytest.warns(ValueWarning, match=f"no value in {count} new rows"):
        assert_array_equal(read_new_rows(sample.schema, data).complete, data["z"] > 0)
    with pytest.raises(ValueError, match=f"has {count} missing values.*missing='drop'"):
        read(f"y ~ {term}", data, missing="raise")


def test_knots_and_means_of_a_lag_come_from_the_fitted_rows(gappy):
    gappy.loc[104, "z"] = 50  # The lag of a row that is dropped, so beyond the knots.
    with pytest.warns(ValueWarning):
        sample = read("y ~ bs(z.shift(1), df=5) + center(w.shift(1))", gappy)
    lagged = gappy.assign(z=gappy["z"].shift(1), w=gappy["w"].shift(1)).dropna(subset=["y", "z"])
    assert_allclose(sample.rows.exog[0], patsys("bs(z, df=5) + center(w)", lagged), atol=1e-14)


def test_computed_knots_and_levels_come_from_the_fitted_rows(gappy):
    gappy.loc[gappy["g"] == "a", "y"] = np.nan
    side = "C(g, levels=g.unique()) + bs(x, knots=np.quantile(x, [0.3, 0.6]))"
    expected = patsys(side, gappy.dropna(subset=["y", "x", "g"]))
    assert_allclose(read(f"y ~ {side}", gappy).rows.exog[0], expected, atol=1e-14)


def test_a_transform_within_a_term_skips_the_gaps(gappy):
    sample = read("y ~ 0 + np.where(flag, center(packs), 0)", gappy)
    packs = gappy.dropna(subset="y")["packs"]
    assert_allclose(sample.rows.exog[0][:, 0], (packs - packs.mean()).fillna(0))


def test_a_lag_that_fails_on_a_dropped_row_says_so(gappy):
    gappy.loc[105, "z"] = np.inf
    with pytest.warns(ValueWarning, match="computed without them"):
        sample = read("y ~ 0 + I(z.shift(1).fillna(0))", gappy)
    assert_array_equal(sample.rows.exog[0][:, 0], gappy.dropna(subset="y")["z"].shift(1).fillna(0))


def test_the_summary_counts_the_dropped_rows_by_column(gappy):
    gappy["n"] = 1 * (gappy.index != 100)
    options = {"family": "normal", "lmbda": 0, "freq_weights": "n"}
    res = BoxCoxElliptical.from_formula("y ~ np.log(x) + g", gappy, **options).fit()
    for fit in (res, bcell.from_state(res.to_state(remove_data=True))):
        text = " ".join(str(fit.summary()).split())
        assert "missing values: 7 rows (3 in 'y', 3 in 'x', 2 in 'g')" in text
        assert "weight of 0: 1 row." in text
    fits = bcell.fit_candidates(gappy[["y", "x"]], missing="drop", families="normal")
    assert "5 rows (3 in 'y', 3 in 'x')" in str(fits["Ind-LN"].summary())
    assert "Dropped" not in str(BoxCoxElliptical(gappy["w"], lmbda=0).fit().summary())


def test_a_summary_that_skips_gaps_does_not_fill_them(gappy):
    sample, x = read("y ~ 0 + I(1.0 * (x > np.nanmedian(x)))", gappy), gappy["x"]
    assert_array_equal(sample.rows.exog[0][:, 0], x[gappy["y"].notna()].dropna() > x.median())


@pytest.mark.parametrize(
    ("term", "new"),
    [
        ("x.fillna(x.mean())", [2, np.nan]),
        ("x.ffill()", [2, np.nan]),
        ("x.clip(upper=x.mean() + 3 * x.std())", [2] * 20 + [80]),
    ],
)
def test_reading_other_rows_is_noticed_when_only_new_data_shows_it(data, term, new):
    schema = read(f"y ~ 0 + {term}", data).schema
    assert_array_equal(read_new_rows(schema, {"x": [2, 3]}).exog[0], [[2], [3]])
    with pytest.raises(ValueError, match="depends on more than that row"):
        read_new_rows(schema, {"x": new})


def test_dummies_have_the_levels_of_the_fitted_rows(data):
    data.loc[data["g"] == "a", "y"] = np.nan
    sample = read("y ~ pd.get_dummies(g, drop_first=True)", data)
    assert_array_equal(sample.rows.exog[0][:, 1:], data.dropna()[["g"]] == "c")
