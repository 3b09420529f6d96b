"""Covariates in the scale, lambda, shape and correlation: formulas, tables and dicts."""

import json
import pickle
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.predictors import PREDICTORS
from bcell._data.reading.lambdas import fixed_lambdas
from bcell._data.schema import Schema
from bcell._input import sample_from_arrays, sample_from_formula
from bcell._storage.format1 import upgrade_schema

# These tables have no zeros, and so no zero model.
POSITIVE = {key: names for key, names in PREDICTORS.items() if key != "zero"}
each = pytest.mark.parametrize(("key", "names"), POSITIVE.items(), ids=POSITIVE)
each_by_response = pytest.mark.parametrize(
    ("key", "names"), [(key, PREDICTORS[key]) for key in ("scale", "lmbda")], ids=["scale", "lmbda"]
)


def formula(text, data, **options):
    return sample_from_formula(text, data, namespace={}, **options)


def widths(rows):
    return {k: [None if x is None else x.shape[1] for x in own] for k, own in rows.designs.items()}


def test_the_mapping_has_every_predictor_in_order(data):
    expected = [
        ("mu", [1, 1]),
        ("scale", [None, None]),
        ("lmbda", [None, None]),
        ("shape", [None]),
        ("correlation", [None]),
        ("zero", [None, None]),
    ]
    for sample in (formula("y + w ~ 1", data, shape="~ 1"), sample_from_arrays(data[["y", "w"]])):
        assert list(widths(sample.rows).items()) == expected
        assert list(widths(read_new_rows(sample.schema)).items()) == expected
        assert sample.schema.is_constant
    assert not formula("y ~ 1", data, shape="~ x").schema.is_constant
    assert not formula("y ~ 1", data, offset="x").schema.is_constant


@each
def test_a_formula_loses_its_constant(engine, data, key, names):
    sample = formula("y + w ~ z", data, **{names.formula: "~ g + bs(x, df=4)"})
    expected = patsy.dmatrix("g + bs(x, df=4)", data)[:, 1:]
    own = sample.rows.designs[key]
    assert own[0] is own[-1]
    assert_allclose(own[0], expected, atol=1e-14)
    assert sample.schema.variables == ("z", "g", "x")
    text = json.dumps(sample.schema.to_state(), sort_keys=True)
    for schema in (Schema.from_state(json.loads(text)), pickle.loads(pickle.dumps(sample.schema))):
        new = read_new_rows(schema, data[3:5])
        assert list(widths(new).items()) == list(widths(sample.rows).items())
        assert new.designs[key][0] is new.designs[key][-1]
        assert_allclose(new.designs[key][0], expected[3:5], atol=1e-14)


@each
def test_a_table_loses_its_constant(data, key, names):
    z = data[["x", "z"]].assign(const=1.0)[["x", "const", "z"]]
    for sample in (
        sample_from_arrays(data[["y", "w"]], **{names.table: z}),
        formula("y + w ~ 1", data, **{names.table: z}),
        formula("y + w ~ 1", data, **{names.table: ["x", "z"]}),
    ):
        assert sample.schema.designs[key][0].names == ("x", "z")
        assert_array_equal(sample.rows.designs[key][-1], data[["x", "z"]])
        for new in (z, dict(data), data[["x", "z"]].to_numpy()):
            rows = read_new_rows(sample.schema, **{names.table: new})
            assert_array_equal(rows.designs[key][-1], data[["x", "z"]])
        assert_array_equal(read_new_rows(sample.schema, data).designs[key][0], data[["x", "z"]])
        with pytest.raises(ValueError, match=f"Pass {names.table} with 'x', 'z'"):
            read_new_rows(sample.schema)
    with pytest.raises(ValueError, match=f"{names.noun} has no covariates. Leave out"):
        read_new_rows(sample_from_arrays(data[["y", "w"]]).schema, **{names.table: z})


@each_by_response
def test_formulas_by_response(engine, data, key, names):
    given = {"a b": "~ z + x", "y": "~z+x", "w": "~ 1"}
    sample = formula("y + w + Q('a b') + x ~ 1", data, **{names.formula: given})
    for rows in (sample.rows, read_new_rows(sample.schema, data), sample.rows.take(np.arange(90))):
        first, second, third, fourth = rows.designs[key]
        assert first is third
        assert second is fourth is None
        assert_array_equal(first, data[["z", "x"]])


