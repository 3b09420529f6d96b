"""A log generator as a function of the log radius, and its integrals along the radius.

With ``x = log r``, write ``l(x) = log g(exp(2 x))``. In p dimensions the density of x is
proportional to ``exp(l(x) + p x)``, and ``l(x) + p x`` is called the height. A polynomial tail
makes l a straight line, and a lighter one makes it an exponential in x. All integrals are in logs.

Three sets of edges cover the range of x, each refining the last: the `outline`, which is a few
edges about the mode; those of the `table`, between which l is smooth; and the `mesh`, between which
it is also nearly straight, so that one Gauss-Legendre rule integrates its exponential.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.piecewise import ChebyshevTable
from bcell.families._spherical import Tail

#: The range of x in which ``u = exp(2 x)`` is a float.
REACH = 345.0
#: A log density this far below its peak dwarfs the logarithms of all slower factors.
DEPTH = 1e13
#: Keeps the argument of a log above 0.
TINY = 1e-300

#: The values of x at which the height is first looked at.
_SCAN = np.linspace(-REACH, REACH, 461)
#: The edges of the outline, relative to the mode.
_OUTLINE_STEPS = np.array([-243.0, -81, -27, -9, -3, -1, 0, 1, 3, 9, 27, 81, 243])
#: The outline's end is found by cutting a step of the scan into this many, so many times over.
_ZOOM = 16
_N_ZOOMS = 3
#: A slope at a distant end of the range is that of a chord this long.
_CHORD = 8.0
#: A reach below this is near enough for l to bend, and its slope takes the short chord.
_NEAR_REACH = 40
_SHORT_CHORD = 1e-3
#: A smaller relative change of l over a chord counts as none.
_FLAT = 1e-9
#: A light tail's power is first guessed from a step this short, over which l stays finite.
_PROBE = 1e-4
#: A tail whose measured power is below this is polynomial.
_LEAST_POWER = 1e-4
#: The mesh and the integrals go up to this far past the reach, along the straight continuation.
_EXTENSION = 100
#: An interval of the mesh is halved, at most `_MOST_HALVINGS` times, while l at its middle is
#: further from the chord than this, plus a share of the interval's rise.
_ALLOWED_BEND = 0.7
_BEND_PER_RISE = 0.08
_MOST_HALVINGS = 40
#: The rule on each interval of the mesh, on [0, 1].
_NODES, _WEIGHTS = special.roots_sh_legendre(28)
#: An interval whose log integrand is this far below the largest adds only rounding.
_NEGLIGIBLE = 38.0
#: A steeper interval is cut to the part with this rise. The excess over `_NEGLIGIBLE` allows for
#: its bend.
_LARGEST_RISE = 55
#: An integral to infinity stops once its log integrand has fallen by this much past the mesh.
_FINAL_FALL = 200
#: It goes at least this far, so that rounding leaves the last interval some width.
_LEAST_EXTENSION = 1e-9
#: A log integrand is cut to this much above its largest value at the edges, against overflow.
_LARGEST_OVERSHOOT = 50


class LogGenerator:
    """The function l(x), with a mesh on which it can be integrated.

    Parameters
    ----------
    log_g
        Gives l at an array of x. It is called only between `start` and `reach`. Outside them l is
        continued as a straight line, which makes the generator a power of the radius.
    dim
        The dimension p.
    reach, start
        The greatest and the least x at which `log_g` can be trusted. The mesh ends earlier if the
        height has by then fallen by `DEPTH`.
    noise
        The absolute error of `log_g`.
    """

    def __init__(
        self,
        log_g: Callable[[Array], Array],
        dim: int,
        reach: float = REACH,
        noise: float = 0.0,
        start: float = -REACH,
    ) -> None:
        self._log_g = log_g
        self.dim = dim
        self.reach = reach
        self.noise = noise
        self._start = start

    def __call__(self, x: Array) -> Array:
        """Return l(x), for any x."""
        with np.errstate(all="ignore"):
            clipped = np.clip(x, self._start, self.reach)
            log_g = self._log_g(clipped)
            if np.any(clipped != x):
                left_slope, right_slope = self.end_slopes
                slope = np.where(x < clipped, left_slope, right_slope)
                # Either factor of the change may be infinite while the other is 0.
                is_unchanged = (clipped == x) | (slope == 0)
                log_g = log_g + np.where(is_unchanged, 0, slope * (x - clipped))
        return np.asarray(log_g)

    def height(self, x: Array) -> Array:
        """Return ``l(x) + p x``, the log density of the log radius but for a constant."""
        return np.asarray(self(x) + self.dim * x)

    # The two ends.

    @cached_property
    def end_slopes(self) -> tuple[float, float]:
        """The slopes of l at `start` and at `reach`."""
        right_chord = _CHORD if self.reach > _NEAR_REACH else _SHORT_CHORD
        x = np.array([self._start, self._start + _CHORD, self.reach - right_chord, self.reach])
        with np.errstate(all="ignore"):
            at_start, after_start, before_reach, at_reach = self._log_g(x)

        left_slope = 0.0
        if abs(after_start - at_start) > _FLAT * (1 + abs(at_start)):
            left_slope = float(after_start - at_start) / _CHORD
        right_slope = -math.inf
        if at_reach > -np.inf:
            right_slope = float(at_reach - before_reach) / right_chord
        return left_slope, right_slope

    def measured_tail(self) -> Tail:
        """Read the tail off the far end of the outline, to as many digits as tell a round value.

        Let l fall by d_1 and then by d_2 over the last two steps of length h. A polynomial tail has
        ``l = -(index + p) x``, so that d_1 and d_2 are both ``(index + p) h``. Any other has
        ``l = -rate exp(power x)``, so that

            d_2 / d_1 = exp(power h),    d_2 = rate exp(power end) (1 - exp(-power h)).
        """
        end = self.outline[-1]
        step = min(_CHORD, (end - self.mode + 2) / 16)
        if end < self.reach:
            # The tail is light, and a step of about 1 / power keeps all three points in it.
            before_end, at_end = self(np.array([end - _PROBE, end]))
            step = min(step, _PROBE / math.log(at_end / before_end))

        first_fall, second_fall = -np.diff(self(end - step * np.array([2, 1, 0])))
        power = math.log(second_fall / first_fall) / step
        if power < _LEAST_POWER:
            return Tail(index=_to_digits(second_fall / step - self.dim, 9))
        power = _to_digits(power, 6)
        log_rate = math.log(second_fall / -math.expm1(-power * step)) - power * end
        with np.errstate(over="ignore"):
            return Tail(power=power, rate=_to_digits(np.exp(log_rate), 6))

    # The edges.

    @cached_property
    def _scan(self) -> tuple[Array, Array]:
        """A coarse grid of x up to the reach, and the heights there."""
        x = np.append(_SCAN[self.reach > _SCAN], self.reach)
        return x, self.height(x)

    @property
    def mode(self) -> float:
        """Roughly the most likely x."""
        x, heights = self._scan
        return float(x[np.nanargmax(heights)])

    def _end(self) -> float:
        """Return the reach, or an earlier x after which the height is `DEPTH` below its peak."""
        x, heights = self._scan
        floor = np.nanmax(heights) - DEPTH
        for _ in range(_N_ZOOMS):
            last = int(np.flatnonzero(heights > floor)[-1])
            if last == len(x) - 1:
                break
            x = np.linspace(x[last], x[last + 1], _ZOOM + 1)
            heights = self.height(x)
        return float(x[heights > floor][-1])

    @cached_property
    def outline(self) -> Array:
        """Edges that widen away from the mode, for a table to start from."""
        end = self._end()
        inner = self.mode + _OUTLINE_STEPS
        inner = inner[(inner > 1 - REACH) & (inner < end)]
        return np.concatenate([[-REACH], inner, [end]])

    @cached_property
    def table(self) -> ChebyshevTable:
        """The table of l, whose edges gather at its kinks."""
        return ChebyshevTable(self, self.outline, self.noise)

    @cached_property
    def mesh(self) -> tuple[Array, Array]:
        """Edges between which l is smooth and nearly straight, and its values there."""
        edges = self.table.edges
        if edges[-1] == self.reach:
            edges = np.append(edges, self.reach + _EXTENSION)
        at_edges = self(edges)
        for _ in range(_MOST_HALVINGS):
            middles = 0.5 * (edges[1:] + edges[:-1])
            at_middles = self(middles)
            bend = np.abs(at_middles - 0.5 * (at_edges[1:] + at_edges[:-1]))
            height_rise = np.abs(np.diff(at_edges + self.dim * edges))
            rise = np.minimum(height_rise, np.abs(np.diff(at_edges)))
            is_bent = bend > _ALLOWED_BEND + _BEND_PER_RISE * rise
            if not is_bent.any():
                break
            positions = np.flatnonzero(is_bent) + 1
            edges = np.insert(edges, positions, middles[is_bent])
            at_edges = np.insert(at_edges, positions, at_middles[is_bent])
        return edges, at_edges

    # The integrals.

    def log_mass_between(self, low: Array, high: Array, rise: Array) -> Array:
        """Return the logs of the integrals of ``exp(height)`` from `low` to `high`, all (n,).

        Each range lies within one interval of the mesh, and the height goes up by `rise` over it.
        """
        low, width = _part_that_matters(low, high, rise)
        heights = self.height(low[:, None] + width[:, None] * _NODES)  # (n, nodes)
        weights = width[:, None] * _WEIGHTS
        peak = heights.max(axis=1)
        with np.errstate(divide="ignore"):
            relative = (np.exp(heights - peak[:, None]) * weights).sum(axis=1)
            return np.asarray(peak + np.log(relative))

    def _extended_mesh(self, power: int, largest_x: float) -> tuple[Array, Array]:
        """Return the mesh with one more edge, well past `largest_x`, and ``l + power x`` on it."""
        edges, at_edges = self.mesh
        logs = at_edges + power * edges
        # Past the mesh, the last interval's slope tells how far is far enough.
        slope = (logs[-1] - logs[-2]) / (edges[-1] - edges[-2])
        distance = max(min(-_FINAL_FALL / slope, _EXTENSION), _LEAST_EXTENSION)
        last_edge = max(edges[-1], largest_x) + distance
        edges = np.append(edges, last_edge)
        return edges, np.append(logs, self(edges[-1:]) + power * last_edge)

    def log_integral_above(self, x: Array, power: int, kernel: Callable[[Array], Array]) -> Array:
        """Return the log of the integral of ``exp(l(y) + power y) kernel(y - x)`` over ``y > x``.

        `x` is (n,). At 0 the kernel may behave like any power -1/2, 0, 1/2, 1, ..., and further out
        it must level off. The substitution ``y = x + v**2``, with ``dy = 2 v dv``, makes the
        integrand smooth. Each x has one Gauss-Legendre panel in v for every interval of the mesh
        that matters to it.
        """
        edges, at_edges = self._extended_mesh(power, x.max())
        at_x = self(x) + power * x

        # The log of the first factor at the start of each interval's part above x, and its peak in
        # that part. Both are (n, intervals).
        at_starts = np.where(edges[:-1] > x[:, None], at_edges[:-1], at_x[:, None])
        peaks = np.where(edges[1:] > x[:, None], np.maximum(at_starts, at_edges[1:]), -np.inf)
        peak = peaks.max(axis=1)

        # The panels, each of which belongs to a point and an interval.
        point, interval = np.nonzero(peaks >= peak[:, None] - _NEGLIGIBLE)
        rise = at_edges[interval + 1] - at_starts[point, interval]
        start = np.maximum(edges[interval], x[point])
        low, width = _part_that_matters(start, edges[interval + 1], rise)
        distance = np.maximum(low - x[point], 0)
        v_low = np.sqrt(distance)
        v_width = width / (v_low + np.sqrt(distance + width))  # a difference of roots, uncancelled

        v = v_low[:, None] + v_width[:, None] * _NODES  # (panels, nodes)
        y = x[point, None] + v * v
        log_relative = self(y) + power * y - peak[point, None]
        integrand = np.exp(np.minimum(log_relative, _LARGEST_OVERSHOOT)) * kernel(v * v) * v
        by_point = np.bincount(point, 2 * v_width * (integrand @ _WEIGHTS), len(x))
        return np.asarray(peak + np.log(np.maximum(by_point, TINY)))


def _part_that_matters(low: Array, high: Array, rise: Array) -> tuple[Array, Array]:
    """Return the start and the width of the part of each range that holds its integral.

    The log integrand is nearly straight, and goes up by `rise` from `low` to `high`.
    """
    width = (high - low) * (_LARGEST_RISE / np.maximum(np.abs(rise), _LARGEST_RISE))
    return np.where(rise > _LARGEST_RISE, high - width, low), width


def _to_digits(value: float, digits: int) -> float:
    """Round to so many significant digits."""
    return float(f"{value:.{digits}g}")
