"""Tabulate a costly function of one variable as piecewise Chebyshev series."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bcell._typing import Array

#: The nodes of each panel, on [-1, 1].
_NODES: Array = chebyshev.chebpts2(24)
#: Takes the values at the nodes to the coefficients of the Chebyshev series through them.
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
#: A panel is accepted once the last three coefficients of its series are below this.
_TOLERANCE = 2e-13
#: An error within this factor of the tolerance may be the function's own rounding.
_NEAR_TOLERANCE = 1e3
#: It is taken to be so if halving the panel has left more than this share of it.
_STALLED = 0.3
#: A narrower panel is accepted as it is. It holds a jump or a kink, which no polynomial fits.
_NARROWEST = 1e-11
#: A function that needs more panels than this at once is rough nearly everywhere.
_MOST_PANELS = 3000


class ChebyshevTable:
    """A function, such as a log density against a log radius, and its derivatives.

    The panels between `edges` are halved until a polynomial fits `f` on each. The error is about
    1e-12, and relative once the values exceed 10. `noise` is the function's own absolute error.
    """

    def __init__(self, f: Callable[[Array], Array], edges: Array, noise: float = 0.0) -> None:
        starts, series = _fit_panels(f, edges, noise)
        order = np.argsort(starts)
        self.edges: Array = np.append(starts[order], edges[-1])
        self._half_widths = 0.5 * np.diff(self.edges)
        #: The (coefficients, panels) series of each derivative that has been asked for.
        self._series = {0: np.ascontiguousarray(series[order].T)}

    def __call__(self, x: Array, derivative: int = 0) -> Array:
        """Return the function or a derivative. Arguments beyond the edges are moved onto them."""
        if derivative not in self._series:
            on_unit_panel = chebyshev.chebder(self._series[0], derivative)
            self._series[derivative] = on_unit_panel / self._half_widths**derivative
        x = np.clip(x, self.edges[0], self.edges[-1])
        panel = np.searchsorted(self.edges[1:-1], x)
        t = (x - self.edges[panel]) / self._half_widths[panel] - 1
        return _sum_series(self._series[derivative], panel, t)


def _fit_panels(f: Callable[[Array], Array], edges: Array, noise: float) -> tuple[Array, Array]:
    """Return the left ends of the accepted panels, unsorted, and their (panels, terms) series."""
    low = edges[:-1]
    high = edges[1:]
    parent_error = np.full(len(low), np.inf)
    accepted_starts = []
    accepted_series = []
    while len(low):
        x = 0.5 * ((high + low)[:, None] + (high - low)[:, None] * _NODES)  # (panels, nodes)
        values = f(x.ravel()).reshape(x.shape)
        if len(low) > _MOST_PANELS or not np.isfinite(values).all():
            raise ValueError(
                "The density generator is too rough to integrate accurately. It must be "
                "finite and piecewise smooth, and computed to nearly full precision."
            )
        # Taking out one value keeps the rounding of a large level out of the higher coefficients.
        series = (values - values[:, :1]) @ _TO_SERIES.T
        series[:, 0] += values[:, 0]

        error = np.abs(series[:, -3:]).max(axis=1)
        allowed = noise + _TOLERANCE * (1 + 0.1 * np.abs(values).min(axis=1))
        stalled = (error < _NEAR_TOLERANCE * allowed) & (error > _STALLED * parent_error)
        accepted = (error <= allowed) | stalled | (high - low < _NARROWEST)
        accepted_starts.append(low[accepted])
        accepted_series.append(series[accepted])

        rough = ~accepted
        middle = 0.5 * (low[rough] + high[rough])
        low = np.concatenate([low[rough], middle])
        high = np.concatenate([middle, high[rough]])
        parent_error = np.tile(error[rough], 2)
    return np.concatenate(accepted_starts), np.concatenate(accepted_series)


def _sum_series(series: Array, panel: Array, t: Array) -> Array:
    """Return the sum of ``c_k T_k(t)``, where each t has the coefficients c of its own panel.

    This is Clenshaw's recurrence, from the highest degree down:

        b_k = c_k + 2 t b_(k+1) - b_(k+2),    and the sum is    c_0 + t b_1 - b_2.

    NumPy's ``chebval`` would need every point's coefficients in memory at once.
    """
    twice_t = 2 * t
    b_next = series[-1][panel]
    b_after_next = 0.0
    for coefficients in series[-2:0:-1]:
        b = twice_t * b_next
        b -= b_after_next
        b += coefficients[panel]
        b_after_next = b_next
        b_next = b
    return np.asarray(t * b_next - b_after_next + series[0][panel])
