"""Mixtures of finitely many normal laws with a common centre."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._mixing.atoms import short_rule
from bcell.families._numeric.quantiles import Inverted
from bcell.families._spherical import Mixing, Spherical, Tail
from bcell.families.normal import NormalLaw


def in_blocks(f: Callable[[Array], Array], x: Array, atoms: int) -> Array:
    """Apply `f`, which pairs every point with every atom, within a bounded memory."""
    blocks = np.array_split(np.ravel(x), 1 + np.size(x) * atoms // 2**17)
    out = np.concatenate([f(block) for block in blocks], axis=-1)
    return out.reshape(out.shape[:-1] + np.shape(x))


def tilted_moments(u: Any, heights: Array, excess: Array, least: Any) -> tuple[Array, Array, Array]:
    """Return a mixture's log density, and its first two derivatives in `u`.

    The components run along the first axis: their log densities at 0, and the excess of their
    precisions over the least.
    """
    with np.errstate(over="ignore"):
        logs = heights - 0.5 * excess * np.minimum(u, 1e308)
        top = logs.max(axis=0)
        terms = np.exp(logs - top)
        total = terms.sum(axis=0)
        value = top + np.log(total) - 0.5 * least * u
    terms /= total
    mean = (terms * excess).sum(axis=0)
    return value, -0.5 * (mean + least), 0.25 * (terms * (excess - mean) ** 2).sum(axis=0)


class DiscreteMixtureLaw(Inverted):
    """The law of ``N / sqrt(T)``, where ``T`` takes the values `precisions`."""

    consistent = True

    def __init__(self, dim: int, precisions: Array, log_weights: Array) -> None:
        self.dim, self._precisions = dim, precisions
        self._log_weights = log_weights - np.logaddexp.reduce(log_weights)

    @cached_property
    def _least(self) -> float:
        return float(self._precisions.min())

    @property
    def tail(self) -> Tail:  # type: ignore[override]
        return Tail(power=2.0, rate=0.5 * self._least)

    @cached_property
    def _heights(self) -> Array:
        """The log density of each component at the centre, times its weight."""
        log_peaks = 0.5 * self.dim * np.log(self._precisions / (2 * math.pi))
        return np.asarray(self._log_weights + log_peaks)

    def _moments(self, u: Array) -> Array:
        excess = (self._precisions - self._least)[:, None]
        return np.array(tilted_moments(u, self._heights[:, None], excess, self._least))

    def log_density(self, u: Array) -> Array:
        return self.slopes(u)[0]

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        value, first, second = in_blocks(self._moments, u, len(self._precisions))
        return value, first, second

    def _average(self, f: Callable[[Array], Array], r: Array, log: bool = False) -> Array:
        def block(part: Array) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                each = f(np.outer(np.sqrt(self._precisions), part))
                if log:
                    return np.asarray(np.logaddexp.reduce(each + self._log_weights[:, None]))
            # Dividing by the same sum makes a certain event's probability exactly 1.
            weights = np.broadcast_to(np.exp(self._log_weights)[:, None], each.shape).copy()
            return np.asarray((weights * each).sum(axis=0) / weights.sum(axis=0))

        return in_blocks(block, r, len(self._precisions))

    def radial_cdf(self, r: Array) -> Array:
        return self._average(NormalLaw(self.dim).radial_cdf, r)

    def radial_sf(self, r: Array) -> Array:
        return self._average(NormalLaw(self.dim).radial_sf, r)

    def radial_logsf(self, r: Array) -> Array:
        cdf, far = self.radial_cdf(r), self._average(NormalLaw(self.dim).radial_logsf, r, log=True)
        return np.where(cdf < 0.5, special.log1p(-cdf), far)

    def _log_odds(self, x: Array) -> Array:
        # Near 0 the CDF is a pure power, and the square of the radius would underflow.
        floor = -40 / min(self.dim, 2) - 0.5 * math.log(self._precisions.max())
        r = np.exp(np.maximum(x, floor))
        odds = np.log(self.radial_cdf(r) / self.radial_sf(r))
        return np.asarray(odds + self.dim * np.minimum(x - floor, 0))

    def _marginal(self, dim: int) -> Spherical:
        return DiscreteMixtureLaw(dim, self._precisions, self._log_weights)

    def conditional(self, dim: int, q: float) -> Spherical:
        tilt = (self.dim - dim) * np.log(self._precisions) - q * (self._precisions - self._least)
        return DiscreteMixtureLaw(dim, self._precisions, self._log_weights + 0.5 * tilt)

    @cached_property
    def _rule(self) -> Mixing:
        if len(self._precisions) > 20:
            return short_rule(0.5 * np.log(self._precisions), self._log_weights)
        return Mixing(np.sqrt(self._precisions), np.exp(self._log_weights))

    def mixing(self) -> Mixing:
        return self._rule

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        precision = rng.choice(self._precisions, size, p=np.exp(self._log_weights))
        return np.asarray(rng.standard_normal((size, self.dim)) / np.sqrt(precision)[:, None])
