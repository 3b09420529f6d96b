"""The penalised terms of a fit, each with its uncertainty: curves, surfaces, random intercepts.

A band is the estimate plus and minus `critical` standard errors, at each point or level.
"""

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
from bcell.plots._drawing import colours, marks, text
from bcell.plots._drawing.axis import Axis, use_round_ticks
from bcell.plots._drawing.legends import legend_above
from bcell.plots._drawing.library import matplotlib
from bcell.plots._drawing.panels import make_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What a term adds to, by its predictor. A shape has its own link.
_LINKS = {
    "mu": "log mu",
    "scale": "log scale",
    "lmbda": "lambda",
    "correlation": "Fisher's z",
    "zero": "log odds of a zero",
}
#: A curve is drawn through this many points.
_CURVE_POINTS = 300
#: The grid of a surface has, each way, this many lines that follow the knots.
_LINES_BY_KNOTS = 40
#: Those alone would leave the sparse parts too coarse to show where the cases end, so it has this
#: many evenly spaced lines too.
_EVEN_LINES = 80
#: A surface is hidden where no case is this near, with each covariate's range as its unit.
_NEAR = 0.08
#: The levels of filled contours must increase, so the one below 0 is at most this.
_JUST_BELOW_ZERO = -1e-300
#: More levels than this have no room for their names.
_MOST_NAMED = 25
#: From this many levels on, their dots are smaller.
_MANY_LEVELS = 100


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
    fit = fit_of(results)
    edf = results.edf
    names = _chosen_terms(edf.index, terms)
    critical = fit.critical(alpha)
    intercepts = random_effects(fit)
    every_term: list[Curve | Effect] = [*fit.problem.smooths(), *fit.problem.layout.random]
    term_by_name = dict(zip(edf.index, every_term, strict=True))

    panels = make_panels(len(names), ax, fig, size=(4.2, 3.2))
    for panel, name in zip(panels, names, strict=True):
        term = term_by_name[name]
        text.set_title(panel, f"{text.literal(name)}, edf {edf[name]:.1f}")
        if isinstance(term, Curve) and len(term.smooth.margins) > 1:
            _draw_surface(panel, fit, term, critical)
            continue
        panel.axhline(0, color=colours.GREY, lw=0.6)
        if isinstance(term, Curve):
            _draw_curve(panel, fit, term, critical)
        else:
            _draw_intercepts(panel, intercepts[name], critical)
        panel.set_ylabel(f"effect on {_link_of(fit, term)}")
    return text.finish(panels)


def _chosen_terms(available: pd.Index, terms: Any) -> list[str]:
    if available.empty:
        raise ValueError("The fit has no s() or re() term to draw. See plots.centiles.")
    if terms is None:
        return list(available)
    names = [terms] if isinstance(terms, str) else list(terms)
    if not names or set(names) - set(available):
        raise ValueError(f"terms must name some of {listing(available, 20)}.")
    return names


def _link_of(fit: Fit, term: Curve | Effect) -> str:
    """Name the scale on which a term is added, such as "log mu"."""
    if term.predictor != "shape":
        return _LINKS[term.predictor]
    shape = fit.problem.layout.shapes[term.member]
    link = "logit" if shape.link == "logit" else "log"
    return f"{link} {shape.name}"


def _draw_curve(panel: Any, fit: Fit, curve: Curve, critical: float) -> None:
    """Draw a smooth of one covariate over its band, and shade where no data support it."""
    (margin,) = curve.smooth.margins
    x = _grid_by_knots(margin.knots, _CURVE_POINTS)
    values, errors = curve_at(fit, curve, x)
    lower = values - critical * errors
    upper = values + critical * errors
    panel.fill_between(x, lower, upper, color=colours.SKY, alpha=0.35, lw=0)
    panel.plot(x, values, color=colours.BLUE)
    panel.set_xlabel(text.literal(margin.factor))
    use_round_ticks(panel, "x")
    entries = marks.shade_unsupported(panel, x, _is_unsupported(fit, curve, x))
    legend_above(panel, entries)


