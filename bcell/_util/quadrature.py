"""Many one-dimensional integrals at once, adaptively and in logs."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from bcell._typing import Array

#: Maps the index of each point's integral, and the points, to the log integrand there.
Integrand = Callable[[Array, Array], Array]

#: Integrals over a half-line stop here, where a square is still a float.
FAR = 1e150

_COUNT = 20
# Lobatto nodes: neighbouring panels share an end, so neither can overlook a peak beside it.
# The inner ones are the zeros of a Legendre polynomial's derivative, which is Jacobi's with (1, 1).
_X: Array = np.concatenate([[-1], special.roots_jacobi(_COUNT - 2, 1, 1)[0], [1]])
_SERIES: Array = np.linalg.inv(legendre.legvander(_X, _COUNT - 1))
_RULE = _SERIES[[0, -3, -2, -1]].T
_NODES = 0.5 * (1 + _X)
_EDGES = np.array([0, 1.5, 3, 6, 14, 40, 120, 800])
_BLOCK = 1024
#: A panel with this log share of an integral adds nothing to it, or to its low moments.
_NO_SHARE = -32.0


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


def _adapt(
    f: Integrand, panels: Array, first: int, floor: Array, tolerance: float
) -> tuple[Array, Array]:
    """Halve the rough panels until there are none. Return the log integrals and the panels."""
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
    return np.asarray(out), panels


def _integrate(
    f: Integrand, span: Array, tolerance: float, floor: Array | float
) -> tuple[Array, list[Array]]:
    out, floors = np.full(len(span), -np.inf), np.broadcast_to(floor, span.shape)
    used = [np.empty((5, 0))]
    for first in range(0, len(span), _BLOCK):
        block = span[first : first + _BLOCK]
        widths = np.diff(np.minimum(_EDGES, block[:, None]))
        rows, piece = np.nonzero(widths > 0)
        if len(rows):
            panels = _panels(f, rows + first, _EDGES[piece], widths[rows, piece])
            own = slice(first, first + _BLOCK)
            out[own], panels = _adapt(f, panels, first, floors[own], tolerance)
            used.append(panels)
    return out, used


def log_integral(
    f: Integrand, span: Array, tolerance: float = 1e-11, floor: Array | float = -np.inf
) -> Array:
    """Integrate ``exp(f)`` from 0 to each `span`, where it varies on a scale of 1 near 0.

    A log integral below `floor` is left unrefined.
    """
    return _integrate(f, span, tolerance, floor)[0]


class _Sides:
    """Integrals as two halves each, in v with ``x = start +- scale sinh(v)``."""

    def __init__(self, f: Integrand, low: Array, high: Array, start: Array, scale: Array) -> None:
        self._f, self.count = f, len(start)
        self.step, self.origin = np.append(scale, -scale), np.tile(start, 2)
        reach = np.minimum(np.append(high - start, start - low), FAR)
        with np.errstate(over="ignore"):
            self.span = np.minimum(np.arcsinh(reach / np.abs(self.step)), 700)

    def __call__(self, rows: Array, v: Array) -> Array:
        x = self.origin[rows] + self.step[rows] * np.sinh(v)
        return np.asarray(self._f(rows % self.count, x) + np.log(np.cosh(v)))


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
    sides = _Sides(f, low, high, start, scale)
    halves = log_integral(sides, sides.span, tolerance, np.tile(floor - np.log(scale), 2))
    return np.asarray(np.logaddexp(*np.split(halves, 2)) + np.log(scale))


class Nodes(NamedTuple):
    """The panels that hold the mass of some integrals, in the order of those."""

    logs: Array  #: of the integrals
    rows: Array  #: the integral that each panel belongs to
    x: Array  #: (panels, nodes)
    log_weights: Array  #: (panels, nodes)


def nodes_for(
    f: Integrand, low: Array, high: Array, start: Array, scale: Array, tolerance: float = 1e-11
) -> Nodes:
    """Return what `outwards` does, with its rule, which also suits f's moments."""
    sides = _Sides(f, low, high, start, scale)
    halves, used = _integrate(sides, sides.span, tolerance, -np.inf)
    totals, panels = np.logaddexp(*np.split(halves, 2)), np.hstack(used)
    rows = panels[0].astype(int) % sides.count
    kept = np.flatnonzero(panels[3] > totals[rows] + _NO_SHARE)
    kept = kept[np.argsort(rows[kept], kind="stable")]
    side, first, width = panels[0, kept].astype(int)[:, None], *panels[1:3, kept, None]
    v = first + width * _NODES
    weights = np.abs(sides.step[side]) * width * np.cosh(v) * _RULE[:, 0]
    x = sides.origin[side] + sides.step[side] * np.sinh(v)
    return Nodes(totals + np.log(scale), rows[kept], x, np.log(weights))
