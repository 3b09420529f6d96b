"""Reading formulas: names, missing values, refusals, and terms that new data cannot repeat."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell._data.new_cases.covariates import read_new_rows
from bcell._input import new_responses, sample_from_formula

pytestmark = pytest.mark.usefixtures("engine")


def read(text, data, **namespace):
    return sample_from_formula(text, data, namespace=namespace)


def test_responses_keep_their_order_and_may_be_expressions(data):
    sample = read("w + np.sqrt(y) + Q('a b') + I(age / 10) ~ 1", data)
    assert sample.schema.responses == ("w", "np.sqrt(y)", "a b", "I(age / 10)")
    expected = np.c_[data["w"], np.sqrt(data["y"]), data["a b"], data["age"] / 10]
    assert_array_equal(sample.endog, expected)
    assert_array_equal(new_responses(sample.schema, data)[0].values, expected)


def test_any_column_names(data):
    names = {"y": "größe", "x": "体重", "z": 7, "w": "C", "age": "class", "a b": "a~b"}
    renamed = data.rename(columns=names)
    sample = read("größe ~ 0 + 体重 + Q('class') + Q(name) + C + Q(7)", renamed, name="a~b")
    for rows in (sample.rows, read_new_rows(sample.schema, renamed)):
        assert_array_equal(rows.exog[0], data[["x", "age", "a b", "w", "z"]])


def test_data_as_a_dict_or_records(data):
    small = data[["y", "x"]]
    for given in (small.to_dict("list"), small.to_dict("records"), small.to_records()):
        assert_array_equal(read("y ~ 0 + x", given).rows.exog[0], small[["x"]])


@pytest.mark.parametrize("dtype", ["object", "string", "category"])
def test_text_dtypes_with_gaps(data, dtype):
    data.loc[101, "g"] = None
    expected = patsy.dmatrix("g + flag", data.drop(101))
    data = data.astype({"g": dtype, "flag": "boolean"})
    sample = read("y ~ g + C(flag)", data)
    assert_array_equal(sample.rows.exog[0], expected)
    assert_array_equal(np.delete(read_new_rows(sample.schema, data).exog[0], 1, axis=0), expected)


def test_numbers_as_objects_or_text_are_numbers_but_codes_are_levels(data):
    given = data.astype({"age": object, "code": str}).assign(x=data["x"].map(repr))
    assert_array_equal(
        read("y ~ code + age + x", given).rows.exog[0], patsy.dmatrix("C(code) + age + x", data)
    )
    with pytest.raises(
        ValueError, match=r"'age' holds \d+ different whole numbers written as text"
    ):
        read("y ~ age", data.astype({"age": str}))


def test_integers_do_not_overflow(data):
    x = read("y ~ 0 + I(age ** 12)", data.astype({"age": "int8"})).rows.exog[0]
    assert_allclose(x[:, 0], [float(int(age) ** 12) for age in data["age"]])


def test_levels_and_knots_come_from_the_rows_used(data):
    data.loc[data["g"] == "a", "y"] = np.nan
    data.loc[150, "x"] = data["w"] = np.nan
    side = "g + bs(x, df=5) + center(z)"
    expected = patsy.dmatrix(side, data.dropna(subset=["y", "x"]))
    assert_allclose(read(f"y ~ {side}", data).rows.exog[0], expected, atol=1e-14)


def test_a_term_may_fill_its_own_gaps(data):
    data.loc[[103, 140], "x"] = np.nan
    sample = read("y ~ 0 + x.fillna(0)", data)
    for rows in (sample.rows, read_new_rows(sample.schema, data)):
        assert_array_equal(rows.exog[0], data[["x"]].fillna(0))


def test_drop_cols(data):
    sample = sample_from_formula("y ~ g + x", data, drop_cols=["g[T.b]"], namespace={})
    for rows in (sample.rows, read_new_rows(sample.schema, data)):
        assert_array_equal(rows.exog[0], patsy.dmatrix("g + x", data)[:, [0, 2, 3]])
    with pytest.raises(ValueError, match="drop_cols has 'h'"):
        sample_from_formula("y ~ g + x", data, drop_cols=["h"], namespace={})


def test_the_callers_values_are_those_at_the_fit(data):
    shift, names = [2.0], {"k": 3, "x": "hidden by the column"}
    sample = read(
        "y ~ 0 + f(x, k, shift)", data, f=lambda x, k, s: x**k + s[0], shift=shift, **names
    )
    shift[0] = 50
    assert_allclose(read_new_rows(sample.schema, {"x": [1, 2]}).exog[0], [[3], [10]])


def test_the_callers_arrays_are_variables(data):
    v, m = data["x"].to_numpy(copy=True), data[["z", "w"]].to_numpy()
    v[4] = np.nan
    sample = read("y ~ 0 + np.log(v) + m + np.sqrt(df.age)", data, v=v, m=m, df=data)
    expected = np.c_[np.log(v), m, np.sqrt(data["age"])]
    assert_array_equal(sample.rows.exog[0], np.delete(expected, 4, axis=0))
    schema = read("y ~ 0 + np.log(v)", data, v=v).schema
    assert_allclose(read_new_rows(schema, {"v": [np.e]}).exog[0], [[1]])
    with pytest.raises(ValueError, match="lacks 1 column that the model needs: 'v'"):
        read_new_rows(schema, data)
    with pytest.raises(ValueError, match="indexes of data and 'v' differ"):
        read("y ~ v", data, v=data["x"].iloc[::-1])


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "I(x > x.median())",
        "x.rank()",
        "pd.qcut(x, 3)",
        "pd.cut(x, 3, labels=False)",
        "x.clip(upper=x.quantile(0.9))",
        "I(x.groupby(g).transform('mean'))",
        "z.fillna(z.mean())",
        "bs(x - x.mean(), df=4)",
    ],
)
def test_a_term_that_depends_on_other_rows_fits_but_does_not_predict(data, term):
    data.loc[133, "z"] = np.nan
    sample = read(f"y ~ {term}", data, pd=pd)
    if "median" not in term:
        assert_allclose(sample.rows.exog[0], patsy.dmatrix(term, data), atol=1e-14)
    with pytest.raises(ValueError, match=r"cannot be evaluated on new data.*center\(\)"):
        read_new_rows(sample.schema, data[:40])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ agee", "'agee', which is neither.*Did you mean 'age'"),
        ("y ~ id", "'id', which is neither"),
        ("y ~ Q('a c')", "'a c', which is neither"),
        ("y ~ sqrt(x)", "calls 'sqrt'.*np.sqrt"),
        ("~ x", "no response"),
        ("y", "no response"),
        ("y ~", "one side of a formula"),
        ("y ~ x ~ z", "one side of a formula"),
        ("y ~ x + (z", "Cannot read the formula"),
        ("y ~ 0", "leaves no column"),
        ("y:w ~ x", "has an interaction"),
        ("sex ~ x", "'sex' has 90 non-numeric values"),
        ("bs(x, df=4) ~ z", "has 4 columns"),
        ("np.log(y) ~ x", r"'np.log\(y\)' has \d+ values <= 0"),
        ("y ~ np.log(code - 1)", r"'np.log\(code - 1\)'.*\d+ infinite values \(first at row"),
        ("y ~ bs(np.log(code - 1), df=4)", "infinite values"),
        ("y ~ np.log(sex)", r"'np.log\(sex\)' cannot be evaluated"),
        ("y ~ x.head()", "5 values for 90 rows"),
        ("y ~ x.sort_values()", "reorders the rows"),
        ("y ~ C(g, Treatment('q'))", "Check the contrasts"),
        ("y ~ C(g, levels=['a', 'b'])", "unseen level"),
        ("y ~ bs(x, df=2)", "df of at least 3"),
        ("y ~ bs(x, knots=[20])", "between its bounds"),
        ("y ~ bs(np.maximum(x, 7), df=6)", "Lower df"),
        ("y ~ bs(x, dof=5)", "'dof'"),
        ("y ~ cr(x, df=4)", "collinear.*constraints='center'"),
        ("y ~ standardize(0 * x + 0.1)", "constant"),
        ("y ~ g + C(g, Sum)", "collinear"),
    ],
)
def test_refusals(data, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, data)


def test_arguments_of_the_wrong_type(data):
    with pytest.raises(TypeError, match="formula must be a string"):
        read(data, "y ~ x")
    with pytest.raises(TypeError, match="data must be a DataFrame"):
        read("y ~ x", data.to_numpy())
