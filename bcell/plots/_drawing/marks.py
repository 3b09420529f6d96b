"""The marks for cases, and the shade where no case supports a curve.

A marker is a matplotlib code. Functions that draw something which a legend should explain return
its entries: a dict from the text to the artist.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import ndimage

from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell.plots._drawing import colours
from bcell.plots._drawing.library import matplotlib
from bcell.plots._drawing.panels import mark_scale

#: The marker of an observed value.
DOT = "o"
#: That of a value which is known to lie in an interval.
DIAMOND = "d"
#: Those of a value which is known to lie below a limit or above one, by the axis that it is on.
BELOW = {"x": "<", "y": "v"}
ABOVE = {"x": ">", "y": "^"}

#: More marks than this are stored as an image, or a PDF would be slow to open.
_MOST_VECTORS = 2000
#: Among n cases a dot has this area over sqrt(n), in square points, within these limits.
_AREA = 250
_AREA_LIMITS = (5, 16)
#: Its opacity is this over sqrt(n), and no more than `MOST_OPAQUE`.
_OPACITY = 14
MOST_OPAQUE = 0.8


def censoring_markers(cells: Bounds, direction: str = "y") -> Array:
    """Return a marker for each cell: a dot, or one that points to where a censored value lies."""
    kinds = [cells.below, cells.above, cells.censored]
    return np.select(kinds, [BELOW[direction], ABOVE[direction], DIAMOND], DOT)


def scatter_cases(
    panel: Any,
    x: Array,
    y: Array,
    markers: Array | None = None,
    colour: str = colours.LIGHT_GREY,
    least_opacity: float = 0.35,
) -> None:
    """Draw the cases that are not NaN, smaller and fainter the more there are.

    Those whose `markers` are not dots are green, and twice as large.
    """
    if markers is None:
        markers = np.full(len(x), DOT)
    is_drawn = ~(np.isnan(x) | np.isnan(y))
    root_n = math.sqrt(max(is_drawn.sum(), 1))
    area = float(np.clip(_AREA / root_n, *_AREA_LIMITS)) * mark_scale(panel) ** 2
    opacity = float(np.clip(_OPACITY / root_n, least_opacity, MOST_OPAQUE))

    for marker in [DOT, *_other_than_dots(markers[is_drawn])]:
        has_marker = is_drawn & (markers == marker)
        panel.scatter(
            x[has_marker],
            y[has_marker],
            s=area if marker == DOT else 2 * area,
            alpha=opacity,
            color=colour if marker == DOT else colours.GREEN,
            marker=marker,
            linewidths=0,
            rasterized=len(x) > _MOST_VECTORS,
        )


def entry_for_markers(markers: Array, meaning: str = "censored") -> dict[str, Any]:
    """Return the legend's entry for the markers other than dots, if there are any."""
    line = matplotlib("lines").Line2D
    symbols = tuple(
        line([], [], marker=marker, color=colours.GREEN, ls="", ms=5, mew=0)
        for marker in _other_than_dots(markers)
    )
    return {meaning: symbols} if symbols else {}


def _other_than_dots(markers: Array) -> list[str]:
    return [marker for marker in np.unique(markers).tolist() if marker != DOT]


def shade_unsupported(panel: Any, x: Array, is_unsupported: Array) -> dict[str, Any]:
    """Shade the stretches of increasing `x` that lie outside a curve's fitted range."""
    if not is_unsupported.any():
        return {}
    # The shade reaches the nearest points that are inside.
    is_shaded = ndimage.binary_dilation(is_unsupported)
    shade = panel.fill_between(
        x,
        0,
        1,
        where=is_shaded,
        transform=panel.get_xaxis_transform(),
        color=colours.GREY,
        alpha=0.1,
        lw=0,
        zorder=0,
    )
    return {"no data supports the curve": shade}
