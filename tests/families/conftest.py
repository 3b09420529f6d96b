import numpy as np
import pytest
from scipy import special

NODES, WEIGHTS = special.roots_sh_legendre(20)


@pytest.fixture(scope="session")
def log_integral():
    """Log of the integral of ``exp(log_f(r))`` from `low` to `high`, by Gauss panels in log r."""

    def integrate(log_f, low=1e-18, high=1e12):
        start, end = np.log([low, high])
        # Panels narrow towards the lower end, where a far tail has all its mass.
        steps = np.union1d(np.arange(0, end - start, 0.125), 0.125 * 0.5 ** np.arange(30))
        edges = start + np.append(steps[steps < end - start], end - start)
        x = (edges[:-1, None] + np.diff(edges)[:, None] * NODES).ravel()
        weights = np.outer(np.diff(edges), WEIGHTS).ravel()
        return special.logsumexp(log_f(np.exp(x)) + x, b=weights)

    return integrate


@pytest.fixture(scope="session")
def log_shell():
    """The log density of the radius in `dim` dimensions, from a log density in ``u``."""

    def shell(log_density, dim):
        area = np.log(2) + dim / 2 * np.log(np.pi) - special.gammaln(dim / 2)
        return lambda r: area + (dim - 1) * np.log(r) + log_density(r * r)

    return shell
