"""The stored state: plain, complete, and free of the cases' data."""

import datetime as dt
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.schema import Schema
from bcell._input import new_responses, sample_from_arrays, sample_from_formula
from bcell._storage.format1 import upgrade_schema

FORMAT_1 = Path(__file__).parents[1] / "format1.json"
SIDE = (
    "C(g, Sum) * bs(x, df=4) + cr(z, df=3, constraints='center') + cc(w, df=2, "
    "constraints='center') + standardize(np.log(age)) + I(code * k):sex"
)
TENSOR = "te(line(z), line(w), constraints='center')"


def line(x):
    """The basis cr(x, df=2), which patsy cannot build."""
    t = (x - x.min()) / np.ptp(x)
    return np.c_[1 - t, t]


def stored(schema):
    return json.dumps(schema.to_state(), allow_nan=False)


def reloaded(schema):
    return Schema.from_state(json.loads(stored(schema)))


def leaked(text, values):
    """The values that show in the text, but for the two that bound a spline."""
    return [value for value in sorted(values)[1:-1] if repr(value) in text]


class Centre:
    """Keeps its column only while it learns."""

    def memorize_chunk(self, x):
        self.seen = [np.array(x)]

    def memorize_finish(self):
        self.mean = np.mean(self.seen)

    def transform(self, x):
        return x - self.mean


class Rank(Centre):
    def transform(self, x):
        return np.searchsorted(np.sort(self.seen[0]), x)


def test_round_trip_of_formulas_reads_identically(engine, data):
    formulas = [f"y ~ {SIDE}", "I(Q('a b') * k) ~ poly(x, 2) + g.isin(some) + g.map(table):z"]
    names = {"k": 2.5, "some": {"a"}, "table": pd.Series({"a": 1.0, "b": 2.0, "c": 4.0})}
    sample = sample_from_formula(formulas, data, dispersion="~ flag", offset="z", namespace=names)
    for schema in (reloaded(sample.schema), pickle.loads(pickle.dumps(sample.schema))):
        rows = read_new_rows(schema, data)
        assert_array_equal(np.hstack(rows.exog), np.hstack(sample.rows.exog))
        assert_array_equal(rows.designs["scale"][0], sample.rows.designs["scale"][0])
        assert_array_equal(rows.offset, sample.rows.offset)
        assert_array_equal(new_responses(schema, data)[0].values, sample.endog)
        assert schema.formula == tuple(formulas)
        assert stored(schema) == stored(sample.schema)
    text = stored(sample.schema)
    assert "patsy" not in text
    assert "formulaic" not in text
    assert not any(leaked(text, data[name].tolist()) for name in ("y", "w", "x", "z", "a b"))


def test_round_trip_of_arrays_keeps_labels_and_shared_designs(data):
    labels = pd.Index([("a", 1), 7], tupleize_cols=False)
    y, x = (data[names].set_axis(labels, axis=1) for names in (["y", "w"], ["x", "z"]))
    schema = reloaded(sample_from_arrays(y, x).schema)
    assert schema.labels == (("a", 1), 7)
    rows = read_new_rows(schema, x.iloc[:, ::-1])
    assert rows.exog[0] is rows.exog[1]
    assert_array_equal(rows.exog[0], x)


@pytest.mark.parametrize(
    "levels",
    [
        [b"a", b"b", b"c"],
        [0.1, 0.2, 0.3],
        [1, 2.5, "é"],
        [dt.date(2020, 1, day) for day in (1, 2, 3)],
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3, tz="Europe/Paris"),
        pd.period_range("2020", periods=3, freq="M"),
        pd.to_timedelta([1, 2, 3], unit="D"),
        pd.IntervalIndex.from_breaks([-np.inf, 0, 1, np.inf]),
    ],
)
def test_levels_of_any_type_survive(engine, data, levels):
    data["level"] = pd.Index(levels)[data["code"].to_numpy() - 1]
    schema = reloaded(sample_from_formula("y ~ 0 + C(level)", data, namespace={}).schema)
    x = read_new_rows(schema, data).exog[0]
    assert_array_equal(x @ x.T, np.equal.outer(*[data["code"].to_numpy()] * 2))


