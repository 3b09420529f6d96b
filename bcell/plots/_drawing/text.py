"""Names, titles and notes, wrapped to fit their panels."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from bcell.plots._drawing.library import matplotlib
from bcell.plots._drawing.panels import size_in_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A label may be this many times as long as its panel, since it can run into the margins.
OVERHANG = 1.05
#: Text is best broken after a comma, and failing that after a space, a colon or an underscore.
_AFTER_COMMA = re.compile(r"(?<=, )")
_WORD = re.compile(r"[^ _:]*[ _:]+|[^ _:]+")
#: An edge of the floor of 3-D Axes is about this share of the panel.
_FLOOR_EDGE = 0.6
#: Where room is short, a name keeps this many letters at each end, which is where names differ.
_KEPT_LETTERS = 8


# Wording


def literal(label: Any) -> str:
    """Return a name as text that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def shortened(labels: Iterable[Any]) -> list[str]:
    """Return names without the middles of long ones, unless two would then be alike."""
    names = [str(label) for label in labels]
    short_names = []
    for name in names:
        ends = f"{name[:_KEPT_LETTERS]}…{name[-_KEPT_LETTERS:]}"
        short_names.append(ends if len(ends) < len(name) else name)
    are_distinct = len(set(short_names)) == len(names)
    return short_names if are_distinct else names


def percent(share: float) -> str:
    """Return text such as "97.5%"."""
    return f"{100 * share:.6g}%"


def settings(values: Mapping[Any, Any]) -> str:
    """Return text such as "age = 10, sex = Male"."""
    clauses = []
    for name, value in values.items():
        written = f"{value:.4g}" if isinstance(value, numbers.Real) else value
        clauses.append(f"{name} = {written}")
    return literal(", ".join(clauses))


def adjusted_label(label: str) -> str:
    """Return the label of an axis on which the cases were moved to other covariates."""
    return f"{label} (adjusted)"


def adjustment_note(covariates: str) -> str:
    """Return the note that explains `adjusted_label`."""
    return f"Adjusted: each case is moved to its own centile at {covariates}."


# Placing


def width_in_points(line: str, font: Any) -> float:
    """Return the width of one line of text."""
    measure = matplotlib("textpath").text_to_path.get_text_width_height_descent
    width, _, _ = measure(line, font, ismath=False)
    return float(width)


def wrap(artist: Any, room: float) -> None:
    """Break a Text into lines that are at most `room` points long, where it can be broken."""
    font = artist.get_fontproperties()

    def fits(line: str) -> bool:
        return not line.strip() or width_in_points(line.rstrip(), font) <= room

    lines = []
    for paragraph in artist.get_text().split("\n"):
        line = ""
        for clause in _AFTER_COMMA.split(paragraph):
            pieces = [clause] if fits(clause) else _WORD.findall(clause)
            for piece in pieces:
                if line and not fits(line + piece):
                    lines.append(line.rstrip())
                    line = ""
                line += piece
        lines.append(line)
    artist.set_text("\n".join(lines))


def set_title(panel: Any, title: str) -> None:
    """Give a panel a title as large as its labels."""
    panel.set_title(title, fontsize=panel.xaxis.label.get_size())


def place_footnote(panels: Sequence[Any], ax: Any, note: str) -> str:
    """Put a note under the panels if there is a place for it, and return what is left to show.

    That is nothing, or else the note. There is no place if the user gave the Axes `ax`, or if the
    figure has a label there already, or has no constrained layout to make room for one.
    """
    figure = panels[0].figure
    constrained = matplotlib("layout_engine").ConstrainedLayoutEngine
    makes_room = isinstance(figure.get_layout_engine(), constrained)
    if ax is not None or figure.get_supxlabel() or not makes_room:
        return note
    if note:
        footnote = figure.supxlabel(note, fontsize="small")
        wrap(footnote, size_in_points(figure)[0] / OVERHANG)
    return ""


def finish(panels: Sequence[Any]) -> Figure:
    """Wrap long names to their panels. Return the whole figure, also from within a subfigure."""
    for panel in panels:
        width, height = OVERHANG * size_in_points(panel)
        wrap(panel.title, width)
        for axis, room in ((panel.xaxis, width), (panel.yaxis, height)):
            if panel.name == "3d":
                wrap(axis.label, room * _FLOOR_EDGE)
                # There a label grows both ways, and so into its ticks.
                added_lines = axis.label.get_text().count("\n")
                axis.labelpad += axis.label.get_size() * added_lines
            else:
                wrap(axis.label, room)
    whole_figure: Figure = panels[0].figure.figure
    return whole_figure
