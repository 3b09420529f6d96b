"""The mean over the scale t of a mixture ``Z = N / t``, with its derivatives in the shapes.

A mean is a set of weights on a `Grid`, so its derivatives are those of the weights. In general
they are finite differences. But the t and slash families have one shape, a tail index, and a mixing
rule that is built anew for each value of it. Their weights are smooth in the index's reciprocal w,
which is its working coordinate, and so come from Chebyshev series that are built once. The series
are on pieces that double in width: with ``w_0`` the width of the first, piece p has

    1 + w / w_0 = 2**(p - 1) (x + 3),    for x from -1 to 1.

N is standard normal. The *variants* of a mean are the mean itself and then its first and second
derivatives in the estimated shapes, as in `law_derivatives`. A *mixing rule* is a quadrature rule
for the law of t.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from bcell._probability.law_derivatives import to_variants
from bcell._probability.orthant.mixing_grid import Averages, Grid
from bcell._typing import Array
from bcell.families._spherical import Mixing, Spherical
from bcell.families._varying import FamilyLaw, law_at
from bcell.families.base import Family

#: ``w_0``, the width of the piece that starts at 0.
_FIRST_PIECE = 1 / 64
#: Chebyshev terms on each piece. They fall about sixfold each.
_TERMS = 16
_DEGREES = np.arange(_TERMS)
_POINTS: Array = chebyshev.chebpts1(_TERMS)
#: These take values at the points to their series, and a series to that of its derivative in x.
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))
_TO_DERIVATIVE: Array = np.vstack([chebyshev.chebder(np.eye(_TERMS)), np.zeros(_TERMS)])


def mixing_averages(law: Spherical, order: int) -> Averages | None:
    """Return the mean with its derivatives up to `order`.

    None if the law is no scale mixture, or if its mixing rules can be had only one row at a time.
    """
    if not isinstance(law, FamilyLaw):
        return _of_fixed_law(law)
    if not law.consistent:
        return None
    if len(law.working) == 1 and law.family.estimated[0].link == "reciprocal":
        return _by_series(law.family, law.working[0], order)
    return _by_differences(law, order)


def _under_each(rules: Sequence[Mixing]) -> Averages:
    """Return the means under several rules, as if they were variants. Their weights are cached."""
    longest = max(len(rule.nodes) for rule in rules)
    stacked = Mixing(np.zeros((len(rules), longest)), np.zeros((len(rules), longest)))
    for i, rule in enumerate(rules):
        stacked.nodes[i, : len(rule.nodes)] = rule.nodes
        stacked.weights[i, : len(rule.nodes)] = rule.weights
    on_grid = lru_cache(maxsize=16)(lambda grid: grid.weights(stacked))
    mean = float(rules[0].nodes @ rules[0].weights)
    return Averages(lambda grid, _: on_grid(grid), mean, float(stacked.nodes.max()))


def _rules_of(laws: Sequence[Spherical]) -> list[Mixing]:
    """Return the mixing rules of laws that are known to be scale mixtures."""
    rules = []
    for law in laws:
        rule = law.mixing()
        assert rule is not None
        rules.append(rule)
    return rules


@lru_cache(maxsize=16)
def _of_fixed_law(law: Spherical) -> Averages | None:
    """Return the mean for a law with no estimated shapes, or None if it is no scale mixture."""
    rule = law.mixing()
    return None if rule is None else _under_each([rule])


def _by_differences(law: Spherical, order: int) -> Averages | None:
    """Return the mean with its finite differences, over the L laws of `Spherical.nearby`."""
    nearby, differences = law.nearby(order)
    rules = nearby.mixing()  # (L, rows or 1, n)
    if rules is None and law.varies:
        return None
    if rules is None:
        by_law = _under_each(_rules_of(nearby.each_row()))
        return by_law._replace(
            weights=lambda grid, rows: to_variants(differences, by_law.weights(grid, rows))
        )
    t, probabilities = rules

    def weights(grid: Grid, rows: Array | slice) -> Array:
        chosen = rows if t.shape[1] > 1 else 0
        by_law = grid.weights(Mixing(t[:, chosen], probabilities[:, chosen]))
        return np.asarray(differences @ by_law.swapaxes(0, -2))

    return Averages(weights, float(t[0, 0] @ probabilities[0, 0]), float(t.max()))


@lru_cache(maxsize=64)
def _at_chebyshev_points(family: Family, piece: int) -> Averages:
    """Return the means under the family's laws at the Chebyshev points of a piece."""
    reciprocals = _FIRST_PIECE * (2.0 ** (piece - 1) * (_POINTS + 3) - 1)
    return _under_each(_rules_of([law_at(family, 1, np.array([[w]])) for w in reciprocals]))


@lru_cache(maxsize=256)
def _series(family: Family, piece: int, grid: Grid) -> Array:
    """Return the series of the weights and of their two derivatives in w: (3, terms, nodes)."""
    series = _TO_SERIES @ _at_chebyshev_points(family, piece).weights(grid, slice(None))
    in_w = _TO_DERIVATIVE * (2.0 ** (1 - piece) / _FIRST_PIECE)
    return np.array([series, in_w @ series, in_w @ in_w @ series])


def _by_series(family: Family, w: Array, order: int) -> Averages:
    """Return the mean and its derivatives at `w`, which is (rows,), or (1,) if they share it.

    `frexp` writes ``1 + w / w_0`` as ``fraction * 2**exponent``, with the fraction from 1/2 to 1.
    So the piece is ``exponent - 1``, and x is ``4 fraction - 3``.
    """
    if len(w) == 1:
        return _by_series_at_one(family, float(w[0]), order)
    fractions, exponents = np.frexp(1 + w / _FIRST_PIECE)
    pieces = exponents - 1
    polynomials = chebyshev.chebvander(4 * fractions - 3, _TERMS - 1)  # (rows, terms)

    def weights(grid: Grid, rows: Array | slice) -> Array:
        their_pieces = pieces[rows]
        their_polynomials = polynomials[rows]
        variants = np.empty((order + 1, len(their_pieces), len(grid.total)))
        for piece in set(their_pieces.tolist()):
            in_piece = their_pieces == piece
            series = _series(family, piece, grid)[: order + 1]
            variants[:, in_piece] = their_polynomials[in_piece] @ series
        return variants.swapaxes(0, 1)

    # The heaviest tails reach the largest t.
    return _at_chebyshev_points(family, int(pieces.max()))._replace(weights=weights)


def _by_series_at_one(family: Family, w: float, order: int) -> Averages:
    """Return `_by_series` for one value, in floats, which spares NumPy's overhead."""
    fraction, exponent = math.frexp(1 + w / _FIRST_PIECE)
    piece = exponent - 1
    polynomials = np.cos(math.acos(4 * fraction - 3) * _DEGREES)

    def weights(grid: Grid, _: Array | slice) -> Array:
        return np.asarray(polynomials @ _series(family, piece, grid)[: order + 1])

    return _at_chebyshev_points(family, piece)._replace(weights=weights)
