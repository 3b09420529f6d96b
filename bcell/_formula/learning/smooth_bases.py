"""The basis of a penalised spline in one covariate, in which its penalty is diagonal.

Let the covariate have the distinct values x_i, each with the share p_i of the cases. A cubic spline
f = sum_l c_l B_l, on the B-splines B_l, has a mean square and a roughness:

    sum_i p_i f(x_i)^2 = c' G c,        2 integral w(x) f''(x)^2 dx ~ c' S c.

The sign ~ stands for quadrature, and the factor 2 is of no consequence.

The weight w is small where the cases are dense, so that the curve may bend more there. The basis of
Demmler and Reinsch (1975) consists of the splines that are orthonormal in G and orthogonal in S.
The roughness of a combination of them is then a weighted sum of its squared coefficients, and the
smoothest functions can be kept and the rest dropped. They are found by two singular value
decompositions, from square roots G = R' R and S = A' A:

1. The null space of S holds the constant and the straight line, or on a cycle the constant alone.
   L holds their coefficients, scaled so that L' G L = I.
2. With A = U Sigma V', less that null space, the columns of N = V Sigma^-1 have N' S N = I.
   Taking L L' G N off N makes them orthogonal to L over the cases, and leaves their roughness.
3. With R N = P D Q', the columns of N Q D^-1 are orthonormal in G, and have the roughness D^-2.

The basis is [L, N Q D^-1]. The penalty's scale is arbitrary, and is set to a median roughness of 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from bcell._formula.smooths import DEGREE, Margin, b_splines, wrapped
from bcell._typing import Array

#: The levels of the knots' quantiles are a mean of evenly spaced points and of Chebyshev's, which
#: crowd towards the ends. The latter have this share.
_CHEBYSHEV_SHARE = 0.6
#: Knots are at least this share of the range apart.
_LEAST_GAP = 1e-5
#: The penalty is weaker where the cases are dense, as this power of the distance between them.
_BY_DENSITY = 1.5
#: That distance is averaged over the ranks that are this near, on a scale of 0 to 1.
_RANK_WINDOW = 0.1
#: An eigenvalue of G below this share of the largest is rounding error.
_ROUNDING = 1e-14
#: A function that the cases show less than this share as well as the smoothest is left out.
_INVISIBLE = 1e-7
#: One end of mu's curve may be rougher than the other, so its penalty passes between two weights,
#: as this power of the rank. A growth curve's second derivative falls about as age to the -1.5.
_TAPER = 3
#: Each end has at least this share of a function's penalty, which keeps both weights positive.
_LEAST_END_SHARE = 1e-9


class MarginalBasis(NamedTuple):
    """The functions of one covariate, with their penalty."""

    margin: Margin
    #: (functions,): the penalty's diagonal, which is 0 for the constant and the straight line
    roughness: Array
    #: (curved, curved): the part of the penalty that falls to the low end of the covariate, for the
    #: functions whose roughness is not 0. See `with_two_penalties`.
    low_end_penalty: Array
    #: whether there is a function for each distinct value, so that no basis could be richer
    saturated: bool


class _Covariate(NamedTuple):
    """The distribution of a covariate over the cases."""

    values: Array  #: the distinct values x_i, in order
    shares: Array  #: their shares p_i of the cases
    ranks: Array  #: their ranks, scaled to run from 0 to 1


def demmler_reinsch_basis(
    name: str,
    x: Array,
    counts: Array,
    size: int,
    n_splines: int,
    period: tuple[float, float] | None,
) -> MarginalBasis:
    """Return the `size` smoothest functions of a covariate, out of about `n_splines` B-splines.

    `x` and `counts` are (n,): the covariate, and how many cases each row stands for. `period` has
    the two ends of a cycle. There are fewer functions if the cases cannot tell so many apart.
    """
    cyclic = period is not None
    covariate = _distribution(name, x, counts, period)
    knots = _knots(covariate, n_splines, period)
    splines = b_splines(knots, cyclic)
    penalty_root, node_ranks = _penalty_root(splines, knots, covariate, cyclic)  # A
    gram_root = _gram_root(splines, covariate)  # R

    lines = _orthonormal_lines(splines, knots, gram_root, cyclic)  # L
    n_lines = lines.shape[1]
    n_curved = len(lines) - n_lines

    u, sigma, v_transposed = np.linalg.svd(penalty_root, full_matrices=False)
    unit_rough = v_transposed[:n_curved].T / sigma[:n_curved]  # N, (splines, curved)
    projections = (gram_root @ lines).T @ (gram_root @ unit_rough)  # L' G N
    unit_rough -= lines @ projections

    _, d, q_transposed = np.linalg.svd(gram_root @ unit_rough, full_matrices=False)
    n_visible = np.count_nonzero(d > _INVISIBLE * d[0])
    n_kept = min(size - n_lines, len(covariate.values) - n_lines, n_visible)
    combinations = q_transposed[:n_kept].T / d[:n_kept]  # Q D^-1, (curved, kept)
    combinations *= _signs(unit_rough @ combinations)
    coding = np.hstack([lines, unit_rough @ combinations])  # (splines, functions)
    roughness = d[:n_kept] ** -2

    # A N = U, so these are the functions' weighted second derivatives at the nodes.
    curvatures = u[:, :n_curved] @ combinations  # (nodes, kept)
    low_end_penalty = (curvatures.T * _low_end_share(node_ranks)) @ curvatures

    unit = np.median(roughness) if n_kept else 1.0
    return MarginalBasis(
        margin=Margin(name, knots, coding, cyclic),
        roughness=np.append(np.zeros(n_lines), roughness / unit),
        low_end_penalty=low_end_penalty / unit,
        saturated=size >= len(covariate.values),
    )


def with_two_penalties(basis: MarginalBasis) -> tuple[Margin, Array]:
    """Split the penalty between the covariate's two ends, in a basis where both parts are diagonal.

    Let K be the diagonal penalty of the curved functions. K_low is the same integral with the
    further weight `_low_end_share`, and K_high = K - K_low. With the eigendecomposition

        K^-1/2 K_low K^-1/2 = W diag(e) W',

    the combinations T = K^-1/2 W have T' K_low T = diag(e) and T' K_high T = diag(1 - e). Each is
    then scaled to a mean square of 1 over the cases. They are no longer orthogonal to each other.

    Returns
    -------
    margin : Margin
        The new functions. The constant and the straight line are unchanged.
    penalties : ndarray, (2, functions)
        The diagonals of the penalties at the low end and at the high end.
    """
    is_curved = basis.roughness > 0
    inverse_root = basis.roughness[is_curved] ** -0.5  # the diagonal of K^-1/2
    whitened = basis.low_end_penalty * inverse_root * inverse_root[:, None]
    low_shares, eigenvectors = np.linalg.eigh(whitened)
    combinations = inverse_root[:, None] * eigenvectors * _signs(eigenvectors)  # T
    # The old functions are orthonormal, so a combination's mean square is its squared length.
    mean_squares = (combinations * combinations).sum(axis=0)

    coding = basis.margin.coding.copy()
    coding[:, is_curved] = coding[:, is_curved] @ (combinations / np.sqrt(mean_squares))
    low_shares = np.clip(low_shares, _LEAST_END_SHARE, 1 - _LEAST_END_SHARE)
    penalties = np.zeros((2, len(is_curved)))
    penalties[0, is_curved] = low_shares / mean_squares
    penalties[1, is_curved] = (1 - low_shares) / mean_squares
    return basis.margin._replace(coding=coding), penalties


def _distribution(
    name: str, x: Array, counts: Array, period: tuple[float, float] | None
) -> _Covariate:
    """Return a covariate's distinct values, within one period if it has one, and their ranks."""
    if period is not None:
        x = wrapped(x, period)
    values, value_of_row = np.unique(x, return_inverse=True)
    if len(values) < 2:
        where = "" if period is None else " within its period"
        raise ValueError(f"{name} is constant{where}, so it has no curve")
    shares = np.bincount(value_of_row.ravel(), counts) / counts.sum()
    # Halfway between the ranks of cases and of distinct values, so that many ties take few knots.
    ranks_of_cases = np.cumsum(shares) - shares / 2
    ranks_of_values = np.linspace(0, 1, len(values))
    ranks = ranks_of_cases + ranks_of_values
    return _Covariate(values, shares, (ranks - ranks[0]) / np.ptp(ranks))


