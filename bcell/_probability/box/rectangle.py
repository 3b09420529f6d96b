"""A box of two coordinates with correlation rho, for any density generator g.

With C for the correlation matrix, and q for the squared length of any further coordinates that are
fixed, the integral is

    I = |C|**(-1/2) * integral over lower < z < upper of g(q + z' inv(C) z) dz.

Whitening turns the box into a parallelogram, and the integrand into ``g(q + r**2)`` at a distance
r from the origin. The side at a limit b then lies at the distance h = |b|. Call its point nearest
to the origin its foot. Its end at the other coordinate's limit b' is at the signed distance

    (b' - rho b) / sqrt(1 - rho**2)

from the foot. The *shadow* of a side is what lies behind it, as seen from the origin. A ray from
the origin enters the parallelogram through a side that faces the origin, and leaves through one
that does not. So

    I = (the whole plane, if the origin is inside) + (shadows of entries) - (shadows of exits).

Take a shadow by circles, with ``r**2 = h**2 + s**2`` and so ``r dr = s ds``. The circle of radius r
crosses the side's line at the distance s on both sides of the foot. Let the nearer end be at e and
the farther at f, in the direction that makes f >= |e|. Then e < 0 if the foot is on the side. With
``a(x, y) = atan(y / h) - atan(x / h)`` for the angle between two points of the line, the arc of the
circle that is in the shadow has the angle

    2 a(0, s)    for s below |e|, if e < 0,
    a(e, s)      for s from |e| to f,
    a(e, f)      for s beyond f.

The shadow's mass is therefore ``[e < 0] 2 S(0, |e|) + S(e, f) + a(e, f) G(sqrt(h**2 + f**2))``, and
the whole plane's is ``2 pi G(0)``, where

    S(x, y) = integral from |x| to y of g(q + h**2 + s**2) a(x, s) s ds,
    G(r) = integral from 0 to infinity of g(q + r**2 + s**2) s ds.

So I is a signed sum of *terms*, each an S or a G. No term comes nearer to the origin than the box
does, so they cancel little even far in a tail. They do cancel for a narrow box, and the error that
is returned shows it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bcell._probability.box.power_tails import PURE_POWER, takes_remainder
from bcell._probability.box.records import OPEN, Box, BoxRule, log_zero
from bcell._probability.box.under_integral import (
    integrate_in_logs,
    log_generator,
    set_derivatives_in_limits,
)
from bcell._probability.integral import Integral
from bcell._typing import Array
from bcell._util.quadrature import FAR, Remainder
from bcell.families._spherical import Spherical

#: A side through the origin is moved this far outwards, so that the origin is inside it. The ends
#: of the other sides must move with it: at a corner, only the ratio of the two sets the angles.
_NEAREST = 1e-100
#: The relative error of a term.
_TERM_ERROR = 1e-13
#: To find where its mass ends, an integrand is scanned at these multiples of its local scale: the
#: distance over which g falls by a factor of about e.
_SCANNED = 10.0 ** np.array([0, 1, 2, 3, 5, 7, 9, 11, 13, 15])
#: An integrand that is this far below its peak, in logs, adds less than `_TERM_ERROR`.
_NEGLIGIBLE_DROP = 30
#: The log of the largest term of a row that has none. It is finite, so that it can be subtracted.
_NO_TERM = -1e308
#: Keeps a sum of no terms from being divided by.
_LEAST_SUM = 1e-300

#: The direction out of the box at a lower limit and at an upper one.
_OUTWARDS = np.array([-1.0, 1.0])

# The positions of the arguments. The four limits come first.
_RHO = 4
_Q_AND_SHAPES = slice(_RHO + 1, None)


class _Sides(NamedTuple):
    """The whitened sides, by row, coordinate (2), and lower or upper limit (2)."""

    rho: Array  #: (R or 1, 1, 1)
    residual_sd: Array  #: ``sqrt(1 - rho**2)``, likewise
    limits: Array  #: (R, 2, 2), b
    finite_limits: Array  #: (R, 2, 2), with 0 in place of an open side's
    ends: Array  #: (R, 2, 2, 2), at the other coordinate's lower and upper limit
    lengths: Array  #: (R, 2, 1), between those ends
    farthest: float  #: a side or an end that is further off is taken to be at infinity


class _Terms(NamedTuple):
    """N terms of the sums of all rows. Each field is (N,)."""

    rows: Array
    coefficient: Array
    distance: Array  #: h of an S, or r of a G
    x: Array  #: of an S, or 0
    length: Array  #: of the range of s, which starts at |x| and may be infinite
    is_shadow: Array  #: whether it is an S


def log_rectangle(box: Box) -> Integral:
    """Return log I alone. The limits may be as large as `FAR`, and the tails however heavy."""
    terms = _terms_of_mass(_whitened_sides(box, FAR))
    log_terms = _integrate_terms(box, terms, 0)
    return _signed_sum(box, terms, log_terms.value, 0)[0]


def log_rectangle_with_derivatives(box: Box, order: int, face_rule: BoxRule) -> Integral:
    """Return log I up to `order`. `face_rule` is for the box with one coordinate observed."""
    sides = _whitened_sides(box, OPEN)
    terms = _terms_of_mass(sides)
    log_terms = _integrate_terms(box, terms, order)
    logs, shares = _signed_sum(box, terms, log_terms.value, order)
    if not order:
        return logs

    # Until the last line, `logs.hessian` holds d2I / I.
    _add_by_row(logs.gradient[:, _Q_AND_SHAPES], terms.rows, shares, log_terms.gradient)
    if order == 2:
        hessian_block = logs.hessian[:, _Q_AND_SHAPES, _Q_AND_SHAPES]
        _add_by_row(hessian_block, terms.rows, shares, log_terms.relative_hessian)
    _set_derivatives_in_rho(logs, box, sides, order)
    for k in range(2):
        set_derivatives_in_limits(logs, box, k, face_rule)
    return logs.from_relative_hessian()


def _whitened_sides(box: Box, farthest: float) -> _Sides:
    """Return the four sides of each row's parallelogram. A limit beyond `farthest` is open."""
    rho = box.corr[..., 0, 1].reshape(-1, 1, 1)
    residual_sd = np.sqrt((1 - rho) * (1 + rho))
    limits = np.stack([box.lower, box.upper], axis=2)
    limits = np.where(np.abs(limits) < _NEAREST, _NEAREST * _OUTWARDS, limits)
    finite_limits = np.where(np.abs(limits) < farthest, limits, 0)
    other_limits = limits[:, ::-1, None]  # (R, 2, 1, 2)
    ends = (other_limits - (rho * finite_limits)[..., None]) / residual_sd[..., None]
    # The difference of the ends would lose the digits of a short side.
    lengths = np.diff(limits[:, ::-1], axis=2) / residual_sd
    return _Sides(rho, residual_sd, limits, finite_limits, ends, lengths, farthest)


