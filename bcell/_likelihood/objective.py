"""The log-likelihood in the optimiser's coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bcell._likelihood.assembly import Likelihood
from bcell._likelihood.coordinates import Coordinates
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.parameters.predictors import Parameters
from bcell._likelihood.terms.observed import distances
from bcell._likelihood.terms.standardized import standardize, walls
from bcell._typing import Array
from bcell.families.base import Family

#: So many cases are enough for the order of magnitude of the residuals.
_SPREAD_CASES = 5000


class Objective:
    """What the optimiser climbs, and what the search may ask about a point x."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates | None = None) -> None:
        self.likelihood, self.layout, self.cases = likelihood, likelihood.layout, likelihood.cases
        self.coordinates = coordinates or Coordinates(self.layout, self.cases)
        self.lower, self.upper = self.coordinates.lower, self.coordinates.upper
        self.units, self.kappa = self.coordinates.units, self.coordinates.kappa

    def but(self, **changes: Any) -> Objective:
        """Return the objective of a changed likelihood."""
        same = None if "layout" in changes else self.coordinates
        return Objective(replace(self.likelihood, **changes), same)

    def value(self, x: Array) -> float:
        return self.likelihood.value(self.coordinates.coefficients(x))

    def expand(self, x: Array, floor: float = -math.inf, order: int = 2) -> Expansion:
        coefficients = self.coordinates.coefficients(x)
        found = self.likelihood.expand(coefficients, floor, order)
        return found if found is OUTSIDE else self.coordinates.chain(x, coefficients, found)

    def scores(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows with their unweighted gradients, one row a case."""
        coefficients = self.coordinates.coefficients(x)
        jacobian = self.coordinates.jacobian(x, coefficients)
        for rows, scores in self.likelihood.scores(coefficients):
            yield rows, scores @ jacobian

    def by_pattern(self, x: Array) -> Parameters:
        """Return the parameters, except mu, of each group of cases."""
        return self.likelihood.group_predictors(self.coordinates.coefficients(x))

    def _typical(self, parameters: Parameters) -> Any:
        """Return the typical size of a coordinate of z."""
        family = self.layout.family
        return np.exp(family.log_scale(self.layout.p, *family.values_at(parameters.shape)))

    def family(self, x: Array) -> Family:
        """Return the family at the least value that any case has of each shape."""
        layout = self.layout
        shapes = (
            self.by_pattern(x).shape
            if "shape" in layout.varying
            else x[layout.public_index["shape"]]
        )
        return layout.family.with_values([np.min(v) for v in layout.family.values_at(shapes)])

    def wall_distances(self, x: Array) -> Array:
        """Return how far each response's wall is, in typical sizes, for each group of cases."""
        with np.errstate(all="ignore"):
            parameters = self.by_pattern(x)
            h = walls(parameters, slice(None), 0).z / self._typical(parameters)
        return np.broadcast_to(h, (self.layout.p, len(self.cases.patterns.weights)))

    def standardized(self, x: Array) -> tuple[Array, Array]:
        """Return each case's z and u, in typical sizes."""
        with np.errstate(all="ignore"):
            parameters = self.likelihood.predictors(self.coordinates.coefficients(x))
            z = standardize(self.cases.log_y - parameters.log_nu, parameters, 0).z
            z /= self._typical(parameters)
            u, complete = distances(self.layout, parameters, z)[0], self.cases.complete
        # Integration smooths a cusp away, so an incomplete case is never the one next to it.
        return z, u if complete is None else np.where(complete, u, u[complete].max(initial=1))

    def linearized(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """Return the z of some cases, in typical sizes and flattened, and its derivative in x."""
        coefficients, predictors = (
            self.coordinates.coefficients(x),
            self.likelihood.predictors.take(rows),
        )
        with np.errstate(all="ignore"):
            parameters = predictors(coefficients)
            z, tangents, _ = standardize(
                self.cases.log_y[:, rows] - parameters.log_nu, parameters, 1
            )
            jacobian = self.coordinates.jacobian(x, coefficients)[self.layout.blocks]
            slopes = predictors.by_case(tangents)[self.layout.blocks] / self._typical(parameters)
            slopes = np.einsum("kbn,kbf->knf", slopes, jacobian)
            return (z / self._typical(parameters)).ravel(), slopes.reshape(-1, len(x))

    @cached_property
    def log_spread(self) -> Array:
        """The log of a size of each response's residuals that neither outliers nor ties sway."""
        cases = self.cases
        residuals = cases.residuals(cases.least_squares, cases.thinned(_SPREAD_CASES))
        gaps = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
        spread = [np.median(row[row >= 1e-13 * row.max()]) for row in gaps]
        return np.asarray(np.log(np.maximum(spread, 1e-300)))

    by_group = by_pattern  # TEMPORARY
