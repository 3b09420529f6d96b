"""A box of two coordinates, for any generator.

Whitened, the box is a polygon. Its mass is the whole plane's if it holds the origin, less what
lies behind each side as seen from there. Behind a side at distance h, from x to infinity, that is

    integral from x of  g(q + h**2 + s**2) s (atan(s / h) - atan(x / h)) ds.

No piece comes nearer to the origin than the box does, so they cancel little even far in a tail.
The derivative in the correlation is a sum over the corners of the same integral without its angle.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bcell._probability.box.interval import OPEN, at_limits, under_integral
from bcell._probability.box.records import Box, Logs, Rule, log_density
from bcell._typing import Array
from bcell._util.quadrature import nodes_for

#: A side through the origin is moved this far outwards, so that the origin is inside it. The ends
#: of the other sides must move with it: at a corner, only the ratio of the two sets the angles.
_NEAREST = 1e-100
#: The relative error of a piece.
_ERROR = 1e-13
#: The position of the correlation among the arguments. The held length and the shapes follow.
_RHO = 4


class _Pieces(NamedTuple):
    rows: Array
    factor: Array
    height: Array  #: h
    start: Array  #: x
    angled: Array  #: whether the integrand has its angle


def _pieces(factor: Array, height: Array, start: Array, angled: bool) -> _Pieces:
    """Return those of a table of pieces, with a row for each box, that count."""
    factor, height, start = np.broadcast_arrays(factor, np.abs(height), np.abs(start))
    at = np.nonzero((factor != 0) & (height < OPEN) & (start < OPEN))
    return _Pieces(at[0], factor[at], height[at], start[at], np.full(len(at[0]), angled))


def _integrals(box: Box, pieces: _Pieces, order: int) -> Logs:
    """Return the logs of pieces, with derivatives in the held length and the shapes."""
    _, _, h, x, angled = pieces
    held = box.held[pieces.rows] + h * h
    law = box.law.take(pieces.rows)

    def f(at: Array, beyond: Array, order: int) -> Logs:
        s, height = x[at] + beyond, h[at]
        found = log_density(law.take(at), held[at] + s * s, order)
        angle = np.arctan2(height * beyond, height * height + s * x[at])
        return found._replace(value=found.value + np.log(s * np.where(angled[at], angle, 1)))

    zero, scale = np.zeros(len(h)), law.local_scale(held, x)
    nodes = nodes_for(lambda at, s: f(at, s, 0).value, zero, zero + np.inf, zero, scale)
    return under_integral(f, nodes, 1 + len(law.working), order)


def _add(out: Array, rows: Array, shares: Array, values: Array) -> None:
    shares = shares.reshape(-1, *[1] * (values.ndim - 1))
    np.add.at(out, rows, np.where(shares, shares * values, 0))


def polygon(box: Box, order: int, rule: Rule) -> Logs:
    """Return the logs for a box of two coordinates. `rule` is for one of them seen."""
    count, rho = len(box.held), box.corr[:, :1, 1:]
    root, signs = np.sqrt((1 - rho) * (1 + rho)), np.array([-1.0, 1.0])
    # By row, coordinate and side; then by the end of that side.
    limits = np.stack([box.lower, box.upper], axis=2)
    limits = np.where(np.abs(limits) < _NEAREST, _NEAREST * signs, limits)
    height = limits * signs
    finite = np.where(np.abs(limits) < OPEN, limits, 0)
    ends = (limits[:, ::-1, None] - (rho * finite)[..., None]) / root[..., None]
    behind, turns = -np.sign(height), np.where(ends < 0, -1.0, 1.0) * signs
    none = np.zeros(count)
    parts = [
        _pieces(np.where((height > 0).all(axis=(1, 2)), 2 * math.pi, 0), none, none, angled=False),
        _pieces(behind * turns.sum(axis=3), height, np.zeros(1), angled=True),
        _pieces(-behind[..., None] * turns, height[..., None], ends, angled=True),
    ]
    pieces = _Pieces(*map(np.concatenate, zip(*parts, strict=True)))
    found, out = _integrals(box, pieces, order), Logs.empty(count, box.size, order)
    top = np.full(count, -1e300)
    np.maximum.at(top, pieces.rows, found.value)
    terms = pieces.factor * np.exp(found.value - top[pieces.rows])
    total, size = (np.bincount(pieces.rows, x, count) for x in (terms, np.abs(terms)))
    total = np.maximum(total, _ERROR * size)
    out.value[:], out.error[:] = top + np.log(total), _ERROR * size / np.maximum(total, 1e-300)
    if not order:
        return out

    shares, rest = terms / total[pieces.rows], slice(_RHO + 1, None)
    _add(out.gradient[:, rest], pieces.rows, shares, found.gradient)
    if order == 2:
        _add(out.hessian[:, rest, rest], pieces.rows, shares, found.moments)
    radii = np.hypot(limits[:, 0, :, None], ends[:, 0])
    corners = _pieces(np.outer(signs, signs) / root, radii, np.zeros(1), angled=False)
    found, rows = _integrals(box, corners, order - 1), corners.rows
    shares = corners.factor * np.exp(found.value - out.value[rows])
    np.add.at(out.gradient[:, _RHO], rows, shares)
    if order == 2:
        r, products = rho[rows, 0, 0], (finite[:, 0, :, None] * finite[:, 1, None])[radii < OPEN]
        in_u = 2 * (r * corners.height**2 - products)
        bends = (r + found.gradient[:, 0] * in_u) / ((1 - r) * (1 + r))
        _add(out.hessian[:, _RHO, _RHO:], rows, shares, np.column_stack([bends, found.gradient]))
        out.hessian[:, rest, _RHO] = out.hessian[:, _RHO, rest]
    for k in range(2):
        at_limits(out, box, k, rule)
    return out.from_moments()
