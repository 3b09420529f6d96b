"""Spikes: where the law shrinks onto some of the cases, and the likelihood is unbounded.

Let the density of p responses fall as ``r**-(a + p)`` with the distance r from its centre; a is the
*tail index*. Let a share f of the cases lie in a plane of d dimensions, and the scale across that
plane be divided by a large c. In log density each case in the plane gains ``(p - d) log c``, and
each other case loses ``(a + d) log c``. So the likelihood has no bound once

    f > (a + d) / (a + p).

Tails that may be arbitrarily heavy therefore always have such a spike, even on a single case, which
is why every estimated shape has a limit.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._estimation.local import cusp
from bcell._estimation.run import Run
from bcell._likelihood.cases.cases import Cases
from bcell._likelihood.objective import Objective
from bcell._typing import Array

#: If the log density falls from its peak as a lower power of the squared distance, that cusp gains
#: several units of log-likelihood from one case at its centre.
_TOO_SHARP_POWER = 0.2
#: It gains at most about this much, so that is the lead that it needs for each coefficient of mu.
_GAIN_FROM_A_CASE = 8
#: The fewest cases that make a heap. Rounding alone ties pairs in most samples.
_LEAST_HEAP = 3
#: The relative rounding error of a shape that is at its limit.
_LIMIT_ERROR = 1e-12


def is_degenerate(run: Run) -> bool:
    """Tell whether a run ended on a spike, at a shape's limit on the way to one, or nowhere.

    Any other run is *regular*.
    """
    if run.status == "unbounded" or not math.isfinite(run.value):
        return True
    family = run.objective.layout.family
    # `family.values` has None for a shape that is estimated, and these its least value at x.
    least_values = run.objective.family(run.x).values
    for shape, given, least in zip(family.shapes, family.values, least_values, strict=True):
        # The shapes whose lower limit guards against spikes are those that reach the normal law.
        if given is not None or shape.normal_at is None:
            continue
        if (least or 0) < shape.limits[0] * (1 + _LIMIT_ERROR):
            return True
    return False


def is_too_sharp(run: Run) -> bool:
    """Tell whether a run has a cusp so sharp that it gains several units from a single case."""
    if not run.objective.layout.shapes:
        return False
    return cusp.least_power(run.objective, run.x) < _TOO_SHARP_POWER


def ranking_value(run: Run) -> float:
    """Return the value by which runs are ranked.

    It is the log-likelihood, less what too sharp a cusp can gain from the cases that it is centred
    on, of which there is one for each coefficient of mu.
    """
    if is_too_sharp(run):
        return run.value - _GAIN_FROM_A_CASE * sum(run.objective.layout.widths["mu"])
    return run.value


def heaps(values: Array, weights: Array | None, share: float) -> tuple[Array, Array]:
    """Return the values that several cases share, and their shares of the cases, the largest first.

    Together the (n,) `values` are this `share` of the cases.
    """
    if not len(values):
        return values, values
    ordered = np.sort(values)
    first_of_ties = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    if weights is None:
        total = len(values)
        sizes = np.diff(first_of_ties, append=total)
    else:
        total = weights.sum()
        sizes = np.add.reduceat(weights[np.argsort(values)], first_of_ties)
    large = np.flatnonzero(sizes >= _LEAST_HEAP)
    large = large[np.argsort(-sizes[large], kind="stable")]
    return ordered[first_of_ties[large]], sizes[large] / total * share


def ties_make_a_spike(objective: Objective) -> bool:
    """Tell whether tied values make the likelihood unbounded within the limits of the shapes.

    Cases that tie in one response lie in a plane with d = p - 1, and those that tie in all have
    d = 0.
    """
    layout = objective.layout
    cases = objective.cases
    p = layout.p
    heaviest = layout.family_with([shape.limits[0] for shape in layout.shapes])
    tail_index = heaviest.law(p).tail.index
    if tail_index == math.inf or not cases.has_constant.all():
        return False

    def is_spike(shares: Array, d: int) -> bool:
        return bool(shares.max(initial=0) > (tail_index + d) / (tail_index + p))

    for k in range(p):
        _, shares = heaps(*cases.observed(k))
        if is_spike(shares, d=p - 1):
            return True
    if p == 1:
        return False
    _, shares = heaps(_codes_of_whole_cases(cases), cases.weights, 1.0)
    return is_spike(shares, d=0)


def _codes_of_whole_cases(cases: Cases) -> Array:
    """Return (n,) numbers that are equal only for cases that tie in every response.

    An incomplete case gets NaN, which ties with nothing.
    """
    irrational_weights = np.sqrt(np.pi + np.arange(len(cases.log_y)))
    # A matrix product could round equal cases differently.
    codes = (irrational_weights[:, None] * cases.log_y).sum(axis=0)
    if cases.complete is not None:
        codes = np.where(cases.complete, codes, np.nan)
    return np.asarray(codes)
