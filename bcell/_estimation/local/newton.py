"""Newton's method in a box, with a trust region and a gradient test. It knows no model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._estimation.run import Run as Run  # TEMPORARY
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: Sees the next point, the value, the gain that the quadratic model promises (infinite where it
#: cannot say) and the iteration, and may end the run.
GiveUp = Callable[[Array, float, float, int], bool]

#: Largest ``g' inv(-H) g`` at convergence: the squared distance left, in standard errors.
TOLERANCE = 1e-8
#: Newton's method needs fewer iterations than this unless it is following a curved valley.
_SLOW = 15
#: A run is first checked for an unbounded rise after this many iterations, which most never need.
_SETTLING = 5
#: A slow run creeps if it is within this squared distance, in standard errors, of its goal.
_CREEPING = 0.1
#: The iterations that bring a step back to the floor of its valley.
_CORRECTIONS = 4
#: The trust region's first, largest and least half-width, in each coordinate's units.
_FIRST_RADIUS, _LARGEST_RADIUS, _LEAST_RADIUS = 1.5, 4.0, 1e-13
#: The shares of the promised gain at which a step is taken, keeps the region, and lets it grow.
_ENOUGH, _FAIR, _GOOD = 1e-4, 0.2, 0.7
#: A change of fewer than this many estimated errors may be no change.
ERRORS = 3
#: A gradient of fewer standard errors than this does not hold a coordinate on its bound.
_PRESSURE = 1e-5
#: The least curvature, per unit squared, that a coordinate is scaled by.
_LEAST_CURVATURE = 1e-3
#: Eigenvalues of the scaled curvature: below the first is a saddle, and the second is a floor.
_SADDLE, _LEVEL = -1e-6, 1e-9


class BoundedObjective(NamedTuple):
    """A function to climb, and what is known of its lie."""

    objective: Objective
    expand: Callable[[Array, float], Expansion]  #: may give `OUTSIDE` below the second argument
    lower: Array
    upper: Array
    units: Callable[[Array], Array]  #: the size of a large step in each coordinate
    move: Callable[[Array, Array], Array] = np.add  #: takes a step, bent to follow a known valley
    barred: Callable[[Array], Array] = np.zeros_like  #: the direction, if any, that each may not go
    #: The gradient test for a slow or barred run, which is looser if its maximum is at infinity.
    limit_tolerance: Callable[[Array], float] = lambda x: 0.0
    unbounded: Callable[[Array], bool] = lambda x: False
    #: Given a point and its gradient test, whether the run is sure never to pass that test.
    endless: Callable[[Array, float], bool] = lambda x, decrement: False
    terms: float = 1.0  #: how many make up the value, each with its rounding error
    inexact: bool = False  #: whether it may seem to fall by its estimated error
    #: If the derivatives are inexact too, the tightest gradient test that they can bear.
    noise: float = 0.0


class _Quadratic:
    """A concave quadratic model of the function, in the coordinates that may move."""

    def __init__(self, at: Expansion, held: Array, units: Array) -> None:
        self.index: Array | slice = np.flatnonzero(~held) if held.any() else slice(None)
        curvature = at.hessian[self.index][:, self.index]
        least = _LEAST_CURVATURE / units[self.index] ** 2
        self.scale = 1 / np.sqrt(np.abs(curvature.diagonal()) + least)
        self.matrix = curvature * -self.scale * self.scale[:, None]
        self.gradient = at.gradient[self.index] * self.scale
        self.uphill: Array | None = None
        _, self.newton, failed = lapack.dposv(self.matrix, self.gradient)
        self.concave = not failed
        if failed:
            values, vectors = np.linalg.eigh(self.matrix)
            if values[0] < _SADDLE:
                self.uphill = vectors[:, 0] / math.sqrt(-values[0])
            values = np.maximum(np.abs(values), _LEVEL)
            self.matrix = (vectors * values) @ vectors.T
            self.newton = vectors @ (self.gradient @ vectors / values)

    def step(self, low: Array, high: Array) -> tuple[Array, float]:
        """Return a step within the limits and the model's gain from it."""
        full, scale = np.zeros(len(low)), self.scale
        low, high = low[self.index] / scale, high[self.index] / scale
        step = self.newton
        if ((step < low) | (step > high)).any():
            step = self._bounded(low, high)
        full[self.index] = step * scale
        return full, float(step @ (self.gradient - 0.5 * (self.matrix @ step)))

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
                if inward.max() <= _LEVEL:
                    break
                loose[inward.argmax()] = True
            direction = np.zeros(len(low))
            if (rest := np.flatnonzero(loose)).size:
                _, solution, failed = lapack.dposv(self.matrix[rest[:, None], rest], slope[rest])
                if failed:
                    break
                direction[rest] = solution
        return step


