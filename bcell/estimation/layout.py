"""Which parameters a model has, and where each stands in a vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bcell._typing import Array
from bcell.families.base import Family, Shape


@dataclass(frozen=True, eq=False)
class Layout:
    """The structure of a model, and index arrays into its core vector.

    The core vector has a block ``beta, kappa, rho, gamma`` for each response, then the
    correlations, then the estimated shapes. Shorter designs are padded with zeros.
    ``core[free]`` lists the free parameters in the public order.
    """

    widths: tuple[int, ...]  #: number of covariates of each response
    slopes: int  #: number of covariates of the dispersion
    lmbda: Array  #: fixed values, NaN where estimated
    family: Family
    diagonal: bool = False

    @cached_property
    def p(self) -> int:
        return len(self.widths)

    @cached_property
    def blocks(self) -> Array:
        return np.arange(self.p * (max(self.widths) + 2 + self.slopes)).reshape(self.p, -1)

    @cached_property
    def beta(self) -> Array:
        return self.blocks[:, : max(self.widths)]

    @cached_property
    def kappa(self) -> Array:
        return self.blocks[:, max(self.widths)]

    @cached_property
    def rho(self) -> Array:
        return self.blocks[:, max(self.widths) + 1]

    @cached_property
    def gamma(self) -> Array:
        return self.blocks[:, max(self.widths) + 2 :]

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        return np.nonzero(np.less.outer(np.arange(self.p), np.arange(self.p)))  # type: ignore[return-value]

    @cached_property
    def corr(self) -> Array:
        """Empty when the dispersion is diagonal."""
        return self.blocks.size + np.arange(0 if self.diagonal else len(self.pairs[0]))

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        """The family's shape parameters that are estimated."""
        pairs = zip(self.family.shapes, self.family.values, strict=True)
        return tuple(shape for shape, value in pairs if value is None)

    @cached_property
    def shape(self) -> Array:
        return self.blocks.size + self.corr.size + np.arange(len(self.shapes))

    @cached_property
    def size(self) -> int:
        return self.blocks.size + self.corr.size + self.shape.size

    @cached_property
    def estimated(self) -> Array:
        """Whether each response's lambda is free."""
        return np.asarray(np.isnan(self.lmbda))

    @cached_property
    def walls(self) -> Array:
        """The responses that can be truncated."""
        return np.flatnonzero(self.lmbda != 0)

    @cached_property
    def sigma(self) -> Array:
        """The core position that matches each entry of Sigma; -1 for a fixed zero."""
        index = np.full((self.p, self.p), -1)
        if self.corr.size:
            index[self.pairs] = index.T[self.pairs] = self.corr
        np.fill_diagonal(index, self.rho)
        return index

    @cached_property
    def free(self) -> Array:
        beta = [row[:width] for row, width in zip(self.beta, self.widths, strict=True)]
        sigma = np.concatenate([row[k:] for k, row in enumerate(self.sigma)])
        rest = [self.kappa[self.estimated], sigma[sigma >= 0], self.shape, self.gamma.ravel()]
        return np.concatenate(beta + rest)

    @cached_property
    def position(self) -> Array:
        """The inverse of `free`; -1 for a core entry that is not free."""
        position = np.full(self.size, -1)
        position[self.free] = np.arange(self.free.size)
        return position

    def expand(self, free: Array) -> Array:
        """Spread a vector of free parameters over the core positions."""
        full = np.zeros(self.size)
        full[self.free] = free
        return full

    def correlation(self, entries: Array) -> Array:
        """Return the matrix with these entries above its diagonal."""
        matrix = np.eye(self.p)
        if entries.size:
            matrix[self.pairs] = matrix.T[self.pairs] = entries
        return matrix

    def family_with(self, values: Sequence[float]) -> Family:
        """Return the family with its estimated shapes set to these natural values."""
        if not self.shapes:
            return self.family
        rest = iter(values)
        return self.family.with_values([next(rest) if v is None else v for v in self.family.values])

    def working_shapes(self, values: Sequence[float]) -> Array:
        """Return the working coordinates of these natural values of the estimated shapes."""
        return np.array([s.working(value) for s, value in zip(self.shapes, values, strict=True)])

    def family_at(self, working: Array) -> Family:
        """Return the family with its estimated shapes set from their working coordinates."""
        pairs = zip(self.shapes, working.tolist(), strict=True)
        return self.family_with([shape.natural(value) for shape, value in pairs])

    def names(
        self, responses: Sequence[str], columns: Sequence[Sequence[str]], slopes: Sequence[str]
    ) -> list[str]:
        """Name the free parameters."""
        names = dict(zip(self.shape.tolist(), (shape.name for shape in self.shapes), strict=True))
        for k, y in enumerate(responses):
            names.update(zip(self.beta[k].tolist(), (f"{y}:{x}" for x in columns[k]), strict=False))
            names[self.kappa[k]] = f"lambda[{y}]"
            for j in range(k, self.p):
                names[self.sigma[k, j]] = f"dispersion[{y},{responses[j]}]"
            for index, z in zip(self.gamma[k], slopes, strict=True):
                names[index] = f"dispersion[{y}]:{z}"
        return [names[index] for index in self.free.tolist()]
