"""The checked data of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.predictors import PREDICTORS, of_response
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._formula.columns.kinds import gaps_in
from bcell._formula.designs import Design, intercept_design
from bcell._tables.columns import without_expressions
from bcell._tables.numeric import column_of, foreign_values
from bcell._tables.spelling import warn_of_twins
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor
from bcell._util.messages import tally

_CROSS = "Choose one column, or cross several with data.groupby(columns).ngroup()."
#: A list of text that is this short names columns; it cannot be the labels of the rows.
_MOST_NAMES = 3


class Covariates(NamedTuple):
    """A design on the fitted rows."""

    design: Design
    matrix: Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Checked data of a fit.

    Attributes
    ----------
    schema : Schema
    endog : ndarray
        (n, p), our own copy. A cell without a value holds `Bounds.values`.
    rows : Rows
    freq_weights, weights : ndarray or None
        (n,), positive.
    kept : ndarray or None
        Positions of the rows used in the caller's table; None when all were.
    n_given : int
        Rows in the caller's table.
    frame : DataFrame or None
        With a formula, the used rows of the variables that it reads.
    given_index : Index or None
        The index of the caller's table.
    source : DataFrame or None
        With a formula, the caller's table, for `align`. Pickles and deep copies leave it out,
        since it has columns that the model never used.
    bounds, limits : Bounds or None
        What is known of each cell, and the range within which it would have been seen. None
        when every cell is a positive value.
    doubts : tuple of str
        The warnings about what may have been misread, which a fit repeats in its summary.
    """

    schema: Schema
    endog: Array
    rows: Rows
    freq_weights: Array | None
    weights: Array | None
    kept: Array | None
    n_given: int
    frame: pd.DataFrame | None
    given_index: pd.Index | None = None
    source: pd.DataFrame | None = field(default=None, repr=False)
    bounds: Bounds | None = None
    limits: Bounds | None = None
    doubts: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}

    @property
    def nobs(self) -> int:
        """The number of cases."""
        return len(self.endog) if self.freq_weights is None else int(self.freq_weights.sum())

    @property
    def cells(self) -> Bounds:
        """The `bounds`, even if every cell is a value."""
        return self.bounds or Bounds(self.endog, self.endog)

    @property
    def table(self) -> pd.DataFrame | None:
        """Where names of columns are found: the caller's table while it is held, or `frame`."""
        return self.frame if self.source is None else self.source

    def take(self, positions: Array | Sequence[int] | slice) -> "Sample":
        """Some of the rows, which may repeat. Nothing is checked."""
        at = np.arange(len(self.endog))[positions]
        return replace(
            self,
            endog=self.endog[at],
            rows=self.rows.take(at),
            freq_weights=None if self.freq_weights is None else self.freq_weights[at],
            weights=None if self.weights is None else self.weights[at],
            kept=at if self.kept is None else self.kept[at],
            frame=None if self.frame is None else self.frame.take(at),
            bounds=self.bounds and self.bounds.take(at),
            limits=self.limits and self.limits.take(at),
        )

    def response(self, k: int) -> "Sample":
        """The sample of the response at position ``k`` alone, on the same rows."""
        offset = None if self.rows.offset is None else self.rows.offset[:, [k]]
        return replace(
            self,
            schema=self.schema.response(k),
            endog=self.endog[:, [k]],
            rows=Rows(of_response(k, self.rows.designs), offset, self.rows.index),
            bounds=self.bounds and self.bounds.take(np.s_[:, [k]]),
            limits=self.limits and self.limits.take(np.s_[:, [k]]),
        )

    def without(self, *predictors: str) -> "Sample":
        """The same rows, with no covariates in these predictors. Mu cannot be among them."""
        random = tuple(own for own in self.schema.random if own.predictor not in predictors)
        designs = self.schema.designs.without(predictors)
        return replace(
            self,
            schema=replace(self.schema, designs=designs, random=random),
            rows=replace(self.rows, designs=self.rows.designs.without(predictors)),
        )

    def unpenalized(self) -> "Sample":
        """The same rows with only the columns that no penalty holds, for checks of the data."""
        if not self.schema.penalized:
            return self
        covariates = self.covariates
        unpenalized: dict[int | str, Covariates] = {}
        for position, (design, matrix) in enumerate(covariates.distinct):
            free_design = design.unpenalized()
            if free_design is not None:
                unpenalized[position] = Covariates(free_design, matrix[:, ~design.penalized])
        unpenalized["constant"] = Covariates(intercept_design(), np.ones((len(self.endog), 1)))
        keys: dict[str, Sequence[int | str | None]] = {
            "mu": [i if i in unpenalized else "constant" for i in covariates.positions["mu"]]
        }
        for predictor in PREDICTORS:
            keys[predictor] = covariates.positions[predictor]
        covariates = ByPredictor.from_keys(keys, unpenalized)
        schema = replace(self.schema, designs=covariates.map(lambda pair: pair.design), random=())
        rows = replace(self.rows, designs=covariates.map(lambda pair: pair.matrix))
        return replace(self, schema=schema, rows=rows)

    @property
    def covariates(self) -> ByPredictor[Covariates]:
        """Each design with its matrix. The schema and the rows list them in the same order."""
        designs = self.schema.designs
        pairs = zip(designs.distinct, self.rows.designs.distinct, strict=True)
        return ByPredictor(tuple(Covariates(*pair) for pair in pairs), designs.positions)

    def named(self, values: Any, name: str) -> Any:
        """The whole column of a formula's data that `values` names, or else `values`."""
        table = self.table
        values = without_expressions(values, table, name)
        if not isinstance(values, str):
            return values
        if table is None:
            raise ValueError(f"{name} is a name, but there is no table. Pass the values.")
        return column_of(table, values, "data")

    def align(self, values: Any, name: str, several: str = _CROSS) -> Array:
        """One value for each row used, such as cluster labels.

        ``values`` is a Series or DataFrame (matched by index), an array for all the caller's rows
        or for those used, or the name of a column of a formula's data. ``several`` is the advice to
        someone who passes more than one column.
        """
        aligned = self._match(self.named(values, name), name, several)
        gaps = gaps_in(aligned)
        if gaps.any():
            raise ValueError(
                f"{name} has {tally(gaps, self.rows.index, 'missing value{s}')}. "
                "Fill them, or fit without those rows."
            )
        if aligned.dtype.kind in "OU":
            warn_of_twins(pd.unique(aligned).tolist(), name, "groups")
        return aligned

    def _match(self, values: Any, name: str, several: str) -> Array:
        n, index, values = len(self.endog), self.rows.index, foreign_values(values)
        # NumPy would turn the NaN in a list of strings into the label "nan".
        mixed = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
        array = np.array(values, dtype=object if mixed else None, ndmin=1)
        if array.shape[1:] == (1,):
            array = array[:, 0]
        if array.ndim > 1:
            raise ValueError(
                f"{name} has shape {array.shape}, but takes one label a row. {several}"
            )
        if mixed and 1 < len(array) <= _MOST_NAMES < n:
            raise ValueError(f"{name} names several columns, but takes one label a row. {several}")
        given = len(array) == self.n_given
        if isinstance(values, pd.Series | pd.DataFrame) and index is not None:
            given = values.index.equals(self.given_index)
            if not given and not values.index.equals(index):
                return array[_positions(values.index, index, name)]
        if given:
            return array if self.kept is None else array[self.kept]
        if len(array) != n:
            used = "" if n == self.n_given else f", of which the fit uses {n}"
            raise ValueError(
                f"{name} has {len(array)} values but the data has {self.n_given} rows{used}. "
                "Pass one value per row."
            )
        return array


def _positions(own: pd.Index, index: pd.Index, name: str) -> Array:
    if not own.is_unique:
        raise ValueError(
            f"The index of {name} has duplicates and differs from the data's, so rows cannot be "
            "matched. Give it the data's index, or pass an array."
        )
    positions = own.get_indexer(index)
    if (absent := positions < 0).any():
        raise ValueError(
            f"The index of {name} lacks {tally(absent, index, 'row{s} of the fit')}. "
            "Give it the data's index, or pass an array."
        )
    return np.asarray(positions)
