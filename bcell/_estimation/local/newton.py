"""Newton's method with bounds and a trust region. It knows nothing of the model.

To maximise f(x) over ``lower <= x <= upper``, each iteration does four things (Nocedal and Wright
2006, chapter 4, for trust regions):

1. It fixes the coordinates that the gradient g presses against a bound. In the others it finds
   the step d that maximises the quadratic model ``g'd + d'Hd / 2``, with the Hessian H made
   negative definite, within the bounds and the largest trust region. That maximum is the step's
   predicted *gain*.
2. It stops if the *decrement*, which is twice the gain, is below the tolerance and no direction
   curves upwards. If nothing confines the step, the decrement is ``g' (-H)^-1 g``. For a
   log-likelihood that is the squared distance to the maximum in standard errors.
3. It confines the step to the trust region ``|d_j| <= radius * units_j``, and shrinks the radius
   until the actual *rise* ``f(x + d) - f(x)`` is a positive share of the gain.
4. It sets the next radius by the ratio of the rise to the gain.

A *valley* is a narrow, curved region in which f is nearly level, and from which a straight step
soon strays. (For a maximum it is a crest, but the word ridge is taken by a limit of the model.)
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bcell._estimation.local.bounded_objective import BoundedObjective, snap_to_bounds
from bcell._estimation.local.quadratic_model import QuadraticModel
from bcell._estimation.options import Callback
from bcell._estimation.run import Run, Status
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._typing import Array

#: ``give_up(target, value, gain, iteration)`` may end a run. It sees the point that the next step
#: aims at, the present value, and the predicted gain, which is infinite where f is not concave.
GiveUp = Callable[[Array, float, float, int], bool]

#: The largest decrement at convergence, which leaves 1e-4 standard errors to go.
TOLERANCE = 1e-8
#: A change of fewer than this many estimated errors may be no change.
ERROR_MULTIPLE = 3
#: The relative rounding error of f, and the absolute one of each of its summands.
_ROUNDING_ERROR = 1e-14
#: A gradient of fewer standard errors than this does not hold a coordinate on its bound.
_LEAST_PRESSURE = 1e-5

#: Newton's method needs fewer iterations than this unless it is following a valley.
_SLOW_ITERATIONS = 15
#: A run is first checked for an unbounded rise after this many iterations, which most never need.
_UNCHECKED_ITERATIONS = 5
#: A slow run with a smaller decrement is creeping along a valley.
_CREEPING_DECREMENT = 0.1
#: The iterations that bring a step back into its valley.
_CORRECTION_ITERATIONS = 4

#: The trust region's first and largest radius, and the one at which a run has stalled.
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 4.0
_LEAST_RADIUS = 1e-13
#: The ratios of rise to gain from which a step is taken, keeps the radius, and lets it grow.
_ACCEPTABLE_RATIO = 1e-4
_FAIR_RATIO = 0.2
_GOOD_RATIO = 0.7
#: After a good step, the radius is at least this many times the step's length.
_GROWTH = 2.5
#: After a poor step, or one that was refused, the radius is the step's length divided by these.
_SHRINKAGE_IF_POOR = 2
_SHRINKAGE_IF_REFUSED = 3
#: The multiples of a direction of upward curvature that are tried, in turn, at a saddle point.
_SADDLE_STEPS = (0.3, -0.3, 0.03, -0.03)


class _Iterate:
    """One point of a run, with the quadratic model there."""

    def __init__(
        self, function: BoundedObjective, x: Array, expansion: Expansion, fixed: Array | None
    ) -> None:
        self.function = function
        self.x = x
        self.expansion = expansion
        self.units = function.units(x)
        self.barred = function.barred(x)
        #: The coordinates that stay where they are in this iteration.
        self.fixed = self._pressed_against_bounds()
        if fixed is not None:
            self.fixed = self.fixed | fixed
        self.model = QuadraticModel(expansion, self.fixed, self.units)
        self._to_lower = function.lower - x
        self._to_upper = function.upper - x

    def _pressed_against_bounds(self) -> Array:
        """Tell which coordinates are on a bound, with a gradient that points beyond it."""
        on_upper = self.x >= self.function.upper
        on_lower = self.x <= self.function.lower
        outward_sign = self.barred + on_upper - on_lower
        # For a log-likelihood, the root of the curvature is the standard error of the gradient.
        least = _LEAST_PRESSURE * np.sqrt(np.abs(self.expansion.hessian.diagonal()))
        return np.asarray(outward_sign * self.expansion.gradient > least)

    def best_step(self, radius: float) -> tuple[Array, float]:
        """Return the model's best step within the bounds and this radius, and its gain."""
        reach = radius * self.units
        lower = np.maximum(self._to_lower, -reach)
        upper = np.minimum(self._to_upper, reach)
        return self.model.best_step(lower, upper)

    def length_of(self, step: Array) -> float:
        """Return the radius of the least trust region that holds a step."""
        return float(np.abs(step / self.units).max())

    def try_step(self, step: Array) -> tuple[Array, Expansion]:
        """Return the point to which a step leads, and f there. If f is lower it may be OUTSIDE."""
        function = self.function
        trial = snap_to_bounds(function.move(self.x, step), function.lower, function.upper)
        return trial, function.expand(trial, self.expansion.value)


