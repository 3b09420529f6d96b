"""Which rule integrates a box."""

from __future__ import annotations

import math

import numpy as np

from bcell._probability.box.conditioning import conditioned
from bcell._probability.box.inclusion_exclusion import by_corners
from bcell._probability.box.interval import OPEN, integrated, normal, student
from bcell._probability.box.records import Box, Logs, log_density
from bcell._probability.box.rectangle import polygon
from bcell._probability.orthant.dispatch import MOST_EXACT
from bcell.families import Family
from bcell.families._spherical import Spherical

#: Integrals can be nested up to this many coordinates. One more costs a second for each row.
_MOST_NESTED = 3
#: A signed sum with a larger error in its log, by its coordinates, is done again by nesting.
_CANCELLED = {2: 1e-8, 3: 1e-5}
#: The most numbers in the Hessians of the rows that are worked on at once.
_ENTRIES = 200_000
#: A row has about this many nodes for each coordinate that is integrated numerically.
_NODES = 100


class TooManyLimitsError(ValueError):
    """A box has limits in more coordinates than can be integrated for its law."""

    def __init__(self, count: int, most: int) -> None:
        super().__init__(f"A box has limits in {count} coordinates, and its law allows {most}.")
        self.count = count
        self.most = most


def most_unseen(law: Spherical | Family) -> int:
    """Return how many coordinates of a box may have limits."""
    return MOST_EXACT if law.consistent else _MOST_NESTED


def log_box_density(box: Box, order: int) -> Logs:
    """Return the log density of the seen coordinates, times the chance of the box given those."""
    rows, m = box.lower.shape
    if not rows:
        return Logs.empty(0, box.size, order)
    if (block := max(_ENTRIES // max(box.size**2, _NODES * m), 1)) >= rows:
        with np.errstate(all="ignore"):
            return conditioned(box, order, _unseen) if box.seen.size else _unseen(box, order)
    out = Logs.empty(rows, box.size, order)
    for start in range(0, rows, block):
        own = slice(start, start + block)
        out.fill(own, log_box_density(box.take(own), order))
    return out


def _unseen(box: Box, order: int) -> Logs:
    """Return the logs for a box that has nothing seen."""
    count, m = box.lower.shape
    usable = (box.lower < box.upper).all(axis=1) & (box.held < OPEN**2)
    usable &= (np.abs(np.clip(0, box.lower, box.upper)) < OPEN).all(axis=1)
    # A coordinate without limits leaves a margin, which a scale mixture has in closed form.
    limited = (box.lower > -OPEN) | (box.upper < OPEN) | (not box.law.consistent)
    if usable.all() and limited.all():
        return _limited(box, order)
    out, (j, k) = Logs.empty(count, box.size, order), np.triu_indices(m, 1)
    for own in np.unique(limited[usable], axis=0):
        rows = np.flatnonzero(usable & (limited == own).all(axis=1))
        part = box.take(rows)
        corr = part.corr[:, own][:, :, own]
        part = part._replace(lower=part.lower[:, own], upper=part.upper[:, own], corr=corr)
        dim = box.law.dim - int((~own).sum())
        if not dim:
            out.value[rows] = 0
            continue
        found = _limited(part._replace(law=part.law.marginal(dim)), order)
        kept = np.flatnonzero(np.r_[own, own, own[j] & own[k], [True] * (1 + len(box.law.working))])
        out.value[rows], out.error[rows] = found.value, found.error
        if order:
            out.gradient[rows[:, None], kept] = found.gradient
        if order == 2:
            out.hessian[np.ix_(rows, kept, kept)] = found.hessian
    return out


def _limited(box: Box, order: int) -> Logs:
    m, law, rule = box.lower.shape[1], box.law, log_box_density
    if not m:
        return log_density(law, box.held, order)
    if m == 1:
        if law.student_df is None:
            return integrated(box, order)
        if not len(law.working) and law.student_df == math.inf:
            return normal(box, order)
        return student(box, order)
    if m > most_unseen(law):
        raise TooManyLimitsError(m, most_unseen(law))
    if m > 2 and not box.law.consistent:
        return integrated(box, order, rule)
    out = polygon(box, order, rule) if m == 2 else by_corners(box, order)
    if (rows := np.flatnonzero(out.error > _CANCELLED.get(m, np.inf))).size:
        out.fill(rows, integrated(box.take(rows), order, rule))
    return out