def _terms_of_mass(sides: _Sides) -> _Terms:
    """Return the terms whose sum is I."""
    # This is positive if the origin is on the box's own side of the line, which is then an exit.
    signed_distance = sides.limits * _OUTWARDS
    shadow_sign = -np.sign(signed_distance)
    origin_inside = (signed_distance > 0).all(axis=(1, 2))
    h = np.abs(signed_distance)  # (R, 2, 2)
    lower_end = sides.ends[..., 0]
    upper_end = sides.ends[..., 1]
    e = np.maximum(lower_end, -upper_end)
    f = np.maximum(-lower_end, upper_end)
    # Up to this s, both crossings of the circle lie on the side.
    doubled = np.maximum(-e, 0)
    side_angle = np.arctan2(h * sides.lengths, h * h + e * f)

    zero = np.zeros(1)
    farthest = sides.farthest
    kinds = [
        _s_terms(2 * shadow_sign, h, zero, doubled, farthest),
        _s_terms(shadow_sign, h, e, sides.lengths - 2 * doubled, farthest),
        _g_terms(shadow_sign * side_angle, np.hypot(h, f), (h < farthest) & (f < farthest)),
        _g_terms(zero + 2 * math.pi, zero, origin_inside),
    ]
    return _Terms._make(np.concatenate(field) for field in zip(*kinds, strict=True))


