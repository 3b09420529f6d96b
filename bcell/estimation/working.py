"""The likelihood in the optimiser's coordinates.

They are the free core coordinates, in the public order, with Fisher's z in place of each
correlation and gauge 1 wherever the covariates span a constant.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import Basis
from bcell.estimation.layout import Layout
from bcell.estimation.likelihood import OUTSIDE, Expansion, Likelihood
from bcell.estimation.limits import CLOSE, LEAST_GAP, in_corner, on_ridge
from bcell.estimation.point import Point

#: So many cases are enough for the order of magnitude of the residuals.
_SPREAD_CASES = 5000
#: From this size of kappa the wall's distance is nearly proportional to kappa's from its bound.
_NEAR_BOUND = 0.8
#: A coordinate of order 1 that was put at a value is within this of it.
_ROUNDING = 1e-12


def gauge_of(basis: Basis) -> Array:
    """Return each response's gauge."""
    return np.array([constant is not None for constant in basis.constant], dtype=float)


def to_core(layout: Layout, working: Array) -> Array:
    """Map working coordinates to core ones."""
    core = layout.expand(working)
    core[layout.corr] = np.tanh(core[layout.corr])
    fixed = ~layout.estimated
    if fixed.any():
        core[layout.kappa[fixed]] = layout.lmbda[fixed] * np.exp(core[layout.rho[fixed]])
    return core


def bounds(layout: Layout, gauge: Array) -> tuple[Array, Array]:
    """Return the box of the working coordinates, in core positions."""
    lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    lower[layout.kappa[gauge > 0]], upper[layout.kappa[gauge > 0]] = -1, 1
    for k in np.flatnonzero((gauge > 0) & ~layout.estimated & (layout.lmbda != 0)):
        upper[layout.rho[k]] = -math.log(abs(layout.lmbda[k]))
    for index, shape in zip(layout.shape, layout.shapes, strict=True):
        lower[index], upper[index] = shape.bounds
    return lower, upper


