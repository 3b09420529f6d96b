"""The public parameter vector: the likelihood in it, and the maps to working coordinates."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import Basis
from bcell.estimation.layout import Layout
from bcell.estimation.likelihood import OUTSIDE, Likelihood
from bcell.estimation.point import Point
from bcell.estimation.working import gauge_of, to_core

#: On the ridge, finite values this close to the wall stand in for mu and Sigma's infinite ones.
_NEAR_WALL = 1e-10


def unwhitening(layout: Layout, basis: Basis, inverse: bool = False) -> Array:
    """Return the matrix that takes whitened coefficients to the user's, in core positions."""
    matrix = np.eye(layout.size)
    slopes = np.linalg.inv(basis.dispersion) if inverse and layout.slopes else basis.dispersion
    for k, block in enumerate(basis.location):
        beta, gamma = layout.beta[k, : len(block)], layout.gamma[k]
        matrix[beta[:, None], beta] = np.linalg.inv(block) if inverse else block
        matrix[gamma[:, None], gamma] = slopes
    return matrix


def _log_scale_slopes(layout: Layout, shape: Array) -> Array:
    slopes = np.zeros(len(shape))
    for i, step in enumerate(1e-5 * np.eye(len(shape))):
        down = shape - step if shape[i] > layout.shapes[i].bounds[0] + 1e-5 else shape
        low, high = (
            layout.family.log_scale(layout.p, *layout.family_at(at).values)
            for at in (down, shape + step)
        )
        slopes[i] = (high - low) / (shape[i] + step[i] - down[i])
    return slopes


def to_natural(layout: Layout, basis: Basis, working: Array) -> tuple[Array, Array]:
    """Return the public vector, and its derivative in the working one."""
    whiten = unwhitening(layout, basis)
    core = whiten @ to_core(layout, working)
    kappa, rho, shape = core[layout.kappa], core[layout.rho], core[layout.shape]
    gauge, s, eye = gauge_of(basis), np.exp(rho), np.eye(layout.size)
    d_rho = eye[layout.rho]
    d_kappa = np.where(layout.estimated[:, None], eye[layout.kappa], kappa[:, None] * d_rho)
    out, jacobian = core.copy(), whiten.copy()

    out[layout.kappa] = kappa / s
    jacobian[layout.kappa] = (d_kappa - kappa[:, None] * d_rho) / s[:, None]

    # mu = nu c**(1 / lambda) and sigma = s / c, with c = 1 - kappa**2 in gauge 1.
    square = np.minimum(gauge * kappa**2, 1 - _NEAR_WALL)
    ratio = np.divide(np.log1p(-square), square, out=np.full(layout.p, -1.0), where=square > 0)
    for k, constant in enumerate(basis.constant):
        if constant is not None:
            shift, beta = s[k] * kappa[k] * ratio[k], layout.beta[k, : len(constant)]
            d_shift = shift * d_rho[k] - s[k] * (2 / (1 - square[k]) + ratio[k]) * d_kappa[k]
            out[beta] += shift * constant
            jacobian[beta] += constant[:, None] * d_shift

    family = layout.family_at(shape)
    log_sigma = rho - np.log1p(-square) - core[layout.gamma] @ basis.centre
    log_sigma -= family.log_scale(layout.p, *family.values)
    d_log = d_rho + (2 * gauge * kappa / (1 - square))[:, None] * d_kappa
    d_log -= basis.centre @ whiten[layout.gamma]
    d_log[:, layout.shape] -= _log_scale_slopes(layout, shape)
    # Sigma refers to covariates of 0, which may lie too far from the data for a float.
    with np.errstate(over="ignore", invalid="ignore"):
        out[layout.rho] = np.exp(2 * log_sigma)
        jacobian[layout.rho] = 2 * out[layout.rho][:, None] * d_log
        if layout.corr.size:
            i, j = layout.pairs
            product, r = np.exp(log_sigma[i] + log_sigma[j]), core[layout.corr]
            out[layout.corr] = r * product
            jacobian[layout.corr] = (r * product)[:, None] * (d_log[i] + d_log[j])
            jacobian[layout.corr, layout.corr] = product * (1 - r * r)

    for index, spec in zip(layout.shape, layout.shapes, strict=True):
        out[index] = spec.natural(float(core[index]))
        jacobian[index, index] = 1 / spec.slopes(out[index])[0] if out[index] < 1e150 else 0
    return out[layout.free], jacobian[layout.free[:, None], layout.free]


