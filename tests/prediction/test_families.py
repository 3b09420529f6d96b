"""Every family, with every feature of the regression at once, against sums over its density."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from bcell import BoxCoxElliptical, diagnostics

ROW = {"x": 0.4, "g": "v", "shift": 0.3}
LMBDA = np.array([0.8, -0.6])


@pytest.fixture(scope="module")
def res(family, table):
    data = table[:200].assign(shift=np.linspace(0, 0.2, 200), size=np.arange(200) % 3 + 1)
    options = {"dispersion": "~ g", "offset": "shift", "weights": "size", "lmbda": LMBDA}
    return BoxCoxElliptical.from_formula(
        ["a ~ x + g", "b ~ x"], data, family=family, **options
    ).fit()


@pytest.fixture(scope="module")
def law(res):
    """The law at ROW from the public parameters: mu, Sigma and the generator."""
    mu = np.exp(res.coef.loc[["Intercept", "x", "g[T.v]"]].T @ [1, 0.4, 1] + 0.3).to_numpy()
    spread = np.exp([res.params[f"dispersion[{y}]:g[T.v]"] for y in "ab"])
    return mu, res.dispersion.to_numpy() * np.outer(spread, spread), res.family.law(2).log_density


@pytest.fixture(scope="module")
def cloud(law):
    """Evenly spread points of a Cauchy law, reweighted to the fitted one."""
    mu, sigma, log_density = law
    first, second = stats.qmc.Sobol(2, seed=0).random_base2(17).T
    u = first**-2 - 1
    z = np.sqrt(u) * [np.cos(2 * np.pi * second), np.sin(2 * np.pi * second)]
    base = 1 + LMBDA * (np.linalg.cholesky(sigma) @ z).T
    inside = (base > 0).all(axis=1)
    points = pd.DataFrame(mu * base[inside] ** (1 / LMBDA), columns=["a", "b"])
    weights = np.exp(log_density(u[inside])) * (1 + u[inside]) ** 1.5
    return points, weights / weights.sum()


def test_quantiles_scores_and_probabilities(res, cloud):
    points, weights = cloud
    y = res.predict(ROW, "quantile", 0.8).iloc[0]
    below = points[["a", "b"]] <= y
    assert_allclose(weights @ below, 0.8, atol=1e-3)
    assert_allclose(res.zscores(ROW | dict(y)), stats.norm.ppf(0.8), rtol=1e-6)
    assert_allclose(
        res.probability(ROW, upper=y, joint=True), weights @ below.all(axis=1), atol=1e-3
    )
    pvalues = res.joint_score(points[["a", "b"]], ROW)["pvalue"].to_numpy()
    assert_allclose(weights @ (pvalues[:, None] < [0.05, 0.5]), [0.05, 0.5], atol=1e-3)
    assert_allclose(res.get_distribution(ROW).ppf(0.8), y, rtol=1e-6)
    means = weights @ (points[["a", "b"]] * below) / (weights @ below)
    assert_allclose(res.predict(ROW, "mean", trim=0.8).iloc[0], means, rtol=2e-3)


def test_conditional_quantiles(res, law):
    mu, sigma, log_density = law
    b = res.predict(ROW, "quantile", 0.3, given={"a": 9.0}).iloc[0, 0]
    first, cut = ((np.array([9.0, b]) / mu) ** LMBDA - 1) / LMBDA
    precision = np.linalg.inv(sigma)

    def density(second):
        w = np.array([first, second])
        return np.exp(log_density(np.array([w @ precision @ w])))[0]

    below, above = (integrate.quad(density, *ends)[0] for ends in [(-np.inf, cut), (cut, 1 / 0.6)])
    assert_allclose(below / (below + above), 0.3, rtol=1e-6)
    z = res.zscores(ROW | {"a": 9.0, "b": b}, given="a")
    assert_allclose(z, stats.norm.ppf(0.3), rtol=1e-6)


def test_case_weights_are_the_slope_of_the_generator(res, law, table):
    w = special.boxcox(table[["a", "b"]][:200] / res.predict(which="mu"), LMBDA).to_numpy()
    w = w / np.exp(np.outer(table["g"][:200] == "v", res.params.filter(regex="^dispersion.*:g")))
    u, log_density = (w @ np.linalg.inv(res.dispersion) * w).sum(axis=1), law[2]
    slope = (log_density(u * 1.0001) - log_density(u * 0.9999)) / (0.0002 * u)
    assert_allclose(diagnostics.case_weights(res), -2 * slope, rtol=1e-4, atol=1e-7)
