"""Moments of one response, whole or trimmed, by quadrature of its marginal density."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from bcell._distributions.moments.existence import obstacle
from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array
from bcell._util.messages import warn
from bcell._util.quadrature import outwards
from bcell.transform import as_floats

#: The levels of the quantiles between which a mean is taken.
Trim = tuple[float, float]
WHOLE: Trim = (0.0, 1.0)


def checked_trim(trim: object) -> Trim:
    """Return a user's `trim` as a pair of levels."""
    if trim is None:
        return WHOLE
    levels = as_floats(trim, "trim")  # type: ignore[arg-type]
    lone = levels.ndim == 0
    levels = np.append(0, levels) if lone else levels
    if isinstance(trim, bool) or levels.shape != (2,) or not 0 <= levels[0] < levels[1] <= 1:
        raise ValueError(
            f"'trim' is {trim!r}, which is not a range of quantile levels. Give the level above "
            f"which values are left out, such as 0.99, or a pair such as (0.01, 0.99)."
        )
    if lone and levels[1] <= 0.5:
        # R and scipy.stats.trim_mean read such a number as the share cut from each end.
        share = float(levels[1])
        raise ValueError(
            f"'trim' is a quantile level, so {share:g} would keep only the lowest values. For "
            f"that, give (0, {share:g}); to cut this share from each end, give "
            f"({share:g}, {1 - share:g})."
        )
    return float(levels[0]), float(levels[1])


def why_infinite(batch: TruncatedLaws, h: Array) -> str | None:
    """Say why a mixed moment of the first row's law is infinite, if it is."""
    assert batch.lmbda is not None
    dispersion = batch.corr * np.outer(batch.scale[0], batch.scale[0])
    return obstacle(h, batch.lmbda, dispersion, batch.law.tail)


def trim_advice(trim: Trim, lower_tail: bool, upper_tail: bool) -> str:
    """Say what to ask for instead of a mean between these levels, which these tails make infinite.

    The advice stays within the levels, and cuts about 1% of their range from each such tail.
    """
    low, high = trim
    if trim == WHOLE and not lower_tail:
        return (
            "Use the median, or the mean without the highest 1% of values, which trim=0.99 gives."
        )
    decimals = 2 - round(math.log10(high - low))
    if lower_tail:
        low = 10.0**-decimals
    if upper_tail:
        high = min(round(1 - 10.0**-decimals, decimals), math.nextafter(1, 0))
    middle = round(sum(trim) / 2, decimals + 1)
    return (
        f"Use the quantile at {middle}, the median of the values asked for, or leave out the "
        f"most extreme of them with trim=({low}, {high})."
    )


def warn_no_mean(reasons: dict[str, str], trim: Trim) -> None:
    """Explain, in one warning, the infinite means of the responses with these names.

    `trim` holds the levels that the user asked for.
    """
    if not reasons:
        return
    part = ""
    if trim != WHOLE:
        part = f" above its quantile at {trim[0]}"
    causes = [f"The mean of {name}{part} is infinite: {why}." for name, why in reasons.items()]
    warn(
        f"{' '.join(causes)} Medians, centiles and probabilities are not affected. "
        f"{trim_advice(trim, lower_tail=False, upper_tail=True)}",
        RuntimeWarning,
    )


def _unwalled(batch: TruncatedLaws, k: int) -> TruncatedLaws:
    """Return coordinate `k` without the others' walls, but with the same mass: an upper bound."""
    own = np.arange(batch.p) == k
    lower, upper = np.where(own, batch.lower, -np.inf), np.where(own, batch.upper, np.inf)
    return (
        batch.changed(lower=lower, upper=upper).without_free([k])[0].with_log_mass(batch.log_mass)
    )


def log_average(
    batch: TruncatedLaws,
    k: int,
    weight: Callable[[Array], Array],
    trim: Trim | Array = WHOLE,
    ends: Array | None = None,
) -> Array:
    """Return ``log E[exp(weight(t_k))]`` between two quantiles, for rows where it is finite.

    The integral stops at the two `ends`. The default suits the tails of ``t`` in a Box-Cox law.
    """
    batch, (k,) = batch.without_free([k])
    batch = batch.normalized()
    count, (low, high) = len(batch), trim
    levels = low, 0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high, high
    first, lower, upper, last = (
        quantile(batch, k, np.full(count, special.logit(a))) for a in levels
    )

    def exact(rows: Array, t: Array) -> Array:
        return np.asarray(weight(t) + log_density(batch.take(rows), t[:, None], [k]))

    start, scale, bound = 0.5 * (lower + upper), upper - lower, _unwalled(batch, k)
    least = np.maximum(*(exact(np.arange(count), t) for t in (lower, upper))) - 32

    def integrand(rows: Array, t: Array) -> Array:
        # The other walls are costly, so they are ignored where the result is negligible anyway.
        logs = weight(t) + log_density(bound.take(rows), t[:, None], [0])
        at = logs + np.log1p(np.abs(t - start[rows]) / scale[rows]) > least[rows]
        if batch.p > 1 and at.any():
            logs[at] = exact(rows[at], t[at])
        return np.asarray(logs)

    # A generator can have a cusp at the centre, which is best met at the start of a panel.
    centre = batch.unstandardize(np.zeros((count, 1)), [k])[:, 0]
    start = np.where(np.abs(centre - start) < 0.5 * scale, centre, start)
    ends = np.array([start - 1e9 * scale, start + 1e9 * scale]) if ends is None else ends
    first, last = np.maximum(first, ends[0]), np.minimum(last, ends[1])
    tolerance = 1e-11 if batch.p <= 3 else 1e-8
    return np.asarray(
        outwards(integrand, first, last, start, scale, tolerance) - np.log(high - low)
    )


def log_means(batch: TruncatedLaws, k: int, trim: Trim | Array) -> tuple[Array, str | None]:
    """Return the log mean of ``exp(t_k)`` for each row, and why any of them is infinite.

    `trim` may give each row its own levels, as (2, n).
    """
    levels = np.broadcast_to(np.reshape(trim, (2, -1)), (2, len(batch)))
    reasons: list[str | None] = [None] * len(batch)
    if levels[1].max() == 1:
        h = np.eye(batch.p)[k]
        # Of rows that share the rest, only an exponential tail makes the scale matter.
        rows = range(len(batch) if batch.varies or batch.law.tail.power == 1 else 1)
        found = [why_infinite(batch.take(np.array([i])), h) for i in rows]
        reasons = found * (len(batch) // len(found))
    out, finite = np.full(len(batch), np.inf), np.flatnonzero([r is None for r in reasons])
    if len(finite):
        out[finite] = log_average(batch.take(finite), k, lambda t: t, levels[:, finite])
    return out, next((r for r in reasons if r), None)
