"""Linear algebra on a correlation matrix that n rows share, (p, p), or have each, (n, p, p).

Shapes below are those for a shared matrix. Otherwise each has a first axis of rows as well.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Split(NamedTuple):
    """The regression of the other coordinates of z on g given ones:

        z[rest] = z[given] @ slope + spread * e.

    The standardised residuals e are uncorrelated with the given coordinates.
    """

    rest: list[int]  #: the positions of the p - g other coordinates
    slope: Array  #: (g, p - g), the regression coefficients
    spread: Array  #: (p - g,), the residual standard deviations
    corr: Array  #: (p - g, p - g), the correlations of e, which are the partial correlations
    whiten: Array  #: (g, g), upper triangular, such that ``z[given] @ whiten`` is spherical

    @property
    def log_jacobian(self) -> Array:
        """The log determinant of `whiten`, or -1/2 that of the given coordinates' correlations."""
        diagonal = self.whiten.diagonal(axis1=-2, axis2=-1)
        return np.asarray(np.log(diagonal).sum(axis=-1))

    def limits(self, limits: Array, z: Array) -> Array:
        """Return the limits of e, from those of all coordinates, (n, p), and given `z`, (n, g)."""
        return np.asarray((limits[:, self.rest] - times(z, self.slope)) / self.spread)

    def squared_length(self, z: Array) -> Array:
        """Return the squared Mahalanobis length of each row of given values `z`, (n, g)."""
        whitened = times(z, self.whiten)
        return np.asarray(np.einsum("ij,ij->i", whitened, whitened))


def times(z: Array, matrix: Array) -> Array:
    """Multiply each row of `z` by the shared matrix, or by its own."""
    if matrix.ndim == 2:
        return np.asarray(z @ matrix)
    return np.asarray(np.einsum("ij,ijk->ik", z, matrix))


def of_rows(corr: Array, rows: Array | slice | int) -> Array:
    """Return the matrices of some rows, or the one that all rows share."""
    if corr.ndim == 2:
        return corr
    return np.asarray(corr[rows])


def block(corr: Array, keep: Sequence[int] | Array) -> Array:
    """Return the correlations of some coordinates. Fewer than two have a matrix that is shared."""
    if len(keep) < 2:
        return np.eye(len(keep))
    return corr.take(keep, axis=-1).take(keep, axis=-2)


def split(corr: Array, given: Sequence[int]) -> Split:
    """Regress the other coordinates on the given ones.

    With the given coordinates (g) before the rest (r), let L be the lower Cholesky factor of the
    correlations, so that ``z = L w`` for a spherical w. Then ``w_g = inv(L_gg) z_g``, and

        z_r = L_rg inv(L_gg) z_g + L_rr w_r.

    So the residuals have the dispersion matrix ``L_rr L_rr'``.
    """
    g = len(given)
    rest = [k for k in range(corr.shape[-1]) if k not in given]
    cholesky = np.linalg.cholesky(block(corr, [*given, *rest]))
    given_factor = cholesky[..., :g, :g]
    cross_factor = cholesky[..., g:, :g]
    residual_factor = cholesky[..., g:, g:]

    whiten = np.linalg.inv(given_factor.swapaxes(-1, -2))
    slope = whiten @ cross_factor.swapaxes(-1, -2)
    spread = np.linalg.norm(residual_factor, axis=-1)
    partial_corr = np.eye(len(rest))
    if len(rest) > 1:
        unit_rows = residual_factor / spread[..., None]
        on_diagonal = np.eye(len(rest), dtype=bool)
        partial_corr = np.where(on_diagonal, 1, unit_rows @ unit_rows.swapaxes(-1, -2))
    return Split(rest, slope, spread, partial_corr, whiten)
