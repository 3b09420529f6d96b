"""The smoothing parameters that maximise the marginal likelihood of a quadratic model.

The unknowns b have the diagonal penalty ``S = S_0 + sum_j W_j``, where ``W_j = rho_j S_j``. It is
the precision of a normal prior. Around a point c the log-likelihood, with the gradient g and the
Hessian -H, is modelled as

    l(c + s) = l(c) + g's - s'Hs / 2.

With ``V = (H + S)^-1`` and the penalised gradient ``r = g - Sc``, the posterior mode is
``b = c + Vr``. Integrating the unknowns out gives minus the log marginal likelihood, which is

    b'Sb / 2 - l(b) + log|H + S| / 2 - log|S| / 2

up to a constant, where |S| is the product of the positive entries. That is exact for the quadratic
model, and Laplace's approximation for the likelihood itself (Wood 2011). The logs t of rho have a
normal prior too, with the precision P, which only ties together the two ends of a curve. Leaving
out l(c), the *criterion* to minimise is

    F(t) = (c'Sc - r'Vr + t'Pt + log|H + S| - log|S|) / 2.

H does not depend on t, and ``dS/dt_j = W_j``. So ``db/dt_j = -V W_j b``, and with S^+ the
pseudo-inverse, the derivatives of F without its prior are

    F_j = (b'W_j b + tr(V W_j) - tr(S^+ W_j)) / 2,

    F_jk = [j = k] F_j - b'W_j V W_k b + (tr(S^+ W_j S^+ W_k) - tr(V W_j V W_k)) / 2.

Newton's method minimises F in all of t together. Below there are J smoothing parameters and K
unknowns, and a diagonal matrix is held as its diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bcell._estimation.penalized.quadratic import PosteriorCovariance, Quadratic
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._typing import Array

#: The criterion is as good as minimised once a step's fall, to first order, is less than this.
_NO_GAIN = 2e-4
#: The longest step in log rho.
_LONGEST_STEP = 3.0
#: The shares of a step that are tried in turn.
_STEP_SHARES = (1, 0.3, 0.05)
#: The most steps for one quadratic model, and the most to meet fixed degrees of freedom.
_MOST_STEPS = 12
_MOST_STEPS_TO_DF = 48
#: The least curvature of the criterion that a step divides by. Towards an infinite rho it levels
#: off, with a curvature as small as its slope.
_LEAST_CURVATURE = 1e-6
#: A smaller slope is rounding error.
_LEAST_SLOPE = 1e-8
#: The shares of H's diagonal that are added, in turn, until ``H + S`` can be factorised.
_DIAGONAL_REPAIRS = (1e-12, 1e-8, 1e-4, 1.0)
#: A penalty this many times the information leaves nothing of a term.
_STIFFEST = 1e6
#: A penalty this many times less than the information does nothing.
_SLACKEST = 1e9
#: For those two limits, the least information about an unknown, per case and unknown. Where the
#: tails are normal, the likelihood says nothing of their slopes.
_LEAST_INFORMATION = 1e-3
#: The logs of the penalties at a curve's two ends differ with this prior standard deviation, so
#: that it takes more than a case or two to bend one end alone.
_SD_BETWEEN_ENDS = 4.0
#: The log rho that gives fixed degrees of freedom is found to within this.
_DF_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class SmoothingChoice:
    """One value of the smoothing parameters, with the posterior and the criterion that follow."""

    log_rho: Array  #: t, (J,)
    scaled_penalties: Array  #: the W_j, (J, K)
    penalty: Array  #: S, (K,)
    posterior: PosteriorCovariance  #: V
    mode: Array  #: b, (K,)
    criterion: float  #: F
    prior_precision: Array  #: P, (J, J)

    @cached_property
    def edf(self) -> Array:
        """Each unknown's effective degrees of freedom: the diagonal of ``VH = I - VS``."""
        return np.asarray(1 - self.penalty * self.posterior.variances)

    @cached_property
    def mode_jacobian(self) -> Array:
        """The derivative of the mode in log rho, as (K, J). Column j is ``-V W_j b``."""
        return -self.posterior.times((self.scaled_penalties * self.mode).T)

    @cached_property
    def traces(self) -> Array:
        """``tr(V W_j V W_k)``, as (J, J). With random intercepts it is approximate."""
        return self.posterior.traces(self.scaled_penalties)

    def criterion_derivatives(self) -> tuple[Array, Array]:
        """Return the criterion's gradient (J,) and Hessian (J, J) in log rho."""
        shares = self.scaled_penalties / np.where(self.penalty > 0, self.penalty, 1)  # S^+ W_j
        mean_squares = self.mode**2 + self.posterior.variances
        gradient = 0.5 * (self.scaled_penalties @ mean_squares - shares.sum(axis=1))

        from_mode = (self.scaled_penalties * self.mode) @ self.mode_jacobian
        from_determinants = 0.5 * (shares @ shares.T - self.traces)
        hessian = from_mode + from_determinants + np.diag(gradient)
        return gradient + self.prior_precision @ self.log_rho, hessian + self.prior_precision


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """The criterion F of one quadratic model, as a function of log rho."""

    unknowns: Unknowns
    model: Quadratic  #: g and H
    centre: Array  #: c, (K,)
    extra_curvature: Array  #: (K,), added to the diagonal of H to keep unknowns where they are

    def at(self, log_rho: Array) -> SmoothingChoice | None:
        """Return the posterior and F at these logs, or None if H + S is not positive definite."""
        penalty = self.unknowns.penalty(log_rho)
        posterior = self.model.inverse(penalty + self.extra_curvature)
        if posterior is None:
            return None
        penalized_gradient = self.model.gradient - penalty * self.centre
        step = posterior.times(penalized_gradient)
        contrasts = self.unknowns.end_contrasts
        prior_precision = contrasts.T @ contrasts / _SD_BETWEEN_ENDS**2

        squares = (penalty * self.centre) @ self.centre - penalized_gradient @ step
        squares += log_rho @ prior_precision @ log_rho
        log_det_penalty = np.log(penalty[penalty > 0]).sum()
        return SmoothingChoice(
            log_rho=log_rho,
            scaled_penalties=np.exp(log_rho)[:, None] * self.unknowns.penalties,
            penalty=penalty,
            posterior=posterior,
            mode=self.centre + step,
            criterion=float(0.5 * (squares + posterior.log_det_curvature - log_det_penalty)),
            prior_precision=prior_precision,
        )

    def maximize(self, log_rho: Array, max_change: float) -> SmoothingChoice:
        """Return the choice with the least criterion, within `max_change` of each of these logs.

        A term whose degrees of freedom are fixed gets the rho that gives them, however far that
        is. With a `max_change` of 0 nothing moves.
        """
        choice = self._at_with_repairs(log_rho)
        if not (max_change and len(log_rho)):
            return choice
        slackest, stiffest = self._useful_range()
        lower = np.clip(slackest, log_rho - max_change, log_rho + max_change)
        upper = np.clip(stiffest, log_rho - max_change, log_rho + max_change)
        choice = self._meet_fixed_df(choice, slackest, stiffest)
        for _ in range(_MOST_STEPS):
            improved = self._newton_step(choice, lower, upper)
            if improved is None:
                break
            choice = improved
        return self._meet_fixed_df(choice, slackest, stiffest)

    def _at_with_repairs(self, log_rho: Array) -> SmoothingChoice:
        """As `at`, allowing for a level direction that rounding has left just below 0."""
        choice = self.at(log_rho)
        for share in _DIAGONAL_REPAIRS:
            if choice is not None:
                break
            extra_curvature = self.extra_curvature + share * np.abs(self.model.diagonal)
            choice = replace(self, extra_curvature=extra_curvature).at(log_rho)
        if choice is None:
            raise ValueError("The likelihood has no usable curvature. Try a simpler model.")
        return choice

    def _useful_range(self) -> tuple[Array, Array]:
        """Return the least and the largest value of each log rho, beyond which nothing changes."""
        penalties = self.unknowns.penalties
        n = self.unknowns.objective.cases.total_weight
        information = np.maximum(self.model.diagonal, _LEAST_INFORMATION * n / self.unknowns.size)
        # The rho at which each penalty equals the information about each unknown that it acts on.
        balancing_rho = information / np.where(penalties > 0, penalties, np.nan)  # (J, K)
        slackest = np.nanmedian(balancing_rho, axis=1) / _SLACKEST
        stiffest = np.nanmax(balancing_rho, axis=1) * _STIFFEST
        return np.log(slackest), np.log(stiffest)

    def _meet_fixed_df(
        self, choice: SmoothingChoice, lower: Array, upper: Array
    ) -> SmoothingChoice:
        """Solve for the rho of each term whose degrees of freedom are fixed, by Newton's method.

        Such a term has one penalty W_j. Its degrees of freedom are its number of coefficients less
        ``tr(V W_j)``, so they fall with log rho_j at the rate ``tr(V W_j) - tr(V W_j V W_j)``.
        """
        if self.unknowns.rho_is_estimated.all():
            return choice
        for _ in range(_MOST_STEPS_TO_DF):
            log_rho = choice.log_rho.copy()
            df_removed = choice.scaled_penalties @ choice.posterior.variances  # tr(V W_j)
            for j, term in enumerate(self.unknowns.term_of_rho):
                if term.df is not None:
                    excess_df = choice.edf[term.positions].sum() - term.df
                    rate = max(df_removed[j] - choice.traces[j, j], _DF_TOLERANCE**2)
                    log_rho[j] += np.clip(excess_df / rate, -_LONGEST_STEP, _LONGEST_STEP)
            log_rho = np.clip(log_rho, lower, upper)
            if np.abs(log_rho - choice.log_rho).max() < _DF_TOLERANCE:
                break
            moved = self.at(log_rho)
            if moved is None:
                break
            choice = moved
        return choice

    def _newton_step(
        self, choice: SmoothingChoice, lower: Array, upper: Array
    ) -> SmoothingChoice | None:
        """Return the choice after one step within bounds, or None if there is no more to gain.

        With the Hessian ``Q diag(e) Q'`` and the gradient f of F, the step in the free log rho is
        ``-Q diag(1 / |e|) Q'f``, cut to `_LONGEST_STEP` along each eigenvector.
        """
        gradient, hessian = choice.criterion_derivatives()
        can_descend = np.where(gradient > 0, choice.log_rho > lower, choice.log_rho < upper)
        free = can_descend & self.unknowns.rho_is_estimated
        gradient = gradient[free]
        hessian = hessian[free][:, free]

        # Absolute eigenvalues make the step lead downhill.
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        curvatures = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
        lengths = -(gradient @ eigenvectors) / curvatures
        step = eigenvectors @ np.clip(lengths, -_LONGEST_STEP, _LONGEST_STEP)
        # As rho comes down from infinity F falls ever faster, however slight its slope still is.
        leaving_infinity = (gradient > _LEAST_SLOPE) & (hessian.diagonal() < 0)
        if -gradient @ step < _NO_GAIN and not leaving_infinity.any():
            return None
        step[leaving_infinity] = -_LONGEST_STEP

        for share in _STEP_SHARES:
            log_rho = choice.log_rho.copy()
            log_rho[free] = np.clip(log_rho[free] + share * step, lower[free], upper[free])
            trial = self.at(log_rho)
            if trial is not None and trial.criterion < choice.criterion:
                return trial
        return None
