"""Predictions with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bcell._prediction.cases import Query
from bcell._typing import Array


class PredictionResults:
    """What ``get_prediction`` returns.

    The intervals are for the predicted quantity, such as a centile, not for a new case. They
    are formed on the log scale, so they are positive and reach further up than down.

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
        levels: Array | None,
        logs: Array,
        log_errors: Array,
        critical: Callable[[float], float],
    ) -> None:
        self._logs, self._log_errors, self._critical = logs, log_errors, critical
        self._query, self._levels = query, levels
        with np.errstate(over="ignore"):
            self._values = np.exp(logs)
        self.predicted = query.table(self._values.copy(), levels)
        self.se = query.table(self._values * log_errors, levels)

    def __repr__(self) -> str:
        rows, columns = self.predicted.shape
        return f"<PredictionResults: {rows} by {columns}; see summary_frame()>"

    def _limits(self, alpha: float) -> Array:
        reach = self._critical(alpha) * self._log_errors[..., None] * [-1, 1]
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(self._logs[..., None] + reach))

    def _frame(self, values: Array, names: list[str]) -> pd.DataFrame:
        """Lay out the last axis within each column of `predicted`."""
        keys: list[tuple[Any, ...]] = [(label,) for label in self._query.labels]
        titles: list[str | None] = ["response", None]
        if self._levels is not None:
            keys = [(*key, q) for key in keys for q in self._levels.tolist()]
            titles.insert(1, "q")
        columns: Any = names
        if len(keys) > 1 or self._levels is not None:
            columns = pd.MultiIndex.from_tuples(
                [(*key, name) for key in keys for name in names], names=titles
            )
        values = values.reshape(len(values), len(columns))
        return pd.DataFrame(values, index=self._query.rows.index, columns=columns)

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
        predicted = self._values[..., None]
        parts = [predicted, predicted * self._log_errors[..., None], self._limits(alpha)]
        names = ["predicted", "se", "ci_lower", "ci_upper"]
        return self._frame(np.concatenate(parts, axis=-1), names)
