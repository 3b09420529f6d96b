"""What a penalised fit estimates, as one vector, and the likelihood's expansion in it.

The vector has the optimiser's x, then the random intercepts. A smooth's coefficients are the same
in x as in the user's basis.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.penalized.quadratic import Quadratic
from bcell._estimation.problem import Problem
from bcell._likelihood.assembly import Block
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.predictors import Derivatives, Parameters, through_links
from bcell._likelihood.parameters.random_intercepts import EffectSums
from bcell._typing import Array

#: As sigma grows without end, slight slopes in it or in lambda can bend the median, and so escape
#: mu's penalty. So beyond this many times the spread of the log residuals, the mean case's log
#: sigma has a normal prior with this standard deviation.
_WIDEST, _BEYOND_SD = 2.5, 0.25
#: A cusp's curvature is averaged over at most this u, in typical sizes. For one response that is
#: about a third of the cases; a wider window would blur the law itself.
_WIDEST_WINDOW = 0.1
#: Where the log generator falls as a lower power of u, a case's curvature has no finite variance.
_ERRATIC = 0.75


class PenalizedTerm(NamedTuple):
    """A smooth or a set of random intercepts, for one response, pair or shape."""

    name: str
    predictor: str
    member: int
    at: Array  #: its positions among the unknowns
    penalties: Array  #: (penalties, columns)
    df: float | None = None


class Evaluation(NamedTuple):
    """The log-likelihood at some unknowns."""

    likelihood: Expansion
    cost: float  #: of a sigma beyond `_WIDEST`. The value lacks it, and the quadratic has it
    quadratic: Quadratic
    scores: dict[str, Array]  #: each case's, in the linear predictors; without K's part


class Unknowns:
    """The unknowns of a problem, with their penalties and constraints."""

    def __init__(self, problem: Problem, design_effect: float = 1.0) -> None:
        #: How many cases of a clustered sample are worth one, for choosing the smoothness.
        self.design_effect = design_effect
        self.problem, self.layout, objective = problem, problem.layout, problem.objective
        self.rounded = cusp.has_cusp(self.layout)
        self.objective = (
            objective.but(cusp_rounding=cusp.SEARCH_ROUNDING) if self.rounded else objective
        )
        effects, start = self.layout.random, self.layout.free.size
        largest = max(effects, key=lambda own: own.levels).column if effects else None
        #: Which effects are eliminated level by level.
        self._by_level = [r for r, own in enumerate(effects) if own.column == largest]
        self.eliminated = [effects[r] for r in self._by_level]
        #: The positions of each effect's levels.
        self.places: list[Array] = [np.empty(0)] * len(effects)
        for r, own in enumerate(effects):
            if r not in self._by_level:
                self.places[r] = np.arange(start, start := start + own.levels)
        self.dense, m = start, len(self._by_level)
        for i, r in enumerate(self._by_level):
            self.places[r] = self.dense + i + m * np.arange(effects[r].levels)
        self.size = self.layout.free.size + sum(own.levels for own in effects)

    @cached_property
    def terms(self) -> list[PenalizedTerm]:
        found = [
            PenalizedTerm(
                own.name,
                own.predictor,
                own.member,
                own.positions,
                own.smooth.penalties,
                own.smooth.df,
            )
            for own in self.problem.smooths()
        ]
        for name, own, at in zip(
            self.problem.effect_names(), self.layout.random, self.places, strict=True
        ):
            found.append(PenalizedTerm(name, own.predictor, own.member, at, np.ones((1, len(at)))))
        return found

    @cached_property
    def owners(self) -> list[PenalizedTerm]:
        """The term of each smoothing parameter."""
        return [term for term in self.terms for _ in term.penalties]

    @cached_property
    def penalties(self) -> Array:
        """(smoothing parameters, unknowns): the weights of the squares that each multiplies."""
        out = np.zeros((len(self.owners), self.size))
        weights = (own for term in self.terms for own in term.penalties)
        for row, term, own in zip(out, self.owners, weights, strict=True):
            row[term.at] = own
        return out

    @cached_property
    def ends(self) -> Array:
        """For each curve with a penalty at each end, the contrast of their logs, as a row."""
        pairs = [c.name for c in self.problem.smooths() if len(c.smooth.margins) == 1]
        own = np.array([[t.name == name for t in self.owners] for name in pairs], dtype=float)
        own = own.reshape(len(pairs), len(self.owners))
        own = own[own.sum(axis=1) == 2]
        return np.asarray(own * (3 - 2 * own.cumsum(axis=1)))

    @cached_property
    def fixed_penalty(self) -> Array:
        out = np.zeros(self.size)
        for own in self.problem.smooths():
            out[own.positions] = own.smooth.fixed_penalty
        return out

    def penalty(self, logs: Array) -> Array:
        """Return the whole weight of each unknown's square."""
        return np.asarray(np.exp(logs) @ self.penalties + self.fixed_penalty)

    @cached_property
    def constraints(self) -> tuple[Array, Array]:
        """``G`` and ``h`` of ``G @ unknowns >= h``: the bounds of x, then the monotone smooths."""
        lower, upper = self.objective.lower, self.objective.upper
        unit, ends = np.eye(len(lower), self.dense), np.append(lower, -upper)
        rows = [np.vstack([unit, -unit])[np.isfinite(ends)]]
        for own in self.problem.smooths():
            rows.append(own.smooth.constraints @ unit[own.positions])
        matrix = np.vstack(rows)
        return matrix, np.pad(ends[np.isfinite(ends)], (0, len(matrix) - len(rows[0])))

    def x(self, unknowns: Array) -> Array:
        return unknowns[: self.layout.free.size]

    def objective_at(self, unknowns: Array) -> Objective:
        """Return the objective in x with the random intercepts held at these values."""
        effects = tuple(np.append(unknowns[at], 0) for at in self.places)
        return self.objective.but(effects=effects) if effects else self.objective

    def window(self, unknowns: Array) -> float:
        """Return the range of u over which to average a cusp's curvature, or 0 without a cusp.

        That curvature comes from the few cases that happen to lie next to the curves, so it leaps
        with the least change in them. Averaged over ``|z| < d``, it has a bias of order d and a
        variance of order ``1 / (d m)``, where m is the number of cases for each unknown. These
        balance at ``d = m**(-1/3)``. The window closes as the generator becomes the normal one.
        """
        if not self.rounded:
            return 0.0
        power = cusp.least_power(self.objective_at(unknowns), self.x(unknowns))
        opening = np.clip((1 - power) / (1 - _ERRATIC), 0, 1)
        half_width = (self.size / self.objective.cases.total) ** (1 / 3)
        return float(opening * min(half_width**2, _WIDEST_WINDOW))

    def evaluate(self, unknowns: Array, window: float = 0.0) -> Evaluation | None:
        """Return the likelihood with its derivatives, or None outside the model.

        A `window` rounds the cusp off by that much more than the fit does.
        """
        objective, x, sums = self.objective_at(unknowns), self.x(unknowns), EffectSums(self.layout)
        if window:
            objective = objective.but(cusp_rounding=cusp.SEARCH_ROUNDING + window)
        shapes = {name: (len(at), objective.cases.n) for name, at in self.layout.index.items()}
        scores = {name: np.zeros(shapes[name]) for name in {t.predictor for t in self.terms}}

        def collect(block: Block, parameters: Parameters, term: Derivatives, cases: bool) -> None:
            if self.places:
                sums.add(block.predictors, parameters, term)
            first = through_links(parameters, term, order=1)[0] if cases else {}
            for name in scores.keys() & first.keys():
                for k, row in zip(_members(term, name, scores[name]), first[name], strict=True):
                    scores[name][k, block.rows] += row

        coefficients = objective.coordinates.coefficients(x)
        found = objective.likelihood.expand(coefficients, collect=collect)
        if found is OUTSIDE:
            return None
        found = objective.coordinates.chain(x, coefficients, found)
        jacobian = objective.coordinates.jacobian(x, coefficients)
        quadratic = self._assembled(found.gradient, found.hessian, sums, jacobian)
        at = self.layout.where["scale"][:, 0]
        excess = np.maximum(x[at] - self._widest, 0) / _BEYOND_SD
        quadratic.gradient[at] -= excess / _BEYOND_SD
        quadratic.dense[at, at] += (excess > 0) / _BEYOND_SD**2
        return Evaluation(found, excess @ excess / 2, quadratic, scores)

    @cached_property
    def _widest(self) -> Array:
        """The log sigma at which each response's prior begins; none where the ridge ends it."""
        cases = self.objective.cases
        residuals = cases.residuals(cases.least_squares)
        spread = np.sqrt(np.average(residuals**2, axis=1, weights=cases.weights))
        return np.where(self.objective.coordinates.has_ridge, np.inf, np.log(_WIDEST * spread))

    def _assembled(
        self, gradient: Array, hessian: Array, sums: EffectSums, jacobian: Array
    ) -> Quadratic:
        free, d, m = len(gradient), self.dense, len(self._by_level)
        levels = (self.size - d) // max(m, 1)
        # Every unknown's row against the dense ones, and then the levels' own blocks.
        whole, rows, blocks = (
            np.zeros(self.size),
            np.zeros((self.size, d)),
            np.zeros((levels, m, m)),
        )
        whole[:free], rows[:free, :free] = gradient, hessian
        for at, own, cross in zip(self.places, sums.gradient, sums.cross, strict=True):
            whole[at], rows[at, :free] = own, cross @ jacobian
        rows[:free, free:] = rows[free:d, :free].T
        for pair, values in sums.among.items():
            for (r, s), own in (pair, values), (pair[::-1], values.T):
                if s not in self._by_level:
                    first = self.places[r] if own.ndim == 1 else self.places[r][:, None]
                    rows[first, self.places[s]] = own
                elif r in self._by_level:
                    blocks[:, self._by_level.index(r), self._by_level.index(s)] = own
        return Quadratic(whole, -rows[:d], -rows[d:].reshape(levels, m, d), -blocks)

    def design(self, predictor: str, member: int) -> tuple[Array, Array]:
        """Return the positions in x of one linear predictor's coefficients, and their columns."""
        at, designs = self.layout.where[predictor][member], self.objective.cases.designs
        if predictor not in designs:
            return at[:1], np.ones((1, self.objective.cases.n))
        own = designs[predictor][member % len(designs[predictor])]
        return at[at >= 0], own if (at >= 0).all() else own[at >= 0]

    def effects_in(self, predictor: str, member: int) -> Iterator[Array]:
        """Yield, for each of one linear predictor's effects, the position of each case's level."""
        for own, at in zip(self.layout.random, self.places, strict=True):
            if (own.predictor, own.member) == (predictor, member):
                yield at[self.objective.likelihood.predictors.codes(own)]


def _members(term: Derivatives, name: str, scores: Array) -> Array:
    by_response = term.responses is not None and name not in ("correlation", "shape")
    return np.asarray(term.responses if by_response else np.arange(len(scores)))
