"""Evaluate a costly smooth function at many points through polynomials fitted to it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from bcell._typing import Array

_COUNT = 18
_NODES: Array = chebyshev.chebpts2(_COUNT)
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, _COUNT - 1))
_TOLERANCE = 1e-10
_BLOCK = 16384


def interpolated(f: Callable[[Array], Array], x: Array, fewest: int = 0) -> Array:
    """Return ``f(x)``, for finite rows of `x`, to about 1e-10. `f` gives a row for each row.

    Boxes are halved until a polynomial fits, or until they hold so few points that `f` itself
    is cheaper, so a function that is not smooth costs time but no accuracy. If a row costs `f`
    little beside the call itself, `fewest` gives the number of rows that repay a polynomial.
    """
    if len(x) < max(fewest, 2):
        return f(x)
    low, high = x.min(axis=0), x.max(axis=0)
    varying = np.flatnonzero(high > low)
    if not len(varying):
        return np.repeat(f(x[:1]), len(x), axis=0)
    if len(x) < 3 * _COUNT ** len(varying):
        distinct, back = np.unique(x, axis=0, return_inverse=True)
        return np.asarray(f(distinct)[back.ravel()])
    middle, half = 0.5 * (high + low)[varying], 0.5 * (high - low)[varying]
    grid = np.stack(np.meshgrid(*[_NODES] * len(varying), indexing="ij"), axis=-1)
    nodes = np.tile(low, (grid[..., 0].size, 1))
    nodes[:, varying] = middle + half * grid.reshape(-1, len(varying))
    series = f(np.clip(nodes, low, high)).reshape(*grid.shape[:-1], -1)
    errors = half
    if np.isfinite(series).all():
        size = 1 + 0.01 * np.abs(series).reshape(len(nodes), -1).min(axis=0)
        for _ in varying:
            series = np.tensordot(_TO_SERIES, series, axes=(1, len(varying) - 1))
        errors = np.array(
            [np.abs(series.take([-2, -1], axis) / size).max() for axis in range(len(varying))]
        )
        if errors.max() < _TOLERANCE:
            unit = (x[:, varying] - middle) / half
            blocks = range(0, len(x), _BLOCK)
            return np.vstack([_evaluate(series, unit[at : at + _BLOCK]) for at in blocks])
    column = x[:, varying[np.argmax(errors)]]
    # Cutting halfway to the median also parts a few far points from the crowd in good time.
    left = column < 0.5 * (np.median(column) + 0.5 * (column.min() + column.max()))
    if not 0 < left.sum() < len(x):
        return f(x)
    first = interpolated(f, x[left], fewest)
    out = np.empty((len(x), first.shape[1]))
    out[left], out[~left] = first, interpolated(f, x[~left], fewest)
    return out


def _evaluate(series: Array, x: Array) -> Array:
    out = chebyshev.chebvander(x[:, 0], _COUNT - 1) @ series.reshape(_COUNT, -1)
    for column in x.T[1:]:
        terms = chebyshev.chebvander(column, _COUNT - 1)
        out = np.einsum("ij,ijk->ik", terms, out.reshape(len(x), _COUNT, -1))
    return np.asarray(out)
