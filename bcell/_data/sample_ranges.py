"""The fitted ranges of all the curves of a sample in which some responses are incomplete.

A curve is a smooth, or a variable that an unpenalised basis expands. With complete data the range
of a smooth lies between its outer knots, and a basis has none. Otherwise `narrowing` cuts each down
to where its response was observed.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bcell._data.informative_rows import determining_rows
from bcell._data.narrowing import CurveCases, narrowed
from bcell._data.ranges import (
    UNLIMITED,
    Extrapolation,
    FittedRange,
    Level,
    codes_key,
    extrapolations,
)
from bcell._data.sample import Sample
from bcell._data.schema import Schema
from bcell._formula.designs import Design, evaluate_complete
from bcell._formula.factors import Factor
from bcell._formula.smooths import MOST_LEVELS
from bcell._tables.numeric import as_numbers
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.messages import show


def with_ranges(sample: Sample, factor_values: Mapping[str, Array] | None = None) -> Sample:
    """Return the sample with each curve's range narrowed to where its response was observed.

    `factor_values` are the values of the formulas' factors on the fitted rows. The sample's frame
    gains those that the ranges are compared with, so that the fit's own rows can be checked
    without running the formula again.
    """
    schema = sample.schema
    if sample.bounds is None or sample.frame is None:
        return sample
    whole_ranges = _whole_ranges(schema)
    if not whole_ranges:
        return replace(sample, schema=replace(schema, narrowed=None))

    columns = _columns_for_ranges(whole_ranges, sample.frame, factor_values or {})
    counts = np.ones(len(sample.frame)) if sample.freq_weights is None else sample.freq_weights
    ranges = tuple(_range_of_curve(whole, columns, sample.bounds, counts) for whole in whole_ranges)
    frame = sample.frame.copy(deep=False)
    for key, column in columns.items():
        if key not in frame.columns:
            frame[key] = column
    return replace(sample, schema=replace(schema, narrowed=ranges), frame=frame)


def _whole_ranges(schema: Schema) -> list[FittedRange]:
    """Return the range of each curve before it is narrowed. That of a basis is unlimited."""
    ranges = schema.knot_ranges()
    for predictor, responses, design in schema.regressions():
        for label, level in _basis_curves(design):
            ranges.append(FittedRange(predictor, responses, (label,), level, (UNLIMITED,)))
    return ranges


def _range_of_curve(
    whole: FittedRange, columns: Mapping[Hashable, Array], cells: Bounds, counts: Array
) -> FittedRange:
    """Narrow one curve's range. It stays whole if all its cases are observed, or are unknown."""
    if not all(key in columns for key in whole.columns):
        return whole
    points, applies = whole.locate(columns)
    rows = applies & ~np.isnan(points).any(axis=1)
    observed = determining_rows(cells, whole.predictor, whole.responses)[rows]
    if observed.all():
        return whole
    return narrowed(whole, CurveCases(points[rows], observed, counts[rows]))


def _basis_curves(design: Design) -> list[tuple[Hashable, Level | None]]:
    """Return the variable and the level of each curve that has several unpenalised columns.

    That is so in ``bs``, ``cr``, ``poly`` and ``x + I(x**2)``. In an interaction with a categorical
    factor each level has a curve of its own.
    """
    by_name = {factor.name: factor for factor in design.factors}
    terms = [[by_name[name] for name, _ in block.parts] for block in design.blocks]
    numeric_factors = {factor for term in terms for factor in term if factor.levels is None}
    n_columns: Counter[Hashable] = Counter()
    for factor in numeric_factors:
        for label, kind in factor.kinds.items():
            if kind in ("float", "int"):
                n_columns[label] += factor.width

    curves: list[tuple[Hashable, Level | None]] = []
    for term in terms:
        levels: Sequence[Level | None] = list(_levels_in(term)) or [None]
        labels = [label for factor in term if factor in numeric_factors for label in factor.kinds]
        for label in labels:
            if n_columns[label] > 1:
                curves += [(label, level) for level in levels]
    return list(dict.fromkeys(curves))


def _levels_in(term: Iterable[Factor]) -> Iterator[Level]:
    """Yield the levels of those factors of a term that have few enough for a curve each."""
    for factor in term:
        if factor.levels is not None and len(factor.levels) <= MOST_LEVELS:
            for code in range(len(factor.levels)):
                yield factor.name, code


def _columns_for_ranges(
    ranges: Iterable[FittedRange], frame: pd.DataFrame, factor_values: Mapping[str, Array]
) -> dict[Hashable, Array]:
    """Return the columns that these ranges are compared with, as far as they are known."""
    keys = dict.fromkeys(key for fitted in ranges for key in fitted.columns)
    columns = {key: as_numbers(frame[key], show(key), None) for key in keys if key in frame.columns}
    for name, values in factor_values.items():
        # A categorical factor has one code a row, and a numeric one has columns.
        if values.ndim == 1 and codes_key(name) in keys:
            columns[codes_key(name)] = values
        elif name in keys:
            columns[name] = values[:, 0]
    return columns


def extrapolations_in_sample(sample: Sample) -> tuple[Extrapolation, ...]:
    """Return the rows of the fit that lie where some curve's response was never observed."""
    ranges = sample.schema.narrowed
    if not ranges or sample.frame is None:
        return ()
    return tuple(extrapolations(ranges, _columns_for_ranges(ranges, sample.frame, {})))


def beyond_other_folds(sample: Sample, folds: Array) -> Array:
    """Tell which rows lie where the other folds' responses do not determine some curve.

    `folds` has each row's fold in a cross-validation. A row counts only for the curves that its own
    response would determine.
    """
    beyond = np.zeros(len(folds), dtype=bool)
    if sample.frame is None or not _whole_ranges(sample.schema):
        return beyond
    factors = [factor for design in sample.schema.designs.distinct for factor in design.factors]
    # A factor whose values depend on other rows cannot be evaluated again.
    repeatable = [factor for factor in factors if factor.code is not None]
    complete, factor_values = evaluate_complete(repeatable, sample.frame, "data")
    if len(complete) < len(folds):
        factor_values = {}

    cells = sample.bounds or Bounds.of(sample.endog)
    for fold in np.unique(folds):
        held_out = folds == fold
        # The fold's responses count as missing, so that its rows stay in the sample to be located.
        without_fold = Bounds(
            np.where(held_out[:, None], 0, cells.lower),
            np.where(held_out[:, None], np.inf, cells.upper),
        )
        training = with_ranges(replace(sample, bounds=without_fold), factor_values)
        for outside in extrapolations_in_sample(training):
            determines = determining_rows(cells, outside.fitted.predictor, outside.fitted.responses)
            beyond |= outside.rows & determines & held_out
    return beyond
