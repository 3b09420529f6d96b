"""What an integral over a box has far out in a polynomial tail, in closed form.

In d dimensions a law with the tail index a has ``g(u)`` proportional to ``u**(-(a + d) / 2)`` at
large u, and its radius exceeds r with a probability of about ``r**-a``. With a = 0.01, that is 3%
at the largest r whose square is a float. So quadrature cannot reach the end of such a tail.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._probability.box.records import Box
from bcell._typing import Array
from bcell._util.quadrature import Remainder
from bcell.families._spherical import Spherical

#: So many times beyond every other length in an integral, a polynomial tail is a pure power or else
#: has nothing left.
PURE_POWER = 1e15


def takes_remainder(law: Spherical, order: int) -> bool:
    """Tell whether the tail is polynomial, and its remainder serves for derivatives up to `order`.

    A remainder has no derivative in the tail index. But an estimated index is at least 0.2, at
    which quadrature does reach the end. Only if it has covariates can it be less, down to 0.2 / e.
    """
    return law.tail.index < math.inf and not (order and len(law.working))


def remainder_of_slices(
    box: Box, k: int, scale: Array, farthest: float, order: int = 0
) -> Remainder | None:
    """Return the remainder of the integral over coordinate `k`, whose density has this `scale`.

    The integrand at z is the density of that coordinate and the d - m fixed ones, which falls like
    ``|z|**-(1 + a + d - m)``, times the conditional probability of the other intervals. The
    conditional law's centre and spread grow like z. So that probability tends to a constant, times
    ``1 / |z|`` for each interval that has two limits. A limit from `farthest` on counts as none.

    An integrand that falls like ``|z|**-(1 + power)`` has ``|z| / power`` times its value at z left
    beyond z. The result holds the distance at which quadrature stops, and that factor.
    """
    law = box.law
    if not takes_remainder(law, order):
        return None
    distances = np.abs([box.lower, box.upper])  # (2, R, m)
    is_limit = distances < farthest
    largest_limit = np.where(is_limit, distances, 0).max(axis=(0, 2))
    # The local scale covers q and the law's own spread.
    distance = np.minimum(PURE_POWER * np.maximum(largest_limit, scale), farthest)
    n_bounded = np.delete(is_limit.all(axis=0), k, axis=1).sum(axis=1)
    power = law.tail_index + (law.dim - box.m + n_bounded)
    return Remainder(distance, (np.abs(box.nearest[:, k]) + distance) / power)
