"""Polars and Arrow input gives what the same table does in pandas."""

import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell import BoxCoxElliptical

QUICK = {"family": "normal", "lmbda": 0}
LIBRARIES = {"polars": pl.DataFrame, "arrow": pa.table}


@pytest.fixture(params=LIBRARIES)
def table(request):
    """Make a table of one library from a dict of lists."""
    return LIBRARIES[request.param]


@pytest.fixture
def columns(data):
    return data.to_dict("list")


def fit(formula, data, **keywords):
    return BoxCoxElliptical.from_formula(formula, data, **QUICK, **keywords).fit()


def assert_same(found, expected):
    assert found.model.exog_names == expected.model.exog_names
    assert found.nobs == expected.nobs
    assert_allclose(found.params, expected.params, rtol=1e-10)
    assert_allclose(found.bse, expected.bse, rtol=1e-10)


def with_nulls(columns, *names):
    for row, name in enumerate(names):
        columns[name][row] = None
    return columns


def test_formulas_and_new_rows_with_nulls_of_every_type(table, columns, engine):
    columns = with_nulls(columns, "y", "x", "age", "sex", "flag", "code")
    formula = "y + w ~ np.log(x) + age + sex + flag + C(code)"
    found, expected = fit(formula, table(columns)), fit(formula, pd.DataFrame(columns))
    assert found.nobs == 84
    assert_same(found, expected)
    medians = found.predict(table(columns))
    assert np.flatnonzero(medians["y"].isna()).tolist() == [1, 2, 3, 4, 5]
    assert_allclose(medians, expected.predict(pd.DataFrame(columns)))
    assert_allclose(found.logpdf(table(columns)), expected.logpdf(pd.DataFrame(columns)))


def test_tables_as_responses_and_covariates_are_matched_by_name(table, columns, data):
    parts = [{"y": columns["y"], "w": columns["w"]}, {"const": [1] * 90, "x": columns["x"]}]
    found, expected = (
        BoxCoxElliptical(*map(f, parts), **QUICK).fit() for f in (table, pd.DataFrame)
    )
    assert_same(found, expected)
    new = {"z": [0.0, 0.0], "x": [2.0, None]}
    assert_allclose(found.predict(table(new)), expected.predict(pd.DataFrame(new)))
    assert_allclose(found.zscores(table(columns), table(columns)), expected.zscores(data, data))


def test_a_column_keeps_its_name_and_is_matched_by_position(table, columns, data):
    given = table(columns)
    expected = BoxCoxElliptical(data["w"], data["x"], exog_dispersion=data["z"], **QUICK).fit()
    assert expected.model.exog_names[0] == "w:x"
    for endog in given["w"], data["w"]:
        found = BoxCoxElliptical(endog, given["x"], exog_dispersion=given["z"], **QUICK).fit()
        assert_same(found, expected)
    assert_allclose(found.predict(given["x"], exog_dispersion=given["z"]), expected.predict())


@pytest.mark.parametrize("column", [pl.Series, pa.array])
def test_a_column_without_a_name_is_like_an_array(column, columns):
    found = BoxCoxElliptical(column(columns["w"]), column(columns["x"]), **QUICK).fit()
    assert_same(found, BoxCoxElliptical(columns["w"], columns["x"], **QUICK).fit())


def dictionary(labels, levels):
    codes = pa.array([None if label is None else levels.index(label) for label in labels])
    whole = pa.DictionaryArray.from_arrays(codes, levels)
    return pa.chunked_array([whole[:40], whole[40:]])


@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.parametrize("kind", ["enum", "categorical", "dictionary"])
def test_categories_keep_their_order_and_their_nulls(kind, as_dict, columns):
    labels, levels = ["c", "a", None, "b", *columns["g"][4:]], ["c", "unused", "a", "b"]
    table, column = {
        "enum": (pl.DataFrame, pl.Series(labels, dtype=pl.Enum(levels))),
        "categorical": (pl.DataFrame, pl.Series(labels, dtype=pl.Categorical)),
        "dictionary": (pa.table, dictionary(labels, levels)),
    }[kind]
    given = (dict if as_dict else table)({"y": columns["y"], "g": column})
    frame = pd.DataFrame({"y": columns["y"], "g": pd.Categorical(labels, levels)})
    found, expected = fit("y ~ g", given), fit("y ~ g", frame)
    assert found.model.exog_names[1:3] == ["y:g[T.a]", "y:g[T.b]"]
    assert_same(found, expected)
    assert_allclose(found.predict(given), expected.predict(frame))
    assert_allclose(found.predict(table({"g": ["b"]})), expected.predict({"g": "b"}))


