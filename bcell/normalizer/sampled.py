"""More than ten walls: averages over fixed scrambled Sobol points.

The gradient is that of the average itself. The error estimate is three standard errors over
independent scramblings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import linalg, special
from scipy.stats import qmc

from bcell._typing import Array
from bcell.families.atoms import gauss_rule
from bcell.families.spherical import Mixing, Spherical, log_sphere
from bcell.normalizer.curvature import sampled_hessian
from bcell.normalizer.types import Orthant

_SCRAMBLINGS = 8
_BLOCK = 2048


@lru_cache(maxsize=3)
def _points(dim: int, power: int) -> Array:
    """Return (scramblings, dim, 2**power) points inside the unit cube."""
    sets = [qmc.Sobol(dim, seed=seed).random_base2(power).T for seed in range(_SCRAMBLINGS)]
    return np.asarray(np.array(sets) + 2.0**-31)


def _conditioned(h: Array, root: Array, points: Array, order: int) -> tuple[Array, Array, Array]:
    """Return Genz's integrand for a normal law, with the derivatives of its sum in `h` and `root`."""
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
    h: Array, root: Array, points: Array, law: Spherical, order: int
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
        total += sign * float(law.radial_cdf(radius[inside]).sum())
        at = columns[inside & (radius > 0) & (radius < 1e100) & (order > 0)]
        r = radius[at]
        log_density = law.log_density(r * r) + (law.dim - 1) * np.log(r) + log_sphere(law.dim)
        slope = sign * np.exp(log_density) / along[wall[at], at]
        pull[wall[at], at] += slope
        stretch[wall[at], at] += slope * r
    return 0.5 * total, 0.5 * pull.sum(axis=1), -0.5 * np.tril(stretch @ unit.T)


def _shortened(rule: Mixing, count: int) -> Mixing:
    """Return a Gauss rule of `count` nodes, in a bounded function of t."""
    unit = 0.5 * float(rule.nodes @ rule.weights)
    y, weights = gauss_rule(rule.nodes / (rule.nodes + unit), rule.weights, count)
    return Mixing(unit * y / (1 - y), weights)


def _average(
    h: Array, root: Array, law: Spherical, order: int, effort: int
) -> tuple[float, Array, float]:
    """Return K, its gradient and its error for one law and one row."""
    m, rule = len(h), law.mixing()
    points = (
        _points(law.dim, 12 + 2 * min(effort, 1)) if rule is None else _points(m, 9 + 2 * effort)
    )
    short = Mixing(np.ones(1), np.ones(1)) if rule is None else _shortened(rule, 8 + 3 * effort)
    means, in_h, in_root = np.zeros(_SCRAMBLINGS), np.zeros(m), np.zeros((m, m))
    for i, own in enumerate(points):
        for t, weight in zip(short.nodes, short.weights / own.shape[1], strict=True):
            for start in range(0, own.shape[1], _BLOCK):
                block = own[:, start : start + _BLOCK]
                if rule is None:
                    total, by_h, by_root = _along_rays(h, root, block, law, order)
                else:
                    values, by_h, by_root = _conditioned(t * h, root, block, order)
                    total = float(values.sum())
                means[i] += weight * total
                in_h += weight * t * by_h
                in_root += weight * by_root
    error = 3 * float(means.std(ddof=1)) / math.sqrt(_SCRAMBLINGS)
    if rule is not None:
        # The short rule's own error shows against the full one, here on a few of the points.
        few = points[0, :, :64]
        exact, rough = (_mixed(h, root, few, own) for own in (rule, short))
        error += 1.5 * abs(exact - rough)

    # From the Cholesky factor back to the correlations.
    inverse = linalg.solve_triangular(root, np.eye(m), lower=True)
    lower = np.tril(root.T @ in_root)
    in_corr = inverse.T @ (lower + np.tril(lower, -1).T) @ inverse
    return (
        float(means.mean()),
        np.append(in_h, in_corr[np.triu_indices(m, 1)]) / _SCRAMBLINGS,
        error,
    )


def sampled(
    limits: Array, corr: Array, laws: Sequence[Spherical], order: int, effort: int
) -> Orthant:
    """Return K for a single row of limits. Each step of `effort` uses four times the points."""
    root = np.linalg.cholesky(corr)
    values, gradients, errors = zip(
        *(_average(limits[0], root, law, order, effort) for law in laws), strict=True
    )
    return Orthant(
        np.array(values)[:, None],
        np.array(gradients)[:, None] if order else None,
        sampled_hessian(limits, corr, laws[0], effort) if order == 2 else None,
        errors[0],
    )
