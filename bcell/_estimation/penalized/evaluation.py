"""The log-likelihood, with its gradient and curvature in all the unknowns of a penalised fit.

The unknowns b are the optimiser's vector x, followed by the random intercepts. The likelihood gives
its derivatives in x. Those in the random intercepts are summed by level during the same pass over
the cases. The *curvature* is minus the Hessian. An *effect* is one set of random intercepts; those
of the grouping with the most levels are *eliminated*, and all other unknowns are *dense*.

K is the normaliser of the truncated density, the probability of its support.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.penalized.quadratic import Quadratic
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._likelihood.assembly import TermBlock
from bcell._likelihood.expansion import OUTSIDE, Expansion
from bcell._likelihood.parameters.chain_rule import TermDerivatives, add_predictor_scores
from bcell._likelihood.parameters.predictors import Parameters
from bcell._likelihood.parameters.random_intercepts import EffectSums
from bcell._typing import Array

#: As sigma grows without end, slight slopes in it or in lambda can bend the median, and so escape
#: mu's penalty. So beyond this many times the spread of the log residuals, the mean case's log
#: sigma has a normal prior with the standard deviation below.
_WIDEST_SCALE = 2.5
_SCALE_PRIOR_SD = 0.25


class Evaluation(NamedTuple):
    """The log-likelihood at one value of the unknowns."""

    #: Its value and error, with its derivatives in x alone.
    likelihood: Expansion
    #: Minus the log prior of a scale beyond `_WIDEST_SCALE`.
    scale_penalty: float
    #: The model, in all the unknowns, of the log-likelihood less `scale_penalty`.
    quadratic: Quadratic
    #: For each predictor with a penalised term, (members, n): each case's weighted score in the
    #: linear predictor, without the part of the normaliser K.
    scores: dict[str, Array]


def evaluate(unknowns: Unknowns, b: Array, extra_rounding: float = 0.0) -> Evaluation | None:
    """Return the log-likelihood with its derivatives at b, or None if b is outside the model.

    `extra_rounding` rounds a cusp of the density by that much more than the fit does.
    """
    objective = unknowns.objective_at(b)
    if extra_rounding:
        objective = objective.but(cusp_rounding=cusp.SEARCH_ROUNDING + extra_rounding)
    x = unknowns.x(b)
    coefficients = objective.coordinates.coefficients(x)
    collector = _Collector(unknowns)
    in_coefficients = objective.likelihood.expand(coefficients, collect=collector.add)
    if in_coefficients is OUTSIDE:
        return None
    in_x = objective.coordinates.chain(x, coefficients, in_coefficients)
    jacobian = objective.coordinates.jacobian(x, coefficients)
    quadratic = _assemble(unknowns, in_x, collector.effect_sums, jacobian)
    scale_penalty = _add_scale_prior(unknowns, x, quadratic)
    return Evaluation(in_x, scale_penalty, quadratic, collector.scores)


class _Collector:
    """Gathers, block by block, the cases' scores and the derivatives in the random intercepts."""

    def __init__(self, unknowns: Unknowns) -> None:
        layout = unknowns.layout
        self._has_effects = bool(layout.random)
        self.effect_sums = EffectSums(layout)
        n = unknowns.objective.cases.n
        predictors = {term.predictor for term in unknowns.terms}
        self.scores = {name: np.zeros((len(layout.index[name]), n)) for name in predictors}

    def add(
        self, block: TermBlock, parameters: Parameters, derivatives: TermDerivatives, of_cases: bool
    ) -> None:
        """Take in one block, whose rows are cases or else the covariate patterns of K."""
        if self._has_effects:
            self.effect_sums.add(block.predictors, parameters, derivatives)
        if of_cases:
            add_predictor_scores(self.scores, block.rows, parameters, derivatives)


def _assemble(unknowns: Unknowns, in_x: Expansion, sums: EffectSums, jacobian: Array) -> Quadratic:
    """Join the derivatives in x to those in the random intercepts.

    `sums.cross[r]` has the second derivatives in effect r's intercepts and in the likelihood's
    coefficients. `jacobian`, the derivative of those coefficients in x, turns them into ones in x.
    """
    n_x = len(in_x.gradient)
    d = unknowns.n_dense
    m = len(unknowns.eliminated)
    levels = unknowns.eliminated[0].levels if m else 0
    gradient = np.zeros(unknowns.size)
    columns = np.zeros((unknowns.size, d))  # the Hessian's columns for the dense unknowns
    blocks = np.zeros((levels, m, m))  # its block for each eliminated level

    gradient[:n_x] = in_x.gradient
    columns[:n_x, :n_x] = in_x.hessian
    for r, positions in enumerate(unknowns.effect_positions):
        gradient[positions] = sums.gradient[r]
        columns[positions, :n_x] = sums.cross[r] @ jacobian
    columns[:n_x, n_x:] = columns[n_x:d, :n_x].T
    for (r, s), hessian in sums.among.items():
        _enter_pair_of_effects(unknowns, r, s, hessian, columns, blocks)
        _enter_pair_of_effects(unknowns, s, r, hessian.T, columns, blocks)
    return Quadratic(gradient, -columns[:d], -columns[d:].reshape(levels, m, d), -blocks)


def _enter_pair_of_effects(
    unknowns: Unknowns, r: int, s: int, hessian: Array, columns: Array, blocks: Array
) -> None:
    """Write the Hessian with effect r's rows and effect s's columns into `columns` or `blocks`.

    It is (levels of r, levels of s), or only its diagonal if the two have the same grouping.
    """
    eliminated = unknowns.eliminated
    row_effect = unknowns.layout.random[r]
    column_effect = unknowns.layout.random[s]
    if column_effect not in eliminated:
        rows = unknowns.effect_positions[r]
        if hessian.ndim == 2:
            rows = rows[:, None]
        columns[rows, unknowns.effect_positions[s]] = hessian
    elif row_effect in eliminated:
        blocks[:, eliminated.index(row_effect), eliminated.index(column_effect)] = hessian


def _add_scale_prior(unknowns: Unknowns, x: Array, quadratic: Quadratic) -> float:
    """Add the log prior of a wide scale to a quadratic model, in place, and return minus it.

    Minus the log prior is ``(max(log sigma - threshold, 0) / sd)**2 / 2``, summed over the
    responses. A response needs none if the ridge, its limit of infinite sigma, is a bound of x.
    """
    positions = unknowns.layout.public_index["scale"][:, 0]
    threshold = np.log(_WIDEST_SCALE * unknowns.residual_spread)
    threshold[unknowns.objective.coordinates.has_ridge] = np.inf
    excess = np.maximum(x[positions] - threshold, 0) / _SCALE_PRIOR_SD
    quadratic.gradient[positions] -= excess / _SCALE_PRIOR_SD
    quadratic.dense[positions, positions] += np.where(excess > 0, 1 / _SCALE_PRIOR_SD**2, 0)
    return float(excess @ excess / 2)
