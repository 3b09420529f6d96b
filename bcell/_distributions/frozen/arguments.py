"""Checks of what users give to the frozen laws."""

from __future__ import annotations

import numbers
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from bcell._typing import Array
from bcell._util import options
from bcell.transform import as_floats

#: Correlations across the diagonal may differ by this much, as from a matrix that was computed.
_ASYMMETRY = 1e-8
#: A correlation matrix with a smaller eigenvalue is singular, but for rounding.
_LEAST_EIGENVALUE = 1e-14


def number_or_vector(value: ArrayLike, name: str) -> Array:
    """Return the finite parameter that sets the dimension, with the shape that it was given in."""
    values = as_floats(value, name)
    if values.ndim > 1 or not values.size:
        raise ValueError(
            f"'{name}' has shape {values.shape}, but a law has one value for each coordinate. "
            f"Give a number or a flat sequence."
        )
    return vector(values, name, values.size).reshape(values.shape)


def vector(value: ArrayLike, name: str, p: int, may_be_infinite: bool = False) -> Array:
    """Return a value for each of `p` coordinates. A single number serves them all."""
    values = as_floats(value, name)
    if values.shape not in ((), (p,)):
        raise ValueError(
            f"'{name}' has shape {values.shape}, but the law has dimension {p}. "
            f"Give one value for each coordinate, or one number for all."
        )
    is_allowed = np.isfinite(values)
    way_out = "Give numbers"
    if may_be_infinite:
        is_allowed = ~np.isnan(values)
        way_out = "Give numbers, with -inf or inf for an open side"
    if not is_allowed.all():
        raise ValueError(f"'{name}' is {values.tolist()}, which is not finite. {way_out}.")
    return np.full(p, values)


def log_scales(scales: Array, name: str) -> Array:
    """Return the logs of scales, which must be positive."""
    if not (scales > 0).all():
        raise ValueError(f"'{name}' is {scales.tolist()}, but it is a scale. Give positive values.")
    return np.asarray(np.log(scales))


def scale_and_corr(dispersion: ArrayLike, p: int) -> tuple[Array, Array]:
    """Split a dispersion matrix into the roots of its diagonal and a correlation matrix."""
    matrix = as_floats(dispersion, "dispersion")
    if p == 1 and matrix.size == 1 and matrix.ndim < 2:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (p, p):
        raise ValueError(
            f"'dispersion' has shape {matrix.shape}, but the law has dimension {p}. "
            f"Give a {p} x {p} matrix; np.diag makes one from a diagonal."
        )
    if not np.isfinite(matrix).all():
        raise ValueError("'dispersion' has NaN or infinite values. Give a finite matrix.")
    if not (np.diag(matrix) > 0).all():
        raise ValueError(
            f"'dispersion' is not positive definite: its diagonal is {np.diag(matrix).tolist()}. "
            f"Give positive values there."
        )
    scale = np.sqrt(np.diag(matrix))
    corr = matrix / scale / scale[:, None]
    if np.abs(corr - corr.T).max() > _ASYMMETRY:
        raise ValueError(
            "'dispersion' is not symmetric. Give the whole matrix, not a triangle or a factor."
        )
    corr = 0.5 * (corr + corr.T)
    np.fill_diagonal(corr, 1)
    least = np.linalg.eigvalsh(corr)[0]
    if least < _LEAST_EIGENVALUE:
        raise ValueError(
            f"'dispersion' is not positive definite: as a correlation matrix, its least "
            f"eigenvalue is {least:.3g}. Make the entries off the diagonal smaller."
        )
    return scale, corr


def points(value: ArrayLike, name: str, dim: int, univariate: bool) -> Array:
    """Return points with their coordinates on a last axis."""
    x = as_floats(value, name)
    if univariate or (dim == 1 and x.shape[-1:] != (1,)):
        return x[..., None]
    if x.shape[-1:] != (dim,):
        raise ValueError(
            f"'{name}' has shape {x.shape}, but the law has dimension {dim}. Put the "
            f"coordinates on the last axis, or use marginal(k) for one of them."
        )
    return x


def corners(lower: ArrayLike, upper: ArrayLike, dim: int, univariate: bool) -> tuple[Array, Array]:
    """Return the corners of boxes as `points`. One number serves every coordinate."""

    def corner(value: ArrayLike, name: str) -> Array:
        x = as_floats(value, name)
        return points(x, name, dim, univariate) if x.ndim else x

    low = corner(lower, "lower")
    high = corner(upper, "upper")
    try:
        low, high, _ = np.broadcast_arrays(low, high, np.empty(dim))
    except ValueError:
        raise ValueError(
            f"'lower' and 'upper' have shapes {np.shape(lower)} and {np.shape(upper)}, which "
            f"do not broadcast. Give as many of one as of the other, or a single corner."
        ) from None
    if (low > high).any():
        raise ValueError("'lower' exceeds 'upper' in some coordinate. Give the lower corner first.")
    return low, high


def levels(q: ArrayLike) -> Array:
    """Return the levels of quantiles. NaN passes."""
    return _probabilities(q, "q", "Give levels between 0 and 1, such as 0.9 for the 90th centile.")


def tail_share(confidence: ArrayLike) -> Array:
    """Return the probability that a central interval leaves on each side. NaN passes."""
    way_out = "Give values between 0 and 1, such as 0.95 for the central 95%."
    inside = _probabilities(confidence, "confidence", way_out)
    return np.asarray((1 - inside) / 2)


def _probabilities(value: ArrayLike, name: str, way_out: str) -> Array:
    values = as_floats(value, name)
    wrong = values[(values < 0) | (values > 1)]
    if len(wrong):
        raise ValueError(f"'{name}' holds {wrong[0]:g}, which is not a probability. {way_out}")
    return values


def positions(indices: Iterable[object], p: int) -> list[int]:
    """Return distinct positions of coordinates. Negative ones count from the end."""
    chosen = []
    for index in indices:
        if isinstance(index, bool) or not isinstance(index, numbers.Integral):
            raise TypeError(
                f"{index!r} is not the position of a coordinate. A distribution has no names; "
                f"give integers from 0 to {p - 1}."
            )
        if not -p <= int(index) < p:
            raise ValueError(
                f"There is no coordinate {index} in a law of dimension {p}. "
                f"Give integers from 0 to {p - 1}."
            )
        chosen.append(int(index) % p)
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"The coordinates {chosen} hold a repeat. Give each one once.")
    return chosen


def count(value: object, name: str, least: int) -> int:
    """Return `options.count`, whose refusal is worded like the others here."""
    try:
        return options.count(value, name, least)
    except ValueError:
        raise ValueError(f"'{name}' is {value!r}. Give an integer of at least {least}.") from None


def sample_shape(size: object) -> list[int]:
    """Return the axes of a sample, from one length, several, or None for a single draw."""
    if size is None:
        return []
    lengths = size if isinstance(size, Iterable) else [size]
    return [count(length, "size", 0) for length in lengths]


def random_generator(random_state: object) -> np.random.Generator:
    """Return a random number generator, without touching NumPy's global one."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(int.from_bytes(random_state.bytes(16), "little"))
    kinds = np.random.Generator | np.random.SeedSequence | np.random.BitGenerator
    if random_state is None or isinstance(random_state, kinds):
        return np.random.default_rng(random_state)
    if isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
        return np.random.default_rng(int(random_state))
    raise ValueError(
        f"'random_state' is {random_state!r}. Give a non-negative integer, a NumPy Generator, "
        f"or None."
    )
