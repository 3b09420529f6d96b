"""A fitted model as plain numbers, free of the data and of the optimiser."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.rowwise.zeros import RowLawsWithZeros
from bcell._estimation.penalized_terms import Smoothing
from bcell._likelihood import boundary
from bcell._likelihood.cases.designs import level_codes, stacked
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.intercepts import correlations_at, shapes_at
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.parameters.predictors import Parameters, Predictors
from bcell._likelihood.public_params import to_public
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor
from bcell.families.base import Family


@dataclass(frozen=True, eq=False)
class Estimate:
    """The predictors' coefficients in the user's own basis, with their covariance.

    Unlike the public parameters they are finite and regular at every limit, so predictions and
    their standard errors are computed from them. `_likelihood.boundary` describes those limits.

    Attributes
    ----------
    layout : Layout
    coefficients : (layout.size,)
    root : (layout.size, rank)
        ``root @ root.T`` is their covariance, in which a parameter at a limit counts as known. By
        the delta method, a function with the Jacobian J then has the root ``J @ root``.
    constants : tuple
        For each response, the coefficients of mu that give 1 in every row, or None.
    on_ridge : (p,)
        Whether each response is on the ridge, the limit of infinite dispersion.
    in_corner : (p,)
        Whether it is there with others, whose correlation matrix tends to a singular one.
    smoothing : Smoothing or None
        The smooths and random intercepts, if there are any.
    """

    layout: Layout
    coefficients: Array
    root: Array
    constants: tuple[Array | None, ...]
    on_ridge: Array
    in_corner: Array
    smoothing: Smoothing | None = None

    # To and from the optimiser's coordinates.

    @classmethod
    def of(cls, objective: Objective, x: Array, root: Array | None = None) -> Estimate:
        """Convert a point, and a root of its covariance, from the optimiser's coordinates."""
        if root is None:
            root = np.zeros((len(x), 0))
        # The likelihood's coefficients are "white": they belong to orthonormalised designs.
        white = objective.coordinates.coefficients(x)
        white_root = objective.coordinates.jacobian(x, white) @ root
        unwhitening = objective.cases.unwhitening(objective.layout)
        in_corner = boundary.corner_signs(objective, x) != 0
        return cls(
            layout=objective.layout,
            coefficients=unwhitening @ white,
            root=unwhitening @ white_root,
            constants=objective.cases.constants,
            on_ridge=boundary.on_ridge(objective, x) | in_corner,
            in_corner=in_corner,
        )

    def point_in(self, objective: Objective) -> Array:
        """Return this estimate as a point x of the same model's objective, on any cases."""
        whitening = objective.cases.unwhitening(self.layout, inverse=True)
        x = objective.coordinates.from_coefficients(whitening @ self.coefficients)
        # Changing the basis and back must not take a response off the ridge, which is a bound of x.
        positions = objective.coordinates.wall_coordinate[self.on_ridge & ~self.in_corner]
        lower = objective.lower[positions]
        upper = objective.upper[positions]
        x[positions] = np.where(x[positions] - lower < 1, lower, upper)
        return x

    # The public parameters.

    @cached_property
    def _public(self) -> tuple[Array, Array]:
        params, jacobian = to_public(self.layout, self.coefficients, self.constants)
        with np.errstate(invalid="ignore", over="ignore"):
            return params, np.where(self.at_limit[:, None], np.nan, jacobian @ self.root)

    @property
    def params(self) -> Array:
        """The public vector. On the ridge it has finite values, taken very near the limit."""
        return self._public[0]

    @property
    def params_root(self) -> Array:
        """A root of the public vector's covariance, NaN for the parameters at a limit."""
        return self._public[1]

    @property
    def bse(self) -> Array:
        """The standard errors of the public vector: the lengths of the rows of `params_root`."""
        return np.asarray(np.hypot.reduce(self.params_root, axis=1))

    @cached_property
    def at_limit(self) -> Array:
        """Whether each public parameter is at a limit of its range."""
        layout = self.layout
        index = layout.index
        at_limit = np.zeros(layout.size, dtype=bool)
        for positions, shape in zip(index["shape"], layout.shapes, strict=True):
            intercept, *slopes = self.coefficients[positions]
            if slopes:
                at_limit[positions] = intercept >= LOG_INFINITY and not any(slopes)
            else:
                low, high = shape.bounds
                at_limit[positions] = not low < intercept < high

        # On the ridge, the constant of log mu and the response's row of Sigma are infinite.
        for k in np.flatnonzero(self.on_ridge):
            constant = self.constants[k]
            if constant is not None:
                at_limit[index["mu"][k, : len(constant)]] = constant != 0
            at_limit[index["scale"][k]] = True
            in_pair = (layout.pairs[0] == k) | (layout.pairs[1] == k)
            at_limit[layout.intercepts["correlation"][in_pair]] = True
        return np.asarray(at_limit[layout.free])

    # The law where the covariates are 0.

    @cached_property
    def family(self) -> Family:
        """The family, with its shapes at covariates of 0."""
        family = self.layout.family
        intercepts = self.coefficients[self.layout.intercepts["shape"], None]
        # An infinite df or q has the working coordinate 0.
        working = np.where(intercepts >= LOG_INFINITY, 0, shapes_at(self.layout, intercepts))
        return family.with_values(family.values_at(working))

    @property
    def lmbda(self) -> Array:
        """Each response's lambda at covariates of 0."""
        return np.asarray(self.coefficients[self.layout.intercepts["lmbda"]])

    @cached_property
    def correlation(self) -> tuple[Array, Array]:
        """The correlation matrix at covariates of 0, and each estimated pair's standard error."""
        positions = self.layout.intercepts["correlation"]
        correlations, jacobian = correlations_at(self.layout, self.coefficients[positions])
        standard_errors = np.linalg.norm(jacobian @ self.root[positions], axis=1)
        return self.layout.correlation_matrix(correlations), standard_errors

    # The laws of rows.

    def predictors(self, designs: ByPredictor[Array]) -> Predictors:
        """Return the predictors at rows of the user's designs, which must have no gaps."""
        layout = self.layout
        n = len(np.asarray(designs["mu"][0]))
        stacks = {name: stacked(designs, name, n) for name in ("mu", *layout.with_slopes)}
        if not (layout.random and self.smoothing):
            return Predictors(layout, stacks)
        stacks["levels"] = level_codes(designs)
        effects = tuple(intercepts.values for intercepts in self.smoothing.intercepts)
        return Predictors(layout, stacks, effects)


