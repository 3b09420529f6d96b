"""Grids in the scale t of a mixture ``Z = N / t``, on which curves are integrated and averaged.

The curves are built from normal densities ``phi(t b)`` for distances b of all sizes. They are
smooth in t near 0, and in log t further out. So the grid has Gauss-Legendre panels of equal length
in s, where ``t = start sinh(s)``. On each panel, a curve is taken to be the polynomial in s through
its values at the nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bcell._probability.radial_panels import panel
from bcell._typing import Array
from bcell.families._spherical import Mixing

#: For an error near 1e-13, a single panel needs so many nodes, and so many more for each unit of s.
_BASE_NODES = 12
_NODES_PER_UNIT = 15
#: On a longer grid, one panel's dense matrix costs more than the extra nodes of many.
_LONGEST_PANEL = 9.0
#: Of many panels, each has at most this length, and this many nodes.
_SHORT_PANEL = 0.64
_SHORT_PANEL_NODES = 16
#: Replaces a distance of 0 from a node, which the barycentric formula divides by.
_ON_NODE = 1e-100


class Grid:
    """Nodes in t from 0 to `end`, evenly spaced up to about `start` and geometrically beyond.

    One panel needs the fewest nodes, but spreads the error of a function's largest values over
    its whole range. Many panels keep errors `local`.

    Integrals over t are divided by ``sqrt(2 pi)``, the constant of the normal density.
    """

    def __init__(self, start: float, end: float, local: bool) -> None:
        length = math.asinh(end / start)
        if local or length > _LONGEST_PANEL:
            self._panels = math.ceil(length / _SHORT_PANEL)
            self._rule = panel(_SHORT_PANEL_NODES)
        else:
            self._panels = 1
            needed = _BASE_NODES + _NODES_PER_UNIT * length
            self._rule = panel(4 * math.ceil(needed / 4))
        self._start = start
        self._width = length / self._panels
        s = self._width * (np.arange(self._panels)[:, None] + self._rule.nodes).ravel()
        t = start * np.sinh(s)
        #: (nodes,), the exponent of the normal density at a distance of 1.
        self.exponents: Array = -0.5 * t * t
        #: (4, nodes), the powers of t from 0 to 3.
        self.powers: Array = t ** np.arange(4)[:, None]
        #: The derivative of t in the coordinate on (0, 1) of each panel, over ``sqrt(2 pi)``.
        self._jacobian = start * self._width * np.cosh(s) / math.sqrt(2 * math.pi)
        #: (nodes,), the weights of the integral over the whole grid.
        self.total: Array = self._jacobian * np.tile(self._rule.weights, self._panels)
        if self._panels == 1:
            self._from_zero = self._jacobian[:, None] * self._rule.running
            self._from_end = self._from_zero - self.total[:, None]

    def integrate(self, values: Array, from_zero: bool) -> Array:
        """Integrate `values`, (rows, nodes), from 0 or from the grid's end to each node.

        An integral from the end runs downwards, and so is negative for a positive function.
        """
        if self._panels == 1:
            return np.asarray(values @ (self._from_zero if from_zero else self._from_end))
        by_panel = (values * self._jacobian).reshape(-1, _SHORT_PANEL_NODES)
        totals = (by_panel @ self._rule.weights).reshape(-1, self._panels)
        if from_zero:
            to_panel_start = totals.cumsum(axis=1) - totals
        else:
            to_panel_start = -totals[:, ::-1].cumsum(axis=1)[:, ::-1]
        integrals = by_panel @ self._rule.running + to_panel_start.reshape(-1, 1)
        return np.asarray(integrals).reshape(values.shape)

    def weights(self, rules: Mixing) -> Array:
        """Return weights on the grid, (..., nodes), that give the means under rules of (..., n).

        A rule has the nodes t_r and the weights a_r, and its mean of f is the sum of
        ``a_r f(t_r)``. Let x_r, from 0 to 1, be the place in s of t_r within its panel. There f is
        interpolated from its values f_i at the panel's nodes x_i, with barycentric weights w_i:

            f(t_r) = sum over i of f_i l_i(x_r),
            l_i(x) = (w_i / (x - x_i)) / (sum over j of w_j / (x - x_j)).

        So grid node i gets the weight ``sum of a_r l_i(x_r)``, over the t_r in its panel. The
        function is taken to be constant beyond the end of the grid.
        """
        place = np.minimum(np.arcsinh(rules.nodes / self._start) / self._width, self._panels)
        panel_index = np.minimum(place.astype(int), self._panels - 1)
        gaps = (place - panel_index)[..., None] - self._rule.nodes  # (..., n, panel's nodes)
        quotients = self._rule.barycentric / np.where(gaps == 0, _ON_NODE, gaps)
        shares = rules.weights / quotients.sum(axis=-1)
        if self._panels == 1:
            return np.asarray((shares[..., None, :] @ quotients)[..., 0, :])

        # Each term is added to its cell of the flattened result.
        shape = panel_index.shape[:-1]
        count = math.prod(shape)
        nodes = len(self.total)
        rule_starts = nodes * np.arange(count).reshape(*shape, 1)
        panel_starts = rule_starts + _SHORT_PANEL_NODES * panel_index
        cells = panel_starts[..., None] + np.arange(_SHORT_PANEL_NODES)
        terms = shares[..., None] * quotients
        return np.bincount(cells.ravel(), terms.ravel(), count * nodes).reshape(*shape, nodes)

    def basis(self, t: Array) -> Array:
        """Return the weights on the grid that give a function's value at each t: (n, nodes)."""
        return self.weights(Mixing(t[:, None], np.ones((len(t), 1))))


_cached_grid = lru_cache(maxsize=64)(Grid)


def covering(start: float, end: float, local: bool) -> Grid:
    """Return a grid at least this fine and this long.

    Its ends are rounded outwards to powers of ``sqrt(2)``, so that the same grids recur.
    """
    start_power = math.floor(2 * math.log2(min(start, end)))
    end_power = math.ceil(2 * math.log2(end))
    return _cached_grid(2 ** (start_power / 2), 2 ** (end_power / 2), local)


class Averages(NamedTuple):
    """The mean of a function of t under a mixing law, in the D variants of `law_derivatives`.

    Those are the mean itself, and then its derivatives in the parameters of that law.
    """

    #: Gives weights on a grid for some rows: (D, nodes), or (rows, D, nodes) if they differ.
    weights: Callable[[Grid, Array | slice], Array]
    mean: float  #: a typical t
    top: float  #: the largest t that has any weight
