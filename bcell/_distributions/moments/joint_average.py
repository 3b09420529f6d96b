"""The average of a positive function of several responses, under one Box-Cox law.

Points are ``t = log(y / nu)``, with ``(exp(lambda t) - 1) / lambda = centre + scale * Z``. A
response whose lambda is not 0 has a wall, at which the range of Z ends. The integral is over the
responses that the function uses, and any others with a wall. In two dimensions it is done by nested
quadrature, and in more by importance sampling. A function of one response is averaged over that
response's marginal density instead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bcell._distributions.moments.marginal_average import log_marginal_average
from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import PURE_POWER_Z, TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._probability.sampled import importance
from bcell._probability.sampled.unfolding import unfold
from bcell._typing import Array
from bcell._util.messages import warn
from bcell._util.quadrature import outwards

#: Maps (n, coordinates) values of t to the (n,) logs of a function.
LogFunction = Callable[[Array], Array]

#: The relative error that importance sampling aims at, and the one above which it warns.
_SAMPLING_TOLERANCE = 1e-4
_ACCEPTED_ERROR = 2e-3
#: The relative error that is asked of each level of the nested quadrature.
_QUADRATURE_TOLERANCE = 1e-9
#: Each level runs this many of its widths each way, beyond which the tails of t are negligible.
_REACH = 1e6
#: The inner integral starts this many steps inside the conditional mode, since that may be on the
#: wall, where t is infinite. Its width is measured from there to the second, one step further.
_START_STEPS = 0.3
_END_STEPS = 1.3
#: The width is at least this share of the start, plus the second number, so that the nodes differ.
_LEAST_RELATIVE_WIDTH = 1e-12
_LEAST_WIDTH = 1e-300
#: Beyond this size of ``lambda t``, the log of the gap to the wall gives t with all its digits.
_FROM_GAP = 0.5


def log_joint_average(
    batch: TruncatedLaws, keep: Sequence[int], log_function: LogFunction
) -> float:
    """Return ``log E[exp(log_function(t[keep]))]``, which must be finite."""
    if len(keep) == 1:
        logs = log_marginal_average(batch, keep[0], lambda t: log_function(t[:, None]))
        return float(logs[0])
    batch, keep = batch.without_free(keep)

    def log_integrand(t: Array) -> Array:
        return np.asarray(log_function(t[:, keep]) + log_density(batch, t, list(range(batch.p))))

    if batch.p == 2:
        return _by_nested_quadrature(batch, log_integrand)
    return _by_importance_sampling(batch, log_integrand)


def _by_nested_quadrature(batch: TruncatedLaws, log_integrand: LogFunction) -> float:
    """Return the log integral over the plane: in the second coordinate, and then in the first."""

    def over_second(_: Array, first: Array) -> Array:
        def at_second(rows: Array, second: Array) -> Array:
            return log_integrand(np.column_stack([first[rows], second]))

        start, width, reach = _bulk_of_second(batch, first)
        low = start - reach
        high = start + reach
        return outwards(at_second, low, high, start, width, _QUADRATURE_TOLERANCE)

    lower_quartile, upper_quartile = quantile(batch, 0, special.logit([0.25, 0.75]))[:, None]
    start = 0.5 * (lower_quartile + upper_quartile)
    width = upper_quartile - lower_quartile
    low = start - _REACH * width
    high = start + _REACH * width
    return float(outwards(over_second, low, high, start, width, _QUADRATURE_TOLERANCE)[0])


def _bulk_of_second(batch: TruncatedLaws, first: Array) -> tuple[Array, Array, Array]:
    """Locate the second coordinate's conditional law, given each value of t in the first.

    Returns a point in its bulk, its width there, and how far to integrate, all in t. Each has the
    shape of `first`. With the correlation rho, and z in the first coordinate, the second Z is
    ``rho z + sqrt(1 - rho**2) E``. Before truncation E has a density proportional to
    ``g(z**2 + e**2)``, for the density generator g.
    """
    assert batch.lmbda is not None
    lmbda = batch.lmbda[1]
    rho = batch.corr[0, 1]
    spread = np.sqrt((1 - rho) * (1 + rho))
    low, high = batch.walls
    z = np.clip(batch.standardize(first[:, None], [0])[:, 0], -PURE_POWER_Z, PURE_POWER_Z)
    centre = rho * z
    mode = np.clip(centre, low[0, 1], high[0, 1])

    # A step is the distance over which the density falls off, and leads away from the wall.
    step = spread * batch.law.local_scale(z * z, (mode - centre) / spread)
    if lmbda < 0:
        step = -step
    start = batch.unstandardize((mode + _START_STEPS * step)[:, None], [1])[:, 0]
    end = batch.unstandardize((mode + _END_STEPS * step)[:, None], [1])[:, 0]
    width = np.maximum(np.abs(end - start), _LEAST_RELATIVE_WIDTH * np.abs(start) + _LEAST_WIDTH)
    if not lmbda:
        return start, width, _REACH * width

    # Towards the wall the density of t falls like exp(lambda t), whatever the width.
    wall_width = 1 / abs(lmbda)
    is_lost_at_wall = (mode != centre) & (end == start)
    width = np.where(is_lost_at_wall, wall_width, width)
    return start, width, _REACH * (width + wall_width)


def _by_importance_sampling(batch: TruncatedLaws, log_integrand: LogFunction) -> float:
    """Return the log integral over all the coordinates, with a warning if it is rough."""

    def over_all_space(x: Array) -> Array:
        t, log_jacobian = _unfolded(batch, x)
        return np.asarray(log_integrand(t) + log_jacobian)

    log_integral, error = importance.log_integral(over_all_space, batch.p, _SAMPLING_TOLERANCE)
    if error > _ACCEPTED_ERROR:
        warn(
            f"A moment or covariance that involves {batch.p} responses could only be "
            f"approximated, and may be off by about {100 * error:.2g}% of its value. Means, "
            f"variances and centiles are not affected. If that is too rough, average over draws "
            f"from rvs().",
            RuntimeWarning,
        )
    return log_integral


def _unfolded(batch: TruncatedLaws, x: Array) -> tuple[Array, Array]:
    """Map (n, p) points of all space to t, and return the log Jacobian too, (n,).

    `unfold` maps them to Z between the walls, and ``dt / dz = scale * exp(-lambda t)``.
    """
    lmbda = batch.lmbda
    assert lmbda is not None
    low, high = batch.walls
    points = unfold(batch.law, batch.corr, low[0], high[0], 0, x)
    t = batch.unstandardize(points.z, list(range(batch.p)))

    # The gap from Z to its wall is exp(lambda t) / (|lambda| scale). Its log is exact where z has
    # rounded or overflowed.
    walled = np.isfinite(low[0]) | np.isfinite(high[0])
    lmbda_t = points.log_gaps[:, walled] + np.log(np.abs(lmbda * batch.scale[0])[walled])
    t[:, walled] = np.where(np.abs(lmbda_t) > _FROM_GAP, lmbda_t / lmbda[walled], t[:, walled])
    return t, points.log_jacobian + np.log(batch.scale).sum() - t @ lmbda
