"""A quadratic model of the log-likelihood, and its solution under a diagonal penalty.

The unknowns come in two parts. The second holds the random intercepts of the factor with the most
levels, which meet each other only within a level. They are eliminated level by level, so that no
matrix has a row and a column for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._typing import Array


def with_absolute_eigenvalues(matrices: Array) -> Array:
    """Return symmetric matrices with their negative curvatures made positive."""
    scale = np.sqrt(np.abs(matrices.diagonal(0, -2, -1)))
    scale = np.where(scale > 0, scale, 1)[..., None] * np.where(scale > 0, scale, 1)[..., None, :]
    values, vectors = np.linalg.eigh(matrices / scale)
    return np.asarray(scale * ((vectors * np.abs(values)[..., None, :]) @ vectors.swapaxes(-1, -2)))


class Quadratic(NamedTuple):
    """The gradient, and minus the Hessian in three pieces."""

    gradient: Array  #: the d dense unknowns, then the m effects of each level in turn
    dense: Array  #: (d, d)
    cross: Array  #: (levels, m, d)
    blocks: Array  #: (levels, m, m)

    @property
    def diagonal(self) -> Array:
        return np.append(self.dense.diagonal(), self.blocks.diagonal(0, 1, 2))

    def times(self, vector: Array) -> Array:
        """Multiply by minus the Hessian."""
        head, tail = vector[: len(self.dense)], vector[len(self.dense) :]
        cross = self.cross.reshape(len(tail), len(head))
        within = self.blocks @ tail.reshape(*self.blocks.shape[:2], 1)
        return np.append(self.dense @ head + tail @ cross, cross @ head + within.ravel())

    def holding(self, held: Array) -> Quadratic:
        """Return the model in which the likelihood is level in some of the dense unknowns."""
        free, gradient = ~held, self.gradient.copy()
        gradient[: len(held)] *= free
        return Quadratic(
            gradient, self.dense * free * free[:, None], self.cross * free, self.blocks
        )

    def concave(self, penalty: Array) -> Quadratic:
        """Return a model near this one that has a maximum however weak the dense penalties are."""
        own = self._replace(
            blocks=with_absolute_eigenvalues(self.blocks) if self.blocks.size else self.blocks
        )
        taken = _eliminated(own, penalty)[2]
        return own._replace(dense=with_absolute_eigenvalues(own.dense - taken) + taken)

    def solved(self, penalty: Array) -> Solution | None:
        """Return the penalised curvature in factors, or None if it is not positive definite."""
        try:
            roots, slopes, taken = _eliminated(self, penalty)
        except np.linalg.LinAlgError:
            return None
        matrix = self.dense - taken + np.diag(penalty[: len(self.dense)])
        factor, failed = lapack.dpotrf(matrix)
        if failed or not np.isfinite(factor).all():
            return None
        return Solution(lapack.dtrtri(factor)[0], slopes, roots)


def _eliminated(model: Quadratic, penalty: Array) -> tuple[Array, Array, Array]:
    """Return the levels' inverse roots, their regression on the dense part, and what that takes."""
    (levels, m, d), blocks = model.cross.shape, model.blocks
    if not levels:
        return blocks, np.empty((0, d)), np.zeros((d, d))
    lower = np.linalg.cholesky(blocks + penalty[d:].reshape(levels, m, 1) * np.eye(m))
    inverse = 1 / lower if m == 1 else np.linalg.inv(lower)
    white = inverse @ model.cross
    flat, roots = white.reshape(-1, d), inverse.swapaxes(1, 2)
    return roots, (roots @ white).reshape(-1, d), flat.T @ flat


@dataclass(frozen=True, eq=False)
class Solution:
    """The inverse V of a penalised curvature: ``root @ root.T``, plus a block for each level."""

    dense_root: Array  #: upper triangular
    slopes: Array  #: minus how the levels' effects follow the dense unknowns
    level_roots: Array  #: (levels, m, m), of their covariance given those

    @cached_property
    def root(self) -> Array:
        return np.vstack([self.dense_root, -self.slopes @ self.dense_root])

    @cached_property
    def level_blocks(self) -> Array:
        return np.asarray(self.level_roots @ self.level_roots.swapaxes(1, 2))

    @cached_property
    def variances(self) -> Array:
        own = np.einsum("ij,ij->i", self.root, self.root)
        own[len(self.dense_root) :] += self.level_blocks.diagonal(0, 1, 2).ravel()
        return np.asarray(own)

    @property
    def log_det(self) -> float:
        """That of the curvature."""
        diagonals = self.dense_root.diagonal(), self.level_roots.diagonal(0, 1, 2)
        return -2 * float(sum(np.log(own).sum() for own in diagonals))

    def times(self, vectors: Array) -> Array:
        """Multiply a vector, or columns, by V."""
        out, d = self.root @ (self.root.T @ vectors), len(self.dense_root)
        if self.slopes.size:
            tails = vectors[d:].reshape(*self.level_roots.shape[:2], -1)
            out[d:] += (self.level_blocks @ tails).reshape(out[d:].shape)
        return np.asarray(out)

    def traces(self, weights: Array) -> Array:
        """Return ``tr(V A V B)`` for each two diagonal matrices, given as rows."""
        d = len(self.dense_root)
        head, tail, dense = weights[:, :d], weights[:, d:], self.dense_root @ self.dense_root.T
        out = head @ (dense * dense) @ head.T
        if self.slopes.size:
            # What the levels share through the dense part is spread too thinly to count.
            own = self.root[d:].reshape(*self.level_roots.shape[:2], d)
            blocks = self.level_blocks + own @ own.swapaxes(1, 2)
            tail = tail.reshape(len(tail), *blocks.shape[:2])
            out += np.einsum("jla,lab,klb->jk", tail, blocks * blocks, tail, optimize=True)
        return np.asarray(out)


absolute = with_absolute_eigenvalues  # TEMPORARY
