"""The margin of a Box-Cox law with many walls, from a table.

A wall is the finite limit at which a standardised coordinate of Z is truncated. Let f be the
density of Z_k before truncation, and let the *chance* P(z) be the probability that the other
coordinates are inside their walls, given that Z_k = z. Between its own limits, Z_k then has

    the *lone* law, with density proportional to f(z), if the other walls are ignored, and
    its true law, with density proportional to f(z) P(z).

The lone law is cheap, while each P(z) is an orthant probability. But P is smooth and seldom small,
so a short series for it is enough. Both densities are integrated over a fine grid, and the table
holds the *shift*: the true log odds of ``Z_k <= z``, less the lone ones.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special
from scipy.interpolate import Akima1DInterpolator, CubicSpline

from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._probability.correlation import split
from bcell._probability.orthant.dispatch import OrthantRule, is_exact, orthant_probability
from bcell._typing import Array
from bcell.families._spherical import Spherical

_Function = Callable[[Array], Array]

#: From this many walls on, one orthant for each point costs more than the table.
_MANY_WALLS = 5
#: The series' first and last number of intervals, which double.
_FEWEST_INTERVALS = 32
_MOST_INTERVALS = 256
#: The accepted size of its last terms. They oscillate, and so leave about a hundredth of that in
#: the integrals.
_SERIES_ERROR = 1e-7
#: A sampled chance has an error near 1e-4, which more intervals than these would only follow.
_SAMPLED_INTERVALS = 22
#: A sampled chance is kept above this, so that it has a log.
_LEAST_SAMPLED_CHANCE = 1e-300
#: The grid ends where this much of the untruncated law of Z_k is left.
_NEGLECTED_TAIL = 1e-17
#: The table serves as far as these lone tails, beside which the neglected one is small.
_LEAST_SERVED_TAIL = 1e-8
#: Where the mean chance on either side of a point is less, the series' error would show.
_LEAST_MEAN_CHANCE = 1e-2
#: The cells of the grid, and the Gauss-Legendre nodes in each.
_N_CELLS = 1500
_NODES_PER_CELL = 3
#: The outermost cells are ``exp(-sinh(this))`` of the range wide, well below `_LEAST_SERVED_TAIL`.
_GRADING = 3.9


class MarginTable(NamedTuple):
    """What the other walls add to a coordinate's log odds. It is NaN where it is not reliable."""

    shift_at_lone_odds: _Function
    shift_at_true_odds: _Function


def margin_table(batch: TruncatedLaws, k: int) -> MarginTable | None:
    """Return coordinate k's table, or None unless the batch is one Box-Cox law with many walls.

    It is also None where the table cannot be built, and for a law that has no quadrature rule as a
    mixture of normals, unless it has so many walls that its chances are sampled.
    """
    is_plain = len(batch) == 1 and not batch.n_given and batch.t_range is None
    if not is_plain or batch.lmbda is None or batch.has_wall.sum() < _MANY_WALLS:
        return None
    batch, (k,) = batch.without_free([k])
    if batch.law.mixing() is None and is_exact(batch.p - 1, "auto"):
        return None
    low, high = batch.walls
    # An array cannot be the key of a cache, but its bytes can.
    walls_and_corr = np.vstack([low[0], high[0], batch.corr]).astype(float).tobytes()
    return _cached_table(batch.law, walls_and_corr, k)


@lru_cache(maxsize=128)
def _cached_table(law: Spherical, walls_and_corr: bytes, k: int) -> MarginTable | None:
    """Build the table, or return None if the grid misses the centre or the series fails.

    `walls_and_corr` holds the lower limits of Z, the upper ones and the correlation matrix, stacked
    as (2 + p, p). Z_k is measured in a `unit` of twice its median size. The series is in the angle
    ``arctan(z / (2 unit))``, mapped to [-1, 1]. In a t law the other coordinates' conditional
    limits are linear in the sine and the cosine of such an angle.
    """
    stacked = np.frombuffer(walls_and_corr).reshape(-1, law.dim)
    low, high = stacked[:2]
    corr = stacked[2:].copy()
    line = law.marginal(1)
    unit = 2 * line.typical_radius
    reach = float(line.radial_isf(np.array([_NEGLECTED_TAIL]))[0])
    ends = np.clip([low[k], high[k]], -reach, reach) / unit
    if not ends[0] < 0 < ends[1]:
        return None
    first_angle, last_angle = np.arctan(ends / 2)
    angle_range = last_angle - first_angle

    def chances(x: Array) -> Array:
        z = 2 * unit * np.tan(first_angle + angle_range * (x + 1) / 2)
        return _chances(law, corr, low, high, k, z)

    is_sampled = not is_exact(law.dim - 1, "auto")
    chance = _interpolated_in_logs(chances) if is_sampled else _chebyshev_series(chances)
    if chance is None:
        return None

    v, lone_masses = _grid(line, unit, ends)
    x = 2 * (np.arctan(np.sinh(v) / 2) - first_angle) / angle_range - 1
    cell_masses = np.array([lone_masses, lone_masses * chance(x)]).sum(axis=2)
    return _table_of_cells(cell_masses, 0.0 if is_sampled else _LEAST_MEAN_CHANCE)


