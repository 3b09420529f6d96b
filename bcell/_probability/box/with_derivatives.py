"""Which rule integrates a box."""

from __future__ import annotations

from functools import partial

import numpy as np

from bcell._probability.box.conditioning import conditioned
from bcell._probability.box.inclusion_exclusion import by_corners
from bcell._probability.box.interval import OPEN, integrated, normal, student
from bcell._probability.box.records import Box, Generator, Logs
from bcell._probability.box.rectangle import polygon
from bcell._probability.orthant.dispatch import MOST_EXACT
from bcell.families import Family, Normal, StudentT

#: Integrals can be nested up to this many coordinates. One more costs a second for each row.
_MOST_NESTED = 3
#: A signed sum with a larger error in its log, by its coordinates, is done again by nesting.
_CANCELLED = {2: 1e-8, 3: 1e-5}
#: The most numbers in the Hessians of the rows that are worked on at once.
_ENTRIES = 200_000
#: A row has about this many nodes for each coordinate that is integrated numerically.
_NODES = 100


def most_unseen(family: Family) -> int:
    """Return how many coordinates of a box may have limits."""
    return MOST_EXACT if family.consistent else _MOST_NESTED


def log_box_density(box: Box, generator: Generator, order: int) -> Logs:
    """Return the log density of the seen coordinates, times the chance of the box given those."""
    rows, m = box.lower.shape
    if not rows:
        return Logs.empty(0, box.size, order)
    if (block := max(_ENTRIES // max(box.size**2, _NODES * m), 1)) >= rows:
        with np.errstate(all="ignore"):
            rule = partial(_unseen, generator)
            return conditioned(box, order, rule) if box.seen.size else rule(box, order)
    out = Logs.empty(rows, box.size, order)
    for start in range(0, rows, block):
        own = slice(start, start + block)
        out.fill(own, log_box_density(box.take(own), generator, order))
    return out


def _unseen(generator: Generator, box: Box, order: int) -> Logs:
    """Return the logs for a box that has nothing seen."""
    count, m = box.lower.shape
    usable = (box.lower < box.upper).all(axis=1) & (box.held < OPEN**2)
    usable &= (np.abs(np.clip(0, box.lower, box.upper)) < OPEN).all(axis=1)
    # A coordinate without limits leaves a margin, which a scale mixture has in closed form.
    limited = (box.lower > -OPEN) | (box.upper < OPEN) | (not generator.family.consistent)
    if usable.all() and limited.all():
        return _limited(generator, box, order)
    out, (j, k) = Logs.empty(count, box.size, order), np.triu_indices(m, 1)
    for own in np.unique(limited[usable], axis=0):
        rows = np.flatnonzero(usable & (limited == own).all(axis=1))
        part = box.take(rows)
        corr = part.corr[:, own][:, :, own]
        part = part._replace(lower=part.lower[:, own], upper=part.upper[:, own], corr=corr)
        found = _limited(generator._replace(dim=generator.dim - int((~own).sum())), part, order)
        kept = np.flatnonzero(np.r_[own, own, own[j] & own[k], [True] * (1 + box.shapes.shape[1])])
        out.value[rows], out.error[rows] = found.value, found.error
        if order:
            out.gradient[rows[:, None], kept] = found.gradient
        if order == 2:
            out.hessian[np.ix_(rows, kept, kept)] = found.hessian
    return out


def _limited(generator: Generator, box: Box, order: int) -> Logs:
    count, m = box.lower.shape

    def rule(face: Box, order: int) -> Logs:
        return log_box_density(face, generator, order)

    if not generator.dim:
        return Logs.empty(count, box.size, order)._replace(value=np.zeros(count))
    if not m:
        return generator.logs(box.held, box.shapes, order)
    if m == 1:
        if isinstance(generator.family, Normal):
            return normal(box, generator, order)
        closed = isinstance(generator.family, StudentT)
        return (student if closed else integrated)(box, generator, order)
    if m > most_unseen(generator.family):
        raise ValueError(
            f"A case has {m} responses that are censored, missing or zero, and the "
            f"{generator.family.name} family allows {most_unseen(generator.family)}."
        )
    if m > 2 and not generator.family.consistent:
        return integrated(box, generator, order, rule)
    out = polygon(box, generator, order, rule) if m == 2 else by_corners(box, generator, order)
    if (rows := np.flatnonzero(out.error > _CANCELLED.get(m, np.inf))).size:
        out.fill(rows, integrated(box.take(rows), generator, order, rule))
    return out
