"""The quadratic model by which smoothness and uncertainty are judged.

It has the log-likelihood's gradient, but a steadier *curvature* (minus the Hessian) than the
observed one. That of a weakly determined curve can be near 0 by chance, which would pass for strong
evidence of a bend. So it is raised to the outer product of the scores, which estimates the same
information, in each direction in which that is larger. That product is

    sum_i w_i s_i**2 d_i d_i',

where case i has the weight w_i, the score s_i in a linear predictor, and the row d_i of its design.

The curvature comes in three pieces. `dense` is that among all the unknowns but the *eliminated*
ones, which are the m random intercepts of each level of the grouping with the most levels. `blocks`
is that within each such level, and `cross` is that between the levels and the dense unknowns.
"""

from __future__ import annotations

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.penalized.evaluation import Evaluation, evaluate
from bcell._estimation.penalized.quadratic import Quadratic, with_absolute_eigenvalues
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._typing import Array
from bcell.families import Normal

#: A cusp's curvature is averaged over at most this u, in typical sizes. For one response that is
#: about a third of the cases; a wider window would blur the law itself.
_WIDEST_WINDOW = 0.1
#: Where the log generator falls as a lower power of u, a case's curvature has no finite variance.
_ERRATIC_POWER = 0.75
#: A few cases' outer product is noisy, so a level's curvature is raised only to this share of it.
_SHARE_FOR_A_LEVEL = 0.5


def working_model(unknowns: Unknowns, b: Array, evaluation: Evaluation) -> Quadratic:
    """Return the working model at b, given the log-likelihood's evaluation there."""
    model = evaluation.quadratic
    window = _cusp_window(unknowns, b)
    if window:
        averaged = evaluate(unknowns, b, extra_rounding=window)
        if averaged is not None:
            model = averaged.quadratic._replace(gradient=model.gradient)

    scores = evaluation.scores
    weights = unknowns.objective.cases.weights
    if weights is not None:
        # These hold each case's weight, which a product of two must hold only once.
        scores = {name: weighted / weights**0.5 for name, weighted in scores.items()}
    dense = _raise_curves(unknowns, model.dense, scores)
    blocks = _raise_levels(unknowns, model.blocks, scores)
    cross = model.cross.copy()
    _separate_intercepts_from_scale(unknowns, dense, cross)
    return Quadratic(model.gradient, dense, cross, blocks)


def _cusp_window(unknowns: Unknowns, b: Array) -> float:
    """Return the range of u over which to average a cusp's curvature, or 0 without a cusp.

    u is the square of a case's standardised residual z. At a cusp the log density falls from its
    peak as ``u**power``, with a power below 1. The curvature then comes from the few cases that
    happen to lie next to the curves, so it leaps with the least change in them. Averaged over
    ``|z| < d``, it has a bias of order d and a variance of order ``1 / (d c)``, where c is the
    number of cases for each unknown. These balance at ``d = c**(-1/3)``. The window is ``d**2``,
    and closes linearly as the power rises from `_ERRATIC_POWER` to 1, that of the normal law.
    """
    if not unknowns.has_cusp:
        return 0.0
    power = cusp.least_power(unknowns.objective_at(b), unknowns.x(b))
    opening = np.clip((1 - power) / (1 - _ERRATIC_POWER), 0, 1)
    half_width = (unknowns.size / unknowns.objective.cases.total_weight) ** (1 / 3)
    return float(opening * min(half_width**2, _WIDEST_WINDOW))


def _matrix_maximum(first: Array, second: Array) -> Array:
    """Return ``(A + B + |B - A|) / 2``, a symmetric matrix that is no less than either A or B.

    The bars stand for `with_absolute_eigenvalues`.
    """
    return np.asarray(0.5 * (first + second + with_absolute_eigenvalues(second - first)))


def _raise_curves(unknowns: Unknowns, dense: Array, scores: dict[str, Array]) -> Array:
    """Return the dense curvature, raised in the slopes of each predictor with a penalised term.

    Mu is left alone unless the density has a cusp, whose curvature few cases make.
    """
    dense = dense.copy()
    for predictor, member in {(term.predictor, term.member) for term in unknowns.terms}:
        if predictor == "mu" and not unknowns.has_cusp:
            continue
        positions, design = unknowns.design(predictor, member)
        if len(positions) <= 1:
            continue
        if predictor != "mu":
            positions = positions[1:]
            design = design[1:]
        case_scores = design * scores[predictor][member]  # (coefficients, n)
        block = np.ix_(positions, positions)
        dense[block] = _matrix_maximum(dense[block], case_scores @ case_scores.T)
    return dense


def _raise_levels(unknowns: Unknowns, blocks: Array, scores: dict[str, Array]) -> Array:
    """Return the (levels, m, m) curvatures of the eliminated levels, raised.

    Intercepts in mu alone, under the normal family, are left as they are.
    """
    effects = unknowns.eliminated
    is_normal = isinstance(unknowns.layout.family, Normal)
    if all(effect.predictor == "mu" and is_normal for effect in effects):
        return blocks
    codes = unknowns.level_codes(effects[0])
    effect_scores = [scores[effect.predictor][effect.member] for effect in effects]
    outer_products = np.empty_like(blocks)
    for i, first in enumerate(effect_scores):
        for j, second in enumerate(effect_scores):
            outer_products[:, i, j] = np.bincount(codes, first * second, len(blocks))
    return _matrix_maximum(blocks, _SHARE_FOR_A_LEVEL * outer_products)


def _separate_intercepts_from_scale(unknowns: Unknowns, dense: Array, cross: Array) -> None:
    """Set to 0, in place, the curvature between mu's random intercepts and the scale.

    For a symmetric law it is 0 on average, and it is taken as 0 for every law. As observed in small
    groups, it makes the choice of the intercepts' variance overshoot, and go round in a cycle.

    `dense` is (d, d), for the d unknowns that are not eliminated, and `cross` is (levels, m, d).
    The first of those d unknowns are the model's free parameters, in the order of ``params``.
    """
    scale_positions = unknowns.layout.public_index["scale"]
    # A position of -1 pads a response whose scale has fewer covariates than another's.
    scale_positions = scale_positions[scale_positions >= 0]
    for effect, positions in zip(unknowns.layout.random, unknowns.effect_positions, strict=True):
        if effect.predictor != "mu":
            continue
        if effect in unknowns.eliminated:
            cross[:, unknowns.eliminated.index(effect), scale_positions] = 0
        else:
            dense[np.ix_(positions, scale_positions)] = 0
            dense[np.ix_(scale_positions, positions)] = 0
