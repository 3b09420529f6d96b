"""Each penalised term's effective degrees of freedom, its test against 0, and checks of its basis.

Throughout, b is the estimate of the unknowns, H the curvature (minus the Hessian) of the
log-likelihood, S the diagonal penalty, and ``V = (H + S)^-1`` the posterior covariance, with the
root R such that ``V = RR'``. The matrix ``F = VH = I - VS`` takes the estimate without a penalty to
b. Its diagonal holds each unknown's effective degrees of freedom. rho is a smoothing parameter.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg, special

from bcell._estimation.penalized.iteration import PenalizedIteration
from bcell._estimation.penalized.unknowns import PenalizedTerm
from bcell._estimation.penalized_terms import TermSummary
from bcell._estimation.problem import Curve, Problem
from bcell._formula.designs import evaluate_complete
from bcell._typing import Array

#: This change in log rho takes a penalty from infinity to nothing, or back.
WHOLE_RANGE_OF_LOG_RHO = 35
#: A monotone curve is level where its increment is less than this many standard errors.
_LEVEL_INCREMENT = 1e-4
#: The data contradict a monotone curve if the free one differs from it with a p-value below this.
_CONTRADICTING_PVALUE = 1e-3
#: A test's rank is its degrees of freedom rounded up, or down if their fraction is at most this.
_ROUNDED_DOWN = 0.1
#: A level whose intercept varies less than this share of the most that any does has no cases.
_EMPTY_LEVEL = 1e-6
#: Keeps a divisor from 0.
_TINY = 1e-300

#: A smooth that uses more than this share of its columns is held back by its basis.
_CRAMPED_SHARE = 0.95
#: So is one whose scores, summed over ranges of its covariate, show a pattern with a lower p-value.
_PATTERN_PVALUE = 1e-5
#: That pattern must also make up more than this share of the scores' variance.
_PATTERN_SHARE = 0.01
#: There are so many ranges for each column of the basis.
_RANGES_PER_COLUMN = 3
#: For that purpose a basis counts as having at least so many columns.
_LEAST_COLUMNS = 10
#: The fewest cases in a range.
_LEAST_CASES = 8
#: The least share of the mean variance that a range's scores are given. Where nearly all cases are
#: censored the scores are tiny, and all have one sign.
_LEAST_VARIANCE_SHARE = 0.25


def effective_df(state: PenalizedIteration) -> Array:
    """Return each unknown's degrees of freedom, less those that a limit or a constraint takes.

    Where a monotone curve is level, some increments Cb of its coefficients are held at 0. Given
    that, V loses ``RQQ'R'``, where Q is an orthonormal basis of the columns of ``(CR)'``. That
    raises ``1 - S_ii V_ii``, and each of the constraints then costs the curve one degree.
    """
    problem = state.unknowns.problem
    root = state.choice.posterior.root
    edf = state.choice.edf.copy()
    in_smooth = np.flatnonzero(problem.in_smooth)
    edf[in_smooth[state.fixed[in_smooth]]] = 0
    for curve in problem.smooths():
        increments = curve.smooth.constraints @ state.b[curve.positions]
        increment_roots = curve.smooth.constraints @ root[curve.positions]
        is_level = increments < _LEVEL_INCREMENT * np.linalg.norm(increment_roots, axis=1)
        if is_level.any():
            basis = linalg.orth(increment_roots[is_level].T)  # Q
            lost_root = root @ basis
            edf += state.choice.penalty * (lost_root * lost_root).sum(axis=1)
            edf[curve.positions] -= basis.shape[1] / len(curve.positions)
    return edf


def _edf_of(term: PenalizedTerm, edf: Array) -> float:
    return max(float(edf[term.positions].sum()), 0.0)


def untested(state: PenalizedIteration, edf: Array) -> tuple[TermSummary, ...]:
    """Return summaries that have only degrees of freedom, from each unknown's `edf`."""
    return tuple(
        TermSummary(_edf_of(term, edf), math.nan, math.nan, sd=None, cramped=False)
        for term in state.unknowns.terms
    )


