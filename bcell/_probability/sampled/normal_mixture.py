"""A few normal laws that together stand in for any spherical law."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bcell._typing import Array
from bcell.families._mixing.atoms import gauss_rule
from bcell.families._spherical import Mixing, Spherical


def _unit(rule: Mixing) -> float:
    return 0.5 * float(rule.nodes @ rule.weights)


def shortened(rule: Mixing, count: int) -> Mixing:
    """Return a Gauss rule of `count` nodes, in a bounded function of t."""
    unit = _unit(rule)
    y, weights = gauss_rule(rule.nodes / (rule.nodes + unit), rule.weights, count)
    return Mixing(unit * y / (1 - y), weights)


def reweighted(short: Mixing, rule: Mixing) -> Array:
    """Return the weights on a `shortened` rule's nodes that average by another, nearby rule."""
    own, other = (x.nodes / (x.nodes + _unit(short)) for x in (short, rule))
    apart = own[:, None] - own + np.eye(len(own))
    factors = np.where(np.eye(len(own), dtype=bool), 1, (other[:, None, None] - own) / apart)
    return np.asarray(rule.weights @ factors.prod(axis=2))


class Remainder:
    """What a stand-in leaves of the radius's CDF."""

    def __init__(self, log_radii: Array, values: Array) -> None:
        self._spline, self._ends = CubicSpline(log_radii, values), np.exp(log_radii[[0, -1]])

    def cdf(self, r: Array) -> Array:
        return np.asarray(self._spline(np.log(np.clip(r, *self._ends))))

    def density(self, r: Array) -> Array:
        inside = np.clip(r, *self._ends)
        return np.asarray(self._spline(np.log(inside), 1) / inside * (inside == r))


@lru_cache(maxsize=8)
def fitted(law: Spherical, count: int) -> tuple[Mixing, Remainder]:
    """Fit normal laws to the radius's CDF by least squares. The weights may be negative."""
    odds = np.linspace(0, 23, 400)
    tails = special.expit(-odds)
    x = np.log(np.append(law.radial_ppf(tails[:0:-1]), law.radial_isf(tails)))
    target = special.expit(np.append(-odds[:0:-1], odds))
    first, last = np.interp([1e-3, 1 - 1e-4], target, x)
    t = math.sqrt(law.dim) * np.exp(-np.linspace(first, last, count))
    # The normal laws may be wider than this one, so the table must reach beyond both.
    beyond = np.linspace(0.02, 1, 100) ** 2
    x = np.concatenate([x[0] - 4 * beyond[::-1], x, x[-1] + 2 * beyond])
    target = law.radial_cdf(np.exp(x))
    basis = special.gammainc(law.dim / 2, 0.5 * np.outer(np.exp(x), t) ** 2)
    # The penalty keeps the weights, and with them the sampling error, small.
    weights = np.linalg.solve(basis.T @ basis + 1e-5 * np.eye(count), basis.T @ target)
    return Mixing(t, weights), Remainder(x, target - basis @ weights)
