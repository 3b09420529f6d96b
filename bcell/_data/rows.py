"""The covariates of some cases, as design matrices. The cases may be the fit's own, or new."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from bcell._data.ranges import Extrapolation
from bcell._typing import Array
from bcell._util.by_predictor import ByPredictor


@dataclass(frozen=True, eq=False)
class Rows:
    """The covariates of n rows, for a model of p responses.

    Attributes
    ----------
    designs : ByPredictor of ndarray
        The design matrices, each (n, columns), with the keys that `predictors` describes.
    offset : ndarray or None
        (n, p), added to log mu.
    index : Index or None
        The labels of the rows. None if no pandas object went in.
    extrapolations : tuple of Extrapolation
        The rows that lie outside the range of some curve, if they have been looked for.
    """

    designs: ByPredictor[Array]
    offset: Array | None
    index: pd.Index | None
    extrapolations: tuple[Extrapolation, ...] = ()

    @property
    def exog(self) -> tuple[Array, ...]:
        """The design matrix of log mu for each response."""
        return cast("tuple[Array, ...]", self.designs["mu"])

    def __len__(self) -> int:
        return len(self.designs.distinct[0])

    def map(self, function: Callable[[Array], Array], index: pd.Index | None = None) -> "Rows":
        """Apply a function to the offset and to each distinct matrix. `index` labels the result."""
        offset = None if self.offset is None else function(self.offset)
        return Rows(self.designs.map(function), offset, index)

    def take(self, positions: Array | Sequence[int] | slice) -> "Rows":
        """Return some of the rows. Shared designs stay shared."""
        chosen = positions if isinstance(positions, slice) else np.asarray(positions)
        index = None if self.index is None else self.index[chosen]
        rows = self.map(lambda matrix: matrix[chosen], index)
        if not self.extrapolations:
            return rows
        extrapolations = tuple(outside.take(chosen) for outside in self.extrapolations)
        return replace(rows, extrapolations=extrapolations)

    @property
    def complete(self) -> Array:
        """Which rows have no NaN."""
        complete = np.ones(len(self), dtype=bool)
        for matrix in (*self.designs.distinct, self.offset):
            if matrix is not None:
                complete &= ~np.isnan(matrix).any(axis=1)
        return complete
