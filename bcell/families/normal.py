"""The normal generator, ``g(u) = exp(-u / 2)``.

In p dimensions the constant is ``c = (2 pi)**(-p / 2)``, and half the squared radius has the gamma
law with shape p / 2. The coordinates are independent, so every margin and every conditional law is
standard normal too.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell.families._special.incomplete_gamma import log_gamma_sf
from bcell.families._spherical import Mixing, Spherical, Tail
from bcell.families.base import Family


def normal_radial_sf(dim: int, r: Any) -> Any:
    """Return the chance that a standard normal vector is longer than `r`.

    One and two dimensions have cheaper forms than the incomplete gamma function.
    """
    if dim == 1:
        return 2 * special.ndtr(-r)
    with np.errstate(over="ignore"):
        half_square = 0.5 * r * r
    if dim == 2:
        return np.exp(-half_square)
    return special.gammaincc(dim / 2, half_square)


class NormalLaw(Spherical):
    """The standard normal law."""

    tail = Tail(power=2.0, rate=0.5)
    student_df = math.inf
    consistent = True

    def __init__(self, dim: int) -> None:
        self.dim = dim

    def log_density(self, u: Array) -> Array:
        return -0.5 * u - 0.5 * self.dim * math.log(2 * math.pi)

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        return self.log_density(u), np.full(np.shape(u), -0.5), np.zeros(np.shape(u))

    def radial_cdf(self, r: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(special.gammainc(self.dim / 2, r * r / 2))

    def radial_sf(self, r: Array) -> Array:
        sf: Array = normal_radial_sf(self.dim, r)
        return sf

    def radial_logsf(self, r: Array) -> Array:
        with np.errstate(over="ignore"):
            return log_gamma_sf(self.dim / 2, 0.5 * r * r)

    def radial_ppf(self, probability: Array) -> Array:
        return np.asarray(np.sqrt(2 * special.gammaincinv(self.dim / 2, probability)))

    def radial_isf(self, probability: Array) -> Array:
        return np.asarray(np.sqrt(2 * special.gammainccinv(self.dim / 2, probability)))

    def _marginal(self, dim: int) -> Spherical:
        return NormalLaw(dim)

    def conditional(self, dim: int, q: float) -> Spherical:
        return NormalLaw(dim)

    def mixing(self) -> Mixing:
        return Mixing(np.ones(1), np.ones(1))

    def cdf(self, z: Array) -> Array:
        return np.asarray(special.ndtr(z))

    def ppf(self, probability: Array) -> Array:
        return np.asarray(special.ndtri(probability))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((size, self.dim))


class Normal(Family):
    """The normal family, with generator ``exp(-u / 2)``.

    Examples
    --------
    >>> from bcell.families import Normal
    >>> Normal()
    Normal()
    """

    name = "normal"
    abbreviation = "N"
    consistent = True

    def __init__(self) -> None:
        super().__init__()

    def build_law(self, dim: int, *values: float) -> Spherical:
        return NormalLaw(dim)
