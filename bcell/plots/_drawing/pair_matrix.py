"""The panels for each pair of some responses: one, or the lower triangle of a matrix."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import panels as _canvas
from bcell.plots._drawing import text as _lettering

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Axes by the positions of the responses that run up and across them.
Panels = dict[tuple[int, int], Any]


def panels(axes: Sequence[_axes.Axis], ax: Any, fig: Any) -> Panels:
    """Return the panels with their axes set. Two responses have no diagonal."""
    p = len(axes)
    if p == 2:
        found = {(1, 0): _canvas.panels(1, ax, fig)[0]}
    else:
        places = [(i, j) for i in range(p) for j in range(i + 1)]
        cells = [i * p + j for i, j in places]
        own = _canvas.panels(len(cells), ax, fig, columns=p, cells=cells, size=(2.8, 2.6))
        found = dict(zip(places, own, strict=True))
    for (i, j), panel in found.items():
        axes[j].apply(panel, "x")
        if i == j:
            panel.set_yticks([])
            _lettering.title(panel, axes[i].label)
        else:
            axes[i].apply(panel, "y")
        if p > 2:
            _lettering.only_outer(panel, left=i > j == 0, bottom=i == p - 1)
    return found


def finish(found: Panels, entries: Mapping[str, Any], heading: str = "") -> Figure:
    """Add the key, which in a matrix stands in the empty triangle, and return the figure."""
    _lettering.key(found[1, 0], entries, heading, beside=found.get((0, 0)))
    return _lettering.finish(list(found.values()))
