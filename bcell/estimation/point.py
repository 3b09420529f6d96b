"""One point of the parameter space, unpacked for the terms of the likelihood."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bcell._typing import Array
from bcell.estimation.layout import Layout
from bcell.families.base import Family
from bcell.families.spherical import Scaled, Spherical

_STEP = 1e-4


class Stencil(NamedTuple):
    """Laws at nearby shapes, the central one first, with weights that difference them."""

    laws: list[Spherical]
    first: Array  #: (shapes, laws)
    second: Array  #: (shapes, shapes, laws)


def standard_law(family: Family, dim: int) -> Spherical:
    """Return the family's law, rescaled so that a coordinate is of order 1."""
    log_scale = family.log_scale(dim, *family.values)
    return Scaled(family.law(dim), math.exp(-log_scale)) if log_scale else family.law(dim)


class Point:
    """A core vector, with the gauge and the scale of the generator that give it meaning."""

    def __init__(self, layout: Layout, core: Array, gauge: Array, standard: bool) -> None:
        self.layout, self.gauge, self._standard = layout, gauge, standard
        k = layout.beta.shape[1]
        blocks = core[: layout.blocks.size].reshape(layout.p, -1)
        self.beta, self.kappa, self.rho = blocks[:, :k], blocks[:, k], blocks[:, k + 1]
        self.gamma = blocks[:, k + 2 :]
        self.shape = core[layout.shape]
        self.corr = layout.correlation(core[layout.corr])
        self.law = self._law(self.shape)
        self.valid, self.precision, self.half_log_det = True, self.corr, 0.0
        if layout.corr.size:
            factor, failed = lapack.dpotrf(self.corr, lower=True)
            self.valid = not failed
            if self.valid:
                inverse = lapack.dtrtri(factor, lower=True)[0]
                self.precision = inverse.T @ inverse
                self.half_log_det = float(np.log(factor.diagonal()).sum())

    def _law(self, shape: Array) -> Spherical:
        family = self.layout.family_at(shape)
        return standard_law(family, self.layout.p) if self._standard else family.law(self.layout.p)

    @cached_property
    def stencil(self) -> Stencil:
        count = len(self.shape)
        pairs = list(combinations(range(count), 2))
        first = np.zeros((count, 1 + 2 * count + len(pairs)))
        second = np.zeros((count, *first.shape))
        laws, steps = [self.law], _STEP * np.eye(count)
        for i, shape in enumerate(self.layout.shapes):
            # A reciprocal has nothing below 0, so the stencil there is one-sided.
            edge = shape.link == "reciprocal" and self.shape[i] < _STEP
            laws += [self._law(self.shape + side * steps[i]) for side in (1, 2 if edge else -1)]
            for j, (a, b) in zip(
                (0, 2 * i + 1, 2 * i + 2),
                ((-1.5, 1), (2, -2), (-0.5, 1)) if edge else ((0, -2), (0.5, 1), (-0.5, 1)),
                strict=True,
            ):
                first[i, j], second[i, i, j] = a / _STEP, b / _STEP**2
        for i, j in pairs:
            corners = [0, 2 * i + 1, 2 * j + 1, len(laws)]
            second[i, j, corners] = second[j, i, corners] = np.array([1, -1, -1, 1]) / _STEP**2
            laws.append(self._law(self.shape + steps[i] + steps[j]))
        return Stencil(laws, first, second)
