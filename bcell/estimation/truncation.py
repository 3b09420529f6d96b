"""The term ``-log K``, once for each distinct row of the dispersion's covariates."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from bcell._distributions.interpolation import interpolated
from bcell._normalizer import Orthant, is_exact, orthant
from bcell._typing import Array
from bcell.estimation.layout import Layout
from bcell.estimation.point import Point

#: From this many rows on, K is interpolated between them.
_MANY = 60


class Rule(NamedTuple):
    """How K is computed."""

    method: str = "auto"
    effort: int = 0
    priority: tuple[float, ...] | None = None  #: of the walls, for the sampled rule


class _Wiring(NamedTuple):
    """Each core coordinate that K depends on moves exactly one argument of K."""

    core: Array
    argument: Array
    pairs: tuple[Array, Array]
    among_walls: tuple[Array, Array]


@lru_cache(maxsize=16)
def _wiring(layout: Layout) -> _Wiring:
    walls, m = layout.walls, len(layout.walls)
    j, k = np.triu_indices(m, 1)
    shapes = m + len(j) + np.arange(len(layout.shapes))
    if layout.diagonal:
        j, k = j[:0], k[:0]
    own = np.column_stack([layout.kappa[walls], layout.gamma[walls]])
    core = np.concatenate([own.ravel(), layout.sigma[walls[j], walls[k]], layout.shape])
    limits = np.repeat(np.arange(m), own.shape[1])
    argument = np.concatenate([limits, m + np.arange(len(j)), shapes])
    return _Wiring(core, argument, (j, k), (walls[:, None], walls))


def _damping(log_spread: Array) -> Array:
    return np.asarray(np.exp(-np.minimum(np.maximum(log_spread, -300), 300)))


def _over_rows(
    integrate: Callable[[Array], Orthant], base: Array, z: Array, gamma: Array
) -> Orthant:
    """Return K for many rows, as a smooth function of z or, if they are fewer, of the limits."""
    if z.shape[1] > len(base):
        z, gamma = z @ gamma, np.eye(len(base))
    found: list[Orthant] = []

    def flat(points: Array) -> Array:
        found.append(mass := integrate(base * _damping(points @ gamma)))
        parts = [mass.value.T, mass.gradient, mass.hessian]
        parts[1] = None if mass.gradient is None else mass.gradient.swapaxes(0, 1)
        return np.hstack([part.reshape(len(points), -1) for part in parts if part is not None])

    table = interpolated(flat, z)
    (laws, _), (_, gradient, hessian, _) = found[0].value.shape, found[0]
    if gradient is not None:
        q = gradient.shape[2]
        gradient = table[:, laws : laws * (1 + q)].reshape(-1, laws, q).swapaxes(0, 1)
        hessian = None if hessian is None else table[:, -q * q :].reshape(-1, q, q)
    return Orthant(table[:, :laws].T, gradient, hessian, max(mass.error for mass in found))


class Truncation:
    """``-log K`` for the rows of `z`, with derivatives up to `order`."""

    def __init__(self, point: Point, z: Array, rule: Rule, order: int) -> None:
        layout = point.layout
        self.point, self.z, self.wiring = point, z, _wiring(layout)
        kappa, gauge = point.kappa[layout.walls], point.gauge[layout.walls]
        self.sign = np.where(kappa < 0, -1.0, 1.0)
        absent = np.abs(kappa) < 1e-60
        self.inverse = 1 / np.where(absent, 1.0, np.abs(kappa))
        self.damp = _damping(z @ point.gamma[layout.walls].T)
        self.limits = (self.inverse - gauge / self.inverse) * self.damp
        self.slope = -self.sign * (self.inverse**2 + gauge) * self.damp
        base = np.where(absent, np.inf, self.inverse - gauge / self.inverse)
        integrate = partial(
            orthant,
            corr=point.corr[self.wiring.among_walls] * self.sign * self.sign[:, None],
            laws=point.stencil.laws if order else [point.law],
            order=order,
            method=rule.method,
            effort=rule.effort,
            priority=None if rule.priority is None else np.array(rule.priority),
        )
        if len(z) < _MANY or not is_exact(len(base), rule.method):
            self.mass = integrate(base * self.damp)
        else:
            self.mass = _over_rows(integrate, base, z, point.gamma[layout.walls].T)
        self.values: Array = -np.log(self.mass.value[0])
        #: Estimated error of each row's value.
        self.errors: Array = self.mass.error / self.mass.value[0]

    def _log_gradient(self) -> Array:
        """Return the gradient of log K in the arguments of K: limits, correlations, shapes."""
        value, gradient = self.mass.value, self.mass.gradient
        assert gradient is not None
        in_shape = (self.point.stencil.first @ (value - value[0])).T
        return np.asarray(np.concatenate([gradient[0], in_shape], axis=1) / value[0][:, None])

    def _chain(self) -> Array:
        """Return the derivative of each wired argument in its core coordinate."""
        (rows, m), (j, k) = self.limits.shape, self.wiring.pairs
        chain = np.ones((rows, len(self.wiring.core)))
        width = 1 + self.z.shape[1]
        chain[:, : m * width : width] = self.slope
        for i in range(1, width):
            chain[:, i : m * width : width] = -self.limits * self.z[:, i - 1, None]
        chain[:, m * width : m * width + len(j)] = self.sign[j] * self.sign[k]
        return chain

    def scores(self) -> Array:
        """Return each row's gradient: (core, rows)."""
        out = np.zeros((self.point.layout.size, len(self.z)))
        out[self.wiring.core] = -(self._log_gradient()[:, self.wiring.argument] * self._chain()).T
        return out

    def accumulate(self, weights: Array, gradient: Array, hessian: Array) -> None:
        """Add the weighted derivatives to the arguments."""
        layout, (core, argument, _, _) = self.point.layout, self.wiring
        value, slopes, bends, _ = self.mass
        assert slopes is not None and bends is not None
        first, q = self._log_gradient(), bends.shape[1]
        second = np.empty((*first.shape, first.shape[1]))
        second[:, :q, :q] = bends
        if layout.shapes:
            stencil = self.point.stencil
            second[:, q:, :q] = stencil.first @ np.swapaxes(slopes - slopes[0], 0, 1)
            second[:, :q, q:] = np.swapaxes(second[:, q:, :q], 1, 2)
            second[:, q:, q:] = (stencil.second @ (value - value[0])).T
        second /= value[0][:, None, None]
        second -= first[:, :, None] * first[:, None, :]

        chain = self._chain()
        weighted = chain * weights[:, None]
        gradient[core] -= (weighted * first[:, argument]).sum(axis=0)
        second = second[:, argument[:, None], argument]
        hessian[core[:, None], core] -= np.einsum("ri,rij,rj->ij", weighted, second, chain)

        # The limits are themselves curved in kappa and gamma.
        force = first[:, : len(layout.walls)] * weights[:, None]
        kappa, gamma = layout.kappa[layout.walls], layout.gamma[layout.walls]
        hessian[kappa, kappa] -= 2 * self.inverse**3 * (force * self.damp).sum(axis=0)
        if gamma.size:
            mixed = (force * self.slope).T @ self.z
            hessian[kappa[:, None], gamma] += mixed
            hessian[gamma, kappa[:, None]] += mixed
            bend = np.einsum("rk,ri,rj->kij", force * self.limits, self.z, self.z)
            hessian[gamma[:, :, None], gamma[:, None, :]] -= bend
