"""Integrals in three dimensions or more, by importance sampling at fixed Sobol points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from bcell._typing import Array

_SCRAMBLINGS = 8
_FIRST = 12
_MOST = 16


def _student(cube: Array) -> tuple[Array, Array]:
    """Map the cube to independent t variables with 4 degrees of freedom, and their log density."""
    cube = cube + 2.0**-31
    root = np.sqrt(4 * cube * (1 - cube))
    x = 2 * np.sign(cube - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))
    return x, (math.log(3 / 8) - 2.5 * np.log1p(x * x / 4)).sum(axis=1)


@lru_cache(maxsize=16)
def _pilot(dim: int) -> tuple[Array, Array]:
    return _student(qmc.Sobol(dim, seed=_SCRAMBLINGS).random_base2(_FIRST))


def _fitted(f: Callable[[Array], Array], centre: Array, root: Array) -> tuple[Array, Array]:
    """Move a proposal to the mean and covariance of ``exp(f)``, in steps that it can follow."""
    x, log_density = _pilot(len(centre))
    settled = 0
    for _ in range(60):
        logs, heat = np.maximum(f(centre + x @ root.T) - log_density, -1e300), 1.0
        while np.sum((weights := special.softmax(heat * logs)) ** 2) > 0.01 and heat > 1e-12:
            heat *= 0.5
        mean = weights @ x
        spread = (x - mean).T * weights @ (x - mean) + 1e-6 * np.eye(len(centre))
        centre, root = centre + root @ mean, root @ np.linalg.cholesky(spread)
        settled += heat == 1
        if settled == 3:
            break
    return centre, root


def _estimates(f: Callable[[Array], Array], centre: Array, root: Array) -> Iterator[Array]:
    """Yield the log integral under each scrambling, from ever more points."""
    engines = [qmc.Sobol(len(centre), seed=seed) for seed in range(_SCRAMBLINGS)]
    sums = np.full(_SCRAMBLINGS, -np.inf)
    for power in range(_FIRST, _MOST + 1):
        for i, engine in enumerate(engines):
            x, log_density = _student(engine.random(2**power - engine.num_generated))
            sums[i] = np.logaddexp(sums[i], special.logsumexp(f(centre + x @ root.T) - log_density))
        yield sums - power * math.log(2) + np.log(np.diag(root)).sum()


def log_integral(
    f: Callable[[Array], Array], centre: Array, scale: Array, tolerance: float
) -> tuple[float, float]:
    """Return the log integral of ``exp(f)`` over all space, and three standard errors of it.

    The integrand must fall at least exponentially, so that the weights are bounded. The
    search for its bulk starts within about `scale` of `centre`.
    """
    for logs in _estimates(f, *_fitted(f, centre, np.diag(scale))):
        value = float(special.logsumexp(logs)) - math.log(_SCRAMBLINGS)
        error = 3 * float(np.exp(logs - value).std(ddof=1)) / math.sqrt(_SCRAMBLINGS)
        if error < tolerance:
            break
    return value, error
