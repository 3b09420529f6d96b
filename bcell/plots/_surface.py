"""The joint density of two responses as a surface."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bcell._typing import Array
from bcell.plots._drawing import text
from bcell.plots._drawing.axis import Axis, log_ticks
from bcell.plots._drawing.panels import make_panels
from bcell.plots._numerics.law_and_cases import law_and_cases
from bcell.plots._numerics.pair_density import density_on_axes, pair_density

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The surface has this many lines each way.
_LINES = 60
#: Its floor leaves out this share of the cases at each end of each axis.
_TAIL = 0.005


def surface(
    source: Any,
    exog: Any = None,
    *,
    responses: Any = None,
    log: bool | None = None,
    ax: Any = None,
    fig: Any = None,
    **kwargs: Any,
) -> Figure:
    """Draw the joint density of two responses as a surface.

    The arguments are those of `contours`. `ax` must have ``projection="3d"``.

    Returns
    -------
    Figure

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from bcell import BoxCoxEllipticalDistribution, families, plots
    >>> sigma = [[0.1, 0.05], [0.05, 0.1]]
    >>> law = BoxCoxEllipticalDistribution([5, 4], [0.5, 1], sigma, family=families.Normal())
    >>> plots.surface(law, fig=Figure()).axes[0].get_zlabel()
    'density'
    """
    picture = law_and_cases(source, exog, responses, kwargs)
    if len(picture.shown) != 2:
        raise ValueError(
            f"A surface shows two responses, not {len(picture.shown)}. Choose two with "
            f"responses=[...], or use plots.marginals for one."
        )
    (panel,) = make_panels(1, ax, fig, projection="3d")
    if panel.name != "3d":
        raise ValueError("A surface needs 3-D Axes. Make ax with projection='3d', or pass fig.")

    first, second = picture.shown
    x_axis = picture.axis(first, log, tail=_TAIL)
    y_axis = picture.axis(second, log, tail=_TAIL)
    _set_floor_axis(panel, "x", x_axis)
    _set_floor_axis(panel, "y", y_axis)

    x = x_axis.grid(_LINES)
    y = y_axis.grid(_LINES)
    density = pair_density(picture.law, (first, second), x, y)
    density = density_on_axes(density, x, y, x_axis.log, y_axis.log)
    floor = np.meshgrid(_on_floor(x, x_axis), _on_floor(y, y_axis))
    panel.plot_surface(*floor, density, cmap="viridis", rcount=_LINES, ccount=_LINES)

    label = "density on these axes" if x_axis.log or y_axis.log else "density"
    _set_height_axis(panel, label, density.max())
    panel.set_box_aspect(None, zoom=0.82)
    note = text.place_footnote([panel], ax, picture.note)
    if note:
        panel.set_title(note, fontsize="x-small")
    return text.finish([panel])


def _on_floor(values: Array, axis: Axis) -> Array:
    """Return where values are drawn. 3-D Axes have no log scale of their own."""
    return np.log(values) if axis.log else values


def _set_floor_axis(panel: Any, direction: str, axis: Axis) -> None:
    getattr(panel, f"set_{direction}label")(axis.label)
    panel.locator_params(direction, nbins=4, steps=[1, 2, 5, 10])
    if axis.log:
        ticks = log_ticks(*axis.limits)
        labels = [f"{tick:g}" for tick in ticks]
        getattr(panel, f"set_{direction}ticks")(_on_floor(ticks, axis), labels)


def _set_height_axis(panel: Any, label: str, peak: float) -> None:
    panel.locator_params("z", nbins=4)
    panel.zaxis.set_major_formatter("{x:g}")
    # 3-D Axes centre even long tick labels, so the padding must grow with their length.
    digits = len(f"{peak:.1g}") + 1
    panel.tick_params("z", pad=1.8 * digits)
    panel.set_zlabel(label, labelpad=3.8 * digits)