def newton(
    function: BoundedObjective,
    x: Array,
    *,
    maxiter: int,
    tolerance: float = TOLERANCE,
    fixed: Array | None = None,
    follow_valleys: bool = True,
    callback: Callback | None = None,
    give_up: GiveUp | None = None,
) -> Run:
    """Return the run from `x` to a local maximum, or to wherever it had to stop.

    Parameters
    ----------
    tolerance
        The decrement below which the run has converged.
    fixed
        A mask of the coordinates that keep their starting values.
    follow_valleys
        Whether a slow run returns to its valley after each step.
    callback
        Is called with the point that each trust-region step reaches.
    give_up
        Is asked before each such step whether to end the run as "abandoned". See `GiveUp`.
    """
    expansion = function.expand(x, -math.inf)
    if expansion is OUTSIDE:
        return Run(function.objective, x, expansion, "stalled", 0, math.inf)
    tolerance = max(tolerance, function.gradient_noise)
    follow_valleys = follow_valleys and not function.gradient_noise
    radius = _FIRST_RADIUS
    iteration = 0
    status: Status | None
    while True:
        iterate = _Iterate(function, x, expansion, fixed)
        step, gain = iterate.best_step(_LARGEST_RADIUS)
        decrement = 2 * gain

        if decrement < tolerance:
            higher = _leave_saddle(iterate) if iteration < maxiter else None
            if higher is None:
                status = "converged"
                break
            x, expansion = higher
            iteration += 1
            continue

        status = _reason_to_stop(iterate, decrement, iteration, maxiter)
        if status:
            break
        if give_up:
            credible_gain = gain if iterate.model.is_concave else math.inf
            if give_up(x + step, expansion.value, credible_gain, iteration):
                status = "abandoned"
                break

        creeping = iteration > _SLOW_ITERATIONS and decrement < _CREEPING_DECREMENT
        accepted = _trust_region_step(iterate, step, gain, radius, follow_valleys and creeping)
        if accepted is None:
            status = "unbounded" if function.unbounded(x) else "stalled"
            break
        x, expansion, radius = accepted
        iteration += 1
        if callback:
            callback(x)
    return Run(function.objective, x, expansion, status, iteration, decrement)


def _leave_saddle(iterate: _Iterate) -> tuple[Array, Expansion] | None:
    """Return a higher point along the direction of upward curvature, if there is one."""
    direction = iterate.model.upward_direction()
    if direction is None:
        return None
    direction /= max(1.0, iterate.length_of(direction))
    for multiple in _SADDLE_STEPS:
        trial, expansion = iterate.try_step(multiple * direction)
        if expansion.value > iterate.expansion.value + TOLERANCE:
            return trial, expansion
    return None


def _reason_to_stop(
    iterate: _Iterate, decrement: float, iteration: int, maxiter: int
) -> Status | None:
    """Return how a run ends although its decrement is above the tolerance, or None to go on."""
    function = iterate.function
    slow = iteration > _SLOW_ITERATIONS
    if (slow or iterate.barred.any()) and decrement < function.limit_tolerance(iterate.x):
        return "converged"
    if iteration >= maxiter:
        return "maxiter"
    if iteration > _UNCHECKED_ITERATIONS and function.unbounded(iterate.x):
        return "unbounded"
    if slow and function.endless(iterate.x, decrement):
        return "stalled"
    return None


