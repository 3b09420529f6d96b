import numpy as np
import pandas as pd
import pytest
from scipy import special

import bcell
from bcell import BoxCoxElliptical


@pytest.fixture(scope="session")
def wave():
    """Log-normal cases around known curves, with sites that differ and wards that do not."""
    rng, n = np.random.default_rng(0), 600
    x, z, site = np.r_[0, 1, rng.random(n - 2)], rng.random(n), rng.integers(0, 25, n)
    table = pd.DataFrame({"x": x, "z": z, "site": site, "ward": rng.integers(0, 7, n)})
    table["g"], table["noise"] = np.resize(["u", "v"], n), 0.2 * rng.standard_normal(n)
    table["y"] = np.exp(1 + 0.5 * np.sin(2 * np.pi * x) + table["noise"])
    table["grouped"] = np.exp(0.5 * z + rng.normal(0, 0.3, 25)[site] + table["noise"])
    return table


@pytest.fixture(scope="session")
def skewed():
    """Box-Cox normal cases whose three parameters all bend, with their true values."""
    rng = np.random.default_rng(1)
    x = np.r_[0, 1, rng.random(3998)]
    mu, scale, lmbda = (
        np.exp(2 + np.sqrt(x + 0.05)),
        0.1 + 0.08 * np.sin(3 * x),
        1 - 8 * x * (1 - x),
    )
    y = mu * special.inv_boxcox(scale * rng.standard_normal(4000), lmbda)
    return pd.DataFrame({"x": x, "y": y, "mu": mu, "scale": scale, "lmbda": lmbda})


@pytest.fixture(scope="session")
def lms(skewed):
    curves = dict.fromkeys(["dispersion", "lmbda"], "~ s(x)")
    return BoxCoxElliptical.from_formula("y ~ s(x)", skewed, family="normal", **curves).fit()


@pytest.fixture(scope="session")
def girls():
    return bcell.datasets.load_growth().query("sex == 'Female'").dropna(subset=["height", "weight"])


@pytest.fixture(scope="session")
def chart(girls):
    curves = dict.fromkeys(["dispersion", "lmbda", "correlation"], "~ s(age)")
    model = BoxCoxElliptical.from_formula(
        "height + weight ~ s(age)", girls, family="normal", **curves
    )
    return model.fit()


@pytest.fixture(scope="session")
def lognormal(wave):
    def fit(formula, data=wave, fit=None, **options):
        model = BoxCoxElliptical.from_formula(formula, data, family="normal", lmbda=0, **options)
        return model.fit(**(fit or {}))

    return fit
