"""The penalised terms of a fit, each with its uncertainty."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bcell._data.informative_rows import informing_rows
from bcell._estimation.fit import Fit
from bcell._estimation.problem import Curve
from bcell._formula.designs import evaluate_complete
from bcell._likelihood.parameters.layout import Effect
from bcell._prediction.penalized_terms import curve_at, random_effects
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._typing import Array
from bcell._util.messages import listing
from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINKS = {
    "mu": "log mu",
    "scale": "log scale",
    "lmbda": "lambda",
    "correlation": "Fisher's z",
    "zero": "log odds of a zero",
}
#: More levels than this have no room for their names.
_MOST_NAMED = 25
#: A surface is hidden where no case is this near, with each covariate's range as its unit.
_NEAR = 0.08


def _grid(knots: Array, count: int) -> Array:
    """Return points that are as dense as the knots are, and so follow the steep parts."""
    return np.asarray(np.interp(np.linspace(0, len(knots) - 1, count), range(len(knots)), knots))


def _responses_of(fit: Fit, curve: Curve) -> tuple[int, ...]:
    """Return whose curve it is: one response, the pair of a correlation, or none for a shape."""
    if curve.predictor == "correlation":
        return tuple(int(side[curve.member]) for side in fit.problem.layout.pairs)
    return () if curve.predictor == "shape" else (curve.member,)


def _unsupported(fit: Fit, curve: Curve, *covariates: Array) -> Array:
    """Tell at which values of its covariates no data supports a smooth."""
    names = tuple(margin.factor for margin in curve.smooth.margins)
    wanted = (curve.predictor, _responses_of(fit, curve), names, curve.smooth.by)
    fitted = next(
        x
        for x in fit.problem.schema.ranges
        if (x.predictor, x.responses, x.covariates, x.by) == wanted
    )
    return fitted.excludes(np.column_stack(covariates))


def _draw_curve(ax: Any, fit: Fit, curve: Curve, reach: float) -> None:
    (margin,) = curve.smooth.margins
    values, errors = curve_at(fit, curve, x := _grid(margin.knots, 300))
    band = values - reach * errors, values + reach * errors
    ax.fill_between(x, *band, color=_canvas.SKY, alpha=0.35, lw=0)
    ax.plot(x, values, color=_canvas.BLUE)
    ax.set(xlabel=_lettering.literal(margin.factor))
    _axes.round_ticks(ax)
    _lettering.key(ax, _canvas.shade_unsupported(ax, x, _unsupported(fit, curve, x)))


def _cases_of(fit: Fit, curve: Curve) -> Array | None:
    """Return the covariates of the cases that inform a smooth, if the fit has its data."""
    sample = fit.problem.data
    smooth = curve.smooth
    if sample is None or sample.frame is None:
        return None
    design = next(d for d in sample.schema.distinct_designs if any(s is smooth for s in d.smooths))
    if curve.predictor == "correlation":
        informing = np.asarray(~sample.cells.blank[:, _responses_of(fit, curve)].any(axis=1))
    else:
        informing = informing_rows(sample.cells, curve.predictor, curve.member)
    values = evaluate_complete(design.factors, sample.frame[informing], "data")[1]
    return np.hstack([values[margin.factor][smooth.rows(values)] for margin in smooth.margins])


def _draw_surface(ax: Any, fit: Fit, curve: Curve, reach: float) -> None:
    """Draw contours near the cases, and shade where the band includes 0."""
    margins = curve.smooth.margins
    # Knots alone would leave the sparse parts too coarse to show where the cases end.
    x, y = np.meshgrid(
        *(np.union1d(_grid(m.knots, 40), np.linspace(m.knots[0], m.knots[-1], 80)) for m in margins)
    )
    values, errors = (own.reshape(x.shape) for own in curve_at(fit, curve, x.ravel(), y.ravel()))
    values = np.ma.masked_where(
        _unsupported(fit, curve, x.ravel(), y.ravel()).reshape(x.shape), values
    )
    if (cases := _cases_of(fit, curve)) is not None:
        unit = [np.ptp(margin.knots) for margin in margins]
        distance = KDTree(cases / unit).query(np.stack([x, y], axis=-1) / unit)[0]
        values = np.ma.masked_where(distance > _NEAR, values)
        _canvas.scatter(ax, cases[:, 0], cases[:, 1])
    unsure, shade = np.abs(values) - reach * errors, {"alpha": 0.25, "zorder": 0.5}
    ax.contourf(x, y, unsure, [min(unsure.min(), -1e-300), 0], colors=_canvas.SKY, **shade)
    lines = ax.contour(x, y, values, 8, colors=_canvas.BLUE, linewidths=1)
    for label in ax.clabel(lines, fontsize="x-small"):
        label.set_bbox({"facecolor": "white", "lw": 0, "pad": 0.5})
    for name, margin in zip("xy", margins, strict=True):
        limits = _axes.span(margin.knots, False, -np.inf)
        _axes.Axis(_lettering.literal(margin.factor), limits, False).apply(ax, name)
    patch = _canvas.matplotlib("patches").Patch(color=_canvas.SKY, lw=0, **shade)
    _lettering.key(ax, {"the band includes 0": patch})


def _draw_intercepts(ax: Any, table: pd.DataFrame, reach: float) -> None:
    table, ranks = table.sort_values("effect"), np.arange(1, len(table) + 1)
    ends = table["effect"] - reach * table["se"], table["effect"] + reach * table["se"]
    ax.vlines(ranks, *ends, color=_canvas.SKY, lw=1.5)
    ax.plot(ranks, table["effect"], ".", color=_canvas.BLUE, ms=5 if len(table) < 100 else 2)
    ax.set(xlabel="levels, in order of their effect")
    if len(table) <= _MOST_NAMED:
        names = map(_lettering.literal, _lettering.shortened(table.index))
        ax.set_xticks(ranks, names, rotation=90, fontsize="x-small")


def terms(
    results: BoxCoxEllipticalResults,
    terms: Any = None,
    *,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
) -> Figure:
    """Draw each smooth and each set of random intercepts, on the scale of its link.

    A smooth is drawn over the range of the cases that inform it, and averages 0 over those. Its
    pointwise band includes the uncertainty of its smoothness. A stretch in which the response was
    not seen is shaded. A surface is drawn only near its cases, if the fit has its data.
    To see a parameter itself, use ``get_prediction(which=...)``.

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    terms : str or list of str, optional
        Names from ``results.edf``; by default, all.
    alpha : float, default 0.05
        One less the level of the bands.
    ax, fig : optional
        Where to draw: an Axes for each panel, or a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical.from_formula("lead ~ s(age)", datasets.load_metals()).fit()
    >>> plots.terms(res, fig=Figure()).axes[0].get_ylabel()
    'effect on log mu'
    """
    fit, edf = fit_of(results), results.edf
    if edf.empty:
        raise ValueError("The fit has no s() or re() term to draw. See plots.centiles.")
    names = list(edf.index) if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names or set(names) - set(edf.index):
        raise ValueError(f"terms must name some of {listing(edf.index, 20)}.")
    layout, reach, tables = fit.problem.layout, fit.critical(alpha), random_effects(fit)
    every: list[Curve | Effect] = [*fit.problem.smooths(), *layout.random]
    owners = dict(zip(edf.index, every, strict=True))
    axes = _canvas.panels(len(names), ax, fig, size=(4.2, 3.2))
    for panel, name in zip(axes, names, strict=True):
        own = owners[name]
        _lettering.title(panel, f"{_lettering.literal(name)}, edf {edf[name]:.1f}")
        if isinstance(own, Curve) and len(own.smooth.margins) > 1:
            _draw_surface(panel, fit, own, reach)
            continue
        panel.axhline(0, color=_canvas.GREY, lw=0.6)
        if isinstance(own, Curve):
            _draw_curve(panel, fit, own, reach)
        else:
            _draw_intercepts(panel, tables[name], reach)
        shape = layout.shapes[own.member] if own.predictor == "shape" else None
        link = f"{'logit' if shape.link == 'logit' else 'log'} {shape.name}" if shape else None
        panel.set_ylabel(f"effect on {link or _LINKS[own.predictor]}")
    return _lettering.finish(axes)
