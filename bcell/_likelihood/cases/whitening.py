"""Designs in a basis whose second moments are the identity, so that units do not matter."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from bcell._typing import Array

#: So many rows keep the temporaries in the processor's cache.
BLOCK = 8192
#: Transposing reads each row of a design once a column, so fewer rows stay in the cache for that.
_TRANSPOSED = 1024
#: One pass squares the condition number. Below this eigenvalue another repairs what that loses.
_ILL_CONDITIONED = 1e-4
#: A combination of columns that is 1 in every row is so to this, even in single precision.
_CONSTANT = 1e-7


def row_blocks(n: int, size: int = BLOCK) -> Iterator[slice]:
    """Split ``range(n)``."""
    return (slice(start, start + size) for start in range(0, n, size))


def moment(a: Array, b: Array, weights: Array | None) -> Array:
    """Return the weighted mean of the products of the rows of `a` and `b`."""
    if weights is None:
        return np.asarray(a @ b.T / a.shape[1])
    parts = ((a[:, rows] * weights[rows]) @ b[:, rows].T for rows in row_blocks(a.shape[1]))
    return np.asarray(sum(parts) / weights.sum())


def least_squares(y: Array, designs: Array, weights: Array | None, ridges: Array | None) -> Array:
    """Return each response's coefficients, given `whitened` designs: one for all, or one each.

    `ridges` has the penalty on each column of each design, if any is penalised.
    """
    parts = []
    for i, (own, x) in enumerate(zip(np.split(y, len(designs)), designs, strict=True)):
        parts.append(moment(own, x, weights))
        if ridges is not None:
            gram = moment(x, x, weights)
            gram += np.diag(ridges[i] + (gram.diagonal() == 0))
            parts[-1] = np.linalg.solve(gram, parts[-1].T).T
    return np.vstack(parts)


def _whiten(design: Array, weights: Array | None, out: Array) -> Array:
    """Fill `out` with ``(design @ basis).T``, and return the basis."""
    # Powers of two keep squares in range without rounding anything.
    sample = np.abs(design[:: max(1, len(design) // 100)]).max(axis=0)
    basis = np.diag(np.ldexp(1.0, -np.frexp(sample)[1]))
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
        if values[0] > _ILL_CONDITIONED:
            break
    return basis


def _distinct(designs: Sequence[Array | None]) -> Sequence[Array | None]:
    return designs[:1] if all(design is designs[0] for design in designs) else designs


def _widest(designs: Sequence[Array | None]) -> int:
    return max((x.shape[1] for x in designs if x is not None), default=0)


def stacked(designs: Sequence[Array | None], n: int, constant: bool) -> Array:
    """Return designs as they are, in the form of `Predictors`, after a `constant` if asked."""
    designs, first = _distinct(designs), int(constant)
    out = np.zeros((len(designs), first + _widest(designs), n))
    out[:, :first] = 1
    for own, design in zip(out, designs, strict=True):
        if design is None:
            continue
        for rows in row_blocks(n, _TRANSPOSED):
            own[first : first + design.shape[1], rows] = design[rows].T
    return out


def level_codes(designs: Mapping[str, Sequence[Array | None]]) -> Array:
    """Return the design "levels" in the form of `Predictors`."""
    return np.asarray(designs["levels"][0]).T[None].astype(np.intp)


def whitened(
    designs: Sequence[Array | None],
    n: int,
    constant: bool,
    weights: Array | None,
    penalties: Sequence[Array | None] | None = None,
) -> tuple[Array, Array]:
    """Return `stacked` in white bases, and the matrices from its coefficients to the user's.

    With a constant the other columns are centred, so its coefficient is for the mean case. A column
    that has a weight in `penalties` is centred and scaled already, and stays as it is.
    """
    designs, first = _distinct(designs), int(constant)
    width = first + _widest(designs)
    out, bases = np.zeros((len(designs), width, n)), np.tile(np.eye(width), (len(designs), 1, 1))
    out[:, :first] = 1
    for i, (own, basis, design) in enumerate(zip(out, bases, designs, strict=True)):
        if design is None:
            continue
        free, white = np.arange(design.shape[1]), own[first : first + design.shape[1]]
        if penalties and (weights_of_columns := penalties[i]) is not None:
            white[:], free = design.T, np.flatnonzero(weights_of_columns == 0)
            design, white = design[:, free], np.empty((len(free), n))
        if free.size:
            mean = np.average(design, axis=0, weights=weights) if constant else None
            block = _whiten(design if mean is None else design - mean, weights, white)
            basis[np.ix_(first + free, first + free)] = block
            if mean is not None:
                basis[0, first + free] = -mean @ block
            if white.base is None:
                own[first + free] = white
    return out, bases


def constant_in(
    design: Array, white: Array, basis: Array, weights: Array | None, free: Array | bool = True
) -> tuple[Array, Array | None]:
    """Return the white and the user's coefficients that give 1 in every row, or 0 and None.

    Only the columns that are `free` of penalties count.
    """
    ones = free * (white.mean(axis=1) if weights is None else white @ weights / weights.sum())
    for j, value in enumerate(design[0]):
        if value and design[-1, j] == value and (design[:, j] == value).all():
            return ones, np.eye(design.shape[1])[j] / value
    if np.abs(ones @ white - 1).max() > _CONSTANT:
        return np.zeros(len(white)), None
    user = (basis @ ones)[: design.shape[1]]
    return ones, np.where(np.abs(user) * np.abs(design).max(axis=0) > _CONSTANT, user, 0.0)
