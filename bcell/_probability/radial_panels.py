"""Gauss-Legendre panels, and where along the radius a spherical law needs them.

A law in d dimensions has the density G(u) at the squared radius u. Its log radius x then has the
density ``w G(exp(2 x)) exp(d x)``, where w is the area of the unit sphere.
"""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from bcell._typing import Array
from bcell.families._spherical import Spherical, log_sphere

#: The log radii among which a law's mass is looked for. Their squares are still floats.
_SCANNED = np.arange(-120.0, 346.0)
_SCANNED_SQUARES = np.exp(2 * _SCANNED)
#: A density that is this far below its mode, in logs, is lost in the rounding of that.
_NEGLIGIBLE_DROP = 36
#: The nodes of the panels that `knots` are chosen for.
KNOT_NODES = 12
#: The first knots lie at these distances from the mode of the log radius, on both sides.
_FIRST_STEPS = np.cumsum(1.3 ** np.arange(20))
#: A panel is halved while its width times the error of extrapolating to its ends exceeds this.
_PANEL_TOLERANCE = 1e-8
#: So many halvings leave a panel about 1e-9 of its first width.
_MOST_HALVINGS = 30


class Panel(NamedTuple):
    """A Gauss-Legendre rule on (0, 1), and the polynomial that interpolates at its nodes.

    The matrices act on a row of values at the nodes: ``values @ running``.
    """

    nodes: Array
    weights: Array
    running: Array  #: gives the polynomial's integral from 0 to each node
    series: Array  #: gives its Chebyshev coefficients
    barycentric: Array  #: the weights of the barycentric interpolation formula


@cache
def panel(count: int) -> Panel:
    """Return the rule with `count` nodes."""
    x, weights = legendre.leggauss(count)  # on (-1, 1)
    # Column j has the Legendre coefficients of the polynomial that is 1 at node j and 0 at others.
    cardinal = np.linalg.inv(legendre.legvander(x, count - 1))
    running = legendre.legval(x, legendre.legint(cardinal, lbnd=-1))
    series = np.linalg.inv(chebyshev.chebvander(x, count - 1)).T
    barycentric = (-1.0) ** np.arange(count) * np.sqrt((1 - x * x) * weights)
    return Panel((x + 1) / 2, weights / 2, running / 2, series, barycentric)


class LogRadii(NamedTuple):
    """Where the log radius has its mass, to the nearest whole number."""

    lowest: float  #: below nearly all the mass
    mode: float
    highest: float  #: above nearly all the mass


def log_radii(law: Spherical) -> LogRadii:
    """Scan the density of the log radius for its mode and its range."""
    with np.errstate(all="ignore"):
        log_density = law.log_density(_SCANNED_SQUARES) + law.dim * _SCANNED
    mode = log_density.argmax()
    with_mass = _SCANNED[log_density > log_density[mode] - _NEGLIGIBLE_DROP]
    return LogRadii(with_mass[0] - 1, _SCANNED[mode], with_mass[-1] + 1)


@lru_cache(maxsize=8)
def knots(law: Spherical) -> Array:
    """Return increasing radii between which `KNOT_NODES` nodes integrate G and its slope.

    Panels in the log radius start by widening away from the mode, and are halved until they are
    smooth. So the knots gather where the generator falls steeply, and at any kink.
    """
    lowest, mode, highest = log_radii(law)
    offsets = np.concatenate([-_FIRST_STEPS, [0], _FIRST_STEPS])
    edges = np.unique(np.clip(mode + offsets, lowest, highest))
    log_knots = [edges]
    starts = edges[:-1]
    widths = np.diff(edges)
    for _ in range(_MOST_HALVINGS):
        rough = _is_rough(law, starts, widths)
        if not rough.any():
            break
        starts = starts[rough]
        widths = widths[rough] / 2
        middles = starts + widths
        log_knots.append(middles)
        starts = np.append(starts, middles)
        widths = np.tile(widths, 2)
    return np.asarray(np.exp(np.sort(np.concatenate(log_knots))))


def _is_rough(law: Spherical, starts: Array, widths: Array) -> Array:
    """Tell on which panels of the log radius the polynomial through the nodes misses the ends.

    The test is made at the ends because a cliff can hide between one and the nearest node. The
    function tested is the density of the log radius times ``1 - u G'(u) / (d G(u))``, which has
    both the generator and its slope in it.
    """
    rule = panel(KNOT_NODES)
    x = starts[:, None] + widths[:, None] * np.append(rule.nodes, [0, 1])
    u = np.exp(2 * x)
    with np.errstate(all="ignore"):
        log_density, log_slope, _ = law.slopes(u)
        radial_density = np.exp(log_density + law.dim * x + log_sphere(law.dim))
        tested = np.nan_to_num(radial_density * (1 - u * log_slope / law.dim))
    at_nodes = tested[:, :-2]
    at_ends = tested[:, -2:]
    chebyshev_at_ends = np.array([(-1.0) ** np.arange(KNOT_NODES), np.ones(KNOT_NODES)])
    extrapolated = (at_nodes @ rule.series) @ chebyshev_at_ends.T
    return np.asarray(np.abs(extrapolated - at_ends).max(axis=1) * widths > _PANEL_TOLERANCE)
