"""Find the rows that inform each parameter, and the ranges of the covariates that those cover.

A missing cell says nothing about its response, and a zero informs only the zero model. A censored
cell informs the curves, and so has a say in their knots. But it bounds them from one side only, so
a stretch in which every cell is censored is no part of the fitted range.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from bcell._data.ranges import (
    MOST_LEVELS,
    UNLIMITED,
    Extrapolation,
    FittedRange,
    Interval,
    codes_key,
    extrapolations,
    wrapped,
)
from bcell._data.sample import Sample
from bcell._formula.designs import Design, evaluate_complete
from bcell._tables.numeric import as_numbers
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import show

#: Scattered gaps leave short runs of cases without a value. A run is taken for a stretch in which
#: the response was not measured if it is less likely than this.
_BY_CHANCE = 1e-4
#: A chance run at one end stays within the range if it is shorter than this share of the rest.
_SHORT_END = 0.25
#: A curve bridges a stretch up to this share of its range, which is a few of its knots.
_BRIDGED = 0.15
#: A surface's range is cut into this many cells a side, so that two cells are about `_BRIDGED`.
_CELLS = 12


def informing_rows(cells: Bounds, predictor: str, entry: int) -> Array:
    """Tell which rows have a say in the coefficients of one of a predictor's designs."""
    if predictor == "zero":
        return ~cells.missing[:, entry]
    positive = ~cells.blank
    if predictor == "shape":
        return np.asarray(positive.any(axis=1))
    if predictor == "correlation":
        return np.asarray(positive.sum(axis=1) >= 2)
    return positive[:, entry]


def _determining_rows(cells: Bounds, predictor: str, responses: tuple[int, ...]) -> Array:
    """Tell which rows bound a parameter of these responses from both sides."""
    if predictor == "zero":
        return ~cells.missing[:, responses[0]]
    pinned = cells.seen | cells.closed
    if predictor == "shape":
        return np.asarray(pinned.any(axis=1))
    return np.asarray(pinned[:, responses].all(axis=1))


class _Cases(NamedTuple):
    """The cases that one curve applies to."""

    points: Array  #: (n, covariates)
    seen: Array  #: which of them determine the curve
    counts: Array

    def is_systematic(self, unseen: Array) -> Array:
        """Tell whether so many cases in a row without a value are too many for chance."""
        share = np.average(~self.seen, weights=self.counts)
        return np.asarray(share**unseen < _BY_CHANCE)


def _limits(cases: _Cases, axis: int, widest: Interval | None) -> Interval:
    """Return one covariate's range. An end that the cases cover is the `widest`, or the table's."""
    x = cases.points[:, axis]
    seen_ends = (x[cases.seen].min(), x[cases.seen].max())
    table_ends = (x.min(), x.max())
    short = _SHORT_END * (seen_ends[1] - seen_ends[0])
    limits = list(widest or table_ends)
    for side, further in enumerate([x < seen_ends[0], x > seen_ends[1]]):
        far = abs(table_ends[side] - seen_ends[side]) > short
        if far or cases.is_systematic(cases.counts[further].sum()):
            limits[side] = seen_ends[side]
    return float(limits[0]), float(limits[1])


def _holes_of_curve(cases: _Cases, cycle: Interval | None) -> list[tuple[Interval, ...]]:
    """Return the wide stretches between two seen values in which many cases have none."""
    x = cases.points[:, 0]
    values = x[cases.seen]
    if cycle is not None:
        x = wrapped(x, cycle)
        values = np.append(x[cases.seen], cycle[1])
    values = np.unique(values)
    holes: list[tuple[Interval, ...]] = []
    for at in np.flatnonzero(np.diff(values) > _BRIDGED * np.ptp(values)):
        low, high = values[at : at + 2].tolist()
        if cases.is_systematic(cases.counts[(x > low) & (x < high)].sum()):
            holes.append(((low, high),))
    return holes


def _holes_of_surface(cases: _Cases) -> list[tuple[Interval, ...]]:
    """Return the cells of a grid that lie in a patch of many cases, and next to no seen one."""
    edges = [np.histogram_bin_edges(x, _CELLS) for x in cases.points.T]
    every = np.histogramdd(cases.points, edges, weights=cases.counts)[0]
    seen = np.histogramdd(cases.points[cases.seen], edges)[0] > 0
    remote = ~ndimage.binary_dilation(seen, np.ones((3, 3)))
    patches, count = ndimage.label(remote)
    unseen = np.bincount(patches.ravel(), every.ravel(), count + 1)  # cases in each patch
    holes: list[tuple[Interval, ...]] = []
    for cell in np.argwhere(remote & cases.is_systematic(unseen)[patches]):
        ends = (axis[at : at + 2] for axis, at in zip(edges, cell, strict=True))
        # The boxes are open, so they must overlap for a value on an edge to lie in one.
        widened = (np.nextafter(pair, UNLIMITED).tolist() for pair in ends)
        holes.append(tuple((low, high) for low, high in widened))
    return holes


def _narrowed(whole: FittedRange, cases: _Cases) -> FittedRange:
    """Return the part of a curve's range that its cases determine."""
    if not cases.seen.any():
        return whole._replace(holes=((UNLIMITED,) * len(whole.covariates),))
    if whole.cycle is not None:
        first = float(wrapped(cases.points[cases.seen], whole.cycle).min())
        cycle = (first, first + whole.cycle[1] - whole.cycle[0])
        return whole._replace(holes=tuple(_holes_of_curve(cases, cycle)), cycle=cycle)
    limits = tuple(
        _limits(cases, axis, ends if ends == UNLIMITED else None)
        for axis, ends in enumerate(whole.limits)
    )
    holes = _holes_of_curve(cases, None) if len(limits) == 1 else _holes_of_surface(cases)
    return whole._replace(limits=limits, holes=tuple(holes))


