"""The likelihood term of fully observed cases, with exact derivatives in core coordinates.

This is the one place where a case meets the parameters. Another kind of case (censored,
zero, partly missing) would be another class with the methods of `Observed`, summed beside
it in `bcell.estimation.likelihood`.
"""

from __future__ import annotations

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import Cases
from bcell.estimation.point import Point

# Power series of the first two derivatives of expm1(a) / a, highest order first.
_FIRST = (1 / 5760, 1 / 840, 1 / 144, 1 / 30, 1 / 8, 1 / 3, 1 / 2)
_SECOND = (1 / 960, 1 / 168, 1 / 36, 1 / 10, 1 / 4, 1 / 3)


def _kappa_slopes(x: Array, kappa: Array, e: Array, t: Array) -> tuple[Array, Array]:
    """Differentiate ``t = expm1(kappa x) / kappa`` twice in kappa, given ``e = exp(kappa x)``."""
    xe = x * e
    first = (xe - t) / kappa
    second = (x * xe - 2 * first) / kappa
    # Those differences lose eps / kappa**2, which matters only for a tiny kappa.
    for k in np.flatnonzero(np.abs(kappa[:, 0]) < 1e-3):
        near = np.abs(kappa[k] * x[k]) < 0.02
        own = x[k, near]
        first[k, near] = own * own * np.polyval(_FIRST, kappa[k] * own)
        second[k, near] = own * own * own * np.polyval(_SECOND, kappa[k] * own)
    return first, second


def _gram(a: Array, weights: Array) -> Array:
    """Return ``(a * weights) @ a.T``, as a symmetric product where that halves the work."""
    if a.size > 20_000 and (weights.min() >= 0 or weights.max() <= 0):
        half = a * np.sqrt(np.abs(weights))
        return np.asarray(np.sign(weights.sum()) * (half @ half.T))
    return np.asarray((a * weights) @ a.T)


