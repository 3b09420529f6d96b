"""The term ``-log K``, where the normaliser K is the probability of the Box-Cox range.

Each of the m responses whose lambda is not fixed at 0 has a *wall*, where its range ends, at the
distance h_k from the centre. The wall is below the centre if lambda is positive, and above it if
lambda is negative. The law of the standardised responses is symmetric, so with C for their
correlation matrix and s_k for the sign of lambda_k,

    K = P(Z_k < h_k for every k),    where Z has the correlations s_j s_k C_jk,
    h_k = (1 + lambda_k centre_k) / (|lambda_k| scale_k).

That is an orthant probability, which `_probability.orthant` computes with its derivatives in h,
the correlations and the shapes. K does not depend on the location.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bcell._likelihood.parameters.chain_rule import TermDerivatives
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Parameters
from bcell._likelihood.terms.arguments import argument_spans, gradient_blocks, hessian_blocks
from bcell._likelihood.terms.normalizer_interpolation import CovariateSpace, interpolated_log_k
from bcell._likelihood.terms.standardized import wall_distances
from bcell._probability.integral import Integral
from bcell._probability.orthant.dispatch import OrthantRule, is_exact, orthant_probability
from bcell._typing import Array
from bcell.families._varying import law_at

#: The most models whose `_Arguments` are kept, since the cache keeps their layouts alive.
_CACHED_LAYOUTS = 16


def normalizer_term(
    layout: Layout,
    weights: Array | None,
    parameters: Parameters,
    order: int,
    rule: OrthantRule,
    space: CovariateSpace | None = None,
) -> TermDerivatives:
    """Return the term with its derivatives up to `order`. The model must have a wall.

    The distances h play the part of z in `TermDerivatives`. The n rows are covariate patterns,
    each with the total of its cases' `weights`. If their designs lie in a `space` of one or two
    dimensions, log K is interpolated in that.
    """
    m = len(layout.with_walls)
    if m == layout.p:
        responses = None
        walls = wall_distances(parameters, slice(None), order)
    else:
        responses = layout.with_walls
        walls = wall_distances(parameters, responses, order)
    if space is not None and is_exact(m, rule.method):
        integrate = partial(_log_k, layout, order, rule)
        log_k = interpolated_log_k(integrate, space, parameters.coefficients, walls.z, order)
    else:
        log_k = _log_k(layout, order, rule, parameters, walls.z)
    term = TermDerivatives(-log_k.value, responses=responses, error=log_k.error)
    if order == 0:
        return term

    # From here on the rows are on the last axis again.
    gradient = log_k.gradient.T  # (arguments, n)
    hessian = log_k.hessian.T  # (arguments, arguments, n)
    (j, k), spans, places = _arguments(layout)
    # Each of K's arguments is one of the term's times a factor, which is s_j s_k for a correlation.
    if m > 1:
        signs = _signs(layout, parameters)
        factors = np.ones((len(gradient), signs.shape[1]))
        factors[m : m + len(j)] = signs[j] * signs[k]
    else:
        factors = np.ones((len(gradient), 1))
    if places is not None:
        factors = np.where(places[:, None] >= 0, factors[places], 0.0)
        gradient = gradient[places]
        if order == 2:
            hessian = hessian[places[:, None], places]

    weighted_factors = -factors if weights is None else factors * -weights
    term.gradient = gradient_blocks(gradient * weighted_factors, spans)
    if order == 2:
        hessian = hessian * (weighted_factors * factors[:, None])
        term.hessian = hessian_blocks(hessian, spans)
    walls.chain(term)
    return term


def _log_k(
    layout: Layout, order: int, rule: OrthantRule, parameters: Parameters, distances: Array
) -> Integral:
    """Return log K with its n rows first, given the walls' `distances` as (m, n or 1)."""
    with_walls = layout.with_walls
    signed_corr = np.ones((1, 1, 1))
    if len(with_walls) > 1:
        matrices = layout.correlation_matrix(parameters.correlation)
        signs = _signs(layout, parameters)
        # (m, m, n or 1)
        signed_corr = matrices[with_walls[:, None], with_walls] * signs * signs[:, None]
    # The result needs a row for each pattern, even if those differ only in correlations that K
    # does not depend on, as with a single wall.
    n = max(distances.shape[1], parameters.correlation.shape[1], parameters.shape.shape[1])
    if distances.shape[1] < n:
        distances = distances.repeat(n, axis=1)
    # A matrix that all rows share is passed without an axis of rows, which is faster.
    corr = signed_corr[:, :, 0] if signed_corr.shape[2] == 1 else signed_corr.transpose(2, 0, 1)
    law = law_at(layout.family, layout.p, parameters.shape)
    return orthant_probability(distances.T, corr, law, order, rule).log()


def _signs(layout: Layout, parameters: Parameters) -> Array:
    """Return the sign of each wall's lambda, as (m, n), or as (m, 1) if all rows agree."""
    signs = np.where(parameters.lmbda[layout.with_walls] < 0, -1.0, 1.0)
    if signs.shape[1] > 1 and (signs == signs[:, :1]).all():
        return signs[:, :1]
    return signs


class _Arguments(NamedTuple):
    """How the term's arguments stand to those of K.

    Both are the distances h, then correlations, then the estimated shapes. K has the correlation of
    every two walls. The term has the model's estimated ones, unless there is only one wall.
    """

    wall_pairs: tuple[Array, Array]  #: the two walls of each of K's correlations
    spans: dict[str, slice]  #: of the term's arguments, by their kind
    #: Where each of the term's arguments stands among those of K, or None if they are the same. A
    #: correlation with a response that has no wall stands at -1.
    places: Array | None


@lru_cache(maxsize=_CACHED_LAYOUTS)
def _arguments(layout: Layout) -> _Arguments:
    """Return the model's `_Arguments`, which every evaluation needs."""
    m = len(layout.with_walls)
    j, k = np.triu_indices(m, 1)
    correlations = len(layout.pairs[0]) if m > 1 else 0
    spans = argument_spans(m, correlations, len(layout.shapes))
    if correlations == len(j):
        return _Arguments((j, k), spans, None)

    place_of_pair = np.full((layout.p, layout.p), -1)
    place_of_pair[layout.with_walls[j], layout.with_walls[k]] = m + np.arange(len(j))
    places_of_shapes = m + len(j) + np.arange(len(layout.shapes))
    places = np.concatenate([np.arange(m), place_of_pair[layout.pairs], places_of_shapes])
    return _Arguments((j, k), spans, places)
