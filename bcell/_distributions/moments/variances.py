"""The mean and variance of one coordinate of one law, to full accuracy however small its spread.

Deviations are taken before anything is averaged, so the errors of quadrature are shares of the
spread and not of the mean. Those of a Box-Cox law are relative: ``y / origin - 1``.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import special

from bcell._distributions.moments.existence import marginal_index
from bcell._distributions.moments.means import WHOLE, Trim, log_average, trim_advice, why_infinite
from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array
from bcell._util.quadrature import FAR, log_difference

#: This many times as far out as every wall, a polynomial tail is a pure power to eight digits.
#: Further out, rounding would hide the widths of the other coordinates' intervals.
_PURE_POWER = 1e8
#: A wall that is further out than this, in scale units, is as good as none.
_NO_WALL = 1e40


def _tail_index(batch: TruncatedLaws, k: int) -> float:
    return marginal_index(k, batch.lower, batch.upper, batch.law.tail)


def _open_sides(batch: TruncatedLaws, k: int, trim: Trim) -> Array:
    """Tell whether the values between the levels `trim` run to minus and to plus infinity."""
    return np.asarray(np.isinf([batch.lower[k], batch.upper[k]]) & np.equal(trim, WHOLE))


def _standardized(batch: TruncatedLaws) -> TruncatedLaws:
    """Return the law of ``Z``, in which a centre that is large beside the scale rounds nothing."""
    low, high = batch.walls
    shape = batch.scale.shape
    return batch.changed(centre=np.zeros(shape), scale=np.ones(shape), lower=low[0], upper=high[0])


def _heavy_tails(index: float) -> str:
    return (
        f"the family's tails make extreme values too likely (only powers below {index:.4g} have "
        f"an average)"
    )


def _log_deviation(
    batch: TruncatedLaws, k: int, origin: float, order: int, trim: Trim = WHOLE
) -> float:
    """Return ``log E[|deviation|**order]``, counting as 0 what lies outside the levels `trim`."""
    share = math.log(trim[1] - trim[0])

    def weight(t: Array) -> Array:
        if batch.lmbda is not None:
            return order * log_difference(np.maximum(t - origin, 0), np.minimum(t - origin, 0))
        with np.errstate(divide="ignore"):
            return np.asarray(order * np.log(np.abs(t - origin)))

    if batch.lmbda is not None:
        return float(log_average(batch, k, weight, trim)[0]) + share
    walls, index = np.abs([batch.lower, batch.upper]), _tail_index(batch, k)
    reach = FAR
    if index < math.inf:
        reach = _PURE_POWER * walls[walls < _NO_WALL].max(initial=max(abs(origin), 1))
    is_open = _open_sides(batch, k, trim)
    ends = np.where(is_open, [-reach, reach], [batch.lower[k], batch.upper[k]])
    parts = log_average(batch, k, weight, trim, ends) + share
    # Where the moment barely exists, much of it lies beyond any end. That has a closed form.
    if index < math.inf and len(cuts := ends[is_open]):
        heights = weight(cuts) + log_density(batch, cuts[:, None], [k])
        parts = np.append(parts, heights + math.log(reach / (index - order)))
    return float(np.logaddexp.reduce(parts))


def _about_median(batch: TruncatedLaws, k: int, trim: Trim) -> tuple[float, float, float]:
    """Return the median of the values between two levels, and `_log_deviation` on each side."""
    low, high = trim
    middle = 0.5 * (low + high)
    median = float(quantile(batch, k, special.logit([middle]))[0])
    below = _log_deviation(batch, k, median, 1, (low, middle))
    above = _log_deviation(batch, k, median, 1, (middle, high))
    return median, below, above


def _truncated_mean(batch: TruncatedLaws, k: int, trim: Trim) -> float:
    """Return the mean of ``W[k]`` between two levels, which must exist."""
    median, below, above = _about_median(batch, k, trim)
    return median + (math.exp(above) - math.exp(below)) / (trim[1] - trim[0])


def _mean(batch: TruncatedLaws, k: int) -> float:
    """Return the value of ``t`` at the mean of a Box-Cox law, which must exist."""
    median, below, above = _about_median(batch, k, WHOLE)
    shortfall = math.log1p(-math.exp(below))
    return median + shortfall + float(np.logaddexp(0, above - shortfall))


def relative_variances(batch: TruncatedLaws, keep: Sequence[int]) -> tuple[Array, Array, list[str]]:
    """Return the log means of ``exp(t[keep])``, and the logs of its variances over squared means.

    The third result says why any variance is infinite. A mean that does not exist stands as 1.
    """
    log_means, logs, causes = np.zeros(len(keep)), np.full(len(keep), np.inf), []
    for i, k in enumerate(keep):
        h = np.eye(batch.p)[k]
        if not why_infinite(batch, h):
            log_means[i] = _mean(batch, k)
        if reason := why_infinite(batch, 2 * h):
            causes.append(f"The variance of response {i} is infinite: {reason}.")
        else:
            logs[i] = _log_deviation(batch, k, log_means[i], 2)
    return log_means, logs, causes


def truncated_means(batch: TruncatedLaws, keep: Sequence[int], trim: Trim) -> Array:
    """Return the means of ``W[keep]`` between two levels, with a warning if any does not exist.

    Such a mean is infinite if one tail diverges, and NaN if both do.
    """
    standard = _standardized(batch)
    means = np.empty(len(keep))
    diverging = np.zeros((len(keep), 2), dtype=bool)  # by coordinate: the lower tail, the upper
    causes = []
    for i, k in enumerate(keep):
        index = _tail_index(batch, k)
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
        warnings.warn(
            f"{' '.join(causes)} Medians, centiles and probabilities are not affected. "
            f"{trim_advice(trim, lower_tail, upper_tail)}",
            RuntimeWarning,
            stacklevel=3,
        )
    return np.asarray(batch.unstandardize(means[None], keep)[0])


def truncated_variances(batch: TruncatedLaws, keep: Sequence[int]) -> tuple[Array, list[str]]:
    """Return the log variances of ``W[keep]``, and why any of them is infinite."""
    standard = _standardized(batch)
    logs, causes = np.full(len(keep), np.inf), []
    for i, k in enumerate(keep):
        if (index := _tail_index(batch, k)) <= 2:
            causes.append(f"The variance of coordinate {i} is infinite: {_heavy_tails(index)}.")
        else:
            logs[i] = _log_deviation(standard, k, _truncated_mean(standard, k, WHOLE), 2)
    return logs + 2 * np.log(batch.scale[0, keep]), causes


def warn_no_variance(causes: Sequence[str], stacklevel: int) -> None:
    """Explain infinite variances, in one warning."""
    if causes:
        warnings.warn(
            f"{' '.join(causes)} Medians, centiles and probabilities are not affected. Use "
            f"interval(0.5), the quartiles, for the spread.",
            RuntimeWarning,
            stacklevel=stacklevel + 1,
        )
