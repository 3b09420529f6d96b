"""``K = P(Z < h)`` for one or two walls, with limits of either sign, for any spherical law.

One wall needs only the law's margin on the line, whose density is ``G(z**2)``:

    K = [h >= 0] - sign(h) P(Z > |h|),    dK/dh = G(h**2),    d2K/dh2 = 2 h G'(h**2).

Two walls with the correlation rho need its margin in the plane, of density G(u) at the squared
radius u. In coordinates that make it spherical, the orthant is a wedge with an edge on each wall.
With j the other wall, edge k ends at the corner, which lies

    c_k = (h_j - rho h_k) / sqrt(1 - rho**2)

along it from its point nearest to the centre. At the corner the squared radius is
``q = h_k**2 + c_k**2``, and Z has the density ``f = G(q) / sqrt(1 - rho**2)``. A ray from the
centre leaves the wedge through an edge whose limit is positive, and enters through one whose limit
is negative. `edge_integrals` gives three integrals for each edge: the *shadow*, which is the mass
behind it as seen from the centre; the *density*, which is the integral of G along it; and the
*bend*, which is that of ``2 h_k G'``. With a bracket for 1 if its condition holds and else 0,

    K = [both h > 0] - sum over k of sign(h_k) shadow_k,
    dK/dh_k = density_k,               dK/drho = P(u > q) / (2 pi sqrt(1 - rho**2)),
    d2K/dh_k2 = bend_k - rho f,        d2K/dh_k drho = -f c_j / sqrt(1 - rho**2),
    d2K/dh_1 dh_2 = f,                 d2K/drho2 = (rho dK/drho + f c_1 c_2) / (1 - rho**2).

Derivatives in the shapes are differences over the L laws of `Spherical.nearby`. They are taken
before the bracket is added, so that a K near 1 loses no digits. Inside this file the R rows are on
the last axis, because the walls are so few.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from bcell._probability.faces.conditional_limits import LEAST_VARIANCE
from bcell._probability.integral import Integral
from bcell._probability.law_derivatives import from_variants, to_variants
from bcell._probability.orthant.edge_integrals import foot_to_corner, whole_edge
from bcell._probability.radial_panels import knots, log_radii
from bcell._typing import Array
from bcell.families._spherical import Spherical

#: The absolute errors of K, from the margin on the line and from integrals in the plane.
_LINE_ERROR = 1e-15
_PLANE_ERROR = 1e-12
#: In the plane a nearer wall is moved out to this distance, which changes K by less than its error.
_NEAREST = 1e-14
#: Added to a squared distance on the line, since a generator's slope may be infinite at 0.
_LEAST_SQUARE = 1e-200
#: From so many times the distance of the walls, they seem to meet at the centre, to about 1e-14.
_DISTANT_VIEW = math.exp(33)


class _Table(NamedTuple):
    """K less its bracket, with derivatives in the Q limits and correlations."""

    by_law: Array  #: (L, 1 + Q, R): the value, then the gradient, which order 0 goes without
    hessian: Array | None  #: (Q, Q, R) under the first law, at order 2


class _Plane(NamedTuple):
    """Margins in the plane."""

    law: Spherical  #: of the law itself, which is all that the Hessian needs
    nearby: Spherical  #: of the L nearby laws at once


def takes_shapes_by_row(law: Spherical) -> bool:
    """Tell whether `one_or_two_walls` can integrate this law if its shapes differ by row."""
    if law.consistent or law.dim == 1:
        return True
    return law.dim == 2 and law.take(slice(1)).knots() is not None


def one_or_two_walls(limits: Array, corr: Array, law: Spherical, order: int) -> Integral:
    """Return K for finite `limits`, (R, 1 or 2), and correlations of shape (m, m) or (R, m, m)."""
    h = limits.T
    nearby, weights = law.nearby(order)
    # The likelihood nearly always has positive limits, which are spared the work for other signs.
    lowest = h.item() if h.size == 1 else h.min()
    all_positive = lowest >= _NEAREST
    # A law in the plane that is no scale mixture would have to tabulate its margin on the line.
    if len(h) == 1 and (law.consistent or law.dim != 2):
        by_law, hessian = _on_line(h, nearby, order)
        error = _LINE_ERROR
    else:
        if not all_positive:
            h = _off_zero(h, nearby)
        plane = _Plane(law.marginal(2), nearby.marginal(2))
        by_law, hessian = _in_plane(h, corr, plane, order)
        error = _PLANE_ERROR

    mass = from_variants(to_variants(weights, by_law), hessian, error)
    value = mass.value
    if all_positive:
        value += 1.0
    else:
        value += (h >= 0).all(axis=0)
        np.clip(value, 0.0, 1.0, out=value)
    return mass


def _line_terms(h: Any, sign: Any, law: Spherical, order: int) -> tuple[Any, ...]:
    """Return ``-sign P(Z > |h|)`` and the derivatives of K up to `order`, for a law on the line."""
    value = -0.5 * sign * law.radial_sf(abs(h))
    if order == 0:
        return (value,)
    log_density, log_slope, _ = law.slopes(h * h + _LEAST_SQUARE)
    density = np.exp(log_density)
    if order == 1:
        return value, density
    return value, density, 2 * h * density * log_slope


def _on_line(h: Array, nearby: Spherical, order: int) -> _Table:
    """Return the table for one wall, from the nearby laws' margins on the line."""
    margin = nearby.marginal(1)
    has_closed_forms = nearby.consistent or nearby.dim == 1
    if has_closed_forms and h.size == 1:
        # A single row is carried in floats, for which NumPy's overhead would exceed the work.
        limit = h.item()
        sign = 1.0 if limit >= 0 else -1.0
        by_law = [_line_terms(limit, sign, law, order) for law in margin.each_row()]
        terms = np.array(by_law)[:, :, None]  # (L, order + 1, 1)
    else:
        signs = np.where(h >= 0, 1.0, -1.0)
        # Closed forms serve all the nearby laws at once, but each law has its own tables.
        laws = [margin] if has_closed_forms else margin.each_row()
        stacks = [np.stack(_line_terms(h, signs, law, order), axis=1) for law in laws]
        terms = np.concatenate(stacks)  # (L, order + 1, R)
    return _Table(terms[:, :2], terms[:1, 2:] if order == 2 else None)


