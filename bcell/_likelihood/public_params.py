"""The public vector ``params``, to and from the coefficients in the user's own basis.

``params`` is in the paper's form: the coefficients of log mu, lambda, the entries of the dispersion
matrix Sigma, and the shapes on their natural scales. Where those have covariates, it gives their
values at covariates of 0, and their slopes are the coefficients themselves. The coefficients have
a location nu, a centre and a scale instead. With ``c = 1 + lambda centre`` and the correlations r,

    log mu = log nu + log(c) / lambda,
    log sigma = log scale - log c,
    Sigma_jk = r_jk sigma_j sigma_k.

On the ridge c is 0, so that log mu and Sigma are infinite.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bcell._likelihood.assembly import Likelihood
from bcell._likelihood.expansion import OUTSIDE
from bcell._likelihood.parameters.intercepts import (
    correlation_intercepts,
    correlations_at,
    shape_scales,
)
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import LOG_INFINITY, correlation_link
from bcell._typing import Array
from bcell.families.base import Shape

#: On the ridge, mu and Sigma are reported at this c, in place of their infinite values.
_LEAST_C = 1e-10
#: Below this size of ``lambda centre``, a short series is better than a difference.
_SERIES = 1e-5
#: Within this range the square of a shape's value, and its reciprocal, are finite.
_REGULAR_SHAPES = (1e-150, 1e150)
#: The Hessian of ``(a b)**(-1/2)`` at a = b = 1.
_INVERSE_ROOT_CURVATURE = ((0.75, 0.25), (0.25, 0.75))


def to_public(
    layout: Layout, coefficients: Array, constants: Sequence[Array | None]
) -> tuple[Array, Array]:
    """Return the public vector, and its Jacobian in the coefficients.

    `constants` has, for each response, the coefficients of mu that give 1 in every row. They carry
    the shift from log nu to log mu. A response without them has a centre of 0, and no shift.

    With ``a = lambda centre`` and ``R(a) = log(1 + a) / a``, the shift is ``centre R(a)``, and

        d shift = d centre / c + centre**2 R'(a) d lambda,
        d log sigma = d log scale - (centre d lambda + lambda d centre) / c.
    """
    intercepts = layout.intercepts
    # Both are in the order of the coefficients, until the free entries are picked at the end.
    public = coefficients.copy()
    jacobian = np.eye(layout.size)

    # A name that starts with d_ is a gradient in the coefficients, with a row for each response.
    lmbda = coefficients[intercepts["lmbda"]]
    centre = coefficients[intercepts["centre"]]
    d_lmbda = jacobian[intercepts["lmbda"]]
    d_centre = jacobian[intercepts["centre"]]
    d_log_scale = jacobian[intercepts["scale"]]
    a = np.maximum(lmbda * centre, _LEAST_C - 1)
    c = 1 + a

    ratio, ratio_slope = _log1p_ratio(a)
    d_shift = d_centre / c[:, None] + d_lmbda * (centre**2 * ratio_slope)[:, None]
    for k, constant in enumerate(constants):
        if constant is not None:
            positions = layout.index["mu"][k, : len(constant)]
            public[positions] += centre[k] * ratio[k] * constant
            jacobian[positions] += constant[:, None] * d_shift[k]

    log_sigma = coefficients[intercepts["scale"]] - np.log(c)
    d_log_sigma = d_log_scale - (centre / c)[:, None] * d_lmbda - (lmbda / c)[:, None] * d_centre
    _set_dispersion(layout, log_sigma, d_log_sigma, public, jacobian)

    for position, shape in zip(intercepts["shape"], shape_scales(layout), strict=True):
        value, slope = _natural_shape(shape, float(coefficients[position]))
        public[position] = value
        jacobian[position, position] = slope
    return public[layout.free], jacobian[layout.free]


def _log1p_ratio(a: Array) -> tuple[Array, Array]:
    """Return ``R(a) = log(1 + a) / a = 1 - a / 2 + a**2 / 3 - ...`` and its derivative."""
    is_small = np.abs(a) < _SERIES
    divisor = np.where(is_small, 1, a)
    ratio = np.where(is_small, 1 - a * (0.5 - a / 3), np.log1p(divisor) / divisor)
    slope = np.where(is_small, 2 * a / 3 - 0.5, (1 / (1 + a) - ratio) / divisor)
    return ratio, slope


def _set_dispersion(
    layout: Layout, log_sigma: Array, d_log_sigma: Array, public: Array, jacobian: Array
) -> None:
    """Write Sigma over the intercepts of the scales and correlations, with its rows of `jacobian`.

    ``d Sigma_jk = Sigma_jk (d log sigma_j + d log sigma_k) + sigma_j sigma_k d r_jk``.

    `log_sigma` is (p,), and `d_log_sigma` its Jacobian in the coefficients, (p, layout.size).
    """
    diagonal = layout.intercepts["scale"]
    off_diagonal = layout.intercepts["correlation"]
    j, k = layout.pairs
    r, r_jacobian = correlations_at(layout, public[off_diagonal])
    # Sigma refers to covariates of 0, which may lie too far from the data for a float.
    with np.errstate(over="ignore", invalid="ignore"):
        variances = np.exp(2 * log_sigma)
        public[diagonal] = variances
        jacobian[diagonal] = 2 * variances[:, None] * d_log_sigma

        sigma_products = np.exp(log_sigma[j] + log_sigma[k])
        covariances = r * sigma_products
        public[off_diagonal] = covariances
        jacobian[off_diagonal] = covariances[:, None] * (d_log_sigma[j] + d_log_sigma[k])
        jacobian[off_diagonal[:, None], off_diagonal] = sigma_products[:, None] * r_jacobian


def _natural_shape(shape: Shape, intercept: float) -> tuple[float, float]:
    """Return a shape's natural value, and its derivative in the intercept: 0 at an extreme."""
    if shape.link == "log" and intercept >= LOG_INFINITY:
        return math.inf, 0.0
    value = shape.natural(max(intercept, -LOG_INFINITY))
    if _REGULAR_SHAPES[0] < value < _REGULAR_SHAPES[1] and shape.admits(value):
        return value, 1 / shape.slopes(value)[0]
    return value, 0.0


