"""Figures and their panels. A panel is one matplotlib Axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bcell._typing import Array
from bcell._util.options import WorkLimit
from bcell.plots._drawing.library import matplotlib

#: Panels shrink until a figure is no larger than this, in inches, which a page can take.
_PAGE = np.array([11, 9.5])
#: But they keep this much, below which nothing could be read.
_SMALLEST = np.array([1.5, 1.3])
#: Shrinking may change the proportions of a panel by this factor.
_MOST_STRETCH = 1.5
#: A panel that has the figure to itself is this many times as wide and as high.
_ENLARGED_ALONE = 1.3
#: Up to this many panels stand in one row.
_MOST_IN_ONE_ROW = 3
#: A panel with a side shorter than this, in points, gets smaller lettering and marks.
_COMPACT = 150
#: The marks' width goes as this power of that side, and so shrinks more slowly than the panel.
_MARK_POWER = 0.6
#: The pairs of 50 responses fill 1,275 panels, and so many take minutes to draw.
_PANELS = WorkLimit(1500, "panels")

POINTS_PER_INCH = 72


def columns_for(count: int) -> int:
    """Return the width of a grid of panels: one short row, or else nearly a square."""
    return count if count <= _MOST_IN_ONE_ROW else math.ceil(math.sqrt(count))


def make_panels(
    count: int,
    ax: Any,
    fig: Any,
    *,
    columns: int | None = None,
    cells: Sequence[int] | None = None,
    size: tuple[float, float] = (4.2, 3.6),
    projection: str | None = None,
) -> list[Any]:
    """Return `count` Axes: the user's `ax`, or new ones in `fig`, or else in a new figure.

    New Axes fill the `cells` of a grid with so many `columns`, counted row by row. In a new figure
    each has the width and height `size`, in inches, if the page has room.
    """
    if ax is not None:
        if fig is not None:
            raise ValueError("Give either ax or fig, not both.")
        return _given_panels(ax, count)

    _PANELS.check(count, "This plot")
    columns = columns or columns_for(count)
    if cells is None:
        cells = range(count)
    rows = max(cells) // columns + 1
    if fig is None:
        panel_size = np.array(size)
        if count == 1:
            panel_size = panel_size * _ENLARGED_ALONE
        figure_size = _figure_size(panel_size, columns, rows)
        fig = matplotlib("pyplot").figure(figsize=tuple(figure_size), layout="constrained")

    grid = fig.add_gridspec(rows, columns)
    panels = [fig.add_subplot(grid[cell], projection=projection) for cell in cells]
    for panel in panels:
        if mark_scale(panel) < 1:
            panel.tick_params(labelsize="small")
            panel.xaxis.label.set_size("small")
            panel.yaxis.label.set_size("small")
    return panels


def _given_panels(ax: Any, count: int) -> list[Any]:
    panels = list(np.ravel(ax))
    if len(panels) != count:
        raise ValueError(
            f"This plot has {count} panels, but ax holds {len(panels)}. Pass that many Axes, "
            f"pass fig instead, or choose fewer responses."
        )
    return panels


def _figure_size(panel_size: Array, columns: int, rows: int) -> Array:
    """Return the width and height of a grid of panels, shrunk to fit a page if they can be."""
    counts = np.array([columns, rows])
    shrinkage = np.minimum(_PAGE / (panel_size * counts), 1)
    shrinkage = np.minimum(shrinkage, _MOST_STRETCH * shrinkage.min())
    panel_size = np.maximum(panel_size * shrinkage, _SMALLEST)
    return np.asarray(panel_size * counts)


def size_in_points(artist: Any) -> Array:
    """Return the width and height of a panel or a figure."""
    return np.asarray(artist.bbox.size * POINTS_PER_INCH / artist.figure.dpi)


def mark_scale(panel: Any) -> float:
    """Return the factor by which the width of marks shrinks in a small panel."""
    shorter_side = size_in_points(panel).min()
    return float(min(shorter_side / _COMPACT, 1) ** _MARK_POWER)


def keep_outer_labels(panel: Any, *, left: bool, bottom: bool) -> None:
    """Keep the labels of a panel only where it is at the edge of a grid with common axes."""
    panel.tick_params(labelleft=left, labelbottom=bottom)
    if not bottom:
        panel.set_xlabel("")
    if not left:
        panel.set_ylabel("")
