"""``K = P(Z < h)`` for more than ten walls, from fixed scrambled Sobol points.

For a scale mixture ``Z = N / t``, with N normal, a short rule of nodes ``t_i`` and weights ``w_i``
for the mixing law gives

    K = sum over i of w_i P(N < t_i h),

and each term comes from `genz`. Any other law is such a sum, fitted by `normal_mixture`, plus a
small remainder that `rays` averages over directions. The gradient is that of the estimate itself,
and the error comes from the spread of the independent scramblings.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bcell._probability.integral import Integral
from bcell._probability.law_derivatives import from_variants, to_variants
from bcell._probability.sampled.genz import (
    SCRAMBLINGS,
    Points,
    SampledMass,
    mixture_on_few_points,
    normal_orthant,
    sobol_points,
)
from bcell._probability.sampled.hessian import sampled_hessian
from bcell._probability.sampled.normal_mixture import fitted, reweighted, shortened
from bcell._probability.sampled.rays import remainder_orthant
from bcell._typing import Array
from bcell.families._spherical import Mixing, Spherical

#: With so few scramblings, the error passes this many standard errors once in 200 times.
_STANDARD_ERRORS = 4
#: A short mixing rule's error is reported as this multiple of its distance from the full rule,
#: which is measured on so many points.
_SHORTENING_MARGIN = 1.5
_SHORTENING_POINTS = 64
#: Nearby laws share one's nodes unless their weights there add up, in size, to this or more.
_MOST_TOTAL_WEIGHT = 1.2
#: The Hessian is sampled with no more effort than this.
_MOST_HESSIAN_EFFORT = 1


class _Sizes(NamedTuple):
    """The sizes of the rules."""

    point_power: int  #: log2 of the points in each scrambling, for a normal law
    direction_power: int  #: and of the directions, for a remainder
    mixing_nodes: int  #: the normal laws for a scale mixture
    fitted_nodes: int  #: and for any other law

    @classmethod
    def at(cls, effort: int) -> _Sizes:
        return cls(9 + 2 * effort, 11 + 2 * effort, 8 + 3 * effort, 12 + 2 * effort)


def sampled_orthant(
    limits: Array,
    corr: Array,
    law: Spherical,
    order: int,
    effort: int,
    priority: Sequence[float] | None = None,
) -> Integral:
    """Return K for a single row of finite `limits`, (1, m), with the correlations (m, m).

    Each step of `effort` uses four times the points. Below an effort of 0, the error of a scale
    mixture's K is not estimated, and is NaN.

    Taking the nearest walls first cuts the error tenfold. A fixed `priority` of the walls, lowest
    first, replaces the limits in that choice, so that K does not jump when two of them cross.
    """
    ranked = np.argsort(limits[0] if priority is None else priority, kind="stable")
    h = limits[0, ranked]
    cholesky = np.linalg.cholesky(corr[np.ix_(ranked, ranked)])
    nearby, differences = law.nearby(order)
    laws = nearby.each_row()
    estimates = _estimates(h, cholesky, laws, _Sizes.at(effort), with_slopes=order > 0)
    values = np.mean([estimate.values for estimate in estimates], axis=1)[:, None]  # (laws, 1)

    table = to_variants(differences, values)
    if order >= 1:
        gradients = [_gradient(estimate.slopes, cholesky, ranked) for estimate in estimates]
        table = np.hstack([table, to_variants(differences, np.array(gradients))])
    hessian = None
    if order == 2:
        hessian_effort = min(effort, _MOST_HESSIAN_EFFORT)
        hessian = sampled_hessian(limits, corr, laws[0], hessian_effort, values[0, 0]).T

    spread = float(estimates[0].values.std(ddof=1))
    sampling_error = _STANDARD_ERRORS * spread / math.sqrt(SCRAMBLINGS)
    error = _shortening_error(h, cholesky, laws[0], effort) + sampling_error
    return from_variants(table[:, :, None], hessian, error)


def _estimates(
    h: Array, cholesky: Array, laws: Sequence[Spherical], sizes: _Sizes, with_slopes: bool
) -> list[SampledMass]:
    """Return K under each law. Nearby scale mixtures reweight the first one's terms if they can."""
    mixing = laws[0].mixing()
    if mixing is None:
        return [_fitted_estimate(h, cholesky, law, sizes, with_slopes) for law in laws]

    short = shortened(mixing, sizes.mixing_nodes)
    terms = _normal_terms(h, cholesky, short.nodes, sizes, with_slopes)
    estimates = [_weighted_sum(short.weights, terms)]
    shared_weights = _shared_weights(short, laws[1:], sizes)
    if shared_weights is not None:
        return estimates + [_weighted_sum(weights, terms) for weights in shared_weights]
    for law in laws[1:]:
        estimates += _estimates(h, cholesky, [law], sizes, with_slopes)
    return estimates


