"""The interface of a predicted quantity: a function of each row's law, with its gradient.

Values have the shape (n, columns, levels). A column is a response, a shape or a pair of responses.
The last axis holds the levels of a quantile, and has length 1 for every other quantity.

A value is called *linked* on the scale of its column's link, such as the log of a centile, and
*natural* on the scale that the user sees. Gradients are those of the linked value.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate
from bcell._likelihood.parameters.layout import Layout
from bcell._likelihood.parameters.predictors import Predictors
from bcell._prediction.extrapolation import EVERY_CELL, MARGINAL, Needs, needs
from bcell._prediction.quantities.differences import Differences, Gradient
from bcell._prediction.quantities.links import LOG, InverseLink
from bcell._prediction.query import Columns, Query
from bcell._typing import Array
from bcell._util import options


@dataclass(frozen=True, eq=False)
class Quantity(ABC):
    """A feature of each row's law. A subclass must give `linked`, and may override the rest."""

    columns: Columns
    links: Sequence[InverseLink]  #: one for each of the columns' labels

    #: The link that `of` gives every column.
    link: ClassVar[InverseLink] = LOG
    #: The keyword of ``predict`` that the quantity takes, if any: "q" or "trim".
    option: ClassVar[str | None] = None
    #: Whether it can be asked for given other responses.
    takes_given: ClassVar[bool] = False
    #: Whether it is on the scale of a response, and so is pulled towards 0 by a mass of zeros.
    in_units_of_response: ClassVar[bool] = False
    #: Whether it stays smooth as the centre of the transformed response passes through the wall,
    #: which is the end of the Box-Cox transformation's range. The law itself does.
    defined_beyond_wall: ClassVar[bool] = True

    @classmethod
    def of(cls, layout: Layout, query: Query, option: Any = None) -> Quantity:
        """Return the quantity for a model and a question. `option` is that keyword's value."""
        return cls(Columns(query.labels), [cls.link] * len(query.labels))

    @property
    def n_levels(self) -> int:
        """The length of the values' last axis."""
        return 1

    def needs(self, query: Query) -> Needs:
        """Return the predictors that the value depends on, for the warning of extrapolation."""
        return needs(EVERY_CELL, MARGINAL)

    # The value

    @abstractmethod
    def linked(self, law: RowLaws, query: Query, /) -> Array:
        """Return the linked values of these rows' laws, (n, columns, levels).

        A subclass that needs no more than a `PredictiveLaw` says so in its signature.
        """

    def at(self, estimate: Estimate, query: Query) -> Array:
        """Return the linked values at an estimate, with NaN in the rows that lack a covariate."""
        (linked,) = self.at_each([estimate], query)
        return linked

    def at_each(self, estimates: Iterable[Estimate], query: Query) -> Iterator[Array]:
        """Yield the values `at` each of several estimates, such as a bootstrap's."""
        usable = np.flatnonzero(query.usable)
        usable_query = query.take(usable)
        for estimate in estimates:
            linked = self._all_nan(query)
            if usable.size:
                linked[usable] = self.linked(usable_query.laws(estimate), usable_query)
            yield linked

    def _all_nan(self, query: Query) -> Array:
        """Return an array for the values, unless it would be unreasonably large."""
        shape = (len(query), len(self.links), self.n_levels)
        options.VALUES.check(math.prod(shape), "exog, with q,")
        return np.full(shape, np.nan)

    def natural(self, linked: Array) -> Array:
        """Invert the links. `linked` may have any shape, with the columns on its second axis."""
        values = np.empty(linked.shape)
        with np.errstate(over="ignore"):
            for column, link in enumerate(self.links):
                values[:, column] = link.value(linked[:, column])
        return values

    def natural_slopes(self, values: Array) -> Array:
        """Return the derivative of `natural` at the points where it has these values."""
        slopes = np.empty(values.shape)
        for column, link in enumerate(self.links):
            slopes[:, column] = link.slope(values[:, column])
        return slopes

    # The gradient

    def gradient(
        self, estimate: Estimate, predictors: Predictors, query: Query, linked: Array
    ) -> Gradient:
        """Return the derivatives of the `linked` values in each row's linear predictors.

        All rows of the query must be usable, and `predictors` must be theirs. By default the
        derivatives are finite differences, which `nearby` and `slopes_in_log_nu` can shorten.
        """
        differences = Differences(
            self.nearby(estimate, query, linked),
            linked,
            estimate,
            predictors,
            query.rows.offset,
            slopes_in_log_nu=self.slopes_in_log_nu(query),
            defined_beyond_wall=self.defined_beyond_wall,
        )
        return differences.gradient()

    def nearby(self, estimate: Estimate, query: Query, linked: Array) -> Callable[[RowLaws], Array]:
        """Return the function to difference, which must agree with `linked` to first order."""
        return lambda law: self.linked(law, query)

    def slopes_in_log_nu(self, query: Query) -> Mapping[int, Array]:
        """Return the derivatives in log nu, the linear predictor of mu, that have a closed form.

        The keys are positions of responses, and the values broadcast to (n, columns, levels).
        """
        return {}

    def is_certain(self, linked: Array) -> Array:
        """Tell which values lie at an end of their range, and so have a standard error of 0.

        A centile of exactly 0, for one, stays so under any small change in the estimates.
        """
        if self.in_units_of_response:
            return np.asarray(linked == -np.inf)
        return np.zeros(linked.shape, dtype=bool)


def proportional_to_nu(query: Query) -> dict[int, Array]:
    """Return `slopes_in_log_nu` for the log of a quantity that is a multiple of its response's nu.

    Nu is a scale parameter of its response. So the slope is 1 in that response's column, and 0 in
    the others. That does not hold for the nu of a given response, which is left out.
    """
    return {k: np.equal(query.targets, k)[:, None] for k in query.targets}
