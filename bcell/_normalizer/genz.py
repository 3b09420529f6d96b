"""More than ten walls: averages over fixed scrambled Sobol points.

A scale mixture is a short sum of normal probabilities, each by Genz's separation of variables.
Another law is such a sum plus a small remainder, which is averaged over directions. The
gradient is that of the average itself, and the error comes from independent scramblings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from bcell._normalizer.curvature import sampled_hessian
from bcell._normalizer.faces import Orthant
from bcell._normalizer.surrogate import Remainder, fitted, shortened
from bcell._typing import Array
from bcell.families.spherical import Mixing, Spherical

_SCRAMBLINGS = 8
#: With so few scramblings, the error passes this many standard errors once in 200 times.
_STANDARD_ERRORS = 4
_BLOCK = 2048


@lru_cache(maxsize=3)
def _points(dim: int, power: int) -> Array:
    """Return (scramblings, dim, 2**power) points inside the unit cube."""
    sets = [qmc.Sobol(dim, seed=seed).random_base2(power).T for seed in range(_SCRAMBLINGS)]
    return np.asarray(np.array(sets) + 2.0**-31)


def _conditioned(h: Array, root: Array, points: Array, order: int) -> tuple[Array, Array, Array]:
    """Return Genz's integrand for a normal law, and the slopes of its sum in `h` and `root`."""
    m, count = points.shape
    a, y, e = np.empty((3, m, count))
    for i in range(m):
        a[i] = np.minimum(np.maximum((h[i] - root[i, :i] @ y[:i]) / root[i, i], -30), 30)
        e[i] = special.ndtr(a[i])
        y[i] = special.ndtri(points[i] * e[i])
    product, pull = e.prod(axis=0), np.zeros((m, count))
    if order:
        direct = np.exp(-0.5 * a * a) / e * (product / math.sqrt(2 * math.pi))
        through = points * np.exp(0.5 * (y * y - a * a))
        for i in reversed(range(m)):
            pull[i] = (direct[i] - through[i] * (root[i + 1 :, i] @ pull[i + 1 :])) / root[i, i]
    in_root = np.tril(pull @ y.T, -1) + np.diag((pull * a).sum(axis=1))
    return product, pull.sum(axis=1), -in_root


def _mixed(h: Array, root: Array, points: Array, rule: Mixing) -> float:
    """Return the mean of Genz's integrand under a mixing rule, with all its nodes at once."""
    limits = np.outer(h, np.repeat(rule.nodes, points.shape[1]))
    product = _conditioned(limits, root, np.tile(points, len(rule.nodes)), 0)[0]
    return float(rule.weights @ product.reshape(len(rule.nodes), -1).mean(axis=1))


def _along_rays(
    h: Array, root: Array, points: Array, radial: Remainder, order: int
) -> tuple[float, Array, Array]:
    """Sum the radial mass between the walls along directions and their opposites."""
    m = len(h)
    normal = special.ndtri(points)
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


def _blocks(points: Array) -> Iterator[tuple[int, Array]]:
    for i, own in enumerate(points):
        for start in range(0, own.shape[1], _BLOCK):
            yield i, own[:, start : start + _BLOCK]


def _average(
    h: Array, root: Array, law: Spherical, order: int, effort: int
) -> tuple[float, Array, float]:
    """Return K, its gradient in `h` and the correlation matrix, and its error, for one law."""
    m, rule = len(h), law.mixing()
    means, in_h, in_root = np.zeros(_SCRAMBLINGS), np.zeros(m), np.zeros((m, m))
    points = _points(m, 9 + 2 * effort)
    if rule is None:
        short, remainder = fitted(law, 12 + 2 * effort)
        directions = _points(law.dim, 11 + 2 * effort)
        for i, block in _blocks(directions):
            total, by_h, by_root = _along_rays(h, root, block, remainder, order)
            means[i] += total / directions.shape[2]
            in_h += by_h / directions.shape[2]
            in_root += by_root / directions.shape[2]
    else:
        short = shortened(rule, 8 + 3 * effort)
    for i, block in _blocks(points):
        for t, weight in zip(short.nodes, short.weights / points.shape[2], strict=True):
            values, by_h, by_root = _conditioned(t * h, root, block, order)
            means[i] += weight * values.sum()
            in_h += weight * t * by_h
            in_root += weight * by_root
    error = _STANDARD_ERRORS * float(means.std(ddof=1)) / math.sqrt(_SCRAMBLINGS)
    if rule is not None:
        # The short rule's own error shows against the full one, here on a few of the points.
        exact, rough = (_mixed(h, root, points[0, :, :64], own) for own in (rule, short))
        error += 1.5 * abs(exact - rough)

    # From the Cholesky factor back to the correlations.
    inverse = linalg.solve_triangular(root, np.eye(m), lower=True)
    lower = np.tril(root.T @ in_root)
    in_corr = inverse.T @ (lower + np.tril(lower, -1).T) @ inverse
    return float(means.mean()), np.vstack([in_h, in_corr]) / _SCRAMBLINGS, error


def sampled(
    limits: Array,
    corr: Array,
    laws: Sequence[Spherical],
    order: int,
    effort: int,
    priority: Array | None = None,
) -> Orthant:
    """Return K for a single row of limits. Each step of `effort` uses four times the points.

    Taking the nearest walls first cuts the error tenfold. A fixed `priority`, lowest first,
    stands in for the limits in that choice, so that K does not jump when two of them cross.
    """
    first = np.argsort(limits[0] if priority is None else priority, kind="stable")
    root, back = np.linalg.cholesky(corr[np.ix_(first, first)]), np.argsort(first)
    values, slopes, errors = zip(
        *(_average(limits[0, first], root, law, order, effort) for law in laws), strict=True
    )
    j, k = np.triu_indices(len(first), 1)
    gradients = [np.append(own[0, back], own[1 + back[j], back[k]]) for own in slopes]
    return Orthant(
        np.array(values)[:, None],
        np.array(gradients)[:, None] if order else None,
        sampled_hessian(limits, corr, laws[0], min(effort, 1)) if order == 2 else None,
        errors[0],
    )
