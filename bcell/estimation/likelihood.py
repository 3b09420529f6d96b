"""The log-likelihood of log y in core coordinates: the cases' term less log K."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell.estimation.cases import Cases, row_blocks
from bcell.estimation.density import Observed
from bcell.estimation.layout import Layout
from bcell.estimation.point import Point
from bcell.estimation.truncation import Rule, Truncation

#: Added to every u, so that a generator's slopes are finite at the very centre.
NO_SMOOTHING = 1e-100


class Expansion(NamedTuple):
    """A value with its derivatives. Minus infinity marks a point outside the model."""

    value: float
    gradient: Array
    hessian: Array
    error: float = 0.0  #: how far the error of K could move `value`


OUTSIDE = Expansion(-math.inf, np.empty(0), np.empty((0, 0)))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model on its data. The sum of log y, which no parameter touches, is left out."""

    layout: Layout
    cases: Cases
    rule: Rule = field(default_factory=Rule)
    smoothing: float = NO_SMOOTHING

    def _blocks(self, point: Point, order: int = 2) -> Iterator[tuple[slice, Observed]]:
        width = self.layout.size if order == 2 else 5 * self.layout.p
        for rows in row_blocks(self.cases.n, min(8192, max(512, 100_000 // width))):
            yield rows, Observed(point, self.cases, rows, self.smoothing)

    def _truncations(self, point: Point, order: int) -> Iterator[tuple[slice, Truncation]]:
        z = self.cases.groups[0]
        if self.layout.walls.size:
            for rows in row_blocks(len(z), max(500, 4_000_000 // self.layout.size**2)):
                yield rows, Truncation(point, z[rows], self.rule, order)

    def _by_case(self, by_group: Array, rows: slice) -> Array:
        member = self.cases.groups[1]
        return by_group if member is None else by_group[..., member[rows]]

    def values(self, point: Point) -> Array:
        """Return each case's log density, unweighted."""
        if not point.valid:
            return np.full(self.cases.n, -np.inf)
        with np.errstate(all="ignore"):
            values = np.concatenate([block.values() for _, block in self._blocks(point)])
            if np.isfinite(values).any() and self.layout.walls.size:
                shared = np.concatenate([part.values for _, part in self._truncations(point, 0)])
                values += self._by_case(shared, slice(None))
        return np.where(np.isfinite(values), values, -np.inf)

    def value(self, point: Point) -> float:
        """Return the weighted sum of `values`."""
        values, weights = self.values(point), self.cases.weights
        with np.errstate(over="ignore"):
            return float(values.sum() if weights is None else values @ weights)

    def scores(self, point: Point) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows with their unweighted gradients, (core, rows)."""
        with np.errstate(all="ignore"):
            parts = [part.scores() for _, part in self._truncations(point, 1)]
        shared = np.hstack(parts) if parts else None
        for rows, block in self._blocks(point):
            scores = block.scores()
            yield rows, scores if shared is None else scores + self._by_case(shared, rows)

    def expand(self, point: Point, floor: float = -math.inf, order: int = 2) -> Expansion:
        """Return the value with its derivatives; at `order` 1 the Hessian is left at 0.

        `OUTSIDE` may stand for a value below `floor`.
        """
        if not point.valid:
            return OUTSIDE
        gradient, hessian = np.zeros(self.layout.size), np.zeros((self.layout.size,) * 2)
        error, weights = 0.0, self.cases.groups[2]
        with np.errstate(all="ignore"):
            value = sum(
                block.accumulate(gradient, hessian) if order == 2 else block.add_gradient(gradient)
                for _, block in self._blocks(point, order)
            )
            # K is seldom below 2**-p by much, so it cannot rescue a hopeless point.
            if not value + 10 * self.layout.p * self.cases.total > floor:
                return OUTSIDE
            for rows, part in self._truncations(point, order):
                if order == 2:
                    part.accumulate(weights[rows], gradient, hessian)
                else:
                    gradient += part.scores() @ weights[rows]
                value += float(part.values @ weights[rows])
                error += float(part.errors @ weights[rows])
            if not math.isfinite(value + gradient.sum() + hessian.sum()):
                return OUTSIDE
        return Expansion(value, gradient, hessian, error)
