"""The term ``-log K``, where K is the probability of the transformation's range."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Derivatives, Parameters, Predictors
from bcell._likelihood.terms.standardized import walls
from bcell._probability.orthant.dispatch import is_exact
from bcell._probability.orthant.log_mass import LogMass, Rule, log_mass
from bcell._typing import Array
from bcell._util.interpolation import interpolated
from bcell.families._varying import law_at

#: Beyond about this distance a wall's derivatives are interpolated in its reciprocal. An error
#: in those for the distance itself would be magnified without end as lambda nears 0.
_FAR = 10.0
#: From this many rows on, interpolating K between them saves time: for several walls, and for one.
_MANY, _VERY_MANY = 60, 2000
#: Derivatives in the shapes are differences, whose rounding error no polynomial can follow.
_ROUGH = 0.01
#: Columns of white designs that are collinear are so to this.
_ROUNDING = 1e-11


class Space(NamedTuple):
    """Rows whose parameters are a smooth function of one or two covariates."""

    covariates: Array  #: (n, 1 or 2)
    predictors: Callable[[Array], Predictors]  #: at other values of the covariates


def covariate_space(predictors: Predictors) -> Space | None:
    """Return the space of many rows, if it is small enough to interpolate in."""
    designs, least = predictors.designs, _MANY if predictors.layout.p > 1 else _VERY_MANY
    if not designs or "levels" in designs or next(iter(designs.values())).shape[2] < least:
        return None
    columns = np.vstack([design.reshape(-1, design.shape[2]) for design in designs.values()])
    mean = columns.mean(axis=1, keepdims=True)
    columns -= mean
    axes = np.linalg.eigh(columns @ columns.T)[1][:, ::-1]
    ends = np.cumsum([design[..., 0].size for design in designs.values()])

    def at(covariates: Array) -> Predictors:
        parts = np.split(mean + axes[:, : covariates.shape[1]] @ covariates.T, ends[:-1])
        pairs = zip(designs.items(), parts, strict=True)
        own = {name: part.reshape(*design.shape[:2], -1) for (name, design), part in pairs}
        return Predictors(predictors.layout, own)

    for rank in (1, 2):
        covariates = columns.T @ axes[:, :rank]
        if np.abs(columns - axes[:, :rank] @ covariates.T).max() < _ROUNDING:
            return Space(covariates, at)
    return None


class _Arguments(NamedTuple):
    """The arguments of K, which are the walls, their correlations and the estimated shapes."""

    pairs: tuple[Array, Array]  #: of walls
    spans: dict[str, slice]  #: of each predictor among the term's own arguments
    #: Where each of the term's arguments stands among those of K, unless they are the same. A
    #: correlation with a response that has no wall stands at -1.
    places: Array | None


@lru_cache(maxsize=16)
def _arguments(layout: Layout) -> _Arguments:
    m, pairs = len(layout.walls), np.triu_indices(len(layout.walls), 1)
    count, size = len(layout.pairs[0]) * (m > 1), m + len(pairs[0])
    spans = {"z": slice(m)} | ({"correlation": slice(m, m + count)} if count else {})
    spans |= {"shape": slice(m + count, None)} if layout.shapes else {}
    if m + count == size:
        return _Arguments(pairs, spans, None)
    table = np.full((layout.p, layout.p), -1)
    table[layout.walls[pairs[0]], layout.walls[pairs[1]]] = np.arange(m, size)
    places = np.r_[:m, table[layout.pairs], size : size + len(layout.shapes)]
    return _Arguments(pairs, spans, places.astype(int))


def _signs(layout: Layout, parameters: Parameters) -> Array:
    """Return the sign of each wall's lambda, once if all rows agree."""
    sign = np.where(parameters.lmbda[layout.walls] < 0, -1.0, 1.0)
    return sign[:, :1] if sign.shape[1] > 1 and (sign == sign[:, :1]).all() else sign


