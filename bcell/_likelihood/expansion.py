"""A function's value with its first two derivatives."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bcell._typing import Array


class Expansion(NamedTuple):
    """A value of minus infinity marks a point outside the model."""

    value: float
    gradient: Array
    hessian: Array
    error: float = 0.0  #: how far the errors of K and of other integrals could move `value`


OUTSIDE = Expansion(-math.inf, np.empty(0), np.empty((0, 0)))
