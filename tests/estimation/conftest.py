import numpy as np
import pytest

from bcell import datasets


@pytest.fixture(scope="session")
def diet():
    data = datasets.load_diet().dropna()
    return data[(data[["protein", "fiber", "fat", "energy"]] > 0).all(axis=1)]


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
