"""What a standard normal sample should look like in a Q-Q plot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._prediction.empirical import plotting_positions
from bcell._typing import Array

#: The envelope is a smooth curve through this many points.
_ENVELOPE_POINTS = 201
#: It reaches at least this far each way, since for a single case it would have no length.
_LEAST_REACH = 0.1


class PointwiseEnvelope(NamedTuple):
    """Pointwise limits for the sorted values of a sample, all (points,)."""

    quantiles: Array  #: the normal quantiles at which the limits hold, in increasing order
    lower: Array
    upper: Array


def normal_quantiles(z: Array, weights: Array) -> Array:
    """Return the quantile that each value is plotted against.

    With equal weights, that of the i-th smallest of n is Phi^-1((i - 1/2) / n).
    """
    return np.asarray(special.ndtri(plotting_positions(z, weights)))


def normal_envelope(n: float, alpha: float) -> PointwiseEnvelope:
    """Return pointwise 1 - alpha limits for the order statistics of n standard normal values.

    If z_(i) is the i-th smallest, Phi(z_(i)) is Beta(i, n + 1 - i). It is plotted against the x
    for which i = n Phi(x) + 1/2. Neither i nor n need be whole, so at any x

        lower(x) = Phi^-1(the alpha/2 quantile of Beta(n Phi(x) + 1/2, n Phi(-x) + 1/2)),

    and by symmetry upper(x) = -lower(-x). The x run from that of i = 1 to that of i = n.
    """
    reach = max(-special.ndtri(0.5 / n), _LEAST_REACH)
    x = np.linspace(-reach, reach, _ENVELOPE_POINTS)
    rank_from_below = n * special.ndtr(x) + 0.5
    rank_from_above = n * special.ndtr(-x) + 0.5
    lower = special.ndtri(special.betaincinv(rank_from_below, rank_from_above, alpha / 2))
    return PointwiseEnvelope(x, lower, upper=-lower[::-1])
