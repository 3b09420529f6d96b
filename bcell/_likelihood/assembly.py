"""The log-likelihood as a function of the white coefficients: the sum of its terms.

With the weight w_i of case i,

    l = sum_i w_i (l_i + the log probability of case i's zeros) - sum_g W_g log K_g.

Here l_i is the `observed_term` if all responses of the case have a value, and else the
`IncompleteTerm`. The normaliser K is the same for all cases of a covariate pattern g, whose total
weight is W_g. A case that says nothing of any positive value has neither l_i nor K.

K is the probability of the Box-Cox range, and the *white* coefficients are those of orthonormal
designs. Each term is evaluated on blocks of rows, small enough for the processor's cache.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.parameters.chain_rule import TermDerivatives, case_scores, pull_back
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Parameters, Predictors
from bcell._likelihood.terms.cusp_rounding import NO_ROUNDING
from bcell._likelihood.terms.incomplete import IncompleteTerm, incomplete_blocks
from bcell._likelihood.terms.normalizer import normalizer_term
from bcell._likelihood.terms.normalizer_interpolation import covariate_space
from bcell._likelihood.terms.observed import observed_term
from bcell._likelihood.terms.zeros import zeros_term
from bcell._probability.orthant.dispatch import OrthantRule
from bcell._typing import Array
from bcell._util.blocks import BLOCK, row_blocks
from bcell._util.progress import pulse

#: Takes the weights of some rows, their parameters, and the order of the derivatives wanted.
LikelihoodTerm = Callable[[Array | None, Parameters, int], TermDerivatives]

#: The most numbers in an array of a block of cases, so that it stays in the cache.
_CASE_ENTRIES = 400_000
#: The most numbers in the arrays of a block of covariate patterns, which bounds the memory.
_PATTERN_ENTRIES = 2_000_000
#: With fewer rows a block's time would all be Python's.
_FEWEST_ROWS = 64
#: K is seldom far below 2**-p. So -log K is taken to add at most this for each response of a case.
_MOST_FROM_K = 10

# glibc returns freed memory to the system until it has once freed a block this large. Each
# evaluation would fault its temporaries in again, which can take as long as the arithmetic.
np.empty(8 * _CASE_ENTRIES)


class TermBlock(NamedTuple):
    """A term of the log-likelihood on some rows, which are cases or covariate patterns."""

    term: LikelihoodTerm
    rows: slice | Array
    predictors: Predictors  #: on those rows
    weights: Array | None  #: of those rows


#: Takes a block, its parameters and derivatives, and whether its rows are cases and not patterns.
Collect = Callable[[TermBlock, Parameters, TermDerivatives, bool], None]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A model on its data. It is the likelihood of log y, so it lacks the constant -sum(log y)."""

    layout: Layout
    cases: Cases
    rule: OrthantRule = field(default_factory=OrthantRule)  #: how K is integrated
    cusp_rounding: float = NO_ROUNDING  #: see `terms.cusp_rounding`
    effects: tuple[Array, ...] | None = None  #: the random intercepts, as for `Predictors`

    @cached_property
    def predictors(self) -> Predictors:
        """The predictors of each case."""
        return Predictors(self.layout, self.cases.designs, self.effects)

    @cached_property
    def pattern_predictors(self) -> Predictors:
        """The predictors of each covariate pattern. Those of mu and the zeros mean nothing."""
        return Predictors(self.layout, self.cases.patterns.designs, self.effects)

    # Which terms there are. The blocks are made once, and serve every evaluation.

    def _terms(self, span: slice) -> Iterator[tuple[LikelihoodTerm, slice | Array]]:
        """Yield the terms that a span of cases has besides ``-log K``, each with its rows."""
        layout = self.layout
        cases = self.cases
        complete_rows: slice | Array = span
        if cases.ends is not None and cases.complete is not None:
            complete_rows = span.start + np.flatnonzero(cases.complete[span])
            for in_span in incomplete_blocks(layout, *cases.ends[:, :, span]):
                rows = span.start + in_span
                lower, upper = cases.ends[:, :, rows]
                yield IncompleteTerm(layout, lower, upper, self.cusp_rounding), rows
        log_y = np.asarray(cases.log_y[:, complete_rows])
        if log_y.size:
            term = partial(observed_term, layout, log_y, cusp_rounding=self.cusp_rounding)
            yield term, complete_rows
        if cases.zero_signs is not None:
            yield partial(zeros_term, cases.zero_signs[:, span]), span

    @cached_property
    def _spans(self) -> list[tuple[slice, list[TermBlock]]]:
        """Spans of consecutive cases, each with its blocks."""
        weights = self.cases.weights
        spans = []
        for span in row_blocks(self.cases.n, _cases_per_block(self.layout)):
            blocks = []
            for term, rows in self._terms(span):
                block_weights = None if weights is None else weights[rows]
                blocks.append(TermBlock(term, rows, self.predictors.take(rows), block_weights))
            spans.append((span, blocks))
        return spans

    @cached_property
    def _case_blocks(self) -> list[TermBlock]:
        return [block for _, blocks in self._spans for block in blocks]

    @cached_property
    def _pattern_blocks(self) -> list[TermBlock]:
        """The blocks of ``-log K``. If every lambda is fixed at 0, K is 1 and there are none."""
        layout = self.layout
        if not layout.with_walls.size:
            return []
        weights = self.cases.patterns.weights
        blocks = []
        for rows in row_blocks(len(weights), _patterns_per_block(layout)):
            predictors = self.pattern_predictors.take(rows)
            space = covariate_space(predictors)
            term = partial(normalizer_term, layout, rule=self.rule, space=space)
            blocks.append(TermBlock(term, rows, predictors, weights[rows]))
        return blocks

    def _for_cases(self, by_pattern: Array, span: slice) -> Array:
        """Give each case of a span its pattern's values, or 0 if its likelihood has no K."""
        pattern = self.cases.patterns.of_case
        by_case = by_pattern if pattern is None else by_pattern[..., pattern[span]]
        if self.cases.informative is None:
            return by_case
        return np.where(self.cases.informative[span], by_case, 0)

    # Evaluation.

    def values(self, coefficients: Array) -> Array:
        """Return each case's log-likelihood, unweighted; minus infinity outside the model."""
        values = np.zeros(self.cases.n)
        with np.errstate(all="ignore"):
            for block in self._case_blocks:
                values[block.rows] += _block_values(block, coefficients)
            if np.isfinite(values).any() and self._pattern_blocks:
                by_block = [_block_values(block, coefficients) for block in self._pattern_blocks]
                values += self._for_cases(np.concatenate(by_block), slice(None))
        return np.where(np.isfinite(values), values, -np.inf)

    def value(self, coefficients: Array) -> float:
        """Return the log-likelihood, which is the weighted sum of `values`."""
        with np.errstate(over="ignore"):
            return _weighted_sum(self.values(coefficients), self.cases.weights)

    def scores(self, coefficients: Array) -> Iterator[tuple[slice, Array]]:
        """Yield spans of cases with their unweighted gradients, as (cases, coefficients)."""
        by_pattern = None
        if self._pattern_blocks:
            by_pattern = np.hstack(
                [_block_scores(block, coefficients) for block in self._pattern_blocks]
            )
        for span, blocks in self._spans:
            count = min(span.stop, self.cases.n) - span.start
            scores = np.zeros((self.layout.size, count))
            for block in blocks:
                if isinstance(block.rows, slice):  # the whole span
                    scores += _block_scores(block, coefficients)
                else:
                    scores[:, block.rows - span.start] += _block_scores(block, coefficients)
            if by_pattern is not None:
                scores += self._for_cases(by_pattern, span)
            yield span, scores.T

    def expand(
        self,
        coefficients: Array,
        floor: float = -math.inf,
        order: int = 2,
        collect: Collect | None = None,
    ) -> Expansion:
        """Return the log-likelihood with its gradient and Hessian, or `OUTSIDE` if not finite.

        Parameters
        ----------
        coefficients : (layout.size,)
        floor : float
            The caller has no use for a lower value. If the cases' terms are so far below it that
            K cannot make up for them, K is not computed, and `OUTSIDE` is returned.
        order : 1 or 2
            At order 1 the Hessian is left at 0.
        collect : callable, optional
            It is shown the derivatives of each block.
        """
        size = self.layout.size
        gradient = np.zeros(size)
        half_hessian = np.zeros((size, size))
        value = 0.0
        error = 0.0
        hopeless = floor - _MOST_FROM_K * self.layout.p * self.cases.total_weight
        with np.errstate(all="ignore"):
            for blocks, are_cases in ((self._case_blocks, True), (self._pattern_blocks, False)):
                for block in blocks:
                    parameters = block.predictors(coefficients)
                    term = block.term(block.weights, parameters, order)
                    pulse()
                    pull_back(block.predictors, parameters, term, gradient, half_hessian)
                    if collect:
                        collect(block, parameters, term, are_cases)
                    value += _weighted_sum(term.value, block.weights)
                    if term.error is not None:
                        error += _weighted_sum(term.error, block.weights)
                derivatives_are_finite = math.isfinite(gradient.sum() + half_hessian.sum())
                if not (derivatives_are_finite and hopeless < value < math.inf):
                    return OUTSIDE
        return Expansion(value, gradient, half_hessian + half_hessian.T, error)