def _trust_region_step(
    iterate: _Iterate, step: Array, gain: float, radius: float, in_valley: bool
) -> tuple[Array, Expansion, float] | None:
    """Shorten a step, whose predicted gain is given, until f rises.

    Return the new point, the expansion there and the next radius, or None if no step rises.
    """
    slack = _error_of_rise(iterate)
    length = iterate.length_of(step)
    while True:
        if length > radius:
            step, gain = iterate.best_step(radius)
            length = iterate.length_of(step)
        trial, expansion = iterate.try_step(step)
        if in_valley and expansion is not OUTSIDE:
            trial, expansion = _return_to_valley(iterate, step, gain, trial, expansion)
        rise = _rise(iterate, trial, expansion)
        if rise >= _ACCEPTABLE_RATIO * gain - slack:
            break
        radius = length / _SHRINKAGE_IF_REFUSED
        if radius < _LEAST_RADIUS:
            return None

    if rise > _GOOD_RATIO * gain - slack:
        radius = min(_LARGEST_RADIUS, max(radius, _GROWTH * length))
    elif rise < _FAIR_RATIO * gain - slack:
        radius = length / _SHRINKAGE_IF_POOR
    return trial, expansion, radius


def _error_of_rise(iterate: _Iterate) -> float:
    """Return how much too low `_rise` may be, through the errors of f alone."""
    function = iterate.function
    error = _ROUNDING_ERROR * (abs(iterate.expansion.value) + function.n_summands)
    if function.inexact_values and not function.gradient_noise:
        error += ERROR_MULTIPLE * iterate.expansion.error
    return error


def _rise(iterate: _Iterate, trial: Array, expansion: Expansion) -> float:
    """Return how much higher f is at a trial point, whose expansion is given."""
    before = iterate.expansion
    rise = expansion.value - before.value
    if iterate.function.gradient_noise and abs(rise) < ERROR_MULTIPLE * before.error:
        # The values cannot judge so small a step, but the trapezoidal rule on the slopes can.
        return 0.5 * float((before.gradient + expansion.gradient) @ (trial - iterate.x))
    return rise


def _return_to_valley(
    iterate: _Iterate, step: Array, gain: float, trial: Array, expansion: Expansion
) -> tuple[Array, Expansion]:
    """Correct a trial point that has strayed from a valley, and so rises much less than predicted.

    The coordinate that moved the most keeps the step's progress, and f is maximised in the others.
    """
    if expansion.value - iterate.expansion.value >= _GOOD_RATIO * gain:
        return trial, expansion
    fixed = iterate.fixed.copy()
    fixed[np.abs(step / iterate.units).argmax()] = True
    corrected = newton(
        iterate.function,
        trial,
        maxiter=_CORRECTION_ITERATIONS,
        tolerance=(1 - _GOOD_RATIO) * gain,
        fixed=fixed,
    )
    return corrected.x, corrected.expansion


def newton_with_constraint(
    function: BoundedObjective, x: Array, weights: Array, target: float, **options: Any
) -> Run:
    """Return the run from near `x` to a maximum subject to ``weights @ x = target``.

    The weights w must be 0 for every coordinate that has a bound. One coordinate j is replaced by
    the constrained combination, in the old one's units, and is then fixed:

        y_j = w'x / w_j,    y_i = x_i for every other i.

    The run's point is given in x, but its gradient and Hessian are those in y. The options are
    those of `newton`.
    """
    units = function.units(x)
    j = int(np.abs(weights * units).argmax())
    is_j = np.arange(len(x)) == j
    to_x = np.eye(len(x))
    to_x[j] -= np.where(is_j, 0, weights / weights[j])
    to_y = np.linalg.inv(to_x)

    def expand(y: Array, floor: float) -> Expansion:
        in_x = function.expand(to_x @ y, floor)
        if in_x is OUTSIDE:
            return in_x
        return in_x._replace(gradient=in_x.gradient @ to_x, hessian=to_x.T @ in_x.hessian @ to_x)

    function_of_y = function._replace(
        expand=expand,
        units=lambda y: function.units(to_x @ y),
        move=lambda y, step: to_y @ function.move(to_x @ y, to_x @ step),
        barred=lambda y: function.barred(to_x @ y),
        limit_tolerance=lambda y: function.limit_tolerance(to_x @ y),
        unbounded=lambda y: function.unbounded(to_x @ y),
        endless=lambda y, decrement: function.endless(to_x @ y, decrement),
    )
    # The start is the point nearest to x, measured in units, that meets the constraint.
    direction = weights * units**2
    start = x + direction * (target - weights @ x) / (weights @ direction)
    run = newton(function_of_y, to_y @ start, fixed=is_j, **options)
    return replace(run, x=to_x @ run.x)
