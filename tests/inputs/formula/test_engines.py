"""Designs against statsmodels' own, on the fitted rows and on new ones."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.schema import Schema
from bcell._input import sample_from_formula

KNOTS = [3.0, 5.5]


def cube(x):
    return x**3


BOTH = [
    "1",
    "x + sex + age + flag",
    "0 + g + x",
    "x * g + sex * g + z:x",
    "g:sex + x:g",
    "0 + z:g:sex + C(code)",
    "C(g, Treatment('b')) + C(code, Sum) + C(sex, Helmert):x",
    "C(g, Poly) + C(code, Diff) + C(flag)",
    "C(g, levels=['b', 'c', 'a']) + I(x > 4)",
    "np.log(x) + I(age ** 2) + Q('a b')",
    "bs(x, df=5) * sex",
    "bs(np.log(x), 4, degree=2) + bs(x, knots=KNOTS, lower_bound=0, upper_bound=10)",
    "0 + bs(x, df=5, include_intercept=True)",
    "bs(x, df=3, degree=0) + bs(z, df=1, degree=1) + bs(age, df=3)",
    "0 + cr(x, df=4)",
    "0 + cr(x, df=3)",
    "0 + cc(x, df=3)",
    "0 + cc(x, knots=KNOTS, lower_bound=2, upper_bound=8)",
    "0 + cr(x, knots=KNOTS, lower_bound=2, upper_bound=8):sex",
    "cr(x, df=3, constraints=np.array([[1.0, 2, 3, 4]]))",
    "bs(x, df=4):bs(z, df=3)",
    "pd.cut(x, [0, 3, 6, 10]) + cube(z) + I(x * KNOTS[0])",
    "C(age // 30) + np.where(g == 'a', x, 0) + np.maximum(z, 0)",
    "cr(x, df=4, constraints='center') + cc(age, df=3, constraints='center')",
    "center(x) + I(center(x) ** 2) + standardize(z) + scale(age)",
    "standardize(x, center=False, ddof=1)",
]
ONLY = {
    "patsy": [
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "0 + te(cr(x, df=3), cr(z, df=4))",
        "C(g, [[1, 0], [0, 2], [1, 1]])",
    ],
    "formulaic": [
        "poly(x, 3) + poly(z, 2, raw=True)",
        "log(`a b`) + z + C(g, contr.sum)",
        "C(g, contr.treatment(base='c')) * C(sex, contr.helmert) + cs(x, df=3):z",
        "bs(x, df=5, lower_bound=2, upper_bound=8, extrapolation='extend')",
        "bs(x, df=5, lower_bound=2, upper_bound=8, extrapolation='zero')",
        "cr(x, 3, lower_bound=2, upper_bound=8, constraints='center', extrapolation='clip')",
        "0 + cr(x, 4, lower_bound=2, upper_bound=8, extrapolation='zero')",
        "scale(x, center=2, scale=3) + scale(z, center=False)",
        "bs(x, df=5, include_intercept=True)",
        "bs(x, df=4, lower_bound=2, upper_bound=8, extrapolation='clip')",
    ],
}


def agrees_with_ols(side, data):
    ols = smf.ols(f"y ~ {side}", data)
    sample = sample_from_formula(f"y ~ {side}", data, namespace=globals())
    assert list(sample.schema.location[0].names) == ols.exog_names
    assert_allclose(sample.rows.exog[0], ols.exog, rtol=1e-11, atol=1e-12)
    state = json.loads(json.dumps(sample.schema.to_state(), allow_nan=False))
    for rows in ([7], [40, 3, 3, 11]):
        new = read_new_rows(Schema.from_state(state), data.iloc[rows, ::-1]).exog[0]
        assert_allclose(new, ols.exog[rows], rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("side", BOTH)
def test_design_is_that_of_ols(side, engine, data):
    agrees_with_ols(side, data)


def test_what_only_one_engine_has(engine, data):
    for side in ONLY[engine]:
        agrees_with_ols(side, data)


@pytest.mark.parametrize(
    "side",
    [
        "bs(x, df=5, lower_bound=0, upper_bound=12) * sex",
        "cr(x, df=4, constraints='center') + g",
        "cc(x, df=4, constraints='center')",
        "center(x) + standardize(z):C(g, Sum) + np.sinh(center(age) / 30)",
    ],
)
def test_new_values_are_coded_as_by_ols(side, engine, data):
    new = pd.DataFrame({"x": [0.2, 4.4, 11], "z": [-7, 0, 1], "age": [5, 33.5, 99], "g": "b"})
    new["sex"] = "m"
    ols = smf.ols(f"y ~ {side}", data).fit()
    expected = ols.get_prediction(new)
    schema = sample_from_formula(f"y ~ {side}", data, namespace=globals()).schema
    x = read_new_rows(schema, new).exog[0]
    assert_allclose(x @ ols.params, expected.predicted_mean, rtol=1e-9)
    assert_allclose(np.diag(x @ ols.cov_params().to_numpy() @ x.T), expected.var_pred_mean)


@pytest.mark.parametrize("engine", ["formulaic"], indirect=True)
def test_braces_are_python_as_in_formulaic(engine, data):
    expected = pytest.importorskip("formulaic").model_matrix("{x * z} + 2:age", data)
    sample = sample_from_formula("y ~ {x * z} + 2:age", data, namespace={})
    assert sample.schema.location[0].names == tuple(expected.columns)
    assert_allclose(sample.rows.exog[0], expected)


@pytest.mark.parametrize("ordering", ["degree", "sort", "none"])
@pytest.mark.parametrize("engine", ["formulaic"], indirect=True)
def test_formulaic_orderings(engine, ordering, data, monkeypatch):
    monkeypatch.setattr(statsmodels.formula.options, "ordering", ordering)
    agrees_with_ols("z:x + x + sex + age", data)


def test_categorical_keeps_its_order_and_loses_unused_levels(engine, data):
    data["g"] = pd.Categorical(data["g"], ["unused", "c", "b", "a"])
    sample = sample_from_formula("y ~ g + x", data, namespace={})
    design = sample.schema.location[0]
    assert design.names == ("Intercept", "g[T.b]", "g[T.a]", "x")
    assert design.terms == {"Intercept": (0,), "g": (1, 2), "x": (3,)}
    assert_array_equal(sample.rows.exog[0][:, 2], data["g"] == "a")


def test_the_smallest_splines(engine, data):
    # The engines' own bases fail at these sizes, so the references are closed forms.
    t = (data["x"] - data["x"].min()) / np.ptp(data["x"])
    line = sample_from_formula("y ~ 0 + cr(x, df=2)", data, namespace={}).rows.exog[0]
    assert_allclose(line, np.c_[1 - t, t], atol=1e-12)
    side = "0 + cc(x, knots=[5], lower_bound=1, upper_bound=9)"
    cycle = sample_from_formula(f"y ~ {side}", data, namespace={}).rows.exog[0]
    s = np.abs(data["x"] - 5) / 4
    assert_allclose(cycle, np.c_[s * s * (3 - 2 * s), 1 - s * s * (3 - 2 * s)], atol=1e-12)


def test_poly_is_orthonormal_under_either_engine(engine, data):
    x = sample_from_formula("y ~ poly(x, 3)", data, namespace={}).rows.exog[0]
    assert_allclose(x.T @ x, np.diag([len(data), 1, 1, 1]), atol=1e-12)