@each_by_response
def test_tables_by_response(data, key, names):
    given = {"a b": data[["z", "x"]].to_numpy(), "y": data["age"]}
    sample = sample_from_arrays(data[["y", "w", "a b"]], **{names.table: given})
    schema = sample.schema
    for rows in (
        sample.rows,
        read_new_rows(schema, **{names.table: given}),
        read_new_rows(schema, data, **{names.table: {2: given["a b"]}}),
        formula("y + w + Q('a b') ~ 1", data, **{names.table: {0: "age", 2: ["z", "x"]}}).rows,
    ):
        first, second, third = rows.designs[key]
        assert second is None
        assert_array_equal(np.c_[first, third], data[["age", "z", "x"]])
    with pytest.raises(ValueError, match=f"{names.noun} of 'a b' has covariates. Pass"):
        read_new_rows(schema, data)
    with pytest.raises(ValueError, match=f"Pass {names.table} as a dict by response"):
        read_new_rows(schema, **{names.table: given["a b"]})
    with pytest.raises(ValueError, match=f"{names.noun} of 'w' has no covariates"):
        read_new_rows(schema, **{names.table: given | {"w": data["x"]}})


@pytest.mark.parametrize(
    ("responses", "keys"),
    [(["y"], ["y"]), (["y"], ["y", "z"]), (["y", "w"], ["x", "z"]), (["y", "w"], [0, 1])],
)
def test_a_dict_of_columns_is_one_table(data, responses, keys):
    columns = dict(zip(keys, [data["x"], list(data["z"])], strict=False))
    with pytest.warns(SpecificationWarning) if keys == [0, 1] else nullcontext():
        sample = sample_from_arrays(data[responses], exog_dispersion=columns)
    assert sample.schema.designs["scale"][-1].names == tuple(map(str, keys))
    for rows in (sample.rows, read_new_rows(sample.schema, exog_dispersion=columns)):
        assert_array_equal(rows.designs["scale"][-1], data[["x", "z"][: len(keys)]])


def test_one_response_takes_a_dict_of_one_table(data):
    given = {"y": data[["x", "z"]]}
    sample = sample_from_arrays(data["y"], exog_lmbda=given)
    for rows in (sample.rows, read_new_rows(sample.schema, exog_lmbda=given)):
        assert_array_equal(rows.designs["lmbda"][0], data[["x", "z"]])


@pytest.mark.parametrize(
    ("lmbda", "fixed", "slopes"),
    [
        (None, [np.nan, np.nan], [None, None]),
        (np.array(0.5), [0.5, 0.5], [None, None]),
        ([None, 0], [np.nan, 0], [None, None]),
        (np.array([np.nan, 2]), [np.nan, 2], [None, None]),
        (pd.Series({"w": 1, "y": 0}), [0, 1], [None, None]),
        ("~ x", [np.nan, np.nan], [1, 1]),
        (["~ g", 1], [np.nan, 1], [2, None]),
        ({"w": "~ x", "y": 1}, [1, np.nan], [None, 1]),
        (pd.Series({"w": "~ x"}), [np.nan, np.nan], [None, 1]),
    ],
)
def test_lambdas_mix_numbers_and_formulas(data, lmbda, fixed, slopes):
    sample = formula("y + w ~ 1", data, lmbda=lmbda)
    assert_array_equal(fixed_lambdas(lmbda, sample.schema.known_as), fixed)
    assert widths(sample.rows)["lmbda"] == slopes


