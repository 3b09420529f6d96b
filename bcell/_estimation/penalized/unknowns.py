"""What a penalised fit estimates, as one vector b, with its penalties and constraints.

    b = (x, the random intercepts of other groupings, those of the grouping with the most levels)

x is the optimiser's vector, as in a fit without penalties. A smooth's coefficients are the same in
x as in the user's basis. The first two parts of b are the *dense* unknowns. The last is
*eliminated* level by level (see `quadratic`), so it is ordered by level: all the effects of the
first level, then all those of the second, and so on. An *effect* is the set of random intercepts
that one grouping has in one linear predictor.

The penalty is ``b'Sb / 2`` with ``S = S_0 + sum_j rho_j S_j``. These matrices are diagonal, and are
held as their diagonals. The rho_j are the smoothing parameters, and S_0 is a fixed prior on the
straight lines of some smooths. For an effect S_j is the identity, and its variance is 1 / rho_j.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.problem import Problem
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.layout import Effect
from bcell._typing import Array


class PenalizedTerm(NamedTuple):
    """A smooth or a set of random intercepts, in one linear predictor."""

    name: str
    predictor: str
    member: int  #: the response, pair or shape
    positions: Array  #: of its coefficients in b
    penalties: Array  #: (its smoothing parameters, its coefficients): the diagonal of each S_j
    df: float | None = None  #: its effective degrees of freedom, if the user fixed them


class Unknowns:
    """The layout of a problem's unknowns b.

    `design_effect` is the number of cases of a clustered sample that are worth one independent
    case, in choosing the smoothing parameters.
    """

    def __init__(self, problem: Problem, design_effect: float = 1.0) -> None:
        self.problem = problem
        self.layout = problem.layout
        self.design_effect = design_effect
        #: Whether the density's peak can be a cusp. If so, `objective` has it rounded.
        self.has_cusp = cusp.has_cusp(self.layout)
        self.objective = problem.objective
        if self.has_cusp:
            self.objective = self.objective.but(cusp_rounding=cusp.SEARCH_ROUNDING)

        effects = self.layout.random
        #: The effects of the grouping with the most levels.
        self.eliminated: list[Effect] = []
        if effects:
            largest = max(effects, key=lambda effect: effect.levels)
            self.eliminated = [effect for effect in effects if effect.column == largest.column]
        #: The length of b, and that of its dense part.
        self.size = self.layout.free.size + sum(effect.levels for effect in effects)
        self.n_dense = self.size - sum(effect.levels for effect in self.eliminated)
        #: For each effect of the layout, the positions in b of its levels.
        self.effect_positions = self._place_effects()

    def _place_effects(self) -> list[Array]:
        """Give a dense effect a run of positions, and interleave the eliminated ones by level."""
        positions = []
        next_dense = self.layout.free.size
        for effect in self.layout.random:
            levels = np.arange(effect.levels)
            if effect in self.eliminated:
                first = self.n_dense + self.eliminated.index(effect)
                positions.append(first + len(self.eliminated) * levels)
            else:
                positions.append(next_dense + levels)
                next_dense += effect.levels
        return positions

    def x(self, b: Array) -> Array:
        """Return a view of the entries, or the rows, that belong to the optimiser's vector."""
        return b[: self.layout.free.size]

    def objective_at(self, b: Array) -> Objective:
        """Return the log-likelihood as a function of x, with the random intercepts of b."""
        if not self.effect_positions:
            return self.objective
        # The last entry is that of a new level.
        effects = tuple(np.append(b[positions], 0) for positions in self.effect_positions)
        return self.objective.but(effects=effects)

    @cached_property
    def smooth_terms(self) -> list[PenalizedTerm]:
        """The smooths, in the order of `Problem.smooths`."""
        return [
            PenalizedTerm(
                curve.name,
                curve.predictor,
                curve.member,
                curve.positions,
                curve.smooth.penalties,
                curve.smooth.df,
            )
            for curve in self.problem.smooths()
        ]

    @cached_property
    def random_terms(self) -> list[PenalizedTerm]:
        """The sets of random intercepts, in the order of `Layout.random`."""
        names = self.problem.effect_names()
        terms = []
        for name, effect, positions in zip(
            names, self.layout.random, self.effect_positions, strict=True
        ):
            identity = np.ones((1, len(positions)))
            terms.append(PenalizedTerm(name, effect.predictor, effect.member, positions, identity))
        return terms

    @cached_property
    def terms(self) -> list[PenalizedTerm]:
        return self.smooth_terms + self.random_terms

    @cached_property
    def term_of_rho(self) -> list[PenalizedTerm]:
        """The term to which each smoothing parameter belongs."""
        return [term for term in self.terms for _ in term.penalties]

    def rhos_of(self, term: PenalizedTerm) -> Array:
        """Tell which smoothing parameters belong to a term."""
        return np.array([other is term for other in self.term_of_rho], dtype=bool)

    @cached_property
    def rho_is_estimated(self) -> Array:
        """Whether each smoothing parameter is estimated, and not set by a term's fixed df."""
        return np.array([term.df is None for term in self.term_of_rho], dtype=bool)

    @cached_property
    def penalties(self) -> Array:
        """The diagonal of each S_j, as (smoothing parameters, unknowns)."""
        diagonals = np.zeros((len(self.term_of_rho), self.size))
        for term in self.terms:
            diagonals[np.ix_(self.rhos_of(term), term.positions)] = term.penalties
        return diagonals

    @cached_property
    def _fixed_penalty(self) -> Array:
        """The diagonal of S_0."""
        diagonal = np.zeros(self.size)
        for curve in self.problem.smooths():
            diagonal[curve.positions] = curve.smooth.fixed_penalty
        return diagonal

    def penalty(self, log_rho: Array) -> Array:
        """Return the diagonal of S."""
        return np.asarray(np.exp(log_rho) @ self.penalties + self._fixed_penalty)

    @cached_property
    def end_contrasts(self) -> Array:
        """The contrast of the two log rho of each curve that has a penalty for each of its ends.

        The shape is (such curves, smoothing parameters). A row has one 1 and one -1.
        """
        contrasts = []
        for curve, term in zip(self.problem.smooths(), self.smooth_terms, strict=True):
            if len(curve.smooth.margins) == 1 and len(term.penalties) == 2:
                contrast = np.zeros(len(self.term_of_rho))
                contrast[self.rhos_of(term)] = [1, -1]
                contrasts.append(contrast)
        return np.reshape(contrasts, (len(contrasts), len(self.term_of_rho)))

    @cached_property
    def constraints(self) -> tuple[Array, Array]:
        """G and h of the constraints ``G @ b[:n_dense] >= h``.

        The finite bounds of x come first, and then those that keep smooths monotone.
        """
        select_x = np.eye(self.layout.free.size, self.n_dense)
        bounds = np.append(self.objective.lower, -self.objective.upper)
        is_finite = np.isfinite(bounds)
        rows = [np.vstack([select_x, -select_x])[is_finite]]
        limits = [bounds[is_finite]]
        for curve in self.problem.smooths():
            increments = curve.smooth.constraints
            rows.append(increments @ select_x[curve.positions])
            limits.append(np.zeros(len(increments)))
        return np.vstack(rows), np.concatenate(limits)

    @cached_property
    def likelihood_weight(self) -> float:
        """The share of their number that weighted or clustered cases are worth.

        For n cases with the sampling weights w it is Kish's ``(sum w)**2 / (n sum w**2)``, divided
        by the design effect. The log-likelihood is multiplied by this before it meets the penalty.
        """
        sample = self.problem.sample
        weights = self.problem.weights  # counts times sampling weights, with a total of n
        if sample.weights is None or weights is None:
            return 1 / self.design_effect
        counts = 1 if sample.freq_weights is None else sample.freq_weights
        return float(weights.sum() / (weights**2 / counts).sum()) / self.design_effect

    @cached_property
    def residual_spread(self) -> Array:
        """The root mean square of each response's least-squares residuals of log y."""
        cases = self.objective.cases
        residuals = cases.residuals(cases.least_squares)
        return np.asarray(np.sqrt(np.average(residuals**2, axis=1, weights=cases.weights)))

    def design(self, predictor: str, member: int) -> tuple[Array, Array]:
        """Return the positions in b of a linear predictor's k coefficients, and its (k, n) design.

        Except for mu, the first is the intercept. Random intercepts are left out.
        """
        positions = self.layout.public_index[predictor][member]
        cases = self.objective.cases
        if predictor not in cases.designs:
            return positions[:1], np.ones((1, cases.n))
        design = cases.design(predictor, member)
        is_free = positions >= 0
        if is_free.all():
            return positions, design  # without a copy
        return positions[is_free], design[is_free]

    def level_codes(self, effect: Effect) -> Array:
        """Return each case's level in an effect's grouping, as (n,)."""
        return self.objective.likelihood.predictors.codes(effect)

    def intercepts_of_cases(self, predictor: str, member: int) -> list[Array]:
        """Return, for each effect in a linear predictor, where each case's intercept is in b."""
        return [
            positions[self.level_codes(effect)]
            for effect, positions in zip(self.layout.random, self.effect_positions, strict=True)
            if effect.predictor == predictor and effect.member == member
        ]
