"""A batch of elliptical laws, each truncated to a rectangle.

Each row is the law of the p coordinates

    W = centre + scale * Z,    given that    lower < W < upper.

A finite side of the rectangle is called a *wall*. Before truncation Z has the correlation matrix C
and the density

    f(z) = c g(q + z' inv(C) z) / sqrt(det C),

where g is the density generator of a spherical law, and c its normalising constant. That law may
have more than p dimensions. Its other coordinates have then been conditioned on, at a point of
squared Mahalanobis length q, and f is the joint density of Z and of those coordinates, whitened, at
that point. The *mass* is the integral of f over the rectangle, so the truncated law has the density
f / mass in either case.

For a Box-Cox law, W is ``(exp(lambda t) - 1) / lambda`` with ``t = log(y / nu)``, for a response y
and its scale parameter nu. The rectangle is the range of that map, so the one wall is at
``-1 / lambda``. If lambda is 0, W is t and has no wall. Points are always given as t, which unlike
W tells them apart however near the wall they are. For any other law t is W itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bcell._probability.box.log_probability import log_box
from bcell._probability.correlation import block, of_rows, split, times
from bcell._probability.orthant.dispatch import is_exact, refined_probability
from bcell._probability.row_laws import alike, varies
from bcell._typing import Array
from bcell.families._spherical import Spherical
from bcell.transform import from_log, to_log

#: Beyond this size of Z, a polynomial tail is a pure power whatever the other limits are.
PURE_POWER_Z = 1e50
#: A side that is narrower than this share of its distance from the centre has few digits of width.
_LEAST_RELATIVE_WIDTH = 1e-9
#: A rectangle further than this from the centre, in scale units, is refused without an integral.
_FARTHEST_RECTANGLE = 1e30
#: Every log probability is a difference from the log mass, and inherits its rounding. Below this,
#: that would leave fewer than seven digits.
_LEAST_LOG_MASS = -1e9
#: The finer rule for the mass has an absolute error, so it does not improve a smaller log mass.
_LEAST_REFINED_LOG_MASS = -5
#: A Box-Cox wall is drawn in by this factor, a few roundings, to where t is still finite.
_JUST_INSIDE = 1 - 4e-16


@dataclass(frozen=True, eq=False)
class TruncatedLaws:
    """A batch of n truncated elliptical laws in p dimensions.

    A batch of one row serves any number of points, and a longer one takes a point a row. Its rows
    may differ in everything but the sides on which they have walls. An argument `keep` lists the
    coordinates that the columns of the points belong to.
    """

    law: Spherical  #: of Z, and of any coordinates that were conditioned on
    corr: Array  #: C, as (p, p) or (n, p, p)
    centre: Array  #: (n, p)
    scale: Array  #: (n, p)
    q: Array  #: (n,), the squared length of the coordinates that were conditioned on
    lower: Array  #: (p,) or (n, p), like `upper` and `lmbda`
    upper: Array
    lmbda: Array | None  #: None unless these are Box-Cox laws
    #: (2, n, p): the ends of a narrower range of t, to which a censored case is confined.
    t_range: Array | None = None
    #: (n,): the `log_mass`, if it came with the laws. Only then does `take` hand it on.
    known_log_mass: Array | None = None

    @classmethod
    def boxcox(
        cls, law: Spherical, corr: Array, centre: Array, scale: Array, lmbda: Array
    ) -> TruncatedLaws:
        """Return Box-Cox laws, whose rectangle is the range of the transformation.

        `scale` is (n, p), and sets the number of rows. `centre` is broadcast to it.
        """
        lower = from_log(np.array(-np.inf), lmbda)
        upper = from_log(np.array(np.inf), lmbda)
        centre = np.broadcast_to(centre, scale.shape)
        return cls(law, corr, centre, scale, np.zeros(len(scale)), lower, upper, lmbda)

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def p(self) -> int:
        return int(self.scale.shape[1])

    @property
    def n_given(self) -> int:
        """The number of coordinates that were conditioned on."""
        return self.law.dim - self.p

    @property
    def has_wall(self) -> Array:
        """Which coordinates are truncated or censored in any row, (p,)."""
        truncated = np.isfinite(self.lower) | np.isfinite(self.upper)
        has_wall = np.atleast_2d(truncated).any(axis=0)
        if self.t_range is not None:
            has_wall = has_wall | np.isfinite(self.t_range).any(axis=(0, 1))
        return np.asarray(has_wall)

    @property
    def varies(self) -> bool:
        """Whether the rows differ in more than their centres and scales."""
        return varies(self.law, self.corr) or self.lower.ndim > 1 or self.t_range is not None

    # Between t and Z

    def standardize(self, t: Array, keep: Sequence[int]) -> Array:
        """Return Z at (points, keep) values of t."""
        w = t if self.lmbda is None else from_log(t, self.lmbda[..., keep])
        with np.errstate(over="ignore"):
            return np.asarray((w - self.centre[:, keep]) / self.scale[:, keep])

    def unstandardize(self, z: Array, keep: Sequence[int]) -> Array:
        """Return t at (points, keep) values of Z, staying inside the support."""
        with np.errstate(over="ignore"):
            w = self.centre[:, keep] + self.scale[:, keep] * z
        lower = self.lower[..., keep]
        upper = self.upper[..., keep]
        if self.lmbda is None:
            return np.asarray(np.clip(w, lower, upper))
        w = np.clip(w, _JUST_INSIDE * lower, _JUST_INSIDE * upper)
        t = to_log(w, self.lmbda[..., keep])
        if self.t_range is None:
            return t
        return np.asarray(np.clip(t, *self.support(keep)))

    def support(self, keep: Sequence[int]) -> tuple[Array, Array]:
        """Return the ends of the range of t, each (keep,) or (n, keep)."""
        if self.lmbda is None:
            return self.lower[..., keep], self.upper[..., keep]
        if self.t_range is not None:
            return self.t_range[0][:, keep], self.t_range[1][:, keep]
        return np.full(len(keep), -np.inf), np.full(len(keep), np.inf)

    @cached_property
    def walls(self) -> tuple[Array, Array]:
        """The lower and the upper limits of Z, each (n, p), and infinite where a side is open."""
        if self.t_range is not None:
            first, last = self.t_range
            return self.standardize(first, range(self.p)), self.standardize(last, range(self.p))
        with np.errstate(over="ignore"):
            return (self.lower - self.centre) / self.scale, (self.upper - self.centre) / self.scale

    def walls_and_q(self, n_points: int) -> tuple[Array, Array, Array]:
        """Return the two `walls` and `q` as new arrays, with a row for each point."""
        rows = np.arange(n_points) if len(self) > 1 else np.zeros(n_points, dtype=int)
        low, high = self.walls
        return low[rows], high[rows], self.q[rows]

    # The normalising constant

    @cached_property
    def log_mass(self) -> Array:
        """The log of the integral of f over the rectangle, (n,).

        That is the log probability of the rectangle before truncation. In a conditional law it also
        includes the log density of the given coordinates, whitened, which cancels in f / mass.

        A rectangle that is too narrow or too far out for accurate answers raises ValueError.
        """
        if self.known_log_mass is not None:
            return self.known_log_mass
        low, high = self.walls
        distance = np.abs(np.clip(0, low, high))
        if (high - low <= _LEAST_RELATIVE_WIDTH * distance).any():
            raise ValueError(
                "The rectangle is so narrow, for its distance from the centre, that rounding "
                "would hide its width. Widen it, or condition on that coordinate."
            )
        if (distance < _FARTHEST_RECTANGLE).all():
            log_mass = log_box(self.law, self.corr, low, high, self.q)
            if (log_mass > _LEAST_LOG_MASS).all():
                return log_mass
        raise ValueError(
            f"The rectangle lies too far in the tail, {distance.max():.3g} scale units from the "
            f"centre, for its law to be computed accurately. Check the units of the limits and "
            f"of any values conditioned on."
        )

    def normalized(self) -> TruncatedLaws:
        """Return these laws with their `log_mass` known, so that `take` repeats no integral.

        This raises what `log_mass` raises.
        """
        if self.known_log_mass is not None:
            return self
        return self.with_log_mass(self.log_mass)

    def with_log_mass(self, log_mass: Array) -> TruncatedLaws:
        """Return these laws with a `log_mass` that was found elsewhere."""
        return replace(self, known_log_mass=log_mass)

    @cached_property
    def log_mass_excess(self) -> float:
        """The first row's `log_mass`, less a more accurate value of it.

        With many walls the mass is estimated from a quick sample of points. Ratios of probabilities
        keep that estimate, whose errors partly cancel in them. A joint density, or the mass itself,
        needs this correction. The more accurate rule is for orthants, so this is 0 for other
        rectangles and for conditional laws, as it is where the mass is not sampled.
        """
        low = self.walls[0][0]
        high = self.walls[1][0]
        is_two_sided = (np.isfinite(low) & np.isfinite(high)).any()
        if is_exact(int(self.has_wall.sum()), "auto") or is_two_sided or self.n_given:
            return 0.0
        if self.log_mass[0] < _LEAST_REFINED_LOG_MASS:
            return 0.0
        # A change of sign turns each lower wall into an upper one.
        signs = np.where(np.isfinite(high), 1.0, -1.0)
        limits = np.minimum(-low, high)
        finer = refined_probability(limits, self.corr * np.outer(signs, signs), self.law)
        return float(self.log_mass[0] - np.log(finer))

    # Other rows

    def changed(self, **fields: Any) -> TruncatedLaws:
        """Return the laws with other values of some fields, and so with a mass of their own."""
        return replace(self, known_log_mass=None, **fields)

    def take(self, rows: Array) -> TruncatedLaws:
        """Return the laws that go with the points at these positions."""
        if len(self) == 1:
            return self
        law = self.law.take(rows)
        corr = of_rows(self.corr, rows)
        scale = self.scale[rows]
        # A single row is to serve any number of points, so its law and walls become shared.
        is_single = len(scale) == 1
        if is_single and varies(law, corr):
            law, corr, _ = next(alike(law, corr))
        lower = self.lower
        upper = self.upper
        lmbda = self.lmbda
        if lmbda is not None and lmbda.ndim > 1:
            index = rows[0] if is_single else rows
            lower = lower[index]
            upper = upper[index]
            lmbda = lmbda[index]
        t_range = None if self.t_range is None else self.t_range[:, rows]
        log_mass = None if self.known_log_mass is None else self.known_log_mass[rows]
        return TruncatedLaws(
            law,
            corr,
            self.centre[rows],
            scale,
            self.q[rows],
            lower,
            upper,
            lmbda,
            t_range,
            log_mass,
        )

    def widened(self, n: int) -> TruncatedLaws:
        """Return these laws with n rows, by repeating a single one."""
        if len(self) == n:
            return self
        return self.changed(
            centre=self.centre.repeat(n, axis=0),
            scale=self.scale.repeat(n, axis=0),
            q=self.q.repeat(n, axis=0),
        )

    def within(self, first: Array, last: Array) -> TruncatedLaws:
        """Return a Box-Cox law for each of the (n, p) boxes, given that ``first < t < last``."""
        return self.widened(len(first)).changed(t_range=np.stack([first, last]))

    # Fewer coordinates

    def given(self, given: Sequence[int], t: Array) -> TruncatedLaws:
        """Return the conditional laws of the other coordinates, one for each row of values `t`.

        `t` is (n, given). Let G be the coordinates `given`, and R the rest. Their regression is

            Z_R = z_G slope + spread * E,    slope = inv(C_GG) C_GR,

        where spread holds the roots of the diagonal of ``C_RR - C_RG slope``. The residual E is the
        new Z, with that matrix's correlations. So the centre grows by ``scale * (z_G slope)``, the
        scale is multiplied by the spread, and q grows by ``z_G inv(C_GG) z_G'``.
        """
        regression = split(self.corr, given)
        z = self.standardize(t, given)
        if not (np.abs(z) < PURE_POWER_Z).all():
            raise ValueError(
                f"A value conditioned on lies more than {PURE_POWER_Z:g} scale units from the "
                f"centre. Check its units, or condition on a less extreme value."
            )
        rest = regression.rest
        scale = self.scale[:, rest]
        centre = self.centre[:, rest] + scale * times(z, regression.slope)
        scale = np.broadcast_to(scale * regression.spread, centre.shape)
        q = self.q + regression.squared_length(z)
        return self._with_walls_of(rest, self.law, regression.corr, centre, scale, q)

    def with_conditional_generator(self) -> TruncatedLaws:
        """Return a batch of one row with ``g(q + u)`` as a generator of its own, and so q = 0."""
        if not self.n_given:
            return self
        return self.changed(law=self.law.conditional(self.p, float(self.q[0])), q=np.zeros(1))

    def without_free(self, keep: Sequence[int]) -> tuple[TruncatedLaws, list[int]]:
        """Integrate out the coordinates that have no wall and are not in `keep`.

        Returns the laws of those that remain, and the positions of `keep` among them.

        Only those coordinates can be dropped without an integral, since a margin of an elliptical
        law is elliptical until a wall cuts it.
        """
        has_wall = self.has_wall
        remaining = [k for k in range(self.p) if k in keep or has_wall[k]]
        if len(remaining) == self.p:
            return self, list(keep)
        return self.only(remaining), [remaining.index(k) for k in keep]

    def only(self, keep: list[int]) -> TruncatedLaws:
        """Return the laws of these coordinates, as if the others had no walls."""
        law = self.law.marginal(self.n_given + len(keep))
        corr = block(self.corr, keep)
        return self._with_walls_of(
            keep, law, corr, self.centre[:, keep], self.scale[:, keep], self.q
        )

    def _with_walls_of(
        self, keep: list[int], law: Spherical, corr: Array, centre: Array, scale: Array, q: Array
    ) -> TruncatedLaws:
        """Return other laws, which have the walls and the powers of the coordinates `keep`."""
        lower = self.lower[..., keep]
        upper = self.upper[..., keep]
        lmbda = None if self.lmbda is None else self.lmbda[..., keep]
        t_range = None if self.t_range is None else self.t_range[..., keep]
        return TruncatedLaws(law, corr, centre, scale, q, lower, upper, lmbda, t_range)
