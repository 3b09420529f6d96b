"""The links on whose scales quantities are computed, and their intervals formed.

A link takes a quantity's range onto the whole line, so that an interval which is symmetric on the
link's scale stays within that range. Only the way back is needed here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bcell._typing import Array


class InverseLink(NamedTuple):
    """The map from the scale of a link to a quantity's natural scale."""

    value: Callable[[Array], Array]
    #: The derivative of that map, as a function of the natural value.
    slope: Callable[[Array], Array]


LOG = InverseLink(np.exp, lambda value: value)
IDENTITY = InverseLink(np.array, np.ones_like)
LOGIT = InverseLink(special.expit, lambda share: share * (1 - share))
FISHER_Z = InverseLink(np.tanh, lambda correlation: 1 - correlation * correlation)
