"""The rows that a question is about, their predictive laws, and the labels of the answer.

Throughout `_prediction`, n is the number of rows and p the number of responses.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.rowwise.protocol import PredictiveLaw
from bcell._estimation.estimate import Estimate, laws_of
from bcell._estimation.problem import Problem
from bcell._typing import Array
from bcell._util.bounds import Bounds


class Columns(NamedTuple):
    """The labels of an answer's columns."""

    #: The responses, shapes or pairs of responses.
    labels: Sequence[Hashable]
    #: The levels of quantiles, if the user gave a list of them. Each label has a column for each.
    levels: Array | None = None


@dataclass(frozen=True, eq=False)
class Query:
    """Rows of covariates, with anything else that a question says about each row."""

    schema: Schema
    rows: Rows
    #: The positions of the responses to condition on.
    given: tuple[int, ...] = ()
    #: (n, p): what is known of those responses. The cells of all others are missing.
    known: Bounds | None = None
    #: (n, p): the lower and upper thresholds of a probability, infinite where a side is open.
    thresholds: Bounds | None = None

    @classmethod
    def of_fit(cls, problem: Problem) -> Query:
        """Return the rows that the model was fitted to."""
        return cls(problem.schema, problem.sample.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def usable(self) -> Array:
        """Whether each row has all its covariates, (n,). The answer for any other row is NaN."""
        return self.rows.complete

    @cached_property
    def targets(self) -> list[int]:
        """The positions of the responses that the question is about: all that are not given."""
        return [k for k in range(len(self.schema.labels)) if k not in self.given]

    @property
    def labels(self) -> list[Hashable]:
        """The labels of the `targets`."""
        return [self.schema.labels[k] for k in self.targets]

    def take(self, positions: Array) -> Query:
        """Return the rows at these strictly increasing positions."""
        if len(positions) == len(self):
            return self
        return replace(
            self,
            rows=self.rows.take(positions),
            known=_rows_of(self.known, positions),
            thresholds=_rows_of(self.thresholds, positions),
        )

    def laws(self, estimate: Estimate) -> RowLaws:
        """Return each row's law given its covariates alone. All rows must be `usable`."""
        predictors = estimate.predictors(self.rows.designs)
        parameters = predictors(estimate.coefficients)
        return laws_of(estimate.layout, parameters, self.rows.offset)

    def conditioned(self, law: PredictiveLaw) -> PredictiveLaw:
        """Return the rows' laws conditional on the `given` responses, if there are any."""
        return law if self.known is None else law.given(self.known)

    @property
    def pandas(self) -> bool:
        """Whether pandas or a formula went in, so that the answer is labelled."""
        return self.schema.pandas or self.rows.index is not None

    def series(self, values: Array, name: str) -> Any:
        """Return one value a row as a Series, or as it is unless `pandas`."""
        if not self.pandas:
            return values
        return pd.Series(values, index=self.rows.index, name=name)

    def table(self, values: Array, columns: Columns | None = None) -> Any:
        """Return values as a DataFrame, or as a matrix unless `pandas`.

        `values` is (n, labels) or (n, labels, levels). By default the labels are the `targets`'.
        """
        matrix = values.reshape(len(values), math.prod(values.shape[1:]))
        if not self.pandas:
            return matrix
        labels, levels = columns or Columns(self.labels)
        header: Any = labels
        if levels is not None:
            pairs = [(label, q) for label in labels for q in levels.tolist()]
            header = pd.MultiIndex.from_tuples(pairs, names=["response", "q"])
        return pd.DataFrame(matrix, index=self.rows.index, columns=header)


def _rows_of(bounds: Bounds | None, positions: Array) -> Bounds | None:
    return None if bounds is None else bounds.take(positions)
