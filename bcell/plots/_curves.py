"""Curves: centiles against a covariate, and profile likelihoods."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bcell import _options
from bcell._inputs import TABLE_KEYWORDS
from bcell._prediction.empirical import copies, weights_of
from bcell._prediction.quantities import probabilities
from bcell._prediction.reference import CENTILES
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell.plots import _canvas
from bcell.plots._moving import cases_beside
from bcell.plots._path import path_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _describe(name: Any, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, numbers.Real) else f"{name} = {value}"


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
        Whether the response's axis is logarithmic; by default, if it is very skewed.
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
    schema, problem, levels = fit.problem.schema, fit.problem, probabilities(q)
    shown = _canvas.chosen(schema, responses)
    path = path_of(schema, problem.data, x, exog, kwargs)
    along = np.asarray(path.rows[path.x], dtype=float)
    order = np.argsort(along)
    along, shape = along[order], (len(along), len(schema.labels), len(levels))
    curves = np.reshape(np.asarray(results.predict(path.rows, "quantile", levels, **kwargs)), shape)
    curves, bands, beside = curves[order], None, None
    if alpha is not None:
        limits = results.get_prediction(path.rows, "quantile", levels, **kwargs).conf_int(alpha)
        bands = np.asarray(limits).reshape(*shape, 2)[order]
    if points and problem.data is not None and path.cases is not None:
        at, y, adjusted = cases_beside(fit.estimate, problem.sample, path, kwargs)
        drawn = copies(weights_of(problem)[1][at])[0]
        beside, y = np.asarray(path.cases.loc[at], dtype=float)[drawn], y[drawn]
        marks = _canvas.markers(problem.sample.cells.take(at[drawn]))

    axes = _canvas.panels(len(shown), ax, fig, size=(5, 4))
    for panel, k in zip(axes, shown, strict=True):
        label, values = _canvas.literal(schema.responses[k]), curves[:, k].ravel()
        if beside is not None:
            label, values = label + " (adjusted)" * adjusted, np.append(values, y[:, k])
        values = values[np.isfinite(values) & (values > 0)]
        zeros, width = k in problem.layout.hurdles, along[-1] - along[0]
        values = values if values.size else np.ones(1)
        logged = _canvas.wants_log(False if zeros and log is None else log, values)
        low, high = _canvas.span(values, logged)
        low = -0.03 * high if zeros and not logged else low
        _canvas.set_axis(panel, "y", label, (low, high), logged)
        if beside is not None:
            # A log axis has no 0, so zeros stand on its edge.
            _canvas.scatter(panel, beside, np.maximum(y[:, k], low), marks[:, k])
            _canvas.key_to_marks(panel, marks[:, k])
        for j, level in enumerate(levels):
            colour = _canvas.VERMILION if level == 0.5 else _canvas.BLUE
            if bands is not None:
                panel.fill_between(along, *bands[:, k, j].T, color=colour, alpha=0.2, lw=0)
            text = _canvas.percent(level)
            panel.plot(along, curves[:, k, j], color=colour, lw=1.2, label=text)
            place = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
            # Of the centiles that end at 0, only the highest is named.
            if curves[-1, k, j] or level == levels[curves[-1, k] == 0].max():
                end = along[-1], curves[-1, k, j]
                panel.annotate(text, end, color=colour, size="x-small", **place)
        panel.set(
            xlabel=_canvas.literal(path.x), xlim=(along[0] - 0.03 * width, along[-1] + 0.11 * width)
        )
        _canvas.round_ticks(panel)
        title = ", ".join(_describe(*item) for item in path.held.items())
        panel.set_title(_canvas.literal(title), fontsize="medium")
    return _canvas.figure_of(axes)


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
    lambdas = [fit.problem.names[at] for at in layout.where["lmbda"][layout.estimated, 0]]
    names = lambdas if parameter is None else [parameter]
    if not names:
        raise ValueError("Every lambda is fixed. Name a shape to profile, or fit with lmbda=None.")
    profiles = [_profile_of(results, name, values, alpha) for name in names]
    axes = _canvas.panels(len(names), ax, fig)
    for panel, name, (table, interval) in zip(axes, names, profiles, strict=True):
        at = table["value"].to_numpy()
        panel.plot(at, table["llf"].to_numpy() - results.llf, color=_canvas.BLUE)
        panel.axhline(-cut, color=_canvas.VERMILION, lw=1, ls="--")
        low, high = np.asarray(interval, dtype=float)
        if len(at):
            panel.axvspan(*np.clip([low, high], at[0], at[-1]), color=_canvas.SKY, alpha=0.3, lw=0)
            if name in [shape.name for shape in layout.shapes] and at[-1] > 4 * at[0] > 0:
                _canvas.set_axis(panel, "x", "", (at[0], at[-1]), log=True)
        name = fit.problem.names[fit.problem.position(name)]
        at_zero = " at covariates of 0" * any(n.startswith(f"{name}:") for n in fit.problem.names)
        panel.set(xlabel=_canvas.literal(name) + at_zero, ylabel="log-likelihood less its maximum")
        title = f"{_canvas.percent(1 - alpha)} interval: {low:.3g} to {high:.3g}"
        panel.set_title(title, fontsize="medium")
    return _canvas.figure_of(axes)
