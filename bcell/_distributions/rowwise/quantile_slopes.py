"""Marginal quantiles of nearby laws, to first order, without solving for them again.

Standard errors difference a quantile in each parameter. With three responses or more, or with laws
that differ by row, solving for it at every step is costly. Implicit differentiation gives all its
slopes from the gradients of two orthant probabilities.

A row's law is ``boxcox(Y / nu, lambda) = centre + scale * Z``. The range of the transformation ends
at a *wall*, whose distance in units of Z is

    h_k = (1 + lambda_k centre_k) / (|lambda_k| scale_k).

The sign s_k = -1 for a positive lambda_k, and 1 otherwise, turns every wall to the upper side. Then
X = s Z is truncated to X < h, and has the correlations s_j s_k corr_jk. Let O(h) = P(X < h) without
truncation. Let z be a quantile of Z_k, and h* be h with c = s_k z in place of h_k. The ratio
O(h*) / O(h) is the quantile's level, or 1 less that, so it stays fixed. Hence for each *argument* a
of O, which is a wall, a correlation of X or a shape,

    dz / da = s_k (d log O(h) / da - d log O(h*) / da) / (d log O(h*) / dc),

in which h* does not depend on h_k. A nearby law has the quantile z + sum_a (dz / da) (change in a)
of Z_k, and its own nu, lambda, centre and scale take that to Y exactly.

Quantiles are held as log ratios t = log(y / nu), in arrays of shape (n, p, levels).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from bcell._distributions.rowwise import margins
from bcell._distributions.rowwise.parameters import RowParameters
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantiles
from bcell._probability.orthant.dispatch import orthant_probability
from bcell._typing import Array
from bcell.transform import from_log, to_log

#: Below this tail probability, the absolute error of an orthant would show in the slopes.
_LEAST_TAIL = 1e-5
#: Within this range of ``(y / nu)**lmbda``, a small step leaves a quantile clear of its wall.
_LEAST_ROOM = 3e-3
_MOST_ROOM = 1e6
#: A lambda nearer to 0 counts as this in a wall's distance, so that differences stay finite.
_LEAST_LMBDA = 1e-100


def nearby_log_quantiles(
    laws: RowParameters, q: Array, logs: Array
) -> Callable[[RowParameters], Array]:
    """Return the log quantiles as a function of slightly changed laws, right to first order.

    `logs` holds those of `laws` at the (levels,) `q`. Where the shortcut would be slower or less
    accurate, the function solves for the quantiles again.
    """
    odds = special.logit(q)

    def solved(other: RowParameters) -> Array:
        return margins.log_quantiles(other, odds, other.responses)

    t = logs - laws.log_nu[:, :, None]
    # One or two responses that share a law cost little to solve for again.
    is_costly = laws.p > 2 or laws.varies
    if not (is_costly and is_regular(laws.lmbda, q, t)):
        return solved

    slopes = _slopes(laws, t) if laws.varies else _slopes_by_scale(laws, odds)
    z = _standardized(laws, t)
    signs = np.broadcast_to(_signs(laws), t.shape[:2])
    arguments = _arguments(laws, signs)

    def extrapolated(other: RowParameters) -> Array:
        """Move z along its slopes, and take it to log y with the other laws' parameters."""
        if not _has_same_arguments(laws, other):
            return solved(other)
        change = _arguments(other, signs) - arguments  # (n, arguments)
        # A wall at lambda = 0 is absent, and one that crosses 0 is far off on both sides.
        keeps_wall = other.lmbda * laws.lmbda > 0
        change[:, : laws.p] = np.where(keeps_wall, change[:, : laws.p], 0)
        new_z = z + (slopes @ change[:, None, :, None])[..., 0]
        transformed = other.centre[:, None] + other.scale[:, :, None] * new_z
        return np.asarray(other.log_nu[:, :, None] + to_log(transformed, _lmbda(other)[:, :, None]))

    return extrapolated