def _log_mass(
    layout: Layout, parameters: Parameters, limits: Array, order: int, rule: Rule
) -> LogMass:
    """Return log K. Turning every wall to the upper side folds lambda's signs into C."""
    corr = np.ones((1, 1, 1))
    if len(layout.walls) > 1:
        corr, sign = layout.matrix(parameters.correlation), _signs(layout, parameters)
        corr = corr[layout.walls[:, None], layout.walls] * sign * sign[:, None]
    rows = max(limits.shape[1], corr.shape[2], parameters.shape.shape[1])
    if limits.shape[1] < rows:
        limits = limits.repeat(rows, axis=1)
    law = law_at(layout.family, layout.p, parameters.shape)
    return log_mass(limits, corr, law, order, rule)


def _interpolated(
    layout: Layout, space: Space, coefficients: Array, limits: Array, order: int, rule: Rule
) -> LogMass:
    """Return `_log_mass` for many rows, from its values at a few points of their covariates."""
    m, n = len(limits), len(space.covariates)
    size = m * (m + 1) // 2 + len(layout.shapes)

    def stretch(limits: Array, count: int) -> list[Array]:
        factor = np.ones((size, count))
        factor[m * (m + 1) // 2 :] = _ROUGH
        factor[:m] = (1 + np.where(limits < np.inf, limits, 0) / _FAR) ** 2
        return [np.ones(count), np.ones(count), factor, factor * factor[:, None]][: order + 2]

    def flat(covariates: Array) -> Array:
        parameters, count = space.predictors(covariates)(coefficients), len(covariates)
        own = walls(parameters, layout.walls, 0).z
        parts = zip(_log_mass(layout, parameters, own, order, rule), stretch(own, count))  # noqa: B905
        return np.vstack([np.reshape(part * factor, (-1, count)) for part, factor in parts]).T

    # Where lambda crosses 0, K has a kink, and the range of the covariate is split again and again.
    # One wall costs so little that this soon stops paying.
    fewest = _VERY_MANY if layout.p == 1 else 0
    table = np.split(interpolated(flat, space.covariates, fewest).T, [1, 2, 2 + size])
    parts = [part.reshape(by.shape) / by for part, by in zip(table, stretch(limits, n))]  # noqa: B905
    return LogMass(
        parts[0], parts[1], parts[2] if order else None, parts[3] if order == 2 else None
    )


def truncation(
    layout: Layout,
    weights: Array | None,
    parameters: Parameters,
    order: int,
    rule: Rule,
    space: Space | None = None,
) -> Derivatives:
    """Return the term with its derivatives up to `order`. It does not depend on mu."""
    m, responses = len(layout.walls), None if len(layout.walls) == layout.p else layout.walls
    points = walls(parameters, slice(None) if responses is None else responses, order)
    if space is not None and is_exact(m, rule.method):
        mass = _interpolated(layout, space, parameters.coefficients, points.z, order, rule)
    else:
        mass = _log_mass(layout, parameters, points.z, order, rule)
    term = Derivatives(-mass.value, responses=responses, error=mass.error)
    if mass.gradient is None:
        return term

    # The signs that were folded into the correlations come out again.
    (j, k), spans, places = _arguments(layout)
    sign = _signs(layout, parameters) if m > 1 else np.ones((1, 1))
    factor = np.ones((len(mass.gradient), sign.shape[1]))
    factor[m : m + len(j)] = sign[j] * sign[k]
    gradient, hessian = mass.gradient, mass.hessian
    if places is not None:
        factor, gradient = factor[places] * (places >= 0)[:, None], gradient[places]
        hessian = None if hessian is None else hessian[places[:, None], places]
    weighted = -factor if weights is None else factor * -weights
    gradient = gradient * weighted
    term.gradient = {name: gradient[span] for name, span in spans.items()}
    if hessian is not None:
        hessian = hessian * (weighted * factor[:, None])
        both = combinations_with_replacement(spans, 2)
        term.hessian = {(a, b): hessian[spans[a], spans[b]] for a, b in both}
    return points.chain(term)
