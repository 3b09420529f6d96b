"""Starting values, by matching quantiles of the residuals of log y."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bcell._likelihood.cases.whitening import moment
from bcell._likelihood.coordinates import correlation_intercepts, shape_intercepts
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell.families.base import Family

#: The quantiles that are matched.
_LEVELS = np.array([0.1, 0.5, 0.9])
#: Where a family's CDF is tabulated, as the arcsinh of z.
_GRID = np.linspace(-14, 14, 225)
#: A start puts no case much further out than this chance allows: Newton's method is slow to leave
#: one at which some case is all but impossible.
_RARE = 1e-9
#: The largest kappa that skewness alone suggests, and the largest that a fixed lambda is given.
_MOST_SKEWED, _MOST_FIXED = 0.5, 0.95
#: Widening the scale by this much at a time brings the furthest case within reach.
_WIDER = 1.4


@lru_cache(maxsize=64)
def _table(family: Family, dim: int) -> tuple[Array, float, float]:
    """Return one coordinate's CDF on the grid, a radius seldom passed, and their log unit."""
    law, log_scale = family.law(dim), float(family.log_scale(dim, *family.values))
    unit = math.exp(log_scale)
    reach = min(float(law.radial_isf(np.array([_RARE]))[0]) / unit, 1e100)
    return law.cdf(unit * np.sinh(_GRID)), reach, log_scale


def _quantiles(residuals: Array, weights: Array | None) -> Array:
    if weights is None:
        ranks = (_LEVELS * residuals.shape[1]).astype(int)
        return np.asarray(np.sort(residuals, axis=1)[:, ranks])
    order = np.argsort(residuals, axis=1)
    below = _LEVELS * weights.sum()
    ranks = [np.searchsorted(np.cumsum(weights[row]), below, side="right") for row in order]
    return np.take_along_axis(residuals, np.take_along_axis(order, np.array(ranks), 1), 1)


def _expected(kappa: Array, shifted: Array, cdf: Array) -> Array:
    """Return the quantiles of ``log(y / nu) / s``, each truncated by its own wall alone."""
    size = np.maximum(np.abs(kappa), 1e-9)[:, None]
    shift = shifted[:, None] * size
    cut = np.interp(np.arcsinh(shift - 1 / size), _GRID, cdf, left=0)
    z = np.sinh(np.interp(cut + _LEVELS * (1 - cut), cdf, _GRID))
    x = np.log1p(np.maximum(size * (z - shift), -1 + 1e-9)) / size
    return np.asarray(np.where(kappa[:, None] < 0, -x[:, ::-1], x))


def shape_starts(layout: Layout) -> list[tuple[float, ...]]:
    """Return the shapes to start from, the usual one first."""
    count = max((len(shape.starts) for shape in layout.shapes), default=1)
    return [
        tuple(shape.starts[min(i, len(shape.starts) - 1)] for shape in layout.shapes)
        for i in range(count)
    ]


def _zero_model(objective: Objective, fit: Array | None = None) -> Array:
    """Return coefficients that are 0, but for a fit's zero model or else the shares of zeros."""
    layout, cases, out = objective.layout, objective.cases, np.zeros(objective.layout.size)
    for k in layout.hurdles if cases.zeros is not None else ():
        at, signs = layout.index["zero"][k], np.asarray(cases.zeros)[k]
        zero, positive = np.average([signs > 0, signs < 0], 1, cases.weights) + 0.5 / cases.total
        out[at[0]] = math.log(zero / positive)
        if fit is not None:
            out[at] = layout.expand(fit)[at]
    return out


