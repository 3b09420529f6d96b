"""The log-likelihood in the optimiser's coordinates x, and what the search may ask about a point.

Distances on the scale of the standardised responses z are given in *typical sizes*. That is, they
are divided by the exponential of the family's `log_scale`, which makes them comparable between
families and shapes.

x is defined in `coordinates`. There are p responses and n cases, and a *covariate pattern* is a set
of cases that share the normalising constant K.
"""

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
from bcell._likelihood.terms.observed import mahalanobis
from bcell._likelihood.terms.standardized import standardize, wall_distances
from bcell._typing import Array
from bcell.families.base import Family

#: So many cases are enough for the order of magnitude of the residuals.
_SPREAD_CASES = 5000
#: A deviation below this share of the largest is the rounding error of a tie.
_TIED = 1e-13
#: A spread is raised to this, so that its log is finite.
_LEAST_SPREAD = 1e-300


class Objective:
    """The function that the optimiser maximises, for ``lower <= x <= upper``."""

    def __init__(self, likelihood: Likelihood, coordinates: Coordinates | None = None) -> None:
        self.likelihood = likelihood
        self.layout = likelihood.layout
        self.cases = likelihood.cases
        self.coordinates = coordinates or Coordinates(self.layout, self.cases)
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self.units = self.coordinates.units
        self.kappa = self.coordinates.kappa

    def but(self, **changes: Any) -> Objective:
        """Return the objective with these fields of its `Likelihood` replaced.

        Unless the layout is among them, x keeps its meaning.
        """
        coordinates = None if "layout" in changes else self.coordinates
        return Objective(replace(self.likelihood, **changes), coordinates)

    # The log-likelihood and its derivatives.

    def value(self, x: Array) -> float:
        """Return the log-likelihood, which is minus infinity outside the model."""
        return self.likelihood.value(self.coordinates.coefficients(x))

    def expand(self, x: Array, floor: float = -math.inf, order: int = 2) -> Expansion:
        """Return `Likelihood.expand` with derivatives in x. At `order` 1 ignore the Hessian."""
        coefficients = self.coordinates.coefficients(x)
        expansion = self.likelihood.expand(coefficients, floor, order)
        if expansion is OUTSIDE:
            return OUTSIDE
        return self.coordinates.chain(x, coefficients, expansion)

    def scores(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Yield spans of cases with their unweighted gradients, as (cases, len(x))."""
        coefficients = self.coordinates.coefficients(x)
        jacobian = self.coordinates.jacobian(x, coefficients)
        for rows, scores in self.likelihood.scores(coefficients):
            yield rows, scores @ jacobian

    # The laws at a point.

    def by_pattern(self, x: Array) -> Parameters:
        """Return the parameters of each covariate pattern. `log_nu` and `zero` mean nothing."""
        return self.likelihood.pattern_predictors(self.coordinates.coefficients(x))

    def _typical_size(self, parameters: Parameters) -> Any:
        """Return the typical size of a coordinate of z: a number, or one for each case."""
        family = self.layout.family
        return np.exp(family.log_scale(self.layout.p, *family.values_at(parameters.shape)))

    def family(self, x: Array) -> Family:
        """Return the family at the least value that any case has of each shape."""
        family = self.layout.family
        if "shape" in self.layout.varying:
            working = self.by_pattern(x).shape
        else:
            working = x[self.layout.public_index["shape"]]
        return family.with_values([np.min(values) for values in family.values_at(working)])

    def wall_distances(self, x: Array) -> Array:
        """Return the typical sizes from the centre to the Box-Cox range's end: (p, patterns)."""
        with np.errstate(all="ignore"):
            parameters = self.by_pattern(x)
            distances = wall_distances(parameters, slice(None), order=0).z
            distances = distances / self._typical_size(parameters)
        return np.broadcast_to(distances, (self.layout.p, len(self.cases.patterns.weights)))

    def standardized(self, x: Array) -> tuple[Array, Array]:
        """Return each case's z, as (p, n), and its squared Mahalanobis length u, in typical sizes.

        Integration rounds off a generator's cusp at ``u = 0``, so an incomplete case must never
        count as the one next to it. It gets the largest u of a complete case, and at least 1.
        """
        with np.errstate(all="ignore"):
            parameters = self.likelihood.predictors(self.coordinates.coefficients(x))
            z = standardize(self.cases.log_y - parameters.log_nu, parameters, order=0).z
            z /= self._typical_size(parameters)
            u = mahalanobis(self.layout, parameters, z).u
        complete = self.cases.complete
        if complete is not None:
            u = np.where(complete, u, u[complete].max(initial=1))
        return z, u

    def linearized(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """Return the z of some cases in typical sizes, and its derivative in x.

        z is flattened response by response, to (p * rows,), and the derivative is (p * rows,
        len(x)). The typical size counts as a constant in it.
        """
        blocks = self.layout.blocks
        coefficients = self.coordinates.coefficients(x)
        predictors = self.likelihood.predictors.take(rows)
        with np.errstate(all="ignore"):
            parameters = predictors(coefficients)
            typical = self._typical_size(parameters)
            residuals = self.cases.log_y[:, rows] - parameters.log_nu
            z, tangents, _ = standardize(residuals, parameters, order=1)
            in_blocks = predictors.by_case(tangents)[blocks] / typical  # (p, block, rows)
            jacobian = self.coordinates.jacobian(x, coefficients)[blocks]  # (p, block, len(x))
            in_x = np.einsum("kbn,kbf->knf", in_blocks, jacobian)
            return (z / typical).ravel(), in_x.reshape(-1, len(x))

    @cached_property
    def log_spread(self) -> Array:
        """The log of a size of each response's residuals that neither outliers nor ties sway.

        It is the median absolute deviation of the least-squares residuals, among the deviations
        that are not 0.
        """
        cases = self.cases
        residuals = cases.residuals(cases.least_squares, cases.thinned(_SPREAD_CASES))
        deviations = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
        spreads = [np.median(row[row >= _TIED * row.max()]) for row in deviations]
        return np.asarray(np.log(np.maximum(spreads, _LEAST_SPREAD)))
