"""Integrals of a spherical density along rays that start away from its centre.

In coordinates in which the law is spherical, a ray starts at the point a and has the unit direction
e. At the distance r along it, the squared length of a + r e is

    u(r) = q + (r - foot)**2,    with foot = -a'e and q = |a|**2 - foot**2.

So the ray comes nearest to the centre at r = foot, at the squared distance q. In p dimensions, with
the density generator g, the *mass* of a stretch of the ray is the integral of

    r**(p - 1) g(u(r))

over that stretch. It is proportional to the probability of the stretch, given the direction e.

A *point* of a ray is a row of three numbers: |a|**2, the foot, and log r. The masses before and
after a point are smooth functions of those three, whatever p is, so many rows can share the work by
interpolation. All masses are logs, with one value for each row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from bcell._typing import Array
from bcell._util.interpolation import interpolated
from bcell._util.quadrature import FAR, Remainder, log_difference, outwards
from bcell.families._spherical import Spherical

#: From positions of rows, and a distance r for each, to the log of a density that replaces g.
LogDensity: TypeAlias = Callable[[Array, Array], Array]

#: Over this share of its local scale, a density is constant to rounding.
_THIN = 1e-15
#: A difference of two tails loses two digits where it is this share of them.
_CLOSE = 0.01
#: What the quadrature of a margin is asked for, each of whose values is itself an integral.
_TOLERANCE_OF_MARGIN = 1e-6


def interpolated_if_one_law(
    function: Callable[[Spherical, Array], Array], law: Spherical, x: Array
) -> Array:
    """Return ``function(law, x)``, which is (n,), by interpolation if all rows share the law."""
    if law.varies:
        return function(law, x)

    def of_rows(rows: Array) -> Array:
        return function(law, rows.reshape(-1, *x.shape[1:]))[:, None]

    return interpolated(of_rows, x.reshape(len(x), -1))[:, 0]


def log_mass_before(law: Spherical, points: Array) -> Array:
    """Return the log mass from the start of each ray to its point."""
    return interpolated_if_one_law(_log_mass_from_start, law, points)


def log_mass_to_wall(law: Spherical, points: Array, log_room: Array) -> Array:
    """Return the log mass from each point, at the distance r, to the end of its ray.

    The ray ends at r (1 + room), where it meets a wall, which is a limit of the truncated law.
    `log_room` is (n,), and is infinite if the ray meets none. The mass is the whole tail from the
    point less the tail from the end, unless that difference would lose its digits.
    """
    n = len(points)
    log_r = points[:, 2]
    log_end = log_r + np.logaddexp(0, log_room)
    ends = np.column_stack([points[:, :2], log_end])
    has_end = log_end < math.log(FAR)

    # The tails from both kinds of point are one function, so one interpolation serves them.
    rows = np.append(np.arange(n), np.flatnonzero(has_end))
    all_points = np.vstack([points, ends[has_end]])
    tails = interpolated_if_one_law(_log_mass_to_infinity, law.take(rows), all_points)
    from_point = tails[:n]
    from_end = np.full(n, -np.inf)
    from_end[has_end] = tails[n:]
    log_masses = log_difference(from_point, from_end)

    # The error of a log grows with its size, and with it the gap that a difference needs.
    least_gap = _CLOSE * (1 - _CLOSE * np.minimum(from_point, 0))
    close = from_end > from_point - least_gap
    log_masses[close] = log_mass(
        law.take(close), points[close], np.exp(log_r[close]), log_r[close] + log_room[close]
    )
    return log_masses


def _log_mass_from_start(law: Spherical, points: Array) -> Array:
    """Return the log mass between r = 0 and each point, without interpolation."""
    return log_mass(law, points, np.zeros(len(points)), points[:, 2])


def _log_mass_to_infinity(law: Spherical, points: Array) -> Array:
    """Return the log mass beyond each point, as if its ray had no end."""
    return log_mass(law, points, np.exp(points[:, 2]), np.full(len(points), np.inf))


def log_mass(
    law: Spherical,
    points: Array,
    start: Array,
    log_length: Array,
    margin: LogDensity | None = None,
) -> Array:
    """Return the log mass of a stretch of each point's ray, however short, by quadrature.

    Parameters
    ----------
    law : Spherical
    points : ndarray
        (n, 3). They only say which rays are meant.
    start, log_length : ndarray
        (n,) each: the distance r at which the stretch starts, and the log of its length.
    margin : callable, optional
        The log density to integrate in place of log g. The law then only guides the quadrature.
    """
    squared_origin = points[:, 0]
    foot = points[:, 1]
    q = np.maximum(squared_origin - foot * foot, 0)

    def log_integrand(rows: Array, beyond_start: Array) -> Array:
        r = np.maximum(start[rows] + beyond_start, 0)
        if margin is None:
            u = q[rows] + (r - foot[rows]) ** 2
            log_density = law.take(rows).log_density(u)
        else:
            log_density = margin(rows, r)
        return np.asarray(log_density + (law.dim - 1) * np.log(r))

    remainder = None
    if law.tail.index < math.inf:
        # The integrand falls like ``r**-(1 + index)``, so a very heavy tail has mass beyond `FAR`.
        remainder = Remainder(np.full(len(start), FAR), (start + FAR) / law.tail_index)

    accuracy: dict[str, Any] = {} if margin is None else {"tolerance": _TOLERANCE_OF_MARGIN}
    with np.errstate(over="ignore", divide="ignore"):
        # The nodes spread out from the place nearest the centre. A generator can have a cusp, a
        # sharp peak at u = 0, which is best met at the start of a panel.
        peak = np.clip(foot - start, 0, np.exp(log_length))
        scale = law.local_scale(q, start + peak - foot)
        # Rounding would close a shorter stretch. The density is constant across it, so a longer
        # one is integrated, and its mass is scaled by the ratio of the lengths.
        log_shortest = np.log(_THIN * np.minimum(scale, start))
        log_used = np.clip(log_length, log_shortest, math.log(FAR))
        zeros = np.zeros(len(start))
        end = np.where(log_length < math.log(FAR), np.exp(log_used), np.inf)
        logs = outwards(log_integrand, zeros, end, peak, scale, remainder=remainder, **accuracy)
    return np.asarray(logs + np.minimum(log_length - log_used, 0))
