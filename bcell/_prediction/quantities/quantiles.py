"""Quantiles of each response, marginal or given other responses. Their link is the log."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._distributions.rowwise.protocol import PredictiveLaw
from bcell._estimation.estimate import Estimate
from bcell._likelihood.parameters.layout import Layout
from bcell._prediction.extrapolation import JOINT, Needs, needs
from bcell._prediction.quantities.base import Quantity, proportional_to_nu
from bcell._prediction.query import Columns, Query
from bcell._typing import Array

#: The level of the median.
MEDIAN = 0.5


def checked_levels(q: Any, name: str = "q") -> Array:
    """Return the user's level of a quantile, or several levels, as a vector."""
    levels = np.atleast_1d(np.asarray(q))
    is_vector = levels.dtype.kind in "fiu" and levels.ndim == 1 and levels.size > 0
    if not is_vector or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"{name} must be one or more numbers strictly between 0 and 1, but is {q!r}. "
            f"The 90th centile is {name}=0.9."
        )
    return levels.astype(float)


@dataclass(frozen=True, eq=False)
class Quantile(Quantity):
    """Each response's marginal quantiles at the levels `q`."""

    q: Array  #: (levels,)

    option: ClassVar[str | None] = "q"
    takes_given = True
    in_units_of_response = True

    @classmethod
    def of(cls, layout: Layout, query: Query, option: Any = None) -> Quantile:
        """Return the quantiles at the levels `option`, or the median without any.

        They are conditional if the query has given responses.
        """
        q = checked_levels(MEDIAN if option is None else option)
        columns = Columns(query.labels, q if np.ndim(option) > 0 else None)
        links = [cls.link] * len(query.labels)
        if query.known is None:
            return Quantile(columns, links, q)
        return ConditionalQuantile(columns, links, q)

    @property
    def n_levels(self) -> int:
        return len(self.q)

    def linked(self, law: PredictiveLaw, query: Query, /) -> Array:
        return query.conditioned(law).log_quantiles(self.q, query.targets)

    def nearby(self, estimate: Estimate, query: Query, linked: Array) -> Callable[[RowLaws], Array]:
        """Return the quantiles to first order, where that is quicker than solving at each step."""
        return query.laws(estimate).nearby_log_quantiles(self.q, linked)

    def slopes_in_log_nu(self, query: Query) -> Mapping[int, Array]:
        return proportional_to_nu(query)


class Median(Quantile):
    """What ``which="median"`` asks for: a `Quantile` whose level the user does not give."""

    option = None


class ConditionalQuantile(Quantile):
    """The quantiles of the other responses, given what the query knows of some."""

    def needs(self, query: Query) -> Needs:
        """Add the correlations, and the law of each given response that tells something."""
        assert query.known is not None
        is_target = np.isin(np.arange(len(query.schema.labels)), query.targets)
        return needs(is_target | ~query.known.blank, JOINT) | needs(is_target, ["zero"])

    def nearby(self, estimate: Estimate, query: Query, linked: Array) -> Callable[[RowLaws], Array]:
        """Solve again at each step, since the shortcut is for marginal quantiles only."""
        return lambda law: self.linked(law, query)
