"""Centile curves against a covariate, with their confidence bands and the cases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import ndimage

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.predictors import TABLE_KEYWORDS
from bcell._estimation.fit import Fit
from bcell._prediction import empirical
from bcell._prediction.answers.predict import get_prediction, predict
from bcell._prediction.answers.reference_table import CENTILES
from bcell._prediction.extrapolation import MARGINAL, needs, unsupported, warn_of_extrapolation
from bcell._prediction.quantities.quantiles import checked_levels
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._typing import Array
from bcell._util import options
from bcell.plots._drawing import colours, marks, text
from bcell.plots._drawing.axis import Axis, padded_limits, wants_log
from bcell.plots._drawing.curve_labels import CurveLabel, label_curves
from bcell.plots._drawing.legends import legend_above
from bcell.plots._drawing.panels import make_panels
from bcell.plots._numerics.adjusted_cases import cases_beside_curve
from bcell.plots._numerics.curve_covariates import CurveCovariates, curve_covariates
from bcell.plots._responses import chosen_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A log axis with zeros turns linear below about this quantile of the positive values. Lower, it
#: would be filled by the centiles that rise from 0.
_LINEAR_PART = 0.25
#: A band is cut at this many times the top of its axis, since an endless one would not be drawn.
_FAR_ABOVE = 100


def centiles(
    results: BoxCoxEllipticalResults,
    x: Any = None,
    exog: Any = None,
    *,
    responses: Any = None,
    q: Any = CENTILES,
    alpha: float | None = 0.05,
    points: bool = True,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw centile curves against a covariate, with pointwise confidence bands.

    The cases shown are those at the levels held for categorical covariates. A case that differs
    from the curve in other covariates, or in its offset, is moved to the same centile of the
    curve's law at its own `x`. So it lies beyond a curve just if it lies beyond its own centile.
    A censored case is a triangle at its limit, or a diamond in the middle of its interval.
    Where no data supports a response's curves they are dotted, on a shade, with a warning.

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    x : str, optional
        The covariate, unless the model has only one.
    exog : dict or DataFrame, optional
        Values of the covariates, such as ``{"sex": "Male"}``. By default `x` runs over its
        range and the others stay at their median or commonest level. A fit without a formula
        needs every other column here, and a fit without its data needs `x` as well.
    responses : name or list, optional
        By default, every response has a panel.
    q : float or sequence of float
        The levels of the curves.
    alpha : float or None, default 0.05
        One less the level of the bands; None leaves them out.
    points : bool, default True
        Whether to draw the cases.
    log : bool, optional
        Whether the response's axis is logarithmic; by default, if it is very skewed. With
        zeros, its lowest part stays linear.
    ax, fig : optional
        Where to draw: an Axes for each panel, or a figure.
    **kwargs
        The `exog_*` tables and `offset` along the curve, as for ``predict``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical.from_formula("lead ~ age + sex", datasets.load_metals()).fit()
    >>> plots.centiles(res, "age", {"sex": "Male"}, fig=Figure()).axes[0].get_title()
    'sex = Male'
    """
    fit = fit_of(results)
    schema = fit.problem.schema
    known_keywords = ("responses", "q", "alpha", *TABLE_KEYWORDS, "offset")
    options.refuse_unknown(kwargs, "centiles", known_keywords)
    levels = checked_levels(q)
    shown = chosen_responses(schema.known_as, responses)

    covariates = curve_covariates(schema, fit.problem.data, x, exog, kwargs)
    curves_by_response = _centile_curves(fit, covariates, shown, levels, alpha, kwargs)
    cases = None
    if options.flag(points, "points") and covariates.x_of_cases is not None:
        cases = _cases_to_draw(fit, covariates, kwargs)
    adjusted = cases is not None and cases.adjusted

    panels = make_panels(len(shown), ax, fig, size=(5, 4))
    note = text.adjustment_note("the curves' covariates") if adjusted else ""
    note = text.place_footnote(panels, ax, note)
    for panel, k in zip(panels, shown, strict=True):
        curves = curves_by_response[k]
        label = text.literal(schema.responses[k])
        if adjusted:
            label = text.adjusted_label(label)
        y_of_cases = np.empty(0) if cases is None else cases.y[:, k]
        has_zeros = k in fit.problem.layout.zero_models
        Axis.linear(text.literal(covariates.x), curves.x).apply(panel, "x")
        _response_axis(label, curves, y_of_cases, has_zeros, log).apply(panel, "y")

        entries = {}
        if cases is not None:
            marks.scatter_cases(panel, cases.x, y_of_cases, cases.markers[:, k])
            entries = marks.entry_for_markers(cases.markers[:, k])
        entries |= marks.shade_unsupported(panel, curves.x, curves.is_unsupported)
        _draw_curves(panel, curves)
        _label_curves(panel, curves)
        legend_above(panel, entries, note if panel is panels[0] else "")
        text.set_title(panel, text.settings(covariates.fixed))
    return text.finish(panels)