def _knots(covariate: _Covariate, n_splines: int, period: tuple[float, float] | None) -> Array:
    """Return the knots of about `n_splines` B-splines, the two ends included.

    They lie at quantiles, closer towards both ends, where a curve's steepest part tends to be.
    """
    values = covariate.values
    if period is None:
        low = values[0]
        high = values[-1]
        count = n_splines - (DEGREE - 1)
    else:
        low, high = period
        count = n_splines + 1

    if len(values) <= count:
        candidates = values
    else:
        even = np.linspace(0, 1, count)
        chebyshev = (1 - np.cos(math.pi * even)) / 2
        levels = (1 - _CHEBYSHEV_SHARE) * even + _CHEBYSHEV_SHARE * chebyshev
        positions = np.interp(levels, covariate.ranks, np.arange(len(values)))
        # A knot between two whole ages would allow a bend that no case sees.
        candidates = values[np.rint(positions).astype(int)]

    gap = _LEAST_GAP * (high - low)
    knots = [low]
    for candidate in candidates.tolist():
        if knots[-1] + gap < candidate < high - gap:
            knots.append(candidate)
    return np.array([*knots, high])


def _penalty_root(
    splines: BSpline, knots: Array, covariate: _Covariate, cyclic: bool
) -> tuple[Array, Array]:
    """Return A, (nodes, splines), such that the roughness is |A c|^2, and the nodes' ranks.

    The integral is taken by Gauss-Legendre quadrature, with the two nodes m -+ h / sqrt(12) in an
    interval of middle m and width h. For a constant w that is exact, since the second derivative is
    linear there. A row of A is sqrt(h w) B'' at one node. Gauss's weight would be h / 2, so |A c|^2
    is twice the integral. The weight w is (dx / d rank)^1.5, or 1 on a cycle.
    """
    widths = np.diff(knots).repeat(2)
    middles = (knots[1:] + knots[:-1]).repeat(2) / 2
    sides = np.resize([-1, 1], len(widths))
    nodes = middles + widths * sides / math.sqrt(12)
    node_ranks = np.interp(nodes, covariate.values, covariate.ranks)
    weights = widths
    if not cyclic:
        weights = widths * _spacing(covariate, node_ranks) ** _BY_DENSITY
    return np.sqrt(weights)[:, None] * splines(nodes, nu=2), node_ranks