def landed(surface: BoundedObjective, x: Array) -> Array:
    """Return the point in the box, exactly on any bound that it has reached but for rounding."""
    x = np.where(x < surface.lower + 1e-12, surface.lower, x)
    return np.where(x > surface.upper - 1e-12, surface.upper, x)


def _held(surface: BoundedObjective, x: Array, at: Expansion, barred: Array) -> Array:
    """Tell which coordinates the gradient presses against a bound."""
    outwards = barred + (x >= surface.upper) - (x <= surface.lower)
    return np.asarray(outwards * at.gradient > _PRESSURE * np.sqrt(np.abs(at.hessian.diagonal())))


def _leave_saddle(
    surface: BoundedObjective, x: Array, at: Expansion, model: _Quadratic, units: Array
) -> tuple[Array, Expansion] | None:
    """Return a higher point along the direction of upward curvature, if there is one."""
    if model.uphill is None:
        return None
    direction = np.zeros(len(x))
    direction[model.index] = model.uphill * model.scale
    direction /= max(1.0, np.abs(direction / units).max())
    for length in (0.3, -0.3, 0.03, -0.03):
        trial = landed(surface, surface.move(x, length * direction))
        if (new := surface.expand(trial, at.value)).value > at.value + TOLERANCE:
            return trial, new
    return None


