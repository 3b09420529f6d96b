"""From the end of a penalised fit to its estimate: the covariance, and a test of each term."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from bcell._estimation.estimate import Estimate
from bcell._estimation.penalized.iteration import PenalizedIteration, tempering
from bcell._estimation.penalized.smoothness import LEAST_CURVATURE
from bcell._estimation.penalized.unknowns import PenalizedTerm
from bcell._estimation.penalized_terms import Intercepts, Smoothing, TermSummary
from bcell._estimation.problem import Curve
from bcell._estimation.sandwich import Sandwich
from bcell._formula.designs import evaluate_complete
from bcell._typing import Array

#: A smooth that uses more than this share of its columns is held back by its basis.
_CRAMPED = 0.95
#: So is one whose scores, summed over this many ranges for each column, show a pattern that is
#: this unlikely by chance and is this share of their variance.
_RANGES, _UNLIKELY, _PATTERN = 3, 1e-5, 0.01
#: The fewest cases in such a range, and the least share of the mean variance that theirs is given.
_LEAST_CASES, _LEAST_SHARE = 8, 0.25
#: The data contradict a monotone curve if the free one differs from it with a p-value below this.
_CONTRADICTED = 1e-3
#: A monotone curve is level where its step is less than this many standard errors.
_LEVEL = 1e-4
#: A penalty is plausible if the log marginal likelihood is down by no more than this, and one
#: that is this much weaker on the log scale has come from infinity to nothing.
_PLAUSIBLE, _FARTHEST = 1.0, 35
#: A test's rank is its degrees of freedom rounded up, unless they are this near a whole number.
_ROUNDED_DOWN = 0.1


def _effective(end: PenalizedIteration) -> Array:
    """Return each unknown's degrees of freedom, less those that a limit or a constraint takes."""
    choice, edf = end.choice, end.choice.edf.copy()
    in_smooth = np.flatnonzero(end.unknowns.problem.in_smooth)
    edf[in_smooth[end.held[in_smooth]]] = 0
    for curve in end.unknowns.problem.smooths():
        steps, at = curve.smooth.constraints, curve.positions
        white = steps @ choice.solution.root[at]
        level = steps @ end.at[at] < _LEVEL * np.linalg.norm(white, axis=1)
        if level.any():
            # Given that those steps are 0, this much of the variance is gone.
            lost = choice.solution.root @ (taken := linalg.orth(white[level].T))
            edf += choice.penalty * (lost * lost).sum(axis=1)
            edf[at] -= taken.shape[1] / len(at)
    return edf


def _meat(end: PenalizedIteration, sandwich: Sandwich) -> Array:
    """Return the covariance of the score, in units in which the posterior's is the identity."""
    unknowns, root, weights = end.unknowns, end.choice.solution.root, end.unknowns.problem.weights

    def influences() -> Iterator[tuple[slice, Array]]:
        objective = unknowns.objective_at(end.at)
        for rows, scores in objective.scores(unknowns.x(end.at)):
            out = scores @ unknowns.x(root)
            for effect, at in zip(unknowns.layout.random, unknowns.places, strict=True):
                own = end.evaluation.scores[effect.predictor][effect.member, rows]
                own = own if weights is None else own / weights[rows]
                out += own[:, None] * root[at[objective.likelihood.predictors.codes(effect)[rows]]]
            yield rows, out

    meat = sandwich.meat(influences(), root.shape[1])
    return np.asarray(meat * tempering(unknowns) ** 2 * np.mean(sandwich.factor))


def _robust(end: PenalizedIteration, sandwich: Sandwich) -> Array:
    """Return a root of the sandwich, in which the penalty counts as information that is exact."""
    root = end.choice.solution.root
    values, vectors = np.linalg.eigh(_meat(end, sandwich) + (root.T * end.choice.penalty) @ root)
    return np.asarray(root @ (vectors * np.sqrt(np.maximum(values, 0))))


def variance_ratio(end: PenalizedIteration, sandwich: Sandwich) -> float:
    """Return the most by which any curve varies more under the sandwich than the fit assumed."""
    root, meat, ratios = end.choice.solution.root, _meat(end, sandwich), [1.0]
    assumed = np.eye(len(meat)) - (root.T * end.choice.penalty) @ root
    for term in end.unknowns.terms:
        # The columns have about the same size, so the coefficients stand for the curve.
        gram = root[term.at].T @ root[term.at]
        if term.df is None and (expected := (gram * assumed).sum()) > 0:
            ratios.append(float((gram * meat).sum() / expected))
    return max(ratios)


