"""Grids in the scale t of a mixture ``Z = N / t``, and weights that average over t on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from bcell._probability.radial_panels import panel
from bcell._typing import Array
from bcell.families._spherical import Mixing, Spherical
from bcell.families._varying import FamilyLaw
from bcell.families.base import Family

#: A single panel of length s needs ``_BASE + _DENSITY s`` nodes for an error near 1e-13.
_BASE, _DENSITY = 12, 15
#: On a longer grid, one panel's dense matrix costs more than the extra nodes of many.
_LONGEST_PANEL = 9.0
#: Of many panels, each has this length and this many nodes.
_LENGTH, _NODES = 0.64, 16
#: Pieces of the reciprocal of a tail index double in width from this one, which starts at 0.
_FIRST_PIECE = 1 / 64
#: Chebyshev terms on each piece. They fall about sixfold each.
_TERMS = 16
_POINTS: Array = chebyshev.chebpts1(_TERMS)
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))
#: Takes a series to that of its derivative.
_DERIVATIVE: Array = np.vstack([chebyshev.chebder(np.eye(_TERMS)), np.zeros(_TERMS)])
_DEGREES = np.arange(_TERMS)


class Grid:
    """Gauss nodes in s, with ``t = start sinh(s)`` running from 0 to `end`.

    One panel needs the fewest nodes, but spreads the error of a function's largest values over
    its whole range. Many panels keep errors `local`.
    """

    def __init__(self, start: float, end: float, local: bool) -> None:
        length = math.asinh(end / start)
        if local or length > _LONGEST_PANEL:
            self._count, self._rule = math.ceil(length / _LENGTH), panel(_NODES)
        else:
            self._count, self._rule = 1, panel(4 * math.ceil((_BASE + _DENSITY * length) / 4))
        self._start, self._width = start, length / self._count
        s = self._width * (np.arange(self._count)[:, None] + self._rule.nodes).ravel()
        t = start * np.sinh(s)
        self.exponents: Array = -0.5 * t * t  #: of the normal density at a distance of 1
        self.powers: Array = t ** np.arange(4)[:, None]
        self._step = start * self._width * np.cosh(s) / math.sqrt(2 * math.pi)
        #: Gives the integral over the whole grid, divided by ``sqrt(2 pi)``.
        self.total: Array = self._step * np.tile(self._rule.weights, self._count)
        if self._count == 1:
            from_zero = self._step[:, None] * self._rule.running
            self._running = from_zero - self.total[:, None], from_zero

    def integrate(self, values: Array, from_zero: bool) -> Array:
        """Integrate rows from 0, or from the end, to each node, and divide by ``sqrt(2 pi)``."""
        if self._count == 1:
            return np.asarray(values @ self._running[from_zero])
        parts = (values * self._step).reshape(-1, _NODES)
        totals = (parts @ self._rule.weights).reshape(-1, self._count)
        starts = totals.cumsum(axis=1) - totals if from_zero else -_sums_from_right(totals)
        return np.asarray(parts @ self._rule.running + starts.reshape(-1, 1)).reshape(values.shape)

    def weights(self, rules: Mixing) -> Array:
        """Return weights on the grid for mixing rules, whose nodes run along their last axis.

        A function is taken to be constant beyond the end.
        """
        s = np.minimum(np.arcsinh(rules.nodes / self._start) / self._width, self._count)
        own = np.minimum(s.astype(int), self._count - 1)
        gaps = (s - own)[..., None] - self._rule.nodes
        basis = self._rule.barycentric / np.where(gaps == 0, 1e-100, gaps)
        shares = rules.weights / basis.sum(axis=-1)
        if self._count == 1:
            return np.asarray((shares[..., None, :] @ basis)[..., 0, :])
        shape, size = own.shape[:-1], self._count * _NODES
        first = size * np.arange(math.prod(shape)).reshape(*shape, 1) + _NODES * own
        cells, terms = first[..., None] + np.arange(_NODES), shares[..., None] * basis
        return np.bincount(cells.ravel(), terms.ravel(), size * math.prod(shape)).reshape(
            *shape, -1
        )

    def basis(self, nodes: Array) -> Array:
        """Return the weights on the grid that give a function's value at each of these t."""
        return self.weights(Mixing(nodes[:, None], np.ones((len(nodes), 1))))


def _sums_from_right(values: Array) -> Array:
    return np.asarray(values[:, ::-1].cumsum(axis=1)[:, ::-1])


_grid = lru_cache(maxsize=64)(Grid)


