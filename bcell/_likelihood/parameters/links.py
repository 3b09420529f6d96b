"""The link functions of the correlations and of the shapes.

They apply only where these parameters have covariates. Without covariates the coefficient is the
correlation itself, or the shape's working coordinate, so that a limit such as ``1 / df = 0`` can
be reached.

A link takes a parameter theta to its linear predictor eta. The likelihood needs the opposite
direction, so a `Link` here evaluates and differentiates the inverse link, theta(eta).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from bcell._likelihood.parameters.matrix_logarithm import MatrixLogarithm
from bcell._typing import Array
from bcell.families.base import Shape

#: Beyond this Fisher's z a correlation is 1 to nearly full precision, and its matrix singular.
_LARGEST_Z = 15.0
#: The link of a shape with no `Shape.normal_at` levels off here, and not at `Shape.limits`.
#: Beyond this on the scale of its link, such a shape no longer matters.
_LARGEST_SHAPE = 30.0
#: The log of a df or q that stands for infinity.
LOG_INFINITY = 700.0


class Link(Protocol):
    """Parameters theta as a function of their linear predictors eta, at n cases."""

    values: Array  #: theta, as (members, n)

    def pull(self, derivative: Array) -> Array:
        """Turn a derivative in theta, as (..., members, n), into that in eta."""

    def curvature(self, gradient: Array) -> Array:
        """Return what the link's own second derivative adds to a Hessian in eta.

        For a gradient g in theta, as (members, n), that is ``sum_c g_c d2 theta_c / d eta_a d
        eta_b``, as (members, members, n).
        """


class ElementwiseLink:
    """A `Link` in which each parameter depends on its own predictor alone.

    `first` and `second` are the derivatives of `values`, and all are (members, n).
    """

    def __init__(self, values: Array, first: Array, second: Array) -> None:
        self.values = values
        self._first = first
        self._second = second

    def pull(self, derivative: Array) -> Array:
        return np.asarray(derivative * self._first)

    def curvature(self, gradient: Array) -> Array:
        identity = np.eye(len(gradient))[:, :, None]
        return np.asarray(identity * (gradient * self._second))


def linked(shape: Shape) -> Shape:
    """Return the shape with its link as the working coordinate: log df in place of 1 / df."""
    if shape.link == "reciprocal":
        return replace(shape, link="log")
    return shape


def shape_link(shapes: Sequence[Shape], predictors: Array) -> Link:
    """Return the map from predictors eta, as (shapes, n), to the shapes' working coordinates.

    eta is the log or the logit of the shape. Past a limit that keeps the likelihood bounded, the
    link levels off within one unit. If c is eta clipped to the limits, and ``t = tanh(eta - c)``,

        v = c + t,    v' = 1 - t**2,    v'' = -2 t v'.

    The working coordinate is v, unless it is a reciprocal such as 1 / df. Then it is

        w = exp(-v),    w' = -w v',    w'' = w (v'**2 - v'').
    """
    derivatives = np.empty((3, *predictors.shape))  # of orders 0, 1 and 2
    for i, shape in enumerate(shapes):
        clipped = np.clip(predictors[i], *_limits_of_predictor(shape))
        t = np.tanh(predictors[i] - clipped)
        value = clipped + t
        first = 1 - t * t
        second = -2 * t * first
        if shape.link == "reciprocal":
            value = np.exp(-value)
            second = value * (first * first - second)
            first = -value * first
        derivatives[:, i] = value, first, second
    return ElementwiseLink(*derivatives)


def _limits_of_predictor(shape: Shape) -> tuple[float, float]:
    """Return the range of a shape's predictor beyond which its link levels off."""
    if shape.normal_at is None:
        return -_LARGEST_SHAPE, _LARGEST_SHAPE
    low, high = linked(shape).bounds
    return low, min(high, LOG_INFINITY)


def correlation_link(predictors: Array) -> Link:
    """Return the map from predictors, as (pairs, n), to the correlations.

    For two responses the predictor is Fisher's z. `MatrixLogarithm` extends that to three or more.
    """
    predictors = np.clip(predictors, -_LARGEST_Z, _LARGEST_Z)
    if len(predictors) > 1:
        return MatrixLogarithm(predictors)
    r = np.tanh(predictors)
    slope = 1 - r * r
    return ElementwiseLink(r, slope, -2 * r * slope)


def correlation_predictors(matrix: Array) -> Array:
    """Invert `correlation_link` for one matrix: return the upper triangle of its logarithm."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    logarithm = (eigenvectors * np.log(eigenvalues)) @ eigenvectors.T
    return np.asarray(logarithm[np.triu_indices(len(matrix), 1)])
