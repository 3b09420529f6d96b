"""Spherical laws found by quadrature: from a generator, or as parts of another law."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import special

from bcell._typing import Array
from bcell._util.piecewise import Table
from bcell.families._numeric.log_generator import REACH, Profile
from bcell.families._numeric.quantiles import Inverted
from bcell.families._spherical import Spherical, Tail, log_sphere

# Up to this many probabilities of a margin cost less to integrate than its tables to build.
_FEW = 200


def _log(r: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(r))


class NumericLaw(Inverted):
    """The law with a given log generator. Its tables are built when first needed."""

    def __init__(self, profile: Profile, tail: Tail) -> None:
        self.profile, self.dim, self.tail = profile, profile.dim, tail

    def _height(self, x: Array) -> Array:
        """Return the log density of ``log R``, less a constant."""
        return np.asarray(self.profile(x) + self.dim * x)

    @cached_property
    def _masses(self) -> tuple[Array, Array]:
        """The log integrals of `_height` below and above each edge of the mesh."""
        edges, values = self.profile.mesh
        heights = values + self.dim * edges
        rises = np.diff(heights)
        parts = self.profile.between(edges[:-1], edges[1:], rises)
        first, last = (heights - np.log(np.abs(np.gradient(heights, edges)) + 1e-300))[[0, -1]]
        below = np.logaddexp.accumulate(np.append(first, parts))
        return below, np.logaddexp.accumulate(np.append(last, parts[::-1]))[::-1]

    @cached_property
    def log_constant(self) -> float:
        """The log of the factor that makes the generator a density."""
        below, above = self._masses
        return -float(np.logaddexp(below[-1], above[-1])) - log_sphere(self.dim)

    def _integrated_odds(self, x: Array) -> Array:
        (edges, values), (below, above) = self.profile.mesh, self._masses
        heights, own = values + self.dim * edges, self._height(x)
        i = np.searchsorted(edges[1:-1], x)
        x = np.clip(x, edges[0], edges[-1])
        left = self.profile.between(edges[i], x, own - heights[i])
        right = self.profile.between(x, edges[i + 1], heights[i + 1] - own)
        return np.asarray(np.logaddexp(below[i], left) - np.logaddexp(above[i + 1], right))

    @cached_property
    def _odds(self) -> Table:
        noise = self.profile.noise + 1e-15 * abs(self.log_constant)
        return Table(self._integrated_odds, self.profile.table.edges, noise)

    def _log_odds(self, x: Array) -> Array:
        out = self._odds(x)
        # Outside the table, each tail is proportional to the density.
        for end, sign in (0, 1), (-1, -1):
            edge = self._odds.edges[[end]]
            beyond = sign * x < sign * edge[0]
            if beyond.any():
                out[beyond] += sign * (
                    self._height(np.clip(x[beyond], -800, 800)) - self._height(edge)
                )
        return np.where(np.isinf(x), x, out)

    def log_density(self, u: Array) -> Array:
        return np.asarray(self.profile(0.5 * _log(u)) + self.log_constant)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """The x below which rounding hides the generator's slope, and the power of r there."""
        table = self.profile.table
        x = np.arange(-REACH, table.edges[-1], 0.25)
        values = table(x)
        start = x[np.argmax(np.abs(values - values[0]) > 1e-6 * (1 + abs(values[0])))]
        power = float(table(start, 2) / table(start, 1))
        return float(start), round(power) if abs(power - round(power)) < 0.02 else power

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        table, x = self.profile.table, 0.5 * _log(u)
        start, power = self._centre
        inside = np.clip(x, start, table.edges[-1])
        first, second = table(inside, 1), table(inside, 2)
        with np.errstate(all="ignore"):
            rate = np.where(x < start, power, self.tail.power)
            growth = np.exp(rate * (x - inside) - 2 * x)
            second = np.where(x == inside, second - 2 * first, (rate - 2) * first)
            return self.log_density(u), 0.5 * first * growth, 0.25 * second * growth / u

    def radial_cdf(self, r: Array) -> Array:
        return np.asarray(special.expit(self._log_odds(_log(r))))

    def radial_sf(self, r: Array) -> Array:
        return np.asarray(special.expit(-self._log_odds(_log(r))))

    def radial_logsf(self, r: Array) -> Array:
        return np.asarray(special.log_expit(-self._log_odds(_log(r))))

    def _marginal(self, dim: int) -> Spherical:
        return MarginalLaw(self, self.profile, dim)

    def conditional(self, dim: int, q: float) -> Spherical:
        return self if dim == self.dim and q == 0 else ConditionalLaw(self, dim, q)


