"""More than ten walls: averages over fixed scrambled Sobol points.

A scale mixture is a short sum of normal probabilities, each by Genz's separation of variables.
Another law is such a sum plus a small remainder, which is averaged over directions. The
gradient is that of the average itself, and the error comes from independent scramblings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from bcell._probability.faces.derivatives import Orthant
from bcell._probability.sampled.hessian import sampled_hessian
from bcell._probability.sampled.normal_mixture import Remainder, fitted, reweighted, shortened
from bcell._typing import Array
from bcell.families._spherical import Mixing, Spherical

_SCRAMBLINGS = 8
#: With so few scramblings, the error passes this many standard errors once in 200 times.
_STANDARD_ERRORS = 4
_BLOCK = 2048
#: A wall this many standard deviations away cuts off less than 1e-12.
_BEYOND = 7.1
#: Out to this many standard deviations, the normal density does not underflow.
_FARTHEST = 30
#: Nearby laws share one's nodes unless their weights there add up, in size, to more than this.
_TAME = 1.2


@lru_cache(maxsize=3)
def _points(dim: int, power: int) -> Array:
    """Return (2, dim, scramblings, 2**power): points in the unit cube, and their normal scores."""
    sets = [qmc.Sobol(dim, seed=seed).random_base2(power).T for seed in range(_SCRAMBLINGS)]
    points = np.stack(sets, axis=1) + 2.0**-31
    return np.array([points, special.ndtri(points)])


def _conditioned(h: Array, root: Array, points: Array, order: int) -> tuple[Array, Array, Array]:
    """Return Genz's integrand for a normal law, and the slopes of its sum in `h` and `root`."""
    (points, scores), (m, count) = points, points.shape[1:]
    a, y, e = np.empty((3, m, count))
    slopes = root / root.diagonal()[:, None]
    for i, limit in enumerate(a):
        np.subtract(h[i] / root[i, i], slopes[i, :i] @ y[:i], out=limit)
        if (least := limit.min()) > _BEYOND:
            e[i], y[i] = 1, scores[i]
        else:
            special.ndtr(limit if least > -_FARTHEST else np.maximum(limit, -_FARTHEST), out=e[i])
            special.ndtri(points[i] * e[i], out=y[i])
    product, pull = e.prod(axis=0), np.zeros((m, count))
    if order:
        a = np.clip(a, -_FARTHEST, _FARTHEST)
        direct = np.exp(-0.5 * a * a) / e * (product / math.sqrt(2 * math.pi))
        through = points * np.exp(0.5 * (y * y - a * a))
        for i in reversed(range(m)):
            pull[i] = (direct[i] - through[i] * (root[i + 1 :, i] @ pull[i + 1 :])) / root[i, i]
    in_root = np.tril(pull @ y.T, -1) + np.diag((pull * a).sum(axis=1)) if order else 0 * root
    return product, pull.sum(axis=1), -in_root


def _mixed(h: Array, root: Array, points: Array, rule: Mixing) -> float:
    """Return the mean of Genz's integrand under a mixing rule, with all its nodes at once."""
    limits = np.outer(h, np.repeat(rule.nodes, points.shape[2]))
    product = _conditioned(limits, root, np.tile(points, len(rule.nodes)), 0)[0]
    return float(rule.weights @ product.reshape(len(rule.nodes), -1).mean(axis=1))


def _along_rays(
    h: Array, root: Array, normal: Array, radial: Remainder, order: int
) -> tuple[float, Array, Array]:
    """Sum the radial mass between the walls along directions and their opposites."""
    m = len(h)
    unit = normal[:m] / np.linalg.norm(normal, axis=0)
    unit = np.hstack([unit, -unit])
    along = root @ unit
    crossing, columns = h[:, None] / along, np.arange(unit.shape[1])
    exits, entries = np.where(along > 0, crossing, np.inf), np.where(along < 0, crossing, 0)
    ends = [(exits.argmin(axis=0), exits.min(axis=0), 1)]
    ends += [(entries.argmax(axis=0), np.maximum(entries.max(axis=0), 0), -1)]
    inside = ends[0][1] > ends[1][1]
    total, pull, stretch = 0.0, np.zeros(along.shape), np.zeros(along.shape)
    for wall, radius, sign in ends:
        total += sign * float(radial.cdf(radius[inside]).sum())
        at = columns[inside & (radius > 0) & (radius < 1e100) & (order > 0)]
        r = radius[at]
        slope = sign * radial.density(r) / along[wall[at], at]
        pull[wall[at], at] += slope
        stretch[wall[at], at] += slope * r
    return 0.5 * total, 0.5 * pull.sum(axis=1), -0.5 * np.tril(stretch @ unit.T)


