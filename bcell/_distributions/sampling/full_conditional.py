"""Quantiles of one coordinate of a spherical law, given all the others and an interval.

If the others have the squared length q, the coordinate z has a density proportional to
``g(q + z**2)``, where g is the density generator. A Gibbs chain needs one quantile at a time, each
for another q, so this works on plain floats and builds no tables.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bcell._typing import Array
from bcell.families._spherical import Spherical

#: An interval (a, b) is integrated unless F(b) - F(a) exceeds this share of F(b) plus the second
#: number. A smaller one would magnify the error of SciPy's inverse of the cdf F.
_LEAST_SHARE_OF_TAIL = 0.05
_LEAST_PROBABILITY = 1e-30

#: On each panel the density is a Chebyshev series in x on [-1, 1], through so many nodes.
_N_NODES = 16
_NODES: Array = chebyshev.chebpts1(_N_NODES)
#: These take the values at the nodes to their series, and to the series of their integral from -1.
_TO_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_NODES, _N_NODES - 1))
_TO_INTEGRAL_SERIES: Array = chebyshev.chebint(_TO_SERIES, lbnd=-1)
#: (nodes, 3): takes them to the whole integral, and to the last two terms of their series.
_TO_MASS_AND_LAST_TERMS = np.vstack([_TO_INTEGRAL_SERIES.sum(axis=0), _TO_SERIES[-2:]]).T
#: A grid of x, and what takes the values at the nodes to the integral up to each of its points.
_GRID = np.linspace(-1, 1, 129)
_TO_RUNNING_INTEGRAL: Array = chebyshev.chebvander(_GRID, _N_NODES) @ _TO_INTEGRAL_SERIES
_DEGREES = np.arange(_N_NODES + 1)

#: The first edges of the panels, in the v of `_by_quadrature`. With two coordinates or more a
#: conditional tail falls faster than exp(-v), so 36 is the end.
_POSITIVE_EDGES = np.array([0.5, 1, 1.5, 2, 2.5, 3.2, 4.5, 7, 11, 17, 25, 36])
_EDGES = np.concatenate([-_POSITIVE_EDGES[::-1], [0], _POSITIVE_EDGES])
#: A panel is halved if its last terms exceed this share of the whole mass.
_TOLERANCE = 1e-7
#: The log density has about this relative rounding, which halving cannot remove.
_ROUNDING = 1e-14
#: These limit the work on a density that is not smooth.
_MOST_ROUNDS = 40
_MOST_EDGES = 1000
#: The log of a density over the largest one is kept above this, so that none underflows.
_LEAST_LOG_DENSITY = -600
#: A density is kept above this where it divides.
_LEAST_DENSITY = 1e-300
#: A longer Newton step than this, which is just over a cell of `_GRID`, is no correction.
_LONGEST_STEP = 0.02


def conditional_quantile(law: Spherical, q: float, low: float, high: float, level: float) -> float:
    """Return a quantile of the density proportional to ``g(q + z**2)`` on ``low < z < high``.

    In a t law with nu degrees of freedom in p dimensions, z is a t variable with ``nu + p - 1`` of
    them, times ``sqrt((nu + q) / (nu + p - 1))``. In the normal law it is standard normal. Other
    laws are integrated.
    """
    if law.student_df is None:
        return _by_quadrature(law, q, low, high, level)
    if low > -high:
        # A distribution function keeps its digits in the lower tail.
        return -conditional_quantile(law, q, -high, -low, 1 - level)

    df = law.student_df + law.dim - 1
    if df < math.inf:
        unit = math.sqrt((law.student_df + q) / df)
        below_low = special.stdtr(df, low / unit)
        below_high = special.stdtr(df, high / unit)
    else:
        unit = 1.0
        below_low = special.ndtr(low)
        below_high = special.ndtr(high)
    inside = below_high - below_low
    if not inside > _LEAST_SHARE_OF_TAIL * below_high + _LEAST_PROBABILITY:
        return _by_quadrature(law, q, low, high, level)
    below = below_low + level * inside
    return unit * float(special.stdtrit(df, below) if df < math.inf else special.ndtri(below))


class _Panels(NamedTuple):
    """The density of v, up to a factor, on panels in each of which ``v = middle + half * x``."""

    middle: Array  #: (panels,), like `half`
    half: Array
    densities: Array  #: (panels, nodes), of x
    cumulative: Array  #: (panels,), the mass up to the end of each


def _by_quadrature(law: Spherical, q: float, low: float, high: float, level: float) -> float:
    """Fit polynomials to the density of v, where ``z = mode + scale * sinh(v)``, and invert.

    The mode is the point of the interval nearest to 0, and the scale is the distance over which the
    density falls off there. The density of v is proportional to ``g(q + z**2) cosh(v)``. The
    quantile lies in the first panel whose cumulative mass reaches `level` times the whole.
    """
    mode = min(max(0.0, low), high)
    scale = float(law.local_scale(np.array([q]), np.array([mode]))[0])
    first = math.asinh((low - mode) / scale)
    last = math.asinh((high - mode) / scale)
    if not first < last:
        return mode
    edges = np.unique(np.minimum(np.maximum(_EDGES, first), last))
    panels = _refined_panels(law, q, mode, scale, edges)

    mass_below = level * panels.cumulative[-1]
    i = min(int(panels.cumulative.searchsorted(mass_below)), len(panels.half) - 1)
    mass_of_earlier_panels = panels.cumulative[i - 1] if i else 0
    x = _point_in_panel(panels.densities[i], mass_below - mass_of_earlier_panels)
    return mode + scale * math.sinh(panels.middle[i] + panels.half[i] * x)


def _refined_panels(law: Spherical, q: float, mode: float, scale: float, edges: Array) -> _Panels:
    """Halve the panels between these edges of v, until the density's series converges on each."""
    for _ in range(_MOST_ROUNDS):
        half = 0.5 * (edges[1:] - edges[:-1])
        middle = edges[:-1] + half
        v = middle[:, None] + half[:, None] * _NODES  # (panels, nodes)
        z = mode + scale * np.sinh(v)
        log_g = law.log_density(q + z**2)
        log_peak = float(log_g.max())
        relative_g = np.exp(np.maximum(log_g - log_peak, _LEAST_LOG_DENSITY))
        densities = relative_g * np.cosh(v) * half[:, None]

        mass_and_last_terms = densities @ _TO_MASS_AND_LAST_TERMS
        cumulative = mass_and_last_terms[:, 0].cumsum()
        errors = np.abs(mass_and_last_terms[:, 1:]).max(axis=1)
        is_rough = errors > (_TOLERANCE + _ROUNDING * abs(log_peak)) * cumulative[-1]
        if not is_rough.any() or len(edges) > _MOST_EDGES:
            break
        edges = np.sort(np.append(edges, middle[is_rough]))
    return _Panels(middle, half, densities, cumulative)


def _point_in_panel(densities: Array, mass: float) -> float:
    """Return the x up to which the series through these values at the nodes has this integral."""
    x = float(np.interp(mass, _TO_RUNNING_INTEGRAL @ densities, _GRID))
    # One Newton step takes out the error of the linear interpolation.
    polynomials = np.cos(math.acos(x) * _DEGREES)
    excess = polynomials @ _TO_INTEGRAL_SERIES @ densities - mass
    density = polynomials[:-1] @ _TO_SERIES @ densities
    step = float(excess / max(density, _LEAST_DENSITY))
    if abs(step) < _LONGEST_STEP:
        return min(max(x - step, -1.0), 1.0)
    return x
