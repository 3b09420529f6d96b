"""Mixed moments and covariances of one law. Whether they exist is decided first."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from bcell._distributions.moments.means import log_average, why_infinite
from bcell._distributions.moments.variances import relative_variances
from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import PURE_POWER_Z, TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._probability.sampled import importance
from bcell._probability.sampled.unfolding import unfold
from bcell._typing import Array
from bcell._util.progress import working
from bcell._util.quadrature import outwards

#: Maps values of ``t``, a column for each coordinate, to the log of what is averaged.
Weight = Callable[[Array], Array]

_AIM = 1e-4
_ACCEPTED = 2e-3


def _in_plane(batch: TruncatedLaws, f: Weight) -> float:
    """Integrate ``exp(f)`` over the second coordinate given the first, then over the first."""
    assert batch.lmbda is not None
    lower, upper = quantile(batch, 0, special.logit([0.25, 0.75]))[:, None]
    start, scale = 0.5 * (lower + upper), upper - lower
    rho, power, ends = batch.corr[0, 1], batch.lmbda[1], [wall[0, 1] for wall in batch.walls]
    spread = np.sqrt((1 - rho) * (1 + rho))

    def inner(_: Array, first: Array) -> Array:
        z = np.clip(batch.standardize(first[:, None], [0])[:, 0], -PURE_POWER_Z, PURE_POWER_Z)
        nearest = np.clip(rho * z, *ends)
        step = spread * batch.law.local_scale(z * z, (nearest - rho * z) / spread)
        step *= -1 if power < 0 else 1
        near, far = (
            batch.unstandardize((nearest + a * step)[:, None], [1])[:, 0] for a in (0.3, 1.3)
        )
        width = np.maximum(np.abs(far - near), 1e-12 * np.abs(near) + 1e-300)
        width = np.where((nearest == rho * z) | (far != near), width, 1 / abs(power or 1))
        reach = 1e6 * (width + (1 / abs(power) if power else 0))

        def integrand(rows: Array, second: Array) -> Array:
            return f(np.column_stack([first[rows], second]))

        return outwards(integrand, near - reach, near + reach, near, width, 1e-9)

    return float(outwards(inner, start - 1e6 * scale, start + 1e6 * scale, start, scale, 1e-9)[0])


def _unfold(batch: TruncatedLaws, x: Array) -> tuple[Array, Array]:
    """Map points of all space to ``t`` for a batch of one row, and return the log Jacobian too."""
    assert batch.lmbda is not None
    low, high = batch.walls
    points = unfold(batch.law, batch.corr, low[0], high[0], 0, x)
    t, walled = (
        batch.unstandardize(points.z, list(range(batch.p))),
        np.isfinite(low[0]) | np.isfinite(high[0]),
    )
    # The distance from the wall is exact where z has rounded or overflowed.
    base = points.log_gaps[:, walled] + np.log(np.abs(batch.lmbda * batch.scale[0])[walled])
    t[:, walled] = np.where(np.abs(base) > 0.5, base / batch.lmbda[walled], t[:, walled])
    return t, points.log_slope + np.log(batch.scale).sum() - t @ batch.lmbda


def _log_expectation(batch: TruncatedLaws, keep: Sequence[int], weight: Weight) -> float:
    """Return ``log E[exp(weight(t[keep]))]``, which must be finite."""
    if len(keep) == 1:
        return float(log_average(batch, keep[0], lambda t: weight(t[:, None]))[0])
    batch, keep = batch.without_free(keep)

    def f(t: Array) -> Array:
        return np.asarray(weight(t[:, keep]) + log_density(batch, t, list(range(batch.p))))

    if batch.p == 2:
        return _in_plane(batch, f)

    def unfolded(x: Array) -> Array:
        t, log_slope = _unfold(batch, x)
        return np.asarray(f(t) + log_slope)

    value, error = importance.log_integral(unfolded, batch.p, _AIM)
    if error > _ACCEPTED:
        warnings.warn(
            f"A moment or covariance that involves {batch.p} responses could only be "
            f"approximated, and may be off by about {100 * error:.2g}% of its value. Means, "
            f"variances and centiles are not affected. If that is too rough, average over draws "
            f"from rvs().",
            RuntimeWarning,
            stacklevel=4,
        )
    return value


def _obstacle(batch: TruncatedLaws, keep: Sequence[int], orders: Array | float) -> str | None:
    h = np.zeros(batch.p)
    h[list(keep)] = orders
    return why_infinite(batch, h)


def log_moment(batch: TruncatedLaws, keep: Sequence[int], h: Array) -> float:
    """Return ``log E[exp(h @ t[keep])]``, with a warning if that is infinite."""
    if reason := _obstacle(batch, keep, h):
        warnings.warn(
            f"The moment of order {h.tolist()} is infinite: {reason}. Medians, centiles and "
            f"probabilities are not affected. Use those, or an order nearer to 0.",
            RuntimeWarning,
            stacklevel=3,
        )
        return np.inf
    used = np.flatnonzero(h)
    if not len(used):
        return 0.0
    return _log_expectation(batch, [keep[k] for k in used.tolist()], lambda t: t @ h[used])


def _log_square(t: Array, log_means: Array, spreads: Array) -> Array:
    """Return the log square of the sum of ``(y / mean - 1) / spread``, without overflow."""
    x = t - log_means
    top = np.maximum(x.max(axis=1, keepdims=True) - 300, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(2 * (np.log(np.abs(np.expm1(x - top) @ (1 / spreads))) + top[:, 0]))


def relative_covariance(batch: TruncatedLaws, keep: Sequence[int]) -> tuple[Array, Array]:
    """Return the log means of ``exp(t[keep])``, and its covariances over products of means.

    Deviations are squared before they are averaged, so a small spread loses no digits.
    """
    p, total = len(keep), partial(np.sum, axis=1)
    log_means, log_variances, causes = relative_variances(batch, keep)
    with np.errstate(over="ignore"):
        out = np.diag(np.exp(log_variances))
    has_mean = np.array([_obstacle(batch, [k], 1) is None for k in keep])
    with working("covariances", " pairs", p * (p - 1) // 2) as done:
        for i, j in itertools.combinations(range(p), 2):
            pair, own = [keep[i], keep[j]], [i, j]
            spreads = np.sqrt(out[own, own])
            if np.isfinite(spreads).all():
                square = partial(_log_square, log_means=log_means[own], spreads=spreads)
                value = (0.5 * np.exp(_log_expectation(batch, pair, square)) - 1) * spreads.prod()
            elif not has_mean[own].all():
                value = np.nan
            elif _obstacle(batch, pair, 1):
                value = np.inf
            else:
                value = np.expm1(_log_expectation(batch, pair, total) - log_means[own].sum())
            out[i, j] = out[j, i] = value
            done()
    if causes:
        warnings.warn(
            f"{' '.join(causes)} Entries that need an infinite variance or mean are inf or NaN, "
            f"and the others can be trusted. Use cv() for the spread, and the dispersion matrix "
            f"for the association.",
            RuntimeWarning,
            stacklevel=3,
        )
    return log_means, out
