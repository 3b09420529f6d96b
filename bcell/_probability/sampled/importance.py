"""Integrals of ``exp(f)`` over all space, and draws from it, by a proposal that is fitted to it.

The proposal is the law of ``centre + root x``, where the coordinates of x are independent t
variables with 4 degrees of freedom, of joint density p. With the ratio
``w(x) = exp(f(centre + root x)) / p(x)``, the integral is ``det(root) E[w(x)]``.

The integrand must fall at least exponentially, so that w is bounded. The search for its bulk
starts within about 1 of the origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from bcell._typing import Array

#: Gives f at n points, (n,) from (n, dim).
LogIntegrand = Callable[[Array], Array]

#: The independent scramblings of the Sobol points, from whose spread the error is estimated.
_SCRAMBLINGS = 8
#: Log2 of the first and the largest number of points in each. The pilot has the first number.
_FIRST_POWER = 12
_LAST_POWER = 16
#: The error that is reported, in standard errors.
_STANDARD_ERRORS = 3
#: Sobol points are multiples of twice this. Adding it keeps them off 0, whose quantile is infinite.
_HALF_CELL = 2.0**-31

#: The most steps in fitting the proposal, and the number without tempering that ends the fit.
_MOST_STEPS = 60
_UNTEMPERED_STEPS = 3
#: Weights are tempered until their squares sum to this: an effective sample of 100 points.
_MOST_CONCENTRATION = 0.01
#: Tempering stops at this exponent, since it cannot help where few points have any weight.
_LEAST_EXPONENT = 1e-12
#: Added to the variances of each step, which keeps their matrix positive definite.
_LEAST_VARIANCE = 1e-6
#: Takes the place of a log ratio of minus infinity, so that the weights are never NaN.
_LEAST_LOG_RATIO = -1e300

#: The search for the largest ratio starts from so many of the pilot's points. In each round it
#: tries so many moves from each, and the moves shrink by this factor from round to round.
_SEARCH_STARTS = 16
_SEARCH_ROUNDS = 16
_SEARCH_MOVES = 64
_SEARCH_SHRINKAGE = 0.8
#: Added to the largest log ratio that was found, which may be short of the true one.
_ENVELOPE_MARGIN = 0.2
#: A batch of proposals is this factor and this number larger than is expected to be needed, so
#: that one is usually enough. The last bounds its memory.
_SPARE_FACTOR = 1.2
_SPARE_DRAWS = 64
_LARGEST_BATCH = 2**16


def _log_t_density(x: Array) -> Array:
    """Return log p for each row. One coordinate has the density ``3/8 (1 + x**2 / 4)**(-5/2)``."""
    return np.asarray((math.log(3 / 8) - 2.5 * np.log1p(x * x / 4)).sum(axis=1))


def _t_points(cube: Array) -> tuple[Array, Array]:
    """Map Sobol points to x by the quantile function, and return x and log p.

    With ``a = sqrt(4 v (1 - v))``, the quantile at v has the size
    ``2 sqrt(cos(arccos(a) / 3) / a - 1)`` (Shaw 2006).
    """
    v = cube + _HALF_CELL
    a = np.sqrt(4 * v * (1 - v))
    quarter_square = np.maximum(np.cos(np.arccos(a) / 3) / a - 1, 0)
    x = 2 * np.sign(v - 0.5) * np.sqrt(quarter_square)
    return x, _log_t_density(x)


@lru_cache(maxsize=16)
def _pilot(dim: int) -> tuple[Array, Array]:
    """Return the `_t_points` that fit a proposal. No estimate uses their scrambling."""
    return _t_points(qmc.Sobol(dim, seed=_SCRAMBLINGS).random_base2(_FIRST_POWER))


class _Proposal(NamedTuple):
    centre: Array  #: (dim,)
    root: Array  #: (dim, dim), lower triangular

    def points(self, x: Array) -> Array:
        return np.asarray(self.centre + x @ self.root.T)


def _tempered_weights(log_ratios: Array) -> tuple[Array, float]:
    """Return normalised weights proportional to ``w**exponent``, and that exponent.

    The exponent is halved, from 1, until no few points have most of the weight.
    """
    exponent = 1.0
    weights = special.softmax(log_ratios)
    while np.sum(weights**2) > _MOST_CONCENTRATION and exponent > _LEAST_EXPONENT:
        exponent *= 0.5
        weights = special.softmax(exponent * log_ratios)
    return weights, exponent


def _fitted_proposal(f: LogIntegrand, dim: int) -> _Proposal:
    """Return a proposal whose centre and root are those of the mean and covariance of ``exp(f)``.

    Each step takes the weighted moments of the pilot points. While the proposal is far off, a few
    points would have all the weight, so the weights are tempered and the step goes part of the way.
    """
    x, log_density = _pilot(dim)
    proposal = _Proposal(np.zeros(dim), np.eye(dim))
    untempered_steps = 0
    for _ in range(_MOST_STEPS):
        log_ratios = np.maximum(f(proposal.points(x)) - log_density, _LEAST_LOG_RATIO)
        weights, exponent = _tempered_weights(log_ratios)
        mean = weights @ x
        deviations = x - mean
        covariance = (deviations.T * weights) @ deviations + _LEAST_VARIANCE * np.eye(dim)
        centre = proposal.centre + proposal.root @ mean
        proposal = _Proposal(centre, proposal.root @ np.linalg.cholesky(covariance))
        if exponent == 1:
            untempered_steps += 1
        if untempered_steps == _UNTEMPERED_STEPS:
            break
    return proposal


def _log_estimates(f: LogIntegrand, proposal: _Proposal) -> Iterator[Array]:
    """Yield the log integral under each scrambling, from twice as many points each time."""
    engines = [qmc.Sobol(len(proposal.centre), seed=seed) for seed in range(_SCRAMBLINGS)]
    log_determinant = np.log(np.diag(proposal.root)).sum()
    log_sums = np.full(_SCRAMBLINGS, -np.inf)
    for power in range(_FIRST_POWER, _LAST_POWER + 1):
        for i, engine in enumerate(engines):
            x, log_density = _t_points(engine.random(2**power - engine.num_generated))
            log_ratios = f(proposal.points(x)) - log_density
            log_sums[i] = np.logaddexp(log_sums[i], special.logsumexp(log_ratios))
        yield log_sums - power * math.log(2) + log_determinant


def log_integral(f: LogIntegrand, dim: int, tolerance: float) -> tuple[float, float]:
    """Return the log integral of ``exp(f)``, and three standard errors of that log.

    Points are added until the error is below `tolerance`, or the largest number is reached.
    """
    for estimates in _log_estimates(f, _fitted_proposal(f, dim)):
        log_mean = float(special.logsumexp(estimates)) - math.log(_SCRAMBLINGS)
        relative_sd = float(np.exp(estimates - log_mean).std(ddof=1))
        error = _STANDARD_ERRORS * relative_sd / math.sqrt(_SCRAMBLINGS)
        if error < tolerance:
            break
    return log_mean, error


class Envelope:
    """Rejection sampling from the density that is proportional to ``exp(f)``.

    A proposed x is accepted with probability ``w(x) / bound``. The bound on w is found by a search,
    and is raised if any proposal exceeds it.
    """

    def __init__(self, f: LogIntegrand, dim: int) -> None:
        self._f = f
        self._proposal = _fitted_proposal(f, dim)
        x, _ = _pilot(dim)
        log_ratios = self._log_ratios(x)
        self._log_mean_ratio = float(special.logsumexp(log_ratios)) - math.log(len(x))
        highest = np.argsort(log_ratios)[-_SEARCH_STARTS:]
        self._log_bound = self._search_log_bound(x[highest])

    def _log_ratios(self, x: Array) -> Array:
        return np.asarray(self._f(self._proposal.points(x)) - _log_t_density(x))

    def _search_log_bound(self, x: Array) -> float:
        """Climb log w from each row of `x`, and return its highest value plus a margin."""
        starts, dim = x.shape
        pilot, _ = _pilot(dim)
        for i in range(_SEARCH_ROUNDS):
            moves = pilot[_SEARCH_MOVES * i : _SEARCH_MOVES * (i + 1)] * _SEARCH_SHRINKAGE**i
            trials = x[:, None] + np.vstack([np.zeros(dim), moves])  # (starts, 1 + moves, dim)
            log_ratios = self._log_ratios(trials.reshape(-1, dim)).reshape(starts, -1)
            x = trials[np.arange(starts), log_ratios.argmax(axis=1)]
        return float(log_ratios.max()) + _ENVELOPE_MARGIN

    @property
    def acceptance(self) -> float:
        """The expected share of proposals that are accepted."""
        return math.exp(self._log_mean_ratio - self._log_bound)

    def draw(self, count: int, least: float, rng: np.random.Generator) -> Array | None:
        """Return independent draws, (count, dim), or None if `acceptance` is not above `least`."""
        dim = len(self._proposal.centre)
        accepted: list[Array] = []
        missing = count
        while missing > 0:
            if not self.acceptance > least:
                return None
            size = int(_SPARE_FACTOR * missing / self.acceptance) + _SPARE_DRAWS
            size = min(size, _LARGEST_BATCH)
            x = rng.standard_t(4, (size, dim))
            log_ratios = self._log_ratios(x)
            if log_ratios.max() > self._log_bound:
                # The bound was too low, so nothing that was drawn under it can be kept.
                self._log_bound = self._search_log_bound(x[[log_ratios.argmax()]])
                accepted = []
                missing = count
            else:
                accepted.append(x[self._log_bound - log_ratios < rng.standard_exponential(size)])
                missing -= len(accepted[-1])
        return self._proposal.points(np.vstack(accepted)[:count])
