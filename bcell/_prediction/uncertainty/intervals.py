"""Predictions with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bcell._distributions.rowwise.zeros import HurdleLaws
from bcell._estimation.estimate import Estimate
from bcell._estimation.fit import Fit
from bcell._prediction.quantities.base import Quantity, read_request
from bcell._prediction.query import Query
from bcell._prediction.uncertainty.delta_method import errors_and_contrasts, standard_errors
from bcell._typing import Array

SUMMARY = ["predicted", "se", "ci_lower", "ci_upper"]
#: A centile's distance from the median may be mere rounding below this many standard errors.
_AT_MEDIAN = 1e-6
#: The ends of some intervals on the scale of their link, on a new last axis, by critical value.
Reach = Callable[[float], Array]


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
        quantity: Quantity,
        query: Query,
        linked: Array,
        errors: Array,
        limits: Callable[[float], Array],
    ) -> None:
        """`limits` gives the ends of the intervals on a new last axis, at a given alpha."""
        self._query, self._quantity, self._limits = query, quantity, limits
        self._linked, self._values, self._errors = linked, quantity.natural(linked), errors
        self.predicted = query.table(self._values.copy(), quantity.levels, quantity.labels)
        self.se = query.table(errors.copy(), quantity.levels, quantity.labels)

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
        """Join the columns of predictions for the same rows."""
        links = [link for part in parts for link in part._quantity.links]
        return cls(
            replace(parts[0]._quantity, labels=labels, links=links),
            parts[0]._query,
            np.hstack([part._linked for part in parts]),
            np.hstack([part._errors for part in parts]),
            lambda alpha: np.hstack([part._limits(alpha) for part in parts]),
        )

    def __repr__(self) -> str:
        rows, columns = self.predicted.shape
        return f"<PredictionResults: {rows} by {columns}; see summary_frame()>"

    def _frame(self, values: Array, names: list[str]) -> pd.DataFrame:
        """Lay out the last axis within each column of `predicted`."""
        keys: list[tuple[Any, ...]] = [(label,) for label in self._quantity.labels]
        titles: list[str | None] = ["response", None]
        if self._quantity.levels is not None:
            keys = [(*key, q) for key in keys for q in self._quantity.levels.tolist()]
            titles.insert(1, "q")
        columns: Any = names
        if len(keys) > 1 or self._quantity.levels is not None:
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
        parts = [self._values[..., None], self._errors[..., None], self._limits(alpha)]
        return self._frame(np.concatenate(parts, axis=-1), SUMMARY)


def get_prediction(
    fit: Fit, exog: Any, which: str, keywords: Mapping[str, Any]
) -> PredictionResults:
    """Return predictions with intervals from their standard errors on the link's scale."""
    quantity, query = read_request(fit.problem, exog, which, keywords)
    estimate = fit.estimate
    reach: Reach | None
    if estimate.smoothing and not estimate.layout.hurdles and (quantity.q != 0.5).any():
        linked, errors, reach = _from_median(quantity, estimate, query)
    else:
        linked = quantity.at(estimate, query)
        errors = standard_errors(quantity, estimate, query, linked)
        reach = _beside_zeros(quantity, estimate, query, linked)

    natural, zero = quantity.natural(linked, derivative=True) * errors, linked == -np.inf
    if quantity.which in ("quantile", "mean", "zero"):
        # A prediction of exactly 0 stays so under any small change in the estimates.
        natural, errors = np.where(zero, 0, natural), np.where(zero, 0, errors)

    def limits(alpha: float) -> Array:
        if reach is None:
            return wald_limits(fit, quantity, linked, errors, alpha)
        return quantity.natural(reach(fit.critical(alpha)))

    return PredictionResults(quantity, query, linked, natural, limits)


def wald_limits(fit: Fit, quantity: Quantity, linked: Array, errors: Array, alpha: float) -> Array:
    """Return the ends, on a new last axis, of intervals that are symmetric on the link's scale."""
    return quantity.natural(linked[..., None] + fit.critical(alpha) * errors[..., None] * [-1, 1])


def _from_median(
    quantity: Quantity, estimate: Estimate, query: Query
) -> tuple[Array, Array, Reach]:
    """Return log centiles, their standard errors, and the ends of intervals that allow for skew.

    A curve of the scale rests on few cases at each age, and where it comes out too low, so do both
    a centile's distance from the median and its standard error. So the error is taken to grow with
    that distance, by the distance's share of the variance, and the interval is symmetric on the
    scale that makes it constant.
    """
    outer = quantity.q != 0.5
    both = replace(quantity, q=np.append(0.5, quantity.q[outer]))
    values = both.at(estimate, query)
    found = errors_and_contrasts(both, estimate, query, values, contrasted=True)
    places = np.where(outer, np.cumsum(outer), 0)  # of the levels asked for, in `both`
    linked = values[..., places]
    errors, of_distance = (own[..., places] for own in found)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = linked - values[..., :1]
        growth = (of_distance / errors) ** 2 / distance
    growth = np.where((np.abs(distance) > _AT_MEDIAN * errors) & np.isfinite(growth), growth, 0)

    def ends(critical: float) -> Array:
        margin = critical * errors[..., None] * [-1, 1]
        return np.asarray(linked[..., None] + margin * special.exprel(growth[..., None] * margin))

    return linked, errors, ends


def _beside_zeros(
    quantity: Quantity, estimate: Estimate, query: Query, linked: Array
) -> Reach | None:
    """Return the ends of the intervals of what can be 0 in a zero model.

    A quantile leaves 0 abruptly as the share of zeros falls below its level, which no derivative
    shows. So it is found again at each end of that share's own interval, and this change is added
    in squares to the margin of error from the other parameters.
    """
    layout = estimate.layout
    if not layout.hurdles or quantity.which not in ("quantile", "mean"):
        return None
    root, at = estimate.root.copy(), np.flatnonzero(query.usable)
    root[layout.index["zero"]] = 0
    others = standard_errors(quantity, replace(estimate, root=root), query, linked)
    zero = replace(quantity, which="zero", q=np.ones(1), labels=list(query.schema.labels))
    plain = Query(query.schema, query.rows)
    odds = zero.at(estimate, plain)
    spread = np.where(odds == -np.inf, 0, standard_errors(zero, estimate, plain, odds))[at]

    def ends(critical: float) -> Array:
        part, out = query.take(at), np.full((*linked.shape, 2), np.nan)
        for end, sign in enumerate((-1, 1) if at.size else ()):
            laws = cast("HurdleLaws", part.laws(estimate))
            shifted = replace(laws, zero=laws.zero - sign * critical * spread[:, :, 0])
            here, there = linked[at], quantity.linked(shifted, part)
            with np.errstate(invalid="ignore"):
                both = here + sign * np.hypot(there - here, critical * others[at])
            out[at, ..., end] = np.where(here == -np.inf, there, both)
        return out

    return ends
