"""The covariates of some cases, as matrices."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from bcell._data.ranges import Extrapolation
from bcell._tables.numeric import Table
from bcell._tables.values import check_finite
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import listing, plural, show


@dataclass(frozen=True, eq=False)
class Rows:
    """Covariates of n rows.

    Attributes
    ----------
    designs : mapping
        The (n, k) matrices by predictor, as `predictors` describes.
    offset : ndarray or None
        (n, p), added to log μ.
    index : Index or None
        None when no pandas object went in.
    extrapolations : tuple of Extrapolation
        The rows that lie outside the range of some curve, if they have been looked for.
    """

    designs: ByPredictor[Array]
    offset: Array | None
    index: pd.Index | None
    extrapolations: tuple[Extrapolation, ...] = ()

    @property
    def exog(self) -> tuple[Array, ...]:
        """The matrix of log μ for each response."""
        return cast("tuple[Array, ...]", self.designs["mu"])

    def __len__(self) -> int:
        return len(self.exog[0])

    def map(self, function: Callable[[Array], Array], index: pd.Index | None = None) -> "Rows":
        """Apply a function to the offset and to each distinct matrix. ``index`` is the result's."""
        offset = None if self.offset is None else function(self.offset)
        return Rows(self.designs.map(function), offset, index)

    def take(self, positions: Array | Sequence[int] | slice) -> "Rows":
        """Some of the rows. Shared designs stay shared."""
        at = positions if isinstance(positions, slice) else np.asarray(positions)
        rows = self.map(lambda x: x[at], None if self.index is None else self.index[at])
        if not self.extrapolations:
            return rows
        return replace(rows, extrapolations=tuple(found.take(at) for found in self.extrapolations))

    @property
    def complete(self) -> Array:
        """Which rows have no NaN."""
        complete = np.ones(len(self), dtype=bool)
        for matrix in (*self.designs.distinct, self.offset):
            if matrix is not None:
                complete &= ~np.isnan(matrix).any(axis=1)
        return complete


def offset_matrix(table: Table, labels: Sequence[Hashable]) -> Array:
    """An offset as (n, p). Columns named after the responses are matched by name."""
    check_finite(table)
    p = len(labels)
    if table.labels is not None and set(labels) <= set(table.labels):
        return table.values[:, [table.labels.index(label) for label in labels]]
    if table.width == 1:
        if table.labels is not None and table.labels[0] in labels:
            raise ValueError(
                f"offset has a column for {show(table.labels[0])} alone. Give one for each of "
                f"{listing(labels)}, with 0 for no offset, or rename it to apply it to all."
            )
        return np.repeat(table.values, p, axis=1)
    if table.width != p:
        raise ValueError(
            f"offset has {table.width} columns for {plural(p, 'response')}. "
            "Pass one column for all responses, or one for each."
        )
    if any(
        own != label and own in labels
        for own, label in zip(table.labels or labels, labels, strict=True)
    ):
        raise ValueError(
            f"Only some columns of offset are named after responses. Name them {listing(labels)}."
        )
    return table.values