def _cases_per_block(layout: Layout) -> int:
    """Return how many cases fit into a block, going by the largest array that a term makes."""
    pairs = len(layout.pairs[0])
    if "correlation" in layout.varying:
        in_hessian = pairs * pairs
    else:
        in_hessian = pairs * layout.p
    per_case = max(layout.blocks.size, in_hessian)
    return min(max(_CASE_ENTRIES // per_case, _FEWEST_ROWS), BLOCK)


def _patterns_per_block(layout: Layout) -> int:
    """Return how many patterns fit into a block, each with the Hessian of log K and a gradient."""
    arguments_of_k = layout.p + len(layout.pairs[0]) + len(layout.shapes)
    per_pattern = arguments_of_k**2 + layout.size
    return max(_PATTERN_ENTRIES // per_pattern, _FEWEST_ROWS)


def _block_values(block: TermBlock, coefficients: Array) -> Array:
    """Return the unweighted value of each row of a block."""
    return block.term(None, block.predictors(coefficients), 0).value


def _block_scores(block: TermBlock, coefficients: Array) -> Array:
    """Return the unweighted gradient of each row of a block, as (coefficients, rows)."""
    with np.errstate(all="ignore"):
        parameters = block.predictors(coefficients)
        return case_scores(block.predictors, parameters, block.term(None, parameters, 1))


def _weighted_sum(values: Array, weights: Array | None) -> float:
    return float(values.sum() if weights is None else values @ weights)
