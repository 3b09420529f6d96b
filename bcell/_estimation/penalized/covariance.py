"""The estimate of a penalised fit, with its covariance.

Let b be the unknowns, H the curvature (minus the Hessian) of the log-likelihood, S the diagonal
penalty, and ``V = (H + S)^-1``. With the penalty as a prior, V is the posterior covariance given
the smoothing parameters rho. A robust covariance takes its place if one is asked for:

    V (J + S) V,    where J is the estimated covariance of the score.

To either are added three things that the choice of rho brings. With ``t = log rho``:

1. its uncertainty, ``(db/dt) Cov(t) (db/dt)'`` (Kass and Steffey 1989);
2. for each smooth, the chance that its penalty should be much weaker;
3. the square of the smooths' estimated bias.

A covariance is held as a root R, with a row for each unknown, such that RR' is the covariance. To
add covariances, their roots are put side by side. The random intercepts of the grouping with the
most levels have a further covariance within each level, given the other unknowns. That is kept
apart from R, as `level_roots` (see `quadratic`).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from bcell._estimation.estimate import Estimate
from bcell._estimation.penalized import term_summaries
from bcell._estimation.penalized.iteration import PenalizedIteration
from bcell._estimation.penalized.smoothness import SmoothingChoice
from bcell._estimation.penalized.unknowns import PenalizedTerm
from bcell._estimation.penalized_terms import Intercepts, Smoothing
from bcell._estimation.sandwich import Sandwich
from bcell._typing import Array

#: The least curvature in log rho that is believed: a standard deviation of 3 spans most of the
#: range over which a penalty matters.
_LEAST_CURVATURE = 1 / 9
#: A penalty is plausible if the log marginal likelihood is down by no more than this.
_PLAUSIBLE_DROP = 1.0


def penalized_estimate(
    state: PenalizedIteration, converged: bool, sandwich: Sandwich | None, errors: bool
) -> Estimate:
    """Return the estimate at the end of an iteration.

    `sandwich` is the recipe of J, or None for the posterior covariance. Without `errors`, the
    covariance is NaN. The size of a smooth's basis is judged only if the fit has `converged`.
    """
    unknowns = state.unknowns
    root = state.choice.posterior.root
    edf = term_summaries.effective_df(state)
    if errors:
        if sandwich:
            root = _robust_root(state, sandwich)
        terms = term_summaries.tested(state, edf, root, converged)
        root = np.hstack([root, _root_from_choice_of_rho(state)])
    else:
        terms = term_summaries.untested(state, edf)
        root = root + np.nan
    root[np.flatnonzero(state.fixed)] = 0

    smoothing = Smoothing(
        # These are the logs that give the same fit without a design effect, as in a refit.
        logs=state.choice.log_rho + math.log(unknowns.design_effect),
        df=float(edf.sum()),
        penalty=unknowns.x(state.choice.penalty) / unknowns.likelihood_weight,
        terms=terms,
        intercepts=_random_intercepts(state, root),
    )
    estimate = Estimate.of(unknowns.objective_at(state.b), unknowns.x(state.b), unknowns.x(root))
    return replace(estimate, smoothing=smoothing)


def _random_intercepts(state: PenalizedIteration, root: Array) -> tuple[Intercepts, ...]:
    """Return a record for each effect, which is one grouping's intercepts in one linear predictor.

    b begins with `n_dense` unknowns. Then come the m intercepts of each level, in turn, of the
    grouping with the most levels. `level_roots`, (levels, m, m), has a root of each such level's
    covariance given the dense unknowns. For an effect with L levels the record has

    - its entries of b, (L + 1,);
    - its rows of `root`, (L + 1, columns of R);
    - its rows of `level_roots`, (L + 1, m), which are 0 for any other grouping.

    The last row of each is 0. It stands for a new level, which has the value 0 and no variance.
    """
    unknowns = state.unknowns
    level_roots = state.choice.posterior.level_roots
    levels, m, _ = level_roots.shape
    level_root_rows = np.zeros((unknowns.size, m))
    level_root_rows[unknowns.n_dense :] = level_roots.reshape(levels * m, m)

    def with_new_level(rows: Array) -> Array:
        return np.insert(rows, len(rows), 0, axis=0)

    return tuple(
        Intercepts(
            with_new_level(state.b[positions]),
            with_new_level(root[positions]),
            with_new_level(level_root_rows[positions]),
        )
        for positions in unknowns.effect_positions
    )


def _whitened_scores(state: PenalizedIteration) -> Iterator[tuple[slice, Array]]:
    """Yield slices of the rows, each with its cases' ``s_i'R``, as (rows, columns of R).

    s_i is case i's unweighted score in b, and ``V = RR'``. `unknowns.x` selects the entries or rows
    that are not random intercepts.
    """
    unknowns = state.unknowns
    root = state.choice.posterior.root
    weights = unknowns.problem.weights
    for rows, scores in unknowns.objective_at(state.b).scores(unknowns.x(state.b)):
        whitened = scores @ unknowns.x(root)  # (rows, columns of R)
        for effect, positions in zip(
            unknowns.layout.random, unknowns.effect_positions, strict=True
        ):
            # A case's score in its own level's intercept is that in the linear predictor.
            effect_scores = state.evaluation.scores[effect.predictor][effect.member, rows]
            if weights is not None:
                effect_scores = effect_scores / weights[rows]
            intercepts = positions[unknowns.level_codes(effect)[rows]]
            whitened += effect_scores[:, None] * root[intercepts]
        yield rows, whitened


def _whitened_meat(state: PenalizedIteration, sandwich: Sandwich) -> Array:
    """Return ``R'JR``, where ``V = RR'`` and J is the covariance of the score.

    V belongs to the log-likelihood times its weight w, so J is ``w**2`` times the sandwich's meat.
    It also has the mean of the parameters' small-sample factors.
    """
    meat = sandwich.meat(_whitened_scores(state), state.choice.posterior.root.shape[1])
    return np.asarray(meat * state.unknowns.likelihood_weight**2 * np.mean(sandwich.factor))


def _whitened_penalty(choice: SmoothingChoice) -> Array:
    """Return ``R'SR``, where ``V = RR'``."""
    root = choice.posterior.root
    return np.asarray((root.T * choice.penalty) @ root)


def _robust_root(state: PenalizedIteration, sandwich: Sandwich) -> Array:
    """Return a root of ``V (J + S) V``, in which the penalty counts as exact information."""
    middle = _whitened_meat(state, sandwich) + _whitened_penalty(state.choice)
    eigenvalues, eigenvectors = np.linalg.eigh(middle)
    middle_root = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
    return np.asarray(state.choice.posterior.root @ middle_root)


def variance_ratio(state: PenalizedIteration, sandwich: Sandwich) -> float:
    """Return the most by which any curve varies more under the sandwich than the fit assumed.

    That is the largest ratio of the traces of ``VJV`` and ``VHV`` over one term's coefficients, and
    at least 1. Terms with fixed degrees of freedom do not count. A basis's columns have about the
    same size, so the coefficients stand for the curve.
    """
    root = state.choice.posterior.root
    robust = _whitened_meat(state, sandwich)
    assumed = np.eye(len(robust)) - _whitened_penalty(state.choice)  # R'HR
    ratios = [1.0]
    for term in state.unknowns.terms:
        gram = root[term.positions].T @ root[term.positions]
        assumed_variance = (gram * assumed).sum()
        if term.df is None and assumed_variance > 0:
            ratios.append(float((gram * robust).sum() / assumed_variance))
    return max(ratios)


def _root_from_choice_of_rho(state: PenalizedIteration) -> Array:
    """Return a root of the three additions to the covariance.

    Cov(t) is the inverse Hessian of minus the log marginal likelihood. The bias is estimated as
    ``-V S b``, over the smooths whose rho is estimated, which is the sum of their columns of db/dt.
    The posterior allows for bias evenly along a curve, which is too little at a sharp bend.
    """
    unknowns = state.unknowns
    estimated = unknowns.rho_is_estimated
    mode_jacobian = state.choice.mode_jacobian  # db/dt, (unknowns, smoothing parameters)
    _, hessian = state.choice.criterion_derivatives()
    curvatures, directions = np.linalg.eigh(hessian[estimated][:, estimated])
    log_rho_root = directions / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    roots = [mode_jacobian[:, estimated] @ log_rho_root]

    of_smooths = np.zeros(len(estimated))
    for term in unknowns.smooth_terms:
        if term.df is None and len(term.penalties):
            roots.append(_root_from_weaker_penalty(state, term))
            of_smooths[unknowns.rhos_of(term)] = 1
    bias = mode_jacobian @ of_smooths
    return np.column_stack([*roots, bias])


def _root_from_weaker_penalty(state: PenalizedIteration, term: PenalizedTerm) -> Array:
    """Return a root of what the covariance gains from the chance that a smooth is less stiff.

    Where the marginal likelihood levels off towards an infinite rho, no derivative shows any doubt.
    So the posterior is mixed with that at the weakest plausible penalty, which has the covariance W
    and a mode that is d away. About the present mode, the mixture's second moment exceeds V by

        q (W - V + dd'),    W - V = V (D + DWD) V,

    where the diagonal matrix ``D = V^-1 - W^-1`` is the fall in the penalty. The share q is always
    ``1 / (1 + exp(_PLAUSIBLE_DROP))``, as if the marginal likelihood were down by all of that drop.
    """
    choice = state.choice
    weaker = _weakest_plausible(state, term)
    if weaker is None:
        return np.empty((len(state.b), 0))
    fall = (choice.penalty - weaker.penalty)[term.positions]  # D, which is 0 outside the term
    weaker_root = weaker.posterior.root[term.positions]
    stacked_roots = np.vstack([np.diag(np.sqrt(np.maximum(fall, 0))), weaker_root.T * fall])
    _, triangle = np.linalg.qr(stacked_roots)  # triangle' triangle = D + DWD
    root = choice.posterior.root
    widening = root @ (root[term.positions].T @ triangle.T)
    share = special.expit(-_PLAUSIBLE_DROP)
    return np.asarray(np.column_stack([widening, weaker.mode - choice.mode]) * math.sqrt(share))


def _weakest_plausible(state: PenalizedIteration, term: PenalizedTerm) -> SmoothingChoice | None:
    """Lower a term's log rho in steps of 1, and return the last plausible choice, if any.

    A choice's `criterion` is minus its log marginal likelihood.
    """
    of_term = state.unknowns.rhos_of(term)
    weakest = None
    for fall in range(1, term_summaries.WHOLE_RANGE_OF_LOG_RHO):
        log_rho = state.choice.log_rho.copy()
        log_rho[of_term] -= fall
        trial = state.marginal.at(log_rho)
        if trial is None or trial.criterion > state.choice.criterion + _PLAUSIBLE_DROP:
            break
        weakest = trial
    return weakest
