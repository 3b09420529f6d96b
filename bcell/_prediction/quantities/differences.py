"""The gradient of any function of the rows' laws, by finite differences in the linear predictors.

For each response the law of a row is

    boxcox(Y / nu, lambda) = centre + scale * Z,

truncated to the range of the transformation. That range ends at the *wall* -1 / lambda. The paper
writes the same law with the centre 0, as ``boxcox(Y / mu, lambda) = sigma * Z``. Its log mu and
sigma become infinite as the centre approaches the wall, a limit called the *ridge*. The linear
predictors (log nu, log scale, lambda, the centre, the correlations, the shapes and the log odds of
a zero) stay regular there and at the normal limit, so the differences are taken in those.

A step in a predictor's intercept moves that predictor by the same amount in every row. So one
central difference,

    df / d eta = [f(eta + h) - f(eta - h)] / 2h,

gives the derivatives of all rows, and the number of differences does not grow with the number of
covariates. The delta method applies the design matrices afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate, laws_of
from bcell._likelihood.parameters.predictors import Parameters, Predictors
from bcell._typing import Array
from bcell._util.progress import each

#: By the name of a linear predictor, the derivatives in it as (members, n, columns, levels). Its
#: members are the responses, the pairs of responses or the estimated shapes.
Gradient: TypeAlias = dict[str, Array]

#: The length of a step, relative to a change in the predictor that matters.
_STEP = 1e-4
#: A step in a correlation goes at most this share of the way to a singular matrix. A smaller one
#: would magnify the rounding error of the normalising constant K.
_TOWARDS_SINGULAR = 3e-3


class Differences:
    """The derivatives of a function of some rows' laws in their linear predictors.

    Parameters
    ----------
    function : callable
        From the rows' laws to values of shape (n, columns, levels).
    values : ndarray
        Its values at the estimate. Each partial derivative has this shape.
    estimate : Estimate
    predictors : Predictors
        Those of the rows.
    offset : ndarray or None
        (n, p), which the rows add to log nu.
    slopes_in_log_nu : mapping
        By response, any derivatives in log nu that are known without differences.
    defined_beyond_wall : bool
        Whether a step may take the centre through the wall.
    """

    def __init__(
        self,
        function: Callable[[RowLaws], Array],
        values: Array,
        estimate: Estimate,
        predictors: Predictors,
        offset: Array | None,
        *,
        slopes_in_log_nu: Mapping[int, Array],
        defined_beyond_wall: bool,
    ) -> None:
        self._function = function
        self._values = values
        self._estimate = estimate
        self._layout = estimate.layout
        self._predictors = predictors
        self._offset = offset
        self._slopes_in_log_nu = slopes_in_log_nu
        self._defined_beyond_wall = defined_beyond_wall
        self._parameters = predictors(estimate.coefficients)
        #: By response. The derivative in lambda needs them too.
        self._slopes_in_centre: dict[int, Array] = {}

        family = self._layout.family
        shapes = family.values_at(self._parameters.shape)
        log_size = self._parameters.log_scale + family.log_scale(self._layout.p, *shapes)  # (p, n)
        #: The typical size of scale * Z for each response, and the least that any row has.
        self._size = np.exp(log_size.mean(axis=1))
        self._least_size = np.exp(log_size.min(axis=1))
        #: The typical size of log(Y / nu). It levels off at 1 / |lambda| as the scale grows.
        typical_lmbda = np.abs(self._parameters.lmbda).mean(axis=1)
        self._log_spread = self._size / np.hypot(1, self._size * typical_lmbda)

    def gradient(self) -> Gradient:
        """Return all derivatives, with 0 for a predictor whose coefficients have no variance."""
        partial_derivatives = {
            "mu": self._in_log_nu,
            "scale": self._in_log_scale,
            "lmbda": self._in_lmbda,
            "centre": self._in_centre,
            "correlation": self._in_correlation,
            "shape": self._in_shape,
            "zero": self._in_zero_odds,
        }
        gradient = {}
        uncertain: list[tuple[str, int]] = []
        for name, positions in self._layout.index.items():  # (members, coefficients)
            if len(positions):
                gradient[name] = np.zeros((len(positions), *self._values.shape))
            has_variance = self._estimate.root[positions].any(axis=(1, 2))
            uncertain += [(name, member) for member in np.flatnonzero(has_variance).tolist()]

        def differentiate(predictor: tuple[str, int]) -> None:
            name, member = predictor
            gradient[name][member] = partial_derivatives[name](member)

        each(differentiate, uncertain, "standard errors")
        return gradient

    def _at(self, parameters: Parameters) -> Array:
        """Return the function's values at other parameters."""
        return self._function(laws_of(self._layout, parameters, self._offset))

    def _along(self, member: int, **direction: float) -> Callable[[float], Array]:
        """Return the values along a line through the estimate, as a function of the step h.

        One member's intercepts move by h times the amounts that `direction` gives by predictor.
        """

        def values_at(h: float) -> Array:
            coefficients = self._estimate.coefficients.copy()
            for name, amount in direction.items():
                coefficients[self._layout.intercepts[name][member]] += h * amount
            return self._at(self._predictors(coefficients))

        return values_at

    def _in_log_nu(self, k: int) -> Array:
        """Return the derivative in response k's log nu, whose design may have no intercept."""
        if k in self._slopes_in_log_nu:
            return self._slopes_in_log_nu[k]
        is_k = (np.arange(self._layout.p) == k)[:, None]

        def values_at(h: float) -> Array:
            log_nu = self._parameters.log_nu + h * is_k
            return self._at(self._parameters._replace(log_nu=log_nu))

        return _central(values_at, _STEP * self._log_spread[k])

    def _in_log_scale(self, k: int) -> Array:
        return _central(self._along(k, scale=1), _STEP)

    def _in_zero_odds(self, k: int) -> Array:
        return _central(self._along(k, zero=1), _STEP)

    def _in_centre(self, k: int) -> Array:
        """Return the derivative in response k's centre, which is computed once."""
        if k in self._slopes_in_centre:
            return self._slopes_in_centre[k]
        if self._estimate.on_ridge[k] and not self._estimate.in_corner[k]:
            # The centre stays on the wall there, so it moves only as lambda moves it. That does not
            # hold in a corner, where several responses near their walls with singular correlations.
            slope = np.zeros(self._values.shape)
        else:
            slope = _central(self._along(k, centre=1), self._step_in_centre(k))
        self._slopes_in_centre[k] = slope
        return slope

    def _step_in_centre(self, k: int) -> float:
        """Return a step that is small beside the law's size, and beside the way to the wall.

        The centre is ``(1 + lambda centre) / |lambda|`` from the wall. That need not bind a
        function that is defined beyond the wall, whose step may always be a small share of the
        least size.
        """
        lmbda = self._estimate.lmbda[k]
        centre = self._parameters.centre[k, 0]
        room = (1 + lmbda * centre) / abs(lmbda) if centre else math.inf
        if self._defined_beyond_wall:
            room = max(room, self._least_size[k])
        return float(_STEP * min(self._size[k], room))

    def _in_lmbda(self, k: int) -> Array:
        """Return the derivative in response k's lambda.

        Near the ridge the wall must keep its distance from the centre, or the derivative in that
        distance would swamp the rest. So with r = centre / lambda, the difference D is taken along
        (1, -r) in (lambda, centre), which keeps 1 + lambda * centre fixed to first order. Then

            df / d lambda = D + r * df / d centre.
        """
        centre = self._parameters.centre[k, 0]
        step = _STEP / self._log_spread[k]
        if not centre:
            return _central(self._along(k, lmbda=1), step)
        r = centre / self._estimate.lmbda[k]
        along_wall = _central(self._along(k, lmbda=1, centre=-r), step)
        return np.asarray(along_wall + r * self._in_centre(k))

    def _in_correlation(self, pair: int) -> Array:
        """Return the derivative in one pair's correlation, or in its link if it has covariates."""
        step = _STEP
        if "correlation" not in self._layout.varying:
            # Without a link, only a short step keeps the matrix positive definite.
            least_eigenvalue = np.linalg.eigvalsh(self._estimate.correlation[0])[0]
            step = min(_STEP, _TOWARDS_SINGULAR * least_eigenvalue)
        return _central(self._along(pair, correlation=1), step)

    def _in_shape(self, i: int) -> Array:
        """Return the derivative in the working coordinate of shape i, such as 1 / df.

        Next to the normal limit it is ``(4 f(h) - f(2 h) - 3 f(0)) / (2 h)``, for the step h.
        """
        values_at = self._along(i, shape=1)
        is_reciprocal = (
            self._layout.shapes[i].link == "reciprocal" and "shape" not in self._layout.varying
        )
        if is_reciprocal and self._parameters.shape[i, 0] < _STEP:
            # A step back would make 1 / df negative. The forward difference is of second order too.
            change = 4 * values_at(_STEP) - values_at(2 * _STEP) - 3 * self._values
            return np.asarray(change / (2 * _STEP))
        return _central(values_at, _STEP)


def _central(values_at: Callable[[float], Array], h: float) -> Array:
    """Return the central difference quotient at 0, with the step h."""
    change = values_at(h) - values_at(-h)
    return np.asarray(change / (2 * h))
