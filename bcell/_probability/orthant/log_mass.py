"""log K with its derivatives, for rows that may each have their own correlation and shape."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from bcell._probability.faces.derivatives import Orthant
from bcell._probability.orthant.dispatch import MOST_EXACT, NEGLIGIBLE, orthant
from bcell._probability.orthant.mixing_grid import in_shapes
from bcell._probability.orthant.one_or_two_walls import half_plane, line, plane
from bcell._probability.orthant.scale_mixture import mixture
from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

#: The absolute errors of K for one wall on the line, and for the integrals in the plane.
_LINE_ERROR, _PLANE_ERROR = 1e-15, 1e-12
#: No nearer wall is negligible for the normal law, so none is looked for in a scale mixture.
_NEAR = 8.0
#: Up to this distance a wall needs few nodes.
_DISTANT = 1e3
#: Larger finite limits are taken as this, so that their squares can still be divided by a small
#: variance. Beyond it lies less than 1e-14 of a tail of index 0.1.
_FARTHEST = 1e140


class Rule(NamedTuple):
    """How K is computed."""

    method: str = "auto"
    effort: int = 0
    priority: tuple[float, ...] | None = None  #: of the walls, for the sampled rule


class LogMass(NamedTuple):
    """``log P(Z < h)`` for R rows, which run along the last axis.

    Derivatives are in A arguments: the m limits, the correlations in the order of
    ``numpy.triu_indices(m, 1)``, then the working coordinates of the estimated shapes.
    """

    value: Array  #: (R,)
    error: Array  #: (R,), estimated
    gradient: Array | None  #: (A, R), from order 1
    hessian: Array | None  #: (A, A, R), at order 2


def log_mass(limits: Array, corr: Array, law: Spherical, order: int, rule: Rule) -> LogMass:
    """Return log K for the first m coordinates of a law.

    `limits` is (m, R), and infinite where a wall is absent. `corr` is (m, m, R), with a last
    axis of 1 if all rows share it.
    """
    m = len(limits)
    law = law.whole
    if not limits.size:
        return _certain(limits.shape, len(law.working), order)
    low, high = (limits.item(),) * 2 if limits.size == 1 else (limits.min(), limits.max())
    closed = law.consistent or law.dim == 1 or (law.dim == 2 and _has_knots(law))
    if not (closed and low >= 0 and m <= MOST_EXACT and rule.method == "auto"):
        return _by_laws(limits, corr, law, order, rule)
    # For one row of two walls, integrating costs less than asking whether it is needed.
    if high > (_NEAR if limits.size > 2 else _DISTANT) or not law.consistent:
        bounded = np.minimum(limits, _FARTHEST)
        far = _far(bounded, law.marginal(1) if law.consistent else law) | (limits == np.inf)
        if far.any():
            return _by_walls(bounded, corr, law, order, ~far)
        limits = bounded
    return _closed(limits, corr, law, order)


def _has_knots(law: Spherical) -> bool:
    return law.take(slice(1)).knots() is not None


def _far(limits: Array, law: Spherical) -> Array:
    """Tell which walls cut off a negligible mass, by Mills' ratio for the log of the radius."""
    dim = law.dim
    u = np.maximum(limits * limits, _FARTHEST**-2).T  # (R, m)
    with np.errstate(over="ignore"):
        log_density, slope, _ = law.slopes(u)
        height = np.exp(log_density + 0.5 * dim * np.log(u) + log_sphere(dim))
        return np.asarray(height < -2 * NEGLIGIBLE * u * slope - NEGLIGIBLE * dim).T


def _certain(shape: tuple[int, ...], count: int, order: int) -> LogMass:
    """Return log K for rows that no wall cuts."""
    m, rows = shape
    size = m * (m + 1) // 2 + count
    gradient = np.zeros((size, rows)) if order else None
    hessian = np.zeros((size, size, rows)) if order == 2 else None
    return LogMass(np.zeros(rows), np.zeros(rows), gradient, hessian)


def _fill(whole: LogMass, part: LogMass, rows: Array, arguments: Array) -> None:
    whole.value[rows], whole.error[rows] = part.value, part.error
    if whole.gradient is not None:
        whole.gradient[arguments[:, None], rows] = part.gradient
    if whole.hessian is not None:
        whole.hessian[arguments[:, None, None], arguments[:, None], rows] = part.hessian


def _of_rows(values: Array, rows: Array) -> Array:
    return values if values.shape[-1] == 1 else values[..., rows]


@cache
def _subset(m: int, count: int, code: int) -> tuple[Array, Array]:
    """Return the walls whose bits are set, and the arguments of K that concern only them."""
    kept, (j, k) = code >> np.arange(m) & 1 > 0, np.triu_indices(m, 1)
    used = np.concatenate([kept, kept[j] & kept[k], np.ones(count, bool)])
    return np.flatnonzero(kept), np.flatnonzero(used)


