"""A fitted model as plain numbers, free of the data and of the optimiser."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.rowwise.zeros import HurdleLaws
from bcell._estimation.penalized_terms import Smoothing
from bcell._likelihood import boundary as limits
from bcell._likelihood.cases.whitening import level_codes, stacked
from bcell._likelihood.coordinates import shapes_at_mean
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.parameters.predictors import Parameters, Predictors
from bcell._likelihood.public_params import correlations_at_zero, to_public
from bcell._typing import Array
from bcell.families.base import Family


@dataclass(frozen=True, eq=False)
class Estimate:
    """The predictors' coefficients in the user's own basis, with their covariance.

    Unlike the public parameters they are finite and regular at every limit, so predictions and
    their standard errors are computed from them.
    """

    layout: Layout
    coefficients: Array
    root: Array  #: ``root @ root.T`` is their covariance, in which a limit counts as known
    constants: tuple[
        Array | None, ...
    ]  #: per response, coefficients of mu that give 1 in every row
    on_ridge: Array  #: whether each response has infinite dispersion, in a corner or not
    in_corner: Array
    smoothing: Smoothing | None = None  #: if any term is penalised

    @classmethod
    def of(cls, objective: Objective, x: Array, root: Array | None = None) -> Estimate:
        """Convert a point, and a root of its covariance, from the optimiser's coordinates."""
        layout, white = objective.layout, objective.coordinates.coefficients(x)
        matrix, corner = objective.cases.unwhitening(layout), limits.corner_signs(objective, x) != 0
        root = np.zeros((len(x), 0)) if root is None else root
        root = matrix @ (objective.coordinates.jacobian(x, white) @ root)
        ridge = limits.on_ridge(objective, x) | corner
        return cls(layout, matrix @ white, root, objective.cases.constants, ridge, corner)

    def point_in(self, objective: Objective) -> Array:
        """Return these laws in the coordinates of the same model, on these cases or others."""
        x = objective.coordinates.from_coefficients(
            objective.cases.unwhitening(self.layout, inverse=True) @ self.coefficients
        )
        # Changing the basis and back must not take a parameter off its limit.
        at = objective.coordinates.wall_coordinate[self.on_ridge & ~self.in_corner]
        x[at] = np.where(x[at] - objective.lower[at] < 1, objective.lower[at], objective.upper[at])
        return x

    @cached_property
    def _public(self) -> tuple[Array, Array]:
        params, jacobian = to_public(self.layout, self.coefficients, self.constants)
        with np.errstate(invalid="ignore", over="ignore"):
            return params, np.where(self.at_limit[:, None], np.nan, jacobian @ self.root)

    @property
    def params(self) -> Array:
        """The public vector, with finite stand-ins on the ridge."""
        return self._public[0]

    @property
    def params_root(self) -> Array:
        """A root of the public vector's covariance, NaN for the parameters at a limit."""
        return self._public[1]

    @property
    def bse(self) -> Array:
        return np.asarray(np.hypot.reduce(self.params_root, axis=1))

    @cached_property
    def family(self) -> Family:
        """The family where the covariates are 0, as are `lmbda` and `correlation`."""
        family, working = self.layout.family, shapes_at_mean(self.layout, self.coefficients)
        infinite = self.coefficients[self.layout.intercepts["shape"], None] >= LOG_INFINITY
        return family.with_values(family.values_at(np.where(infinite, 0, working)))

    @property
    def lmbda(self) -> Array:
        return np.asarray(self.coefficients[self.layout.intercepts["lmbda"]])

    @cached_property
    def correlation(self) -> tuple[Array, Array]:
        """The matrix, and the standard error of each estimated pair."""
        values, jacobian = correlations_at_zero(self.layout, self.coefficients)
        root = jacobian @ self.root[self.layout.intercepts["correlation"]]
        return self.layout.correlation_matrix(values), np.linalg.norm(root, axis=1)

    @cached_property
    def at_limit(self) -> Array:
        """Whether each public parameter is at a limit of its range."""
        layout, index = self.layout, self.layout.index
        limit = np.zeros(layout.size, dtype=bool)
        for own, shape in zip(index["shape"], layout.shapes, strict=True):
            value, *slopes = self.coefficients[own]
            if slopes:
                limit[own] = value >= LOG_INFINITY and not any(slopes)
            else:
                limit[own] = not shape.bounds[0] < value < shape.bounds[1]
        for k in np.flatnonzero(self.on_ridge):
            if (constant := self.constants[k]) is not None:
                limit[index["mu"][k, : len(constant)]] = constant != 0
            limit[index["scale"][k]] = True
            limit[index["correlation"][(layout.pairs[0] == k) | (layout.pairs[1] == k), 0]] = True
        return np.asarray(limit[layout.free])

    def predictors(self, designs: Mapping[str, Sequence[Array | None]]) -> Predictors:
        """Return the predictors at complete rows of the user's designs."""
        n, names = len(np.asarray(designs["mu"][0])), ("mu", *self.layout.with_slopes)
        own = {name: stacked(designs[name], n, name != "mu") for name in names}
        if not (self.layout.random and self.smoothing):
            return Predictors(self.layout, own)
        own["levels"] = level_codes(designs)
        return Predictors(self.layout, own, tuple(x.values for x in self.smoothing.intercepts))


def laws_of(layout: Layout, parameters: Parameters, offset: Array | None) -> RowLaws:
    """Return the laws that each case's parameters give."""

    def shared(values: Array, name: str) -> Array:
        return np.asarray(values.T if name in layout.varying else values[..., 0])

    values = layout.family.values_at(parameters.shape)
    table = np.column_stack(np.broadcast_arrays(*values)) if values else np.empty((1, 0))
    laws = RowLaws(
        log_nu=parameters.log_nu.T if offset is None else parameters.log_nu.T + offset,
        lmbda=shared(parameters.lmbda, "lmbda"),
        centre=parameters.centre[:, 0],
        scale=np.exp(parameters.log_scale.T),
        corr=shared(layout.correlation_matrix(parameters.correlation), "correlation"),
        family=layout.family.with_values(table[0].tolist()),
        shapes=table if len(table) > 1 else None,
    )
    if parameters.zero is None:
        return laws
    odds = np.where(np.isin(np.arange(layout.p), layout.zero_models), parameters.zero.T, -np.inf)
    return HurdleLaws(**vars(laws), zero=np.broadcast_to(odds, laws.log_nu.shape))
