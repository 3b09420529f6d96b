"""Log probabilities of boxes, with relative accuracy however small they are.

The integral is that of `Box`, for m coordinates of which none is observed:

    I = |C|**(-1/2) * integral over lower < z < upper of g(q + z' inv(C) z) dz,

for the density generator g, the correlation matrix C, and the squared length q of any further
coordinates that are fixed. A *local scale* is the distance over which the density falls by a factor
of about e.

A coordinate without limits is dropped, and a very thin interval counts as its width times a
density. Then rules are tried in turn, each on the rows for which those before it were not accurate:

1. a difference of tails if m = 1, or else a signed sum of orthants, whose error is absolute.
   A rectangle with other coordinates fixed gets those only from a normal or a t law;
2. if m = 2, the rule for rectangles;
3. if m > 2, the same box without those sides that cut off next to nothing;
4. quadrature, in logs, over the most confined coordinate, which leaves boxes of m - 1 coordinates.
   Above m = 3 those get orthants only, since further nesting would cost too much;
5. importance sampling.

A rule returns log I, (R,), and whether it is accurate, (R,).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from bcell._probability.box.power_tails import remainder_of_slices
from bcell._probability.box.records import Box
from bcell._probability.box.rectangle import log_rectangle
from bcell._probability.box.signed_orthants import (
    LEAST_PROBABILITY,
    by_conditional_orthants,
    by_orthants,
    has_scaled_conditionals,
)
from bcell._probability.correlation import split, times
from bcell._probability.open_sides import limited_groups
from bcell._probability.orthant.dispatch import is_exact
from bcell._probability.row_laws import alike, varies
from bcell._probability.sampled.remote_box import log_remote_box
from bcell._typing import Array
from bcell._util.grouping import groups
from bcell._util.quadrature import FAR, log_difference, outwards
from bcell.families._spherical import Spherical

#: Over this share of its local scale, the midpoint rule integrates a density to about 1e-11.
_THIN = 1e-5
#: Coordinates are cut off here where products of two of them must stay floats.
_LARGEST_COORDINATE = 1e100
#: A difference of two tails keeps enough digits if it has at least this log share of the larger.
_LEAST_LOG_SHARE_OF_TAIL = -7
#: The largest error in log I with which the signed sum for a rectangle is accepted.
_RECTANGLE_ERROR = 1e-9
#: A side is tentatively opened if the log mass beyond it is this far below a central log density.
_FAR_SIDE_DEPTH = 80
#: The result then stands if its log is this far above that of the mass beyond any opened side.
_FAR_SIDE_MARGIN = 30
#: Up to this many coordinates, each slice is computed by all the rules again.
_MOST_NESTED = 3
#: With more, a slice is skipped if its log density alone is this far below the integral's bound.
_NEGLIGIBLE_SLICE_DEPTH = 32
#: The relative error that is asked of the quadrature over such slices, which are orthants.
_ORTHANT_SLICES_TOLERANCE = 1e-7
#: That quadrature is not refined below this share of the least result that it could have accepted.
_HOPELESS = 0.01


def log_box(law: Spherical, corr: Array, low: Array, high: Array, q: Array) -> Array:
    """Return ``log P(low < Z < high)`` for each of R rows of limits, (R, m).

    Z has the spherical `law`, given the correlations `corr`: (m, m), or (R, m, m). If the law has
    more than m dimensions, its other coordinates are fixed at a point of squared length `q`, (R,).
    The result is then their log density plus the log conditional probability. Otherwise `q` must
    be 0.
    """
    return _log_integral(Box(low[:, :0], low, high, corr, q, law))


def log_slice(
    law: Spherical, corr: Array, low: Array, high: Array, q: Array, given: Sequence[int], z: Array
) -> Array:
    """Return the log density of the `given` coordinates at `z`, with the others in the box.

    `z` is (R, given), and the given coordinates' own limits are ignored. The other arguments are
    those of `log_box`.
    """
    return _log_slice(Box(low[:, :0], low, high, corr, q, law), given, z)


def _log_slice(box: Box, given: Sequence[int], z: Array) -> Array:
    """Return `log_slice` for the law, correlations, limits and q of a box."""
    residual_box, log_jacobian = _sliced(box, given, z)
    return np.asarray(_log_integral(residual_box) + log_jacobian)


def _sliced(box: Box, given: Sequence[int], z: Array) -> tuple[Box, Array]:
    """Fix the `given` coordinates at `z`, and return the box of the others' standardised residuals.

    The second result is the log Jacobian of whitening the given coordinates.
    """
    regression = split(box.corr, given)
    lower = regression.limits(box.lower, z)
    upper = regression.limits(box.upper, z)
    q = box.q + regression.squared_length(z)
    return Box(box.observed, lower, upper, regression.corr, q, box.law), regression.log_jacobian


def _log_integral(box: Box) -> Array:
    """Return log I for any box, by dropping the coordinates that have no limit."""
    logs = np.full(box.n_rows, -np.inf)
    nonempty = np.asarray((box.lower < box.upper).all(axis=1))
    limited = (box.lower > -FAR) | (box.upper < FAR)
    n_fixed = box.law.dim - box.m
    for rows, coordinates in limited_groups(limited, nonempty):
        if len(coordinates):
            logs[rows] = _log_limited(box.take(rows).margin(coordinates))
        elif n_fixed:
            logs[rows] = box.law.take(rows).marginal(n_fixed).log_density(box.q[rows])
        else:
            logs[rows] = 0
    return logs


def _log_limited(box: Box) -> Array:
    """Take the thinnest intervals by the midpoint rule, before any shift can round their width."""
    logs = np.empty(box.n_rows)
    for is_thin, rows in groups(_thin_intervals(box)):
        group = box.take(rows)
        if not is_thin.any():
            logs[rows] = _log_wide(group)
            continue
        lower = group.lower[:, is_thin]
        upper = group.upper[:, is_thin]
        log_density = _log_slice(group, np.flatnonzero(is_thin).tolist(), 0.5 * (lower + upper))
        logs[rows] = log_density + np.log(upper - lower).sum(axis=1)
    return logs


def _thin_intervals(box: Box) -> Array:
    """Tell across which intervals the density is as good as linear, (R, m).

    Let z be the point of each interval nearest to 0, A the inverse of the correlation matrix, and
    ``u = q + z' A z``. A step w in coordinate k adds ``2 w (A z)_k + w**2 A_kk`` to u. The
    generator changes by a factor of about e when u grows by the square of its local scale. So the
    interval is thin if ``w |(A z)_k| / scale + w sqrt(A_kk)`` is far below that scale.
    """
    width = box.upper - box.lower
    if not np.isfinite(width).any():
        return np.zeros(width.shape, dtype=bool)
    z = np.clip(box.nearest, -_LARGEST_COORDINATE, _LARGEST_COORDINATE)
    precision = np.linalg.inv(box.corr)
    half_gradient = times(z, precision)
    # Summing the absolute terms can only overstate u.
    u = (box.q + np.abs(half_gradient * z).sum(axis=1))[:, None]
    scale = box.law.local_scale(u, np.zeros(1))
    root_curvature = np.sqrt(precision.diagonal(axis1=-2, axis2=-1))
    with np.errstate(over="ignore"):
        thin = width * (np.abs(half_gradient) / scale + root_curvature) < _THIN * scale
    # A generator can have a cusp, a peak of infinite curvature, at the centre. Only a wide interval
    # smooths it, so a box that has none must also be small beside its distance from the centre.
    has_wide_interval = ~thin.all(axis=1)[:, None]
    clear_of_centre = width < _THIN * np.sqrt(u)
    return np.asarray(thin & (has_wide_interval | clear_of_centre))


def _log_wide(box: Box) -> Array:
    """Return log I by the rules in the list above. Every interval has a limit and is not thin."""
    m = box.m
    law = box.law
    rows_differ = varies(law, box.corr)
    logs = np.full(box.n_rows, -np.inf)
    done = np.zeros(box.n_rows, dtype=bool)

    def attempt(rule: Callable[[Box], tuple[Array, Array]]) -> None:
        if not done.any():
            logs[:], done[:] = rule(box)
        elif not done.all():
            rows = np.flatnonzero(~done)
            logs[rows], done[rows] = rule(box.take(rows))

    if law.dim == 1:
        attempt(_by_tails)
    elif law.dim == m:
        attempt(by_orthants)
    elif (m > 2 and not rows_differ) or (m == 2 and has_scaled_conditionals(law)):
        attempt(by_conditional_orthants)
    if m == 2:
        attempt(_by_rectangle)
    if m > 1 and rows_differ:
        attempt(_one_law_at_a_time)
        return logs
    if m > 2:
        attempt(_without_far_sides)
    if is_exact(m - 1, "auto"):
        attempt(_by_slices)
    for i in np.flatnonzero(~done):
        logs[i] = log_remote_box(law, box.corr, box.lower[i], box.upper[i], box.q[i])
    return logs


def _by_tails(box: Box) -> tuple[Array, Array]:
    """Return the log probability of an interval, for a law on the line.

    Once reflected, the interval has a negative lower limit. If the upper is positive, the
    probability is 1 less the two tails beyond them, and otherwise it is their difference.
    """
    _, lower, upper = box.reflected()
    log_lower_tail = box.law.radial_logsf(np.abs(lower[:, 0])) - math.log(2)
    log_upper_tail = box.law.radial_logsf(np.abs(upper[:, 0])) - math.log(2)
    log_both_tails = np.logaddexp(log_upper_tail, log_lower_tail)
    around_centre = log_difference(np.zeros(box.n_rows), log_both_tails)
    within_tail = log_difference(log_upper_tail, log_lower_tail)
    logs = np.where(upper[:, 0] > 0, around_centre, within_tail)
    return logs, logs >= log_upper_tail + _LEAST_LOG_SHARE_OF_TAIL


def _by_rectangle(box: Box) -> tuple[Array, Array]:
    """Return log I for two coordinates, which is accurate unless its signed sum has cancelled."""
    with np.errstate(all="ignore"):
        logs = log_rectangle(box)
    return logs.value, logs.error < _RECTANGLE_ERROR


def _one_law_at_a_time(box: Box) -> tuple[Array, Array]:
    """Start again for each distinct law and correlation matrix, as the later rules need."""
    logs = np.empty(box.n_rows)
    for law, corr, rows in alike(box.law, box.corr):
        logs[rows] = _log_wide(box.take(rows)._replace(law=law, corr=corr))
    return logs, np.ones(box.n_rows, dtype=bool)


def _line_margin(box: Box) -> Spherical:
    """Return the law of any one coordinate of the box, together with the fixed coordinates."""
    return box.law.marginal(box.law.dim - box.m + 1)


def _without_far_sides(box: Box) -> tuple[Array, Array]:
    """Return log I with the sides opened that cut off next to nothing.

    Opening a side adds at most the marginal mass beyond it. The result is accurate if some side
    was opened, and each such mass is negligible beside the result.
    """
    line = _line_margin(box)
    # How far each side is from the centre, counted outwards.
    distances = np.hstack([-box.lower, box.upper])  # (R, 2 m)
    rows, sides = np.nonzero((distances > 0) & (distances < FAR))
    tail_starts = distances[rows, sides, None]
    tail_ends = np.full(tail_starts.shape, np.inf)
    log_beyond = np.full(distances.shape, np.inf)
    log_beyond[rows, sides] = log_box(line, np.ones((1, 1)), tail_starts, tail_ends, box.q[rows])

    log_central_density = line.log_density(box.q + 1)
    is_far = log_beyond < log_central_density[:, None] - _FAR_SIDE_DEPTH
    has_far_side = np.asarray(is_far.any(axis=1))
    below, above = np.hsplit(np.where(is_far, np.inf, distances), 2)
    opened = box._replace(lower=-below, upper=above)
    logs = np.full(box.n_rows, -np.inf)
    logs[has_far_side] = _log_integral(opened.take(has_far_side))

    log_largest_addition = np.where(is_far, log_beyond, -np.inf).max(axis=1)
    return logs, has_far_side & (logs >= log_largest_addition + _FAR_SIDE_MARGIN)


def _by_slices(box: Box) -> tuple[Array, Array]:
    """Integrate over the most confined coordinate: that whose interval has the least mass.

    An interval's marginal mass is taken to be the density at its point nearest to 0, times its
    width or the density's local scale, whichever is less.
    """
    nearest = box.nearest
    scale = box.law.local_scale(box.q[:, None], nearest)
    with np.errstate(over="ignore"):
        log_density = _line_margin(box).log_density(box.q[:, None] + nearest * nearest)
        log_mass = log_density + np.log(np.minimum(box.upper - box.lower, scale))  # (R, m)

    logs = np.empty(box.n_rows)
    accurate = np.ones(box.n_rows, dtype=bool)
    for (k,), rows in groups(log_mass.argmin(axis=1)[:, None]):
        group = box.take(rows)
        with np.errstate(over="ignore"):
            if box.m <= _MOST_NESTED:
                logs[rows] = _over_exact_slices(group, k, scale[rows, k])
            else:
                logs[rows] = _over_orthant_slices(group, k, scale[rows, k], log_mass[rows, k])
                # The orthants give conditional probabilities with an absolute error.
                accurate[rows] = logs[rows] > log_mass[rows, k] + math.log(LEAST_PROBABILITY)
    return logs, accurate


def _over_exact_slices(box: Box, k: int, scale: Array) -> Array:
    """Return log I by quadrature over coordinate `k`, whose density has this local `scale`."""

    def log_integrand(rows: Array, z: Array) -> Array:
        if box.m == 1:
            return box.law.take(rows).log_density(box.q[rows] + z * z)
        return _log_slice(box.take(rows), [k], z[:, None])

    lower = box.lower[:, k]
    upper = box.upper[:, k]
    remainder = remainder_of_slices(box, k, scale, FAR)
    return outwards(log_integrand, lower, upper, box.nearest[:, k], scale, remainder=remainder)


def _over_orthant_slices(box: Box, k: int, scale: Array, log_mass: Array) -> Array:
    """Return `_over_exact_slices`, but with each slice from a signed sum of orthants.

    `log_mass`, (R,), is about the log marginal mass of the interval of coordinate `k`.
    """
    line = _line_margin(box)
    start = box.nearest[:, k]

    def log_integrand(rows: Array, z: Array) -> Array:
        # Orthants are costly. Where the marginal density is negligible even over the whole
        # distance from the start, that density, which bounds the slice, serves in its place.
        logs = line.log_density(box.q[rows] + z * z)
        log_length = np.log(np.abs(z - start[rows]) + scale[rows])
        needed = np.flatnonzero(logs + log_length > log_mass[rows] - _NEGLIGIBLE_SLICE_DEPTH)
        # A single coordinate is white already, so the Jacobian is 1.
        residual_box, _ = _sliced(box.take(rows[needed]), [k], z[needed, None])
        logs[needed] = by_conditional_orthants(residual_box)[0]
        return logs

    lower = box.lower[:, k]
    upper = box.upper[:, k]
    floor = log_mass + math.log(_HOPELESS * LEAST_PROBABILITY)
    remainder = remainder_of_slices(box, k, scale, FAR)
    return outwards(
        log_integrand, lower, upper, start, scale, _ORTHANT_SLICES_TOLERANCE, floor, remainder
    )
