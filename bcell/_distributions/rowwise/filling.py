"""Fill censored and missing cells from a predictive law, given the rest of each case.

Both ways invert a conditional cdf. A median inverts it at 1/2, given what was known at the start. A
joint draw takes one response after the other, and inverts its cdf at a uniform number, given also
the draws so far.
"""

from __future__ import annotations

import numpy as np

from bcell._distributions.rowwise.protocol import PredictiveLaw
from bcell._typing import Array
from bcell._util.bounds import Bounds

#: A filled cell stays between this and its reciprocal, where its log and its powers are floats.
_LEAST = 1e-300


def medians(law: PredictiveLaw, known: Bounds) -> Array:
    """Return the (n, p) values, with its conditional median in each censored or missing cell."""
    values = known.values
    wanted = known.censored | known.missing
    for k in np.flatnonzero(wanted.any(axis=0)).tolist():
        rows = np.flatnonzero(wanted[:, k])
        halves = np.full(len(rows), 0.5)
        values[rows, k] = _conditional_quantiles(law.take(rows), known.take(rows), k, halves)
    return values


def drawn(law: PredictiveLaw, known: Bounds, wanted: Array, uniforms: Array) -> Bounds:
    """Return the bounds with a joint draw in the cells of the mask `wanted`.

    All arrays are (n, p). Each draw is the conditional quantile at that cell of `uniforms`.
    """
    known = Bounds(known.lower.copy(), known.upper.copy())
    for k in np.flatnonzero(wanted.any(axis=0)).tolist():
        rows = np.flatnonzero(wanted[:, k])
        y = _conditional_quantiles(law.take(rows), known.take(rows), k, uniforms[rows, k])
        known.lower[rows, k] = y
        known.upper[rows, k] = y
    return known


def _conditional_quantiles(law: PredictiveLaw, known: Bounds, k: int, levels: Array) -> Array:
    """Return response k's quantile given `known`, at one level a row, (n,).

    It lies within the cell's bounds. It is 0 if the level falls within a mass of zeros.
    """
    logs = law.given(known).log_quantiles(levels[:, None], [k])[:, 0, 0]
    y = np.exp(np.clip(logs, np.log(_LEAST), -np.log(_LEAST)))
    # An interval is open below, and rounding must not take a value out of it.
    above_lower = np.nextafter(known.lower[:, k], np.inf)
    y = np.clip(y, above_lower, known.upper[:, k])
    return np.where(logs == -np.inf, 0, y)
