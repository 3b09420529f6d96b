"""Approximations to a spherical law by a mixture of a few normal laws ``N / t``.

N is standard normal, and a `Mixing` rule gives the values of t and their weights. Each of them
costs a pass over all the sampled points, so few are wanted.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from bcell._typing import Array
from bcell.families._mixing.atoms import gauss_rule
from bcell.families._spherical import Mixing, Spherical

#: The radius's CDF is fitted at these log odds and their opposites, so out to tails of 1e-10.
_LOG_ODDS = np.linspace(0, 23, 400)
#: The typical radii of the fitted normal laws run between these quantiles of the law's radius.
_COVERED = 1e-3, 1 - 1e-4
#: The normal laws may be wider than the law, so the fit reaches beyond its quantiles: this far in
#: the log radius below and above them, at these fractions of the way.
_BELOW = 4
_ABOVE = 2
_FRACTIONS = np.linspace(0.02, 1, 100) ** 2
#: This ridge penalty keeps the fitted weights, and with them the sampling error, small.
_PENALTY = 1e-5


def _half_mean(rule: Mixing) -> float:
    return 0.5 * float(rule.nodes @ rule.weights)


def shortened(rule: Mixing, count: int) -> Mixing:
    """Return a rule of at most `count` nodes for the same mixing law.

    It is the Gauss rule in the bounded variable ``y = t / (t + c)``, with c half the mean of t.
    """
    c = _half_mean(rule)
    y, weights = gauss_rule(rule.nodes / (rule.nodes + c), rule.weights, count)
    return Mixing(c * y / (1 - y), weights)


def reweighted(short: Mixing, nearby: Mixing) -> Array:
    """Return weights on the nodes of a `shortened` rule that give means under a `nearby` rule.

    A function is interpolated at the short rule's nodes ``y_i`` by a polynomial in y. So the i-th
    weight is the nearby mean of Lagrange's product of ``(y - y_j) / (y_i - y_j)`` over j but i.
    """
    c = _half_mean(short)
    short_y = short.nodes / (short.nodes + c)
    nearby_y = nearby.nodes / (nearby.nodes + c)
    same_node = np.eye(len(short_y), dtype=bool)
    gaps = np.where(same_node, 1, short_y[:, None] - short_y)
    factors = np.where(same_node, 1, (nearby_y[:, None, None] - short_y) / gaps)  # (nearby, i, j)
    return np.asarray(nearby.weights @ factors.prod(axis=2))


class Remainder:
    """The CDF of a law's radius less that of the mixture `fitted` to it.

    It is a cubic spline in the log radius, and constant beyond the ends of its table.
    """

    def __init__(self, log_radii: Array, differences: Array) -> None:
        self._spline = CubicSpline(log_radii, differences)
        self._ends = np.exp(log_radii[[0, -1]])

    def cdf(self, r: Array) -> Array:
        """Return the difference of the CDFs."""
        return np.asarray(self._spline(np.log(np.clip(r, *self._ends))))

    def density(self, r: Array) -> Array:
        """Return the derivative of `cdf` in the radius."""
        in_table = np.clip(r, *self._ends)
        slope = self._spline(np.log(in_table), 1) / in_table
        return np.where(in_table == r, slope, 0)


@lru_cache(maxsize=8)
def fitted(law: Spherical, count: int) -> tuple[Mixing, Remainder]:
    """Fit `count` normal laws to a law that need not be a scale mixture.

    In d dimensions the radius of ``N / t`` is typically ``sqrt(d) / t``, and its CDF at r is the
    regularised incomplete gamma function ``P(d / 2, (r t)**2 / 2)``. The values of t are equally
    spaced in logs. Their weights are the ridge regression of the law's radial CDF on those CDFs,
    and may be negative.
    """
    upper_tails = special.expit(-_LOG_ODDS)  # from 1/2 down
    lower_tails = upper_tails[:0:-1]  # up to 1/2, without it
    log_quantiles = np.log(np.append(law.radial_ppf(lower_tails), law.radial_isf(upper_tails)))
    levels = np.append(lower_tails, special.expit(_LOG_ODDS))
    narrowest, widest = np.interp(_COVERED, levels, log_quantiles)
    t = math.sqrt(law.dim) * np.exp(-np.linspace(narrowest, widest, count))

    below = log_quantiles[0] - _BELOW * _FRACTIONS[::-1]
    above = log_quantiles[-1] + _ABOVE * _FRACTIONS
    log_radii = np.concatenate([below, log_quantiles, above])
    radii = np.exp(log_radii)
    cdf = law.radial_cdf(radii)
    design = special.gammainc(law.dim / 2, 0.5 * np.outer(radii, t) ** 2)  # (radii, count)
    weights = np.linalg.solve(design.T @ design + _PENALTY * np.eye(count), design.T @ cdf)
    return Mixing(t, weights), Remainder(log_radii, cdf - design @ weights)
