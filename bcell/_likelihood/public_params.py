"""The public vector `params`, to and from the coefficients in the user's own basis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from bcell._likelihood.assembly import Likelihood
from bcell._likelihood.expansion import OUTSIDE
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.links import (
    LOG_INFINITY,
    correlation_link,
    correlation_predictors,
    linked,
)
from bcell._typing import Array
from bcell.families.base import Shape

#: On the ridge, mu and Sigma at this ``1 + lambda centre`` stand in for their infinite values.
STAND_IN = 1e-10
#: Below this size of ``lambda centre``, two terms of a series are better than a difference.
_SERIES = 1e-5


def shape_scales(layout: Layout) -> Sequence[Shape]:
    """Return the estimated shapes, each with the scale of its intercept as its working one."""
    return [linked(s) for s in layout.shapes] if "shape" in layout.varying else layout.shapes


def correlations_at_zero(layout: Layout, coefficients: Array) -> tuple[Array, Array]:
    """Return the correlations where the covariates are 0, and their derivatives in intercepts."""
    own = coefficients[layout.intercepts["correlation"]]
    if "correlation" not in layout.varying:
        return own, np.eye(len(own))
    link = correlation_link(own[:, None])
    return link.values[:, 0], link.pull(np.eye(len(own))[:, :, None])[:, :, 0]


def to_public(
    layout: Layout, coefficients: Array, constants: Sequence[Array | None]
) -> tuple[Array, Array]:
    """Return the public vector, and its derivative in the coefficients."""
    at, out, jacobian = layout.intercepts, coefficients.copy(), np.eye(layout.size)
    lmbda, centre = coefficients[at["lmbda"]], coefficients[at["centre"]]
    product = np.maximum(lmbda * centre, STAND_IN - 1)
    d_lmbda, d_centre, c = jacobian[at["lmbda"]], jacobian[at["centre"]], 1 + product

    # log mu = log nu + log(c) / lambda.
    small = np.abs(product) < _SERIES
    safe = np.where(small, 1, product)
    ratio = np.where(small, 1 - product * (0.5 - product / 3), np.log1p(safe) / safe)
    d_ratio = np.where(small, 2 * product / 3 - 0.5, (1 / c - ratio) / safe)
    d_shift = d_centre / c[:, None] + d_lmbda * (centre**2 * d_ratio)[:, None]
    for i, constant in enumerate(constants):
        if constant is not None:
            beta = layout.index["mu"][i, : len(constant)]
            out[beta] += centre[i] * ratio[i] * constant
            jacobian[beta] += constant[:, None] * d_shift[i]

    log_sigma = coefficients[at["scale"]] - np.log(c)
    d_log = (
        jacobian[at["scale"]] - (centre / c)[:, None] * d_lmbda - (lmbda / c)[:, None] * d_centre
    )
    (j, k), (r, d_r) = layout.pairs, correlations_at_zero(layout, coefficients)
    # Sigma refers to covariates of 0, which may lie too far from the data for a float.
    with np.errstate(over="ignore", invalid="ignore"):
        out[at["scale"]] = np.exp(2 * log_sigma)
        jacobian[at["scale"]] = 2 * out[at["scale"]][:, None] * d_log
        both = np.exp(log_sigma[j] + log_sigma[k])
        out[at["correlation"]] = r * both
        jacobian[at["correlation"]] = (r * both)[:, None] * (d_log[j] + d_log[k])
        jacobian[at["correlation"][:, None], at["correlation"]] = both[:, None] * d_r

    for index, shape in zip(at["shape"], shape_scales(layout), strict=True):
        own = max(float(coefficients[index]), -LOG_INFINITY)
        out[index] = value = (
            math.inf if own >= LOG_INFINITY and shape.link == "log" else shape.natural(own)
        )
        regular = 1e-150 < value < 1e150 and shape.admits(value)
        jacobian[index, index] = 1 / shape.slopes(value)[0] if regular else 0
    return out[layout.free], jacobian[layout.free]


def _correlations(layout: Layout, full: Array) -> Array:
    sd, (j, k) = np.sqrt(full[layout.intercepts["scale"]]), layout.pairs
    return np.asarray(full[layout.intercepts["correlation"]] / (sd[j] * sd[k]))


def fault_in(layout: Layout, params: Array) -> str | None:
    """Say why a public vector describes no law, or return None."""
    full, at = layout.full_vector(params), layout.intercepts
    for shape, value in zip(layout.shapes, full[at["shape"]], strict=True):
        if not shape.admits(value):
            return f"'{shape.name}' is {value:g}"
    if not np.isfinite(np.delete(full, at["shape"])).all():
        return "some are NaN or infinite"
    positive = (full[at["scale"]] > 0).all()
    if (
        positive
        and np.linalg.eigvalsh(layout.correlation_matrix(_correlations(layout, full)))[0] > 0
    ):
        return None
    return "the dispersion matrix is not positive definite"


class PublicLikelihood:
    """The likelihood at a public vector, with derivatives in it."""

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        self._likelihood, layout = likelihood, likelihood.layout
        if fault := fault_in(layout, params):
            raise ValueError(f"These parameters lie outside the model: {fault}.")
        self._layout, self._full, at = layout, layout.full_vector(params), layout.intercepts
        full, (j, k), pairs = self._full, layout.pairs, at["correlation"]
        variance, self._r = full[at["scale"]], _correlations(layout, full)
        own, first = full.copy(), np.eye(layout.size)

        own[at["scale"]] = 0.5 * np.log(variance)
        own[pairs] = self._r
        first[at["scale"], at["scale"]] = 0.5 / variance
        first[pairs, pairs] = 1 / np.sqrt(variance[j]) / np.sqrt(variance[k])
        for ends in (j, k):
            first[pairs, at["scale"][ends]] = -0.5 * self._r / variance[ends]
        for index, shape in zip(at["shape"], shape_scales(layout), strict=True):
            value = shape.working(full[index])
            own[index] = min(value, LOG_INFINITY) if shape.link == "log" else value
            first[index, index] = shape.slopes(full[index])[0]
        if "correlation" in layout.varying:
            own[pairs] = correlation_predictors(layout.correlation_matrix(self._r))
        self._to_link = np.linalg.inv(correlations_at_zero(layout, own)[1])
        self._to_r = first[pairs]
        first[pairs] = self._to_link @ self._to_r
        self._user, self._first = own, first
        self._whitening = likelihood.cases.unwhitening(layout, inverse=True)
        #: In the paper's form and the white bases.
        self.coefficients = self._whitening @ self._user

    def values(self) -> Array:
        """Return each case's log density of log y."""
        return self._likelihood.values(self.coefficients)

    def scores(self) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows with their unweighted gradients, one row a case."""
        jacobian = self._whitening @ self._first[:, self._layout.free]
        for rows, scores in self._likelihood.scores(self.coefficients):
            yield rows, scores @ jacobian

    def hessian(self) -> Array:
        """Return the Hessian; NaN where the likelihood underflows to 0."""
        layout, full, at = self._layout, self._full, self._layout.intercepts
        found, jacobian = self._likelihood.expand(self.coefficients), self._whitening @ self._first
        if found is OUTSIDE:
            return np.full((layout.free.size,) * 2, np.nan)
        gradient, pairs, scales = found.gradient @ self._whitening, at["correlation"], at["scale"]
        hessian = jacobian.T @ found.hessian @ jacobian
        in_r = gradient[pairs] @ self._to_link
        if "correlation" in layout.varying:
            link = correlation_link(self._user[pairs, None])
            hessian -= (
                self._first[pairs].T @ link.curvature(in_r[:, None])[..., 0] @ self._first[pairs]
            )

        hessian[scales, scales] -= 0.5 * gradient[scales] / full[scales] ** 2
        for i, (index, *responses) in enumerate(zip(pairs, *layout.pairs, strict=True)):
            ends = scales[responses]
            inverse = 1 / full[ends]
            hessian[index, ends] -= 0.5 * in_r[i] * self._to_r[i, index] * inverse
            hessian[ends, index] -= 0.5 * in_r[i] * self._to_r[i, index] * inverse
            bend = np.outer(inverse, inverse) * [[0.75, 0.25], [0.25, 0.75]]
            hessian[ends[:, None], ends] += in_r[i] * self._r[i] * bend
        for index, shape in zip(at["shape"], shape_scales(layout), strict=True):
            hessian[index, index] += gradient[index] * shape.slopes(full[index])[1]
        return np.asarray(hessian[layout.free[:, None], layout.free])
