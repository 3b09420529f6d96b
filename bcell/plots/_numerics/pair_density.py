"""The density of two responses on a grid, and the heights of its contours."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator, RectBivariateSpline
from scipy.ndimage import binary_dilation

from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._typing import Array
from bcell.plots._drawing import axis as _axes
from bcell.plots._drawing import text as _lettering

#: A grid of quantiles at these normal scores holds nearly all the mass, whatever the tails.
_SCORES = np.linspace(-4.2, 4.2, 145)
#: A quantile takes a search among integrals. This many are enough to lay out a grid.
_SOLVED = 9
#: The costly part of a density is first computed on this many lines of the grid each way.
_FIRST_LINES = 10
#: It is interpolated where its log seems good to this, which moves no contour visibly.
_TOLERANCE = 0.02
#: Errors do not count in cells that hold less than this share of the fullest one's mass. They
#: hold 0.01% of a normal law between them, and lie far outside its 99.9% contour.
_NEGLIGIBLE = 1e-4
#: A pole at 0 draws every contour far out along the axis, within this share of the panel from it.
_SLIVER = 0.02


def rough_quantiles(law: Any, k: int, scores: Array) -> Array:
    """Return a response's quantiles at rising normal scores: exact at the ends, close between."""
    some = np.linspace(scores[0], scores[-1], _SOLVED)
    logs = np.log(_axes.within_reach(law.marginal(k).ppf(special.ndtr(some))))
    return np.asarray(np.exp(PchipInterpolator(some, logs)(scores)))


def quantile_grid(law: Any, k: int) -> Array:
    """Return values of a response that are as dense as its law."""
    return np.unique(rough_quantiles(law, k, _SCORES))


def _areas(x: Array, y: Array) -> Array:
    """Return the area around each point of a grid."""
    return np.outer(y * np.gradient(np.log(y)), x * np.gradient(np.log(x)))


def pair_density(law: Any, pair: tuple[int, int], x: Array, y: Array, exact: bool = False) -> Array:
    """Return the joint density of two responses, one row for each of `y`.

    Among other responses, it is the closed form for the two alone times a smooth factor: the
    chance that the others are within their support. That takes an integral at every point, so it
    is computed on ever finer grids, and only where linear and cubic interpolation disagree.
    """
    points, at = np.stack(np.meshgrid(x, y), axis=-1), list(pair)
    margin, shape = law.marginal(at), points.shape[:2]
    if exact or np.size(law.mu) == 2 or min(shape) < _FIRST_LINES:
        return np.asarray(margin.pdf(points.reshape(-1, 2))).reshape(shape)
    alone = BoxCoxEllipticalDistribution(
        law.mu[at], law.lmbda[at], law.dispersion[np.ix_(at, at)], family=law.family
    )
    closed = np.asarray(alone.logpdf(points.reshape(-1, 2))).reshape(shape)
    if not np.isfinite(closed).all():
        return pair_density(law, pair, x, y, exact=True)
    log_mass, whole = closed + np.log(_areas(x, y)), [np.arange(size) for size in shape]
    factor, known = np.zeros(shape), np.zeros(shape, dtype=bool)
    doubtful, count = ~known, _FIRST_LINES
    while (doubtful & ~known).any():
        lines = [np.unique(np.linspace(0, size - 1, count).round().astype(int)) for size in shape]
        nodes, new = np.ix_(*lines), np.zeros(shape, dtype=bool)
        new[nodes] = (doubtful & ~known)[nodes]
        if new.any():
            factor[new] = margin.logpdf(points[new]) - closed[new]
        if not np.isfinite(factor).all():
            return pair_density(law, pair, x, y, exact=True)
        linear, factor = (
            RectBivariateSpline(*lines, factor[nodes], kx=k, ky=k)(*whole) for k in (1, 3)
        )
        mass = log_mass + np.maximum(linear, factor)
        doubtful = (np.abs(linear - factor) > _TOLERANCE) & (
            mass > mass.max() + np.log(_NEGLIGIBLE)
        )
        known[nodes], count = True, 2 * count - 1
    return np.asarray(np.exp(closed + factor))


class Contours(NamedTuple):
    """A density on a grid, with the heights to draw."""

    x: Array
    y: Array
    density: Array
    names: dict[float, str]  #: by height

    def extent(self, axes: tuple[_axes.Axis, _axes.Axis]) -> tuple[Array, Array]:
        """Return the lines of the grid that reach just past the outermost contour."""
        x_least, y_least = (0 if axis.log else _SLIVER * axis.limits[1] for axis in axes)
        inside = self.density >= min(self.names)
        reached = inside[self.y > y_least].any(axis=0), inside[:, self.x > x_least].any(axis=1)
        across, up = (binary_dilation(own) for own in reached)
        return self.x[across], self.y[up]


def contours_of(
    x: Array, y: Array, density: Array, log: tuple[bool, bool], shares: Array, heights: Array | None
) -> Contours:
    """Return the contours at `heights`, or else those that hold `shares` on the axes' scales."""
    if heights is not None:
        return Contours(x, y, density, {height: f"{height:g}" for height in heights.tolist()})
    mass = density * _areas(x, y)
    density = density * (x if log[0] else 1) * (y[:, None] if log[1] else 1)
    order = np.argsort(density, axis=None)[::-1]
    inside = np.cumsum(mass.ravel()[order]) / mass.sum()
    found = np.interp(shares, inside, density.ravel()[order]).tolist()
    return Contours(x, y, density, dict(zip(found, map(_lettering.percent, shares), strict=True)))
