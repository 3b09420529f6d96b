"""A fitted model as plain numbers, free of the data that it came from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcell._distributions.rowwise import RowLaws
from bcell._typing import Array
from bcell.estimation.cases import Basis
from bcell.estimation.layout import Layout
from bcell.estimation.limits import in_corner, on_ridge
from bcell.estimation.natural import to_natural, unwhitening
from bcell.estimation.working import Objective, gauge_of, to_core
from bcell.families.base import Family


@dataclass(frozen=True, eq=False)
class Estimate:
    """Working coordinates with the coefficients in the user's own basis.

    Unlike the public parameters they are finite and regular at every limit, so predictions
    and their standard errors are computed from them.
    """

    layout: Layout
    centre: Array  #: the covariates of the dispersion at which rho applies
    constant: tuple[Array | None, ...]  #: per response, coefficients that give 1 in every row
    x: Array
    root: Array  #: ``root @ root.T`` is the covariance of `x`; zero rows are held at a bound

    @classmethod
    def of(cls, objective: Objective, x: Array, root: Array | None = None) -> Estimate:
        """Convert from an objective's whitened coordinates."""
        layout, basis = objective.layout, objective.cases.basis
        matrix = unwhitening(layout, basis)[layout.free[:, None], layout.free]
        root = np.zeros((len(x), 0)) if root is None else matrix @ root
        return cls(layout, basis.centre, basis.constant, matrix @ x, root)

    def start_for(self, objective: Objective) -> Array:
        """Return these values in the coordinates of the same model on other cases."""
        layout, basis = self.layout, objective.cases.basis
        full = layout.expand(self.x)
        # Moving the centre rescales z, which only approximately leaves the law alone in gauge 1.
        full[layout.rho] += full[layout.gamma] @ (basis.centre - self.centre)
        x = (unwhitening(layout, basis, inverse=True) @ full)[layout.free]
        return np.asarray(np.clip(x, objective.lower, objective.upper))

    @cached_property
    def basis(self) -> Basis:
        location = tuple(np.eye(width) for width in self.layout.widths)
        return Basis(location, np.eye(self.layout.slopes), self.centre, self.constant)

    @cached_property
    def core(self) -> Array:
        return to_core(self.layout, self.x)

    @cached_property
    def natural(self) -> tuple[Array, Array]:
        """The public vector, and its derivative in `x`."""
        return to_natural(self.layout, self.basis, self.x)

    @cached_property
    def family(self) -> Family:
        return self.layout.family_at(self.core[self.layout.shape])

    @cached_property
    def lmbda(self) -> Array:
        layout = self.layout
        free = self.core[layout.kappa] * np.exp(-self.core[layout.rho])
        return np.where(layout.estimated, free, layout.lmbda)

    @cached_property
    def corr(self) -> Array:
        return self.layout.correlation(self.core[self.layout.corr])

    @cached_property
    def on_ridge(self) -> Array:
        """Whether each response is at a limit of infinite dispersion, a corner included."""
        return on_ridge(self.core[self.layout.kappa], gauge_of(self.basis)) | self.in_corner

    @cached_property
    def in_corner(self) -> Array:
        return in_corner(self.core[self.layout.kappa], gauge_of(self.basis), self.corr)

    @cached_property
    def at_limit(self) -> Array:
        """Whether each public parameter is at a limit of its range."""
        layout = self.layout
        limit = np.zeros(layout.size, dtype=bool)
        for index, shape in zip(layout.shape, layout.shapes, strict=True):
            limit[index] = not shape.bounds[0] < self.core[index] < shape.bounds[1]
        for k in np.flatnonzero(self.on_ridge):
            constant = self.constant[k]
            limit[layout.beta[k, : layout.widths[k]]] = False if constant is None else constant != 0
            limit[layout.sigma[k][layout.sigma[k] >= 0]] = limit[layout.gamma[k]] = True
        return np.asarray(limit[layout.free])

    @cached_property
    def natural_root(self) -> Array:
        """A root of the public parameters' covariance, NaN for those at a limit."""
        with np.errstate(invalid="ignore", over="ignore"):
            root = self.natural[1] @ self.root
        return np.where(self.at_limit[:, None], np.nan, root)

    def laws(
        self, exog: tuple[Array, ...], exog_dispersion: Array | None, offset: Array | None
    ) -> RowLaws:
        """Return the fitted laws at complete rows of covariates."""
        layout, core = self.layout, self.core
        beta = core[layout.beta]
        log_nu = np.column_stack([x @ beta[k, : x.shape[1]] for k, x in enumerate(exog)])
        s = np.exp(core[layout.rho])
        scale = s[None] * np.exp(-self.family.log_scale(layout.p, *self.family.values))
        if exog_dispersion is not None:
            scale = scale * np.exp((exog_dispersion - self.centre) @ core[layout.gamma].T)
        return RowLaws(
            log_nu=log_nu if offset is None else log_nu + offset,
            lmbda=self.lmbda,
            centre=-gauge_of(self.basis) * core[layout.kappa] * s,
            scale=scale,
            corr=self.corr,
            family=self.family,
        )
