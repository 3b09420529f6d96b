"""Dispersion covariates, designs by response, offsets, weights, and parts of a sample."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell._checks.sample import check_sample
from bcell._data.new_cases.covariates import read_new_rows
from bcell._input import sample_from_arrays, sample_from_formula


def formula(text, data, **options):
    return sample_from_formula(text, data, namespace={}, **options)


def test_dispersion_formula_leaves_the_constant_to_sigma(engine, data):
    sample = formula("y + w ~ z", data, dispersion="~ g + bs(x, df=4)")
    expected = patsy.dmatrix("g + bs(x, df=4)", data)[:, 1:]
    assert_allclose(sample.rows.designs["scale"][0], expected, atol=1e-14)
    assert_allclose(
        read_new_rows(sample.schema, data[3:5]).designs["scale"][0], expected[3:5], atol=1e-14
    )
    assert formula("y ~ z", data, dispersion="~ 1").schema.designs["scale"][0] is None


def test_dispersion_matrix_loses_its_constant(data):
    z = data[["x", "z"]].assign(const=1.0)[["x", "const", "z"]]
    sample = sample_from_arrays(data["y"], exog_dispersion=z)
    assert sample.schema.designs["scale"][0].names == ("x", "z")
    assert_array_equal(sample.rows.designs["scale"][0], data[["x", "z"]])
    for new in (z, data, z.to_numpy(), data[["x", "z"]].to_numpy()):
        rows = read_new_rows(sample.schema, exog_dispersion=new)
        assert_array_equal(rows.designs["scale"][0], data[["x", "z"]])
        assert_array_equal(rows.exog[0], np.ones((90, 1)))
    assert_array_equal(read_new_rows(sample.schema, data).designs["scale"][0], data[["x", "z"]])
    with pytest.raises(ValueError, match="Pass exog_dispersion with 'x', 'z'"):
        read_new_rows(sample.schema)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dispersion": "~ 0 + bs(x, df=4, include_intercept=True)"}, "collinear with a constant"),
        ({"dispersion": "~ x + I(2 * x)"}, "dispersion covariates are collinear"),
        ({"dispersion": "y ~ x"}, "no left side"),
        ({"dispersion": "~ x", "exog_dispersion": "x"}, "Pass only one"),
        ({"weights": "z"}, r"weights has \d+ negative values"),
        ({"freq_weights": "x"}, "90 fractional values.*sampling weights"),
        ({"weights": ["x", "age"]}, "one weight per row"),
        ({"weights": np.zeros(90)}, "weight of 0 in 90 rows"),
        ({"weights": np.r_[np.inf, np.ones(89)]}, "weights has 1 infinite value"),
        ({"offset": np.r_[np.inf, np.ones(89)]}, "offset has 1 infinite value"),
        ({"offset": np.ones((90, 3))}, "3 columns for 2 responses"),
        ({"offset": "exposure"}, "lacks 1 column.*'exposure'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        formula("y + w ~ x", data, **options)


def test_a_list_of_formulas(engine, data):
    data.loc[103, "z"] = np.nan
    sample = formula(["y + Q('a b') ~ x", "w ~ sex + z + np.log(y)"], data)
    used = data.drop(103)
    assert sample.schema.responses == ("y", "a b", "w")
    assert sample.rows.exog[0] is sample.rows.exog[1]
    assert_array_equal(sample.endog, used[["y", "a b", "w"]])
    assert_array_equal(sample.rows.exog[0], patsy.dmatrix("x", used))
    assert_array_equal(sample.rows.exog[2], patsy.dmatrix("sex + z + np.log(y)", used))
    new = read_new_rows(sample.schema, data)
    assert_array_equal(new.complete, data.index != 103)
    assert_array_equal(new.exog[2][new.complete], sample.rows.exog[2])


def test_a_dict_of_designs(data):
    designs = {"a b": None, "w": data[["z", "x"]], "y": data[["age"]].to_numpy()}
    sample = sample_from_arrays(data[["y", "w", "a b"]], designs)
    assert [d.names for d in sample.schema.location] == [("x1",), ("z", "x"), ("Intercept",)]
    for rows in (sample.rows, read_new_rows(sample.schema, designs | {"w": data})):
        assert_array_equal(np.hstack(rows.exog), data[["age", "z", "x"]].assign(one=1))
    with pytest.raises(ValueError, match="no design for 'w'"):
        sample_from_arrays(data[["y", "w"]], {"y": None})
    with pytest.raises(ValueError, match=r"no response 'x'.*use a DataFrame"):
        sample_from_arrays(data[["y", "w"]], {"x": data["x"]})


def test_designs_by_position_are_read_again_by_position(data):
    designs = {0: data[["x"]].to_numpy(), 1: data[["z"]].to_numpy()}
    schema = sample_from_arrays(data[["y", "w"]].to_numpy(), designs).schema
    assert_array_equal(np.hstack(read_new_rows(schema, designs).exog), data[["x", "z"]])


def test_related_responses_with_different_designs(data):
    with pytest.raises(ValueError, match="'w' is perfectly related to 'y'"):
        formula(["y ~ x", "w ~ z"], data.assign(w=2 * data["y"]))


def test_offset_for_all_responses_or_for_each(data):
    y = data[["y", "w"]]
    assert_array_equal(sample_from_arrays(y, offset=data["x"]).rows.offset, data[["x", "x"]])
    assert_array_equal(sample_from_arrays(y, offset=data[["x", "z"]]).rows.offset, data[["x", "z"]])
    named = pd.DataFrame({"w": data["z"], "y": data["x"]})
    assert_array_equal(sample_from_arrays(y, offset=named).rows.offset, data[["x", "z"]])


def test_offset_of_new_rows(data):
    schema = formula("y + w ~ age", data, offset=["x", "z"]).schema
    assert_array_equal(read_new_rows(schema, data).offset, data[["x", "z"]])
    assert_array_equal(read_new_rows(schema, data[:2], offset=0.5).offset, np.full((2, 2), 0.5))
    assert_array_equal(read_new_rows(schema, data[:2], offset=[1, 2]).offset, [[1, 1], [2, 2]])
    with pytest.raises(ValueError, match="lacks 1 column that the model needs: 'z'"):
        read_new_rows(schema, data[["age", "x"]])
    with pytest.raises(ValueError, match="has an offset"):
        read_new_rows(formula("y ~ age", data, offset=data["x"]).schema, data)
    with pytest.raises(ValueError, match="without an offset"):
        read_new_rows(formula("y ~ age", data).schema, data, offset=1)


def test_every_input_loses_the_same_rows(data):
    for row, column in enumerate(["y", "x", "z", "a b", "w"]):
        data.loc[110 + row, column] = np.nan
    data.loc[120, ["code", "y"]] = 0
    used = data.drop([110, 111, 112, 113, 114, 120])
    names = {"exog_dispersion": "z", "offset": "a b", "weights": "w", "freq_weights": "code"}
    columns = {key: data[name] for key, name in names.items()}
    for sample in (
        sample_from_arrays(data["y"], data["x"], missing="drop", **columns),
        formula("y ~ 0 + x", data, **columns),
        formula("y ~ 0 + x", data, **names),
    ):
        rows = sample.rows
        parts = [sample.endog, *rows.exog, rows.designs["scale"][0], rows.offset]
        got = np.column_stack([*parts, sample.weights, sample.freq_weights])
        assert_array_equal(got, used[["y", "x", *names.values()]])
        assert rows.index.equals(used.index)


def test_subset_takes_the_extras_with_it(data):
    old = data["age"] > 50
    for subset in (old, old.to_numpy(), data.index[old]):
        for weights in ("w", data["w"].to_numpy(), data["w"][old]):
            sample = formula("y ~ x", data, subset=subset, weights=weights)
            assert_array_equal(np.c_[sample.endog, sample.weights], data.loc[old, ["y", "w"]])
            assert_array_equal(sample.kept, np.flatnonzero(old))
    with pytest.raises(ValueError, match="subset does not select rows"):
        formula("y ~ x", data, subset=[1, 2])


def test_align_follows_the_rows_used(data):
    data.loc[105, "y"] = np.nan
    sample, expected = formula("y ~ x", data), data["g"].drop(105)
    for groups in ("g", data["g"], list(data["g"]), data["g"].iloc[::-1], expected.to_numpy()):
        assert_array_equal(sample.align(groups, "groups"), expected)
    with pytest.raises(ValueError, match="groups has 3 values but the data has 90 rows"):
        sample.align([1, 2, 3], "groups")
    with pytest.raises(ValueError, match=r"groups has 1 missing value \(first at row 189\)"):
        sample.align(["a"] * 89 + [np.nan], "groups")


def test_parts_of_a_sample(data):
    sample = formula(["y ~ x", "Q('a b') ~ z"], data, offset=["age", "code"], weights="w")
    at = [5, 5, 80, 2]
    part = sample.take(at).response(1)
    got = np.c_[part.endog, part.rows.exog[0][:, 1], part.rows.offset, part.weights]
    assert_array_equal(got, data.iloc[at][["a b", "z", "code", "w"]])
    assert part.schema.formula == "Q('a b') ~ z"
    assert_array_equal(read_new_rows(part.schema, data).offset, data[["code"]])
    with pytest.raises(ValueError, match="'y' is constant"):
        check_sample(sample.take([3] * 20))


def test_an_offset_for_one_response_is_not_spread_to_the_others(data):
    own = {"w": data["x"]}
    schema = formula("y + w ~ age", data, offset="x").schema
    for call in (
        lambda: sample_from_arrays(data[["y", "w"]], offset=own),
        lambda: formula("y + w ~ age", data, offset=pd.DataFrame(own)),
        lambda: read_new_rows(schema, data, offset=own),
    ):
        with pytest.raises(ValueError, match="offset has a column for 'w' alone"):
            call()
    sample = formula("y + w ~ age", data, offset=own | {"y": 0})
    assert_array_equal(sample.rows.offset, np.c_[np.zeros(len(data)), data["x"]])


@pytest.mark.parametrize("name", ["exog_shape", "exog_correlation", "weights", "freq_weights"])
def test_shared_arguments_refuse_a_dict_by_response(data, name):
    options = {name: {"w": data["code"]}}
    with pytest.raises(ValueError, match=f"{name} is a dict with the key 'w'"):
        sample_from_arrays(data[["y", "w"]], **options)
    with pytest.raises(ValueError, match=f"{name} is a dict with the key 'w'"):
        formula("y + w ~ x", data, **options)


def test_align_takes_one_column(data):
    sample = formula("y ~ x", data)
    assert_array_equal(sample.align(data[["g"]].iloc[::-1], "groups"), data["g"])
    with pytest.raises(ValueError, match=r"groups has shape \(90, 2\), but takes one label"):
        sample.align(data[["g", "code"]], "groups")
