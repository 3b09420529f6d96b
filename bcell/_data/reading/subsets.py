"""The rows that ``subset`` chooses from a formula's table, and per-row arguments on those rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.predictors import PREDICTORS
from bcell._tables.columns import column_names, expression_values, has_expression, named_table
from bcell._tables.numeric import Table, as_table, common_rows, foreign_values
from bcell._tables.sas import with_true_zeros
from bcell._typing import Array


class Subset(NamedTuple):
    """Some rows of the user's table."""

    data: pd.DataFrame  #: the whole table
    rows: Array | None  #: their positions in it; None if no subset was asked for
    index: pd.Index  #: their labels

    def frame(self) -> pd.DataFrame:
        """Return the table with these rows alone."""
        return self.data if self.rows is None else self.data.take(self.rows)

    def read_argument(self, value: Any, name: str) -> Table:
        """Return a per-row argument, or the columns that it names, on these rows.

        Its values may be given for all rows of the table, or for those of the subset alone.
        """
        if isinstance(value, Table):
            return value
        columns = column_names(value)
        if columns:
            return self._named_columns(columns, name)
        table = as_table(value, name)
        argument = (name, len(table), table.index)
        if self.rows is not None and len(table) == len(self.rows) != len(self.data):
            common_rows([("the subset", len(self.index), self.index), argument])
            return replace(table, index=self.index)
        common_rows([("data", len(self.data), self.data.index), argument])
        if self.rows is None:
            return replace(table, index=self.index)
        return table.take(self.rows, self.index)

    def _named_columns(self, columns: tuple[Any, ...], name: str) -> Table:
        formula_keyword = _formula_keyword(name)
        if formula_keyword is None:
            return named_table(self.frame(), columns, name, "data")
        if "~" in str(columns[0]) and columns[0] not in self.data.columns:
            raise ValueError(
                f"{name} takes a table or the names of columns. Pass the formula as "
                f"{formula_keyword}."
            )
        # Covariates keep their labels, by which new rows supply them.
        return replace(named_table(self.frame(), columns, name, "data"), labels=columns)


def _formula_keyword(name: str) -> str | None:
    """Return the keyword that takes as a formula what this argument takes as a table, if any."""
    for predictor in PREDICTORS.values():
        if name.startswith(predictor.table):
            return predictor.formula
    return None


def subset_of(data: pd.DataFrame, subset: Any) -> Subset:
    """Return the rows of ``data.loc[subset]``, where a 0 or 1 for each row is a boolean."""
    if subset is None:
        return Subset(data, None, data.index)
    if has_expression(subset):
        subset = expression_values(subset, data, "subset")
    elif callable(subset):
        subset = subset(with_true_zeros(data))
    subset = with_true_zeros(foreign_values(subset))

    values = np.asarray(subset)
    has_number_for_each_row = values.shape == (len(data),) and values.dtype.kind in "fiu"
    if has_number_for_each_row and np.isin(values, (0, 1)).all():
        # As labels these would be copies of two rows, which nobody means.
        subset = subset == 1 if isinstance(subset, pd.Series) else values == 1
    positions = pd.Series(np.arange(len(data)), data.index)
    try:
        rows = np.atleast_1d(positions.loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset does not select rows of data ({error}). Pass one boolean per row, or labels "
            "of its index."
        ) from error
    return Subset(data, rows, data.index[rows])
