"""Gauss-Legendre panels, and where along the radius a law needs them."""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

_SCAN = np.arange(-120.0, 346.0)
_SQUARES = np.exp(2 * _SCAN)


class Panel(NamedTuple):
    """A rule on (0, 1). The matrices act on a row of values at the nodes."""

    nodes: Array
    weights: Array
    running: Array  #: gives the integral from 0 to each node
    series: Array  #: gives the coefficients of Chebyshev's polynomials
    barycentric: Array  #: the weights of the barycentric formula


@cache
def panel(count: int) -> Panel:
    """Return the rule with `count` nodes."""
    x, weights = legendre.leggauss(count)
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(x, count - 1)), lbnd=-1)
    series = np.linalg.inv(np.polynomial.chebyshev.chebvander(x, count - 1)).T
    barycentric = (-1.0) ** np.arange(count) * np.sqrt((1 - x * x) * weights)
    return Panel((x + 1) / 2, weights / 2, legendre.legval(x, integrals) / 2, series, barycentric)


def span(law: Spherical) -> tuple[float, float, float]:
    """Return log radii: below nearly all the mass, near its mode, and above nearly all."""
    with np.errstate(all="ignore"):
        height = law.log_density(_SQUARES) + law.dim * _SCAN
    mode = height.argmax()
    kept = _SCAN[height > height[mode] - 36]
    return kept[0] - 1, _SCAN[mode], kept[-1] + 1


@lru_cache(maxsize=8)
def knots(law: Spherical) -> Array:
    """Return radii between which twelve nodes integrate the generator and its slope.

    They gather where it falls steeply and at any kink.
    """
    first, mode, last = span(law)
    steps = np.cumsum(1.3 ** np.arange(20))
    edges = np.unique(np.clip(mode + np.concatenate([-steps, [0], steps]), first, last))
    low, width, found, rule = edges[:-1], np.diff(edges), [edges], panel(12)
    for _ in range(30):
        # The ends count too: a cliff can hide between an end and the nearest node.
        x = low[:, None] + width[:, None] * np.append(rule.nodes, [0, 1])
        u = np.exp(2 * x)
        with np.errstate(all="ignore"):
            value, slope, _ = law.slopes(u)
            mass = np.exp(value + law.dim * x + log_sphere(law.dim)) * (1 - u * slope / law.dim)
        mass = np.nan_to_num(mass)
        series = mass[:, :-2] @ rule.series
        ends = series @ np.array([(-1.0) ** np.arange(12), np.ones(12)]).T
        rough = np.abs(ends - mass[:, -2:]).max(axis=1) * width > 1e-8
        if not rough.any():
            break
        low, width = low[rough], width[rough] / 2
        found.append(low + width)
        low, width = np.append(low, low + width), np.tile(width, 2)
    return np.asarray(np.exp(np.sort(np.concatenate(found))))
