"""Values on the scale of z, with their derivatives in the parameters of their response.

The standardised response is

    z = (w - centre) / scale,    w = (exp(lambda r) - 1) / lambda,    r = log y - log nu.

Derivatives are keyed by the names of the predictors, so "mu" stands for log nu, and "scale" for
the log of the scale. All arrays are (responses, cases), or broadcast to that.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from bcell._likelihood.parameters.chain_rule import Pair, TermDerivatives
from bcell._likelihood.parameters.predictors import Parameters
from bcell._typing import Array

#: The power series of the first derivative of expm1(a) / a, highest order first.
_FIRST_SERIES = (1 / 5760, 1 / 840, 1 / 144, 1 / 30, 1 / 8, 1 / 3, 1 / 2)
#: The same for the second derivative.
_SECOND_SERIES = (1 / 960, 1 / 168, 1 / 36, 1 / 10, 1 / 4, 1 / 3)
#: Up to this size of a, where the closed forms cancel, those series err by about 1e-14 at most.
_SERIES_RANGE = 0.02
#: expm1 is exact at tiny arguments, so this serves for a lambda of 0 with no branch.
TINY = 1e-100
#: A wall further off is absent. Any further, and the derivatives of its distance would overflow.
_ABSENT = 1e60
#: The log scale is raised to this, so that ``1 / (scale TINY)`` is finite.
_LEAST_LOG_SCALE = -300


class Standardized(NamedTuple):
    """Values z with their derivatives, up to the order that was asked for.

    z is proportional to 1 / scale. So its second derivative in the log scale and any predictor is
    minus the first derivative in that predictor, and `second` leaves those out.
    """

    z: Array
    first: dict[str, Array]
    second: dict[Pair, Array]

    def chain(self, term: TermDerivatives) -> None:
        """Carry a term's derivatives in "z" on to the predictors of the responses, in place.

        The gradient in a predictor a is ``dl / dz`` times ``dz / da``. Of the Hessian, this sets
        the `tangents`, and `within` to ``dl / dz`` times the second derivatives of z.
        """
        in_z = term.gradient.pop("z")
        for name, tangent in self.first.items():
            term.gradient[name] = in_z * tangent
        if not term.hessian:
            return
        term.tangents = self.first
        for name in self.first:
            term.within["scale", name] = -term.gradient[name]
        for pair, curvature in self.second.items():
            term.within[pair] = in_z * curvature


def standardize(residuals: Array, parameters: Parameters, order: int) -> Standardized:
    """Return z at the residuals r, with derivatives up to `order`.

    With ``P = exp(lambda r)``, the derivatives of w are

        in log nu:    -P                             twice:        lambda P
        in lambda:    w' = (r P - w) / lambda        twice:        w'' = (r**2 P - 2 w') / lambda
        in both:      -r P,

    and those of z are these over the scale. The formulas for w' and w'' cancel where ``a = lambda
    r`` is small. There ``w = r E(a)`` gives ``w' = r**2 E'(a)`` and ``w'' = r**3 E''(a)``, by the
    series of ``E(a) = expm1(a) / a``. The series is used where lambda makes a small even at the
    response's largest residual.
    """
    r = residuals
    inverse_scale = np.exp(-parameters.log_scale)
    lmbda = np.where(np.abs(parameters.lmbda) < TINY, TINY, parameters.lmbda)
    power = np.expm1(lmbda * r)
    w = power / lmbda
    z = (w - parameters.centre) * inverse_scale
    if order == 0:
        return Standardized(z, {}, {})

    power += 1  # P
    r_power = r * power
    w_slope = (r_power - w) / lmbda
    w_curvature = None
    if order == 2:
        w_curvature = (r * r_power - 2 * w_slope) / lmbda
    needs_series = np.abs(lmbda) * np.abs(r).max(axis=1, keepdims=True) < _SERIES_RANGE
    if needs_series.any():
        needs_series = np.broadcast_to(needs_series, r.shape)
        small_r = r[needs_series]
        a = (lmbda * r)[needs_series]
        w_slope[needs_series] = small_r * small_r * np.polyval(_FIRST_SERIES, a)
        if w_curvature is not None:
            w_curvature[needs_series] = small_r * small_r * small_r * np.polyval(_SECOND_SERIES, a)

    in_centre = -inverse_scale
    first = {
        "mu": power * in_centre,
        "scale": -z,
        "lmbda": w_slope * inverse_scale,
        "centre": in_centre,
    }
    if w_curvature is None:
        return Standardized(z, first, {})
    second = {
        ("mu", "mu"): first["mu"] * -lmbda,
        ("mu", "lmbda"): r_power * in_centre,
        ("lmbda", "lmbda"): w_curvature * inverse_scale,
    }
    return Standardized(z, first, second)


def wall_distances(parameters: Parameters, responses: Array | slice, order: int) -> Standardized:
    """Return h, the distance in z from 0 to the *wall* at which the range of w ends.

    The range is ``1 + lambda w > 0``, so the wall is at ``z = -h`` for a positive lambda, and at
    ``z = h`` for a negative one. With ``b = 1 / (|lambda| scale)``,

        h = (1 + lambda centre) b,
        dh / d lambda = -b / lambda,    d2h / d lambda**2 = 2 b / lambda**2,
        dh / d centre = lambda b.

    Without a wall h is infinite, and its derivatives are given as 0.
    """
    lmbda = parameters.lmbda[responses]
    inverse_scale = np.exp(-np.maximum(parameters.log_scale[responses], _LEAST_LOG_SCALE))
    b = inverse_scale / np.maximum(np.abs(lmbda), TINY)
    h = (1 + lmbda * parameters.centre[responses]) * b
    absent = (h > _ABSENT) | (lmbda == 0)
    distances = np.where(absent, np.inf, h)
    if order == 0:
        return Standardized(distances, {}, {})

    if absent.any():
        h = np.where(absent, 0, h)
        b = np.where(absent, 0, b)
        lmbda = np.where(absent, 1, lmbda)
    in_lmbda = -b / lmbda
    first = {"scale": -h, "lmbda": in_lmbda, "centre": b * lmbda}
    return Standardized(distances, first, {("lmbda", "lmbda"): -2 * in_lmbda / lmbda})


def log_jacobians(residuals: Array, parameters: Parameters) -> Array:
    """Return ``log(dz / d log y) = lambda r - log scale`` for each response and case."""
    return np.asarray(parameters.lmbda * residuals - parameters.log_scale)


def add_jacobian_derivatives(
    term: TermDerivatives, residuals: Array, parameters: Parameters, weights: Any
) -> None:
    """Add the derivatives of the weighted `log_jacobians` to a term, after `Standardized.chain`.

    They are -lambda in log nu, -1 in the log scale, r in lambda, and -1 in log nu and lambda
    together. `weights` broadcasts to (p, n). The term's first p values of z must be the responses'.
    """
    p = len(residuals)
    term.gradient["mu"][:p] -= weights * parameters.lmbda
    term.gradient["scale"][:p] -= weights
    term.gradient["lmbda"][:p] += weights * residuals
    if term.within:
        term.within["mu", "lmbda"][:p] -= weights
