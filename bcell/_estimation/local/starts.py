"""Starting values, by matching three quantiles of the residuals of log y.

Each response y is treated alone. Let log nu be the linear predictor "mu", r = log(y / nu) the
residual, and s the typical size of its Box–Cox transform. ``kappa = lambda s`` is the strength of
the truncation. In the optimiser's form of the model

    z = (exp(kappa r / s) - 1) / kappa + c kappa,    r / s = log(1 + kappa (z - c kappa)) / kappa,

where z has the family's law in units of its typical size, truncated to keep that logarithm's
argument positive. c is 1 if the covariates of mu span a constant, and otherwise 0.

Given kappa and the family's shapes, the quantiles of r / s are thus known. Then s is chosen to
match the distance between the 10% and 90% quantiles of the residuals, and the constant of log nu to
match their median. Arrays have a row, or an entry, for each of the p responses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bcell._likelihood.cases.least_squares import moment
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.intercepts import correlation_intercepts, shape_intercepts
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell.families.base import Family

#: The probabilities of the quantiles that are matched.
_PROBABILITIES = np.array([0.1, 0.5, 0.9])
#: Where a family's CDF is tabulated, as the arcsinh of z.
_ARCSINH_GRID = np.linspace(-14, 14, 225)
#: The quantiles of z span about this much, which gives the first guess at s.
_USUAL_RANGE = 3
#: With a fixed lambda, kappa depends on s. So many rounds bring the two into line.
_FIXED_LAMBDA_ROUNDS = 3
#: Ties have closed up the quantiles if they span less than this share of the mean deviation.
_CLOSED_UP = 1e-3

#: About 2 over the 90% quantile of z, which turns the quantiles' skewness into kappa.
_SKEWNESS_TO_KAPPA = 1.4
#: The largest kappa that skewness alone suggests, and the largest that a fixed lambda is given.
_MOST_KAPPA_FROM_SKEWNESS = 0.5
_MOST_KAPPA_IF_FIXED = 0.95

#: A start puts no case much further out than this chance allows: Newton's method is slow to leave
#: one at which some case is all but impossible. The radius with that chance is called the *reach*.
_RARE = 1e-9
#: A case may be this many times the reach from the centre in one response.
_MOST_REACHES = 1.3
#: The same for its Mahalanobis distance in all the responses together.
_MOST_REACHES_JOINTLY = 2
#: Widening the scale by this factor, at most so many times, brings the furthest case within reach.
_WIDENING = 1.4
_MOST_WIDENINGS = 60
#: With lambda fixed and a larger kappa, which is near its limit, only a move of nu can shrink z.
_KAPPA_NEAR_LIMIT = 0.7
#: The shares of the identity that are mixed into the correlation matrix, in turn, until every case
#: is within reach.
_IDENTITY_SHARES = (1e-9, 1e-4, 1e-3, 1e-2, 0.1, 0.5)

#: Guards against overflow: the largest reach, and the largest exponent in z.
_LARGEST_REACH = 1e100
_LARGEST_EXPONENT = 200
#: In the formula for r / s, the least size of kappa and the least argument of the logarithm.
_LEAST_ARGUMENT = 1e-9
#: The kappa that stands for 0 in the formula for z.
_TINY_KAPPA = 1e-100
#: Keeps the range of the residuals, which is a divisor, from 0.
_TINY_RANGE = 1e-150
#: Keeps any other divisor, or the argument of a logarithm, from 0.
_TINY = 1e-300


def usual_start(objective: Objective) -> Array:
    """Return the start that every search tries, in the optimiser's coordinates.

    It matches quantiles, unless the family is the normal one and every lambda is fixed at 0.
    """
    layout = objective.layout
    if layout.with_walls.size or layout.shapes or layout.family.law(1).student_df != math.inf:
        return Starts(objective).matched(shape_starts(layout)[0])
    return _log_normal_start(objective)


def _log_normal_start(objective: Objective) -> Array:
    """Return the least-squares fit of log y, which is often the log-normal model's maximum."""
    layout = objective.layout
    cases = objective.cases
    residuals = cases.residuals(cases.least_squares)
    covariance = moment(residuals, residuals, cases.weights)
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / sd / sd[:, None]

    coefficients = _zero_model_start(objective)
    coefficients[layout.index["mu"]] = cases.least_squares
    coefficients[layout.intercepts["scale"]] = np.log(sd)
    coefficients[layout.intercepts["correlation"]] = correlation_intercepts(layout, correlation)
    return objective.coordinates.from_coefficients(coefficients)


