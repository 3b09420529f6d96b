"""Derivatives of K from integrals over the faces of the orthant.

With ``G(u)`` the density, let ``M(S, a)`` be the integral of ``(-2 d/du)**a G`` over the face
where the walls S hold with equality. For a scale mixture that is
``E[t**(2 a + |S|) phi_S(t h) Q_S(t)]``. Then ``dK/dh_k = M(k, 0)`` and
``dK/dC_jk = M(jk, -1)``. The derivative of ``M(S, a)`` in ``h_j`` is ``M(S + j, a)`` for a wall
outside S, and for one inside a combination of those and of ``M(S, a + 1)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._probability.faces.conditional_limits import Level
from bcell._typing import Array

#: ``M(S, a)`` by ``(|S|, a)``, each of shape (laws, rows, sets). ``(0, 0)`` is K itself.
Faces = dict[tuple[int, int], Array]

_KEYS = ((0, 0), (1, 0), (2, -1), (1, 1), (2, 0), (3, -1), (4, -2))


class Orthant(NamedTuple):
    """``K = P(Z < h)`` for ``L`` laws and ``R`` rows of ``m`` limits.

    Derivatives are in ``Q = m + m (m - 1) / 2`` coordinates: the limits, then the
    correlations in the order of ``numpy.triu_indices(m, 1)``.
    """

    value: Array  #: (L, R)
    gradient: Array | None  #: (L, R, Q), from order 1
    hessian: Array | None  #: (R, Q, Q), for the first law only, at order 2
    error: float  #: estimated absolute error of `value`


def joined(parts: list[Orthant]) -> Orthant:
    """Return the rows of all the parts."""
    if len(parts) == 1:
        return parts[0]
    values, gradients, hessians, errors = zip(*parts, strict=True)
    return Orthant(
        np.concatenate(values, axis=1),
        None if gradients[0] is None else np.concatenate(gradients, axis=1),
        None if hessians[0] is None else np.concatenate(hessians),
        max(errors),
    )


def needed(m: int, order: int) -> list[tuple[int, int]]:
    """Return the keys of the faces that derivatives up to `order` need."""
    return [key for key in _KEYS[: (1, 3, 7)[order]] if key[0] <= m]


def _of_children(level: Level, values: Array) -> Array:
    """Arrange values of the next level by set and added wall, with 0 for its own members."""
    padded = np.zeros((values.shape[0], values.shape[1] + 1, *values.shape[2:]))
    padded[:, :-1] = values
    return padded[:, level.sets.child]


def _slopes(level: Level, raised: Array, children: Array | None) -> Array:
    """Differentiate ``M(S, a)`` in every limit, given ``M(S, a + 1)`` and ``M(S + j, a)``."""
    own = level.vector * -raised[0][:, :, None]
    if children is None:
        return np.asarray(own)
    outer = _of_children(level, children[0])
    return np.where(
        level.sets.inside, own - np.einsum("...jl,...l->...j", level.matrix, outer), outer
    )


def hessian(levels: list[Level], faces: Faces) -> Array:
    """Return the first law's Hessian in the limits and the correlations."""
    rows, _, m = levels[0].vector.shape
    in_limits = _slopes(levels[1], faces[1, 1], faces.get((2, 0)))
    if m == 1:
        return in_limits
    pairs = levels[2]
    mixed = _slopes(pairs, faces[2, 0], faces.get((3, -1)))
    inside = pairs.sets.inside
    twice = pairs.matrix * inside[:, None] * faces[2, -1][0][:, :, None, None]
    twice -= pairs.vector[..., None] * mixed[:, :, None]
    if m > 2:
        outer = _of_children(pairs, _slopes(levels[3], faces[3, -1], faces.get((4, -2))))
        twice = np.where(inside[:, :, None], twice - pairs.matrix @ outer, outer)
    out = np.empty((rows, m + len(inside), m + len(inside)))
    out[:, :m, :m], out[:, m:, :m], out[:, :m, m:] = in_limits, mixed, mixed.swapaxes(1, 2)
    out[:, m:, m:] = twice[:, :, pairs.sets.parent, pairs.sets.last]
    return np.asarray(0.5 * (out + out.swapaxes(1, 2)))


def assemble(levels: list[Level], faces: Faces, order: int, error: float) -> Orthant:
    """Return K with its derivatives up to `order`."""
    first = [faces[key] for key in _KEYS[1:3] if key in faces]
    return Orthant(
        faces[0, 0][:, :, 0],
        np.concatenate(first, axis=2) if order else None,
        hessian(levels, faces) if order == 2 else None,
        error,
    )
