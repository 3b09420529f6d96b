"""The engine under every law: rows of truncated elliptical laws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from bcell._distributions.truncated.margin_table import MANY_WALLS, MarginTable, margin_table
from bcell._probability.box.log_probability import log_box, log_slice
from bcell._probability.correlation import block, split, times
from bcell._probability.orthant.dispatch import is_exact, probability
from bcell._probability.row_laws import alike, pick, varies
from bcell._typing import Array
from bcell._util.interpolation import interpolated
from bcell._util.quadrature import FAR
from bcell.families._spherical import Spherical
from bcell.transform import from_log, to_log

#: Beyond this, a polynomial tail is a pure power whatever the other limits are.
POWER = 1e50
#: A probability with a smaller log than this is 0 as a float.
UNDERFLOW = -750.0


def transform_range(lmbda: Array) -> tuple[Array, Array]:
    """Return the ends of the rectangle onto which the Box-Cox transformation maps."""
    return from_log(np.array(-np.inf), lmbda), from_log(np.array(np.inf), lmbda)


@dataclass(frozen=True, eq=False)
class Batch:
    """Laws of ``W = centre + scale * Z``, truncated to ``lower < W < upper``.

    Points are given as ``t``, which is ``log(y / nu)`` for a Box-Cox law and ``W`` itself if
    `lmbda` is None. Unlike ``W``, the former tells points apart however near the wall they are.
    A batch of one row serves any number of points, and a longer one takes a point a row.
    Its rows may differ in everything but the sides on which they have walls.
    """

    law: Spherical  #: of ``Z``, and of any coordinates that were conditioned on
    corr: Array  #: (p, p) or (n, p, p)
    centre: Array  #: (n, p)
    scale: Array  #: (n, p)
    q: Array  #: (n,), the squared length of the coordinates that were conditioned on
    lower: Array  #: (p,) or (n, p), like `upper` and `lmbda`
    upper: Array
    lmbda: Array | None
    ends: Array | None = None  #: (2, n, p): a narrower range of ``t``, to which a case is confined

    @classmethod
    def boxcox(
        cls, law: Spherical, corr: Array, centre: Array, scale: Array, lmbda: Array
    ) -> Batch:
        centre = np.broadcast_to(centre, scale.shape)
        return cls(law, corr, centre, scale, np.zeros(len(scale)), *transform_range(lmbda), lmbda)

    @property
    def p(self) -> int:
        return int(self.scale.shape[1])

    @property
    def bounded(self) -> Array:
        """Which coordinates have a wall, (p,)."""
        walled = np.atleast_2d(np.isfinite(self.lower) | np.isfinite(self.upper)).any(axis=0)
        return np.asarray(walled | (self.ends is not None and np.isfinite(self.ends).any((0, 1))))

    @property
    def varies(self) -> bool:
        """Whether the rows differ in more than their centres and scales."""
        return varies(self.law, self.corr) or self.lower.ndim > 1 or self.ends is not None

    @property
    def exact(self) -> bool:
        """Whether there are few enough walls for the exact rules."""
        return is_exact(int(self.bounded.sum()), "auto")

    def __len__(self) -> int:
        return len(self.scale)

    def take(self, rows: Array) -> Batch:
        """Return the laws that go with these points."""
        if len(self) == 1:
            return self
        law, corr = self.law.take(rows), pick(self.corr, rows)
        ends, lmbda = (self.lower, self.upper), self.lmbda
        single = len(scale := self.scale[rows]) == 1
        if single and varies(law, corr):
            law, corr, _ = next(alike(law, corr))
        if lmbda is not None and lmbda.ndim > 1:
            at = rows[0] if single else rows
            ends, lmbda = (self.lower[at], self.upper[at]), lmbda[at]
        within = None if self.ends is None else self.ends[:, rows]
        other = Batch(law, corr, self.centre[rows], scale, self.q[rows], *ends, lmbda, within)
        return other.with_mass(self.log_mass[rows]) if "log_mass" in vars(self) else other

    def widened(self, count: int) -> Batch:
        """Return these laws with a row for each of `count` points."""
        if len(self) == count:
            return self
        centre, scale, q = (x.repeat(count, axis=0) for x in (self.centre, self.scale, self.q))
        return replace(self, centre=centre, scale=scale, q=q)

    def within(self, first: Array, last: Array) -> Batch:
        """Return a Box-Cox law for each box, given that ``t`` lies in it."""
        return replace(self.widened(len(first)), ends=np.stack([first, last]))

    def with_mass(self, log_mass: Array) -> Batch:
        """Return these laws with a `log_mass` that is already known."""
        other = replace(self)
        vars(other)["log_mass"] = log_mass
        return other

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """The limits of ``Z``."""
        if self.ends is not None:
            first, last = (self.standard(end, range(self.p)) for end in self.ends)
            return first, last
        with np.errstate(over="ignore"):
            return (self.lower - self.centre) / self.scale, (self.upper - self.centre) / self.scale

    def limits(self, count: int) -> tuple[Array, Array, Array]:
        """Return `walls` and `q` as new arrays, a row for each of `count` points."""
        index = np.arange(count) if len(self) > 1 else np.zeros(count, dtype=int)
        return self.walls[0][index], self.walls[1][index], self.q[index]

    @cached_property
    def log_mass(self) -> Array:
        """The log probability of the rectangle, plus the log density of what was given."""
        low, high = self.walls
        nearest = np.abs(np.clip(0, low, high))
        if (high - low <= 1e-9 * nearest).any():
            raise ValueError(
                "The rectangle is so narrow, for its distance from the centre, that rounding "
                "would hide its width. Widen it, or condition on that coordinate."
            )
        if (nearest < 1e30).all():
            out = log_box(self.law, self.corr, low, high, self.q)
            # Every probability is a difference from this number, and inherits its rounding.
            if (out > -1e9).all():
                return out
        raise ValueError(
            f"The rectangle lies too far in the tail, {nearest.max():.3g} scale units from the "
            f"centre, for its law to be computed accurately. Check the units of the limits and "
            f"of any values conditioned on."
        )

    @cached_property
    def log_mass_excess(self) -> float:
        """How far the first `log_mass` is above a finer one, where the rule for it is sampled.

        Ratios of probabilities keep the quick rule, whose errors partly cancel in them.
        """
        low, high = (wall[0] for wall in self.walls)
        two_sided = (np.isfinite(low) & np.isfinite(high)).any()
        if self.exact or two_sided or self.law.dim > self.p or self.log_mass[0] < -5:
            return 0.0
        sign = np.where(np.isfinite(high), 1.0, -1.0)
        finer = probability(np.minimum(-low, high), self.corr * np.outer(sign, sign), self.law)
        return float(self.log_mass[0] - np.log(finer))

    def standard(self, t: Array, keep: Sequence[int]) -> Array:
        """Return ``Z`` at values of the coordinates `keep`."""
        w = t if self.lmbda is None else from_log(t, self.lmbda[..., keep])
        with np.errstate(over="ignore"):
            return np.asarray((w - self.centre[:, keep]) / self.scale[:, keep])

    def point(self, z: Array, keep: Sequence[int]) -> Array:
        """Invert `standard`, staying inside the support."""
        with np.errstate(over="ignore"):
            w = self.centre[:, keep] + self.scale[:, keep] * z
        if self.lmbda is None:
            return np.asarray(np.clip(w, self.lower[..., keep], self.upper[..., keep]))
        inside = 1 - 4e-16
        w = np.clip(w, inside * self.lower[..., keep], inside * self.upper[..., keep])
        t = to_log(w, self.lmbda[..., keep])
        return t if self.ends is None else np.clip(t, *self.support(keep))

    def support(self, keep: Sequence[int]) -> tuple[Array, Array]:
        """Return the ends of the range of ``t``."""
        if self.lmbda is None:
            return self.lower[..., keep], self.upper[..., keep]
        if self.ends is not None:
            return self.ends[0][:, keep], self.ends[1][:, keep]
        return np.full(len(keep), -np.inf), np.full(len(keep), np.inf)

    def _log_size(self, z: Array, t: Array, keep: Sequence[int]) -> Array:
        """Return ``log |Z|``, from `t` where `z` has overflowed."""
        with np.errstate(all="ignore"):
            size = np.log(np.abs(z))
            if self.lmbda is None:
                return np.asarray(size)
            power = self.lmbda[..., keep]
            huge = power * t - np.log(np.abs(power) * self.scale[:, keep])
        return np.where((size == np.inf) & (power != 0), huge, size)

    def capped(self, t: Array, keep: Sequence[int]) -> tuple[Array, Array]:
        """Return ``Z``, shrunk where its square would overflow, and the log of the factor."""
        z, cap = self.standard(t, keep), POWER if self.law.tail.index < math.inf else 0.1 * FAR
        excess = np.zeros(len(z))
        if np.any(np.abs(z) > cap):
            far = (np.abs(z) > cap).any(axis=1)
            size = np.minimum(self._log_size(z, t, keep)[far], 1e300)
            top = size.max(axis=1, keepdims=True)
            z[far] = np.sign(z[far]) * cap * np.exp(size - top)
            excess[far] = np.maximum(top[:, 0] - math.log(cap), 0)
        return z, excess

    def decay(self, excess: Array, extra: int) -> Array:
        """Return the log of the factor that takes a tail from the cap to the true point."""
        if not excess.any():
            return excess
        index = self.law.tail_index + self.law.dim - self.p + extra
        return np.asarray(np.where(excess > 0, -index, 0) * excess)

    def log_density(self, t: Array, keep: Sequence[int]) -> Array:
        """Return the log density of the coordinates `keep`, at finite points of the support."""
        z, excess = self.capped(t, keep)
        if len(keep) == self.p:
            parts = split(self.corr, keep)
            out = self.law.log_density(self.q + parts.length(z)) + parts.log_jacobian
        else:
            out = log_slice(self.law, self.corr, *self.limits(len(z)), keep, z)
        out = out + self.decay(excess, len(keep)) - np.log(self.scale[:, keep]).sum(axis=1)
        slope = 0 if self.lmbda is None else (t * self.lmbda[..., keep]).sum(axis=1)
        return np.asarray(out + slope - self.log_mass)

    def _interval(self, first: Array, last: Array, keep: Sequence[int]) -> tuple[Array, ...]:
        """Return the limits of ``Z``, and the log of the factor by which they are too narrow.

        Rounding closes an interval beside a wall. The density is constant across so thin an
        interval, so a wider one stands in for it, and the true width puts the result right.
        """
        first, last = (np.clip(t, *self.support(keep)) for t in (first, last))
        low, high = self.standard(first, keep), self.standard(last, keep)
        if self.lmbda is None:
            return low, high, np.zeros(len(low))
        power = self.lmbda[..., keep]
        with np.errstate(all="ignore"):
            width = np.log(-np.expm1(-np.abs(power) * (last - first)) / np.abs(power))
            width += np.maximum(power * first, power * last) - np.log(self.scale[:, keep])
            # With the centre on the wall, Z is near 0 there but has the centre's rounding.
            size = np.abs(low) + np.abs(self.centre[:, keep]) / self.scale[:, keep]
            thin = (width < np.log(1e-3 * size + 1e-100)) & (power != 0) & (first < last)
            thin &= np.isfinite(size)
            step = np.maximum(np.exp(width), 1e-14 * np.abs(low) + 1e-100)
            low = np.where(thin & (power < 0), high - step, low)
            high = np.where(thin & (power > 0), low + step, high)
            return low, high, np.where(thin, width - np.log(high - low), 0).sum(axis=1)

    def _drawn_in(
        self, limits: Array, q: Array, ends: tuple[Array, Array], keep: Sequence[int]
    ) -> tuple[Array, ...]:
        """Shrink boxes that lie beyond `POWER`. Return limits, `q` and the log of the factor."""
        sizes = np.full(limits.shape, np.inf)
        for size, z, t in zip(sizes, limits, ends, strict=True):
            size[:, keep] = self._log_size(z[:, keep], t, keep)
        outside = (limits[0] > 0) | (limits[1] < 0)
        nearest = np.where(outside & np.isfinite(sizes).any(axis=0), sizes.min(axis=0), 0)
        # A power of 2 leaves the width of a thin side exact.
        halvings = np.clip(nearest.max(axis=1) / math.log(2) - math.log2(POWER), 0, 2**20)
        halvings = halvings.astype(np.int32)
        excess = math.log(2) * halvings
        with np.errstate(over="ignore"):
            overflowed = np.copysign(np.exp(sizes - excess[:, None]), limits)
        limits = np.where(np.isinf(limits), overflowed, np.ldexp(limits, -halvings[:, None]))
        return limits[0], limits[1], np.ldexp(q, -2 * halvings), excess

    def log_probability(
        self, first: Array, last: Array, keep: Sequence[int], floor: float = UNDERFLOW
    ) -> Array:
        """Return the log probability that the coordinates `keep` lie between two points.

        A result below `floor` may be given as ``-inf``, which saves the costliest integrals.
        """
        low, high, q = self.limits(len(first))
        low[:, keep], high[:, keep], narrow = self._interval(first, last, keep)
        shift = narrow - self.log_mass
        if self.law.tail.index < math.inf and np.any(np.maximum(low, -high) > POWER):
            low, high, q, excess = self._drawn_in(np.stack([low, high]), q, (first, last), keep)
            shift = shift + self.decay(excess, 0)
        if self.p > 2:
            # A box is emptied if one coordinate alone makes its probability underflow.
            line = self.law.marginal(self.law.dim - self.p + 1)
            for k in keep:
                alone = log_box(line, np.ones((1, 1)), low[:, [k]], high[:, [k]], q)
                high[alone + shift < floor] = -np.inf
        return np.asarray(np.minimum(log_box(self.law, self.corr, low, high, q) + shift, 0))

    def log_tail(self, t: Array, k: int, upper: Array) -> Array:
        """Return the log probability of coordinate `k` above `t` where `upper`, else below."""
        t, upper = t[:, None], upper[:, None]
        first, last = np.where(upper, t, -np.inf), np.where(upper, np.inf, t)
        low, high, q = self.limits(len(t))
        low[:, [k]], high[:, [k]], out = self._interval(first, last, [k])
        z, excess = self.capped(t, [k])
        above, below = ((excess > 0) & (sign * z[:, 0] > 0) for sign in (1, -1))
        above, below = above & upper[:, 0], below & ~upper[:, 0]
        low[above, k], high[below, k] = z[above, 0], z[below, 0]
        out = out + self.decay(np.where(above | below, excess, 0), 0)
        return np.asarray(
            np.minimum(out + log_box(self.law, self.corr, low, high, q) - self.log_mass, 0)
        )

    def log_odds(self, t: Array, k: int) -> Array:
        """Return ``log(cdf / sf)`` of coordinate `k`, from whichever tail is the smaller."""
        upper = self.standard(t[:, None], [k])[:, 0] > 0
        tail = self.log_tail(t, k, upper)
        wrong = np.flatnonzero(tail > -0.05)
        if len(wrong):
            upper[wrong] = ~upper[wrong]
            tail[wrong] = self.take(wrong).log_tail(t[wrong], k, upper[wrong])
        with np.errstate(divide="ignore"):
            odds = tail - np.log1p(-np.exp(tail))
        return np.where(upper, -odds, odds)

    def table(self, k: int) -> MarginTable | None:
        """Return coordinate `k`'s table, if this is one Box-Cox law with many walls."""
        plain = len(self) == 1 and self.lmbda is not None and self.law.dim == self.p
        if not plain or self.ends is not None or self.bounded.sum() < MANY_WALLS:
            return None
        part, (k,) = self.without_free([k])
        return margin_table(part.law, part.corr, part.walls[0][0], part.walls[1][0], k)

    def log_tails(self, t: Array, k: int) -> tuple[Array, Array]:
        """Return the log cdf and log sf of coordinate `k`, at any values."""
        first, last = (end[..., 0] for end in self.support([k]))
        odds = np.where(np.isnan(t), np.nan, np.where(t <= first, -np.inf, np.inf))
        rows = np.flatnonzero((t > first) & (t < last))
        if len(rows) and (table := self.table(k)):
            own = self.only([k]).log_odds(t[rows], 0)
            odds[rows] = own + table.by_own(own)
            rows = rows[np.isnan(odds[rows])]
            if not len(rows):
                return special.log_expit(odds), special.log_expit(-odds)
        if len(self) == 1 and self.law.dim > 1:
            found = interpolated(lambda x: self.log_odds(x[:, 0], k)[:, None], t[rows, None])
            odds[rows] = found[:, 0]
        else:
            odds[rows] = self.take(rows).log_odds(t[rows], k)
        return special.log_expit(odds), special.log_expit(-odds)

    def given(self, given: Sequence[int], t: Array) -> Batch:
        """Return the laws of the other coordinates, one for each point."""
        parts, z = split(self.corr, given), self.standard(t, given)
        if not (np.abs(z) < POWER).all():
            raise ValueError(
                f"A value conditioned on lies more than {POWER:g} scale units from the centre. "
                f"Check its units, or condition on a less extreme value."
            )
        rest, scale = parts.rest, self.scale[:, parts.rest]
        centre = self.centre[:, rest] + scale * times(z, parts.slope)
        return Batch(
            self.law,
            parts.corr,
            centre,
            np.broadcast_to(scale * parts.spread, centre.shape),
            self.q + parts.length(z),
            self.lower[..., rest],
            self.upper[..., rest],
            None if self.lmbda is None else self.lmbda[..., rest],
            None if self.ends is None else self.ends[..., rest],
        )

    def alone(self) -> Batch:
        """Return a batch of one row with its own spherical law, so that nothing is held."""
        if self.law.dim == self.p:
            return self
        return replace(self, law=self.law.conditional(self.p, float(self.q[0])), q=np.zeros(1))

    def without_free(self, keep: Sequence[int]) -> tuple[Batch, list[int]]:
        """Integrate out the untruncated coordinates not in `keep`, and renumber `keep`."""
        bounded = self.bounded
        own = [k for k in range(self.p) if k in keep or bounded[k]]
        if len(own) == self.p:
            return self, list(keep)
        return self.only(own), [own.index(k) for k in keep]

    def only(self, own: list[int]) -> Batch:
        """Return the laws of these coordinates, as if the others had no walls."""
        return Batch(
            self.law.marginal(self.law.dim - self.p + len(own)),
            block(self.corr, own),
            self.centre[:, own],
            self.scale[:, own],
            self.q,
            self.lower[..., own],
            self.upper[..., own],
            None if self.lmbda is None else self.lmbda[..., own],
            None if self.ends is None else self.ends[..., own],
        )
