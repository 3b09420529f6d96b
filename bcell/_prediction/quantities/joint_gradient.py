"""The derivatives of a joint probability, which is the likelihood of a wholly censored case."""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._likelihood.parameters.predictors import (
    Derivatives,
    Parameters,
    Predictors,
    through_links,
)
from bcell._likelihood.terms.incomplete import IncompleteTerm, by_count
from bcell._likelihood.terms.normalizer import truncation
from bcell._prediction.query import Query
from bcell._probability.orthant.dispatch import is_exact
from bcell._probability.orthant.log_mass import Rule
from bcell._typing import Array
from bcell._util.progress import each

#: In many dimensions that likelihood has an absolute error of 1e-13, so it serves within these
#: log odds, which are those of 1e-8.
_REACH = 18.4


def _add(total: dict[str, Array], at: Array, parameters: Parameters, term: Derivatives) -> None:
    """Add a term's gradient in the linear predictors to that of these rows."""
    for name, values in through_links(parameters, term, 1)[0].items():
        shared = term.responses is None or name in ("correlation", "shape")
        members = range(len(values)) if shared else np.asarray(term.responses)
        for member, own in zip(members, values, strict=True):
            total[name][member, at] += own


def slopes_of_odds(
    predictors: Predictors, coefficients: Array, query: Query, odds: Array
) -> dict[str, Array] | None:
    """Return the gradient of each row's log odds by predictor, or None if this way is closed."""
    layout, offset = predictors.layout, query.rows.offset
    usable = layout.family.consistent and is_exact(layout.p, "auto") and not layout.hurdles
    if not usable or query.between is None or np.abs(odds).max() > _REACH:
        return None
    with np.errstate(all="ignore"):
        ends = np.log(np.maximum(query.between, 0)) - (0 if offset is None else offset)
        keys = np.hstack(
            [*ends, *(x.reshape(-1, len(odds)).T for x in predictors.designs.values())]
        )
        _, first, back = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        lower, upper = ends[:, first].swapaxes(1, 2)
        total = {name: np.zeros((len(at), len(first))) for name, at in layout.index.items()}

        def add(at: Array) -> None:
            own = predictors.take(first[at])(coefficients)
            _add(total, at, own, IncompleteTerm(layout, lower[:, at], upper[:, at])(None, own, 1))
            if layout.walls.size:
                _add(total, at, own, truncation(layout, None, own, 1, Rule("auto")))

        each(add, by_count(layout, lower, upper), "standard errors")
    outside = special.expit(-odds)
    return {name: own[:, back.ravel()] / outside for name, own in total.items() if len(own)}
