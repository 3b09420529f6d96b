"""Each response's fitted density over its histogram."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bcell._util import options
from bcell.plots._drawing import colours, text
from bcell.plots._drawing.axis import Axis
from bcell.plots._drawing.legends import legend_above
from bcell.plots._drawing.panels import make_panels
from bcell.plots._numerics.law_and_cases import LawAndCases, PlottedCases, law_and_cases

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: By default, n cases get this many bars times the cube root of n, within these limits.
_BARS_PER_CUBE_ROOT = 3
_BARS_LIMITS = (8, 60)
#: The density is a smooth curve through this many points.
_CURVE_POINTS = 400


def marginals(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    bins: int | None = None,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw each response's fitted density over its histogram.

    The arguments are those of `contours`, and `bins` is the number of bars. On a logarithmic
    axis both show the density of the response's log, so that areas stay probabilities.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()["lead"]).fit()
    >>> plots.marginals(res, fig=Figure()).axes[0].get_xscale()
    'log'
    """
    picture = law_and_cases(source, exog, responses, kwargs, joint=False)
    if bins is not None:
        bins = options.count(bins, "bins", limit=options.BINS)
    panels = make_panels(len(picture.shown), ax, fig)
    note = text.place_footnote(panels, ax, picture.note)
    for panel, k in zip(panels, picture.shown, strict=True):
        axis = picture.axis(k, log)
        axis.apply(panel, "x")
        panel.set_ylabel("density of the log" if axis.log else "density")
        entries = draw_marginal(panel, picture, k, axis, bins)
        legend_above(panel, entries, note if panel is panels[0] else "")
    return text.finish(panels)


def draw_marginal(
    panel: Any, picture: LawAndCases, k: int, axis: Axis, bins: int | None
) -> dict[str, Any]:
    """Draw the density of response k over its histogram, and return the legend's entries.

    On a log axis it is the density of log y, which is y times that of y.
    """
    entries = {}
    if picture.cases is not None:
        entries = _draw_histogram(panel, picture.cases, k, axis.log, bins)
    y = axis.grid(_CURVE_POINTS)
    density = picture.law.marginal(k).pdf(y)
    if axis.log:
        density = density * y
    panel.plot(y, density, color=colours.VERMILION)
    panel.set_ylim(0, None)
    return entries


def _draw_histogram(
    panel: Any, cases: PlottedCases, k: int, log: bool, bins: int | None
) -> dict[str, Any]:
    """Draw bars whose areas on the axis's scale add up to 1, and return the legend's entries.

    Censored values count at their imputed places, in hatched bars on top of the observed ones.
    """
    is_positive = ~cases.cells.blank[:, k]
    values = cases.imputed[is_positive, k]
    shares = cases.weights[is_positive] / cases.weights[is_positive].sum()
    observed_shares = np.where(cases.cells.seen[is_positive, k], shares, 0)

    if bins is None:
        bins = int(np.clip(_BARS_PER_CUBE_ROOT * len(values) ** (1 / 3), *_BARS_LIMITS))
    if log:
        edges = np.geomspace(values.min(), values.max(), bins + 1)
        widths = np.diff(np.log(edges))
    else:
        edges = np.linspace(values.min(), values.max(), bins + 1)
        widths = np.diff(edges)

    observed_heights = np.histogram(values, edges, weights=observed_shares)[0] / widths
    panel.stairs(observed_heights, edges, fill=True, color=colours.SKY, alpha=0.55)
    if not cases.cells.censored[:, k].any():
        return {}
    total_heights = np.histogram(values, edges, weights=shares)[0] / widths
    censored_bars = panel.stairs(
        total_heights,
        edges,
        baseline=observed_heights,
        fill=True,
        color=colours.GREEN,
        alpha=0.3,
        hatch="///",
        lw=0,
    )
    return {"censored, spread as fitted": censored_bars}
