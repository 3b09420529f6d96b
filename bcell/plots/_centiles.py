"""Curves: centiles against a covariate, and profile likelihoods."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import ndimage, stats

from bcell._data.new_cases.covariates import read_new_rows
from bcell._data.predictors import TABLE_KEYWORDS
from bcell._estimation.fit import Fit
from bcell._prediction.answers.predict import get_prediction, predict
from bcell._prediction.answers.reference_table import CENTILES
from bcell._prediction.empirical import copies, weights_of
from bcell._prediction.extrapolation import MARGINAL, needs, unsupported, warn_of_extrapolation
from bcell._prediction.quantities.quantiles import checked_levels
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._typing import Array
from bcell._util import options as _options
from bcell._util.progress import each
from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering
from bcell.plots._numerics.adjusted_cases import cases_beside
from bcell.plots._numerics.curve_covariates import path_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A log axis with zeros turns linear below about this quantile of the positive values. Lower, it
#: would be filled by the centiles that rise from 0.
_LINEAR_PART = 0.25
#: A band is cut at this many times the top of its axis, since an endless one would not be drawn.
_FAR_ABOVE = 100


def _positive(values: Array) -> Array:
    return np.asarray(values[np.isfinite(values) & (values > 0)])


def _response_axis(
    label: str, curves: Array, cases: Array, bands: Array | None, zeros: bool, log: bool | None
) -> _axes.Axis:
    """Return an axis for the curves, the cases and the bands, with a place for any zeros."""
    curves, cases = _positive(curves), _positive(cases)
    typical = next(own for own in (cases, curves, np.ones(1)) if own.size)
    log = _axes.wants_log(log, typical)
    axis = _axes.Axis(label, _axes.span(np.append(typical, curves), log), log)
    axis = axis if bands is None else axis.widened(bands)
    if not zeros:
        return axis
    if log:
        low = np.quantile(typical, _LINEAR_PART)
        return axis._replace(linear_below=10 ** np.floor(np.log10(low)))
    return axis._replace(limits=_axes.span(np.array([0, axis.limits[1]]), False, -np.inf))


def _draw_centiles(
    ax: Any, x: Array, levels: Array, curves: Array, bands: Array | None, guessed: Array
) -> None:
    """Draw and label the curves. They are dotted where they are `guessed`."""
    labels = []
    dotted = ndimage.binary_dilation(guessed)
    bottom, top = ax.get_ylim()
    for j, level in enumerate(levels):
        colour = _canvas.VERMILION if level == 0.5 else _canvas.BLUE
        if bands is not None:
            band = np.minimum(bands[:, j], _FAR_ABOVE * top)
            ax.fill_between(x, *band.T, color=colour, alpha=0.2, lw=0)
        text, end = _lettering.percent(level), curves[-1, j]
        ax.plot(x, np.where(guessed, np.nan, curves[:, j]), color=colour, lw=1.2, label=text)
        if guessed.any():
            ax.plot(x, np.where(dotted, curves[:, j], np.nan), color=colour, lw=1, ls=":")
        if guessed[-1] and not bottom <= end <= top:
            continue
        # Of the centiles that end at 0, only the highest is named.
        if np.isfinite(end) and (end or level == levels[curves[-1] == 0].max()):
            labels.append((end, text, colour))
    _lettering.label_ends(ax, x[-1], labels)


def _centiles_along(
    fit: Fit, rows: pd.DataFrame, levels: Array, alpha: float | None, keywords: Mapping[str, Any]
) -> tuple[Array, Array | None]:
    """Return every response's centiles and their bands, with no word about the curves' ranges.

    A prediction would warn of all responses, and the plot may show only some.
    """
    unchecked = replace(fit.problem, schema=replace(fit.problem.schema, narrowed=()))
    request = {"q": levels, **keywords}
    if alpha is None:
        return np.asarray(predict(unchecked, fit.estimate, rows, "quantile", request)), None
    prediction = get_prediction(replace(fit, problem=unchecked), rows, "quantile", request)
    return np.asarray(prediction.predicted), np.asarray(prediction.conf_int(alpha))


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
    _options.refuse_unknown(
        kwargs, "centiles", ("responses", "q", "alpha", *TABLE_KEYWORDS, "offset")
    )
    schema, problem, levels = fit.problem.schema, fit.problem, checked_levels(q)
    shown = _canvas.chosen(schema.known_as, responses)
    path = path_of(schema, problem.data, x, exog, kwargs)
    along = np.asarray(path.rows[path.x], dtype=float)
    order = np.argsort(along)
    along, shape = along[order], (len(along), len(schema.labels), len(levels))
    rows = read_new_rows(schema, path.rows, **kwargs)
    positions = np.arange(len(schema.labels))
    warn_of_extrapolation(schema, rows, needs(np.isin(positions, shown), MARGINAL))
    curves, bands = _centiles_along(fit, path.rows, levels, alpha, kwargs)
    curves = curves.reshape(shape)[order]
    if bands is not None:
        bands = bands.reshape(*shape, 2)[order]
    beside = None
    adjusted = False
    if _options.flag(points, "points") and problem.data is not None and path.cases is not None:
        at, y, adjusted = cases_beside(fit.estimate, problem.sample, path, kwargs)
        drawn = copies(weights_of(problem)[1][at])[0]
        beside, y = np.asarray(path.cases.loc[at], dtype=float)[drawn], y[drawn]
        marks = _canvas.markers(problem.sample.cells.take(at[drawn]))

    axes = _canvas.panels(len(shown), ax, fig, size=(5, 4))
    across = _axes.Axis(_lettering.literal(path.x), _axes.span(along, False, -np.inf), False)
    note = _lettering.footnote(axes, ax, _lettering.adjustment("the curves' covariates") * adjusted)
    for panel, k in zip(axes, shown, strict=True):
        label = _lettering.literal(schema.responses[k]) + " (adjusted)" * adjusted
        cases, zeros = np.empty(0) if beside is None else y[:, k], k in problem.layout.zero_models
        guessed = unsupported(rows, needs(positions == k, MARGINAL), len(positions))[order]
        band = None if bands is None else np.where(guessed[:, None, None], np.nan, bands[:, k])
        # A guess can be far off, so it must not squeeze the rest of the picture.
        in_view = curves[:, k] if guessed.all() else curves[~guessed, k]
        across.apply(panel, "x")
        _response_axis(label, in_view, cases, band, zeros, log).apply(panel, "y")
        entries = {}
        if beside is not None:
            _canvas.scatter(panel, beside, cases, marks[:, k])
            entries = _canvas.key_to_marks(marks[:, k])
        entries |= _canvas.shade_unsupported(panel, along, guessed)
        _draw_centiles(panel, along, levels, curves[:, k], band, guessed)
        _lettering.key(panel, entries, note * (panel is axes[0]))
        _lettering.title(panel, _lettering.settings(path.held))
    return _lettering.finish(axes)


def _profile_of(
    results: BoxCoxEllipticalResults, name: str, values: Any, alpha: float
) -> tuple[pd.DataFrame, tuple[float, float]]:
    """Return a profile and its interval. By default the curve reaches the interval's ends."""
    table, ends = results.profile(name, values), results.profile_interval(name, alpha)
    table = table[np.isfinite(table["value"])]
    if values is None and len(table):
        first, last = table["value"].min(), table["value"].max()
        for end in filter(np.isfinite, ends):
            if not first <= end <= last:
                further = np.linspace(np.clip(end, first, last), end, 5)[1:]
                table = pd.concat([table, results.profile(name, further)])
    return table.sort_values("value"), ends


