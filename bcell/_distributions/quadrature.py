"""Many one-dimensional integrals at once, adaptively and in logs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from bcell._typing import Array

#: Maps the index of each point's integral, and the points, to the log integrand there.
Integrand = Callable[[Array, Array], Array]

#: Integrals over a half-line stop here, where a square is still a float.
FAR = 1e150

_COUNT = 20
# Lobatto nodes: neighbouring panels share an end, so neither can overlook a peak beside it.
_X: Array = np.concatenate([[-1], legendre.Legendre.basis(_COUNT - 1).deriv().roots(), [1]])
_SERIES: Array = np.linalg.inv(legendre.legvander(_X, _COUNT - 1))
_RULE = _SERIES[[0, -3, -2, -1]].T
_NODES = 0.5 * (1 + _X)
_EDGES = np.array([0, 1.5, 3, 6, 14, 40, 120, 800])
_BLOCK = 1024


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return ``log(exp(larger) - exp(smaller))``, or ``-inf`` where that is not positive."""
    with np.errstate(all="ignore"):
        gap = smaller - larger
        rest = np.where(gap > -0.7, np.log(-np.expm1(gap)), np.log1p(-np.exp(gap)))
        return np.where(smaller >= larger, -np.inf, larger + rest)


def _panels(f: Integrand, rows: Array, low: Array, width: Array) -> Array:
    """Return the rows, starts, widths, log integrals and log errors of panels, stacked."""
    x = low[:, None] + width[:, None] * _NODES
    logs = f(np.repeat(rows, _COUNT), x.ravel()).reshape(x.shape)
    top = np.maximum(logs.max(axis=1), -1e308)
    terms = np.exp(np.maximum(logs - top[:, None], -700)) @ _RULE
    value, last = terms[:, 0], np.abs(terms[:, 1:]).max(axis=1)
    # The rule has twice the degree of the series, so it gains on the series' last terms.
    error = last * np.minimum(1, 3 * np.sqrt(last / value))
    error[last < 2e-15 * np.abs(top) * value] = 0
    with np.errstate(divide="ignore"):
        top = np.where(top == -1e308, -np.inf, top) + np.log(width)
        return np.stack([rows, low, width, top + np.log(value), top + np.log(error)])


def _adapt(f: Integrand, panels: Array, first: int, floor: Array, tolerance: float) -> Array:
    count = len(floor)
    for _ in range(60):
        rows = panels[0].astype(int) - first
        top = np.full(count, -1e308)
        np.fmax.at(top, rows, panels[3])
        total = np.bincount(rows, np.exp(panels[3] - top[rows]), count)
        with np.errstate(divide="ignore"):
            out = top + np.log(total)
        # Rounding in the integrand can ask for panels without end.
        rough = (panels[4] > out[rows] + np.log(tolerance)) & (np.bincount(rows)[rows] < 150)
        rough &= (out > floor)[rows]
        if not rough.any():
            break
        index, low, half = rows[rough] + first, panels[1, rough], 0.5 * panels[2, rough]
        halves = _panels(f, np.tile(index, 2), np.append(low, low + half), np.tile(half, 2))
        panels = np.hstack([panels[:, ~rough], halves])
    return np.asarray(out)


def log_integral(
    f: Integrand, span: Array, tolerance: float = 1e-11, floor: Array | float = -np.inf
) -> Array:
    """Integrate ``exp(f)`` from 0 to each `span`, where it varies on a scale of 1 near 0.

    A log integral below `floor` is left unrefined.
    """
    out, floors = np.full(len(span), -np.inf), np.broadcast_to(floor, span.shape)
    for first in range(0, len(span), _BLOCK):
        block = span[first : first + _BLOCK]
        widths = np.diff(np.minimum(_EDGES, block[:, None]))
        rows, piece = np.nonzero(widths > 0)
        if len(rows):
            panels = _panels(f, rows + first, _EDGES[piece], widths[rows, piece])
            own = slice(first, first + _BLOCK)
            out[own] = _adapt(f, panels, first, floors[own], tolerance)
    return out


def outwards(
    f: Integrand,
    low: Array,
    high: Array,
    start: Array,
    scale: Array,
    tolerance: float = 1e-11,
    floor: Array | float = -np.inf,
) -> Array:
    """Integrate ``exp(f)`` from `low` to `high`, which may be infinite.

    The nodes spread out both ways from `start`, at first at distances of about `scale`.
    """
    count = len(start)
    step, origin = np.append(scale, -scale), np.tile(start, 2)
    reach = np.minimum(np.append(high - start, start - low), FAR)

    def stretched(rows: Array, v: Array) -> Array:
        x = origin[rows] + step[rows] * np.sinh(v)
        return np.asarray(f(rows % count, x) + np.log(np.cosh(v)))

    with np.errstate(over="ignore"):
        span = np.minimum(np.arcsinh(reach / np.abs(step)), 700)
    sides = log_integral(stretched, span, tolerance, np.tile(floor - np.log(scale), 2))
    return np.asarray(np.logaddexp(sides[:count], sides[count:]) + np.log(scale))
