"""Linear algebra on a correlation matrix that rows share, (p, p), or have each, (n, p, p)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Split(NamedTuple):
    """The other coordinates, given some: ``z[rest] = z[given] @ slope + spread * z'``."""

    rest: list[int]
    slope: Array
    spread: Array
    corr: Array  #: of ``z'``
    whiten: Array  #: ``z[given] @ whiten`` is spherical

    @property
    def log_jacobian(self) -> Array:
        return np.asarray(np.log(self.whiten.diagonal(0, -2, -1)).sum(axis=-1))

    def limits(self, limits: Array, z: Array) -> Array:
        """Return the limits of ``z'``, from those of all coordinates and the given values."""
        return np.asarray((limits[:, self.rest] - times(z, self.slope)) / self.spread)

    def length(self, z: Array) -> Array:
        """Return the squared Mahalanobis length of values of the given coordinates."""
        white = times(z, self.whiten)
        return np.asarray(np.einsum("ij,ij->i", white, white))


def times(z: Array, matrix: Array) -> Array:
    """Multiply each row of `z` by its matrix."""
    return np.asarray(z @ matrix if matrix.ndim == 2 else np.einsum("ij,ijk->ik", z, matrix))


def block(corr: Array, keep: Sequence[int] | Array) -> Array:
    """Return the correlations of some coordinates."""
    return corr.take(keep, -1).take(keep, -2) if len(keep) > 1 else np.eye(len(keep))


def split(corr: Array, given: Sequence[int]) -> Split:
    """Regress the other coordinates on the given ones."""
    rest, g = [k for k in range(corr.shape[-1]) if k not in given], len(given)
    root = np.linalg.cholesky(block(corr, [*given, *rest]))
    whiten = np.linalg.inv(root[..., :g, :g].swapaxes(-1, -2))
    spread = np.linalg.norm(root[..., g:, g:], axis=-1)
    unit = root[..., g:, g:] / spread[..., None]
    inner = np.eye(len(rest))
    if len(rest) > 1:
        inner = np.where(inner, 1, unit @ unit.swapaxes(-1, -2))
    return Split(rest, whiten @ root[..., g:, :g].swapaxes(-1, -2), spread, inner, whiten)


def groups(keys: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row of `keys`, with the positions at which it stands."""
    if (keys == keys[:1]).all():
        if len(keys):
            yield keys[0], np.arange(len(keys))
        return
    order = np.lexsort(keys.T)
    ordered = keys[order]
    starts = 1 + np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1))
    # Each group is cut out only when it is asked for, since callers may stop after a few.
    for start, end in pairwise([0, *starts.tolist(), len(keys)]):
        yield ordered[start], order[start:end]
