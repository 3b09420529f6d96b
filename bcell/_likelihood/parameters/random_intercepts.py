"""Derivatives in random intercepts, summed by level, so that no design has a column for each."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bcell._likelihood.parameters.layout import SHARED, Effect, Layout
from bcell._likelihood.parameters.predictors import (
    Derivatives,
    Pair,
    Parameters,
    Predictors,
    through_links,
)
from bcell._typing import Array


def _owners(effect: Effect, values: Array, responses: Array | None) -> Array:
    """Tell, as a column, which rows of a predictor's values are this effect's member's."""
    plain = responses is None or effect.predictor in SHARED
    return np.asarray((np.arange(len(values)) if plain else responses) == effect.member)[:, None]


def of_member(effect: Effect, values: Array, responses: Array | None) -> Array:
    """Return one member's row of a derivative, added up over its values of z."""
    return np.asarray((values * _owners(effect, values, responses)).sum(axis=0))


def _hessian_row(
    effect: Effect, term: Derivatives, first: Mapping[str, Array], second: Mapping[Pair, Array]
) -> dict[str, Array]:
    """Return each case's second derivatives in one member of a predictor, and in all of them."""
    name, row, in_z = effect.predictor, {}, None
    own = _owners(effect, first[name], term.responses)
    if name in SHARED:
        in_z = second["z", name][:, effect.member]
        for (a, b), values in second.items():
            if a != "z" and name in (a, b):
                row[b if a == name else a] = values.take(effect.member, int(a != name))
    elif name in term.tangents:
        tangent = (term.tangents[name] * own)[:, None]
        row = {b: (values * tangent).sum(axis=0) for (a, b), values in second.items() if a == "z"}
        in_z = row.pop("z")
    if in_z is not None:
        row |= {other: tangent * in_z for other, tangent in term.tangents.items()}
    for (a, b), values in term.within.items():
        if name in (a, b):
            partner = b if a == name else a
            row[partner] = row.get(partner, 0) + values * own
    return row


class EffectSums:
    """Collects, term by term, the gradient in the effects and their rows of the Hessian."""

    def __init__(self, layout: Layout) -> None:
        self.effects = effects = layout.random
        self.gradient = [np.zeros(own.levels) for own in effects]
        #: With the coefficients: (levels, coefficients).
        self.cross = [np.zeros((own.levels, layout.size)) for own in effects]
        #: Of each effect with itself and the later ones: a diagonal if they share their levels.
        self.among = {
            (r, s): np.zeros(a.levels if a.column == b.column else (a.levels, b.levels))
            for r, a in enumerate(effects)
            for s, b in enumerate(effects[r:], r)
        }

    def add(self, predictors: Predictors, parameters: Parameters, term: Derivatives) -> None:
        first, second = through_links(parameters, term)
        for r, effect in enumerate(self.effects):
            if effect.predictor not in first:
                continue
            codes, count = predictors.codes(effect), effect.levels
            ones, every = np.ones(len(codes)), np.arange(len(codes) + 1)
            sums = sparse.csc_matrix((ones, codes, every), (count, len(codes)))
            self.gradient[r] += sums @ of_member(effect, first[effect.predictor], term.responses)
            row = _hessian_row(effect, term, first, second)
            self.cross[r] += sums @ predictors.by_case(row, term.responses).T
            for s, other in enumerate(self.effects[r:], r):
                if other.predictor in row:
                    values = of_member(other, row[other.predictor], term.responses)
                    at = (
                        codes if other.column == effect.column else (codes, predictors.codes(other))
                    )
                    np.add.at(self.among[r, s], at, values)
