"""Fits to the shipped data against values computed elsewhere."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcell import BoxCoxElliptical, datasets

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference_fits.json").read_text())


def table(row):
    data = getattr(datasets, row["data"].replace("nhanes", "load"))()
    return data.query(row["rows"]) if row.get("rows") else data


@pytest.mark.parametrize("row", REFERENCE["fits"])
def test_fits(row):
    formula, lmbda = f"{' + '.join(row['responses'])} ~ {row['rhs']}", 0 if row["log"] else None
    res = BoxCoxElliptical.from_formula(
        formula, table(row), family=row["family"], lmbda=lmbda
    ).fit()
    assert res.converged
    assert_allclose([res.llf, res.model.loglike(res.params)], row["llf"], rtol=0, atol=1e-4)
    if "params" in row:
        assert_allclose((res.params - row["params"]) / row["bse"], 0, atol=0.01)
        assert_allclose(res.bse, row["bse"], rtol=0.01)
        information = res.model.information(res.params)
        assert_allclose(np.sqrt(np.linalg.inv(information).diagonal()), row["bse"], rtol=0.01)


@pytest.mark.parametrize("row", REFERENCE["centiles"])
def test_centiles_of_gamlss(row):
    options = {"dispersion": row["dispersion"], "family": row["family"]}
    res = BoxCoxElliptical.from_formula(row["formula"], table(row), **options).fit()
    assert_allclose(res.llf, row["llf"], rtol=0, atol=5e-3)
    predicted = res.predict(pd.DataFrame([row["at"]]), which="quantile", q=row["levels"])
    assert_allclose(np.ravel(predicted), row["quantiles"], rtol=1e-3)


def test_the_log_normal_fit_is_least_squares(diet):
    y, x = diet[["protein", "fiber", "fat"]].to_numpy(), np.c_[np.ones(len(diet)), diet.age]
    res = BoxCoxElliptical(y, x, family="normal", lmbda=0).fit()
    coef = np.linalg.lstsq(x, np.log(y), rcond=None)[0]
    residuals = np.log(y) - x @ coef
    sigma = residuals.T @ residuals / len(y)
    assert_allclose(res.coef, coef, rtol=1e-10)
    assert_allclose(res.dispersion, sigma, rtol=1e-10)
    llf = stats.multivariate_normal(cov=sigma).logpdf(residuals).sum() - np.log(y).sum()
    assert_allclose(res.llf, llf, rtol=1e-12)
    errors = np.sqrt(np.outer(sigma.diagonal(), np.linalg.inv(x.T @ x).diagonal()))
    assert_allclose(res.bse[:6], errors.ravel(), rtol=1e-8)


@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize("lmbda", [[0.8, -0.7], [0.8, -0.7, 0.6]])
def test_scipy_normalizer_gives_the_same_fit(draw, family, lmbda):
    y = draw(1, 400, lmbda, df=8 if family == "t" else 1e6)
    ours = BoxCoxElliptical(y, family=family).fit()
    theirs, again = (BoxCoxElliptical(y, family=family, normalizer="scipy").fit() for _ in "12")
    assert theirs.converged
    assert np.array_equal(theirs.params, again.params)
    assert_allclose(theirs.llf, ours.llf, rtol=0, atol=0.05)
    assert_allclose((theirs.params - ours.params) / ours.bse, 0, atol=0.02)
    assert_allclose(theirs.bse, ours.bse, rtol=0.02)
