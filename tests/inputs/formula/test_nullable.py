"""A term means the same with and without gaps in its rows, and in any type of column."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.schema import Schema
from bcell._input import sample_from_formula

pytest.importorskip("pyarrow")
FLAGS = [True, False, None, True, False, False] * 2
COUNTS = [1, 2, None, 0, 1, 2] * 2
WORDS = ["ab", "b", None, "a", "b", "ab"] * 2
TYPES = {
    "flag": (FLAGS, ["boolean", "bool[pyarrow]", object]),
    "count": (COUNTS, ["Int64", "uint8[pyarrow]", object]),
    "word": (WORDS, ["string", "utf8[pyarrow]", object]),
}


def table(name, dtype):
    x = pd.Series(TYPES[name][0], dtype=dtype)
    return pd.DataFrame({"y": np.arange(1.0, 13) ** 2, name: x})


def read(term, data):
    return sample_from_formula(f"y ~ {term}", data, namespace={"pd": pd})


@pytest.mark.parametrize(
    ("name", "term", "first_rows"),
    [
        ("flag", "flag.fillna(False)", [1, 0, 0]),
        ("flag", "flag.fillna(0.5)", [1, 0, 0.5]),
        ("flag", "I(~flag.fillna(True))", [0, 1, 0]),
        ("flag", "I((~flag).fillna(True))", [0, 1, 1]),
        ("flag", "C(flag.fillna(False).astype(str))", [1, 0, 0]),
        ("flag", "flag.map({True: 3.0, False: 1.0}).fillna(2)", [3, 1, 2]),
        ("flag", "I(flag.fillna(False).astype(int) + flag.fillna(True).astype(int))", [2, 0, 1]),
        ("count", "count.fillna(0.5)", [1, 2, 0.5]),
        ("count", "I(count.fillna(2).astype(str) == '2')", [0, 1, 1]),
        ("count", "np.where(np.isnan(count), 5, count)", [1, 2, 5]),
        ("count", "np.where(count.isna(), 5, count)", [1, 2, 5]),
        ("count", "I((count > 1).fillna(True))", [0, 1, 1]),
        ("count", "I((~(count > 1) & (count * 0.5 > 0)).fillna(False))", [1, 0, 0]),
        ("count", "count.to_numpy(dtype=float, na_value=5)", [1, 2, 5]),
        ("count", "count.replace({pd.NA: 5})", [1, 2, 5]),
        ("count", "np.fmax(count, 1)", [1, 2, 1]),
        ("word", "word.str.contains('a').fillna(True)", [1, 0, 1]),
        ("word", "word.str.len().fillna(0)", [2, 1, 0]),
        ("word", "I(word.fillna('b') == 'b')", [0, 1, 1]),
    ],
)
def test_new_rows_repeat_the_fitted_ones(name, term, first_rows):
    dtypes = TYPES[name][1]
    for dtype, other in pairwise(dtypes):
        sample = read(term, table(name, dtype))
        fitted = sample.rows.exog[0]
        assert_allclose(fitted[:3, -1], first_rows)
        schema = Schema.from_state(json.loads(json.dumps(sample.schema.to_state())))
        for rows in [0, 1, 2], [0, 1], [2]:
            assert_allclose(
                read_new_rows(schema, table(name, other).iloc[rows]).exog[0], fitted[rows]
            )


@pytest.mark.parametrize(
    ("name", "dtype", "term", "filled"),
    [
        ("flag", bool, "flag.fillna(True).astype(str)", 1),
        ("count", int, "I(count.fillna(2).astype(str) == '2')", 1),
        ("count", "Int64", "count.fillna(0.5)", 0.5),
    ],
)
def test_a_gap_where_the_fit_had_none(name, dtype, term, filled):
    data = table(name, object)
    sample = read(term, data.dropna().astype({name: dtype}))
    new = read_new_rows(sample.schema, data[:3]).exog[0]
    assert_allclose(new, [*sample.rows.exog[0][:2], [1, filled]])


@pytest.mark.parametrize(("name", "dtype"), [("flag", "boolean"), ("count", "Int64")])
def test_text_made_of_a_column_whose_gaps_are_dropped(name, dtype):
    data = table(name, dtype)
    schema = read(f"{name}.astype(str)", data).schema
    complete = read(f"{name}.astype(str)", data.dropna())
    assert schema.location[0].names == complete.schema.location[0].names
    assert_allclose(read_new_rows(schema, data).exog[0][data[name].notna()], complete.rows.exog[0])


@pytest.mark.filterwarnings("ignore:.*(fill value|Downcasting)")
def test_flags_with_gaps_add_up():
    data = table("flag", "boolean")
    sample = read("I(flag.fillna(False) + flag.fillna(True))", data)
    assert_allclose(sample.rows.exog[0][:3, 1], [2, 0, 1])
    assert_allclose(read_new_rows(sample.schema, data[:2]).exog[0][:, 1], [2, 0])


def test_a_filled_flag_has_the_name_of_a_flag(engine):
    data = table("flag", "boolean")
    names = read("flag.fillna(False)", data).schema.location[0].names
    plain = read("flag", data.fillna(False).astype({"flag": bool})).schema.location[0].names
    assert names[1] == plain[1].replace("flag", "flag.fillna(False)")


@pytest.mark.parametrize("dtype", ["Int64", "uint64"])
def test_long_identifiers_stay_apart(dtype):
    data = table("count", object).assign(site=pd.Series(2**60 + np.arange(12) % 3, dtype=dtype))
    assert read("C(site)", data).rows.exog[0].shape == (12, 3)


def test_a_negated_filled_flag_gives_no_warning_of_pandas(recwarn):
    data = {"x": pd.array(FLAGS, dtype="boolean"), "y": np.arange(1.0, 13)}
    sample = sample_from_formula("y ~ I(~x.fillna(False))", data, namespace={})
    assert sample.rows.exog[0][:, 1].tolist() == [flag is not True for flag in FLAGS]
    assert not recwarn.list