def _s_terms(coefficient: Array, h: Array, x: Array, length: Array, farthest: float) -> _Terms:
    """List the terms S that are not 0, from arrays that broadcast and have the rows first."""
    coefficient, h, x, length = np.broadcast_arrays(coefficient, h, x, length)
    start = np.abs(x)
    kept = np.nonzero((length > 0) & (h < farthest) & (start < farthest))
    length = np.where(start + length < farthest, length, np.inf)
    rows = kept[0]
    return _Terms(rows, coefficient[kept], h[kept], x[kept], length[kept], np.full(len(rows), True))


def _g_terms(coefficient: Array, r: Array, present: Array) -> _Terms:
    """List the terms G that are `present`, likewise."""
    coefficient, r, present = np.broadcast_arrays(coefficient, r, present)
    kept = np.nonzero(present)
    rows = kept[0]
    zero = np.zeros(len(rows))
    return _Terms(rows, coefficient[kept], r[kept], zero, zero + np.inf, np.full(len(rows), False))


def _integrate_terms(box: Box, terms: _Terms, order: int) -> Integral:
    """Return the log of each S or G, with derivatives in q and the shapes."""
    law = box.law.take(terms.rows)
    u_at_foot = box.q[terms.rows] + terms.distance * terms.distance
    start = np.abs(terms.x)
    x_to_start = start - terms.x

    def integrand(term: Array, past_start: Array, order: int) -> Integral:
        h = terms.distance[term]
        s = start[term] + past_start
        log_g = log_generator(law.take(term), u_at_foot[term] + s * s, order)
        # This is a(x, s), without the cancellation.
        angle = np.arctan2(h * (x_to_start[term] + past_start), h * h + s * terms.x[term])
        weight = s * np.where(terms.is_shadow[term], angle, 1)
        return log_g._replace(value=log_g.value + np.log(weight))

    zero = np.zeros(len(terms.rows))
    scale = law.local_scale(u_at_foot, start)
    end = terms.length.copy()
    long = np.flatnonzero(end > _SCANNED[1] * scale)
    reach = _reach(law.take(long), u_at_foot[long], start[long], scale[long])
    end[long] = np.minimum(end[long], reach)
    remainder = None
    if takes_remainder(box.law, order):
        remainder = _remainder(law, u_at_foot, start, scale)
    return integrate_in_logs(
        integrand, zero, end, zero, scale, box.n_law_arguments, order, remainder
    )


def _reach(law: Spherical, u_at_foot: Array, start: Array, scale: Array) -> Array:
    """Return how far past its `start` each term has mass, or infinity if the scan finds no end.

    Apart from the angle, the mass for each unit of ``log(s - start)`` is ``g s (s - start)``.
    """
    past_start = np.minimum(scale[:, None] * _SCANNED, FAR)  # (terms, scanned)
    s = start[:, None] + past_start
    log_mass = law.log_density(u_at_foot[:, None] + s * s) + np.log(s * past_start)
    negligible = log_mass < log_mass.max(axis=1, keepdims=True) - _NEGLIGIBLE_DROP
    negligible_from_here = np.logical_and.accumulate(negligible[:, ::-1], axis=1)[:, ::-1]
    return np.asarray(np.where(negligible_from_here, past_start, np.inf).min(axis=1))


