"""Scale mixtures of normals over a continuous law from `scipy.stats`."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._mixing.atoms import RESOLVED, discretise, short_rule
from bcell.families._mixing.discrete import in_blocks
from bcell.families._numeric.laws import ConditionalLaw, NumericLaw
from bcell.families._numeric.log_generator import Profile
from bcell.families._spherical import Mixing, Spherical, Tail

_ZOOM = np.linspace(0, 1, 65)


class Precision:
    """The law of T as atoms, placed evenly in a coordinate y that sends its ends to infinity."""

    def __init__(self, frozen: Any) -> None:
        self._frozen = frozen
        self.low, self.high = (float(end) for end in frozen.support())
        self._span = self.high - self.low if self.high < math.inf else self.low or 1.0
        # Rounding blurs T near an end other than 0. What lies nearer becomes one atom.
        first = math.log(1e-9 * self.low / self._span) if self.low else -600.0
        last = -math.log(1e-9 * self.high / self._span) if self.high < math.inf else 600.0
        with np.errstate(all="ignore"):
            known = (frozen.ppf(np.linspace(0.01, 0.99, 15)) - self.low) / self._span
            known = np.log(known) if self.high == math.inf else special.logit(known)
            edges = np.clip(np.append(np.arange(first, last + 2, 2), known), first, last)
            y, weights, logs = discretise(self._log_density, np.unique(edges), self._noise)
            ends = self._value(np.array([first, last]))
            beyond = np.nan_to_num([frozen.cdf(ends[0]), frozen.sf(ends[1])])
            # A survival function computed as 1 - cdf leaves rounding at the far end.
            beyond[(beyond < 1e-14) & [self.low == 0, self.high == math.inf]] = 0
            self._y = np.concatenate([[first], y, [last]])
            self.log_weights = np.insert(np.log(beyond), 1, weights)
        self.values = self._value(self._y)
        self._logs = np.concatenate([logs[:1], logs, logs[-1:]])
        mass = float(np.exp(self.log_weights).sum())
        if not abs(mass - 1) < 1e-9:
            raise ValueError(
                f"The density of 'mixing' integrates to {mass:.10g}, not 1. Give a law with an "
                f"accurate logpdf, or approximate it by values and probabilities."
            )

    def _value(self, y: Array) -> Array:
        share = np.exp(y) if self.high == math.inf else special.expit(y)
        return np.asarray(self.low + self._span * share)

    def _noise(self, y: Array) -> Array:
        value = self._value(y)
        return np.asarray(1e-14 * value / np.minimum(value - self.low, self.high - value))

    def _log_density(self, y: Array) -> Array:
        slope = y if self.high == math.inf else special.log_expit(y) + special.log_expit(-y)
        logs = self._frozen.logpdf(self._value(y)) + slope + math.log(self._span)
        return np.where(np.isfinite(logs), logs, -np.inf)

    @cached_property
    def reach(self) -> float:
        """The log of the largest radius whose likely values of T lie among the atoms."""
        if self.low:
            return 250.0
        heights = self._logs + 0.5 * self._y
        i = int(np.argmax(heights > heights[1] + 60))
        slope = (heights[i] - heights[i - 1]) / (self._y[i] - self._y[i - 1])
        return min(0.5 * (math.log(2 * slope) - math.log(self.values[i])), 250.0)

    def tilted(self, count: int, u: Array) -> Array:
        """Return the log weights times ``T**(count / 2) exp(-u T / 2)``, a row for each u."""
        with np.errstate(over="ignore"):
            tilt = count * np.log(self.values) - np.outer(u, self.values)
        return np.asarray(self.log_weights + 0.5 * tilt)

    def sparse(self, logs: Array) -> Array:
        """Tell which rows of `tilted` peak where the atoms are too far apart."""
        return np.asarray(self._logs[logs.argmax(axis=1)] < self._logs.max() - RESOLVED + 120)

    def log_moment(self, count: int, u: Array) -> Array:
        """Return ``log E[T**(count / 2) exp(-u T / 2)]``."""
        logs = self.tilted(count, u)
        top = logs.max(axis=1)
        out = top + np.log(np.exp(np.maximum(logs - top[:, None], -50)).sum(axis=1))
        far = self.sparse(logs)
        if far.any():
            low, high = _window(np.broadcast_to(self._y, logs.shape)[far], logs[far])
            for _ in range(12):
                y = low[:, None] + (high - low)[:, None] * _ZOOM
                value = self._value(y)
                logs = self._log_density(y) + 0.5 * (count * np.log(value) - u[far, None] * value)
                step, (low, high) = (high - low) / (len(_ZOOM) - 1), _window(y, logs)
                if (high - low > 32 * step).all():
                    break
            out[far] = np.logaddexp.reduce(logs, axis=1) + np.log(step)
        return np.asarray(out)


def _window(y: Array, logs: Array) -> tuple[Array, Array]:
    """Return the ends of the part of each row that matters to its sum."""
    top = logs.max(axis=1, keepdims=True)
    matters, rows, last = logs >= top - 40 - 1e-14 * np.abs(top), np.arange(len(y)), y.shape[1] - 1
    first, final = matters.argmax(axis=1), last - matters[:, ::-1].argmax(axis=1)
    return y[rows, np.maximum(first - 1, 0)], y[rows, np.minimum(final + 1, last)]


class ContinuousMixtureLaw(NumericLaw):
    """The law of ``N / sqrt(T)``. `laws` is shared by those of the same T, by dimension."""

    consistent = True

    def __init__(self, dim: int, precision: Precision, laws: dict[int, Spherical]) -> None:
        self.precision, self._laws = precision, laws
        self._direct = Profile(self._summed, dim, precision.reach)
        self.dim, low = dim, precision.low
        tail = Tail(power=2.0, rate=0.5 * low) if low else self._direct.measured_tail()
        super().__init__(Profile(self._log_g, dim, precision.reach), tail)

    def _summed(self, x: Array) -> Array:
        moment = partial(self.precision.log_moment, self.dim)
        return in_blocks(moment, np.exp(2 * x), len(self.precision.values))

    def _log_g(self, x: Array) -> Array:
        table = self._direct.table
        out, beyond = table(x), x > table.edges[-1]
        if beyond.any():
            out[beyond] = self._summed(x[beyond])
        return out

    def _marginal(self, dim: int) -> Spherical:
        return mixture_law(dim, self.precision, self._laws)

    def conditional(self, dim: int, q: float) -> Spherical:
        return _TiltedMixture(self, dim, q)

    @cached_property
    def _rule(self) -> Mixing:
        return short_rule(0.5 * np.log(self.precision.values), self.precision.log_weights)

    def mixing(self) -> Mixing:
        return self._rule


def mixture_law(dim: int, precision: Precision, laws: dict[int, Spherical]) -> Spherical:
    """Return the law in `dim` dimensions, which is built once and kept in `laws`."""
    if dim not in laws:
        laws[dim] = ContinuousMixtureLaw(dim, precision, laws)
    return laws[dim]


class _TiltedMixture(ConditionalLaw):
    """A conditional law, which mixes over the law of T given the other coordinates."""

    def __init__(self, parent: ContinuousMixtureLaw, dim: int, q: float) -> None:
        super().__init__(parent, dim, q)
        self._precision, self._given = parent.precision, parent.dim - dim

    def _marginal(self, dim: int) -> Spherical:
        return self._parent.marginal(self._given + dim).conditional(dim, self._q)

    @cached_property
    def _rule(self) -> Mixing | None:
        logs = self._precision.tilted(self._given, np.array([self._q]))
        if self._precision.sparse(logs)[0]:
            return None
        return short_rule(0.5 * np.log(self._precision.values), logs[0])

    def mixing(self) -> Mixing | None:
        return self._rule