def _over_points(h: Array, root: Array, points: Array, order: int) -> tuple[Array, Array]:
    """Return a normal law's K by scrambling, and its summed slopes: in `h`, then in `root`."""
    m, count = len(h), points.shape[3]
    flat, slopes = points.reshape(2, m, -1), np.zeros((m + 1, m))
    values = np.empty(flat.shape[2])
    for start in range(0, len(values), _BLOCK):
        block = slice(start, start + _BLOCK)
        values[block], by_h, by_root = _conditioned(h, root, flat[..., block], order)
        slopes += np.vstack([by_h, by_root])
    return values.reshape(-1, count).mean(axis=1), slopes / count


def _remainder(
    h: Array, root: Array, radial: Remainder, directions: Array, order: int
) -> tuple[Array, Array]:
    """Return the same for what the normal laws leave of another."""
    means, slopes = np.zeros(_SCRAMBLINGS), np.zeros((len(h) + 1, len(h)))
    for i, own in enumerate(directions):
        for start in range(0, own.shape[1], _BLOCK):
            total, *found = _along_rays(h, root, own[:, start : start + _BLOCK], radial, order)
            means[i] += total
            slopes += np.vstack(found)
    return means / directions.shape[2], slopes / directions.shape[2]


def _averages(
    h: Array, root: Array, laws: Sequence[Spherical], order: int, effort: int
) -> list[tuple[Array, Array, float]]:
    """Return `_over_points` for each law, and the error that its short mixing rule adds."""
    (law, *others), points = laws, _points(len(h), 9 + 2 * effort)
    rest: tuple[Array | float, Array | float] = 0.0, 0.0
    if (rule := law.mixing()) is None:
        (short, radial), error = fitted(law, 12 + 2 * effort), 0.0
        rest = _remainder(
            h, root, radial, _points(law.dim, 11 + 2 * effort)[1].swapaxes(0, 1), order
        )
    else:
        short = shortened(rule, 8 + 3 * effort)
        # The short rule's own error shows against the full one, here on a few of the points.
        both = (_mixed(h, root, points[:, :, 0, :64], own) for own in (rule, short))
        error = 1.5 * abs(next(both) - next(both)) if effort >= 0 else math.nan
    found = [_over_points(t * h, root, points, order) for t in short.nodes]
    means, slopes = (np.array(part) for part in zip(*found, strict=True))
    slopes[:, 0] *= short.nodes[:, None]

    def under(weights: Array) -> tuple[Array, Array, float]:
        return weights @ means + rest[0], np.tensordot(weights, slopes, 1) + rest[1], error

    results = [under(short.weights)]
    for other in others:
        near = other.mixing() if rule and len(short.nodes) == 8 + 3 * effort else None
        weights = reweighted(short, near) if near else None
        if weights is not None and np.abs(weights).sum() < _TAME:
            results.append(under(weights))
        else:
            return [*results[:1], *(_averages(h, root, [own], order, effort)[0] for own in others)]
    return results


def _in_correlations(root: Array, in_root: Array) -> Array:
    """Carry slopes from the Cholesky factor back to the correlations."""
    inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    lower = np.tril(root.T @ in_root)
    return np.asarray(inverse.T @ (lower + np.tril(lower, -1).T) @ inverse)


def sampled(
    limits: Array,
    corr: Array,
    laws: Sequence[Spherical],
    order: int,
    effort: int,
    priority: Array | None = None,
) -> Orthant:
    """Return K for a single row of limits. Each step of `effort` uses four times the points.

    Below an effort of 0 the error is not estimated.

    Taking the nearest walls first cuts the error tenfold. A fixed `priority`, lowest first,
    stands in for the limits in that choice, so that K does not jump when two of them cross.
    """
    first = np.argsort(limits[0] if priority is None else priority, kind="stable")
    root, back = np.linalg.cholesky(corr[np.ix_(first, first)]), np.argsort(first)
    means, slopes, errors = zip(
        *_averages(limits[0, first], root, laws, order, effort), strict=True
    )
    (j, k), values = np.triu_indices(len(first), 1), np.mean(means, axis=1)[:, None]
    gradients = [
        np.append(own[0, back], _in_correlations(root, own[1:])[back[j], back[k]]) / _SCRAMBLINGS
        for own in slopes
        if order
    ]
    return Orthant(
        values,
        np.array(gradients)[:, None] if order else None,
        sampled_hessian(limits, corr, laws[0], min(effort, 1), values[0, 0])
        if order == 2
        else None,
        errors[0] + _STANDARD_ERRORS * float(means[0].std(ddof=1)) / math.sqrt(_SCRAMBLINGS),
    )
