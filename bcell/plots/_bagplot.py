"""Bagplots of a table, which need no fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bcell._data.responses import Responses
from bcell._tables.frames import as_frame
from bcell._tables.numeric import Table, as_array, as_table, unique_names
from bcell._typing import Array
from bcell._util.messages import plural, tally
from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import pair_matrix as _matrix
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering
from bcell.plots._numerics.halfspace_depth import bag_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: More columns make over 200 panels, and are likely to be the rows of a transposed table.
_MOST_COLUMNS = 20
#: Fewer cases span no region, and are drawn without a bag.
_FEWEST_CASES = 3
_LOOP = {"facecolor": "#DDF0FB", "edgecolor": _canvas.SKY, "lw": 0.8, "zorder": 0.5}
_BAG = {"facecolor": "#6FB1DA", "edgecolor": _canvas.BLUE, "lw": 1.2}
_MEDIAN = {"marker": "P", "mfc": "white", "mec": "black", "mew": 0.8, "ls": ""}
_OUTLIER = {"marker": "*", "color": _canvas.VERMILION, "mew": 0, "ls": ""}


class Column(NamedTuple):
    """A column on the scale of its axis, which is the scale on which depth is measured."""

    values: Array
    axis: _axes.Axis

    def placed(self, values: Array) -> Array:
        """Return values of that scale in the units of the data."""
        return np.exp(values) if self.axis.log else values


def _read(data: Any, responses: Any) -> Table:
    frame = as_frame(data, "data")
    if frame is None:
        if not pd.api.types.is_list_like(data):
            raise TypeError(
                f"A bagplot is of data, not of a {type(data).__name__}. Pass a DataFrame, a dict "
                f"of columns or an array."
            )
        array = as_array(data, "data")
        frame = pd.DataFrame(array if array.ndim == 2 else array.reshape(-1, 1))
        known = Responses(tuple(frame.columns), tuple(f"y{k + 1}" for k in frame.columns))
    else:
        known = Responses(tuple(frame.columns), tuple(map(str, frame.columns)))
    shown = _canvas.chosen(known, responses)
    if not 2 <= len(shown) <= _MOST_COLUMNS:
        raise ValueError(
            f"A bagplot takes 2 to {_MOST_COLUMNS} columns, with a row for each case, but got "
            f"{plural(len(shown), 'column')}. Pass such a table, or choose with responses=[...]."
        )
    names = [known.names[k] if known.labels[k] == k else known.labels[k] for k in shown]
    frame = frame.iloc[:, shown].set_axis(unique_names(names, "data"), axis=1)
    return as_table(frame, "data", ", or choose the numeric columns with responses=[...]")


def _column(table: Table, k: int, log: bool | None) -> Column:
    values, title = table.values[:, k], table.title(k)
    seen = values[~np.isnan(values)]
    if not seen.size:
        raise ValueError(f"{title} has no values. Leave it out with responses=[...].")
    if np.isinf(seen).any():
        bad = tally(np.isinf(values), table.index, "infinite value{s}")
        raise ValueError(f"{title} has {bad}. Replace them with NaN to leave them out.")
    if log and seen.min() <= 0:
        bad = tally(values <= 0, table.index, "value{s} <= 0")
        raise ValueError(f"{title} has {bad}, which a logarithmic axis lacks. Leave out log=True.")
    log = bool(seen.min() > 0) and _axes.wants_log(log, seen)
    assert table.labels is not None
    axis = _axes.Axis(_lettering.literal(table.labels[k]), _axes.span(seen, log, -np.inf), log)
    return Column(np.log(values) if log else values, axis)


def _mark(ax: Any, median: tuple[Any, Any], outliers: tuple[Any, Any]) -> list[Any]:
    size = 6 * _canvas.mark_scale(ax)
    return [
        ax.plot(*at, ms=size, **own)[0] for at, own in ((median, _MEDIAN), (outliers, _OUTLIER))
    ]


def _draw_bag(ax: Any, x: Column, y: Column) -> dict[str, Any]:
    """Draw the cases that have both values, and return what the key should name."""
    cases = np.column_stack([x.values, y.values])
    cases = cases[~np.isnan(cases).any(axis=1)]

    def placed(points: Array) -> tuple[Array, Array]:
        return x.placed(points[..., 0]), y.placed(points[..., 1])

    if len(cases) < _FEWEST_CASES:
        _canvas.scatter(ax, *placed(cases))
        return {}
    parts = bag_of(cases)
    _canvas.scatter(ax, *placed(cases[~parts.outliers]))
    # The bag veils its cases, since a crowd of them would hide it.
    (bag,) = ax.fill(*placed(parts.bag), alpha=0.8, zorder=1.5, **_BAG)
    (loop,) = ax.fill(*placed(parts.loop), **_LOOP)
    median, outliers = _mark(ax, placed(parts.median), placed(cases[parts.outliers]))
    return {"depth median": median, "bag": bag, "loop": loop, "outlier": outliers}


def _draw_box(ax: Any, column: Column) -> None:
    """Draw the bagplot of one column, which is a box with whiskers."""
    values = column.values[~np.isnan(column.values)]
    ax.set_ylim(-4, 4)
    if len(values) < _FEWEST_CASES:
        _canvas.scatter(ax, column.placed(values), np.zeros(len(values)))
        return
    parts = bag_of(np.column_stack([values, np.zeros(len(values))]))
    for corners, half, style in ((parts.loop, 0.4, _LOOP), (parts.bag, 1, _BAG)):
        ends = column.placed(np.array([corners[:, 0].min(), corners[:, 0].max()]))
        ax.fill(ends.repeat(2), [-half, half, half, -half], **style)
    outliers = column.placed(values[parts.outliers])
    _mark(ax, (column.placed(parts.median[0]), 0), (outliers, np.zeros(len(outliers))))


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
    table = _read(data, responses)
    columns = [_column(table, k, log) for k in range(table.width)]
    panels = _matrix.panels([column.axis for column in columns], ax, fig)
    entries: dict[str, Any] = {}
    for (i, j), panel in panels.items():
        if i == j:
            _draw_box(panel, columns[i])
        else:
            entries |= _draw_bag(panel, columns[j], columns[i])
    return _matrix.finish(panels, entries)
