"""How far out a whole case lies in a truncated law.

A case has p standardised responses z = (boxcox(y / nu, lambda) - centre) / scale, which have the
correlation matrix C and the density generator g. Each z_k is truncated at a *wall*, the end of the
transformation's range. The walls are at a finite Mahalanobis distance, so that distance stays small
while a response goes to 0 or infinity.

A case is therefore placed on the ray that runs through it from the *pole*, a point in the bulk of
the law, and on to the first wall. Let r be the Mahalanobis distance from the pole along that ray,
and u(r) the squared Mahalanobis distance from the centre. Given the ray, r has a density
proportional to

    r**(p - 1) g(u(r)),    from r = 0 to the wall.

The p-value is the share of this density that lies beyond the case. It is exactly uniform on every
ray, and goes to 0 at a wall as it does at infinity. Without walls it is the tail probability of the
Mahalanobis distance. The distance that is reported is the u at which the untruncated law has the
same p-value.

If a response with a wall is missing, g is replaced by the marginal density of the other responses,
each of whose values is an integral over the missing ones.

Cases come as log ratios t = log(y / nu), one row for each. A p-value is held as the log odds
log((1 - p-value) / p-value) of a case less far out, which keep their digits at both ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bcell._distributions.rowwise import rays
from bcell._distributions.rowwise.pole import pole
from bcell._distributions.truncated.far_tails import log_decay, shrunk_points
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.margins import log_tails
from bcell._probability.box.log_probability import log_slice
from bcell._probability.correlation import split, times
from bcell._typing import Array
from bcell._util.quadrature import FAR
from bcell.families._spherical import Spherical

#: An infinite z is cut to this, whose square still overflows. Its products with 0 would be NaN.
_LARGEST_Z = 1e200


def mahalanobis(batch: TruncatedLaws, t: Array) -> Array:
    """Return the squared Mahalanobis distances z' inv(C) z, (n,), which level off at a wall."""
    coordinates = list(range(batch.p))
    with np.errstate(over="ignore"):
        z = np.clip(batch.standardize(t, coordinates), -_LARGEST_Z, _LARGEST_Z)
        return split(batch.corr, coordinates).squared_length(z)


def distances_and_odds(whole: TruncatedLaws, scored: list[int], t: Array) -> tuple[Array, Array]:
    """Return each case's squared distance, and the log odds of a case less far out, both (n,).

    Parameters
    ----------
    whole : TruncatedLaws
        The laws of the responses that are scored, and of any others that have a wall.
    scored : list of int
        The increasing positions in `whole` of those that are scored.
    t : ndarray
        Their log ratios, (n, scored), which must be finite.
    """
    is_margin = len(scored) < whole.p
    batch = whole.only(scored) if is_margin else whole
    plain_distances = mahalanobis(batch, t)
    if not whole.has_wall.any():
        return plain_distances, _log_odds_of_radius(batch.law, np.sqrt(plain_distances))

    if batch.p == 1:
        odds = _log_odds_of_one_response(whole, scored[0], t[:, 0])
    elif is_margin:
        odds = _log_odds_along_rays(batch, t, partial(_log_marginal_density, whole, scored))
    else:
        odds = _log_odds_along_rays(batch, t, None)

    # Where even the log of the tail overflows, the walls make no difference to the distance.
    distances = np.where(odds > 0, plain_distances, 0)
    rows = np.flatnonzero(np.isfinite(odds))
    if rows.size:
        log_radii = rays.interpolated_if_one_law(_log_radius, batch.law.take(rows), odds[rows])
        with np.errstate(over="ignore"):
            distances[rows] = np.exp(2 * log_radii)
    return distances, odds


