"""The limits of the parameter space, as seen from a point x.

At the limits of infinite dispersion the law stays proper. On the *ridge* a response's centre has
reached its wall. In a *corner* several have, and their correlations close in on a singular matrix
whose mass lies almost wholly outside the support. On a *partial ridge* some cases have and others
have not, which takes infinite slopes of the scale. The ridge is a bound of kappa. The other two
have no coordinate, so a run can only come close to them.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bcell._likelihood.cases.whitening import moment
from bcell._likelihood.objective import Objective
from bcell._likelihood.parameters.links import LOG_INFINITY
from bcell._typing import Array

#: A centre this many standard deviations from its wall, or fewer, is close to the ridge.
CLOSE_TO_WALL = 0.25
#: A run towards a partial ridge stops when kappa is this far from its bound. Any nearer, and
#: rounding error in the cases that are clear of the wall would defeat the gradient test.
LEAST_GAP = 1e-6
#: A coordinate of order 1 that was put at a value is within this of it.
ROUNDING = 1e-12
#: From this size of kappa the wall's distance is nearly proportional to kappa's from its bound.
_NEAR_BOUND = 0.8
#: Responses are in a corner from this size of kappa, once an eigenvalue of theirs is this small.
_CORNER_KAPPA, _CORNER_EIGENVALUE = 0.9, 5e-3
#: A scale has collapsed once it is about a millionth of the residuals' spread.
_COLLAPSED = -14.0
#: A correlation matrix with a smaller eigenvalue has collapsed onto a plane.
_SINGULAR = 1e-11
#: A direction that two white designs share has a singular value within this of 1.
_SHARED = 1e-9


def on_ridge(objective: Objective, x: Array) -> Array:
    """Tell for each response whether it is on the ridge."""
    return np.asarray(objective.coordinates.has_ridge & (np.abs(objective.kappa(x)) > 1 - 1e-14))


def corner_signs(objective: Objective, x: Array) -> Array:
    """Return the sign of lambda for each response that is in a corner, and 0 for the rest."""
    layout, kappa = objective.layout, objective.kappa(x)
    near = np.abs(kappa) > _CORNER_KAPPA
    sign = np.sign(kappa) * near
    if near.sum() < 2 or "correlation" in layout.varying:
        return np.zeros(layout.p)
    folded = layout.correlation_matrix(
        np.tanh(x[layout.public_index["correlation"][:, 0]])
    ) * np.outer(sign, sign)
    values, vectors = np.linalg.eigh(folded[near][:, near])
    if values[0] < _CORNER_EIGENVALUE and abs(np.sign(vectors[:, 0]).sum()) == near.sum():
        return np.asarray(sign)
    return np.asarray(sign * (folded < _CORNER_EIGENVALUE - 1).any(axis=1))


def gaps_to_partial_ridge(objective: Objective, x: Array) -> Array:
    """Return the signed gap to its bound of each coordinate that is near a partial ridge.

    That is when kappa is near the ridge while some cases are not. Other entries are infinite.
    """
    gaps, coordinates = np.full(len(x), np.inf), objective.coordinates
    if "scale" in objective.layout.varying:
        near = coordinates.has_ridge & (np.abs(objective.kappa(x)) > _NEAR_BOUND)
        if near.any():
            near &= ~on_ridge(objective, x) & objective.layout.has_slopes("scale")
            at = coordinates.wall_coordinate[
                near & (objective.wall_distances(x).max(axis=1) > CLOSE_TO_WALL)
            ]
            below, above = objective.lower[at] - x[at], objective.upper[at] - x[at]
            gaps[at] = np.where(above < -below, above, below)
    return gaps


def partial_ridge_directions(objective: Objective, x: Array) -> Array:
    """Return, by coordinate, the direction in which a partial ridge bars the way, or 0."""
    gaps = gaps_to_partial_ridge(objective, x)
    return np.asarray(np.sign(gaps) * (np.abs(gaps) < LEAST_GAP + ROUNDING))


def confounded(objective: Objective, x: Array) -> Iterator[tuple[int, Array, Array]]:
    """Yield each response on the ridge, with changes of the scale's slopes that mu's can undo.

    There a law depends on mu and sigma only through ``mu sigma**(1 / lambda)``. The former changes
    are orthonormal columns; the latter give the same values in every row.
    """
    layout, cases = objective.layout, objective.cases
    if "scale" in layout.varying:
        for k in np.flatnonzero(on_ridge(objective, x) & layout.has_slopes("scale")).tolist():
            own = cases.design("mu", k)[: layout.widths["mu"][k]]
            slopes = cases.design("scale", k)[1 : 1 + layout.widths["scale"][k]]
            left, values, right = np.linalg.svd(moment(own, slopes, cases.weights), False)
            yield k, right[values > 1 - _SHARED].T, left[:, values > 1 - _SHARED]


def slopes_of(objective: Objective, name: str, k: int) -> Array:
    """Return the positions of one response's coefficients of mu, or its slopes of the scale."""
    own = objective.layout.public_index[name][k, name != "mu" :]
    return np.asarray(own[own >= 0])


