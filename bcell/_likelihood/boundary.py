"""The limits of the parameter space, as seen from a point x of the optimiser's coordinates.

A response's *wall* is the end of its Box-Cox range. With s for the typical size of the transformed
response, x holds ``rho = log s`` and ``kappa = lambda s`` (see `coordinates`), and the wall is
``1 / |kappa| - |kappa|`` typical sizes from the centre of the law. There are three limits of
infinite dispersion, at each of which the law stays proper:

- On the *ridge* a response's centre has reached its wall. That is the bound ``|kappa| = 1``.
- In a *corner* several have, and their correlations close in on a singular matrix whose mass lies
  almost wholly outside the support.
- On a *partial ridge* some cases have reached the wall and others have not, which takes infinite
  slopes of the scale.

The last two have no coordinate, so a run can only come close to them. At the opposite extreme the
law *collapses* onto some of the cases, and the likelihood grows without bound.

A response `has_ridge` among its laws if mu's covariates span a constant and lambda has none. Its
`wall_coordinate` is the entry of x that is at a bound on the ridge: kappa, or rho if lambda is
fixed. A *pattern* is a set of cases whose parameters are the same but for the location.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bcell._likelihood.cases.designs import first_covariate
from bcell._likelihood.cases.least_squares import moment
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._typing import Array

#: A centre this many typical sizes from its wall, or fewer, is close to the ridge.
CLOSE_TO_WALL = 0.25
#: A run towards a partial ridge stops when kappa is this far from its bound. Any nearer, and
#: rounding error in the cases that are clear of the wall would defeat the gradient test.
LEAST_GAP = 1e-6
#: A coordinate of order 1 that was put at a value is within this of it.
ROUNDING = 1e-12
#: On the ridge of a fixed lambda, kappa is the product ``lambda s``, and is 1 in size only to this.
_ON_RIDGE = 1e-14
#: From this size of kappa on, the wall's distance is nearly proportional to ``1 - |kappa|``.
_NEAR_BOUND = 0.8
#: From this size of kappa a response is near enough to the ridge to be in a corner.
_CORNER_KAPPA = 0.9
#: Such responses are in a corner once their correlation matrix has so small an eigenvalue.
_CORNER_EIGENVALUE = 5e-3
#: A scale has collapsed once it is about a millionth of the residuals' spread. This is the log.
_COLLAPSED = -14.0
#: ``1 - kappa**2`` is raised to this, so that its log is finite on the ridge.
_TINY = 1e-300
#: A correlation matrix with a smaller eigenvalue has collapsed onto a plane.
_SINGULAR = 1e-11
#: A direction that two white designs share has a singular value within this of 1.
_SHARED = 1e-9


def on_ridge(objective: Objective, x: Array) -> Array:
    """Tell for each response whether it is on the ridge."""
    at_bound = np.abs(objective.kappa(x)) > 1 - _ON_RIDGE
    return np.asarray(objective.coordinates.has_ridge & at_bound)


def corner_signs(objective: Objective, x: Array) -> Array:
    """Return the sign of lambda for each response that is in a corner, and 0 for the rest.

    Multiply each z by that sign, so that all walls are on the same side. Near the ridge the support
    is then about an orthant. If a combination of these z with positive weights has almost no
    variance, the law lies in a plane that meets the orthant only at its vertex.

    Two kinds of combination are tried: that of least variance among all the responses near the
    ridge, and the sum of each pair. So three or more in a corner can be missed if yet another
    response is near the ridge too. With covariates in the correlations, no corner is looked for.
    """
    layout = objective.layout
    kappa = objective.kappa(x)
    near_ridge = np.abs(kappa) > _CORNER_KAPPA
    count = near_ridge.sum()
    if count < 2 or "correlation" in layout.varying:
        return np.zeros(layout.p)
    signs = np.where(near_ridge, np.sign(kappa), 0.0)
    # x holds each correlation as Fisher's z.
    correlations = np.tanh(x[layout.public_index["correlation"][:, 0]])
    folded = layout.correlation_matrix(correlations) * np.outer(signs, signs)

    eigenvalues, eigenvectors = np.linalg.eigh(folded[near_ridge][:, near_ridge])
    weights_agree_in_sign = abs(np.sign(eigenvectors[:, 0]).sum()) == count
    if eigenvalues[0] < _CORNER_EIGENVALUE and weights_agree_in_sign:
        return signs
    # Two of them may still be in a corner of their own. Their least eigenvalue is 1 + r.
    in_pair = (folded < _CORNER_EIGENVALUE - 1).any(axis=1)
    return np.where(in_pair, signs, 0.0)


def gaps_to_partial_ridge(objective: Objective, x: Array) -> Array:
    """Return the signed gap to its bound of each coordinate that is near a partial ridge.

    The result has the shape of x. A gap is the nearer bound less x, so it is positive towards an
    upper bound. It is given at the `wall_coordinate` of each response that meets all of these:

    - its scale has slopes;
    - its kappa is near the ridge, but not on it;
    - the wall of some pattern is still more than `CLOSE_TO_WALL` from that pattern's centre.

    All other entries are infinite.
    """
    layout = objective.layout
    coordinates = objective.coordinates
    gaps = np.full(len(x), np.inf)
    if "scale" not in layout.varying:
        return gaps
    near_ridge = coordinates.has_ridge & (np.abs(objective.kappa(x)) > _NEAR_BOUND)
    if not near_ridge.any():
        return gaps
    # The distances are (p, patterns), in typical sizes.
    some_are_clear = objective.wall_distances(x).max(axis=1) > CLOSE_TO_WALL
    is_partial = near_ridge & ~on_ridge(objective, x) & layout.has_slopes("scale") & some_are_clear
    positions = coordinates.wall_coordinate[is_partial]
    to_lower = objective.lower[positions] - x[positions]
    to_upper = objective.upper[positions] - x[positions]
    gaps[positions] = np.where(to_upper < -to_lower, to_upper, to_lower)
    return gaps


def partial_ridge_directions(objective: Objective, x: Array) -> Array:
    """Return, by coordinate, the direction in which a partial ridge bars the way: -1, 1 or 0."""
    gaps = gaps_to_partial_ridge(objective, x)
    return np.where(np.abs(gaps) < LEAST_GAP + ROUNDING, np.sign(gaps), 0.0)


def confounded(objective: Objective, x: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each response on the ridge, with the changes of the scale's slopes that mu's can undo.

    On the ridge ``(y / nu)**lambda = lambda scale z``, so the law depends on the location and the
    scale only through ``log nu + log(scale) / lambda``. A function of the covariates that both
    designs span can thus be moved from one predictor to the other. Those functions are the
    canonical variates of the two white designs whose canonical correlation is 1.

    Yields
    ------
    k : int
        The response, whose scale has slopes.
    in_scale : (slopes of the scale, functions)
        Orthonormal columns, with the coefficients of each such function.
    in_mu : (coefficients of mu, functions)
        The coefficients of mu that give the same values in every row.
    """
    layout = objective.layout
    cases = objective.cases
    if "scale" not in layout.varying:
        return
    for k in np.flatnonzero(on_ridge(objective, x) & layout.has_slopes("scale")).tolist():
        mu_design = cases.design("mu", k)[: layout.widths["mu"][k]]
        scale_design = cases.design("scale", k)[1 : 1 + layout.widths["scale"][k]]
        cross_moments = moment(mu_design, scale_design, cases.weights)
        left, canonical_correlations, right = np.linalg.svd(cross_moments, full_matrices=False)
        shared = canonical_correlations > 1 - _SHARED
        yield k, right[shared].T, left[:, shared]


