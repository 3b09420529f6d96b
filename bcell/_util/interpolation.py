"""Evaluate a costly smooth function at many known points, through Chebyshev interpolation.

`piecewise` does the like for a function of one variable whose points are not known in advance.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bcell._typing import Array

#: The nodes along each axis.
_N_NODES = 18
_NODES: Array = chebyshev.chebpts2(_N_NODES)
#: Takes the values at the nodes to the coefficients of the Chebyshev series through them.
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))
#: A series is accepted once its last two coefficients along every axis are below this. The error
#: is absolute for values up to about 100, and relative beyond.
_TOLERANCE = 1e-10
#: A grid is tried only for this many times as many points as it has nodes, since it may fail.
_POINTS_PER_NODE = 3
#: A series is summed at this many points at a time, which bounds the memory.
_BLOCK = 16384


def interpolated(f: Callable[[Array], Array], x: Array, fewest: int = 0) -> Array:
    """Return ``f(x)`` to about 1e-10, calling `f` at few points.

    `f` is interpolated on a tensor grid over the box that holds the points. If the series has not
    converged, the points are split in two along its worst axis, and each part is treated alike.
    A part with few points is given to `f` itself. So a function that is not smooth costs time but
    no accuracy.

    Parameters
    ----------
    f : callable
        Maps (n, d) points to (n, k) values.
    x : (n, d) array
        Finite points.
    fewest : int
        The number of points that repays a polynomial, if a point costs `f` little beside the
        call itself.
    """
    if len(x) < max(fewest, 2):
        return f(x)
    low = x.min(axis=0)
    high = x.max(axis=0)
    axes = np.flatnonzero(high > low)  # along which the points differ
    if not len(axes):
        return np.repeat(f(x[:1]), len(x), axis=0)
    if len(x) < _POINTS_PER_NODE * _N_NODES ** len(axes):
        distinct, position = np.unique(x, axis=0, return_inverse=True)
        return np.asarray(f(distinct)[position.ravel()])

    middle = 0.5 * (high + low)[axes]
    half_width = 0.5 * (high - low)[axes]
    unit_grid = np.stack(np.meshgrid(*[_NODES] * len(axes), indexing="ij"), axis=-1)
    nodes = np.tile(low, (_N_NODES ** len(axes), 1))
    nodes[:, axes] = middle + half_width * unit_grid.reshape(-1, len(axes))
    values = f(np.clip(nodes, low, high))  # (nodes, k)

    if not np.isfinite(values).all():
        return _in_two_parts(f, x, axes[np.argmax(half_width)], fewest)
    series, errors = _fit_series(values, len(axes))
    if not errors.max() < _TOLERANCE:
        return _in_two_parts(f, x, axes[np.argmax(errors)], fewest)
    unit_x = (x[:, axes] - middle) / half_width
    starts = range(0, len(x), _BLOCK)
    return np.vstack([_sum_series(series, unit_x[start : start + _BLOCK]) for start in starts])


def _fit_series(values: Array, n_axes: int) -> tuple[Array, Array]:
    """Return the Chebyshev series through values on the grid, and its error along each axis.

    `values` is (nodes, k). The series is (degree, ..., degree, k), with one degree for each axis.
    """
    sizes = 1 + 0.01 * np.abs(values).min(axis=0)
    series = values.reshape(*[_N_NODES] * n_axes, -1)
    for _ in range(n_axes):
        # This transforms the grid's last axis and puts it first, so the axes end in their order.
        series = np.tensordot(_TO_SERIES, series, axes=(1, n_axes - 1))
    errors = [np.abs(series.take([-2, -1], axis) / sizes).max() for axis in range(n_axes)]
    return series, np.array(errors)


def _sum_series(series: Array, x: Array) -> Array:
    """Return the (n, k) values of a series at (n, axes) points in [-1, 1], an axis at a time."""
    sums = chebyshev.chebvander(x[:, 0], _N_NODES - 1) @ series.reshape(_N_NODES, -1)
    for column in x.T[1:]:
        polynomials = chebyshev.chebvander(column, _N_NODES - 1)
        sums = np.einsum("ij,ijk->ik", polynomials, sums.reshape(len(x), _N_NODES, -1))
    return np.asarray(sums)


def _in_two_parts(f: Callable[[Array], Array], x: Array, axis: int, fewest: int) -> Array:
    """Return `interpolated` for the points on each side of a cut across one axis."""
    column = x[:, axis]
    # A cut between the median and the midrange soon parts a few far points from the crowd.
    midrange = 0.5 * (column.min() + column.max())
    left = column < 0.5 * (np.median(column) + midrange)
    if left.all() or not left.any():
        return f(x)
    left_values = interpolated(f, x[left], fewest)
    values = np.empty((len(x), left_values.shape[1]))
    values[left] = left_values
    values[~left] = interpolated(f, x[~left], fewest)
    return values
