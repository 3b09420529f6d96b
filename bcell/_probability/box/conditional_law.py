"""A conditional spherical law by direct quadrature, without interpolation tables.

Tables would cost more than they save for a law that serves one box only.
"""

from __future__ import annotations

import numpy as np

from bcell._typing import Array
from bcell._util.quadrature import outwards
from bcell.families._numeric.laws import ConditionalLaw
from bcell.families._spherical import Spherical, log_sphere

#: Radii are kept between this and its reciprocal, where their logs and their squares are floats.
_LEAST_RADIUS = 1e-100
_LARGEST_RADIUS = 1e100
#: A tail is integrated over this many of its local scales,
_REACH = 1e12
#: and to this relative error.
_TOLERANCE = 1e-8


class UntabulatedConditional(ConditionalLaw):
    """The law of `dim` coordinates of `parent`, when the others have the squared length `q`.

    With g the parent's density generator, its own is ``g(q + u) / f``. Here f is the marginal
    density of the other coordinates, whose log the caller gives as `log_given_density`.
    """

    def __init__(self, parent: Spherical, dim: int, q: float, log_given_density: float) -> None:
        super().__init__(parent, dim, q)
        self.log_constant = -log_given_density

    def log_density(self, u: Array) -> Array:
        return self._parent.log_density(self._q + u) + self.log_constant

    def radial_sf(self, r: Array) -> Array:
        """Return ``P(R > r)``: the unit sphere's area, times the integral below.

        The integrand is ``x**(dim - 1) g(q + x**2) / f``, over x > r.
        """
        start = np.clip(np.ravel(r), _LEAST_RADIUS, _LARGEST_RADIUS)

        def log_integrand(_: Array, x: Array) -> Array:
            return np.asarray(self.log_density(x * x) + (self.dim - 1) * np.log(x))

        scale = self._parent.local_scale(np.array(self._q), start)
        end = start + _REACH * scale
        log_integrals = outwards(log_integrand, start, end, start, scale, _TOLERANCE)
        log_sf = np.minimum(log_integrals + log_sphere(self.dim), 0)
        return np.asarray(np.exp(log_sf)).reshape(np.shape(r))
