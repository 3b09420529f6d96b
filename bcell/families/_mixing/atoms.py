"""Mixing laws as many weighted points, called atoms, and short Gauss rules made from those.

`discretise` replaces a density by thousands of atoms. They stay accurate when the law is tilted:
multiplied by a factor that moves its mass far into a tail. `short_rule` condenses atoms into the
few dozen nodes of a `Mixing` rule.

The mixture is the law of ``N / t``, with N standard normal. A `Mixing` rule is a quadrature rule
for the law of t.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from bcell._typing import Array
from bcell.families._spherical import Mixing

#: Atoms whose log density is this far below the peak's are spaced too widely to sum.
RESOLVED = 660.0

#: The atoms of each panel are the nodes of a Gauss-Legendre rule on [0, 1].
_N_NODES = 16
_NODES, _WEIGHTS = special.roots_sh_legendre(_N_NODES)
#: A panel is judged at Chebyshev points, which include its ends.
_TEST_POINTS = 0.5 + 0.5 * chebyshev.chebpts2(_N_NODES)
#: Takes the values there to the last two coefficients of the Chebyshev series through them.
_TO_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _TEST_POINTS - 1, _N_NODES - 1))[-2:]
#: The log density is smooth on a panel if those are below this, relative to its size.
_TOLERANCE = 1e-12
#: It must also vary by less than this, for the rule to integrate its exponential.
_LARGEST_RANGE = 10
#: A panel of a smaller relative width is near the rounding of its ends, and is accepted as it is.
_NARROWEST = 1e-13
#: A density that needs more panels than this at once is rough nearly everywhere.
_MOST_PANELS = 20_000

#: Lanczos's process stops once the next monic orthogonal polynomial has a smaller norm than this.
#: The rule's error is in proportion to the square of that norm.
_LEAST_NORM = 1e-14

#: An atom with a smaller share of the mass is left out of a short rule.
_LEAST_WEIGHT = 1e-19
#: A short rule is made of Gauss rules on bins of this width in log t.
_BIN_WIDTH = 2.0
#: Each bin aims at an error of ``exp(-33)`` of the whole mass.
_LOG_ACCURACY = 33
#: It takes this many nodes, and so many more for each factor e by which its mass exceeds that.
_FEWEST_NODES = 3
_NODES_PER_LOG = 0.72
#: A bin whose mass falls short of that error by this log is left out.
_LOG_MARGIN = 2


class Atoms(NamedTuple):
    """A density f as n points in increasing order, with ``sum(weights F(nodes))`` for E[F]."""

    nodes: Array
    log_weights: Array  #: of f times the quadrature weight
    log_densities: Array  #: of f


def discretise(
    log_density: Callable[[Array], Array],
    edges: Array,
    noise: Callable[[Array], Array] = np.zeros_like,
) -> Atoms:
    """Return the atoms of a density between the first and the last of some `edges`.

    `noise` gives the rounding error of `log_density`, where that is unusually large.
    """
    low, width = _smooth_panels(log_density, edges, noise)
    nodes = (low[:, None] + width[:, None] * _NODES).ravel()
    log_densities = log_density(nodes)
    log_weights = log_densities + np.log(np.outer(width, _WEIGHTS)).ravel()
    has_mass = log_densities > -np.inf
    return Atoms(nodes[has_mass], log_weights[has_mass], log_densities[has_mass])


def _smooth_panels(
    log_density: Callable[[Array], Array], edges: Array, noise: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Halve the panels between `edges` until each will do. Return their ordered starts and widths.

    A panel will do if the log density is smooth and varies little on it, or lies more than
    `RESOLVED` below the peak.
    """
    low = edges[:-1]
    width = np.diff(edges)
    peak = -math.inf
    accepted_lows = []
    accepted_widths = []
    while len(low):
        if len(low) > _MOST_PANELS:
            raise ValueError(
                "The density of 'mixing' is too rough to integrate. Give a piecewise smooth "
                "law, or approximate it by values and probabilities."
            )
        logs = log_density(low[:, None] + width[:, None] * _TEST_POINTS)  # (panels, points)
        highest = logs.max(axis=1)
        peak = max(peak, highest.max())
        with np.errstate(invalid="ignore"):
            error = np.abs((logs - highest[:, None]) @ _TO_LAST_TERMS.T).max(axis=1)
            allowed = _TOLERANCE * (1 + np.abs(highest)) + noise(low) + noise(low + width)
            is_smooth = (error < allowed) & (highest - logs.min(axis=1) < _LARGEST_RANGE)
        is_negligible = highest < peak - RESOLVED
        is_narrow = width < _NARROWEST * (1 + np.abs(low))
        accepted = is_smooth | is_negligible | is_narrow
        accepted_lows.append(low[accepted])
        accepted_widths.append(width[accepted])

        rough_low = low[~accepted]
        half_width = 0.5 * width[~accepted]
        low = np.append(rough_low, rough_low + half_width)
        width = np.tile(half_width, 2)

    low = np.concatenate(accepted_lows)
    width = np.concatenate(accepted_widths)
    order = np.argsort(low)
    return low[order], width[order]