def _chances(law: Spherical, corr: Array, low: Array, high: Array, k: int, z: Array) -> Array:
    """Return P(z) at (m,) values. Each other coordinate has one wall, in `low` or in `high`.

    Given Z_k = z, another coordinate is ``slope * z + spread * E``, by its regression on Z_k. So
    P(z) is the orthant probability of E at the limits ``(wall - slope * z) / spread``, under the
    generator ``g(z**2 + u)`` that conditioning makes of the law's own g.
    """
    regression = split(corr, [k])
    rest = regression.rest
    walls = np.where(np.isfinite(high), high, low)[rest]
    # A change of sign turns each lower wall into an upper one.
    signs = np.where(np.isfinite(high[rest]), 1.0, -1.0)
    signed_corr = regression.corr * np.outer(signs, signs)
    limits = signs * (walls - z[:, None] * regression.slope) / regression.spread  # (m, rest)
    # The nodes' sampling errors are alike, and all but cancel in the odds.
    rule = OrthantRule(effort=-1, priority=tuple(signs * walls))

    scaled = law.scaled_conditional(len(rest), z * z)
    if scaled is not None:
        conditional, scales = scaled
        limits = limits / scales[:, None]
        return orthant_probability(limits, signed_corr, conditional, rule=rule).value
    chances = np.empty(len(z))
    for i, given in enumerate(z.tolist()):
        conditional = law.conditional(len(rest), given * given)
        chances[i] = orthant_probability(limits[[i]], signed_corr, conditional, rule=rule).value[0]
    return chances


def _chebyshev_series(chances: _Function) -> _Function | None:
    """Return the Chebyshev series of an exact chance on [-1, 1], or None if none converges."""
    nodes = chebyshev.chebpts2(_FEWEST_INTERVALS + 1)
    values = chances(nodes)
    while True:
        series = chebyshev.Chebyshev.fit(nodes, values, len(nodes) - 1, [-1, 1])
        if np.abs(series.coef[-3:]).max() <= _SERIES_ERROR:
            break
        if len(nodes) > _MOST_INTERVALS:
            return None
        # Twice the intervals keep every node, and put a new one between each two.
        nodes = chebyshev.chebpts2(2 * len(nodes) - 1)
        values = np.insert(values, np.arange(1, len(values)), chances(nodes[1::2]))
    return lambda x: np.maximum(series(x), 0)


def _interpolated_in_logs(chances: _Function) -> _Function:
    """Interpolate a sampled chance in its log, so that the error is small where the chance is."""
    nodes = chebyshev.chebpts2(_SAMPLED_INTERVALS + 1)
    values = np.maximum(chances(nodes), _LEAST_SAMPLED_CHANCE)
    log_chance = Akima1DInterpolator(nodes, np.log(values))

    def chance(x: Array) -> Array:
        logs = log_chance(np.clip(x, -1, 1))
        return np.asarray(np.exp(np.minimum(logs, 0)))

    return chance


def _grid(line: Spherical, unit: float, ends: Array) -> tuple[Array, Array]:
    """Return a quadrature rule for the lone law, in v with ``z = unit * sinh(v)``.

    `ends` are the limits of ``z / unit``. The nodes v and their masses, which lack a constant
    factor, are (cells, nodes per cell). The cells are narrow where the mass is, widen in the tails
    as ``v = 2 sinh(s)``, and close in on each end of the range of s.

    `line` is the untruncated law of Z_k. A node's mass is f(z) cosh(v) times its Gauss-Legendre
    weight and its cell's width.
    """
    first_s, last_s = np.arcsinh(np.arcsinh(ends) / 2)
    inner_shares = special.expit(np.sinh(np.linspace(-_GRADING, _GRADING, _N_CELLS - 1)))
    shares = np.concatenate([[0], inner_shares, [1]])
    edges = 2 * np.sinh(first_s + (last_s - first_s) * shares)
    widths = np.diff(edges)[:, None]

    nodes, weights = legendre.leggauss(_NODES_PER_CELL)
    v = edges[:-1, None] + widths * (nodes + 1) / 2
    z = unit * np.sinh(v)
    density = np.exp(line.log_density((z**2).ravel())).reshape(v.shape)
    return v, density * (np.cosh(v) * widths * weights)


def _table_of_cells(cell_masses: Array, least_mean_chance: float) -> MarginTable:
    """Return the table, from the (2, cells) masses of the lone law and of the true one.

    At an edge of the grid, the true mass on one side over the lone mass there is the mean chance on
    that side. The table serves only where both means exceed `least_mean_chance`.
    """
    # These are the masses on each side of every edge, each summed from its own tail inwards.
    below = np.pad(cell_masses.cumsum(axis=1), ((0, 0), (1, 0)))
    above = np.pad(cell_masses[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        lone_odds, true_odds = np.log(below) - np.log(above)
        shift = true_odds - lone_odds
        mean_chance = np.minimum(below[1] / below[0], above[1] / above[0])
        is_reliable = np.abs(lone_odds) < -np.log(_LEAST_SERVED_TAIL)
        is_reliable &= mean_chance > least_mean_chance
        return MarginTable(
            _spline(lone_odds, shift, is_reliable), _spline(true_odds, shift, is_reliable)
        )


def _spline(odds: Array, shift: Array, is_reliable: Array) -> _Function:
    """Interpolate in the reliable stretch around the median. The result is NaN outside it.

    The arguments are (edges,), and the function that is returned takes log odds to the shift.
    """
    median = int(np.nanargmin(np.abs(odds)))
    # Both ends are among these, since their odds are infinite.
    unreliable = np.flatnonzero(~is_reliable)
    start = unreliable[unreliable <= median].max() + 1
    stop = unreliable[unreliable >= median].min()
    if stop - start < 2:
        return lambda points: np.full(points.shape, np.nan)
    spline: _Function = CubicSpline(odds[start:stop], shift[start:stop], extrapolate=False)
    return spline
