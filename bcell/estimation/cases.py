"""The data of a fit, on the log scale and in bases free of units."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcell._typing import Array

_BLOCK = 8192


def row_blocks(n: int, size: int = _BLOCK) -> Iterator[slice]:
    """Split ``range(n)`` so that temporaries stay in the processor's cache."""
    return (slice(start, start + size) for start in range(0, n, size))


@dataclass(frozen=True)
class Basis:
    """How the whitened covariates relate to the user's. Holds no case's data."""

    location: tuple[Array, ...]  #: user's coefficients = this @ whitened coefficients
    dispersion: Array  #: the same for the slopes of the dispersion
    centre: Array  #: the mean that was taken off the covariates of the dispersion
    constant: tuple[Array | None, ...]  #: user's coefficients that give 1 in every row, if any


@dataclass(frozen=True, eq=False)
class Cases:
    """Arrays with one column a case."""

    log_y: Array  #: (p, n), less the offset
    x: Array  #: (1, k, n) when the responses share a design, else (p, k, n)
    z: Array  #: (d, n)
    weights: Array | None
    basis: Basis
    ones: Array  #: (p, k) whitened coefficients of a constant; zeros where there is none
    least_squares: Array  #: (p, k)

    @property
    def n(self) -> int:
        return int(self.log_y.shape[1])

    @cached_property
    def total(self) -> float:
        return float(self.n if self.weights is None else self.weights.sum())

    @cached_property
    def groups(self) -> tuple[Array, Array | None, Array]:
        """The distinct columns of `z` as rows, each case's group, and the groups' weights."""
        if not len(self.z):
            return np.zeros((1, 0)), None, np.array([self.total])
        order = np.lexsort(self.z)
        ranked = self.z[:, order]
        # Whitening can leave equal rows a rounding error apart.
        first = np.r_[True, (np.abs(np.diff(ranked, axis=1)) > 1e-13).any(axis=0)]
        member = np.empty(self.n, dtype=np.intp)
        member[order] = np.cumsum(first) - 1
        return ranked[:, first].T, member, np.bincount(member, self.weights).astype(float)

    def residuals(self, beta: Array, rows: slice | Array = slice(None)) -> Array:
        """Return ``log y - log nu`` at whitened coefficients."""
        x = self.x[:, :, rows]
        fitted = np.dot(beta, x[0]) if len(x) == 1 else np.einsum("pk,pkn->pn", beta, x)
        return np.asarray(self.log_y[:, rows] - fitted)

    def rows_at(self, positions: Array) -> Array:
        """Return the rows of these cases, counting a row as often as its weight says."""
        if self.weights is None:
            return positions
        rows = np.searchsorted(np.cumsum(self.weights), positions + 0.5)
        return np.asarray(np.minimum(rows, self.n - 1))

    def thinned(self, size: int) -> Array:
        """Return the rows of evenly spaced cases: all of them, or between `size` and twice that."""
        count = round(self.total)
        return self.rows_at(np.arange(0, count, max(1, count // size)))

    def take(self, rows: Array, weights: Array | None) -> Cases:
        """Return some of the cases, in the same bases, with new weights."""
        x, z = self.x.take(rows, axis=2), self.z.take(rows, axis=1)
        return replace(self, log_y=self.log_y.take(rows, axis=1), x=x, z=z, weights=weights)


def moment(a: Array, b: Array, weights: Array | None) -> Array:
    """Return the weighted mean of the products of the rows of `a` and `b`."""
    if weights is None:
        return np.asarray(a @ b.T / a.shape[1])
    parts = ((a[:, rows] * weights[rows]) @ b[:, rows].T for rows in row_blocks(a.shape[1]))
    return np.asarray(sum(parts) / weights.sum())


def _whiten(design: Array, weights: Array | None, out: Array) -> Array:
    """Fill `out` with ``(design @ basis).T``, whose second moments are the identity."""
    # Powers of two keep squares in range without rounding anything.
    sample = np.abs(design[:: max(1, len(design) // 1000)]).max(axis=0)
    basis = np.diag(np.ldexp(1.0, -np.frexp(sample)[1]))
    # One pass squares the condition number; a second one repairs what that loses.
    source, pending = design.T, basis
    for _ in range(3):
        gram = np.zeros(basis.shape)
        for rows in row_blocks(len(design)):
            block = np.dot(pending.T, source[:, rows])
            gram += (block if weights is None else block * weights[rows]) @ block.T
        gram /= len(design) if weights is None else weights.sum()
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        step = scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-15))) @ vectors.T
        for rows in row_blocks(len(design)):
            out[:, rows] = np.dot((pending @ step).T, source[:, rows])
        basis, source, pending = basis @ step, out, np.eye(len(basis))
        if values[0] > 1e-4:
            break
    return basis


def _constant(design: Array, x: Array, basis: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the whitened and the user's coefficients of a constant, or zeros."""
    ones = x.mean(axis=1) if weights is None else x @ weights / weights.sum()
    if abs(ones @ ones - 1) > 1e-6 or np.abs(ones @ x - 1).max() > 1e-7:
        return np.zeros(len(x)), np.zeros(len(x))
    for j, value in enumerate(design[0]):
        if value and design[-1, j] == value and (design[:, j] == value).all():
            return ones, np.eye(len(x))[j] / value
    user = basis @ ones
    return ones, np.where(np.abs(user) * np.abs(design).max(axis=0) > 1e-7, user, 0.0)


def prepare(
    endog: Array,
    exog: Sequence[Array],
    exog_dispersion: Array | None = None,
    offset: Array | None = None,
    weights: Array | None = None,
) -> Cases:
    """Build the cases from checked arrays with one row a case."""
    n, p = endog.shape
    log_y = np.empty((p, n))
    for rows in row_blocks(n):
        log_y[:, rows] = np.log(endog[rows]).T
    if offset is not None:
        log_y -= offset.T

    designs = exog[:1] if all(design is exog[0] for design in exog) else exog
    x = np.zeros((len(designs), max(design.shape[1] for design in designs), n))
    ones, least_squares = np.zeros((2, p, x.shape[1]))
    bases, constants = [], []
    for j, design in enumerate(designs):
        own, k = slice(None) if len(designs) == 1 else slice(j, j + 1), design.shape[1]
        bases.append(_whiten(design, weights, x[j, :k]))
        ones[own, :k], constant = _constant(design, x[j, :k], bases[j], weights)
        constants.append(constant if constant.any() else None)
        least_squares[own] = moment(log_y[own], x[j], weights)

    z, centre, slopes = np.empty((0, n)), np.empty(0), np.empty((0, 0))
    if exog_dispersion is not None:
        centre = np.average(exog_dispersion, axis=0, weights=weights)
        z = np.empty((len(centre), n))
        slopes = _whiten(exog_dispersion - centre, weights, z)

    copies = p // len(designs)
    basis = Basis(tuple(bases * copies), slopes, centre, tuple(constants * copies))
    return Cases(log_y, x, z, weights, basis, ones, least_squares)
