"""One law, with the cases that it should describe, from a fit or a frozen distribution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bcell import _options
from bcell._distributions.boxcox import BoxCoxEllipticalDistribution
from bcell._inputs import ROW_KEYWORDS, Responses, Rows
from bcell._prediction import empirical
from bcell._prediction.query import Query, is_new
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._typing import Array
from bcell.plots import _canvas


@dataclass(frozen=True, eq=False)
class Subject:
    """What a picture of densities shows."""

    law: Any
    shown: list[int]  #: the responses to draw
    labels: list[str]  #: of all the responses
    points: Array | None = None  #: (n, p), with a row for each case that `freq_weights` count
    weights: Array | None = None

    def axis(self, k: int, log: bool | None, tail: float = 0.0) -> tuple[tuple[float, float], bool]:
        """Return a response's limits, and whether its axis is logarithmic."""
        if self.points is None:
            values = self.law.marginal(k).ppf(np.linspace(0.005, 0.995, 21))
        else:
            values = np.quantile(self.points[:, k], np.linspace(tail, 1 - tail, 21))
        values = _canvas.within_reach(values)
        log = _canvas.wants_log(log, values)
        if not log and (tail or self.points is None):
            # A heavy tail would leave nearly all of a linear axis to a density too low to see.
            grid = np.geomspace(values[0], values[-1], 200)
            density = self.law.marginal(k).pdf(grid)
            visible = grid[density >= 0.02 * density[grid >= values[1]].max()]
            values = np.minimum(values, max(visible[-1], values[-5]))
        return _canvas.span(values, log), log


def _average_row(rows: Rows, weights: Array | None) -> Rows:
    def mean(x: Array) -> Array:
        return np.asarray(np.average(x, axis=0, weights=weights))[None]

    return rows.map(mean)


def _of_fit(
    results: BoxCoxEllipticalResults, exog: Any, shown: list[int], keywords: Mapping[str, Any]
) -> Subject:
    fit = fit_of(results)
    schema, estimate, problem = fit.problem.schema, fit.estimate, fit.problem
    labels = [_canvas.literal(name) for name in schema.responses]
    if problem.data is None:
        return Subject(results.get_distribution(exog, **keywords), shown, labels)
    sample, (weights, counts) = problem.sample, empirical.weights_of(problem)
    at, shares = empirical.copies(counts)
    weights = weights[at] * shares
    if schema.is_constant:
        law = results.get_distribution(exog, **keywords)
        return Subject(law, shown, labels, sample.endog[at], weights)

    if is_new(exog, keywords):
        law, row = results.get_distribution(exog, **keywords), schema.new_rows(exog, **keywords)
    else:
        row = _average_row(sample.rows, problem.weights)
        law = Query(schema, row).laws(estimate).frozen(0)
    there, own = (Query(schema, rows).laws(estimate) for rows in (row, sample.rows))
    points = _canvas.within_reach(own.moved(sample.endog, there)[at])
    return Subject(law, shown, [f"{name} (adjusted)" for name in labels], points, weights)


def subject_of(source: Any, exog: Any, responses: Any, keywords: Mapping[str, Any]) -> Subject:
    """Return the law to draw. A regression's cases are moved to the covariates of that law."""
    _options.refuse_unknown(keywords, "The plot", ("responses", "log", *ROW_KEYWORDS))
    if isinstance(source, BoxCoxEllipticalResults):
        return _of_fit(
            source, exog, _canvas.chosen(fit_of(source).problem.schema, responses), keywords
        )
    if not isinstance(source, BoxCoxEllipticalDistribution):
        raise TypeError(
            f"Cannot draw a {type(source).__name__}. Pass the results of fit(), or a "
            f"BoxCoxEllipticalDistribution."
        )
    if is_new(exog, keywords):
        raise ValueError("A distribution has no covariates. Leave out exog.")
    every = list(range(np.size(source.median())))
    names = [f"y{k + 1}" for k in every]
    asked = every if responses is None else np.atleast_1d(responses).tolist()
    known = Responses(tuple(every), tuple(names))
    return Subject(source, _canvas.distinct([known.position(r) for r in asked]), names)
