"""A conditional law that is used once, and so would not repay its tables."""

from __future__ import annotations

import numpy as np

from bcell._typing import Array
from bcell._util.quadrature import outwards
from bcell.families._numeric.laws import ConditionalLaw
from bcell.families._spherical import Spherical, log_sphere


class Held(ConditionalLaw):
    """A part of `parent`, given others of squared length `q` and log density `height`."""

    def __init__(self, parent: Spherical, dim: int, q: float, height: float) -> None:
        super().__init__(parent, dim, q)
        self.log_constant = -height

    def log_density(self, u: Array) -> Array:
        return self._parent.log_density(self._q + u) + self.log_constant

    def radial_sf(self, r: Array) -> Array:
        start = np.clip(np.ravel(r), 1e-100, 1e100)

        def density(_: Array, x: Array) -> Array:
            return np.asarray(self.log_density(x * x) + (self.dim - 1) * np.log(x))

        scale = self._parent.local_scale(np.array(self._q), start)
        logs = outwards(density, start, start + 1e12 * scale, start, scale, 1e-8)
        return np.asarray(np.exp(np.minimum(logs + log_sphere(self.dim), 0))).reshape(np.shape(r))
