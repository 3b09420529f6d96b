"""The term of a case with responses that are known only to lie in intervals.

It is the density of the seen responses, times the chance of the intervals given those. An end at
0 or infinity is a wall or is open, so a missing response is the interval that has both.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Derivatives, Parameters
from bcell._likelihood.terms.observed import NO_ROUNDING, added_to_u
from bcell._likelihood.terms.standardized import Standardized, standardize, walls
from bcell._probability.box.records import Box, Logs
from bcell._probability.box.with_derivatives import TooManyLimitsError, log_box_density
from bcell._typing import Array
from bcell.families._varying import law_at

#: The most numbers in the Hessians of one block of cases.
_ENTRIES = 1_000_000


def _count_of_arguments(layout: Layout) -> int:
    return layout.p * (layout.p + 3) // 2 + len(layout.shapes)


def by_count(layout: Layout, lower: Array, upper: Array) -> Iterator[Array]:
    """Yield blocks of the cases that have equally many responses unseen, but some known."""
    unseen = (lower < upper).sum(axis=0) * (np.isfinite(lower) | np.isfinite(upper)).any(axis=0)
    size = max(_ENTRIES // _count_of_arguments(layout) ** 2, 1)
    for count in np.unique(unseen[unseen > 0]):
        rows = np.flatnonzero(unseen == count)
        yield from np.split(rows, range(size, len(rows), size))


def _smoothed(box: Box, layout: Layout, cusp_rounding: float, order: int) -> Logs:
    """Return the logs with a share of the typical u added to u, which so moves with the shapes."""
    added, first, second = (part.T for part in added_to_u(layout, box.law.working, cusp_rounding))
    logs = log_box_density(box._replace(held=box.held + added), order)
    # The shapes are the last arguments, and what is held in u stands just before them.
    count = len(layout.shapes)
    at = -1 - count
    if order == 2 and count:
        logs.hessian[:, -count:] += first[:, :, None] * logs.hessian[:, at, None]
        logs.hessian[:, :, -count:] += first[:, None] * logs.hessian[:, :, at, None]
        logs.hessian[:, -count:, -count:] += logs.gradient[:, at, None, None] * second
    if order and count:
        logs.gradient[:, -count:] += first * logs.gradient[:, at, None]
    return logs


class IncompleteTerm:
    """The term of a block from `by_count`, given the ends of log y as (p, n).

    Its values of z are each response's own or its lower end, then the upper ends. Each case has
    its responses in an order of its own, with the seen ones first.
    `cusp_rounding` is as for `density`.
    """

    def __init__(
        self, layout: Layout, lower: Array, upper: Array, cusp_rounding: float = NO_ROUNDING
    ) -> None:
        self._layout, self._seen, self._cusp_rounding = layout, lower == upper, cusp_rounding
        self._ranged = np.flatnonzero(~self._seen.all(axis=1))
        #: The response of each z.
        self._responses = np.append(np.arange(layout.p), self._ranged)
        self._ends = np.vstack([lower, upper[self._ranged]])
        self._order = np.argsort(~self._seen.T, axis=1, kind="stable")
        self._count = int(self._seen[:, 0].sum())

    def _points(self, parameters: Parameters, order: int) -> tuple[Standardized, Array]:
        """Return z, and the residuals of log y that are finite, with 0 for the rest."""
        at, finite = self._responses, np.isfinite(self._ends)
        mu, scale, lmbda, centre = (values[at] for values in parameters[:4])
        own = parameters._replace(log_nu=mu, log_scale=scale, lmbda=lmbda, centre=centre)
        residuals = np.where(finite, self._ends - mu, 0)
        inner, wall = standardize(residuals, own, order), walls(own, slice(None), order)
        side = np.where(self._ends > 0, 1.0, -1.0)
        on_wall = ~finite & (side * lmbda < 0)
        z = np.where(finite, inner.z, side * np.where(on_wall, wall.z, np.inf))
        usable, factor = finite & np.isfinite(z), side * on_wall

        def merged(ours: dict[Any, Array], theirs: dict[Any, Array]) -> dict[Any, Array]:
            return {k: np.where(usable, v, factor * theirs.get(k, 0)) for k, v in ours.items()}

        first, second = merged(inner.first, wall.first), merged(inner.second, wall.second)
        return Standardized(z, first, second), residuals[: self._layout.p]

    def _logs(self, z: Array, parameters: Parameters, order: int) -> Logs:
        layout, o, at = self._layout, self._count, self._order
        rows, corr = np.arange(len(at))[:, None], layout.matrix(parameters.correlation).T
        corr = corr[rows[:, None] % len(corr), at[:, :, None], at[:, None]]
        values, upper = z.T[rows, at], z.T[rows, layout.p + self._ranged.searchsorted(at[:, o:])]
        law = law_at(layout.family, layout.p, parameters.shape)
        box = Box(values[:, :o], values[:, o:], upper, corr, np.zeros(len(at)), law)
        try:
            if self._cusp_rounding == NO_ROUNDING:
                return log_box_density(box, order)
            return _smoothed(box, layout, self._cusp_rounding, order)
        except TooManyLimitsError as error:
            raise ValueError(
                f"A case has {error.count} responses that are censored, missing or zero, and the "
                f"{layout.family.name} family allows {error.most}."
            ) from None

    @cached_property
    def _places(self) -> tuple[Array, Array, dict[str, slice]]:
        """Where the term's arguments stand among the box's, which are there, and their spans."""
        layout, p, rank = self._layout, self._layout.p, np.argsort(self._order, axis=1).T
        m, (j, k) = p - self._count, layout.pairs
        low, high = np.minimum(rank[j], rank[k]), np.maximum(rank[j], rank[k])
        pairs = p + m + low * (2 * p - low - 3) // 2 + high - 1
        shapes = np.tile(np.arange(-len(layout.shapes), 0)[:, None], rank.shape[1])
        places = np.vstack([rank, rank[self._ranged] + m, pairs, shapes])
        present, middle = np.ones(places.shape), len(self._responses)
        present[p:middle] = ~self._seen[self._ranged]
        spans = {"z": slice(middle)}
        spans |= {"correlation": slice(middle, middle + len(j))} if len(j) else {}
        spans |= {"shape": slice(middle + len(j), None)} if layout.shapes else {}
        return places, present, spans

    def __call__(self, weights: Array | None, parameters: Parameters, order: int) -> Derivatives:
        """Return the term with its derivatives up to `order`."""
        (points, residuals), p = self._points(parameters, order), self._layout.p
        logs = self._logs(points.z, parameters, order)
        log_jacobian = (self._seen * (parameters.lmbda * residuals - parameters.log_scale)).sum(
            axis=0
        )
        term = Derivatives(logs.value + log_jacobian, responses=self._responses, error=logs.error)
        if not order:
            return term

        (places, present, spans), rows = self._places, np.arange(len(logs.value))
        weighted = present if weights is None else present * weights
        gradient = logs.gradient[rows, places] * weighted
        term.gradient = {name: gradient[span] for name, span in spans.items()}
        if order == 2:
            hessian = logs.hessian[rows, places[:, None], places] * weighted * present[:, None]
            both = combinations_with_replacement(spans, 2)
            term.hessian = {(a, b): hessian[spans[a], spans[b]] for a, b in both}
        points.chain(term)
        w = self._seen * weighted[:p]
        term.gradient["mu"][:p] -= w * parameters.lmbda
        term.gradient["scale"][:p] -= w
        term.gradient["lmbda"][:p] += w * residuals
        if order == 2:
            term.within["mu", "lmbda"][:p] -= w
        return term

    def case_weights(self, parameters: Parameters) -> Array:
        """Return the mean of ``-2 g'(u) / g(u)``, given what is known of each case."""
        logs = self._logs(self._points(parameters, 0)[0].z, parameters, 1)
        return np.asarray(-2 * logs.gradient[:, -1 - len(self._layout.shapes)])