def _doubt_of_stiffness(end: PenalizedIteration, term: PenalizedTerm, own: Array) -> Array:
    """Return a root of what a smooth gains in covariance if its penalty is weaker.

    Where the marginal likelihood levels off towards infinity, no derivative shows any doubt. So
    the fit is mixed with that at the weakest plausible penalty, by their marginal likelihoods.
    """
    choice, at, weaker = end.choice, term.at, None
    for drop in range(1, _FARTHEST):
        trial = end.selection.at(choice.logs - drop * own)
        if trial is None or trial.criterion > choice.criterion + _PLAUSIBLE:
            break
        weaker = trial
    if weaker is None:
        return np.empty((len(end.at), 0))
    # The difference of two inverses: W - V = V (D + D W D) V, where D is that of the penalties.
    less, root = (choice.penalty - weaker.penalty)[at], weaker.solution.root[at]
    inner = np.linalg.qr(np.vstack([np.diag(np.sqrt(np.maximum(less, 0))), root.T * less]))[1]
    wider = choice.solution.root @ (choice.solution.root[at].T @ inner.T)
    share = special.expit(-_PLAUSIBLE)
    return np.asarray(np.column_stack([wider, weaker.maximum - choice.maximum]) * math.sqrt(share))


def _from_smoothness(end: PenalizedIteration) -> Array:
    """Return a root of the covariance that the choice of the smoothing parameters adds.

    That is their uncertainty, and the estimated bias ``V S b`` of the smooths. The posterior
    allows for bias evenly along a curve, which is too little at a sharp bend.
    """
    unknowns, hessian = end.unknowns, end.choice.slopes()[1]
    free = np.array([term.df is None for term in unknowns.owners], dtype=bool)
    values, vectors = np.linalg.eigh(hessian[free][:, free])
    parts = [end.choice.changes[:, free] @ (vectors / np.sqrt(np.maximum(values, LEAST_CURVATURE)))]
    smooths = np.zeros(len(free))
    for term in unknowns.terms[: len(unknowns.terms) - len(unknowns.places)]:
        own = free * np.array([owner is term for owner in unknowns.owners], dtype=float)
        if own.any():
            parts.append(_doubt_of_stiffness(end, term, own))
            smooths += own
    return np.column_stack([*parts, end.choice.changes @ smooths])


def _test_of_smooth(
    end: PenalizedIteration, term: PenalizedTerm, root: Array
) -> tuple[float, float]:
    """Return a Wald statistic for the curve at the cases, and its degrees of freedom.

    Only the directions that the penalty leaves free are used, since in the others the estimate is
    0 whatever the truth (Wood 2013).
    """
    choice, (positions, columns) = end.choice, end.unknowns.design(term.predictor, term.member)
    own, weights = columns[np.isin(positions, term.at)], end.unknowns.objective.cases.weights
    # One level's curve is tested about its mean there. Elsewhere its columns are 0.
    level = own.any(axis=0)
    own = level * (own - np.average(own, 1, level * (1 if weights is None else weights))[:, None])
    values, vectors = np.linalg.eigh((own if weights is None else own * weights) @ own.T)
    to_cases = (vectors * np.sqrt(np.maximum(values, 0))).T
    directions, sizes, _ = np.linalg.svd(to_cases @ root[term.at], full_matrices=False)
    # The trace of 2 F - F F, where I - F is V S, allows for the bias of smoothing.
    shrunk = choice.solution.root[term.at] * np.sqrt(choice.penalty[term.at])[:, None]
    rank = max(math.ceil(len(term.at) - ((shrunk @ shrunk.T) ** 2).sum() - _ROUNDED_DOWN), 1)
    scores = (to_cases @ end.at[term.at]) @ directions[:, :rank] / np.maximum(sizes[:rank], 1e-300)
    return float(scores @ scores), rank


def _gain_from_intercepts(end: PenalizedIteration, term: PenalizedTerm) -> float:
    """Return twice the log marginal likelihood that random intercepts add."""
    own = np.array([owner is term for owner in end.unknowns.owners])
    without = end.selection.at(end.choice.logs + _FARTHEST * own)
    return math.nan if without is None else max(2 * (without.criterion - end.choice.criterion), 0)


def _test_of_intercepts(end: PenalizedIteration, term: PenalizedTerm) -> tuple[float, float]:
    """Return the sum of squares of mu's intercepts, each over its variance if all are 0.

    That variance is ``V - V S V``. For groups of equal size the sum is the usual one between them.
    A few cases say too little of another parameter for that, so there the gain is tested, on 1 df.
    """
    if term.predictor != "mu":
        return _gain_from_intercepts(end, term), 1
    solution, penalty = end.choice.solution, end.choice.penalty[term.at[0]]
    root, variances = solution.root[term.at], solution.variances[term.at]
    shared = (root * root).sum(axis=1)
    squares = ((root @ (root.T @ root)) * root).sum(axis=1) + variances**2 - shared**2
    variances = variances - penalty * squares
    # A level without cases has none.
    used = variances > 1e-6 * variances.max()
    df = max(int(used.sum()) - 1, 1)
    return float((end.at[term.at][used] ** 2 / variances[used]).mean() * df), df


