"""The Newton step within bounds: the maximum of a concave quadratic model over a box.

With g the gradient and H the Hessian in the coordinates that are free to move, a step d gains about

    g'd + d'Hd / 2.

Each coordinate is first scaled to a curvature of about 1, by the diagonal matrix D with

    D_jj = (|H_jj| + c / units_j**2) ** -0.5,

where c is `_LEAST_CURVATURE`. In ``s = D^-1 d`` the gain is

    m(s) = b's - s'As / 2,    with b = Dg and A = -DHD.

If A is not positive definite its eigenvalues are replaced by their absolute values, so that the
step still leads uphill (Nocedal and Wright 2006, chapter 3). Without bounds m is largest at the
Newton step ``A^-1 b``. With them it is maximised by an active-set method (their chapter 16).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from bcell._likelihood.expansion import Expansion
from bcell._typing import Array

#: The least curvature, per unit squared, by which a coordinate is scaled.
_LEAST_CURVATURE = 1e-3
#: An eigenvalue of A below this marks a saddle point.
_SADDLE = -1e-6
#: An eigenvalue of A, or a slope of m, counts as 0 up to this size.
_NEGLIGIBLE = 1e-9


class QuadraticModel:
    """The concave quadratic model m at one point.

    Parameters
    ----------
    expansion
        The gradient (k,) and the Hessian (k, k).
    fixed
        (k,), true for the coordinates that may not move.
    units
        (k,), the size of a large step in each coordinate.
    """

    def __init__(self, expansion: Expansion, fixed: Array, units: Array) -> None:
        self._size = len(fixed)
        # A slice spares copies in the usual case, in which all coordinates are free.
        self._free: Array | slice = np.flatnonzero(~fixed) if fixed.any() else slice(None)
        hessian = expansion.hessian[self._free][:, self._free]
        least_curvature = _LEAST_CURVATURE / units[self._free] ** 2
        self._scale = 1 / np.sqrt(np.abs(hessian.diagonal()) + least_curvature)  # D
        self._curvature = hessian * -self._scale * self._scale[:, None]  # A
        self._gradient = expansion.gradient[self._free] * self._scale  # b
        self._upward: Array | None = None
        _, self._newton_step, failed = lapack.dposv(self._curvature, self._gradient)
        #: Whether the function itself is concave here, so that m is its Taylor expansion.
        self.is_concave = not failed
        if failed:
            self._make_concave()

    def _make_concave(self) -> None:
        """Give A the absolute values of its eigenvalues, and note any upward curvature."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._curvature)
        if eigenvalues[0] < _SADDLE:
            self._upward = eigenvectors[:, 0] / math.sqrt(-eigenvalues[0])
        eigenvalues = np.maximum(np.abs(eigenvalues), _NEGLIGIBLE)
        self._curvature = (eigenvectors * eigenvalues) @ eigenvectors.T
        self._newton_step = eigenvectors @ (self._gradient @ eigenvectors / eigenvalues)

    def upward_direction(self) -> Array | None:
        """Return the direction d of greatest upward curvature, with ``d'Hd = 1``, if any."""
        if self._upward is None:
            return None
        direction = np.zeros(self._size)
        direction[self._free] = self._upward * self._scale
        return direction

    def best_step(self, lower: Array, upper: Array) -> tuple[Array, float]:
        """Return the step d that maximises m within ``lower <= d <= upper``, and its gain m."""
        scaled_lower = lower[self._free] / self._scale
        scaled_upper = upper[self._free] / self._scale
        scaled_step = self._newton_step
        if ((scaled_step < scaled_lower) | (scaled_step > scaled_upper)).any():
            scaled_step = self._active_set_step(scaled_lower, scaled_upper)
        step = np.zeros(self._size)
        step[self._free] = scaled_step * self._scale
        gain = scaled_step @ (self._gradient - 0.5 * (self._curvature @ scaled_step))
        return step, float(gain)

    def _active_set_step(self, lower: Array, upper: Array) -> Array:
        """Return the s that maximises m between two scaled bounds.

        From s = 0, walk towards the maximum over the coordinates that are not held on a bound. A
        coordinate that meets its bound on the way is held there. If none does, the held coordinate
        whose slope points most steeply inwards is released, and if there is none s is the maximum.
        """
        size = len(lower)
        step = np.zeros(size)
        direction = self._newton_step
        moving = np.ones(size, dtype=bool)
        for _ in range(2 * size):
            # The multiple of the direction at which each coordinate meets a bound.
            room = np.full(size, np.inf)
            bound_ahead = np.where(direction > 0, upper, lower)
            with np.errstate(over="ignore"):
                np.divide(bound_ahead - step, direction, out=room, where=direction != 0)
            blocking = room.argmin()
            step = step + min(room[blocking], 1) * direction
            slope = self._gradient - self._curvature @ step

            if room[blocking] < 1:
                step[blocking] = bound_ahead[blocking]
                moving[blocking] = False
            else:
                inward_slope = np.where(step >= upper, -slope, slope)
                inward_slope[moving] = 0
                if inward_slope.max() <= _NEGLIGIBLE:
                    break
                moving[inward_slope.argmax()] = True

            direction = np.zeros(size)
            index = np.flatnonzero(moving)
            if index.size:
                curvature = self._curvature[index[:, None], index]
                _, newton_step, failed = lapack.dposv(curvature, slope[index])
                if failed:
                    break
                direction[index] = newton_step
        return step
