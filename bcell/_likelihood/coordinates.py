"""The optimiser's coordinates x, in which every limit that can be reached is a plain bound.

A response is modelled as ``((y / nu)**lambda - 1) / lambda = centre + scale * z``. The *white*
coefficients of its predictors are those of orthonormal designs. x holds the free ones, in the order
of ``results.params``, with three changes.

1. Fisher's z stands for a correlation without covariates: ``r = tanh(zeta)``.

2. ``rho = log s`` stands for the intercept of the log scale, where s is a typical size of the
   transformed response. With L for the family's `log_scale` at the intercepts of the shapes,

       log scale = rho - L,

   so that a change of shape leaves the spread alone.

3. If mu's covariates span a constant and lambda has none, the centre is not 0, but

       centre = -lambda s**2 = -kappa s,    where    kappa = lambda s.

   If lambda is estimated, kappa stands for it. The wall, where the Box-Cox range ends, is then

       (1 + lambda centre) / (|lambda| s) = 1 / |kappa| - |kappa|

   typical sizes from the centre. So the log model is ``kappa = 0``. The *ridge*, the limit at which
   the centre reaches the wall and the paper's sigma is infinite, is ``|kappa| = 1``. With a fixed
   lambda that is an upper bound on rho. Other responses keep the paper's form, with a centre of 0,
   and do not have the ridge among their laws.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.expansion import Expansion
from bcell._likelihood.parameters.intercepts import shapes_at
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.terms.standardized import TINY
from bcell._typing import Array
from bcell.families._differences import stencil
from bcell.families.base import Family

#: The paper's form has no ridge. With the wall this near, the likelihood is that of the ridge
#: to about 1e-5, and rounding still leaves some curvature on the way there.
_NEXT_TO_RIDGE = 1e-7
#: A kappa that was converted from one of size 1 is within this of it.
_ROUNDING = 1e-13
#: Up to this rho, the square of s is finite even after a wild step.
_LARGEST_RHO = LOG_INFINITY / 2
#: A step in kappa that changes the law a good deal.
_KAPPA_UNIT = 0.3
#: The same for a log, a logit or Fisher's z.
_LINK_UNIT = 0.5
#: The unit of a shape with covariates is `_LINK_UNIT` times the larger of this and any slope.
_LEAST_SHAPE_FACTOR = 2


class _RidgePositions(NamedTuple):
    """Where the parameters stand of a response that has the ridge among its laws."""

    lmbda: int  #: among the coefficients
    centre: int  #: among the coefficients
    kappa: int  #: in x, if lambda is estimated
    rho: int  #: in x
    has_kappa: bool  #: whether lambda is estimated


def _typical_size(rho: float) -> float:
    """Return s, kept where a wild step leaves its square and its reciprocal finite."""
    return max(math.exp(min(rho, _LARGEST_RHO)), TINY)


class Coordinates:
    """The map between the optimiser's vector x and the white coefficients.

    Attributes
    ----------
    lower, upper : (len(x),)
        The bounds of x.
    has_ridge : (p,)
        Whether each response has the ridge among its laws.
    wall_coordinate : (p,)
        The position in x that sets how near each response's wall is: that of kappa, or else of rho.
    """

    def __init__(self, layout: Layout, cases: Cases) -> None:
        self.layout = layout
        self._white_constants = cases.white_constants
        self.has_ridge: Array = cases.has_constant & ~layout.has_slopes("lmbda")
        self._has_kappa = self.has_ridge & layout.lmbda_is_free

        # Positions in x.
        self._rho = layout.public_index["scale"][:, 0]
        self._lmbda = layout.public_index["lmbda"][:, 0]  # or kappa; -1 if lambda is fixed
        self._shapes = layout.public_index["shape"][:, 0]
        self._fisher = layout.public_index["correlation"][:, 0]
        if "correlation" in layout.varying:
            self._fisher = self._fisher[:0]
        self.wall_coordinate: Array = np.where(self._has_kappa, self._lmbda, self._rho)

        # Plain integers, since a loop over a few scalars is faster than operations on arrays.
        self._with_ridge = [
            _RidgePositions(
                lmbda=int(layout.intercepts["lmbda"][k]),
                centre=int(layout.intercepts["centre"][k]),
                kappa=int(self._lmbda[k]),
                rho=int(self._rho[k]),
                has_kappa=bool(self._has_kappa[k]),
            )
            for k in range(layout.p)
            if self.has_ridge[k]
        ]
        #: The Jacobian of ``layout.full_vector(x)``.
        self._selection = np.eye(layout.size)[:, layout.free]
        self.lower, self.upper = self._bounds()

    def _bounds(self) -> tuple[Array, Array]:
        """Return the bounds of x: ``|kappa| <= 1``, and the limits of shapes without covariates."""
        layout = self.layout
        lower = np.full(layout.free.size, -np.inf)
        upper = np.full(layout.free.size, np.inf)
        kappas = self._lmbda[self._has_kappa]
        lower[kappas] = -1
        upper[kappas] = 1
        has_fixed_wall = ~layout.lmbda_is_free & (layout.lmbda != 0)
        for k in np.flatnonzero(self.has_ridge & has_fixed_wall):
            upper[self._rho[k]] = -math.log(abs(layout.lmbda[k]))
        if "shape" not in layout.varying:
            for position, shape in zip(self._shapes, layout.shapes, strict=True):
                lower[position], upper[position] = shape.bounds
        return lower, upper

    # The family's typical size.

    @cached_property
    def _scale_has_shape(self) -> bool:
        """Whether L depends on the shapes that are estimated."""
        overrides_log_scale = type(self.layout.family).log_scale is not Family.log_scale
        return bool(self.layout.shapes) and overrides_log_scale

    def _log_scale(self, intercepts: Array) -> Array:
        """Return L at some points, given the intercepts of the shapes as (shapes, points)."""
        family = self.layout.family
        values = family.values_at(shapes_at(self.layout, intercepts))
        return np.asarray(family.log_scale(self.layout.p, *values))

    def _log_scale_derivatives(self, x: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of L in those intercepts, by finite differences."""
        intercepts = x[self._shapes, None]
        steps, first_weights, second_weights = stencil(self.layout.family, intercepts)
        changes = self._log_scale(intercepts + steps[:, :, 0].T) - self._log_scale(intercepts)
        return first_weights @ changes, second_weights @ changes

    # From x to the coefficients, with derivatives.

    def coefficients(self, x: Array) -> Array:
        """Return the white coefficients at x."""
        intercepts = self.layout.intercepts
        coefficients = self.layout.full_vector(x)
        for lmbda, centre, _, rho, has_kappa in self._with_ridge:
            s = _typical_size(x[rho])
            if has_kappa:
                coefficients[lmbda] /= s
            coefficients[centre] = -coefficients[lmbda] * s * s
        coefficients[intercepts["scale"]] -= self._log_scale(x[self._shapes, None])
        if self._fisher.size:
            coefficients[intercepts["correlation"]] = np.tanh(x[self._fisher])
        return coefficients

    def jacobian(self, x: Array, coefficients: Array) -> Array:
        """Return the derivative of the `coefficients` at x, as (coefficients, len(x)).

        ====================  =============  ===========
        coefficient           in kappa       in rho
        ====================  =============  ===========
        lambda = kappa / s    1 / s          -lambda
        centre = -kappa s     -s             centre
        centre, fixed lambda                 2 centre
        ====================  =============  ===========

        A log scale has the derivative -L' in the shapes, and a correlation ``1 - r**2`` in zeta.
        """
        intercepts = self.layout.intercepts
        jacobian = self._selection.copy()
        for lmbda, centre, kappa, rho, has_kappa in self._with_ridge:
            if has_kappa:
                s = _typical_size(x[rho])
                jacobian[lmbda, kappa] = 1 / s
                jacobian[lmbda, rho] = -coefficients[lmbda]
                jacobian[centre, kappa] = -s
                jacobian[centre, rho] = coefficients[centre]
            else:
                jacobian[centre, rho] = 2 * coefficients[centre]
        if self._scale_has_shape:
            slopes, _ = self._log_scale_derivatives(x)
            jacobian[intercepts["scale"][:, None], self._shapes] = -slopes
        if self._fisher.size:
            correlations = intercepts["correlation"]
            jacobian[correlations, self._fisher] -= coefficients[correlations] ** 2
        return jacobian

    def chain(self, x: Array, coefficients: Array, expansion: Expansion) -> Expansion:
        """Turn an expansion in the coefficients theta, with derivatives g and H, into one in x.

        With the `jacobian` J, the gradient is ``J' g``, and the Hessian is
        ``J' H J + sum_c g_c d2 theta_c / dx dx'``. Those second derivatives are

        ====================  =============  ===============
        coefficient           in rho twice   in kappa, rho
        ====================  =============  ===============
        lambda = kappa / s    lambda         -1 / s
        centre = -kappa s     centre         -s
        centre, fixed lambda  4 centre
        ====================  =============  ===============

        with -L'' for each log scale in the shapes, and ``-2 r (1 - r**2)`` for a correlation.
        """
        intercepts = self.layout.intercepts
        jacobian = self.jacobian(x, coefficients)
        g = expansion.gradient
        gradient = g @ jacobian
        hessian = jacobian.T @ expansion.hessian @ jacobian
        for lmbda, centre, kappa, rho, has_kappa in self._with_ridge:
            if has_kappa:
                hessian[rho, rho] += g[centre] * coefficients[centre]
                hessian[rho, rho] += g[lmbda] * coefficients[lmbda]
                mixed = g[centre] * jacobian[centre, kappa] - g[lmbda] * jacobian[lmbda, kappa]
                hessian[kappa, rho] += mixed
                hessian[rho, kappa] = hessian[kappa, rho]
            else:
                hessian[rho, rho] += 4 * g[centre] * coefficients[centre]
        if self._scale_has_shape:
            _, curvature = self._log_scale_derivatives(x)
            hessian[self._shapes[:, None], self._shapes] -= g[intercepts["scale"]].sum() * curvature
        if self._fisher.size:
            zeta = self._fisher
            # The gradient in zeta has the factor 1 - r**2 already.
            hessian[zeta, zeta] -= 2 * coefficients[intercepts["correlation"]] * gradient[zeta]
        return Expansion(expansion.value, gradient, hessian, expansion.error)

    # From the coefficients to x.

    def from_coefficients(self, coefficients: Array) -> Array:
        """Return the x with the laws of any white coefficients, or the nearest within its bounds.

        The coefficients may have any centre. With ``c = 1 + lambda centre`` and ``k = lambda s``, a
        response is ``(y / nu)**lambda = c + k z``, for z in typical sizes. Multiplying by a factor
        f gives another form of the same law, with

            f c for c,    f s for s,    log nu - log(f) / lambda for log nu.

        The paper's form needs ``f c = 1``. That with the ridge needs ``f c = 1 - (f k)**2``, so

            1 / f = c + 2 k**2 / (sqrt(c**2 + 4 k**2) + c).

        As lambda tends to 0, ``log(f) / lambda`` tends to minus the centre.
        """
        layout = self.layout
        intercepts = layout.intercepts
        lmbda = coefficients[intercepts["lmbda"]]
        centre = coefficients[intercepts["centre"]]
        log_typical = self._log_scale(coefficients[intercepts["shape"], None])
        rho = coefficients[intercepts["scale"]] + log_typical
        k = lmbda * np.exp(rho)
        c = np.maximum(1 + lmbda * centre, 0)

        excess = 2 * k * (k / (np.hypot(c, 2 * k) + c))
        # This is 1 / f - 1, which keeps its precision where lambda is tiny.
        difference = lmbda * centre + np.where(self.has_ridge, excess, 0)
        log_f = -np.log1p(np.maximum(difference, _NEXT_TO_RIDGE - 1))
        shift = np.divide(log_f, lmbda, out=-centre, where=lmbda != 0)

        converted = coefficients.copy()
        converted[layout.index["mu"]] -= shift[:, None] * self._white_constants
        converted[intercepts["scale"]] = rho + log_f
        converted[intercepts["lmbda"]] = np.where(self._has_kappa, k * np.exp(log_f), lmbda)
        if self._fisher.size:
            correlations = intercepts["correlation"]
            converted[correlations] = np.arctanh(coefficients[correlations])
        x = converted[layout.free]
        x = np.where(x < self.lower + _ROUNDING, self.lower, x)
        return np.where(x > self.upper - _ROUNDING, self.upper, x)

    # What the search asks about a point.

    def _typical_sizes(self, x: Array) -> Array:
        """Return each response's s."""
        return np.asarray(np.exp(np.minimum(x[self._rho], _LARGEST_RHO)))

    def _lmbda_or_kappa(self, x: Array) -> Array:
        """Return each response's kappa if x has it, and else its lambda at the mean covariates."""
        return np.where(self.layout.lmbda_is_free, x[self._lmbda], self.layout.lmbda)

    def kappa(self, x: Array) -> Array:
        """Return each response's kappa at the mean covariates, whichever form it is in.

        A response in the paper's form gets the kappa that its law has in the form with the ridge.
        By `from_coefficients` with ``c = 1`` and ``k = lambda s``, that is
        ``2 k / (1 + sqrt(1 + 4 k**2))``.
        """
        k = self._lmbda_or_kappa(x) * np.where(self._has_kappa, 1, self._typical_sizes(x))
        return np.where(self.has_ridge, k, 2 * k / (1 + np.hypot(1, 2 * k)))

    def spread(self, x: Array) -> Array:
        """Return the typical size of each response's log residuals.

        That is s, except that in the paper's form s may grow without bound, while the spread of
        log y levels off near ``1 / |lambda|``. There it is ``s / sqrt(1 + (lambda s)**2)``.
        """
        s = self._typical_sizes(x)
        if self.has_ridge.all():
            return s
        return np.where(self.has_ridge, s, s / np.hypot(1, self._lmbda_or_kappa(x) * s))

    def units(self, x: Array) -> Array:
        """Return, for each coordinate, the size of a step that changes the law a good deal."""
        layout = self.layout
        spread = self.spread(x)[:, None]
        units = np.full(layout.size, _LINK_UNIT)
        units[layout.index["mu"]] = spread
        units[layout.index["lmbda"]] = _KAPPA_UNIT / np.where(self._has_kappa[:, None], 1, spread)
        if "shape" in layout.varying:
            # Where the tails are normal for some cases, the shape's coefficients grow without end.
            slopes = x[layout.public_index["shape"][:, 1:]]
            steepest = np.abs(slopes).max(axis=1, initial=_LEAST_SHAPE_FACTOR)
            units[layout.index["shape"]] *= steepest[:, None]
        return np.asarray(units[layout.free])