def test_laboratory_text(table, columns):
    text = [None, *("<0.5" if y < 0.5 else str(y) for y in columns["y"][1:])]
    frame, given = pd.DataFrame({"lead": text}), table({"lead": text})
    expected = fit("lead ~ 1", frame)
    assert_same(fit("lead ~ 1", given), expected)
    coded = pl.Series(text, dtype=pl.Categorical), dictionary(text, sorted(set(text[1:])))
    for endog in given, given["lead"], *coded:
        found = BoxCoxElliptical(endog, missing="drop", **QUICK).fit()
        assert found.nobs == 89
        assert_allclose(found.params, expected.params, rtol=1e-10)


@pytest.mark.parametrize("keyword", ["freq_weights", "weights", "offset", "censor_below"])
def test_arguments_with_a_value_a_row(keyword, table, columns, data):
    name, given = "flag" if keyword == "censor_below" else "code", table(columns)
    expected = fit("y ~ x", data, **{keyword: data[name]})
    assert_same(fit("y ~ x", given, **{keyword: given[name]}), expected)
    assert_same(fit("y ~ x", given, **{keyword: name}), expected)


def test_groups(table, columns, data):
    def clustered(source, groups):
        model = BoxCoxElliptical.from_formula("y ~ x", source, **QUICK)
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups})

    given, labels = table(columns), [str(age) for age in columns["age"]]
    coded = pl.Series(labels, dtype=pl.Categorical), dictionary(labels, sorted(set(labels)))
    for groups in given["age"], *coded:
        assert_same(clustered(given, groups), clustered(data, data["age"]))
    with pytest.raises(ValueError, match="1 missing"):
        clustered(given, table(with_nulls(columns, "g"))["g"])


def test_a_null_among_dictionary_groups_is_no_label(columns, data):
    groups = dictionary(with_nulls(columns, "g")["g"], ["a", "b", "c"])
    with pytest.raises(ValueError, match="1 missing"):
        BoxCoxElliptical(data["y"], **QUICK).fit(cov_type="cluster", cov_kwds={"groups": groups})


def test_subsets_and_tables_of_limits(table, columns, data):
    given, limits = table(columns), table({"w": [0.3] * 90})
    found = fit("y + w ~ x", given, subset=given["flag"], censor_below=limits)
    assert_same(found, fit("y + w ~ x", data, subset=data["flag"], censor_below={"w": 0.3}))


def test_values_of_responses_are_matched_by_name(table, data):
    res, new, values = fit("y + w ~ x", data), data[:2], {"w": [1.0, 2.0], "y": [9.0, 8.0]}
    assert_allclose(res.probability(new, upper=table(values)), res.probability(new, upper=values))
    alone = {"w": values["w"]}
    for given in table(alone), table(alone)["w"]:
        assert_allclose(res.probability(new, upper=given), res.probability(new, upper=alone))
        assert_allclose(res.predict(new, given=given), res.predict(new, given=alone))
        with pytest.raises(ValueError, match="lacks 1 column that the model needs: 'y'"):
            res.zscores(given, {"x": 1.0})


def test_decimals_and_local_times(table, columns):
    start = datetime.datetime(2020, 1, 1, tzinfo=datetime.timezone.utc)
    times = pl.Series([start + datetime.timedelta(hours=age) for age in columns["age"]])
    local = times.dt.convert_time_zone("Asia/Tokyo")
    values = [Decimal(f"{y:.4f}") for y in columns["y"]]
    given = table({"y": values, "when": local if table is pl.DataFrame else local.to_arrow()})
    plain = {"y": np.array(values, float), "hour": (np.array(columns["age"]) + 9) % 24}
    assert_allclose(fit("y ~ I(when.dt.hour)", given).params, fit("y ~ hour", plain).params)


def test_faults_are_named(table, columns):
    given = table(with_nulls(columns, "x", "w"))
    with pytest.raises(ValueError, match=r"'w' has 1 missing value \(first at row 1\)"):
        BoxCoxElliptical(given["w"])
    with pytest.raises(ValueError, match="'sex' has 90 non-numeric values"):
        BoxCoxElliptical(given["y"], given["sex"])
    with pytest.raises(TypeError, match=r"data is a LazyFrame.*collect"):
        fit("y ~ x", pl.LazyFrame(columns))


WITHOUT_ARROW = """
import sys
sys.modules["pyarrow"] = None
import bcell
import polars as pl
g = pl.Series(["a", "b", None] * 4, dtype=pl.Enum(["b", "a"]))
data = pl.DataFrame({"y": range(1, 13), "g": g})
model = bcell.BoxCoxElliptical.from_formula("y ~ g", data, family="normal", lmbda=0)
print(*model.fit().predict(pl.DataFrame({"g": ["a", "b"]}))["y"].round(6))
"""


def test_polars_needs_no_pyarrow():
    done = subprocess.run([sys.executable, "-c", WITHOUT_ARROW], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    geometric_means = np.prod([[1, 4, 7, 10], [2, 5, 8, 11]], axis=1) ** 0.25
    assert_array_equal(np.array(done.stdout.split(), float), geometric_means.round(6))
