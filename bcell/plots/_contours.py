"""Contours of the fitted density over the cases, for each pair of responses."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._prediction.quantities.quantiles import checked_levels
from bcell._typing import Array
from bcell._util.messages import warn
from bcell.plots._drawing import marks, text
from bcell.plots._drawing.axis import Axis
from bcell.plots._drawing.library import matplotlib
from bcell.plots._drawing.pair_matrix import finish_pair_panels, make_pair_panels
from bcell.plots._marginals import draw_marginal
from bcell.plots._numerics.contour_heights import Contours, contours_at_heights, contours_enclosing
from bcell.plots._numerics.law_and_cases import LawAndCases, PlottedCases, law_and_cases
from bcell.plots._numerics.pair_density import pair_density, quantile_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The probabilities inside the default contours.
_SHARES = (0.5, 0.8, 0.95, 0.99)
#: The dashes of the contours, from the innermost out.
_DASHES = ("solid", "dashed", "dashdot", "dotted")

#: By the positions, among the responses shown, of those that run up and across a panel.
_ContoursByPanel = dict[tuple[int, int], Contours]


def contours(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    q: Any = _SHARES,
    levels: Any = None,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw the cases with contours of the fitted density; a pair matrix for 3 or more responses.

    A censored case is a triangle at its limit. Zeros are left out of both the cases and the law.

    Parameters
    ----------
    source : BoxCoxEllipticalResults or BoxCoxEllipticalDistribution
    exog : DataFrame, dict or array_like, optional
        For a regression, the row of covariates whose law is drawn; by default, the average row
        of the design. Each case is moved to the same marginal centiles of that law.
    responses : list, optional
        The responses to draw, by name or position; by default, all.
    q : sequence of float
        The probability inside each contour, of the density on the scale of the axes.
    levels : sequence of float, optional
        Heights of the density of the responses themselves, to draw instead of `q`.
    log : bool, optional
        Whether the axes are logarithmic; by default, those of skewed responses are.
    ax, fig : optional
        Where to draw. A pair matrix takes the Axes of its lower triangle, row by row.
    **kwargs
        The `exog_*` tables, `offset` and `transform`, as for ``predict``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()[["lead", "selenium"]]).fit()
    >>> plots.contours(res, fig=Figure()).axes[0].get_xlabel()
    'lead'
    """
    picture = law_and_cases(source, exog, responses, kwargs)
    probabilities = checked_levels(q)
    heights = None if levels is None else _checked_heights(levels)
    if heights is not None and q is not _SHARES:
        warn(
            "levels is drawn in place of q, so q is not used. Pass one of them.",
            SpecificationWarning,
        )
    shown = picture.shown
    if len(shown) < 2:
        raise ValueError("Contours need at least two responses. For one, use plots.marginals.")

    axes = [picture.axis(k, log) for k in shown]
    contours_by_panel = _contours_of_pairs(picture, axes, probabilities, heights)
    axes = _widened_to_contours(axes, contours_by_panel)
    panels = make_pair_panels(axes, ax, fig)

    line_entries: dict[str, Any] = {}
    marker_entries: dict[str, Any] = {}
    bar_entries: dict[str, Any] = {}
    markers_used = []
    for (up, across), panel in panels.items():
        if up == across:
            bar_entries |= draw_marginal(panel, picture, shown[up], axes[up], bins=None)
            continue
        if picture.cases is not None:
            markers_used.append(_draw_cases(panel, picture.cases, shown[across], shown[up]))
        line_entries = _draw_contours(panel, contours_by_panel[up, across])
    if markers_used:
        marker_entries = marks.entry_for_markers(np.concatenate(markers_used))

    note = text.place_footnote(list(panels.values()), ax, picture.note)
    heading = "probability inside" if heights is None else "density"
    entries = line_entries | marker_entries | bar_entries
    return finish_pair_panels(panels, entries, f"{note}\n{heading}".strip())


def _checked_heights(levels: Any) -> Array:
    heights = np.asarray(levels, dtype=float).ravel()
    is_valid = np.isfinite(heights) & (heights > 0)
    if not heights.size or not is_valid.all():
        raise ValueError(f"levels must be positive heights of the density, but is {levels!r}.")
    return heights


def _contours_of_pairs(
    picture: LawAndCases, axes: list[Axis], probabilities: Array, heights: Array | None
) -> _ContoursByPanel:
    """Return each pair's contours: at `heights`, or else those that enclose `probabilities`."""
    shown = picture.shown
    grids = [quantile_grid(picture.law, k) for k in shown]
    contours_by_panel = {}
    for across, up in combinations(range(len(shown)), 2):
        x = grids[across]
        y = grids[up]
        density = pair_density(picture.law, (shown[across], shown[up]), x, y)
        if heights is None:
            lines = contours_enclosing(x, y, density, probabilities, axes[across].log, axes[up].log)
        else:
            lines = contours_at_heights(x, y, density, heights)
        contours_by_panel[up, across] = lines
    return contours_by_panel


def _widened_to_contours(axes: list[Axis], contours_by_panel: _ContoursByPanel) -> list[Axis]:
    """Return each response's axis with room for the contours of all its panels."""
    extents: list[list[Array]] = [[] for _ in axes]
    for (up, across), lines in contours_by_panel.items():
        x_extent, y_extent = lines.extent(axes[across], axes[up])
        extents[across].append(x_extent)
        extents[up].append(y_extent)
    return [axis.widened(np.concatenate(ends)) for axis, ends in zip(axes, extents, strict=True)]


def _draw_cases(panel: Any, cases: PlottedCases, x_response: int, y_response: int) -> Array:
    """Draw the cases, and return their markers. One that is censored twice has that of y."""
    x_markers = marks.censoring_markers(cases.cells, "x")[:, x_response]
    y_markers = marks.censoring_markers(cases.cells, "y")[:, y_response]
    markers = np.where(y_markers == marks.DOT, x_markers, y_markers)
    marks.scatter_cases(panel, cases.points[:, x_response], cases.points[:, y_response], markers)
    return markers


def _draw_contours(panel: Any, lines: Contours) -> dict[str, Any]:
    """Draw the contours, and return the legend's entries, from the innermost out.

    They differ in both colour and dashes, and either tells them apart.
    """
    heights = sorted(lines.labels)  # from the outermost in, as matplotlib wants
    darkness = np.linspace(1, 0.65, len(heights))[::-1]
    dashes = [_DASHES[i % len(_DASHES)] for i in range(len(heights))][::-1]
    drawn = panel.contour(
        lines.x,
        lines.y,
        lines.density,
        heights,
        colors=matplotlib("cm").Blues(darkness),
        linestyles=dashes,
        linewidths=1.2,
    )
    artists, _ = drawn.legend_elements()
    labels = [lines.labels[height] for height in heights]
    return dict(zip(labels[::-1], artists[::-1], strict=True))
