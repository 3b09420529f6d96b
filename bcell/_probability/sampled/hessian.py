"""The Hessian of an orthant's probability for more than ten walls, from directions in each face.

The Hessian follows from integrals M(S, a) over the faces of up to four walls; `faces.derivatives`
defines them. Let the law have d dimensions and the density G(u) at the squared radius u, and let
``G_a = (-2 d/du)**a G``. In coordinates that make the law spherical, the face of the walls S lies
in a plane of ``n = d - |S|`` dimensions. The plane's point nearest to the centre, its foot, is at
the squared distance q. In polar coordinates about the foot,

    M(S, a) = E[H(exit) - H(entry)] / sqrt(det C_SS),
    H(r) = w_n * (integral from 0 to r of G_a(q + s**2) s**(n - 1) ds).

Here ``C_SS`` holds the correlations of S, and ``w_n`` is the area of the unit sphere. The mean is
over uniform directions in the plane, each of which is inside the other walls between two radii.

H comes from the trapezoidal rule. Only the directions are sampled, so the error is a small
fraction of each term, however small that is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, special
from scipy.stats import qmc

from bcell._probability.faces.conditional_limits import Level, sweep
from bcell._probability.faces.derivatives import FaceIntegrals, hessian_from_faces, needed_faces
from bcell._probability.radial_panels import knots
from bcell._probability.sampled.genz import HALF_CELL
from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

#: Log2 of the number of directions in a face, by its number of walls, at an effort of 0.
_DIRECTION_POWERS = {1: 12, 2: 9, 3: 6, 4: 4}
#: The radii at which H is tabulated, at an effort of 0.
_RADII = 100
#: That table reaches these tail probabilities of the law's radius, below and above.
_LOWER_TAIL = 1e-9
_UPPER_TAIL = 1e-6
#: Faces of three or four walls bend the probability only in the correlations, about which a case
#: has an information of order 1. One whose density is below this share of it is left out.
_FAINT = 1e-6
#: The points at which each ``G_a`` is tabulated.
_KERNEL_POINTS = 4000
#: Takes the place of the log of 0 in those tables, which could not be interpolated.
_LOG_ZERO = -1e4
#: About the most numbers in the arrays of one batch of faces.
_BATCH_ENTRIES = 100_000
#: These keep logs and quotients finite: the least value under a root or a log, the size that a
#: limit of 0 is given, and the range of the reciprocal of a radius.
_TINY = 1e-300
_ZERO_LIMIT = 1e-100
_RECIPROCAL_RANGE = 1e-200, 1e200
#: A place in a table is kept this far below its number of entries, and so inside its last cell.
_INSIDE_LAST_CELL = 1.000001


class _Kernels(NamedTuple):
    """Tables of ``log G_a``."""

    log_u: Array
    logs: dict[int, Array]  #: by a, from -2 to 1


class _Directions(NamedTuple):
    """Standard normal vectors N in d dimensions, along the last axis."""

    z: Array  #: (m, n), the correlated coordinates that each gives
    squared_length: Array  #: (n,), of N


def sampled_hessian(
    limits: Array, corr: Array, law: Spherical, effort: int, probability: float
) -> Array:
    """Return the Hessian in the m limits and the correlations, (1, Q, Q), for a single row.

    `limits` is (1, m), `corr` is (m, m), and Q is ``m (m + 1) / 2``. Each step of `effort` doubles
    the directions. `probability` is that of the orthant, beside which faint faces are left out.
    """
    m = limits.shape[1]
    levels = sweep(limits, corr, max(_DIRECTION_POWERS))
    kernels = _tabulate_kernels(law)
    least_radius = law.radial_ppf(np.array(_LOWER_TAIL))
    largest_radius = law.radial_isf(np.array(_UPPER_TAIL))
    log_radii = np.linspace(
        math.log(least_radius) - 1, math.log(largest_radius), _RADII * (1 + effort)
    )
    cube = qmc.Sobol(law.dim, seed=0).random_base2(_DIRECTION_POWERS[1] + effort)
    normal = special.ndtri(cube.T + HALF_CELL)
    z = np.linalg.cholesky(corr) @ normal[:m]
    squared_length = (normal * normal).sum(axis=0)

    integrals: FaceIntegrals = {}
    for size, power in _DIRECTION_POWERS.items():
        level = levels[size]
        count = 2 ** (power + effort)
        exponents = [a for walls, a in needed_faces(m, 2) if walls == size]
        for a in exponents:
            integrals[size, a] = np.zeros((1, 1, len(level.determinant)))
        relevant = _relevant_faces(level, size, law, largest_radius, probability)
        batches = np.array_split(relevant, 1 + len(relevant) * count * m // _BATCH_ENTRIES)
        for i, faces in enumerate(batches):
            if not len(faces):
                continue
            # Other directions for each batch of faces keep their errors from adding up.
            start = i * count % len(squared_length)
            chosen = slice(start, start + count)
            chords = _log_chords(level, faces, _Directions(z[:, chosen], squared_length[chosen]))
            log_u = np.log(level.squared_distance[0, faces, None] + np.exp(2 * log_radii))
            cells, fractions = _locate(chords, log_radii)
            for a in exponents:
                log_kernel = np.interp(log_u, kernels.log_u, kernels.logs[a], right=_LOG_ZERO)
                table = _radial_integrals(log_kernel, log_radii, law.dim - size)
                at_entry, at_exit = _interpolate(table, cells, fractions)
                mean = (at_exit - at_entry).mean(axis=1)
                integrals[size, a][0, 0, faces] = mean / np.sqrt(level.determinant[faces])
    return hessian_from_faces(levels, integrals)


def _tabulate_kernels(law: Spherical) -> _Kernels:
    """Tabulate ``G_1 = -2 G'``, G, and ``G_(a-1)(u)``, which is half the integral of G_a above u.

    The points are spread evenly among the intervals between the law's knots.
    """
    log_knots = 2 * np.log(knots(law))
    places = np.linspace(0, len(log_knots) - 1, _KERNEL_POINTS)
    log_u = np.interp(places, np.arange(len(log_knots)), log_knots)
    with np.errstate(all="ignore"):
        log_density, log_slope, _ = law.slopes(np.exp(log_u))
        logs = {
            0: np.maximum(log_density, _LOG_ZERO),
            1: np.nan_to_num(log_density + np.log(-2 * log_slope), nan=_LOG_ZERO),
        }
    for a in (0, -1):
        log_integrand = logs[a] + log_u
        peak = log_integrand.max()
        downwards = np.exp(log_integrand - peak)[::-1]
        above = integrate.cumulative_trapezoid(downwards, -log_u[::-1], initial=0)[::-1]
        logs[a - 1] = np.log(0.5 * above + _TINY) + peak
    return _Kernels(log_u, {a: np.maximum(table, _LOG_ZERO) for a, table in logs.items()})


def _relevant_faces(
    level: Level, size: int, law: Spherical, largest_radius: Array, probability: float
) -> Array:
    """Return the positions of the faces of `size` walls that are near enough to matter.

    A face must lie within `largest_radius`. One of three or four walls must also have a density of
    ``Z_S`` at ``h_S``, its limits, above `_FAINT` times the orthant's `probability`.
    """
    q = level.squared_distance[0]
    faces = np.flatnonzero(q < largest_radius**2)
    if size <= 2 or not len(faces):
        return faces
    density = np.exp(law.marginal(size).log_density(q[faces]))
    return np.asarray(faces[density > _FAINT * probability * np.sqrt(level.determinant[faces])])


def _log_chords(level: Level, faces: Array, directions: _Directions) -> Array:
    """Return the log radii of entry and of exit: (2, faces, directions). They are equal on a miss.

    The projection of N on a face's plane is a uniform direction there. Its squared length is
    ``|N|**2 - z_S' inv(C_SS) z_S``, and along it another coordinate k moves by its residual ``e_k``
    from the regression on ``z_S``. That coordinate's wall is ``v_k`` above its value at the foot,
    and so is met at the radius ``length / (e_k / v_k)``.
    """
    is_member = level.sets.is_member[faces]
    members = np.nonzero(is_member)[1].reshape(len(faces), -1)
    each_face = np.arange(len(faces))[:, None]
    z_members = directions.z[members]  # (faces, size, directions)
    # For members this is -inv(C_SS) z_S, and for the other walls their fitted values.
    swept_z = level.swept_corr[faces][each_face, members].swapaxes(1, 2) @ z_members
    change_in_square = (swept_z[each_face, members] * z_members).sum(axis=1)
    length = np.sqrt(np.maximum(directions.squared_length + change_in_square, _TINY))

    v = level.swept_limits[0, faces, :, None]
    reciprocals = np.subtract(directions.z, swept_z, out=swept_z)  # (faces, m, directions)
    reciprocals *= 1 / np.where(v == 0, _ZERO_LIMIT, v)
    is_other = ~is_member[:, :, None]
    at_exit = reciprocals.max(axis=1, where=is_other & (v >= 0), initial=0)
    # A wall that has the foot beyond it bounds the radius from below, and only from below.
    at_entry = reciprocals.min(axis=1, where=is_other & (v < 0), initial=np.inf)
    log_exit = np.log(length / np.clip(at_exit, *_RECIPROCAL_RANGE))
    log_entry = np.log(length / np.clip(at_entry, *_RECIPROCAL_RANGE))
    return np.array([log_entry, np.maximum(log_entry, log_exit)])


def _radial_integrals(log_kernel: Array, log_radii: Array, n: int) -> Array:
    """Return H at the radii, from ``log G_a`` there. Both are (faces, radii)."""
    integrand = np.exp(log_kernel + n * log_radii + log_sphere(n))
    return np.asarray(integrate.cumulative_trapezoid(integrand, log_radii, initial=0))


def _locate(chords: Array, log_radii: Array) -> tuple[Array, Array]:
    """Return each end's cell in a flattened (faces, radii) table, and its fraction of the cell."""
    spacing = log_radii[1] - log_radii[0]
    places = np.clip((chords - log_radii[0]) / spacing, 0, len(log_radii) - _INSIDE_LAST_CELL)
    cells = places.astype(int)
    row_starts = len(log_radii) * np.arange(chords.shape[1])[:, None]
    return cells + row_starts, places - cells


def _interpolate(table: Array, cells: Array, fractions: Array) -> Array:
    """Interpolate linearly at the places that `_locate` gave."""
    return np.asarray(table.take(cells) + fractions * np.diff(table.ravel()).take(cells))
