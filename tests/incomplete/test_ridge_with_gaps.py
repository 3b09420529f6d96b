"""Gaps in two responses that are on the ridge, whose box has its corner at the very centre."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bcell import BoundaryWarning, BoxCoxElliptical


def table(df):
    """Return two responses that are more peaked at 0 than a folded law, and one that is log-t."""
    rng = np.random.default_rng(0)
    z = stats.multivariate_t(shape=np.eye(3), df=df).rvs(120, rng)
    y = np.column_stack([np.abs(z[:, :2]) * rng.random((120, 2)), np.exp(0.3 * z[:, 2])])
    y[:40, :2] = np.nan
    y[40:50, 0] = np.nan
    return y


def folded_loglike(y, log_scales, centre, df):
    """On the ridge, with lambda = 1, the first two responses are absolute values of t variables."""
    w = np.column_stack([y[:, :2], np.log(y[:, 2]) - centre])
    total = -np.log(y[:, 2]).sum()
    for first in range(3):
        rows = np.isnan(w).sum(axis=1) == first
        shape = np.diag(np.exp(2 * log_scales[first:]))
        total += stats.multivariate_t(shape=shape, df=df).logpdf(w[rows, first:]).sum()
        total += rows.sum() * (2 - first) * np.log(2)
    return total


@pytest.mark.parametrize("family", ["normal", "t"])
def test_the_maximum_is_that_of_the_folded_law(family):
    y = table(5 if family == "t" else np.inf)
    options = {"lmbda": [1, 1, 0], "diagonal": True, "missing": "marginalize"}
    with pytest.warns(BoundaryWarning):
        res = BoxCoxElliptical(y, family=family, **options).fit()
    assert {"dispersion[y1,y1]", "dispersion[y2,y2]"} <= set(res.at_boundary)

    def loss(x):
        return -folded_loglike(y, x[:3], x[3], np.exp(x[4]) if family == "t" else np.inf)

    best = optimize.minimize(loss, [-1, -1, -1, 0, 1])
    assert_allclose(res.llf, -best.fun, rtol=0, atol=1e-6)
    assert_allclose(res.logpdf().sum(), res.llf, rtol=0, atol=1e-8)


@pytest.mark.parametrize("family", ["normal", "t", "slash", "powerexp"])
def test_cases_censored_at_both_medians(family):
    y = np.exp(np.random.default_rng(0).standard_normal((30, 2)))
    model = BoxCoxElliptical(y, family=family, lmbda=0, censor_below={0: 1.0, 1: 1.0})
    params = [0, 0, 1, 0.5, 1, 1.5][: len(model.start_params)]
    assert_allclose(np.exp(model.loglikeobs(params)[(y <= 1).all(axis=1)]), 1 / 3)