def moved_to_mu(objective: Objective, x: Array, k: int, in_scale: Array, in_mu: Array) -> Array:
    """Return the same law on the ridge, with some of a response's slopes moved from the scale."""
    x, per_lambda = x.copy(), objective.coordinates.spread(x)[k] / objective.kappa(x)[k]
    x[slopes_of(objective, "scale", k)] -= in_scale
    x[slopes_of(objective, "mu", k)] += in_mu * per_lambda
    return x


def unconfounded(objective: Objective, x: Array) -> Array:
    """Return the same law, with mu carrying every slope that the scale cannot be told from."""
    for k, in_scale, in_mu in confounded(objective, x):
        amount = x[slopes_of(objective, "scale", k)] @ in_scale
        x = moved_to_mu(objective, x, k, in_scale @ amount, in_mu @ amount)
    return x


def collapsed(objective: Objective, x: Array) -> bool:
    """Tell whether the law has shrunk onto some of the cases, as if without bound."""
    layout, coordinates = objective.layout, objective.coordinates
    rho, parameters = x[layout.public_index["scale"][:, 0]], None
    if "scale" in layout.varying:
        # Sigma is the scale over 1 - kappa**2, so near the ridge even steep slopes leave it large.
        c = np.maximum(1 - coordinates.has_ridge * objective.kappa(x) ** 2, 1e-300)
        parameters = objective.by_pattern(x)
        least = (
            parameters.log_scale.min(axis=1) - parameters.coefficients[layout.intercepts["scale"]]
        )
        rho = rho + np.minimum(least - np.log(c), 0)
    if (rho < objective.log_spread + _COLLAPSED).any():
        return True
    if not len(layout.pairs[0]):
        return False
    matrices = layout.correlation_matrix((parameters or objective.by_pattern(x)).correlation).T
    return bool(
        np.linalg.eigvalsh(matrices).min() < _SINGULAR and not corner_signs(objective, x).any()
    )


def inside(objective: Objective, x: Array) -> Array:
    """Tell which coordinates are at no limit, and so have a variance."""
    layout, cornered = objective.layout, corner_signs(objective, x) != 0
    free = (
        (x > objective.lower)
        & (x < objective.upper)
        & (partial_ridge_directions(objective, x) == 0)
    )
    if cornered.any():
        free[
            layout.public_index["correlation"][
                cornered[layout.pairs[0]] & cornered[layout.pairs[1]]
            ]
        ] = False
    for own in layout.public_index["shape"]:
        if x[own[0]] == LOG_INFINITY and not x[own[1:]].any():
            free[own] = False
    return np.asarray(free)


CLOSE = CLOSE_TO_WALL  # TEMPORARY
to_partial_ridge = gaps_to_partial_ridge  # TEMPORARY
on_partial_ridge = partial_ridge_directions  # TEMPORARY
corner = corner_signs  # TEMPORARY