class MarginalLaw(NumericLaw):
    """The law of some coordinates of `parent`, whose log generator is `source`."""

    def __init__(self, parent: Spherical, source: Profile, dim: int) -> None:
        self._parent, self._source, self._dropped = parent, source, parent.dim - dim
        super().__init__(Profile(self._log_g, dim, source.reach, source.noise), parent.tail)

    def _kernel(self, distance: Array) -> Array:
        return np.asarray((-np.expm1(-2 * distance)) ** (self._dropped / 2 - 1))

    def _integrated(self, x: Array) -> Array:
        return self._source.above(x, self._dropped, self._kernel)

    @cached_property
    def _table(self) -> Table:
        return Table(self._integrated, self._source.table.edges, self._source.noise)

    def _log_g(self, x: Array) -> Array:
        out, end = self._table(x), self._table.edges[-1:]
        beyond = x > end[0]
        if beyond.any():
            out[beyond] += self._source(x[beyond]) - self._source(end)
        return out

    def _share(self, distance: Array) -> Array:
        """Return the chance that the kept part of a unit vector exceeds ``exp(-distance)``."""
        rest = -np.expm1(-2 * distance)
        if self.dim == 2:
            return np.asarray(rest ** (self._dropped / 2))
        # Each form is exact where its argument is small.
        a, b, near = self._dropped / 2, self.dim / 2, rest < 0.5
        out = np.empty(rest.shape)
        out[near] = special.betainc(a, b, rest[near])
        out[~near] = 1 - special.betainc(b, a, np.exp(-2 * distance[~near]))
        return out

    def radial_sf(self, r: Array) -> Array:
        x, source = _log(r), self._source
        if not 0 < x.size <= _FEW or self.tail.index < math.inf:
            return super().radial_sf(r)
        inside = np.clip(x.ravel(), -REACH, source.outline[-1])
        logs = source.above(np.nan_to_num(inside), source.dim, self._share).reshape(x.shape)
        sf = np.minimum(np.exp(logs + self._log_scale), 1)
        return np.where(x == -np.inf, 1.0, np.where(np.isnan(x), np.nan, sf))

    @cached_property
    def _log_scale(self) -> float:
        """The log of the factor that turns `source` into the density of the parent's log R."""
        x = np.array([self._source.mode])
        density = self._parent.log_density(np.exp(2 * x)) - self._source(x)
        return float(density[0]) + log_sphere(self._parent.dim)

    def _marginal(self, dim: int) -> Spherical:
        return self._parent.marginal(dim)


class ConditionalLaw(NumericLaw):
    """The law of `dim` coordinates of `parent` when the others have squared length `q`."""

    def __init__(self, parent: Spherical, dim: int, q: float) -> None:
        self._parent, self._q = parent, q
        with np.errstate(all="ignore"):
            value, slope, _ = parent.slopes(np.array([q or 1.0]))
            noise = float(4e-16 * (np.abs(value) + q * np.abs(slope))[0])
        if not noise < 1e-7:
            raise ValueError(
                f"The values conditioned on lie too far in the tail (log density {value[0]:.3g}) "
                f"for their conditional law to be computed. Condition on less extreme values."
            )
        tail = parent.tail._replace(index=parent.tail.index + parent.dim - dim)
        super().__init__(Profile(self._log_g, dim, noise=noise), tail)

    def _log_g(self, x: Array) -> Array:
        return self._parent.log_density(self._q + np.exp(2 * x))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        value, first, second = self._parent.slopes(self._q + u)
        return value + self.log_constant, first, second

    def conditional(self, dim: int, q: float) -> Spherical:
        return self._parent.conditional(dim, self._q + q)
