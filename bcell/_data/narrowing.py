"""Narrow one curve's range to the stretches of its covariates in which its response was observed.

A case is *observed* here if it bounds the curve from both sides, as a value or a closed interval
does. Scattered gaps leave short runs of unobserved cases, which a curve bridges. A *systematic* run
means that the response was not measured there, or was always censored. If a share q of the cases is
unobserved, and those are scattered at random, m given cases are all unobserved with a probability
of about q^m. A run of m cases is systematic if that is below `_BY_CHANCE`.

Such a run at an end of the range moves that end inwards. One within the range is a *hole*.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bcell._data.ranges import UNLIMITED, Box, FittedRange, Interval
from bcell._formula.smooths import wrapped
from bcell._typing import Array

#: A run that is less likely than this is taken for a stretch in which the response was not
#: measured.
_BY_CHANCE = 1e-4
#: A chance run at one end stays within the range if it is shorter than this share of the rest.
_SHORT_END = 0.25
#: A curve bridges a stretch up to this share of its range, which is a few of its knots.
_BRIDGED = 0.15
#: A surface's range is cut into this many cells a side, so that two cells are about `_BRIDGED`.
_CELLS = 12


class CurveCases(NamedTuple):
    """The n rows that one curve applies to."""

    points: Array  #: (n, covariates), with one covariate for a curve and two for a surface
    observed: Array  #: (n,), a mask
    counts: Array  #: (n,), the frequency weights

    def is_systematic(self, run_length: Array) -> Array:
        """Tell whether runs of so many unobserved cases are too long for chance."""
        unobserved_share = np.average(~self.observed, weights=self.counts)
        return np.asarray(unobserved_share**run_length < _BY_CHANCE)


def narrowed(whole: FittedRange, cases: CurveCases) -> FittedRange:
    """Return the part of a curve's range that its cases determine."""
    if not cases.observed.any():
        everywhere = (UNLIMITED,) * len(whole.covariates)
        return whole._replace(holes=(everywhere,))
    if whole.cycle is not None:
        # A period that starts at an observed value has no hole across its ends.
        first = float(wrapped(cases.points[cases.observed], whole.cycle).min())
        cycle = (first, first + whole.cycle[1] - whole.cycle[0])
        return whole._replace(holes=_holes_of_curve(cases, cycle), cycle=cycle)
    limits = tuple(
        _limits(cases, axis, is_unlimited=ends == UNLIMITED)
        for axis, ends in enumerate(whole.limits)
    )
    if len(limits) == 1:
        return whole._replace(limits=limits, holes=_holes_of_curve(cases, None))
    return whole._replace(limits=limits, holes=_holes_of_surface(cases))


def _limits(cases: CurveCases, axis: int, is_unlimited: bool) -> Interval:
    """Return the range of one covariate.

    An end moves in to the outermost observed case if the unobserved ones beyond it reach far, or
    are a systematic run. Otherwise it is that of all the cases, or infinite if it `is_unlimited`.
    """
    x = cases.points[:, axis]
    lowest_observed = x[cases.observed].min()
    highest_observed = x[cases.observed].max()
    short = _SHORT_END * (highest_observed - lowest_observed)

    low = -np.inf if is_unlimited else x.min()
    n_below = cases.counts[x < lowest_observed].sum()
    if lowest_observed - x.min() > short or cases.is_systematic(n_below):
        low = lowest_observed

    high = np.inf if is_unlimited else x.max()
    n_above = cases.counts[x > highest_observed].sum()
    if x.max() - highest_observed > short or cases.is_systematic(n_above):
        high = highest_observed
    return float(low), float(high)


def _holes_of_curve(cases: CurveCases, cycle: Interval | None) -> tuple[Box, ...]:
    """Return the wide stretches between two observed values that hold a systematic run.

    The `cycle` of a cyclic curve starts, and so also ends, at an observed value.
    """
    x = cases.points[:, 0]
    if cycle is None:
        observed = np.unique(x[cases.observed])
    else:
        x = wrapped(x, cycle)
        observed = np.unique(np.append(x[cases.observed], cycle[1]))
    is_wide = np.diff(observed) > _BRIDGED * np.ptp(observed)
    holes: list[Box] = []
    for i in np.flatnonzero(is_wide):
        low = float(observed[i])
        high = float(observed[i + 1])
        n_between = cases.counts[(x > low) & (x < high)].sum()
        if cases.is_systematic(n_between):
            holes.append(((low, high),))
    return tuple(holes)


def _holes_of_surface(cases: CurveCases) -> tuple[Box, ...]:
    """Return the cells of a grid over the two covariates in which a surface rests on no data.

    A cell is unsupported if neither it nor any of its eight neighbours has an observed case.
    Unsupported cells that share a side form a patch, and the cases in a patch count as one run.
    """
    edges = [np.histogram_bin_edges(x, _CELLS) for x in cases.points.T]
    cases_in_cell, _ = np.histogramdd(cases.points, edges, weights=cases.counts)  # (cells, cells)
    observed_in_cell, _ = np.histogramdd(cases.points[cases.observed], edges)
    supported = ndimage.binary_dilation(observed_in_cell > 0, np.ones((3, 3)))
    patch_of_cell, n_patches = ndimage.label(~supported)  # 0 for the supported cells
    cases_in_patch = np.bincount(patch_of_cell.ravel(), cases_in_cell.ravel(), n_patches + 1)
    is_hole = ~supported & cases.is_systematic(cases_in_patch)[patch_of_cell]
    return tuple(
        (_widened_side(edges[0], i), _widened_side(edges[1], j)) for i, j in np.argwhere(is_hole)
    )


def _widened_side(edges: Array, cell: int) -> Interval:
    """Return the side of a cell, made wider by one floating-point number at each end.

    Holes are open boxes, so they must overlap for a value on an edge to lie in one.
    """
    return float(np.nextafter(edges[cell], -np.inf)), float(np.nextafter(edges[cell + 1], np.inf))
