"""Labels at the right-hand ends of curves, kept apart and in order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from bcell._typing import Array
from bcell.plots._drawing.library import matplotlib
from bcell.plots._drawing.panels import size_in_points
from bcell.plots._drawing.text import width_in_points

#: The gap between the end of a curve and its label, in points.
_GAP = 8
#: Stacked labels are this far apart, in units of the font's size.
_LINE_SPACING = 1.1
#: The labels never take more than this share of their panel's width.
_MOST_ROOM = 0.4


class CurveLabel(NamedTuple):
    """The label of one curve."""

    y: float  #: where the curve ends
    text: str
    colour: str


def label_curves(panel: Any, x: float, labels: Sequence[CurveLabel]) -> None:
    """Label curves that end at `x`, and lengthen the x axis to make room for that."""
    font = matplotlib("font_manager").FontProperties(size="x-small")
    labels = sorted(labels)
    ends = np.array([(x, label.y) for label in labels])
    for rank, label in enumerate(labels):
        leader_line = {
            "arrowstyle": "-",
            "color": label.colour,
            "lw": 0.4,
            "relpos": (0, 0.5),
            "patchA": None,
        }
        annotation = panel.annotate(
            label.text,
            xy=(x, label.y),
            xytext=(_GAP, 0),
            textcoords=_StackedPlace(panel, ends, rank, _LINE_SPACING * font.get_size()),
            color=label.colour,
            font=font,
            va="center",
            arrowprops=leader_line,
        )
        annotation.set_in_layout(False)

    widest = max((width_in_points(label.text, font) for label in labels), default=0)
    room = 1.5 * _GAP + widest  # with half a gap after the labels
    share_of_panel = min(room / size_in_points(panel)[0], _MOST_ROOM)
    left, right = panel.get_xlim()
    panel.set_xlim(right=max(right, left + (x - left) / (1 - share_of_panel)))


@dataclass(frozen=True, eq=False)
class _StackedPlace:
    """Where one of some labels goes. It is worked out at each drawing, from the layout then.

    Let the curves end at the heights y_0 <= y_1 <= ..., and let d be the spacing. The labels go to
    the heights h that minimise sum (h_i - y_i)**2 subject to h_(i+1) - h_i >= d. The constraint
    says that h_i - i d does not decrease, so that is the isotonic regression of y_i - i d.

    It is a class, and no closure, so that a figure can be pickled.
    """

    panel: Any
    ends: Array  #: of all the curves, from the lowest up, (labels, 2)
    rank: int  #: the i of this label
    spacing: float  #: d, in points

    def __call__(self, renderer: Any) -> Any:
        """Return the transform from points, measured from this label's place, to pixels."""
        pixels_per_point = renderer.points_to_pixels(1)
        d = self.spacing * pixels_per_point
        x, y = self.panel.transData.transform(self.ends).T
        steps = d * np.arange(len(y))
        bases = optimize.isotonic_regression(y - steps).x

        box = self.panel.bbox
        if box.y0 <= y.min() and y.max() <= box.y1:
            # All the curves end within the panel, so their labels stay within it too.
            bases = np.clip(bases, box.y0 + d / 2, box.y1 - d / 2 - steps[-1])
        heights = bases + steps
        to_pixels = matplotlib("transforms").Affine2D().scale(pixels_per_point)
        return to_pixels.translate(x[self.rank], heights[self.rank])