def test_a_shared_table_goes_to_the_free_lambdas(data):
    sample = sample_from_arrays(data[["y", "w"]], lmbda={"y": 0}, exog_lmbda=data["x"].to_numpy())
    for rows in (sample.rows, read_new_rows(sample.schema, exog_lmbda=data["x"].to_numpy())):
        assert widths(rows)["lmbda"] == [None, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lmbda": 0, "exog_lmbda": "x"}, "lambda of 'y', 'w', which lmbda holds fixed"),
        ({"lmbda": {"w": 0}, "exog_lmbda": {"w": "x"}}, "lambda of 'w', which lmbda holds fixed"),
        ({"lmbda": "1"}, "lmbda for 'y' is '1'. Give a finite number"),
        ({"lmbda": np.ones(90)}, "90 values.*Covariates go in exog_lmbda"),
        ({"lmbda": pd.Series(1.0, np.arange(90) + 100)}, "Covariates go in exog_lmbda"),
        ({"lmbda": pd.DataFrame(np.ones((90, 2)))}, "Covariates go in exog_lmbda"),
        ({"lmbda": {"y": np.ones(90)}}, "'y' is an array.*Arrays go in exog_lmbda"),
        ({"dispersion": {"y": np.ones(90)}}, "Arrays go in exog_dispersion"),
        ({"dispersion": {"x": "~ z"}}, "no response 'x'"),
        ({"dispersion": {"y": "~ z", 0: "~ x"}}, "are the same response"),
        ({"dispersion": "y ~ x"}, r"write dispersion=\{'y': '~ x'\}"),
        ({"exog_lmbda": {"y": np.ones(90), "x": np.ones(90)}}, "no response 'x'.*a DataFrame"),
        ({"shape": 4}, r"StudentT\(df=4\)"),
        ({"shape": {"y": "~ x"}}, "All responses share the shape"),
        ({"exog_zero": "x"}, "no argument 'exog_zero'"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        formula("y + w ~ x", data, **options)


@each
def test_formulas_and_tables_in_each_others_place(data, key, names):
    with pytest.raises(ValueError, match=f"Use from_formula, or pass .* as {names.table}"):
        sample_from_arrays(data[["y", "w"]], **{names.formula: "~ x"})
    with pytest.raises(TypeError, match="formulas go to from_formula"):
        sample_from_arrays(data[["y", "w"]], **{names.table: "~ x"})
    with pytest.raises(ValueError, match=f"Pass the formula as {names.formula}"):
        formula("y + w ~ 1", data, **{names.table: "~ x"})
    with pytest.raises((ValueError, TypeError), match=f"go in {names.table}"):
        formula("y + w ~ 1", data, **{names.formula: data[["x"]]})
    with pytest.raises(ValueError, match=f"Both {names.formula} and {names.table}"):
        formula("y + w ~ 1", data, **{names.formula: "~ x", names.table: data["z"]})


def test_one_response_has_no_correlation(data):
    with pytest.raises(ValueError, match="One response has no correlation"):
        formula("y ~ 1", data, correlation="~ x")
    with pytest.raises(ValueError, match="One response has no correlation"):
        sample_from_arrays(data["y"], exog_correlation=data["x"])


def test_parts_of_a_sample(data):
    options = {"dispersion": {"y": "~ x"}, "lmbda": {"w": "~ g"}, "correlation": "~ age"}
    sample = formula("y + w ~ 1", data, shape="~ z", **options)
    alone = {
        "mu": [1],
        "scale": [None],
        "lmbda": [2],
        "shape": [1],
        "correlation": [None],
        "zero": [None],
    }
    part = sample.response(1)
    assert widths(part.rows) == widths(read_new_rows(part.schema, data[["g", "z"]])) == alone
    part = sample.without("lmbda", "shape")
    assert part.schema.variables == ("x", "age")
    assert widths(part.rows) == widths(sample.rows) | {"lmbda": [None, None], "shape": [None]}


def test_map_reaches_each_matrix_once(data):
    rows, seen = formula("y + w ~ 0 + z", data, lmbda="~ x", offset="age").rows, []
    doubled = rows.map(lambda x: seen.append(x) or 2 * x)
    assert len(seen) == 3
    got = np.c_[doubled.exog[1], doubled.designs["lmbda"][1], doubled.offset[:, 0]]
    assert_array_equal(got, 2 * data[["z", "x", "age"]])


def test_upgrading_format_1_leaves_its_state_alone():
    text = (Path(__file__).parents[1] / "format1.json").read_text()
    old = json.loads(text)["state"]
    new = upgrade_schema(old)
    assert old == json.loads(text)["state"]
    assert new["designs"] == [*old["designs"], old["dispersion"]]
    assert new["predictors"] == {
        "mu": [0, 1],
        "scale": [2, 2],
        "lmbda": [None, None],
        "shape": [None],
        "correlation": [None],
    }
    optional = {"incomplete", "random", "narrowed", "offset_sources"}
    assert new.keys() >= Schema.from_state(new).to_state().keys() - optional


@each
def test_missing_values_drop_rows_everywhere(engine, data, key, names):
    data.loc[[103, 104], "z"] = np.nan
    data.loc[[104, 105], "y"] = np.nan
    used = data.dropna()
    for sample in (
        formula("y + w ~ 1", data, **{names.formula: "~ z"}),
        formula("y + w ~ 1", data, **{names.table: "z"}),
        sample_from_arrays(data[["y", "w"]], missing="drop", **{names.table: data["z"]}),
    ):
        assert_array_equal(np.c_[sample.endog, sample.rows.designs[key][0]], used[["y", "w", "z"]])
        assert sample.schema.dropped == (3, (("'y'", 2), ("'z'", 2)), 0)
        assert_array_equal(read_new_rows(sample.schema, data).complete, data["z"].notna())
    with pytest.raises(ValueError, match="'z' has 2 missing values"):
        formula("x + w ~ 1", data, missing="raise", **{names.formula: "~ z"})


@each
def test_knots_and_levels_are_those_of_the_fitted_cases(engine, data, key, names):
    data.loc[(data["g"] == "a") | (data["x"] > 8), "y"] = np.nan
    side = "g + bs(x, df=5) + center(z)"
    sample = formula("y + w ~ 1", data, freq_weights="code", **{names.formula: f"~ {side}"})
    used = data.dropna()
    info = patsy.dmatrix(side, used.loc[used.index.repeat(used["code"])]).design_info
    assert_allclose(sample.rows.designs[key][0], patsy.dmatrix(info, used)[:, 1:], atol=1e-12)
    with pytest.raises(ValueError, match="unseen level"):
        read_new_rows(sample.schema, data[data["x"] < 7])


@each
@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("x + I(1 - x)", "The {} covariates are collinear"),
        ("x + I(2 * x)", "The {} covariates are collinear: .* combination of 'x'"),
        ("I(0 * x)", "The {} covariates are collinear: .* is zero"),
        ("bs(x, df=87)", "88 design columns in the {}, which needs at least 91"),
        ("factor(g)", r"For categories write C\(x\)"),
        ("I(x^2)", r"For a power write I\(x\*\*2\)"),
        ("C(x):C(z)", "8,100 columns"),
        ("x + " * 50_001 + "x", "the limit is 200,000"),
    ],
    ids=range(8),
)
def test_designs_are_refused_by_name(engine, data, key, names, side, message):
    with pytest.raises(ValueError, match=message.format(names.noun)):
        formula("y + w ~ 1", data, **{names.formula: f"~ {side}"})


