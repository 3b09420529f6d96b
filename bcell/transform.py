"""The extended Box-Cox transformation and its inverse.

With ``t = log(y / mu)``, the transformed value is

    w = (exp(lambda t) - 1) / lambda,    and so    t = log(1 + lambda w) / lambda,

with ``w = t`` at ``lambda = 0``. Everything works with t, because ``y**lambda`` overflows for large
values with a small spread, which call for a large lambda.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bcell._typing import Array

__all__ = ["boxcox", "inv_boxcox"]

#: The exponential of a number of this size is still a float with all its digits.
_LARGEST_EXPONENT = 700
#: Below this, ``log(1 + x) / x`` is 1 to rounding, and x itself may have lost digits to underflow.
_NEGLIGIBLE = 1e-17


def from_log(log_ratio: Array, lmbda: Array | float) -> Array:
    """Return w, given ``t = log(y / mu)``."""
    with np.errstate(all="ignore"):
        power = lmbda * log_ratio
        # exprel keeps this exact through lambda = 0; the other form takes infinite arguments.
        near = log_ratio * special.exprel(power)
        w = np.where(np.abs(power) < 1, near, np.expm1(power) / lmbda)
        huge = power > _LARGEST_EXPONENT
        if np.any(huge):
            # The power of y can overflow although its quotient by lambda does not.
            size = np.exp(power - np.log(np.abs(lmbda)))
            w = np.where(huge, np.copysign(size, lmbda), w)
    return np.where(lmbda == 0, log_ratio, w)


def to_log(w: Array, lmbda: Array | float) -> Array:
    """Return ``t = log(y / mu)``, given w. It is NaN where ``1 + lambda w`` is negative."""
    with np.errstate(all="ignore"):
        product = lmbda * w
        power = np.log1p(product)
        overflowed = product == np.inf
        if np.any(overflowed):
            power = np.where(overflowed, np.log(np.abs(lmbda)) + np.log(np.abs(w)), power)
        return np.where((lmbda == 0) | (np.abs(product) < _NEGLIGIBLE), w, power / lmbda)


def log_ratio(y: Array, mu: Array) -> Array:
    """Return ``log(y / mu)`` for ``y >= 0``, even where the ratio is not a float."""
    with np.errstate(all="ignore"):
        # Near mu, the ratio would round away the digits in which y differs from it.
        near = np.log1p((y - mu) / mu)
        plain = np.log(y / mu)
        # A difference of two large logs loses digits, so it is the last resort.
        far = np.where(np.abs(plain) < _LARGEST_EXPONENT, plain, np.log(y) - np.log(mu))
        return np.where(np.abs(near) < 0.5, near, far)


def as_floats(value: ArrayLike, name: str) -> Array:
    """Return a float copy of an argument, or say which argument is not numeric."""
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError("it is complex or None")
        return np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"'{name}' cannot be read as real numbers ({error}). Give a number or a regular "
            f"array of numbers."
        ) from None


def _checked(x: ArrayLike, name: str, lmbda: ArrayLike, mu: ArrayLike) -> tuple[Array, ...]:
    """Return the three arguments of the transformation or its inverse as float arrays."""
    values = as_floats(x, name)
    power = as_floats(lmbda, "lmbda")
    scale = as_floats(mu, "mu")
    if not np.isfinite(power).all():
        raise ValueError("'lmbda' has NaN or infinite values. Give finite powers.")
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError("'mu' has values that are not positive and finite. Give positive scales.")
    try:
        np.broadcast_shapes(values.shape, power.shape, scale.shape)
    except ValueError:
        raise ValueError(
            f"'{name}', 'lmbda' and 'mu' have shapes {values.shape}, {power.shape} and "
            f"{scale.shape}, which do not broadcast. Put the responses on the last axis."
        ) from None
    return values, power, scale


def boxcox(y: ArrayLike, lmbda: ArrayLike, mu: ArrayLike = 1) -> Array:
    """Return ``((y / mu)**lmbda - 1) / lmbda``, which is ``log(y / mu)`` at ``lmbda = 0``.

    Parameters
    ----------
    y : array_like
        Positive values, with the responses on the last axis. 0 and infinity give the ends
        of the range, and NaN gives NaN.
    lmbda : array_like
        The powers. The result is smooth in them through 0.
    mu : array_like, default 1
        The positive scales.

    Returns
    -------
    ndarray
        The transformed values, in the broadcast shape of the arguments.

    Examples
    --------
    >>> from bcell.transform import boxcox
    >>> boxcox([[8.0, 1.0], [2.0, 4.0]], lmbda=[0.5, -1], mu=2)
    array([[ 2. , -1. ],
           [ 0. ,  0.5]])
    """
    values, power, scale = _checked(y, "y", lmbda, mu)
    if (values < 0).any():
        raise ValueError(
            f"'y' has {np.sum(values < 0)} values < 0. The Box-Cox transformation needs "
            f"positive values; drop them or shift the data."
        )
    return from_log(log_ratio(values, scale), power)[()]


def inv_boxcox(w: ArrayLike, lmbda: ArrayLike, mu: ArrayLike = 1) -> Array:
    """Return ``mu * (1 + lmbda * w)**(1 / lmbda)``, the inverse of `boxcox`.

    Parameters
    ----------
    w : array_like
        Transformed values, with ``1 + lmbda * w >= 0``. NaN gives NaN.
    lmbda : array_like
        The powers. The result is smooth in them through 0.
    mu : array_like, default 1
        The positive scales.

    Returns
    -------
    ndarray
        The values on the original scale, in the broadcast shape of the arguments.

    Examples
    --------
    >>> from bcell.transform import inv_boxcox
    >>> inv_boxcox([2.0, -1.0], lmbda=[0.5, -1], mu=2)
    array([8., 1.])
    """
    values, power, scale = _checked(w, "w", lmbda, mu)
    logs = to_log(values, power)
    outside = np.isnan(logs) & ~np.isnan(values)
    if outside.any():
        raise ValueError(
            f"'w' has {outside.sum()} values beyond -1 / lmbda, to which no positive y is "
            f"transformed. Give values with 1 + lmbda * w >= 0."
        )
    with np.errstate(over="ignore"):
        direct = scale * np.exp(logs)
        # The ratio y / mu can overflow or underflow although y does not.
        through_logs = np.exp(logs + np.log(scale))
    return np.where(np.abs(logs) < _LARGEST_EXPONENT, direct, through_logs)[()]
