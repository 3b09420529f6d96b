"""The heights at which the contours of a bivariate density enclose given probabilities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from bcell._typing import Array
from bcell.plots._drawing.axis import Axis
from bcell.plots._drawing.text import percent
from bcell.plots._numerics.pair_density import cell_areas, density_on_axes

#: A pole at 0 draws every contour far out along the axis, within this share of the panel from it.
_SLIVER = 0.02


class Contours(NamedTuple):
    """A density on a grid, with the heights at which to draw its contours."""

    x: Array
    y: Array
    density: Array  #: (len(y), len(x))
    labels: dict[float, str]  #: the legend's text for each height

    def extent(self, x_axis: Axis, y_axis: Axis) -> tuple[Array, Array]:
        """Return the values of `x` and of `y` that reach just past the outermost contour.

        What lies in a sliver along the 0 of a linear axis does not count.
        """
        is_inside = self.density >= min(self.labels)
        clear_rows = self.y > _end_of_sliver(y_axis)
        clear_columns = self.x > _end_of_sliver(x_axis)
        reaches_x = is_inside[clear_rows].any(axis=0)
        reaches_y = is_inside[:, clear_columns].any(axis=1)
        return self.x[binary_dilation(reaches_x)], self.y[binary_dilation(reaches_y)]


def _end_of_sliver(axis: Axis) -> float:
    return 0 if axis.log else _SLIVER * axis.limits[1]


def contours_at_heights(x: Array, y: Array, density: Array, heights: Array) -> Contours:
    """Return the contours at given heights of the responses' own density."""
    labels = {height: f"{height:g}" for height in heights.tolist()}
    return Contours(x, y, density, labels)


def contours_enclosing(
    x: Array, y: Array, density: Array, probabilities: Array, log_x: bool, log_y: bool
) -> Contours:
    """Return the contours of the highest density regions that have these probabilities.

    `density` is that of the responses, f, as (len(y), len(x)). Let g be the density of what the
    axes measure: f, times x if that axis is logarithmic, and likewise times y. The contour for a
    probability q is at the height c for which

        P(g >= c) = q.

    The grid's cells have the masses f dx dy, scaled to add up to 1. They are accumulated from the
    highest g down, and c is interpolated linearly where the sum reaches q.
    """
    mass = density * cell_areas(x, y)
    g = density_on_axes(density, x, y, log_x, log_y)
    highest_first = np.argsort(g, axis=None)[::-1]
    enclosed = np.cumsum(mass.ravel()[highest_first]) / mass.sum()
    heights = np.interp(probabilities, enclosed, g.ravel()[highest_first])
    labels = {c: percent(q) for c, q in zip(heights.tolist(), probabilities, strict=True)}
    return Contours(x, y, g, labels)