def _draw_surface(panel: Any, fit: Fit, curve: Curve, critical: float) -> None:
    """Draw contours near the cases, and shade where the band includes 0."""
    x_margin, y_margin = curve.smooth.margins
    x, y = np.meshgrid(_lines_of_surface(x_margin.knots), _lines_of_surface(y_margin.knots))
    values, errors = curve_at(fit, curve, x.ravel(), y.ravel())
    is_hidden = _is_unsupported(fit, curve, x.ravel(), y.ravel()).reshape(x.shape)
    cases = _informing_cases(fit, curve)
    if cases is not None:
        ranges = [np.ptp(x_margin.knots), np.ptp(y_margin.knots)]
        distances, _ = KDTree(cases / ranges).query(np.stack([x, y], axis=-1) / ranges)
        is_hidden = is_hidden | (distances > _NEAR)
        marks.scatter_cases(panel, cases[:, 0], cases[:, 1])
    values = np.ma.masked_where(is_hidden, values.reshape(x.shape))

    # This is negative where the band includes 0.
    clearance = np.abs(values) - critical * errors.reshape(x.shape)
    shaded_range = [min(clearance.min(), _JUST_BELOW_ZERO), 0]
    shade = {"alpha": 0.25, "zorder": 0.5}
    panel.contourf(x, y, clearance, shaded_range, colors=colours.SKY, **shade)

    lines = panel.contour(x, y, values, levels=8, colors=colours.BLUE, linewidths=1)
    for label in panel.clabel(lines, fontsize="x-small"):
        label.set_bbox({"facecolor": "white", "lw": 0, "pad": 0.5})
    Axis.linear(text.literal(x_margin.factor), x_margin.knots).apply(panel, "x")
    Axis.linear(text.literal(y_margin.factor), y_margin.knots).apply(panel, "y")
    patch = matplotlib("patches").Patch(color=colours.SKY, lw=0, **shade)
    legend_above(panel, {"the band includes 0": patch})


def _draw_intercepts(panel: Any, table: pd.DataFrame, critical: float) -> None:
    """Draw each level's random intercept with its interval, from the lowest to the highest."""
    table = table.sort_values("effect")
    ranks = np.arange(1, len(table) + 1)
    lower = table["effect"] - critical * table["se"]
    upper = table["effect"] + critical * table["se"]
    panel.vlines(ranks, lower, upper, color=colours.SKY, lw=1.5)
    dot_size = 5 if len(table) < _MANY_LEVELS else 2
    panel.plot(ranks, table["effect"], ".", color=colours.BLUE, ms=dot_size)
    panel.set_xlabel("levels, in order of their effect")
    if len(table) <= _MOST_NAMED:
        names = [text.literal(name) for name in text.shortened(table.index)]
        panel.set_xticks(ranks, names, rotation=90, fontsize="x-small")


def _grid_by_knots(knots: Array, count: int) -> Array:
    """Return points that are as dense as the knots are, and so follow the steep parts."""
    ranks = np.linspace(0, len(knots) - 1, count)
    return np.asarray(np.interp(ranks, np.arange(len(knots)), knots))


def _lines_of_surface(knots: Array) -> Array:
    """Return the values of one covariate in the grid of a surface."""
    evenly_spaced = np.linspace(knots[0], knots[-1], _EVEN_LINES)
    return np.union1d(_grid_by_knots(knots, _LINES_BY_KNOTS), evenly_spaced)


def _responses_of(fit: Fit, curve: Curve) -> tuple[int, ...]:
    """Return whose curve it is: one response, the pair of a correlation, or none for a shape."""
    if curve.predictor == "shape":
        return ()
    if curve.predictor == "correlation":
        firsts, seconds = fit.problem.layout.pairs
        return int(firsts[curve.member]), int(seconds[curve.member])
    return (curve.member,)


def _is_unsupported(fit: Fit, curve: Curve, *covariates: Array) -> Array:
    """Tell at which values of its covariates no data support a smooth."""
    names = tuple(margin.factor for margin in curve.smooth.margins)
    wanted = (curve.predictor, _responses_of(fit, curve), names, curve.smooth.by)
    fitted_range = next(
        candidate
        for candidate in fit.problem.schema.ranges
        if (candidate.predictor, candidate.responses, candidate.covariates, candidate.by) == wanted
    )
    return fitted_range.excludes(np.column_stack(covariates))


def _informing_cases(fit: Fit, curve: Curve) -> Array | None:
    """Return a smooth's covariates in the cases that inform it, or None without the data."""
    sample = fit.problem.data
    if sample is None or sample.frame is None:
        return None
    if curve.predictor == "correlation":
        lacks_either = sample.cells.blank[:, _responses_of(fit, curve)].any(axis=1)
        informs = np.asarray(~lacks_either)
    else:
        informs = informing_rows(sample.cells, curve.predictor, curve.member)

    smooth = curve.smooth
    design = next(
        design
        for design in sample.schema.designs.distinct
        if any(candidate is smooth for candidate in design.smooths)
    )
    _, values_by_factor = evaluate_complete(design.factors, sample.frame[informs], "data")
    rows_of_level = smooth.rows(values_by_factor)
    return np.hstack([values_by_factor[margin.factor][rows_of_level] for margin in smooth.margins])
