"""The term of a case with responses that are known only to lie in intervals.

Split the standardised responses z into the observed ones, O, and the rest, B. Then

    l = log f_O(z_O) + log P(z_B in its box | z_O) + sum_{k in O} log(dz_k / d log y_k),

where f_O is the margin of the elliptical law before it is restricted to the Box-Cox range, and the
box is the image of the intervals. `log_box_density` gives the first two summands together. The
normaliser is a term of its own, as for a complete case.

An end at y = 0 or at infinity becomes an infinite z, unless it is on the side of the *wall*, where
the Box-Cox range ends. That is y = 0 for a positive lambda, and infinity for a negative one. A
missing response is the interval from 0 to infinity, so its factor is not 1 unless its lambda is 0.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bcell._likelihood.parameters.chain_rule import TermDerivatives
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Parameters
from bcell._likelihood.terms.arguments import argument_spans, gradient_blocks, hessian_blocks
from bcell._likelihood.terms.cusp_rounding import NO_ROUNDING, rounded_log_box_density
from bcell._likelihood.terms.standardized import (
    Standardized,
    add_jacobian_derivatives,
    log_jacobians,
    standardize,
    wall_distances,
)
from bcell._probability.box.records import Box
from bcell._probability.box.with_derivatives import TooManyLimitsError
from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell.families._varying import law_at

#: The most numbers in the Hessians of one block of cases.
_ENTRIES = 1_000_000


def incomplete_blocks(layout: Layout, lower: Array, upper: Array) -> Iterator[Array]:
    """Yield the positions of blocks of cases that have equally many responses unobserved.

    `lower` and `upper` are the ends of log y, as (p, n). Complete cases are left out, and so are
    those of which nothing is known.
    """
    is_informative = (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    unobserved = np.where(is_informative, (lower < upper).sum(axis=0), 0)
    # At most there are 2 p ends, p (p - 1) / 2 correlations and the shapes.
    arguments = layout.p * (layout.p + 3) // 2 + len(layout.shapes)
    size = max(_ENTRIES // arguments**2, 1)
    for count in np.unique(unobserved[unobserved > 0]):
        rows = np.flatnonzero(unobserved == count)
        yield from np.split(rows, range(size, len(rows), size))


class _Arguments(NamedTuple):
    """How the term's arguments stand to those of each case's box."""

    spans: dict[str, slice]  #: of the term's arguments, by their kind
    places: Array  #: (arguments, n), where each stands among those of the box
    #: (arguments, n). It is 0 for the upper end of an observed response, whose place means
    #: nothing, and else 1.
    present: Array


class IncompleteTerm:
    """The term of one of the `incomplete_blocks`, given the ends of log y as (p, n).

    Its values of z are first one for each response: its observed value or its lower end. Then come
    the upper ends, of those responses that are unobserved in any case of the block.

    A `Box` has its observed coordinates first. So each case's responses are put in an order of its
    own, and one call integrates all cases, whichever of their responses are observed.
    """

    def __init__(
        self, layout: Layout, lower: Array, upper: Array, cusp_rounding: float = NO_ROUNDING
    ) -> None:
        self._layout = layout
        self._cusp_rounding = cusp_rounding
        self._is_observed = lower == upper
        self._n_observed = int(self._is_observed[:, 0].sum())
        self._with_upper_ends = np.flatnonzero(~self._is_observed.all(axis=1))
        #: The response of each z.
        self._responses = np.append(np.arange(layout.p), self._with_upper_ends)
        #: The log y of each z.
        self._ends = np.vstack([lower, upper[self._with_upper_ends]])
        #: (n, p), the response at each coordinate of each case's box.
        self._box_order = np.argsort(~self._is_observed.T, axis=1, kind="stable")

    def __call__(
        self, weights: Array | None, parameters: Parameters, order: int
    ) -> TermDerivatives:
        """Return the term with its derivatives up to `order`."""
        standardized, residuals = self._standardize(parameters, order)
        integral = self._integrate(standardized.z, parameters, order)
        jacobians = np.where(self._is_observed, log_jacobians(residuals, parameters), 0)
        value = integral.value + jacobians.sum(axis=0)
        term = TermDerivatives(value, responses=self._responses, error=integral.error)
        if order == 0:
            return term

        # Indexing puts the arguments in the term's order, and the cases on the last axis again.
        spans, places, present = self._arguments
        cases = np.arange(len(value))
        weighted = present if weights is None else present * weights
        term.gradient = gradient_blocks(integral.gradient[cases, places] * weighted, spans)
        if order == 2:
            hessian = integral.hessian[cases, places[:, None], places] * weighted * present[:, None]
            term.hessian = hessian_blocks(hessian, spans)
        standardized.chain(term)
        observed_weights = np.where(self._is_observed, weighted[: self._layout.p], 0)
        add_jacobian_derivatives(term, residuals, parameters, observed_weights)
        return term

    def case_weights(self, parameters: Parameters) -> Array:
        """Return the mean of ``-2 g'(u) / g(u)``, given what is known of each case.

        That is -2 times the derivative of the log integral in q, the amount that a box adds to the
        argument u of the generator g.
        """
        standardized, _ = self._standardize(parameters, order=0)
        integral = self._integrate(standardized.z, parameters, order=1)
        q = -len(self._layout.shapes) - 1
        return np.asarray(-2 * integral.gradient[:, q])

    def _standardize(self, parameters: Parameters, order: int) -> tuple[Standardized, Array]:
        """Return the values of z, and the residuals of the first p of them: 0 where infinite."""
        responses = self._responses
        by_value = parameters._replace(
            log_nu=parameters.log_nu[responses],
            log_scale=parameters.log_scale[responses],
            lmbda=parameters.lmbda[responses],
            centre=parameters.centre[responses],
        )
        is_finite = np.isfinite(self._ends)
        residuals = np.where(is_finite, self._ends - by_value.log_nu, 0)
        finite_ends = standardize(residuals, by_value, order)

        # With h for the wall's distance, an infinite end is at side * h if it is on the wall's
        # side, and else at side * infinity.
        walls = wall_distances(by_value, slice(None), order)
        side = np.where(self._ends > 0, 1.0, -1.0)
        on_wall = ~is_finite & (side * by_value.lmbda < 0)
        z = np.where(is_finite, finite_ends.z, side * np.where(on_wall, walls.z, np.inf))

        # An infinite z, be it by overflow, has derivatives of 0.
        is_regular = is_finite & np.isfinite(z)
        wall_factor = np.where(on_wall, side, 0.0)

        def combined(of_ends: dict[Any, Array], of_walls: dict[Any, Array]) -> dict[Any, Array]:
            return {
                key: np.where(is_regular, derivative, wall_factor * of_walls.get(key, 0))
                for key, derivative in of_ends.items()
            }

        first = combined(finite_ends.first, walls.first)
        second = combined(finite_ends.second, walls.second)
        return Standardized(z, first, second), residuals[: self._layout.p]

    def _integrate(self, z: Array, parameters: Parameters, order: int) -> Integral:
        """Return the log of the density times the probability of the box, with the cases first.

        `z` has the values of z as (p + upper ends, n).
        """
        layout = self._layout
        o = self._n_observed
        responses = self._box_order
        n = len(responses)
        cases = np.arange(n)[:, None]

        values_or_lower = z.T[cases, responses]  # (n, p)
        upper_positions = layout.p + self._with_upper_ends.searchsorted(responses[:, o:])
        upper = z.T[cases, upper_positions]  # (n, p - o)
        matrices = layout.correlation_matrix(parameters.correlation).T  # (n or 1, p, p)
        matrix_of_case = cases[:, None] if len(matrices) > 1 else 0
        corr = matrices[matrix_of_case, responses[:, :, None], responses[:, None]]
        law = law_at(layout.family, layout.p, parameters.shape)
        box = Box(values_or_lower[:, :o], values_or_lower[:, o:], upper, corr, np.zeros(n), law)
        try:
            return rounded_log_box_density(layout, box, self._cusp_rounding, order)
        except TooManyLimitsError as error:
            raise ValueError(
                f"A case has {error.count} responses that are censored, missing or zero, and the "
                f"{layout.family.name} family allows {error.most}."
            ) from None

    @cached_property
    def _arguments(self) -> _Arguments:
        """Where the term's arguments stand among those of a box with m unobserved coordinates.

        A box has its p values or lower ends, its m upper ends, the correlations above the diagonal
        row by row, the shift q, and last the shapes.
        """
        layout = self._layout
        p = layout.p
        m = p - self._n_observed
        coordinate = np.argsort(self._box_order, axis=1).T  # (p, n), of each response in its box
        of_upper_ends = coordinate[self._with_upper_ends] + m

        j, k = layout.pairs
        row = np.minimum(coordinate[j], coordinate[k])
        column = np.maximum(coordinate[j], coordinate[k])
        in_earlier_rows = row * (2 * p - row - 1) // 2
        of_correlations = p + m + in_earlier_rows + (column - row - 1)

        from_the_end = np.arange(-len(layout.shapes), 0)
        of_shapes = np.tile(from_the_end[:, None], coordinate.shape[1])

        places = np.vstack([coordinate, of_upper_ends, of_correlations, of_shapes])
        present = np.ones(places.shape)
        has_no_upper_end = self._is_observed[self._with_upper_ends]
        present[p : len(self._responses)] = np.where(has_no_upper_end, 0, 1)
        spans = argument_spans(len(self._responses), len(j), len(layout.shapes))
        return _Arguments(spans, places, present)
