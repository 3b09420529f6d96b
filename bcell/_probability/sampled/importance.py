"""Integrals and draws in several dimensions, from a proposal fitted to the integrand."""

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


def _log_student(x: Array) -> Array:
    return np.asarray((math.log(3 / 8) - 2.5 * np.log1p(x * x / 4)).sum(axis=1))


def _student(cube: Array) -> tuple[Array, Array]:
    """Map the cube to independent t variables with 4 degrees of freedom, and their log density."""
    cube = cube + 2.0**-31
    root = np.sqrt(4 * cube * (1 - cube))
    x = 2 * np.sign(cube - 0.5) * np.sqrt(np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0))
    return x, _log_student(x)


@lru_cache(maxsize=16)
def _pilot(dim: int) -> tuple[Array, Array]:
    return _student(qmc.Sobol(dim, seed=_SCRAMBLINGS).random_base2(_FIRST))


def _fitted(f: Callable[[Array], Array], dim: int) -> tuple[Array, Array]:
    """Move a proposal to the mean and covariance of ``exp(f)``, in steps that it can follow."""
    x, log_density = _pilot(dim)
    centre, root, settled = np.zeros(dim), np.eye(dim), 0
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


def log_integral(f: Callable[[Array], Array], dim: int, tolerance: float) -> tuple[float, float]:
    """Return the log integral of ``exp(f)`` over all space, and three standard errors of it.

    The integrand must fall at least exponentially, so that the weights are bounded. The
    search for its bulk starts within about 1 of the origin.
    """
    for logs in _estimates(f, *_fitted(f, dim)):
        value = float(special.logsumexp(logs)) - math.log(_SCRAMBLINGS)
        error = 3 * float(np.exp(logs - value).std(ddof=1)) / math.sqrt(_SCRAMBLINGS)
        if error < tolerance:
            break
    return value, error


class Envelope:
    """A fitted proposal, raised until it covers ``exp(f)``, for drawing by rejection."""

    def __init__(self, f: Callable[[Array], Array], dim: int) -> None:
        self._f, (self._centre, self._root) = f, _fitted(f, dim)
        x = _pilot(dim)[0]
        ratios = self._log_ratio(x)
        self._log_mean = float(special.logsumexp(ratios)) - math.log(len(x))
        self._height = self._summit(x[np.argsort(ratios)[-16:]])

    def _log_ratio(self, x: Array) -> Array:
        return np.asarray(self._f(self._centre + x @ self._root.T) - _log_student(x))

    def _summit(self, x: Array) -> float:
        """Climb the log ratio from each point, and return its highest value with a margin."""
        steps = _pilot(x.shape[1])[0]
        for i in range(16):
            moves = np.vstack([np.zeros(x.shape[1]), steps[64 * i : 64 * i + 64] * 0.8**i])
            trials = x[:, None] + moves
            ratios = self._log_ratio(trials.reshape(-1, x.shape[1])).reshape(len(x), -1)
            x = trials[np.arange(len(x)), ratios.argmax(axis=1)]
        return float(ratios.max()) + 0.2

    @property
    def acceptance(self) -> float:
        return math.exp(self._log_mean - self._height)

    def draw(self, count: int, least: float, rng: np.random.Generator) -> Array | None:
        """Return independent draws, or None if less than the share `least` would be accepted."""
        found: list[Array] = []
        while (missing := count - sum(map(len, found))) > 0:
            if not self.acceptance > least:
                return None
            size = min(int(1.2 * missing / self.acceptance) + 64, 2**16)
            x = rng.standard_t(4, (size, len(self._centre)))
            ratios = self._log_ratio(x)
            if ratios.max() > self._height:
                # The envelope was too low, so nothing drawn under it can be kept.
                found, self._height = [], self._summit(x[[ratios.argmax()]])
            else:
                found.append(x[self._height - ratios < rng.standard_exponential(size)])
        return np.asarray(self._centre + np.vstack(found)[:count] @ self._root.T)
