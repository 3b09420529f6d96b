"""The Gibbs chain through the full conditional laws, each drawn by inverting its CDF."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from bcell._distributions.sampling.exact import uniform
from bcell._distributions.truncated.laws import TruncatedLaws
from bcell._distributions.truncated.quantiles import quantile
from bcell._typing import Array
from bcell.families._spherical import Spherical

_COUNT = 16
_X: Array = chebyshev.chebpts1(_COUNT)
_SERIES: Array = np.linalg.inv(chebyshev.chebvander(_X, _COUNT - 1))
#: From the values at the nodes to the series of their integral from -1.
_INTEGRAL: Array = chebyshev.chebint(_SERIES, lbnd=-1)
_RULE = np.vstack([_INTEGRAL.sum(axis=0), _SERIES[-2:]]).T
_GRID = np.linspace(-1, 1, 129)
_RUNNING: Array = chebyshev.chebvander(_GRID, _COUNT) @ _INTEGRAL
_ORDERS = np.arange(_COUNT + 1)
# With two coordinates or more a conditional tail falls faster than exp(-v), so 36 is the end.
_SIDE = np.array([0.5, 1, 1.5, 2, 2.5, 3.2, 4.5, 7, 11, 17, 25, 36])
_EDGES = np.concatenate([-_SIDE[::-1], [0], _SIDE])


def gibbs(
    batch: TruncatedLaws, count: int, burn_in: int, thin: int, rng: np.random.Generator
) -> Array:
    """Return states of a chain that starts at the point of the rectangle nearest to 0."""
    if batch.p == 1:
        # With nothing to condition on, every state is an independent draw.
        odds = special.logit(uniform(rng, burn_in + count * thin))
        return quantile(batch, 0, odds[burn_in + thin - 1 :: thin])[:, None]
    batch = batch.normalized()  # refuses a rectangle that rounding would hide
    low, high = (wall[0].tolist() for wall in batch.walls)
    precision = np.linalg.inv(batch.corr)
    spreads = (np.diag(precision) ** -0.5).tolist()
    slopes = np.eye(batch.p) - precision / np.diag(precision)[:, None]
    # Each of these gives the squared length of all coordinates but one.
    forms = precision - np.einsum("ki,kj,k->kij", precision, precision, 1 / np.diag(precision))
    z, out = np.clip(0.0, low, high), np.empty((count, batch.p))
    for cycle in range(-burn_in, count * thin):
        for k, u in enumerate(uniform(rng, batch.p).tolist()):
            z[k] = 0
            centre, spread, q = float(slopes[k] @ z), spreads[k], max(float(z @ forms[k] @ z), 0)
            ends = (low[k] - centre) / spread, (high[k] - centre) / spread
            z[k] = centre + spread * conditional_quantile(batch.law, q, *ends, u)
        if cycle >= 0:
            out[cycle // thin] = z
    return batch.unstandardize(out, list(range(batch.p)))


def conditional_quantile(law: Spherical, q: float, low: float, high: float, u: float) -> float:
    """Return the `u`-quantile of the density proportional to ``g(q + z**2)`` on an interval."""
    if law.student_df is None:
        return _by_panels(law, q, low, high, u)
    if low > -high:
        return -conditional_quantile(law, q, -high, -low, 1 - u)
    df = law.student_df + law.dim - 1
    if df < math.inf:
        unit = math.sqrt((law.student_df + q) / df)
        first, last = special.stdtr(df, low / unit), special.stdtr(df, high / unit)
    else:
        unit, first, last = 1.0, special.ndtr(low), special.ndtr(high)
    # A narrow interval would magnify the error of the inverse CDF.
    if not last - first > 0.05 * last + 1e-30:
        return _by_panels(law, q, low, high, u)
    level = first + u * (last - first)
    return unit * float(special.stdtrit(df, level) if df < math.inf else special.ndtri(level))


def _by_panels(law: Spherical, q: float, low: float, high: float, u: float) -> float:
    """Fit polynomials to the density of v, where ``z = start + scale * sinh(v)``, and invert."""
    start = min(max(0.0, low), high)
    scale = float(law.local_scale(np.array([q]), np.array([start]))[0])
    first, last = math.asinh((low - start) / scale), math.asinh((high - start) / scale)
    if not first < last:
        return start
    edges = np.unique(np.minimum(np.maximum(_EDGES, first), last))
    for _ in range(40):
        half = 0.5 * (edges[1:] - edges[:-1])
        middle = edges[:-1] + half
        v = middle[:, None] + half[:, None] * _X
        logs = law.log_density(q + (start + scale * np.sinh(v)) ** 2)
        top = float(logs.max())
        values = np.exp(np.maximum(logs - top, -600)) * np.cosh(v) * half[:, None]
        terms = values @ _RULE
        totals = terms[:, 0].cumsum()
        rough = np.abs(terms[:, 1:]).max(axis=1) > (1e-7 + 1e-14 * abs(top)) * totals[-1]
        if not rough.any() or len(edges) > 1000:
            break
        edges = np.sort(np.append(edges, middle[rough]))
    i = min(int(totals.searchsorted(u * totals[-1])), len(half) - 1)
    target, own = u * totals[-1] - (totals[i - 1] if i else 0), values[i]
    x = float(np.interp(target, _RUNNING @ own, _GRID))
    # One Newton step takes out the error of the linear interpolation.
    basis = np.cos(math.acos(x) * _ORDERS)
    step = (basis @ _INTEGRAL @ own - target) / max(basis[:-1] @ _SERIES @ own, 1e-300)
    x = min(max(x - step, -1), 1) if abs(step) < 0.02 else x
    return start + scale * math.sinh(middle[i] + half[i] * x)
