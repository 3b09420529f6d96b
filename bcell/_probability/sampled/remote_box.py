"""The probability of a box that is far in a tail in several coordinates, by importance sampling.

Throughout, m coordinates have a spherical `law`, given the correlation matrix `corr`, (m, m), and
lie between the limits `low` and `high`, (m,). Any further coordinates of the law are fixed at a
point of squared length `q`. With g the density generator and C the correlations, the integrand is

    |C|**(-1/2) g(q + z' inv(C) z),

where g includes the density's constant. Its integral is the probability of the box. If coordinates
are fixed, it is their density times the conditional probability of the box.

A *local scale* is the distance over which the density falls by a factor of about e.
"""

from __future__ import annotations

import numpy as np

from bcell._probability.correlation import split
from bcell._probability.sampled import importance
from bcell._probability.sampled.unfolding import LARGEST_COORDINATE, Unfolded, unfold
from bcell._typing import Array
from bcell._util.messages import warn
from bcell.families._spherical import Spherical

#: The relative error that sampling aims at.
_TOLERANCE = 2e-4
#: A larger relative error than this is reported in a warning,
_LARGEST_QUIET_ERROR = 2e-3
#: and from this one on the result is refused.
_REFUSED_ERROR = 0.05
#: Below this log, the probability is 0 as a float, and its log is as good as rounding allows.
_LEAST_RESOLVED_LOG = -1e9
#: Conditional variances are raised to this, since rounding can make them 0 or negative.
_LEAST_VARIANCE = 1e-16


def log_remote_box(law: Spherical, corr: Array, low: Array, high: Array, q: float) -> float:
    """Return the log integral over the box. Warn or refuse if its relative error may be large."""
    box = UnfoldedBox(law, corr, low, high, q)
    log_probability, error = importance.log_integral(box.log_density, len(low), _TOLERANCE)
    if log_probability < _LEAST_RESOLVED_LOG:
        return log_probability
    error += _share_out_of_reach(law, low, high, q)
    text = (
        f"The limits on {len(low)} responses are so extreme that the probability of meeting them "
        f"all, about 1e{log_probability / np.log(10):.0f}, may be off by {100 * error:.2g}% of its "
        f"value."
    )
    if not error < _REFUSED_ERROR:
        raise ValueError(f"{text} Use less extreme limits, or leave more sides open.")
    if error > _LARGEST_QUIET_ERROR:
        warn(
            f"{text} Its order of magnitude can be trusted, and results that depend on it are as "
            f"uncertain as it is. For more digits, use less extreme limits or fewer responses.",
            RuntimeWarning,
        )
    return log_probability


def _share_out_of_reach(law: Spherical, low: Array, high: Array, q: float) -> float:
    """Return about what share of a box lies beyond `LARGEST_COORDINATE`, where no point is drawn.

    Only a polynomial tail has any. The mass beyond a radius r falls like ``r**-(index + k)``, for
    the law's tail index and the number k of coordinates that are fixed or have two limits.
    """
    n_open = np.count_nonzero(high - low > LARGEST_COORDINATE)
    if not n_open:
        return 0.0
    nearest = np.abs(np.clip(0, low, high)).max()
    radius = max(nearest, np.sqrt(q), law.typical_radius)
    return float(min(radius / LARGEST_COORDINATE, 1) ** (law.tail.index + law.dim - n_open))


class UnfoldedBox:
    """The integrand over a box, as a function of the free coordinates x of `unfold`."""

    def __init__(self, law: Spherical, corr: Array, low: Array, high: Array, q: float) -> None:
        order = _most_confined_first(law, corr, low, high, q)
        self._law = law
        self._q = q
        self._corr = corr[np.ix_(order, order)]
        self._low = low[order]
        self._high = high[order]
        self._original_order = np.argsort(order)
        self._whitening = split(self._corr, range(len(corr)))

    def _unfold(self, x: Array) -> Unfolded:
        return unfold(self._law, self._corr, self._low, self._high, self._q, x)

    def points(self, x: Array) -> Array:
        """Return the points of the box, (n, m), to which the rows of `x` are mapped."""
        return self._unfold(x).z[:, self._original_order]

    def log_density(self, x: Array) -> Array:
        """Return the log integrand at the rows of `x`. Its integral over all space is the box's."""
        z, log_jacobian, _ = self._unfold(x)
        u = self._q + self._whitening.squared_length(z)
        log_density = self._law.log_density(u) + self._whitening.log_jacobian
        representable = (np.abs(z) < LARGEST_COORDINATE).all(axis=1)
        return np.where(representable, log_density + log_jacobian, -np.inf)


def _most_confined_first(
    law: Spherical, corr: Array, low: Array, high: Array, q: float
) -> list[int]:
    """Order the coordinates so that each has the interval of least mass, given those before it.

    This is the idea of the ordering in Genz and Bretz (2009). Here an interval's mass is taken to
    be the density at its point nearest to the centre, times its width or the density's local scale
    if that is less. A coordinate that has been chosen is fixed at that point.
    """
    order: list[int] = []
    remaining = list(range(len(corr)))
    # The conditional centre and dispersion matrix, given the coordinates chosen so far.
    centre = np.zeros(len(corr))
    dispersion = corr
    while remaining:
        spread = np.sqrt(np.maximum(np.diag(dispersion)[remaining], _LEAST_VARIANCE))
        lower = (low - centre)[remaining] / spread
        upper = (high - centre)[remaining] / spread
        nearest = np.clip(0, lower, upper)
        width = np.minimum(upper - lower, law.local_scale(np.array(q), nearest))
        with np.errstate(over="ignore"):
            log_mass = law.log_density(q + nearest * nearest) + np.log(width)
        # Wide intervals about the centre tie. Of those, the one with the nearest limit goes first.
        clearance = np.minimum(-lower, upper)
        i = int(np.lexsort([clearance, log_mass])[0])
        k = remaining.pop(i)
        order.append(k)

        # One step of a Cholesky factorisation conditions on the chosen coordinate.
        column = dispersion[k] / spread[i]
        centre = centre + column * nearest[i]
        dispersion = dispersion - np.outer(column, column)
        q += min(abs(nearest[i]), LARGEST_COORDINATE) ** 2
    return order
