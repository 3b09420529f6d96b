"""The columns of numbers that went into a sample, as the user gave them, for doubts to examine."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from bcell._data.incomplete.censoring import Reported
from bcell._data.sample import Sample
from bcell._formula.factors import Factor
from bcell._tables.numeric import as_numbers
from bcell._typing import Array
from bcell._util.messages import show

#: No code is anywhere near so large, and a larger offset could overflow.
_LARGEST_LOG = 100.0
#: These decimals hold a code such as 9.99, and drop the rounding error of a logarithm undone.
_EXPOSURE_DECIMALS = 6


class GivenColumn(NamedTuple):
    """A response, a numeric covariate or an offset, on the fitted rows."""

    title: str  #: its name in messages
    values: Array
    lowest: float
    highest: float
    #: The factors of the formulas that read it. There are none if it is fitted as it is.
    factors: tuple[Factor, ...] = ()
    label: Hashable = None  #: by which those factors find it


def _columns_of(matrix: Array, titles: Sequence[str]) -> Iterator[GivenColumn]:
    """Yield a column of the matrix for each title. Any further columns are left out."""
    # One pass over a matrix is several times as fast as a pass down each column.
    lowest = np.fmin.reduce(matrix).tolist()
    highest = np.fmax.reduce(matrix).tolist()
    for j, title in enumerate(titles):
        yield GivenColumn(title, matrix[:, j], lowest[j], highest[j])


def given_columns(sample: Sample, reported: Reported) -> list[GivenColumn]:
    """Return the responses, the formulas' variables, and the tables' columns, each title once."""
    by_title: dict[str, GivenColumn] = {}
    columns = chain(
        _responses(sample, reported), _variables(sample), _table_columns(sample), _offsets(sample)
    )
    for column in columns:
        by_title.setdefault(column.title, column)
    return list(by_title.values())


def _computed_responses(sample: Sample) -> dict[Hashable, Factor]:
    """Return by label the responses that are expressions, such as ``I(lead * 10)``."""
    pairs = zip(sample.schema.labels, sample.schema.left or (), strict=False)
    return {label: factor for label, factor in pairs if label not in factor.kinds}


def _responses(sample: Sample, reported: Reported) -> Iterator[GivenColumn]:
    """Yield the responses before censoring, with NaN where a cell is a limit or a range."""
    numbers = reported.table.values
    if sample.bounds is not None:
        is_limit = sample.bounds.censored & (numbers == sample.endog)
        numbers = np.where(is_limit, np.nan, numbers)
    computed = set(map(show, _computed_responses(sample)))
    for column in _columns_of(numbers, [show(label) for label in sample.schema.labels]):
        if column.title not in computed:
            yield column


def _variables(sample: Sample) -> Iterator[GivenColumn]:
    """Yield the numeric variables that the formulas read."""
    if sample.frame is None:
        return
    factors = [factor for design in sample.schema.designs.distinct for factor in design.factors]
    readers: dict[Hashable, list[Factor]] = {}
    for factor in (*factors, *_computed_responses(sample).values()):
        for label, kind in factor.kinds.items():
            if kind in ("float", "int") and label in sample.frame:
                readers.setdefault(label, []).append(factor)
    for label, its_factors in readers.items():
        values = as_numbers(sample.frame[label], show(label), None)
        (column,) = _columns_of(values[:, None], [show(label)])
        yield column._replace(factors=tuple(its_factors), label=label)


def _table_columns(sample: Sample) -> Iterator[GivenColumn]:
    """Yield the columns of the designs that were given as tables."""
    for design, matrix in sample.covariates.distinct:
        if design.formula is None and not design.intercept_only:
            yield from _columns_of(matrix, [show(name) for name in design.names])


def _offsets(sample: Sample) -> Iterator[GivenColumn]:
    """Yield the offset, or each response's if they differ, and then its exponential."""
    offset = sample.rows.offset
    if offset is None:
        return
    if (offset == offset[:, :1]).all():
        titles = ["The offset"]
    else:
        titles = [f"The offset of {show(label)}" for label in sample.schema.labels]
    yield from _columns_of(offset, titles)
    # An offset is mostly the logarithm of an exposure, which is where a code would have stood.
    exposures = np.exp(np.minimum(offset, _LARGEST_LOG)).round(_EXPOSURE_DECIMALS)
    yield from _columns_of(exposures, [f"{title}, before its logarithm," for title in titles])