def _spacing(covariate: _Covariate, ranks: Array) -> Array:
    """Return dx / d rank, the inverse of the density, as a difference quotient at `ranks`."""
    above = np.minimum(ranks + _RANK_WINDOW, 1)
    below = np.maximum(ranks - _RANK_WINDOW, 0)
    upper = np.interp(above, covariate.ranks, covariate.values)
    lower = np.interp(below, covariate.ranks, covariate.values)
    return np.asarray((upper - lower) / (above - below))


def _gram_root(splines: BSpline, covariate: _Covariate) -> Array:
    """Return R, (splines, splines), such that the mean square over the cases is |R c|^2.

    G may be singular, so its root comes from its eigenvalues.
    """
    design = splines(covariate.values)  # (values, splines)
    gram = (design.T * covariate.shares) @ design
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    eigenvalues = np.where(eigenvalues > _ROUNDING * eigenvalues[-1], eigenvalues, 0)
    return np.asarray(np.sqrt(eigenvalues)[:, None] * eigenvectors.T)


def _orthonormal_lines(splines: BSpline, knots: Array, gram_root: Array, cyclic: bool) -> Array:
    """Return L: the coefficients of the constant 1 and, off a cycle, of the standardised covariate.

    The B-splines sum to 1. The coefficients of x itself are the means of three successive knots,
    the Greville abscissae. They are needed only up to a shift and a scale, which the Gram-Schmidt
    step then settles.
    """
    constant = np.ones(len(gram_root))
    if cyclic:
        lines = constant[:, None]
    else:
        knot_sums = np.convolve(splines.t[1:-1] - knots[0], np.ones(DEGREE), "valid")
        lines = np.column_stack([constant, knot_sums / np.ptp(knots)])
    _, triangle = np.linalg.qr(gram_root @ lines)
    # With a positive diagonal, the constant stays positive and the line increasing.
    triangle = triangle * np.sign(triangle.diagonal())[:, None]
    return np.asarray(lines @ np.linalg.inv(triangle))


def _signs(vectors: Array) -> Array:
    """Return for each column the sign that makes its first entry positive.

    The signs of eigenvectors and singular vectors are arbitrary, and would differ between machines.
    """
    return np.where(vectors[0] < 0, -1, 1)


def _low_end_share(ranks: Array) -> Array:
    """Return the low end's share of the penalty at the ranks r, (1 - r)^3 / (r^3 + (1 - r)^3)."""
    low_end = (1 - ranks) ** _TAPER
    high_end = ranks**_TAPER
    return np.asarray(low_end / (high_end + low_end))
