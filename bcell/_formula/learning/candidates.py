"""The rows that a fit may use, before its factors have been evaluated."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bcell._formula.columns.rows import Variables, gaps_in, take_rows
from bcell._formula.evaluation.expressions import Expression
from bcell._tables.numeric import Table
from bcell._tables.values import WEIGHTS, check_selection, gaps_of
from bcell._typing import Array


@dataclass(frozen=True, eq=False)
class Candidates:
    """All the rows of the table, or of its subset. A mask has one boolean for each."""

    variables: Variables
    index: pd.Index
    absent: Mapping[Hashable, Array]  #: by variable, the mask of the rows that lack it
    #: The title of each column of the other per-row arguments, with the mask of rows that lack it.
    other_gaps: list[tuple[str, Array]]
    weights: list[Table]  #: those that were given, of either kind
    counts: Array | None  #: the ``freq_weights``
    complete: Array  #: the mask of the rows that have weight, and lack nothing that is required
    missing: str  #: the user's choice of what to do about missing values

    def __len__(self) -> int:
        return len(self.index)

    def take(self, labels: Iterable[Hashable], rows: Array) -> dict[Hashable, Any]:
        """Return some rows of some variables."""
        index = self.index[rows]
        return {label: take_rows(self.variables[label], rows, index) for label in labels}


def any_of(masks: Iterable[Array], n: int) -> Array:
    """Return the mask of those of `n` rows that are in any of the masks."""
    union = np.zeros(n, dtype=bool)
    for mask in masks:
        union |= mask
    return union


def weightless(weights: Iterable[Table]) -> list[Array]:
    """Return for each kind of weights the mask of the rows in which it is 0."""
    return [table.values[:, 0] == 0 for table in weights]


def candidate_rows(
    expressions: Sequence[Expression],
    variables: Variables,
    index: pd.Index,
    extras: Mapping[str, Table],
    missing: str,
) -> Candidates:
    """Find the gaps in the variables, and in the `extras`: the other per-row arguments, by name."""
    weights = [extras[name] for name in WEIGHTS if name in extras]
    check_selection(len(index), weights, missing)
    absent = {label: gaps_in(value) for label, value in variables.items()}
    other_gaps = list(gaps_of(extras.values()))
    required = {label for expression in expressions for label in expression.required}
    excluded = [absent[label] for label in required]
    excluded += [gap for _, gap in other_gaps]
    excluded += weightless(weights)
    return Candidates(
        variables=variables,
        index=index,
        absent=absent,
        other_gaps=other_gaps,
        weights=weights,
        counts=extras["freq_weights"].values[:, 0] if "freq_weights" in extras else None,
        complete=~any_of(excluded, len(index)),
        missing=missing,
    )
