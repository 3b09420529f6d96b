"""The data of a fit: its responses, covariates and weights, on the rows that it uses."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.alignment import RowOrigin, aligned_labels
from bcell._data.predictors import PREDICTORS, of_response
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._formula.designs import Design, intercept_design
from bcell._tables.columns import without_expressions
from bcell._tables.frames import column_of
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor

_ADVICE_TO_CROSS = "Choose one column, or cross several with data.groupby(columns).ngroup()."


class Covariates(NamedTuple):
    """A design's recipe, and its matrix on the fitted rows."""

    design: Design
    matrix: Array  #: (n, columns)

    @classmethod
    def intercept(cls, n: int) -> "Covariates":
        """Return the design of an intercept alone, on `n` rows."""
        return cls(intercept_design(), np.ones((n, 1)))


@dataclass(frozen=True, eq=False)
class Sample:
    """The data of a fit, with n rows and p responses. It shares no array with the caller.

    Attributes
    ----------
    schema : Schema
    endog : ndarray
        (n, p). A cell without a value holds `Bounds.values`: its limit, its midpoint, or NaN.
    rows : Rows
    freq_weights, weights : ndarray or None
        (n,), positive: how many cases each row stands for, and its sampling weight.
    kept : ndarray or None
        The positions of the rows in the caller's table; None if they are all of its rows.
    n_given : int
        The number of rows in the caller's table.
    frame : DataFrame or None
        With a formula, the variables that it reads, on the fitted rows.
    given_index : Index or None
        The index of the caller's table.
    source : DataFrame or None
        With a formula, the caller's table, for `align`. Pickles and deep copies leave it out,
        since it has columns that the model never used.
    bounds, limits : Bounds or None
        (n, p): what is known of each cell, and the limits of detection within which its value
        would have been reported. None if every cell is a positive value.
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
        """The number of cases, in which a row counts as often as its frequency weight says."""
        return len(self.endog) if self.freq_weights is None else int(self.freq_weights.sum())

    @property
    def cells(self) -> Bounds:
        """The `bounds`, even if every cell is a value."""
        return self.bounds or Bounds(self.endog, self.endog)

    @property
    def covariates(self) -> ByPredictor[Covariates]:
        """Each design with its matrix. The schema and the rows list them in the same order."""
        designs = self.schema.designs
        pairs = zip(designs.distinct, self.rows.designs.distinct, strict=True)
        return ByPredictor(tuple(Covariates(*pair) for pair in pairs), designs.positions)

    @property
    def table(self) -> pd.DataFrame | None:
        """Where names of columns are found: the caller's table while it is held, or `frame`."""
        return self.frame if self.source is None else self.source

    def take(self, positions: Array | Sequence[int] | slice) -> "Sample":
        """Return some of the rows, which may repeat. Nothing is checked."""
        chosen = np.arange(len(self.endog))[positions]
        return replace(
            self,
            endog=self.endog[chosen],
            rows=self.rows.take(chosen),
            freq_weights=None if self.freq_weights is None else self.freq_weights[chosen],
            weights=None if self.weights is None else self.weights[chosen],
            kept=chosen if self.kept is None else self.kept[chosen],
            frame=None if self.frame is None else self.frame.take(chosen),
            bounds=None if self.bounds is None else self.bounds.take(chosen),
            limits=None if self.limits is None else self.limits.take(chosen),
        )

    def response(self, k: int) -> "Sample":
        """Return the sample of the response at position `k` alone, on the same rows."""
        column = np.s_[:, [k]]
        offset = None if self.rows.offset is None else self.rows.offset[column]
        return replace(
            self,
            schema=self.schema.response(k),
            endog=self.endog[column],
            rows=Rows(of_response(k, self.rows.designs), offset, self.rows.index),
            bounds=None if self.bounds is None else self.bounds.take(column),
            limits=None if self.limits is None else self.limits.take(column),
        )

    def without(self, *predictors: str) -> "Sample":
        """Return the same rows with no covariates in these predictors. Mu cannot be among them."""
        random = tuple(term for term in self.schema.random if term.predictor not in predictors)
        schema = replace(
            self.schema, designs=self.schema.designs.without(predictors), random=random
        )
        rows = replace(self.rows, designs=self.rows.designs.without(predictors))
        return replace(self, schema=schema, rows=rows)

    def unpenalized(self) -> "Sample":
        """Return the same rows without random intercepts, and without the penalised columns.

        What is left is what the data alone must determine, so this is what the checks examine.
        """
        if not self.schema.penalized:
            return self
        covariates = self.covariates
        free: dict[Hashable, Covariates] = {"intercept": Covariates.intercept(len(self.endog))}
        for position, (design, matrix) in enumerate(covariates.distinct):
            free_design = design.unpenalized()
            if free_design is not None:
                free[position] = Covariates(free_design, matrix[:, ~design.penalized])
        # Mu alone cannot be without a design.
        keys: dict[str, Sequence[Hashable]] = {
            "mu": [i if i in free else "intercept" for i in covariates.positions["mu"]]
        }
        for predictor in PREDICTORS:
            keys[predictor] = covariates.positions[predictor]
        covariates = ByPredictor.from_keys(keys, free)
        schema = replace(self.schema, designs=covariates.map(lambda pair: pair.design), random=())
        rows = replace(self.rows, designs=covariates.map(lambda pair: pair.matrix))
        return replace(self, schema=schema, rows=rows)

    def named(self, values: Any, name: str) -> Any:
        """Return the whole column of a formula's data that `values` names, or else `values`."""
        table = self.table
        values = without_expressions(values, table, name)
        if not isinstance(values, str):
            return values
        if table is None:
            raise ValueError(f"{name} is a name, but there is no table. Pass the values.")
        return column_of(table, values, "data")

    def align(self, values: Any, name: str, several: str = _ADVICE_TO_CROSS) -> Array:
        """Return one label for each fitted row, such as its cluster.

        `values` is a Series or DataFrame (matched by index), an array for all the caller's rows or
        for the fitted ones, or the name of a column of a formula's data. `several` is the advice
        to someone who passes more than one column.
        """
        origin = RowOrigin(
            self.n_given, self.given_index, len(self.endog), self.rows.index, self.kept
        )
        return aligned_labels(self.named(values, name), name, origin, several)
