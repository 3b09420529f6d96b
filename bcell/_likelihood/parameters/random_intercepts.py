"""Derivatives in random intercepts, summed by level, so that no design has a column for each.

An `Effect` adds b_g to one linear predictor eta_a of every case whose level is g. With l_i for the
weighted log-likelihood of case i, and the sums over the cases of level g,

    dl / db_g = sum_i dl_i / d eta_a,
    d2l / db_g d beta_c = sum_i (d2l_i / d eta_a d eta_c) x_ci,
    d2l / db_g db'_h = sum_i d2l_i / d eta_a d eta_c, over the cases that also have level h,

where beta_c are the coefficients of the predictor eta_c, and b' is an effect in eta_c. So all that
is needed of a case is the row of its Hessian that belongs to eta_a.

A term of the log-likelihood holds that Hessian in factors (see `chain_rule`). With the *tangents*
``t_ka = dz_k / d eta_a`` of the standardised values z, for predictors a of z_k and c of z_j,

    d2l / d eta_a d eta_c = t_ka (d2l / dz_k dz_j) t_jc + [k = j] W_kac,

where W is the term's remainder `within` a response.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bcell._likelihood.parameters.chain_rule import Pair, TermDerivatives, through_links
from bcell._likelihood.parameters.layout import SHARED, Effect, Layout
from bcell._likelihood.parameters.predictors import Parameters, Predictors
from bcell._typing import Array


class EffectSums:
    """The gradient in the random intercepts and their rows of the Hessian, added up term by term.

    Attributes
    ----------
    gradient : list of (levels,)
        One for each effect of `Layout.random`.
    cross : list of (levels, coefficients)
        Each effect's second derivatives with the coefficients.
    among : dict
        The second derivatives in the effects r <= s, by (r, s). They are (levels of r, levels of
        s), or only the diagonal (levels,) if both have the same grouping.
    """

    def __init__(self, layout: Layout) -> None:
        self.effects = layout.random
        self.gradient = [np.zeros(effect.levels) for effect in self.effects]
        self.cross = [np.zeros((effect.levels, layout.size)) for effect in self.effects]
        self.among: dict[tuple[int, int], Array] = {}
        for r, effect in enumerate(self.effects):
            for s, other in enumerate(self.effects[r:], start=r):
                if other.column == effect.column:
                    self.among[r, s] = np.zeros(effect.levels)
                else:
                    self.among[r, s] = np.zeros((effect.levels, other.levels))

    def add(self, predictors: Predictors, parameters: Parameters, term: TermDerivatives) -> None:
        """Add one term of the log-likelihood, on the rows that `predictors` has."""
        gradient, hessian = through_links(parameters, term)
        for r, effect in enumerate(self.effects):
            if effect.predictor not in gradient:
                continue
            codes = predictors.codes(effect)
            by_level = _indicator_matrix(codes, effect.levels)
            self.gradient[r] += by_level @ _of_member(effect, term, gradient[effect.predictor])

            row = _hessian_row(effect, term, hessian)
            self.cross[r] += by_level @ predictors.by_case(row, term.responses).T

            for s, other in enumerate(self.effects[r:], start=r):
                if other.predictor not in row:
                    continue
                by_case = _of_member(other, term, row[other.predictor])
                if other.column == effect.column:
                    np.add.at(self.among[r, s], codes, by_case)
                else:
                    np.add.at(self.among[r, s], (codes, predictors.codes(other)), by_case)


def _indicator_matrix(codes: Array, levels: int) -> sparse.csc_matrix:
    """Return the sparse matrix (levels, n) that has a 1 at each case's level."""
    n = len(codes)
    column_starts = np.arange(n + 1)
    return sparse.csc_matrix((np.ones(n), codes, column_starts), shape=(levels, n))


def _is_member(effect: Effect, term: TermDerivatives) -> Array:
    """Tell, as a column, which rows of a derivative belong to the member that has the effect."""
    return np.asarray(term.members(effect.predictor) == effect.member)[:, None]


def _of_member(effect: Effect, term: TermDerivatives, derivative: Array) -> Array:
    """Return one member's row (n,) of a derivative, added up over its values of z."""
    return np.asarray((derivative * _is_member(effect, term)).sum(axis=0))


def _hessian_row(
    effect: Effect, term: TermDerivatives, hessian: Mapping[Pair, Array]
) -> dict[str, Array]:
    """Return each case's second derivatives in the effect's linear predictor and in every other.

    `hessian` is the term's, in the linear predictors. The result is laid out as its gradient is.
    """
    name = effect.predictor
    is_member = _is_member(effect, term)

    # First the second derivatives with z, the correlations and the shapes.
    row = {}
    if name in SHARED:
        for (a, b), block in hessian.items():
            if a == name:
                row[b] = block[effect.member]
            elif b == name:
                row[a] = block[:, effect.member]
    elif name in term.tangents:
        tangent = (term.tangents[name] * is_member)[:, None]  # (m, 1, n)
        for (a, b), block in hessian.items():
            if a == "z":
                row[b] = (block * tangent).sum(axis=0)

    # Then from z to the predictors of the responses.
    if "z" in row:
        with_z = row.pop("z")
        for other, other_tangent in term.tangents.items():
            row[other] = other_tangent * with_z
    for (a, b), remainder in term.within.items():
        if name in (a, b):
            other = b if a == name else a
            row[other] = row.get(other, 0) + remainder * is_member
    return row
