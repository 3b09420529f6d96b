"""The smoothing parameters that maximise the marginal likelihood of a quadratic model.

With ``S = sum(rho_j S_j)``, H the curvature and b the penalised maximum, that is to minimise

    b' S b / 2 - l(b) + log|H + S| / 2 - log|S| / 2,

which for the quadratic model is exact, and for the likelihood itself is Laplace's approximation.
Newton's method does so in all of log rho together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcell._estimation.penalized.quadratic import Quadratic, Solution
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._typing import Array

#: The marginal likelihood is as good as maximised once a step promises less than this.
_NO_GAIN = 2e-4
#: The longest step in log rho, and the most steps for one quadratic model.
_LONGEST, _MOST_STEPS = 3.0, 12
#: The least curvature in log rho that is believed: a standard deviation of 3 spans most of the
#: range over which a penalty matters.
LEAST_CURVATURE = 1 / 9
#: Towards infinity the criterion levels off, with a curvature as small as its slope.
_LEVEL = 1e-6
#: A smaller slope is rounding error.
_LEAST_SLOPE = 1e-8
#: The shares of the curvature's diagonal that are added, in turn, until it can be factorised.
_REPAIRS = (1e-12, 1e-8, 1e-4, 1.0)
#: A penalty this many times the information leaves nothing, and this many times less does nothing.
_STIFFEST, _SLACKEST = 1e6, 1e9
#: The logs of the penalties at a curve's two ends differ with this prior standard deviation, so
#: that it takes more than a case or two to bend one end alone.
_BETWEEN_ENDS = 4.0
#: Fixed degrees of freedom are met to this.
_DF_ERROR = 1e-6


@dataclass(frozen=True, eq=False)
class Choice:
    """The penalised maximum of a quadratic model, at some smoothing parameters."""

    logs: Array
    weights: Array  #: the penalties, each times its rho
    penalty: Array  #: their sum, with the fixed one
    solution: Solution
    maximum: Array
    criterion: float
    prior: Array  #: the precision of the logs, whose part the criterion includes

    @cached_property
    def edf(self) -> Array:
        """Each unknown's effective degrees of freedom."""
        return np.asarray(1 - self.penalty * self.solution.variances)

    @cached_property
    def changes(self) -> Array:
        """The derivative of the maximum in each log rho, as columns."""
        return -self.solution.times((self.weights * self.maximum).T)

    @cached_property
    def traces(self) -> Array:
        return self.solution.traces(self.weights)

    def slopes(self) -> tuple[Array, Array]:
        """Return the criterion's gradient and Hessian in log rho."""
        shares = self.weights / np.where(self.penalty > 0, self.penalty, 1)
        gradient = 0.5 * (
            self.weights @ (self.maximum**2 + self.solution.variances) - shares.sum(1)
        )
        hessian = (self.weights * self.maximum) @ self.changes + 0.5 * (
            shares @ shares.T - self.traces
        )
        return gradient + self.prior @ self.logs, hessian + np.diag(gradient) + self.prior


@dataclass(frozen=True, eq=False)
class Selection:
    """The choice of smoothness for a quadratic model around some unknowns."""

    unknowns: Unknowns
    model: Quadratic
    centre: Array
    held: Array  #: added to the penalty's diagonal, to keep unknowns where they are

    def at(self, logs: Array) -> Choice | None:
        weights = np.exp(logs)[:, None] * self.unknowns.penalties
        penalty = self.unknowns.penalty(logs)
        if (solution := self.model.solved(penalty + self.held)) is None:
            return None
        pull = self.model.gradient - penalty * self.centre
        step = solution.times(pull)
        fit = (penalty * self.centre) @ self.centre - pull @ step
        prior = self.unknowns.ends.T @ self.unknowns.ends / _BETWEEN_ENDS**2
        fit += logs @ prior @ logs
        criterion = 0.5 * (fit + solution.log_det - np.log(penalty[penalty > 0]).sum())
        return Choice(logs, weights, penalty, solution, self.centre + step, float(criterion), prior)

    def _limits(self) -> tuple[Array, Array]:
        """Return the range of each log rho beyond which nothing changes."""
        weights, cases = self.unknowns.penalties, self.unknowns.objective.cases.total
        # Where the tails are normal, the likelihood says nothing of their slopes.
        information = np.maximum(self.model.diagonal, 1e-3 * cases / weights.shape[1])
        ratios = np.where(weights > 0, information / np.where(weights > 0, weights, 1), np.nan)
        low, high = np.nanmedian(ratios, axis=1), np.nanmax(ratios, axis=1)
        return np.log(low / _SLACKEST), np.log(high * _STIFFEST)

    def _to_fixed_df(self, choice: Choice, low: Array, high: Array) -> Choice:
        """Move the parameters of the terms whose degrees of freedom are fixed."""
        fixed = [(j, t.at, t.df) for j, t in enumerate(self.unknowns.owners) if t.df is not None]
        for _ in range(4 * _MOST_STEPS * bool(fixed)):
            logs, shrunk = choice.logs.copy(), choice.weights @ choice.solution.variances
            for j, at, df in fixed:
                slope = max(shrunk[j] - choice.traces[j, j], _DF_ERROR**2)
                logs[j] += np.clip((choice.edf[at].sum() - df) / slope, -_LONGEST, _LONGEST)
            logs = np.clip(logs, low, high)
            if np.abs(logs - choice.logs).max() < _DF_ERROR or not (moved := self.at(logs)):
                break
            choice = moved
        return choice

    def best(self, logs: Array, reach: float) -> Choice:
        """Return the best choice within `reach` of these logs."""
        choice = self.at(logs)
        # Rounding can leave a level direction with a curvature just below 0.
        for extra in _REPAIRS:
            if choice is None:
                more = self.held + extra * np.abs(self.model.diagonal)
                choice = replace(self, held=more).at(logs)
        if choice is None:
            raise ValueError("The likelihood has no usable curvature. Try a simpler model.")
        if not (reach and len(logs)):
            return choice
        widest = self._limits()
        low, high = (np.clip(end, logs - reach, logs + reach) for end in widest)
        choice = self._to_fixed_df(choice, *widest)
        for _ in range(_MOST_STEPS):
            if (better := self._improved(choice, low, high)) is None:
                break
            choice = better
        return self._to_fixed_df(choice, *widest)

    def _improved(self, choice: Choice, low: Array, high: Array) -> Choice | None:
        """Return the choice after one of Newton's steps, or None if there is no more to gain."""
        gradient, hessian = choice.slopes()
        free = np.where(gradient > 0, choice.logs > low, choice.logs < high)
        free &= [term.df is None for term in self.unknowns.owners]
        values, vectors = np.linalg.eigh(hessian[free][:, free])
        along = gradient[free] @ vectors
        step = vectors @ np.clip(-along / np.maximum(np.abs(values), _LEVEL), -_LONGEST, _LONGEST)
        # Coming from infinity the criterion falls ever faster, however slight its slope is yet.
        leaving = ((gradient > _LEAST_SLOPE) & (hessian.diagonal() < 0))[free]
        if -gradient[free] @ step < _NO_GAIN and not leaving.any():
            return None
        step[leaving] = -_LONGEST
        for share in 1, 0.3, 0.05:
            trial = choice.logs.copy()
            trial[free] = np.clip(trial[free] + share * step, low[free], high[free])
            if (moved := self.at(trial)) and moved.criterion < choice.criterion:
                return moved
        return None
