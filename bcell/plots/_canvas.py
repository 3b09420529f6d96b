"""Figures, panels, axes and colours. The only place that imports matplotlib."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bcell._bounds import Bounds
from bcell._inputs import Schema
from bcell._typing import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
BLUE, VERMILION, SKY, GREEN, GREY = "#0072B2", "#D55E00", "#56B4E9", "#009E73", "#555555"
#: An axis stays between this and its reciprocal, so that the ratio of its ends is a float.
_LARGEST = 1e150
_SIGNS = {"v": "▼", "^": "▲", "<": "◀", ">": "▶", "d": "◆"}


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which is not installed. Run pip install "bcell[plot]".'
        ) from error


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
    columns = columns or (count if count <= 3 else math.ceil(math.sqrt(count)))
    cells = range(count) if cells is None else cells
    rows = max(cells) // columns + 1
    if fig is None:
        grow = 1.3 if count == 1 else min(1, max(0.6, 3 / columns))
        figsize = (size[0] * columns * grow, size[1] * rows * grow)
        fig = _matplotlib("pyplot").figure(figsize=figsize, layout="constrained")
    return [fig.add_subplot(rows, columns, cell + 1, projection=projection) for cell in cells]


def figure_of(axes: Sequence[Any]) -> Figure:
    """Return the whole figure, also from within a subfigure."""
    return axes[0].figure.figure  # type: ignore[no-any-return]


def literal(label: Any) -> str:
    """Return a name as text that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def chosen(schema: Schema, responses: Any) -> list[int]:
    """Return the positions of one response or several; by default, of all."""
    if responses is None:
        return list(range(len(schema.labels)))
    several = np.ndim(responses) and not (
        isinstance(responses, tuple) and responses in schema.labels
    )
    return distinct([schema.position(name) for name in (responses if several else [responses])])


def distinct(positions: list[int]) -> list[int]:
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("responses must name at least one response, and none twice.")
    return positions


def within_reach(values: Array) -> Array:
    """Bring positive values that no axis could follow, 0 and infinity too, to its furthest ends."""
    return np.asarray(np.clip(values, 1 / _LARGEST, _LARGEST))


def wants_log(log: bool | None, values: Array) -> bool:
    """Follow `log`, or choose a log axis if a linear one would squeeze the bulk into a corner."""
    if log is not None:
        return bool(log)
    low, first, last, high = np.quantile(values, [0, 0.05, 0.95, 1])
    # The share of each kind of axis that the middle 90% would fill, cross-multiplied.
    linear, logarithmic = (last - first) * np.log(high / low), np.log(last / first) * (high - low)
    return bool(high > 5 * low and logarithmic > 1.25 * linear)


def span(values: Array, log: bool) -> tuple[float, float]:
    """Return limits for an axis of positive values, with a margin."""
    low, high = float(values.min()), float(values.max())
    if log:
        pad = (high / low) ** 0.04
        return low / pad, high * pad
    return max(0, low - 0.04 * (high - low)), high + 0.04 * (high - low)


def log_ticks(low: float, high: float) -> Array:
    """Return a handful of round numbers that are well spread on a log axis."""
    decades = math.log10(high / low)
    if decades < 0.7:
        ticks = _matplotlib("ticker").MaxNLocator(5).tick_values(low, high)
    else:
        steps = [1, 2, 5] if decades < 2.4 else [1, 3] if decades < 3.5 else [1]
        first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
        ticks = np.outer(10.0 ** np.arange(first, last + 1, math.ceil(decades / 7)), steps).ravel()
    return np.asarray(ticks[(ticks >= low) & (ticks <= high)])


def set_axis(ax: Any, name: str, label: str, limits: tuple[float, float], log: bool) -> None:
    """Label the "x" or "y" axis and give it its range, with plain numbers if it is logarithmic."""
    if log:
        ax.set(**{f"{name}scale": "log"})
        axis, ticker = getattr(ax, f"{name}axis"), _matplotlib("ticker")
        axis.set_major_locator(ticker.FixedLocator(log_ticks(*limits)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(ticker.NullFormatter())
    ax.set(**{f"{name}label": label, f"{name}lim": limits})


def round_ticks(ax: Any) -> None:
    """Tick the x axis at multiples of 1, 2 or 5, so that whole numbers get no halves."""
    ax.xaxis.set_major_locator(_matplotlib("ticker").MaxNLocator("auto", steps=[1, 2, 5, 10]))


def contour_styles(count: int) -> tuple[Array, list[str]]:
    """Return colours and dashes for contours from the outermost in. Either tells them apart."""
    colours = _matplotlib("cm").Blues(np.linspace(1, 0.65, count)[::-1])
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
    colour: str = GREY,
    faintest: float = 0.2,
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
            s=float(np.clip(250 / crowd, 5, 16)) * (1 if plain else 2),
            alpha=float(np.clip(9 / crowd, faintest, 0.8)),
            color=colour if plain else GREEN,
            marker=marker,
            linewidths=0,
            rasterized=len(x) > 5000,
        )


def key_to_marks(ax: Any, marks: Array, text: str = "censored") -> None:
    """Say in a corner what the marked cases are, if it has any."""
    if signs := "".join(sign for marker, sign in _SIGNS.items() if (marks == marker).any()):
        place = {"xycoords": "axes fraction", "ha": "right", "va": "bottom"}
        ax.annotate(f"{signs} {text}", (0.98, 0.01), color=GREEN, size="x-small", **place)
