"""Match labels that are given after a model was made, such as clusters, to its fitted rows.

The fit may have left out rows of the caller's table. So an array may have a value for each row of
that table, or for each fitted row. A pandas object is matched by its index.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._formula.columns.rows import gaps_in
from bcell._tables.frames import foreign_values
from bcell._tables.spelling import warn_of_twins
from bcell._typing import Array
from bcell._util.messages import tally

#: A list of text that is this short names columns; it cannot be the labels of the rows.
_MOST_NAMES = 3


class RowOrigin(NamedTuple):
    """Which rows of the caller's table were fitted."""

    n_given: int
    given_index: pd.Index | None
    n_fitted: int
    fitted_index: pd.Index | None
    kept: Array | None  #: the positions of the fitted rows in the table; None for all


def aligned_labels(values: Any, name: str, origin: RowOrigin, if_several: str) -> Array:
    """Return one label for each fitted row, and refuse a missing one.

    `name` is the argument's in messages. `if_several` is the advice to someone who passes more
    than one column.
    """
    values = foreign_values(values)
    labels = _one_column(values, name, origin.n_fitted, if_several)
    labels = _on_fitted_rows(labels, values, name, origin)
    gaps = gaps_in(labels)
    if gaps.any():
        raise ValueError(
            f"{name} has {tally(gaps, origin.fitted_index, 'missing value{s}')}. "
            "Fill them, or fit without those rows."
        )
    if labels.dtype.kind in "OU":
        warn_of_twins(pd.unique(labels).tolist(), name, "groups")
    return labels


def _one_column(values: Any, name: str, n_fitted: int, if_several: str) -> Array:
    """Return the values as a vector, and refuse several columns or several names of columns."""
    has_text = isinstance(values, list | tuple) and any(isinstance(value, str) for value in values)
    # NumPy would turn the NaN in a list of strings into the label "nan".
    labels = np.array(values, dtype=object if has_text else None, ndmin=1)
    if labels.shape[1:] == (1,):
        labels = labels[:, 0]
    if labels.ndim > 1:
        raise ValueError(
            f"{name} has shape {labels.shape}, but takes one label a row. {if_several}"
        )
    if has_text and 1 < len(labels) <= _MOST_NAMES < n_fitted:
        raise ValueError(f"{name} names several columns, but takes one label a row. {if_several}")
    return labels


def _on_fitted_rows(labels: Array, values: Any, name: str, origin: RowOrigin) -> Array:
    """Select the fitted rows of `labels`, which is the argument `values` as a vector."""
    if isinstance(values, pd.Series | pd.DataFrame) and origin.fitted_index is not None:
        is_whole_table = values.index.equals(origin.given_index)
        if not is_whole_table and not values.index.equals(origin.fitted_index):
            return labels[_positions_in(values.index, origin.fitted_index, name)]
    else:
        is_whole_table = len(labels) == origin.n_given
    if is_whole_table:
        return labels if origin.kept is None else labels[origin.kept]
    if len(labels) != origin.n_fitted:
        used = ""
        if origin.n_fitted != origin.n_given:
            used = f", of which the fit uses {origin.n_fitted}"
        raise ValueError(
            f"{name} has {len(labels)} values but the data has {origin.n_given} rows{used}. "
            "Pass one value per row."
        )
    return labels


def _positions_in(index: pd.Index, fitted_index: pd.Index, name: str) -> Array:
    """Return where each fitted row stands in the index of the argument `name`."""
    if not index.is_unique:
        raise ValueError(
            f"The index of {name} has duplicates and differs from the data's, so rows cannot be "
            "matched. Give it the data's index, or pass an array."
        )
    positions = index.get_indexer(fitted_index)
    absent = positions < 0
    if absent.any():
        raise ValueError(
            f"The index of {name} lacks {tally(absent, fitted_index, 'row{s} of the fit')}. "
            "Give it the data's index, or pass an array."
        )
    return np.asarray(positions)
