"""Newton's method in a box, with a trust region and a gradient test."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import lapack

from bcell._typing import Array
from bcell.estimation.likelihood import OUTSIDE, Expansion
from bcell.estimation.limits import LEAST_GAP
from bcell.estimation.remote import unconfounded
from bcell.estimation.working import Objective

Status = Literal["converged", "maxiter", "stalled", "unbounded", "abandoned"]

#: Largest ``g' inv(-H) g`` at convergence: the squared distance left, in standard errors.
TOLERANCE = 1e-8
#: The same on the way into a corner or a partial ridge, which lie infinitely far off.
_LIMIT_TOLERANCE = 2e-6
#: Newton's method needs fewer iterations than this unless it is following a curved valley.
_SLOW = 15
#: A slow run creeps if it is within this squared distance, in standard errors, of its goal.
_CREEPING = 0.1
#: The iterations that bring a step back to the floor of its valley.
_CORRECTIONS = 4
#: A step of up to this many gaps is bent; a longer one is leaving the partial ridge behind.
_STRAIGHT = 2.0
#: A step that gains this share of what the model promised lets the trust region grow.
_GOOD = 0.7


@dataclass(frozen=True)
class Climb:
    """Where one run of the optimiser ended."""

    x: Array
    at: Expansion
    status: Status
    iterations: int
    decrement: float

    @property
    def value(self) -> float:
        return self.at.value

    def after(self, earlier: Climb) -> Climb:
        """Return this run, counting the iterations of the one that it continues."""
        return replace(self, iterations=earlier.iterations + self.iterations)


class _Model:
    """A concave quadratic model of the objective, in the coordinates that may move."""

    def __init__(self, at: Expansion, movable: Array, units: Array) -> None:
        self.index = np.flatnonzero(movable)
        curvature = -at.hessian
        if len(self.index) < len(movable):
            curvature = curvature[self.index[:, None], self.index]
        self.scale = 1 / np.sqrt(np.abs(curvature.diagonal()) + 1e-3 / units[self.index] ** 2)
        self.matrix = curvature * self.scale * self.scale[:, None]
        self.gradient = at.gradient[self.index] * self.scale
        self.uphill: Array | None = None
        _, self.newton, failed = lapack.dposv(self.matrix, self.gradient)
        self.concave = not failed
        if failed:
            values, vectors = np.linalg.eigh(self.matrix)
            if values[0] < -1e-6:
                self.uphill = vectors[:, 0] / math.sqrt(-values[0])
            values = np.maximum(np.abs(values), 1e-9)
            self.matrix = (vectors * values) @ vectors.T
            self.newton = vectors @ (self.gradient @ vectors / values)
        self.decrement = float(self.gradient @ self.newton)

    def step(self, low: Array, high: Array) -> tuple[Array, float]:
        """Return a step within the limits and the model's gain from it."""
        size, scale = len(low), self.scale
        low, high = low[self.index] / scale, high[self.index] / scale
        step = self.newton
        if (step < low).any() or (step > high).any():
            step = self._bounded(low, high)
        gain = float(step @ (self.gradient - 0.5 * self.matrix @ step))
        full = np.zeros(size)
        full[self.index] = step * scale
        return full, gain

    def _bounded(self, low: Array, high: Array) -> Array:
        """Walk towards the model's maximum, holding each coordinate that meets a limit."""
        step, direction = np.zeros(len(low)), self.newton
        loose = np.ones(len(low), dtype=bool)
        for _ in range(2 * len(low)):
            room = np.full(len(low), np.inf)
            with np.errstate(over="ignore"):
                edge = np.where(direction > 0, high, low)
                np.divide(edge - step, direction, out=room, where=direction != 0)
            first = room.argmin()
            step = step + min(room[first], 1) * direction
            slope = self.gradient - self.matrix @ step
            if room[first] < 1:
                step[first], loose[first] = edge[first], False
            else:
                inward = np.where(loose, 0, np.where(step >= high, -slope, slope))
                if inward.max() <= 1e-9:
                    break
                loose[inward.argmax()] = True
            direction = np.zeros(len(low))
            if (rest := np.flatnonzero(loose)).size:
                _, solution, failed = lapack.dposv(self.matrix[rest[:, None], rest], slope[rest])
                if failed:
                    break
                direction[rest] = solution
        return step


def _moved(objective: Objective, x: Array, step: Array) -> Array:
    """Take a step, landing exactly on any bound that it reaches."""
    trial = x + step
    if objective.layout.slopes:
        # The valley towards a partial ridge is straight in the log of the gap to the bound.
        gaps = objective.to_partial_ridge(x)
        at = np.flatnonzero(np.isfinite(gaps) & (np.abs(step) <= _STRAIGHT * np.abs(gaps)))
        left = np.maximum(np.exp(-step[at] / gaps[at]), np.minimum(LEAST_GAP / np.abs(gaps[at]), 1))
        trial[at] = x[at] + gaps[at] * (1 - left)
    trial = np.where(trial < objective.lower + 1e-12, objective.lower, trial)
    trial = np.where(trial > objective.upper - 1e-12, objective.upper, trial)
    return unconfounded(objective, trial) if objective.layout.slopes else trial