def _off_zero(h: Array, law: Spherical) -> Array:
    """Return the limits, with those that are all but 0 moved out to a positive one."""
    distances = np.abs(h)
    if distances.min() >= _NEAREST:
        return h
    # Only a user's generator can be far narrower than the normal, and that has no shapes.
    scale = 1.0 if law.varies else min(law.typical_radius, 1.0)
    return np.where(distances < _NEAREST * scale, _NEAREST * scale, h)


def _in_plane(h: Array, corr: Array, plane: _Plane, order: int) -> _Table:
    """Return the table for two walls, or for one wall of a law that is no scale mixture."""
    if plane.law.consistent:
        return _wedge(h, corr[..., 0, 1], plane, None, order)
    closed_form_knots = plane.nearby.take(0).knots()
    if closed_form_knots is None:
        return _on_numerical_knots(h, corr, plane.nearby.each_row(), order)
    return _on_knots(h, corr, plane, closed_form_knots, order)


def _on_knots(h: Array, corr: Array, plane: _Plane, radii: Array, order: int) -> _Table:
    """Return the table for the mass within the last of the `radii`, between which G is smooth."""
    if len(h) == 2:
        return _wedge(h, corr[..., 0, 1], plane, radii, order)
    # A single wall is an edge whose corner is at infinity.
    corner_v = np.full(h.shape, np.inf)
    integrals = whole_edge(h, corner_v, plane.nearby, radii, order)  # (order + 1, L, 1, R)
    integrals[0] *= -np.sign(h)
    by_law = integrals[:2, :, 0].swapaxes(0, 1)
    return _Table(by_law, integrals[2, :1] if order == 2 else None)