def laws_of(layout: Layout, parameters: Parameters, offset: Array | None) -> RowLaws:
    """Return the laws that each case's parameters give.

    `offset` is (n, p), and is added to log nu, which is the linear predictor "mu".

    Here the cases move from the last axis to the first. A lambda or a correlation matrix without
    covariates loses that axis.
    """

    def rows_first(values: Array, predictor: str) -> Array:
        return np.asarray(values.T if predictor in layout.varying else values[..., 0])

    log_nu = parameters.log_nu.T
    if offset is not None:
        log_nu = log_nu + offset
    shapes = _shape_values(layout.family, parameters.shape)
    laws = RowLaws(
        log_nu=log_nu,
        lmbda=rows_first(parameters.lmbda, "lmbda"),
        centre=parameters.centre[:, 0],
        scale=np.exp(parameters.log_scale.T),
        corr=rows_first(layout.correlation_matrix(parameters.correlation), "correlation"),
        family=layout.family.with_values(shapes[0].tolist()),
        shapes=shapes if len(shapes) > 1 else None,
    )
    if parameters.zero is None:
        return laws
    has_zero_model = np.isin(np.arange(layout.p), layout.zero_models)
    log_odds = np.where(has_zero_model, parameters.zero.T, -np.inf)
    return RowLawsWithZeros(**vars(laws), zero=np.broadcast_to(log_odds, log_nu.shape))


def _shape_values(family: Family, working: Array) -> Array:
    """Return the natural values of all the family's shapes, fixed ones too, as (n or 1, shapes)."""
    values = family.values_at(working)
    if not values:
        return np.empty((1, 0))
    return np.column_stack(np.broadcast_arrays(*values))
