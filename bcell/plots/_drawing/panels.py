"""Figures, panels, colours and the marks for cases."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from bcell._data.responses import Responses
from bcell._typing import Array
from bcell._util.bounds import Bounds
from bcell._util.options import Limit

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
BLUE, VERMILION, SKY, GREEN, GREY = "#0072B2", "#D55E00", "#56B4E9", "#009E73", "#555555"
#: A crowd of cases gets no darker than this, so that lines stay visible over it.
_CASES = "#959595"
#: Panels shrink until a figure is no larger than this, in inches, which a page can take.
_PAGE = np.array([11, 9.5])
#: But they keep this much, below which nothing could be read.
_SMALLEST = np.array([1.5, 1.3])
#: Shrinking may change the proportions of a panel by this factor.
_MOST_STRETCH = 1.5
#: A panel with a side shorter than this, in points, gets smaller lettering and marks.
_COMPACT = 150
#: More marks than this are stored as an image, or a PDF would be slow to open.
_MOST_VECTORS = 2000
#: The pairs of 50 responses fill 1,275 panels, and so many take minutes to draw.
_PANELS = Limit(1500, "panels")


def matplotlib(module: str) -> Any:
    """Return a module of matplotlib, which importing bcell must not need."""
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which is not installed. Run pip install "bcell[plot]".'
        ) from error


def columns_for(count: int) -> int:
    """Return the width of a grid: a row of up to three panels, or else nearly a square."""
    return count if count <= 3 else math.ceil(math.sqrt(count))


def panels(
    count: int,
    ax: Any,
    fig: Any,
    *,
    columns: int | None = None,
    cells: Sequence[int] | None = None,
    size: tuple[float, float] = (4.2, 3.6),
    projection: str | None = None,
) -> list[Any]:
    """Return `count` Axes: the caller's, or new ones in these `cells` of a grid."""
    if ax is not None:
        if fig is not None:
            raise ValueError("Give either ax or fig, not both.")
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise ValueError(
                f"This plot has {count} panels, but ax holds {len(axes)}. Pass that many Axes, "
                f"pass fig instead, or choose fewer responses."
            )
        return axes
    _PANELS.check(count, "This plot")
    columns = columns or columns_for(count)
    cells = range(count) if cells is None else cells
    rows = max(cells) // columns + 1
    if fig is None:
        wanted, grid = np.multiply(size, 1.3 if count == 1 else 1), np.array([columns, rows])
        shrink = np.minimum(_PAGE / (wanted * grid), 1)
        each = np.maximum(wanted * np.minimum(shrink, _MOST_STRETCH * shrink.min()), _SMALLEST)
        fig = matplotlib("pyplot").figure(figsize=tuple(each * grid), layout="constrained")
    spec = fig.add_gridspec(rows, columns)
    axes = [fig.add_subplot(spec[cell], projection=projection) for cell in cells]
    for own in axes:
        if mark_scale(own) < 1:
            own.tick_params(labelsize="small")
            own.xaxis.label.set_size("small")
            own.yaxis.label.set_size("small")
    return axes


def size_of(part: Any) -> Array:
    """Return the width and height of Axes or a figure, in points."""
    return np.asarray(part.bbox.size * 72 / part.figure.dpi)


def mark_scale(ax: Any) -> float:
    """Return the factor by which the width of marks shrinks in a small panel."""
    return float(min(size_of(ax).min() / _COMPACT, 1) ** 0.6)


def chosen(known: Responses, responses: Any) -> list[int]:
    """Return the positions of one response or several; by default, of all."""
    if responses is None:
        return list(range(len(known.labels)))
    one = isinstance(responses, tuple) and responses in known.labels
    several = not one and pd.api.types.is_list_like(responses)
    positions = [known.position(name) for name in (responses if several else [responses])]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("responses must name at least one response, and none twice.")
    return positions


def contour_styles(count: int) -> tuple[Array, list[str]]:
    """Return colours and dashes for contours from the outermost in. Either tells them apart."""
    colours = matplotlib("cm").Blues(np.linspace(1, 0.65, count)[::-1])
    dashes = ["solid", "dashed", "dashdot", "dotted"]
    return colours, [dashes[i % 4] for i in range(count)][::-1]


def markers(cells: Bounds, axis: str = "y") -> Array:
    """Return a marker for each cell: "o", or one that points to where a censored value lies."""
    arrows = ["v", "^"] if axis == "y" else ["<", ">"]
    return np.select([cells.below, cells.above, cells.censored], [*arrows, "d"], "o")


def scatter(
    ax: Any,
    x: Array,
    y: Array,
    marks: Array | None = None,
    colour: str = _CASES,
    faintest: float = 0.35,
) -> None:
    """Draw the cases that are not NaN, smaller and fainter the more there are.

    Those whose `marks` are not "o" are set apart by shape and colour.
    """
    drawn = ~(np.isnan(x) | np.isnan(y))
    marks, crowd = np.full(len(x), "o") if marks is None else marks, math.sqrt(max(drawn.sum(), 1))
    for marker in dict.fromkeys(["o", *np.unique(marks[drawn]).tolist()]):
        at, plain = drawn & (marks == marker), marker == "o"
        ax.scatter(
            x[at],
            y[at],
            s=float(np.clip(250 / crowd, 5, 16)) * mark_scale(ax) ** 2 * (1 if plain else 2),
            alpha=float(np.clip(14 / crowd, faintest, 0.8)),
            color=colour if plain else GREEN,
            marker=marker,
            linewidths=0,
            rasterized=len(x) > _MOST_VECTORS,
        )


def shade_unsupported(ax: Any, x: Array, outside: Array) -> dict[str, Any]:
    """Shade the stretches of increasing `x` that lie `outside` a curve's range, and name them."""
    if not outside.any():
        return {}
    # The shade reaches the nearest points that are inside.
    reached = ndimage.binary_dilation(outside)
    style = {"color": GREY, "alpha": 0.1, "lw": 0, "zorder": 0}
    shade = ax.fill_between(x, 0, 1, where=reached, transform=ax.get_xaxis_transform(), **style)
    return {"no data supports the curve": shade}


def key_to_marks(marks: Array, text: str = "censored") -> dict[str, Any]:
    """Return the entry of a key for the marked cases, if there are any."""
    kinds = [marker for marker in np.unique(marks).tolist() if marker != "o"]
    style = {"color": GREEN, "ls": "", "ms": 5, "mew": 0}
    signs = tuple(matplotlib("lines").Line2D([], [], marker=kind, **style) for kind in kinds)
    return {text: signs} if signs else {}
