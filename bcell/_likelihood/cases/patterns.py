"""Covariate patterns: the sets of cases that share the normaliser K.

K depends neither on the location nor on the zero model. So it is computed once for each distinct
row of the other designs, and only once in all if those have no covariates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bcell._typing import Array

#: Whitening can leave equal rows this far apart.
_ROUNDING = 1e-13


class CovariatePatterns(NamedTuple):
    """The distinct rows of the designs on which K depends."""

    designs: Mapping[str, Array]  #: as for `Predictors`, with the patterns on the last axis
    of_case: Array | None  #: (n,), each case's pattern, or None if K has no covariates
    weights: Array  #: (patterns,), the total weight of the cases whose likelihood has K


def order_by_values(variables: Sequence[Array]) -> Array:
    """Return an order of the cases that puts together those that agree in all variables, each (n,).

    The cases are sorted by one linear combination of the variables. Its proportions are irrational,
    so that two cases tie only if they agree in all of them.
    """
    combination = sum(variable * np.sqrt(np.pi + i) for i, variable in enumerate(variables))
    return np.argsort(combination)


def find_patterns(covariates: Sequence[Array]) -> tuple[Array, Array]:
    """Return one case of each pattern of these covariates, and the pattern of each case."""
    order = order_by_values(covariates)
    n = len(order)
    starts_pattern = np.arange(n) == 0
    for covariate in covariates:
        starts_pattern[1:] |= np.abs(np.diff(covariate[order])) > _ROUNDING
    of_case = np.empty(n, dtype=np.intp)
    of_case[order] = np.cumsum(starts_pattern) - 1
    return order[starts_pattern], of_case
