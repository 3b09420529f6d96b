"""The links of the correlations and of the shapes, which apply where these have covariates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bcell._typing import Array
from bcell.families.base import Shape

#: Beyond this Fisher's z a correlation is 1 to nearly full precision, and its matrix singular.
_LARGEST_Z = 15.0
#: Beyond this on the scale of its link, a shape without a limit of its own no longer matters.
_LARGEST_SHAPE = 30.0
#: The log of a df or q that stands for infinity.
LOG_INFINITY = 700.0
#: Eigenvalues this close are equal, as far as a second divided difference can tell.
_EQUAL = 1e-5
#: Newton's method for the diagonal of a matrix logarithm needs about five steps.
_MOST_STEPS = 50


class Link(Protocol):
    """Parameters as a function of their linear predictors, each (members, cases)."""

    values: Array

    def pull(self, derivative: Array) -> Array:
        """Carry a derivative in the parameters, on the last axis but one, to the predictors."""

    def curvature(self, gradient: Array) -> Array:
        """Return what the link's own second derivative adds to a Hessian."""


class Separate:
    """A link of each parameter by itself, given with its first two derivatives."""

    def __init__(self, values: Array, first: Array, second: Array) -> None:
        self.values, self._first, self._second = values, first, second

    def pull(self, derivative: Array) -> Array:
        return np.asarray(derivative * self._first)

    def curvature(self, gradient: Array) -> Array:
        return np.asarray(np.eye(len(gradient))[:, :, None] * (gradient * self._second))


def linked(shape: Shape) -> Shape:
    """Return the shape with its link as the working coordinate: log df in place of 1 / df."""
    return replace(shape, link="log") if shape.link == "reciprocal" else shape


def shape_link(shapes: Sequence[Shape], predictors: Array) -> Link:
    """Return the link to the shapes' working coordinates.

    Past a limit that keeps the likelihood bounded, the link levels off within one unit.
    """
    out = np.empty((3, *predictors.shape))
    for i, shape in enumerate(shapes):
        bounded = shape.normal_at is not None
        low, high = linked(shape).bounds if bounded else (-_LARGEST_SHAPE, _LARGEST_SHAPE)
        inside = np.clip(predictors[i], low, min(high, LOG_INFINITY))
        beyond = np.tanh(predictors[i] - inside)
        value, first = inside + beyond, 1 - beyond * beyond
        second = -2 * beyond * first
        if shape.link == "reciprocal":
            value = np.exp(-value)
            first, second = -value * first, value * (first * first - second)
        out[:, i] = value, first, second
    return Separate(*out)


def correlation_link(predictors: Array) -> Link:
    """Return the link to the correlations: Fisher's z, or its extension to three or more."""
    predictors = np.clip(predictors, -_LARGEST_Z, _LARGEST_Z)
    if len(predictors) > 1:
        return MatrixLogarithm(predictors)
    r = np.tanh(predictors)
    return Separate(r, 1 - r * r, -2 * r * (1 - r * r))


def correlation_predictors(matrix: Array) -> Array:
    """Invert `correlation_link` for one matrix."""
    return _of_eigenvalues(np.log, matrix)[np.triu_indices(len(matrix), 1)]


def _of_eigenvalues(f: Callable[[Array], Array], matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * f(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _divided(values: Array) -> Array:
    """Return the divided differences of exp between each two of the values."""
    gap = np.maximum(np.abs(values[:, :, None] - values[:, None]), 1e-100)
    top = np.maximum(values[:, :, None], values[:, None])
    return np.asarray(np.exp(top) * -np.expm1(-gap) / gap)


class MatrixLogarithm:
    """Correlations whose matrix has the predictors off the diagonal of its logarithm.

    Any predictors give exactly one positive definite matrix, whatever the order of the responses
    (Archakov and Hansen 2021). The diagonal of the logarithm is solved for.
    """

    def __init__(self, predictors: Array) -> None:
        distinct, back = np.unique(predictors, axis=1, return_inverse=True)
        p = round((1 + np.sqrt(1 + 8 * len(predictors))) / 2)
        self._back, self._pairs, own = back.ravel(), np.triu_indices(p, 1), np.arange(p)
        logarithm, (j, k) = np.zeros((distinct.shape[1], p, p)), self._pairs
        logarithm[:, j, k] = logarithm[:, k, j] = distinct.T
        for step in range(_MOST_STEPS):
            self._values, self._vectors = np.linalg.eigh(logarithm)
            top = self._values[:, -1:]
            shares = np.einsum("nki,ni->nk", self._vectors**2, np.exp(self._values - top))
            miss = np.log(shares) + top
            if np.abs(miss).max() < 1e-14 * (p + np.abs(self._values).max()):
                break
            # Subtracting the miss itself always converges, but slowly.
            if step and np.abs(miss).max() < 1:
                miss = np.linalg.solve(self._diagonal()[2], (miss * np.exp(miss))[..., None])[
                    ..., 0
                ]
            logarithm[:, own, own] -= miss
        entries = self._vectors[:, j] * self._vectors[:, k] * np.exp(self._values)[:, None]
        self.values: Array = entries.sum(axis=2).T[:, self._back]

    def _diagonal(self) -> tuple[Array, Array, Array]:
        """Return unit steps of the logarithm's diagonal, their effects, and those on the diagonal.

        Steps and effects are matrices in the eigenvectors' basis, flattened.
        """
        q, (n, p) = self._vectors, self._values.shape
        steps = (q[..., None] * q[:, :, None]).reshape(n, p, p * p)
        effects = steps * _divided(self._values).reshape(n, 1, p * p)
        return steps, effects, effects @ steps.swapaxes(1, 2)

    @cached_property
    def _steps(self) -> Array:
        """A unit step in each predictor, with the change of the diagonal that goes with it."""
        q, (j, k) = self._vectors, self._pairs
        steps = q[:, j, :, None] * q[:, k, None]
        steps = (steps + steps.swapaxes(2, 3)).reshape(len(q), len(j), -1)
        own, effects, on_diagonal = self._diagonal()
        amounts = np.linalg.solve(on_diagonal, effects @ steps.swapaxes(1, 2))
        return np.asarray(steps - amounts.swapaxes(1, 2) @ own)

    @cached_property
    def _jacobian(self) -> Array:
        effects = self._steps * _divided(self._values).reshape(len(self._values), 1, -1)
        return np.asarray(0.5 * effects @ self._steps.swapaxes(1, 2))[self._back].T

    def pull(self, derivative: Array) -> Array:
        return np.asarray(np.einsum("...an,abn->...bn", derivative, self._jacobian))

    def curvature(self, gradient: Array) -> Array:
        values, first, p = self._values, _divided(self._values), self._values.shape[1]
        low, middle, high = np.sort(np.indices((p, p, p)), axis=0)
        gap = values[:, high] - values[:, low]
        second = (first[:, middle, high] - first[:, low, middle]) / np.maximum(gap, _EQUAL)
        second = np.where(gap > _EQUAL, second, 0.5 * np.exp(values[:, middle]))[self._back]
        steps = self._steps[self._back]
        weights = (gradient.T[:, None] @ steps).reshape(-1, 1, p, p) * second
        inner = steps.reshape(len(steps), -1, p, p).swapaxes(1, 2) @ weights
        return np.asarray(inner.swapaxes(1, 2).reshape(steps.shape) @ steps.swapaxes(1, 2)).T
