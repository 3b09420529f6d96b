"""Legends that are clear of the data.

The `entries` of a legend are a dict from the text to the artist, or to a tuple of artists that
stand side by side.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bcell.plots._drawing import text
from bcell.plots._drawing.library import matplotlib
from bcell.plots._drawing.panels import size_in_points

#: A legend never takes more than this share of its panel's height.
_MOST_HEADROOM = 0.4


def legend_above(panel: Any, entries: Mapping[str, Any], heading: str = "") -> None:
    """Add a legend at the top of a panel, and lengthen the y axis to make room for it."""
    if not entries and not heading:
        return
    width, height = size_in_points(panel)
    # Each legend replaces the last, until one has few enough columns to fit.
    for columns in range(max(len(entries), 1), 0, -1):
        legend = _add_legend(panel, entries, heading, "x-small", loc="upper center", ncols=columns)
        text.wrap(legend.get_title(), width / text.OVERHANG**2)
        box = legend.get_window_extent()
        if box.width <= panel.bbox.width:
            break

    margin = legend.borderaxespad * legend.get_title().get_size()  # in points
    headroom = min(box.height / panel.bbox.height + margin / height, _MOST_HEADROOM)
    scale = panel.yaxis.get_transform()
    bottom, top = scale.transform(panel.get_ylim())
    new_top = bottom + (top - bottom) / (1 - headroom)
    panel.set_ylim(top=scale.inverted().transform([new_top])[0])


def legend_beside(panel: Any, neighbour: Any, entries: Mapping[str, Any], heading: str) -> None:
    """Give a panel a legend that stands in the empty space to the right of `neighbour`."""
    if not entries and not heading:
        return
    width = size_in_points(panel)[0]
    legend = _add_legend(
        panel,
        entries,
        heading,
        "small",
        loc="upper left",
        bbox_to_anchor=(1.1, 1),
        bbox_transform=neighbour.transAxes,
    )
    legend.set_alignment("left")
    legend.set_in_layout(False)
    text.wrap(legend.get_title(), 2 * width)


def _add_legend(
    panel: Any, entries: Mapping[str, Any], heading: str, font_size: str, **placement: Any
) -> Any:
    return panel.legend(
        list(entries.values()),
        list(entries),
        title=heading,
        fontsize=font_size,
        title_fontsize=font_size,
        frameon=False,
        columnspacing=1,
        handler_map={tuple: matplotlib("legend_handler").HandlerTuple(None)},
        **placement,
    )
