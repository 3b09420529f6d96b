"""A quadratic model of the log-likelihood, and the inverse of its penalised curvature.

For a step s in the unknowns the model gains ``g's - s'Hs / 2``, where g is the gradient and the
*curvature* H is minus the Hessian. The unknowns come in two parts: d dense ones, and then m random
intercepts for each level of the grouping with the most levels. Those meet each other only within a
level, so

    H = | A  C' |
        | C  B  |,    with B block diagonal: an m by m block for each level.

Let S be a diagonal penalty, with the parts S_1 and S_2. The levels are eliminated one by one, so
that no matrix has a row and a column for each:

    G = (B + S_2)^-1 C,    M = A + S_1 - C'G    (the Schur complement),

    V = (H + S)^-1 = |  I | M^-1 | I  -G' |  +  | 0  0            |
                     | -G |                     | 0  (B + S_2)^-1 |,

    log|H + S| = log|M| + log|B + S_2|.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._typing import Array


def with_absolute_eigenvalues(matrices: Array) -> Array:
    """Return symmetric (..., k, k) matrices with their negative eigenvalues made positive.

    The eigenvalues are those of the matrix scaled to a diagonal of size 1, so that the result does
    not depend on the units of the coordinates. With D the diagonal matrix of the roots of the
    absolute diagonal entries, a matrix ``D Q diag(e) Q' D`` becomes ``D Q diag(|e|) Q' D``.
    """
    roots = np.sqrt(np.abs(_diagonals(matrices)))
    roots = np.where(roots > 0, roots, 1)
    scale = roots[..., None] * roots[..., None, :]
    eigenvalues, eigenvectors = np.linalg.eigh(matrices / scale)
    stretched = eigenvectors * np.abs(eigenvalues)[..., None, :]
    return np.asarray(scale * (stretched @ eigenvectors.swapaxes(-1, -2)))


def _diagonals(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)


class _Elimination(NamedTuple):
    """The levels' part of a penalised curvature, solved."""

    level_roots: Array  #: (levels, m, m), roots of the blocks of ``(B + S_2)^-1``
    regression: Array  #: G, (levels * m, d)
    absorbed: Array  #: C'G, (d, d): the curvature that the levels take from the dense unknowns


class Quadratic(NamedTuple):
    """The gradient g, and the curvature H in its three pieces."""

    gradient: Array  #: (d + levels * m,): the dense unknowns, then each level's effects in turn
    dense: Array  #: A, (d, d)
    cross: Array  #: C, (levels, m, d)
    blocks: Array  #: B, (levels, m, m)

    @property
    def diagonal(self) -> Array:
        """The diagonal of H."""
        return np.append(self.dense.diagonal(), _diagonals(self.blocks))

    def scaled(self, factor: float) -> Quadratic:
        """Return the model of a multiple of the log-likelihood."""
        return Quadratic(*(factor * piece for piece in self))

    def level_in(self, fixed: Array) -> Quadratic:
        """Return the model that does not depend on the dense unknowns in the (d,) mask `fixed`."""
        free = ~fixed
        gradient = self.gradient.copy()
        gradient[: len(free)] *= free
        dense = self.dense * free * free[:, None]
        return Quadratic(gradient, dense, self.cross * free, self.blocks)

    def made_concave(self, penalty: Array) -> Quadratic:
        """Return a model near this one that has a maximum however weak the dense penalties are.

        First B gets absolute eigenvalues. Then A is changed so that ``A - C'G`` has them too, where
        G is computed with the S_2 of `penalty`, which is the diagonal of S.
        """
        model = self
        if self.blocks.size:
            model = self._replace(blocks=with_absolute_eigenvalues(self.blocks))
        absorbed = _eliminate_levels(model, penalty).absorbed
        return model._replace(dense=with_absolute_eigenvalues(model.dense - absorbed) + absorbed)

    def inverse(self, penalty: Array) -> PosteriorCovariance | None:
        """Return V for the S with this diagonal, or None if H + S is not positive definite."""
        try:
            level_roots, regression, absorbed = _eliminate_levels(self, penalty)
        except np.linalg.LinAlgError:
            return None
        schur_complement = self.dense - absorbed + np.diag(penalty[: len(self.dense)])
        cholesky, failed = lapack.dpotrf(schur_complement)
        if failed or not np.isfinite(cholesky).all():
            return None
        dense_root, _ = lapack.dtrtri(cholesky)
        return PosteriorCovariance(dense_root, regression, level_roots)