def tested(
    state: PenalizedIteration, edf: Array, root: Array, converged: bool
) -> tuple[TermSummary, ...]:
    """Return the summaries of the smooths, and then those of the random intercepts.

    `edf` has each unknown's degrees of freedom, and `root` is that of the covariance for the tests
    of smooths, which may be a robust one.
    """
    unknowns = state.unknowns
    summaries = []
    for curve, term in zip(unknowns.problem.smooths(), unknowns.smooth_terms, strict=True):
        term_edf = _edf_of(term, edf)
        cramped = converged and _is_cramped(state, curve, term_edf)
        contradicted = bool(curve.smooth.monotone) and _contradicts_monotony(state, term)
        test = _test_of_smooth(state, term, root)
        if unknowns.design_effect > 1:
            # In some of a curve's directions a few clusters give far too small a variance.
            # Both tests have the same rank, so this keeps the smaller statistic.
            test = min(test, _test_of_smooth(state, term, state.choice.posterior.root))
        statistic, df = test
        summaries.append(TermSummary(term_edf, statistic, df, None, cramped, contradicted))

    for term in unknowns.random_terms:
        sd = float(state.choice.penalty[term.positions[0]] ** -0.5)
        if term.predictor == "mu":
            statistic, df = _test_of_intercepts_in_mu(state, term)
        else:
            # A level's few cases say too little of another parameter for a sum of squares.
            statistic = _marginal_likelihood_ratio(state, term)
            df = 1
        summaries.append(TermSummary(_edf_of(term, edf), statistic, df, sd, cramped=False))
    return tuple(summaries)


def _test_of_smooth(
    state: PenalizedIteration, term: PenalizedTerm, root: Array
) -> tuple[float, float]:
    """Return a Wald statistic for the curve's values at the cases, and its degrees of freedom.

    With X the curve's centred design and w the weights, let ``T'T = X' diag(w) X``, so that Tb
    stands for those values. If their covariance has the eigenvectors u_i and the eigenvalues
    ``s_i**2``, the largest first, the statistic is

        sum over i <= r of (u_i'Tb / s_i)**2.

    Only the r directions that the penalty leaves free are used, since in the others the estimate is
    0 whatever the truth (Wood 2013).
    """
    to_values = _root_of_centred_gram(state, term)  # T
    directions, sds, _ = np.linalg.svd(to_values @ root[term.positions], full_matrices=False)
    rank = _rank_of_test(state, term)
    values = to_values @ state.b[term.positions]
    standardized = values @ directions[:, :rank] / np.maximum(sds[:rank], _TINY)
    return float(standardized @ standardized), rank


