"""Integrals of a generator along the radius, in logs and in terms of ``x = log r``."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.piecewise import Table
from bcell.families._spherical import Tail

#: The range of x in which ``u = exp(2 x)`` is a float.
REACH = 345.0
#: A log density this far below its peak dwarfs the logarithms of all slower factors.
DEPTH = 1e13
_NEGLIGIBLE = 38.0
_SCAN = np.linspace(-REACH, REACH, 461)
_STEPS = np.array([-243.0, -81, -27, -9, -3, -1, 0, 1, 3, 9, 27, 81, 243])
_NODES, _WEIGHTS = special.roots_sh_legendre(28)


class Profile:
    """A log generator as a function of x, with a mesh on which it can be integrated.

    The mesh ends at `reach`, or earlier if the radial density has by then fallen by `DEPTH`.
    Outside `start` and `reach` the generator is continued as a power of the radius.
    """

    def __init__(
        self,
        log_g: Callable[[Array], Array],
        dim: int,
        reach: float = REACH,
        noise: float = 0.0,
        start: float = -REACH,
    ) -> None:
        self._start = start
        self._log_g, self.dim, self.reach, self.noise = log_g, dim, reach, noise

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            inside = np.clip(x, self._start, self.reach)
            value = self._log_g(inside)
            if np.any(inside != x):
                slope = np.where(x < inside, *self.end_slopes)
                value = value + np.where((inside == x) | (slope == 0), 0, slope * (x - inside))
        return np.asarray(value)

    @cached_property
    def end_slopes(self) -> tuple[float, float]:
        """The slopes in x at the two ends of the range."""
        step = 8 if self.reach > 40 else 1e-3
        ends = np.array([self._start, self._start + 8, self.reach - step, self.reach])
        with np.errstate(all="ignore"):
            a, b, c, d = self._log_g(ends)
        left = float(b - a) / 8 if abs(b - a) > 1e-9 * (1 + abs(a)) else 0.0
        return left, float(d - c) / step if d > -np.inf else -math.inf

    @cached_property
    def _scan(self) -> tuple[Array, Array]:
        x = np.append(_SCAN[self.reach > _SCAN], self.reach)
        return x, self(x) + self.dim * x

    @property
    def mode(self) -> float:
        """Roughly the most likely x."""
        return float(self._scan[0][np.nanargmax(self._scan[1])])

    @cached_property
    def outline(self) -> Array:
        """Edges that widen away from the mode, for a table to start from."""
        x, height = self._scan
        floor = np.nanmax(height) - DEPTH
        for _ in range(3):
            last = int(np.flatnonzero(height > floor)[-1])
            if last == len(x) - 1:
                break
            x = np.linspace(x[last], x[last + 1], 17)
            height = self(x) + self.dim * x
        end = x[height > floor][-1]
        inner = self.mode + _STEPS
        return np.concatenate([[-REACH], inner[(inner > 1 - REACH) & (inner < end)], [end]])

    def measured_tail(self) -> Tail:
        """Read the tail off the far end, to as many digits as tell a round value."""
        end = self.outline[-1]
        step = min(8.0, (end - self.mode + 2) / 16)
        if end < self.reach:
            before, last = self(np.array([end - 1e-4, end]))
            step = min(step, 1e-4 / math.log(last / before))
        first, second = -np.diff(self(end - step * np.array([2, 1, 0])))
        power = math.log(second / first) / step
        if power < 1e-4:
            return Tail(index=float(f"{second / step - self.dim:.9g}"))
        power = float(f"{power:.6g}")
        with np.errstate(over="ignore"):
            rate = np.exp(math.log(second / -math.expm1(-power * step)) - power * end)
        return Tail(power=power, rate=float(f"{rate:.6g}"))

    @cached_property
    def table(self) -> Table:
        """The function's table, whose edges gather at its kinks."""
        return Table(self, self.outline, self.noise)

    @cached_property
    def mesh(self) -> tuple[Array, Array]:
        """Edges between which the function is smooth and nearly straight, and its values."""
        x = self.table.edges
        if x[-1] == self.reach:
            x = np.append(x, self.reach + 100)
        y = self(x)
        for _ in range(40):
            middle = 0.5 * (x[1:] + x[:-1])
            value = self(middle)
            rise = np.abs(np.diff(y + self.dim * x))
            bent = np.abs(value - 0.5 * (y[1:] + y[:-1])) > 0.7 + 0.08 * np.minimum(
                rise, np.abs(np.diff(y))
            )
            if not bent.any():
                break
            at = np.flatnonzero(bent) + 1
            x, y = np.insert(x, at, middle[bent]), np.insert(y, at, value[bent])
        return x, y

    def between(self, low: Array, high: Array, rise: Array) -> Array:
        """Return the log integrals of the radial density over parts of single mesh intervals."""
        low, width = _trimmed(low, high, rise)
        x = low[:, None] + width[:, None] * _NODES
        return _log_sum(self(x) + self.dim * x, width[:, None] * _WEIGHTS)

    def above(self, x: Array, power: int, kernel: Callable[[Array], Array]) -> Array:
        """Return the log integral of ``exp(self(y) + power y) kernel(y - x)`` over ``y > x``.

        The kernel may behave like any half-integer power at 0, and must level off.
        """
        edges, heights = self.mesh
        heights = heights + power * edges
        # Past the mesh, the last interval's slope tells how far is far enough.
        slope = (heights[-1] - heights[-2]) / (edges[-1] - edges[-2])
        extra = max(edges[-1], x.max()) + max(min(-200 / slope, 100), 1e-9)
        edges = np.append(edges, extra)
        heights = np.append(heights, self(edges[-1:]) + power * extra)
        own = self(x) + power * x
        starts = np.where(edges[:-1] > x[:, None], heights[:-1], own[:, None])
        tops = np.where(edges[1:] > x[:, None], np.maximum(starts, heights[1:]), -np.inf)
        best = tops.max(axis=1)
        point, piece = np.nonzero(tops >= best[:, None] - _NEGLIGIBLE)
        rise = heights[piece + 1] - starts[point, piece]
        low, width = _trimmed(np.maximum(edges[piece], x[point]), edges[piece + 1], rise)
        # The kernel is smooth in the square root of the distance.
        distance = np.maximum(low - x[point], 0)
        near = np.sqrt(distance)
        span = width / (near + np.sqrt(distance + width))
        root = near[:, None] + span[:, None] * _NODES
        y = x[point, None] + root * root
        logs = self(y) + power * y - best[point, None]
        terms = np.exp(np.minimum(logs, 50)) * kernel(root * root) * root
        total = np.bincount(point, 2 * span * (terms @ _WEIGHTS), len(x))
        return np.asarray(best + np.log(np.maximum(total, 1e-300)))


def _trimmed(low: Array, high: Array, rise: Array) -> tuple[Array, Array]:
    """Return the start and width of the part that matters, given the log integrand's rise."""
    width = (high - low) * (55 / np.maximum(np.abs(rise), 55))
    return np.where(rise > 55, high - width, low), width


def _log_sum(logs: Array, weights: Array) -> Array:
    top = logs.max(axis=1)
    with np.errstate(divide="ignore"):
        return np.asarray(top + np.log((np.exp(logs - top[:, None]) * weights).sum(axis=1)))
