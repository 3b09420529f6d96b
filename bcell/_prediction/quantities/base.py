"""What can be predicted, on the scale on which its intervals are symmetric."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from bcell._data.predictors import ROW_KEYWORDS
from bcell._distributions.moments.means import WHOLE, Trim, checked_trim, warn_no_mean
from bcell._distributions.rowwise.conditional import Given
from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.estimate import Estimate
from bcell._estimation.problem import Problem
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._likelihood.parameters.predictors import Predictors
from bcell._prediction.query import Query, read_query
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.messages import show
from bcell._util.progress import each

#: The values of `which` that are proportional to each response's mu, and those free of it.
WITH_MU, PARAMETERS = (
    ("median", "quantile", "mu", "mean"),
    ("scale", "lmbda", "shape", "correlation", "zero"),
)
#: For each link, its inverse and that one's derivative as a function of its value.
_INVERSES: dict[str, tuple[Any, Any]] = {
    "log": (np.exp, np.abs),
    "identity": (np.array, np.ones_like),
    "logit": (special.expit, lambda share: share * (1 - share)),
    "fisher": (np.tanh, lambda r: 1 - r * r),
}


def probabilities(q: Any, name: str = "q") -> Array:
    """Return one or several levels as a vector."""
    levels = np.atleast_1d(np.asarray(q))
    numeric = levels.dtype.kind in "fiu" and levels.ndim == 1 and levels.size
    if not numeric or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"{name} must be one or more numbers strictly between 0 and 1, but is {q!r}. "
            f"The 90th centile is {name}=0.9."
        )
    return levels.astype(float)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A feature of each row's law, with a column for each response, shape or pair."""

    which: str  #: "quantile", "mu", "mean", or one of `PARAMETERS`
    labels: list[Hashable]
    links: list[str]  #: of each column
    q: Array
    several: bool = False  #: whether the levels are part of the columns' labels
    trim: Trim = WHOLE
    #: Why a response, by position, has no mean, and the responses that have been warned about.
    reasons: dict[int, str] = field(default_factory=dict)
    warned: set[int] = field(default_factory=set)

    @property
    def levels(self) -> Array | None:
        return self.q if self.several else None

    def linked(self, laws: RowLaws, query: Query) -> Array:
        """Return the values on the scales of their links, as (rows, columns, levels)."""
        if self.which == "quantile" and query.known is not None:
            return Given(laws, query.known).log_at_odds(query.targets, special.logit(self.q))
        if self.which == "quantile":
            return laws.log_quantiles(self.q)
        if self.which == "mean":
            means = each(lambda k: laws.log_means(k, self.trim), query.targets, "means")
            found = dict(zip(query.targets, means, strict=True))
            self.reasons.update({k: reason for k, (_, reason) in found.items() if reason})
            return np.column_stack([logs for logs, _ in found.values()])[..., None]
        with np.errstate(divide="ignore"):
            return np.broadcast_to(self._parameter(laws), (len(laws), len(self.labels)))[..., None]

    def slopes(
        self, predictors: Predictors, coefficients: Array, query: Query, linked: Array
    ) -> dict[str, Array] | None:
        """Return the derivatives of `linked` by predictor, if they need no differences."""
        return None

    def _parameter(self, laws: RowLaws) -> Array:
        if self.which == "mu":
            return laws.log_mu
        if self.which == "scale":
            # Both are the other form's over c = 1 + lambda centre, mu to the power of -1 / lambda.
            return np.asarray(np.log(laws.scale) - laws.lmbda * (laws.log_mu - laws.log_nu))
        if self.which == "lmbda":
            return laws.lmbda
        if self.which == "zero":
            return laws.zero_odds
        if self.which == "correlation":
            j, k = np.triu_indices(laws.corr.shape[-1], 1)
            return np.asarray(np.arctanh(laws.corr[..., j, k]))
        values = np.array(
            laws.family.values if laws.shapes is None else laws.shapes, float, ndmin=2
        )
        shares = np.where([link == "logit" for link in self.links], values, 0)
        logs = np.log(values) - np.log1p(-shares)
        return np.where(logs < LOG_INFINITY - 1, logs, np.inf)

    def natural(self, linked: Array, derivative: bool = False) -> Array:
        """Invert the links, for values with the columns on their second axis."""
        out = np.empty(linked.shape)
        with np.errstate(over="ignore"):
            for j, link in enumerate(self.links):
                inverse, slope = _INVERSES[link]
                out[:, j] = slope(inverse(linked[:, j])) if derivative else inverse(linked[:, j])
        return out

    def at(self, estimate: Estimate, query: Query) -> Array:
        """Return `linked` at an estimate, with NaN for the rows that lack something."""
        shape = (len(query.rows), len(self.labels), len(self.q))
        _options.VALUES.check(math.prod(shape), "exog, with q,")
        out = np.full(shape, np.nan)
        if (at := np.flatnonzero(query.usable)).size:
            part = query.take(at)
            out[at] = self.linked(part.laws(estimate), part)
        if lacking := [
            k for k in self.reasons.keys() - self.warned if np.isposinf(out[:, k]).any()
        ]:
            self.warned.update(lacking)
            reasons = {show(self.labels[k]): self.reasons[k] for k in sorted(lacking)}
            warn_no_mean(reasons, 4, self.trim)
        return out