def slopes_of(objective: Objective, name: str, k: int) -> Array:
    """Return the positions in x of a response's coefficients of mu, or slopes of the scale."""
    positions = objective.layout.public_index[name][k, first_covariate(name) :]
    return np.asarray(positions[positions >= 0])


def moved_to_mu(objective: Objective, x: Array, k: int, in_scale: Array, in_mu: Array) -> Array:
    """Return the same law on the ridge, with one `confounded` function moved from scale to mu.

    `in_scale` and `in_mu` are vectors: the function's coefficients in the two designs of response
    `k`. Taking it from the log scale and adding ``1 / lambda`` times it to log nu leaves ``log nu +
    log(scale) / lambda`` as it was.
    """
    # This is s / kappa.
    reciprocal_lmbda = objective.coordinates.spread(x)[k] / objective.kappa(x)[k]
    moved = x.copy()
    moved[slopes_of(objective, "scale", k)] -= in_scale
    moved[slopes_of(objective, "mu", k)] += in_mu * reciprocal_lmbda
    return moved


def unconfounded(objective: Objective, x: Array) -> Array:
    """Return the same law, with mu carrying every slope that the scale cannot be told from."""
    for k, in_scale, in_mu in confounded(objective, x):
        amounts = x[slopes_of(objective, "scale", k)] @ in_scale
        x = moved_to_mu(objective, x, k, in_scale @ amounts, in_mu @ amounts)
    return x


