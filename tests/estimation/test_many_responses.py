"""Fits of more than ten truncated responses, whose K is sampled."""

import numpy as np
import pytest
from scipy import special, stats

from bcell import BoundaryWarning, BoxCoxElliptical


def simulate(p, n, df, variance, seed):
    sigma, lmbda = variance * (0.4 + 0.6 * np.eye(p)), np.resize([0.3, -0.2, 0.5, 0.1], p)
    # SciPy's draws rest on eigenvectors, which for equal correlations differ between versions.
    rng = np.random.default_rng(seed)
    normal = rng.standard_normal((6 * n, p)) @ np.linalg.cholesky(sigma).T
    w = normal / np.sqrt(rng.chisquare(df, (6 * n, 1)) / df)
    return special.inv_boxcox(w[(1 + w * lmbda > 0).all(1)][:n], lmbda), lmbda, sigma


def typed_loglike(y, mu, lmbda, sigma, df):
    sign = np.sign(lmbda)
    folded = stats.multivariate_t(shape=sigma * np.outer(sign, sign), df=df)
    mass = folded.cdf(1 / np.abs(lmbda), maxpts=400_000, random_state=0)
    density = stats.multivariate_t(shape=sigma, df=df).logpdf(special.boxcox(y / mu, lmbda))
    return density.sum() + (lmbda * np.log(y / mu) - np.log(y)).sum() - len(y) * np.log(mass)


@pytest.mark.parametrize(
    "p, n, df, variance, seed",
    [(14, 5000, 6, 0.25, 0), (12, 3000, 3, 0.5, 2), (13, 8000, 6, 0.1, 7)],
)
def test_slopes_that_differ_a_little_from_the_values_do_not_stall_the_fit(p, n, df, variance, seed):
    y, lmbda, sigma = simulate(p, n, df, variance, seed)
    res = BoxCoxElliptical(y).fit()
    assert res.converged
    statistic = 2 * (res.llf - typed_loglike(y, 1, lmbda, sigma, df))
    low, high = stats.chi2(len(res.params)).interval(0.999)
    assert low < statistic < high


def test_an_inexact_hessian_does_not_make_a_strongly_truncated_fit_cycle():
    y, lmbda, sigma = simulate(11, 500, 30, 3, 4)
    with pytest.warns(BoundaryWarning, match="infinite dispersion"):
        res = BoxCoxElliptical(y, family="normal").fit()
    assert res.converged
    assert res.llf > typed_loglike(y, 1, lmbda, sigma, 1e6)