def _shared_weights(short: Mixing, laws: Sequence[Spherical], sizes: _Sizes) -> list[Array] | None:
    """Return each law's weights on the nodes of `short`, or None unless those serve them all."""
    if len(short.nodes) != sizes.mixing_nodes:
        return None
    by_law = []
    for law in laws:
        mixing = law.mixing()
        if mixing is None:
            return None
        weights = reweighted(short, mixing)
        if not np.abs(weights).sum() < _MOST_TOTAL_WEIGHT:
            return None
        by_law.append(weights)
    return by_law


def _fitted_estimate(
    h: Array, cholesky: Array, law: Spherical, sizes: _Sizes, with_slopes: bool
) -> SampledMass:
    """Return K under a law that is no scale mixture."""
    mixing, remainder = fitted(law, sizes.fitted_nodes)
    terms = _normal_terms(h, cholesky, mixing.nodes, sizes, with_slopes)
    mixture = _weighted_sum(mixing.weights, terms)
    directions = sobol_points(law.dim, sizes.direction_power)
    rest = remainder_orthant(h, cholesky, remainder, directions, with_slopes)
    return SampledMass(mixture.values + rest.values, mixture.slopes + rest.slopes)


def _normal_terms(
    h: Array, cholesky: Array, nodes: Array, sizes: _Sizes, with_slopes: bool
) -> SampledMass:
    """Return ``P(N < t h)`` with its slopes in h, for each node t along a new first axis."""
    points = sobol_points(len(h), sizes.point_power)
    terms = [normal_orthant(t * h, cholesky, points, with_slopes) for t in nodes]
    values = np.array([term.values for term in terms])
    slopes = np.array([term.slopes for term in terms])
    slopes[:, 0] *= nodes[:, None]
    return SampledMass(values, slopes)


def _weighted_sum(weights: Array, terms: SampledMass) -> SampledMass:
    """Return the sum of `_normal_terms` over their first axis, with these weights."""
    return SampledMass(weights @ terms.values, np.tensordot(weights, terms.slopes, 1))


def _shortening_error(h: Array, cholesky: Array, law: Spherical, effort: int) -> float:
    """Return the error from shortening the mixing rule, which shows against the full rule."""
    mixing = law.mixing()
    if mixing is None:
        return 0.0
    if effort < 0:
        return math.nan
    sizes = _Sizes.at(effort)
    uniform, normal = sobol_points(len(h), sizes.point_power)
    few = Points(uniform[:, 0, :_SHORTENING_POINTS], normal[:, 0, :_SHORTENING_POINTS])
    full = mixture_on_few_points(h, cholesky, few, mixing)
    short = mixture_on_few_points(h, cholesky, few, shortened(mixing, sizes.mixing_nodes))
    return _SHORTENING_MARGIN * abs(full - short)


def _gradient(slopes: Array, cholesky: Array, ranked: Array) -> Array:
    """Turn `SampledMass.slopes` into the gradient in the limits and the correlations.

    From ``C = L L'``, the lower triangle of ``inv(L) dC inv(L)'``, with its diagonal halved, is
    ``inv(L) dL``. So let B hold the derivatives in L, and let P be the symmetric matrix with the
    lower triangle of ``L' B``. Then ``inv(L)' P inv(L)`` holds those in the correlations.

    The walls return from the order `ranked` to their own.
    """
    m = len(cholesky)
    inverse = linalg.solve_triangular(cholesky, np.eye(m), lower=True)
    lower = np.tril(cholesky.T @ slopes[1:])
    in_corr = inverse.T @ (lower + np.tril(lower, -1).T) @ inverse
    rank = np.argsort(ranked)
    j, k = np.triu_indices(m, 1)
    return np.asarray(np.append(slopes[0, rank], in_corr[rank[j], rank[k]]) / SCRAMBLINGS)
