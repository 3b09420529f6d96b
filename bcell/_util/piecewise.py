"""Piecewise polynomial tables of functions that are costly to evaluate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bcell._typing import Array

_NODES: Array = chebyshev.chebpts2(24)
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TOLERANCE = 2e-13
_MOST_PANELS = 3000


class Table:
    """A function of a logarithm, on panels that are halved until a polynomial fits each.

    The error is about 1e-12, and relative once the values exceed 10. `noise` is the
    function's own absolute error. Arguments beyond the edges are moved onto them.
    """

    def __init__(self, f: Callable[[Array], Array], edges: Array, noise: float = 0.0) -> None:
        low, high = edges[:-1], edges[1:]
        before = np.full(len(low), np.inf)
        lows, series = [], []
        while len(low):
            x = 0.5 * ((high + low)[:, None] + (high - low)[:, None] * _NODES)
            values = f(x.ravel()).reshape(x.shape)
            if len(low) > _MOST_PANELS or not np.isfinite(values).all():
                raise ValueError(
                    "The density generator is too rough to integrate accurately. It must be "
                    "finite and piecewise smooth, and computed to nearly full precision."
                )
            fitted = (values - values[:, :1]) @ _TO_SERIES.T
            fitted[:, 0] += values[:, 0]
            allowed = noise + _TOLERANCE * (1 + 0.1 * np.abs(values).min(axis=1))
            error = np.abs(fitted[:, -3:]).max(axis=1)
            # An error that halving no longer lessens is the function's rounding.
            stalled = (error < 1e3 * allowed) & (error > 0.3 * before)
            good = (error <= allowed) | stalled | (high - low < 1e-11)
            lows.append(low[good])
            series.append(fitted[good])
            low, high, before = low[~good], high[~good], np.tile(error[~good], 2)
            middle = 0.5 * (low + high)
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        order = np.argsort(np.concatenate(lows))
        self.edges: Array = np.append(np.concatenate(lows)[order], edges[-1])
        self._half = 0.5 * np.diff(self.edges)
        self._series = {0: np.ascontiguousarray(np.concatenate(series)[order].T)}

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        if derivative not in self._series:
            slope = chebyshev.chebder(self._series[0], derivative)
            self._series[derivative] = slope / self._half**derivative
        series = self._series[derivative]
        x = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.searchsorted(self.edges[1:-1], x)
        t = (x - self.edges[panel]) / self._half[panel] - 1
        twice, last, previous = 2 * t, series[-1][panel], 0.0
        for row in series[-2:0:-1]:
            step = twice * last
            step -= previous
            step += row[panel]
            last, previous = step, last
        return np.asarray(t * last - previous + series[0][panel])
