"""The mean of each response, whole or trimmed. Its link is the log.

Many Box-Cox laws have no mean. It is then given as infinite, with a warning that says why.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcell._distributions.moments.advice import warn_no_mean
from bcell._distributions.moments.trims import Trim, checked_trim
from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate
from bcell._likelihood.parameters.layout import Layout
from bcell._prediction.quantities.base import Quantity, proportional_to_nu
from bcell._prediction.query import Columns, Query
from bcell._typing import Array
from bcell._util.messages import show
from bcell._util.progress import each


@dataclass(frozen=True, eq=False)
class Mean(Quantity):
    """Each response's mean between its quantiles at the two levels of `trim`."""

    trim: Trim

    option = "trim"
    in_units_of_response = True

    @classmethod
    def of(cls, layout: Layout, query: Query, option: Any = None) -> Mean:
        return cls(Columns(query.labels), [cls.link] * len(query.labels), checked_trim(option))

    def linked(self, law: RowLaws, query: Query, /) -> Array:
        log_means, _ = self._log_means(law)
        return log_means

    def slopes_in_log_nu(self, query: Query) -> Mapping[int, Array]:
        return proportional_to_nu(query)

    def at_each(self, estimates: Iterable[Estimate], query: Query) -> Iterator[Array]:
        """Yield the log means, and explain each response's infinite mean when it first occurs."""
        usable = np.flatnonzero(query.usable)
        explained: set[int] = set()
        for estimate in estimates:
            linked = self._all_nan(query)
            reasons: dict[int, str] = {}
            if usable.size:
                linked[usable], reasons = self._log_means(query.take(usable).laws(estimate))
            unexplained = [k for k in reasons if k not in explained]
            explained.update(unexplained)
            labels = self.columns.labels
            warn_no_mean({show(labels[k]): reasons[k] for k in unexplained}, self.trim)
            yield linked

    def _log_means(self, law: RowLaws) -> tuple[Array, dict[int, str]]:
        """Return the log means, (n, p, 1), and by response the reason for any infinite ones."""
        responses = range(len(self.links))
        by_response = each(lambda k: law.log_means(k, self.trim), responses, "means")
        log_means = np.column_stack([logs for logs, _ in by_response])
        reasons = {}
        for k, (logs, reason) in enumerate(by_response):
            if reason and np.isposinf(logs).any():
                reasons[k] = reason
        return log_means[..., None], reasons
