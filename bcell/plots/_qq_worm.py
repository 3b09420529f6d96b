"""Q-Q and worm plots of the quantile residuals.

A Q-Q plot has the sorted residuals against their normal quantiles. A worm plot (van Buuren and
Fredriks 2001) has the residuals less those quantiles. `_numerics.order_statistics` computes the
quantiles and the envelope.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bcell._data.sample import Sample
from bcell._estimation.problem import Problem
from bcell._prediction import empirical
from bcell._prediction.reading.rows import table_of
from bcell._results import BoxCoxEllipticalResults, fit_of
from bcell._tables.columns import without_expressions
from bcell._typing import Array
from bcell._util import options
from bcell._util.messages import warn
from bcell.plots._drawing import colours, marks, text
from bcell.plots._drawing.legends import legend_above
from bcell.plots._drawing.panels import columns_for, keep_outer_labels, make_panels
from bcell.plots._numerics.order_statistics import normal_envelope, normal_quantiles
from bcell.plots._responses import chosen_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More groups than this are more likely to be a mistake, such as a column of names, than meant.
_MOST_GROUPS = 12
#: A page has room for this many panels across, and as many down.
_MOST_IN_LINE = 7
#: The default number of ranges of a covariate.
_BINS = 4


def qq(
    results: BoxCoxEllipticalResults,
    *,
    responses: Any = None,
    by: Any = None,
    bins: int = _BINS,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
) -> Figure:
    """Draw normal Q-Q plots of the quantile residuals, with pointwise envelopes.

    The envelopes take the fitted law as known, so they are somewhat wide near the middle. The
    randomised residuals of censored values and zeros are marked.

    Parameters
    ----------
    results : BoxCoxEllipticalResults
    responses : name or list, optional
        By default every response, and with several a last panel for ``joint_score``.
    by : str or array_like, optional
        Draw a panel for each group: a column of the data, or a value for each case.
    bins : int, default 4
        How many groups of about equal size a numeric `by` is cut into.
    alpha : float, default 0.05
        One less the level of the envelopes.
    ax, fig : optional
        Where to draw: an Axes for each panel, or a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical(datasets.load_metals()[["lead", "selenium"]]).fit()
    >>> [ax.get_title() for ax in plots.qq(res, fig=Figure()).axes]
    ['lead', 'selenium', 'joint score']
    """
    return _plot_residuals(results, responses, by, bins, alpha, ax, fig, detrend=False)


def worm(
    results: BoxCoxEllipticalResults,
    *,
    responses: Any = None,
    by: Any = None,
    bins: int = _BINS,
    alpha: float = 0.05,
    ax: Any = None,
    fig: Any = None,
) -> Figure:
    """Draw worm plots: Q-Q plots less their diagonal. The arguments are those of `qq`.

    A worm that is shifted, tilted, U-shaped or S-shaped points to a wrong median, dispersion,
    skewness or weight of the tails.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxElliptical, datasets, plots
    >>> res = BoxCoxElliptical.from_formula("lead ~ age", datasets.load_metals()).fit()
    >>> [ax.get_title() for ax in plots.worm(res, by="sex", fig=Figure()).axes]
    ['lead, sex Female', 'lead, sex Male']
    """
    return _plot_residuals(results, responses, by, bins, alpha, ax, fig, detrend=True)


class _Series(NamedTuple):
    """The residuals of one response, or the joint scores."""

    name: str
    z: Array  #: (n,), with NaN for a case that has none
    markers: Array  #: (n,), other than a dot where z is randomised


class _Group(NamedTuple):
    """The cases that share a panel."""

    suffix: str  #: of the panel's title
    rows: Array


def _plot_residuals(
    results: BoxCoxEllipticalResults,
    responses: Any,
    by: Any,
    bins: int,
    alpha: float,
    ax: Any,
    fig: Any,
    *,
    detrend: bool,
) -> Figure:
    """Draw a panel for each series in each group. `detrend` turns Q-Q plots into worms."""
    problem = fit_of(results).problem
    alpha = options.significance(alpha)
    all_series = _series_of(results, responses)
    groups = _groups_of(problem, by, options.count(bins, "bins", limit=options.BINS))
    case_weights = empirical.weights_of(problem)

    columns, cells = _arrangement(len(all_series), len(groups))
    panels = make_panels(len(cells), ax, fig, columns=columns, cells=cells)
    panels_by_series = np.reshape(panels, (len(all_series), len(groups)))
    names = [series.name for series in all_series]
    if len(all_series) > 1 and len(groups) > 1:
        names = text.shortened(names)

    for name, series, its_panels in zip(names, all_series, panels_by_series, strict=True):
        for group, panel in zip(groups, its_panels, strict=True):
            rows = group.rows[~np.isnan(series.z[group.rows])]
            if rows.size:
                _draw_residuals(panel, series, rows, case_weights, alpha, detrend)
            text.set_title(panel, text.literal(name + group.suffix))
        _share_y_axis(its_panels, marks.entry_for_markers(series.markers, "randomised"))
    if ax is None and len(groups) > 1:
        _share_x_axis(panels, cells, columns)
    return text.finish(panels)


def _series_of(results: BoxCoxEllipticalResults, responses: Any) -> list[_Series]:
    """Return each chosen response's residuals, and by default the joint scores of several."""
    problem = fit_of(results).problem
    residuals = np.asarray(results.resid)
    names = problem.schema.responses
    cells = problem.sample.cells
    markers = np.where(cells.zero, marks.BELOW["y"], marks.censoring_markers(cells))

    shown = chosen_responses(problem.schema.known_as, responses)
    all_series = [_Series(names[k], residuals[:, k], markers[:, k]) for k in shown]
    if responses is None and len(names) > 1:
        joint_scores = results.joint_score()["zscore"].to_numpy()
        joint_markers = np.where(cells.censored.any(axis=1), marks.DIAMOND, marks.DOT)
        all_series.append(_Series("joint score", joint_scores, joint_markers))
    return all_series


