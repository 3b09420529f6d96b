"""Titles, labels, keys and notes, kept clear of the data and of each other."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from bcell._typing import Array
from bcell.plots._drawing import panels as _canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Text is best broken after a comma, and failing that after a space, a colon or an underscore.
_CLAUSES = re.compile(r"(?<=, )")
_PIECES = re.compile(r"[^ _:]*[ _:]+|[^ _:]+")
#: A label may be this many times as long as its panel, since it can run into the margins.
_OVERHANG = 1.05
#: An edge of the floor of 3-D Axes is about this share of the panel.
_FLOOR = 0.6
#: Where room is short, a name keeps this many letters at each end, which is where names differ.
_KEPT = 8
#: A key never takes more of its panel's height than this.
_MOST_HEADROOM = 0.4
#: The gap between the end of a curve and its label, in points.
_LEAD = 8
#: Stacked labels are this far apart, in units of the font's size.
_LEADING = 1.1


def literal(label: Any) -> str:
    """Return a name as text that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def shortened(labels: Iterable[Any]) -> list[str]:
    """Return names without the middles of long ones, unless two would then be alike."""
    names = [str(label) for label in labels]
    short = [min(name, f"{name[:_KEPT]}…{name[-_KEPT:]}", key=len) for name in names]
    return short if len(set(short)) == len(names) else names


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def settings(values: Mapping[Any, Any]) -> str:
    """Return text such as "age = 10, sex = Male"."""
    pairs = ((k, f"{v:.4g}" if isinstance(v, numbers.Real) else v) for k, v in values.items())
    return literal(", ".join(f"{name} = {value}" for name, value in pairs))


def adjustment(covariates: str) -> str:
    """Return the note that explains "(adjusted)" on an axis."""
    return f"Adjusted: each case is moved to its own centile at {covariates}."


def _width(text: str, font: Any) -> float:
    measure = _canvas.matplotlib("textpath").text_to_path.get_text_width_height_descent
    return float(measure(text, font, ismath=False)[0])


def _wrap(text: Any, room: float) -> None:
    """Break a Text into lines that are at most `room` points long, where it can be broken."""
    lines = []

    def fits(line: str) -> bool:
        return not line.strip() or _width(line.rstrip(), text.get_fontproperties()) <= room

    for paragraph in text.get_text().split("\n"):
        lines.append("")
        for clause in _CLAUSES.split(paragraph):
            for piece in [clause] if fits(clause) else _PIECES.findall(clause):
                if lines[-1] and not fits(lines[-1] + piece):
                    lines[-1:] = lines[-1].rstrip(), ""
                lines[-1] += piece
    text.set_text("\n".join(lines))


def title(ax: Any, text: str) -> None:
    """Give a panel a title as large as its labels."""
    ax.set_title(text, fontsize=ax.xaxis.label.get_size())


def only_outer(ax: Any, *, left: bool, bottom: bool) -> None:
    """Keep the labels of a panel only where it is at the edge of a grid with common axes."""
    ax.tick_params(labelleft=left, labelbottom=bottom)
    ax.set(xlabel=ax.get_xlabel() * bottom, ylabel=ax.get_ylabel() * left)


def footnote(axes: Sequence[Any], ax: Any, note: str) -> str:
    """Put a note under the panels. Return it instead if the caller has laid out the figure."""
    fig = axes[0].figure
    engine = _canvas.matplotlib("layout_engine").ConstrainedLayoutEngine
    if ax is not None or fig.get_supxlabel() or not isinstance(fig.get_layout_engine(), engine):
        return note
    if note:
        _wrap(fig.supxlabel(note, fontsize="small"), _canvas.size_of(fig)[0] / _OVERHANG)
    return ""


