"""Reading new cases."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell._data.new_cases.covariates import read_new_rows
from bcell._input import new_responses, sample_from_arrays, sample_from_formula


@pytest.fixture(params=["arrays", "formula"])
def schema(request, data):
    if request.param == "formula":
        return sample_from_formula("y + w ~ x + z", data, namespace={}).schema
    return sample_from_arrays(data[["y", "w"]], data.assign(const=1.0)[["const", "x", "z"]]).schema


@pytest.mark.parametrize(
    "new",
    [
        pd.DataFrame({"z": [3], "other": ["text"], "x": [2]}),
        pd.DataFrame({"z": [3], "x": [2]}, dtype="Int64"),
        pd.DataFrame({"z": [3], "x": [2]}, dtype=object),
        pd.Series({"z": 3, "other": "text", "x": 2}),
        {"z": 3, "x": 2},
        {"z": [3], "x": 2},
        [{"z": 3, "x": 2}],
    ],
)
def test_columns_are_matched_by_name(schema, new):
    assert_array_equal(read_new_rows(schema, new).exog[1], [[1, 2, 3]])


def test_the_design_itself_is_matched_by_position(schema):
    for new in ([1, 2, 3], np.array([[1, 2, 3]])):
        assert_array_equal(read_new_rows(schema, new, transform=False).exog[0], [[1, 2, 3]])
    with pytest.raises(ValueError, match="2 columns but the model needs 3"):
        read_new_rows(schema, np.ones((4, 2)), transform=False)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (None, "Pass exog with 'x', 'z'"),
        ({"x": [1.0]}, "lacks 1 column that the model needs: 'z'"),
        (pd.Series({"x": 1.0, "Z": 2.0, "w": 1.0}), "lacks 1 column that the model needs: 'z'"),
        ({"x": [1, np.inf], "z": 0}, r"'x' has 1 infinite value \(first at row 1\)"),
        ({"x": [1, "1,5"], "z": 0}, r"'x' has 1 non-numeric value \(first at row 1: '1,5'\)"),
        ({"x": [1, 2], "z": [1, 2, 3]}, "has 3 rows but"),
    ],
)
def test_refusals(schema, new, message):
    with pytest.raises(ValueError, match=message):
        read_new_rows(schema, new)


def test_no_rows_and_no_complete_rows(schema, data):
    assert read_new_rows(schema, data[:0]).exog[0].shape == (0, 3)
    assert_array_equal(read_new_rows(schema, {"x": [None], "z": [1]}).exog[0], [[np.nan] * 3])


def test_a_missing_covariate_gives_a_nan_row(engine, data):
    side = "g + bs(x, df=4) + center(z)"
    schema = sample_from_formula(f"y ~ {side}", data, namespace={}).schema
    expected = np.array(patsy.dmatrix(side, data))[:6]
    expected[[1, 2, 4]] = np.nan
    new = data[:6].astype({"z": "Float64"})
    new.loc[101, "g"], new.loc[102, "x"], new.loc[104, "z"] = None, np.nan, pd.NA
    new["y"] = np.nan
    rows = read_new_rows(schema, new)
    assert_allclose(rows.exog[0], expected, atol=1e-14)
    assert_array_equal(rows.complete, [True, False, False, True, False, True])
    assert rows.index.equals(new.index)


@pytest.mark.parametrize(
    ("side", "new", "message"),
    [
        ("g", {"g": ["a", "q", "q"]}, r"2 values of an unseen level \(first at row 1: 'q'\).*'c'"),
        ("C(code)", {"code": [1.5]}, "unseen level"),
        ("flag", {"flag": [2]}, "other than True and False"),
        ("bs(x, df=4)", {"x": [5, 50]}, r"1 value outside its knots \(first at row 1.*upper_bound"),
        ("np.log(x)", {"x": [0]}, "1 infinite value"),
        ("x", np.ones((3, 2)), "transform=False"),
    ],
)
def test_what_a_formula_cannot_code(engine, data, side, new, message):
    schema = sample_from_formula(f"y ~ {side}", data, namespace={}).schema
    with pytest.raises(ValueError, match=message):
        read_new_rows(schema, new)


def test_levels_do_not_depend_on_the_new_dtype(engine, data):
    schema = sample_from_formula("y ~ g + C(code)", data, namespace={}).schema
    new = pd.DataFrame({"g": pd.Categorical(["c", "a"], ["q", "c", "a"]), "code": [2.0, 3.0]})
    assert_array_equal(read_new_rows(schema, new).exog[0], [[1, 0, 1, 1, 0], [1, 0, 0, 0, 1]])


def test_one_covariate_takes_a_vector_as_rows(data):
    schema = sample_from_arrays(data["y"], data["x"]).schema
    for new in ([4, 5], pd.Series([4, 5]), pd.Series([4, 5], ["a", "b"], name="x")):
        assert_array_equal(read_new_rows(schema, new).exog[0], [[4], [5]])


def test_without_covariates_only_the_rows_count(data):
    for sample in (sample_from_arrays(data["y"]), sample_from_formula("y ~ 1", data, namespace={})):
        assert_array_equal(read_new_rows(sample.schema).exog[0], [[1]])
        assert len(read_new_rows(sample.schema, nrows=4)) == 4
        assert read_new_rows(sample.schema, data[:3]).index.equals(data.index[:3])


def test_new_responses(schema, data):
    values, index = new_responses(schema, data.iloc[:, ::-1])
    assert_array_equal(values.values, data[["y", "w"]])
    assert index.equals(data.index)
    assert_array_equal(new_responses(schema, [2, np.nan])[0].values, [[2, np.nan]])
    assert_array_equal(new_responses(schema, pd.Series({"w": 1, "y": 2}))[0].values, [[2, 1]])
    assert_array_equal(new_responses(schema, {"w": [3, 4]}, [1])[0].values, [[3], [4]])
    with pytest.raises(ValueError, match="'w' has 1 value <= 0"):
        new_responses(schema, {"y": 1, "w": 0})
    with pytest.raises(ValueError, match="lacks 1 column that the model needs: 'w'"):
        new_responses(schema, data[["y", "x"]])


def test_a_series_named_after_another_response_is_refused(schema, data):
    with pytest.raises(ValueError, match="lacks 1 column that the model needs: 'w'"):
        new_responses(schema, data["y"], [1])
