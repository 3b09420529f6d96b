"""log K with its derivatives, for rows that may each have their own correlation and shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._normalizer.choice import orthant
from bcell._typing import Array
from bcell.families.base import Family
from bcell.families.differences import stencil


class Rule(NamedTuple):
    """How K is computed."""

    method: str = "auto"
    effort: int = 0
    priority: tuple[float, ...] | None = None  #: of the walls, for the sampled rule


class LogMass(NamedTuple):
    """``log P(Z < h)`` for R rows, which run along the last axis.

    Derivatives are in A arguments: the m limits, the correlations in the order of
    ``numpy.triu_indices(m, 1)``, then the working coordinates of the estimated shapes.
    """

    value: Array  #: (R,)
    error: Array  #: (R,), estimated
    gradient: Array | None  #: (A, R), from order 1
    hessian: Array | None  #: (A, A, R), at order 2


def log_mass(
    limits: Array, corr: Array, family: Family, dim: int, shapes: Array, order: int, rule: Rule
) -> LogMass:
    """Return log K for the first m coordinates of the family's law in `dim` dimensions.

    `limits` is (m, R), and infinite where a wall is absent. `corr` is (m, m, R) and `shapes`
    (estimated shapes, R), each with a last axis of 1 if all rows share it.
    """
    (m, rows), count = limits.shape, len(shapes)
    if corr.shape[2] == shapes.shape[1] == 1:
        return _shared(limits, corr[:, :, 0], family, dim, shapes, order, rule)
    keys = np.vstack(
        [np.broadcast_to(x, (len(x), rows)) for x in (corr.reshape(m * m, -1), shapes)]
    )
    distinct, group = np.unique(keys, axis=1, return_inverse=True)
    size = m * (m + 1) // 2 + count
    out = [np.empty((*[size] * rank, rows)) for rank in (0, 0, 1, 2)[: order + 2]]
    for i, key in enumerate(distinct.T):
        own = group.ravel() == i
        matrix, shape = key[: m * m].reshape(m, m), key[m * m :, None]
        part = _shared(limits[:, own], matrix, family, dim, shape, order, rule)
        for whole, values in zip(out, part, strict=False):
            whole[..., own] = values
    return LogMass(out[0], out[1], out[2] if order else None, out[3] if order == 2 else None)


def _shared(
    limits: Array, corr: Array, family: Family, dim: int, shapes: Array, order: int, rule: Rule
) -> LogMass:
    """Return `log_mass` for rows that differ in their limits alone."""
    steps, in_shape, in_shapes = stencil(family, shapes)
    points = [shapes, *(shapes + steps)] if order else [shapes]
    value, slopes, bends, error = orthant(
        limits.T,
        corr,
        [family.with_values(family.values_at(point)).law(dim) for point in points],
        order=order,
        method=rule.method,
        effort=rule.effort,
        priority=None if rule.priority is None else np.array(rule.priority),
    )
    mass, gradient, hessian = value[0], None, None
    if slopes is not None:
        gradient = np.concatenate([slopes[0].T, in_shape @ (value[1:] - mass)]) / mass
    if slopes is not None and gradient is not None and bends is not None:
        q = bends.shape[1]
        hessian = np.empty((len(gradient), *gradient.shape))
        hessian[:q, :q] = bends.T
        hessian[:q, q:] = in_shape @ (slopes[1:] - slopes[0]).transpose(2, 0, 1)
        hessian[q:, :q] = hessian[:q, q:].swapaxes(0, 1)
        hessian[q:, q:] = in_shapes @ (value[1:] - mass)
        hessian /= mass
        hessian -= gradient * gradient[:, None]
    return LogMass(np.log(mass), error / mass, gradient, hessian)
