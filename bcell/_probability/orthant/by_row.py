"""The names that `dispatch` replaces."""  # TEMPORARY

from __future__ import annotations

from bcell._probability.orthant.dispatch import orthant_probability
from bcell._typing import Array
from bcell.families._spherical import Spherical


def orthants(limits: Array, corr: Array, law: Spherical) -> tuple[Array, float]:  # TEMPORARY
    mass = orthant_probability(limits, corr, law)
    return mass.value, float(mass.error.max(initial=0))
