"""Boxes that are remote in several of four or more dimensions, by importance sampling."""

from __future__ import annotations

import warnings

import numpy as np
from scipy import optimize

from bcell._typing import Array
from bcell.distributions import importance
from bcell.distributions.geometry import local_scale, split
from bcell.distributions.quadrature import FAR
from bcell.families.spherical import Spherical

_AIM = 2e-4
_QUIET = 2e-3
_WORST = 0.05


class Unfolding:
    """A map from all space onto a box, which takes 0 to a point near the box's mode."""

    def __init__(self, law: Spherical, corr: Array, low: Array, high: Array, q: float) -> None:
        self._law, self._q, self._parts = law, q, split(corr, range(len(corr)))
        whiten = self._parts.whiten
        mode = optimize.lsq_linear(whiten.T, np.zeros(len(low)), (low, high), method="bvls").x
        unit = local_scale(law, q + self._parts.length(mode[None]), np.zeros(1))
        pull, spread = np.abs(whiten @ (mode @ whiten)), 1 / np.linalg.norm(whiten, axis=1)
        step = np.minimum(1 / (pull / unit**2 + 1 / (unit * spread)), 0.5 * (high - low))
        # Distances are taken from the mode first, since a step may vanish beside a limit.
        shift = np.clip(0, low - mode + step, high - mode - step)
        self._start = mode + shift
        self._below = np.clip(mode - low + shift, step, FAR)
        self._above = np.clip(high - mode - shift, step, FAR)
        #: About how far the bulk of the density reaches from 0.
        self.scale = np.minimum(step / self._below + step / self._above, 1)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return points of the box, and the log density there times the Jacobian."""
        x, width = np.clip(x, -200, 200), self._below + self._above
        # A logistic map, written so that it is exact at 0 however far the sides are.
        share = self._below / width * np.exp(x) + self._above / width
        gain = np.minimum(self._below, self._above) * (np.maximum(self._below, self._above) / width)
        z = np.clip(self._start + gain * np.expm1(x) / share, -1e140, 1e140)
        slope = (x - 2 * np.log(share)).sum(axis=1) + np.log(gain).sum() + self._parts.log_jacobian
        return z, slope + self._law.log_density(self._q + self._parts.length(z))


def log_remote_box(law: Spherical, corr: Array, low: Array, high: Array, q: float) -> float:
    """Return `log_box` for one row, every coordinate of which has a limit."""
    box = Unfolding(law, corr, low, high, q)
    value, error = importance.log_integral(lambda x: box(x)[1], np.zeros(len(low)), box.scale, _AIM)
    if value < -1e9:
        # The probability is 0 as a float, and its log is as good as rounding allows.
        return value
    text = (
        f"A box lies so far in the tail of a law in {len(low)} dimensions that its probability, "
        f"about 1e{value / np.log(10):.0f}, has an estimated relative error of {error:.1g}."
    )
    if not error < _WORST:
        raise ValueError(f"{text} Use less extreme limits, or leave more sides open.")
    if error > _QUIET:
        warnings.warn(f"{text} Rely on no more digits than that allows.", RuntimeWarning, 2)
    return value
