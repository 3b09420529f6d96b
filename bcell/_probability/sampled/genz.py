"""The orthant probability of a normal law, by separation of variables (Genz 1992).

Let ``Z = L y``, with L the lower Cholesky factor of the m correlations and y standard normal. For
a point w of the unit cube, take the coordinates in turn:

    a_i = (h_i - sum over j < i of L_ij y_j) / L_ii,    e_i = Phi(a_i),    y_i = inv(Phi)(w_i e_i).

Here Phi is the standard normal CDF, and phi will be its density. Then ``P(Z < h)`` is the mean over
w of the integrand ``f = e_1 ... e_m``.

The gradient is that of f at fixed w, by the chain rule run backwards. A change in ``a_i`` moves
``e_i``, and it moves the later a through ``y_i``. So ``p_i = df / dh_i`` satisfies

    L_ii p_i = f phi(a_i) / e_i - w_i phi(a_i) / phi(y_i) * (sum over j > i of L_ji p_j),

and then ``df / dL_ij = -p_i y_j`` for j < i, and ``df / dL_ii = -p_i a_i``.

Points run along the last axis here, since each step works on one coordinate of all of them.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from bcell._typing import Array
from bcell.families._spherical import Mixing

#: The independent scramblings of the Sobol points, from whose spread the error is estimated.
SCRAMBLINGS = 8
#: The points that are worked on at once.
BLOCK = 2048
#: Sobol points are multiples of twice this. Adding it keeps them off 0, whose quantile is infinite.
HALF_CELL = 2.0**-31
#: A wall this many standard deviations away cuts off less than 1e-12.
_NEGLIGIBLE_WALL = 7.1
#: Out to this many standard deviations, the normal density does not underflow.
_FARTHEST = 30


class Points(NamedTuple):
    """Points of the unit cube, with their coordinates on the first axis."""

    uniform: Array  #: w
    normal: Array  #: ``inv(Phi)(w)``


@lru_cache(maxsize=3)
def sobol_points(dim: int, power: int) -> Points:
    """Return the fixed points, of shape (dim, scramblings, 2**power)."""
    scrambled = [qmc.Sobol(dim, seed=seed).random_base2(power).T for seed in range(SCRAMBLINGS)]
    uniform = np.ascontiguousarray(np.stack(scrambled, axis=1)) + HALF_CELL
    return Points(uniform, special.ndtri(uniform))


class SampledMass(NamedTuple):
    """An orthant's probability, with derivatives that are 0 unless they were asked for."""

    values: Array  #: (scramblings,), the estimate from each
    #: (1 + m, m), summed over the scramblings: a row of derivatives in h, and below it those in L.
    slopes: Array


class _Path(NamedTuple):
    """The quantities of the recursion, each of shape (m, points)."""

    a: Array
    e: Array
    y: Array


def _separate(h: Array, cholesky: Array, points: Points) -> _Path:
    """Run the recursion for points of shape (m, n). The limits are (m,), or (m, n)."""
    a, y, e = np.empty((3, *points.uniform.shape))
    unit_cholesky = cholesky / cholesky.diagonal()[:, None]
    for i in range(len(cholesky)):
        np.subtract(h[i] / cholesky[i, i], unit_cholesky[i, :i] @ y[:i], out=a[i])
        lowest = a[i].min()
        if lowest > _NEGLIGIBLE_WALL:
            e[i] = 1
            y[i] = points.normal[i]
            continue
        bounded = a[i] if lowest > -_FARTHEST else np.maximum(a[i], -_FARTHEST)
        special.ndtr(bounded, out=e[i])
        special.ndtri(points.uniform[i] * e[i], out=y[i])
    return _Path(a, e, y)


def _summed_slopes(path: _Path, integrand: Array, cholesky: Array, w: Array) -> Array:
    """Return the derivatives of f, summed over the points and laid out as `SampledMass.slopes`."""
    a = np.clip(path.a, -_FARTHEST, _FARTHEST)
    y = path.y
    through_e = np.exp(-0.5 * a * a) / path.e * (integrand / math.sqrt(2 * math.pi))
    y_in_a = w * np.exp(0.5 * (y * y - a * a))
    p = np.zeros(a.shape)
    for i in reversed(range(len(cholesky))):
        later = cholesky[i + 1 :, i] @ p[i + 1 :]
        p[i] = (through_e[i] - y_in_a[i] * later) / cholesky[i, i]
    in_cholesky = -(np.tril(p @ y.T, -1) + np.diag((p * a).sum(axis=1)))
    return np.vstack([p.sum(axis=1), in_cholesky])


def normal_orthant(h: Array, cholesky: Array, points: Points, with_slopes: bool) -> SampledMass:
    """Return ``P(Z < h)`` for m limits, from `sobol_points` in m dimensions."""
    m, _, count = points.uniform.shape
    uniform = points.uniform.reshape(m, -1)
    normal = points.normal.reshape(m, -1)
    integrand = np.empty(uniform.shape[1])
    slopes = np.zeros((1 + m, m))
    for start in range(0, len(integrand), BLOCK):
        block = slice(start, start + BLOCK)
        path = _separate(h, cholesky, Points(uniform[:, block], normal[:, block]))
        integrand[block] = path.e.prod(axis=0)
        if with_slopes:
            slopes += _summed_slopes(path, integrand[block], cholesky, uniform[:, block])
    return SampledMass(integrand.reshape(-1, count).mean(axis=1), slopes / count)


def mixture_on_few_points(h: Array, cholesky: Array, points: Points, mixing: Mixing) -> float:
    """Return the mean over t of ``P(Z < t h)``, from points of shape (m, n).

    All the nodes of the mixing rule go through the recursion at once.
    """
    nodes = len(mixing.nodes)
    limits = np.outer(h, np.repeat(mixing.nodes, points.uniform.shape[1]))  # (m, nodes * n)
    repeated = Points(np.tile(points.uniform, nodes), np.tile(points.normal, nodes))
    integrand = _separate(limits, cholesky, repeated).e.prod(axis=0)
    return float(mixing.weights @ integrand.reshape(nodes, -1).mean(axis=1))