def _correlations(layout: Layout, public: Array) -> Array:
    """Return the correlations of Sigma, from a public vector in the order of the coefficients."""
    j, k = layout.pairs
    sigma = np.sqrt(public[layout.intercepts["scale"]])
    return np.asarray(public[layout.intercepts["correlation"]] / (sigma[j] * sigma[k]))


def fault_in(layout: Layout, params: Array) -> str | None:
    """Say why a public vector describes no law, or return None."""
    public = layout.full_vector(params)
    intercepts = layout.intercepts
    for shape, value in zip(layout.shapes, public[intercepts["shape"]], strict=True):
        if not shape.admits(value):
            return f"'{shape.name}' is {value:g}"
    if not np.isfinite(np.delete(public, intercepts["shape"])).all():
        return "some are NaN or infinite"
    if (public[intercepts["scale"]] > 0).all():
        matrix = layout.correlation_matrix(_correlations(layout, public))
        if np.linalg.eigvalsh(matrix)[0] > 0:
            return None
    return "the dispersion matrix is not positive definite"


class PublicLikelihood:
    """The log-likelihood at a public vector, with derivatives in that vector.

    The public vector gives the coefficients theta of the paper's form, whose centre is 0. Most are
    entries of the vector itself. The others are the intercepts

        log scale_k = log(Sigma_kk) / 2,
        r_jk = Sigma_jk / sqrt(Sigma_jj Sigma_kk),    or with covariates their link eta(r),
        the working coordinate, or the link, of each shape.

    If the log-likelihood has the gradient g and the Hessian H in theta, and theta has the Jacobian
    J, then the score is ``J' g`` and the Hessian ``J' H J + sum_c g_c (Hessian of theta_c)``.

    Attributes
    ----------
    coefficients : (layout.size,)
        theta in the white bases.
    """

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        layout = likelihood.layout
        fault = fault_in(layout, params)
        if fault:
            raise ValueError(f"These parameters lie outside the model: {fault}.")
        self._likelihood = likelihood
        self._layout = layout
        self._public = layout.full_vector(params)
        self._r = _correlations(layout, self._public)

        self._theta = self._public.copy()
        self._jacobian = np.eye(layout.size)
        self._convert_dispersion()
        self._convert_shapes()

        correlations = layout.intercepts["correlation"]
        #: The derivatives of r in the public vector, as (pairs, layout.size).
        self._r_jacobian = self._jacobian[correlations]
        _, r_in_eta = correlations_at(layout, self._theta[correlations])
        #: The derivatives of eta in r. Without a link, eta is r.
        self._eta_in_r = np.linalg.inv(r_in_eta)
        self._jacobian[correlations] = self._eta_in_r @ self._r_jacobian

        self._whitening = likelihood.cases.unwhitening(layout, inverse=True)
        self.coefficients = self._whitening @ self._theta

    def _convert_dispersion(self) -> None:
        """Set theta's scales and correlations, with the Jacobian's rows as if eta were r."""
        layout = self._layout
        diagonal = layout.intercepts["scale"]
        off_diagonal = layout.intercepts["correlation"]
        variances = self._public[diagonal]
        self._theta[diagonal] = 0.5 * np.log(variances)
        self._jacobian[diagonal, diagonal] = 0.5 / variances

        j, k = layout.pairs
        sigma = np.sqrt(variances)
        matrix = layout.correlation_matrix(self._r)
        self._theta[off_diagonal] = correlation_intercepts(layout, matrix)
        self._jacobian[off_diagonal, off_diagonal] = 1 / sigma[j] / sigma[k]
        self._jacobian[off_diagonal, diagonal[j]] = -0.5 * self._r / variances[j]
        self._jacobian[off_diagonal, diagonal[k]] = -0.5 * self._r / variances[k]

    def _convert_shapes(self) -> None:
        """Set theta's shapes, and their rows of the Jacobian."""
        layout = self._layout
        for position, shape in zip(layout.intercepts["shape"], shape_scales(layout), strict=True):
            value = self._public[position]
            intercept = shape.working(value)
            if shape.link == "log":
                intercept = min(intercept, LOG_INFINITY)
            self._theta[position] = intercept
            self._jacobian[position, position] = shape.slopes(value)[0]

    def values(self) -> Array:
        """Return each case's log-likelihood, in terms of log y."""
        return self._likelihood.values(self.coefficients)

    def scores(self) -> Iterator[tuple[slice, Array]]:
        """Yield spans of cases with their unweighted gradients, as (cases, len(params))."""
        jacobian = self._whitening @ self._jacobian[:, self._layout.free]
        for rows, scores in self._likelihood.scores(self.coefficients):
            yield rows, scores @ jacobian

    def hessian(self) -> Array:
        """Return the Hessian, which is NaN where the likelihood underflows to 0."""
        layout = self._layout
        expansion = self._likelihood.expand(self.coefficients)
        if expansion is OUTSIDE:
            return np.full((layout.free.size, layout.free.size), np.nan)
        white_jacobian = self._whitening @ self._jacobian
        hessian = white_jacobian.T @ expansion.hessian @ white_jacobian

        gradient = expansion.gradient @ self._whitening  # in theta
        in_r = gradient[layout.intercepts["correlation"]] @ self._eta_in_r
        if "correlation" in layout.varying:
            hessian -= self._link_curvature(in_r)
        diagonal = layout.intercepts["scale"]
        hessian[diagonal, diagonal] -= 0.5 * gradient[diagonal] / self._public[diagonal] ** 2
        self._add_curvature_of_r(in_r, hessian)
        for position, shape in zip(layout.intercepts["shape"], shape_scales(layout), strict=True):
            _, curvature = shape.slopes(self._public[position])
            hessian[position, position] += gradient[position] * curvature
        return np.asarray(hessian[layout.free[:, None], layout.free])

    def _link_curvature(self, in_r: Array) -> Array:
        """Return minus what the curvature of the link eta(r) adds to the Hessian.

        Differentiating ``r(eta(r)) = r`` twice shows this to be ``D' (sum_c in_r[c] r_c'') D``,
        where r_c'' is the Hessian of the inverse link r_c(eta), and D the Jacobian of eta in the
        public vector. `in_r` is the log-likelihood's gradient in the correlations, (pairs,).
        """
        correlations = self._layout.intercepts["correlation"]
        link = correlation_link(self._theta[correlations, None])
        eta_jacobian = self._jacobian[correlations]
        return np.asarray(eta_jacobian.T @ link.curvature(in_r[:, None])[..., 0] @ eta_jacobian)

    def _add_curvature_of_r(self, in_r: Array, hessian: Array) -> None:
        """Add the Hessian of each r_jk in Sigma, times the log-likelihood's derivative in it.

        The second derivatives that are not 0, and their like with j and k exchanged, are

            in Sigma_jk and Sigma_jj:    -(dr / d Sigma_jk) / (2 Sigma_jj),
            in Sigma_jj twice:           3 r / (4 Sigma_jj**2),
            in Sigma_jj and Sigma_kk:    r / (4 Sigma_jj Sigma_kk).
        """
        intercepts = self._layout.intercepts
        for pair, (j, k) in enumerate(zip(*self._layout.pairs, strict=True)):
            off_diagonal = intercepts["correlation"][pair]
            diagonal = intercepts["scale"][[j, k]]
            reciprocals = 1 / self._public[diagonal]
            mixed = 0.5 * in_r[pair] * self._r_jacobian[pair, off_diagonal] * reciprocals
            hessian[off_diagonal, diagonal] -= mixed
            hessian[diagonal, off_diagonal] -= mixed
            curvature = np.outer(reciprocals, reciprocals) * _INVERSE_ROOT_CURVATURE
            hessian[diagonal[:, None], diagonal] += in_r[pair] * self._r[pair] * curvature
