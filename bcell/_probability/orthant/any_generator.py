"""``K = P(Z < h)`` for up to ten walls and any generator, from volumes within balls.

Work in coordinates that make the law spherical, with the density G(u) at the squared radius u in d
dimensions. The face of a set S of walls is then a polyhedron of ``n = d - |S|`` dimensions. As in
`faces.conditional_limits`, the foot of its plane is at the squared distance ``q_S`` from the
centre, and at the signed distances ``b_Sk`` from the other walls k.

Let ``V_S(u)`` be the volume of the face within the ball of squared radius u, which cuts its plane
in a ball of radius ``r = sqrt(u - q_S)`` about the foot. That volume is made of cones from the
foot: one over each smaller face, and one over the part of the sphere. So

    n V_S = r dV_S/dr + sum over k of b_Sk V_(S+k),    or
    d/du (V_S / r**n) = -(sum over k of b_Sk V_(S+k)) / (2 r**(n + 2)).

At r = 0, ``V_S / r**n`` is the volume of the unit ball if every ``b_Sk`` is positive, and otherwise
0. Integrating, largest sets first, gives every volume on one grid in u. The grid is broken at each
``q_S``, where the ball first meets a plane.

With ``G_a = (-2 d/du)**a G``, integration by parts gives the face integrals of `faces.derivatives`,
of which K is that of the empty set at a = 0:

    M(S, a) = (integral of V_S(u) G_(a+1)(u) du) / (2 sqrt(det C_SS)).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bcell._probability.faces.conditional_limits import Level, sweep
from bcell._probability.faces.derivatives import FaceIntegrals, needed_faces, orthant_from_faces
from bcell._probability.integral import Integral
from bcell._probability.law_derivatives import to_variants
from bcell._probability.orthant.ties import mean_of_two_sides
from bcell._probability.radial_panels import KNOT_NODES, knots, log_radii, panel
from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

#: The absolute error of K, and that where faces tie.
_ERROR = 1e-9
_TIED_ERROR = 1e-7
#: Above this dimension, powers of the radius could leave the range of a float. The law is then
#: replaced by its margin in the dimensions of the walls, but in no fewer than the second number.
_MOST_DIMENSIONS = 12
_LEAST_MARGIN = 3

# The lengths below are in units of the law's modal radius.
#: A limit that is nearer to 0 is taken as this.
_NEAREST = 1e-11
#: The law's knots, the radii between which its generator is smooth, are kept within this range.
_KNOT_RANGE = 1e-6, 1e15
#: Faces tie where a distance b is below the first number, or ``b**2 / q`` is below the second, so
#: that the breaks at q and at ``q + b**2`` all but coincide.
_TIED_DISTANCE = 1e-13
_TIED_RATIO = 1e-11
#: Tied limits are shifted by about this much to either side.
_SHIFT = 2e-5


def volume_orthant(limits: Array, corr: Array, law: Spherical, order: int) -> Integral:
    """Return K for a single row of finite `limits`, (1, m), with the correlations (m, m)."""
    if law.dim > _MOST_DIMENSIONS:
        law = law.marginal(max(limits.shape[1], _LEAST_MARGIN))
    nearby, differences = law.nearby(order)
    laws = nearby.each_row()
    unit = math.exp(log_radii(laws[0]).mode)
    squared_knots = np.clip(knots(laws[0]) / unit, *_KNOT_RANGE) ** 2

    def integrate(faces: _Faces) -> Integral:
        integrals = _face_integrals(faces, squared_knots, laws, unit, order)
        for key in needed_faces(limits.shape[1], min(order, 1)):
            integrals[key] = to_variants(differences, integrals[key])
        levels = [level._replace(swept_limits=level.swept_limits * unit) for level in faces.levels]
        return orthant_from_faces(levels, integrals, order, _ERROR)

    faces = _faces(limits, corr, unit)
    if not _has_ties(faces, squared_knots[-1]):
        return integrate(faces)
    mean = mean_of_two_sides(lambda h: integrate(_faces(h, corr, unit)), limits, _SHIFT * unit)
    return mean._replace(error=np.full(1, _TIED_ERROR))


class _Faces(NamedTuple):
    """The geometry of all faces by size, with lengths in units of the modal radius."""

    levels: list[Level]
    wall_distances: list[Array]  #: b: (sets, other walls), for each size but the last


def _faces(limits: Array, corr: Array, unit: float) -> _Faces:
    """Return the geometry of the faces for `limits`, (1, m), measured in this `unit` of length."""
    scaled = np.where(np.abs(limits) < _NEAREST * unit, _NEAREST, limits / unit)
    levels = sweep(scaled, corr, limits.shape[1])
    return _Faces(levels, [level.wall_distances()[0] for level in levels[:-1]])


def _has_ties(faces: _Faces, largest_u: float) -> bool:
    """Tell whether the foot of some face lies on another wall, as far as the grid can tell."""
    for level, b in zip(faces.levels[:-1], faces.wall_distances, strict=True):
        q = level.squared_distance.T  # (sets, 1)
        breaks_coincide = (b * b < _TIED_RATIO * q) & (q < largest_u)
        if breaks_coincide.any() or (np.abs(b) < _TIED_DISTANCE).any():
            return True
    return False


class _Grid(NamedTuple):
    """Nodes ``u = start + offset``, in two parts so that the distance from a break is exact."""

    start: Array  #: the last break before each node
    offset: Array
    jacobian: Array  #: the derivative of u in the coordinate on (0, 1) of each node's panel

    def weights(self) -> Array:
        """Return the weights of the integral over the whole grid."""
        return np.asarray(self.jacobian.reshape(-1, KNOT_NODES) * panel(KNOT_NODES).weights).ravel()

    def running_integral(self, values: Array) -> Array:
        """Integrate each row of `values` from u = 0 to every node."""
        rule = panel(KNOT_NODES)
        by_panel = (values * self.jacobian).reshape(-1, KNOT_NODES)
        totals = (by_panel @ rule.weights).reshape(len(values), -1)
        before = np.zeros(totals.shape)
        totals[:, :-1].cumsum(axis=1, out=before[:, 1:])
        return np.asarray(by_panel @ rule.running + before.reshape(-1, 1)).reshape(values.shape)


def _grid(breaks: Array) -> _Grid:
    """Return Gauss-Legendre panels between increasing breaks.

    Just above each break a volume has a term in the square root of the distance from it. With g the
    gap to the previous break, put ``offset = g sinh(s)**2``. The roots of the distances from the
    two breaks are then ``sqrt(g) sinh(s)`` and ``sqrt(g) cosh(s)``, both smooth in s. Each interval
    is cut into equal panels no longer than 1 in s, and g is at most the interval's width.
    """
    widths = np.diff(breaks)
    previous_widths = np.append(widths[0], widths[:-1])
    gaps = np.minimum(previous_widths, widths)
    lengths = np.arcsinh(np.sqrt(widths / gaps))
    counts = np.ceil(lengths).astype(int)

    interval = np.repeat(np.arange(len(widths)), counts)  # of each panel
    first_panels = counts.cumsum() - counts
    place_in_interval = np.arange(len(interval)) - first_panels[interval]
    length = (lengths / counts)[interval, None]
    g = gaps[interval, None]
    s = length * (place_in_interval[:, None] + panel(KNOT_NODES).nodes)  # (panels, nodes)
    offset = g * np.sinh(s) ** 2
    jacobian = g * length * np.sinh(2 * s)
    return _Grid(np.repeat(breaks[interval], KNOT_NODES), offset.ravel(), jacobian.ravel())


def _unit_ball(dim: int) -> float:
    """Return the volume of the unit ball."""
    return math.exp(log_sphere(dim)) / dim if dim else 1.0


def _volumes(faces: _Faces, grid: _Grid, dim: int) -> list[Array]:
    """Return V at the nodes, (sets, nodes), for each size of S."""
    m = len(faces.wall_distances)
    volumes = [np.empty(0)] * (m + 1)
    for size in reversed(range(m + 1)):
        n = dim - size
        q = faces.levels[size].squared_distance.T  # (sets, 1)
        reached = grid.start >= q
        r_squared = np.where(reached, (grid.start - q) + grid.offset, 1.0)
        r_to_n = r_squared ** (n / 2)
        ratio = np.full(q.shape, _unit_ball(n))  # V / r**n
        if size < m:
            ratio *= (faces.wall_distances[size] > 0).all(axis=1, keepdims=True)
            cones = _cone_heights(faces, size) @ volumes[size + 1]
            ratio = ratio - 0.5 * grid.running_integral(cones * reached / r_to_n / r_squared)
        volumes[size] = ratio * r_to_n * reached
    return volumes


def _cone_heights(faces: _Faces, size: int) -> Array:
    """Return the matrix that has ``b_Sk`` in the row of S and the column of S + k, and else 0.

    A distance must agree with the breaks to the last digit, however small it is. So its size is
    taken from them, as ``sqrt(q_(S+k) - q_S)``.
    """
    sets = faces.levels[size].sets
    q = faces.levels[size].squared_distance.T
    larger_q = faces.levels[size + 1].squared_distance[0]
    face = sets.positions[:, None]
    children = sets.child[face, sets.others]
    sizes = np.sqrt(np.abs(larger_q[children] - q))
    heights = np.zeros((len(q), len(larger_q)))
    heights[face, children] = np.copysign(sizes, faces.wall_distances[size])
    return heights


def _kernels(laws: Sequence[Spherical], u: Array, unit: float, order: int) -> dict[int, Array]:
    """Return ``G_(a+1) / 2`` by a, each (laws, nodes), for the laws of ``Z / unit``.

    Only the Hessian needs a = 1, and only for the first law.
    """
    with np.errstate(all="ignore"):
        slopes = np.array([law.slopes(u * unit**2) for law in laws])
        log_density, first, second = slopes.swapaxes(0, 1)  # log G and its derivatives
        density = np.exp(log_density + laws[0].dim * math.log(unit))
        kernels = {-1: 0.5 * density, 0: -density * first * unit**2}
        if order == 2:
            kernels[1] = 2 * density[:1] * (first * first + second)[:1] * unit**4
    return {a: np.nan_to_num(kernel) for a, kernel in kernels.items()}


def _face_integrals(
    faces: _Faces, squared_knots: Array, laws: Sequence[Spherical], unit: float, order: int
) -> FaceIntegrals:
    """Return M under each of the L `laws`, as (L, 1, sets), for faces without ties.

    The `faces` and the `squared_knots` are those of ``Z / unit``, whose M(S, a) is ``unit**(2 a +
    |S|)`` times that of Z. The result is that of Z. For a = -2, with W the integral of ``V_S`` from
    0 to u, the integral of ``V_S G_(-1)`` is taken as half that of ``W G``.
    """
    levels = faces.levels
    dim = laws[0].dim
    breaks = np.concatenate([squared_knots, *(level.squared_distance[0] for level in levels)])
    grid = _grid(np.unique(breaks[breaks <= squared_knots[-1]]))
    volumes = _volumes(faces, grid, dim)
    u = grid.start + grid.offset
    weights = grid.weights()
    kernels = _kernels(laws, u, unit, order)

    integrals: FaceIntegrals = {}
    for size, a in needed_faces(len(levels) - 1, order):
        if a == -2:
            # One more integration by parts spares the integral of G that this would need.
            volume = 0.5 * grid.running_integral(volumes[size])
            kernel = kernels[-1]
        else:
            volume = volumes[size]
            kernel = kernels[a]
        divisor = np.sqrt(levels[size].determinant) * unit ** (2 * a + size)
        integrals[size, a] = ((kernel * weights) @ volume.T / divisor)[:, None]

    # The grid misses a little of the whole mass, mostly in the far tail of the radius. The orthant
    # is given the share of that which it has of the largest ball.
    total_mass = kernels[0] @ (weights * u ** (dim / 2)) * _unit_ball(dim)
    far_share = volumes[0][0, -1] / (u[-1] ** (dim / 2) * _unit_ball(dim))
    integrals[0, 0] += ((1 - total_mass) * far_share)[:, None, None]
    return integrals