class Observed:
    """``log(c g(u)) - log|Sigma| / 2 + log|dw / d log y|`` for a block of cases.

    `smoothing` is added to ``u``, which rounds off a generator's cusp at the centre.
    """

    def __init__(self, point: Point, cases: Cases, rows: slice | Array, smoothing: float) -> None:
        self.point = point
        self.exog, self.exog_dispersion = cases.x[:, :, rows], cases.z[:, rows]
        self.shrink = np.exp(-point.rho)[:, None]
        self.x = cases.residuals(point.beta, rows)
        self.x *= self.shrink
        self.weights = None if cases.weights is None else cases.weights[rows]
        # expm1 is exact at tiny arguments, so a tiny kappa stands in for 0 with no branch.
        self.kappa = np.where(np.abs(point.kappa) < 1e-100, 1e-100, point.kappa)[:, None]
        log_slope = self.kappa * self.x
        self.expm1 = np.expm1(log_slope)
        self.t = self.expm1 / self.kappa
        self.z = self.t + point.gauge[:, None] * self.kappa
        self.damp: Array | None = None
        if len(self.exog_dispersion):
            log_spread = np.dot(point.gamma, self.exog_dispersion)
            self.damp = np.exp(-log_spread)
            self.z *= self.damp
            log_slope -= log_spread
        self.v = np.dot(point.precision, self.z) if point.layout.corr.size else self.z
        self.u = np.abs(np.einsum("kn,kn->n", self.z, self.v))
        # A cusp is steep enough to turn the rounding error of a central case into log-likelihood.
        self.u[self.u < 1e-23] = 0
        self.u += smoothing
        self.jacobian = log_slope.sum(axis=0) - (point.rho.sum() + point.half_log_det)

    def values(self) -> Array:
        """Return each case's term."""
        return np.asarray(self.point.law.log_density(self.u) + self.jacobian)

    def total(self, values: Array) -> Array:
        """Sum over the cases, with their weights."""
        return np.asarray(values.sum(axis=-1) if self.weights is None else values @ self.weights)

    def tangents(self) -> Array:
        """Return the derivatives of ``z`` in each response's own block: (p, block, n)."""
        e = self.expm1 + 1
        first, self._bend = _kappa_slopes(self.x, self.kappa, e, self.t)
        first += self.point.gauge[:, None]
        if self.damp is not None:
            e *= self.damp
            first *= self.damp
            self._bend *= self.damp
        self._dz_dx = e
        k = self.exog.shape[1]
        out = np.empty((*self.point.layout.blocks.shape, len(self.u)))
        np.multiply(self.exog, (e * -self.shrink)[:, None], out=out[:, :k])
        out[:, k] = first
        np.multiply(e, -self.x, out=out[:, k + 1])
        if self.damp is not None:
            np.multiply(self.exog_dispersion, -self.z[:, None], out=out[:, k + 2 :])
        return out

    def _half_du(self, tangents: Array) -> Array:
        """Return half the derivatives of ``u`` in everything but the shapes."""
        layout = self.point.layout
        split = layout.blocks.size
        out = np.empty((split + layout.corr.size, len(self.u)))
        np.multiply(tangents, self.v[:, None], out=out[:split].reshape(tangents.shape))
        if layout.corr.size:
            np.multiply(-self.v[layout.pairs[0]], self.v[layout.pairs[1]], out=out[split:])
        return out

    def _shape_slopes(self, value: Array, slope: Array) -> tuple[Array, Array, Array]:
        """Return the shape, shape-shape and shape-u derivatives of the log generator."""
        exact = self.point.law.shape_slopes(self.u)
        if exact is not None:
            return exact[0][None], exact[1][None, None], exact[2][None]
        laws, first, second = self.point.stencil
        others = [law.slopes(self.u) for law in laws[1:]]
        values = np.array([other[0] - value for other in others])
        slopes = np.array([other[1] - slope for other in others])
        return first[:, 1:] @ values, second[:, :, 1:] @ values, first[:, 1:] @ slopes

    def scores(self) -> Array:
        """Return each case's gradient, unweighted: (core, n)."""
        point, layout, k = self.point, self.point.layout, self.exog.shape[1]
        value, slope, _ = point.law.slopes(self.u)
        out = self._half_du(self.tangents()) * (2 * slope)
        blocks = out[: layout.blocks.size].reshape(*layout.blocks.shape, -1)
        blocks[:, :k] -= self.exog * (self.kappa * self.shrink)[:, None]
        blocks[:, k] += self.x
        blocks[:, k + 1] -= self.kappa * self.x + 1
        blocks[:, k + 2 :] -= self.exog_dispersion
        if layout.corr.size:
            out[layout.corr] -= point.precision[layout.pairs][:, None]
        return np.vstack([out, self._shape_slopes(value, slope)[0]]) if layout.shapes else out

    def add_gradient(self, gradient: Array) -> float:
        """Add the weighted sum of `scores` to the argument, and return the block's value."""
        point, layout, k = self.point, self.point.layout, self.exog.shape[1]
        weights = np.ones(len(self.u)) if self.weights is None else self.weights
        value, slope, _ = point.law.slopes(self.u)
        force, e = self.v * (2 * weights * slope), self.expm1 + 1
        own = gradient[: layout.blocks.size].reshape(layout.blocks.shape)
        if layout.corr.size:
            products = force @ self.v.T + weights.sum() * point.precision
            gradient[layout.corr] -= products[layout.pairs]
        if self.damp is not None:
            own[:, k + 2 :] -= (force * self.z + weights) @ self.exog_dispersion.T
            force *= self.damp
        first = _kappa_slopes(self.x, self.kappa, e, self.t)[0] + point.gauge[:, None]
        in_x = force * e + self.kappa * weights
        own[:, :k] -= (self.exog @ in_x[:, :, None])[:, :, 0] * self.shrink
        own[:, k] += np.einsum("kn,kn->k", force, first) + self.x @ weights
        own[:, k + 1] -= np.einsum("kn,kn->k", in_x, self.x) + weights.sum()
        if layout.shapes:
            gradient[layout.shape] += self.total(self._shape_slopes(value, slope)[0])
        return float(self.total(value + self.jacobian))

    def accumulate(self, gradient: Array, hessian: Array) -> float:
        """Add the block's derivatives to the arguments, and return its value."""
        point, layout = self.point, self.point.layout
        split, end = layout.blocks.size, layout.blocks.size + layout.corr.size
        weights = 1.0 if self.weights is None else self.weights
        value, slope, bend = point.law.slopes(self.u)
        pull = 2 * weights * slope
        tangents = self.tangents()
        half_du = self._half_du(tangents)

        # Through u: the generator's curvature, then u's own curvature in z.
        gradient[:end] += half_du @ pull
        if bend.any():
            hessian[:end, :end] += _gram(half_du, 4 * weights * bend)
        flat = tangents.reshape(split, -1)
        owner = np.arange(split) // tangents.shape[1]
        precision = point.precision[owner]
        hessian[:split, :split] += _gram(flat, pull) * precision[:, owner]
        force = self.v * pull
        self._add_blocks(gradient, hessian, tangents, force)

        if layout.corr.size:
            j, k = layout.pairs
            cross = flat @ force.T
            cross = precision[:, j] * cross[:, k] + precision[:, k] * cross[:, j]
            hessian[:split, split:end] -= cross
            hessian[split:end, :split] -= cross.T
            count = len(self.u) if self.weights is None else self.weights.sum()
            gradient[split:end] -= count * point.precision[j, k]
            a, b = point.precision, force @ self.v.T + 0.5 * count * point.precision
            aj, ak, bj, bk = a[j], a[k], b[j], b[k]
            part = bj[:, j] * ak[:, k] + bk[:, k] * aj[:, j]
            other = bj[:, k] * ak[:, j]
            hessian[split:end, split:end] += part + other + other.T

        if layout.shapes:
            first, second, mixed = self._shape_slopes(value, slope)
            gradient[end:] += self.total(first)
            hessian[end:, end:] += self.total(second)
            cross = half_du @ (2 * weights * mixed).T
            hessian[:end, end:] += cross
            hessian[end:, :end] += cross.T
        return float(self.total(value + self.jacobian))

    def _add_blocks(self, gradient: Array, hessian: Array, tangents: Array, force: Array) -> None:
        """Add what stays within a response: the curvature of z, and the Jacobian term.

        `force` is the weighted derivative of the term in z.
        """
        blocks, k = self.point.layout.blocks, self.exog.shape[1]
        x, kappa, shrink = self.x, self.kappa, self.shrink
        weights = np.ones(len(self.u)) if self.weights is None else self.weights
        along = force * self._dz_dx
        # With those derivatives in x, the x-kappa derivative is q and the x-rho one -kappa q.
        q = along * x + weights
        sum_x = x @ weights
        own = gradient[: blocks.size].reshape(blocks.shape)
        own[:, :k] -= (self.exog @ weights) * (kappa * shrink)
        own[:, k] += sum_x
        own[:, k + 1] -= kappa[:, 0] * sum_x + weights.sum()

        across = np.swapaxes(self.exog, 1, 2)
        out = np.zeros((*blocks.shape, blocks.shape[1]))
        out[:, :k, :k] = ((self.exog * along[:, None]) @ across) * (kappa * shrink**2)[:, None]
        with_q, with_along = (q[:, None] @ across)[:, 0], (along[:, None] @ across)[:, 0]
        out[:, k, :k] = out[:, :k, k] = -shrink * with_q
        out[:, k + 1, :k] = out[:, :k, k + 1] = shrink * (kappa * with_q + with_along)
        qx = np.einsum("kn,kn->k", q, x)
        out[:, k, k] = np.einsum("kn,kn->k", force, self._bend)
        out[:, k, k + 1] = out[:, k + 1, k] = -qx
        out[:, k + 1, k + 1] = kappa[:, 0] * qx + np.einsum("kn,kn->k", along, x)
        if self.damp is not None:
            own[:, k + 2 :] -= self.exog_dispersion @ weights
            out[:, :, k + 2 :] = -(tangents * force[:, None]) @ self.exog_dispersion.T
            out[:, k + 2 :, : k + 2] = np.swapaxes(out[:, : k + 2, k + 2 :], 1, 2)
        hessian[blocks[:, :, None], blocks[:, None, :]] += out
