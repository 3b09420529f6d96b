"""Derivatives of an integral in the parameters of its law, such as the estimated shapes.

An integral is linear in the density. So a rule that is given a derivative of the density in place
of the density returns that derivative of the integral. For S parameters the rules carry D such
variants at once, on a first axis, in this order:

    the integral itself;  from order 1, its S first derivatives;  at order 2, its S * S second ones.

Most rules get the variants by finite differences, from the laws and weights of `Spherical.nearby`.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from bcell._probability.integral import Integral
from bcell._typing import Array


def to_variants(weights: Array, by_law: Array) -> Array:
    """Return the variants, (D, ...), of what is given for each of L nearby laws, (L, ...)."""
    if len(weights) == 1:
        return by_law
    variants = weights @ by_law.reshape(len(by_law), -1)
    return np.asarray(variants).reshape(len(weights), *by_law.shape[1:])


def from_variants(table: Array, hessian: Array | None, error: float) -> Integral:
    """Return an integral with derivatives in its Q limits and correlations, and the S parameters.

    Parameters
    ----------
    table
        (D, 1 + Q, R). For each variant and each of R rows, the value and then its gradient in the
        limits and correlations. At order 0 it has the value alone.
    hessian
        (Q, Q, R), the Hessian in those of the integral itself. None below order 2.
    error
        The absolute error of every row's value.

    Notes
    -----
    The rows are last so that each derivative of all of them is one block, and one `take` puts the
    blocks in order. The results are transposed views, with the rows first.
    """
    variants, width, rows = table.shape
    entries = table.reshape(variants * width, rows)
    value = entries[0]
    errors = np.empty(rows)
    errors.fill(error)
    if width == 1:
        return Integral(value, errors, np.empty((rows, 0)), np.empty((rows, 0, 0)))
    if hessian is None:
        gradient = entries.take(_gradient_places(width - 1, variants - 1), axis=0)
        return Integral(value, errors, gradient.T, np.empty((rows, 0, 0)))

    # There are 1 + S + S**2 variants, and so S**2 <= D - 1 < (S + 1)**2.
    parameters = math.isqrt(variants - 1)
    gradient = entries.take(_gradient_places(width - 1, parameters), axis=0)
    entries = np.concatenate([entries, hessian.reshape(-1, rows)])
    whole_hessian = entries.take(_hessian_places(width - 1, parameters), axis=0)
    return Integral(value, errors, gradient.T, whole_hessian.T)


@cache
def _gradient_places(q: int, s: int) -> Array:
    """Return where the gradient is among the entries of a flattened table: (Q + S,)."""
    table = np.arange((1 + s) * (1 + q)).reshape(1 + s, 1 + q)
    return np.append(table[0, 1:], table[1:, 0])


@cache
def _hessian_places(q: int, s: int) -> Array:
    """Return where the Hessian is among those entries and then the given one's: (Q + S, Q + S)."""
    table = np.arange((1 + s + s * s) * (1 + q)).reshape(-1, 1 + q)
    given = table.size + np.arange(q * q).reshape(q, q)
    mixed = table[1 : 1 + s, 1:]
    in_parameters = table[1 + s :, 0].reshape(s, s)
    return np.block([[given, mixed.T], [mixed, in_parameters]])