@pytest.mark.parametrize(
    "term",
    [
        "I(x - whole.x.mean())",
        "I(x - np.mean(whole['x'].to_numpy()))",
        "I(x - column.mean())",
        "I(x - nested['a']['x'].mean())",
        "bs(x, knots=np.quantile(column, [0.45]))",
        "centre(x)",
    ],
)
@pytest.mark.parametrize("n", [60, 90])
def test_only_summaries_of_the_callers_columns_are_kept(engine, data, term, n):
    names = {"whole": data, "column": data["x"], "nested": {"a": data}}
    names["centre"] = patsy.stateful_transform(Centre)
    sample = sample_from_formula(f"y ~ {term}", data[:n], namespace=names)
    assert not leaked(stored(sample.schema), data["x"].tolist()[:n])
    assert len(pickle.dumps(sample.schema)) < 1500
    expected = patsy.dmatrix(term, data[:n], eval_env=patsy.EvalEnvironment([names, {"np": np}]))
    assert_allclose(sample.rows.exog[0], expected, atol=1e-14)
    # As long as the data, the caller's column counts as a variable.
    if (term, n) != ("I(x - column.mean())", 90):
        assert_allclose(read_new_rows(reloaded(sample.schema), data[5:8]).exog[0], expected[5:8])


def test_a_transform_that_needs_the_cases_predicts_but_is_not_stored(engine, data):
    names = {"rank": patsy.stateful_transform(Rank)}
    schema = sample_from_formula("y ~ 0 + rank(x)", data, namespace=names).schema
    assert_array_equal(read_new_rows(schema, data[:5]).exog[0], data[["x"]].rank()[:5] - 1)
    with pytest.raises(ValueError, match=r"'rank\(x\)' cannot be stored.*each case"):
        schema.to_state()


@pytest.mark.parametrize("engine", ["formulaic"], indirect=True)
def test_a_users_formulaic_transform(engine, data):
    @pytest.importorskip("formulaic.utils.stateful_transforms").stateful_transform
    def from_least(x, _state=None):
        return x - _state.setdefault("least", x.min())

    schema = sample_from_formula("y ~ 0 + from_least(x)", data, namespace=locals()).schema
    assert_allclose(read_new_rows(schema, {"x": [10]}).exog[0], [[10 - data["x"].min()]])


def test_a_function_is_stored_by_name_or_refused(data):
    state = stored(sample_from_formula("y ~ f(x)", data, namespace={"f": np.cbrt}).schema)
    assert_allclose(read_new_rows(Schema.from_state(json.loads(state)), {"x": 8}).exog[0], [[1, 2]])
    with pytest.raises(ImportError, match=r"numpy\.gone"):
        Schema.from_state(json.loads(state.replace("cbrt", "gone")))
    with pytest.raises(ValueError, match=r"'f\(x\)'.*top level of a module"):
        sample_from_formula("y ~ f(x)", data, namespace={"f": lambda x: x}).schema.to_state()


def test_a_pickled_sample_has_no_unused_columns(data):
    sample = sample_from_formula("y ~ x", data.assign(name="Confidential"), namespace={})
    assert b"Confidential" not in pickle.dumps(sample)


def test_format_1_still_reads():
    """The file has a state and the rows that it was learnt from. Never write it anew."""
    saved = json.loads(FORMAT_1.read_text())
    data = pd.DataFrame(saved["data"]).assign(k=2.5)
    rows = read_new_rows(Schema.from_state(upgrade_schema(saved["state"])), data)
    assert_allclose(rows.exog[0], patsy.dmatrix(SIDE, data), atol=1e-12)
    assert_allclose(rows.exog[1][:, 3:], patsy.dmatrix(TENSOR, data)[:, 1:], atol=1e-12)
    assert_allclose(rows.exog[1][:, 1:3].T @ rows.exog[1][:, 1:3], np.eye(2), atol=1e-12)
    assert_array_equal(rows.designs["scale"][0], data[["flag"]])
    assert_array_equal(rows.offset, data[["z", "z"]])
