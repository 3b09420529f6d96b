import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from bcell import BoxCoxElliptical


def simulated(n, seed):
    """Box-Cox t rows, strongly truncated, that owe nothing to bcell."""
    rng, lmbda = np.random.default_rng(seed), np.array([0.6, -0.5, 0.3])
    w = stats.multivariate_t(shape=0.3 + 0.3 * np.eye(3), df=7).rvs(3 * n, random_state=rng)
    y, x = special.inv_boxcox(w[(1 + w * lmbda > 0).all(axis=1)][:n], lmbda), rng.normal(size=n)
    table = pd.DataFrame(5 * y * np.exp(0.3 * x[:, None]), columns=["a", "b", "c"])
    return table.assign(x=x, g=np.resize(["u", "v", "w"], n))


@pytest.fixture(scope="session")
def whole():
    return simulated(400, 0)


@pytest.fixture(scope="session")
def spoilt(whole):
    """The same with gaps in b, zeros in c, and a to be censored at 3 and 15."""
    rng = np.random.default_rng(1)
    gaps, zeros = rng.random(400) < 0.2, rng.random(400) < special.expit(-0.8 + 0.7 * whole["x"])
    return whole.assign(b=whole["b"].mask(gaps), c=whole["c"].mask(zeros, 0))


@pytest.fixture(scope="session")
def options():
    limits = {"censor_below": {"a": 3}, "censor_above": {"a": 15}}
    return limits | {"missing": "marginalize", "zeros": "~ x"}


@pytest.fixture(scope="session")
def mixed(spoilt, options):
    return BoxCoxElliptical.from_formula("a + b + c ~ x", spoilt, family="normal", **options).fit()


@pytest.fixture(scope="session")
def lognormal(whole):
    return BoxCoxElliptical(whole[["a", "b", "c"]], family="normal", lmbda=0).fit()
