"""The optimiser's coordinates, in which every limit that can be reached is a plain bound.

They are the free coefficients in the public order, in white bases, with three changes:

- Fisher's z stands for a correlation without covariates.
- rho, the log of a typical size s of the transformed response, stands for the log scale. The two
  differ by the family's `log_scale`, so that a change of shape leaves the spread alone.
- If mu's covariates span a constant and lambda has none, ``kappa = lambda s`` stands for lambda,
  and the centre is ``-kappa s``. The wall is then ``1 / |kappa| - |kappa|`` away: the log model
  is ``kappa = 0`` and the ridge ``|kappa| = 1``. Other responses keep the paper's form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.expansion import Expansion
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import (
    LOG_INFINITY,
    correlation_link,
    correlation_predictors,
    shape_link,
)
from bcell._likelihood.public_params import shape_scales
from bcell._likelihood.terms.standardized import TINY
from bcell._typing import Array
from bcell.families._differences import stencil
from bcell.families.base import Family

#: The paper's form has no ridge. With the wall this near, the likelihood is that of the ridge
#: to about 1e-5, and rounding still leaves some curvature on the way there.
_NEXT_TO_RIDGE = 1e-7
#: A kappa that was converted from one of size 1 is within this of it.
_ROUNDING = 1e-13
#: Steps that change the law a good deal: in kappa, and in a log, a logit or Fisher's z.
_KAPPA_UNIT, _LINK_UNIT = 0.3, 0.5


def _size(rho: float) -> float:
    """Return s, kept where a wild step leaves its square and its reciprocal finite."""
    return max(math.exp(min(rho, LOG_INFINITY / 2)), TINY)


class Coordinates:
    """The map between the optimiser's vector x and white coefficients."""

    def __init__(self, layout: Layout, cases: Cases) -> None:
        self.layout, self._ones = layout, cases.ones
        at, where = (
            layout.intercepts,
            {name: own[:, 0] for name, own in layout.public_index.items()},
        )
        self._rho, self._lmbda, self._shapes = where["scale"], where["lmbda"], where["shape"]
        self._fisher = where["correlation"][: 0 if "correlation" in layout.varying else None]
        #: Whether each response has the ridge among its laws.
        self.has_ridge: Array = cases.has_constant & ~layout.has_slopes("lmbda")
        self._by_kappa = self.has_ridge & layout.lmbda_is_free
        #: The coordinate that sets the strength of each response's truncation.
        self.wall_coordinate: Array = np.where(self._by_kappa, self._lmbda, self._rho)
        self._responses = list(
            zip(
                *(x.tolist() for x in (at["lmbda"], at["centre"], self._lmbda, self._rho)),
                self._by_kappa.tolist(),
                strict=True,
            )
        )
        self._responses = [
            own for own, has in zip(self._responses, self.has_ridge, strict=True) if has
        ]
        self._selection = np.eye(layout.size)[:, layout.free]

        self.lower, self.upper = np.array([[-np.inf], [np.inf]]).repeat(layout.free.size, axis=1)
        self.lower[self._lmbda[self._by_kappa]], self.upper[self._lmbda[self._by_kappa]] = -1, 1
        for k in np.flatnonzero(self.has_ridge & ~layout.lmbda_is_free & (layout.lmbda != 0)):
            self.upper[self._rho[k]] = -math.log(abs(layout.lmbda[k]))
        for index, shape in zip(self._shapes, layout.shapes, strict=True):
            if "shape" not in layout.varying:
                self.lower[index], self.upper[index] = shape.bounds

    @cached_property
    def _scale_has_shape(self) -> bool:
        """Whether the family's typical size moves with the shapes that are estimated."""
        return (
            bool(self.layout.shapes) and type(self.layout.family).log_scale is not Family.log_scale
        )

    def _log_scale(self, shapes: Array) -> Array:
        """Return the family's `log_scale` at intercepts of the shapes, a column for each point."""
        layout, shapes = self.layout, shapes_at(self.layout, shapes)
        return np.asarray(layout.family.log_scale(layout.p, *layout.family.values_at(shapes)))

    def _log_scale_slopes(self, shapes: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of `_log_scale`."""
        steps, first, second = stencil(self.layout.family, shapes[:, None])
        changes = self._log_scale(shapes[:, None] + steps[:, :, 0].T) - self._log_scale(
            shapes[:, None]
        )
        return first @ changes, second @ changes

    def coefficients(self, x: Array) -> Array:
        full, at = self.layout.full_vector(x), self.layout.intercepts
        for lmbda, centre, _, rho, by_kappa in self._responses:
            s = _size(x[rho])
            if by_kappa:
                full[lmbda] /= s
            full[centre] = -full[lmbda] * s * s
        full[at["scale"]] -= self._log_scale(x[self._shapes, None])
        if self._fisher.size:
            full[at["correlation"]] = np.tanh(x[self._fisher])
        return full

    def jacobian(self, x: Array, coefficients: Array) -> Array:
        """Return the derivative of `coefficients` in x."""
        jacobian, at = self._selection.copy(), self.layout.intercepts
        for lmbda, centre, kappa, rho, by_kappa in self._responses:
            jacobian[centre, rho] = coefficients[centre] * (1 if by_kappa else 2)
            if by_kappa:
                s = _size(x[rho])
                jacobian[lmbda, kappa], jacobian[lmbda, rho] = 1 / s, -coefficients[lmbda]
                jacobian[centre, kappa] = -s
        if self._scale_has_shape:
            jacobian[at["scale"][:, None], self._shapes] = -self._log_scale_slopes(x[self._shapes])[
                0
            ]
        if self._fisher.size:
            jacobian[at["correlation"], self._fisher] -= coefficients[at["correlation"]] ** 2
        return jacobian

    def chain(self, x: Array, coefficients: Array, found: Expansion) -> Expansion:
        """Carry derivatives in the coefficients over to x."""
        jacobian, at, g = self.jacobian(x, coefficients), self.layout.intercepts, found.gradient
        gradient, hessian = g @ jacobian, jacobian.T @ found.hessian @ jacobian
        for lmbda, centre, kappa, rho, by_kappa in self._responses:
            hessian[rho, rho] += g[centre] * coefficients[centre] * (1 if by_kappa else 4)
            if by_kappa:
                hessian[rho, rho] += g[lmbda] * coefficients[lmbda]
                mixed = g[centre] * jacobian[centre, kappa] - g[lmbda] * jacobian[lmbda, kappa]
                hessian[kappa, rho] = hessian[rho, kappa] = hessian[kappa, rho] + mixed
        if self._scale_has_shape:
            bend = self._log_scale_slopes(x[self._shapes])[1]
            hessian[self._shapes[:, None], self._shapes] -= g[at["scale"]].sum() * bend
        if self._fisher.size:
            own = self._fisher
            hessian[own, own] -= 2 * coefficients[at["correlation"]] * gradient[own]
        return Expansion(found.value, gradient, hessian, found.error)

    def from_coefficients(self, coefficients: Array) -> Array:
        """Return the x with the laws of any white coefficients, or the nearest in its bounds."""
        layout, at, full = self.layout, self.layout.intercepts, coefficients.copy()
        lmbda, centre = full[at["lmbda"]], full[at["centre"]]
        rho = full[at["scale"]] + self._log_scale(full[at["shape"], None])
        kappa, c = lmbda * np.exp(rho), np.maximum(1 + lmbda * centre, 0)
        # Each form's own c, over this one's, is the factor on the scale and on nu**-lambda.
        excess = 2 * kappa * (kappa / (np.hypot(c, 2 * kappa) + c))
        product = np.maximum(lmbda * centre + self.has_ridge * excess, _NEXT_TO_RIDGE - 1)
        log_factor = -np.log1p(product)
        shift = np.divide(log_factor, lmbda, out=-centre, where=lmbda != 0)
        full[layout.index["mu"]] -= shift[:, None] * self._ones
        full[at["scale"]] = rho + log_factor
        full[at["lmbda"]] = np.where(self._by_kappa, kappa * np.exp(log_factor), lmbda)
        if self._fisher.size:
            full[at["correlation"]] = np.arctanh(full[at["correlation"]])
        x = full[layout.free]
        x = np.where(x < self.lower + _ROUNDING, self.lower, x)
        return np.where(x > self.upper - _ROUNDING, self.upper, x)

    def kappa(self, x: Array) -> Array:
        """Return each response's kappa, at mean covariates, whichever form it is in."""
        own = np.where(self.layout.lmbda_is_free, x[self._lmbda], self.layout.lmbda)
        own = own * np.where(self._by_kappa, 1, np.exp(np.minimum(x[self._rho], LOG_INFINITY / 2)))
        return np.where(self.has_ridge, own, 2 * own / (1 + np.hypot(1, 2 * own)))

    def spread(self, x: Array) -> Array:
        """Return the typical size of each response's log residuals."""
        s = np.exp(np.minimum(x[self._rho], LOG_INFINITY / 2))
        if self.has_ridge.all():
            return np.asarray(s)
        lmbda = np.where(self.layout.lmbda_is_free, x[self._lmbda], self.layout.lmbda)
        return np.where(self.has_ridge, s, s / np.hypot(1, lmbda * s))

    def units(self, x: Array) -> Array:
        """Return, for each coordinate, the size of a step that changes the law a good deal."""
        layout, spread = self.layout, self.spread(x)[:, None]
        units = np.full(layout.size, _LINK_UNIT)
        units[layout.index["mu"]] = spread
        units[layout.index["lmbda"]] = _KAPPA_UNIT / np.where(self._by_kappa[:, None], 1, spread)
        if "shape" in layout.varying:
            # Where the tails are normal for some cases, the shape's coefficients grow without end.
            own = x[layout.public_index["shape"]]
            units[layout.index["shape"]] *= np.abs(own[:, 1:]).max(axis=1, initial=2)[:, None]
        return np.asarray(units[layout.free])

    of = property(lambda self: self.from_coefficients)  # TEMPORARY
    truncating = property(lambda self: self.wall_coordinate)  # TEMPORARY


def shape_intercepts(layout: Layout, values: Sequence[float]) -> Array:
    """Return the intercepts that give the estimated shapes these natural values."""
    pairs = zip(shape_scales(layout), values, strict=True)
    return np.array([min(shape.working(value), LOG_INFINITY) for shape, value in pairs])


def shapes_at(layout: Layout, intercepts: Array) -> Array:
    """Return the shapes' working coordinates at values of their intercepts, a row a shape."""
    return shape_link(layout.shapes, intercepts).values if "shape" in layout.varying else intercepts


def shapes_at_mean(layout: Layout, coefficients: Array) -> Array:
    """Return the working coordinates of the shapes at the intercepts, as a column."""
    return shapes_at(layout, coefficients[layout.intercepts["shape"], None])


def correlation_intercepts(layout: Layout, matrix: Array) -> Array:
    """Return the intercepts that give this correlation matrix."""
    return (
        correlation_predictors(matrix) if "correlation" in layout.varying else matrix[layout.pairs]
    )


def correlation_at_mean(layout: Layout, coefficients: Array) -> Array:
    """Invert `correlation_intercepts`."""
    own = coefficients[layout.intercepts["correlation"]]
    varies = "correlation" in layout.varying
    return layout.correlation_matrix(correlation_link(own[:, None]).values[:, 0] if varies else own)
