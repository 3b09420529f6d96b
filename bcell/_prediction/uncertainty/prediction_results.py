"""The object that holds predictions with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bcell._prediction.query import Columns, Query
from bcell._typing import Array

#: The columns that a summary has for each prediction.
SUMMARY = ["predicted", "se", "ci_lower", "ci_upper"]


class PredictionResults:
    """What ``get_prediction`` returns.

    The intervals are for the predicted quantity, such as a centile, not for a new case. They
    are formed on the log scale, so they are positive and reach further up than down; those of
    lambda, a share and a correlation on the scales of their own links. With ``s`` or ``re``
    in the model, a centile's interval also reaches further away from the median than towards it.

    Attributes
    ----------
    predicted, se : DataFrame or ndarray
        The predictions, as ``predict`` gives them, and their standard errors.

    Examples
    --------
    >>> from bcell import BoxCoxElliptical, datasets
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> list(res.get_prediction({"age": [30, 60]}).summary_frame())
    ['predicted', 'se', 'ci_lower', 'ci_upper']
    """

    def __init__(
        self,
        query: Query,
        columns: Columns,
        values: Array,
        errors: Array,
        limits: Callable[[float], Array],
    ) -> None:
        """Hold `values` and their standard `errors`, both (n, labels, levels).

        `limits` takes alpha to the ends of the intervals, (n, labels, levels, 2). All three are
        on the natural scale.
        """
        self._query = query
        self._columns = columns
        self._values = values
        self._errors = errors
        self._limits = limits
        # The user may write into these without changing the summary.
        self.predicted = query.table(values.copy(), columns)
        self.se = query.table(errors.copy(), columns)

    @property
    def predicted_mean(self) -> Any:
        """statsmodels' name for `predicted`. It is a mean only with ``which="mean"``."""
        return self.predicted

    @property
    def se_mean(self) -> Any:
        """statsmodels' name for `se`."""
        return self.se

    @classmethod
    def side_by_side(
        cls, parts: Sequence[PredictionResults], labels: list[Hashable]
    ) -> PredictionResults:
        """Join the columns of predictions for the same rows and levels, under new labels."""

        def limits(alpha: float) -> Array:
            return np.hstack([part._limits(alpha) for part in parts])

        columns = Columns(labels, parts[0]._columns.levels)
        values = np.hstack([part._values for part in parts])
        errors = np.hstack([part._errors for part in parts])
        return cls(parts[0]._query, columns, values, errors, limits)

    def __repr__(self) -> str:
        rows, columns = self.predicted.shape
        return f"<PredictionResults: {rows} by {columns}; see summary_frame()>"

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the intervals: columns "lower" and "upper" for each column of `predicted`.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level.
        """
        frame = self._frame(self._limits(alpha), ["lower", "upper"])
        return frame if self._query.pandas else frame.to_numpy(copy=True)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return "predicted", "se", "ci_lower" and "ci_upper" for each column of `predicted`.

        With several responses or quantiles, those are the outer levels of the columns.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level.
        """
        parts = [self._values[..., None], self._errors[..., None], self._limits(alpha)]
        return self._frame(np.concatenate(parts, axis=-1), SUMMARY)

    def _frame(self, values: Array, names: list[str]) -> pd.DataFrame:
        """Lay out (n, labels, levels, names) values, with the names innermost in the columns."""
        labels, levels = self._columns
        header: Any
        if levels is not None:
            keys = product(labels, levels.tolist(), names)
            header = pd.MultiIndex.from_tuples(list(keys), names=["response", "q", None])
        elif len(labels) > 1:
            header = pd.MultiIndex.from_tuples(
                list(product(labels, names)), names=["response", None]
            )
        else:
            header = names
        matrix = values.reshape(len(values), len(header))
        return pd.DataFrame(matrix, index=self._query.rows.index, columns=header)
