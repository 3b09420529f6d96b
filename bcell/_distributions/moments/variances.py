"""The mean and variance of each coordinate of one law, to full accuracy however small its spread.

Deviations are taken before anything is averaged, so the errors of quadrature are shares of the
spread and not of the mean. From an origin o, the deviation of a point t is

    D = exp(t - o) - 1    in a Box-Cox law, where t = log(y / nu), so that D is relative;
    D = t - o             in a law that is only truncated, where t is the variable W itself.

A mean is found from the averages of ``|D|`` below and above the median, and a variance is the
average of ``D**2`` about the mean.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from bcell._distributions.moments.advice import trim_advice, warn_no_moment
from bcell._distributions.moments.existence import marginal_tail_index, why_infinite
from bcell._distributions.moments.marginal_average import log_marginal_average
from bcell._distributions.moments.trims import WHOLE, Trim
from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array
from bcell._util.quadrature import FAR, log_difference

#: This many times as far out as every limit of the rectangle, a polynomial tail is a pure power to
#: eight digits. Further out, rounding would hide the widths of the other coordinates' intervals.
_PURE_POWER_FACTOR = 1e8
#: A limit that is further out than this, in scale units, is as good as none.
_NO_LIMIT = 1e40


# Box-Cox laws


def relative_variances(batch: TruncatedLaws, keep: Sequence[int]) -> tuple[Array, Array, list[str]]:
    """Return the log means of ``exp(t[keep])``, and the logs of its variances over squared means.

    The third result says why any variance is infinite. A mean that does not exist has 0 for its
    log. The first two results are (keep,).
    """
    log_means = np.zeros(len(keep))
    log_variances = np.full(len(keep), np.inf)
    causes = []
    for i, k in enumerate(keep):
        orders = np.eye(batch.p)[k]
        if not why_infinite(batch, orders):
            log_means[i] = _log_mean(batch, k)
        reason = why_infinite(batch, 2 * orders)
        if reason:
            causes.append(f"The variance of response {i} is infinite: {reason}.")
        else:
            log_variances[i] = _log_deviation(batch, k, log_means[i], 2)
    return log_means, log_variances, causes


def _log_mean(batch: TruncatedLaws, k: int) -> float:
    """Return ``log E[exp(t_k)]``, which must be finite.

    Take the median of t as the origin, and let `below` and `above` be the averages of ``|D|`` on
    its two sides. Then ``E[D] = above - below``, and the result is
    ``median + log(1 - below + above)``.
    """
    median, log_below, log_above = _about_median(batch, k, WHOLE)
    log_remainder = math.log1p(-math.exp(log_below))
    return median + log_remainder + float(np.logaddexp(0, log_above - log_remainder))


# Laws that are only truncated


def truncated_means(batch: TruncatedLaws, keep: Sequence[int], trim: Trim) -> Array:
    """Return the means of ``W[keep]`` between two levels, with a warning if any does not exist.

    Such a mean is infinite if one tail diverges, and NaN if both do.
    """
    standard = _standardized(batch)
    means = np.empty(len(keep))
    diverging = np.zeros((len(keep), 2), dtype=bool)  # by coordinate: the lower tail, the upper
    causes = []
    for i, k in enumerate(keep):
        index = marginal_tail_index(batch, k)
        diverging[i] = _open_sides(batch, k, trim) & (index <= 1)
        if diverging[i].all():
            means[i] = np.nan
            causes.append(f"The mean of coordinate {i} is undefined: {_heavy_tails(index)}.")
        elif diverging[i].any():
            means[i] = np.inf if diverging[i, 1] else -np.inf
            causes.append(f"The mean of coordinate {i} is infinite: {_heavy_tails(index)}.")
        else:
            means[i] = _truncated_mean(standard, k, trim)
    if causes:
        lower_tail = bool(diverging[:, 0].any())
        upper_tail = bool(diverging[:, 1].any())
        warn_no_moment(causes, trim_advice(trim, lower_tail, upper_tail))
    return np.asarray(batch.unstandardize(means[None], keep)[0])


def truncated_variances(batch: TruncatedLaws, keep: Sequence[int]) -> tuple[Array, list[str]]:
    """Return the log variances of ``W[keep]``, and why any of them is infinite."""
    standard = _standardized(batch)
    log_variances = np.full(len(keep), np.inf)
    causes = []
    for i, k in enumerate(keep):
        index = marginal_tail_index(batch, k)
        if index <= 2:
            causes.append(f"The variance of coordinate {i} is infinite: {_heavy_tails(index)}.")
        else:
            mean = _truncated_mean(standard, k, WHOLE)
            log_variances[i] = _log_deviation(standard, k, mean, 2)
    return log_variances + 2 * np.log(batch.scale[0, keep]), causes


def _truncated_mean(batch: TruncatedLaws, k: int, trim: Trim) -> float:
    """Return the mean of ``W[k]`` between two levels, which must exist.

    With the averages of `_about_median` and the levels a and b, it is
    ``median + (above - below) / (b - a)``.
    """
    median, log_below, log_above = _about_median(batch, k, trim)
    return median + (math.exp(log_above) - math.exp(log_below)) / (trim[1] - trim[0])


def _standardized(batch: TruncatedLaws) -> TruncatedLaws:
    """Return the law of ``(W - centre) / scale``, in which a large centre rounds nothing."""
    low, high = batch.walls
    shape = batch.scale.shape
    return batch.changed(centre=np.zeros(shape), scale=np.ones(shape), lower=low[0], upper=high[0])


def _open_sides(batch: TruncatedLaws, k: int, trim: Trim) -> Array:
    """Tell whether the values between the levels `trim` run to minus and to plus infinity, (2,)."""
    return np.asarray(np.isinf([batch.lower[k], batch.upper[k]]) & np.equal(trim, WHOLE))


def _heavy_tails(index: float) -> str:
    """Return the clause of a warning that blames a polynomial tail with this index."""
    return (
        f"the family's tails make extreme values too likely (only powers below {index:.4g} have "
        f"an average)"
    )


# Deviations, in either kind of law


def _about_median(batch: TruncatedLaws, k: int, trim: Trim) -> tuple[float, float, float]:
    """Return the median t between two levels, and the log averages of ``|D|`` below and above it.

    Each average counts the values that are not on its side, or not between the levels, as 0.
    """
    low, high = trim
    middle = 0.5 * (low + high)
    median = float(quantile(batch, k, special.logit([middle]))[0])
    log_below = _log_deviation(batch, k, median, 1, (low, middle))
    log_above = _log_deviation(batch, k, median, 1, (middle, high))
    return median, log_below, log_above


def _log_deviation(
    batch: TruncatedLaws, k: int, origin: float, order: int, trim: Trim = WHOLE
) -> float:
    """Return ``log E[|D|**order]``, counting as 0 what lies outside the levels `trim`."""
    if batch.lmbda is None:
        return _log_absolute_deviation(batch, k, origin, order, trim)

    def log_power(t: Array) -> Array:
        return order * log_difference(np.maximum(t - origin, 0), np.minimum(t - origin, 0))

    return float(log_marginal_average(batch, k, log_power, trim)[0]) + math.log(trim[1] - trim[0])


def _log_absolute_deviation(
    batch: TruncatedLaws, k: int, origin: float, order: int, trim: Trim
) -> float:
    """Return `_log_deviation` for a standardised law that is only truncated.

    Where the moment barely exists, much of it lies beyond any end of a quadrature. With the tail
    index a, the integrand there is proportional to ``|t|**(order - a - 1)``. So the part beyond an
    end c is the integrand at c, times ``|c| / (a - order)``.
    """

    def log_power(t: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(order * np.log(np.abs(t - origin)))

    index = marginal_tail_index(batch, k)
    reach = FAR
    if index < math.inf:
        distances = np.abs([batch.lower, batch.upper])
        farthest = distances[distances < _NO_LIMIT].max(initial=max(abs(origin), 1))
        reach = _PURE_POWER_FACTOR * farthest
    is_open = _open_sides(batch, k, trim)
    ends = np.where(is_open, [-reach, reach], [batch.lower[k], batch.upper[k]])
    log_parts = log_marginal_average(batch, k, log_power, trim, ends) + math.log(trim[1] - trim[0])

    if index < math.inf and is_open.any():
        open_ends = ends[is_open]
        log_integrand = log_power(open_ends) + log_density(batch, open_ends[:, None], [k])
        log_parts = np.append(log_parts, log_integrand + math.log(reach / (index - order)))
    return float(np.logaddexp.reduce(log_parts))
