"""Small seeded fits whose answers have closed forms."""

import numpy as np
import pandas as pd
import pytest

from bcell import BoxCoxElliptical


@pytest.fixture(scope="session")
def table():
    """Two strongly truncated responses, drawn by rejection from a bivariate t."""
    rng = np.random.default_rng(5)
    w = rng.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.3]], 2000)
    w /= np.sqrt(rng.chisquare(6, (2000, 1)) / 6)
    lmbda = np.array([0.8, -0.6])
    w = w[(1 + lmbda * w > 0.02).all(axis=1)][:400]
    x, g = rng.uniform(-1, 1, 400), rng.choice(["u", "v"], 400)
    y = (1 + lmbda * w) ** (1 / lmbda) * np.exp(np.outer(x, [0.5, -0.3]) + np.array([1, 2]))
    index = pd.Index([f"r{i}" for i in range(400)], name="id")
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x, "g": g}, index=index)


@pytest.fixture(scope="session")
def lognormal(table):
    return BoxCoxElliptical.from_formula("a + b ~ x", table, family="normal", lmbda=0).fit()


@pytest.fixture(scope="session")
def truncated(table):
    return BoxCoxElliptical.from_formula("a + b ~ x", table).fit()


@pytest.fixture(scope="session")
def varying(table):
    return BoxCoxElliptical.from_formula(["a ~ x + g", "b ~ x"], table, dispersion="~ x").fit()


@pytest.fixture
def new():
    return pd.DataFrame({"x": [-0.8, 0.1, 0.9], "g": ["u", "v", "u"]}, index=[7, 3, 3])


@pytest.fixture(scope="session")
def simulate():
    """Draw from a t fit at one value of x by rejection, from its public parameters alone."""

    def draw(res, x, size=200_000):
        rng, lmbda, df = np.random.default_rng(1), res.lmbda.to_numpy(), res.params["df"]
        w = rng.multivariate_normal([0, 0], res.dispersion.to_numpy(), size)
        w /= np.sqrt(rng.chisquare(df, (size, 1)) / df)
        w *= np.exp([x * res.params.get(f"dispersion[{y}]:x", 0) for y in "ab"])
        w = w[(1 + lmbda * w > 0).all(axis=1)]
        mu = np.exp(res.coef.loc["Intercept"] + x * res.coef.loc["x"]).to_numpy()
        return pd.DataFrame(mu * (1 + lmbda * w) ** (1 / lmbda), columns=["a", "b"])

    return draw
