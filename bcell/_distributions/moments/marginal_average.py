"""The average of a positive function of one coordinate, by quadrature of its marginal density.

With f for the density of t in that coordinate, and Q for its quantile function, the average of
``exp(h)`` between the levels a and b is

    (integral of exp(h(t)) f(t) from Q(a) to Q(b)) / (b - a).

For a Box-Cox law t is ``log(y / nu)``, and otherwise it is the variable itself.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bcell._distributions.moments.trims import WHOLE, Trim
from bcell._distributions.truncated.joint import log_density
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array
from bcell._util.quadrature import outwards

#: An integrand whose log is this far below that at the quartiles adds only about 1e-14 of the sum.
_NEGLIGIBLE_DROP = 32
#: By default the integral runs this many interquartile ranges each way, which suits the tails of t
#: in a Box-Cox law.
_REACH = 1e9
#: The relative error that is asked for. With more coordinates than `_FEW`, each value of the
#: density is a costly integral over the others, and the second serves.
_TOLERANCE = 1e-11
_COARSE_TOLERANCE = 1e-8
_FEW = 3


def log_marginal_average(
    batch: TruncatedLaws,
    k: int,
    log_function: Callable[[Array], Array],
    trim: Trim | Array = WHOLE,
    ends: Array | None = None,
) -> Array:
    """Return ``log E[exp(h(t_k))]`` between two quantiles, (n,). It must be finite in every row.

    Parameters
    ----------
    log_function
        h, which works element by element.
    trim
        The levels a and b, or (2, n) of them.
    ends
        The two values of t at which the integral stops, if the quantiles lie further out.
    """
    batch, (k,) = batch.without_free([k])
    batch = batch.normalized()
    n = len(batch)

    def at_level(level: Array | float) -> Array:
        return quantile(batch, k, np.full(n, special.logit(level)))

    low, high = trim
    first = at_level(low)
    lower_quartile = at_level(0.75 * low + 0.25 * high)
    upper_quartile = at_level(0.25 * low + 0.75 * high)
    last = at_level(high)
    spread = upper_quartile - lower_quartile
    start = 0.5 * (lower_quartile + upper_quartile)
    # A generator can have a cusp at the centre, which is best met at the start of a panel.
    centre = batch.unstandardize(np.zeros((n, 1)), [k])[:, 0]
    start = np.where(np.abs(centre - start) < 0.5 * spread, centre, start)

    def exact(rows: Array, t: Array) -> Array:
        return np.asarray(log_function(t) + log_density(batch.take(rows), t[:, None], [k]))

    all_rows = np.arange(n)
    at_quartiles = np.maximum(exact(all_rows, lower_quartile), exact(all_rows, upper_quartile))
    negligible = at_quartiles - _NEGLIGIBLE_DROP
    upper_bound = _without_other_walls(batch, k)

    def log_integrand(rows: Array, t: Array) -> Array:
        # The other walls are costly, so they are ignored where the result is negligible anyway.
        logs = log_function(t) + log_density(upper_bound.take(rows), t[:, None], [0])
        # A node's weight grows with its distance from the start.
        log_weights = np.log1p(np.abs(t - start[rows]) / spread[rows])
        matters = logs + log_weights > negligible[rows]
        if batch.p > 1 and matters.any():
            logs[matters] = exact(rows[matters], t[matters])
        return np.asarray(logs)

    if ends is None:
        ends = np.array([start - _REACH * spread, start + _REACH * spread])
    first = np.maximum(first, ends[0])
    last = np.minimum(last, ends[1])
    tolerance = _TOLERANCE if batch.p <= _FEW else _COARSE_TOLERANCE
    log_integrals = outwards(log_integrand, first, last, start, spread, tolerance)
    return np.asarray(log_integrals - np.log(high - low))


def _without_other_walls(batch: TruncatedLaws, k: int) -> TruncatedLaws:
    """Return coordinate k with no other truncated, but the same mass: its density bounds f.

    A wall is a finite limit of a coordinate. Dropping the others can only add to the integral over
    those coordinates, and the divisor stays, so the bound is an upper one.
    """
    is_k = np.arange(batch.p) == k
    lower = np.where(is_k, batch.lower, -np.inf)
    upper = np.where(is_k, batch.upper, np.inf)
    lone, _ = batch.changed(lower=lower, upper=upper).without_free([k])
    return lone.with_log_mass(batch.log_mass)
