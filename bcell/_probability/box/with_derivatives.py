"""The log integral over a box with its gradient and Hessian, and which rule computes it.

Observed coordinates are conditioned on, and a scale mixture drops those that have no limit. The
rule then depends on the number m of coordinates that are left:

    m        scale mixture of normals                     any other generator
    0        the generator itself                         the same
    1        a closed form (normal, t), or quadrature     quadrature
    2        the rectangle                                the same
    3        inclusion and exclusion                      quadrature over rectangles
    4 to 10  inclusion and exclusion                      refused

A signed sum in two or three coordinates that has cancelled is done again by nested quadrature.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._probability.box.conditioning import condition_on_observed
from bcell._probability.box.inclusion_exclusion import by_inclusion_exclusion
from bcell._probability.box.interval import normal_interval, student_interval
from bcell._probability.box.nested import box_by_quadrature, interval_by_quadrature
from bcell._probability.box.records import OPEN, Box, log_zero
from bcell._probability.box.rectangle import log_rectangle_with_derivatives
from bcell._probability.box.under_integral import log_generator
from bcell._probability.integral import Integral
from bcell._probability.open_sides import fill_without_open_sides
from bcell._probability.orthant.dispatch import MOST_EXACT
from bcell._typing import Array
from bcell.families._spherical import Spherical
from bcell.families.base import Family

#: Integrals can be nested up to this many coordinates. One more costs a second for each row.
_MOST_NESTED = 3
#: By the number of coordinates, the largest error in log I with which a signed sum is accepted.
_ACCEPTED_ERROR = {2: 1e-8, 3: 1e-5}
#: The most numbers in the Hessians, or the most nodes, of the rows that are worked on at once.
_BLOCK_ENTRIES = 200_000
#: A row has about this many nodes for each coordinate that is integrated numerically.
_NODES = 100


class TooManyLimitsError(ValueError):
    """A box has limits in more coordinates than can be integrated for its law."""

    def __init__(self, count: int, most: int) -> None:
        super().__init__(f"A box has limits in {count} coordinates, and its law allows {most}.")
        self.count = count
        self.most = most


def most_unseen(law: Spherical | Family) -> int:
    """Return how many coordinates of a box may have limits, and so be censored or missing."""
    return MOST_EXACT if law.consistent else _MOST_NESTED


def log_box_density(box: Box, order: int) -> Integral:
    """Return the log density of the observed coordinates, plus the log probability of the box.

    The probability is conditional on those coordinates. The sum is the log I of `Box`, which gives
    the order of the arguments. Derivatives are taken up to `order`: 0, 1 or 2.
    """
    if not box.n_rows:
        return log_zero(box, order)
    entries_per_row = max(box.n_arguments**2, _NODES * box.m)
    block_size = max(_BLOCK_ENTRIES // entries_per_row, 1)
    if box.n_rows > block_size:
        logs = log_zero(box, order)
        for start in range(0, box.n_rows, block_size):
            rows = slice(start, start + block_size)
            logs.fill(rows, log_box_density(box.take(rows), order))
        return logs
    with np.errstate(all="ignore"):
        if box.observed.size:
            return condition_on_observed(box, order, _without_open_sides)
        return _without_open_sides(box, order)


def _without_open_sides(box: Box, order: int) -> Integral:
    """Return log I for a box with nothing observed. A row that is empty or too remote has I = 0."""
    nonempty = (box.lower < box.upper).all(axis=1)
    nonempty &= box.q < OPEN**2
    nonempty &= (np.abs(box.nearest) < OPEN).all(axis=1)
    if box.law.consistent:
        limited = (box.lower > -OPEN) | (box.upper < OPEN)
    else:
        # The margins have no closed form, so an open coordinate is integrated like any other.
        limited = np.ones(box.lower.shape, dtype=bool)
    if nonempty.all() and limited.all():
        return _by_dimension(box, order)

    def integrate(rows: Array, coordinates: Array) -> Integral:
        if not len(coordinates) and box.law.dim == box.m:
            # The box is all of space.
            return Integral.constant(0.0, len(rows), box.n_law_arguments, order)
        return _by_dimension(box.take(rows).margin(coordinates), order)

    logs = log_zero(box, order)
    fill_without_open_sides(logs, integrate, limited, nonempty, sides=2)
    return logs


def _by_dimension(box: Box, order: int) -> Integral:
    """Return log I by the rule in the table above."""
    m = box.m
    law = box.law
    if m == 0:
        return log_generator(law, box.q, order)
    if m == 1:
        return _interval(box, order)
    if m > most_unseen(law):
        raise TooManyLimitsError(m, most_unseen(law))

    if m == 2:
        logs = log_rectangle_with_derivatives(box, order, log_box_density)
    elif law.consistent:
        logs = by_inclusion_exclusion(box, order)
    else:
        return box_by_quadrature(box, order, log_box_density)
    cancelled = np.flatnonzero(logs.error > _ACCEPTED_ERROR.get(m, np.inf))
    if cancelled.size:
        logs.fill(cancelled, box_by_quadrature(box.take(cancelled), order, log_box_density))
    return logs


def _interval(box: Box, order: int) -> Integral:
    """Return log I for one coordinate: in closed form for a normal or a t law, else numerically."""
    law = box.law
    if law.student_df is None:
        return interval_by_quadrature(box, order)
    # A t law whose df is estimated needs its derivatives in that, even where it is normal.
    if not len(law.working) and law.student_df == math.inf:
        return normal_interval(box, order)
    return student_interval(box, order)
