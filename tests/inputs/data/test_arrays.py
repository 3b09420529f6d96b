"""What must just work as arrays, and the regression inputs."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bcell._data.new_cases.covariates import read_new_rows
from bcell._input import new_responses, sample_from_arrays, sample_from_formula

Y = np.array([[3, 1, 4, 1, 5, 9, 2, 6], [2, 7, 1, 8, 2, 8, 1, 9]], dtype=float).T
X = np.array([[1, 1, 1, 1, 1, 1, 1, 1], [0, 3, 1, 2, 7, 4, 4, 5]], dtype=float).T
DTYPES = ["int8", "uint64", "float32", "Int64", "Float32", "object", "category", "str", "Sparse"]


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.ma.masked_invalid,
        lambda a: tuple(map(tuple, a)),
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(object),
        lambda a: [[Decimal(v) for v in row] for row in a],
    ],
)
def test_unlabelled_containers(convert):
    sample = sample_from_arrays(convert(Y), convert(X))
    assert sample.endog.dtype == sample.rows.exog[0].dtype == np.float64
    assert_array_equal(sample.endog, Y)
    assert_array_equal(sample.rows.exog[1], X)
    assert sample.schema.responses == ("y1", "y2")
    assert sample.schema.location[0].names == ("const", "x1")
    assert not sample.schema.pandas
    assert sample.rows.index is None


@pytest.mark.parametrize("dtype", DTYPES)
def test_pandas_dtypes(dtype):
    sample = sample_from_arrays(pd.DataFrame(Y).astype(dtype), pd.DataFrame(X).astype(dtype))
    assert sample.endog.dtype == np.float64
    assert_array_equal(sample.endog, Y)
    assert_array_equal(sample.rows.exog[0], X)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "object"])
def test_pd_na_is_missing(dtype, engine):
    frame = pd.DataFrame({"y": Y[:, 0], "x": X[:, 1]}).astype(dtype)
    frame.loc[1, "y"] = frame.loc[4, "x"] = pd.NA
    kept = [0, 2, 3, 5, 6, 7]
    for sample in (
        sample_from_arrays(frame["y"], frame["x"], missing="drop"),
        sample_from_formula("y ~ 0 + x", frame, namespace={}),
    ):
        assert_array_equal(sample.kept, kept)
        assert_array_equal(sample.endog, Y[kept, :1])
        assert_array_equal(sample.rows.exog[0], X[kept, 1:])


def test_masked_values_are_missing():
    assert_array_equal(
        sample_from_arrays(np.ma.masked_equal(Y, 9), missing="drop").endog, Y[Y.max(1) < 9]
    )


def test_a_vector_is_one_response_with_an_intercept():
    sample = sample_from_arrays(list(Y[:, 0]))
    assert (sample.schema.responses, sample.schema.location[0].names) == (("y",), ("Intercept",))
    assert_array_equal(sample.endog, Y[:, :1])
    assert_array_equal(sample.rows.exog[0], np.ones((8, 1)))


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        ([1, 0], ("1", "0")),
        (["größe", "体重"], ("größe", "体重")),
        ([("a", 1), ("a", 2)], ("a_1", "a_2")),
        ([2.5, "b"], ("2.5", "b")),
    ],
)
def test_any_column_labels(labels, names):
    columns = pd.Index(labels)
    exog = pd.DataFrame(X, columns=columns)
    schema = sample_from_arrays(pd.DataFrame(Y, columns=columns), exog).schema
    assert schema.labels == tuple(labels)
    assert schema.responses == schema.location[0].names == names
    assert [schema.position(key) for key in (*labels, *names, -1)] == [0, 1, 0, 1, 1]
    assert_array_equal(read_new_rows(schema, exog.iloc[:, ::-1]).exog[0], X)
    with pytest.raises(ValueError, match="no response 'other'"):
        schema.position("other")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("hgfedcba")),
        pd.Index([1, 1, 1, 0, 0, 0, 2, 2]),
        pd.Index([0, np.nan, 2, 3, np.nan, 5, 6, 7]),
        pd.date_range("2020", periods=8, tz="UTC"),
        pd.MultiIndex.from_product([["a", "b"], range(4)]),
        pd.CategoricalIndex(list("aabbccdd")),
    ],
)
def test_any_index(index):
    frame = pd.DataFrame({"y": Y[:, 0], "x": [np.nan, *X[1:, 1]]}, index=index)
    for sample in (
        sample_from_arrays(frame["y"], frame[["x"]], missing="drop"),
        sample_from_formula("y ~ 0 + I(x + 0 * center(x))", frame, namespace={}),
    ):
        assert sample.rows.index.equals(index[1:])
        assert_array_equal(sample.rows.exog[0], X[1:, 1:])
        rows = read_new_rows(sample.schema, frame)
        assert rows.index.equals(index)
        assert_array_equal(rows.exog[0], frame[["x"]])


def arrays_of(sample):
    rows = sample.rows
    return [sample.endog, *rows.exog, rows.designs["scale"][0], rows.offset, sample.weights]


@pytest.mark.parametrize("wrap", [np.asarray, lambda a: pd.DataFrame(a, copy=False)])
def test_arrays_are_neither_changed_nor_shared(wrap):
    given = [Y.copy(), X.copy(), X[:, 1:].copy(), np.sqrt(Y[::-1]), Y[:, 0].copy()]
    for array in given:
        array.flags.writeable = False
    y, x, z, offset, weights = map(wrap, given)
    sample = sample_from_arrays(y, x, exog_dispersion=z, offset=offset, weights=weights)
    new = read_new_rows(sample.schema, x, exog_dispersion=z, offset=offset)
    read = [*new.exog, new.designs["scale"][0], new.offset, *new_responses(sample.schema, y)[0]]
    for own in (*arrays_of(sample), *read):
        assert not any(np.shares_memory(own, array) for array in given)


def test_a_formula_neither_changes_nor_shares_its_data(engine, data):
    def spoil(x):
        x[:] = 2 * x
        return x

    before, vector = data.copy(deep=True), np.sqrt(data["age"].to_numpy())
    sample = sample_from_formula(
        "y ~ spoil(x) + x:z + spoil(vector)",
        data,
        dispersion="~ x",
        offset="z",
        weights="w",
        namespace=locals(),
    )
    pd.testing.assert_frame_equal(data, before)
    assert_array_equal(vector, np.sqrt(before["age"]))
    assert_array_equal(sample.rows.designs["scale"][0], before[["x"]])
    copies = [array.copy() for array in arrays_of(sample)]
    data.loc[:, ["y", "w", "x", "z"]] = 1.0
    data.loc[:, "code"] = 0
    for own, copy in zip(arrays_of(sample), copies, strict=True):
        assert_array_equal(own, copy)
    assert_array_equal(sample.frame[["y", "x", "z"]], before[["y", "x", "z"]])
    assert_array_equal(sample.align("code", "groups"), before["code"])


@pytest.mark.parametrize("wrap", [np.asarray, np.float32, pd.DataFrame])
def test_a_large_table_is_copied_once(wrap):
    rng = np.random.default_rng(0)
    y, x = wrap(rng.lognormal(size=(100_000, 4))), wrap(rng.normal(size=(100_000, 10)))
    tracemalloc.start()
    sample = sample_from_arrays(y, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * (sample.endog.nbytes + sample.rows.exog[0].nbytes)