def _leaves_a_pattern(end: PenalizedIteration, curve: Curve) -> bool:
    """Tell whether the scores of mu or the scale follow a covariate as their basis cannot."""
    problem, (margin, *others) = end.unknowns.problem, curve.smooth.margins
    sample, smooth = problem.sample, curve.smooth
    wanted = {margin.factor, smooth.by and smooth.by[0]}
    factors = {f.name: f for d in problem.schema.distinct_designs for f in d.factors}
    needed = [factors[name] for name in wanted if name]
    if others or sample.frame is None or any(factor.code is None for factor in needed):
        return False
    if smooth.monotone or curve.predictor not in ("mu", "scale"):
        return False
    values = evaluate_complete(needed, sample.frame, "data")[1]
    x, rows = values[margin.factor][:, 0], smooth.rows(values)
    x, scores = x[rows], end.evaluation.scores[curve.predictor][curve.member, rows]
    counts = np.ones(len(x)) if sample.freq_weights is None else sample.freq_weights[rows]
    # The scores lack the part of the truncation, which is smooth, and so goes out here.
    basis = np.column_stack([np.ones(len(x)), smooth.at(x)])
    fitted = basis @ np.linalg.lstsq((basis.T * counts) @ basis, scores @ basis, rcond=None)[0]
    scores = scores - counts * fitted
    ranges = max(min(_RANGES * max(len(smooth.columns), 10), len(x) // _LEAST_CASES), 2)
    at = np.searchsorted(np.quantile(x, np.arange(1, ranges) / ranges), x)
    sums, squares = np.bincount(at, scores), np.bincount(at, scores * scores / counts)
    # Where nearly all cases are censored the scores are tiny, and all have one sign.
    squares = np.maximum(
        squares, _LEAST_SHARE * np.bincount(at, counts) * squares.sum() / counts.sum()
    )
    statistic, df = (sums[squares > 0] ** 2 / squares[squares > 0]).sum(), (squares > 0).sum()
    statistic /= end.unknowns.design_effect
    return bool(
        special.chdtrc(df, statistic) < _UNLIKELY and statistic - df > _PATTERN * counts.sum()
    )


def _contradicted(end: PenalizedIteration, term: PenalizedTerm) -> bool:
    """Tell whether a monotone curve is far from where it would be without its constraint."""
    gap = (end.choice.maximum - end.at)[term.at]
    white = np.linalg.lstsq(end.choice.solution.root[term.at], gap, rcond=None)[0]
    return bool(special.chdtrc(len(gap), white @ white) < _CONTRADICTED)


def _summaries(
    end: PenalizedIteration, root: Array, edfs: list[float], converged: bool
) -> Iterator[TermSummary]:
    curves = list(end.unknowns.problem.smooths())
    for i, (term, edf) in enumerate(zip(end.unknowns.terms, edfs, strict=True)):
        if i >= len(curves):
            sd = float(end.choice.penalty[term.at[0]] ** -0.5)
            yield TermSummary(edf, *_test_of_intercepts(end, term), sd, False)
            continue
        smooth = curves[i].smooth
        free = not (smooth.saturated or smooth.df) and converged
        full = edf > _CRAMPED * len(term.at)
        cramped = free and (full or _leaves_a_pattern(end, curves[i]))
        contradicted = bool(smooth.monotone) and _contradicted(end, term)
        test = _test_of_smooth(end, term, root)
        if end.unknowns.design_effect > 1:
            # In some of a curve's directions a few clusters give far too small a variance.
            test = min(test, _test_of_smooth(end, term, end.choice.solution.root))
        yield TermSummary(edf, *test, None, cramped, contradicted)


def penalized_estimate(
    end: PenalizedIteration, converged: bool, sandwich: Sandwich | None, errors: bool
) -> Estimate:
    """Return the estimate. Its covariance is the posterior one, given the penalty as a prior."""
    unknowns, choice, solution = end.unknowns, end.choice, end.choice.solution
    root = _robust(end, sandwich) if sandwich and errors else solution.root
    effective = _effective(end)
    edfs = [max(float(effective[term.at].sum()), 0.0) for term in unknowns.terms]
    untested = (TermSummary(edf, math.nan, math.nan, None, False) for edf in edfs)
    terms = tuple(_summaries(end, root, edfs, converged) if errors else untested)
    root = np.hstack([root, _from_smoothness(end)]) if errors else root + np.nan
    root[: len(end.held)][end.held] = 0
    own = np.zeros((unknowns.size, solution.level_roots.shape[2]))
    own[unknowns.dense :] = solution.level_roots.reshape(own[unknowns.dense :].shape)
    intercepts = tuple(
        Intercepts(*(np.insert(x[at], len(at), 0, axis=0) for x in (end.at, root, own)))
        for at in unknowns.places
    )
    penalty = unknowns.x(choice.penalty) / tempering(unknowns)
    logs = choice.logs + math.log(unknowns.design_effect)
    smoothing = Smoothing(logs, float(effective.sum()), penalty, terms, intercepts)
    estimate = Estimate.of(unknowns.objective_at(end.at), unknowns.x(end.at), unknowns.x(root))
    return replace(estimate, smoothing=smoothing)
