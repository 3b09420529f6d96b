"""Rectangles in two dimensions, as signed sums of integrals along their sides."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bcell._typing import Array
from bcell._util.quadrature import FAR, log_integral
from bcell.families._spherical import Spherical

_TOUCHING = 1e-100
#: A signed sum keeps enough digits if it is this share of its largest term.
_KEPT = 1e-3
#: Beside a log probability above this, whatever underflows is lost in rounding.
_LEAST_LOG = -600


class Sides(NamedTuple):
    """Pieces of the sides of whitened rectangles, each leading away from the centre.

    A piece holds the points at distance ``height * cosh(v)``, for v from `start` to `end`.
    It subtends the angle ``dv / cosh(v)``.
    """

    row: Array
    facing: Array  #: 1 where rays from the centre enter the rectangle, -1 where they leave
    height: Array
    start: Array
    end: Array
    inside: Array  #: for each rectangle, whether it holds the centre

    def integrals(self, f: Callable[[Array, Array], Array]) -> Array:
        """Return each piece's log integral of ``exp(f(row, distance))`` over shares of a turn."""

        def integrand(piece: Array, v: Array) -> Array:
            stretch = np.cosh(self.start[piece] + v)
            return np.asarray(f(self.row[piece], self.height[piece] * stretch) - np.log(stretch))

        # Every integrand is monotone, and the angle that is left after 40 is below rounding.
        span = np.minimum(self.end - self.start, 40)
        return log_integral(integrand, span) - math.log(2 * math.pi)


def sides(rho: Array, low: Array, high: Array) -> Sides:
    """Cut the sides of rectangles at the points nearest to the centre."""
    # A side through the centre is moved off it, so that the centre is either inside or not.
    low = np.where(np.abs(low) < _TOUCHING, -_TOUCHING, low)
    high = np.where(np.abs(high) < _TOUCHING, _TOUCHING, high)
    rho = np.broadcast_to(rho, len(low))
    spread, parts = np.sqrt((1 - rho) * (1 + rho)), []
    for k in range(2):
        for limit, sign in (low, 1), (high, -1):
            row = np.flatnonzero(np.abs(limit[:, k]) < FAR)
            at = limit[row, k]
            along = (np.stack([low[row, 1 - k], high[row, 1 - k]]) - rho[row] * at) / spread[row]
            first, last = np.arcsinh(np.clip(along, -FAR, FAR) / np.abs(at))
            for start, end in (first, last), (-last, -first):
                piece = np.stack([row, sign * np.sign(at), np.abs(at), np.maximum(start, 0), end])
                parts.append(piece[:, piece[4] > piece[3]])
    row, facing, height, start, end = np.hstack(parts)
    inside = np.asarray(((low < 0) & (high > 0)).all(axis=1))
    return Sides(row.astype(int), facing, height, start, end, inside)


def log_rectangle(
    law: Spherical, rho: Array, low: Array, high: Array, q: Array
) -> tuple[Array, Array]:
    """Return `log_box` in two dimensions, and whether cancellation has left it accurate."""
    # A varying law integrates each tail that underflows, which is wasted on a negligible one.
    underflows = law.varies and law.dim == 2

    def beyond(rows: Array, radius: Array) -> Array:
        if underflows:
            with np.errstate(divide="ignore"):
                return np.log(law.take(rows).radial_sf(radius))
        if law.dim == 2:
            return law.radial_logsf(radius)
        # Integrating a generator over a plane, outside a circle, gives a marginal generator.
        return law.take(rows).marginal(law.dim - 2).log_density(q[rows] + radius * radius)

    count, pieces = len(low), sides(rho, low, high)
    logs = pieces.integrals(beyond)
    whole = np.where(pieces.inside, beyond(np.arange(count), np.zeros(count)), -np.inf)
    top = np.maximum(whole, -1e308)
    np.maximum.at(top, pieces.row, logs)
    terms = pieces.facing * np.exp(logs - top[pieces.row])
    total = np.exp(whole - top) + np.bincount(pieces.row, terms, count)
    with np.errstate(divide="ignore"):
        out = top + np.log(np.maximum(total, 0))
    return out, (total > _KEPT) & (out > _LEAST_LOG) if underflows else (total > _KEPT) | (
        top == -1e308
    )