def _groups_of(problem: Problem, by: Any, bins: int) -> list[_Group]:
    """Return the groups of `by`. A numeric covariate is cut at its quantiles."""
    sample = problem.sample
    by = without_expressions(by, table_of(problem), "by")
    if bins != _BINS and not _uses_bins(sample, by, bins):
        warn(
            "bins is not used, since it cuts only a numeric by. Pass one, or leave out bins.",
            SpecificationWarning,
        )
    if by is None:
        return [_Group("", np.arange(len(sample.endog)))]

    rows_by_group = empirical.ranges_of(sample, by, bins)
    if len(rows_by_group) > max(bins, _MOST_GROUPS):
        raise ValueError(
            f"by has {len(rows_by_group)} groups. Merge some, or raise bins to draw them all."
        )
    name = empirical.name_of_groups(by)
    return [_Group(f", {name} {group}", rows) for group, rows in rows_by_group.items()]


def _uses_bins(sample: Sample, by: Any, bins: int) -> bool:
    """Tell whether `bins` has an effect. With labels it can only allow more groups than usual."""
    if by is None:
        return False
    return bins > _MOST_GROUPS or empirical.holds_numbers(empirical.groups_of(sample, by))


def _draw_residuals(
    panel: Any,
    series: _Series,
    rows: Array,
    case_weights: empirical.CaseWeights,
    alpha: float,
    detrend: bool,
) -> None:
    """Draw some rows of a series, over the line that they should follow and its envelope.

    With weights, the envelope is that of Kish's effective number of cases.
    """
    weights = case_weights.weights[rows]
    counts = case_weights.counts[rows]
    x, lower, upper = normal_envelope(empirical.effective_size(weights, counts), alpha)
    line = x

    repeated, shares = empirical.copies(counts)
    z = series.z[rows[repeated]]
    markers = series.markers[rows[repeated]]
    expected = normal_quantiles(z, weights[repeated] * shares)
    if detrend:
        lower = lower - x
        upper = upper - x
        line = np.zeros(len(x))
        z = z - expected

    panel.fill_between(x, lower, upper, color=colours.SKY, alpha=0.35, lw=0)
    panel.plot(x, line, color=colours.VERMILION, lw=1)
    marks.scatter_cases(panel, expected, z, markers, colours.BLUE, least_opacity=marks.MOST_OPAQUE)
    panel.set(xlabel="normal quantile", ylabel="deviation" if detrend else "quantile residual")


def _arrangement(n_series: int, n_groups: int) -> tuple[int, list[int]]:
    """Return the number of columns of a grid, and the cells that are used, series by series.

    If there are several of both, each series starts a new row. Its groups run on to further rows
    if they are too many for one, and the page has room for that.
    """
    if n_series == 1 or n_groups == 1:
        n_panels = n_series * n_groups
        return columns_for(n_panels), list(range(n_panels))
    rows_per_series = math.ceil(n_groups / _MOST_IN_LINE)
    if rows_per_series * n_series > _MOST_IN_LINE:
        rows_per_series = 1
    columns = math.ceil(n_groups / rows_per_series)
    first_cells = [series * rows_per_series * columns for series in range(n_series)]
    return columns, [first + group for first in first_cells for group in range(n_groups)]


def _share_y_axis(panels: Array, entries: dict[str, Any]) -> None:
    """Give the panels of a series common limits about 0, with room for a legend in the first."""
    reach = np.abs([panel.get_ylim() for panel in panels]).max()
    first = panels[0]
    first.set_ylim(-reach, reach)
    legend_above(first, entries)
    for panel in panels[1:]:
        panel.set_ylim(first.get_ylim())


def _share_x_axis(panels: list[Any], cells: list[int], columns: int) -> None:
    """Give all panels common limits about 0, and label only those at the edges of the grid."""
    reach = max(panel.get_xlim()[1] for panel in panels)
    for cell, panel in zip(cells, panels, strict=True):
        panel.set_xlim(-reach, reach)
        has_panel_below = cell + columns in cells
        keep_outer_labels(panel, left=cell % columns == 0, bottom=not has_panel_below)
