"""Derivatives of an integral in the parameters of its law, such as the estimated shapes.

An integral is linear in the density. So a rule that is given a derivative of the density in place
of the density returns that derivative of the integral. For S parameters the rules carry D such
variants at once, on a first axis, in this order:

    the integral itself;  from order 1, its S first derivatives;  at order 2, its S * S second ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell.families._spherical import Spherical


class NearbyLaws(NamedTuple):
    """A finite-difference stencil of L laws, the first of which is the law of interest."""

    laws: Sequence[Spherical]
    weights: Array  #: (D, L), which gives the D variants from an integral under each law

    @classmethod
    def single(cls, law: Spherical) -> NearbyLaws:
        """Return the stencil of a law that has no parameters."""
        return cls([law], np.ones((1, 1)))

    def variants(self, by_law: Array) -> Array:
        """Return (D, ...) from (L, ...)."""
        if len(self.laws) == 1:
            return by_law
        return np.tensordot(self.weights, by_law, 1)


def from_variants(
    values: Array, gradients: Array | None, hessian: Array | None, error: float
) -> Integral:
    """Return an integral with derivatives in its Q limits and correlations, and the S parameters.

    Parameters
    ----------
    values
        (D, R), the variants for each of R rows.
    gradients
        (D, R, Q), their gradients in the limits and correlations. None at order 0.
    hessian
        (R, Q, Q), the Hessian in those of the integral itself. None below order 2.
    error
        The absolute error of every row's value.
    """
    variants, rows = values.shape
    errors = np.full(rows, error)
    if gradients is None:
        return Integral(values[0], errors, np.empty((rows, 0)), np.empty((rows, 0, 0)))

    # At order 2 there are 1 + S + S**2 variants, and so S**2 <= D - 1 < (S + 1)**2.
    parameters = variants - 1 if hessian is None else math.isqrt(variants - 1)
    first = slice(1, 1 + parameters)
    gradient = np.concatenate([gradients[0], values[first].T], axis=1)
    if hessian is None:
        return Integral(values[0], errors, gradient, np.empty((rows, 0, 0)))
    if not parameters:
        return Integral(values[0], errors, gradient, hessian)

    q = hessian.shape[1]
    whole = np.empty((rows, q + parameters, q + parameters))
    whole[:, :q, :q] = hessian
    whole[:, q:, :q] = gradients[first].transpose(1, 0, 2)
    whole[:, :q, q:] = gradients[first].transpose(1, 2, 0)
    whole[:, q:, q:] = values[first.stop :].T.reshape(rows, parameters, parameters)
    return Integral(values[0], errors, gradient, whole)