def _columns(problem: Problem, query: Query, which: str) -> tuple[list[Hashable], list[str]]:
    """Return the label and the link of each column."""
    family, names = problem.layout.family, problem.schema.responses
    if which == "shape":
        if not family.shapes:
            raise ValueError(f"The {family.name} family has no shape to predict. The t has its df.")
        links = ["logit" if shape.link == "logit" else "log" for shape in family.shapes]
        return [shape.name for shape in family.shapes], links
    if which == "correlation":
        if len(names) == 1:
            raise ValueError("One response has no correlation to predict. Fit two or more.")
        pairs: list[Hashable] = [f"{a},{b}" for i, a in enumerate(names) for b in names[i + 1 :]]
        return pairs, ["fisher"] * len(pairs)
    link = {"lmbda": "identity", "zero": "logit"}.get(which, "log")
    return query.labels, [link] * len(query.labels)


def quantity_of(
    problem: Problem, query: Query, which: str, q: Any = None, trim: Any = None
) -> Quantity:
    """Return what is to be predicted for some rows."""
    q, which = 0.5 if q is None else q, which.replace("median", "quantile")
    columns = _columns(problem, query, which)
    return Quantity(which, *columns, probabilities(q), np.ndim(q) > 0, checked_trim(trim))


def read_request(
    problem: Problem, exog: Any, which: str, keywords: Mapping[str, Any]
) -> tuple[Quantity, Query]:
    """Check the arguments of a prediction."""
    _options.refuse_unknown(keywords, "predict", ("which", "q", "trim", "given", *ROW_KEYWORDS))
    which = _options.one_of(which, "which", WITH_MU + PARAMETERS)
    q, trim, given = map(keywords.get, ("q", "trim", "given"))
    if which == "quantile" and q is None:
        raise ValueError("which='quantile' needs q, such as q=0.9 or q=[0.03, 0.5, 0.97].")
    if which != "quantile" and q is not None:
        raise ValueError(f"q does not apply to which={which!r}. Pass which='quantile' with it.")
    if which != "mean" and trim is not None:
        raise ValueError(f"trim does not apply to which={which!r}. Pass which='mean' with it.")
    row_keywords = {name: keywords[name] for name in ROW_KEYWORDS if name in keywords}
    query = read_query(problem, exog, given, row_keywords, which)
    if query.given and which not in ("median", "quantile"):
        raise ValueError(
            f"given works with medians and quantiles, not with which={which!r}. For one row, "
            f"get_distribution(exog).conditional(...) is the whole conditional law."
        )
    return quantity_of(problem, query, which, q, trim), query


def predict(
    problem: Problem, estimate: Estimate, exog: Any, which: str, keywords: Mapping[str, Any]
) -> Any:
    """Predict at any estimate; the keywords are those of the results' `predict`."""
    quantity, query = read_request(problem, exog, which, keywords)
    values = quantity.natural(quantity.at(estimate, query))
    return query.table(values, quantity.levels, quantity.labels)