def gauss_rule(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of a discrete measure's Gauss rule, with at most `count` nodes.

    Lanczos's process on ``diag(x)``, started from the roots of the weights, gives the tridiagonal
    Jacobi matrix of the measure's orthogonal polynomials. The rule's nodes are its eigenvalues, and
    the weights are the mass times the squared first entries of its eigenvectors (Golub and Welsch
    1969).
    """
    if len(x) <= count:
        return x, weights
    mass = weights.sum()
    mean = weights @ x / mass
    basis = [np.sqrt(weights / mass)]
    diagonal = []
    subdiagonal: list[float] = []
    while True:
        vector = (x - mean) * basis[-1]
        diagonal.append(vector @ basis[-1])
        earlier = np.array(basis)
        # The second pass removes what rounding leaves of the first.
        for _ in range(2):
            vector -= (earlier @ vector) @ earlier
        norm = float(np.linalg.norm(vector))
        polynomial_norm = math.prod(subdiagonal) * norm
        if len(diagonal) == count or polynomial_norm < _LEAST_NORM:
            break
        subdiagonal.append(norm)
        basis.append(vector / norm)
    eigenvalues, eigenvectors = linalg.eigh(np.diag(diagonal) + np.diag(subdiagonal, -1))
    return mean + eigenvalues, mass * eigenvectors[0] ** 2


def short_rule(log_t: Array, log_weights: Array) -> Mixing:
    """Return a rule with few nodes that does the work of these atoms, whatever their total.

    The atoms are cut into bins in log t, one of them centred on the heaviest, and each bin gets its
    own Gauss rule. Normal probabilities are analytic in a strip about the axis of log t, so a bin
    needs nodes in proportion to the digits that its share of the mass calls for.

    `log_t` and `log_weights` are (atoms,).
    """
    weights = special.softmax(log_weights)
    kept = weights > _LEAST_WEIGHT
    log_t = log_t[kept]
    weights = weights[kept]
    bins = np.floor((log_t - log_t[np.argmax(weights)]) / _BIN_WIDTH + 0.5)

    nodes_by_bin = []
    weights_by_bin = []
    for number in np.unique(bins):
        in_bin = bins == number
        log_accuracy = _LOG_ACCURACY + math.log(weights[in_bin].sum())
        if log_accuracy > -_LOG_MARGIN:
            count = _FEWEST_NODES + int(_NODES_PER_LOG * log_accuracy)
            bin_nodes, bin_weights = gauss_rule(log_t[in_bin], weights[in_bin], count)
            nodes_by_bin.append(bin_nodes)
            weights_by_bin.append(bin_weights)
    rule_weights = np.concatenate(weights_by_bin)
    return Mixing(np.exp(np.concatenate(nodes_by_bin)), rule_weights / rule_weights.sum())
