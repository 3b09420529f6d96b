"""What a picture of densities shows: one law, and the cases that it should describe.

The law is a frozen distribution, or that of a fit at one row of covariates. Zeros have no density,
so they are left out of both the law and the cases.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bcell._data.predictors import LEVELS, ROW_KEYWORDS
from bcell._data.responses import Responses
from bcell._data.rows import Rows
from bcell._data.schema import Schema
from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._distributions.frozen.zeros import ZeroAdjustedDistribution
from bcell._distributions.rowwise import filling
from bcell._distributions.rowwise.laws import RowLaws
from bcell._estimation.fit import Fit
from bcell._prediction import empirical
from bcell._prediction.extrapolation import JOINT, POSITIVE_PART, needs
from bcell._prediction.query import Query
from bcell._prediction.reading.rows import has_new_rows, read_one_row
from bcell._prediction.scores import uniforms
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._tables.frames import as_frame
from bcell._typing import Array
from bcell._util import options
from bcell._util.bounds import Bounds
from bcell._util.by_predictor import ByPredictor
from bcell.plots._drawing import text
from bcell.plots._drawing.axis import Axis, padded_limits, wants_log, within_reach
from bcell.plots._numerics.adjusted_cases import at_same_centiles
from bcell.plots._numerics.pair_density import rough_quantiles
from bcell.plots._responses import chosen_responses

#: An axis is laid out from this many quantiles, so that the i-th is about the i-th centile.
_AXIS_QUANTILES = 101
#: A law has no largest value, so without cases an axis spans these levels.
_LEVELS_OF_LAW = (0.005, 0.995)
#: A density below this share of its peak cannot be told from 0 in a picture.
_VISIBLE = 0.02
#: The peak is sought above this centile, since the density may have a pole at 0.
_PEAK_ABOVE_CENTILE = 5
#: However low the density is, an axis reaches this centile.
_LEAST_CENTILE_SHOWN = 80
#: The end of the visible density is sought among this many points.
_SEARCH_POINTS = 200


class PlottedCases(NamedTuple):
    """The cases of a picture. A row that `freq_weights` counts is repeated."""

    #: (n, p). A censored value is at its limit or within its interval. A missing value or a zero
    #: is NaN.
    points: Array
    imputed: Array  #: `points`, with a draw from the fitted law in place of each censored value
    weights: Array  #: (n,)
    cells: Bounds  #: what was known of each value, before any adjustment


@dataclass(frozen=True, eq=False)
class LawAndCases:
    """The law of the positive values, and those values if there are data."""

    law: Any
    shown: list[int]  #: the positions of the responses to draw
    labels: list[str]  #: of all the responses
    cases: PlottedCases | None = None
    note: str = ""  #: says how the cases were adjusted, if they were

    def axis(self, k: int, log: bool | None, tail: float = 0.0) -> Axis:
        """Return the axis of response k, which may leave out a `tail` of the cases at each end."""
        if self.cases is None:
            levels = np.linspace(*_LEVELS_OF_LAW, _AXIS_QUANTILES)
            centiles = rough_quantiles(self.law, k, special.ndtri(levels))
        else:
            levels = np.linspace(tail, 1 - tail, _AXIS_QUANTILES)
            centiles = np.nanquantile(self.cases.imputed[:, k], levels)
        centiles = within_reach(centiles)
        log = wants_log(log, centiles)
        must_show_all_cases = self.cases is not None and tail == 0
        if not log and not must_show_all_cases:
            # A heavy tail would leave nearly all of a linear axis to a density too low to see.
            centiles = np.minimum(centiles, self._end_of_visible_density(k, centiles))
        return Axis(self.labels[k], padded_limits(centiles, log), log)

    def _end_of_visible_density(self, k: int, centiles: Array) -> float:
        grid = np.geomspace(centiles[0], centiles[-1], _SEARCH_POINTS)
        density = self.law.marginal(k).pdf(grid)
        peak = density[grid >= centiles[_PEAK_ABOVE_CENTILE]].max()
        last_visible = grid[density >= _VISIBLE * peak][-1]
        return float(max(last_visible, centiles[_LEAST_CENTILE_SHOWN]))


def law_and_cases(
    source: Any, exog: Any, responses: Any, keywords: Mapping[str, Any], joint: bool = True
) -> LawAndCases:
    """Return the law to draw. A regression's cases are moved to the covariates of that law.

    `joint` says whether the picture shows how the responses depend on each other.
    """
    options.refuse_unknown(keywords, "The plot", ("responses", "log", *ROW_KEYWORDS))
    if isinstance(source, BoxCoxEllipticalResults):
        return _of_fit(fit_of(source), exog, responses, keywords, joint)
    if not isinstance(source, BoxCoxEllipticalDistribution | ZeroAdjustedDistribution):
        raise TypeError(
            f"Cannot draw a {type(source).__name__}. Pass the results of fit(), or a "
            f"BoxCoxEllipticalDistribution."
        )
    if has_new_rows(exog, keywords):
        raise ValueError("A distribution has no covariates. Leave out exog.")
    positions = range(np.size(source.median()))
    names = [f"y{k + 1}" for k in positions]
    shown = chosen_responses(Responses(tuple(positions), tuple(names)), responses)
    return _without_zeros(source, shown, names)


def _without_zeros(law: Any, shown: list[int], labels: list[str]) -> LawAndCases:
    """Return the positive part of a law. The label of a response with zeros says "> 0"."""
    if not isinstance(law, ZeroAdjustedDistribution):
        return LawAndCases(law, shown, labels)
    labels = [
        f"{label} > 0" if zero else label
        for label, zero in zip(labels, np.ravel(law.zero), strict=True)
    ]
    return LawAndCases(law.positive, shown, labels)


def _of_fit(
    fit: Fit, exog: Any, responses: Any, keywords: Mapping[str, Any], joint: bool
) -> LawAndCases:
    """Return a fit's law at the row `exog`, or else at its average row, with its cases."""
    problem = fit.problem
    schema = problem.schema
    shown = chosen_responses(schema.known_as, responses)
    labels = [text.literal(name) for name in schema.responses]

    if has_new_rows(exog, keywords) or schema.is_constant or problem.data is None:
        is_shown = np.isin(range(len(labels)), shown)
        predictors = JOINT if joint else POSITIVE_PART
        row = read_one_row(schema, exog, keywords, needs(is_shown, predictors))
    else:
        row = _average_row(schema, problem.sample.rows, problem.weights)
    law_at_row = Query(schema, row).laws(fit.estimate)
    picture = _without_zeros(law_at_row.distribution(0), shown, labels)
    if problem.data is None:
        return picture

    picture = replace(picture, cases=_cases_under(fit, law_at_row.positive))
    if schema.is_constant:
        return picture
    return replace(
        picture,
        labels=[text.adjusted_label(label) for label in picture.labels],
        note=text.adjustment_note(_covariates_in_words(schema, exog, keywords)),
    )