def _root_of_centred_gram(state: PenalizedIteration, term: PenalizedTerm) -> Array:
    """Return a square T with ``T'T = X' diag(w) X``, for a smooth's centred design X."""
    positions, design = state.unknowns.design(term.predictor, term.member)
    design = design[np.isin(positions, term.positions)]  # (coefficients, n)
    weights = state.unknowns.objective.cases.weights
    # The curve of one level of a factor is tested about its mean there. Elsewhere it is 0.
    applies = design.any(axis=0)
    mean_weights = applies * (1 if weights is None else weights)
    design = applies * (design - np.average(design, 1, mean_weights)[:, None])
    weighted = design if weights is None else design * weights
    eigenvalues, eigenvectors = np.linalg.eigh(weighted @ design.T)
    return np.asarray((eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T)


def _rank_of_test(state: PenalizedIteration, term: PenalizedTerm) -> int:
    """Return ``tr(2F - FF)`` over a smooth's k coefficients, rounded up, and at least 1.

    Unlike tr(F) it allows for the bias of smoothing. It is ``k - tr(VSVS)``, and that trace is the
    sum of the squared entries of ``S^(1/2) V S^(1/2)``.
    """
    penalty = state.choice.penalty[term.positions]
    scaled_root = state.choice.posterior.root[term.positions] * np.sqrt(penalty)[:, None]
    df = len(term.positions) - ((scaled_root @ scaled_root.T) ** 2).sum()
    return max(math.ceil(df - _ROUNDED_DOWN), 1)


def _test_of_intercepts_in_mu(
    state: PenalizedIteration, term: PenalizedTerm
) -> tuple[float, float]:
    """Return a chi-squared statistic for random intercepts in mu, and its degrees of freedom.

    If all are truly 0, their estimates have the covariance ``VHV = V - VSV``, in which the term's
    own penalty is taken for S. With L levels the statistic is L - 1 times the mean of each square
    over its variance. For groups of equal size that is the usual sum of squares between them.
    """
    posterior = state.choice.posterior
    rho = state.choice.penalty[term.positions[0]]
    root = posterior.root[term.positions]
    variances = posterior.variances[term.positions]
    # Each intercept also has a variance of its own, so that here V is RR' only off its diagonal. A
    # row's sum of squares is then that of RR' with one entry replaced.
    shared_variances = (root * root).sum(axis=1)
    shared_squares = ((root @ (root.T @ root)) * root).sum(axis=1)
    row_squares = shared_squares + variances**2 - shared_variances**2
    null_variances = variances - rho * row_squares

    has_cases = null_variances > _EMPTY_LEVEL * null_variances.max()
    df = max(int(has_cases.sum()) - 1, 1)
    intercepts = state.b[term.positions][has_cases]
    return float((intercepts**2 / null_variances[has_cases]).mean() * df), df


def _marginal_likelihood_ratio(state: PenalizedIteration, term: PenalizedTerm) -> float:
    """Return twice the log marginal likelihood that a set of random intercepts adds.

    A `criterion` is minus the log marginal likelihood. An all but infinite rho removes the term.
    """
    log_rho = state.choice.log_rho.copy()
    log_rho[state.unknowns.rhos_of(term)] += WHOLE_RANGE_OF_LOG_RHO
    without = state.marginal.at(log_rho)
    if without is None:
        return math.nan
    return max(2 * (without.criterion - state.choice.criterion), 0)


def _contradicts_monotony(state: PenalizedIteration, term: PenalizedTerm) -> bool:
    """Tell whether a monotone curve is far from where it would be without its constraint.

    Without it the coefficients are `choice.mode`, the maximum of the quadratic model. Their gap d
    from b is judged by ``d'V^-1 d`` against chi-squared, with V cut down to the curve's block.
    """
    gap = (state.choice.mode - state.b)[term.positions]
    whitened = np.linalg.lstsq(state.choice.posterior.root[term.positions], gap, rcond=None)[0]
    return bool(special.chdtrc(len(gap), whitened @ whitened) < _CONTRADICTING_PVALUE)


def _is_cramped(state: PenalizedIteration, curve: Curve, edf: float) -> bool:
    """Tell whether the data ask for a larger basis than a smooth has."""
    if curve.smooth.saturated or curve.smooth.df:
        return False
    return edf > _CRAMPED_SHARE * len(curve.positions) or _leaves_a_pattern(state, curve)


def _leaves_a_pattern(state: PenalizedIteration, curve: Curve) -> bool:
    """Tell whether the scores of mu or the scale have a pattern that a curve's basis cannot follow.

    The cases' scores in the linear predictor are regressed on that basis, and `_lack_of_fit` is
    applied to the residuals.
    """
    problem = state.unknowns.problem
    smooth = curve.smooth
    if len(smooth.margins) > 1 or smooth.monotone or curve.predictor not in ("mu", "scale"):
        return False
    read = _read_covariate(problem, curve)
    if read is None:
        return False
    covariate, rows = read
    scores = state.evaluation.scores[curve.predictor][curve.member, rows]
    counts = np.ones(len(covariate))
    if problem.sample.freq_weights is not None:
        counts = problem.sample.freq_weights[rows]

    # The scores lack the term of the normaliser. That is smooth, so this regression removes it.
    basis = np.column_stack([np.ones(len(covariate)), smooth.at(covariate)])
    slopes = np.linalg.lstsq((basis.T * counts) @ basis, scores @ basis, rcond=None)[0]
    residuals = scores - counts * (basis @ slopes)

    n_ranges = _RANGES_PER_COLUMN * max(len(smooth.columns), _LEAST_COLUMNS)
    n_ranges = max(min(n_ranges, len(covariate) // _LEAST_CASES), 2)
    statistic, df = _lack_of_fit(covariate, residuals, counts, n_ranges)
    statistic /= state.unknowns.design_effect
    is_significant = special.chdtrc(df, statistic) < _PATTERN_PVALUE
    return bool(is_significant and statistic - df > _PATTERN_SHARE * counts.sum())


def _read_covariate(problem: Problem, curve: Curve) -> tuple[Array, Array | slice] | None:
    """Return a curve's covariate in the rows to which it applies, and those rows.

    Return None if the fit's table cannot give it.
    """
    smooth = curve.smooth
    name = smooth.margins[0].factor
    names = {name} if smooth.by is None else {name, smooth.by[0]}
    designs = problem.schema.designs.distinct
    factors = {factor.name: factor for design in designs for factor in design.factors}
    needed = [factors[needed_name] for needed_name in names]
    frame = problem.sample.frame
    if frame is None or any(factor.code is None for factor in needed):
        return None
    _, values = evaluate_complete(needed, frame, "data")
    rows = smooth.rows(values)
    return values[name][:, 0][rows], rows


def _lack_of_fit(
    covariate: Array, residuals: Array, counts: Array, n_ranges: int
) -> tuple[float, int]:
    """Return a chi-squared statistic for a pattern in residuals, and its degrees of freedom.

    The covariate is cut at its quantiles into ranges. Each adds the square of its residuals' sum,
    over their sum of squares. A row's residual is the total of its `counts` equal cases.
    """
    cuts = np.quantile(covariate, np.arange(1, n_ranges) / n_ranges)
    ranges = np.searchsorted(cuts, covariate)
    sums = np.bincount(ranges, residuals)
    variances = np.bincount(ranges, residuals * residuals / counts)
    least = _LEAST_VARIANCE_SHARE * np.bincount(ranges, counts) * variances.sum() / counts.sum()
    variances = np.maximum(variances, least)
    used = variances > 0
    return float((sums[used] ** 2 / variances[used]).sum()), int(used.sum())
