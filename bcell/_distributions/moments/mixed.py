"""Mixed moments and covariances of one Box-Cox law. Whether they exist is decided first.

They are those of ``Y / nu = exp(t)``, for the responses at the positions `keep`. Nu is each
response's scale parameter, which the caller puts back.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from bcell._distributions.moments.advice import warn_no_moment
from bcell._distributions.moments.existence import why_infinite
from bcell._distributions.moments.joint_average import log_joint_average
from bcell._distributions.moments.variances import relative_variances
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._typing import Array
from bcell._util.messages import warn
from bcell._util.progress import working

#: Log deviations above this are scaled down, well before their exponentials overflow.
_LARGEST_LOG_DEVIATION = 300


def log_moment(batch: TruncatedLaws, keep: Sequence[int], orders: Array) -> float:
    """Return ``log E[exp(orders @ t[keep])]``, with a warning if that is infinite."""
    reason = _why_infinite(batch, keep, orders)
    if reason:
        cause = f"The moment of order {orders.tolist()} is infinite: {reason}."
        warn_no_moment([cause], "Use those, or an order nearer to 0.")
        return np.inf
    used = np.flatnonzero(orders)
    if not len(used):
        return 0.0
    return log_joint_average(batch, [keep[i] for i in used.tolist()], lambda t: t @ orders[used])


def relative_covariance(batch: TruncatedLaws, keep: Sequence[int]) -> tuple[Array, Array]:
    """Return the log means, and the matrix of ``cov(Y_i, Y_j) / (E[Y_i] E[Y_j])``.

    An entry is infinite if it diverges, and NaN if a mean that it needs does. A warning says why.
    """
    p = len(keep)
    log_means, log_variances, causes = relative_variances(batch, keep)
    with np.errstate(over="ignore"):
        variances = np.exp(log_variances)
    covariances = np.diag(variances)
    with working("covariances", " pairs", p * (p - 1) // 2) as done:
        for i, j in itertools.combinations(range(p), 2):
            pair = [keep[i], keep[j]]
            covariances[i, j] = _of_pair(batch, pair, log_means[[i, j]], np.sqrt(variances[[i, j]]))
            covariances[j, i] = covariances[i, j]
            done()
    if causes:
        warn(
            f"{' '.join(causes)} Entries that need an infinite variance or mean are inf or NaN, "
            f"and the others can be trusted. Use cv() for the spread, and the dispersion matrix "
            f"for the association.",
            RuntimeWarning,
        )
    return log_means, covariances


def _of_pair(batch: TruncatedLaws, pair: list[int], log_means: Array, spreads: Array) -> float:
    """Return the covariance of two relative deviations ``D = Y / E[Y] - 1``.

    `spreads` holds their standard deviations s. Where those are finite,

        E[(D_1 / s_1 + D_2 / s_2)**2] = 2 + 2 cov(D_1, D_2) / (s_1 s_2).

    That averages a positive function, in which deviations are taken first, so that a small spread
    loses no digits. Otherwise the covariance is ``E[Y_1 Y_2] / (E[Y_1] E[Y_2]) - 1``, which may
    still be finite. `log_means` holds the two logs of ``E[exp(t)]``.
    """
    if np.isfinite(spreads).all():
        log_square = partial(_log_square_of_sum, log_means=log_means, spreads=spreads)
        mean_square = np.exp(log_joint_average(batch, pair, log_square))
        return float((0.5 * mean_square - 1) * spreads.prod())
    if any(_why_infinite(batch, [k], 1) for k in pair):
        return np.nan
    if _why_infinite(batch, pair, 1):
        return np.inf
    log_product = log_joint_average(batch, pair, partial(np.sum, axis=1))
    return float(np.expm1(log_product - log_means.sum()))


def _log_square_of_sum(t: Array, log_means: Array, spreads: Array) -> Array:
    """Return ``log((D_1 / s_1 + D_2 / s_2)**2)`` at (n, 2) points, without overflow."""
    log_ratios = t - log_means
    # Beside so large a deviation, it does not matter that the 1 in each D is scaled up by this.
    log_factor = np.maximum(log_ratios.max(axis=1) - _LARGEST_LOG_DEVIATION, 0)
    scaled_sum = np.expm1(log_ratios - log_factor[:, None]) @ (1 / spreads)
    with np.errstate(divide="ignore"):
        return np.asarray(2 * (np.log(np.abs(scaled_sum)) + log_factor))


def _why_infinite(batch: TruncatedLaws, keep: Sequence[int], orders: Array | float) -> str | None:
    """Return `why_infinite` for these orders of the responses `keep`, and 0 of the others."""
    all_orders = np.zeros(batch.p)
    all_orders[list(keep)] = orders
    return why_infinite(batch, all_orders)
