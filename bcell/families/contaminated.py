"""The contaminated normal generator: a normal law, and a share of cases from a wider one.

In p dimensions the density at the squared radius u is ``(2 pi)**(-p / 2)`` times

    (1 - share) exp(-u / 2) + share inflation**(-p / 2) exp(-u / (2 inflation)).

- The radius is a standard normal vector's, times ``sqrt(inflation)`` with probability `share`.
- A margin is contaminated normal with the same shapes.
- A conditional law mixes the same two normal laws in other proportions.

The shapes are estimated as logit(share) and log(inflation), and the derivatives in them are finite
differences.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from bcell._typing import Array
from bcell.families._mixing.discrete import DiscreteMixtureLaw, mixture_slopes
from bcell.families._spherical import Mixing, Spherical
from bcell.families.base import Family, Shape, checked_label
from bcell.families.normal import normal_radial_sf


class ContaminatedLaw(DiscreteMixtureLaw):
    """The mixture of two normal laws, with the precisions 1 and ``1 / inflation``.

    `slopes`, `radial_sf` and `mixing` are written out here, so that the share and the inflation may
    be arrays. The inherited methods need them to be floats.
    """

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
        """Return the log density and its slopes in u, ``-E[T | u] / 2`` and ``Var[T | u] / 4``.

        T is the precision of the component from which a point at the squared radius u came.
        """
        precision = 1 / self._inflation
        least_precision = np.minimum(precision, 1.0)
        log_normal_peak = -0.5 * self.dim * math.log(2 * math.pi)

        # Each array has the two components first, and then axes that broadcast against u.
        row_axes = np.broadcast(self._share, precision).shape
        padding = (1,) * (np.ndim(u) - len(row_axes))
        log_peaks, excess = np.empty((2, 2, *padding, *row_axes))
        log_peaks[0] = log_normal_peak + np.log1p(-self._share)
        log_peaks[1] = log_normal_peak + np.log(self._share) + 0.5 * self.dim * np.log(precision)
        excess[0] = 1 - least_precision
        excess[1] = precision - least_precision
        return mixture_slopes(u, log_peaks, excess, least_precision)

    def radial_sf(self, r: Array) -> Array:
        narrow_sf = normal_radial_sf(self.dim, r)
        wide_sf = normal_radial_sf(self.dim, r / self._inflation**0.5)
        sf: Array = (1 - self._share) * narrow_sf + self._share * wide_sf
        return sf

    def _marginal(self, dim: int) -> Spherical:
        return ContaminatedLaw(dim, self._share, self._inflation)

    def mixing(self) -> Mixing:
        share, inflation = np.broadcast_arrays(self._share, self._inflation)
        nodes = np.stack([np.ones(share.shape), inflation**-0.5], axis=-1)
        weights = np.stack([1 - share, share], axis=-1)
        return Mixing(nodes, weights)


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
        Shape("share", "logit", limits=(0.001, 0.9), starts=(0.1, 0.02, 0.4)),
        Shape("inflation", "log", limits=(1.1, 1e4), starts=(5.0, 30.0, 8.0)),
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
        self.name = checked_label(name, "name")
        self.abbreviation = checked_label(abbreviation, "abbreviation")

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