def newton(
    surface: BoundedObjective,
    x: Array,
    *,
    maxiter: int,
    tolerance: float = TOLERANCE,
    hold: Array | None = None,
    follow_valleys: bool = True,
    visit: Callable[[Array], None] | None = None,
    give_up: GiveUp | None = None,
) -> Run:
    """Climb from `x` to a local maximum.

    Coordinates in the mask `hold` stay put. Unless `follow_valleys` is false, a slow run climbs
    back to its valley after each step.
    """
    at = surface.expand(x, -math.inf)
    if at is OUTSIDE:
        return Run(surface.objective, x, at, "stalled", 0, math.inf)
    radius, iteration, tolerance = _FIRST_RADIUS, 0, max(tolerance, surface.noise)
    while True:
        # 1. Find the step to the maximum of a concave quadratic model.
        units, barred, slow = surface.units(x), surface.barred(x), iteration > _SLOW
        held = _held(surface, x, at, barred)
        held = held if hold is None else held | hold
        model = _Quadratic(at, held, units)
        below, above, reach = surface.lower - x, surface.upper - x, _LARGEST_RADIUS * units
        step, gain = model.step(np.maximum(below, -reach), np.minimum(above, reach))
        decrement = 2 * gain

        # 2. Stop if there is no more to gain, or no use in going on.
        if decrement < tolerance:
            higher = _leave_saddle(surface, x, at, model, units) if iteration < maxiter else None
            if higher is None:
                return Run(surface.objective, x, at, "converged", iteration, decrement)
            (x, at), iteration = higher, iteration + 1
            continue
        if (slow or barred.any()) and decrement < surface.limit_tolerance(x):
            return Run(surface.objective, x, at, "converged", iteration, decrement)
        if iteration >= maxiter:
            return Run(surface.objective, x, at, "maxiter", iteration, decrement)
        if iteration > _SETTLING and surface.unbounded(x):
            return Run(surface.objective, x, at, "unbounded", iteration, decrement)
        if slow and surface.endless(x, decrement):
            return Run(surface.objective, x, at, "stalled", iteration, decrement)
        if give_up and give_up(x + step, at.value, gain if model.concave else math.inf, iteration):
            return Run(surface.objective, x, at, "abandoned", iteration, decrement)

        # 3. Shorten the step until the function rises.
        slack = 1e-14 * (abs(at.value) + surface.terms)
        slack += ERRORS * at.error if surface.inexact and not surface.noise else 0
        creeping = follow_valleys and slow and decrement < _CREEPING and not surface.noise
        while True:
            if (length := float(np.abs(step / units).max())) > radius:
                reach = radius * units
                step, gain = model.step(np.maximum(below, -reach), np.minimum(above, reach))
                length = float(np.abs(step / units).max())
            trial = landed(surface, surface.move(x, step))
            new = surface.expand(trial, at.value)
            if creeping and new is not OUTSIDE and new.value - at.value < _GOOD * gain:
                # A straight step leaves a curved valley. Keep its progress, and climb back in.
                kept = held | (np.arange(len(x)) == np.abs(step / units).argmax())
                enough = (1 - _GOOD) * gain
                back = newton(surface, trial, maxiter=_CORRECTIONS, tolerance=enough, hold=kept)
                trial, new = back.x, back.expansion
            rise = new.value - at.value
            if surface.noise and abs(rise) < ERRORS * at.error:
                # The values cannot judge so small a step, but the slopes at its ends can.
                rise = 0.5 * float((at.gradient + new.gradient) @ (trial - x))
            if rise >= _ENOUGH * gain - slack:
                break
            if (radius := length / 3) < _LEAST_RADIUS:
                return Run(
                    surface.objective,
                    x,
                    at,
                    "unbounded" if surface.unbounded(x) else "stalled",
                    iteration,
                    decrement,
                )

        # 4. Trust the model as far as it has earned.
        if rise > _GOOD * gain - slack:
            radius = min(_LARGEST_RADIUS, max(radius, 2.5 * length))
        elif rise < _FAIR * gain - slack:
            radius = length / 2
        x, at, iteration = trial, new, iteration + 1
        if visit:
            visit(x)


def newton_with_constraint(
    surface: BoundedObjective, x: Array, weights: Array, target: float, **options: Any
) -> Run:
    """Climb with ``weights @ x`` held at `target`. It must involve only unbounded coordinates."""
    j = int(np.abs(weights * surface.units(x)).argmax())
    # In the new coordinates the j-th measures that combination, in the old one's units.
    back = np.eye(len(x))
    back[j] -= np.where(np.arange(len(x)) == j, 0, weights / weights[j])
    forth = np.linalg.inv(back)

    def expand(y: Array, floor: float) -> Expansion:
        at = surface.expand(back @ y, floor)
        return (
            at
            if at is OUTSIDE
            else at._replace(gradient=at.gradient @ back, hessian=back.T @ at.hessian @ back)
        )

    changed = surface._replace(
        expand=expand,
        units=lambda y: surface.units(back @ y),
        move=lambda y, step: forth @ surface.move(back @ y, back @ step),
        barred=lambda y: surface.barred(back @ y),
        limit_tolerance=lambda y: surface.limit_tolerance(back @ y),
        unbounded=lambda y: surface.unbounded(back @ y),
        endless=lambda y, decrement: surface.endless(back @ y, decrement),
    )
    # The start moves the least, in units, that gives the combination its value.
    lever = weights * surface.units(x) ** 2
    start = forth @ (x + lever * (target - weights @ x) / (weights @ lever))
    run = newton(changed, start, hold=np.arange(len(x)) == j, **options)
    return replace(run, x=back @ run.x)


newton_holding = newton_with_constraint  # TEMPORARY