def _basis_ranges(
    design: Design, predictor: str, responses: tuple[int, ...]
) -> Iterator[FittedRange]:
    """Yield an unlimited range for each variable that has several unpenalised columns.

    That is so in ``bs``, ``cr``, ``poly`` and ``x + I(x**2)``. In an interaction with a categorical
    factor each level has a curve, and so a range, of its own.
    """
    factors = {factor.name: factor for factor in design.factors}
    terms = [[factors[name] for name, _ in block.parts] for block in design.blocks]
    numeric = {factor for term in terms for factor in term if factor.levels is None}
    widths: Counter[Hashable] = Counter()
    for factor in numeric:
        numbers = (label for label, kind in factor.kinds.items() if kind in ("float", "int"))
        widths.update(dict.fromkeys(numbers, factor.width))
    curves: dict[tuple[Hashable, tuple[str, int] | None], None] = {}
    for term in terms:
        levels: list[tuple[str, int] | None] = [
            (factor.name, code)
            for factor in term
            if factor.levels is not None and len(factor.levels) <= MOST_LEVELS
            for code in range(len(factor.levels))
        ]
        curved = (x for factor in term if factor in numeric for x in factor.kinds if widths[x] > 1)
        for label in curved:
            curves |= dict.fromkeys((label, level) for level in levels or [None])
    for label, level in curves:
        yield FittedRange(predictor, responses, (label,), level, (UNLIMITED,))


def _numbers(frame: pd.DataFrame | None, keys: Iterable[Hashable]) -> dict[Hashable, Array]:
    """Return those of the columns that the frame has."""
    if frame is None:
        return {}
    return {key: as_numbers(frame[key], show(key), None) for key in keys if key in frame.columns}


def own_extrapolations(sample: Sample) -> tuple[Extrapolation, ...]:
    """Return the rows of the fit that lie where some curve's response was never seen."""
    ranges = sample.schema.narrowed or ()
    keys = {key for fitted in ranges for key in fitted.columns}
    return tuple(extrapolations(ranges, _numbers(sample.frame, keys)))


def _columns_of(
    sample: Sample, ranges: Iterable[FittedRange], factor_values: Mapping[str, Array]
) -> dict[Hashable, Array]:
    """Return what these ranges are compared with, as far as it is known for the fitted rows."""
    keys = dict.fromkeys(key for fitted in ranges for key in fitted.columns)
    columns = _numbers(sample.frame, keys)
    for name, values in factor_values.items():
        # A categorical factor has one code a row, and a numeric one has columns.
        if values.ndim == 1 and codes_key(name) in keys:
            columns[codes_key(name)] = values
        elif name in keys:
            columns[name] = values[:, 0]
    return columns


def with_ranges(sample: Sample, factor_values: Mapping[str, Array] | None = None) -> Sample:
    """Return the sample with each curve's range narrowed to where its response was seen.

    The frame gains the `factor_values` that the ranges are compared with, so that the fit's own
    rows can be checked without running the formula again.
    """
    schema, cells, frame = sample.schema, sample.bounds, sample.frame
    if cells is None or frame is None:
        return sample
    ranges = schema.knot_ranges()
    for predictor, responses, design in schema.regressions():
        ranges += _basis_ranges(design, predictor, responses)
    if not ranges:
        return replace(sample, schema=replace(schema, narrowed=None))
    columns = _columns_of(sample, ranges, factor_values or {})
    counts = np.ones(len(frame)) if sample.freq_weights is None else sample.freq_weights
    found = []
    for whole in ranges:
        if not all(key in columns for key in whole.columns):
            found.append(whole)
            continue
        points, applies = whole.locate(columns)
        rows = applies & ~np.isnan(points).any(axis=1)
        seen = _determining_rows(cells, whole.predictor, whole.responses)[rows]
        cases = _Cases(points[rows], seen, counts[rows])
        found.append(whole if seen.all() else _narrowed(whole, cases))
    frame = frame.copy(deep=False)
    for key, column in columns.items():
        if key not in frame.columns:
            frame[key] = column
    return replace(sample, schema=replace(schema, narrowed=tuple(found)), frame=frame)


def beyond_other_folds(sample: Sample, folds: Array) -> Array:
    """Tell which rows lie where the other folds' responses do not determine some curve."""
    beyond = np.zeros(len(folds), dtype=bool)
    if sample.frame is None:
        return beyond
    designs = sample.schema.designs.distinct
    # A factor whose values depend on other rows cannot be evaluated again.
    factors = [f for design in designs for f in design.factors if f.code is not None]
    rows, factor_values = evaluate_complete(factors, sample.frame, "data")
    if len(rows) < len(folds):
        factor_values = {}
    cells = sample.bounds or Bounds.of(sample.endog)
    for fold in np.unique(folds):
        held_out = (folds == fold)[:, None]
        hidden = Bounds(np.where(held_out, 0, cells.lower), np.where(held_out, np.inf, cells.upper))
        training = with_ranges(replace(sample, bounds=hidden), factor_values)
        for found in own_extrapolations(training):
            scored = _determining_rows(cells, found.fitted.predictor, found.fitted.responses)
            beyond |= found.rows & scored & held_out[:, 0]
    return beyond