def test_a_collinear_design_names_its_response(data):
    tables = {"y": data[["x"]], "w": data[["z"]].assign(twice=2 * data["z"])}
    with pytest.raises(ValueError, match="lambda covariates of 'w' are collinear: 'twice'"):
        sample_from_arrays(data[["y", "w"]], exog_lmbda=tables)


@each
def test_warnings_reach_every_formula(engine, data, key, names):
    with pytest.warns(SpecificationWarning, match="crosses the term with itself"):
        formula("y + w ~ 1", data, **{names.formula: "~ x**2"})
    data["g"] = data["g"].replace("c", "A")
    with pytest.warns(ValueWarning, match="differ only in case"):
        formula("y + w ~ 1", data, **{names.formula: "~ g"})


@each
def test_a_changed_function_is_noticed(data, key, names):
    unit = [10]
    scope = {"f": lambda x: x / unit[0]}
    schema = sample_from_formula(
        "y + w ~ 1", data, namespace=scope, **{names.formula: "~ f(x)"}
    ).schema
    assert_allclose(read_new_rows(schema, {"x": 5}).designs[key][0], [[0.5]])
    unit[0] = 100
    with pytest.raises(ValueError, match="no longer gives the values"):
        read_new_rows(schema, {"x": 5})


def test_the_limit_counts_every_predictors_coefficients():
    rng = np.random.default_rng(0)
    y, z = rng.lognormal(size=(200, 50)), rng.normal(size=(200, 8))
    sample_from_arrays(y, exog_correlation=z, exog_lmbda=z[:, :3])  # 1,225 × 8 + 150 + 50
    counts = "50 in log mu, 150 in the lambda, 1 in the shape, 9,800 in the correlation"
    with pytest.raises(ValueError, match=rf"10,001 coefficients \({counts}\)"):
        sample_from_arrays(y, exog_correlation=z, exog_lmbda=z[:, :3], exog_shape=z[:, 0])