def _log_odds_of_radius(law: Spherical, radius: Array) -> Array:
    """Return the log odds of a smaller radius under the untruncated law."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(law.radial_cdf(radius)) - law.radial_logsf(radius))


def _log_radius(law: Spherical, odds: Array) -> Array:
    """Invert `_log_odds_of_radius`, in logs."""
    return law.log_radius(odds)


def _log_odds_of_one_response(whole: TruncatedLaws, k: int, t: Array) -> Array:
    """Return the log odds for the two-sided p-value 2 min(cdf, sf).

    The pole of one response is its median, so each of the two rays holds half the mass.
    """
    log_cdf, log_sf = log_tails(whole, t, k)
    log_pvalue = np.minimum(np.minimum(log_cdf, log_sf) + math.log(2), 0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(-np.expm1(log_pvalue)) - log_pvalue)


def _log_marginal_density(whole: TruncatedLaws, scored: list[int], rows: Array, z: Array) -> Array:
    """Return the log density of the scored z in some rows, with the others inside their walls."""
    batch = whole.take(rows)
    lower, upper, q = batch.walls_and_q(len(z))
    return log_slice(batch.law, batch.corr, lower, upper, q, scored, z)


def _log_odds_along_rays(
    batch: TruncatedLaws, t: Array, margin: Callable[[Array, Array], Array] | None
) -> Array:
    """Return the log of the mass of each case's ray before it, over the mass beyond it.

    `margin` takes rows and their z to the log density, if that is not the batch's own. After
    whitening, in which the law is spherical, a ray starts at the pole a and has the unit direction
    e. Then ``u(r) = |a|**2 - 2 r foot + r**2`` with ``foot = -a'e``. So `rays` needs only three
    numbers of a case: ``|a|**2``, the foot and log r.
    """
    coordinates = list(range(batch.p))
    origin = pole(batch)  # (1 or n, p)
    # A z whose square would overflow is shrunk. The last line corrects the tail for that.
    z, log_shrinkage = shrunk_points(batch, t, coordinates)

    whiten = split(batch.corr, coordinates).whiten
    white_origin = times(origin, whiten)
    white_step = times(z - origin, whiten)
    r = np.maximum(np.linalg.norm(white_step, axis=1), 1 / FAR)
    log_r = np.log(r)
    foot = -(white_origin * white_step).sum(axis=1) / r
    squared_origin = np.broadcast_to((white_origin * white_origin).sum(axis=1), foot.shape)
    points = np.column_stack([squared_origin, foot, log_r])
    log_room = _log_room(batch, t, origin)

    if margin is None:
        before = rays.log_mass_before(batch.law, points)
        beyond = rays.log_mass_to_wall(batch.law, points, log_room)
    else:
        origins = np.broadcast_to(origin, z.shape)
        directions = (z - origin) / r[:, None]

        def along_ray(rows: Array, distances: Array) -> Array:
            return margin(rows, origins[rows] + distances[:, None] * directions[rows])

        before = rays.log_mass(batch.law, points, np.zeros(len(r)), log_r, along_ray)
        beyond = rays.log_mass(batch.law, points, r, log_r + log_room, along_ray)
    return np.asarray(before - beyond - log_decay(batch, log_shrinkage))


def _log_room(batch: TruncatedLaws, t: Array, origin: Array) -> Array:
    """Return the log length of each ray beyond its case, in units of the length before it, (n,).

    In coordinate k that ratio is the gap from the case to the wall, over the advance towards the
    wall from the pole to the case. The ray ends at the wall with the least ratio, and has no end
    if it advances towards none.
    """
    assert batch.lmbda is not None
    walled = np.flatnonzero(batch.has_wall).tolist()
    lmbda = batch.lmbda[..., walled]
    # The gap is (y / nu)**lambda / (|lambda| scale). A difference of z would lose it to rounding.
    log_gaps = lmbda * t[:, walled] - np.log(np.abs(lmbda)) - np.log(batch.scale[:, walled])
    z = batch.standardize(t[:, walled], walled)
    advance = np.sign(lmbda) * (origin[:, walled] - z)
    with np.errstate(divide="ignore"):
        log_ratios = log_gaps - np.log(np.maximum(advance, 0))
    return np.asarray(log_ratios.min(axis=1, initial=np.inf))
