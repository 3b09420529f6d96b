"""The margin of a law with many walls, from a table.

Its density is that of the coordinate alone, times the chance that the others are then inside
their walls. That chance is smooth and seldom small, so a short series for it is enough.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special
from scipy.interpolate import Akima1DInterpolator, CubicSpline

from bcell._probability.correlation import split
from bcell._probability.orthant.dispatch import is_exact, orthant
from bcell._typing import Array
from bcell.families._spherical import Spherical

#: From this many walls on, one orthant for each point costs more than the table.
MANY_WALLS = 5
#: The series' first and last number of intervals, which double, and the size of its last terms.
#: They oscillate, and so leave about a hundredth of that in the integrals.
_FEWEST, _MOST, _ERROR = 32, 256, 1e-7
#: A sampled chance has an error near 1e-4, which more intervals than these would only follow.
_SAMPLED = 22
#: The table ends where this much of the coordinate's own law is left, and serves to the second.
_CUT, _SERVED = 1e-17, 1e-8
#: Where the mean chance on either side of a point is less, the series' error would show.
_LEAST_CHANCE = 1e-2
#: The cells of the integrals, each with so many Gauss points.
_CELLS, _GAUSS = 1500, 3
#: The outermost cells are ``exp(-sinh(this))`` of the range wide, which is well below `_SERVED`.
_GRADING = 3.9


class MarginTable(NamedTuple):
    """What the other walls add to a coordinate's log odds. Both are NaN where they do not serve."""

    by_own: Callable[[Array], Array]  #: as a function of its log odds without those walls
    by_whole: Callable[[Array], Array]  #: and of those with them


def _chances(law: Spherical, corr: Array, low: Array, high: Array, k: int, z: Array) -> Array:
    """Return the probability that the others are inside their walls, given these values."""
    parts = split(corr, [k])
    sign = np.where(np.isfinite(high[parts.rest]), 1.0, -1.0)
    wall, folded = np.where(np.isfinite(high), high, low), parts.corr * np.outer(sign, sign)
    limits = sign * (wall[parts.rest] - z[:, None] * parts.slope) / parts.spread
    # The nodes' sampling errors are alike, and all but cancel in the odds.
    rule = partial(orthant, corr=folded, effort=-1, priority=sign * wall[parts.rest])
    if (scaled := law.scaled_conditional(len(sign), z * z)) is not None:
        return np.asarray(rule(limits / scaled[1][:, None], laws=[scaled[0]]).value[0])
    laws = (law.conditional(len(sign), x * x) for x in z.tolist())
    return np.array(
        [rule(h[None], laws=[own]).value[0, 0] for h, own in zip(limits, laws, strict=True)]
    )


def _series(f: Callable[[Array], Array]) -> Callable[[Array], Array] | None:
    """Return the Chebyshev series of an exact chance on [-1, 1], or None if none converges."""
    values = f(nodes := chebyshev.chebpts2(_FEWEST + 1))
    while True:
        series = chebyshev.Chebyshev.fit(nodes, values, len(nodes) - 1, [-1, 1])
        if np.abs(series.coef[-3:]).max() <= _ERROR:
            break
        if len(nodes) > _MOST:
            return None
        nodes = chebyshev.chebpts2(2 * len(nodes) - 1)
        values = np.insert(values, np.arange(1, len(values)), f(nodes[1::2]))
    return lambda x: np.maximum(series(x), 0)


def _pieces(f: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Interpolate a sampled chance in its log, whose error stays small where the chance is."""
    nodes = chebyshev.chebpts2(_SAMPLED + 1)
    logs = Akima1DInterpolator(nodes, np.log(np.maximum(f(nodes), 1e-300)))
    return lambda x: np.exp(np.minimum(logs(np.clip(x, -1, 1)), 0))


def _spline(x: Array, y: Array, served: Array) -> Callable[[Array], Array]:
    """Interpolate in the stretch of points that is `served` around the middle."""
    gaps, middle = np.flatnonzero(~served), int(np.nanargmin(np.abs(x)))
    own = slice(gaps[gaps <= middle].max() + 1, gaps[gaps >= middle].min())
    if len(x[own]) < 2:
        return lambda at: np.full(at.shape, np.nan)
    return CubicSpline(x[own], y[own], extrapolate=False)  # type: ignore[no-any-return]


@lru_cache(maxsize=128)
def _table(law: Spherical, numbers: bytes, k: int) -> MarginTable | None:
    low, high, *rows = np.frombuffer(numbers).reshape(-1, law.dim)
    line, exact = law.marginal(1), is_exact(law.dim - 1, "auto")
    unit, reach = 2 * line.typical_radius, float(line.radial_isf(np.array([_CUT]))[0])
    ends = np.clip([low[k], high[k]], -reach, reach) / unit
    if not ends[0] < 0 < ends[1]:
        return None
    # In a t law the others' limits are linear in the sine and the cosine of this angle.
    first, last = np.arctan(ends / 2)

    def chances(x: Array) -> Array:
        z = 2 * unit * np.tan(first + (last - first) * (x + 1) / 2)
        return _chances(law, np.array(rows), low, high, k, z)

    if (chance := _series(chances) if exact else _pieces(chances)) is None:
        return None
    # The cells are narrow where the mass is, widen in the tails, and close in on a wall.
    start, stop = np.arcsinh(np.arcsinh(ends) / 2)
    shares = special.expit(np.sinh(np.linspace(-_GRADING, _GRADING, _CELLS - 1)))
    edges = 2 * np.sinh(start + (stop - start) * np.r_[0, shares, 1])
    nodes, shares = legendre.leggauss(_GAUSS)
    v = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    weights = np.exp(line.log_density(((unit * np.sinh(v)) ** 2).ravel())).reshape(v.shape)
    weights *= np.cosh(v) * np.diff(edges)[:, None] * shares
    at = 2 * (np.arctan(np.sinh(v) / 2) - first) / (last - first) - 1
    cells = np.array([weights, weights * chance(at)]).sum(axis=2)
    below = np.pad(cells.cumsum(axis=1), ((0, 0), (1, 0)))
    above = np.pad(cells[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        own, whole = np.log(below) - np.log(above)
        least = np.minimum(below[1] / below[0], above[1] / above[0])
        served = (np.abs(own) < -np.log(_SERVED)) & (least > _LEAST_CHANCE * exact)
        return MarginTable(_spline(own, whole - own, served), _spline(whole, whole - own, served))


def margin_table(
    law: Spherical, corr: Array, low: Array, high: Array, k: int
) -> MarginTable | None:
    """Return the table of a coordinate, all the others having one wall, or None if none serves."""
    if law.mixing() is None and is_exact(law.dim - 1, "auto"):
        return None
    return _table(law, np.vstack([low, high, corr]).astype(float).tobytes(), k)