def _by_walls(limits: Array, corr: Array, law: Spherical, order: int, kept: Array) -> LogMass:
    """Return `_closed` for each row's `kept` walls alone."""
    m, whole = len(limits), _certain(limits.shape, len(law.working), order)
    codes = (1 << np.arange(m)) @ kept
    for code in set(codes.tolist()) - {0}:
        rows, (walls, arguments) = np.flatnonzero(codes == code), _subset(m, len(law.working), code)
        among = _of_rows(corr, rows)[walls[:, None], walls]
        own = limits[walls[:, None], rows]
        _fill(whole, _closed(own, among, law.take(rows), order), rows, arguments)
    return whole


def _closed(limits: Array, corr: Array, law: Spherical, order: int) -> LogMass:
    """Return log K for finite limits of at least 0, from the law's closed forms."""
    if len(limits) > 2:
        if (averages := in_shapes(law, order)) is None:
            return _by_laws(limits, corr, law, order, Rule())
        return _from_orthant(
            mixture(limits.T, _stack(corr), averages, order), len(law.working), order
        )
    (nearby, weights), error = law.nearby(order), _PLANE_ERROR
    if len(limits) == 2:
        first, hessian = plane(limits, corr[0, 1], nearby.marginal(2))
    elif law.dim == 1 or law.consistent:
        (first, hessian), error = line(limits, nearby.marginal(1)), _LINE_ERROR
    else:
        first, hessian = half_plane(limits, nearby)
    table = (weights @ first.reshape(len(first), -1)).reshape(-1, limits.shape[1])
    return _logarithm(1 + table[0], table, hessian, error, (len(hessian), len(law.working), order))


def _by_laws(limits: Array, corr: Array, law: Spherical, order: int, rule: Rule) -> LogMass:
    """Return log K by `orthant`, with a stencil of laws for each distinct set of shapes."""
    if law.varies:
        whole = _certain(limits.shape, len(law.working), order)
        arguments = _subset(len(limits), len(law.working), 2 ** len(limits) - 1)[1]
        distinct, group = np.unique(law.working, axis=1, return_inverse=True)
        for i, own in enumerate(distinct.T):
            rows = np.flatnonzero(group.ravel() == i)
            among = _of_rows(corr, rows)
            part = _by_laws(limits[:, rows], among, law.at(own[:, None]), order, rule)
            _fill(whole, part, rows, arguments)
        return whole
    nearby, weights = law.nearby(order)
    result = orthant(
        limits.T,
        _stack(corr),
        nearby.each_row(),
        order=order,
        method=rule.method,
        effort=rule.effort,
        priority=None if rule.priority is None else np.array(rule.priority),
    )
    gradient = None if result.gradient is None else np.tensordot(weights, result.gradient, 1)
    result = result._replace(value=weights @ result.value, gradient=gradient)
    return _from_orthant(result, len(law.working), order)


def _stack(corr: Array) -> Array:
    return corr[:, :, 0] if corr.shape[2] == 1 else corr.transpose(2, 0, 1)


def _from_orthant(result: Orthant, count: int, order: int) -> LogMass:
    """Return log K from an orthant whose laws stand for the rows of `Nearby.weights`."""
    value, gradient, hessian, error = result
    table, size = value, 0
    if gradient is not None:
        table = np.concatenate([value[:, None], gradient.swapaxes(1, 2)], axis=1)
        table, size = table.reshape(-1, value.shape[1]), gradient.shape[2]
    bends = None if hessian is None else hessian.T
    return _logarithm(value[0], table, bends, error, (size, count, order))


@cache
def _places(size: int, count: int) -> tuple[Array, Array]:
    """Return where the gradient and the Hessian of K lie among the rows of `_logarithm`."""
    table = np.arange((1 + count + count**2) * (1 + size)).reshape(-1, 1 + size)
    mixed, bends = table[1 : 1 + count, 1:], table.size + np.arange(size**2).reshape(size, size)
    hessian = np.block([[bends, mixed.T], [mixed, table[1 + count :, 0].reshape(count, count)]])
    return np.append(table[0, 1:], table[1 : 1 + count, 0]), hessian


def _logarithm(
    mass: Array, table: Array, bends: Array | None, error: float, sizes: tuple[int, int, int]
) -> LogMass:
    """Pass from K to its log.

    `table` has K and its gradient in Q limits and correlations, for each of the rows of
    `Nearby.weights` in turn, and `bends` its Hessian in those. `sizes` are Q, the number of
    estimated shapes and the order.
    """
    size, count, order = sizes
    in_gradient, in_hessian = _places(size, count)
    gradient = hessian = None
    if order:
        gradient = table.take(in_gradient, axis=0) / mass
    if order == 2 and bends is not None and gradient is not None:
        hessian = np.concatenate([table, bends.reshape(size * size, -1)]).take(in_hessian, axis=0)
        hessian /= mass
        hessian -= gradient * gradient[:, None]
    return LogMass(np.log(mass), error / mass, gradient, hessian)
