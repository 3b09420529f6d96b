"""Profile log-likelihoods of lambda and of the shapes, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bcell._estimation.problem import Problem
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._typing import Array
from bcell._util import options
from bcell._util.progress import each
from bcell.plots._drawing import colours, text
from bcell.plots._drawing.axis import Axis, use_round_ticks
from bcell.plots._drawing.panels import make_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A curve that stops short of an end of its interval gets this many more points. Each is a fit.
_ADDED_POINTS = 4
#: A shape gets a log axis if the ratio of its largest value to its smallest exceeds this.
_LOG_AXIS_RATIO = 4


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
    problem = fit_of(results).problem
    # The interval holds the values whose likelihood ratio statistic, twice the drop, is accepted.
    critical_drop = stats.chi2.isf(options.significance(alpha), 1) / 2
    names = _estimated_lambdas(problem) if parameter is None else [parameter]
    if not names:
        raise ValueError("Every lambda is fixed. Name a shape to profile, or fit with lmbda=None.")
    profiles = each(lambda name: _profile_of(results, name, values, alpha), names, "profiles")

    shape_names = [shape.name for shape in problem.layout.shapes]
    panels = make_panels(len(names), ax, fig)
    for panel, name, curve in zip(panels, names, profiles, strict=True):
        _draw_profile(panel, curve, critical_drop, is_shape=name in shape_names)
        panel.set(xlabel=_label_of(problem, name), ylabel="log-likelihood less its maximum")
        low, high = curve.interval
        text.set_title(panel, f"{text.percent(1 - alpha)} interval: {low:.3g} to {high:.3g}")
    return text.finish(panels)


class _Profile(NamedTuple):
    """The profile log-likelihood of one parameter."""

    values: Array  #: of the parameter, in increasing order
    heights: Array  #: the profile at those, less the fit's log-likelihood
    interval: Array  #: its two ends


def _estimated_lambdas(problem: Problem) -> list[str]:
    """Return the names of the lambdas that are not fixed."""
    layout = problem.layout
    positions = layout.public_index["lmbda"][layout.lmbda_is_free, 0]
    return [problem.names[position] for position in positions]


def _profile_of(results: BoxCoxEllipticalResults, name: str, values: Any, alpha: float) -> _Profile:
    """Return a profile and its interval. By default the curve reaches the interval's ends."""
    table = results.profile(name, values)
    interval = results.profile_interval(name, alpha)
    table = table[np.isfinite(table["value"])]
    if values is None and len(table):
        first = table["value"].min()
        last = table["value"].max()
        for end in interval:
            if np.isfinite(end) and not first <= end <= last:
                nearest = np.clip(end, first, last)
                added_values = np.linspace(nearest, end, _ADDED_POINTS + 1)[1:]
                table = pd.concat([table, results.profile(name, added_values)])
    table = table.sort_values("value")
    heights = table["llf"].to_numpy() - results.llf
    return _Profile(table["value"].to_numpy(), heights, np.asarray(interval, dtype=float))


def _draw_profile(panel: Any, curve: _Profile, critical_drop: float, is_shape: bool) -> None:
    """Draw the curve, the height that bounds the interval, and a shade over the interval."""
    panel.plot(curve.values, curve.heights, color=colours.BLUE)
    use_round_ticks(panel, "x")
    panel.axhline(-critical_drop, color=colours.VERMILION, lw=1, ls="--")
    if not len(curve.values):
        return
    first = curve.values[0]
    last = curve.values[-1]
    panel.axvspan(*np.clip(curve.interval, first, last), color=colours.SKY, alpha=0.3, lw=0)
    if is_shape and first > 0 and last > _LOG_AXIS_RATIO * first:
        Axis("", (first, last), log=True).apply(panel, "x")


def _label_of(problem: Problem, parameter: str) -> str:
    """Return a parameter's full name, and say so if it is the intercept of a regression."""
    name = problem.names[problem.position(parameter)]
    has_slopes = any(other.startswith(f"{name}:") for other in problem.names)
    label = text.literal(name)
    return f"{label} at covariates of 0" if has_slopes else label