def collapsed(objective: Objective, x: Array) -> bool:
    """Tell whether the law has shrunk onto some of the cases, as if without bound.

    That is so in two ways. The first is that some response has a tiny scale, in some pattern:

        rho + min(0, d - log c) < log(spread of its log residuals) + `_COLLAPSED`.

    Here d is the least log scale of any pattern, less the log scale at the mean covariates. The
    paper's sigma, the root of the dispersion, is the scale over ``c = 1 - kappa**2``. So near the
    ridge a steep slope of the scale may still leave sigma large, and is then no collapse. The
    minimum with 0 keeps a small c from hiding a rho that is tiny itself.

    The second is that the correlation matrix of some pattern is singular. That is excused if any
    responses are in a corner, whether or not they are the ones that make it so.
    """
    layout = objective.layout
    parameters = None
    least_rho = x[layout.public_index["scale"][:, 0]]
    if "scale" in layout.varying:
        parameters = objective.by_pattern(x)
        at_mean = parameters.coefficients[layout.intercepts["scale"]]
        least_change = parameters.log_scale.min(axis=1) - at_mean  # d, as (p,)
        c = np.where(objective.coordinates.has_ridge, 1 - objective.kappa(x) ** 2, 1.0)
        least_rho = least_rho + np.minimum(least_change - np.log(np.maximum(c, _TINY)), 0)
    if (least_rho < objective.log_spread + _COLLAPSED).any():
        return True

    if not len(layout.pairs[0]):
        return False
    if parameters is None:
        parameters = objective.by_pattern(x)
    matrices = layout.correlation_matrix(parameters.correlation).T  # (patterns, p, p)
    is_singular = np.linalg.eigvalsh(matrices).min() < _SINGULAR
    return bool(is_singular and not corner_signs(objective, x).any())


def inside(objective: Objective, x: Array) -> Array:
    """Tell which coordinates are at no limit, and so have a variance."""
    layout = objective.layout
    is_inside = (x > objective.lower) & (x < objective.upper)
    is_inside &= partial_ridge_directions(objective, x) == 0

    in_corner = corner_signs(objective, x) != 0
    if in_corner.any():
        j, k = layout.pairs
        is_inside[layout.public_index["correlation"][in_corner[j] & in_corner[k]]] = False

    # A shape with covariates has no bounds, but may be infinite for all cases.
    for positions in layout.public_index["shape"]:
        if x[positions[0]] == LOG_INFINITY and not x[positions[1:]].any():
            is_inside[positions] = False
    return np.asarray(is_inside)