def _leave_saddle(
    objective: Objective, x: Array, at: Expansion, model: _Model, units: Array
) -> tuple[Array, Expansion] | None:
    """Return a higher point along the direction of upward curvature, if there is one."""
    if model.uphill is None:
        return None
    direction = np.zeros(len(x))
    direction[model.index] = model.uphill * model.scale
    direction /= max(1.0, np.abs(direction / units).max())
    for length in (0.3, -0.3, 0.03, -0.03):
        trial = _moved(objective, x, length * direction)
        if objective.value(trial) > at.value + 1e-8:
            return trial, objective.expand(trial)
    return None


def climb(
    objective: Objective,
    x: Array,
    *,
    maxiter: int,
    tolerance: float = TOLERANCE,
    hold: Array | None = None,
    noisy: bool = False,
    visit: Callable[[Array], None] | None = None,
    give_up: Callable[[Array, float, float, int], bool] | None = None,
    bend: Callable[[Array, Array], Array] | None = None,
) -> Climb:
    """Climb from `x` to a local maximum.

    Coordinates in the mask `hold` stay put. A `noisy` objective may seem to fall by its
    estimated error. `give_up` sees the next point, the value, the gain that the model
    promises (infinite where it cannot say) and the iteration, and may end the run. `bend`
    sees the present and the next point, and may move the latter to follow a curved valley.
    """
    at = objective.expand(x)
    if at is OUTSIDE:
        return Climb(x, at, "stalled", 0, math.inf)
    radius, iteration = 1.5, 0
    while True:
        units = objective.units(x)
        # A bound holds a coordinate only if the gradient presses on it.
        pressure = 1e-5 * np.sqrt(np.abs(at.hessian.diagonal()))
        barred, slow = objective.on_partial_ridge(x), iteration > _SLOW
        held = barred * at.gradient > pressure
        held |= (x <= objective.lower) & (at.gradient < -pressure)
        held |= (x >= objective.upper) & (at.gradient > pressure)
        held = held if hold is None else held | hold
        model = _Model(at, ~held, units)
        below, above = objective.lower - x, objective.upper - x
        step, gain = model.step(np.maximum(below, -4 * units), np.minimum(above, 4 * units))
        decrement = 2 * gain

        if decrement < tolerance:
            higher = _leave_saddle(objective, x, at, model, units) if iteration < maxiter else None
            if higher is None or higher[1] is OUTSIDE:
                return Climb(x, at, "converged", iteration, decrement)
            (x, at), iteration = higher, iteration + 1
            continue
        if decrement < _LIMIT_TOLERANCE and (barred.any() or (slow and objective.corner(x).any())):
            return Climb(x, at, "converged", iteration, decrement)
        if iteration >= maxiter:
            return Climb(x, at, "maxiter", iteration, decrement)
        if iteration > 5 and objective.collapsed(x):
            return Climb(x, at, "unbounded", iteration, decrement)
        if give_up and give_up(x + step, at.value, gain if model.concave else math.inf, iteration):
            return Climb(x, at, "abandoned", iteration, decrement)

        slack = 1e-14 * (abs(at.value) + objective.cases.total) + (3 * at.error if noisy else 0)
        creeping = slow and decrement < _CREEPING and not noisy and bend is None
        while True:
            if np.abs(step / units).max() > radius:
                reach = radius * units
                step, gain = model.step(np.maximum(below, -reach), np.minimum(above, reach))
            trial = _moved(objective, x, step)
            trial = bend(x, trial) if bend else trial
            new = objective.expand(trial, floor=at.value)
            if creeping and new is not OUTSIDE and new.value - at.value < _GOOD * gain:
                # A straight step leaves a curved valley. Keep its progress, and climb back in.
                kept = held | (np.arange(len(x)) == np.abs(step / units).argmax())
                enough = (1 - _GOOD) * gain
                back = climb(objective, trial, maxiter=_CORRECTIONS, tolerance=enough, hold=kept)
                trial, new = back.x, back.at
            rise, length = new.value - at.value, float(np.abs(step / units).max())
            if rise >= 1e-4 * gain - slack:
                break
            radius = length / 3
            if radius < 1e-13:
                status: Status = "unbounded" if objective.collapsed(x) else "stalled"
                return Climb(x, at, status, iteration, decrement)
        if rise > _GOOD * gain - slack:
            radius = min(4.0, max(radius, 2.5 * length))
        elif rise < 0.2 * gain - slack:
            radius = length / 2
        x, at, iteration = trial, new, iteration + 1
        if visit:
            visit(x)