class Objective:
    """What the optimiser climbs, with the box that it must stay in."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.layout, self.cases = likelihood, likelihood.layout, likelihood.cases
        layout = self.layout
        self.gauge = gauge_of(self.cases.basis)
        self._tied = np.flatnonzero(~layout.estimated & (layout.lmbda != 0))
        lower, upper = bounds(layout, self.gauge)
        self.lower, self.upper = lower[layout.free], upper[layout.free]

    def but(self, **changes: Any) -> Objective:
        """Return the objective of a changed likelihood."""
        return Objective(replace(self.likelihood, **changes))

    def point(self, working: Array) -> Point:
        return Point(self.layout, to_core(self.layout, working), self.gauge, standard=True)

    def pack(self, core: Array) -> Array:
        """Return the working vector in the box that is nearest to a core vector."""
        core = core.copy()
        core[self.layout.corr] = np.arctanh(core[self.layout.corr])
        return np.asarray(np.clip(core[self.layout.free], self.lower, self.upper))

    def units(self, working: Array) -> Array:
        """Return, for each coordinate, the size of a step that changes the law a good deal."""
        layout, full = self.layout, self.layout.expand(working)
        units = np.full(layout.size, 0.5)
        units[layout.beta] = np.exp(full[layout.rho])[:, None]
        units[layout.kappa] = 0.3 * np.maximum(1, np.abs(full[layout.kappa]))
        return np.asarray(units[layout.free])

    def jacobian(self, point: Point) -> Array:
        """Return the derivative of the core vector in the working one."""
        layout, tied = self.layout, self._tied
        jacobian = np.zeros((layout.size, layout.free.size))
        jacobian[layout.free, np.arange(layout.free.size)] = 1
        if layout.corr.size:
            jacobian[layout.corr, layout.position[layout.corr]] -= point.corr[layout.pairs] ** 2
        if tied.size:
            jacobian[layout.kappa[tied], layout.position[layout.rho[tied]]] = point.kappa[tied]
        return jacobian

    def value(self, working: Array) -> float:
        return self.likelihood.value(self.point(working))

    def expand(self, working: Array, floor: float = -math.inf) -> Expansion:
        layout, tied, point = self.layout, self._tied, self.point(working)
        core = self.likelihood.expand(point, floor)
        if core is OUTSIDE:
            return core
        jacobian = self.jacobian(point)
        gradient, hessian = core.gradient @ jacobian, jacobian.T @ core.hessian @ jacobian
        if layout.corr.size:
            at = layout.position[layout.corr]
            hessian[at, at] -= 2 * point.corr[layout.pairs] * gradient[at]
        if tied.size:
            at = layout.position[layout.rho[tied]]
            hessian[at, at] += core.gradient[layout.kappa[tied]] * point.kappa[tied]
        return Expansion(core.value, gradient, hessian, core.error)

    def scores(self, working: Array) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows with their unweighted gradients, one row a case."""
        point = self.point(working)
        jacobian = self.jacobian(point)
        for rows, scores in self.likelihood.scores(point):
            yield rows, scores.T @ jacobian

    @cached_property
    def _smallest_rho(self) -> Array:
        residuals = self.cases.residuals(
            self.cases.least_squares, self.cases.thinned(_SPREAD_CASES)
        )
        # Neither outliers nor ties sway the median of the deviations that are clear of rounding.
        gaps = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
        spread = [np.median(row[row >= 1e-13 * row.max()]) for row in gaps]
        return np.asarray(np.log(np.maximum(spread, 1e-300)) - 14)

    def collapsed(self, working: Array) -> bool:
        """Tell whether the law has shrunk onto some of the cases, as if without bound."""
        layout, full = self.layout, self.layout.expand(working)
        rho = full[layout.rho]
        if layout.slopes:
            # Sigma is exp(rho + gamma z) / c, so near the ridge even steep slopes leave it large.
            c = np.maximum(1 - self.gauge * to_core(layout, working)[layout.kappa] ** 2, 1e-300)
            least = (self.cases.groups[0] @ full[layout.gamma].T).min(axis=0)
            rho = rho + np.minimum(least - np.log(c), 0)
        if (rho < self._smallest_rho).any():
            return True
        corr = layout.correlation(np.tanh(full[layout.corr]))
        singular = bool(layout.corr.size and np.linalg.eigvalsh(corr)[0] < 1e-11)
        return singular and not self.corner(working).any()

    def corner(self, working: Array) -> Array:
        """Return the sign of lambda for each response that is in a corner, and 0 for the rest."""
        core, layout = to_core(self.layout, working), self.layout
        kappa, corr = core[layout.kappa], layout.correlation(core[layout.corr])
        return np.asarray(np.sign(kappa) * in_corner(kappa, self.gauge, corr))

    def wall_distances(self, working: Array) -> Array:
        """Return h, from centre to wall, for each group of cases and each response."""
        core, layout = to_core(self.layout, working), self.layout
        size = np.abs(core[layout.kappa]) + 1e-100
        with np.errstate(over="ignore", invalid="ignore"):
            spread = np.exp(self.cases.groups[0] @ core[layout.gamma].T)
            return np.asarray((1 / size - self.gauge * size) / np.maximum(spread, 1e-200))

    @cached_property
    def truncating(self) -> Array:
        """The coordinate that sets each response's kappa: its own, or rho if lambda is fixed."""
        layout = self.layout
        return np.asarray(layout.position[np.where(layout.estimated, layout.kappa, layout.rho)])

    def to_partial_ridge(self, working: Array) -> Array:
        """Return the signed gap to its bound of each coordinate that is near a partial ridge.

        That is when kappa is near the ridge while some cases are not. Other entries are infinite.
        """
        layout, gaps = self.layout, np.full(len(working), np.inf)
        if layout.slopes:
            kappa = to_core(layout, working)[layout.kappa]
            near = (self.gauge * np.abs(kappa) > _NEAR_BOUND) & ~on_ridge(kappa, self.gauge)
            if near.any():
                at = self.truncating[near & (self.wall_distances(working).max(axis=0) > CLOSE)]
                below, above = self.lower[at] - working[at], self.upper[at] - working[at]
                gaps[at] = np.where(above < -below, above, below)
        return gaps

    def on_partial_ridge(self, working: Array) -> Array:
        """Return, by coordinate, the direction in which a partial ridge bars the way, or 0."""
        gaps = self.to_partial_ridge(working)
        return np.asarray(np.sign(gaps) * (np.abs(gaps) < LEAST_GAP + _ROUNDING))

    def inside(self, working: Array) -> Array:
        """Tell which coordinates are at no limit, and so have a variance."""
        layout, corner = self.layout, self.corner(working) != 0
        inside = (working > self.lower) & (working < self.upper)
        inside &= self.on_partial_ridge(working) == 0
        if corner.any():
            j, k = layout.pairs
            inside[layout.position[layout.corr[corner[j] & corner[k]]]] = False
        return np.asarray(inside)
