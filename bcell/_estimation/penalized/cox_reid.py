"""The allowance that the scale and the tails need for what the curves have used up.

A joint mode takes the residuals for the errors, and so finds too small a scale: by a third of the
variance if groups of three have intercepts of their own. Integrating mu's unknowns out instead
adds ``sum(h log sigma)``, where h is each case's leverage. For the log-normal model that is REML.

A joint mode also finds too light tails, since curves bend towards outlying cases. Each degree of
freedom that is integrated out adds minus half the log of a case's information about it, which
depends on the shapes (Cox and Reid 1987).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._estimation.local import cusp
from bcell._estimation.penalized.smoothness import Choice
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._likelihood.coordinates import shapes_at
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell.families._differences import stencil

#: Sums over a spherical law are taken at log squared radii of sinh(these) around a typical one.
#: They resolve the edge of the lightest tails that are estimated, and hold 0.9999 of the heaviest.
_NODES = np.arange(-4.1, 5.3, 0.005)
#: The tails' allowance is of first order in the leverage, and stops growing at this mean leverage.
#: In full, it would give normal data in small groups heavy tails, or draw the fit to a spike.
_FIRST_ORDER = 0.1


def _log_information(layout: Layout, shapes: Array) -> Array:
    """Return the log of a case's information about mu, in typical sizes, and about a log scale.

    `shapes` has their intercepts, as a column. A cusp is rounded off as it is in the fit.
    """
    family, p = layout.family, layout.p
    values = family.values_at(shapes_at(layout, shapes))
    typical, u = np.exp(2 * family.log_scale(p, *values)), p * np.exp(np.sinh(_NODES))
    with np.errstate(over="ignore", invalid="ignore"):
        log_g, slope, _ = family.slopes(p, typical * (u + cusp.SEARCH_ROUNDING), *values)
        mass = special.softmax(log_g + p / 2 * np.log(u) + np.log(np.cosh(_NODES)))
        squares = np.where(mass > 0, mass * u * (2 * typical * slope) ** 2, 0)
    return np.log([squares.sum() / p, 3 * squares @ u / (p * (p + 2)) - 1])


def _information_slopes(layout: Layout, shapes: Array) -> Array:
    """Return the derivatives of `_log_information`, a row for each shape."""
    steps, first, _ = stencil(layout.family, shapes)
    here = _log_information(layout, shapes)
    return np.asarray(first @ [_log_information(layout, shapes + step) - here for step in steps])


def _variances(unknowns: Unknowns, choice: Choice, k: int) -> tuple[Array, float]:
    """Return the variance of each case's log mu, and the degrees of freedom that mu uses."""
    (at, columns), solution = unknowns.design("mu", k), choice.solution
    covariance, effects = solution.root @ solution.root[at].T, list(unknowns.effects_in("mu", k))
    variances = np.einsum("kn,kn->n", covariance[at] @ columns, columns)
    for i, own in enumerate(effects):
        variances += solution.variances[own] + 2 * np.einsum("nk,kn->n", covariance[own], columns)
        for other in effects[:i]:
            variances += 2 * np.einsum("nk,nk->n", solution.root[own], solution.root[other])
    used = np.unique(np.concatenate([at, *effects]))
    return np.maximum(variances, 0), float(choice.edf[used].sum())


def allowance(unknowns: Unknowns, choice: Choice, centre: Array) -> Array:
    """Return the gradient of both allowances in the unknowns."""
    objective, out = unknowns.objective_at(centre), np.zeros(unknowns.size)
    cases, x = objective.cases, unknowns.x(centre)
    # Near its wall a response's spread no longer follows sigma, which could then grow without end.
    following = 1 - objective.kappa(x) ** 2
    layout, used = unknowns.layout, np.zeros(2)
    for k in range(layout.p):
        (at, columns), effects = unknowns.design("scale", k), list(unknowns.effects_in("scale", k))
        logs = x[at] @ columns + sum(centre[own] for own in effects)
        leverages, df = _variances(unknowns, choice, k)
        leverages *= np.exp(2 * (logs.min() - logs)) * (
            1 if cases.weights is None else cases.weights
        )
        if cases.ends is not None:
            leverages *= np.isfinite(cases.ends[:, k]).mean(axis=0)
        leverages *= following[k] * df / max(leverages.sum(), np.finfo(float).tiny)
        out[at] += columns @ leverages
        for own in effects:
            out += np.bincount(own, leverages, len(out))
        # The scale's constant is estimated with the shapes, and not integrated out.
        varying = np.unique(np.concatenate([at[1:], *effects]))
        used += following[k] * np.array([df, choice.edf[varying].sum()])
    # The likelihood is level where a mixture's parts merge, and any allowance would push it on.
    if layout.shapes and all(shape.normal_at is not None for shape in layout.shapes):
        shapes = layout.where["shape"][:, 0]
        used /= max(used.sum() / (_FIRST_ORDER * cases.total * layout.p), 1)
        out[shapes] -= _information_slopes(layout, x[shapes, None]) @ used / 2
    return out
