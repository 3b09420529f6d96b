"""A box of three to ten coordinates of a scale mixture of normals, with derivatives.

The law is that of N / t in d dimensions, with N standard normal and t the mixing variable. Of its
coordinates, m lie in the box and the other n = d - m are fixed at a point of squared length q.
Fixing them only tilts the mixing law:

    I = (2 pi)**(-n / 2) E[t**n exp(-q t**2 / 2) P(t lower < X < t upper)],

where X is normal with the box's correlations. The probability of the box is a signed sum of those
of the orthants below its corners, with a minus sign for each lower limit that a corner uses.
`mixture_orthant` averages an orthant over t with any weights. Since q and the shapes enter I only
through the weights, differentiating those gives the derivatives in them.

The error of each orthant is absolute, so a box of small probability has a large relative error.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._probability.box.records import Box, corners
from bcell._probability.box.under_integral import log_generator
from bcell._probability.integral import Integral
from bcell._probability.orthant.mixing_grid import Averages, Grid
from bcell._probability.orthant.scale_mixture import mixture_orthant
from bcell._typing import Array
from bcell.families._spherical import Spherical

#: The absolute error of an orthant's probability, as measured; its bound is 100 times as much.
_ORTHANT_ERROR = 1e-13
#: Nothing of the normal law lies beyond this many standard deviations.
_NORMAL_REACH = 9.0
#: A node of a mixing rule that has a smaller share of its weight counts for nothing.
_NO_WEIGHT = 1e-17


def by_inclusion_exclusion(box: Box, order: int) -> Integral:
    """Return log I for a box with nothing observed, in which every coordinate has a limit."""
    mixing = _TiltedMixing(box, order)
    probability = _sum_over_corners(box, mixing, order)
    # A sum that rounding has left nothing of is given the size of its error.
    logs = probability._replace(value=np.maximum(probability.value, probability.error)).log()
    logs.value[:] += mixing.log_total
    n_fixed = box.law.dim - box.m
    if n_fixed:
        # The total should be the density of the fixed coordinates. Far enough out it is not,
        # because the tilted law leaves the range of the mixing rule.
        log_density = log_generator(box.law.marginal(n_fixed), box.q, 0).value
        logs.error[:] += np.abs(mixing.log_total - log_density)
    return logs


def _sum_over_corners(box: Box, mixing: _TiltedMixing, order: int) -> Integral:
    """Return I divided by ``exp(mixing.log_total)``, which counts as a constant."""
    m = box.m
    first, second = np.triu_indices(m, 1)
    is_reflected, lower, upper = box.reflected()
    signs = np.where(is_reflected, -1.0, 1.0)
    # Beyond this a limit is out of reach at every t that has any weight.
    reach = _NORMAL_REACH / mixing.least_t[:, None]  # (R, 1)
    has_lower = lower > -reach

    total = Integral.constant(0.0, box.n_rows, box.n_arguments, order)
    for at_lower in corners(np.asarray(has_lower.any(axis=0))):
        rows = np.flatnonzero(has_lower[:, at_lower].all(axis=1))
        if not len(rows):
            continue
        corner = np.where(at_lower, lower, upper)[rows]
        limits = np.clip(corner, -reach[rows], reach[rows])
        row_signs = signs[rows]
        corr = box.corr[rows] * row_signs[:, None] * row_signs[:, :, None]
        orthant = mixture_orthant(limits, corr, mixing.averages(rows), order)
        parity = (-1) ** np.count_nonzero(at_lower)
        total.value[rows] += parity * orthant.value
        total.error[rows] += _ORTHANT_ERROR
        if not order:
            continue

        # Each argument of the orthant is one of the box's, times a factor. Reflection exchanges a
        # coordinate's two limits, and a limit that was clipped has no effect.
        is_upper_limit = is_reflected[rows] == at_lower
        limit_arguments = np.where(is_upper_limit, m, 0) + np.arange(m)
        other_arguments = np.tile(np.arange(2 * m, box.n_arguments), (len(rows), 1))
        arguments = np.hstack([limit_arguments, other_arguments])
        limit_factors = np.where(limits == corner, row_signs, 0)
        corr_factors = row_signs[:, first] * row_signs[:, second]
        law_factors = np.ones((len(rows), box.n_law_arguments))
        factors = np.hstack([limit_factors, corr_factors, law_factors])

        total.gradient[rows[:, None], arguments] += parity * factors * orthant.gradient
        if order == 2:
            hessian = orthant.hessian * (parity * factors[:, None] * factors[:, :, None])
            total.hessian[rows[:, None, None], arguments[:, :, None], arguments[:, None]] += hessian
    return total


class _TiltedRules:
    """The tilted mixing rules of some rows that share their shapes.

    A mixing rule with the nodes t and the weights w is tilted to ``w t**n exp(-q t**2 / 2)``. There
    is one for each of the L nearby laws that give finite differences in the shapes. All L are
    divided by the same number, which is the sum of the first one's tilted weights.
    """

    def __init__(self, law: Spherical, n_fixed: int, q: Array, order: int) -> None:
        self._order = order
        self._n_shapes = len(law.working)
        nearby, self._difference_weights = law.nearby(order)
        #: The nodes of each of the L rules.
        self.nodes = []
        log_weights = []
        for nearby_law in nearby.each_row():
            rule = nearby_law.mixing()
            assert rule is not None, "A consistent law is a scale mixture."
            t = rule.nodes
            self.nodes.append(t)
            log_weights.append(
                np.log(rule.weights) + n_fixed * np.log(t) - 0.5 * q[:, None] * t * t
            )

        log_sum = log_weights[0].max(axis=1, keepdims=True)
        log_sum += np.log(np.exp(log_weights[0] - log_sum).sum(axis=1, keepdims=True))
        #: (rows,), the log of the divisor.
        self.log_sum = log_sum[:, 0]
        #: The tilted weights of each of the L rules, (rows, nodes).
        self.weights = [np.exp(logs - log_sum) for logs in log_weights]

    def on_grid(self, grid: Grid, rows: Array) -> Array:
        """Return weights on a `grid` in t, as (rows, D, nodes of the grid).

        The D sets give a mean over t, then its gradient in q and the shapes, and then its flattened
        Hessian in them, as far as the order goes.
        """
        # Each derivative in q multiplies a weight by -t**2 / 2.
        powers = np.arange(self._order + 1)[:, None, None]
        by_law = [
            (weights[rows] * (-0.5 * t * t) ** powers) @ grid.basis(t)
            for t, weights in zip(self.nodes, self.weights, strict=True)
        ]
        # By derivative in the shapes, order of the derivative in q, row, and node of the grid.
        table = np.tensordot(self._difference_weights, by_law, 1)
        k = self._n_shapes
        in_shapes = table[1 : 1 + k]
        in_two_shapes = table[1 + k :]

        sets = [table[0, 0]]
        if self._order >= 1:
            sets += [table[0, 1], *in_shapes[:, 0]]
        if self._order == 2:
            sets += [table[0, 2], *in_shapes[:, 1]]
            for j in range(k):
                sets += [in_shapes[j, 1], *in_two_shapes[j * k : (j + 1) * k, 0]]
        return np.stack(sets, axis=1)


class _TiltedMixing:
    """The tilted mixing laws of all rows of a box, in groups that share their shapes."""

    def __init__(self, box: Box, order: int) -> None:
        n_fixed = box.law.dim - box.m
        distinct_shapes, group = np.unique(box.law.working.T, axis=0, return_inverse=True)
        self._group = np.broadcast_to(group.ravel(), box.n_rows)
        self._position_in_group = np.zeros(box.n_rows, dtype=int)
        self._rules: list[_TiltedRules] = []
        #: (R,), the log of ``(2 pi)**(-n / 2) E[t**n exp(-q t**2 / 2)]``.
        self.log_total = np.empty(box.n_rows)
        #: (R,), the least t that has any weight.
        self.least_t = np.empty(box.n_rows)
        for i, shapes in enumerate(distinct_shapes):
            rows = np.flatnonzero(self._group == i)
            rules = _TiltedRules(box.law.at(shapes[:, None]), n_fixed, box.q[rows], order)
            self._rules.append(rules)
            self._position_in_group[rows] = np.arange(len(rows))
            self.log_total[rows] = rules.log_sum
            weighty_nodes = np.where(rules.weights[0] > _NO_WEIGHT, rules.nodes[0], np.inf)
            self.least_t[rows] = weighty_nodes.min(axis=1)
        self.log_total -= 0.5 * n_fixed * math.log(2 * math.pi)

    def averages(self, rows: Array) -> Averages:
        """Return the mean over t for these rows, with its derivatives in q and the shapes."""

        def weights(grid: Grid, chosen: Array | slice) -> Array:
            group = self._group[rows[chosen]]
            positions = self._position_in_group[rows[chosen]]
            by_group = {
                i: self._rules[i].on_grid(grid, positions[group == i]) for i in set(group.tolist())
            }
            stacked = np.empty((len(group), *by_group[group[0]].shape[1:]))
            for i, group_weights in by_group.items():
                stacked[group == i] = group_weights
            return stacked

        first_group = self._rules[0]
        typical_t = np.median(first_group.weights[0] @ first_group.nodes[0])
        largest_t = max(rules.nodes[0].max() for rules in self._rules)
        return Averages(weights, float(typical_t), float(largest_t))