def covering(start: float, end: float, local: bool) -> Grid:
    """Return a grid at least this fine and this long. Its ends are rounded, so that it recurs."""
    low, high = math.floor(2 * math.log2(min(start, end))), math.ceil(2 * math.log2(end))
    return _grid(2 ** (low / 2), 2 ** (high / 2), local)


class Averages(NamedTuple):
    """D linear functionals of a function of t: its means under laws, or their derivatives."""

    #: Gives weights on a grid for some rows: (D, nodes), or (rows, D, nodes) if they differ.
    weights: Callable[[Grid, Array | slice], Array]
    mean: float  #: a typical t
    top: float  #: the largest t of any weight


def _stacked(rules: Sequence[Mixing]) -> Mixing:
    nodes, weights = np.zeros((2, len(rules), max(len(rule.nodes) for rule in rules)))
    for i, rule in enumerate(rules):
        nodes[i, : len(rule.nodes)], weights[i, : len(rule.nodes)] = rule
    return Mixing(nodes, weights)


def under_rules(rules: Sequence[Mixing]) -> Averages:
    """Return the mean under each mixing rule."""
    stack = _stacked(rules)
    weights = lru_cache(maxsize=16)(lambda grid: grid.weights(stack))
    mean = float(rules[0].nodes @ rules[0].weights)
    return Averages(lambda grid, _: weights(grid), mean, float(stack.nodes.max()))


def _mixing(law: Spherical) -> Mixing:
    rule = law.mixing()
    assert rule is not None, "A consistent law is a scale mixture."
    return rule


@lru_cache(maxsize=16)
def _fixed(law: Spherical) -> Averages:
    return under_rules([_mixing(law)])


@lru_cache(maxsize=64)
def _at_points(family: Family, piece: int) -> Averages:
    """Return the means at the Chebyshev points of a piece."""
    working = _FIRST_PIECE * (2.0 ** (piece - 1) * (_POINTS + 3) - 1)
    values = (family.values_at(np.array([[point]])) for point in working)
    return under_rules([_mixing(family.with_values(own).law(1)) for own in values])


@lru_cache(maxsize=256)
def _series(family: Family, piece: int, grid: Grid) -> Array:
    """Return the series of the weights and of their two derivatives: (3, terms, nodes)."""
    value = _TO_SERIES @ _at_points(family, piece).weights(grid, slice(None))
    slope = _DERIVATIVE * (2.0 ** (1 - piece) / _FIRST_PIECE)
    return np.array([value, slope @ value, slope @ slope @ value])


def _interpolated(family: Family, working: Array, order: int) -> Averages:
    """Return the mean and its derivatives in the reciprocal of a tail index."""
    if len(working) == 1:
        fraction, exponent = math.frexp(1 + float(working[0]) / _FIRST_PIECE)
        basis = np.cos(math.acos(4 * fraction - 3) * _DEGREES)
        return _at_points(family, exponent - 1)._replace(
            weights=lambda grid, _: basis @ _series(family, exponent - 1, grid)[: order + 1]
        )
    fractions, exponents = np.frexp(1 + working / _FIRST_PIECE)
    bases, pieces = chebyshev.chebvander(4 * fractions - 3, _TERMS - 1), exponents - 1

    def weights(grid: Grid, rows: Array | slice) -> Array:
        own, among = bases[rows], pieces[rows]
        out = np.empty((order + 1, len(own), len(grid.total)))
        for piece in set(among.tolist()):
            out[:, among == piece] = own[among == piece] @ _series(family, piece, grid)[: order + 1]
        return out.swapaxes(0, 1)

    return _at_points(family, int(pieces.max()))._replace(weights=weights)


def in_shapes(law: Spherical, order: int) -> Averages | None:
    """Return a mean and its derivatives in the shapes, in the order of `Nearby.weights`.

    None if the law's mixing rules can be had only one row at a time.
    """
    if not isinstance(law, FamilyLaw):
        return _fixed(law)
    if len(law.working) == 1 and law.family.estimated[0].link == "reciprocal":
        return _interpolated(law.family, law.working[0], order)
    nearby, differences = law.nearby(order)
    if (rules := nearby.mixing()) is None:
        return None
    nodes, shares = rules

    def weights(grid: Grid, rows: Array | slice) -> Array:
        own = rows if nodes.shape[1] > 1 else 0
        each = grid.weights(Mixing(nodes[:, own], shares[:, own]))
        return np.asarray(differences @ each.swapaxes(0, -2))

    return Averages(weights, float(nodes[0, 0] @ shares[0, 0]), float(nodes.max()))
