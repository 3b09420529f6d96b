"""One law, with the cases that it should describe, from a fit or a frozen distribution."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bcell._data.predictors import LEVELS, ROW_KEYWORDS
from bcell._data.responses import Responses
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution
from bcell._distributions.rowwise import filling
from bcell._prediction import empirical
from bcell._prediction.extrapolation import JOINT, POSITIVE_PART, needs
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import has_new_rows, read_one_row
from bcell._prediction.scores import uniforms
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._tables.frames import as_frame
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor
from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering
from bcell.plots._numerics.adjusted_cases import moved
from bcell.plots._numerics.pair_density import rough_quantiles


@dataclass(frozen=True, eq=False)
class Subject:
    """What a picture of densities shows: the law of the positive values, and those values."""

    law: Any
    shown: list[int]  #: the responses to draw
    labels: list[str]  #: of all the responses
    points: Array | None = None  #: (n, p), with a row for each case that `freq_weights` count
    weights: Array | None = None
    cells: Bounds | None = None  #: of the points, which are NaN where these are missing or zero
    filled: Array | None = None  #: the points, with a draw in place of each limit
    note: str = ""  #: how the points were adjusted

    def axis(self, k: int, log: bool | None, tail: float = 0.0) -> _axes.Axis:
        """Return a response's axis, which may leave out a `tail` of the cases at each end."""
        if self.filled is None:
            values = rough_quantiles(self.law, k, special.ndtri(np.linspace(0.005, 0.995, 101)))
        else:
            values = np.nanquantile(self.filled[:, k], np.linspace(tail, 1 - tail, 101))
        values = _axes.within_reach(values)
        log = _axes.wants_log(log, values)
        if not log and (tail or self.points is None):
            # A heavy tail would leave nearly all of a linear axis to a density too low to see.
            grid = np.geomspace(values[0], values[-1], 200)
            density = self.law.marginal(k).pdf(grid)
            visible = grid[density >= 0.02 * density[grid >= values[5]].max()]
            values = np.minimum(values, max(visible[-1], values[80]))
        return _axes.Axis(self.labels[k], _axes.span(values, log), log)


def _average_row(schema: Schema, rows: Rows, weights: Array | None) -> Rows:
    """Return the mean of each design, at a new level of any random intercepts."""

    def mean(x: Array) -> Array:
        return np.asarray(np.average(x, axis=0, weights=weights))[None]

    row = rows.map(mean)
    for design in filter(None, schema.designs.get(LEVELS, ())):
        new = np.array([[len(factor.levels or ()) for factor in design.factors]], dtype=float)
        row = replace(row, designs=row.designs | ByPredictor.unshared({LEVELS: [new]}))
    return row


def _positive(law: Any, shown: list[int], labels: list[str]) -> Subject:
    """Return a law without its zeros, which the labels then mention."""
    if not isinstance(law, ZeroAdjustedDistribution):
        return Subject(law, shown, labels)
    pairs = zip(labels, np.ravel(law.zero), strict=True)
    return Subject(law.positive, shown, [f"{name} > 0" if zero else name for name, zero in pairs])


def _covariates(schema: Schema, exog: Any, keywords: Mapping[str, Any]) -> str:
    """Say at which covariates the law is drawn."""
    if not has_new_rows(exog, keywords):
        return "the average covariates"
    row = as_frame(exog, "exog")
    names = [] if row is None else [name for name in schema.variables if name in row.columns]
    if row is None or not names:
        return "the covariates given"
    return _lettering.settings({name: row[name].iloc[0] for name in names})


def _of_fit(
    results: BoxCoxEllipticalResults,
    exog: Any,
    shown: list[int],
    keywords: Mapping[str, Any],
    joint: bool,
) -> Subject:
    fit = fit_of(results)
    schema, estimate, problem = fit.problem.schema, fit.estimate, fit.problem
    labels = [_lettering.literal(name) for name in schema.responses]
    if has_new_rows(exog, keywords) or schema.is_constant or problem.data is None:
        asked = np.isin(range(len(labels)), shown)
        row = read_one_row(schema, exog, keywords, needs(asked, JOINT if joint else POSITIVE_PART))
    else:
        row = _average_row(schema, problem.sample.rows, problem.weights)
    law = Query(schema, row).laws(estimate).distribution(0)
    if problem.data is None:
        return _positive(law, shown, labels)
    sample, (weights, counts) = problem.sample, empirical.weights_of(problem)
    subject, query, cells = _positive(law, shown, labels), Query.of_fit(problem), sample.cells
    own, there = query.laws(estimate).positive, Query(schema, row).laws(estimate).positive
    drawn = filling.drawn(own, cells, cells.censored, uniforms(query, cells))
    points, filled = (np.where(cells.blank, np.nan, known.values) for known in (cells, drawn))
    if not schema.is_constant:
        note = _lettering.adjustment(_covariates(schema, exog, keywords))
        subject = replace(
            subject, labels=[f"{own} (adjusted)" for own in subject.labels], note=note
        )
        points = moved(own, points, there)
        filled = moved(own, filled, there) if cells.censored.any() else points
    at, shares = empirical.copies(counts)
    weights = weights[at] * shares
    return replace(
        subject, points=points[at], weights=weights, cells=cells.take(at), filled=filled[at]
    )


def subject_of(
    source: Any, exog: Any, responses: Any, keywords: Mapping[str, Any], joint: bool = True
) -> Subject:
    """Return the law to draw. A regression's cases are moved to the covariates of that law.

    `joint` says whether the picture shows how the responses depend on each other.
    """
    _options.refuse_unknown(keywords, "The plot", ("responses", "log", *ROW_KEYWORDS))
    if isinstance(source, BoxCoxEllipticalResults):
        return _of_fit(
            source,
            exog,
            _canvas.chosen(fit_of(source).problem.schema.known_as, responses),
            keywords,
            joint,
        )
    if not isinstance(source, BoxCoxEllipticalDistribution | ZeroAdjustedDistribution):
        raise TypeError(
            f"Cannot draw a {type(source).__name__}. Pass the results of fit(), or a "
            f"BoxCoxEllipticalDistribution."
        )
    if has_new_rows(exog, keywords):
        raise ValueError("A distribution has no covariates. Leave out exog.")
    every = list(range(np.size(source.median())))
    names = [f"y{k + 1}" for k in every]
    known = Responses(tuple(every), tuple(names))
    return _positive(source, _canvas.chosen(known, responses), names)
