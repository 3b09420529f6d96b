"""The derivatives of ``K = P(Z < h)``, from integrals over the faces of the orthant.

Z has m coordinates, the correlation matrix C and the density ``G(u) / sqrt(det C)``, where
``u = z' inv(C) z``. Let ``G_a = (-2 d/du)**a G``. That extends to negative a, since ``G_(a-1)(u)``
is half the integral of ``G_a`` above u. For a set S of coordinates, define the face integral

    M(S, a) = integral of G_a(u) / sqrt(det C) over z_k < h_k for k outside S, at z_S = h_S.

Then K is M of the empty set at a = 0. Two identities give all its derivatives.

1. In a limit. Let ``v_S = inv(C_SS) h_S``, and for k outside S let ``A_Sk = inv(C_SS) C_Sk``. These
   and ``A_SS = -inv(C_SS)`` are the swept limits and correlations of `conditional_limits`. Then

       dM(S, a) / dh_j = M(S + j, a)                                           for j outside S,
       dM(S, a) / dh_j = -v_j M(S, a + 1) - sum over k outside S of A_jk M(S + k, a)   for j in S.

   In the second, the first term is from the change in the face's distance, and the others are
   because the centre of each other coordinate, given ``z_S``, moves by the regression ``A_jk``.

2. In a correlation, by the elliptical form of the identity of Plackett (1954):

       dM(S, a) / dC_jk = d2 M(S, a - 1) / dh_j dh_k.

So ``dK/dh_k = M(k, 0)`` and ``dK/dC_jk = M(jk, -1)``, and the Hessian needs faces of up to four
walls. Derivatives are in Q arguments: the m limits, then the correlations as `numpy.triu_indices`
orders them, which is the order of the sets of two walls.
"""

from __future__ import annotations

import numpy as np

from bcell._probability.faces.conditional_limits import Level
from bcell._probability.integral import Integral
from bcell._probability.law_derivatives import from_variants
from bcell._typing import Array

#: ``M(S, a)`` by ``(|S|, a)``, each of shape (D, R, sets) for R rows. The D variants are
#: the integral and its derivatives in the law's shapes (see `law_derivatives`). Those that only the
#: Hessian needs may have the first variant alone.
FaceIntegrals = dict[tuple[int, int], Array]

#: The ``(|S|, a)`` that the value, the gradient and the Hessian each add to what is needed.
_ADDED_BY_ORDER = (
    [(0, 0)],
    [(1, 0), (2, -1)],
    [(1, 1), (2, 0), (3, -1), (4, -2)],
)
_FIRST_ORDER = _ADDED_BY_ORDER[0] + _ADDED_BY_ORDER[1]


def needed_faces(m: int, order: int) -> list[tuple[int, int]]:
    """Return the ``(|S|, a)`` that derivatives up to `order` need, where there are `m` walls."""
    return [(size, a) for added in _ADDED_BY_ORDER[: order + 1] for size, a in added if size <= m]


def orthant_from_faces(
    levels: list[Level], integrals: FaceIntegrals, order: int, error: float
) -> Integral:
    """Return K with its derivatives. Only the Hessian reads the `levels`, of sizes 0 to 3."""
    value_and_gradient = [integrals[key] for key in _FIRST_ORDER if key in integrals]
    table = np.concatenate(value_and_gradient, axis=2).swapaxes(1, 2)  # (D, 1 + Q, R)
    hessian = hessian_from_faces(levels, integrals).T if order == 2 else None
    return from_variants(table, hessian, error)


def hessian_from_faces(levels: list[Level], integrals: FaceIntegrals) -> Array:
    """Return the Hessian of K in the limits and the correlations: (R, Q, Q)."""
    rows, _, m = levels[0].swept_limits.shape
    in_limits = _limit_derivatives(levels[1], integrals[1, 1], integrals.get((2, 0)))
    if m == 1:
        return in_limits
    mixed = _limit_derivatives(levels[2], integrals[2, 0], integrals.get((3, -1)))  # (R, pairs, m)

    arguments = m + mixed.shape[1]
    hessian = np.empty((rows, arguments, arguments))
    hessian[:, :m, :m] = in_limits
    hessian[:, m:, :m] = mixed
    hessian[:, :m, m:] = mixed.swapaxes(1, 2)
    hessian[:, m:, m:] = _in_two_correlations(levels, integrals, mixed)
    return np.asarray(0.5 * (hessian + hessian.swapaxes(1, 2)))


def _by_added_wall(level: Level, of_children: Array) -> Array:
    """Arrange (R, larger sets, ...) as (R, sets, added wall, ...), with 0 for a set's members."""
    rows, children = of_children.shape[:2]
    # A member's child is at -1, which is the padding.
    padded = np.zeros((rows, children + 1, *of_children.shape[2:]))
    padded[:, :-1] = of_children
    return padded[:, level.sets.child]


def _limit_derivatives(level: Level, raised: Array, of_children: Array | None) -> Array:
    """Return ``dM(S, a) / dh_j`` by the first identity: (R, sets, m).

    `raised` is ``M(S, a + 1)``, and `of_children` is ``M(S + k, a)``, or None if S has every wall.
    """
    from_distance = level.swept_limits * -raised[0][:, :, None]
    if of_children is None:
        return np.asarray(from_distance)
    for_others = _by_added_wall(level, of_children[0])
    from_regression = np.einsum("...jk,...k->...j", level.swept_corr, for_others)
    return np.where(level.sets.is_member, from_distance - from_regression, for_others)


def _in_two_correlations(levels: list[Level], integrals: FaceIntegrals, mixed: Array) -> Array:
    """Return the block of the Hessian in the correlations: (R, pairs, pairs).

    For a pair S, ``dM(S, -1) / dC_jk`` is the derivative in ``h_k`` of ``dM(S, -2) / dh_j``. For j
    outside S that is ``dM(S + j, -2) / dh_k``. For j in S the first identity gives

        A_jk [k in S] M(S, -1) - v_j dM(S, -1) / dh_k - sum over i outside S of
        A_ji dM(S + i, -2) / dh_k,

    since ``dv_j / dh_k = -A_jk`` for k in S. `mixed` holds ``dM(S, -1) / dh_k``.
    """
    pairs = levels[2]
    is_member = pairs.sets.is_member
    # By row, pair S, j and k.
    second = pairs.swept_corr * is_member[:, None] * integrals[2, -1][0][:, :, None, None]
    second -= pairs.swept_limits[..., None] * mixed[:, :, None]
    if (3, -1) in integrals:
        of_triples = _limit_derivatives(levels[3], integrals[3, -1], integrals.get((4, -2)))
        for_others = _by_added_wall(pairs, of_triples)
        for_members = second - pairs.swept_corr @ for_others
        second = np.where(is_member[:, :, None], for_members, for_others)
    # A pair's parent is its smaller member.
    return np.asarray(second[:, :, pairs.sets.parent, pairs.sets.largest])