def _remainder(law: Spherical, u_at_foot: Array, start: Array, scale: Array) -> Remainder:
    """Return what each term has far out in a polynomial tail, where its angle is constant.

    In d dimensions g(u) is then proportional to ``u**(-(index + d) / 2)``. Since ``s ds = du / 2``,
    the integral of ``g s ds`` beyond the argument u is ``g(u) u / (index + d - 2)``.
    """
    distance = np.minimum(PURE_POWER * scale, FAR)
    s = start + distance
    power = law.tail_index + (law.dim - 2)
    return Remainder(distance, (u_at_foot / s + s) / power)


def _signed_sum(box: Box, terms: _Terms, log_terms: Array, order: int) -> tuple[Integral, Array]:
    """Return log I with its error but no derivatives yet, and each term's signed share of I."""
    log_largest = np.full(box.n_rows, _NO_TERM)
    np.maximum.at(log_largest, terms.rows, log_terms)
    scaled = terms.coefficient * np.exp(log_terms - log_largest[terms.rows])
    error = _TERM_ERROR * np.bincount(terms.rows, np.abs(scaled), box.n_rows)
    # A sum that rounding has left nothing of is given the size of its error.
    total = np.maximum(np.bincount(terms.rows, scaled, box.n_rows), error)

    logs = log_zero(box, order)
    logs.value[:] = log_largest + np.log(total)
    logs.error[:] = error / np.maximum(total, _LEAST_SUM)
    return logs, scaled / total[terms.rows]


def _set_derivatives_in_rho(logs: Integral, box: Box, sides: _Sides, order: int) -> None:
    """Write the derivatives in rho alone, and in it and q or a shape, into `logs`.

    Plackett's (1954) identity for the normal law holds for any generator in the form

        dI / d rho = sum over corners of sign * G(r) / sqrt(1 - rho**2).

    The sign is + where both limits are lower or both are upper, and the corner (b, b') is at the
    distance r, with ``r**2 = (b**2 - 2 rho b b' + b'**2) / (1 - rho**2)``. G depends on r**2 as it
    does on q. So the derivative of the log of a corner's term in rho is

        (rho + 2 (rho r**2 - b b') d log G / dq) / (1 - rho**2).
    """
    radii = np.hypot(sides.limits[:, 0, :, None], sides.ends[:, 0])  # (R, 2, 2)
    coefficients = np.outer(_OUTWARDS, _OUTWARDS) / sides.residual_sd
    corners = _g_terms(coefficients, radii, radii < sides.farthest)
    log_corners = _integrate_terms(box, corners, order - 1)
    shares = corners.coefficient * np.exp(log_corners.value - logs.value[corners.rows])
    np.add.at(logs.gradient[:, _RHO], corners.rows, shares)
    if order == 1:
        return

    rho = sides.rho[corners.rows, 0, 0]
    limit_products = sides.finite_limits[:, 0, :, None] * sides.finite_limits[:, 1, None]
    limit_products = limit_products[radii < sides.farthest]
    radius_change = 2 * (rho * corners.distance**2 - limit_products)
    in_rho = (rho + log_corners.gradient[:, 0] * radius_change) / ((1 - rho) * (1 + rho))
    corner_gradients = np.column_stack([in_rho, log_corners.gradient])
    _add_by_row(logs.hessian[:, _RHO, _RHO:], corners.rows, shares, corner_gradients)
    logs.hessian[:, _Q_AND_SHAPES, _RHO] = logs.hessian[:, _RHO, _Q_AND_SHAPES]


def _add_by_row(totals: Array, rows: Array, shares: Array, derivatives: Array) -> None:
    """Add each term's `derivatives`, times its share, to its row of `totals`."""
    shares = shares.reshape(-1, *[1] * (derivatives.ndim - 1))
    # The log of a term of 0 may have no finite derivatives.
    np.add.at(totals, rows, np.where(shares, shares * derivatives, 0))