def _eliminate_levels(model: Quadratic, penalty: Array) -> _Elimination:
    """Solve each level's block, through the Cholesky factor L of ``B + S_2 = LL'``."""
    levels, m, d = model.cross.shape
    if not levels:
        return _Elimination(model.blocks, np.empty((0, d)), np.zeros((d, d)))
    level_penalties = penalty[d:].reshape(levels, m, 1) * np.eye(m)
    cholesky = np.linalg.cholesky(model.blocks + level_penalties)
    inverse_cholesky = 1 / cholesky if m == 1 else np.linalg.inv(cholesky)
    level_roots = inverse_cholesky.swapaxes(1, 2)
    whitened = inverse_cholesky @ model.cross  # L^-1 C, (levels, m, d)
    regression = (level_roots @ whitened).reshape(-1, d)
    stacked = whitened.reshape(-1, d)
    return _Elimination(level_roots, regression, stacked.T @ stacked)


@dataclass(frozen=True, eq=False)
class PosteriorCovariance:
    """``V = (H + S)^-1`` in factors: ``root @ root.T``, plus a block for each level.

    It is the posterior covariance of the unknowns if the penalty is taken as a normal prior.
    """

    dense_root: Array  #: (d, d), an upper triangular root of ``M^-1``
    regression: Array  #: G, (levels * m, d). The levels' effects move by -G times the dense ones
    level_roots: Array  #: (levels, m, m), roots of their covariance given the dense unknowns

    @cached_property
    def root(self) -> Array:
        """(unknowns, d): a root of the first summand of V, which is all of V in a dense row."""
        return np.vstack([self.dense_root, -self.regression @ self.dense_root])

    @cached_property
    def _level_blocks(self) -> Array:
        """The blocks of ``(B + S_2)^-1``, as (levels, m, m)."""
        return np.asarray(self.level_roots @ self.level_roots.swapaxes(1, 2))

    @cached_property
    def variances(self) -> Array:
        """The diagonal of V."""
        variances = np.einsum("ij,ij->i", self.root, self.root)
        variances[len(self.dense_root) :] += _diagonals(self._level_blocks).ravel()
        return np.asarray(variances)

    @property
    def log_det_curvature(self) -> float:
        """``log|H + S|``, from the diagonals of the triangular roots."""
        dense_part = np.log(self.dense_root.diagonal()).sum()
        level_part = np.log(_diagonals(self.level_roots)).sum()
        return -2 * float(dense_part + level_part)

    def times(self, vectors: Array) -> Array:
        """Return V times a vector, or times the columns of a matrix."""
        product = self.root @ (self.root.T @ vectors)
        if self.regression.size:
            d = len(self.dense_root)
            levels, m, _ = self.level_roots.shape
            by_level = vectors[d:].reshape(levels, m, -1)
            product[d:] += (self._level_blocks @ by_level).reshape(product[d:].shape)
        return np.asarray(product)

    def traces(self, diagonals: Array) -> Array:
        """Return ``tr(V D_j V D_k)``, (J, J), for diagonals D_j in the rows of (J, unknowns).

        That is the sum of ``D_j[a] V[a, b]**2 D_k[b]`` over all pairs of unknowns. It is taken over
        the pairs of dense unknowns and the pairs within a level, which is exact unless there are
        random intercepts. With those it is an approximation from below, since it leaves out what
        the levels share through the dense unknowns. That part is usually small, but can be most of
        the sum if many covariates are nearly constant within the levels.
        """
        d = len(self.dense_root)
        dense_diagonals = diagonals[:, :d]
        dense_block = self.dense_root @ self.dense_root.T
        traces = dense_diagonals @ (dense_block * dense_block) @ dense_diagonals.T
        if self.regression.size:
            levels, m, _ = self.level_roots.shape
            shared_roots = self.root[d:].reshape(levels, m, d)
            blocks = self._level_blocks + shared_roots @ shared_roots.swapaxes(1, 2)
            by_level = diagonals[:, d:].reshape(len(diagonals), levels, m)
            traces += np.einsum(
                "jla,lab,klb->jk", by_level, blocks * blocks, by_level, optimize=True
            )
        return np.asarray(traces)