def _average_row(schema: Schema, rows: Rows, weights: Array | None) -> Rows:
    """Return the mean of each design matrix, at a new level of any random intercepts."""

    def mean_row(matrix: Array) -> Array:
        return np.asarray(np.average(matrix, axis=0, weights=weights))[None]

    row = rows.map(mean_row)
    for design in schema.designs.get(LEVELS, ()):
        if design is not None:
            # A new level has the code after the last.
            new_codes = [len(factor.levels or ()) for factor in design.factors]
            new_levels = ByPredictor.unshared({LEVELS: [np.array([new_codes], dtype=float)]})
            row = replace(row, designs=row.designs | new_levels)
    return row


def _cases_under(fit: Fit, target: RowLaws) -> PlottedCases:
    """Return the fit's positive values, each moved to its own centile of the one law `target`."""
    problem = fit.problem
    cells = problem.sample.cells
    query = Query.of_fit(problem)
    laws = query.laws(fit.estimate).positive

    completed = filling.drawn(laws, cells, cells.censored, uniforms(query, cells))
    points = np.where(cells.blank, np.nan, cells.values)
    imputed = np.where(cells.blank, np.nan, completed.values)
    if not problem.schema.is_constant:
        points = at_same_centiles(points, laws, target)
        imputed = at_same_centiles(imputed, laws, target) if cells.censored.any() else points

    weights, counts = empirical.weights_of(problem)
    rows, shares = empirical.copies(counts)
    return PlottedCases(points[rows], imputed[rows], weights[rows] * shares, cells.take(rows))


def _covariates_in_words(schema: Schema, exog: Any, keywords: Mapping[str, Any]) -> str:
    """Say at which covariates the law is drawn."""
    if not has_new_rows(exog, keywords):
        return "the average covariates"
    row = as_frame(exog, "exog")
    if row is not None:
        values = {name: row[name].iloc[0] for name in schema.variables if name in row.columns}
        if values:
            return text.settings(values)
    return "the covariates given"
