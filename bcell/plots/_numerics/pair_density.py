"""The joint density of two responses on a grid.

A grid has the values `x` of the first response and `y` of the second. An array on it is
(len(y), len(x)), as matplotlib wants. A `law` is a frozen Box-Cox elliptical distribution.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator, RectBivariateSpline

from bcell._distributions.frozen.boxcox import BoxCoxEllipticalDistribution
from bcell._typing import Array
from bcell.plots._drawing.axis import within_reach

#: A grid of quantiles at these normal scores holds nearly all the mass, whatever the tails.
_GRID_SCORES = np.linspace(-4.2, 4.2, 145)
#: A quantile takes a search among integrals. This many are enough to lay out a grid.
_EXACT_QUANTILES = 9
#: The costly part of a density is first computed on this many lines of the grid each way.
_FIRST_LINES = 10
#: It is interpolated where its log seems good to this, which moves no contour visibly.
_TOLERANCE = 0.02
#: Errors do not count in cells that hold less than this share of the fullest one's mass. They
#: hold 0.01% of a normal law between them, and lie far outside its 99.9% contour.
_NEGLIGIBLE = 1e-4


def rough_quantiles(law: Any, k: int, scores: Array) -> Array:
    """Return the quantiles of response k at the levels Phi(scores), for increasing scores.

    A few are exact, the two ends among them. Between those, the log of the quantile is a monotone
    cubic in the score.
    """
    exact_scores = np.linspace(scores[0], scores[-1], _EXACT_QUANTILES)
    exact_quantiles = law.marginal(k).ppf(special.ndtr(exact_scores))
    log_quantile_at = PchipInterpolator(exact_scores, np.log(within_reach(exact_quantiles)))
    return np.asarray(np.exp(log_quantile_at(scores)))


def quantile_grid(law: Any, k: int) -> Array:
    """Return increasing values of response k, at about evenly spaced normal scores."""
    return np.unique(rough_quantiles(law, k, _GRID_SCORES))


def cell_areas(x: Array, y: Array) -> Array:
    """Return the area dx dy around each point of a grid, with dx = x d(log x)."""
    widths = x * np.gradient(np.log(x))
    heights = y * np.gradient(np.log(y))
    return np.outer(heights, widths)


def density_on_axes(density: Array, x: Array, y: Array, log_x: bool, log_y: bool) -> Array:
    """Return the density of what the axes measure. That of log x is x times that of x."""
    if log_x:
        density = density * x
    if log_y:
        density = density * y[:, None]
    return density


def pair_density(law: Any, pair: tuple[int, int], x: Array, y: Array) -> Array:
    """Return the marginal density f of a pair of responses on a grid.

    If the law has other responses, f takes an integral at every point. So it is written as

        log f = log f_0 + r,

    where f_0, which has a closed form, is the density of the bivariate law with the pair's
    parameters and the same family. The remainder r holds the log of the chance that the other
    responses are within their support. It is smooth, and is interpolated where it can be.
    """
    points = np.stack(np.meshgrid(x, y), axis=-1)  # (len(y), len(x), 2)
    shape = points.shape[:2]
    flat_points = points.reshape(-1, 2)
    responses = list(pair)
    marginal = law.marginal(responses)

    has_others = np.size(law.mu) > 2
    if has_others and min(shape) >= _FIRST_LINES:
        pair_alone = BoxCoxEllipticalDistribution(
            law.mu[responses],
            law.lmbda[responses],
            law.dispersion[np.ix_(responses, responses)],
            family=law.family,
        )
        log_f0 = np.asarray(pair_alone.logpdf(flat_points)).reshape(shape)
        remainder = _interpolated_remainder(marginal, points, log_f0, cell_areas(x, y))
        if remainder is not None:
            return np.asarray(np.exp(log_f0 + remainder))
    return np.asarray(marginal.pdf(flat_points)).reshape(shape)


def _interpolated_remainder(
    marginal: Any, points: Array, log_f0: Array, areas: Array
) -> Array | None:
    """Return r = log f - log f_0 on the grid, or None if it is not finite everywhere.

    Each round takes as its nodes the crossings of some lines of the grid, half as far apart as in
    the round before. A point is in doubt if the linear and the cubic spline through the nodes
    disagree there, and its cell's mass is not negligible. A new node gets the exact r if it is in
    doubt, and otherwise keeps the value of the last cubic spline. The rounds end when every point
    in doubt is a node.
    """
    if not np.isfinite(log_f0).all():
        return None
    shape = log_f0.shape
    log_mass_of_f0 = log_f0 + np.log(areas)
    every_line = [np.arange(size) for size in shape]

    remainder = np.zeros(shape)
    is_node = np.zeros(shape, dtype=bool)
    is_pending = np.ones(shape, dtype=bool)  # in doubt, and not yet a node
    n_lines = _FIRST_LINES
    while is_pending.any():
        lines = [_evenly_spaced_lines(size, n_lines) for size in shape]
        nodes = np.ix_(*lines)
        is_node[nodes] = True

        to_compute = is_pending & is_node
        if to_compute.any():
            remainder[to_compute] = marginal.logpdf(points[to_compute]) - log_f0[to_compute]
        if not np.isfinite(remainder).all():
            return None

        linear = RectBivariateSpline(*lines, remainder[nodes], kx=1, ky=1)(*every_line)
        cubic = RectBivariateSpline(*lines, remainder[nodes], kx=3, ky=3)(*every_line)
        log_mass = log_mass_of_f0 + np.maximum(linear, cubic)
        has_mass = log_mass > log_mass.max() + np.log(_NEGLIGIBLE)
        is_in_doubt = has_mass & (np.abs(linear - cubic) > _TOLERANCE)

        remainder = cubic
        is_pending = is_in_doubt & ~is_node
        n_lines = 2 * n_lines - 1
    return remainder


def _evenly_spaced_lines(size: int, count: int) -> Array:
    """Return up to `count` of the positions 0 to size - 1, with both ends."""
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))