class _Curves(NamedTuple):
    """The centile curves of one response."""

    x: Array  #: in increasing order, (points,)
    levels: Array  #: (levels,)
    centiles: Array  #: (points, levels)
    bands: Array | None  #: (points, levels, 2), and NaN where the curves are unsupported
    is_unsupported: Array  #: whether a point is outside the range that data support, (points,)


class _Cases(NamedTuple):
    """The cases beside the curves. A row that `freq_weights` counts is repeated."""

    x: Array  #: (n,)
    y: Array  #: (n, p)
    markers: Array  #: (n, p)
    adjusted: bool  #: whether they were moved to the curves' covariates


def _centile_curves(
    fit: Fit,
    covariates: CurveCovariates,
    shown: list[int],
    levels: Array,
    alpha: float | None,
    keywords: Mapping[str, Any],
) -> dict[int, _Curves]:
    """Return the curves of each response that is shown, and warn where no data support them."""
    schema = fit.problem.schema
    p = len(schema.labels)
    every_response = np.arange(p)
    x = np.asarray(covariates.table[covariates.x], dtype=float)
    order = np.argsort(x)

    rows = read_new_rows(schema, covariates.table, **keywords)
    warn_of_extrapolation(schema, rows, needs(np.isin(every_response, shown), MARGINAL))
    quantiles, intervals = _predicted_quantiles(fit, covariates, levels, alpha, keywords)

    curves = {}
    for k in shown:
        is_unsupported = unsupported(rows, needs(every_response == k, MARGINAL), p)[order]
        bands = None
        if intervals is not None:
            bands = np.where(is_unsupported[:, None, None], np.nan, intervals[order, k])
        curves[k] = _Curves(x[order], levels, quantiles[order, k], bands, is_unsupported)
    return curves


def _predicted_quantiles(
    fit: Fit,
    covariates: CurveCovariates,
    levels: Array,
    alpha: float | None,
    keywords: Mapping[str, Any],
) -> tuple[Array, Array | None]:
    """Return the quantiles, (points, p, levels), and their intervals, (points, p, levels, 2).

    The curves' fitted ranges are not checked here. A prediction would warn of all responses, and
    the plot may show only some.
    """
    schema = fit.problem.schema
    unchecked = replace(fit.problem, schema=replace(schema, narrowed=()))
    table = covariates.table
    shape = (len(table), len(schema.labels), len(levels))
    request = {"q": levels, **keywords}
    if alpha is None:
        quantiles = predict(unchecked, fit.estimate, table, "quantile", request)
        return np.asarray(quantiles).reshape(shape), None
    prediction = get_prediction(replace(fit, problem=unchecked), table, "quantile", request)
    quantiles = np.asarray(prediction.predicted).reshape(shape)
    intervals = np.asarray(prediction.conf_int(alpha)).reshape(*shape, 2)
    return quantiles, intervals


