"""The cases of a fit as a weighted empirical distribution, to hold predictions against."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.sample import Sample
from bcell._estimation.problem import Problem
from bcell._typing import Array

#: More marks than this add nothing to a picture but time.
_MOST_COPIES = 100_000
#: Scores are computed to about this, so closer ones are taken as tied.
_TIED = 1e-10
#: A plotting position stays this far from 0 and 1, where its quantile would be infinite.
_LEAST_POSITION = 1e-15
#: The name of a range has from four digits up to 17, which tell any two floats apart.
_DIGITS = range(4, 18)


class CaseWeights(NamedTuple):
    """How much each row counts, both (n,)."""

    weights: Array  #: its whole weight: the sampling weight times the count
    counts: Array  #: the number of cases that it stands for, by `freq_weights`


def weights_of(problem: Problem) -> CaseWeights:
    """Return the weights and the counts of the fit's rows, which are 1 unless they were given."""
    ones = np.ones(len(problem.sample.endog))
    weights = ones if problem.weights is None else problem.weights
    counts = ones if problem.sample.freq_weights is None else problem.sample.freq_weights
    return CaseWeights(weights, counts)


def effective_size(weights: Array, counts: Array) -> float:
    """Return Kish's number of equally weighted cases that would be as informative.

    It is (sum w)**2 / sum w**2 over the cases. A row of c cases with the whole weight W adds
    c (W / c)**2 to the denominator.
    """
    return float(weights.sum() ** 2 / (weights**2 / counts).sum())


def plotting_positions(values: Array, weights: Array | None) -> Array:
    """Return the share of the weight below each value, with half of its own weight.

    Without weights that is (rank - 1/2) / n.
    """
    order = np.argsort(values, kind="stable")
    sorted_weights = np.ones(len(values)) if weights is None else weights[order]
    weight_below = np.cumsum(sorted_weights) - sorted_weights / 2
    positions = np.empty(len(values))
    positions[order] = weight_below / sorted_weights.sum()
    return np.clip(positions, _LEAST_POSITION, 1 - _LEAST_POSITION)


def tied_positions(scores: Array, weights: Array | None) -> Array:
    """Return `plotting_positions` in which tied scores count as one, as a counted row does."""
    order = np.argsort(scores)
    ordered = scores[order]
    starts_new_tie = ~np.isclose(ordered[1:], ordered[:-1], rtol=_TIED, atol=_TIED)
    tie_of_score = np.empty(len(scores), dtype=int)
    tie_of_score[order] = np.append(0, np.cumsum(starts_new_tie))
    tie_weights = np.bincount(tie_of_score, weights)
    tie_positions = plotting_positions(np.arange(len(tie_weights)), tie_weights)
    return np.asarray(tie_positions[tie_of_score])


def quantiles(values: Any, q: Any, counts: Array | None) -> Array:
    """Return ``numpy.quantile`` of the values, each repeated as often as its count says.

    Among N repeated values in order, counted from 0, the quantile stands at the rank q (N - 1),
    and is interpolated linearly between the whole ranks on either side.
    """
    values = np.asarray(values, dtype=float)
    if counts is None:
        return np.asarray(np.quantile(values, q))
    order = np.argsort(values)
    cumulative_counts = np.cumsum(counts[order])

    def value_at(whole_rank: Array) -> Array:
        position = np.searchsorted(cumulative_counts, whole_rank, side="right")
        return np.asarray(values[order[position]])

    rank = np.asarray(q) * (cumulative_counts[-1] - 1)
    below = value_at(np.floor(rank))
    above = value_at(np.ceil(rank))
    return np.asarray(below + (rank % 1) * (above - below))


def copies(counts: Array) -> tuple[Array, Array]:
    """Return a row's position once for each case that it stands for, and each copy's share of it.

    Counts that add up to more than can be drawn are scaled down, to no less than one copy.
    """
    thinning = min(1, _MOST_COPIES / max(counts.sum(), 1))
    n_copies = np.ceil(counts * thinning).astype(int)
    positions = np.repeat(np.arange(len(counts)), n_copies)
    shares = np.repeat(1 / n_copies, n_copies)
    return positions, shares


def groups_of(sample: Sample, by: Any) -> pd.Series:
    """Return a label for each row of a fit, from a column's name or from labels.

    Ordered categories keep their order.
    """
    labels = pd.Series(sample.align(by, "by"))
    table = sample.table
    source = table[by] if isinstance(by, str) and table is not None else by
    dtype = getattr(source, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return labels.astype(dtype)
    return labels.infer_objects()


def name_of_groups(by: Any) -> Any:
    """Return what a table or a plot calls the groups of the argument `by`."""
    if isinstance(by, str):
        return by
    return getattr(by, "name", None) or "group"


def holds_numbers(values: pd.Series) -> bool:
    """Tell whether the result of `groups_of` can be cut into ranges, as labels cannot."""
    return values.dtype.kind in "fiu"


def ranges_of(sample: Sample, by: Any, bins: int) -> dict[str, Array]:
    """Return the rows of each group by its name.

    Numbers with more than `bins` distinct values are cut into ranges at their quantiles.
    """
    labels = groups_of(sample, by)
    if not (holds_numbers(labels) and labels.nunique() > bins):
        groups, rows = _rows_by_value(labels)
        return dict(zip(map(str, groups), rows, strict=True))

    edges = quantiles(labels, np.arange(1, bins) / bins, sample.freq_weights)
    _, rows = _rows_by_value(np.searchsorted(edges, labels))
    for digits in _DIGITS:
        names = [_name_of_range(labels[positions], digits) for positions in rows]
        if len(set(names)) == len(names):
            break
    return dict(zip(names, rows, strict=True))


def _rows_by_value(values: Any) -> tuple[Any, list[Array]]:
    """Return the distinct values in order, and the positions at which each stands."""
    codes, distinct = pd.factorize(values, sort=True)
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    return distinct, np.split(order, ends[:-1])


def _name_of_range(values: pd.Series, digits: int) -> str:
    lowest = f"{values.min():.{digits}g}"
    highest = f"{values.max():.{digits}g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"
