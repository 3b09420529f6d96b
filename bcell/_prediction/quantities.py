"""What can be predicted, on the log scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from bcell import options
from bcell._distributions.means import WHOLE, Trim, checked_trim, warn_no_mean
from bcell._distributions.rowwise import RowLaws
from bcell._inputs.messages import show
from bcell._prediction.cases import ROW_KEYWORDS, Query, read_query
from bcell._typing import Array
from bcell.estimation.estimate import Estimate

if TYPE_CHECKING:
    from bcell.model import BoxCoxElliptical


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
    """A feature of each response's law that is proportional to its mu."""

    which: str  #: "quantile", "mu" or "mean"
    q: Array
    several: bool = False  #: whether the levels are part of the columns' labels
    trim: Trim = WHOLE
    #: Why a response, by position, has no mean, and the responses that have been warned about.
    reasons: dict[int, str] = field(default_factory=dict)
    warned: set[int] = field(default_factory=set)

    @property
    def levels(self) -> Array | None:
        return self.q if self.several else None

    def logs(self, laws: RowLaws, query: Query) -> Array:
        """Return the logs, of shape (rows, targets, levels)."""
        if self.which == "mu":
            return laws.log_mu[..., None]
        if self.which == "mean":
            found = {k: laws.log_means(k, self.trim) for k in query.targets}
            self.reasons.update({k: reason for k, (_, reason) in found.items() if reason})
            return np.column_stack([logs for logs, _ in found.values()])[..., None]
        if query.values is not None:
            return laws.log_conditional_quantiles(self.q, list(query.given), query.values)
        return laws.log_quantiles(self.q)

    def at(self, estimate: Estimate, query: Query, stacklevel: int = 3) -> Array:
        """Return `logs` at an estimate, with NaN for the rows that lack something."""
        out = np.full((len(query.rows), len(query.targets), len(self.q)), np.nan)
        if (at := np.flatnonzero(query.usable)).size:
            part = query.take(at)
            out[at] = self.logs(part.laws(estimate), part)
        if lacking := [k for k in self.reasons.keys() - self.warned if np.isinf(out[:, k]).any()]:
            self.warned.update(lacking)
            reasons = {show(query.labels[k]): self.reasons[k] for k in sorted(lacking)}
            warn_no_mean(reasons, stacklevel)
        return out


def read_request(
    model: BoxCoxElliptical, exog: Any, which: str, keywords: Mapping[str, Any]
) -> tuple[Quantity, Query]:
    """Check the arguments of a prediction."""
    options.refuse_unknown(keywords, "predict", ("which", "q", "trim", "given", *ROW_KEYWORDS))
    which = options.one_of(which, "which", ("median", "quantile", "mu", "mean"))
    q, trim, given = map(keywords.get, ("q", "trim", "given"))
    if which == "quantile" and q is None:
        raise ValueError("which='quantile' needs q, such as q=0.9 or q=[0.03, 0.5, 0.97].")
    if which != "quantile" and q is not None:
        raise ValueError(f"q does not apply to which={which!r}. Pass which='quantile' with it.")
    if which != "mean" and trim is not None:
        raise ValueError(f"trim does not apply to which={which!r}. Pass which='mean' with it.")
    query = read_query(model, exog, given, {k: keywords[k] for k in ROW_KEYWORDS if k in keywords})
    if query.given and which in ("mu", "mean"):
        raise ValueError(
            f"given works with medians and quantiles, not with which={which!r}. For one row, "
            f"get_distribution(exog).conditional(...) is the whole conditional law."
        )
    q = 0.5 if q is None else q
    which = which.replace("median", "quantile")
    return Quantity(which, probabilities(q), np.ndim(q) > 0, checked_trim(trim)), query


def predict(
    model: BoxCoxElliptical,
    estimate: Estimate,
    exog: Any = None,
    which: str = "median",
    **kwargs: Any,
) -> Any:
    """Predict at any estimate; the keywords are those of the results' `predict`."""
    quantity, query = read_request(model, exog, which, kwargs)
    with np.errstate(over="ignore"):
        return query.table(np.exp(quantity.at(estimate, query, stacklevel=4)), quantity.levels)
