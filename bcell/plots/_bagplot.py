"""Bagplots of a table, which need no fit. `_numerics.bag` computes their parts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.responses import Responses
from bcell._tables.frames import as_frame
from bcell._tables.numeric import Table, as_array, as_table, unique_names
from bcell._typing import Array
from bcell._util.messages import plural, tally
from bcell.plots._drawing import colours, text
from bcell.plots._drawing.axis import Axis, padded_limits, wants_log
from bcell.plots._drawing.marks import scatter_cases
from bcell.plots._drawing.pair_matrix import finish_pair_panels, make_pair_panels
from bcell.plots._drawing.panels import mark_scale
from bcell.plots._numerics.bag import bag_of
from bcell.plots._responses import chosen_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More columns make over 200 panels, and are likely to be the rows of a transposed table.
_MOST_COLUMNS = 20
#: Fewer cases span no region, and are drawn without a bag.
_FEWEST_CASES = 3

_LOOP_STYLE = {"facecolor": "#DDF0FB", "edgecolor": colours.SKY, "lw": 0.8, "zorder": 0.5}
_BAG_STYLE = {"facecolor": "#6FB1DA", "edgecolor": colours.BLUE, "lw": 1.2}
_MEDIAN_STYLE = {"marker": "P", "mfc": "white", "mec": "black", "mew": 0.8, "ls": ""}
_OUTLIER_STYLE = {"marker": "*", "color": colours.VERMILION, "mew": 0, "ls": ""}


def bagplot(
    data: Any, *, responses: Any = None, log: bool | None = None, ax: Any = None, fig: Any = None
) -> Figure:
    """Draw the bagplot of two columns, or a matrix of them for three or more.

    The halfspace depth of a point is the fewest cases in a closed halfplane that holds it. The
    depth median is the centre of the deepest region, and the bag holds the deepest half of the
    cases. Outliers lie beyond the fence, which is the bag inflated 3 times about the median and
    is not drawn. The loop is the convex hull of the rest.

    Parameters
    ----------
    data : DataFrame, dict or array_like
        A row for each case. Each panel has the cases with both of its values.
    responses : list, optional
        The columns to draw, by name or position; by default, all.
    log : bool, optional
        Whether the axes are logarithmic; by default, those of positive and very skewed columns
        are. Depth is measured on the scale of the axes.
    ax, fig : optional
        Where to draw. A matrix takes the Axes of its lower triangle, row by row, with each
        column's own box on the diagonal.

    Returns
    -------
    Figure

    Notes
    -----
    Depth is exact for up to 150 distinct cases. Beyond that it is the least over 60 or more
    directions, so time and memory grow about in proportion to the rows.

    References
    ----------
    Rousseeuw, P. J., Ruts, I. and Tukey, J. W. (1999). The bagplot: a bivariate boxplot.
    *The American Statistician* 53, 382-387.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import datasets, plots
    >>> fig = plots.bagplot(datasets.load_metals(), responses=["lead", "selenium"], fig=Figure())
    >>> [text.get_text() for text in fig.axes[0].get_legend().get_texts()]
    ['depth median', 'bag', 'loop', 'outlier']
    """
    table = _read_table(data, responses)
    columns = [_read_column(table, k, log) for k in range(table.width)]
    panels = make_pair_panels([column.axis for column in columns], ax, fig)
    entries: dict[str, Any] = {}
    for (up, across), panel in panels.items():
        if up == across:
            _draw_box(panel, columns[up])
        else:
            entries |= _draw_bag(panel, columns[across], columns[up])
    return finish_pair_panels(panels, entries)


class _Column(NamedTuple):
    """A column on the scale of its axis, which is the scale on which depth is measured."""

    values: Array  #: their logs, if the axis is logarithmic
    axis: Axis

    def in_data_units(self, values: Array) -> Array:
        return np.exp(values) if self.axis.log else values


def _read_table(data: Any, responses: Any) -> Table:
    """Return the chosen columns as numbers."""
    frame = as_frame(data, "data")
    if frame is None:
        frame = _frame_of_array(data)
        names = [f"y{k + 1}" for k in frame.columns]
    else:
        names = [str(label) for label in frame.columns]
    labels = tuple(frame.columns)

    shown = chosen_responses(Responses(labels, tuple(names)), responses)
    if not 2 <= len(shown) <= _MOST_COLUMNS:
        raise ValueError(
            f"A bagplot takes 2 to {_MOST_COLUMNS} columns, with a row for each case, but got "
            f"{plural(len(shown), 'column')}. Pass such a table, or choose with responses=[...]."
        )
    # A column that is labelled only by its position goes by its name.
    titles = [names[k] if labels[k] == k else labels[k] for k in shown]
    frame = frame.iloc[:, shown].set_axis(unique_names(titles, "data"), axis=1)
    return as_table(frame, "data", ", or choose the numeric columns with responses=[...]")


def _frame_of_array(data: Any) -> pd.DataFrame:
    if not pd.api.types.is_list_like(data):
        raise TypeError(
            f"A bagplot is of data, not of a {type(data).__name__}. Pass a DataFrame, a dict "
            f"of columns or an array."
        )
    array = as_array(data, "data")
    return pd.DataFrame(array if array.ndim == 2 else array.reshape(-1, 1))


def _read_column(table: Table, k: int, log: bool | None) -> _Column:
    """Check column k, and choose its axis."""
    values = table.values[:, k]
    title = table.title(k)
    observed = values[~np.isnan(values)]
    if not observed.size:
        raise ValueError(f"{title} has no values. Leave it out with responses=[...].")
    if np.isinf(observed).any():
        bad = tally(np.isinf(values), table.index, "infinite value{s}")
        raise ValueError(f"{title} has {bad}. Replace them with NaN to leave them out.")
    is_positive = bool(observed.min() > 0)
    if log and not is_positive:
        bad = tally(values <= 0, table.index, "value{s} <= 0")
        raise ValueError(f"{title} has {bad}, which a logarithmic axis lacks. Leave out log=True.")

    log = is_positive and wants_log(log, observed)
    assert table.labels is not None
    axis = Axis(text.literal(table.labels[k]), padded_limits(observed, log, floor=-np.inf), log)
    return _Column(np.log(values) if log else values, axis)


def _draw_bag(panel: Any, x: _Column, y: _Column) -> dict[str, Any]:
    """Draw the bagplot of the cases that have both values, and return the legend's entries."""

    def coordinates(points: Array) -> tuple[Array, Array]:
        return x.in_data_units(points[..., 0]), y.in_data_units(points[..., 1])

    cases = np.column_stack([x.values, y.values])
    cases = cases[~np.isnan(cases).any(axis=1)]
    if len(cases) < _FEWEST_CASES:
        scatter_cases(panel, *coordinates(cases))
        return {}

    parts = bag_of(cases)
    scatter_cases(panel, *coordinates(cases[~parts.outliers]))
    # The bag veils its cases, since a crowd of them would hide it.
    (bag,) = panel.fill(*coordinates(parts.bag), alpha=0.8, zorder=1.5, **_BAG_STYLE)
    (loop,) = panel.fill(*coordinates(parts.loop), **_LOOP_STYLE)
    median = _mark(panel, *coordinates(parts.median), _MEDIAN_STYLE)
    outliers = _mark(panel, *coordinates(cases[parts.outliers]), _OUTLIER_STYLE)
    return {"depth median": median, "bag": bag, "loop": loop, "outlier": outliers}