def _on_numerical_knots(h: Array, corr: Array, laws: list[Spherical], order: int) -> _Table:
    """Return the table for laws that are taken one at a time, all on the first one's knots.

    A heavy tail is cut off where the walls seem to meet at the centre. Of the mass beyond, the
    orthant has the share that it would have with limits of 0: ``1/4 + asin(rho) / (2 pi)`` for two
    walls. Without this term, the bracket would count all of that mass or none.
    """
    modal_radius = math.exp(log_radii(laws[0]).mode)
    cut = _DISTANT_VIEW * np.maximum(np.abs(h).max(axis=0), modal_radius)
    law_knots = knots(laws[0])
    radii = np.minimum(law_knots, cut[:, None])  # (R, knots)
    tables = [_on_knots(h, corr, _Plane(law, law), radii, order) for law in laws]
    table = _Table(np.concatenate([table.by_law for table in tables]), tables[0].hessian)
    if cut.min() >= law_knots[-1]:
        # No row is cut off before the mass ends.
        return table

    centred_share = 0.5
    if len(h) == 2:
        centred_share = 0.25 + np.arcsin(np.clip(corr[..., 0, 1], -1, 1)) / (2 * math.pi)
    missed_share = np.where((h > 0).all(axis=0), centred_share - 1, centred_share)
    table.by_law[:, 0] += [missed_share * law.radial_sf(radii[:, -1]) for law in laws]
    return table


def _wedge(h: Array, rho: Array, plane: _Plane, radii: Array | None, order: int) -> _Table:
    """Return the table for two walls. A scale mixture needs no knots, and has None as `radii`."""
    variance = np.maximum((1 - rho) * (1 + rho), LEAST_VARIANCE)
    sd = np.sqrt(variance)
    c = (h[::-1] - rho * h) / sd  # (2, R)
    q = h[:1] ** 2 + c[:1] ** 2  # (1, R)
    tangents = c / np.abs(h)
    if radii is None or order:
        # The mass outside the corner's radius, for each unit of angle: (L, R).
        outside = plane.nearby.radial_sf(np.sqrt(q)) / (2 * math.pi)
    if radii is None:
        edges = _edges_of_mixture(h, tangents, outside, plane.nearby, order)
    else:
        edges = whole_edge(h, np.arcsinh(tangents), plane.nearby, radii, order)

    signed_shadows = edges[0] * np.sign(h)  # (L, 2, R)
    by_law = np.empty((len(signed_shadows), 4 if order else 1, h.shape[1]))
    by_law[:, 0] = -signed_shadows[:, 0] - signed_shadows[:, 1]
    if order == 0:
        return _Table(by_law, None)
    by_law[:, 1:3] = edges[1]
    by_law[:, 3] = outside / sd
    if order == 1:
        return _Table(by_law, None)

    f = np.exp(plane.law.log_density(q[0])) / sd
    in_limits = edges[2, 0] - rho * f
    hessian = np.empty((3, 3, h.shape[1]))
    hessian[0, 0] = in_limits[0]
    hessian[1, 1] = in_limits[1]
    hessian[0, 1] = hessian[1, 0] = f
    hessian[2, :2] = hessian[:2, 2] = c[::-1] * (-f / sd)
    hessian[2, 2] = (rho * by_law[0, 3] + f * c[0] * c[1]) / variance
    return _Table(by_law, hessian)


def _edges_of_mixture(
    h: Array, tangents: Array, outside: Array, law: Spherical, order: int
) -> Array:
    """Return the integrals over whole edges, with quadrature from each foot to the corner alone.

    The rest of an edge is half of the wall's line, and so has half of what the margin on the line
    gives for that wall. And `foot_to_corner` leaves out the sector of the shadow that is outside
    the corner's radius, whose angle has the tangent ``c / |h|``.
    """
    edges = foot_to_corner(h, np.arcsinh(tangents), law, order)
    margin = law.marginal(1).take(np.s_[:, None])  # its shapes get an axis for the walls
    of_line = _line_terms(h[None], -1.0, margin, order)
    edges[0] += outside[:, None] * np.arctan(tangents) + 0.5 * of_line[0]
    for derivative in range(1, order + 1):
        edges[derivative] += 0.5 * of_line[derivative]
    return edges