def profile(
    results: BoxCoxEllipticalResults,
    parameter: str | None = None,
    values: Any = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
) -> Figure:
    """Draw the profile log-likelihood of lambda or of a shape, with its interval.

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    parameter : str, optional
        Such as ``"lambda[protein]"`` or ``"df"``, or a slope of theirs; by default, every
        estimated lambda.
    values : array_like, optional
        Where to evaluate the profile; by default, around the estimate.
    alpha : float, default 0.05
        One less the level of the interval, which is shaded.
    ax, fig : optional
        Where to draw: an Axes for each panel, or a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()["lead"][:300], family="normal").fit()
    >>> plots.profile(res, fig=Figure()).axes[0].get_xlabel()
    'lambda[lead]'
    """
    fit = fit_of(results)
    layout, cut = fit.problem.layout, stats.chi2.isf(_options.significance(alpha), 1) / 2
    lambdas = [
        fit.problem.names[at] for at in layout.public_index["lmbda"][layout.lmbda_is_free, 0]
    ]
    names = lambdas if parameter is None else [parameter]
    if not names:
        raise ValueError("Every lambda is fixed. Name a shape to profile, or fit with lmbda=None.")
    profiles = each(lambda name: _profile_of(results, name, values, alpha), names, "profiles")
    axes = _canvas.panels(len(names), ax, fig)
    for panel, name, (table, interval) in zip(axes, names, profiles, strict=True):
        at = table["value"].to_numpy()
        panel.plot(at, table["llf"].to_numpy() - results.llf, color=_canvas.BLUE)
        _axes.round_ticks(panel)
        panel.axhline(-cut, color=_canvas.VERMILION, lw=1, ls="--")
        low, high = np.asarray(interval, dtype=float)
        if len(at):
            panel.axvspan(*np.clip([low, high], at[0], at[-1]), color=_canvas.SKY, alpha=0.3, lw=0)
            if name in [shape.name for shape in layout.shapes] and at[-1] > 4 * at[0] > 0:
                _axes.Axis("", (at[0], at[-1]), log=True).apply(panel, "x")
        name = fit.problem.names[fit.problem.position(name)]
        at_zero = " at covariates of 0" * any(n.startswith(f"{name}:") for n in fit.problem.names)
        panel.set(
            xlabel=_lettering.literal(name) + at_zero, ylabel="log-likelihood less its maximum"
        )
        title = f"{_lettering.percent(1 - alpha)} interval: {low:.3g} to {high:.3g}"
        _lettering.title(panel, title)
    return _lettering.finish(axes)
