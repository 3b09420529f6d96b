"""Invert many distribution functions at once, by Newton's method within a bracket.

A distribution function F is handled through its log odds,

    L(x) = log(F(x) / (1 - F(x))),

which increase with x and keep their digits in both tails. Even where x is a log and the tail is
light, they grow at most exponentially. So ``arcsinh(L)`` grows at most linearly, and Newton's
method is applied to that. Its step towards the target log odds a is

    (arcsinh(a) - arcsinh(L)) * sqrt(1 + L**2) / L'.

The slope L' comes from the density (`slope_from_density`), or else from the last two points
(`Secant`). Every evaluation narrows the bracket, and a step that leaves the bracket or follows too
little progress is replaced by bisection.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._typing import Array

#: Takes the positions of some of the equations and an x for each. Returns L(x) and L'(x), with NaN
#: for a slope that is not known.
LogOdds = Callable[[Array, Array], tuple[Array, Array]]

#: Bisection alone narrows a range of logs to rounding in about 60 steps. The rest are for widening
#: an open bracket.
_MOST_STEPS = 300
#: A step that leaves more than this share of the gap in arcsinh(L) is followed by bisection.
_SLOW = 0.7
#: A step may be this many strides long, and one that exceeds a stride lengthens it by this factor.
_GROWTH = 4
#: A step of a smaller share of x is rounding.
_ROUNDING = 4e-16
#: A root beyond this is given as infinite, since further steps could overflow.
_LARGEST_ROOT = 1e300
#: Beyond these log odds, rounding hides the ratio of the density to the tail.
_LARGEST_SLOPED_ODDS = 1e12


class Roots(NamedTuple):
    """The solutions of n equations."""

    x: Array  #: (n,). Where the iteration did not converge, this is its last point.
    converged: Array  #: (n,)


def invert_log_odds(
    log_odds: LogOdds,
    target: Array,
    start: Array,
    bracket: tuple[Array | float, Array | float],
    tolerance: Array | float,
    stride: Array | float = np.inf,
    relative_stride: float = 0.0,
) -> Roots:
    """Solve ``L(x) = target`` for n increasing functions L.

    Parameters
    ----------
    log_odds
        Gives L and its slope. It is asked only about the equations that are not yet solved.
    target, start
        (n,): finite log odds, and a first guess at each root.
    bracket
        A lower and an upper limit of each root. They may be infinite if there is a `stride`.
    tolerance
        Once L is this near its target, one more step is taken without a check. With exact slopes
        that step leaves an error of the order of the tolerance squared.
    stride, relative_stride
        The length of a fair first step, and the share of ``|x|`` that is always a fair step. They
        keep a flat stretch of L from throwing x far away.
    """
    n = len(target)
    roots = Roots(np.empty(n), np.ones(n, dtype=bool))
    # These arrays shrink together, to the equations that are left.
    unsolved = np.arange(n)
    x = start
    low = np.full(n, bracket[0])
    high = np.full(n, bracket[1])
    tolerances = np.full(n, tolerance)
    strides = np.full(n, stride)
    last_gap = np.full(n, np.inf)

    for _ in range(_MOST_STEPS):
        if not len(unsolved):
            break
        value, slope = log_odds(unsolved, x)
        with np.errstate(all="ignore"):
            low = np.where(value < target, x, low)
            high = np.where(value > target, x, high)
            miss = np.abs(value - target)

            gap = np.arcsinh(target) - np.arcsinh(value)
            step = gap * np.hypot(1, value) / slope
            has_slope = np.isfinite(step)
            step = np.where(has_slope, step, (target - value) * np.inf)
            strides = np.maximum(strides, relative_stride * np.abs(x))
            longest = _GROWTH * strides
            proposal = x + np.minimum(np.maximum(step, -longest), longest)
            strides = np.where(np.abs(step) > strides, longest, strides)

            is_close = has_slope & (miss < tolerances)
            is_inside = (proposal > low) & (proposal < high)
            is_poor = ~is_inside | (np.abs(gap) > _SLOW * np.abs(last_gap))
            middle = 0.5 * low + 0.5 * high
            proposal = np.where(is_poor & ~is_close & np.isfinite(middle), middle, proposal)
            proposal = np.where(miss == 0, x, np.minimum(np.maximum(proposal, low), high))

            is_still = np.abs(proposal - x) <= _ROUNDING * np.abs(x)
            is_solved = is_close | is_still | (np.abs(proposal) > _LARGEST_ROOT)
        roots.x[unsolved] = proposal
        x = proposal
        last_gap = gap
        if is_solved.any():
            left = ~is_solved
            unsolved = unsolved[left]
            x = x[left]
            target = target[left]
            low = low[left]
            high = high[left]
            tolerances = tolerances[left]
            strides = strides[left]
            last_gap = last_gap[left]

    roots.converged[unsolved] = False
    roots.x[np.abs(roots.x) > _LARGEST_ROOT] *= np.inf
    return roots


def slope_from_density(log_odds: Array, log_density: Array) -> Array:
    """Return ``L' = f / (F (1 - F))`` from L and log f, or NaN where rounding would hide it."""
    with np.errstate(all="ignore"):
        log_both_tails = special.log_expit(log_odds) + special.log_expit(-log_odds)
        slope = np.exp(log_density - log_both_tails)
    return np.where(np.abs(log_odds) < _LARGEST_SLOPED_ODDS, slope, np.nan)


class Secant:
    """A `LogOdds` for a function L that all equations share, and that comes without a density.

    The slope is that of the chord of ``arcsinh(L)`` from the equation's previous point. At first
    that point is `x`, (n,), at which L is `value`. It keeps those points, so each call of
    `invert_log_odds` needs a new instance.
    """

    def __init__(self, log_odds: Callable[[Array], Array], x: Array, value: Array) -> None:
        self._log_odds = log_odds
        self._last_x = x.copy()
        self._last_arcsinh = np.arcsinh(value)

    def __call__(self, equations: Array, x: Array) -> tuple[Array, Array]:
        value = self._log_odds(x)
        arcsinh = np.arcsinh(value)
        with np.errstate(all="ignore"):
            chord = (arcsinh - self._last_arcsinh[equations]) / (x - self._last_x[equations])
            slope = chord * np.hypot(1, value)
        self._last_x[equations] = x
        self._last_arcsinh[equations] = arcsinh
        return value, np.where((slope > 0) & (slope < np.inf), slope, np.nan)
