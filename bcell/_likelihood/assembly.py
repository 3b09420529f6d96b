"""The log-likelihood as a function of the coefficients: the terms, added up block by block."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.cases.whitening import BLOCK, row_blocks
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Derivatives, Parameters, Predictors
from bcell._likelihood.terms.incomplete import IncompleteTerm, by_count
from bcell._likelihood.terms.normalizer import covariate_space, truncation
from bcell._likelihood.terms.observed import NO_ROUNDING, density
from bcell._likelihood.terms.zeros import hurdle
from bcell._probability.orthant.log_mass import Rule
from bcell._typing import Array
from bcell._util.progress import pulse

#: Takes the weights of some rows, their parameters, and the order of the derivatives wanted.
Term = Callable[[Array | None, Parameters, int], Derivatives]

#: The most numbers in an array of a block of cases, to stay in cache, and of a block of groups.
_CASE_ENTRIES, _GROUP_ENTRIES = 400_000, 2_000_000
#: With fewer rows a block's time would all be Python's.
_FEWEST_ROWS = 64
#: K is seldom below 2**-p by much, so it cannot add more than this a response and case.
_MOST_FROM_K = 10

# glibc returns freed memory to the system until it has once freed a block this large. Each
# evaluation would fault its temporaries in again, which can take as long as the arithmetic.
np.empty(8 * _CASE_ENTRIES)


class Block(NamedTuple):
    """A term on some rows."""

    term: Term
    rows: slice | Array
    predictors: Predictors
    weights: Array | None


#: Takes a block, its parameters and derivatives, and whether its rows are cases and not groups.
Collect = Callable[[Block, Parameters, Derivatives, bool], None]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model on its data. The sum of log y, which no parameter touches, is left out."""

    layout: Layout
    cases: Cases
    rule: Rule = field(default_factory=Rule)
    cusp_rounding: float = NO_ROUNDING
    effects: tuple[Array, ...] | None = None  #: as for `Predictors`

    def _terms(self, rows: slice) -> Iterator[tuple[Term, slice | Array]]:
        """Yield the terms that these cases have besides ``-log K``, each with its own rows."""
        layout, cases, whole = self.layout, self.cases, cast("slice | Array", rows)
        if cases.ends is not None and cases.complete is not None:
            whole = rows.start + np.flatnonzero(cases.complete[rows])
            for own in by_count(layout, *cases.ends[:, :, rows]):
                lower, upper = cases.ends[:, :, rows.start + own]
                yield IncompleteTerm(layout, lower, upper, self.cusp_rounding), rows.start + own
        if (log_y := np.asarray(cases.log_y[:, whole])).size:
            yield partial(density, layout, log_y, cusp_rounding=self.cusp_rounding), whole
        if cases.zero_signs is not None:
            yield partial(hurdle, cases.zero_signs[:, rows]), rows

    @cached_property
    def predictors(self) -> Predictors:
        return Predictors(self.layout, self.cases.designs, self.effects)

    @cached_property
    def group_predictors(self) -> Predictors:
        """The predictors, except mu, of each group of cases."""
        return Predictors(self.layout, self.cases.patterns.designs, self.effects)

    @cached_property
    def _by_rows(self) -> list[tuple[slice, list[Block]]]:
        """Runs of consecutive cases, each with its blocks."""
        layout, weights, pairs = self.layout, self.cases.weights, len(self.layout.pairs[0])
        width = max(
            layout.blocks.size, pairs * (pairs if "correlation" in layout.varying else layout.p)
        )

        def block(term: Term, rows: slice | Array) -> Block:
            own = None if weights is None else weights[rows]
            return Block(term, rows, self.predictors.take(rows), own)

        runs = row_blocks(self.cases.n, int(np.clip(_CASE_ENTRIES // width, _FEWEST_ROWS, BLOCK)))
        return [(rows, [block(*found) for found in self._terms(rows)]) for rows in runs]

    @cached_property
    def _of_cases(self) -> list[Block]:
        return [block for _, blocks in self._by_rows for block in blocks]

    @cached_property
    def _of_groups(self) -> list[Block]:
        layout, weights, blocks = self.layout, self.cases.patterns.weights, []
        width = (layout.p + len(layout.pairs[0]) + len(layout.shapes)) ** 2 + layout.size
        for rows in row_blocks(len(weights), max(_GROUP_ENTRIES // width, _FEWEST_ROWS)):
            predictors = self.group_predictors.take(rows)
            term = partial(truncation, layout, rule=self.rule, space=covariate_space(predictors))
            blocks.append(Block(term, rows, predictors, weights[rows]))
        return blocks if layout.with_walls.size else []

    def _by_case(self, by_group: Array, rows: slice) -> Array:
        member, informative = self.cases.patterns.member, self.cases.informative
        values = by_group if member is None else by_group[..., member[rows]]
        return values if informative is None else np.where(informative[rows], values, 0)

    def values(self, coefficients: Array) -> Array:
        """Return each case's log density, unweighted; minus infinity outside the model."""
        values = np.zeros(self.cases.n)
        with np.errstate(all="ignore"):
            for term, rows, predictors, _ in self._of_cases:
                values[rows] += term(None, predictors(coefficients), 0).value
            if np.isfinite(values).any() and self._of_groups:
                parts = [b.term(None, b.predictors(coefficients), 0).value for b in self._of_groups]
                values += self._by_case(np.concatenate(parts), slice(None))
        return np.where(np.isfinite(values), values, -np.inf)

    def value(self, coefficients: Array) -> float:
        """Return the weighted sum of `values`."""
        with np.errstate(over="ignore"):
            return _total(self.values(coefficients), self.cases.weights)

    def scores(self, coefficients: Array) -> Iterator[tuple[slice, Array]]:
        """Yield blocks of rows with their unweighted gradients, one row a case."""

        def of(block: Block) -> Array:
            with np.errstate(all="ignore"):
                parameters = block.predictors(coefficients)
                return block.predictors.scores(parameters, block.term(None, parameters, 1))

        shared = np.hstack([of(block) for block in self._of_groups]) if self._of_groups else None
        for rows, blocks in self._by_rows:
            own = np.zeros((self.layout.size, len(range(self.cases.n)[rows])))
            for block in blocks:
                own[:, slice(None) if block.rows is rows else block.rows - rows.start] += of(block)
            yield rows, (own if shared is None else own + self._by_case(shared, rows)).T

    def expand(
        self,
        coefficients: Array,
        floor: float = -math.inf,
        order: int = 2,
        collect: Collect | None = None,
    ) -> Expansion:
        """Return the value with its derivatives; at `order` 1 the Hessian is left at 0.

        `OUTSIDE` may stand for a value below `floor`. `collect` sees each block's derivatives.
        """
        gradient, half = np.zeros(self.layout.size), np.zeros((self.layout.size,) * 2)
        value, error = 0.0, 0.0
        hopeless = floor - _MOST_FROM_K * self.layout.p * self.cases.total_weight
        with np.errstate(all="ignore"):
            for blocks in (self._of_cases, self._of_groups):
                for block in blocks:
                    term, _, predictors, weights = block
                    parameters = predictors(coefficients)
                    found = term(weights, parameters, order)
                    pulse()
                    predictors.pull_back(parameters, found, gradient, half)
                    if collect:
                        collect(block, parameters, found, blocks is self._of_cases)
                    value += _total(found.value, weights)
                    error += 0 if found.error is None else _total(found.error, weights)
                if not hopeless < value + 0 * (gradient.sum() + half.sum()) < math.inf:
                    return OUTSIDE
        return Expansion(value, gradient, half + half.T, error)


def _total(values: Array, weights: Array | None) -> float:
    return float(values.sum() if weights is None else values @ weights)