def shape_starts(layout: Layout) -> list[tuple[float, ...]]:
    """Return the values of the estimated shapes to start from, the usual ones first.

    A shape with fewer starts than another repeats its last.
    """
    count = max((len(shape.starts) for shape in layout.shapes), default=1)
    return [
        tuple(shape.starts[min(i, len(shape.starts) - 1)] for shape in layout.shapes)
        for i in range(count)
    ]


def heavier_shapes(layout: Layout) -> tuple[float, ...]:
    """Return the second of the `shape_starts`, which has heavier tails, or else the only one."""
    starts = shape_starts(layout)
    return starts[1] if len(starts) > 1 else starts[0]


class Starts:
    """Starting values that share their slopes, and differ in kappa and in the family's shapes.

    Parameters
    ----------
    fit
        A point whose coefficients of mu, slopes of the scale, zero model and kappa are kept.
        Without one, mu comes from least squares, the scale is constant, and kappa comes from the
        skewness of the residuals.
    afresh
        (p,), true for the responses that go back to least squares and a constant scale.
    """

    def __init__(
        self, objective: Objective, fit: Array | None = None, afresh: Array | None = None
    ) -> None:
        self._objective = objective
        layout = objective.layout
        cases = objective.cases
        scale_slope_index = layout.index["scale"][:, 1:]
        self._beta = cases.least_squares
        self._scale_slopes = np.zeros(scale_slope_index.shape)
        if fit is not None:
            fitted = layout.full_vector(fit)
            kept = np.ones(layout.p, bool) if afresh is None else ~afresh
            self._beta = np.where(kept[:, None], fitted[layout.index["mu"]], self._beta)
            self._scale_slopes = fitted[scale_slope_index] * kept[:, None]
        self._zero_model = _zero_model_start(objective, fit)

        self._residuals = cases.residuals(self._beta)  # (p, n)
        low, self._median, high = _sample_quantiles(self._residuals, cases.weights).T
        # Ties can close up the quantiles, but never the mean deviation.
        deviation = np.average(np.abs(self._residuals - self._median[:, None]), 1, cases.weights)
        is_open = high - low > _CLOSED_UP * deviation
        self._range = np.where(is_open, high - low, deviation) + _TINY_RANGE

        #: Each response's kappa, unless another is asked for.
        self.kappa: Array
        if fit is None:
            # For a small kappa, r / s is about z - kappa z**2 / 2. With t the 90% quantile of z,
            # the asymmetry is then -kappa t**2 s, and the range is 2 t s.
            asymmetry = low + high - 2 * self._median
            kappa = -_SKEWNESS_TO_KAPPA * asymmetry / self._range
            self.kappa = np.clip(kappa, -_MOST_KAPPA_FROM_SKEWNESS, _MOST_KAPPA_FROM_SKEWNESS)
        else:
            self.kappa = objective.kappa(fit)

    def matched(self, shapes: Sequence[float], kappa: Array | None = None) -> Array:
        """Return a start x with these shapes and, where lambda is free, this (p,) `kappa`."""
        layout = self._objective.layout
        cases = self._objective.cases
        if kappa is None:
            kappa = self.kappa
        table = _tabulate(layout.family_with(shapes), layout.p)
        fixed_lmbda = np.where(layout.lmbda_is_free, 0, layout.lmbda)
        shift, s = self._match_quantiles(kappa, fixed_lmbda, table.cdf)
        shift, s, z = self._bring_within_reach(kappa, fixed_lmbda, shift, s, table.reach)

        lmbda = np.where(layout.lmbda_is_free, kappa / s, fixed_lmbda)
        # Where c is 1, kappa may not pass its bound of 1.
        s = s / np.where(cases.has_constant, np.maximum(np.abs(lmbda * s), 1), 1)
        log_scale = np.log(s) - table.log_typical_size

        intercepts = layout.intercepts
        coefficients = self._zero_model.copy()
        coefficients[layout.index["mu"]] = self._beta + shift[:, None] * cases.white_constants
        coefficients[layout.index["scale"]] = np.column_stack([log_scale, self._scale_slopes])
        coefficients[intercepts["lmbda"]] = lmbda
        coefficients[intercepts["centre"]] = -lmbda * s * s * cases.has_constant
        coefficients[intercepts["shape"]] = shape_intercepts(layout, shapes)
        if len(intercepts["correlation"]):
            correlation = _robust_correlation(z, cases.weights, table.reach)
            coefficients[intercepts["correlation"]] = correlation_intercepts(layout, correlation)
        return self._objective.coordinates.from_coefficients(coefficients)

    def with_kappa(self, response: int, kappa: float) -> Array:
        """Return a start with the usual shapes and this kappa for one response.

        If its lambda is fixed, the scale is set to give that kappa.
        """
        objective = self._objective
        layout = objective.layout
        kappas = self.kappa.copy()
        kappas[response] = kappa
        x = self.matched(shape_starts(layout)[0], kappas)
        if not layout.lmbda_is_free[response]:
            log_s = math.log(kappa / layout.lmbda[response])
            x[objective.coordinates.wall_coordinate[response]] = log_s
        return np.asarray(np.clip(x, objective.lower, objective.upper))

    def _match_quantiles(
        self, free_kappa: Array, fixed_lmbda: Array, cdf: Array
    ) -> tuple[Array, Array]:
        """Return the shift of log nu, and the s, that match the residuals' median and range.

        With q_10, q_50 and q_90 the quantiles of r / s, they are

            s = range / (q_90 - q_10),    shift = c (median - s q_50).

        A response's kappa is its `free_kappa` if its lambda is estimated, and otherwise s times its
        `fixed_lmbda`. `cdf` is that of z on `_ARCSINH_GRID`.
        """
        estimated = self._objective.layout.lmbda_is_free
        has_constant = self._objective.cases.has_constant
        s = self._range / _USUAL_RANGE
        rounds = _FIXED_LAMBDA_ROUNDS if fixed_lmbda.any() else 1
        for _ in range(rounds):
            fixed_kappa = np.clip(fixed_lmbda * s, -_MOST_KAPPA_IF_FIXED, _MOST_KAPPA_IF_FIXED)
            kappa = np.where(estimated, free_kappa, fixed_kappa)
            quantiles = _model_quantiles(kappa, has_constant, cdf)
            s = self._range / (quantiles[:, 2] - quantiles[:, 0])
        shift = has_constant * (self._median - s * quantiles[:, 1])
        return shift, s

    def _bring_within_reach(
        self, free_kappa: Array, fixed_lmbda: Array, shift: Array, s: Array, reach: float
    ) -> tuple[Array, Array, Array]:
        """Widen s, or else shift log nu, until no case has a z far beyond `reach`.

        Return the shift and s, with the cases' z as (p, n).
        """
        estimated = self._objective.layout.lmbda_is_free
        cases = self._objective.cases
        relative_precision = np.ones(1)
        if self._scale_slopes.size:
            log_relative_scale = self._scale_slopes[:, None] @ cases.designs["scale"][:, 1:]
            relative_precision = np.exp(-log_relative_scale[:, 0])  # (p, n)

        for _ in range(_MOST_WIDENINGS):
            kappa = np.where(estimated, free_kappa, fixed_lmbda * s)
            z = self._standardized(kappa, shift, s) * relative_precision
            reaches = np.abs(z).max(axis=1) / reach
            too_far = reaches > _MOST_REACHES
            if not too_far.any():
                break
            may_widen = estimated | (np.abs(kappa) < _KAPPA_NEAR_LIMIT) | ~cases.has_constant
            s = np.where(too_far & may_widen, _WIDENING * s, s)
            log_excess = np.where(too_far & ~may_widen, np.log(reaches + _TINY), 0)
            shift = shift + log_excess * s * np.sign(kappa)
        return shift, s, z

    def _standardized(self, kappa: Array, shift: Array, s: Array) -> Array:
        """Return each case's z at a constant scale, as (p, n)."""
        c = self._objective.cases.has_constant[:, None]
        kappa = np.where(kappa == 0, _TINY_KAPPA, kappa)[:, None]
        exponent = (self._residuals - shift[:, None]) * (kappa / s[:, None])
        exponent = np.minimum(exponent, _LARGEST_EXPONENT)
        return np.asarray(np.expm1(exponent) / kappa + c * kappa)


