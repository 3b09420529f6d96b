"""The cases of a fit as an empirical law, to hold predictions against."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bcell._data.sample import Sample
from bcell._estimation.problem import Problem
from bcell._typing import Array

#: More marks than this add nothing to a picture but time.
_MOST_COPIES = 100_000
#: Scores are computed to about this, so closer ones are taken as tied.
_TIED = 1e-10


def weights_of(problem: Problem) -> tuple[Array, Array]:
    """Return each row's whole weight, and how many cases it stands for."""
    ones, counts = np.ones(len(problem.sample.endog)), problem.sample.freq_weights
    return ones if problem.weights is None else problem.weights, ones if counts is None else counts


def effective_size(weights: Array, counts: Array) -> float:
    """Return Kish's number of equally weighted cases that would be as informative."""
    return float(weights.sum() ** 2 / (weights**2 / counts).sum())


def plotting_positions(values: Array, weights: Array | None) -> Array:
    """Return the share of the weight below each value, its own counting half."""
    order = np.argsort(values, kind="stable")
    own = np.ones(len(values)) if weights is None else weights[order]
    positions = np.empty(len(values))
    positions[order] = (np.cumsum(own) - own / 2) / own.sum()
    return np.clip(positions, 1e-15, 1 - 1e-15)


def tied_positions(scores: Array, weights: Array | None) -> Array:
    """Return `plotting_positions` in which tied scores count as one, as a counted row does."""
    order = np.argsort(scores)
    apart = ~np.isclose(scores[order[1:]], scores[order[:-1]], rtol=_TIED, atol=_TIED)
    tie = np.empty(len(scores), dtype=int)
    tie[order] = np.append(0, np.cumsum(apart))
    totals = np.bincount(tie, weights)
    return np.asarray(plotting_positions(np.arange(len(totals)), totals)[tie])


def quantiles(values: Any, q: Any, counts: Array | None) -> Array:
    """Return ``numpy.quantile`` of the values, each repeated as often as its count says."""
    values = np.asarray(values, dtype=float)
    if counts is None:
        return np.asarray(np.quantile(values, q))
    order = np.argsort(values)
    ends = np.cumsum(counts[order])
    rank = np.asarray(q) * (ends[-1] - 1)
    low, high = (
        values[order[np.searchsorted(ends, whole(rank), side="right")]]
        for whole in (np.floor, np.ceil)
    )
    return np.asarray(low + (rank % 1) * (high - low))


def copies(counts: Array) -> tuple[Array, Array]:
    """Return a row's position once for each case that it stands for, and each copy's share of it.

    Counts that add up to more than can be drawn are scaled down, to no less than one copy.
    """
    number = np.ceil(counts * min(1, _MOST_COPIES / max(counts.sum(), 1))).astype(int)
    return np.repeat(np.arange(len(counts)), number), np.repeat(1 / number, number)


def groups_of(sample: Sample, by: Any) -> pd.Series:
    """Return a label for each row of a fit. Ordered categories keep their order."""
    labels = pd.Series(sample.align(by, "by"))
    table = sample.table
    dtype = getattr(table[by] if isinstance(by, str) and table is not None else by, "dtype", None)
    return (
        labels.astype(dtype) if isinstance(dtype, pd.CategoricalDtype) else labels.infer_objects()
    )


def holds_numbers(values: pd.Series) -> bool:
    """Tell whether the result of `groups_of` can be cut into ranges, as labels cannot."""
    return values.dtype.kind in "fiu"


def ranges_of(sample: Sample, by: Any, bins: int) -> dict[str, Array]:
    """Return the rows of each group by its name. Numbers are cut at their quantiles."""
    labels = groups_of(sample, by)
    cut = holds_numbers(labels) and labels.nunique() > bins
    edges = quantiles(labels, np.arange(1, bins) / bins, sample.freq_weights) if cut else None
    codes, groups = pd.factorize(
        labels if edges is None else np.searchsorted(edges, labels), sort=True
    )
    order = np.argsort(codes, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    if not cut:
        return dict(zip(map(str, groups), rows, strict=True))
    for digits in range(4, 18):
        ends = [[f"{x:.{digits}g}" for x in (labels[at].min(), labels[at].max())] for at in rows]
        if len(
            found := dict(zip((" to ".join(dict.fromkeys(e)) for e in ends), rows, strict=True))
        ) == len(rows):
            break
    return found
