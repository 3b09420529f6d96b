"""A subclass keeps its class, its options and its attributes, however its model is made."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from bcell import BoxCoxElliptical


class LogNormal(BoxCoxElliptical):
    def __init__(self, endog, exog=None, **kwargs):
        self.note = "set before"
        super().__init__(endog, exog, **kwargs | {"family": "normal", "lmbda": 0})


class WithoutKeywords(BoxCoxElliptical):
    def __init__(self, endog):
        super().__init__(endog, family="normal", lmbda=0)
        self.note = "set after"


@pytest.fixture
def table():
    rng = np.random.default_rng(3)
    return pd.DataFrame({"y": rng.lognormal(size=60), "x": rng.normal(size=60)})


def test_a_formula_goes_through_the_constructor_of_a_subclass(table):
    model = LogNormal.from_formula("y ~ x", table)
    assert type(model) is LogNormal
    assert model.note == "set before"
    slope, intercept = np.polyfit(table["x"], np.log(table["y"]), 1)
    np.testing.assert_allclose(model.fit().params.iloc[:2], [intercept, slope], rtol=1e-6)


@pytest.mark.parametrize("cls", [LogNormal, WithoutKeywords])
def test_copies_and_a_model_without_data_keep_the_subclass(table, cls):
    model = cls(table["y"])
    results = model.fit()
    for duplicate in (copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert type(duplicate) is cls
        assert duplicate.note == model.note
        assert duplicate.loglike(results.params) == model.loglike(results.params)
    results.remove_data()
    assert type(results.model) is cls
    assert results.model.note == model.note
    assert results.model.endog is None
    assert model.endog is not None