class _FamilyTable(NamedTuple):
    """What the starts need of a family whose shapes are set."""

    cdf: Array  #: of one coordinate of z, on `_ARCSINH_GRID`
    reach: float  #: the radius that z passes with the chance `_RARE`
    log_typical_size: float  #: of the unit in which z is measured


@lru_cache(maxsize=64)
def _tabulate(family: Family, dim: int) -> _FamilyTable:
    law = family.law(dim)
    log_typical_size = float(family.log_scale(dim, *family.values))
    typical_size = math.exp(log_typical_size)
    reach = float(law.radial_isf(np.array([_RARE]))[0]) / typical_size
    cdf = law.cdf(typical_size * np.sinh(_ARCSINH_GRID))
    return _FamilyTable(cdf, min(reach, _LARGEST_REACH), log_typical_size)


def _sample_quantiles(residuals: Array, weights: Array | None) -> Array:
    """Return the three quantiles of each row of the (p, n) residuals, as (p, 3)."""
    if weights is None:
        ranks = (_PROBABILITIES * residuals.shape[1]).astype(int)
        return np.asarray(np.sort(residuals, axis=1)[:, ranks])
    weight_below = _PROBABILITIES * weights.sum()
    quantiles = np.empty((len(residuals), len(_PROBABILITIES)))
    for k, order in enumerate(np.argsort(residuals, axis=1)):
        ranks = np.searchsorted(np.cumsum(weights[order]), weight_below, side="right")
        quantiles[k] = residuals[k, order[ranks]]
    return quantiles


