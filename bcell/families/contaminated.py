"""The contaminated normal generator: a normal law, and a share of cases from a wider one."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from bcell._typing import Array
from bcell.families._mixing.discrete import DiscreteMixtureLaw, tilted_moments
from bcell.families._spherical import Mixing, Spherical
from bcell.families.base import Family, Shape, label
from bcell.families.normal import normal_sf


class ContaminatedLaw(DiscreteMixtureLaw):
    """A mixture of two normal laws, whose share and inflation may be arrays."""

    def __init__(self, dim: int, share: Any, inflation: Any) -> None:
        self.dim = dim
        self._share = share
        self._inflation = inflation

    @cached_property
    def _precisions(self) -> Array:  # type: ignore[override]
        return np.array([1, 1 / self._inflation])

    @cached_property
    def _log_weights(self) -> Array:
        return np.array([math.log1p(-self._share), math.log(self._share)])

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        precision = 1 / self._inflation
        least = np.minimum(precision, 1.0)
        constant = -0.5 * self.dim * math.log(2 * math.pi)
        shape = np.broadcast(self._share, precision).shape
        heights, excess = np.empty((2, 2, *[1] * (np.ndim(u) - len(shape)), *shape))
        heights[0] = constant + np.log1p(-self._share)
        heights[1] = constant + np.log(self._share) + 0.5 * self.dim * np.log(precision)
        excess[0] = 1 - least
        excess[1] = precision - least
        return tilted_moments(u, heights, excess, least)

    def radial_sf(self, r: Array) -> Array:
        narrow = normal_sf(self.dim, r)
        wide = normal_sf(self.dim, r / self._inflation**0.5)
        sf: Array = (1 - self._share) * narrow + self._share * wide
        return sf

    def _marginal(self, dim: int) -> Spherical:
        return ContaminatedLaw(dim, self._share, self._inflation)

    def mixing(self) -> Mixing:
        share, inflation = np.broadcast_arrays(self._share, self._inflation)
        nodes = np.stack([np.ones(share.shape), inflation**-0.5], axis=-1)
        return Mixing(nodes, np.stack([1 - share, share], axis=-1))


class ContaminatedNormal(Family):
    """The contaminated normal family, ``(1 - share) N(0, I) + share N(0, inflation I)``.

    Parameters
    ----------
    share : float, optional
        The probability of the wider component. None estimates it, between 0.001 and 0.9.
    inflation : float, optional
        How many times larger its variance is, at least 1. None estimates it, between 1.1
        and 10,000.
    name, abbreviation : str, optional
        The family's name in summaries, and its suffix in the names of candidate models.

    Examples
    --------
    >>> from bcell.families import ContaminatedNormal
    >>> ContaminatedNormal(share=0.05)
    ContaminatedNormal(share=0.05, inflation=None)
    """

    consistent = True
    shapes = (
        Shape("share", "logit", (0.001, 0.9), (0.1, 0.02, 0.4)),
        Shape("inflation", "log", (1.1, 1e4), (5.0, 30.0, 8.0)),
    )

    def __init__(
        self,
        share: float | None = None,
        inflation: float | None = None,
        *,
        name: str = "contaminated normal",
        abbreviation: str = "CN",
    ) -> None:
        super().__init__(share, inflation)
        if self.inflation is not None and self.inflation < 1:
            raise ValueError(
                f"'inflation' is {inflation}, but it multiplies the variance of the wider "
                f"component and must be at least 1. If you meant a precision, give its reciprocal."
            )
        self.name, self.abbreviation = label(name, "name"), label(abbreviation, "abbreviation")

    @property
    def share(self) -> float | None:
        """The probability of the wider component, or None if it is to be estimated."""
        return self.values[0]

    @property
    def inflation(self) -> float | None:
        """The ratio of the two variances, or None if it is to be estimated."""
        return self.values[1]

    def build_law(self, dim: int, *values: Any) -> Spherical:
        return ContaminatedLaw(dim, *values)

    def _identity(self) -> tuple[object, ...]:
        return self.name, self.abbreviation