def _cases_to_draw(fit: Fit, covariates: CurveCovariates, keywords: Mapping[str, Any]) -> _Cases:
    """Return the cases that have the curves' levels, moved to their other covariates."""
    assert covariates.x_of_cases is not None
    sample = fit.problem.sample
    cases = cases_beside_curve(fit.estimate, sample, covariates, keywords)
    counts = empirical.weights_of(fit.problem).counts[cases.positions]
    repeated, _ = empirical.copies(counts)
    positions = cases.positions[repeated]
    return _Cases(
        x=np.asarray(covariates.x_of_cases.loc[positions], dtype=float),
        y=cases.y[repeated],
        markers=marks.censoring_markers(sample.cells.take(positions)),
        adjusted=cases.adjusted,
    )


def _response_axis(
    label: str, curves: _Curves, y_of_cases: Array, has_zeros: bool, log: bool | None
) -> Axis:
    """Return an axis for the curves, the cases and the bands, with a place for any zeros."""
    centiles = curves.centiles
    if not curves.is_unsupported.all():
        # An unsupported stretch can be far off, and must not squeeze the rest of the picture.
        centiles = centiles[~curves.is_unsupported]
    centiles = _finite_positive(centiles)

    typical_values = _finite_positive(y_of_cases)
    if not typical_values.size:
        typical_values = centiles if centiles.size else np.ones(1)
    log = wants_log(log, typical_values)
    axis = Axis(label, padded_limits(np.append(typical_values, centiles), log), log)
    if curves.bands is not None:
        axis = axis.widened(curves.bands)

    if not has_zeros:
        return axis
    if not log:
        return Axis.linear(label, np.array([0, axis.limits[1]]))
    power_of_ten = np.floor(np.log10(np.quantile(typical_values, _LINEAR_PART)))
    return axis._replace(linear_below=10**power_of_ten)


def _finite_positive(values: Array) -> Array:
    return np.asarray(values[np.isfinite(values) & (values > 0)])


def _colour_of(level: float) -> str:
    return colours.VERMILION if level == 0.5 else colours.BLUE


def _draw_curves(panel: Any, curves: _Curves) -> None:
    """Draw the curves over their bands. They are dotted where no data support them."""
    # The dots reach the nearest supported points, so that they join the solid line.
    is_dotted = ndimage.binary_dilation(curves.is_unsupported)
    top = panel.get_ylim()[1]
    for j, level in enumerate(curves.levels):
        colour = _colour_of(level)
        if curves.bands is not None:
            lower, upper = np.minimum(curves.bands[:, j], _FAR_ABOVE * top).T
            panel.fill_between(curves.x, lower, upper, color=colour, alpha=0.2, lw=0)
        solid = np.where(curves.is_unsupported, np.nan, curves.centiles[:, j])
        panel.plot(curves.x, solid, color=colour, lw=1.2, label=text.percent(level))
        if is_dotted.any():
            dotted = np.where(is_dotted, curves.centiles[:, j], np.nan)
            panel.plot(curves.x, dotted, color=colour, lw=1, ls=":")


def _label_curves(panel: Any, curves: _Curves) -> None:
    """Write each curve's level at its right-hand end."""
    bottom, top = panel.get_ylim()
    ends = curves.centiles[-1]
    labels = []
    for level, end in zip(curves.levels, ends, strict=True):
        has_left_panel = curves.is_unsupported[-1] and not bottom <= end <= top
        # Of the centiles that end at 0, only the highest is named.
        is_hidden_at_zero = end == 0 and level < curves.levels[ends == 0].max()
        if np.isfinite(end) and not has_left_panel and not is_hidden_at_zero:
            labels.append(CurveLabel(end, text.percent(level), _colour_of(level)))
    label_curves(panel, curves.x[-1], labels)
