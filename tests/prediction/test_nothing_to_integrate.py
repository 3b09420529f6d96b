"""Questions that leave some response, or every row, with nothing to integrate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bcell import BoxCoxElliptical

NEW = pd.DataFrame({"x": [-0.5, 0.2, 0.8], "a": [0.7, 1.1, 2.0], "b": [1.5, 0.4, 1.0]})


@pytest.fixture(scope="module")
def fitted():
    """A log-t fit with a covariate in df, whose first response has zeros."""
    rng = np.random.default_rng(0)
    y = np.exp(0.4 * stats.multivariate_t(shape=1 + np.eye(2), df=3).rvs(200, rng))
    y[::5, 0] = 0
    data = pd.DataFrame(y, columns=["a", "b"]).assign(x=rng.uniform(-1, 1, 200))
    return BoxCoxElliptical.from_formula("a + b ~ 1", data, lmbda=0, shape="~ x", zeros=True).fit()


def cdf_of_b(res):
    df = np.ravel(res.predict(NEW, "shape"))
    z = (np.log(NEW["b"]) - res.params["b:Intercept"]) / np.sqrt(res.params["dispersion[b,b]"])
    return stats.t.cdf(z, df)


def test_a_threshold_for_one_response(fitted):
    found = fitted.probability(NEW, upper={"b": NEW["b"]})
    assert_allclose(found["b"], cdf_of_b(fitted))
    joint = fitted.probability(NEW, upper={"b": NEW["b"]}, joint=True, alpha=0.05)
    alone = fitted.probability(NEW, upper={"b": NEW["b"]}, alpha=0.05)
    assert_allclose(joint, alone["b"], rtol=1e-5)


@pytest.mark.parametrize("a", [np.nan, 0.0])
def test_a_response_without_any_positive_value(fitted, a):
    scores = fitted.zscores(NEW[["a", "b"]].assign(a=a), NEW)
    assert_allclose(scores["b"], special.ndtri(cdf_of_b(fitted)))
    assert scores["a"].isna().all() == np.isnan(a)


@pytest.mark.parametrize("rows", [0, 3])
def test_rows_that_say_nothing(fitted, rows):
    new = NEW[:rows].assign(a=np.nan, b=np.nan)
    y = new[["a", "b"]]
    for found in fitted.zscores(y, new), fitted.probability(new, upper={"b": new["b"]})[["b"]]:
        assert len(found) == rows and found.isna().all(axis=None)
    assert_allclose(fitted.impute(y, new), fitted.predict(new))


@pytest.mark.parametrize("alpha", [None, 0.05])
def test_no_rows_have_no_average(fitted, alpha):
    with pytest.raises(ValueError, match="'exog' has no rows"):
        fitted.probability(NEW[:0], upper={"b": 1}, average=True, alpha=alpha)