def key(ax: Any, entries: Mapping[str, Any], heading: str = "", beside: Any = None) -> None:
    """Name some artists in a strip that is added above the data, or else `beside` a panel."""
    if not entries and not heading:
        return
    content, (width, height) = (list(entries.values()), list(entries)), _canvas.size_of(ax)
    size = "x-small" if beside is None else "small"
    style = {"fontsize": size, "title_fontsize": size, "frameon": False, "columnspacing": 1}
    style["handler_map"] = {tuple: _canvas.matplotlib("legend_handler").HandlerTuple(None)}
    if beside is not None:
        place = {"bbox_to_anchor": (1.1, 1), "bbox_transform": beside.transAxes}
        legend = ax.legend(*content, title=heading, loc="upper left", **place, **style)
        legend.set_alignment("left")
        legend.set_in_layout(False)
        _wrap(legend.get_title(), 2 * width)
        return
    for columns in range(max(len(entries), 1), 0, -1):
        legend = ax.legend(*content, title=heading, loc="upper center", ncols=columns, **style)
        _wrap(legend.get_title(), width / _OVERHANG**2)
        box = legend.get_window_extent()
        if box.width <= ax.bbox.width:
            break
    margin = legend.borderaxespad * legend.get_title().get_size()
    share = min(box.height / ax.bbox.height + margin / height, _MOST_HEADROOM)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(top=scale.inverted().transform([low + (high - low) / (1 - share)])[0])


@dataclass(frozen=True, eq=False)
class _Stacked:
    """Where one of some labels goes. It is worked out at each drawing, from the layout then."""

    ax: Any
    ends: Array  #: (labels, 2), from the lowest up
    rank: int
    spacing: float  #: in points

    def __call__(self, renderer: Any) -> Any:
        point, box = renderer.points_to_pixels(1), self.ax.bbox
        x, y = self.ax.transData.transform(self.ends).T
        # The least squares move that keeps them apart is an isotonic regression.
        steps = self.spacing * point * np.arange(len(y))
        moved = optimize.isotonic_regression(y - steps).x
        if box.y0 <= y.min() and y.max() <= box.y1:
            edge = self.spacing * point / 2
            moved = np.clip(moved, box.y0 + edge, box.y1 - edge - steps[-1])
        shift = x[self.rank], (moved + steps)[self.rank]
        return _canvas.matplotlib("transforms").Affine2D().scale(point).translate(*shift)


def label_ends(ax: Any, x: float, labels: Sequence[tuple[float, str, str]]) -> None:
    """Name curves that end at `x`, each by its height, text and colour, and make room for that."""
    font = _canvas.matplotlib("font_manager").FontProperties(size="x-small")
    labels = sorted(labels)
    ends = np.array([(x, y) for y, _, _ in labels])
    for rank, (y, text, colour) in enumerate(labels):
        line = {"arrowstyle": "-", "color": colour, "lw": 0.4, "relpos": (0, 0.5), "patchA": None}
        place = _Stacked(ax, ends, rank, _LEADING * font.get_size())
        style = {"color": colour, "font": font, "va": "center", "arrowprops": line}
        ax.annotate(text, (x, y), (_LEAD, 0), textcoords=place, **style).set_in_layout(False)
    room = 1.5 * _LEAD + max((_width(text, font) for _, text, _ in labels), default=0)
    left, right = ax.get_xlim()
    share = min(room / _canvas.size_of(ax)[0], _MOST_HEADROOM)
    ax.set_xlim(right=max(right, left + (x - left) / (1 - share)))


def finish(axes: Sequence[Any]) -> Figure:
    """Wrap long names to their panels. Return the whole figure, also from within a subfigure."""
    for ax in axes:
        width, height = _OVERHANG * _canvas.size_of(ax)
        _wrap(ax.title, width)
        for axis, room in ((ax.xaxis, width), (ax.yaxis, height)):
            _wrap(axis.label, room * _FLOOR if ax.name == "3d" else room)
            if ax.name == "3d":  # There a label grows both ways, and so into its ticks.
                axis.labelpad += axis.label.get_size() * axis.label.get_text().count("\n")
    return axes[0].figure.figure  # type: ignore[no-any-return]
