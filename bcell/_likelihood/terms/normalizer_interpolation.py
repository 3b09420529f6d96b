"""The log of the normaliser K for many rows, from its values at a few.

With a continuous covariate in the scale, say, every case has a K of its own. But if the designs
on which K depends vary in only one or two directions, log K and its derivatives are smooth
functions of one or two numbers, and are interpolated in those by `_util.interpolation`.

K is the probability of the Box-Cox range. Its arguments are the distances h from the centre to the
m *walls* at which that range ends, the m (m - 1) / 2 correlations, and the estimated shapes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Parameters, Predictors
from bcell._likelihood.terms.standardized import wall_distances
from bcell._probability.integral import Integral, outer
from bcell._typing import Array
from bcell._util.interpolation import interpolated

#: From this many rows on, interpolating K between them saves time.
_MANY = 60
#: The same for one response, whose K costs far less.
_VERY_MANY = 2000
#: Columns of white designs that are collinear are so to this.
_ROUNDING = 1e-11
#: Beyond about this distance a wall's derivatives are interpolated in its reciprocal. An error
#: in those for the distance itself would be magnified without end as lambda nears 0.
_FAR = 10.0
#: Derivatives in the shapes are differences, whose rounding error no polynomial can follow. So
#: they are scaled by this, which loosens the tolerance for them.
_ROUGH = 0.01


class CovariateSpace(NamedTuple):
    """Rows whose designs lie on a line or in a plane: ``columns = mean + axes @ covariates.T``.

    The d columns are those of all the designs, one design after another.
    """

    predictors: Predictors  #: on the rows themselves
    mean: Array  #: (d, 1)
    axes: Array  #: (d, 1 or 2), orthonormal
    covariates: Array  #: (n, 1 or 2), the rows' coordinates along the axes

    def predictors_at(self, covariates: Array) -> Predictors:
        """Return the predictors at other points of the space, given as (points, 1 or 2)."""
        columns = self.mean + self.axes @ covariates.T
        designs = {}
        start = 0
        for name, design in self.predictors.designs.items():
            count, width, _ = design.shape
            designs[name] = columns[start : start + count * width].reshape(count, width, -1)
            start += count * width
        return Predictors(self.predictors.layout, designs)


def covariate_space(predictors: Predictors) -> CovariateSpace | None:
    """Return the space of the rows' first principal components, if interpolation in it pays."""
    designs = list(predictors.designs.values())
    if not designs or "levels" in predictors.designs:
        return None
    n = designs[0].shape[2]
    fewest = _MANY if predictors.layout.p > 1 else _VERY_MANY
    if n < fewest:
        return None
    columns = np.vstack([design.reshape(-1, n) for design in designs])
    mean = columns.mean(axis=1, keepdims=True)
    columns -= mean
    _, eigenvectors = np.linalg.eigh(columns @ columns.T)
    for rank in (1, 2):
        axes = eigenvectors[:, ::-1][:, :rank]
        covariates = columns.T @ axes
        if np.abs(columns - axes @ covariates.T).max() < _ROUNDING:
            return CovariateSpace(predictors, mean, axes, covariates)
    return None


def interpolated_log_k(
    integrate: Callable[[Parameters, Array], Integral],
    space: CovariateSpace,
    coefficients: Array,
    distances: Array,
    order: int,
) -> Integral:
    """Return log K for the rows of a space, with the rows on the first axis.

    `distances` are the rows' own distances to the walls, as (m, n or 1). `integrate` gives log K
    with derivatives up to `order`, from parameters and such distances.
    """
    layout = space.predictors.layout

    def table_at(covariates: Array) -> Array:
        """Return the value, the error and the scaled derivatives side by side, a row a point."""
        points = len(covariates)
        parameters = space.predictors_at(covariates)(coefficients)
        point_distances = wall_distances(parameters, layout.with_walls, order=0).z
        log_k = integrate(parameters, point_distances)
        gradient_scales, hessian_scales = _scales(layout, point_distances, order)
        gradient = log_k.gradient * gradient_scales
        hessian = log_k.hessian * hessian_scales
        return np.column_stack([log_k.value, log_k.error, gradient, hessian.reshape(points, -1)])

    # Where lambda crosses 0, K has a kink, and the range of the covariate is split again and again.
    # One wall costs so little that this soon stops paying.
    fewest = _VERY_MANY if layout.p == 1 else 0
    table = interpolated(table_at, space.covariates, fewest)

    gradient_scales, hessian_scales = _scales(layout, distances, order)
    first_of_hessian = 2 + gradient_scales.shape[1]
    gradient = table[:, 2:first_of_hessian]
    hessian = table[:, first_of_hessian:].reshape(len(table), *hessian_scales.shape[1:])
    # Views would keep the whole table alive. In Fortran's order the transposes are contiguous.
    return Integral(
        value=table[:, 0].copy(),
        error=table[:, 1].copy(),
        gradient=np.divide(gradient, gradient_scales, order="F"),
        hessian=np.divide(hessian, hessian_scales, order="F"),
    )


def _scales(layout: Layout, distances: Array, order: int) -> tuple[Array, Array]:
    """Return the factors by which the derivatives of log K are multiplied for interpolation.

    For a distance h the factor is ``(1 + h / _FAR)**2``, which gives the first derivative in
    ``-_FAR / (1 + h / _FAR)``. The results are (rows, arguments) and (rows, arguments, arguments),
    and have no columns beyond `order`, as in an `Integral`.
    """
    m, rows = distances.shape
    first_shape = m * (m + 1) // 2
    scales = np.ones((rows, first_shape + len(layout.shapes)), order="F")
    finite_distances = np.where(distances < np.inf, distances, 0)
    scales[:, :m] = (1 + finite_distances.T / _FAR) ** 2
    scales[:, first_shape:] = _ROUGH
    no_columns = scales[:, :0]
    of_gradient = scales if order >= 1 else no_columns
    of_hessian = outer(scales if order == 2 else no_columns)
    return of_gradient, of_hessian
