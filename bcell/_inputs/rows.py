"""The covariates of some cases, as matrices."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bcell._inputs.checks import check_finite
from bcell._inputs.messages import listing, plural, show
from bcell._inputs.tables import Table
from bcell._typing import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """Covariates of n rows.

    Attributes
    ----------
    exog : tuple of ndarray
        One (n, k) matrix per response; the same object where responses share a design.
    exog_dispersion : ndarray or None
        (n, d), without a constant column, for all responses.
    offset : ndarray or None
        (n, p), added to log μ.
    index : Index or None
        None when no pandas object went in.
    """

    exog: tuple[Array, ...]
    exog_dispersion: Array | None
    offset: Array | None
    index: pd.Index | None

    def __len__(self) -> int:
        return len(self.exog[0])

    def take(self, positions: Array | Sequence[int] | slice) -> "Rows":
        """Some of the rows. Shared designs stay shared."""
        at = positions if isinstance(positions, slice) else np.asarray(positions)
        taken = {key: x[at] for key, x in {id(x): x for x in self.exog}.items()}
        return Rows(
            tuple(taken[id(x)] for x in self.exog),
            None if self.exog_dispersion is None else self.exog_dispersion[at],
            None if self.offset is None else self.offset[at],
            None if self.index is None else self.index[at],
        )

    @property
    def complete(self) -> Array:
        """Which rows have no NaN."""
        complete = np.ones(len(self), dtype=bool)
        for x in {id(x): x for x in (*self.exog, self.exog_dispersion, self.offset)}.values():
            if x is not None:
                complete &= ~np.isnan(x).any(axis=1)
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


def check_shared(arguments: Mapping[str, Any], labels: Sequence[Hashable]) -> None:
    """Refuse a dict by response where all responses share the argument.

    It would be read as a table of columns, and so fit another model than the one meant.
    """
    for name in ("exog_dispersion", "freq_weights", "weights"):
        value = arguments[name]
        keys = [key for key in value if key in labels] if isinstance(value, Mapping) else []
        if keys and len(labels) > 1:
            raise ValueError(
                f"{name} is a dict with the key {show(keys[0])}, but it applies to all responses "
                "alike. Pass the values themselves, as a Series, a DataFrame or an array."
            )
