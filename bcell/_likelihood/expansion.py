"""A function's value with its first two derivatives."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Expansion(NamedTuple):
    """The second-order Taylor expansion of a log-likelihood in k parameters."""

    value: float
    gradient: Array  #: (k,)
    hessian: Array  #: (k, k)
    error: float = 0.0  #: how far the errors of K and of other integrals could move `value`


#: The expansion at a point outside the model. It is recognised by identity: ``is OUTSIDE``.
OUTSIDE = Expansion(-math.inf, np.empty(0), np.empty((0, 0)))
