"""Fixtures shared by every layer's tests."""

import numpy as np
import pytest
import statsmodels.formula
from scipy import stats

from bcell import families


def log_logistic(u):
    return -u - 2 * np.log1p(np.exp(-u))


# A family added here is put through every test that takes the `family` fixture.
FAMILIES = {
    "normal": families.Normal,
    "t": lambda: families.StudentT(4.5),
    "slash": lambda: families.Slash(3.5),
    "powerexp-heavy": lambda: families.PowerExponential(0.7),
    "powerexp-light": lambda: families.PowerExponential(2.0),
    "discrete-mixture": lambda: families.ScaleMixture([0.3, 1.0, 2.5], [0.2, 0.5, 0.3]),
    "continuous-mixture": lambda: families.ScaleMixture(stats.beta(3, 2, scale=2)),
    "contaminated": lambda: families.ContaminatedNormal(0.15, 6.0),
    "logistic": lambda: families.CustomGenerator(log_logistic, name="logistic", abbreviation="Lo"),
}


@pytest.fixture(scope="session", params=FAMILIES)
def family(request):
    """One instance of every kind of family, with its shapes set."""
    return FAMILIES[request.param]()


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    options = getattr(statsmodels.formula, "options", None)
    if options is not None:
        pytest.importorskip(request.param)
        monkeypatch.setattr(options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("this statsmodels has only patsy")
    return request.param


@pytest.fixture(scope="session")
def draw():
    """Return a sampler of Box-Cox t rows that owes nothing to bcell."""

    def sample(seed, n, lmbda, sigma=0.4, df=6.0, rho=0.4):
        rng, lmbda, many = np.random.default_rng(seed), np.atleast_1d(lmbda), 8 * n
        own = np.sqrt(1 - rho) * rng.standard_normal((many, len(lmbda)))
        z = np.sqrt(rho) * rng.standard_normal((many, 1)) + own
        base = 1 + lmbda * sigma * z / np.sqrt(rng.chisquare(df, (many, 1)) / df)
        return 10 * base[(base > 0).all(axis=1)][:n] ** (1 / lmbda)

    return sample
