"""Cox–Reid adjustment of the scale and the shape for the smooths' effective degrees of freedom.

A joint mode takes the residuals for the errors, and so finds too small a scale: by a third of the
variance if groups of three have intercepts of their own. It also finds too light tails, since
curves bend towards outlying cases. Integrating those unknowns out, instead of maximising over them,
adds to the log-likelihood (Cox and Reid 1987)

    A = -log|H + S| / 2,

where H is their information and S their penalty. Only the gradient of A is needed. Below, mu is the
location of a response, sigma its scale, and the shapes are those of the family, such as df.

**The scale.** The information about mu's unknowns is proportional to
``sum_i w_i d_i d_i' / sigma_i**2``, where case i has the weight w_i and the row d_i of the design.
So with ``V = (H + S)^-1``,

    dA / d log(sigma_i) = h_i,    proportional to    w_i d_i'V d_i / sigma_i**2.

That is the case's leverage. The leverages add up to mu's effective degrees of freedom, which sets
the constant. For the log-normal model this is REML.

**The shapes.** H is also proportional to one case's information, which depends on the shapes: I_mu
about log mu, and I_scale about log sigma. Each degree of freedom that is integrated out adds minus
half the log of that. With df_mu of them in mu and df_scale in the scale,

    dA / d shape = -(df_mu d log(I_mu) / d shape + df_scale d log(I_scale) / d shape) / 2.

In both parts a response's degrees of freedom are multiplied by ``1 - kappa**2``, where kappa, from
-1 to 1, is the strength of its truncation.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bcell._estimation.local import cusp
from bcell._estimation.penalized.smoothness import SmoothingChoice
from bcell._estimation.penalized.unknowns import Unknowns
from bcell._likelihood.parameters.intercepts import shapes_at
from bcell._likelihood.parameters.layout import Layout
from bcell._typing import Array
from bcell.families._differences import stencil
from bcell.families._varying import law_at

#: Means over a spherical law in p dimensions are sums at the squared radii ``u = p exp(sinh(t))``,
#: for these t. They resolve the edge of the lightest tails that are estimated, and cover 0.9999 of
#: the probability of the heaviest.
_NODES = np.arange(-4.1, 5.3, 0.005)
#: The shapes' adjustment is of first order in the leverage, and stops growing at this mean
#: leverage. In full, it would give normal data in small groups heavy tails, or draw the fit to a
#: spike, where the law shrinks onto a few cases.
_MOST_MEAN_LEVERAGE = 0.1


def adjustment_gradient(unknowns: Unknowns, choice: SmoothingChoice, b: Array) -> Array:
    """Return the gradient of the adjustment A in all the unknowns, at their value b.

    `choice` supplies V and each unknown's effective degrees of freedom. By the chain rule, the
    gradient in a coefficient of log sigma is the sum of the h_i times that coefficient's covariate.
    """
    layout = unknowns.layout
    x = unknowns.x(b)
    gradient = np.zeros(unknowns.size)
    # As |kappa| nears 1 a response's spread no longer follows sigma, which the adjustment could
    # then push up without end. So the adjustment fades out.
    fading = 1 - unknowns.objective.kappa(x) ** 2
    integrated_df = np.zeros(2)  # df_mu and df_scale, summed over the responses

    for k in range(layout.p):
        scale_positions, scale_design = unknowns.design("scale", k)
        scale_intercepts = unknowns.intercepts_of_cases("scale", k)
        log_sigma = x[scale_positions] @ scale_design
        log_sigma = log_sigma + sum(b[positions] for positions in scale_intercepts)
        leverages, df_mu = _relative_leverages(unknowns, choice, k, log_sigma)
        leverages *= fading[k] * df_mu / max(leverages.sum(), np.finfo(float).tiny)

        gradient[scale_positions] += scale_design @ leverages
        for positions in scale_intercepts:
            gradient += np.bincount(positions, leverages, unknowns.size)
        # The scale's constant is estimated with the shapes, and not integrated out.
        df_scale = _df_of(choice, [scale_positions[1:], *scale_intercepts])
        integrated_df += fading[k] * np.array([df_mu, df_scale])

    # The shapes are adjusted only if each has a value that gives the normal law. The likelihood is
    # level where a mixture's parts merge, and any adjustment would push it on.
    if layout.shapes and all(shape.normal_at is not None for shape in layout.shapes):
        most_df = _MOST_MEAN_LEVERAGE * unknowns.objective.cases.total_weight * layout.p
        integrated_df /= max(integrated_df.sum() / most_df, 1)
        shape_positions = layout.public_index["shape"][:, 0]
        slopes = _log_information_slopes(layout, x[shape_positions, None])
        gradient[shape_positions] -= slopes @ integrated_df / 2
    return gradient


def _df_of(choice: SmoothingChoice, positions: list[Array]) -> float:
    """Return the effective degrees of freedom of the unknowns that occur in any of these arrays."""
    return float(choice.edf[np.unique(np.concatenate(positions))].sum())


def _relative_leverages(
    unknowns: Unknowns, choice: SmoothingChoice, k: int, log_sigma: Array
) -> tuple[Array, float]:
    """Return response k's ``w_i d_i'V d_i / sigma_i**2``, (n,), up to a factor, and its df_mu."""
    cases = unknowns.objective.cases
    positions, design = unknowns.design("mu", k)
    intercepts = unknowns.intercepts_of_cases("mu", k)
    leverages = _predictor_variances(choice, positions, design, intercepts)
    precisions = np.exp(2 * (log_sigma.min() - log_sigma))
    if cases.weights is not None:
        precisions *= cases.weights
    leverages *= precisions
    if cases.ends is not None:
        # `ends`, (2, p, n), has the limits between which each log y lies. So a value that is
        # censored on one side counts half, and a missing one not at all.
        leverages *= np.isfinite(cases.ends[:, k]).mean(axis=0)
    return leverages, _df_of(choice, [positions, *intercepts])


def _predictor_variances(
    choice: SmoothingChoice, positions: Array, design: Array, intercepts: list[Array]
) -> Array:
    """Return ``d_i'V d_i``, the posterior variance of each case's linear predictor, as (n,).

    The predictor is ``b[positions] @ design``, for a (k, n) design, plus ``b[intercept]`` for each
    of the (n,) arrays of positions in `intercepts`. V is ``root @ root.T``, except among the random
    intercepts of one level, and `posterior.variances` is its diagonal.
    """
    root = choice.posterior.root
    with_coefficients = root @ root[positions].T  # the columns of V, (unknowns, k)
    variances = np.einsum("kn,kn->n", with_coefficients[positions] @ design, design)
    for i, intercept in enumerate(intercepts):
        covariances = np.einsum("nk,kn->n", with_coefficients[intercept], design)
        variances += choice.posterior.variances[intercept] + 2 * covariances
        # Intercepts of two groupings share no level's block, so the root has all their covariance.
        for other in intercepts[:i]:
            variances += 2 * np.einsum("nk,nk->n", root[intercept], root[other])
    return np.asarray(np.maximum(variances, 0))


def _log_information_slopes(layout: Layout, shapes: Array) -> Array:
    """Return the derivatives of `_log_information`, as (shapes, 2), by finite differences."""
    # A first derivative is the sum of these weights times the changes over these steps.
    steps, difference_weights, _ = stencil(layout.family, shapes)
    central = _log_information(layout, shapes)
    changes = [_log_information(layout, shapes + step) - central for step in steps]
    return np.asarray(difference_weights @ changes)


def _log_information(layout: Layout, shapes: Array) -> Array:
    """Return ``(log I_mu, log I_scale)``, as (2,), at the shapes' intercepts, given as (shapes, 1).

    Let z be spherical in p dimensions, in units of its typical size, with the density g(u) at
    ``u = z'z``, and let ``psi = (log g)'``. The score for the location of z_1 is ``-2 psi z_1``,
    and for its log scale ``-1 - 2 psi z_1**2``. Given u, the mean of ``z_1**2`` is u / p, and that
    of ``z_1**4`` is ``3 u**2 / (p (p + 2))``. So

        I_mu = E[4 psi**2 u] / p,    I_scale = 3 E[4 psi**2 u**2] / (p (p + 2)) - 1.

    The typical size is ``exp(family.log_scale)``, and `typical_u` is its square. So g(u) is
    proportional to the family's own generator at ``typical_u * u``. `law.slopes` gives the log of
    that generator with its first two derivatives, and psi is `typical_u` times the first.

    Truncation and correlation are ignored. A cusp of g at 0 is rounded as it is in the fit.
    """
    family = layout.family
    p = layout.p
    working = shapes_at(layout, shapes)  # the family's working coordinates, such as 1 / df
    law = law_at(family, p, working)
    typical_u = np.exp(2 * family.log_scale(p, *family.values_at(working)))
    u = p * np.exp(np.sinh(_NODES))
    with np.errstate(over="ignore", invalid="ignore"):
        log_g, slope, _ = law.slopes(typical_u * (u + cusp.SEARCH_ROUNDING))
        # The density of u is proportional to g(u) u**(p / 2 - 1), and du = u cosh(t) dt.
        mass = special.softmax(log_g + p / 2 * np.log(u) + np.log(np.cosh(_NODES)))
        twice_psi = 2 * typical_u * slope
        summands = np.where(mass > 0, mass * u * twice_psi**2, 0)
    about_mu = summands.sum() / p
    about_scale = 3 * summands @ u / (p * (p + 2)) - 1
    return np.log([about_mu, about_scale])