class Natural:
    """The likelihood as a function of the public vector."""

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        self.likelihood = likelihood
        self.layout = layout = likelihood.layout
        self.basis = likelihood.cases.basis
        self.full = full = layout.expand(params)
        full[layout.kappa] = np.where(layout.estimated, full[layout.kappa], layout.lmbda)
        self.fault = fault_in(layout, params)
        if self.fault:
            return
        self.linear = unwhitening(layout, self.basis, inverse=True)
        self.linear[layout.rho[:, None], layout.gamma] = self.basis.centre
        self.sd = np.sqrt(full[layout.rho])
        own = full.copy()
        own[layout.rho] = np.log(self.sd)
        if layout.corr.size:
            own[layout.corr] /= self.sd[layout.pairs[0]] * self.sd[layout.pairs[1]]
        own[layout.shape] = layout.working_shapes(full[layout.shape].tolist())
        self.core = self.linear @ own
        self.core[layout.kappa] *= np.exp(self.core[layout.rho])

    @property
    def point(self) -> Point:
        if self.fault:
            raise ValueError(f"These parameters lie outside the model: {self.fault}.")
        return Point(self.layout, self.core, np.zeros(self.layout.p), standard=False)

    def values(self) -> Array:
        """Return each case's log density of log y; minus infinity outside the model."""
        if self.fault:
            return np.full(self.likelihood.cases.n, -np.inf)
        return self.likelihood.values(self.point)

    def _jacobians(self) -> tuple[Array, Array]:
        """Split the map to the core in two: last comes ``kappa = lambda exp(rho)``."""
        layout, full = self.layout, self.full
        last, first = np.eye(layout.size), np.eye(layout.size)
        last[layout.kappa, layout.kappa] = np.exp(self.core[layout.rho])
        last[layout.kappa, layout.rho] = self.core[layout.kappa]
        first[layout.rho, layout.rho] = 0.5 / full[layout.rho]
        if layout.corr.size:
            j, k = layout.pairs
            first[layout.corr, layout.corr] = 1 / (self.sd[j] * self.sd[k])
            for rho in (layout.rho[j], layout.rho[k]):
                first[layout.corr, rho] = -0.5 * self.core[layout.corr] / full[rho]
        for index, shape in zip(layout.shape, layout.shapes, strict=True):
            first[index, index] = shape.slopes(full[index])[0]
        return last, self.linear @ first

    def scores(self) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows with their unweighted gradients, one row a case."""
        point = self.point
        last, first = self._jacobians()
        jacobian = (last @ first)[:, self.layout.free]
        for rows, scores in self.likelihood.scores(point):
            yield rows, scores.T @ jacobian

    def hessian(self) -> Array:
        """Return the Hessian; NaN where the likelihood underflows to 0."""
        layout, full = self.layout, self.full
        at = self.likelihood.expand(self.point)
        if at is OUTSIDE:
            return np.full((layout.free.size,) * 2, np.nan)
        last, first = self._jacobians()
        hessian, gradient = last.T @ at.hessian @ last, at.gradient @ last
        hessian[layout.kappa, layout.rho] += gradient[layout.kappa]
        hessian[layout.rho, layout.kappa] += gradient[layout.kappa]
        hessian[layout.rho, layout.rho] += gradient[layout.kappa] * full[layout.kappa]

        hessian = first.T @ hessian @ first
        hessian[layout.rho, layout.rho] -= 0.5 * gradient[layout.rho] / full[layout.rho] ** 2
        for index, j, k in zip(layout.corr, *layout.pairs, strict=False):
            ends = layout.rho[[j, k]]
            inverse, pull = 1 / full[ends], gradient[index]
            hessian[index, ends] -= 0.5 * pull * first[index, index] * inverse
            hessian[ends, index] -= 0.5 * pull * first[index, index] * inverse
            bend = np.outer(inverse, inverse) * [[0.75, 0.25], [0.25, 0.75]]
            hessian[ends[:, None], ends] += pull * self.core[index] * bend
        for index, shape in zip(layout.shape, layout.shapes, strict=True):
            hessian[index, index] += gradient[index] * shape.slopes(full[index])[1]
        return np.asarray(hessian[layout.free[:, None], layout.free])

    def working(self) -> Array:
        """Return the same law in working coordinates."""
        layout, point = self.layout, self.point
        log_scale = layout.family.log_scale(layout.p, *layout.family_at(point.shape).values)
        kappa, gauge = point.kappa * math.exp(log_scale), gauge_of(self.basis)
        c = 2 / (1 + np.sqrt(1 + 4 * gauge * kappa**2))
        core = self.core.copy()
        core[layout.kappa] = np.where(gauge > 0, np.clip(kappa * c, -1, 1), kappa)
        core[layout.rho] += log_scale + np.log(c)
        lmbda = self.full[layout.kappa]
        shift = np.divide(np.log(c), lmbda, out=np.zeros(layout.p), where=lmbda != 0)
        core[layout.beta] -= shift[:, None] * self.likelihood.cases.ones
        core[layout.corr] = np.arctanh(core[layout.corr])
        return np.asarray(core[layout.free])


def fault_in(layout: Layout, params: Array) -> str | None:
    """Say why a public vector describes no law, or return None."""
    full = layout.expand(params)
    for shape, value in zip(layout.shapes, full[layout.shape], strict=True):
        if not shape.admits(value):
            return f"'{shape.name}' is {value:g}"
    if not np.isfinite(np.delete(full, layout.shape)).all():
        return "some are NaN or infinite"
    if (full[layout.rho] > 0).all():
        sd = np.sqrt(full[layout.rho])
        scale = (sd[layout.pairs[0]] * sd[layout.pairs[1]])[: layout.corr.size]
        if np.linalg.eigvalsh(layout.correlation(full[layout.corr] / scale))[0] > 0:
            return None
    return "the dispersion matrix is not positive definite"
