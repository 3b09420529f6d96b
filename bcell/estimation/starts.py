"""Starting values, by matching quantiles of the residuals of log y."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import moment
from bcell.estimation.layout import Layout
from bcell.estimation.point import standard_law
from bcell.estimation.working import Objective, to_core
from bcell.families.base import Family

_LEVELS = np.array([0.1, 0.5, 0.9])
_GRID = np.linspace(-14, 14, 225)


@lru_cache(maxsize=64)
def _table(family: Family, dim: int) -> tuple[Array, float]:
    """Return one coordinate's CDF at ``sinh(_GRID)``, and a radius that cases seldom pass."""
    law = standard_law(family, dim)
    return law.cdf(np.sinh(_GRID)), min(float(law.radial_isf(np.array([1e-9]))[0]), 1e100)


def _quantiles(residuals: Array, weights: Array | None) -> Array:
    if weights is None:
        ranks = (_LEVELS * residuals.shape[1]).astype(int)
        return np.asarray(np.sort(residuals, axis=1)[:, ranks])
    order = np.argsort(residuals, axis=1)
    below = _LEVELS * weights.sum()
    ranks = [np.searchsorted(np.cumsum(weights[row]), below, side="right") for row in order]
    return np.take_along_axis(residuals, np.take_along_axis(order, np.array(ranks), 1), 1)


def _expected(kappa: Array, gauge: Array, cdf: Array) -> Array:
    """Return the quantiles of ``x``, taking each response as truncated by its own wall alone."""
    size = np.maximum(np.abs(kappa), 1e-9)[:, None]
    shift = gauge[:, None] * size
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


class Starts:
    """Starting points that share the slopes of least squares, or those of a fit.

    The responses that are marked `afresh` go back to least squares and a constant dispersion.
    """

    def __init__(
        self, objective: Objective, fit: Array | None = None, afresh: Array | None = None
    ) -> None:
        self.objective = objective
        layout, cases = objective.layout, objective.cases
        if fit is None:
            self.core = np.zeros(layout.size)
            self.core[layout.beta] = cases.least_squares
        else:
            self.core = to_core(layout, fit)
        if afresh is not None:
            self.core[layout.beta[afresh]] = cases.least_squares[afresh]
            self.core[layout.gamma[afresh]] = 0
        self.residuals = cases.residuals(self.core[layout.beta])
        self.quantiles = _quantiles(self.residuals, cases.weights)
        low, middle, high = self.quantiles.T
        # Ties can close up the quantiles, but never the mean deviation.
        deviation = np.average(np.abs(self.residuals - middle[:, None]), 1, cases.weights)
        self.range = np.where(high - low > 1e-3 * deviation, high - low, deviation) + 1e-150
        # For a small kappa, x is about z - kappa z**2 / 2.
        skew = np.clip(-1.4 * (low + high - 2 * middle) / self.range, -0.5, 0.5)
        self.kappa = skew if fit is None else self.core[layout.kappa]

    def matched(self, shapes: Sequence[float], kappa: Array | None = None) -> Array:
        """Return a working vector with these shapes and, where lambda is free, this kappa."""
        objective, layout = self.objective, self.objective.layout
        cdf, reach = _table(layout.family_with(shapes), layout.p)
        gauge, fixed = objective.gauge, np.nan_to_num(layout.lmbda)
        chosen = self.kappa if kappa is None else kappa
        s = self.range / 3
        for _ in range(3 if fixed.any() else 1):
            kappa = np.where(layout.estimated, chosen, np.clip(fixed * s, -0.95, 0.95))
            expected = _expected(kappa, gauge, cdf)
            s = self.range / (expected[:, 2] - expected[:, 0])
        shift = gauge * (self.quantiles[:, 1] - s * expected[:, 1])

        core = self.core.copy()
        core[layout.beta] += shift[:, None] * objective.cases.ones
        core[layout.shape] = layout.working_shapes(shapes)
        centred = self.residuals - shift[:, None]
        damp = np.exp(-core[layout.gamma] @ objective.cases.z) if layout.slopes else 1.0
        # Newton's method is slow to leave a start at which some case is all but impossible.
        for _ in range(60):
            kappa = np.where(layout.estimated, chosen, fixed * s)
            column = np.where(kappa == 0, 1e-100, kappa)[:, None]
            z = np.expm1(np.minimum(centred * (column / s[:, None]), 200)) / column
            z = (z + gauge[:, None] * column) * damp
            far = np.abs(z).max(axis=1) > 1.3 * reach
            if not far.any():
                break
            wider = far & (layout.estimated | (np.abs(kappa) < 0.7) | (gauge == 0))
            s = np.where(wider, 1.4 * s, s)
            # With lambda fixed and kappa near its limit, only a move of nu can shrink z.
            move = np.where(far & ~wider, np.log(np.abs(z).max(axis=1) / reach + 1e-300), 0)
            move *= s * np.sign(kappa)
            centred = centred - move[:, None]
            core[layout.beta] += move[:, None] * objective.cases.ones
        core[layout.kappa], core[layout.rho] = kappa, np.log(s)
        if layout.corr.size:
            core[layout.corr] = _correlation(z, objective.cases.weights, reach)[layout.pairs]
        return objective.pack(core)

    def holding(self, k: int, kappa: float) -> Array:
        """Return a start with the usual shapes and this kappa for one response.

        If its lambda is fixed, the scale is set to give that kappa.
        """
        layout = self.objective.layout
        x = self.matched(
            shape_starts(layout)[0], np.where(np.arange(layout.p) == k, kappa, self.kappa)
        )
        if not layout.estimated[k]:
            x[self.objective.truncating[k]] = math.log(kappa / layout.lmbda[k])
        return np.asarray(np.clip(x, self.objective.lower, self.objective.upper))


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
    core, residuals = np.zeros(layout.size), cases.residuals(cases.least_squares)
    cov = moment(residuals, residuals, cases.weights)
    sd = np.sqrt(cov.diagonal())
    core[layout.beta], core[layout.rho] = cases.least_squares, np.log(sd)
    core[layout.corr] = (cov / sd / sd[:, None])[layout.pairs][: layout.corr.size]
    return objective.pack(core)
