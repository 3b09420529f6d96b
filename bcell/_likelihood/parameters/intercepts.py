"""The shapes and the correlations that the intercepts alone give, and the inverse maps.

An intercept is on the scale of the link if its predictor has covariates, and is else the
correlation itself, or the shape's working coordinate. In the white bases the intercepts describe
the mean case, and in the user's basis a case whose covariates are all 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import (
    LOG_INFINITY,
    correlation_link,
    correlation_predictors,
    linked,
    shape_link,
)
from bcell._typing import Array
from bcell.families.base import Shape


def shape_scales(layout: Layout) -> Sequence[Shape]:
    """Return the estimated shapes, each with the scale of its intercept as its working one."""
    if "shape" in layout.varying:
        return [linked(shape) for shape in layout.shapes]
    return layout.shapes


def shape_intercepts(layout: Layout, values: Sequence[float]) -> Array:
    """Return the intercepts that give the estimated shapes these natural values."""
    shapes_and_values = zip(shape_scales(layout), values, strict=True)
    return np.array([min(shape.working(value), LOG_INFINITY) for shape, value in shapes_and_values])


def shapes_at(layout: Layout, intercepts: Array) -> Array:
    """Return the shapes' working coordinates at values of their intercepts, (shapes, points)."""
    if "shape" in layout.varying:
        return shape_link(layout.shapes, intercepts).values
    return intercepts


def correlation_intercepts(layout: Layout, matrix: Array) -> Array:
    """Return the intercepts that give this correlation matrix."""
    if "correlation" in layout.varying:
        return correlation_predictors(matrix)
    return np.asarray(matrix[layout.pairs])


def correlations_at(layout: Layout, intercepts: Array) -> tuple[Array, Array]:
    """Return the correlations (pairs,) at their intercepts, and the Jacobian (pairs, pairs)."""
    identity = np.eye(len(intercepts))
    if "correlation" not in layout.varying:
        return intercepts, identity
    link = correlation_link(intercepts[:, None])
    return link.values[:, 0], link.pull(identity[:, :, None])[:, :, 0]