def _draw_box(panel: Any, column: _Column) -> None:
    """Draw the bagplot of one column. Its bag is a box, and its loop makes the whiskers."""

    def draw_bar(corners: Array, half_height: float, style: dict[str, Any]) -> None:
        ends = np.array([corners[:, 0].min(), corners[:, 0].max()])
        left, right = column.in_data_units(ends)
        heights = [-half_height, half_height, half_height, -half_height]
        panel.fill([left, left, right, right], heights, **style)

    values = column.values[~np.isnan(column.values)]
    panel.set_ylim(-4, 4)
    if len(values) < _FEWEST_CASES:
        scatter_cases(panel, column.in_data_units(values), np.zeros(len(values)))
        return

    parts = bag_of(np.column_stack([values, np.zeros(len(values))]))
    draw_bar(parts.loop, 0.4, _LOOP_STYLE)
    draw_bar(parts.bag, 1, _BAG_STYLE)
    outliers = column.in_data_units(values[parts.outliers])
    _mark(panel, column.in_data_units(parts.median[0]), 0, _MEDIAN_STYLE)
    _mark(panel, outliers, np.zeros(len(outliers)), _OUTLIER_STYLE)


def _mark(panel: Any, x: Any, y: Any, style: dict[str, Any]) -> Any:
    (artist,) = panel.plot(x, y, ms=6 * mark_scale(panel), **style)
    return artist
