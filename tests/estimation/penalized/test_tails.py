"""The tails' allowance for the curves, against Cox and Reid's adjustment typed in SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from bcell import BoxCoxElliptical, families


def student(df):
    """The standard law, and a case's information about its location and its log scale."""
    return stats.t(df), (df + 1) / (df + 3), 2 * df / (df + 3)


def power(beta):
    """Likewise. It lacks the rounding of a cusp, so it serves only where beta is above 1."""
    k = 2 * beta
    location = k * k * special.gamma(2 - 1 / k) / special.gamma(1 / k) / 2 ** (2 / k)
    return stats.gennorm(k, scale=2 ** (1 / k)), location, k


@pytest.mark.parametrize("dispersion", [None, "~ s(x)"])
@pytest.mark.parametrize(
    ("family", "law", "truth"),
    [("t", student, 4), ("t", student, 2), ("powerexp", power, 3)],
)
def test_the_shape_maximises_the_adjusted_likelihood(family, law, truth, dispersion):
    x = np.linspace(0, 1, 300)
    noise = law(truth)[0].rvs(300, random_state=0) * np.exp(0.5 * np.sin(5 * x) * bool(dispersion))
    data = pd.DataFrame({"x": x, "y": np.exp(np.sin(7 * x) + 0.1 * noise)})
    res = BoxCoxElliptical.from_formula(
        "y ~ s(x)", data, family=family, lmbda=0, dispersion=dispersion
    ).fit()
    mu, scale = (np.ravel(res.predict(which=which)) for which in ("mu", "scale"))
    z, used = np.log(data["y"] / mu) / scale, (1 + res.edf.iloc[0], res.edf.iloc[1:].sum())

    def best(used):
        def minus(logs):
            (own, location, spread), s = law(np.exp(logs[1])), np.exp(logs[0])
            adjustment = np.dot(used, np.log([location / s**2, spread])) / 2
            return adjustment - (own.logpdf(z / s) - logs[0]).sum()

        return optimize.minimize(minus, [0, np.log(truth)], method="Nelder-Mead", tol=1e-8).x[1]

    adjusted, plain = best(used), best([0, 0])
    assert abs(np.log(res.family.values[0]) - adjusted) < 0.1 * abs(plain - adjusted)


def test_groups_of_twenty_keep_their_tails():
    """Without the allowance 1 / df comes out near 0.09."""
    found, site = [], np.arange(8000) // 20
    for seed in range(5):
        rng = np.random.default_rng(seed)
        y = np.exp(rng.normal(0, 0.3, 400)[site] + 0.3 * rng.standard_t(8, 8000))
        model = BoxCoxElliptical.from_formula("y ~ re(site)", {"y": y, "site": site}, lmbda=0)
        found.append(1 / model.fit().family.values[0])
    assert np.mean(found) == pytest.approx(1 / 8, rel=0.1)


def test_a_mixture_whose_parts_merge_converges_on_the_normal_fit(wave):
    mixture, normal = (
        BoxCoxElliptical.from_formula("y ~ s(x)", wave[:80], lmbda=0, **options).fit()
        for options in (
            {"family": families.ContaminatedNormal(), "shape": "~ s(x)"},
            {"family": "normal"},
        )
    )
    assert mixture.converged
    assert mixture.llf == pytest.approx(normal.llf, abs=0.5)
