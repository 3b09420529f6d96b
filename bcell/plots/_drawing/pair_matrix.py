"""The panels for each pair of some responses: one, or the lower triangle of a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bcell.plots._drawing import text
from bcell.plots._drawing.axis import Axis
from bcell.plots._drawing.legends import legend_above, legend_beside
from bcell.plots._drawing.panels import keep_outer_labels, make_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Panels by row and column, which are the positions of the responses that run up and across them.
PairPanels = dict[tuple[int, int], Any]


def make_pair_panels(axes: Sequence[Axis], ax: Any, fig: Any) -> PairPanels:
    """Return the panels, given each response's axis. Two responses have no diagonal."""
    p = len(axes)
    if p == 2:
        places = [(1, 0)]
        made = make_panels(1, ax, fig)
    else:
        places = [(row, column) for row in range(p) for column in range(row + 1)]
        cells = [row * p + column for row, column in places]
        made = make_panels(len(cells), ax, fig, columns=p, cells=cells, size=(2.8, 2.6))

    panels = dict(zip(places, made, strict=True))
    for (row, column), panel in panels.items():
        axes[column].apply(panel, "x")
        if row == column:
            panel.set_yticks([])
            text.set_title(panel, axes[row].label)
        else:
            axes[row].apply(panel, "y")
        if p > 2:
            keep_outer_labels(panel, left=column == 0 and row > 0, bottom=row == p - 1)
    return panels


def finish_pair_panels(panels: PairPanels, entries: Mapping[str, Any], heading: str = "") -> Figure:
    """Add the legend, which in a matrix stands in the empty triangle, and return the figure."""
    if len(panels) == 1:
        legend_above(panels[1, 0], entries, heading)
    else:
        legend_beside(panels[1, 0], panels[0, 0], entries, heading)
    return text.finish(list(panels.values()))
