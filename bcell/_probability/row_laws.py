"""The spherical law of some rows: one that they share, or one with a shape for each row."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, overload

import numpy as np
from scipy import special

from bcell._probability.correlation import groups
from bcell._typing import Array
from bcell._util.quadrature import FAR, outwards
from bcell.families._spherical import POWER_RADIUS, Spherical, Tail, log_sphere
from bcell.families.base import Family

#: Below this, a radius's CDF is integrated, since one less the other tail would lose digits.
_SMALL_CDF = 1e-3
#: Below this, a tail probability is about to underflow.
_SMALL_SF = 1e-250
#: Squared radii are kept in this range, where a generator and its slopes are floats.
_SQUARES = 1e-300, 1e300
#: One more of Newton's steps leaves only rounding, once the log odds are this near.
_CLOSE = 1e-7
#: Beyond these log odds, rounding hides the ratio of density to tail, and a step only halves.
_HUGE = 1e10
#: So many steps narrow the range of a log radius to rounding, even if each only halves it.
_MOST_STEPS = 80


@dataclass(frozen=True, eq=False)
class VaryingLaw(Spherical):
    """The first `dim` coordinates of a family's laws in `whole` dimensions, one for each row.

    Rows run along the first axis of every argument. Either all tails are polynomial or none is.
    """

    family: Family
    shapes: Array  #: (n, shapes), natural values
    dim: int
    whole: int

    def row(self, i: int) -> Spherical:
        """Return the law of one row."""
        return marginal(self.family.with_values(self.shapes[i].tolist()).law(self.whole), self.dim)

    @cached_property
    def tail(self) -> Tail:  # type: ignore[override]
        """The first row's tail, which is of the same kind as the others. Any serves no rows."""
        if not len(self.shapes):
            return Tail()
        return self.family.with_values(self.shapes[0].tolist()).law(self.whole).tail

    def marginal(self, dim: int) -> VaryingLaw:
        return replace(self, dim=dim, whole=dim if self.family.consistent else self.whole)

    def conditional(self, dim: int, q: float) -> Spherical:
        raise NotImplementedError("Take one row first.")

    def _values(self, x: Array) -> Array:
        """Return the shapes, each arranged to broadcast against `x`."""
        return self.shapes.T.reshape(*self.shapes.T.shape, *[1] * (x.ndim - 1))

    def _among(self, chosen: Array) -> VaryingLaw:
        """Return a row for each entry that a mask picks from an argument."""
        return replace(self, shapes=self.shapes[np.nonzero(chosen)[0]])

    def _outside(self, u: Array, weight: Callable[[Array, Array], Array]) -> Array:
        """Return the log integral over ``s > 0`` of the whole density at ``u + s**2``.

        `weight` gives the log of another factor, from `u` and ``s``.
        """
        whole, zero = self.marginal(self.whole), np.zeros(len(u))

        def integrand(rows: Array, s: Array) -> Array:
            return np.asarray(pick(whole, rows).log_density(u[rows] + s * s) + weight(u[rows], s))

        with np.errstate(divide="ignore"):
            return outwards(integrand, zero, zero + np.inf, zero, local_scale(whole, u, zero))

    def _log_chance(self, r: Array, upper: bool) -> Array:
        """Return the log chance that the whole radius exceeds `r`, and ours does too or not."""
        kept, dropped = self.dim / 2, (self.whole - self.dim) / 2

        def weight(u: Array, s: Array) -> Array:
            square, share = u + s * s, np.ones(1)
            if dropped:
                a, b, part = (dropped, kept, s * s) if upper else (kept, dropped, u)
                share = special.betainc(a, b, part / square)
            return np.asarray(np.log(s * share) + (self.whole / 2 - 1) * np.log(square))

        return self._outside(np.maximum(r * r, _SQUARES[0]), weight) + log_sphere(self.whole)

    def log_density(self, u: Array) -> Array:
        inside = np.clip(u, *_SQUARES)
        if self.dim == self.whole:
            return np.where(u == np.inf, -np.inf, self.slopes(inside)[0])
        out, finite = np.full(u.shape, -np.inf), u < np.inf
        dropped = self.whole - self.dim
        out[finite] = self._among(finite)._outside(
            inside[finite], lambda _, s: special.xlogy(dropped - 1, s)
        )
        return np.asarray(out + log_sphere(dropped))

    def slopes(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the slopes of the whole law, which serve as scales for its margins too."""
        with np.errstate(over="ignore"):
            return self.family.slopes(self.whole, u, *self._values(u))

    def radial_sf(self, r: Array) -> Array:
        if self.dim < self.whole:
            return np.exp(self.radial_logsf(r))
        # Every open side of a box is an infinite radius, and is not worth a special function.
        sf, finite = np.zeros(r.shape), r != np.inf
        shapes = self._among(finite).shapes.T
        sf[finite] = self.family.radial_sf(self.dim, np.minimum(r[finite], FAR), *shapes)
        return sf

    def radial_logsf(self, r: Array) -> Array:
        with np.errstate(divide="ignore"):
            out = np.log(self.radial_sf(r) if self.dim == self.whole else np.zeros(r.shape))
        if (far := (out < math.log(_SMALL_SF)) & (r < FAR)).any():
            out[far] = np.minimum(self._among(far)._log_chance(r[far], upper=True), 0)
        return np.asarray(out)

    def _log_small_cdf(self, r: Array) -> Array:
        whole, zero = self.marginal(self.whole), np.zeros(len(r))

        def density(rows: Array, x: Array) -> Array:
            logs = pick(whole, rows).log_density(x * x)
            return np.asarray(logs + special.xlogy(self.whole - 1, x))

        out = outwards(density, zero, r, zero, r) + log_sphere(self.whole)
        return (
            out if self.dim == self.whole else np.logaddexp(out, self._log_chance(r, upper=False))
        )

    def _log_tails(self, r: Array) -> tuple[Array, Array]:
        """Return the log CDF and log survival function of the radius."""
        above = self.radial_logsf(r)
        with np.errstate(divide="ignore"):
            below = np.log(-np.expm1(above))
        if (near := (above > -_SMALL_CDF) & (r > 0)).any():
            below[near] = self._among(near)._log_small_cdf(r[near])
            above[near] = np.log1p(-np.exp(below[near]))
        return below, above

    def radial_cdf(self, r: Array) -> Array:
        return np.asarray(np.exp(self._log_tails(r)[0]))

    def log_radius(self, odds: Array) -> Array:
        """Return the log radii with these log odds, by a bracketed Newton iteration."""
        out, todo = odds.astype(float), np.isfinite(odds)
        law, target, at = self._among(todo), odds[todo], np.flatnonzero(todo)
        low, high = np.outer([-1, 1], np.full(len(at), math.log(FAR)))
        # Near the centre the CDF is a power of the radius.
        x = np.log(median_radius(law, target)) + np.minimum(target, 0) / self.dim
        x = np.maximum(x + 0.5 * np.log1p(np.maximum(target, 0)), low)
        for _ in range(_MOST_STEPS):
            below, above = law._log_tails(np.exp(x))
            value = below - above
            low, high = np.where(value < target, x, low), np.where(value > target, x, high)
            with np.errstate(all="ignore"):
                height = law.log_density(np.exp(2 * x)) + self.dim * x + log_sphere(self.dim)
                # Above the median the odds may grow doubly exponentially, and below it linearly.
                bent = (np.arcsinh(target) - np.arcsinh(value)) * np.hypot(1, value)
                new = x + np.where(value > 0, bent, target - value) * np.exp(below + above - height)
            sloped = np.abs(value) < _HUGE
            close = sloped & (np.abs(value - target) < _CLOSE * (1 + np.abs(target)))
            inside = sloped & (new >= low) & (new <= high)
            x = np.where(inside, new, np.where(close, x, 0.5 * (low + high)))
            out.flat[at] = x
            if close.all():
                break
            law = law._among(~close)
            at, x, target, low, high = (v[~close] for v in (at, x, target, low, high))
        return out

    def radial_ppf(self, q: Array) -> Array:
        return np.asarray(np.exp(self.log_radius(special.logit(q))))

    def radial_isf(self, q: Array) -> Array:
        return np.asarray(np.exp(self.log_radius(-special.logit(q))))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return a draw for each of the `size` rows."""
        out = np.empty((size, self.dim))
        for _, rows in groups(self.shapes):
            out[rows] = self.row(rows[0]).sample(len(rows), rng)
        return out


@overload
def pick(x: Array, rows: Array) -> Array: ...
@overload
def pick(x: Spherical, rows: Array) -> Spherical: ...
def pick(x: Any, rows: Array) -> Any:
    """Return some rows of a law or of a correlation matrix, unless all rows share it."""
    if isinstance(x, VaryingLaw):
        return VaryingLaw(x.family, x.shapes[rows], x.dim, x.whole)
    return x[rows] if isinstance(x, np.ndarray) and x.ndim > 2 else x


def varies(law: Spherical, corr: Array) -> bool:
    """Tell whether the rows differ in their law or in their correlations."""
    return isinstance(law, VaryingLaw) or corr.ndim > 2


def alike(law: Spherical, corr: Array) -> Iterator[tuple[Spherical, Array, Array]]:
    """Yield each law and correlation matrix of rows that `varies`, with the rows that have it."""
    keys = [law.shapes] if isinstance(law, VaryingLaw) else []
    keys += [corr.reshape(len(corr), corr.shape[-1] ** 2)] if corr.ndim > 2 else []
    for _, rows in groups(np.hstack(keys)):
        own = law.row(rows[0]) if isinstance(law, VaryingLaw) else law
        yield own, corr[rows[0]] if corr.ndim > 2 else corr, rows


def tail_index(law: Spherical) -> Array | float:
    """Return the power with which each row's tail falls, infinite if it falls faster."""
    if not isinstance(law, VaryingLaw) or law.tail.index == math.inf:
        return law.tail.index
    u = np.full(len(law.shapes), POWER_RADIUS)
    return np.asarray(-2 * u * law.slopes(u)[1] - law.whole)


def marginal(law: Spherical, dim: int) -> Spherical:
    """Return the law of `dim` coordinates, keeping the tables that it builds."""
    if dim == law.dim:
        return law
    return law.marginal(dim) if isinstance(law, VaryingLaw) else _marginal(law, dim)


@lru_cache(maxsize=256)
def _marginal(law: Spherical, dim: int) -> Spherical:
    return law.marginal(dim)


def median_radius(law: Spherical, like: Array) -> Array:
    """Return the median radius, or for a varying law a guess that broadcasts against `like`."""
    if not isinstance(law, VaryingLaw):
        return _median_radius(law)
    size = law.family.log_scale(law.whole, *law.shapes.T)
    # The median of a chi-squared variable is near its mean less 2 / 3.
    return np.asarray(np.exp(size) * math.sqrt(law.dim - 0.6)).reshape(-1, *[1] * (like.ndim - 1))


@lru_cache(maxsize=256)
def _median_radius(law: Spherical) -> Array:
    return np.asarray(law.radial_isf(np.array([0.5]))[0])


def local_scale(law: Spherical, q: Array, z: Array) -> Array:
    """Return about how far beyond `z` the generator at ``q + z**2`` has fallen by a factor e."""
    with np.errstate(all="ignore"):
        u = q + z * z
        u = np.clip(u, median_radius(law, u) ** 2, _SQUARES[1])
        rate = 2 * np.abs(law.slopes(u)[1])
        scale = np.fmin(1 / (rate * np.abs(z) + np.sqrt(rate)), np.sqrt(u))
    return np.asarray(np.maximum(scale, 1e-15 * np.sqrt(u)))
