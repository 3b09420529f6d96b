"""Linear algebra and scales that every calculation on a standardised law needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bcell._typing import Array
from bcell.families.spherical import Spherical


class Split(NamedTuple):
    """The other coordinates, given some: ``z[rest] = z[given] @ slope + spread * z'``."""

    rest: list[int]
    slope: Array
    spread: Array
    corr: Array  #: of ``z'``
    whiten: Array  #: ``z[given] @ whiten`` is spherical

    @property
    def log_jacobian(self) -> float:
        return float(np.log(np.diag(self.whiten)).sum())

    def limits(self, limits: Array, z: Array) -> Array:
        """Return the limits of ``z'``, from those of all coordinates and the given values."""
        return np.asarray((limits[:, self.rest] - z @ self.slope) / self.spread)

    def length(self, z: Array) -> Array:
        """Return the squared Mahalanobis length of values of the given coordinates."""
        white = z @ self.whiten
        return np.asarray(np.einsum("ij,ij->i", white, white))


def split(corr: Array, given: Sequence[int]) -> Split:
    """Regress the other coordinates on the given ones."""
    rest, g = [k for k in range(len(corr)) if k not in given], len(given)
    order = [*given, *rest]
    root = np.linalg.cholesky(corr[np.ix_(order, order)])
    whiten = linalg.solve_triangular(root[:g, :g], np.eye(g), lower=True, check_finite=False).T
    spread = np.linalg.norm(root[g:, g:], axis=1)
    unit = root[g:, g:] / spread[:, None]
    inner = unit @ unit.T
    np.fill_diagonal(inner, 1)
    return Split(rest, whiten @ root[g:, :g].T, spread, inner, whiten)


def groups(keys: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct row of `keys`, with the positions at which it stands."""
    if (keys == keys[:1]).all():
        if len(keys):
            yield keys[0], np.arange(len(keys))
        return
    order = np.lexsort(keys.T)
    ordered = keys[order]
    for rows in np.split(order, 1 + np.flatnonzero((ordered[1:] != ordered[:-1]).any(axis=1))):
        yield keys[rows[0]], rows


@lru_cache(maxsize=256)
def marginal(law: Spherical, dim: int) -> Spherical:
    """Return the law of `dim` coordinates, keeping the tables that it builds."""
    return law if dim == law.dim else law.marginal(dim)


@lru_cache(maxsize=256)
def median_radius(law: Spherical) -> float:
    return float(law.radial_isf(np.array([0.5]))[0])


def local_scale(law: Spherical, q: Array, z: Array) -> Array:
    """Return about how far beyond `z` the generator at ``q + z**2`` has fallen by a factor e."""
    with np.errstate(all="ignore"):
        u = np.clip(q + z * z, median_radius(law) ** 2, 1e300)
        rate = 2 * np.abs(law.slopes(u)[1])
        scale = np.fmin(1 / (rate * np.abs(z) + np.sqrt(rate)), np.sqrt(u))
    return np.asarray(np.maximum(scale, 1e-15 * np.sqrt(u)))