def is_regular(lmbda: Array, q: Array, t: Array) -> bool:
    """Tell whether the quantiles t are clear of the far tails, and of the walls by many steps.

    `q` holds their levels. ``exp(lambda t)`` is ``(y / nu)**lambda``, which is 0 on the wall.
    """
    with np.errstate(over="ignore"):
        room = np.exp(lmbda[..., None] * t)
    clear_of_walls = ((room > _LEAST_ROOM) & (room < _MOST_ROOM)).all()
    clear_of_tails = np.minimum(q, 1 - q).min() > _LEAST_TAIL
    return bool(clear_of_walls and clear_of_tails)


def _has_same_arguments(laws: RowParameters, other: RowParameters) -> bool:
    """Tell whether the slopes cover the change. They cover shapes only if those are by row."""
    if laws.shapes is None and other.shapes is None:
        return other.family == laws.family
    return laws.shapes is not None and other.shapes is not None


def _lmbda(laws: RowParameters) -> Array:
    """Return lambda as (1, p) or (n, p)."""
    return np.atleast_2d(laws.lmbda)


def _signs(laws: RowParameters) -> Array:
    """Return the signs s that turn every wall to the upper side, (1, p) or (n, p)."""
    return np.where(_lmbda(laws) > 0, -1.0, 1.0)


def _walls(laws: RowParameters) -> Array:
    """Return the distances h to the walls, which are huge but finite where lambda is 0."""
    lmbda = _lmbda(laws)
    size = np.maximum(np.abs(lmbda), _LEAST_LMBDA)
    return np.asarray((1 + lmbda * laws.centre) / (size * laws.scale))


def _standardized(laws: RowParameters, t: Array) -> Array:
    """Return Z at the log ratios t."""
    transformed = from_log(t, _lmbda(laws)[:, :, None])
    return np.asarray((transformed - laws.centre[:, None]) / laws.scale[:, :, None])


def _arguments(laws: RowParameters, signs: Array) -> Array:
    """Return the arguments of O as (n, arguments), for the (n, p) signs s.

    They are the walls, the correlations of X by pair, and the working coordinates of any shapes
    that are given by row.
    """
    j, k = np.triu_indices(laws.p, 1)
    parts = [_walls(laws), laws.corr[..., j, k] * signs[:, j] * signs[:, k]]
    if laws.shapes is not None:
        parts.append(laws.spherical.working.T)
    return np.hstack([np.broadcast_to(part, (len(signs), part.shape[1])) for part in parts])


def _slopes(laws: RowParameters, t: Array) -> Array:
    """Return dz / da for the quantiles t and each of the `_arguments`, on a new last axis."""
    n, p, n_levels = t.shape
    signs = _signs(laws)
    c = signs[:, :, None] * _standardized(laws, t)
    corr = laws.corr * signs[:, None] * signs[:, :, None]  # (1 or n, p, p)
    if len(corr) == 1:
        corr = corr[0]
    h = np.broadcast_to(np.where(_lmbda(laws) == 0, np.inf, _walls(laws)), (n, p))
    spherical = laws.spherical

    def log_orthant_gradient(limits: Array) -> Array:
        return orthant_probability(limits, corr, spherical, 1).log().gradient  # (n, arguments)

    at_h = log_orthant_gradient(h)
    slopes = np.empty((*t.shape, at_h.shape[1]))
    for k, level in np.ndindex(p, n_levels):
        h_star = h.copy()
        h_star[:, k] = c[:, k, level]
        at_h_star = log_orthant_gradient(h_star)
        in_c = at_h_star[:, [k]]
        # That entry is the derivative in c. The one in h_k is 0.
        at_h_star[:, k] = 0
        slopes[:, k, level] = signs[:, [k]] * (at_h - at_h_star) / in_c
    return slopes


def _slopes_by_scale(laws: RowParameters, odds: Array) -> Array:
    """Return `_slopes` for laws that differ only in nu and the scales, which share the work."""

    def of_batch(batch: TruncatedLaws) -> Array:
        t = quantiles(batch, laws.responses, odds)
        at_scales = replace(laws, log_nu=np.zeros(batch.scale.shape), scale=batch.scale)
        return _slopes(at_scales, t)

    n_pairs = laws.p * (laws.p - 1) // 2
    return laws.map_distinct(of_batch, (laws.p, len(odds), laws.p + n_pairs))