def _model_quantiles(kappa: Array, has_constant: Array, cdf: Array) -> Array:
    """Return the three quantiles of r / s, as (p, 3), with each response truncated alone.

    For a positive kappa, z is truncated below at ``c kappa - 1 / kappa``. With F the CDF and F0
    its value there, the q-quantile of z is ``F^-1(F0 + q (1 - F0))``. A negative kappa gives the
    mirror image.
    """
    size = np.maximum(np.abs(kappa), _LEAST_ARGUMENT)[:, None]
    offset = has_constant[:, None] * size
    mass_cut = np.interp(np.arcsinh(offset - 1 / size), _ARCSINH_GRID, cdf, left=0)
    probabilities = mass_cut + _PROBABILITIES * (1 - mass_cut)
    z = np.sinh(np.interp(probabilities, cdf, _ARCSINH_GRID))
    quantiles = np.log1p(np.maximum(size * (z - offset), -1 + _LEAST_ARGUMENT)) / size
    return np.asarray(np.where(kappa[:, None] < 0, -quantiles[:, ::-1], quantiles))


def _zero_model_start(objective: Objective, fit: Array | None = None) -> Array:
    """Return a vector of all the coefficients, which is 0 except in the model of the zeros.

    That has the coefficients of `fit`, or else the empirical log odds of a zero as its intercept,
    with half a case added to each count.
    """
    layout = objective.layout
    cases = objective.cases
    coefficients = np.zeros(layout.size)
    if cases.zero_signs is None:
        return coefficients
    for k in layout.zero_models:
        index = layout.index["zero"][k]
        if fit is not None:
            coefficients[index] = layout.full_vector(fit)[index]
            continue
        is_zero = cases.zero_signs[k] > 0
        is_positive = cases.zero_signs[k] < 0
        shares = np.average([is_zero, is_positive], 1, cases.weights) + 0.5 / cases.total_weight
        coefficients[index[0]] = math.log(shares[0] / shares[1])
    return coefficients


def _robust_correlation(z: Array, weights: Array | None, reach: float) -> Array:
    """Return a correlation matrix of the (p, n) z that outliers neither sway nor fall far outside.

    It is that of ``z / sqrt(1 + z'z / (4 p))``, mixed with as little of the identity as keeps every
    case's Mahalanobis distance within a few times `reach`.
    """
    p = len(z)
    identity = np.eye(p)
    # Shrinking whole cases keeps their directions, and so any near-perfect relation.
    shrunk = z / np.sqrt(1 + np.einsum("kn,kn->n", z, z) / (4 * p))
    shrunk -= np.average(shrunk, 1, weights)[:, None]
    covariance = moment(shrunk, shrunk, weights) + _TINY * identity
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / sd / sd[:, None]
    for share in _IDENTITY_SHARES:
        mixed = (1 - share) * correlation + share * identity
        furthest_squared = np.einsum("kn,kn->n", z, np.linalg.inv(mixed) @ z).max()
        if furthest_squared < (_MOST_REACHES_JOINTLY * reach) ** 2:
            break
    return np.asarray(mixed)
