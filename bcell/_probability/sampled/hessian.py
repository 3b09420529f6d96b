"""The Hessian of K for more than ten walls, from sampled directions within each face.

Each face's whole mass is a radial integral. Only the share of it that lies inside the other
walls is sampled, so the error is a small fraction of each term, however small that is.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import integrate, special
from scipy.stats import qmc

from bcell._probability.faces.conditional_limits import Level, sweep
from bcell._probability.faces.derivatives import Faces, hessian, needed
from bcell._probability.radial_panels import knots
from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

#: Log2 of the number of directions in a face, by its number of walls.
_POWERS = {1: 12, 2: 9, 3: 6, 4: 4}
_RADII = 100
#: Faces of three or four walls bend K only in the correlations, about which a case has an
#: information of order 1. One whose density is below this share of K is left out.
_FAINT = 1e-6


def _log_kernels(law: Spherical) -> tuple[Array, dict[int, Array]]:
    """Tabulate the log of ``(-2 d/du)**a G`` against log u, by a."""
    edges = 2 * np.log(knots(law))
    x = np.interp(np.linspace(0, len(edges) - 1, 4000), np.arange(len(edges)), edges)
    with np.errstate(all="ignore"):
        value, slope, _ = law.slopes(np.exp(x))
        tables = {
            0: np.maximum(value, -1e4),
            1: np.nan_to_num(value + np.log(-2 * slope), nan=-1e4),
        }
    for power in (-1, -2):
        logs = tables[power + 1] + x
        above = integrate.cumulative_trapezoid(np.exp(logs - logs.max())[::-1], -x[::-1], initial=0)
        tables[power] = np.log(0.5 * above[::-1] + 1e-300) + logs.max()
    return x, {power: np.maximum(table, -1e4) for power, table in tables.items()}


def _chords(level: Level, faces: Array, z: Array, squares: Array) -> tuple[Array, Array]:
    """Return the log radii at which each direction enters and leaves each of these faces."""
    inside, matrix = level.sets.inside[faces], level.matrix[faces]
    members = np.nonzero(inside)[1].reshape(len(faces), -1)
    rows, own = np.arange(len(faces))[:, None], z[members]
    swept = matrix[rows, members].swapaxes(1, 2) @ own
    length = np.sqrt(np.maximum(squares + (swept[rows, members] * own).sum(axis=1), 1e-300))
    limits, others = level.vector[0, faces, :, None], ~inside[:, :, None]
    # The reciprocal of the radius at which the direction meets each wall.
    meets = np.subtract(z, swept, out=swept)
    meets *= 1 / np.where(limits == 0, 1e-100, limits)
    leave = meets.max(axis=1, where=others & (limits >= 0), initial=0)
    # A wall with the foot behind it bounds the radius from below, and only from below.
    enter = meets.min(axis=1, where=others & (limits < 0), initial=np.inf)
    enter, leave = (np.log(length / np.clip(end, 1e-200, 1e200)) for end in (enter, leave))
    return enter, np.maximum(enter, leave)


def sampled_hessian(limits: Array, corr: Array, law: Spherical, effort: int, whole: float) -> Array:
    """Return the Hessian for a single row of limits, whose K is `whole`."""
    m = limits.shape[1]
    levels, root = sweep(limits, corr, 4), np.linalg.cholesky(corr)
    log_u, tables = _log_kernels(law)
    low, high = law.radial_ppf(np.array(1e-9)), law.radial_isf(np.array(1e-6))
    x = np.linspace(math.log(low) - 1, math.log(high), _RADII * (1 + effort))
    points = qmc.Sobol(law.dim, seed=0).random_base2(_POWERS[1] + effort)
    normal = special.ndtri(points.T + 2.0**-31)
    z, squares = root @ normal[:m], (normal * normal).sum(axis=0)

    faces: Faces = {}
    for size, power in _POWERS.items():
        level, count, n = levels[size], 2 ** (power + effort), law.dim - size
        keys = [key for key in needed(m, 2) if key[0] == size]
        faces.update({key: np.zeros((1, 1, len(level.det))) for key in keys})
        near = np.flatnonzero(level.square[0] < high**2)
        if size > 2 and len(near):
            density = law.marginal(size).log_density(level.square[0, near])
            near = near[np.exp(density) > _FAINT * whole * np.sqrt(level.det[near])]
        for i, part in enumerate(np.array_split(near, 1 + len(near) * count * m // 100_000)):
            if not len(part):
                continue
            # Other directions for each batch of faces keep their errors from adding up.
            own = slice(start := i * count % len(squares), start + count)
            ends = np.array(_chords(level, part, z[:, own], squares[own]))
            place = np.clip((ends - x[0]) / (x[1] - x[0]), 0, len(x) - 1.000001)
            cell = place.astype(int)
            share, cell = place - cell, cell + len(x) * np.arange(len(part))[:, None]
            at = np.log(level.square[0, part, None] + np.exp(2 * x))
            for key in keys:
                shell = np.exp(
                    np.interp(at, log_u, tables[key[1]], right=-1e4) + n * x + log_sphere(n)
                )
                mass = integrate.cumulative_trapezoid(shell, x, initial=0)
                below = mass.take(cell) + share * np.diff(mass.ravel()).take(cell)
                faces[key][0, 0, part] = (below[1] - below[0]).mean(axis=1) / np.sqrt(
                    level.det[part]
                )
    return hessian(levels, faces)