class Starts:
    """Starting points with the slopes of least squares, or those of mu and the scale in a fit.

    The responses that are marked `afresh` go back to least squares and a constant scale.
    """

    def __init__(
        self, objective: Objective, fit: Array | None = None, afresh: Array | None = None
    ) -> None:
        self.objective = objective
        layout, cases = objective.layout, objective.cases
        self.beta, self.gamma = cases.least_squares, np.zeros(layout.index["scale"][:, 1:].shape)
        if fit is not None:
            own, kept = layout.expand(fit), np.ones(layout.p, bool) if afresh is None else ~afresh
            self.beta = np.where(kept[:, None], own[layout.index["mu"]], self.beta)
            self.gamma = own[layout.index["scale"][:, 1:]] * kept[:, None]
        self.zero_model = _zero_model(objective, fit)
        self.residuals = cases.residuals(self.beta)
        self.quantiles = _quantiles(self.residuals, cases.weights)
        low, middle, high = self.quantiles.T
        # Ties can close up the quantiles, but never the mean deviation.
        deviation = np.average(np.abs(self.residuals - middle[:, None]), 1, cases.weights)
        self.range = np.where(high - low > 1e-3 * deviation, high - low, deviation) + 1e-150
        # For a small kappa, the residual over s is about z - kappa z**2 / 2.
        skew = np.clip(-1.4 * (low + high - 2 * middle) / self.range, -_MOST_SKEWED, _MOST_SKEWED)
        self.kappa = skew if fit is None else objective.kappa(fit)

    def matched(self, shapes: Sequence[float], kappa: Array | None = None) -> Array:
        """Return a start with these shapes and, where lambda is free, this kappa."""
        layout, cases = self.objective.layout, self.objective.cases
        cdf, reach, log_scale = _table(layout.family_with(shapes), layout.p)
        shifted, fixed = cases.has_constant, np.where(layout.estimated, 0, layout.lmbda)
        chosen = self.kappa if kappa is None else kappa
        s, kappa = self.range / 3, chosen
        for _ in range(3 if fixed.any() else 1):
            kappa = np.where(
                layout.estimated, chosen, np.clip(fixed * s, -_MOST_FIXED, _MOST_FIXED)
            )
            expected = _expected(kappa, shifted, cdf)
            s = self.range / (expected[:, 2] - expected[:, 0])
        shift = shifted * (self.quantiles[:, 1] - s * expected[:, 1])

        damp = np.ones(1)
        if self.gamma.size:
            damp = np.exp(-(self.gamma[:, None] @ cases.designs["scale"][:, 1:])[:, 0])
        for _ in range(60):
            kappa = np.where(layout.estimated, chosen, fixed * s)
            column = np.where(kappa == 0, 1e-100, kappa)[:, None]
            power = np.minimum((self.residuals - shift[:, None]) * (column / s[:, None]), 200)
            z = (np.expm1(power) / column + shifted[:, None] * column) * damp
            furthest = np.abs(z).max(axis=1) / reach
            if not (far := furthest > 1.3).any():
                break
            wider = far & (layout.estimated | (np.abs(kappa) < 0.7) | ~shifted)
            s = np.where(wider, _WIDER * s, s)
            # With lambda fixed and kappa near its limit, only a move of nu can shrink z.
            shift = shift + np.where(far & ~wider, np.log(furthest + 1e-300), 0) * s * np.sign(
                kappa
            )

        lmbda, at = np.where(layout.estimated, kappa / s, fixed), layout.intercepts
        s = s / np.where(shifted, np.maximum(np.abs(lmbda * s), 1), 1)
        coefficients = self.zero_model.copy()
        coefficients[layout.index["mu"]] = self.beta + shift[:, None] * cases.ones
        coefficients[layout.index["scale"]] = np.column_stack([np.log(s) - log_scale, self.gamma])
        coefficients[at["lmbda"]], coefficients[at["centre"]] = lmbda, -lmbda * s * s * shifted
        coefficients[at["shape"]] = shape_intercepts(layout, shapes)
        if len(at["correlation"]):
            matrix = _correlation(z, cases.weights, reach)
            coefficients[at["correlation"]] = correlation_intercepts(layout, matrix)
        return self.objective.coordinates.of(coefficients)

    def holding(self, k: int, kappa: float) -> Array:
        """Return a start with the usual shapes and this kappa for one response.

        If its lambda is fixed, the scale is set to give that kappa.
        """
        objective, layout = self.objective, self.objective.layout
        own = np.where(np.arange(layout.p) == k, kappa, self.kappa)
        x = self.matched(shape_starts(layout)[0], own)
        if not layout.estimated[k]:
            x[objective.coordinates.truncating[k]] = math.log(kappa / layout.lmbda[k])
        return np.asarray(np.clip(x, objective.lower, objective.upper))


def _correlation(z: Array, weights: Array | None, reach: float) -> Array:
    """Return a correlation matrix that outliers neither sway nor fall far outside."""
    # Shrinking whole cases keeps their directions, and so any near-perfect relation.
    shrunk = z / np.sqrt(1 + np.einsum("kn,kn->n", z, z) / (4 * len(z)))
    shrunk -= np.average(shrunk, 1, weights)[:, None]
    gram = moment(shrunk, shrunk, weights) + 1e-300 * np.eye(len(z))
    sd = np.sqrt(gram.diagonal())
    corr = gram / sd / sd[:, None]
    for share in (1e-9, 1e-4, 1e-3, 1e-2, 0.1, 0.5):
        mixed = (1 - share) * corr + share * np.eye(len(z))
        if np.einsum("kn,kn->n", z, np.linalg.inv(mixed) @ z).max() < (2 * reach) ** 2:
            break
    return np.asarray(mixed)


def usual_start(objective: Objective) -> Array:
    """Return the start that every search tries."""
    layout, cases = objective.layout, objective.cases
    if layout.walls.size or layout.shapes or layout.family.law(1).student_df != math.inf:
        return Starts(objective).matched(shape_starts(layout)[0])
    # The log-normal model starts at least squares, which is often its exact maximum.
    coefficients, residuals = _zero_model(objective), cases.residuals(cases.least_squares)
    cov, at = moment(residuals, residuals, cases.weights), layout.intercepts
    sd = np.sqrt(cov.diagonal())
    coefficients[layout.index["mu"]], coefficients[at["scale"]] = cases.least_squares, np.log(sd)
    coefficients[at["correlation"]] = correlation_intercepts(layout, cov / sd / sd[:, None])
    return objective.coordinates.of(coefficients)
