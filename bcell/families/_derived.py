"""Margins and conditional laws that leave their family.

`Scaled` is a law in other units, as the t's conditional laws are. `Derived` presents any one law
as a `Family`, which a marginal or conditional distribution needs.
"""

from __future__ import annotations

import math

import numpy as np

from bcell._typing import Array
from bcell.families._spherical import Mixing, Spherical
from bcell.families.base import Family


class Scaled(Spherical):
    """The law of ``scale * Z``. It has ``f(u / scale**2) / scale**dim``, if Z has the density f."""

    def __init__(self, law: Spherical, scale: float) -> None:
        self.law = law
        self.scale = scale
        self.dim = law.dim
        self.consistent = law.consistent
        tail = law.tail
        with np.errstate(over="ignore"):
            rate = float(tail.rate * np.float64(scale) ** -tail.power)
        self.tail = tail._replace(rate=rate)

    def log_density(self, u: Array) -> Array:
        return self.law.log_density(u / self.scale**2) - self.dim * math.log(self.scale)

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        shrink = self.scale**-2
        log_density, in_u, in_uu = self.law.slopes(u * shrink)
        return log_density - self.dim * math.log(self.scale), in_u * shrink, in_uu * shrink * shrink

    def radial_cdf(self, r: Array) -> Array:
        return self.law.radial_cdf(r / self.scale)

    def radial_sf(self, r: Array) -> Array:
        return self.law.radial_sf(r / self.scale)

    def radial_logsf(self, r: Array) -> Array:
        return self.law.radial_logsf(r / self.scale)

    def radial_ppf(self, probability: Array) -> Array:
        return self.scale * self.law.radial_ppf(probability)

    def radial_isf(self, probability: Array) -> Array:
        return self.scale * self.law.radial_isf(probability)

    def _marginal(self, dim: int) -> Spherical:
        return Scaled(self.law.marginal(dim), self.scale)

    def conditional(self, dim: int, q: float) -> Spherical:
        return Scaled(self.law.conditional(dim, q / self.scale**2), self.scale)

    def mixing(self) -> Mixing | None:
        rule = self.law.mixing()
        if rule is None:
            return None
        return Mixing(rule.nodes / self.scale, rule.weights)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self.scale * self.law.sample(size, rng)


class Derived(Family):
    """The family of one spherical law and its margins. `kind` is "marginal" or "conditional"."""

    def __init__(self, parent: Family, law: Spherical, kind: str) -> None:
        super().__init__()
        self.name = f"{kind} {parent.name}"
        self.abbreviation = parent.abbreviation
        self._whole_law = law
        self._description = f"<{kind} generator of {parent!r}>"

    def build_law(self, dim: int, *values: float) -> Spherical:
        if dim > self._whole_law.dim:
            raise ValueError(
                f"{self!r} is defined for at most {self._whole_law.dim} responses, not {dim}. "
                f"Use the family that it came from."
            )
        return self._whole_law.marginal(dim)

    def _identity(self) -> tuple[object, ...]:
        return (self._whole_law,)

    def __repr__(self) -> str:
        return self._description


def marginal_family(family: Family, law: Spherical) -> Family:
    """Return the family of `law`, a margin of a law of `family`. Scale mixtures keep theirs."""
    if law.mixing() is not None:
        return family
    return Derived(family, law, "marginal")


def conditional_family(family: Family, law: Spherical) -> Family:
    """Return the family of `law`, a conditional of a law of `family`. The normal keeps its own."""
    if law.student_df == math.inf:
        return family
    return Derived(family, law, "conditional")
