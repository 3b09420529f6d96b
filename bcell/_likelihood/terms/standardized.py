"""A value of each response on the scale of z, with its derivatives in that response's parameters.

A term is a function of such values, the correlations and the shapes. It is differentiated in
those, and `Standardized.chain` does the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._likelihood.parameters.predictors import Derivatives, Pair, Parameters
from bcell._typing import Array

# Power series of the first two derivatives of expm1(a) / a, highest order first.
_FIRST = (1 / 5760, 1 / 840, 1 / 144, 1 / 30, 1 / 8, 1 / 3, 1 / 2)
_SECOND = (1 / 960, 1 / 168, 1 / 36, 1 / 10, 1 / 4, 1 / 3)
#: Those series are exact to rounding up to this size of a, where the closed forms cancel.
_SERIES = 0.02
#: expm1 is exact at tiny arguments, so this stands in for a lambda of 0 with no branch.
TINY = 1e-100
#: A wall further off is absent. Any further, and the derivatives of its distance would overflow.
_ABSENT = 1e60


class Standardized(NamedTuple):
    """z as (responses, cases). Its second derivative in the scale and any other is ``-first``."""

    z: Array
    first: dict[str, Array]
    second: dict[Pair, Array]

    def chain(self, term: Derivatives) -> Derivatives:
        """Complete a term whose gradient is in "z", and return it."""
        in_z = term.gradient.pop("z")
        own = {name: in_z * tangent for name, tangent in self.first.items()}
        term.gradient.update(own)
        if term.hessian:
            term.tangents = self.first
            term.within = {("scale", name): -values for name, values in own.items()}
            term.within.update((pair, in_z * values) for pair, values in self.second.items())
        return term


def standardize(residuals: Array, parameters: Parameters, order: int) -> Standardized:
    """Return ``(boxcox(y / nu, lambda) - centre) / scale``, given ``log(y / nu)``."""
    r, shrink = residuals, np.exp(-parameters.log_scale)
    lmbda = np.where(np.abs(parameters.lmbda) < TINY, TINY, parameters.lmbda)
    power = np.expm1(lmbda * r)
    w = power / lmbda
    z = (w - parameters.centre) * shrink
    if not order:
        return Standardized(z, {}, {})

    power += 1
    r_power = r * power
    slope = (r_power - w) / lmbda
    bend = (r * r_power - 2 * slope) / lmbda if order == 2 else None
    near = np.abs(lmbda) * np.abs(r).max(axis=1, keepdims=True) < _SERIES
    if near.any():
        near = np.broadcast_to(near, r.shape)
        own, a = r[near], (lmbda * r)[near]
        slope[near] = own * own * np.polyval(_FIRST, a)
        if bend is not None:
            bend[near] = own * own * own * np.polyval(_SECOND, a)
    falling = -shrink
    first = {"mu": power * falling, "scale": -z, "lmbda": slope * shrink, "centre": falling}
    if bend is None:
        return Standardized(z, first, {})
    second = {
        ("mu", "mu"): first["mu"] * -lmbda,
        ("mu", "lmbda"): r_power * falling,
        ("lmbda", "lmbda"): bend * shrink,
    }
    return Standardized(z, first, second)


def walls(parameters: Parameters, responses: Array | slice, order: int) -> Standardized:
    """Return h, the distance in z from the centre to the end of the transformation's range."""
    lmbda, centre = parameters.lmbda[responses], parameters.centre[responses]
    shrink = np.exp(-np.maximum(parameters.log_scale[responses], -300))
    reach = shrink / np.maximum(np.abs(lmbda), TINY)
    h = (1 + lmbda * centre) * reach
    absent = (h > _ABSENT) | (lmbda == 0)
    limits = np.where(absent, np.inf, h)
    if not order:
        return Standardized(limits, {}, {})
    if absent.any():
        h, reach, lmbda = np.where(absent, 0, h), np.where(absent, 0, reach), lmbda + absent
    slope = -reach / lmbda
    first = {"scale": -h, "lmbda": slope, "centre": reach * lmbda}
    return Standardized(limits, first, {("lmbda", "lmbda"): -2 * slope / lmbda})
